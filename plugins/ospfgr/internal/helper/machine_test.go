package helper

import (
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// The segments of the simulated router, each with one neighbour whose router ID is its index plus 1.
const (
	backbone = iota
	stubArea
	nssa
	virtualLink
)

type sim struct {
	Machine
	t      *testing.T
	now    time.Time
	policy Policy
	r      router.Router
	stop   []ospf.ID
}

func newSim(t *testing.T) *sim {
	s := &sim{t: t, now: time.Unix(1e9, 0), r: router.Router{Daemon: router.Running}, policy: Policy{
		Reasons: []ospf.RestartReason{0, 1, 2, 3}, Longest: 1800 * time.Second, Strict: true,
	}}
	for n, i := range []router.Interface{
		backbone:    {Options: ospf.OptionExternal},
		stubArea:    {Scope: router.Scope{Area: 1}},
		nssa:        {Scope: router.Scope{Area: 2}, Options: ospf.OptionNSSA},
		virtualLink: {Options: ospf.OptionExternal, Type: router.Virtual},
	} {
		i.Neighbors = []router.Neighbor{{ID: router.NeighborID{RouterID: ospf.ID(n + 1)}, State: router.Full}}
		s.r.Interfaces = append(s.r.Interfaces, i)
	}
	s.step(0)
	return s
}

func (s *sim) neighbor(segment int) *router.Neighbor { return &s.r.Interfaces[segment].Neighbors[0] }

func (s *sim) step(d time.Duration, changes ...router.Change) {
	s.now = s.now.Add(d)
	s.stop = s.Step(s.now, s.policy, &s.r, changes)
}

// request delivers a new instance of a neighbour's grace-LSA.
func (s *sim) request(segment int, age uint16, period time.Duration) {
	n := s.neighbor(segment)
	h := ospf.Header{Key: ospf.GraceKey(n.ID.RouterID), Age: age, Sequence: ospf.InitialSequence}
	if n.Grace != nil {
		h.Sequence = n.Grace.Sequence + 1
	}
	n.Grace = new(ospf.NewLSA(h, ospf.Grace{Period: period}.Body()))
	s.step(0)
}

// want demands a reason for not helping, or help if that is "".
func (s *sim) want(segment int, reason Reason) Status {
	s.t.Helper()
	got := s.Status(s.neighbor(segment).ID)
	if got.Reason != reason || got.Helping != (reason == "") {
		s.t.Errorf("segment %d: %+v, want %q", segment, got, reason)
	}
	return got
}

func change(kind ospf.LSType, area ospf.ID) router.Change {
	return router.Change{Scope: router.Scope{Area: area}, Key: ospf.Key{Type: kind, AdvertisingRouter: 99}, Class: router.OSPFv2.TopologyTypes()[kind]}
}

// §3.1: each of the five checks refuses by itself.
func TestEntryChecks(t *testing.T) {
	pending := func(s *sim) { s.neighbor(backbone).Retransmissions = 1; s.step(0, change(ospf.TypeRouter, 0)) }
	for name, c := range map[string]struct {
		arrange func(*sim)
		age     uint16
		want    Reason
	}{
		"all pass":                {func(*sim) {}, 59, ""},
		"(1) not Full":            {func(s *sim) { s.neighbor(backbone).State = router.Loading }, 0, NotFull},
		"(2) a change is pending": {pending, 0, ChangesPending},
		"(2) only refreshes are":  {func(s *sim) { s.neighbor(backbone).Retransmissions = 3 }, 0, ""},
		"(2) it was acknowledged": {func(s *sim) { pending(s); s.neighbor(backbone).Retransmissions = 0 }, 0, ""},
		"(2) not strict":          {func(s *sim) { pending(s); s.policy.Strict = false }, 0, ""},
		"(3) expired":             {func(*sim) {}, 60, AlreadyExpired},
		"(4) nobody":              {func(s *sim) { s.policy.Reasons = nil }, 0, Disabled},
		"(4) not this router":     {func(s *sim) { s.policy.Never = []ospf.ID{1} }, 0, RouterNotAllowed},
		"(4) planned only":        {func(s *sim) { s.policy.Reasons = []ospf.RestartReason{1, 2} }, 0, ReasonNotAllowed},
		"(5) restarting":          {func(s *sim) { s.r.Daemon = router.Restarting }, 0, Restarting},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t)
			c.arrange(s)
			s.request(backbone, c.age, time.Minute)
			s.want(backbone, c.want)
		})
	}
	s := newSim(t)
	s.neighbor(backbone).Grace = new(ospf.NewLSA(ospf.Header{Sequence: 1}, []byte{1}))
	s.step(0)
	s.want(backbone, Malformed)
}

