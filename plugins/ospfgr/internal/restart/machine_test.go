package restart

import (
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk/statefile"
	"github.com/pillion-net/pillion/wire/ospf"
)

func grace(t *testing.T, p Packet) ospf.Grace {
	t.Helper()
	g, err := ospf.ParseGrace(p.LSA.Body)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// §5: a crash brings grace-LSAs at once, with reason 0 and age 0, to
// AllSPFRouters. §2.2(1): the restart ends only when every adjacency is back.
// §2.3(4): the routes are held until the daemon's own are in.
func TestCrash(t *testing.T) {
	s := newSim(t)
	s.crash()
	s.wantPhase(Away)
	link, lan := s.sentOn("eth1"), s.sentOn("eth2")
	if len(link) != 1 || len(lan) != 1 || lan[0].To.IsValid() || lan[0].LSA.Age != 0 || lan[0].LSA.Sequence != link[0].LSA.Sequence {
		t.Fatalf("sent %+v and %+v", link, lan)
	}
	if a, b := grace(t, link[0]), grace(t, lan[0]); a != (ospf.Grace{Period: s.c.Interval}) || b != (ospf.Grace{Period: s.c.Interval, Address: lanSelf}) {
		t.Errorf("sent %+v and %+v", a, b)
	}
	s.fib.MissingOSPF = 9
	s.pass(8 * time.Second)
	s.start()
	s.full(left)
	s.pass(5 * time.Second)
	s.wantPhase(Resyncing)
	s.full(right)
	s.pass(5 * time.Second)
	s.wantPhase(Settling)
	s.r.Daemon = router.Running
	s.pass(5 * time.Second)
	s.wantPhase(Settling)
	s.fib.MissingOSPF, s.fib.Outcome = 0, Routes{Retained: 9}
	s.pass(settleFor + time.Second)
	if v := s.wantEnd(Completed); v.Kind != Unplanned || v.Duration != 13*time.Second || v.Routes.Retained != 9 {
		t.Errorf("%+v", v)
	}
}

// §2.1: the same instance goes again, to the one who missed it, until it acknowledges.
func TestRetransmission(t *testing.T) {
	s := newSim(t)
	s.deaf[right] = true
	s.crash()
	s.pass(2 * time.Second)
	sent := s.sentOn("eth2")
	last := sent[len(sent)-1]
	if len(sent) < 3 || last.To != s.neighbor(right).ID.Address || last.LSA.Compare(sent[0].LSA.Header) != 0 || last.LSA.Age == 0 {
		t.Fatalf("sent %+v", sent)
	}
	s.deaf[right] = false
	s.pass(10 * time.Second)
	if link, lan := s.sentOn("eth1"), s.sentOn("eth2"); len(link) != 1 || len(lan) != 1 {
		t.Errorf("sent %d on the link, and %d more on the LAN", len(link), len(lan))
	}
}

// Links share a sequence number, but for those that lead to the same neighbour.
func TestNumbering(t *testing.T) {
	var last ospf.Sequence = 10
	n := numbering{router: &router.Router{}, last: &last, links: map[ospf.ID]int{}}
	var got []ospf.Sequence
	for _, ids := range [][]ospf.ID{{1}, {1}, {2}, {3}, {3}, {1, 2}, {4}} {
		var i router.Interface
		for _, id := range ids {
			i.Neighbors = append(i.Neighbors, router.Neighbor{ID: router.NeighborID{RouterID: id}})
		}
		got = append(got, n.next(i))
	}
	if want := []ospf.Sequence{11, 12, 11, 11, 12, 13, 11}; !slices.Equal(got, want) || last != 13 {
		t.Errorf("got %v up to %d, want %v", got, last, want)
	}
}

// A neighbour that still has a flushed instance gets a higher one.
func TestSequencePassesWhatNeighboursHave(t *testing.T) {
	s := newSim(t)
	s.deaf[left] = true
	s.crash()
	old := ospf.NewLSA(ospf.Header{Key: ospf.GraceKey(self), Sequence: 40, Age: ospf.MaxAge}, nil)
	s.r.Interfaces[0].Grace, s.deaf[left] = &old, false
	s.pass(time.Second)
	if ack := s.neighbor(left).GraceAck; ack.Sequence != 41 || ack.Flushed() {
		t.Errorf("%+v", ack)
	}
}

// §2.3(6): the daemon's own flush does, unless helpers would find it malformed.
func TestFlushAfterTheDaemons(t *testing.T) {
	s := newSim(t)
	s.crash()
	s.start()
	s.full(left, right)
	for n, period := range []time.Duration{time.Minute, 0} {
		h := ospf.Header{Key: ospf.GraceKey(self), Sequence: 9, Age: ospf.MaxAge}
		s.deliver([]Packet{{Interface: s.r.Interfaces[n].ID, LSA: ospf.NewLSA(h, ospf.Grace{Period: period}.Body())}})
	}
	s.sent, s.r.Daemon = nil, router.Running
	s.pass(5 * time.Second)
	s.wantEnd(Completed)
	if link, lan := s.sentOn("eth1"), s.sentOn("eth2"); len(link) != 0 || len(lan) != 1 || lan[0].LSA.Sequence != 10 || grace(t, lan[0]).Period == 0 {
		t.Errorf("sent %+v and %+v", link, lan)
	}
}

// §2.2(2), and the signs of it that need no daemon.
func TestInconsistency(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*sim)
		detail string
	}{
		"no link back":      {func(s *sim) { s.routerLSA(left) }, "router-LSA of 0.0.0.1"},
		"no transit link":   {func(s *sim) { s.routerLSA(right, ospf.Link{Type: ospf.LinkStub, ID: lan}) }, "router-LSA of 0.0.0.3"},
		"not on the LAN":    {func(s *sim) { s.networkLSA(right) }, "network-LSA"},
		"own LSA is absent": {func(s *sim) { s.neighbor(left).State = router.Full }, "pre-restart router-LSA"},
		"Hello omits us":    {func(s *sim) { s.neighbor(right).Hello = router.OmitsUs }, "dropped"},
		"silence":           {func(s *sim) { s.neighbor(right).Hello = router.Silent }, "silent"},
		"link down":         {func(s *sim) { s.r.Interfaces[0].LinkUp = false }, "eth1 went down"},
	} {
		for _, back := range []bool{false, true} {
			s := newSim(t)
			if s.crash(); back {
				s.start()
			}
			c.change(s)
			if s.step(); back {
				// The stale routes wait for the routes of a daemon that is there.
				s.wantPhase(Settling)
				s.r.Daemon = router.Running
				s.pass(settleFor + time.Second)
			}
			if v := s.wantEnd(TopologyChanged); !strings.Contains(v.Detail, c.detail) {
				t.Errorf("%s: %s", name, v.Detail)
			}
		}
	}
}

