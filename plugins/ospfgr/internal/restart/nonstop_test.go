package restart

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/nonstop"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

// reachNonStop is reach for a router whose neighbours cannot help.
func reachNonStop(t *testing.T, p Phase) *sim {
	t.Helper()
	s := newSim(t)
	s.c.NonStop, s.r.StandIn.Whole, s.neighbor(left).Opaque = true, true, false
	s.step()
	switch p {
	case idle:
		return s
	case Prepared:
		_ = s.prepare()
	default:
		s.crash()
		s.standIn.Phase = nonstop.StandingIn
	}
	if p == Resyncing || p == Settling {
		s.start()
	}
	if p == Settling {
		s.becomeFull()
	}
	s.wantPhase(p)
	return s
}

func (s *sim) becomeFull() {
	s.standIn.Phase, s.r.Daemon = nonstop.Relaying, router.Running
	s.full(left, right)
}

func (s *sim) hang(hung bool) {
	s.r.StandIn.Hung = hung
	s.step()
}

// Each case is a row of the second table in the package comment.
func TestNonStopPhaseTable(t *testing.T) {
	standing := []Phase{Away, Resyncing, Settling}
	for _, row := range []struct {
		from   []Phase
		event  string
		do     func(*sim)
		next   Phase
		reason Reason
	}{
		{[]Phase{idle}, "prepare", func(s *sim) { _ = s.prepare() }, Prepared, ""},
		{[]Phase{Prepared}, "stop", func(s *sim) { s.end(true, false) }, Away, ""},
		{[]Phase{idle, Prepared}, "hang", func(s *sim) { s.hang(true) }, Away, ""},
		{[]Phase{idle}, "hang, wake", func(s *sim) { s.hang(true); s.hang(false) }, Resyncing, ""},
		{[]Phase{idle}, "hang, die", func(s *sim) { s.hang(true); s.r.StandIn.Hung = false; s.crash(); s.start() }, Resyncing, ""},
		{[]Phase{idle}, "hang, shut down", func(s *sim) { s.hang(true); s.end(true, false) }, idle, ShutDown},
		{[]Phase{idle, Resyncing, Settling}, "crash", (*sim).crash, Away, ""},
		{[]Phase{Away}, "a change", func(s *sim) { s.m.TopologyChange(s.now, router.Change{WhileDown: true}) }, Away, ""},
		{[]Phase{Resyncing}, "Full", (*sim).becomeFull, Settling, Completed},
		{[]Phase{Resyncing}, "no adjacency", func(s *sim) { s.pass(time.Minute) }, idle, TimedOut},
		{[]Phase{Resyncing, Settling}, "shut down", func(s *sim) { s.end(true, false) }, idle, ShutDown},
		{[]Phase{Resyncing}, "two crashes", func(s *sim) { s.crash(); s.start(); s.crash() }, idle, CrashLoop},
		{[]Phase{Settling}, "routes", func(s *sim) { s.pass(settleFor); s.standIn.Phase = nonstop.SteppedAside; s.step() }, idle, Completed},
		{[]Phase{Away, Resyncing}, "link down", func(s *sim) { s.r.Interfaces[0].LinkUp = false; s.step() }, idle, TopologyChanged},
		{[]Phase{Away, Resyncing}, "abort", func(s *sim) { s.m.Abort(s.now, Aborted, ""); s.perform() }, idle, Aborted},
		{[]Phase{Away}, "expiry", func(s *sim) { s.pass(s.c.Interval) }, idle, TimedOut},
		{standing, "giving up", func(s *sim) { s.standIn.Phase = nonstop.GaveUp; s.step() }, idle, TopologyChanged},
		{standing, "host failure", func(s *sim) { s.standIn.HostFailed = true; s.step() }, idle, HostFailure},
		{standing, "new plugin", (*sim).restartPlugin, idle, HostFailure},
	} {
		for _, from := range row.from {
			s := reachNonStop(t, from)
			row.do(s)
			record := s.m.Record()
			phase, verdict := idle, record.Last
			if record.Current != nil {
				phase, verdict = record.Current.Phase, &record.Current.Verdict
			} else if left := s.standIn; left != nil && left.Phase != nonstop.SteppedAside || !s.fib.HoldEnd.IsZero() || s.armed != nil {
				t.Errorf("%s in %s left the stand-in %v, the hold %v, the arming %v", row.event, from, left, s.fib.HoldEnd, s.armed)
			}
			if phase != row.next || verdict.Reason != row.reason || !verdict.NonStop || len(s.sent)+s.prepared > 0 {
				t.Errorf("%s in %s gave %s with %+v and %d grace-LSAs, want %s with %q", row.event, from, phase, verdict, len(s.sent), row.next, row.reason)
			}
		}
	}
}

