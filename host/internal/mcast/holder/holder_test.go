package holder

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/host/internal/mcast/divert"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// A holderRig runs holders as goroutines. Pipes stand in for taps.
type holderRig struct {
	*testing.T
	socket string
	// ended has the ID of each lease that a holder ended, and exited the result of each holder.
	ended  chan uint64
	exited chan error
}

func newHolderRig(t *testing.T) *holderRig {
	return &holderRig{t, filepath.Join(daemontest.Dir(t), "holder"), make(chan uint64, 8), make(chan error, 8)}
}

func (r *holderRig) agent() *Client {
	c := NewClient(r.socket)
	c.start = func(file *os.File, _ ...string) error {
		listener, err := net.FileListener(file)
		if err != nil {
			return err
		}
		h := &holder{poll: 50 * time.Millisecond, end: func(held *Record) error {
			held.closeFiles()
			r.ended <- held.ID
			return nil
		}}
		go func() { r.exited <- errors.Join(h.run(listener.(*net.UnixListener)), listener.Close()) }()
		return nil
	}
	r.Cleanup(c.disconnect)
	return c
}

// hold leaves the only writing end of a pipe with the holder, and returns the reading one.
func (r *holderRig) hold(c *Client, id uint64, term time.Duration) *os.File {
	r.Helper()
	read, write, err := os.Pipe()
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(func() { read.Close() })
	saved := Record{ID: id, Diversion: &divert.State{Link: "eth1", Sender: make([]byte, 6), Hello: make([]byte, 1<<16)}, Files: []*os.File{write}}
	if err := errors.Join(c.Hold(saved, term), write.Close(), read.SetDeadline(time.Now().Add(daemontest.Patience))); err != nil {
		r.Fatal(err)
	}
	return read
}

// closed waits until nobody can write to a pipe, and returns what was written.
func (r *holderRig) closed(pipe *os.File) string {
	r.Helper()
	text, err := io.ReadAll(pipe)
	if err != nil {
		r.Fatal(err)
	}
	return string(text)
}

func (r *holderRig) awaitExit() {
	r.Helper()
	daemontest.Eventually(r, "the holder to exit", func() bool { return len(r.exited) > 0 })
	if err := <-r.exited; err != nil {
		r.Fatal(err)
	}
}

// The next agent gets the latest record of each lease, with a file that still
// works. When it drops the last one, the holder closes it and exits.
func TestHolderPassesLeasesOn(t *testing.T) {
	r := newHolderRig(t)
	first := r.agent()
	if records, err := first.List(); len(records) > 0 || err != nil {
		t.Fatalf("with no holder: %v, %v", records, err)
	}
	replaced, pipe := r.hold(first, 1, time.Hour), r.hold(first, 1, time.Hour)
	r.closed(replaced)
	first.disconnect()

	second := r.agent()
	records, err := second.List()
	if len(records) != 1 || err != nil || records[0].ID != 1 || records[0].Diversion.Link != "eth1" {
		t.Fatalf("got %d records, %v", len(records), err)
	}
	_, _ = records[0].Files[0].WriteString("alive")
	records[0].closeFiles()
	second.Drop(1)
	if got := r.closed(pipe); got != "alive" {
		t.Errorf("the pipe carried %q", got)
	}
	if r.awaitExit(); len(r.ended) > 0 {
		t.Error("the holder ended a lease that was not due")
	}
}

// The holder ends a lease that is over, whether the agent hangs or is gone. A
// later lease gets a new holder.
func TestHolderEndsWhatIsDue(t *testing.T) {
	r := newHolderRig(t)
	hung := r.agent()
	r.closed(r.hold(hung, 1, 0))
	pipe := r.hold(hung, 2, 0)
	hung.disconnect()
	r.closed(pipe)
	r.awaitExit()
	r.closed(r.hold(r.agent(), 3, 0))
	for want := uint64(1); want <= 3; want++ {
		if id := <-r.ended; id != want {
			t.Errorf("lease %d ended, want %d", id, want)
		}
	}
}

func TestUnusableMessages(t *testing.T) {
	for data, want := range map[string]string{
		`{"version":2,"verb":"list"}`:                                            "of version 2",
		`{"version":1,"verb":"hold"}`:                                            "neither",
		`{"version":1,"verb":"hold","record":{"diversion":{}}}`:                  "needs a tap and a sender",
		`{"version":1,"verb":"hold","record":{"table":{"ports":[{"slot":32}]}}}`: "out of range",
		`{"version":1,"verb":"hold","record":{"table":{"ports":[{"local":"x"}]}`: "JSON",
	} {
		if _, err := parseMessage([]byte(data), make([]*os.File, 1)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", data, err)
		}
	}
}

// After an upgrade the holder is of the release before. A message of version 1
// must come back from being restored and saved as the same bytes.
func TestVersion1Messages(t *testing.T) {
	for _, want := range []string{
		`{"version":1,"verb":"hold","record":{"id":7,"owner":"cmcast","until_ns":5000000000,"table":{"vrf":"red","vrf_index":3,"table":10,"ports":[` +
			`{"slot":0,"index":4,"link":"eth1","local":"","udp_port":0,"receive_vni":0,"remote":"","send_vni":0},` +
			`{"slot":2,"index":9,"link":"","local":"192.0.2.1","udp_port":4789,"receive_vni":11,"remote":"192.0.2.2","send_vni":12}],"torn":false}}}`,
		`{"version":1,"verb":"hold","record":{"id":8,"until_ns":1,"diversion":` +
			`{"link":"eth1","index":4,"ipv6":true,"tap_index":6,"sender":"AgAAAAAA","hello_source":"CgAAAQ==","hello":"IAA="}}}`,
	} {
		m, err := parseMessage([]byte(want), make([]*os.File, 1))
		if err != nil {
			t.Fatal(err)
		}
		if r := &m.Record; r.Table != nil {
			_, table := r.Table.Restore(nil)
			r.Table, _ = table.Save()
		} else {
			_, d := r.Diversion.Restore(r.Files)
			r.Diversion, _ = d.Save()
		}
		if got, err := json.Marshal(m); err != nil || string(got) != want {
			t.Errorf("got  %s, %v\nwant %s", got, err, want)
		}
	}
}

// The record of a diversion comes back from being restored as it went in.
func FuzzMessage(f *testing.F) {
	f.Add([]byte(`{"version":1,"verb":"hold","record":{"id":1,"diversion":{"link":"eth1","sender":"AgAAAAAA","hello":"IAA=","hello_source":"CgAAAQ=="}}}`))
	f.Add([]byte(`{"version":1,"verb":"hold","record":{"table":{"vrf":"red","ports":[{"slot":1,"index":4,"local":"192.0.2.1"}]}}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := parseMessage(data, make([]*os.File, 1))
		if err != nil || m.Op != opHold {
			return
		}
		if m.Record.Table != nil {
			_, table := m.Record.Table.Restore(nil)
			table.Ports()
			return
		}
		want, _ := json.Marshal(m.Record.Diversion)
		_, d := m.Record.Diversion.Restore(m.Record.Files)
		saved, _ := d.Save()
		got, _ := json.Marshal(saved)
		if len(m.Record.Diversion.Hello) > 0 && !bytes.Equal(got, want) {
			t.Errorf("%s came back as %s", want, got)
		}
	})
}
