package restart

import (
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

const (
	ackTimeout = 10 * time.Second
	// earlyExitFor is how long the last adjacencies have to show as Full, once
	// the daemon has left restarting mode.
	earlyExitFor = 2 * time.Second
	// settleFor is how long the routes must stay as they are before the hold ends.
	settleFor = 2 * time.Second
	// stragglersFor is how long a completed restart waits for more of its
	// routes. It covers an LSA held back by MinLSInterval, then lost once.
	stragglersFor = 11 * time.Second
	// routeTime is added for each missing route: the daemon installs none until it has calculated them all.
	routeTime = 200 * time.Microsecond
)

// resume picks an episode up after the plugin or the host has restarted.
func (m *Machine) resume(now time.Time) {
	e := m.record.Current
	switch {
	case e.BootID != m.router.BootID:
		// Nothing was retained, so neighbours must stop forwarding here.
		e.Phase = Away
		m.exit(now, Rebooted, "the machine rebooted")
		return
	case m.fib.HoldEnd.IsZero():
		return // stepEpisode ends it.
	}
	// The host's clock cannot be set; the stored time is the wall clock's.
	e.Deadline, m.since = m.fib.HoldEnd, now
	m.note("resuming a restart in phase %s, with %v left", e.Phase, e.Deadline.Sub(now).Round(time.Second))
	if e.Phase == Preparing || e.Phase == Prepared || e.Phase == Away {
		m.arm()
	}
	switch {
	case m.flood != nil:
	case e.Phase == Preparing && !m.router.Ended(e.Run):
		m.exit(now, Aborted, "the plugin restarted before the neighbours had acknowledged")
	case e.Phase == Away && m.router.Daemon == router.Down && len(m.router.Interfaces) > 0:
		m.flood = announce(now, e)
	}
}

func (m *Machine) stepEpisode(now time.Time) {
	e := m.record.Current
	switch {
	case !now.Before(e.Deadline) || m.fib.HoldEnd.IsZero() && e.Deadline.Sub(now) < time.Second:
		// RFC 3623 §2.2(3)
		m.expire(now)
	case m.fib.HoldEnd.IsZero():
		m.fallBack(now, HostFailure, "the host no longer holds the routes")
	case !m.config.Allows(e.Kind):
		m.fallBack(now, Aborted, "the configuration no longer allows it")
	case e.Phase == Preparing || e.Phase == Prepared:
		m.stepPrepared(now, e)
	case e.Phase == Settling:
		m.stepSettling(now, e)
	default:
		m.stepRestarting(now, e)
	}
}

func (m *Machine) expire(now time.Time) {
	e := m.record.Current
	detail := "the grace period ended before " + names(e.Baseline.awaited(m.router)) + " was Full"
	switch e.Phase {
	case Preparing, Prepared:
		detail = "the OSPF daemon was not stopped within the grace period"
	case Away:
		detail = "the OSPF daemon did not come back within the grace period"
	default:
	}
	m.fallBack(now, TimedOut, detail)
}

// stepPrepared waits for the daemon of a planned restart to stop.
func (m *Machine) stepPrepared(now time.Time, e *Episode) {
	r := m.router
	if !r.Ended(e.Run) {
		if waiting := m.Unacknowledged(); e.Phase == Preparing && now.Sub(m.since) > ackTimeout {
			m.unanswered(now, e.Kind)
			m.exit(now, NotAcknowledged, fmt.Sprintf("%s did not acknowledge the grace-LSA; to mend it, %s", names(waiting), helperRemedy))
		} else if b := survey(r); r.Daemon == router.Running && len(b.Adjacencies) > 0 && !slices.Equal(b.Adjacencies, e.Baseline.Adjacencies) {
			e.Baseline = b
			m.do(Save{})
		}
		return
	}
	if r.LastExit.Run == e.Run && r.LastExit.Flushed {
		m.exit(now, ShutDown, "the OSPF daemon flushed its LSAs before it ended")
		return
	}
	m.steady = nil
	m.enter(now, Away)
	m.note("the OSPF daemon has stopped")
	// A change of topology since the preparation has ended a strict helper's
	// help, and a new instance starts it again.
	m.flood = nil
	if r.Daemon == router.Down || r.Daemon == router.Starting {
		m.flood = announce(now, e)
	}
	m.stepRestarting(now, e)
}

// stepRestarting judges the exit conditions of RFC 3623 §2.2.
func (m *Machine) stepRestarting(now time.Time, e *Episode) {
	r := m.router
	if e.Phase == Resyncing && r.Ended(e.Run) {
		if reason, detail := m.judgeExit(now, e.Run); reason != "" {
			m.fallBack(now, reason, detail)
			return
		}
		m.enter(now, Away)
		m.arm()
		m.note("the OSPF daemon died again")
	}
	if e.Phase == Away && (r.Daemon == router.Restarting || r.Daemon == router.Running) {
		e.Run = r.Run
		m.enter(now, Resyncing)
		m.note("the OSPF daemon is back, and resynchronising")
	}
	if n, why := e.Baseline.broken(r); why != "" {
		m.dropped(now, n)
		m.unanswered(now, e.Kind)
		m.exit(now, TopologyChanged, why)
		return
	}
	if e.Phase == Away {
		return
	}

	// Only a Full adjacency takes a grace-LSA (§3.1(1)), so the rest are past help.
	// A muted daemon reaches ExStart on the neighbour's Hellos alone.
	if m.flood != nil {
		m.flood.waiting = slices.DeleteFunc(m.flood.waiting, func(id router.NeighborID) bool {
			_, n := r.Neighbor(id)
			return n != nil && n.State > router.ExStart
		})
	}
	awaited := e.Baseline.awaited(r)
	switch {
	case len(awaited) == 0:
		m.exit(now, Completed, fmt.Sprintf("all %d adjacencies are Full again", len(e.Baseline.Adjacencies)))
	case r.Daemon == router.Restarting:
		m.since = now
	case now.Sub(m.since) > e.Baseline.ResyncLimit, now.Sub(m.since) > earlyExitFor && !e.Baseline.allParallel(awaited):
		m.exit(now, TimedOut, "the OSPF daemon stopped waiting for "+names(awaited))
	}
}

// TopologyChange takes an LSA whose content changed. With no daemon to follow
// it, the retained routes may now be wrong. A strict helper should end the
// restart then (RFC 3623 §3.2(3)), but FRR's overlooks its own withdrawals.
func (m *Machine) TopologyChange(now time.Time, c router.Change) {
	if e := m.record.Current; e != nil && e.Phase == Away && c.Unheard && m.config.Strict {
		m.exit(now, TopologyChanged, fmt.Sprintf("the %s changed", c.Key))
	}
}

// exit leaves graceful restart (RFC 3623 §2.3). A new daemon gets the time to
// install its routes before the remnants go; without one they go at once.
func (m *Machine) exit(now time.Time, reason Reason, detail string) {
	e := m.record.Current
	if e.Phase != Resyncing || m.router == nil {
		m.fallBack(now, reason, detail)
		return
	}
	e.Reason, e.Detail, e.Duration = reason, detail, now.Sub(e.Started)
	e.Resynchronised, m.flood = reason == Completed, nil
	if reason != Completed {
		m.flood = withdraw(now, e)
	}
	m.do(Disarm{})
	m.enter(now, Settling)
	m.note("%s: %s; waiting for the routes", reason, detail)
}

// fallBack ends the episode at once. One that is settling keeps its exit reason.
func (m *Machine) fallBack(now time.Time, reason Reason, detail string) {
	e := m.record.Current
	if e.Reason == "" {
		e.Reason, e.Detail, e.Duration = reason, detail, now.Sub(e.Started)
	}
	m.do(Disarm{}, Release{})
	m.finish(now)
}

func (m *Machine) finish(now time.Time) {
	e := m.record.Current
	m.flood = withdraw(now, e)
	if m.steady != nil && m.router != nil && m.router.Ended(m.steady.run) && e.Phase != Settling {
		m.steady = nil // This episode was that death's.
	}
	if m.router != nil {
		m.rib.run = m.router.RIBRun
	}
	m.conclude(e.Verdict, true)
}

// stepSettling ends the hold once the daemon's routes are in (RFC 3623 §2.3(4)).
func (m *Machine) stepSettling(now time.Time, e *Episode) {
	r := m.router
	if r.Ended(e.Run) {
		// The hold stays on, for stepIdle to take over or to end.
		if m.steady == nil || m.steady.run != e.Run {
			m.steady = &steady{run: e.Run, baseline: e.Baseline}
			if e.Reason != Completed {
				m.steady.obstacle = "the last restart had not ended"
			}
		}
		m.finish(now)
		return
	}
	// A neighbour that stopped helping early says so in an LSA, which may
	// arrive after its adjacency is Full again.
	if n, why := e.Baseline.broken(r); why != "" && e.Reason == Completed {
		e.Reason, e.Detail = TopologyChanged, why
		m.dropped(now, n)
		m.do(Save{})
		m.note("%s: %s", e.Reason, why)
	}
	if r.Daemon != router.Running || m.fib.MissingOSPF != m.missing {
		m.since, m.missing = now, m.fib.MissingOSPF
	}
	wait := settleFor
	if (e.Reason == Completed || e.Resynchronised) && m.missing > 0 {
		wait = stragglersFor + time.Duration(m.missing)*routeTime
	}
	if now.Sub(m.since) >= wait {
		if e.Reason == Completed {
			m.helped(now, e)
		}
		m.do(Release{AwaitOtherProtocols: true})
		m.finish(now)
	}
}
