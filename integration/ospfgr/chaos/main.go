// Command chaos inflicts seeded faults on a router under Pillion, at random
// moments of its restarts, and checks after each that nothing is amiss.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/integration/internal/guest"
	"github.com/pillion-net/pillion/integration/internal/lab"
	rl "github.com/pillion-net/pillion/integration/internal/restartlab"
	"github.com/pillion-net/pillion/integration/ospfgr/internal/inguest"
)

func main() {
	seed := flag.Uint64("seed", 1, "seed of the first fault; each further one has the next")
	faults := flag.Uint64("faults", 200, "faults in all")
	labs := flag.Int("labs", 10, "labs at a time")
	clock := flag.Bool("clock", false, "step the wall clock instead, inside the QEMU guest")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	if *clock && !guest.Inside() {
		err := inguest.Rerun(ctx, os.Args[1:]...)
		if stop(); err != nil {
			log.Fatal(err)
		}
		return
	}

	var taken, failed atomic.Uint64
	next := func() (uint64, bool) { n := taken.Add(1); return *seed + n - 1, n <= *faults && ctx.Err() == nil }
	var g errgroup.Group
	for i := range *labs {
		g.Go(func() error {
			err := lab.Sleep(ctx, time.Duration(i)*2*time.Second)
			// A lab in which a check failed is replaced.
			for err == nil && taken.Load() < *faults {
				var broken bool
				if broken, err = runLab(ctx, *clock, next); broken {
					failed.Add(1)
				}
			}
			return err
		})
	}
	err := g.Wait()
	stop()
	if err != nil || failed.Load() > 0 {
		log.Fatalf("%d faults left something amiss; error: %v", failed.Load(), err)
	}
	fmt.Printf("%d faults from seed %d left nothing amiss.\n", *faults, *seed)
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
