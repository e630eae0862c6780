package sim_test

import (
	"fmt"
	"runtime"
	"syscall"
	"testing"
	"time"

	"gonum.org/v1/gonum/graph/path"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
)

// measure runs the benchmark's loop, and also reports its processor time, which a busy machine distorts less.
func measure(b *testing.B, f func()) {
	used := func() time.Duration {
		var u syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u)
		return time.Duration(u.Utime.Nano() + u.Stime.Nano())
	}
	b.ReportAllocs()
	runtime.GC() // of the set-up
	before := used()
	for b.Loop() {
		f()
	}
	b.ReportMetric(float64(used()-before)/float64(b.N), "cpu-ns/op")
}

// BenchmarkTree times one tree over real PCEP on loopback, beside gonum's Dijkstra on the flat graph.
func BenchmarkTree(b *testing.B) {
	for _, shape := range []network.Size{
		{Domains: 48, Routers: 52, Crossings: 6, Leaves: []int{100}},
		{Domains: 200, Routers: 125, Crossings: 6, Leaves: []int{5000}},
	} {
		n := network.Generate(1, shape)
		r := n.Requests[0].Query()
		size := fmt.Sprintf("%d/%d/%d/", shape.Domains, len(n.Nodes), len(r.Leaves))
		b.Run(size+"gonum", func(b *testing.B) {
			// Idle PCEs give it the same heap as the others, and so as few garbage collections.
			start(b, n, setups["parallel"])
			g, ids := flatGraph(n, weights(n, r))
			measure(b, func() { path.DijkstraFrom(ids[r.Source], g) })
		})
		b.Run(size+"parallel", func(b *testing.B) {
			o := setups["parallel"]
			o.NoCache = true
			benchmarkSearch(b, n, start(b, n, o), func() {})
		})
		b.Run(size+"parallel,_cached", func(b *testing.B) {
			benchmarkSearch(b, n, start(b, n, setups["parallel"]), func() {})
		})
		b.Run(size+"parallel,_stale", func(b *testing.B) {
			s, far := start(b, n, setups["parallel"]), n.Domains[0]
			db := n.Split()[far]
			benchmarkSearch(b, n, s, func() {
				db.Links[0].IGP++
				s.PCEs[far].SetTED(*db, nil)
			})
			for _, p := range s.PCEs {
				if p.Work.CacheHits.Load() > 0 {
					b.Fatal("the change left the tree in the cache")
				}
			}
		})
		b.Run(size+"sequential", func(b *testing.B) {
			benchmarkSearch(b, n, start(b, n, setups["sequential"]), func() {})
		})
	}
}

// benchmarkSearch asks for the network's tree, once to warm up and then with a call of change before each time.
func benchmarkSearch(b *testing.B, n *network.Network, s *sim.Sim, change func()) {
	r := n.Requests[0].Query()
	var o sim.Outcome
	ask := func() {
		var err error
		change()
		if o, err = s.Ask(b.Context(), r); err != nil {
			b.Fatal(err)
		}
	}
	ask()
	measure(b, ask)
	for leaf, want := range shortest(n, r, weights(n, r)) {
		if o.Cost(leaf).Metric() != want {
			b.Fatalf("%v costs %d, want %d", leaf, o.Cost(leaf).Metric(), want)
		}
	}
	b.ReportMetric(float64(o.Messages), "messages")
	b.ReportMetric(float64(o.Bytes), "wire-B")
}
