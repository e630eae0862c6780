package restart

import (
	"errors"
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
	// missingRoutesFor is how long a completed restart waits for more of its
	// routes. It covers an LSA held back by MinLSInterval, then lost once.
	missingRoutesFor = 11 * time.Second
	// routeTime is added for each missing route: the daemon installs none until it has calculated them all.
	routeTime = 200 * time.Microsecond
)

// refusesRestart returns the RefusalError that Prepare would.
func (m *Machine) refusesRestart(now time.Time) error {
	if a := m.record.Current; a != nil && a.AwaitsStop() {
		return nil
	}
	return m.refusal(m.Check(now))
}

// Prepare begins a planned restart (RFC 3623 §2.1), or joins one whose daemon
// still runs. Its error is a RefusalError.
func (m *Machine) Prepare(now time.Time) error {
	var refusal RefusalError
	if err := m.refusesRestart(now); errors.As(err, &refusal) && !refusal.WaitOnly || m.record.Current != nil {
		return err
	}
	s := m.takeLastRun(m.router)
	s.findings = m.Check(now)
	m.prepare(now, Planned, s)
	return nil
}

func (m *Machine) prepare(now time.Time, kind Kind, s *lastRun) {
	a := m.begin(now, kind, Preparing, m.router.Run, s.baseline)
	a.Findings, a.NonStop = s.findings.MostSevere(), s.nonStop
	if a.NonStop {
		a.Phase, m.flood, m.mayAskForHelp = Prepared, nil, s.graceful
		m.do(Hold{Until: a.Deadline}, Save{})
		m.arm()
		m.notePrepared(now, a)
		return
	}
	m.flood = supplement(now, a, m.router)
	m.do(Hold{Until: a.Deadline}, Save{}, PrepareDaemon{Period: m.config.Interval, MayFail: kind == Unplanned})
	m.arm()
	m.note("asking %d neighbours for a grace period of %v", len(a.Baseline.Helpers), m.config.Interval)
}

// daemonEnded begins an unplanned restart (RFC 3623 §5), if that is safe.
func (m *Machine) daemonEnded(now time.Time, s *lastRun) {
	reason, detail := m.classifyExit(now, s.run)
	obstacle, blocked := s.findings.First(Blocking)
	switch {
	case reason != "":
	case !m.config.Allows(Unplanned):
		reason, detail = NotProtected, "the OSPF daemon crashed, and restart-support is planned only"
	case blocked:
		reason, detail = NotProtected, obstacle.String()
	case len(s.baseline.Adjacencies) == 0:
		reason, detail = NotProtected, "there was no adjacency to keep"
	case !m.fib.Synced:
		reason, detail = NotProtected, "the routes were not all retained"
	case m.router.Daemon != router.Down && m.router.Daemon != router.Starting:
		reason, detail = NotProtected, "a new OSPF daemon had started before the crash was seen"
	}
	if reason != "" {
		m.rib.until = time.Time{}
		m.do(Release{})
		m.conclude(Verdict{ID: m.record.nextID(), Kind: Unplanned, NonStop: s.nonStop, Started: now, Reason: reason, Detail: detail}, false)
		return
	}
	a := m.begin(now, Unplanned, Away, s.run, s.baseline)
	a.Findings, a.NonStop = s.findings.MostSevere(), s.nonStop
	remedy := fmt.Sprintf("asking %d neighbours for a grace period of", len(a.Baseline.Helpers))
	if a.NonStop {
		remedy = "standing in for up to"
		m.beginStandIn(a, s.graceful)
	} else {
		m.flood = announce(now, a)
	}
	m.arm()
	m.do(Hold{Until: a.Deadline}, Save{})
	m.note("the OSPF daemon died; %s %v", remedy, m.config.Interval)
}

