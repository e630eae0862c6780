package restart

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

// A Machine is the restarting router. After each call that takes the time, its
// owner is to carry out what Take returns.
type Machine struct {
	config Config
	router *router.Router // nil while the host cannot be reached
	fib    FIB
	record Record

	// steady is the router as it last ran, for a crash to restart from.
	steady   *steady
	flood    *flood
	probe    *probe
	helpers  helpers
	coverage Coverage
	// resumed is false until an episode has been checked against the host.
	resumed bool
	// since is when the phase's own wait began, or last saw progress.
	since   time.Time
	missing int
	rib     ribOutage

	actions []Action
}

type steady struct {
	run      router.Run
	baseline Baseline
	findings Findings
	// obstacle is why a crash now would not be graceful, or "".
	obstacle string
}

// New returns a machine that goes on from a stored record, which may be empty.
func New(record Record) *Machine {
	return &Machine{record: record, helpers: loadHelpers(record.Helpers)}
}

// Record returns what is to be stored. It is valid until the next call.
func (m *Machine) Record() Record {
	m.record.Helpers = m.helpers.records
	return m.record
}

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

// Unacknowledged lists the neighbours that have yet to acknowledge the grace-LSA.
func (m *Machine) Unacknowledged() []router.NeighborID {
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
	if m.router = r; r == nil {
		m.steady, m.resumed, m.coverage = nil, false, Coverage{}
	}
}

// Step moves on as far as the time and the last inputs allow.
func (m *Machine) Step(now time.Time) {
	r := m.router
	m.stepProbe(now)
	if r == nil {
		if e := m.record.Current; e != nil && now.After(e.Deadline) {
			m.exit(now, TimedOut, "the grace period ended while the host agent could not be reached")
		}
		return
	}
	if m.record.Current != nil && !m.resumed {
		m.resume(now)
	}
	m.resumed = true
	if m.record.Current != nil {
		m.stepEpisode(now)
	}
	if m.record.Current == nil {
		m.stepIdle(now)
	}
	m.stepFlood(now)

	if r.Daemon == router.Running {
		m.steady = &steady{run: r.Run, baseline: survey(r)}
		m.steady.findings = m.checkRunning(r, m.steady.baseline)
		if f, blocked := m.steady.findings.First(Blocking); blocked {
			m.steady.obstacle = f.String()
		}
	}
}

func (m *Machine) stepFlood(now time.Time) {
	if m.flood == nil {
		return
	}
	if m.flood.flush {
		// A neighbour whose Hellos omit this router is no helper. To reach it, the
		// host would open an adjacency, which only delays the next daemon's.
		m.flood.waiting = slices.DeleteFunc(m.flood.waiting, func(id router.NeighborID) bool {
			_, n := m.router.Neighbor(id)
			return n != nil && n.Hello == router.OmitsUs
		})
	}
	sequence, waiting := m.record.Sequence, slices.Clone(m.Unacknowledged())
	if packets := m.flood.step(now, m.router, &m.record.Sequence); len(packets) > 0 {
		// First, whatever else is due: a helper's dead timer is running.
		m.actions = slices.Insert(m.actions, 0, Action(packets))
	}
	if sequence != m.record.Sequence {
		m.do(Save{})
	}
	still := setOf(m.flood.waiting)
	for _, n := range waiting {
		if !still[n] {
			m.acknowledged(now, n)
			m.note("%s acknowledged the grace-LSA", n)
		}
	}
	if e := m.record.Current; e != nil && e.Phase == Preparing && len(m.flood.waiting) == 0 {
		m.enter(now, Prepared)
		m.note("prepared: the routing daemons may be stopped, and must be back within %v", e.Deadline.Sub(now).Round(time.Second))
	}
}

// A RefusalError is the finding that stops a planned restart or a probe.
type RefusalError struct{ Finding }

func (e RefusalError) Error() string {
	if e.Remedy == "" {
		return e.String()
	}
	return fmt.Sprintf("%s; to mend it: %s", e.Finding, e.Remedy)
}

// Prepare begins a planned restart (RFC 3623 §2.1), or joins one whose daemon
// still runs, and returns its ID. Its error is a RefusalError.
func (m *Machine) Prepare(now time.Time) (id uint64, _ error) {
	if e := m.record.Current; e != nil && (e.Phase == Preparing || e.Phase == Prepared) {
		return e.ID, nil
	}
	if err := m.refusal(now); err != nil {
		return 0, err
	}
	findings := m.Check(now)
	e := m.begin(now, Planned, Preparing, m.router.Run, survey(m.router))
	e.Findings = findings.Gravest()
	m.flood = backUp(now, e, m.router)
	m.do(Hold{e.Deadline}, Save{}, PrepareDaemon{m.config.Interval})
	m.arm()
	m.note("asking %d neighbours for a grace period of %v", len(e.Baseline.Helpers), m.config.Interval)
	return e.ID, nil
}

// refusal returns why the neighbours are not to be asked for help now. Traffic
// that is not covered is never a reason, since the rest can still be kept.
func (m *Machine) refusal(now time.Time) error {
	findings := m.checkOSPF(now)
	if m.Probing() {
		findings.add(Passing, router.NeighborID{}, "", "a probe is in progress")
	}
	for _, s := range []Severity{Blocking, Passing} {
		if f, found := findings.First(s); found {
			return RefusalError{f}
		}
	}
	return nil
}

// Abort ends the restart in progress, and falls back to a normal one. It reports whether there was one.
func (m *Machine) Abort(now time.Time, reason Reason, detail string) bool {
	if m.record.Current == nil {
		return false
	}
	m.exit(now, reason, detail)
	return true
}

func (m *Machine) begin(now time.Time, kind Kind, phase Phase, run router.Run, b Baseline) *Episode {
	m.record.Current = &Episode{
		Verdict: Verdict{ID: m.record.Graceful + m.record.Fallback + 1, Kind: kind, Started: now},
		Phase:   phase, Deadline: now.Add(m.config.Interval), BootID: m.router.BootID, Run: run, Baseline: b,
	}
	m.rib.until, m.since = time.Time{}, now
	return m.record.Current
}

func (m *Machine) arm() {
	e := m.record.Current
	m.do(Arm{Until: e.Deadline, ResyncLimit: e.Baseline.ResyncLimit, Run: e.Run})
}

func (m *Machine) enter(now time.Time, p Phase) {
	m.record.Current.Phase, m.since = p, now
	m.do(Save{})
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
