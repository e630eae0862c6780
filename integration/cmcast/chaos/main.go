// Command chaos inflicts seeded faults on the routers of the multicast lab, under
// traffic, and checks after each that nothing is amiss.
package main

import (
	"context"
	"flag"
	"log"

	"github.com/pillion-net/pillion/integration/cmcast"
	"github.com/pillion-net/pillion/integration/internal/longrun"
)

func main() {
	seed := flag.Uint64("seed", 1, "seed of the first fault; each further one has the next")
	faults := flag.Uint64("faults", 200, "faults in all")
	flag.Parse()
	log.SetFlags(0) // The guest's clock is not a real one.

	cmcast.MainInGuest(func(ctx context.Context) error {
		return longrun.InflictFaults(ctx, *seed, *faults, 1, cmcast.NewChaos)
	})
}
