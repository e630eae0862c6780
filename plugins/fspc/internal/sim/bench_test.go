package sim_test

import (
	"fmt"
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
	before := used()
	for b.Loop() {
		f()
	}
	b.ReportMetric(float64(used()-before)/float64(b.N), "cpu-ns/op")
}

// BenchmarkTree times one tree over real PCEP on loopback, beside gonum's Dijkstra on the flat graph.
func BenchmarkTree(b *testing.B) {
	for _, shape := range []network.Shape{
		{Domains: 48, Routers: 52, Crossings: 6, Leaves: []int{100}},
		{Domains: 200, Routers: 125, Crossings: 6, Leaves: []int{5000}},
	} {
		n := network.Generate(1, shape)
		r := n.Requests[0].Query()
		size := fmt.Sprintf("%d/%d/%d/", shape.Domains, len(n.Nodes), len(r.Leaves))
		b.Run(size+"gonum", func(b *testing.B) {
			g, ids := flatGraph(n, weights(n, r))
			measure(b, func() { path.DijkstraFrom(ids[r.Source], g) })
		})
		for _, name := range []string{"parallel", "sequential"} {
			b.Run(size+name, func(b *testing.B) {
				s := start(b, n, setups[name])
				_, err := s.Connect(b.Context(), r.Source)
				var o sim.Outcome
				measure(b, func() {
					if err == nil {
						o, err = s.Ask(b.Context(), r)
					}
				})
				if err != nil {
					b.Fatal(err)
				}
				for leaf, want := range shortest(n, r, weights(n, r)) {
					if o.Cost(leaf).Metric() != want {
						b.Fatalf("%v costs %d, want %d", leaf, o.Cost(leaf).Metric(), want)
					}
				}
				b.ReportMetric(float64(o.Messages), "messages")
				b.ReportMetric(float64(o.Bytes), "wire-B")
			})
		}
	}
}
