package restart

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

// stableFor covers the delayed acknowledgment of a changed LSA. Until that is
// sent, a strict helper refuses (RFC 3623 §3.1(2)).
const stableFor = 2 * time.Second

// Check lists what bears on the graceful restart of this version of OSPF, were it to begin now.
func (m *Machine) Check(now time.Time) (fs Findings) {
	var whole router.NeighborID
	if !m.config.Enabled {
		fs.add(Blocking, whole, "pillion set /ospfgr/config/enabled true", "ospfgr is not enabled")
	}
	if cmp.Or(m.config.Support, SupportNone) == SupportNone {
		fs.add(Blocking, whole, "pillion set /ospfgr/config/restart-support planned", "restart-support is none")
	}
	r := m.router
	if r == nil {
		fs.add(Blocking, whole, "start pillion-host, then run `pillion doctor`", "the host agent cannot be reached")
		return fs
	}
	if a := m.record.Current; a != nil && a.Phase != Prepared {
		fs.add(Transient, whole, "pillion ospfgr wait", "a restart is in progress")
		return fs
	}
	switch r.Daemon {
	case router.Running:
	case router.Restarting:
		fs.add(Transient, whole, "", "the OSPF daemon is in restarting mode")
		return fs
	default:
		if len(r.Obstacles) == 0 {
			fs.add(Blocking, whole, "pillion doctor", "OSPF is not running")
		}
		return append(fs, obstacles(r)...)
	}
	if r.RIBRun == 0 {
		fs.add(Blocking, whole, "pillion doctor", "the daemon that installs routes is not running")
	} else if !m.rib.until.IsZero() {
		fs.add(Doubt, whole, "pillion ospfgr restart", "the daemon that installs routes has restarted alone, and OSPF's routes are held for a time only")
	}
	switch {
	case !m.config.Allows(Planned):
	case m.fib.Problem != "":
		fs.add(Blocking, whole, "pillion doctor", "routes cannot be retained: %s", m.fib.Problem)
	case !m.fib.Synced:
		fs.add(Transient, whole, "", "routes are not yet retained")
	}
	nonStop := m.Method() == NonStop
	if now.Sub(r.LSDB.Changed) < stableFor && !nonStop {
		fs.add(Transient, whole, "", "the topology has just changed")
	}
	if m.config.Allows(Unplanned) && len(m.recentCrashes(now))+1 >= crashLoopCount {
		fs.add(Doubt, whole, "find out why it crashes", "the OSPF daemon is close to a crash loop; its next crash will not be graceful")
	}
	if !nonStop {
		return append(fs, m.checkRunning(r, takeBaseline(r))...)
	}
	fs = append(fs, m.checkNonStop(r, takeBaseline(r))...)
	if now.Sub(r.LSDB.LinksChanged) < routesFollowWithin {
		fs = append(fs, Finding{Severity: Transient, Problem: "the topology has just changed", WaitOnly: true})
	}
	return fs
}

func obstacles(r *router.Router) (fs Findings) {
	for _, o := range r.Obstacles {
		severity := Blocking
		if o.Partial {
			severity = Doubt
		}
		fs.add(severity, router.NeighborID{}, o.Remedy, "%s", o.Problem)
	}
	return fs
}

// checkRunning is the part of a graceful restart's check that holds for a crash too.
func (m *Machine) checkRunning(r *router.Router, b Baseline) Findings {
	return slices.Concat(obstacles(r), m.checkHelp(r.Version, b.Helpers), checkAdjacencies(r, b, m.checkHelper), m.adviseOnNonStop(r))
}

// checkAdjacencies is for either method. more adds the method's own findings about a Full neighbour.
func checkAdjacencies(r *router.Router, b Baseline, more func(router.Interface, router.Neighbor) Findings) (fs Findings) {
	if len(b.Helpers) == 0 {
		fs.add(Transient, router.NeighborID{}, "see why in `"+r.Version.NeighborsCommand()+"`", "no neighbour is Full")
	}
	listed := make(map[router.NeighborID]*router.Adjacency, len(b.Adjacencies))
	// On another router's LAN, our LSAs list only the Designated Router.
	otherLAN := map[router.InterfaceID]bool{}
	for at, a := range b.Adjacencies {
		listed[a.Neighbor] = &b.Adjacencies[at]
		if a.Designated != 0 && a.Designated != a.Self {
			otherLAN[a.Neighbor.Interface] = true
		}
	}
	for i, n := range r.Neighbors(router.ExStart) {
		if n.State == router.Full {
			fs = slices.Concat(fs, more(i, n), checkAdjacency(r, i, n, listed[n.ID], otherLAN[i.ID]))
		} else {
			fs.add(Transient, n.ID, "if this lasts, compare the two MTUs", "the adjacency is in %s, and would change the topology by coming up", n.State)
		}
	}
	return fs
}

func (m *Machine) checkHelper(i router.Interface, n router.Neighbor) (fs Findings) {
	if o := m.router.Version.HelperObstacle(n); o != nil {
		fs.add(Blocking, n.ID, o.Remedy, "%s", o.Problem)
	}
	if i.Dead >= m.config.Interval {
		fs.add(Warning, n.ID, "pillion set /ospfgr/config/restart-interval SECONDS",
			"restart-interval is no longer than the dead interval of %v, which a new daemon may wait out before it forms the adjacency", i.Dead)
	}
	if need := i.Lockout + i.Dead; i.Lockout > 0 && need >= m.config.Interval {
		fs.add(Blocking, n.ID, fmt.Sprintf("pillion set /ospfgr/config/restart-interval %d", min((2*need)/time.Second, 1800)),
			"it would reject a new daemon's packets for %v, as the cryptographic sequence number is ahead of the clock", i.Lockout)
	}
	if n.Retransmissions > 0 {
		fs.add(Warning, n.ID, "", "it has yet to acknowledge %d LSAs", n.Retransmissions)
	}
	return fs
}

func checkAdjacency(r *router.Router, i router.Interface, n router.Neighbor, listed *router.Adjacency, otherLAN bool) (fs Findings) {
	if i.SendProblem != "" {
		fs.add(Transient, n.ID, "if this outlasts a Hello interval, check the interface's authentication", "%s", i.SendProblem)
	} else if n.Hello != router.ListsUs {
		fs.add(Transient, n.ID, "", "no Hello of its that lists this router has been read yet")
	}
	if listed != nil {
		if why := r.Version.Contradiction(r.LSDB, *listed); why != "" {
			fs.add(Transient, n.ID, "", "%s yet", why)
		}
	} else if !otherLAN {
		fs.add(Transient, n.ID, "", "this router's LSAs do not list the adjacency yet")
	}
	return fs
}
