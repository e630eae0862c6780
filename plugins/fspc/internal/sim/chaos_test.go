package sim_test

import (
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/wire/pcep"
)

var (
	faultCount = flag.Int("faults", 12, "faults for TestChaos to inject")
	faultSeed  = flag.Uint64("fault-seed", 1, "their seed")
)

func resources() (goroutines, descriptors int) {
	entries, _ := os.ReadDir("/proc/self/fd")
	return runtime.NumGoroutine(), len(entries)
}

// While searches run, one domain at a time has its PCE restarted, its sessions cut
// or its TED withdrawn. Every answer is the shortest tree or names that domain, the
// trees come back, and no goroutine or descriptor is left.
func TestChaos(t *testing.T) {
	start(t, chain(), sim.Options{}).Close() // the network poller opens descriptors of its own
	goroutines, descriptors := resources()
	rng := rand.New(rand.NewPCG(*faultSeed, 0))
	n := network.Generate(*faultSeed, network.Size{Domains: 9, Routers: 10, Leaves: []int{20}})
	s, r := start(t, n, sim.Options{Mesh: true}), n.Requests[0].Query()
	home := n.Nodes[slices.IndexFunc(n.Nodes, func(node network.Node) bool { return node.ID == r.Source })].Domains[0]
	source, others := s.PCEs[home], slices.DeleteFunc(slices.Clone(n.Domains), func(d pcep.Domain) bool { return d == home })

	var mu sync.Mutex
	exact, named := 0, 0
	for range *faultCount {
		n.Links[rng.IntN(len(n.Links))].TE[rng.IntN(2)] = rng.Uint32N(200)
		s.Load(n)
		want, victim := shortest(n, r, weights(n, r)), others[rng.IntN(len(others))]
		answers := func(mode search.Mode) bool {
			got, err := source.Compute(t.Context(), r, mode)
			mu.Lock()
			defer mu.Unlock()
			if e, ok := errors.AsType[*query.DomainError](err); ok && e.Domain == victim {
				named++
				return false
			}
			for leaf, cost := range want {
				if err != nil || got.Cost(leaf).Metric() != cost {
					t.Errorf("%v, with a fault in %v: a wrong tree, or %v", mode, victim, err)
					return true
				}
			}
			exact++
			return true
		}

		var searching sync.WaitGroup
		healed := make(chan struct{})
		for _, mode := range []search.Mode{search.Sequential, search.Parallel, search.Auto} {
			searching.Go(func() {
				for done := false; !done; answers(mode) {
					select {
					case <-healed:
						done = true
					default:
					}
				}
			})
		}
		inject(t, rng, s, n, victim)
		close(healed)
		searching.Wait()
		for _, mode := range []search.Mode{search.Sequential, search.Parallel} {
			daemontest.Eventually(t, "a tree after the fault", func() bool { return answers(mode) })
		}
		// Every PCE has noticed, so that the next fault is the only one.
		for _, p := range s.PCEs {
			daemontest.Eventually(t, "the sessions", func() bool {
				old := p.Established(s.PCEs[victim].Addr().Addr())
				return old == nil || s.PCEs[victim].Established(p.Addr().Addr()) != nil
			})
		}
	}
	t.Logf("%d faults: %d exact trees, %d answers that named the domain", *faultCount, exact, named)

	s.Close()
	daemontest.Eventually(t, "goroutines and descriptors to return to their level", func() bool {
		g, d := resources()
		return g <= goroutines && d <= descriptors
	})
}

// inject breaks a domain at a random moment, and repairs it at another.
func inject(t *testing.T, rng *rand.Rand, s *sim.Sim, n *network.Network, d pcep.Domain) {
	pause := func() { time.Sleep(time.Duration(rng.Int64N(int64(20 * time.Millisecond)))) }
	p, db := s.PCEs[d], *n.Split()[d]
	var err error
	switch pause(); rng.IntN(3) {
	case 0:
		p.Close()
		pause()
		cfg := pce.Config{Domain: d, Session: sim.Options{}.Sessions()}
		cfg.Session.Listen = p.Addr()
		if p, err = pce.Start(cfg); err != nil {
			t.Fatal(err)
		}
		s.PCEs[d] = p
	case 1:
		policy := s.Policies[d]
		policy.Peers = slices.Clone(policy.Peers)
		for i := range policy.Peers {
			policy.Peers[i].Local = p.Addr().Addr() // any change to a peer ends its session
		}
		err = p.SetPolicy(policy)
	default:
		p.SetTED(db, errors.New("withdrawn"))
	}
	pause()
	if err := errors.Join(err, p.SetPolicy(s.Policies[d])); err != nil {
		t.Error(err)
	}
	pause()
	p.SetTED(db, nil)
}
