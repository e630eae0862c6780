// Command bench measures the time from a join to its first packet, with cmcast
// and with PIM on every hop, and prints a Markdown table.
package main

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/integration/cmcast"
)

func main() {
	joins := flag.Uint("joins", 21, "joins in each lab")
	flag.Parse()

	cmcast.MainInGuest(func(ctx context.Context) error {
		ours, native, err := cmcast.JoinDelays(ctx, max(1, int(*joins)))
		if err != nil {
			return err
		}
		slices.Sort(ours)
		slices.Sort(native)
		median := func(sorted []time.Duration) float64 { return sorted[len(sorted)/2].Seconds() * 1000 }
		row := func(name string, sorted []time.Duration) {
			fmt.Printf("| %s | %.1f | %.1f | %.1f | %.2f |\n", name,
				sorted[0].Seconds()*1000, median(sorted), sorted[len(sorted)-1].Seconds()*1000, median(sorted)/median(native))
		}
		fmt.Printf("| Join to first packet, %d joins | Least, ms | Median, ms | Most, ms | Median against PIM's |\n|---|--:|--:|--:|--:|\n", len(ours))
		row("PIM on every hop", native)
		row("cmcast", ours)
		return nil
	})
}
