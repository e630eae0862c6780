package restart

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A dualStack has a sim for each version, on one clock.
type dualStack struct{ v2, v3 *sim }

func newDualStack(t *testing.T) dualStack {
	v2 := newSim(t)
	d := dualStack{v2, joinSim(t, v2.g, ospf.V3)}
	d.pass(3 * time.Second)
	return d
}

func (d dualStack) pass(duration time.Duration) {
	for range duration / (100 * time.Millisecond) {
		d.v2.now = d.v2.now.Add(100 * time.Millisecond)
		d.v3.now = d.v2.now
		d.v2.step()
		d.v3.step()
	}
}

func (d dualStack) resync(s *sim) {
	s.start()
	s.full(left, right)
	s.r.Daemon = router.Running
	d.pass(3 * time.Second)
}

// wantVerdict demands that there was one, with those reasons in its parts.
func (d dualStack) wantVerdict(want Reason, parts ...Reason) {
	d.v2.t.Helper()
	verdicts, ledger := slices.Concat(d.v2.verdicts, d.v3.verdicts), d.v2.g.Record().Ledger
	if len(verdicts) != 1 || verdicts[0].Reason != want || ledger.Open != nil || ledger.Graceful+ledger.Fallback != 1 ||
		!slices.EqualFunc(verdicts[0].Parts, parts, func(p Part, r Reason) bool { return p.Reason == r }) {
		d.v2.t.Errorf("want %s of %s, have %+v and %+v", want, parts, verdicts, ledger)
	}
}

func TestBothVersionsHaveOneVerdict(t *testing.T) {
	d := newDualStack(t)
	if err := d.v2.prepare(); err != nil {
		t.Fatal(err)
	}
	d.v3.perform()
	d.pass(time.Second)
	d.v2.end(true, false)
	d.v3.end(true, false)
	d.resync(d.v2)
	if p := d.v2.g.Progress(); p == nil || p.Phase != Away {
		t.Fatalf("with ospf6d away, the progress is %+v", p)
	}
	d.resync(d.v3)
	d.wantVerdict(Completed, Completed, Completed)
}

func TestOneVersionRestartsAlone(t *testing.T) {
	d := newDualStack(t)
	d.v3.crash()
	d.resync(d.v3)
	if d.wantVerdict(Completed, Completed); len(d.v2.sent) > 0 {
		t.Error("OSPFv2 sent a grace-LSA")
	}
}

func TestThePartThatFailsDecides(t *testing.T) {
	d := newDualStack(t)
	d.v2.crash()
	d.v3.crash()
	d.resync(d.v2)
	d.pass(d.v3.c.Interval)
	d.wantVerdict(TimedOut, Completed, TimedOut)
}

func TestAFailedNeighborEndsBoth(t *testing.T) {
	d := newDualStack(t)
	d.v2.crash()
	d.v3.crash()
	d.v2.g.NeighborFailed(d.v2.now, "silence")
	d.v2.perform()
	d.v3.perform()
	d.pass(time.Second)
	if ledger := d.v2.g.Record().Ledger; ledger.Last.Reason != TopologyChanged || ledger.Fallback != 1 || !d.v2.fib.HoldEnd.IsZero() || !d.v3.fib.HoldEnd.IsZero() {
		t.Errorf("%+v", ledger)
	}
}

// OSPFv2 is still restarted gracefully, and the finding names OSPFv3.
func TestTheSecondVersionMayRefuse(t *testing.T) {
	d := newDualStack(t)
	d.v3.r.Obstacles = []router.Obstacle{{Problem: "no state file"}}
	d.pass(time.Second)
	if f, _ := d.v2.g.Check(d.v2.now).First(Blocking); !strings.HasPrefix(f.Problem, "OSPFv3: ") {
		t.Errorf("%+v", f)
	}
	if err := d.v2.prepare(); err != nil || d.v3.m.Record().Current != nil {
		t.Errorf("%v; OSPFv3 has %+v", err, d.v3.m.Record().Current)
	}
	d.v2.wantPhase(Preparing)
}

// After zebra's crash the daemon is prepared, so the stop that follows is graceful. So is its own crash at that moment.
func TestTheStopAfterARIBCrashIsGraceful(t *testing.T) {
	for _, orderly := range []bool{true, false} {
		s := newSim(t)
		s.r.RIBRun, s.r.StopExpected = 0, true
		s.step()
		s.wantPhase(Preparing)
		s.end(orderly, false)
		s.r.RIBRun, s.r.StopExpected = 2, false
		s.resync()
		if v := s.wantEnd(Completed); v.Kind != Unplanned || s.prepared != 1 {
			t.Errorf("%+v after %d preparations", v, s.prepared)
		}
	}
	s := newSim(t)
	s.c.Support, s.r.RIBRun, s.r.StopExpected = SupportPlanned, 0, true
	if s.step(); s.prepared > 0 {
		t.Error("crashes are not to be covered")
	}
}

func TestLoneCrashesAreOnlyForCheck(t *testing.T) {
	s := newSim(t)
	isNote := func(f Finding) bool { return f.Problem == "staticd" }
	s.g.coverage.LoneCrashes = Findings{{Severity: Warning, Problem: "staticd"}}
	s.unsurveyed = true
	if !slices.ContainsFunc(s.g.Check(s.now), isNote) {
		t.Error("check lacks the note")
	}
	if err := s.prepare(); err != nil || slices.ContainsFunc(s.g.Progress().Findings, isNote) {
		t.Errorf("%v; the restart has %v", err, s.g.Progress())
	}
}
