package helper

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A Reason is why help was refused, or ended.
type Reason string

// The refusals of RFC 3623 §3.1 and the exits of §3.2.
const (
	Malformed        Reason = "malformed"
	NotFull          Reason = "not-full"
	ChangesPending   Reason = "changes-pending"
	AlreadyExpired   Reason = "already-expired"
	Disabled         Reason = "disabled"
	RouterNotAllowed Reason = "router-not-allowed"
	ReasonNotAllowed Reason = "reason-not-allowed"
	Restarting       Reason = "restarting"

	Completed       Reason = "completed"
	TimedOut        Reason = "timed-out"
	TopologyChanged Reason = "topology-changed"
)

// hostLag is how long the daemon has to be seen to reach the same verdict. It
// is polled, and counts the grace period from when it got the LSA.
const hostLag = 2 * time.Second

// A Status is the machine's verdict on one neighbour.
type Status struct {
	Helping bool
	// Until and Requested are of the last grace-LSA that was granted.
	Until     time.Time
	Requested ospf.RestartReason
	// Reason is why help was last refused or ended. Empty while helping.
	Reason Reason
	// Disagreement says how the daemon last differed over this restart.
	Disagreement string
}

type neighbor struct {
	Status
	grace   ospf.Header // the last instance judged
	refused bool        // that instance, as opposed to helped and then not
	decided time.Time
	// changed is set from a change of topology until it has acknowledged every LSA.
	changed bool
	// hostHelped is whether the daemon helped at the last step.
	hostHelped bool
}

// A Machine judges every neighbour. The zero Machine is ready for use.
type Machine struct {
	neighbors map[router.NeighborID]*neighbor
}

// Status returns the verdict on a neighbour.
func (m *Machine) Status(id router.NeighborID) Status {
	if n := m.neighbors[id]; n != nil {
		return n.Status
	}
	return Status{}
}

// Step takes the router's state and the LSAs that have changed since the last
// step. It returns the neighbours that the daemon helps and must not.
func (m *Machine) Step(now time.Time, p Policy, r *router.Router, changes []router.Change) (stop []router.NeighborID) {
	present := map[router.NeighborID]*neighbor{}
	for _, i := range r.Interfaces {
		for _, seen := range i.Neighbors {
			n, known := m.neighbors[seen.ID]
			if !known {
				// Help that began before this machine did passed the daemon's checks.
				n = &neighbor{hostHelped: seen.Helping}
				n.Helping = seen.Helping
			}
			present[seen.ID] = n
			changed := slices.ContainsFunc(changes, func(c router.Change) bool { return floodsTo(c, i, seen.ID) })
			n.changed = changed || n.changed && seen.Retransmissions > 0
			n.step(now, p, r, seen, changed)
			if n.compare(now, seen) {
				stop = append(stop, seen.ID)
			}
		}
	}
	m.neighbors = present
	return stop
}

// floodsTo is the test of RFC 3623 §3.2(3b).
func floodsTo(c router.Change, i router.Interface, n router.NeighborID) bool {
	switch {
	case c.VRF != i.VRF || c.AdvertisingRouter == n.RouterID:
		return false
	case c.Type == ospf.TypeExternal:
		// RFC 2328 §13.3: not into a stub area or an NSSA, nor over a virtual link.
		return i.Options&ospf.OptionExternal != 0 && i.Type != router.Virtual
	}
	return c.Area == i.Area
}

func (n *neighbor) step(now time.Time, p Policy, r *router.Router, seen router.Neighbor, changed bool) {
	if g := seen.Grace; g != nil {
		news := g.Sequence != n.grace.Sequence || g.Checksum != n.grace.Checksum || g.Flushed() != n.grace.Flushed()
		// The daemon judges a refused LSA again each time that it is repeated.
		again := n.refused && seen.Helping && !n.hostHelped
		if n.grace = g.Header; news || again {
			n.receive(now, p, r, seen)
		}
	} else if n.grace = (ospf.Header{}); n.Helping && n.Until.IsZero() && !seen.Helping {
		n.Helping = false // Its grace-LSA was never seen, so the daemon's word stands.
	}
	if !n.Helping {
		return
	}
	switch refusal := p.refusal(seen.ID.RouterID, n.Requested); {
	case r.Daemon != router.Running:
		n.exit(now, Restarting)
	case !n.Until.IsZero() && !now.Before(n.Until):
		n.exit(now, TimedOut) // §3.2(2)
	case changed && p.Strict:
		n.exit(now, TopologyChanged) // §3.2(3)
	case refusal != "" && (refusal != ReasonNotAllowed || !n.Until.IsZero()):
		n.exit(now, refusal)
	}
}

// receive judges a new instance of the neighbour's grace-LSA.
func (n *neighbor) receive(now time.Time, p Policy, r *router.Router, seen router.Neighbor) {
	if seen.Grace.Flushed() {
		if n.refused = false; n.Helping {
			n.exit(now, Completed) // §3.2(1)
		}
		return
	}
	g, err := ospf.ParseGrace(seen.Grace.Body)
	age := time.Duration(seen.Grace.Age) * time.Second
	var refusal Reason
	switch {
	case err != nil:
		refusal = Malformed
	case n.Helping: // §3.1: a running grace period is updated, with no more checks.
	case seen.State != router.Full && !seen.Helping:
		refusal = NotFull // §3.1(1); a daemon that helps saw it Full a moment ago.
	case p.Strict && n.changed && seen.Retransmissions > 0:
		refusal = ChangesPending // §3.1(2)
	case age >= g.Period:
		refusal = AlreadyExpired // §3.1(3)
	case r.Daemon != router.Running:
		refusal = Restarting // §3.1(5)
	default:
		refusal = p.refusal(seen.ID.RouterID, g.Reason) // §3.1(4)
	}
	switch {
	case refusal == "":
		n.Status = Status{Helping: true, Until: now.Add(min(g.Period, p.Longest) - age), Requested: g.Reason}
		n.refused, n.decided = false, now
	case !n.Helping:
		n.Status = Status{Reason: refusal}
		n.refused, n.decided = true, now
	}
}

func (n *neighbor) exit(now time.Time, reason Reason) {
	n.Helping, n.Reason, n.refused, n.decided = false, reason, false, now
}

// compare sets the verdict beside the daemon's, and reports whether the
// daemon's help must be ended.
func (n *neighbor) compare(now time.Time, seen router.Neighbor) (stop bool) {
	if n.hostHelped != seen.Helping {
		n.hostHelped = seen.Helping
		if !seen.Helping {
			n.decided = now
		}
	}
	late := now.Sub(n.decided) >= hostLag
	switch {
	case n.Helping && !seen.Helping && late:
		n.Disagreement = fmt.Sprintf("the router does not help, though the policy would (%s)", cmp.Or(seen.HelperNote, "it gives no reason"))
	case !n.Helping && seen.Helping && n.Reason == "":
		// The daemon took a grace-LSA that the host did not see.
		n.Helping, n.Until = true, time.Time{}
	case !n.Helping && seen.Helping && (late || n.Reason == Disabled || n.Reason == RouterNotAllowed || n.Reason == ReasonNotAllowed):
		n.Disagreement = fmt.Sprintf("the router helped, though the verdict was %s", n.Reason)
		return true
	}
	return false
}

// Busy reports whether Step has work that depends on the time.
func (m *Machine) Busy() bool {
	for _, n := range m.neighbors {
		if n.Helping || n.hostHelped {
			return true
		}
	}
	return false
}
