package restart

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

// A Severity is how much a finding matters.
type Severity int

// The severities, from the least.
const (
	// Warning does not stop a graceful restart.
	Warning Severity = iota + 1
	// Transient stops one now, and should pass by itself within seconds.
	Transient
	// Doubt probably makes one lose packets, but it is worth trying.
	Doubt
	// Blocking stops one until the operator acts.
	Blocking
)

func (s Severity) String() string {
	return map[Severity]string{Warning: "warning", Transient: "passing", Doubt: "doubt", Blocking: "blocking"}[s]
}

// A Fault is which daemons go away.
type Fault string

// The faults.
const (
	OSPFDaemon Fault = "ospf-daemon"
	AllDaemons Fault = "all-daemons"
)

// A Finding is something that bears on a graceful restart.
type Finding struct {
	Severity Severity `json:"severity"`
	// Neighbor is zero for a finding about the whole router.
	Neighbor router.NeighborID `json:"neighbor,omitzero"`
	Problem  string            `json:"problem"`
	Remedy   string            `json:"remedy,omitempty"`
	// Traffic, if set, is lost in Faults even though OSPF restarts gracefully.
	Traffic string  `json:"traffic,omitempty"`
	Faults  []Fault `json:"faults,omitempty"`
	// WaitOnly marks a Transient finding that a planned restart waits for, but in the end goes ahead in spite of.
	WaitOnly bool `json:"-"`
}

func (f Finding) String() string {
	if f.Neighbor == (router.NeighborID{}) {
		return f.Problem
	}
	return fmt.Sprintf("%s: %s", f.Neighbor, f.Problem)
}

// Findings is the result of a check.
type Findings []Finding

// First returns the first finding of a severity.
func (fs Findings) First(s Severity) (Finding, bool) {
	if i := slices.IndexFunc(fs, func(f Finding) bool { return f.Severity == s }); i >= 0 {
		return fs[i], true
	}
	return Finding{}, false
}

// MostSevere returns as many findings as are worth storing or publishing, from the most severe.
func (fs Findings) MostSevere() Findings {
	const most = 100
	sorted := slices.SortedStableFunc(slices.Values(fs), func(a, b Finding) int { return cmp.Compare(b.Severity, a.Severity) })
	return sorted[:min(len(sorted), most)]
}

// Protected reports whether a restart begun now would lose no traffic.
func (fs Findings) Protected() bool {
	return !slices.ContainsFunc(fs, func(f Finding) bool { return f.Severity > Warning })
}

func (fs *Findings) add(s Severity, n router.NeighborID, remedy, format string, args ...any) {
	*fs = append(*fs, Finding{Severity: s, Neighbor: n, Problem: fmt.Sprintf(format, args...), Remedy: remedy})
}
