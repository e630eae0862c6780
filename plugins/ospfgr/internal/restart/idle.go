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
	// ribSettle is how long a new RIB daemon has to remove its forerunner's routes.
	ribSettle = 5 * time.Second
	// strayHold is longer than the hold that the host starts by itself at a death.
	strayHold = 5 * time.Second
)

// A ribOutage is the death of the RIB daemon alone. The neighbours go on
// forwarding to this router, so its routes are held, with no grace-LSA.
type ribOutage struct {
	run         router.Run
	until, back time.Time
}

func (m *Machine) stepIdle(now time.Time) {
	r := m.router
	if s := m.steady; s != nil && r.Ended(s.run) {
		m.steady = nil
		if m.config.Allows(Planned) {
			m.daemonDied(now, s)
			return
		}
	}

	ribDied := m.rib.run != 0 && r.RIBRun != m.rib.run
	if m.rib.run != r.RIBRun {
		m.rib.run, m.rib.back = r.RIBRun, now
	}
	switch outage := !m.rib.until.IsZero(); {
	case !outage && ribDied && r.Daemon == router.Running && m.config.Allows(Unplanned):
		m.rib.until = now.Add(m.config.Interval)
		m.do(Hold{m.rib.until})
		m.note("the daemon that installs routes has ended; holding its routes")
	case !outage && m.fib.HoldEnd.Sub(now) > strayHold && len(m.actions) == 0:
		// The Release, or the record of the restart, was lost.
		m.do(Disarm{}, Release{})
	case outage && (now.After(m.rib.until) || r.RIBRun != 0 && m.fib.MissingOSPF == 0 && now.Sub(m.rib.back) > ribSettle):
		m.rib.until = time.Time{}
		m.do(Release{AwaitOtherProtocols: true})
	}
}

// daemonDied begins an unplanned restart (RFC 3623 §5), if that is safe.
func (m *Machine) daemonDied(now time.Time, s *steady) {
	reason, detail := m.judgeExit(now, s.run)
	switch {
	case reason != "":
	case !m.config.Allows(Unplanned):
		reason, detail = NotProtected, "the OSPF daemon crashed, and restart-support is planned only"
	case s.obstacle != "":
		reason, detail = NotProtected, s.obstacle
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
		m.conclude(Verdict{ID: m.record.Graceful + m.record.Fallback + 1, Kind: Unplanned, Started: now, Reason: reason, Detail: detail}, false)
		return
	}
	e := m.begin(now, Unplanned, Away, s.run, s.baseline)
	e.Findings = slices.Concat(s.findings, m.coverage.Findings).Gravest()
	m.flood = announce(now, e)
	m.arm()
	m.do(Hold{e.Deadline}, Save{})
	m.note("the OSPF daemon died; asking %d neighbours for a grace period of %v", len(e.Baseline.Helpers), m.config.Interval)
}

// judgeExit counts an unannounced end of the daemon, and returns why no
// graceful restart may follow it, or "".
func (m *Machine) judgeExit(now time.Time, run router.Run) (Reason, string) {
	if exit := m.router.LastExit; exit.Run == run && exit.Flushed {
		return ShutDown, "the OSPF daemon flushed its LSAs before it ended"
	} else if exit.Run == run && exit.Orderly {
		return ShutDown, "the OSPF daemon was stopped without `pillion ospfgr prepare`"
	}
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
