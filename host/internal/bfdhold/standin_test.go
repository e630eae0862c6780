package bfdhold

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/bfd"
)

// The discriminators: bfdd's old and new ones, and the peer's.
const old, renewed, theirs = 1, 2, 9

const interval = 100 * time.Millisecond

var local, peer = netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.1")

// A bench is a standIn with one session that is Up, and a peer that sends until it is silenced.
type bench struct {
	*standIn
	t          *testing.T
	now, began time.Time
	silent     bool
	// toPeer and toBfdd have what was sent.
	toPeer, toBfdd []bfd.Control
}

func control(state bfd.State, mine, yours uint32) bfd.Control {
	return bfd.Control{State: state, MyDiscriminator: mine, YourDiscriminator: yours, DetectMult: 3, DesiredMinTX: interval, RequiredMinRX: interval}
}

func newBench(t *testing.T) *bench {
	b := &bench{standIn: newStandIn(), t: t, now: time.Unix(1e9, 0), began: time.Unix(1e9, 0)}
	b.bfddLists(bfd.Up, old)
	return b
}

func (b *bench) collect() {
	for _, p := range b.take() {
		if p.Destination == peer {
			b.toPeer = append(b.toPeer, p.Control)
		} else {
			b.toBfdd = append(b.toBfdd, p.Control)
		}
	}
}

func (b *bench) bfddLists(state bfd.State, discriminator uint32) {
	b.list(b.now, []listed{{index: 7, BFDSession: frr.BFDSession{
		VRF: frr.DefaultVRF, Interface: "eth1", Peer: peer, Local: local,
		Sent: control(state, discriminator, theirs), Received: control(bfd.Up, theirs, discriminator),
	}}})
	b.collect()
}

func (b *bench) bfddSends(c bfd.Control, why bfd.Diagnostic) {
	c.Diagnostic = why
	b.diverted(b.now, linux.BFDPacket{Control: c, Index: 7, Source: local, Destination: peer, Outgoing: true})
	b.collect()
}

func (b *bench) bfddGivesUp() { b.bfddSends(control(bfd.Down, old, theirs), bfd.NeighborSignaledDown) }

func (b *bench) peerSends(c bfd.Control) {
	b.received(b.now, linux.BFDPacket{Control: c, Index: 7, Source: peer, Destination: local})
	b.collect()
}

func (b *bench) crash(name frr.Name) {
	b.setRestarting(true)
	b.daemonEnded(b.now, name)
}

func (b *bench) pass(d time.Duration) {
	for end := b.now.Add(d); b.now.Before(end); {
		if b.now = b.now.Add(sendTick); !b.silent {
			b.peerSends(control(bfd.Up, theirs, old))
		}
		b.step(b.now, b.began)
		b.collect()
	}
}

// want demands the states of what was sent to the peer, where a run of Ups counts as one, and of what bfdd was given.
func (b *bench) want(toPeer, toBfdd string) {
	b.t.Helper()
	states := func(packets []bfd.Control) (text string) {
		for _, c := range packets {
			if letter := string("ADIU"[c.State]); letter != "U" || !strings.HasSuffix(text, "U") {
				text += letter
			}
		}
		return text
	}
	if states(b.toPeer) != toPeer || states(b.toBfdd) != toBfdd {
		b.t.Fatalf("the peer got %q and bfdd %q, want %q and %q", states(b.toPeer), states(b.toBfdd), toPeer, toBfdd)
	}
	b.toPeer, b.toBfdd = nil, nil
}

// The peer sees only Up, with the negotiated timers, from a crash until the next bfdd has the session.
func TestHoldAndHandBack(t *testing.T) {
	for name, crash := range map[string]func(*bench){
		"bfdd":                     func(b *bench) { b.crash(frr.Bfdd) },
		"ospfd":                    func(b *bench) { b.crash(frr.Ospfd); b.bfddGivesUp() },
		"a prepared ospfd":         func(b *bench) { b.setRestarting(true); b.bfddGivesUp(); b.crash(frr.Ospfd) },
		"ospfd, and a late packet": func(b *bench) { b.crash(frr.Ospfd); b.list(b.now, nil); b.bfddGivesUp() },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			crash(b)
			b.pass(10 * time.Second)
			if n := len(b.toPeer); n < 100 || n > 134 || b.toPeer[n-1] != control(bfd.Up, old, theirs) {
				t.Errorf("%d packets, the last %+v", n, b.toPeer[n-1])
			}
			b.bfddSends(control(bfd.Down, renewed, 0), bfd.NoDiagnostic)
			b.bfddLists(bfd.Down, renewed)
			if got := b.toBfdd[0]; got != control(bfd.Init, theirs, renewed) {
				t.Errorf("bfdd got %+v", got)
			}
			b.want("U", "I")
			final := control(bfd.Up, theirs, renewed)
			final.Final = true
			b.peerSends(final)
			b.pass(time.Second)
			b.setRestarting(false)
			b.collect()
			b.want("", "")
		})
	}
}