// resume picks a restart up after the plugin or the host has restarted.
func (m *Machine) resume(now time.Time, a *Attempt) {
	switch {
	case a.BootID != m.router.BootID:
		// Nothing was retained, so neighbours must stop forwarding here.
		m.fallBack(now, Rebooted, "the machine rebooted")
		return
	case m.standingIn() && !m.began:
		m.giveUp(now, HostFailure, "the plugin restarted while it stood in")
		return
	case m.fib.HoldEnd.IsZero():
		return // stepAttempt ends it.
	}
	// The host's clock cannot be set; the stored time is the wall clock's.
	a.Deadline, m.since = m.fib.HoldEnd, now
	m.note("resuming a restart in phase %s, with %v left", a.Phase, a.Deadline.Sub(now).Round(time.Second))
	if a.AwaitsStop() || a.Phase == Away {
		m.arm()
	}
	switch {
	case m.flood != nil || a.NonStop:
	case a.Phase == Preparing && !m.router.Ended(a.Run):
		m.fallBack(now, Aborted, "the plugin restarted before the neighbours had acknowledged")
	case a.Phase == Away && m.router.Daemon == router.Down && len(m.router.Interfaces) > 0:
		m.flood = announce(now, a)
	}
}

func (m *Machine) stepWithoutHost(now time.Time) {
	if m.standingIn() && m.standIn.HostFailed {
		m.giveUp(now, HostFailure, m.standIn.Reason)
	} else if a := m.record.Current; a != nil && now.After(a.Deadline) {
		m.fallBack(now, TimedOut, "the grace period ended while the host agent could not be reached")
	}
}

func (m *Machine) stepAttempt(now time.Time, a *Attempt) {
	m.watchHelpers()
	switch {
	case !now.Before(a.Deadline) || m.fib.HoldEnd.IsZero() && a.Deadline.Sub(now) < time.Second:
		m.expire(now, a) // RFC 3623 §2.2(3)
	case m.released && !m.standingIn():
		m.finish(now)
	case m.fib.HoldEnd.IsZero() && !m.released:
		m.fallBack(now, HostFailure, "the host no longer holds the routes")
	case !m.config.Allows(a.Kind):
		m.fallBack(now, Aborted, "the configuration no longer allows it")
	case a.AwaitsStop():
		m.stepPrepared(now, a)
	case m.standingIn():
		m.stepNonStop(now, a)
	case a.Phase == Settling:
		m.stepSettling(now, a)
	default:
		m.stepRestarting(now, a)
	}
}

func (m *Machine) expire(now time.Time, a *Attempt) {
	detail := "the grace period ended before " + names(a.Baseline.awaited(m.router)) + " was Full"
	if a.AwaitsStop() {
		detail = "the OSPF daemon was not stopped within the grace period"
	} else if a.Phase == Away {
		detail = "the OSPF daemon did not come back within the grace period"
	}
	m.fallBack(now, TimedOut, detail)
}

// stepPreparing runs after the flood has counted its acknowledgments.
func (m *Machine) stepPreparing(now time.Time) {
	if a := m.record.Current; a != nil && a.Phase == Preparing && len(m.flood.waiting) == 0 {
		m.enter(now, Prepared)
		m.notePrepared(now, a)
	}
}

func (m *Machine) notePrepared(now time.Time, a *Attempt) {
	m.note("prepared: the routing daemons may be stopped, and must be back within %v", a.Deadline.Sub(now).Round(time.Second))
}

// stepPrepared waits for the daemon of a planned restart to stop.
func (m *Machine) stepPrepared(now time.Time, a *Attempt) {
	r := m.router
	if a.NonStop && r.StandIn.Hung && !r.Ended(a.Run) {
		m.hung, m.sawHang = true, true
		m.enter(now, Away)
		m.beginStandIn(a, false)
		m.do(Hold{Until: a.Deadline, Hung: true})
		m.note("the OSPF daemon hangs; standing in")
		return
	}
	if !r.Ended(a.Run) {
		if waiting := m.unacknowledged(); a.Phase == Preparing && now.Sub(m.since) > ackTimeout {
			m.unanswered(now)
			m.fallBack(now, NotAcknowledged, fmt.Sprintf("%s did not acknowledge the grace-LSA; to mend it, %s", names(waiting), r.Version.HelperRemedy()))
		} else if b := takeBaseline(r); r.Daemon == router.Running && len(b.Adjacencies) > 0 && !slices.Equal(b.Adjacencies, a.Baseline.Adjacencies) {
			a.Baseline = b
			m.do(Save{})
		}
		return
	}
	if r.LastExit.Run == a.Run && r.LastExit.Flushed {
		m.fallBack(now, ShutDown, "the OSPF daemon flushed its LSAs before it ended")
		return
	}
	m.lastRun = nil
	if a.NonStop {
		m.beginStandIn(a, m.mayAskForHelp)
		m.enter(now, Away)
		m.note("the OSPF daemon has stopped; standing in")
		return
	}
	m.enter(now, Away)
	m.note("the OSPF daemon has stopped")
	// A change of topology since the preparation has ended a strict helper's
	// help, and a new instance starts it again.
	m.flood = nil
	if r.Daemon == router.Down || r.Daemon == router.Starting {
		m.flood = announce(now, a)
	}
	m.stepRestarting(now, a)
}

