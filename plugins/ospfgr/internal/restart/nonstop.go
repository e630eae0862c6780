package restart

import (
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/nonstop"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// This file has what differs in a non-stop restart, where package nonstop keeps the adjacencies, and judges the topology.

// routesFollowWithin is how long after a change of an LSA the host counts the routes as possibly behind it.
const routesFollowWithin = 7 * time.Second

// A Method is how a restart keeps the adjacencies.
type Method string

// The methods.
const (
	Graceful Method = "graceful-restart"
	NonStop  Method = "non-stop"
)

func methodOf(nonStop bool) Method {
	if nonStop {
		return NonStop
	}
	return Graceful
}

// Method returns the one that the restart has.
func (v Verdict) Method() Method { return methodOf(v.NonStop) }

// A StandInState is that of the stand-in which the last BeginStandIn asked for.
type StandInState struct {
	Phase nonstop.Phase
	// Reason is why it gave up, or stepped aside early.
	Reason string
	// Changes is as for nonstop.Machine.
	Changes string
	// HostFailed is set if the host ended it. In the phase Loading, it never began.
	HostFailed bool
}

// SetStandIn gives the stand-in's state.
func (m *Machine) SetStandIn(s StandInState) { m.standIn = s }

// SetReadyProblem says why the host cannot be kept ready to stand in, or "".
func (m *Machine) SetReadyProblem(problem string) { m.readyProblem = problem }

// WantsReady reports whether the host is to be kept ready to stand in.
func (m *Machine) WantsReady() bool {
	return m.config.NonStop && m.config.Allows(Planned) && m.router != nil && m.router.Version.Number() == ospf.V2
}

// Method returns that of the restart in progress, or of one begun now.
func (m *Machine) Method() Method {
	if a := m.record.Current; a != nil {
		return a.Method()
	}
	return methodOf(m.WantsReady() && len(m.nonStopObstacles()) == 0)
}

// DaemonProgress returns what the stand-in is to know of the daemon's routes.
func (m *Machine) DaemonProgress() nonstop.Progress {
	switch a := m.record.Current; {
	case a == nil || a.Phase != Settling || m.router == nil || m.router.Daemon != router.Running:
		return nonstop.Frozen
	case m.released && m.fib.MissingOther == 0:
		return nonstop.RoutesBack
	}
	return nonstop.Routing
}

// nonStopObstacles lists why the host could not stand in.
func (m *Machine) nonStopObstacles() (found []router.Obstacle) {
	if m.readyProblem != "" {
		return []router.Obstacle{{Problem: m.readyProblem, Remedy: "restart pillion-host, of the same release as pillion-ospfgr"}}
	}
	found = slices.DeleteFunc(slices.Clone(m.router.StandIn.Obstacles), func(o router.Obstacle) bool { return o.Partial })
	for _, n := range m.router.Neighbors(router.Full) {
		if n.Helping {
			found = append(found, router.Obstacle{Problem: n.ID.String() + " is restarting, with this router's help"})
		}
	}
	return found
}

// canStandIn reports whether a restart that began now would be non-stop.
func (m *Machine) canStandIn() bool {
	return m.WantsReady() && m.router.StandIn.Whole && len(m.nonStopObstacles()) == 0
}

// checkNonStop is checkRunning for a non-stop restart.
func (m *Machine) checkNonStop(r *router.Router, b Baseline) (fs Findings) {
	if !r.StandIn.Whole {
		fs.add(Transient, router.NeighborID{}, "", "the database is not whole, as the host agent is still reading it")
	}
	if r.StandIn.Hung {
		fs.add(Doubt, router.NeighborID{}, "look at the OSPF daemon", "the OSPF daemon hangs")
	}
	for _, o := range r.StandIn.Obstacles {
		fs.add(Doubt, router.NeighborID{}, o.Remedy, "%s", o.Problem)
	}
	return append(fs, checkAdjacencies(r, b, checkSequenceLead)...)
}

// checkSequenceLead finds a cryptographic sequence number that the stand-in could not bring a new daemon's up to in time.
func checkSequenceLead(i router.Interface, n router.Neighbor) (fs Findings) {
	const most = 20000 // a second's lockout for each number
	if i.Lockout > most*time.Second {
		fs.add(Doubt, n.ID, "restart the OSPF daemon in a maintenance window, which loses traffic",
			"the cryptographic sequence number is %d ahead of the clock, and a new daemon may not catch up in time", i.Lockout/time.Second)
	}
	return fs
}

// adviseOnNonStop goes with the findings of a graceful restart.
func (m *Machine) adviseOnNonStop(r *router.Router) (fs Findings) {
	if m.WantsReady() {
		for _, o := range m.nonStopObstacles() {
			fs.add(Doubt, router.NeighborID{}, o.Remedy, "a restart would need the neighbours' help, and not be non-stop: %s", o.Problem)
		}
		return fs
	}
	for _, n := range r.Neighbors(router.Full) {
		if r.Version.Number() == ospf.V2 && !m.config.NonStop && (r.Version.HelperObstacle(n) != nil || m.Help(n.ID) == Refused) {
			fs.add(Warning, router.NeighborID{}, "pillion set /ospfgr/config/non-stop true", "a non-stop restart needs no help from any neighbour, and no `capability opaque`")
			break
		}
	}
	return fs
}

// beginStandIn is for a daemon that has ended or hangs. mayAskForHelp says whether a graceful restart can take its place.
func (m *Machine) beginStandIn(a *Attempt, mayAskForHelp bool) {
	m.standIn, m.began, m.mayAskForHelp, m.flood = StandInState{}, true, mayAskForHelp, nil
	m.do(BeginStandIn{a.Run})
}

// daemonHung begins an unplanned restart for a daemon that may yet wake.
func (m *Machine) daemonHung(now time.Time, s *lastRun) {
	reason, detail := m.countCrash(now)
	if reason == "" && !m.fib.Synced {
		reason, detail = NotProtected, "the routes were not all retained"
	}
	if reason != "" {
		m.conclude(Verdict{ID: m.record.nextID(), Kind: Unplanned, NonStop: true, Started: now, Reason: reason, Detail: detail}, false)
		return
	}
	a := m.begin(now, Unplanned, Away, s.run, s.baseline)
	a.NonStop, m.hung = true, true
	m.beginStandIn(a, false)
	m.do(Hold{Until: a.Deadline, Hung: true}, Save{})
	m.note("the OSPF daemon hangs; standing in for up to %v", m.config.Interval)
}

// stepNonStop takes the place of stepRestarting and stepSettling, until the stand-in has stepped aside.
func (m *Machine) stepNonStop(now time.Time, a *Attempt) {
	r, s := m.router, m.standIn
	switch {
	case s.HostFailed && s.Phase == nonstop.Loading && m.mayAskForHelp && r.Daemon < router.Restarting:
		a.NonStop, m.flood = false, announce(now, a)
		m.arm()
		m.do(Save{})
		m.note("%s; asking %d neighbours for a grace period instead", s.Reason, len(a.Baseline.Helpers))
		return
	case s.HostFailed:
		m.giveUp(now, HostFailure, s.Reason)
		return
	case s.Phase == nonstop.GaveUp:
		m.giveUp(now, TopologyChanged, s.Reason)
		return
	}
	for _, n := range a.Baseline.Helpers {
		if i := r.Interface(n.Interface); i != nil && !i.LinkUp && a.Phase != Settling {
			m.fallBack(now, TopologyChanged, i.ID.Name+" went down")
			return
		}
	}
	if r.Ended(a.Run) && (a.Phase != Away || m.hung) && !m.daemonEndedAgain(now, a) {
		return
	}
	switch {
	case a.Phase == Away && r.Daemon >= router.Restarting && !r.StandIn.Hung:
		a.Run, m.hung = r.Run, false
		m.enter(now, Resyncing)
		m.note("the OSPF daemon is back, and resynchronising")
	case a.Phase == Resyncing && s.Phase == nonstop.Relaying && r.Daemon == router.Running && len(a.Baseline.awaited(r)) == 0:
		m.exit(now, Completed, fmt.Sprintf("no neighbour saw the restart, and all %d adjacencies are Full again", len(a.Baseline.Adjacencies)))
	case a.Phase == Resyncing && s.Phase != nonstop.Relaying && now.Sub(m.since) > a.Baseline.ResyncLimit:
		m.fallBack(now, TimedOut, "the OSPF daemon did not form its adjacencies with the stand-in; compare its configuration with the last one's")
	case a.Phase == Settling && !m.released && m.routesSettled(now, a):
		m.released = true
		m.do(Release{AwaitOtherProtocols: true})
	}
}

// giveUp is fallBack for a stand-in that has reset the adjacencies, which undoes even a completed restart.
func (m *Machine) giveUp(now time.Time, reason Reason, detail string) {
	m.record.Current.Reason = ""
	m.fallBack(now, reason, detail)
}

// daemonEndedAgain takes the end of a daemon that hung, or that was new. It reports whether the restart goes on.
func (m *Machine) daemonEndedAgain(now time.Time, a *Attempt) (goesOn bool) {
	reason, detail := m.deliberateStop(a.Run)
	if reason == "" && !m.hung {
		reason, detail = m.countCrash(now)
	}
	if reason != "" {
		m.giveUp(now, reason, detail)
		return false
	}
	a.Reason, a.Detail, a.Resynchronised = "", "", false
	m.hung, m.released, m.lastRun = false, false, nil
	m.enter(now, Away)
	m.arm()
	m.do(Hold{Until: a.Deadline})
	m.note("the OSPF daemon has died")
	return true
}

// standingIn reports whether the restart in progress has a stand-in at work, or one that has yet to be accounted for.
func (m *Machine) standingIn() bool {
	a := m.record.Current
	return a != nil && a.NonStop && !a.AwaitsStop() && m.standIn.Phase != nonstop.SteppedAside
}
