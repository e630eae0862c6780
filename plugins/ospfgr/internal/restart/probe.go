package restart

import (
	"errors"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// probeGrace outlasts a probe, and ends the help if the flush is never sent.
	probeGrace = 20 * time.Second
	// reoriginateWithin covers a router-LSA that MinLSInterval holds back.
	reoriginateWithin = 7 * time.Second
	// minLSArrival is how long after the flush a neighbour would drop a real grace-LSA (RFC 2328 §13(5a)).
	minLSArrival = time.Second
)

// A probe finds out who helps, while the daemon runs on and keeps every
// adjacency. It sends a grace-LSA, then flushes it. FRR acknowledges one only
// as a helper, and a helper originates its router-LSA again when its help ends
// (RFC 3623 §3.2). A neighbour that only acknowledges stays as it was.
type probe struct {
	// request is the restart that the grace-LSAs announce.
	request *Attempt
	// before has each neighbour's router-LSA, until another instance comes.
	before map[router.NeighborID]ospf.LSA
	// silent has the neighbours that did not acknowledge.
	silent map[router.NeighborID]bool
	// flushed is when the flush began, and flushing when it was last awaited from another.
	flushed, flushing time.Time
}

// refusesProbe returns the RefusalError that Probe would.
func (m *Machine) refusesProbe(now time.Time) error {
	if m.record.Current != nil {
		return RefusalError{Finding{Severity: Blocking, Problem: "a restart is in progress", Remedy: "pillion ospfgr wait"}}
	}
	if m.Method() == NonStop {
		return nil
	}
	return m.refusal(m.Check(now))
}

// Probe begins a probe, or joins the one in progress. Its error is a RefusalError.
func (m *Machine) Probe(now time.Time) error {
	if m.Probing() {
		return nil
	}
	if err := m.refusesProbe(now); err != nil {
		return err
	}
	if m.Method() == NonStop {
		m.probeErr = nil
		return nil // No neighbour's help is needed.
	}
	r, kind := m.router, Planned
	if m.config.Allows(Unplanned) {
		kind = Unplanned
	}
	p := &probe{
		request: &Attempt{Verdict: Verdict{Kind: kind, Started: now}, Deadline: now.Add(probeGrace), Run: r.Run, Baseline: takeBaseline(r)},
		before:  map[router.NeighborID]ospf.LSA{},
	}
	for _, n := range p.request.Baseline.Helpers {
		if l, known := r.Version.RouterLSA(r.LSDB, r.Interface(n.Interface).Scope, n.RouterID); known {
			p.before[n] = l
		}
	}
	m.probe, m.probeErr, m.flood = p, nil, announce(now, p.request)
	m.note("probing %d neighbours", len(p.request.Baseline.Helpers))
	return nil
}

// Probing reports whether a probe is in progress.
func (m *Machine) Probing() bool { return m.probe != nil }

// ProbeError returns why the last probe was not conclusive, or nil.
func (m *Machine) ProbeError() error { return m.probeErr }

func (m *Machine) stepProbe(now time.Time) {
	p, r := m.probe, m.router
	switch {
	case p == nil:
	case r == nil:
		m.endProbe(now, errors.New("the host agent was lost"))
	case r.Ended(p.request.Run):
		m.endProbe(now, errors.New("the OSPF daemon ended"))
	case p.flushed.IsZero():
		if len(m.flood.waiting) == 0 || now.Sub(p.request.Started) > ackTimeout {
			m.flushProbe(now)
		}
	default:
		m.awaitRouterLSAs(now)
	}
}

func (m *Machine) flushProbe(now time.Time) {
	p := m.probe
	if len(m.flood.waiting) > 0 && now.Sub(m.router.LSDB.Changed) < ackTimeout/2 {
		// A strict helper refuses until a change is acknowledged (RFC 3623 §3.1(2)).
		m.probeErr = errors.New("the topology changed, so silence says nothing of " + names(m.flood.waiting))
	} else {
		m.unanswered(now)
	}
	for _, n := range m.flood.waiting {
		delete(p.before, n)
	}
	p.silent, p.flushing = setOf(m.flood.waiting), now
	p.flushed, m.flood = now, withdraw(now, p.request)
}

func (m *Machine) awaitRouterLSAs(now time.Time) {
	p, r := m.probe, m.router
	for n, before := range p.before {
		if i := r.Interface(n.Interface); i != nil {
			if l, known := r.Version.RouterLSA(r.LSDB, i.Scope, n.RouterID); known && l.Sequence != before.Sequence {
				// One with other content had a reason of its own.
				if l.SameContent(before) {
					m.remember(now, n, p.request.Kind, Verified)
				}
				delete(p.before, n)
			}
		}
	}
	if slices.ContainsFunc(m.flood.waiting, func(n router.NeighborID) bool { return !p.silent[n] }) {
		p.flushing = now
	}
	if len(p.before) == 0 && now.Sub(p.flushing) > minLSArrival || now.Sub(p.flushed) > reoriginateWithin {
		m.forgetGoneNeighbors(now)
		m.endProbe(now, m.probeErr)
	}
}

func (m *Machine) endProbe(now time.Time, err error) {
	if p := m.probe; p.flushed.IsZero() {
		m.flood = withdraw(now, p.request)
	}
	m.probe, m.probeErr = nil, err
	m.do(Save{})
}
