package sim_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/wire/pcep"
)

// pcc is a stateful client that speaks PCEP by hand.
type pcc struct {
	t    testing.TB
	pce  *pce.PCE
	addr netip.Addr
	conn net.Conn
	in   *bufio.Reader
	// srp is of the last request that was heard.
	srp uint32
}

const everyFlag = pcep.CanUpdate | pcep.CanInitiate | pcep.CanReportP2MP | pcep.CanUpdateP2MP | pcep.CanInitiateP2MP

func dialPCC(t testing.TB, p *pce.PCE, from netip.Addr, flags pcep.StatefulFlags, msd uint8) *pcc {
	t.Helper()
	daemontest.Eventually(t, "the last session's end", func() bool { return p.Established(from) == nil })
	d := net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}}
	conn, err := d.DialContext(t.Context(), "tcp", p.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	c := &pcc{t: t, pce: p, addr: from, conn: conn, in: bufio.NewReader(conn)}
	c.send(pcep.MsgOpen, pcep.Open{SegmentRouting: true, MaxSIDs: msd, Stateful: true, StatefulFlags: flags})
	c.send(pcep.MsgKeepalive)
	if m, err := c.read(); err != nil || m.Type != pcep.MsgOpen {
		t.Fatalf("got %v, %v", m.Type, err)
	}
	return c
}

func (c *pcc) send(t pcep.MessageType, bodies ...pcep.Body) {
	b, err := pcep.NewMessage(t, bodies...).AppendBinary(nil)
	if err != nil {
		c.t.Error(err)
	}
	_, _ = c.conn.Write(b) // what is heard shows a failure
}

// read returns the next message but for Keepalives.
func (c *pcc) read() (pcep.Message, error) {
	for {
		_ = c.conn.SetReadDeadline(time.Now().Add(daemontest.Patience))
		header, err := c.in.Peek(pcep.HeaderLen)
		if err != nil {
			return pcep.Message{}, err
		}
		n, _ := pcep.MessageLen(header)
		b := make([]byte, n)
		if _, err := io.ReadFull(c.in, b); err != nil {
			return pcep.Message{}, err
		}
		if m, err := pcep.Parse(b); m.Type != pcep.MsgKeepalive {
			return m, err
		}
	}
}

// hear checks the next message, written as exchange writes a reply.
func (c *pcc) hear(want string) {
	c.t.Helper()
	m, err := c.read()
	parts := []string{m.Type.String()}
	for o := range m.Objects.All() {
		switch b, _ := o.Decode(); b := b.(type) {
		case pcep.SRP:
			if b.ID != c.srp+1 {
				c.t.Errorf("the SRP-ID-number %d follows %d", b.ID, c.srp)
			}
			c.srp, parts = b.ID, append(parts, fmt.Sprintf("pst%d%s", b.Setup, flagsOf("R", b.Remove)))
		case pcep.LSP:
			parts = append(parts, fmt.Sprintf("lsp%d%s%s", b.ID, b.Name, flagsOf("DANSRO", b.Delegate, b.AdminUp, b.P2MP, b.Sync, b.Remove, b.Status != 0)))
		case pcep.Error:
			parts = append(parts, fmt.Sprintf("%d/%d", b.Code>>8, b.Code&0xff))
		case pcep.Notification:
			parts = append(parts, fmt.Sprintf("%d/%d", b.Event>>8, b.Event&0xff))
		case pcep.Close:
		default:
			parts = append(parts, describe(b))
		}
	}
	if got := shorten(parts); err != nil || got != want {
		c.t.Fatalf("heard %s (%v)\n want %s", got, err, want)
	}
}

func flagsOf(letters string, set ...bool) (text string) {
	for i, on := range set {
		if on {
			text += letters[i : i+1]
		}
	}
	return strings.TrimSuffix("/"+text, "/")
}

func (c *pcc) endSync() { c.send(pcep.MsgReport, pcep.LSP{}, route(pcep.ClassERO, "")) }

// lspTo returns the object of a delegated LSP from router 11, which is named after its ID.
func lspTo(id pcep.PLSPID, to int) pcep.LSP {
	return pcep.LSP{
		ID: id, Name: fmt.Sprint("lsp", id), Delegate: true, AdminUp: true, Status: pcep.StatusUp,
		Identifiers: pcep.LSPIdentifiers{Sender: router(11), ExtendedTunnel: router(11), Endpoint: router(to)},
	}
}

func labels(stack ...uint32) pcep.Route {
	r := pcep.Route{Class: pcep.ClassERO}
	for _, label := range stack {
		r.Hops = append(r.Hops, pcep.Hop{Kind: pcep.HopLabel, ID: label})
	}
	return r
}

func (c *pcc) reportSR(lsp pcep.LSP, path ...pcep.Body) {
	c.send(pcep.MsgReport, append([]pcep.Body{pcep.SRP{ID: c.srp, Setup: pcep.SetupSR}, lsp}, path...)...)
}

// await waits until the PCE has a verdict and a count of updates for an LSP, and returns its status.
func (c *pcc) await(name string, verdict lsps.Verdict, updates uint64) (s lsps.Status) {
	c.t.Helper()
	defer func() {
		if c.t.Failed() {
			c.t.Logf("%s is %+v", name, s)
		}
	}()
	daemontest.Eventually(c.t, fmt.Sprintf("verdict %d after %d updates", verdict, updates), func() (ok bool) {
		s, ok = c.pce.LSPs.Statuses()[lsps.Key{Client: c.addr, Name: name}]
		return ok && s.Verdict == verdict && s.Updates == updates
	})
	return s
}

func (c *pcc) awaitCount(want int) {
	c.t.Helper()
	daemontest.Eventually(c.t, fmt.Sprint(want, " LSPs"), func() bool { return len(c.pce.LSPs.Statuses()) == want })
}