// A daemon that stops waiting for an adjacency has ended the restart, unless
// another link leads to the same neighbour.
func TestDaemonLeavesEarly(t *testing.T) {
	for _, parallel := range []bool{false, true} {
		s := newSim(t)
		s.crash()
		if adjacencies := s.m.Record().Current.Baseline.Adjacencies; parallel {
			adjacencies[1].Neighbor.RouterID, adjacencies[1].Link = left, ospf.LinkPointToPoint
			s.neighbor(right).ID.RouterID = left
		}
		s.start()
		s.full(left)
		s.r.Daemon = router.Running
		s.pass(10 * time.Second)
		s.full(right)
		s.pass(3 * time.Second)
		s.wantEnd(map[bool]Reason{false: TimedOut, true: Completed}[parallel])
	}
}

func TestChangeWhileDown(t *testing.T) {
	s := newSim(t)
	s.c.Strict = false
	s.crash()
	s.m.TopologyChange(s.now, router.Change{WhileDown: true})
	s.c.Strict = true
	s.step()
	s.m.TopologyChange(s.now, router.Change{})
	s.wantPhase(Away)
	s.m.TopologyChange(s.now, router.Change{WhileDown: true})
	s.perform()
	s.wantEnd(TopologyChanged)
}

// §2.2(3), in each phase.
func TestExpiry(t *testing.T) {
	for _, reach := range []func(*sim){
		func(s *sim) { _ = s.prepare() },
		(*sim).crash,
		func(s *sim) { s.crash(); s.start() },
	} {
		s := newSim(t)
		reach(s)
		if s.pass(s.c.Interval - time.Second); len(s.verdicts) > 0 {
			t.Fatalf("early: %+v", s.verdicts)
		}
		s.pass(time.Second)
		s.wantEnd(TimedOut)
	}
}

