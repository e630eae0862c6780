package restart

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A Group is the router's restart, of which each version of OSPF has a part. It has a
// Machine for each version. The restart lasts for as long as either machine's does.
//
// After each call that takes the time, the owner is to carry out what each
// machine's Take returns, and then to call Conclude.
type Group struct {
	machines [len(ospf.Versions)]*Machine
	ledger   Ledger
	coverage Coverage
	// neighborFailed is set until the routes of other protocols have been released for that reason.
	neighborFailed bool
}

// A Ledger is the account of the router's restarts.
type Ledger struct {
	// Open is the restart in progress, with the parts that have finished.
	Open     *Verdict `json:"open,omitempty"`
	Last     *Verdict `json:"last,omitempty"`
	Graceful uint64   `json:"graceful"`
	Fallback uint64   `json:"fallback"`
}

// A GroupRecord is all that a Group needs to go on after the plugin restarts. Its JSON is a stored format.
type GroupRecord struct {
	Ledger
	OSPFv2 Record `json:"ospfv2"`
	OSPFv3 Record `json:"ospfv3"`
}

// RecordVersion is that of a GroupRecord's format.
const RecordVersion = 2

// UpgradeRecord reads format 1, which is OSPFv2's Record.
func UpgradeRecord(_ int, data json.RawMessage) (GroupRecord, error) {
	var r Record
	err := json.Unmarshal(data, &r)
	g := GroupRecord{OSPFv2: r, Ledger: Ledger{Last: r.Last, Graceful: r.Graceful, Fallback: r.Fallback}}
	if a := r.Current; a != nil {
		g.Open = &Verdict{ID: a.ID, Kind: a.Kind, Started: a.Started}
	}
	return g, err
}

// NewGroup returns a group that goes on from a stored record, which may be empty.
func NewGroup(r GroupRecord) *Group {
	return &Group{machines: [...]*Machine{ospf.V2: New(r.OSPFv2), ospf.V3: New(r.OSPFv3)}, ledger: r.Ledger}
}

// Machine returns that of a version.
func (g *Group) Machine(v ospf.Version) *Machine { return g.machines[v] }

// Record returns what is to be stored. It is valid until the next call.
func (g *Group) Record() GroupRecord {
	return GroupRecord{Ledger: g.ledger, OSPFv2: g.machines[ospf.V2].record, OSPFv3: g.machines[ospf.V3].record}
}

// Configure changes the policy. A restart in progress keeps its grace period.
func (g *Group) Configure(c Config) {
	for _, m := range g.machines {
		m.Configure(c)
	}
}

// Busy reports whether a machine is.
func (g *Group) Busy() bool { return slices.ContainsFunc(g.machines[:], (*Machine).Busy) }

// Retaining reports whether the host is to keep shadows of the routes.
func (g *Group) Retaining() bool { return slices.ContainsFunc(g.machines[:], (*Machine).Retaining) }

// Probing reports whether a probe is in progress.
func (g *Group) Probing() bool { return slices.ContainsFunc(g.machines[:], (*Machine).Probing) }

func (m *Machine) restarting() bool { return m.record.Current != nil }

func (m *Machine) hasNeighbors() bool {
	return m.restarting() || m.router != nil && len(m.router.Interfaces) > 0
}

// InUse lists the versions that a restart is about: those with neighbours, or else one. A planned
// restart stands or falls with the first. If a second cannot be prepared, the first still is.
func (g *Group) InUse() []ospf.Version {
	for _, test := range []func(*Machine) bool{
		(*Machine).hasNeighbors,
		func(m *Machine) bool { return m.router != nil && m.router.Daemon >= router.Restarting },
	} {
		if versions := slices.DeleteFunc(slices.Clone(ospf.Versions[:]), func(v ospf.Version) bool { return !test(g.machines[v]) }); len(versions) > 0 {
			return versions
		}
	}
	return []ospf.Version{ospf.V2}
}

// Step moves each machine on.
func (g *Group) Step(now time.Time) {
	for _, m := range g.machines {
		m.Step(now)
	}
	if g.machines[ospf.V2].router == nil {
		g.coverage = Coverage{}
	}
	g.track(g.coverage.Findings)
	if g.neighborFailed && !slices.ContainsFunc(g.machines[:], (*Machine).restarting) {
		g.neighborFailed = false
		g.machines[ospf.V2].do(Release{})
	}
}

// track opens the restart that a machine has begun.
func (g *Group) track(findings Findings) {
	for _, m := range g.machines {
		if a := m.record.Current; a != nil {
			g.open(a.Verdict, findings)
		}
	}
}

func (g *Group) open(first Verdict, findings Findings) {
	if g.ledger.Open == nil {
		g.ledger.Open = &Verdict{ID: g.ledger.Graceful + g.ledger.Fallback + 1, Kind: first.Kind, Started: first.Started, Findings: findings.MostSevere()}
	}
}

// begin calls each machine in use that does not refuse. It returns the first version's refusal,
// or while the caller is patient any that should pass by itself. Then it has called none.
func (g *Group) begin(patient bool, refuses, call func(*Machine) error) error {
	versions := g.InUse()
	for at, v := range versions {
		var refusal RefusalError
		if errors.As(refuses(g.machines[v]), &refusal) && (at == 0 && !refusal.WaitOnly || patient && refusal.Severity == Transient) {
			return RefusalError{g.label(v, Findings{refusal.Finding})[0]}
		}
	}
	for _, v := range versions {
		_ = call(g.machines[v]) // A refusal is among the findings.
	}
	return nil
}

