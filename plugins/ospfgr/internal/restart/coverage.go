package restart

import "github.com/pillion-net/pillion/plugins/ospfgr/internal/router"

// Coverage is the host's survey of the traffic that a graceful restart of
// OSPF would not keep.
type Coverage struct {
	// Of is what was surveyed.
	Of       Runs
	Findings Findings
}

// Runs names a run of the OSPF daemon, and one of the daemon that installs routes.
type Runs struct{ OSPF, RIB router.Run }

// Surveyable returns the runs that a survey would now be of. It reports false
// while daemons come and go, when a survey would say nothing of the next restart.
func (m *Machine) Surveyable() (Runs, bool) {
	r, a := m.router, m.record.Current
	if r == nil || r.Daemon != router.Running || a != nil && a.Phase != Prepared {
		return Runs{}, false
	}
	return Runs{OSPF: r.Run, RIB: r.RIBRun}, true
}

// SurveyDue reports whether the running daemons have yet to be surveyed.
func (m *Machine) SurveyDue() bool {
	runs, ok := m.Surveyable()
	return ok && runs != m.coverage.Of
}

// SetCoverage takes a survey, unless a daemon came or went while it was made.
func (m *Machine) SetCoverage(c Coverage) {
	if runs, ok := m.Surveyable(); ok && runs == c.Of {
		m.coverage = c
	}
}

func (m *Machine) checkCoverage() (fs Findings) {
	if m.SurveyDue() {
		fs.add(Transient, router.NeighborID{}, "", "the rest of the router has not been surveyed yet")
	} else if _, ok := m.Surveyable(); ok {
		fs = m.coverage.Findings
	}
	return fs
}