// Where a restart is not safe, or not wanted (§5, §B.1), nothing is sent.
func TestNoGrace(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*sim)
		want Reason
	}{
		"flushed":      {func(s *sim) { s.end(false, true) }, ShutDown},
		"shut down":    {func(s *sim) { s.end(true, false) }, ShutDown},
		"planned only": {func(s *sim) { s.c.Support = SupportPlanned; s.crash() }, NotProtected},
		"no shadows":   {func(s *sim) { s.fib.Synced = false; s.crash() }, NotProtected},
		"no opaque":    {func(s *sim) { s.neighbor(left).Opaque = false; s.step(); s.crash() }, NotProtected},
		"locked out":   {func(s *sim) { s.r.Interfaces[0].Lockout = time.Hour; s.step(); s.crash() }, NotProtected},
	} {
		s := newSim(t)
		c.end(s)
		if s.wantEnd(c.want); len(s.sent) > 0 {
			t.Errorf("%s: sent %+v", name, s.sent)
		}
	}
	for _, c := range []Config{{Support: SupportPlannedAndUnplanned}, {Enabled: true}} {
		s := newSim(t)
		s.c = c
		if s.step(); s.prepare() == nil || s.m.Retaining() {
			t.Errorf("%+v is active", c)
		}
		if s.crash(); len(s.sent)+len(s.verdicts) > 0 {
			t.Errorf("%+v acted on a crash", c)
		}
	}
}

func TestCrashLoop(t *testing.T) {
	s := newSim(t)
	for range 3 {
		s.crash()
		s.resync()
		s.wantEnd(Completed)
		s.pass(crashLoopWindow / 2)
	}
	s.crash()
	s.start()
	s.crash() // in the same restart, which is the third within the window
	s.wantEnd(CrashLoop)
}

// The daemon's own instance is repeated, not replaced, while it runs. Its death
// brings a new one, for what is left of the period.
func TestPlanned(t *testing.T) {
	s := newSim(t)
	if err := s.prepare(); err != nil || s.prepared != 1 {
		t.Fatal(err, s.prepared)
	}
	s.deaf[right] = true
	var own Packet
	for _, i := range s.r.Interfaces {
		own = Packet{Interface: i.ID, LSA: ospf.NewLSA(ospf.Header{Key: ospf.GraceKey(self), Sequence: 5}, ospf.Grace{Period: time.Minute}.Body())}
		s.deliver([]Packet{own})
	}
	s.sent = nil
	s.pass(2 * time.Second)
	s.wantPhase(Preparing)
	s.deaf[right] = false
	s.pass(8 * time.Second)
	s.wantPhase(Prepared)
	if link, lan := s.sentOn("eth1"), s.sentOn("eth2"); len(link) > 0 || len(lan) == 0 || lan[0].LSA.Compare(own.LSA.Header) != 0 {
		t.Fatalf("sent %+v and %+v", link, lan)
	}

	s.end(true, false)
	if g := grace(t, s.sentOn("eth1")[0]); g.Period != s.c.Interval-10*time.Second || g.Reason != ospf.ReasonSoftwareRestart {
		t.Errorf("%+v", g)
	}
	s.resync()
	s.wantEnd(Completed)
}

