package mcast

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

type closeCounter struct{ closed atomic.Int32 }

func (c *closeCounter) close() error { c.closed.Add(1); return nil }

func (*closeCounter) save() record { return record{} }

// A ledger is a depository that knows when each lease ends.
type ledger struct {
	mu      sync.Mutex
	until   map[uint64]time.Time
	failure error
}

func (l *ledger) deposit(r record, term time.Duration) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.until[r.ID] = time.Now().Add(term)
	return l.failure
}

func (l *ledger) drop(id uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.until, id)
}

// left returns the time that the holder gives a lease, which is negative if it has none.
func (l *ledger) left(id uint64) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Until(l.until[id])
}

func newLeases() (*leases[string, *closeCounter], *ledger) {
	holder := &ledger{until: map[uint64]time.Time{}}
	return &leases[string, *closeCounter]{log: slog.New(slog.DiscardHandler), holder: holder}, holder
}

func TestOnlyItsOwnerTakesOverALease(t *testing.T) {
	ls, _ := newLeases()
	defer ls.stop(false)
	ls.adopt("red", &closeCounter{}, 1, "a", time.Hour)
	ls.adopt("blue", &closeCounter{}, 2, "", time.Hour)
	for _, c := range []struct {
		key, caller string
		want        bool
	}{{"red", "b", false}, {"red", "", false}, {"red", "a", true}, {"blue", "", true}, {"blue", "b", true}, {"blue", "a", false}} {
		ctx := metadata.NewIncomingContext(t.Context(), metadata.Pairs("pillion-owner-bin", c.caller))
		if _, err := ls.acquire(ctx, c.key, durationpb.New(time.Hour), nil); (err == nil) != c.want {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

// A lease passes from a stopping agent to the next with its epoch and its end.
// If there is no holder, the stop removes it.
func TestHandOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		create := func() (*closeCounter, error) { return &closeCounter{}, nil }
		old, holder := newLeases()
		first, _ := old.acquire(t.Context(), "red", durationpb.New(time.Minute), create)
		time.Sleep(10 * time.Second)
		old.stop(true)
		id, held := first.lease.id, first.lease.resource
		if holder.left(id) != 50*time.Second || !errors.Is(first.release(), errStopping) {
			t.Fatalf("the holder has it for %s", holder.left(id))
		}
		if time.Sleep(time.Hour); held.closed.Load() != 0 {
			t.Fatal("the old agent ended it")
		}

		next, holder := newLeases()
		unclaimed := &closeCounter{}
		next.adopt("red", held, id, "", 50*time.Second)
		next.adopt("blue", unclaimed, 2, "", 50*time.Second)
		second, _ := next.acquire(t.Context(), "red", durationpb.New(time.Minute), nil)
		if l := second.describe(); !l.GetRetained() || l.GetEpoch() != first.describe().GetEpoch() {
			t.Fatalf("the new agent says %v", l)
		}
		time.Sleep(50 * time.Second)
		if synctest.Wait(); unclaimed.closed.Load() != 1 || held.closed.Load() != 0 {
			t.Fatal("the wrong lease ended")
		}
		holder.failure = errors.New("no holder")
		if next.stop(true); held.closed.Load() != 1 {
			t.Fatal("a lease was left to nobody")
		}
	})
}

func TestLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ls, holder := newLeases()
		acquire := func(ctx context.Context) *tenure[string, *closeCounter] {
			t.Helper()
			tenure, err := ls.acquire(ctx, "red", durationpb.New(time.Minute), func() (*closeCounter, error) { return &closeCounter{}, nil })
			if err != nil {
				t.Fatal(err)
			}
			return tenure
		}
		renew := func(*closeCounter) error { return nil }
		after := func(d time.Duration) { time.Sleep(d); synctest.Wait() }

		// It outlives its stream, and is taken over as it is.
		stream, hangUp := context.WithCancel(t.Context())
		first := acquire(stream)
		held := first.lease.resource
		hangUp()
		after(59 * time.Second)
		second, third := acquire(t.Context()), acquire(t.Context())
		if first.retained || !third.retained || third.lease != first.lease || !errors.Is(second.release(), errTakenOver) {
			t.Fatal("the lease was not passed on")
		}
		// It lasts while it is renewed, and no longer, though its stream is open.
		for range 3 {
			if after(59 * time.Second); third.use(renew) != nil || held.closed.Load() != 0 || holder.left(third.lease.id) != time.Minute {
				t.Fatal("a renewed lease ended")
			}
		}
		if after(time.Minute); held.closed.Load() != 1 || !errors.Is(third.use(renew), errEnded) {
			t.Fatalf("closed %d times", held.closed.Load())
		}

		fresh := acquire(t.Context())
		if err := fresh.release(); err != nil || fresh.retained || fresh.lease.resource.closed.Load() != 1 || holder.left(fresh.lease.id) > 0 {
			t.Fatalf("release: %v", err)
		}
		last := acquire(t.Context())
		ls.stop(false)
		after(time.Hour)
		if _, err := ls.acquire(t.Context(), "red", durationpb.New(time.Minute), nil); err == nil || last.lease.resource.closed.Load() != 1 {
			t.Fatal("the stop left a lease, or allows a new one")
		}
		if _, err := ls.acquire(t.Context(), "red", nil, nil); err == nil || !strings.Contains(err.Error(), "a lease is 1s to 2h") {
			t.Fatalf("no term: %v", err)
		}
	})
}