// §3.1: a new instance moves the end, though the adjacency is no longer Full.
// §3.2(1) and (2): a flush or that end stops the help.
func TestUpdateFlushAndExpiry(t *testing.T) {
	s := newSim(t)
	s.policy.Longest = 100 * time.Second
	s.request(backbone, 10, time.Minute)
	s.request(stubArea, 0, time.Hour)
	if a, b := s.want(backbone, "").Until.Sub(s.now), s.want(stubArea, "").Until.Sub(s.now); a != 50*time.Second || b != 100*time.Second {
		t.Errorf("%v and %v are left", a, b)
	}
	s.neighbor(backbone).State = router.ExStart
	s.step(40 * time.Second)
	s.request(backbone, 0, 90*time.Second)
	s.step(59 * time.Second)
	s.want(backbone, "")
	s.request(backbone, ospf.MaxAge, time.Minute)
	s.want(backbone, Completed)
	s.step(time.Second)
	s.want(stubArea, TimedOut)
}

// §3.2(3b): a change ends help on just the segments to which it is flooded.
func TestFloodingScope(t *testing.T) {
	own, otherVRF := change(ospf.TypeRouter, 0), change(ospf.TypeExternal, 0)
	own.AdvertisingRouter, otherVRF.VRF = 1, "red"
	for _, c := range []struct {
		change router.Change
		ends   []int
	}{
		{change(ospf.TypeRouter, 0), []int{backbone, virtualLink}},
		{change(ospf.TypeSummary, 1), []int{stubArea}},
		{change(ospf.TypeNSSA, 2), []int{nssa}},
		{change(ospf.TypeExternal, 0), []int{backbone}},
		{own, []int{virtualLink}},
		{otherVRF, nil},
	} {
		for _, strict := range []bool{true, false} {
			s := newSim(t)
			s.policy.Strict = strict
			for segment := range s.r.Interfaces {
				s.request(segment, 0, time.Minute)
			}
			s.step(time.Second, c.change)
			for segment := range s.r.Interfaces {
				if strict && slices.Contains(c.ends, segment) {
					s.want(segment, TopologyChanged)
				} else {
					s.want(segment, "")
				}
			}
		}
	}
}

// withdrawal is this router's flush of one of its externals.
var withdrawal = router.Change{Key: ospf.Key{Type: ospf.TypeExternal}, Class: router.ClassExternal, Withdrawn: true}

// helped has the daemon grant a new request.
func (s *sim) helped(period time.Duration) {
	s.neighbor(backbone).Helping = true
	s.request(backbone, 0, period)
}

// The daemon is stopped for a withdrawal, which it overlooks. Where it is the
// stricter, that is reported.
func TestDisagreement(t *testing.T) {
	s := newSim(t)
	s.neighbor(nssa).HelperNote = "its words"
	s.helped(time.Minute)
	s.request(nssa, 0, time.Minute)
	if len(s.stop) > 0 || s.want(nssa, "").Disagreement != "" {
		t.Errorf("too early: %v", s.stop)
	}
	s.step(hostLag, withdrawal)
	if len(s.stop) != 1 || s.stop[0] != 1 || s.want(backbone, TopologyChanged).Disagreement == "" {
		t.Errorf("stop %v", s.stop)
	}
	if got := s.want(nssa, "").Disagreement; got != "the router does not help, though the policy would (its words)" {
		t.Error(got)
	}
}

