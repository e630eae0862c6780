package restart

import (
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// A neighbour delays its first acknowledgment, but answers a duplicate at once.
	fastRetransmit    = 300 * time.Millisecond
	fastRetransmitFor = 5 * time.Second
	slowRetransmit    = 2 * time.Second
	// daemonLead is how long the daemon has to send its own grace-LSAs.
	daemonLead = 500 * time.Millisecond
	// flushFor bounds a flush: a neighbour that misses it stops helping anyway,
	// at the end of the grace period.
	flushFor = 10 * time.Second
	// loadingFor is added once a new daemon has its adjacencies: the host
	// withholds the flush from a helper that may still be in Loading.
	loadingFor = 2 * time.Minute
)

// A flood gets a grace-LSA, or its flush, to each of some neighbours, and
// repeats it until they acknowledge (RFC 3623 §2.1, §5).
type flood struct {
	began, next time.Time
	waiting     []router.NeighborID
	instances   map[router.InterfaceID]instance

	flush    bool
	kind     Kind
	deadline time.Time
	// withheldFor is how long the host may keep a flush from a neighbour.
	withheldFor time.Duration
	// stale has what was on each interface before the daemon was prepared. It
	// is nil unless the daemon's own instances are to be taken over.
	stale map[router.InterfaceID]ospf.Header
}

type instance struct {
	lsa  ospf.LSA
	born time.Time
	sent bool
}

// outdated reports whether the neighbours have taken seen in its place. A running daemon flushes
// an instance that the Designated Router floods back, but they drop that within MinLSArrival.
func (in instance) outdated(now time.Time, seen *ospf.LSA) bool {
	if seen == nil || seen.Compare(in.lsa.Header) <= 0 {
		return false
	}
	return seen.Sequence != in.lsa.Sequence || !seen.Flushed() || now.Sub(in.born) >= minLSArrival
}

// announce floods new instances.
func announce(now time.Time, a *Attempt) *flood {
	return &flood{
		began: now, next: now, waiting: slices.Clone(a.Baseline.Helpers),
		instances: map[router.InterfaceID]instance{}, kind: a.Kind, deadline: a.Deadline,
	}
}

// supplement repeats the instances that the daemon is about to send, and makes its
// own only where the daemon's are missing or outdated: a running daemon that
// gets a newer instance back from the network flushes it.
func supplement(now time.Time, a *Attempt, r *router.Router) *flood {
	f := announce(now, a)
	f.next, f.stale = now.Add(daemonLead), map[router.InterfaceID]ospf.Header{}
	for _, i := range r.Interfaces {
		if i.Grace != nil {
			f.stale[i.ID] = i.Grace.Header
		}
	}
	return f
}

// withdraw flushes what is on each interface (RFC 3623 §2.3(6)). An instance that it
// must originate for that has no restart reason, and the shortest period.
func withdraw(now time.Time, a *Attempt) *flood {
	f := announce(now, a)
	f.flush, f.kind, f.deadline = true, "", now
	if a.Resynchronised {
		f.withheldFor = loadingFor
	}
	return f
}

// stopAwaiting ends the wait for the neighbours that pass a test, and returns them.
func (f *flood) stopAwaiting(r *router.Router, test func(*router.Neighbor) bool) (removed []router.NeighborID) {
	f.waiting = slices.DeleteFunc(f.waiting, func(id router.NeighborID) bool {
		_, n := r.Neighbor(id)
		if n == nil || !test(n) {
			return false
		}
		removed = append(removed, id)
		return true
	})
	return removed
}