func TestPrepareNamesWhoDidNotAcknowledge(t *testing.T) {
	s := newSim(t)
	s.deaf[right] = true
	_ = s.prepare()
	s.pass(ackTimeout + time.Second)
	if v := s.wantEnd(NotAcknowledged); !strings.HasPrefix(v.Detail, "0.0.0.3 on eth2 did not") {
		t.Error(v.Detail)
	}
	if f, _ := s.m.Check(s.now).First(Doubt); f.Neighbor.RouterID != right {
		t.Errorf("%+v", f)
	}
	s.deaf[right] = false
	_ = s.prepare()
	if s.pass(time.Second); !s.m.Check(s.now).Protected() {
		t.Errorf("%+v", s.m.Check(s.now))
	}
}

// A daemon that the host cannot read never gets past starting. The reason is the host's.
func TestHostsReasonIsGiven(t *testing.T) {
	for _, daemon := range []router.Daemon{router.Starting, router.Running} {
		s := newSim(t)
		s.r.Daemon, s.r.Obstacles = daemon, []router.Obstacle{{Problem: "not understood"}}
		s.step()
		if f, _ := s.m.Check(s.now).First(Blocking); f.Problem != "not understood" {
			t.Errorf("%+v", f)
		}
	}
}

func TestPrepareWaitsForAnUnsettledAdjacency(t *testing.T) {
	s := newSim(t)
	s.routerLSA(left)
	var refusal RefusalError
	if err := s.prepare(); !errors.As(err, &refusal) || refusal.Severity != Transient || s.prepared > 0 {
		t.Errorf("%v", err)
	}
}

// §2.1: the record carries a restart over the plugin's own, whatever the wall
// clock does. After a reboot it does not.
func TestResume(t *testing.T) {
	s := newSim(t)
	s.crash()
	s.now, s.fib.HoldEnd = s.now.Add(time.Hour), s.fib.HoldEnd.Add(time.Hour)
	s.armed = nil
	s.restartPlugin()
	s.wantPhase(Away)
	s.start()
	s.restartPlugin()
	s.full(left, right)
	s.restartPlugin()
	s.r.Daemon = router.Running
	s.pass(3 * time.Second)
	s.wantEnd(Completed)

	// The daemon was prepared, and has been stopped, though the plugin saw no acknowledgment.
	_ = s.prepare()
	s.r.Daemon = router.Down
	s.restartPlugin()
	s.wantPhase(Away)
	s.resync()

	s.crash()
	s.r.BootID = "another"
	s.restartPlugin()
	s.wantEnd(Rebooted)
}

// When zebra alone dies, neighbours notice nothing, so its routes are held.
func TestRIBOutage(t *testing.T) {
	s := newSim(t)
	s.r.RIBRun = 0
	s.step()
	s.r.RIBRun, s.fib.MissingOSPF = 2, 5
	if s.pass(time.Minute); s.fib.HoldEnd.IsZero() || len(s.sent) > 0 {
		t.Fatalf("hold %v, sent %v", s.fib.HoldEnd, s.sent)
	}
	s.fib.MissingOSPF = 0
	if s.step(); !s.fib.HoldEnd.IsZero() {
		t.Error("the hold outlasts the outage")
	}
}

// testdata/record-v1.json is as release 1 of the format wrote it. It must load, whole, for good.
func TestStoredRecordOpens(t *testing.T) {
	const path = "testdata/record-v1.json"
	group, err := statefile.File[GroupRecord]{Path: path, Version: RecordVersion, Upgrade: UpgradeRecord}.Load()
	if err != nil {
		t.Fatal(err)
	}
	record := group.OSPFv2
	if group.Open.ID != record.Current.ID || group.Last.ID != record.Last.ID || group.Graceful != record.Graceful || group.Fallback != record.Fallback {
		t.Errorf("the ledger is %+v", group.Ledger)
	}
	var want struct{ Data map[string]any }
	var got map[string]any
	text, _ := os.ReadFile(path)
	again, _ := json.Marshal(record)
	if err := errors.Join(json.Unmarshal(text, &want), json.Unmarshal(again, &got)); err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(want.Data, got); diff != "" {
		t.Error(diff)
	}
}