// Whatever else the machine makes of what it has seen, the daemon's help goes on.
func TestTheDaemonIsNotOverruledOnIncompleteKnowledge(t *testing.T) {
	unseenFlush := withdrawal
	unseenFlush.Withdrawn = false
	// unseen ends a restart in some way, and has the daemon help with one more, whose grace-LSA the host misses.
	unseen := func(end func(*sim)) func(*sim) {
		return func(s *sim) {
			s.helped(time.Minute)
			end(s)
			s.neighbor(backbone).Helping = false
			s.step(time.Second)
			s.step(time.Minute)
			s.neighbor(backbone).Helping = true
		}
	}
	for name, arrange := range map[string]func(*sim){
		"an LSA that the daemon let pass": func(s *sim) { s.helped(time.Minute); s.step(0, change(ospf.TypeExternal, 0)) },
		"the flush of an unseen LSA":      func(s *sim) { s.helped(time.Minute); s.step(0, unseenFlush) },
		"a withdrawal before the request": func(s *sim) {
			s.neighbor(backbone).Retransmissions = 1
			s.step(0, withdrawal)
			s.request(backbone, 0, time.Minute)
			s.neighbor(backbone).Helping = true
		},
		"a grace-LSA that only the daemon can read": func(s *sim) {
			s.neighbor(backbone).Grace, s.neighbor(backbone).Helping = new(ospf.NewLSA(ospf.Header{Sequence: 1}, []byte{1})), true
		},
		"a new agent, and a period that may have been extended": func(s *sim) {
			s.helped(time.Minute)
			s.neighbor(backbone).Grace = nil
			s.step(2 * time.Minute)
		},
		"a restart after one whose flush was missed": func(s *sim) {
			s.policy.Longest = 30 * time.Second
			s.helped(time.Minute)
			s.neighbor(backbone).Helping = false
			s.step(time.Second)
			s.step(27 * time.Second)
			s.helped(time.Minute)
		},
		"a policy that was mended in time": func(s *sim) {
			s.policy.Never = []ospf.ID{1}
			s.helped(time.Minute)
			s.policy.Never = nil
		},
		"a restart after one that completed": unseen(func(s *sim) { s.request(backbone, ospf.MaxAge, time.Minute) }),
		"a restart after one that timed out": unseen(func(s *sim) { s.step(time.Minute) }),
		"a restart after a withdrawal":       unseen(func(s *sim) { s.step(0, withdrawal) }),
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t)
			arrange(s)
			for range 3 {
				if s.step(hostLag); len(s.stop) > 0 {
					t.Fatalf("stopped: %+v", s.Status(router.NeighborID{RouterID: s.stop[0]}))
				}
			}
			s.want(backbone, "")
		})
	}
}

// The longest interval counts from a restart's first grace-LSA. More of them
// neither extend the help nor bring it back, until the restart is over.
func TestLongestIntervalIsForTheWholeRestart(t *testing.T) {
	for name, end := range map[string]func(*sim){
		"flushed": func(s *sim) { s.request(backbone, ospf.MaxAge, time.Minute) },
		"expired": func(s *sim) { s.step(time.Minute) },
		"adjacent again": func(s *sim) {
			s.neighbor(backbone).State = router.Init
			s.step(time.Second)
			s.neighbor(backbone).State = router.Full
			s.step(time.Second)
		},
	} {
		s := newSim(t)
		s.policy.Longest = 30 * time.Second
		for range 3 {
			s.helped(time.Minute)
			s.want(backbone, "")
			s.step(10 * time.Second)
		}
		for range 2 {
			s.helped(time.Minute)
			if s.step(hostLag); len(s.stop) != 1 {
				t.Errorf("%s: the help goes on", name)
			}
			s.want(backbone, TimedOut)
			s.neighbor(backbone).Helping = false
			s.step(time.Second)
		}
		end(s)
		s.helped(time.Minute)
		if left := s.want(backbone, "").Until.Sub(s.now); left != 30*time.Second {
			t.Errorf("%s: the next restart has %v", name, left)
		}
	}
}

// A plugin that starts in the middle of a neighbour's restart does not end it.
func TestHelpThatBeganEarlierGoesOn(t *testing.T) {
	s := newSim(t)
	s.request(backbone, 20, time.Minute)
	n := s.neighbor(backbone)
	n.Helping, n.State, s.Machine = true, router.ExStart, Machine{}
	s.step(0)
	if s.step(hostLag); len(s.stop) > 0 || s.want(backbone, "").Until.Sub(s.now) != 40*time.Second-hostLag {
		t.Errorf("stop %v", s.stop)
	}
}

func TestHostOptions(t *testing.T) {
	s := newSim(t)
	for _, c := range []struct {
		policy Policy
		except []ospf.ID
		want   HostOptions
	}{
		{Policy{Never: []ospf.ID{1}}, nil, HostOptions{}},
		{Policy{Reasons: []ospf.RestartReason{2}, Strict: true}, nil, HostOptions{Everyone: true, PlannedOnly: true, Strict: true}},
		{Policy{Reasons: []ospf.RestartReason{1, 3}, Never: []ospf.ID{2}}, []ospf.ID{4}, HostOptions{Routers: []ospf.ID{1, 3}}},
	} {
		if diff := cmp.Diff(c.want, c.policy.Options(&s.r, c.except...)); diff != "" {
			t.Error(diff)
		}
	}
}
