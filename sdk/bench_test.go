package sdk_test

import (
	"fmt"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"

	"github.com/pillion-net/pillion/internal/testplugin/model"
)

// BenchmarkChange changes one entry among many, and waits for a subscriber to get it.
// The peer is ygot's Diff of the tree before and after, with no subscriber at all.
func BenchmarkChange(b *testing.B) {
	for _, size := range []int{100, 1000, 100_000} {
		b.Run(fmt.Sprint("sdk/entries=", size), func(b *testing.B) {
			c := start(b)
			c.fill(size)
			s := c.subscribe("updates_only: true", "/")
			s.expect("sync")
			for metric := uint32(2); b.Loop(); metric++ {
				c.Publish(&routeState{Metric: &metric}, "10.0.0.0/8", "5")
				s.next()
			}
		})
	}
	for _, size := range []int{100, 1000} {
		b.Run(fmt.Sprint("ygot/entries=", size), func(b *testing.B) {
			var trees [2]model.Root
			for t := range trees {
				routes := trees[t].GetOrCreateWidget().GetOrCreateRoutes()
				for i := range uint32(size) {
					routes.GetOrCreateRoute("10.0.0.0/8", i).GetOrCreateState().Metric = new(uint32(1))
				}
				routes.GetRoute("10.0.0.0/8", 5).State.Metric = new(uint32(t))
			}
			for b.Loop() {
				if n, err := ygot.Diff(&trees[0], &trees[1]); err != nil || len(n.GetUpdate()) != 1 {
					b.Fatal(n, err)
				}
			}
		})
	}
}

// BenchmarkSet changes one leaf of a configuration with many entries, which checks, applies and stores it whole.
func BenchmarkSet(b *testing.B) {
	for _, size := range []int{10, 10_000} {
		b.Run(fmt.Sprint("entries=", size), func(b *testing.B) {
			c, req := start(b), new(gnmi.SetRequest)
			for i := range size {
				req.Update = append(req.Update, updates(fmt.Sprintf("/widget/areas/area[id=%d]/cost", i), "1")...)
			}
			c.must(req)
			for i := 0; b.Loop(); i++ {
				c.set("/widget/config/hello", fmt.Sprint(1+i%2))
			}
		})
	}
}