func TestWhatIsMeantReachesThePeer(t *testing.T) {
	for name, c := range map[string]struct {
		event    func(*bench)
		want     string
		failures uint64
	}{
		"a stop outside a restart": {event: (*bench).bfddGivesUp, want: "D"},
		"a line removed long after the crash": {event: func(b *bench) {
			b.crash(frr.Staticd)
			b.pass(endWithin)
			b.bfddGivesUp()
			b.pass(endWithin + sendTick)
		}, want: "UD"},
		"a shutdown in a restart": {event: func(b *bench) { b.crash(frr.Staticd); b.bfddSends(control(bfd.AdminDown, old, theirs), 0) }, want: "A"},
		"a failure that bfdd finds": {
			event: func(b *bench) { b.crash(frr.Ospf6d); b.bfddSends(control(bfd.Down, old, 0), bfd.DetectionTimeExpired) }, want: "D", failures: 1,
		},
		"the end of the restart": {event: func(b *bench) { b.crash(frr.Bfdd); b.pass(interval); b.setRestarting(false); b.collect() }, want: "UD"},
		"the peer's Down":        {event: func(b *bench) { b.crash(frr.Bfdd); b.peerSends(control(bfd.Down, theirs, old)) }, want: "D", failures: 1},
		"the peer's AdminDown":   {event: func(b *bench) { b.crash(frr.Bfdd); b.peerSends(control(bfd.AdminDown, theirs, old)) }, want: "D"},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			c.event(b)
			if b.want(c.want, ""); b.failures != c.failures || len(b.held) > 0 {
				t.Errorf("%d failures, and %d sessions held", b.failures, len(b.held))
			}
		})
	}
}

func TestSilenceIsNoticedInTheDetectionTime(t *testing.T) {
	b := newBench(t)
	b.crash(frr.Bfdd)
	b.pass(time.Second)
	b.silent = true
	b.pass(3 * interval)
	b.want("U", "")
	if b.pass(sendTick); b.failures != 1 || b.toPeer[0].Diagnostic != bfd.DetectionTimeExpired {
		t.Errorf("%d failures; the peer got %+v", b.failures, b.toPeer)
	}
}

func TestAPollIsAnswered(t *testing.T) {
	b := newBench(t)
	b.crash(frr.Bfdd)
	poll := control(bfd.Up, theirs, old)
	poll.Poll = true
	if b.peerSends(poll); len(b.toPeer) != 1 || !b.toPeer[0].Final {
		t.Errorf("%+v", b.toPeer)
	}
}

// While bgpd connects, bfdd's session stays Down. Its daemons still learn of a failure, and it is not lost with the restart.
func TestSessionsWaitForBGP(t *testing.T) {
	for name, c := range map[string]struct {
		event          func(*bench)
		toPeer, toBfdd string
	}{
		"it connects":      {func(b *bench) { b.bgpConnecting = false; b.bfddLists(bfd.Down, renewed) }, "", "I"},
		"the restart ends": {func(b *bench) { b.setRestarting(false); b.collect() }, "", "I"},
		"the peer fails":   {func(b *bench) { b.silent = true; b.pass(time.Second) }, "UD", "ID"},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			b.crash(frr.Bfdd)
			b.bgpConnecting = true
			b.bfddLists(bfd.Down, renewed)
			b.pass(time.Second)
			b.want("U", "")
			c.event(b)
			b.want(c.toPeer, c.toBfdd)
		})
	}
}

// bgpd's session may name no interface, and a link-local peer cannot be reached without one.
func TestThePeersPacketsTellTheLink(t *testing.T) {
	b := newBench(t)
	u := b.up[old]
	u.index, u.Interface, u.Local = 0, "", netip.Addr{}
	b.up[old] = u
	b.crash(frr.Bfdd)
	b.step(b.now, b.began)
	b.peerSends(control(bfd.Up, theirs, old))
	b.step(b.now, b.began)
	if sent := b.take(); len(sent) != 1 || sent[0].Index != 7 || sent[0].Source != local {
		t.Errorf("%+v", sent)
	}
}
