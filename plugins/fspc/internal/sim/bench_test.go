package sim_test

import (
	"fmt"
	"testing"

	"gonum.org/v1/gonum/graph/path"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
)

// BenchmarkTree times one tree over real PCEP on loopback, beside gonum's Dijkstra on the flat graph.
func BenchmarkTree(b *testing.B) {
	for _, shape := range []network.Shape{
		{Domains: 48, Routers: 52, Leaves: []int{100}},
		{Domains: 200, Routers: 125, Leaves: []int{5000}},
	} {
		n := network.Generate(1, shape)
		r, size := n.Requests[0].Query(), fmt.Sprintf("routers=%d/", len(n.Nodes))
		b.Run(size+"gonum", func(b *testing.B) {
			g, ids := flatGraph(n, weights(n, r))
			for b.Loop() {
				path.DijkstraFrom(ids[r.Source], g)
			}
		})
		for _, name := range []string{"parallel", "sequential"} {
			b.Run(size+name, func(b *testing.B) {
				s := start(b, n, setups[name])
				_, err := s.Connect(b.Context(), r.Source)
				var o sim.Outcome
				for b.Loop() {
					if err == nil {
						o, err = s.Ask(b.Context(), r)
					}
				}
				if err != nil || len(o.Unreachable) > 0 {
					b.Fatal(err, o.Unreachable)
				}
				b.ReportMetric(float64(o.Messages), "messages")
				b.ReportMetric(float64(o.Bytes)/1000, "kB")
			})
		}
	}
}