// stepRestarting judges the exit conditions of RFC 3623 §2.2.
func (m *Machine) stepRestarting(now time.Time, a *Attempt) {
	r := m.router
	if a.Phase == Resyncing && r.Ended(a.Run) {
		if reason, detail := m.classifyExit(now, a.Run); reason != "" {
			m.fallBack(now, reason, detail)
			return
		}
		m.enter(now, Away)
		m.arm()
		m.note("the OSPF daemon died again")
	}
	if a.Phase == Away && (r.Daemon == router.Restarting || r.Daemon == router.Running) {
		a.Run = r.Run
		m.enter(now, Resyncing)
		m.note("the OSPF daemon is back, and resynchronising")
	}
	if n, why := a.Baseline.broken(r); why != "" {
		m.dropped(now, n)
		m.unanswered(now)
		m.exit(now, TopologyChanged, why)
		return
	}
	if a.Phase == Away {
		return
	}

	// Only a Full adjacency takes a grace-LSA (§3.1(1)), so the rest are past help.
	// A muted daemon reaches ExStart on the neighbour's Hellos alone.
	if m.flood != nil {
		m.flood.stopAwaiting(r, func(n *router.Neighbor) bool { return n.State > router.ExStart })
	}
	awaited := a.Baseline.awaited(r)
	switch {
	case len(awaited) == 0:
		m.exit(now, Completed, fmt.Sprintf("all %d adjacencies are Full again", len(a.Baseline.Adjacencies)))
	case r.Daemon == router.Restarting:
		m.since = now
	case now.Sub(m.since) > a.Baseline.ResyncLimit, now.Sub(m.since) > earlyExitFor && !a.Baseline.allParallel(awaited):
		m.exit(now, TimedOut, "the OSPF daemon stopped waiting for "+names(awaited))
	}
}

// stepSettling ends the hold once the daemon's routes are in (RFC 3623 §2.3(4)).
func (m *Machine) stepSettling(now time.Time, a *Attempt) {
	r := m.router
	if r.Ended(a.Run) {
		// The hold stays on, for stepIdle to take over or to end.
		if m.lastRun == nil || m.lastRun.run != a.Run {
			m.lastRun = &lastRun{run: a.Run, baseline: a.Baseline}
			if a.Reason != Completed {
				m.lastRun.findings = Findings{{Severity: Blocking, Problem: "the last restart had not ended"}}
			}
		}
		m.finish(now)
		return
	}
	// A neighbour that stopped helping early says so in an LSA, which may
	// arrive after its adjacency is Full again.
	if n, why := a.Baseline.broken(r); why != "" && a.Reason == Completed {
		a.Reason, a.Detail = TopologyChanged, why
		m.dropped(now, n)
		m.do(Save{})
		m.note("%s: %s", a.Reason, why)
	}
	if m.routesSettled(now, a) {
		if a.Reason == Completed {
			m.helped(now, a)
		}
		m.do(Release{AwaitOtherProtocols: true})
		m.finish(now)
	}
}

// routesSettled reports whether the daemon has installed all the routes that it is going to.
func (m *Machine) routesSettled(now time.Time, a *Attempt) bool {
	r := m.router
	if r.Daemon != router.Running || m.fib.MissingOSPF != m.missing {
		m.since, m.missing = now, m.fib.MissingOSPF
	}
	wait := settleFor
	// A neighbour that gave up help and is Full again brings its routes back too, in LSAs that may be held back.
	// A stand-in that has stepped aside early has seen a change, and a missing route may be gone for good.
	recovered := a.Reason == TopologyChanged && len(a.Baseline.awaited(r)) == 0
	if (a.Reason == Completed || a.Resynchronised || recovered) && m.missing > 0 && m.standIn.Reason == "" {
		wait = missingRoutesFor + time.Duration(m.missing)*routeTime
	}
	return now.Sub(m.since) >= wait
}

