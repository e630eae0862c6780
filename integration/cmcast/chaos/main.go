// Command chaos inflicts seeded faults on the routers of the multicast lab, under
// traffic, and checks after each that nothing is amiss.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log"

	"github.com/pillion-net/pillion/integration/cmcast"
)

func main() {
	seed := flag.Uint64("seed", 1, "seed of the first fault; each further one has the next")
	faults := flag.Uint64("faults", 51, "faults in all")
	flag.Parse()
	log.SetFlags(0) // The guest's clock is not a real one.

	cmcast.MainInGuest(func(ctx context.Context) error {
		var c *cmcast.Chaos
		failed := 0
		for n := *seed; n < *seed+*faults && ctx.Err() == nil; n++ {
			if c == nil {
				var err error
				c, err = cmcast.NewChaos(ctx)
				if err != nil {
					return err
				}
				defer c.Close()
			}
			summary, err := c.Inflict(ctx, n)
			if err != nil { // A lab in which a check failed is replaced.
				summary = fmt.Sprintf("%s: FAILED: %v", summary, err)
				c.Close()
				c = nil
				failed++
			}
			log.Printf("seed %d: %s", n, summary)
		}
		if failed > 0 || ctx.Err() != nil {
			return cmp.Or(ctx.Err(), fmt.Errorf("%d faults left something amiss", failed))
		}
		fmt.Printf("%d faults from seed %d left nothing amiss.\n", *faults, *seed)
		return nil
	})
}
