package sdk_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"

	"github.com/pillion-net/pillion/internal/testplugin/model"
)

// BenchmarkChange changes a random entry among many, and waits for a subscriber to get it.
// The peer is ygot's Diff of the tree before and after, with no subscriber at all.
func BenchmarkChange(b *testing.B) {
	for _, size := range []int{1000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint("sdk/entries=", size), func(b *testing.B) {
			c := start(b)
			empty := liveHeap()
			c.fill(size)
			perEntry := (liveHeap() - empty) / float64(size)
			s := c.subscribe("updates_only: true", "/")
			s.expect("sync")
			metric, random := uint32(1), rand.New(rand.NewPCG(1, 2))
			measure(b, func() {
				metric++
				c.Publish(&routeState{Metric: &metric}, "10.0.0.0/8", strconv.Itoa(random.IntN(size)))
				s.next()
			})
			b.ReportMetric(perEntry, "B/entry")
		})
	}
	const size = 1000
	b.Run(fmt.Sprint("ygot/entries=", size), func(b *testing.B) {
		var trees [2]model.Root
		for t := range trees {
			routes := trees[t].GetOrCreateWidget().GetOrCreateRoutes()
			for i := range uint32(size) {
				routes.GetOrCreateRoute("10.0.0.0/8", i).GetOrCreateState().Metric = new(uint32(1))
			}
			routes.GetRoute("10.0.0.0/8", 5).State.Metric = new(uint32(t))
		}
		measure(b, func() {
			if n, err := ygot.Diff(&trees[0], &trees[1]); err != nil || len(n.GetUpdate()) != 1 {
				b.Fatal(n, err)
			}
		})
	})
}

// BenchmarkSet changes one leaf of a configuration with many entries, which checks, applies and stores it whole.
func BenchmarkSet(b *testing.B) {
	for _, size := range []int{1000, 10_000} {
		b.Run(fmt.Sprint("entries=", size), func(b *testing.B) {
			c, req := start(b), new(gnmi.SetRequest)
			for i := range size {
				req.Update = append(req.Update, updates(fmt.Sprintf("/widget/areas/area[id=%d]/cost", i), "1")...)
			}
			c.must(req)
			hello := 1
			measure(b, func() {
				hello = 3 - hello
				c.set("/widget/config/hello", strconv.Itoa(hello))
			})
		})
	}
}

// measure reports the median time of an operation, and the process's CPU time
// for one, which includes garbage collection. A busy machine disturbs both less than it does the mean.
func measure(b *testing.B, operation func()) {
	cpu := func() float64 {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			b.Fatal(err)
		}
		return float64(usage.Utime.Nano() + usage.Stime.Nano())
	}
	var times []time.Duration
	before := cpu()
	for b.Loop() {
		began := time.Now()
		operation()
		times = append(times, time.Since(began))
	}
	b.ReportMetric((cpu()-before)/float64(len(times))/1000, "cpu-µs")
	slices.Sort(times)
	b.ReportMetric(float64(times[len(times)/2])/1000, "median-µs")
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // again, for what pools and finalizers held
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
