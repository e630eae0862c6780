package ospfstate

import (
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/wire/ospf"
)

// A strictLink has an ospfd that numbers its packets as FRR does, and
// neighbours that drop any packet whose number is not above the last.
type strictLink struct {
	sequencer
	now      time.Time
	ospfds   uint32
	accepted map[netip.Addr]uint32
}

func newStrictLink(lead uint32, neighbors ...netip.Addr) *strictLink {
	l := &strictLink{sequencer: newSequencer(ospf.V2), now: epoch, ospfds: uint32(epoch.Unix()) + lead, accepted: map[netip.Addr]uint32{}}
	for _, n := range neighbors {
		l.accepted[n] = 0
	}
	return l
}

// deliver returns the neighbours that took the packet.
func (l *strictLink) deliver(to netip.Addr, kind ospf.PacketType, number uint32, body []byte) map[netip.Addr]bool {
	auth := ospf.Auth{Type: ospf.AuthCryptographic}.WithSequence(number)
	l.observe(l.now, to, ospf.Packet{Type: kind, Auth: auth, Body: body}, true, true)
	took := map[netip.Addr]bool{}
	for n, last := range l.accepted {
		if (to == n || to.IsMulticast()) && number > last {
			l.accepted[n], took[n] = number, true
		}
	}
	return took
}

func (l *strictLink) ospfdSends(to netip.Addr, kind ospf.PacketType, body []byte) map[netip.Addr]bool {
	l.ospfds = max(l.ospfds+1, uint32(l.now.Unix()))
	return l.deliver(to, kind, l.ospfds, body)
}

func (l *strictLink) agentSends(to netip.Addr) map[netip.Addr]bool {
	return l.deliver(to, ospf.PacketUpdate, uint32(l.next(l.now, to)), nil)
}

// However the agent's packets fall among ospfd's, no neighbour misses two Hellos
// in a row, and an agent that keeps trying gets through within two Hellos.
func TestSendingBesideALivingOspfd(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		neighbors := []netip.Addr{theirs, theirs.Next().Next()}
		l := newStrictLink(rapid.Uint32Range(0, 30).Draw(t, "lead"), neighbors...)
		helloTo, anyTo := neighbors, neighbors
		if rapid.Bool().Draw(t, "broadcast") {
			helloTo, anyTo = []netip.Addr{allSPFRouters}, append([]netip.Addr{allSPFRouters}, neighbors...)
		}
		missed := map[netip.Addr]int{}
		hellos := func() {
			l.now = l.now.Add(time.Duration(rapid.SampledFrom([]int{1, 1, 10}).Draw(t, "pause")) * time.Second)
			for _, n := range neighbors {
				missed[n]++
			}
			for _, to := range helloTo {
				for n := range l.ospfdSends(to, ospf.PacketHello, hello()) {
					missed[n] = 0
				}
			}
			if max(missed[neighbors[0]], missed[neighbors[1]]) > 1 {
				t.Fatalf("Hellos missed in a row: %v", missed)
			}
		}
		hellos()
		t.Repeat(map[string]func(*rapid.T){
			"hellos": func(*rapid.T) { hellos() },
			"ospfd":  func(t *rapid.T) { l.ospfdSends(rapid.SampledFrom(anyTo).Draw(t, "to"), ospf.PacketAck, nil) },
			"agent":  func(t *rapid.T) { l.agentSends(rapid.SampledFrom(anyTo).Draw(t, "to")) },
		})
		for tries := 0; !l.agentSends(theirs)[theirs]; tries++ {
			if hellos(); tries == 2 {
				t.Fatal("the agent does not get through")
			}
		}
	})
}

func TestSequenceNumbers(t *testing.T) {
	t.Run("with ospfd down each packet takes the next, and never the clock", func(t *testing.T) {
		l := newStrictLink(0, theirs)
		l.ospfdSends(allSPFRouters, ospf.PacketHello, hello())
		l.helloSent, l.now = false, epoch.Add(3*time.Second)
		for i := range uint32(6) {
			if !l.agentSends(theirs)[theirs] || l.accepted[theirs] != l.ospfds+i+1 {
				t.Fatalf("packet %d: %d, after ospfd's %d", i, l.accepted[theirs], l.ospfds)
			}
		}
	})
	t.Run("a Hello that the adjacency needs is not put at risk", func(t *testing.T) {
		l, deadAfterTwo := newStrictLink(20, theirs), []byte{5: 1, 11: 2, 19: 0}
		l.ospfdSends(allSPFRouters, ospf.PacketHello, deadAfterTwo)
		if l.agentSends(theirs); !l.ospfdSends(allSPFRouters, ospf.PacketHello, deadAfterTwo)[theirs] {
			t.Error("it was lost")
		}
	})
	t.Run("the last run's numbers go once neighbours have dropped them", func(t *testing.T) {
		l := newStrictLink(20, theirs)
		l.ospfdSends(allSPFRouters, ospf.PacketHello, hello())
		l.ospfds, l.accepted[theirs] = 0, 0
		l.ospfdSends(allSPFRouters, ospf.PacketHello, hello())
		if l.agentSends(theirs); l.accepted[theirs] != l.ospfds+1 {
			t.Errorf("%d, after ospfd's %d", l.accepted[theirs], l.ospfds)
		}
	})
}
