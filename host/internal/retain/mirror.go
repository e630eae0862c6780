// Package retain is the host API's FibService. Behind each IPv4 route of FRR's
// it keeps a shadow: the same route with the worst metric, which forwards only
// when the route is gone. The [Janitor] removes the shadows of a dead or hung agent.
//
// The goroutine of [Keeper.Run] owns all state, and blocks on netlink, its files and the
// [Hardware]. gRPC handlers pass their calls to it and wait: for seconds, on a large table.
package retain

import (
	"maps"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

const (
	// zebra reads the top byte as distance 255, so any route of its own is better.
	shadowMetric = 0xFF000001

	// zebra takes shadows of this protocol for kernel routes. So BGP next hops
	// resolve through them, and an ASIC behind the FPM keeps the prefix.
	visibleProtocol linux.Protocol = 241
	// zebra ignores RTPROT_REDIRECT, and Linux no longer puts it in a table.
	// Shadows take it where a kernel route could be announced.
	hiddenProtocol linux.Protocol = 1

	// provisionalHold is how long a plugin has to react to a daemon's death.
	provisionalHold = 3 * time.Second
	// withdrawalWait is how long, during a hold, a daemon has to end after it withdrew
	// a route. If it runs on, the withdrawal was meant.
	withdrawalWait = 5 * time.Second
	// relearnWait is how long a daemon that is back must bring no more of its
	// routes before the rest count as gone.
	relearnWait = 5 * time.Second
	// sweepTime is how long a new zebra gets to sweep a killed one's routes.
	// FRR 8.4 queues such a prefix twice if it has a shadow, and fails an
	// assertion if the shadow too is gone before both turns have come.
	sweepTime = 3 * time.Second
)

func isShadow(r linux.Route) bool {
	return r.Metric == shadowMetric && (r.Protocol == visibleProtocol || r.Protocol == hiddenProtocol)
}

// runs identifies the present run of each daemon.
type runs = map[frr.Name]uint64

type phase int

const (
	following phase = iota // a shadow goes with its route
	holding                // shadows outlive their routes
	draining               // following, but for what other protocols have yet to bring back
)

// A mirror decides which shadows there should be. It does no I/O: its methods
// queue changes, which take hands to the caller.
type mirror struct {
	protocol linux.Protocol
	shadowSet
	uncopyable int
	pending    []linux.RouteChange

	phase phase
	until time.Time
	// beforeHold has the runs from before the hold, and current the present ones.
	beforeHold, current runs
	// observed is when they were last read, and zebraDownAt when zebra was last absent or new.
	observed, zebraDownAt time.Time
	// recovered has when each daemon last started or brought a route back.
	recovered map[frr.Name]recovery
	// oldPaths has the first path of each route that changed since the hold
	// began; a zero Path for a new route.
	oldPaths map[linux.RouteKey]linux.Path
	// originsChanged is set when the next agent would need other origins than before.
	originsChanged bool
}

type recovery struct {
	at        time.Time
	hasRoutes bool
}

func newMirror() *mirror {
	return &mirror{
		protocol:  hiddenProtocol, // the safe one, until FRR's configuration is known
		shadowSet: newShadowSet(),
		recovered: map[frr.Name]recovery{},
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

// observe takes the daemons' runs. To tell a withdrawal from a death, they
// must have been read after the route changes that are applied next.
func (m *mirror) observe(now time.Time, current runs) {
	for name, run := range current {
		if run != m.current[name] {
			m.recovered[name] = recovery{at: now}
		}
	}
	previous := m.current
	m.current, m.observed = current, now
	if current[frr.Zebra] == 0 || previous != nil && previous[frr.Zebra] != current[frr.Zebra] {
		m.zebraDownAt = now
	}
	for _, name := range []frr.Name{frr.Ospfd, frr.Zebra} {
		if was := previous[name]; was != 0 && was != current[name] && m.phase != holding {
			m.beginHold(previous)
			m.until = now.Add(provisionalHold)
		}
	}
}

func (m *mirror) beginHold(beforeHold runs) {
	if m.phase == following {
		m.beforeHold = maps.Clone(beforeHold)
	}
	m.phase, m.oldPaths, m.originsChanged = holding, map[linux.RouteKey]linux.Path{}, true
}

// hold starts a hold, or moves its end.
func (m *mirror) hold(until time.Time) {
	if m.phase != holding {
		m.beginHold(m.current)
	}
	m.until = until
}

// release ends a hold.
func (m *mirror) release(awaitOthers bool) {
	if awaitOthers && m.phase == following {
		return
	}
	if len(m.orphans) > 0 {
		for key, s := range m.shadows {
			if s.state == orphaned && (!awaitOthers || s.daemon() == frr.Ospfd) {
				m.dropAfterSweep(key, s)
			}
		}
	}
	m.phase = draining
	if len(m.orphans) == 0 {
		m.phase = following
	}
}

// expire removes the shadows that there is no more reason to keep.
func (m *mirror) expire(now time.Time) {
	if m.phase != following && !now.Before(m.until) {
		m.release(false)
	}
	// wait has how long each daemon's orphans are kept, unless that is indefinitely.
	wait := map[frr.Name]time.Duration{}
	for name := range m.orphans {
		if m.beforeHold[name] == m.current[name] && m.beforeHold[frr.Zebra] == m.current[frr.Zebra] && m.current[name] != 0 {
			wait[name] = withdrawalWait
		} else if m.phase == draining && m.hasConverged(now, name) {
			wait[name] = 0
		}
	}
	if len(wait) > 0 || m.swept > 0 {
		for key, s := range m.shadows {
			keep, limited := sweepTime, s.state == swept
			if s.state == orphaned {
				keep, limited = wait[s.daemon()]
			}
			if limited && s.sinceLost(now) >= keep {
				m.drop(key)
			}
		}
	}
	if m.phase == draining && len(m.orphans) == 0 {
		m.phase = following
	}
}

// hasConverged judges whether a daemon has all the routes that it is going to.
// staticd has them from its configuration; the others may take minutes to
// learn their first.
func (m *mirror) hasConverged(now time.Time, name frr.Name) bool {
	r := m.recovered[name]
	return m.current[name] != 0 && m.current[frr.Zebra] != 0 && (r.hasRoutes || name == frr.Staticd) &&
		now.Sub(r.at) >= relearnWait && now.Sub(m.recovered[frr.Zebra].at) >= relearnWait
}

// apply follows a change that someone else made. It reports whether only
// reading the tables again can tell what it means.
func (m *mirror) apply(now time.Time, c linux.RouteChange) (reread bool) {
	if isShadow(c.Route) {
		return true
	}
	if _, ours := frr.RouteOwner(c.Protocol); !ours {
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
		m.recovered[next.daemon()] = recovery{at: now, hasRoutes: true}
	}
	if old.owner != next.owner {
		m.originsChanged = true
	}
	if old.path != r.Path {
		m.saveOldPath(r.RouteKey)
		m.queue(r.RouteKey, m.protocol, r.Path)
	}
	m.put(r.RouteKey, next)
}

func (m *mirror) routeRemoved(now time.Time, key linux.RouteKey) {
	s, shadowed := m.shadows[key]
	if !shadowed || s.state != routePresent {
		return
	}
	s.lostAt = timestampOf(now)
	if m.phase == holding {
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
	m.queue(key, m.protocol, linux.Path{})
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
