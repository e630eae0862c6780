// Command chaos tries Pillion in two seeded ways. It inflicts faults on the
// plain router at random moments of its restarts, and checks after each that
// nothing is amiss. It then restarts routers of generated configurations, and
// holds the loss against what `check` had said.
package main

import (
	"context"
	"errors"
	"flag"

	"github.com/pillion-net/pillion/integration/internal/longrun"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

func main() {
	seed := flag.Uint64("seed", 1, "seed of the first fault and of the first configuration; each further one has the next")
	faults := flag.Uint64("faults", 200, "faults in all")
	configs := flag.Uint64("configs", 200, "configurations in all")
	labs := flag.Int("labs", 10, "labs at a time")
	logs := flag.String("logs", "", "directory for the logs of configurations that fail")
	clock := flag.Bool("clock", false, "only step the wall clock, inside the QEMU guest")
	nonStop := flag.Bool("non-stop", false, "restart non-stop, beside neighbours that do not help")
	flag.Parse()
	inflict := func(ctx context.Context) error {
		return longrun.InflictFaults(ctx, *seed, *faults, *labs, func(ctx context.Context) (*rl.Chaos, error) { return rl.StartChaos(ctx, *clock, *nonStop) })
	}
	longrun.Main(func(ctx context.Context) (err error) {
		if *clock {
			return longrun.InRestartGuest(inflict)(ctx)
		}
		if *faults > 0 {
			err = inflict(ctx)
		}
		if *configs > 0 {
			err = errors.Join(err, playConfigs(ctx, *seed, *configs, *labs, *logs, *nonStop))
		}
		return err
	})
}
