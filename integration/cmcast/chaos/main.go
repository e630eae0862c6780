// Command chaos inflicts seeded faults on the routers of the multicast lab, under
// traffic, and checks after each that nothing is amiss.
package main

import (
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
		taken, failed := uint64(0), 0
		next := func() (uint64, bool) { taken++; return *seed + taken - 1, taken <= *faults && ctx.Err() == nil }
		// A lab in which a check failed is replaced.
		for taken < *faults {
			broken, err := runLab(ctx, next)
			if err != nil {
				return err
			}
			if broken {
				failed++
			}
		}
		if failed > 0 {
			return fmt.Errorf("%d faults left something amiss", failed)
		}
		fmt.Printf("%d faults from seed %d left nothing amiss.\n", *faults, *seed)
		return nil
	})
}

func runLab(ctx context.Context, next func() (uint64, bool)) (broken bool, _ error) {
	c, err := cmcast.NewChaos(ctx)
	if err != nil {
		return false, err
	}
	defer c.Close()
	for seed, more := next(); more; seed, more = next() {
		story, err := c.Inflict(ctx, seed)
		if err != nil {
			log.Printf("seed %d: %s: FAILED: %v", seed, story, err)
			return true, ctx.Err()
		}
		log.Printf("seed %d: %s", seed, story)
	}
	return false, ctx.Err()
}
