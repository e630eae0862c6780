package restart

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

// A Machine is the restarting router of one version of OSPF. After each call that takes the time, its
// owner is to carry out what Take returns.
type Machine struct {
	config Config
	router *router.Router // nil while the host cannot be reached
	fib    FIB
	record Record

	lastRun  *lastRun
	flood    *flood
	probe    *probe // nil unless one is in progress
	probeErr error
	// helperAt indexes record.Helpers.
	helperAt map[router.NeighborID]int
	// helping has the neighbours that acknowledged this restart's grace-LSA and have
	// kept the adjacency since. It is not stored: a new plugin has not seen them do so.
	helping map[router.NeighborID]bool
	// resumed is false until a restart in progress has been checked against the host.
	resumed bool
	// since is when the phase's own wait began, or last saw progress.
	since   time.Time
	missing int
	rib     ribOutage

	// The next are for a non-stop restart, which does not outlast the plugin.
	readyProblem string
	standIn      StandInState
	// began is set once this plugin has begun the restart's stand-in.
	began bool
	// hung is set while the restart is about a daemon that hangs, and sawHang from then until the host reports otherwise.
	hung, sawHang bool
	mayAskForHelp bool
	// released is set once the routes are, while the stand-in has yet to step aside.
	released bool

	actions []Action
}

// A lastRun is the router as it was while its daemon last ran, for a crash to restart from.
type lastRun struct {
	run      router.Run
	baseline Baseline
	findings Findings
	// nonStop is its method. graceful says whether the neighbours could be asked for help.
	nonStop, graceful bool
}

// New returns a machine that goes on from a stored record, which may be empty.
func New(record Record) *Machine {
	m := &Machine{record: record, helping: map[router.NeighborID]bool{}}
	m.indexHelpers()
	return m
}

// Record returns what is to be stored. It is valid until the next call.
func (m *Machine) Record() Record { return m.record }

// Take returns the actions that are due.
func (m *Machine) Take() []Action {
	actions := m.actions
	m.actions = nil
	return actions
}

func (m *Machine) do(actions ...Action) { m.actions = append(m.actions, actions...) }

func (m *Machine) note(format string, args ...any) { m.do(Note(fmt.Sprintf(format, args...))) }

// Busy reports whether Step has work that depends on the time, and so is to be
// called several times a second.
func (m *Machine) Busy() bool {
	return m.record.Current != nil || m.Probing() || m.flood != nil && len(m.flood.waiting) > 0 || !m.rib.until.IsZero()
}

// Retaining reports whether the host is to keep shadows of the routes.
func (m *Machine) Retaining() bool { return m.config.Allows(Planned) || m.record.Current != nil }

// unacknowledged lists the neighbours that have yet to acknowledge the grace-LSA.
func (m *Machine) unacknowledged() []router.NeighborID {
	if m.flood == nil || m.flood.flush {
		return nil
	}
	return m.flood.waiting
}

// Configure changes the policy. A restart in progress keeps its grace period.
func (m *Machine) Configure(c Config) { m.config = c }

// SetFIB gives the state of the retained routes. It must be fresh when the
// host is first reached, and be set again after each Hold and Release.
func (m *Machine) SetFIB(f FIB) { m.fib = f }

// SetRouter gives the router's state, or nil if the host is lost.
func (m *Machine) SetRouter(r *router.Router) {
	m.router = r
	if r == nil {
		m.lastRun, m.resumed = nil, false
	}
}

// Step moves on as far as the time and the last inputs allow.
func (m *Machine) Step(now time.Time) {
	m.stepProbe(now)
	if m.router == nil {
		m.stepWithoutHost(now)
		return
	}
	if m.record.Current != nil && !m.resumed {
		m.resume(now, m.record.Current)
	}
	m.resumed = true
	if m.record.Current != nil {
		m.stepAttempt(now, m.record.Current)
	}
	if m.record.Current == nil {
		m.stepIdle(now)
	}
	m.stepFlood(now)

	if r := m.router; r.Daemon == router.Running {
		m.lastRun = m.takeLastRun(r)
	}
}

func (m *Machine) takeLastRun(r *router.Router) *lastRun {
	s := &lastRun{run: r.Run, baseline: takeBaseline(r), nonStop: m.canStandIn()}
	s.findings = m.checkRunning(r, s.baseline)
	_, blocked := s.findings.First(Blocking)
	if s.graceful = !blocked; s.nonStop {
		s.findings = m.checkNonStop(r, s.baseline)
	}
	return s
}

func (m *Machine) stepFlood(now time.Time) {
	if m.flood == nil {
		return
	}
	if m.flood.flush {
		// A neighbour whose Hellos omit this router is no helper. To reach it, the
		// host would open an adjacency, which only delays the next daemon's.
		m.flood.stopAwaiting(m.router, func(n *router.Neighbor) bool { return n.Hello == router.OmitsUs })
	}
	for _, i := range m.router.Interfaces {
		m.flood.adopt(now, m.router.Version, i)
	}
	sequence, acknowledged := m.record.Sequence, m.flood.stopAwaiting(m.router, m.flood.acknowledged)
	if packets := m.flood.step(now, m.router, &m.record.Sequence); len(packets) > 0 {
		// First, whatever else is due: a helper's dead timer is running.
		m.actions = slices.Insert(m.actions, 0, Action(packets))
	}
	if sequence != m.record.Sequence {
		m.do(Save{})
	}
	if !m.flood.flush {
		for _, n := range acknowledged {
			m.acknowledged(now, n)
			m.note("%s acknowledged the grace-LSA", n)
		}
	}
	m.stepPreparing(now)
}

// A RefusalError is the finding that stops a planned restart or a probe.
type RefusalError struct{ Finding }

func (e RefusalError) Error() string {
	if e.Remedy == "" {
		return e.String()
	}
	return fmt.Sprintf("%s; to mend it: %s", e.Finding, e.Remedy)
}

// refusal returns why the neighbours are not to be asked for help, from the findings of
// Check. Traffic that is not covered is never a reason, since the rest can still be kept.
func (m *Machine) refusal(findings Findings) error {
	if m.Probing() {
		findings.add(Transient, router.NeighborID{}, "", "a probe is in progress")
	}
	for _, s := range []Severity{Blocking, Transient} {
		if f, found := findings.First(s); found {
			return RefusalError{f}
		}
	}
	return nil
}

func (m *Machine) arm() {
	a := m.record.Current
	m.do(Arm{Until: a.Deadline, ResyncLimit: a.Baseline.ResyncLimit, Run: a.Run, NonStop: a.NonStop})
}

// Account completes a verdict with the fate of the routes, which SetFIB must
// have from any Release that came before f.
func (m *Machine) Account(f Finished) Verdict {
	if f.held {
		f.Routes = m.fib.Outcome
	}
	if m.record.Last.ID == f.ID {
		*m.record.Last = f.Verdict
	}
	return f.Verdict
}

func names(ids []router.NeighborID) string {
	const most = 8
	var texts []string
	for _, id := range ids[:min(len(ids), most)] {
		texts = append(texts, id.String())
	}
	if len(ids) > most {
		texts = append(texts, fmt.Sprintf("and %d more", len(ids)-most))
	}
	return strings.Join(texts, ", ")
}
