package restart

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

func (s *sim) wantHelp(id ospf.ID, want Help) {
	s.t.Helper()
	if got := s.m.Help(s.neighbor(id).ID); got != want {
		s.t.Errorf("the help of %s is %s, want %s", id, got, want)
	}
}

// reoriginate floods a neighbour's router-LSA again, with the same content.
func (s *sim) reoriginate(id ospf.ID) {
	l, _ := s.r.Version.RouterLSA(s.r.LSDB, area, id)
	l.Sequence++
	s.r.LSDB.Install(area, l, true)
}

func (s *sim) probe() {
	s.t.Helper()
	if err := s.m.Probe(s.now); err != nil {
		s.t.Fatal(err)
	}
	s.pass(time.Second)
}

func (s *sim) wantProbeOver() {
	s.t.Helper()
	s.pass(ackTimeout + reoriginateWithin + time.Second)
	for _, i := range s.r.Interfaces {
		if !i.Grace.Flushed() {
			s.t.Errorf("left the grace-LSA on %s", i.ID.Name)
		}
	}
	if s.m.Probing() || len(s.verdicts) > 0 || s.prepared > 0 {
		s.t.Errorf("probing: %v, verdicts %+v, prepared %d times", s.m.Probing(), s.verdicts, s.prepared)
	}
}

// A helper that gave up early is Full again before its LSA without the link arrives.
func TestVerdictFollowsTheLSAsUntilTheRelease(t *testing.T) {
	s := newSim(t)
	s.crash()
	s.start()
	s.full(left, right)
	s.wantPhase(Settling)
	s.routerLSA(left)
	s.step()
	s.full(left)
	s.r.Daemon, s.fib.MissingOSPF = router.Running, 1
	s.pass(settleFor + time.Second)
	s.wantPhase(Settling) // The routes are still awaited for as long.
	s.pass(missingRoutesFor)
	s.wantEnd(TopologyChanged)
	s.wantHelp(left, Unverified)
}

// Missing routes are worth the wait only if every adjacency is back.
func TestRoutesAreAwaitedAfterHelpEnded(t *testing.T) {
	for _, back := range []bool{true, false} {
		s := newSim(t)
		s.crash()
		s.start()
		s.full(right)
		s.routerLSA(left)
		s.step()
		s.wantPhase(Settling)
		if back {
			s.full(left)
		}
		s.r.Daemon, s.fib.MissingOSPF = router.Running, 1
		s.pass(settleFor + time.Second)
		if back {
			s.wantPhase(Settling)
			s.pass(missingRoutesFor)
		}
		s.wantEnd(TopologyChanged)
	}
}

// The host withholds the flush while a helper is in Loading, which may outlast flushFor.
func TestTheFlushOutlastsASlowHelper(t *testing.T) {
	s := newSim(t)
	s.crash()
	s.pass(time.Second)
	s.deaf[left] = true
	s.resync()
	s.pass(2 * flushFor)
	s.sent = nil
	s.pass(2 * slowRetransmit)
	if len(s.sent) == 0 || !s.sent[0].LSA.Flushed() {
		t.Errorf("sent %+v, want the flush again", s.sent)
	}
	s.pass(loadingFor)
	if s.m.Busy() {
		t.Error("the flush goes on for ever")
	}
}

func TestHelpIsRemembered(t *testing.T) {
	s := newSim(t)
	s.wantHelp(left, Unverified)
	if !s.m.Check(s.now).Protected() {
		t.Errorf("an unverified neighbour alone is no reason: %+v", s.m.Check(s.now))
	}
	s.crash()
	s.resync()
	s.restartPlugin()
	s.wantHelp(left, Verified)
	if findings := s.m.Check(s.now); len(findings) > 0 {
		t.Errorf("%+v", findings)
	}

	s.deaf[right] = true
	_ = s.prepare()
	s.pass(ackTimeout + time.Second)
	s.now = s.now.Add(48 * time.Hour)
	s.restartPlugin()
	s.wantHelp(left, Verified)
	s.wantHelp(right, Refused)
}

// A restart may be over before a neighbour that does not help has noticed it.
func TestNoCreditWithoutAnAcknowledgment(t *testing.T) {
	s := newSim(t)
	s.deaf[right] = true
	s.crash()
	s.resync()
	s.wantEnd(Completed)
	s.wantHelp(right, Unverified)
}

