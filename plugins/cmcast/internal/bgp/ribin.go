package bgp

import (
	"errors"
	"slices"
	"time"
)

// ErrRouteLimit says that a peer sent more routes than its RIBIn may hold.
var ErrRouteLimit = errors.New("route limit passed")

// A Change is a route's change from Old to New. Either may be nil.
type Change struct {
	Key
	Old, New *Attrs
}

// A RIBIn is one peer's Adj-RIB-In, and the receiving side of graceful restart
// (RFC 4724 §4.2). It is a pure state machine: events and the time go in, and
// changes come out.
type RIBIn struct {
	// Limit is the most routes that the peer may have.
	Limit int
	// StaleTime bounds the wait for End-of-RIB from a peer that is back.
	StaleTime time.Duration

	// A route is in one of the two.
	fresh, stale table

	session  *Session // the latest, even when it has ended
	up       bool
	refused  bool     // the session passed Limit and is on its way down
	awaited  []Family // have had no End-of-RIB
	deadline time.Time
}

// Handle takes the peer's next event. On ErrRouteLimit the changes withdraw
// everything, and the caller must end the session.
func (in *RIBIn) Handle(now time.Time, e Event) ([]Change, error) {
	switch {
	case e.Up != nil:
		return in.sessionUp(now, e.Up), nil
	case e.Down != nil:
		return in.sessionDown(now, e.Down.Silent), nil
	case in.refused:
		return nil, nil
	}

	changes := make([]Change, 0, len(e.Update.Routes))
	for _, r := range e.Update.Routes {
		old := in.fresh.get(r.Key)
		if old == nil && len(in.stale) > 0 {
			old = in.stale.get(r.Key)
			in.stale.delete(r.Key)
		}
		switch {
		case r.Attrs == nil:
			in.fresh.delete(r.Key)
		case old.Equal(r.Attrs):
			in.fresh.set(r.Key, old)
		default:
			in.fresh.set(r.Key, r.Attrs)
		}
		if !old.Equal(r.Attrs) {
			changes = append(changes, Change{r.Key, old, r.Attrs})
		}
	}
	if i := slices.Index(in.awaited, e.Update.EndOfRIB); i >= 0 {
		changes = drop(changes, &in.stale, func(f Family) bool { return f == e.Update.EndOfRIB })
		in.awaited = slices.Delete(in.awaited, i, i+1)
		if len(in.awaited) == 0 {
			in.deadline = time.Time{}
		}
	}
	if in.Len() > in.Limit { // What is stale must not count against the peer.
		changes = drop(changes, &in.stale, everyFamily)
	}
	if in.Len() > in.Limit {
		in.refused = true
		return drop(changes, &in.fresh, everyFamily), ErrRouteLimit
	}
	return changes, nil
}

func (in *RIBIn) sessionUp(now time.Time, s *Session) []Change {
	in.session, in.up, in.refused = s, true, false
	in.awaited, in.deadline = slices.Clone(s.Families), time.Time{}
	changes := drop(nil, &in.stale, func(f Family) bool { return !slices.Contains(s.Preserved, f) || !slices.Contains(s.Families, f) })
	if in.Len() > 0 {
		in.deadline = now.Add(in.StaleTime)
	}
	return changes
}

func (in *RIBIn) sessionDown(now time.Time, silent bool) []Change {
	in.up = false
	if !silent || in.refused || len(in.session.Graceful) == 0 {
		return in.Clear()
	}
	in.deadline = now.Add(in.session.RestartTime)
	changes := drop(nil, &in.stale, everyFamily)
	in.fresh, in.stale = nil, in.fresh
	return drop(changes, &in.stale, func(f Family) bool { return !slices.Contains(in.session.Graceful, f) })
}

// drop takes whole families out of t, and appends their withdrawals to changes.
func drop(changes []Change, t *table, match func(Family) bool) []Change {
	*t = slices.DeleteFunc(*t, func(ft familyTable) bool {
		if !match(ft.family) {
			return false
		}
		for nlri, attrs := range ft.routes.All {
			changes = append(changes, Change{Key: Key{ft.family, nlri}, Old: attrs})
		}
		return true
	})
	return changes
}

// Tick drops stale routes whose time is up.
func (in *RIBIn) Tick(now time.Time) []Change {
	if in.deadline.IsZero() || now.Before(in.deadline) {
		return nil
	}
	in.deadline = time.Time{}
	return drop(nil, &in.stale, everyFamily)
}

// Clear ends any graceful restart of a peer, and drops its routes.
func (in *RIBIn) Clear() []Change {
	in.deadline = time.Time{}
	return drop(drop(nil, &in.stale, everyFamily), &in.fresh, everyFamily)
}

// Session returns the latest session, or nil, and whether it is still up.
func (in *RIBIn) Session() (*Session, bool) { return in.session, in.up }

// Helping reports whether the peer is being helped through a restart.
func (in *RIBIn) Helping() bool { return !in.deadline.IsZero() }

// Serves reports whether the peer carries a family now, or is restarting and did.
func (in *RIBIn) Serves(f Family) bool {
	return (in.up || in.Helping()) && slices.Contains(in.session.Families, f)
}

// Complete reports whether the peer has sent all of its routes, or cannot say so.
func (in *RIBIn) Complete() bool {
	return in.up && (len(in.awaited) == 0 || !in.session.GracefulRestart)
}

// Len returns the number of routes.
func (in *RIBIn) Len() int { return in.fresh.len() + in.stale.len() }

// LenOf returns the number of routes in some families.
func (in *RIBIn) LenOf(match func(Family) bool) int {
	return in.fresh.lenOf(match) + in.stale.lenOf(match)
}

// All yields the routes, in no order. A stale one is kept from a session before this one.
func (in *RIBIn) All(yield func(r Route, stale bool) bool) {
	for i, t := range []table{in.fresh, in.stale} {
		for k, attrs := range t.all {
			if !yield(Route{k, attrs}, i == 1) {
				return
			}
		}
	}
}