// TopologyChange takes an LSA whose content changed. With no daemon to follow
// it, the retained routes may now be wrong. A strict helper should end the
// restart then (RFC 3623 §3.2(3)), but FRR's overlooks its own withdrawals.
func (m *Machine) TopologyChange(now time.Time, c router.Change) {
	if a := m.record.Current; a != nil && a.Phase == Away && c.WhileDown && m.config.Strict && !a.NonStop {
		m.fallBack(now, TopologyChanged, fmt.Sprintf("the %s changed", c.Key))
		m.flushFirst(now)
	}
}

// flushFirst is for a restart that ends outside Step. The flush of the grace-LSAs must come before the Release that takes the BFD
// sessions down: an FRR helper that loses its session first leaves the link in its router-LSA.
func (m *Machine) flushFirst(now time.Time) {
	if m.router != nil {
		m.stepFlood(now)
	}
}

// Abort ends the restart in progress, and falls back to a normal one. It reports whether there was one.
func (m *Machine) Abort(now time.Time, reason Reason, detail string) bool {
	if m.record.Current == nil {
		return false
	}
	m.exit(now, reason, detail)
	m.flushFirst(now)
	return true
}

func (m *Machine) begin(now time.Time, kind Kind, phase Phase, run router.Run, b Baseline) *Attempt {
	m.record.Current = &Attempt{
		Verdict: Verdict{ID: m.record.nextID(), Kind: kind, Started: now},
		Phase:   phase, Deadline: now.Add(m.config.Interval), BootID: m.router.BootID, Run: run, Baseline: b,
	}
	m.rib.until, m.since = time.Time{}, now
	m.standIn, m.began, m.hung, m.released = StandInState{}, false, false, false
	clear(m.helping)
	return m.record.Current
}

func (m *Machine) enter(now time.Time, p Phase) {
	m.record.Current.Phase, m.since = p, now
	m.do(Save{})
}

// exit leaves graceful restart (RFC 3623 §2.3). A new daemon gets the time to
// install its routes before the stale routes go; without one they go at once.
func (m *Machine) exit(now time.Time, reason Reason, detail string) {
	a := m.record.Current
	if a.Phase != Resyncing || m.router == nil || a.NonStop && reason != Completed {
		m.fallBack(now, reason, detail)
		return
	}
	a.Reason, a.Detail, a.Duration = reason, detail, now.Sub(a.Started)
	a.Resynchronised, m.flood = reason == Completed, nil
	if reason != Completed {
		m.flood = withdraw(now, a)
	}
	m.do(Disarm{})
	m.enter(now, Settling)
	m.note("%s: %s; waiting for the routes", reason, detail)
}

// fallBack ends the restart at once, and releases the routes. One that is settling keeps its exit reason.
func (m *Machine) fallBack(now time.Time, reason Reason, detail string) {
	a := m.record.Current
	if a.Reason == "" {
		a.Reason, a.Detail, a.Duration = reason, detail, now.Sub(a.Started)
	}
	if m.standingIn() {
		m.do(StopStandIn{detail})
	}
	m.do(Disarm{}, Release{})
	m.finish(now)
}

func (m *Machine) finish(now time.Time) {
	a := m.record.Current
	if !a.NonStop {
		m.flood = withdraw(now, a)
	}
	if m.lastRun != nil && m.router != nil && m.router.Ended(m.lastRun.run) && a.Phase != Settling {
		m.lastRun = nil // The end of that run has had its restart, and must not begin another.
	}
	if m.router != nil {
		m.rib.run = m.router.RIBRun
	}
	m.conclude(a.Verdict, true)
}

// conclude records a verdict, and leaves the machine idle.
func (m *Machine) conclude(v Verdict, held bool) {
	m.record.Current, m.record.Last = nil, &v
	if v.Reason == Completed {
		m.record.Graceful++
	} else {
		m.record.Fallback++
	}
	m.do(Finished{Verdict: v, held: held})
}
