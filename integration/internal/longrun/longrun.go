// Package longrun has what the programs of `make chaos`, `make matrix` and
// `make bench` share. They call it from main, and it blocks until their run ends.
package longrun

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

// A Program ends early, and removes its labs, when its context ends.
type Program func(context.Context) error

// Main runs p until it ends or is interrupted, and exits with 1 if it fails.
func Main(p Program) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := p(ctx)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

// InGuest returns p inside the QEMU guest. Outside, it returns a Program that
// runs this one again in there, beside a plugin and some more of Debian's packages.
func InGuest(p Program, plugin string, packages ...string) Program {
	if guest.Inside() {
		return p
	}
	return func(ctx context.Context) error {
		code, err := lab.RerunInGuest(ctx, plugin, guest.Command{Args: os.Args[1:], Packages: packages, Stdout: os.Stdout, Stderr: os.Stderr})
		if err == nil && code != 0 {
			return fmt.Errorf("the guest's run ended with status %d", code)
		}
		return err
	}
}

// InRestartGuest is InGuest for the restart lab. That guest has FRR 8.4, the last
// release here that takes opaque LSAs in a VRF.
func InRestartGuest(p Program) Program {
	_ = os.Setenv("PILLION_GUEST_SUITE", "bookworm") // It fails only for a bad name.
	return InGuest(p, "ospfgr", "nftables")
}