// step returns the packets that are due. sequence is the highest used so far.
func (f *flood) step(now time.Time, r *router.Router, sequence *ospf.Sequence) (packets Send) {
	if f.flush && now.Sub(f.began) > f.flushLimit(r) {
		f.waiting = nil
	}
	if len(f.waiting) == 0 || now.Before(f.next) {
		return nil
	}
	f.next = now.Add(fastRetransmit)
	if now.Sub(f.began) > fastRetransmitFor {
		f.next = now.Add(slowRetransmit)
	}

	numbers := numbering{router: r, last: sequence, links: map[ospf.ID]int{}}
	byInterface := map[router.InterfaceID][]router.NeighborID{}
	for _, id := range f.waiting {
		byInterface[id.Interface] = append(byInterface[id.Interface], id)
	}
	for _, i := range r.Interfaces {
		waiting := byInterface[i.ID]
		if len(waiting) == 0 || !i.LinkUp {
			continue
		}
		in, ok := f.instances[i.ID]
		if !ok || in.outdated(now, i.Grace) {
			if f.flush && i.Grace == nil {
				continue
			}
			in = instance{lsa: f.originate(now, r.Version, i, numbers.next(i)), born: now}
		}
		lsa := in.lsa
		lsa.Header = lsa.Aged(int(now.Sub(in.born) / time.Second))
		// RFC 3623 §5: to AllSPFRouters at first. RFC 2328 §13.6: then to each neighbour.
		if i.Type == router.PointToPoint || i.Type == router.Broadcast && !in.sent {
			packets = append(packets, Packet{Interface: i.ID, LSA: lsa})
		} else {
			for _, n := range waiting {
				packets = append(packets, Packet{Interface: i.ID, LSA: lsa, To: n.Address})
			}
		}
		in.sent = true
		f.instances[i.ID] = in
	}
	return packets
}

// flushLimit is how long a flush is repeated. Beside a running daemon with
// cryptographic authentication, it may take two Hellos to get a packet through.
func (f *flood) flushLimit(r *router.Router) time.Duration {
	if r.Daemon == router.Down {
		return flushFor
	}
	limit := flushFor + f.withheldFor
	for _, i := range r.Interfaces {
		if i.Lockout > 0 {
			limit = max(limit, i.Dead)
		}
	}
	return limit
}

// adopt takes over an instance that is already on the interface, in a flush or a supplement.
func (f *flood) adopt(now time.Time, v router.Version, i router.Interface) {
	if _, has := f.instances[i.ID]; has || i.Grace == nil || !v.GraceUsable(i) {
		return
	}
	lsa := *i.Grace
	if f.flush {
		lsa.Age = ospf.MaxAge
		f.instances[i.ID] = instance{lsa: lsa, born: now}
	} else if f.stale != nil && !lsa.Flushed() && lsa.Header != f.stale[i.ID] {
		f.instances[i.ID] = instance{lsa: lsa, born: now, sent: true}
	}
}

func (f *flood) acknowledged(n *router.Neighbor) bool {
	in, ok := f.instances[n.ID.Interface]
	return ok && n.GraceAck.Key == in.lsa.Key && n.GraceAck.Compare(in.lsa.Header) == 0
}

func (f *flood) originate(now time.Time, v router.Version, i router.Interface, sequence ospf.Sequence) ospf.LSA {
	// Rounded up, so that the helpers do not give up before this router does.
	g := ospf.Grace{Period: max((f.deadline.Sub(now) + time.Second - 1).Truncate(time.Second), time.Second)}
	if f.kind == Planned {
		g.Reason = ospf.ReasonSoftwareRestart
	}
	lsa := v.NewGrace(i, sequence, g)
	if f.flush {
		lsa.Age = ospf.MaxAge // The checksum does not cover the age.
	}
	return lsa
}

// A numbering gives sequence numbers to the instances that are made at one time.
// FRR keeps one grace-LSA for a router, not one for each link. So a neighbour's
// second link needs a higher number than its first, or it would see a duplicate.
// All others share one: a restarting FRR that is offered many spends a retransmit
// interval on each that it meets in rising order.
type numbering struct {
	router *router.Router
	last   *ospf.Sequence
	given  []ospf.Sequence
	// links counts the numbers that each neighbour is past.
	links map[ospf.ID]int
}

func (n *numbering) next(i router.Interface) ospf.Sequence {
	rank := 0
	for _, neighbor := range i.Neighbors {
		rank = max(rank, n.links[neighbor.ID.RouterID])
	}
	for _, neighbor := range i.Neighbors {
		n.links[neighbor.ID.RouterID] = rank + 1
	}
	if rank == len(n.given) {
		n.given = append(n.given, nextSequence(n.router, n.last))
	}
	return n.given[rank]
}

// nextSequence passes all that was ever seen, since neighbours keep even a
// flushed instance for a while and ignore a lower one.
func nextSequence(r *router.Router, last *ospf.Sequence) ospf.Sequence {
	highest := ospf.InitialSequence - 1
	if *last != 0 {
		highest = *last
	}
	for _, i := range r.Interfaces {
		if i.Grace != nil {
			highest = max(highest, i.Grace.Sequence)
		}
	}
	*last = highest + 1
	if highest == ospf.MaxSequence {
		*last = ospf.InitialSequence
	}
	return *last
}
