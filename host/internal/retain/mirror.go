// Package retain is the host API's FibService. Behind each IPv4 and IPv6 route of FRR's
// it keeps a shadow: the same route with the worst metric, which forwards only
// when the route is gone. The [Janitor] removes the shadows of a dead or hung agent.
//
// The goroutine of [Keeper.Run] owns all state, and blocks on netlink, its files and the
// [Hardware]. gRPC handlers pass their calls to it and wait: for seconds, on a large table.
package retain

import (
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

const (
	// zebra reads the top byte as distance 255, so any route of its own is better.
	shadowMetric = 0xFF000001

	// sweepTime is how long a new zebra gets to sweep a killed one's routes.
	// FRR 8.4 queues such a prefix twice if it has a shadow, and fails an
	// assertion if the shadow too is gone before both turns have come.
	sweepTime = 3 * time.Second
)

func isShadow(r linux.Route) bool {
	return r.Metric == shadowMetric && (r.Protocol == visibleProtocol || r.Protocol == hiddenProtocol)
}

// A mirror decides which shadows there should be. It does no I/O: its methods
// queue changes, which take hands to the caller.
type mirror struct {
	visibility *visibility
	shadowSet
	holdState
	uncopyable int
	pending    []linux.RouteChange

	// oldPaths has the first path of each route that changed since the hold
	// began; a zero Path for a new route.
	oldPaths map[linux.RouteKey]linux.Path
	// originsChanged is set when the next agent would need other origins than before.
	originsChanged bool
}

func newMirror(shutDown func(frr.Name, uint64) bool) *mirror {
	return &mirror{
		visibility: &visibility{}, shadowSet: newShadowSet(),
		holdState: holdState{
			holds: map[frr.Name]time.Time{}, awaited: map[frr.Name]bool{}, recovered: map[frr.Name]recovery{}, shutDown: shutDown,
		},
	}
}

// take returns the changes that the kernel needs.
func (m *mirror) take() []linux.RouteChange {
	changes := m.pending
	m.pending = nil
	return changes
}

func (m *mirror) queue(key linux.RouteKey, protocol linux.Protocol, path linux.Path) {
	m.pending = append(m.pending, linux.RouteChange{
		Route:  linux.Route{RouteKey: key, Protocol: protocol, Metric: shadowMetric, Path: path},
		Delete: path == linux.Path{},
	})
}

// apply follows a change that someone else made. It reports whether only
// reading the tables again can tell what it means.
func (m *mirror) apply(now time.Time, c linux.RouteChange) (reread bool) {
	if isShadow(c.Route) {
		return true
	}
	if _, ours := frr.RouteOwner(c.Route); !ours {
		// It may have replaced the route, which is not announced as a deletion.
		_, shadowed := m.shadows[c.RouteKey]
		return shadowed && !c.Delete
	}
	switch {
	case c.Delete:
		m.routeRemoved(now, c.RouteKey)
	case c.Path == linux.Path{}:
		return true
	default:
		m.set(now, c.Route)
	}
	return false
}

func (m *mirror) set(now time.Time, r linux.Route) {
	old, next := m.shadows[r.RouteKey], shadow{path: r.Path, owner: r.Protocol}
	if old.state == orphaned {
		m.progressed(now, next.daemon(r.RouteKey))
	}
	if old.owner != next.owner {
		m.originsChanged = true
	}
	if old.path != r.Path {
		m.saveOldPath(r.RouteKey)
	}
	m.install(r.RouteKey, old, next)
}

// install replaces a shadow, which may be absent, and gives it the protocol that it should have.
// A change of protocol takes it away for an instant, so in a hold only a leak justifies one.
func (m *mirror) install(key linux.RouteKey, old, next shadow) {
	next.installed = m.visibility.protocol(key, next.daemon(key))
	if old.installed != 0 && (!m.visibility.known || next.installed == visibleProtocol && m.phase != following) {
		next.installed = old.installed
	}
	if old.installed != 0 && old.installed != next.installed {
		m.queue(key, old.installed, linux.Path{}) // zebra would not notice a replacement by a route that it ignores.
	}
	if old.installed != next.installed || old.path != next.path {
		m.queue(key, next.installed, next.path)
	}
	m.put(key, next)
}

func (m *mirror) routeRemoved(now time.Time, key linux.RouteKey) {
	s, shadowed := m.shadows[key]
	if !shadowed || s.state != routePresent {
		return
	}
	s.lostAt = timestampOf(now)
	if m.keeps(now, s.daemon(key)) {
		s.state = orphaned
		m.put(key, s)
	} else {
		m.dropAfterSweep(key, s)
	}
}

// dropAfterSweep removes a shadow whose route has gone: at once, unless a new zebra may have swept the route.
func (m *mirror) dropAfterSweep(key linux.RouteKey, s shadow) {
	if age := s.sinceLost(m.observed); age < sweepTime && m.observed.Add(-age).Before(m.zebraDownAt.Add(sweepTime)) {
		s.state = swept
		m.put(key, s)
	} else {
		m.drop(key)
	}
}

func (m *mirror) drop(key linux.RouteKey) {
	m.queue(key, m.shadows[key].installed, linux.Path{})
	m.forget(key)
}

func (m *mirror) forget(key linux.RouteKey) {
	m.saveOldPath(key)
	m.remove(key)
}

func (m *mirror) saveOldPath(key linux.RouteKey) {
	if _, known := m.oldPaths[key]; !known && m.phase == holding {
		m.oldPaths[key] = m.shadows[key].path
	}
}

// An outcome compares the shadows with those before the last hold.
type outcome struct{ retained, changed, removed, added int }

func (m *mirror) outcome() (o outcome) {
	for key, was := range m.oldPaths {
		switch is := m.shadows[key].path; {
		case is == was:
		case is == linux.Path{}:
			o.removed++
		case was == linux.Path{}:
			o.added++
		default:
			o.changed++
		}
	}
	o.retained = len(m.shadows) - o.changed - o.added
	return o
}
