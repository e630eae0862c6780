package retain

import (
	"maps"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

const (
	// provisionalHold is how long a plugin has to react to a daemon's death.
	provisionalHold = 3 * time.Second
	// withdrawalWait is how long, during a hold, a daemon has to end after it withdrew
	// a route. If it runs on, the withdrawal was meant.
	withdrawalWait = 5 * time.Second
	// relearnWait is how long a daemon that is back must bring no more of its
	// routes before the rest count as gone.
	relearnWait = 5 * time.Second
)

type phase int

const (
	following phase = iota // a shadow goes with its route
	holding                // shadows outlive their routes
	draining               // following, but for what other protocols have yet to bring back
)

// runs identifies the present run of each daemon.
type runs = map[frr.Name]uint64

// holdState is the part of a mirror that says whose shadows outlive their routes.
type holdState struct {
	phase phase
	// holds has the end of each OSPF daemon's hold. The phase is holding while there is one.
	holds map[frr.Name]time.Time
	// hung is the OSPF daemon whose hold is for a hang, or "". If it wakes, it is treated as its own successor.
	hung frr.Name
	// until is the end of the last hold, and so of the draining.
	until time.Time
	// awaited has the other daemons that have ended, and have yet to converge again.
	awaited map[frr.Name]bool
	// crashHold is how long one of those is awaited if it crashes by itself.
	crashHold time.Duration
	// shutDown reports whether a run ended in good order.
	shutDown func(frr.Name, uint64) bool
	// convergedBGP is the last run of bgpd that was seen to have all of its peers' routes.
	convergedBGP uint64

	// beforeHold has the runs from before the hold, and current the present ones.
	beforeHold, current runs
	// observed is when they were last read, and zebraDownAt when zebra was last absent or new.
	observed, zebraDownAt time.Time
	recovered             map[frr.Name]recovery
}

// A recovery has when a daemon last started, and when it last made progress.
type recovery struct {
	started, at time.Time
	hasRoutes   bool
}

func (m *mirror) progressed(now time.Time, name frr.Name) {
	m.recovered[name] = recovery{started: m.recovered[name].started, at: now, hasRoutes: true}
}

// observe takes the daemons' runs. To tell a withdrawal from a death, they
// must have been read after the route changes that are applied next.
func (m *mirror) observe(now time.Time, current runs) {
	for name, run := range current {
		if run != m.current[name] {
			m.recovered[name] = recovery{started: now, at: now}
		}
	}
	previous := m.current
	m.current, m.observed = current, now
	ended := func(name frr.Name) bool { return previous[name] != 0 && previous[name] != current[name] }
	if current[frr.Zebra] == 0 || previous != nil && previous[frr.Zebra] != current[frr.Zebra] {
		m.zebraDownAt = now
	}
	for _, name := range []frr.Name{frr.Ospf6d, frr.Ospfd} {
		affected := previous[name] != 0 || name == frr.Ospfd && m.phase != holding
		if _, held := m.holds[name]; !held && (ended(name) || ended(frr.Zebra) && affected) {
			m.beginHold(previous)
			m.setHold(name, now.Add(provisionalHold))
		}
	}
	for name, run := range previous {
		if !ended(name) || m.awaited[name] || !name.Forwards() || name.IsOSPF() || name == frr.Zebra {
			continue
		}
		if m.phase == holding {
			m.awaited[name] = true
		} else if m.crashHold > 0 && !m.shutDown(name, run) {
			m.awaitCrashed(now, name, previous)
		}
	}
}

func (m *mirror) awaitCrashed(now time.Time, name frr.Name, previous runs) {
	if m.phase == following {
		m.beforeHold, m.until = maps.Clone(previous), now.Add(m.crashHold)
	}
	m.phase, m.awaited[name], m.originsChanged = draining, true, true
}

func (m *mirror) beginHold(beforeHold runs) {
	if m.phase == following {
		m.beforeHold = maps.Clone(beforeHold)
	}
	if m.phase != holding {
		m.phase, m.oldPaths, m.originsChanged = holding, map[linux.RouteKey]linux.Path{}, true
	}
}

// hold starts an OSPF daemon's hold, or moves its end.
func (m *mirror) hold(name frr.Name, until time.Time) {
	m.beginHold(m.current)
	m.setHold(name, until)
}

func (m *mirror) setHold(name frr.Name, until time.Time) {
	m.holds[name] = until
	m.findEnd()
}

func (m *mirror) findEnd() {
	m.until = time.Time{}
	for _, end := range m.holds {
		if end.After(m.until) {
			m.until = end
		}
	}
}

// release ends an OSPF daemon's hold. Other protocols' routes stay for as long as the other one's lasts.
func (m *mirror) release(name frr.Name, awaitOthers bool) {
	if awaitOthers && m.phase == following {
		return
	}
	delete(m.holds, name)
	if m.hung == name {
		m.hung = ""
	}
	stillHolding := len(m.holds) > 0
	keepOthers := awaitOthers || stillHolding
	if len(m.orphans) > 0 {
		for key, s := range m.shadows {
			if s.state == orphaned && (!keepOthers || s.daemon(key) == name) {
				m.dropAfterSweep(key, s)
			}
		}
	}
	if stillHolding {
		m.findEnd()
		return
	}
	if !keepOthers {
		clear(m.awaited)
	}
	m.phase = draining
	m.finishDraining()
}

func (m *mirror) finishDraining() {
	if m.phase == draining && len(m.orphans) == 0 && len(m.awaited) == 0 {
		m.phase = following
	}
}

// keeps reports whether a shadow is to outlive a daemon's route that goes now.
func (m *mirror) keeps(now time.Time, name frr.Name) bool {
	if name.IsOSPF() {
		_, held := m.holds[name]
		return held
	}
	// zebra may still be removing the last run's routes when the next has started.
	return m.phase == holding || m.awaited[name] && (m.current[name] == 0 || now.Sub(m.recovered[name].started) < relearnWait)
}

// expire removes the shadows that there is no more reason to keep.
func (m *mirror) expire(now time.Time) {
	for name, end := range m.holds {
		if !now.Before(end) {
			m.release(name, false)
		}
	}
	if m.phase == draining && !now.Before(m.until) {
		m.release(frr.Ospfd, false)
	}
	// wait has how long each daemon's orphans are kept, unless that is indefinitely.
	wait := map[frr.Name]time.Duration{}
	for name := range m.orphans {
		if m.beforeHold[name] == m.current[name] && m.beforeHold[frr.Zebra] == m.current[frr.Zebra] && m.current[name] != 0 && name != m.hung {
			wait[name] = withdrawalWait
		} else if m.phase == draining && m.hasConverged(now, name) {
			wait[name] = 0
		}
	}
	if len(wait) > 0 || m.swept > 0 {
		for key, s := range m.shadows {
			keep, limited := sweepTime, s.state == swept
			if s.state == orphaned {
				keep, limited = wait[s.daemon(key)]
			}
			if limited && s.sinceLost(now) >= keep {
				m.drop(key)
			}
		}
	}
	maps.DeleteFunc(m.awaited, func(name frr.Name, _ bool) bool { return m.phase == draining && m.hasConverged(now, name) })
	m.finishDraining()
}

// bgpConverged takes the news that a run of bgpd has had each peer's End-of-RIB, and sent its own.
func (m *mirror) bgpConverged(now time.Time, run uint64) {
	if run != m.convergedBGP && run == m.current[frr.Bgpd] {
		m.convergedBGP = run
		m.progressed(now, frr.Bgpd)
	}
}

// hasConverged judges whether a daemon has all the routes that it is going to. staticd has
// them from its configuration, and bgpd says so. The others may take minutes to learn their first.
func (m *mirror) hasConverged(now time.Time, name frr.Name) bool {
	r := m.recovered[name]
	learned := r.hasRoutes || name == frr.Staticd
	if name == frr.Bgpd {
		learned = m.convergedBGP == m.current[name]
	}
	learned = learned || m.orphans[name] == 0
	return m.current[name] != 0 && m.current[frr.Zebra] != 0 && learned &&
		now.Sub(r.at) >= relearnWait && now.Sub(m.recovered[frr.Zebra].at) >= relearnWait
}