// A bad request is refused before the kernel is touched: this table has no sockets.
func TestBadForwardRequests(t *testing.T) {
	v4, group := []byte{10, 0, 0, 1}, []byte{232, 0, 0, 1}
	link := &hostv1.McastPort_Link{Link: "eth1"}
	tunnel := func(remote []byte, vni uint32) []*hostv1.McastPort {
		return []*hostv1.McastPort{{Kind: &hostv1.McastPort_Tunnel{Tunnel: &hostv1.McastTunnel{Local: v4, Remote: remote, UdpPort: 4789, ReceiveVni: vni}}}}
	}
	for i, c := range []struct {
		ports []*hostv1.McastPort
		entry *hostv1.McastEntry
		want  string
	}{
		{ports: []*hostv1.McastPort{{Slot: 32, Kind: link}}, want: "the kernel has 32 multicast interfaces"},
		{ports: []*hostv1.McastPort{{Kind: link}, {Kind: link}}, want: "exactly one"},
		{ports: []*hostv1.McastPort{{}}, want: "exactly one"},
		{ports: tunnel(v4, 0), want: "a tunnel needs"},
		{ports: tunnel(v4, 1<<24), want: "a tunnel needs"},
		{ports: tunnel(group, 1), want: "a tunnel needs"},
		{ports: tunnel(net.IPv6loopback, 1), want: "a tunnel needs"},
		{entry: &hostv1.McastEntry{Group: v4}, want: "not a multicast group"},
		{entry: &hostv1.McastEntry{Group: group, Source: net.IPv6loopback}, want: "not a source"},
		{entry: &hostv1.McastEntry{Group: group, Source: []byte{1}}, want: "not a source"},
		{entry: &hostv1.McastEntry{Group: group, InSlot: 32}, want: "no slot 32"},
		{entry: &hostv1.McastEntry{Group: group, Source: v4}, want: "at most 1 entries"},
	} {
		table := &table{limit: 1}
		entries := []*hostv1.McastEntry{{Group: group}, c.entry}
		if err := table.apply(&hostv1.McastForwardRequest{Ports: &hostv1.McastPorts{Ports: c.ports}, Entries: entries}, nil); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func TestBestRP(t *testing.T) {
	const rpInfo = `{"10.0.0.1":[{"rpAddress":"10.0.0.1","group":"239.0.0.0/8"}],"10.0.0.2":[{"group":"238.0.0.0/8"},{"group":"239.1.0.0/16"}]}`
	for group, want := range map[string]string{"239.1.0.1": "10.0.0.2", "239.2.0.1": "10.0.0.1", "225.0.0.1": "invalid IP"} {
		if rp, err := bestRP([]byte(rpInfo), netip.MustParseAddr(group)); err != nil || rp.String() != want {
			t.Errorf("%s: %s, %v", group, rp, err)
		}
	}
}

// Nothing that FRR may print panics the reader of its RPs.
func FuzzRPInfo(f *testing.F) {
	f.Add([]byte(`{"10.0.0.1":[{"group":"239.0.0.0/8"},{"prefixList":"a"}]}`))
	f.Fuzz(func(t *testing.T, b []byte) {
		if rp, err := bestRP(b, netip.MustParseAddr("239.1.1.1")); err == nil && rp.IsValid() && !json.Valid(b) {
			t.Errorf("found %s", rp)
		}
	})
}

// A frame that we build parses to what went in, and no frame panics the parser.
func FuzzFrame(f *testing.F) {
	sender := make(net.HardwareAddr, 6)
	sources := []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fe80::1")}
	for _, source := range sources {
		f.Add(buildFrame(sender, source, []byte{0x20, 0, 0, 0}))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		parseFrame(b)
		for _, source := range sources {
			p := parseFrame(buildFrame(sender, source, b))
			if len(b) > 0 && len(b) <= 9000 && (!slices.Equal(p.GetMessage(), b) || !slices.Equal(p.GetSource(), source.AsSlice())) {
				t.Errorf("got %v", p)
			}
		}
	})
}
