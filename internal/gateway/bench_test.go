package gateway_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/testplugin/model"
)

// BenchmarkChange publishes a change and waits for a subscriber to get it: from
// the plugin, through the gateway, and there beside a subscriber that does not read.
func BenchmarkChange(b *testing.B) {
	for _, way := range []string{"direct", "gateway", "stalled"} {
		b.Run(way, func(b *testing.B) {
			r := start(b)
			client := r.GNMIClient
			switch way {
			case "direct":
				client = r.widget.GNMI
			case "stalled":
				subscribe(b, gnmi.NewGNMIClient(r.gateway.Dial(b, endpoint.Gateway)), "updates_only: true", "/").expect("sync")
				for i := range 64 { // until flow control has stopped it
					r.widget.Publish(&model.TestWidget_Widget_State{Notes: []string{strings.Repeat("x", 1<<18+i)}})
				}
			}
			s := subscribe(b, client, "updates_only: true", "/widget/state/count")
			s.expect("sync")
			var times []time.Duration
			for count := uint64(0); b.Loop(); count++ {
				began := time.Now()
				r.widget.Publish(&model.TestWidget_Widget_State{Count: &count})
				must(s.Recv())
				times = append(times, time.Since(began))
			}
			slices.Sort(times)
			b.ReportMetric(float64(times[len(times)/2])/1000, "median-µs")
		})
	}
}
