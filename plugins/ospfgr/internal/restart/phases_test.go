package restart

import (
	"testing"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
)

const idle Phase = "idle"

// reach brings a new simulation to a phase.
func reach(t *testing.T, p Phase) *sim {
	t.Helper()
	s := newSim(t)
	switch p {
	case Preparing:
		_ = s.prepare()
	case Prepared:
		_ = s.prepare()
		s.pass(time.Second)
	case Away:
		s.crash()
	case Resyncing:
		s.crash()
		s.start()
	case Settling:
		s.crash()
		s.start()
		s.full(left, right)
	default:
		return s
	}
	s.wantPhase(p)
	return s
}

// Each case is a row of the table in the package comment.
func TestPhaseTable(t *testing.T) {
	all := []Phase{Preparing, Prepared, Away, Resyncing, Settling}
	abort := func(s *sim) { s.m.Abort(s.now, Aborted, ""); s.perform() }
	breakAdjacency := func(s *sim) { s.routerLSA(left); s.step() }
	flush := func(s *sim) { s.end(true, true) }
	for _, row := range []struct {
		from   []Phase
		event  string
		do     func(*sim)
		next   Phase
		reason Reason
	}{
		{[]Phase{idle}, "prepare", func(s *sim) { _ = s.prepare() }, Preparing, ""},
		{[]Phase{idle, Resyncing}, "crash", (*sim).crash, Away, ""},
		{[]Phase{idle, Preparing, Prepared, Resyncing}, "flush", flush, idle, ShutDown},
		{[]Phase{Preparing}, "acknowledgments", func(s *sim) { s.pass(time.Second) }, Prepared, ""},
		{[]Phase{Preparing}, "silence", func(s *sim) { s.deaf[left] = true; s.pass(ackTimeout + time.Second) }, idle, NotAcknowledged},
		{[]Phase{Preparing}, "new plugin", (*sim).restartPlugin, idle, Aborted},
		{[]Phase{Preparing, Prepared}, "stop", func(s *sim) { s.end(true, false) }, Away, ""},
		{[]Phase{Away}, "new daemon", (*sim).start, Resyncing, ""},
		{[]Phase{Away}, "broken adjacency", breakAdjacency, idle, TopologyChanged},
		{[]Phase{Resyncing}, "all Full", func(s *sim) { s.full(left, right) }, Settling, Completed},
		{[]Phase{Resyncing, Settling}, "broken adjacency", breakAdjacency, Settling, TopologyChanged},
		{[]Phase{Resyncing}, "early exit", func(s *sim) { s.r.Daemon = router.Running; s.pass(earlyExitFor + time.Second) }, Settling, TimedOut},
		{[]Phase{Resyncing}, "abort", abort, Settling, Aborted},
		{[]Phase{Settling}, "routes", func(s *sim) { s.r.Daemon = router.Running; s.pass(settleFor) }, idle, Completed},
		{[]Phase{Preparing, Prepared, Away, Settling}, "abort", abort, idle, Aborted},
		{all, "expiry", func(s *sim) { s.now = s.now.Add(s.c.Interval); s.step() }, idle, TimedOut},
		{all, "lost hold", func(s *sim) { s.fib.HoldEnd = time.Time{}; s.step() }, idle, HostFailure},
		{all, "disabled", func(s *sim) { s.c.Enabled = false; s.step() }, idle, Aborted},
		{all, "reboot", func(s *sim) { s.r.BootID = "another"; s.restartPlugin() }, idle, Rebooted},
	} {
		for _, from := range row.from {
			s := reach(t, from)
			row.do(s)
			want := row.reason
			if from == Settling && row.next == idle {
				want = Completed // It keeps the reason that it has.
			}
			phase, reason := idle, Reason("")
			if record := s.m.Record(); record.Current != nil {
				phase, reason = record.Current.Phase, record.Current.Reason
			} else if record.Last != nil {
				reason = record.Last.Reason
			}
			if phase != row.next || reason != want {
				t.Errorf("%s in %s gave %s with %q, want %s with %q", row.event, from, phase, reason, row.next, want)
			}
		}
	}
}