// In any order of events, a hold never reaches past one grace period, every
// restart gets one verdict, and nothing is left once things are quiet.
func TestAnyOrderEndsClean(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		s := newSim(t)
		s.c.Interval = 20 * time.Second
		s.step()
		peer := rapid.SampledFrom([]ospf.ID{left, right})
		support := rapid.SampledFrom([]Support{SupportNone, SupportPlanned, SupportPlannedAndUnplanned})
		when := func(possible func() bool, do func(*rapid.T)) func(*rapid.T) {
			return func(rt *rapid.T) {
				if possible() {
					do(rt)
				}
			}
		}
		up, down := func() bool { return s.r.Daemon != router.Down }, func() bool { return s.r.Daemon == router.Down }
		rt.Repeat(map[string]func(*rapid.T){
			"end":     when(up, func(rt *rapid.T) { s.end(rapid.Bool().Draw(rt, "orderly"), rapid.Bool().Draw(rt, "flushed")) }),
			"crash":   when(up, func(*rapid.T) { s.crash() }),
			"start":   when(down, func(*rapid.T) { s.start() }),
			"full":    when(up, func(rt *rapid.T) { s.full(peer.Draw(rt, "peer")) }),
			"leave":   when(up, func(*rapid.T) { s.r.Daemon = router.Running; s.step() }),
			"prepare": func(*rapid.T) { _ = s.prepare() },
			"probe":   func(*rapid.T) { _ = s.m.Probe(s.now); s.perform() },
			"abort":   func(*rapid.T) { s.m.Abort(s.now, Aborted, ""); s.perform() },
			"plugin":  func(*rapid.T) { s.restartPlugin() },
			"host":    func(*rapid.T) { s.m.SetRouter(nil); s.m.Step(s.now); s.perform(); s.step() },
			"zebra":   func(*rapid.T) { s.r.RIBRun++; s.step() },
			"deaf":    func(rt *rapid.T) { id := peer.Draw(rt, "peer"); s.deaf[id] = !s.deaf[id] },
			"support": func(rt *rapid.T) { s.c.Support = support.Draw(rt, "support"); s.step() },
			"pass":    func(rt *rapid.T) { s.pass(time.Duration(rapid.IntRange(1, 8).Draw(rt, "seconds")) * time.Second) },
			"": func(rt *rapid.T) {
				if s.fib.HoldEnd.Sub(s.now) > s.c.Interval {
					rt.Fatalf("the hold ends at %v", s.fib.HoldEnd)
				}
			},
		})
		s.pass(s.c.Interval + flushFor + loadingFor + time.Second)
		if s.m.Busy() || s.armed != nil || !s.fib.HoldEnd.IsZero() {
			rt.Fatalf("left: %+v, arming %+v, hold %v", s.m.Record().Current, s.armed, s.fib.HoldEnd)
		}
		for i, v := range s.verdicts {
			if v.ID != uint64(i+1) || v.Reason == "" {
				rt.Fatalf("verdicts %+v", s.verdicts)
			}
		}
	})
}

// The more routes are missing, the longer the daemon may take over the first of them.
func TestALargeTableIsAwaitedLonger(t *testing.T) {
	for missing, wantOver := range map[int]bool{10: true, 200_000: false} {
		s := newSim(t)
		s.m.Configure(s.c)
		s.pass(10 * time.Second)
		s.crash()
		s.fib.MissingOSPF = missing
		s.resync()
		if s.pass(2 * missingRoutesFor); (len(s.verdicts) > 0) != wantOver {
			t.Errorf("with %d routes missing, the verdicts are %+v", missing, s.verdicts)
		}
		if s.pass(time.Minute); len(s.verdicts) != 1 || s.verdicts[0].Reason != Completed {
			t.Errorf("with %d routes missing, the verdicts end as %+v", missing, s.verdicts)
		}
	}
}
