package main

import (
	"context"
	"fmt"
	"log"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// inflictFaults inflicts the faults of consecutive seeds, each on whichever lab is free.
func inflictFaults(ctx context.Context, seed, faults uint64, labs int, clock bool) error {
	var taken, failed atomic.Uint64
	next := func() (uint64, bool) { n := taken.Add(1); return seed + n - 1, n <= faults && ctx.Err() == nil }
	var g errgroup.Group
	for i := range labs {
		g.Go(func() error {
			err := lab.Sleep(ctx, time.Duration(i)*2*time.Second)
			// A lab in which a check failed is replaced.
			for err == nil && taken.Load() < faults {
				var broken bool
				if broken, err = runLab(ctx, clock, next); broken {
					failed.Add(1)
				}
			}
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	if failed.Load() > 0 {
		return fmt.Errorf("%d faults left something amiss", failed.Load())
	}
	fmt.Printf("%d faults from seed %d left nothing amiss.\n", faults, seed)
	return nil
}

func runLab(ctx context.Context, clock bool, next func() (uint64, bool)) (broken bool, _ error) {
	l, err := lab.Start(ctx, rl.Topology(rl.Options{}))
	if err != nil {
		return false, err
	}
	defer l.Close()
	c, err := rl.NewChaos(ctx, rl.Attach(l, rl.Options{}))
	if err != nil {
		return false, err
	}
	c.StepClock = clock
	for seed, more := next(); more; seed, more = next() {
		story, err := c.Inflict(ctx, seed)
		if err != nil {
			log.Printf("seed %d: %s: FAILED: %v\n%s", seed, story, err, c.X.Logs(40))
			return true, ctx.Err()
		}
		log.Printf("seed %d: %s", seed, story)
	}
	return false, ctx.Err()
}
