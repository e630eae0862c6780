package bgp

import (
	"slices"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A sendQueue is what one session has yet to send from a RIBOut, whose lock guards it.
type sendQueue struct {
	session *Session
	wake    chan struct{}
	dirty   table    // has nil for a withdrawal
	resend  []Family // are to be sent whole
	unended []Family // have had no End-of-RIB
	// offered counts the multicast routes that are for the peer.
	offered int

	// constrained says that the session has RT Constraint. Its memberships are
	// not kept through a restart, so End-of-RIB waits until they are complete.
	constrained, awaitsMemberships bool
	memberships                    map[mvpn.NLRI]struct{}
	// filter is in force. It lags behind the memberships while refilter is set.
	filter   targetFilter
	refilter bool
}

func newSendQueue(s *Session) *sendQueue {
	constrained := slices.Contains(s.Families, TargetMembership)
	return &sendQueue{
		session: s, wake: make(chan struct{}, 1), resend: slices.Clone(s.Families), unended: slices.Clone(s.Families),
		constrained: constrained, awaitsMemberships: constrained, memberships: map[mvpn.NLRI]struct{}{},
	}
}

// wants reports whether a route, of one of the session's families, is for the peer under a filter.
func (q *sendQueue) wants(filter targetFilter, f Family, a *Attrs) bool {
	return a != nil && (a.Path == nil || a.Path.goesTo(q.session)) && (!q.constrained || !f.IsCore() || filter.passes(a.Communities))
}

// offer queues the changes that concern the peer. One from nothing to nothing is a withdrawal for every peer.
func (q *sendQueue) offer(changes []Change) {
	for _, c := range changes {
		was, is := q.wants(q.filter, c.Family, c.Old), q.wants(q.filter, c.Family, c.New)
		if (was || is || c.Old == c.New) && slices.Contains(q.session.Families, c.Family) {
			q.note(Route{c.Key, c.New}, was, is)
		}
	}
	if len(q.dirty) > 0 {
		wait.Signal(q.wake)
	}
}

// note queues a route that was, or now is, for the peer.
func (q *sendQueue) note(r Route, was, is bool) {
	switch {
	case !r.Family.IsMulticast():
	case is && !was:
		q.offered++
	case was && !is:
		q.offered--
	}
	if !is {
		r.Attrs = nil
	}
	q.dirty.set(r.Key, r.Attrs)
}

// applyMemberships queues the routes for which the peer has begun or ceased to ask.
func (q *sendQueue) applyMemberships(routes table, index targetIndex) {
	old := q.filter
	q.filter, q.refilter = newTargetFilter(q.memberships), false
	for k, attrs := range index.affected(routes, old, q.filter) {
		was, is := q.wants(old, k.Family, attrs), q.wants(q.filter, k.Family, attrs)
		if was != is && slices.Contains(q.session.Families, k.Family) {
			q.note(Route{k, attrs}, was, is)
		}
	}
}

// take returns what is yet to be sent in some families.
func (q *sendQueue) take(all table, due func(Family) bool) []Route {
	routes := make([]Route, 0, q.dirty.lenOf(due))
	q.dirty = slices.DeleteFunc(q.dirty, func(ft familyTable) bool {
		if !due(ft.family) {
			return false
		}
		whole := slices.Contains(q.resend, ft.family)
		for nlri, attrs := range ft.routes.All {
			if attrs == nil || !whole {
				routes = append(routes, Route{Key{ft.family, nlri}, attrs})
			}
		}
		return true
	})
	q.resend = slices.DeleteFunc(q.resend, func(f Family) bool {
		if !due(f) {
			return false
		}
		for nlri, attrs := range all.of(f).All {
			if q.wants(q.filter, f, attrs) {
				routes = append(routes, Route{Key{f, nlri}, attrs})
			}
		}
		return true
	})
	return routes
}
