package restart

import (
	"maps"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

// forgetAfter is how long the record of a neighbour that has gone is kept.
const forgetAfter = 30 * 24 * time.Hour

const probeRemedy = "pillion ospfgr check --probe"

// Help is what a neighbour did when it was last asked for help. OSPF has no
// capability bit that every helper sets, so only asking finds out.
type Help string

// The kinds of help. The empty one is that of a neighbour that was never asked.
const (
	// Unverified: it acknowledged the grace-LSA, as some do that do not help.
	Unverified Help = "unverified"
	// Verified: it kept the adjacency through a restart, or answered a probe as a helper.
	Verified Help = "verified"
	// Refused: it did not acknowledge the grace-LSA.
	Refused Help = "refused"
)

// A HelperRecord is a neighbour's help with each kind of restart (RFC 3623 §3.1(4)).
type HelperRecord struct {
	Neighbor  router.NeighborID `json:"neighbor"`
	Planned   Help              `json:"planned,omitempty"`
	Unplanned Help              `json:"unplanned,omitempty"`
	Asked     time.Time         `json:"asked"`
}

func (h *HelperRecord) with(k Kind) *Help {
	if k == Planned {
		return &h.Planned
	}
	return &h.Unplanned
}

func (m *Machine) indexHelpers() {
	m.helperAt = make(map[router.NeighborID]int, len(m.record.Helpers))
	for at, record := range m.record.Helpers {
		m.helperAt[record.Neighbor] = at
	}
}

func (m *Machine) helperRecord(n router.NeighborID) HelperRecord {
	if at, known := m.helperAt[n]; known {
		return m.record.Helpers[at]
	}
	return HelperRecord{Neighbor: n}
}

// remember records a neighbour's help. The next Save stores it.
func (m *Machine) remember(now time.Time, n router.NeighborID, k Kind, help Help) {
	if _, known := m.helperAt[n]; !known {
		m.helperAt[n] = len(m.record.Helpers)
		m.record.Helpers = append(m.record.Helpers, HelperRecord{Neighbor: n})
	}
	record := &m.record.Helpers[m.helperAt[n]]
	*record.with(k), record.Asked = help, now
	switch {
	case k == Unplanned && help == Verified, k == Unplanned && help == Unverified && record.Planned == Refused:
		record.Planned = help // A router that helps with a crash helps with a planned restart.
	case k == Planned && help == Refused:
		record.Unplanned = ""
	}
}

// forgetGoneNeighbors bounds the record.
func (m *Machine) forgetGoneNeighbors(now time.Time) {
	m.record.Helpers = slices.DeleteFunc(m.record.Helpers, func(h HelperRecord) bool {
		_, n := m.router.Neighbor(h.Neighbor)
		return n == nil && now.Sub(h.Asked) > forgetAfter
	})
	m.indexHelpers()
}

// acknowledged takes a neighbour's acknowledgment, which ends a refusal.
func (m *Machine) acknowledged(now time.Time, n router.NeighborID) {
	m.helping[n] = true
	if record := m.helperRecord(n); *record.with(m.flood.kind) != Verified {
		m.remember(now, n, m.flood.kind, Unverified)
	}
}

// unanswered records who has not acknowledged, if they had the time to.
func (m *Machine) unanswered(now time.Time) {
	for _, n := range m.unacknowledged() {
		if now.Sub(m.flood.began) > settleFor {
			m.remember(now, n, m.flood.kind, Refused)
		}
	}
}

// dropped takes back what was known of a neighbour that lost its adjacency in
// a restart. It may have had a good reason, so that is no refusal.
func (m *Machine) dropped(now time.Time, n router.NeighborID) {
	record := m.helperRecord(n)
	for _, k := range []Kind{Planned, Unplanned} {
		if *record.with(k) == Verified {
			m.remember(now, n, k, Unverified)
		}
	}
}

// watchHelpers notes who has stopped helping. On a LAN, that need not end the restart.
func (m *Machine) watchHelpers() {
	maps.DeleteFunc(m.helping, func(id router.NeighborID, _ bool) bool {
		_, n := m.router.Neighbor(id)
		return n != nil && (n.Hello == router.OmitsUs || n.Hello == router.Silent)
	})
}

// helped credits a completed restart to the neighbours that acknowledged it and kept helping.
func (m *Machine) helped(now time.Time, a *Attempt) {
	for _, n := range a.Baseline.Helpers {
		if m.helping[n] {
			m.remember(now, n, a.Kind, Verified)
		}
	}
	m.forgetGoneNeighbors(now)
}

// Help returns what is known of a neighbour's help with the configured kinds of restart.
func (m *Machine) Help(n router.NeighborID) Help {
	switch record := m.helperRecord(n); {
	case record.Planned == Refused, record.Unplanned == Refused && (m.config.Allows(Unplanned) || record.Planned == ""):
		return Refused
	case record.Planned == Verified:
		return Verified
	}
	return Unverified
}

func (m *Machine) checkHelp(v router.Version, full []router.NeighborID) (fs Findings) {
	var unverified, plannedOnly []router.NeighborID
	for _, n := range full {
		switch help := m.Help(n); {
		case help == Refused:
			fs.add(Doubt, n, v.HelperRemedy()+"; then here: "+probeRemedy, "it did not acknowledge the last grace-LSA, so it does not help")
		case help == Unverified:
			unverified = append(unverified, n)
		case m.config.Allows(Unplanned) && m.helperRecord(n).Unplanned != Verified:
			plannedOnly = append(plannedOnly, n)
		}
	}
	if len(unverified) > 0 {
		fs.add(Warning, router.NeighborID{}, probeRemedy, "unverified, as they have not been seen to help: %s", names(unverified))
	}
	if len(plannedOnly) > 0 {
		fs.add(Warning, router.NeighborID{}, probeRemedy, "seen to help with a planned restart, but not yet with a crash: %s", names(plannedOnly))
	}
	return fs
}
