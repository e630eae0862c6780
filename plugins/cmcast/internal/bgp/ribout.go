package bgp

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/pillion-net/pillion/internal/wait"
)

// A Stage says how much of a RIBOut may be sent, as a restart proceeds
// (RFC 4724 §4.1).
type Stage uint8

// The stages.
const (
	// Complete sends the routes, then End-of-RIB.
	Complete Stage = iota
	// Partial sends the routes, but more are to come.
	Partial
	// Held sends only the route target memberships, for which the peer's End-of-RIB waits.
	Held
)

// A RIBOut is an Adj-RIB-Out. Changing it never waits for a peer: each session
// remembers only which routes it has yet to send. A session is sent those that its
// peer's memberships ask for, and that the rules of reflection allow. The zero RIBOut is
// empty and Complete, and is safe for concurrent use.
type RIBOut struct {
	mu     sync.Mutex
	stage  Stage
	routes table
	own    int // counts the multicast routes that have no Path
	// byTarget is nil but in a reflector's.
	byTarget targetIndex
	queues   []*sendQueue
}

// NewReflectorRIBOut returns a RIBOut for hundreds of peers that each want few of
// its routes. It spends memory on finding those quickly.
func NewReflectorRIBOut() *RIBOut { return &RIBOut{byTarget: targetIndex{}} }

// Apply announces and withdraws routes, in one step. Until the RIBOut is
// Complete it withdraws even routes that it does not hold, as the peer may
// have them from before a restart.
func (o *RIBOut) Apply(routes []Route) {
	if len(routes) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	var buffer [128]Change // Each queue's filter is then fetched into the cache once for many routes.
	for batch := range slices.Chunk(routes, len(buffer)) {
		changes := buffer[:0]
		for _, r := range batch {
			if old := o.routes.get(r.Key); !r.Attrs.Equal(old) || old == nil && o.stage != Complete {
				o.store(r, old)
				changes = append(changes, Change{r.Key, old, r.Attrs})
			}
		}
		for _, q := range o.queues {
			q.offer(changes)
		}
	}
}

func (o *RIBOut) store(r Route, old *Attrs) {
	o.byTarget.update(Change{r.Key, old, r.Attrs})
	o.own += countOwn(r.Family, r.Attrs) - countOwn(r.Family, old)
	if r.Attrs == nil {
		o.routes.delete(r.Key)
	} else {
		o.routes.set(r.Key, r.Attrs)
	}
}

func countOwn(f Family, a *Attrs) int {
	if a != nil && a.Path == nil && f.IsMulticast() {
		return 1
	}
	return 0
}

// SetStage moves the RIBOut to a stage.
func (o *RIBOut) SetStage(s Stage) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stage = s
	for _, q := range o.queues {
		wait.Signal(q.wake)
	}
}

// Stage returns the RIBOut's stage.
func (o *RIBOut) Stage() Stage {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.stage
}

// Offered returns the number of multicast routes that are for a peer. For one
// that has no session, it counts those of our own.
func (o *RIBOut) Offered(peer netip.Addr) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, q := range o.queues {
		if q.session.peer == peer {
			return q.offered
		}
	}
	return o.own
}

// Routes returns the routes, in no order.
func (o *RIBOut) Routes() []Route {
	o.mu.Lock()
	defer o.mu.Unlock()
	routes := make([]Route, 0, o.routes.len())
	for k, attrs := range o.routes.all {
		routes = append(routes, Route{k, attrs})
	}
	return routes
}

func (o *RIBOut) attach(s *Session) *sendQueue {
	q := newSendQueue(s)
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, f := range s.Families {
		for _, attrs := range o.routes.of(f).All {
			if f.IsMulticast() && q.wants(q.filter, f, attrs) {
				q.offered++
			}
		}
	}
	o.queues = append(o.queues, q)
	wait.Signal(q.wake)
	return q
}

func (o *RIBOut) detach(q *sendQueue) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queues = slices.DeleteFunc(o.queues, func(other *sendQueue) bool { return other == q })
}

// resend answers a ROUTE-REFRESH (RFC 2918 §4). Any number of them cost one walk.
func (o *RIBOut) resend(q *sendQueue, family Family) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if slices.Contains(q.session.Families, family) && !slices.Contains(q.resend, family) {
		q.resend = append(q.resend, family)
		wait.Signal(q.wake)
	}
}

// constrain takes the route target memberships, if any, of an UPDATE from q's peer.
func (o *RIBOut) constrain(q *sendQueue, u *Update) {
	isMembership := func(r Route) bool { return r.Family == TargetMembership }
	if u.EndOfRIB != TargetMembership && !slices.ContainsFunc(u.Routes, isMembership) {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, r := range u.Routes {
		switch {
		case !isMembership(r):
		case r.Attrs == nil:
			delete(q.memberships, r.NLRI)
		default:
			q.memberships[r.NLRI] = struct{}{}
		}
	}
	q.refilter = q.refilter || len(u.Routes) > 0
	q.awaitsMemberships = q.awaitsMemberships && u.EndOfRIB != TargetMembership
	wait.Signal(q.wake)
}

// take returns what q has yet to send, and the families whose End-of-RIB follows it.
func (o *RIBOut) take(q *sendQueue) (routes []Route, ended []Family) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if q.refilter {
		q.applyMemberships(o.routes, o.byTarget)
	}
	q.unended = slices.DeleteFunc(q.unended, func(f Family) bool {
		end := f == TargetMembership || o.stage == Complete && !q.awaitsMemberships
		if end {
			ended = append(ended, f)
		}
		return end
	})
	return q.take(o.routes, func(f Family) bool { return o.stage != Held || f == TargetMembership }), ended
}
