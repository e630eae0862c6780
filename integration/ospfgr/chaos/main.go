// Command chaos tries Pillion in two seeded ways. It inflicts faults on the
// plain router at random moments of its restarts, and checks after each that
// nothing is amiss. It then restarts routers of generated configurations, and
// holds the loss against what `check` had said.
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/pillion-net/pillion/integration/ospfgr/internal/inguest"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

func main() {
	seed := flag.Uint64("seed", 1, "seed of the first fault and of the first configuration; each further one has the next")
	faults := flag.Uint64("faults", 200, "faults in all")
	configs := flag.Uint64("configs", 200, "configurations in all")
	labs := flag.Int("labs", 10, "labs at a time")
	logs := flag.String("logs", "", "directory for the logs of configurations that fail")
	clock := flag.Bool("clock", false, "only step the wall clock, inside the QEMU guest")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	switch {
	case *clock && !guest.Inside():
		err = inguest.Rerun(ctx, os.Args[1:]...)
	case *faults > 0:
		err = inflictFaults(ctx, *seed, *faults, *labs, *clock)
	}
	if *configs > 0 && !*clock {
		err = errors.Join(err, playConfigs(ctx, *seed, *configs, *labs, *logs))
	}
	if stop(); err != nil {
		log.Fatal(err)
	}
}