func TestNoCreditForAnEarlierAcknowledgment(t *testing.T) {
	for name, earlier := range map[string]func(*sim){
		"probe": func(s *sim) { s.probe(); s.wantProbeOver() },
		"restart": func(s *sim) {
			s.crash()
			s.pass(time.Second)
			s.m.Abort(s.now, Aborted, "")
			s.perform()
			s.resync()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t)
			earlier(s)
			s.deaf[right] = true
			s.crash()
			s.resync()
			s.wantEnd(Completed)
			s.wantHelp(left, Verified)
			s.wantHelp(right, Unverified)
		})
	}
}

// A Full neighbour that our LSAs do not list can stop helping without ending the restart.
func TestNoCreditToWhoStoppedHelping(t *testing.T) {
	s := newSim(t)
	s.networkLSA(self)
	s.step()
	s.crash()
	s.pass(time.Second)
	s.neighbor(right).Hello = router.OmitsUs
	s.step()
	s.neighbor(right).Hello = router.ListsUs
	s.resync()
	s.wantEnd(Completed)
	s.wantHelp(left, Verified)
	s.wantHelp(right, Unverified)
}

func TestProbe(t *testing.T) {
	s := newSim(t)
	s.probe()
	s.reoriginate(left)
	s.wantProbeOver()
	s.restartPlugin()
	s.wantHelp(left, Verified)
	s.wantHelp(right, Unverified)

	s.deaf[left] = true
	s.probe()
	s.reoriginate(left)
	s.wantProbeOver()
	s.wantHelp(left, Refused)
	if s.m.Check(s.now).Protected() {
		t.Error("protected, with a neighbour that does not help")
	}

	// A neighbour that helps with planned restarts only suits restart-support planned.
	s.c.Support = SupportPlanned
	s.step()
	s.wantHelp(left, Verified)
}

func TestProbeGivesNoVerdictAfterAChange(t *testing.T) {
	s := newSim(t)
	s.deaf[left] = true
	s.probe()
	s.pass(ackTimeout - 2*time.Second)
	s.r.LSDB.Changed = s.now
	s.wantProbeOver()
	if s.m.ProbeError() == nil {
		t.Error("no error")
	}
	s.wantHelp(left, Unverified)
}

func TestCrashDuringAProbe(t *testing.T) {
	s := newSim(t)
	s.deaf[left] = true
	s.probe()
	s.deaf[left] = false
	s.crash()
	s.wantPhase(Away)
	if g, _ := ospf.ParseGrace(s.r.Interfaces[0].Grace.Body); g.Period != s.c.Interval || s.r.Interfaces[0].Grace.Flushed() {
		t.Errorf("the grace-LSA is %+v", g)
	}
	s.resync()
	s.wantEnd(Completed)
}

func TestGapsDoNotStopARestart(t *testing.T) {
	gap := Finding{Severity: Doubt, Problem: "BFD", Traffic: "all", Faults: []Fault{OSPFDaemon}}
	for kind, stop := range map[Kind]func(*sim){
		Planned:   func(s *sim) { _ = s.prepare(); s.pass(time.Second); s.end(true, false) },
		Unplanned: (*sim).crash,
	} {
		s := newSim(t)
		s.gaps = Findings{gap}
		if s.step(); s.g.Check(s.now).Protected() {
			t.Errorf("%s: protected", kind)
		}
		stop(s)
		s.restartPlugin()
		s.resync()
		v := s.wantEnd(Completed)
		if got, _ := v.Findings.First(Doubt); v.Kind != kind || !cmp.Equal(got.Faults, gap.Faults) {
			t.Errorf("%s: %+v", kind, v)
		}
	}
}

func TestNotProtectedUntilSurveyed(t *testing.T) {
	s := newSim(t)
	s.unsurveyed = true
	s.crash()
	s.resync()
	if s.g.Check(s.now).Protected() {
		t.Error("protected by the survey of another run")
	}
	if err := s.prepare(); err != nil {
		t.Error(err)
	}
}

func TestNoFlushToWhoDroppedTheAdjacency(t *testing.T) {
	s := newSim(t)
	s.crash()
	s.sent, s.neighbor(left).Hello = nil, router.OmitsUs
	s.pass(time.Second)
	if s.wantEnd(TopologyChanged); len(s.sentOn("eth1")) > 0 || len(s.sentOn("eth2")) == 0 {
		t.Error("want the flush on eth2 alone")
	}
}
