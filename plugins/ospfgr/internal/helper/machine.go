package helper

import (
	"cmp"
	"fmt"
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
	restart restart
	// changed is set from a change of topology until it has acknowledged every LSA.
	changed bool
	// lastChange is when the topology last seemed to change while it was helped.
	lastChange time.Time
	// hostHelped is whether the daemon helped at the last step, and state the adjacency then.
	hostHelped bool
	state      router.NeighborState
}

// A restart is what is certain about a neighbour's present one.
type restart struct {
	// began is when it was first helped, or zero.
	began time.Time
	// end and reason are those of its grace-LSA. end is zero if that is not known.
	end    time.Time
	reason ospf.RestartReason
	// withdrew is set once this router has withdrawn an LSA during the help.
	withdrew bool
}

// until is when the help must end.
func (r restart) until(p Policy) time.Time {
	limit := r.began.Add(p.Longest)
	if r.end.IsZero() || !r.began.IsZero() && limit.Before(r.end) {
		return limit
	}
	return r.end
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
// step. It returns the routers that the daemon helps and must not.
func (m *Machine) Step(now time.Time, p Policy, r *router.Router, changes []router.Change) (stop []ospf.ID) {
	present := map[router.NeighborID]*neighbor{}
	for i, seen := range r.Neighbors(router.AnyState) {
		n, known := m.neighbors[seen.ID]
		if !known {
			// Help that began before this machine did passed the daemon's checks.
			n = &neighbor{hostHelped: seen.Helping}
			if seen.Helping {
				n.help(now, p)
			}
		}
		present[seen.ID] = n
		n.noteChanges(now, i, seen, changes)
		n.step(now, p, r, seen)
		if n.compare(now, p, seen) {
			stop = append(stop, seen.ID.RouterID)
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
	case c.Class == router.ClassExternal:
		// RFC 2328 §13.3: not into a stub area or an NSSA, nor over a virtual link.
		return i.Options&ospf.OptionExternal != 0 && i.Type != router.Virtual
	}
	return c.Area == i.Area
}

// noteChanges comes before a grace-LSA of the same step, which may have followed the changes.
func (n *neighbor) noteChanges(now time.Time, i router.Interface, seen router.Neighbor, changes []router.Change) {
	n.changed = n.changed && seen.Retransmissions > 0
	for _, c := range changes {
		if !floodsTo(c, i, seen.ID) {
			continue
		}
		n.changed = true
		if !n.Helping {
			return
		}
		n.lastChange = now
		// A router- or network-LSA goes only with a change that the daemon does see.
		if c.Withdrawn && c.AdvertisingRouter == i.RouterID && c.Class != router.ClassLinks {
			n.restart.withdrew = true
		}
	}
}

func (n *neighbor) step(now time.Time, p Policy, r *router.Router, seen router.Neighbor) {
	// A neighbour need not flush its grace-LSA, and a flush may be missed.
	if !n.Helping && !n.hostHelped && (!now.Before(n.restart.end) || seen.State == router.Full && n.state != router.Full) {
		n.restart = restart{}
	}
	n.state = seen.State
	if g := seen.Grace; g != nil {
		isNew := g.Sequence != n.grace.Sequence || g.Checksum != n.grace.Checksum || g.Flushed() != n.grace.Flushed()
		// The daemon judges a refused LSA again each time that it is repeated.
		again := n.refused && seen.Helping && !n.hostHelped
		n.grace = g.Header
		if isNew || again {
			n.receive(now, p, r, seen)
		}
	} else if n.grace != (ospf.Header{}) {
		// A new host agent has not seen it, nor whether another restart has followed.
		n.grace, n.restart = ospf.Header{}, restart{}
	}
	if !n.Helping {
		return
	}
	n.help(now, p)
	switch objection := n.objection(now, p, seen.ID.RouterID); {
	case r.Daemon != router.Running:
		n.exit(now, Restarting)
	case objection != "":
		n.exit(now, objection)
	case seen.Helping:
	case p.Strict && now.Sub(n.lastChange) <= hostLag:
		n.exit(now, TopologyChanged) // §3.2(3)
	case n.restart.end.IsZero():
		n.exit(now, "") // Its grace-LSA was never seen, so no reason is known.
	}
}

// objection returns the reason, if any, to end help that the daemon gives.
func (n *neighbor) objection(now time.Time, p Policy, id ospf.ID) Reason {
	r := n.restart
	switch refusal := p.refusal(id, r.reason); {
	case refusal != "" && (refusal != ReasonNotAllowed || !r.end.IsZero()):
		return refusal // §3.1(4)
	case !r.began.IsZero() && !now.Before(r.until(p)):
		return TimedOut // §3.2(2)
	case r.withdrew && p.Strict:
		return TopologyChanged // §3.2(3), which the daemon applies only to LSAs that it installs.
	}
	return ""
}

// receive judges a new instance of the neighbour's grace-LSA.
func (n *neighbor) receive(now time.Time, p Policy, r *router.Router, seen router.Neighbor) {
	if seen.Grace.Flushed() {
		n.refused, n.restart = false, restart{}
		if n.Helping {
			n.exit(now, Completed) // §3.2(1)
		}
		return
	}
	if n.Helping && !n.hostHelped && now.Sub(n.decided) >= hostLag {
		n.restart = restart{} // The daemon has seen an end that the machine missed.
	}
	g, err := ospf.ParseGrace(seen.Grace.Body)
	left := g.Period - time.Duration(seen.Grace.Age)*time.Second
	if err == nil && left > 0 {
		n.restart.end, n.restart.reason = now.Add(left), g.Reason
	}
	var refusal Reason
	switch {
	case err != nil:
		refusal = Malformed
	case left <= 0:
		refusal = AlreadyExpired // §3.1(3)
	case n.Helping: // §3.1: a running grace period is updated, with no more checks.
	case seen.State != router.Full && !seen.Helping:
		refusal = NotFull // §3.1(1); a daemon that helps saw it Full a moment ago.
	case p.Strict && n.changed && seen.Retransmissions > 0 && !seen.Helping:
		refusal = ChangesPending // §3.1(2)
	case r.Daemon != router.Running:
		refusal = Restarting // §3.1(5)
	default:
		refusal = n.objection(now, p, seen.ID.RouterID)
	}
	switch {
	case refusal == "":
		n.Status, n.decided = Status{}, now
		n.help(now, p)
	case !n.Helping:
		n.Status = Status{Reason: refusal}
		n.refused, n.decided = true, now
	}
}

// help begins help, or brings its status up to date.
func (n *neighbor) help(now time.Time, p Policy) {
	if n.restart.began.IsZero() {
		n.restart.began = now
	}
	n.Helping, n.Reason, n.refused, n.Until, n.Requested = true, "", false, time.Time{}, n.restart.reason
	if !n.restart.end.IsZero() {
		n.Until = n.restart.until(p)
	}
}

func (n *neighbor) exit(now time.Time, reason Reason) {
	n.Helping, n.Reason, n.refused, n.decided, n.lastChange = false, reason, false, now, time.Time{}
}

// compare sets the verdict beside the daemon's, and reports whether the
// daemon's help must be ended.
func (n *neighbor) compare(now time.Time, p Policy, seen router.Neighbor) (stop bool) {
	began := seen.Helping && !n.hostHelped
	if n.hostHelped && !seen.Helping {
		n.decided = now
	}
	n.hostHelped = seen.Helping
	late := now.Sub(n.decided) >= hostLag
	if n.Helping && !seen.Helping && late {
		n.Disagreement = fmt.Sprintf("the router does not help, though the policy would (%s)", cmp.Or(seen.HelperNote, "it gives no reason"))
	}
	if n.Helping || !seen.Helping {
		return false
	}
	switch objection := n.objection(now, p, seen.ID.RouterID); {
	case objection == "" && (late || began || n.Reason != Completed):
		n.help(now, p) // The daemon knows more, such as of a grace-LSA that the host did not see.
	case objection != "" && (late || objection != TimedOut):
		n.Reason, n.Disagreement = objection, fmt.Sprintf("the router helped, though the verdict was %s", objection)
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
