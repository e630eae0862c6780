package restart

import (
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// Coverage is the host's survey of the traffic that a graceful restart of
// OSPF would not keep.
type Coverage struct {
	// Of is what was surveyed.
	Of       Runs
	Findings Findings
	// LoneCrashes are notes on other daemons' crashes, which are no part of a restart's verdict.
	LoneCrashes Findings
}

// Runs names a run of each OSPF daemon in use, and one of the daemon that installs routes.
type Runs struct {
	OSPF [len(ospf.Versions)]router.Run
	RIB  router.Run
}

// Surveyable returns the runs that a survey would now be of. It reports false
// while daemons come and go, when a survey would say nothing of the next restart.
func (g *Group) Surveyable() (runs Runs, _ bool) {
	for at, v := range g.InUse() {
		r, a := g.machines[v].router, g.machines[v].record.Current
		if a != nil && a.Phase != Prepared || at == 0 && (r == nil || r.Daemon != router.Running) {
			return Runs{}, false
		}
		if r != nil {
			runs.OSPF[v], runs.RIB = r.Run, r.RIBRun
		}
	}
	return runs, true
}

// SurveyDue reports whether the running daemons have yet to be surveyed.
func (g *Group) SurveyDue() bool {
	runs, ok := g.Surveyable()
	return ok && runs != g.coverage.Of
}

// SetCoverage takes a survey, unless a daemon came or went while it was made.
func (g *Group) SetCoverage(c Coverage) {
	if runs, ok := g.Surveyable(); ok && runs == c.Of {
		g.coverage = c
	}
}

// Check lists what would lose traffic in a restart that began now, and in a crash if those are to be covered.
func (g *Group) Check(now time.Time) Findings {
	fs := g.checkRestart(now)
	if _, ok := g.Surveyable(); ok && g.machines[ospf.V2].config.Allows(Unplanned) {
		return append(fs, g.coverage.LoneCrashes...)
	}
	return fs
}

func (g *Group) checkRestart(now time.Time) (fs Findings) {
	for _, v := range g.InUse() {
		fs = g.merge(fs, v, g.machines[v].Check(now))
	}
	if g.SurveyDue() {
		fs.add(Transient, router.NeighborID{}, "", "the rest of the router has not been surveyed yet")
	} else if _, ok := g.Surveyable(); ok {
		fs = append(fs, g.coverage.Findings...)
	}
	return fs
}

// merge adds those of a version's findings that are new.
func (g *Group) merge(fs Findings, v ospf.Version, more Findings) Findings {
	type key struct {
		router.NeighborID
		problem string
	}
	known := make(map[key]bool, len(fs))
	for _, f := range fs {
		known[key{f.Neighbor, f.Problem}] = true
	}
	fs = slices.Clip(fs)
	for at, f := range g.label(v, more) {
		if !known[key{f.Neighbor, f.Problem}] && !known[key{f.Neighbor, more[at].Problem}] {
			fs = append(fs, f)
		}
	}
	return fs
}

// label tells OSPFv3's findings from OSPFv2's, on a router that has both.
func (g *Group) label(v ospf.Version, fs Findings) Findings {
	if v == ospf.V2 || len(g.InUse()) == 1 {
		return fs
	}
	fs = slices.Clone(fs)
	for at, f := range fs {
		if f.Neighbor == (router.NeighborID{}) && !strings.Contains(f.Problem, v.String()) {
			fs[at].Problem = v.String() + ": " + f.Problem
		}
	}
	return fs
}
