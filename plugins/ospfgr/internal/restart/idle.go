package restart

import (
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

const (
	// The crashLoopCount'th crash within crashLoopWindow is not graceful.
	crashLoopCount  = 3
	crashLoopWindow = 5 * time.Minute
	// ribSettle is how long a new RIB daemon has to remove its predecessor's routes.
	ribSettle = 5 * time.Second
	// orphanedHold is longer than the hold that the host starts by itself at a death.
	orphanedHold = 5 * time.Second
)

// A ribOutage is the death of the RIB daemon alone. The neighbours go on
// forwarding to this router, so its routes are held, with no grace-LSA.
type ribOutage struct {
	run         router.Run
	until, back time.Time
}

func (m *Machine) stepIdle(now time.Time) {
	r := m.router
	if s := m.lastRun; s != nil && r.Ended(s.run) {
		m.lastRun = nil
		if m.config.Allows(Planned) {
			m.daemonEnded(now, s)
			return
		}
	}

	newHang := r.StandIn.Hung && !m.sawHang
	m.sawHang = r.StandIn.Hung
	if s := m.lastRun; newHang && s != nil && s.nonStop && len(s.baseline.Adjacencies) > 0 && m.config.Allows(Unplanned) {
		m.daemonHung(now, s)
		return
	}

	ribDied := m.rib.run != 0 && r.RIBRun != m.rib.run
	if m.rib.run != r.RIBRun {
		m.rib.run, m.rib.back = r.RIBRun, now
	}
	switch outage := !m.rib.until.IsZero(); {
	case !outage && ribDied && r.StopExpected && m.mayAnticipateStop():
		m.note("the daemon that installs routes has crashed; preparing for the restart of the others")
		m.prepare(now, Unplanned, m.lastRun)
	case !outage && ribDied && r.Daemon == router.Running && m.config.Allows(Unplanned):
		m.rib.until = now.Add(m.config.Interval)
		m.do(Hold{Until: m.rib.until})
		m.note("the daemon that installs routes has ended; holding its routes")
	case !outage && m.fib.HoldEnd.Sub(now) > orphanedHold && len(m.actions) == 0:
		// The Release, or the record of the restart, was lost.
		m.do(Disarm{}, Release{})
	case outage && (now.After(m.rib.until) || r.RIBRun != 0 && m.fib.MissingOSPF == 0 && now.Sub(m.rib.back) > ribSettle):
		m.rib.until = time.Time{}
		m.do(Release{AwaitOtherProtocols: true})
	}
}

// mayAnticipateStop reports whether a crash of the running daemon would be graceful.
func (m *Machine) mayAnticipateStop() bool {
	s := m.lastRun
	if s == nil || m.router.Daemon != router.Running || !m.config.Allows(Unplanned) || !m.fib.Synced || m.Probing() {
		return false
	}
	_, blocked := s.findings.First(Blocking)
	return !blocked && len(s.baseline.Adjacencies) > 0
}

// classifyExit counts an unannounced end of the daemon, and returns why no
// graceful restart may follow it, or "".
func (m *Machine) classifyExit(now time.Time, run router.Run) (Reason, string) {
	if reason, detail := m.deliberateStop(run); reason != "" {
		return reason, detail
	}
	return m.countCrash(now)
}

func (m *Machine) deliberateStop(run router.Run) (Reason, string) {
	if exit := m.router.LastExit; exit.Run == run && exit.Flushed {
		return ShutDown, "the OSPF daemon flushed its LSAs before it ended"
	} else if exit.Run == run && exit.Orderly {
		return ShutDown, "the OSPF daemon was stopped without `pillion ospfgr prepare`"
	}
	return "", ""
}

func (m *Machine) countCrash(now time.Time) (Reason, string) {
	m.record.Crashes = append(m.recentCrashes(now), now)
	if n := len(m.record.Crashes); n >= crashLoopCount {
		m.record.Crashes = m.record.Crashes[n-crashLoopCount:]
		return CrashLoop, fmt.Sprintf("the OSPF daemon crashed %d times within %v", crashLoopCount, crashLoopWindow)
	}
	return "", ""
}

func (m *Machine) recentCrashes(now time.Time) []time.Time {
	return slices.DeleteFunc(slices.Clone(m.record.Crashes), func(t time.Time) bool { return now.Sub(t).Abs() > crashLoopWindow })
}