// The stand-in may step aside only when every protocol's routes are back.
func TestDaemonProgress(t *testing.T) {
	s := reachNonStop(t, Resyncing)
	s.fib.MissingOther = 1
	for want, step := range []func(){func() {}, func() { s.becomeFull(); s.pass(2 * settleFor) }, func() { s.fib.MissingOther = 0; s.step() }} {
		if step(); s.m.DaemonProgress() != nonstop.Progress(want) {
			t.Errorf("the progress is %d, want %d", s.m.DaemonProgress(), want)
		}
	}
}

// Where the host cannot stand in, known beforehand or not, the neighbours are asked for help.
func TestNonStopFallsBackToGraceful(t *testing.T) {
	for name, crash := range map[string]func(*sim){
		"an obstacle":    func(s *sim) { s.r.StandIn.Obstacles = []router.Obstacle{{Problem: "no fence"}}; s.step(); s.crash() },
		"a partial LSDB": func(s *sim) { s.r.StandIn.Whole = false; s.step(); s.crash() },
		"an older agent": func(s *sim) { s.m.SetReadyProblem("unknown method"); s.step(); s.crash() },
		"a late failure": func(s *sim) { s.crash(); s.standIn.HostFailed = true; s.step() },
	} {
		s := reachNonStop(t, idle)
		s.neighbor(left).Opaque = true
		s.step()
		crash(s)
		s.pass(time.Second)
		s.resync()
		if v := s.wantEnd(Completed); v.NonStop || len(s.sent) == 0 {
			t.Errorf("%s: %+v, with %d grace-LSAs", name, v, len(s.sent))
		}
	}
}

func TestNonStopCheck(t *testing.T) {
	for want, change := range map[string]func(*sim){
		"":                          func(*sim) {},
		"database is not whole":     func(s *sim) { s.r.StandIn.Whole = false },
		"not be non-stop: no fence": func(s *sim) { s.r.StandIn.Obstacles = []router.Obstacle{{Problem: "no fence"}} },
		"with this router's help":   func(s *sim) { s.neighbor(left).Helping = true },
		"topology has just changed": func(s *sim) { s.r.LSDB.LinksChanged = s.now },
		"ahead of the clock":        func(s *sim) { s.r.Interfaces[0].Lockout = 6 * time.Hour },
		"non-stop restart needs no": func(s *sim) { s.c.NonStop = false },
	} {
		s := reachNonStop(t, idle)
		s.r.LSDB.Changed = s.now // as by a new external
		change(s)
		s.step()
		fs := s.g.Check(s.now)
		if fs.Protected() != (want == "") || want != "" && !slices.ContainsFunc(fs, func(f Finding) bool { return strings.Contains(f.Problem, want) }) {
			t.Errorf("want %q in %v", want, fs)
		}
	}
}

// A network that never holds still delays `prepare`, and does not stop it.
func TestNonStopPreparesInChurn(t *testing.T) {
	s := reachNonStop(t, idle)
	s.r.LSDB.LinksChanged = s.now
	if _, err := s.g.Prepare(s.now, true); err == nil {
		t.Fatal("a patient caller was not made to wait")
	}
	if err := s.prepare(); err != nil {
		t.Fatal(err)
	}
	s.wantPhase(Prepared)
}
