package longrun

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/wait"
)

// A Chaos is a lab that takes seeded faults.
type Chaos interface {
	// Inflict returns what it did. The error says what was amiss afterwards.
	Inflict(ctx context.Context, seed uint64) (string, error)
	Close()
}

// InflictFaults inflicts the faults of consecutive seeds, each on whichever lab is
// free. A lab in which a check failed is replaced.
func InflictFaults[C Chaos](ctx context.Context, first, faults uint64, labs int, start func(context.Context) (C, error)) error {
	var taken, failed atomic.Uint64
	runLab := func() error {
		c, err := start(ctx)
		if err != nil {
			return err
		}
		defer c.Close()
		for n := taken.Add(1); n <= faults && ctx.Err() == nil; n = taken.Add(1) {
			summary, err := c.Inflict(ctx, first+n-1)
			if err != nil {
				log.Printf("seed %d: %s: FAILED: %v", first+n-1, summary, err)
				failed.Add(1)
				break
			}
			log.Printf("seed %d: %s", first+n-1, summary)
		}
		return ctx.Err()
	}
	var g errgroup.Group
	for i := range labs {
		g.Go(func() error {
			err := wait.Sleep(ctx, time.Duration(i)*2*time.Second)
			for err == nil && taken.Load() < faults {
				err = runLab()
			}
			return err
		})
	}
	if err := g.Wait(); err != nil || failed.Load() > 0 {
		return cmp.Or(err, fmt.Errorf("%d faults left something amiss", failed.Load()))
	}
	fmt.Printf("%d faults from seed %d left nothing amiss.\n", faults, first)
	return nil
}
