package sim_test

import (
	"errors"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// timeout is for the tests that wait for a timer. A healthy PCE must be well within it on any machine.
const timeout = 10 * time.Second

// chain is four ASes in a row. AS 4 is entered at a cost of 50.
func chain() *network.Network {
	return sketch([3]int{11, 21, 1}, [3]int{21, 31, 1}, [3]int{31, 32, 60}, [3]int{31, 33, 1}, [3]int{31, 41, 48}, [3]int{41, 42, 1})
}

func from11(to ...int) *query.Request {
	return network.Request{Source: router(11), Leaves: leaves(0, to...).Leaves}.Query()
}

func wantBlamed(t *testing.T, err error, d pcep.Domain, reason string) {
	t.Helper()
	if e, ok := errors.AsType[*query.DomainError](err); !ok || e.Domain != d || !strings.Contains(err.Error(), reason) {
		t.Errorf("got %v, want %v named for %q", err, d, reason)
	}
}

// AS 4 fails in some way. A leaf that it might have improved, even one outside it,
// gets an answer that names it and no PCE on the way; a nearer leaf gets its tree.
func TestAFailedDomainIsNamedOnlyIfItMatters(t *testing.T) {
	t.Parallel()
	last := pcep.AS(4)
	faults := map[string]func(*testing.T, *sim.Sim, sim.Options){
		"its PCE": func(_ *testing.T, s *sim.Sim, _ sim.Options) { s.PCEs[last].Close() },
		"a stale TED": func(_ *testing.T, s *sim.Sim, _ sim.Options) {
			s.PCEs[last].SetTED(ted.Database{}, errors.New("a stale TED"))
		},
		"no answer in ": func(t *testing.T, s *sim.Sim, o sim.Options) {
			impersonate(t, s, last, pcep.AS(map[bool]uint32{true: 1, false: 3}[o.Mode == search.Parallel]))
		},
	}
	var all sync.WaitGroup // they wait, and need no processor
	defer all.Wait()
	for name, o := range setups {
		for reason, inject := range faults {
			if reason == "no answer in " && o.Mode == search.Sequential && o.Mesh {
				continue // the impostor has one session
			}
			all.Go(func() {
				t.Run(name+", "+reason, func(t *testing.T) {
					n, o := chain(), o
					o.RequestTimer = timeout
					s := start(t, n, o)
					verify(t, s, n, from11(32), weights(n, from11())) // a parallel search now has it in its cache
					inject(t, s, o)
					var near sync.WaitGroup
					near.Go(func() {
						if got, err := s.PCEs[pcep.AS(1)].Compute(t.Context(), from11(33), search.Auto); err != nil || got.Cost(router(33)).Metric() != 3 {
							t.Errorf("a leaf that it cannot improve: %v", err)
						}
					})
					_, err := s.Ask(t.Context(), from11(32))
					near.Wait()
					wantBlamed(t, err, last, reason)
				})
			})
		}
	}
}

func TestTheSearchTimeoutBoundsTheAnswer(t *testing.T) {
	t.Parallel()
	s := start(t, chain(), sim.Options{Mode: search.Parallel, Mesh: true, RequestTimer: time.Hour})
	if _, err := s.Connect(t.Context(), router(11)); err != nil {
		t.Fatal(err)
	}
	impersonate(t, s, pcep.AS(2), pcep.AS(1))
	policy := s.Policies[pcep.AS(1)]
	policy.Timeout = timeout
	if err := s.PCEs[pcep.AS(1)].SetPolicy(policy); err != nil {
		t.Fatal(err)
	}
	_, err := s.Ask(t.Context(), from11(32))
	wantBlamed(t, err, pcep.AS(2), "the search did not end in "+timeout.String())
}

func TestAStepNestedTooDeepIsRefused(t *testing.T) {
	s := start(t, chain(), sim.Options{})
	peer := impersonate(t, s, pcep.AS(1), pcep.AS(2))
	for _, kind := range []pcep.StepKind{pcep.StepSequential, pcep.StepExpand} {
		for depth, refused := range map[uint16]bool{search.MaxDepth: false, search.MaxDepth + 1: true} {
			step := pcep.Step{Kind: kind, Depth: depth, Route: []pcep.Domain{pcep.AS(2)}}
			if got := exchange(t, peer, pcep.RP{Step: step}, leaves(0, 21)); (got == "error 5/0") != refused {
				t.Errorf("kind %d at depth %d: %s", kind, depth, got)
			}
		}
	}
}

// The only turn is taken by a search that waits for a slow PCE.
func TestASearchThatGetsNoTurnIsRefused(t *testing.T) {
	s := start(t, chain(), sim.Options{Mode: search.Parallel, RequestTimer: time.Hour})
	source, policy := s.PCEs[pcep.AS(1)], s.Policies[pcep.AS(1)]
	_, err := s.Connect(t.Context(), router(11))
	slow := impersonate(t, s, pcep.AS(2), pcep.AS(1))
	policy.MaxSearches = 1
	err = errors.Join(err, source.SetPolicy(policy))
	go func() { _, _ = source.Compute(t.Context(), from11(32), search.Auto) }()
	daemontest.Eventually(t, "the first search", func() bool {
		requests, _ := slow.Counters.Received.Count(pcep.MsgRequest)
		return requests > 0
	})
	policy.Timeout = 100 * time.Millisecond
	if err := errors.Join(err, source.SetPolicy(policy)); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Ask(t.Context(), from11(32)); !errors.Is(err, session.ErrOverloaded) {
		t.Error(err)
	}
}

func TestAutoFallsBackAndParallelDoesNot(t *testing.T) {
	for mesh, want := range map[bool]search.Mode{true: search.Parallel, false: search.Sequential} {
		source := start(t, chain(), sim.Options{Mesh: mesh}).PCEs[pcep.AS(1)]
		got, err := source.Compute(t.Context(), from11(42), search.Auto)
		if err != nil || got.Mode != want || (source.Work.Fallbacks.Load() == 0) != mesh {
			t.Errorf("mesh %v: %v, %v", mesh, got.Mode, err)
		}
		if _, err = source.Compute(t.Context(), from11(42), search.Parallel); !mesh {
			wantBlamed(t, err, pcep.AS(3), "not a peer")
		}
	}
}

// The cheapest candidate alternates between ASes 2 and 3, which are not adjacent. The search
// goes back to AS 1, the branch point, each time, unless the two have a session.
func TestTransferAndDirectHandOff(t *testing.T) {
	n := sketch([3]int{11, 21, 1}, [3]int{11, 31, 2}, [3]int{11, 22, 3}, [3]int{11, 32, 4}, [3]int{21, 23, 9}, [3]int{31, 33, 9})
	for mesh, want := range map[bool]uint64{false: 4, true: 1} {
		s := start(t, n, sim.Options{Mode: search.Sequential, Mesh: mesh})
		verify(t, s, n, from11(23, 33), weights(n, from11()))
		const expansions = 2
		if got, _ := s.PCEs[pcep.AS(1)].Counters.Sent.Count(pcep.MsgRequest); got != want+expansions {
			t.Errorf("mesh %v: the source's PCE handed the search on %d times, want %d", mesh, got-expansions, want)
		}
	}
}

// Searches from many sources at once come back through PCEs that are waiting for each other.
func TestConcurrentSearchesDoNotBlockEachOther(t *testing.T) {
	n := network.Generate(1, network.Size{Domains: 9, Routers: 12, Leaves: make([]int, 40)})
	s := start(t, n, sim.Options{Mode: search.Sequential})
	var all sync.WaitGroup
	for _, node := range n.Nodes[:60] {
		all.Go(func() {
			r := network.Request{Source: node.ID, Leaves: []netip.Addr{n.Nodes[0].ID, n.Nodes[len(n.Nodes)-1].ID}}.Query()
			got, err := s.PCEs[node.Domains[0]].Compute(t.Context(), r, search.Auto)
			for leaf, want := range shortest(n, r, weights(n, r)) {
				if err != nil || got.Cost(leaf).Metric() != want {
					t.Errorf("%v to %v: %v", node.ID, leaf, err)
				}
			}
		})
	}
	all.Wait()
}

// The request and the reply each need several messages, and the sequential search is rewound many times.
func TestALargeTree(t *testing.T) {
	for _, c := range []struct {
		options sim.Options
		shape   network.Size
		absent  int // further leaves, which are no routers
	}{
		{sim.Options{Mode: search.Parallel, Mesh: true}, network.Size{Domains: 4, Routers: 550, Leaves: []int{pcep.MaxAddrs + 100}}, 15000},
		{sim.Options{Mode: search.Sequential, Mesh: true}, network.Size{Domains: 25, Routers: 20, Leaves: []int{300}}, 0},
	} {
		n := network.Generate(2, c.shape)
		r, s := n.Requests[0].Query(), start(t, n, c.options)
		for a := netip.MustParseAddr("172.16.0.0"); len(r.Leaves) < c.shape.Leaves[0]+c.absent; a = a.Next() {
			r.Leaves = append(r.Leaves, a)
		}
		o, err := s.Ask(t.Context(), r)
		if err != nil {
			t.Fatal(err)
		}
		if len(o.Unreachable) != c.absent {
			t.Errorf("%d leaves are unreachable, want %d", len(o.Unreachable), c.absent)
		}
		want := shortest(n, r, weights(n, r))
		for _, leaf := range o.Reached {
			if o.Cost(leaf).Metric() != want[leaf] {
				t.Fatalf("%v costs %d, want %d", leaf, o.Cost(leaf).Metric(), want[leaf])
			}
		}
	}
}

// Requests from every domain would open a full mesh, and run a large simulation out of descriptors.
func TestSessionsOfEarlierSourcesAreClosed(t *testing.T) {
	n := network.Generate(1, network.Size{Domains: 60, Routers: 2})
	s := start(t, n, setups["parallel"])
	for _, node := range n.Nodes[:40] {
		r := network.Request{Source: node.ID, Leaves: []netip.Addr{n.Nodes[0].ID}}.Query()
		verify(t, s, n, r, weights(n, r))
	}
	if first := s.PCEs[n.Domains[0]]; first.Established(s.PCEs[n.Domains[59]].Addr().Addr()) != nil {
		t.Error("the first source's sessions are still up")
	}
}

// A change in the last AS of the chain is heard in the first, which has no session with it.
func TestAChangeIsFlooded(t *testing.T) {
	var heard atomic.Int32
	n := chain()
	s := start(t, n, sim.Options{OnChange: func(d pcep.Domain) {
		if d == pcep.AS(1) {
			heard.Add(1)
		}
	}})
	if _, err := s.Connect(t.Context(), router(11)); err != nil {
		t.Fatal(err)
	}
	for range 8 { // more than the sessions' coming up can account for
		before := heard.Load()
		n.Links[5].TE[0]++
		s.Load(n)
		daemontest.Eventually(t, "the change", func() bool { return heard.Load() > before })
	}
}