// Prepare begins a planned restart, or joins one whose daemons still run, and returns its ID. Its error is a RefusalError.
func (g *Group) Prepare(now time.Time, patient bool) (id uint64, _ error) {
	findings := g.checkRestart(now)
	err := g.begin(patient, func(m *Machine) error { return m.refusesRestart(now) }, func(m *Machine) error { return m.Prepare(now) })
	if err != nil {
		return 0, err
	}
	g.track(findings)
	return g.ledger.Open.ID, nil
}

// Probe begins a probe, or joins the one in progress. Its error is a RefusalError.
func (g *Group) Probe(now time.Time, patient bool) error {
	if g.Probing() {
		return nil
	}
	return g.begin(patient, func(m *Machine) error { return m.refusesProbe(now) }, func(m *Machine) error { return m.Probe(now) })
}

// ProbeError returns why the last probe was not conclusive, or nil.
func (g *Group) ProbeError() (err error) {
	for _, v := range g.InUse() {
		err = errors.Join(err, g.machines[v].ProbeError())
	}
	return err
}

// Abort ends the restart in progress, and falls back to a normal one. It reports whether there was one.
func (g *Group) Abort(now time.Time, reason Reason, detail string) (aborted bool) {
	for _, m := range g.machines {
		aborted = m.Abort(now, reason, detail) || aborted
	}
	return aborted
}

// NeighborFailed takes the failure of a BFD session while a daemon was away. Any retained route may lead to that neighbour.
func (g *Group) NeighborFailed(now time.Time, detail string) {
	g.neighborFailed = true
	for _, m := range g.machines {
		// A daemon that has its adjacencies back sees the failure for itself.
		if a := m.record.Current; a != nil && a.Phase != Settling {
			m.Abort(now, TopologyChanged, detail)
		}
	}
}

// A Progress is the state of the restart in progress.
type Progress struct {
	// Verdict has the parts that have finished, and the findings so far.
	Verdict
	// Phase and Deadline are the earliest of any part's.
	Phase    Phase
	Deadline time.Time
	// Helpers is the number of neighbours that were asked, once for each version.
	Helpers int
}

// AwaitsStop reports whether a daemon of a planned restart has yet to stop.
func (p *Progress) AwaitsStop() bool { return p.Phase == Preparing || p.Phase == Prepared }

// Progress returns nil if no restart is in progress.
func (g *Group) Progress() (p *Progress) {
	order := []Phase{Preparing, Prepared, Away, Resyncing, Settling}
	for v, m := range g.machines {
		a := m.record.Current
		if a == nil || g.ledger.Open == nil {
			continue
		}
		if p == nil {
			p = &Progress{Verdict: *g.ledger.Open, Phase: a.Phase, Deadline: a.Deadline}
		}
		if slices.Index(order, a.Phase) < slices.Index(order, p.Phase) {
			p.Phase = a.Phase
		}
		p.NonStop = p.NonStop || a.NonStop
		if a.Deadline.Before(p.Deadline) {
			p.Deadline = a.Deadline
		}
		if !a.NonStop {
			p.Helpers += len(a.Baseline.Helpers)
		}
		p.Findings = g.merge(p.Findings, ospf.Version(v), a.Findings)
	}
	return p
}

// Account takes a machine's Finished. The machine's FIB must be that after any Release that came before f.
func (g *Group) Account(version ospf.Version, f Finished) {
	v := g.machines[version].Account(f)
	if !slices.Contains(g.InUse(), version) && !f.held && slices.ContainsFunc(g.machines[:], (*Machine).hasNeighbors) {
		return // It had nothing to lose, and the other version is the router's.
	}
	g.open(v, nil)
	open := g.ledger.Open
	open.Parts = append(open.Parts, Part{Version: version, Reason: v.Reason, Detail: v.Detail})
	open.Findings, open.Duration = g.merge(open.Findings, version, v.Findings), max(open.Duration, v.Started.Add(v.Duration).Sub(open.Started))
	open.NonStop = open.NonStop || v.NonStop
	if f.held {
		open.Routes = v.Routes
	}
}

// Conclude gives the verdict of a restart whose last part has finished, once. The first part that failed decides it.
func (g *Group) Conclude() (_ Verdict, concluded bool) {
	v := g.ledger.Open
	if v == nil || slices.ContainsFunc(g.machines[:], (*Machine).restarting) {
		return Verdict{}, false
	}
	g.ledger.Open = nil
	if len(v.Parts) == 0 {
		return Verdict{}, false // Only a damaged record has none.
	}
	v.Reason = Completed
	var details []string
	for _, p := range v.Parts {
		if v.Reason == Completed {
			v.Reason = p.Reason
		}
		details = append(details, fmt.Sprintf("%s: %s", p.Version, p.Detail))
	}
	v.Detail = strings.Join(details, "; ")
	if len(v.Parts) == 1 && v.Parts[0].Version == ospf.V2 {
		v.Detail = v.Parts[0].Detail
	}
	if v.Reason == Completed {
		g.ledger.Graceful++
	} else {
		g.ledger.Fallback++
	}
	g.ledger.Last = v
	return *v, true
}
