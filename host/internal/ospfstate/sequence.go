package ospfstate

import (
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// clockLag is more than the coarse clock that ospfd reads can be behind.
const clockLag = 50 * time.Millisecond

// A counter holds the highest cryptographic sequence number sent to each destination.
type counter map[netip.Addr]uint64

func (c counter) raise(to netip.Addr, number uint64) { c[to] = max(c[to], number) }

// highest returns the highest number that a receiver at to may have seen.
func (c counter) highest(to netip.Addr) (number uint64) {
	for destination, n := range c {
		if destination == to || destination.IsMulticast() || to.IsMulticast() {
			number = max(number, n)
		}
	}
	return number
}

// A sequencer gives cryptographic sequence numbers to the agent's packets on one interface.
//
// RFC 2328 §D.4.3 lets a number repeat, but newer releases of FRR drop a packet
// unless its number is above the last. ospfd does not know of the agent's
// packets: it sends the greater of the Unix time and its own last number plus 1.
// So each number that the agent takes costs a living ospfd up to one packet, and
// locks the next ospfd out for up to one second more.
//
// ospf6d has no clock in its numbers. Each run counts from 0 in the low word, with a higher high word.
type sequencer struct {
	version ospf.Version
	// sent has every packet, hellos only ospfd's Hellos, and borrowed only the
	// agent's packets whose number ospfd may use too.
	sent, hellos, borrowed counter
	// helloSent is set once this run of ospfd has sent a Hello.
	helloSent bool
	// spareHello is set if the adjacency outlasts one lost Hello.
	spareHello bool
	lastHello  time.Time
}

func newSequencer(v ospf.Version) sequencer {
	return sequencer{version: v, sent: counter{}, hellos: counter{}, borrowed: counter{}}
}

// observe takes a packet that was sent, by ospfd or by the agent.
func (s *sequencer) observe(now time.Time, to netip.Addr, p ospf.Packet, alive, running bool) {
	if p.Auth.Type != ospf.AuthCryptographic {
		return
	}
	// A new ospfd begins below the last one's numbers. A neighbour takes those only
	// if it has dropped the adjacency, and then a higher one would lock ospfd out.
	number, highest := p.Sequence(), s.sent.highest(to)
	exchanging := p.Type == ospf.PacketRequest || p.Type == ospf.PacketAck
	// FRR before 10.7 wants each word to rise. It ignores a new ospf6d, and must still get the flush.
	if s.version == ospf.V3 && highest != 0 && number>>32 != highest>>32 && !exchanging {
		return
	}
	if (exchanging || running && p.Type == ospf.PacketHello) && number < highest {
		clear(s.sent)
		clear(s.hellos)
		clear(s.borrowed)
	}
	s.sent.raise(to, number)
	if p.Type != ospf.PacketHello || !alive {
		return
	}
	hello, _ := s.version.ParseHello(p.Body)
	interval := hello.Interval
	if interval == 0 { // It is below a second.
		interval = now.Sub(s.lastHello)
	}
	s.hellos.raise(to, number)
	s.helloSent, s.spareHello, s.lastHello = true, 5*interval/2 < hello.DeadInterval, now
}

// next returns the number for a packet of the agent's. Where a new number could
// cost the adjacency it repeats the last, which some neighbours will drop.
func (s *sequencer) next(now time.Time, to netip.Addr) uint64 {
	number := s.sent.highest(to) + 1
	// ospfd's next number is at least the time.
	if s.version == ospf.V3 || int64(number) >= now.Add(-clockLag).Unix() {
		// Two Hellos in a row are never lost: one has to get through between two borrowed numbers.
		helloPassed := max(s.hellos[to], s.hellos[s.version.AllSPFRouters()]) > s.borrowed.highest(to)
		if s.helloSent && (!s.spareHello || !helloPassed) {
			if to.IsMulticast() {
				return s.sent[to] // One that went to a single neighbour would be new to the others.
			}
			return number - 1
		}
		s.borrowed.raise(to, number)
	}
	s.sent.raise(to, number)
	return number
}

// lockout is how far the numbers are ahead of the clock, from which a new
// ospfd takes its first. It is rounded up so as not to change with each packet.
func (s *sequencer) lockout(now time.Time) time.Duration {
	if s.version == ospf.V3 {
		return 0
	}
	const step = 5
	lead := max(int64(s.sent.highest(s.version.AllSPFRouters()))-now.Unix(), 0)
	return time.Duration((lead+step-1)/step*step) * time.Second
}
