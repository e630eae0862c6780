package cmcast

import (
	"context"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

// MainInGuest is the main of a program that must run in the guest, whatever
// this machine can do. It calls run there, and exits.
func MainInGuest(run func(context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var code int
	var err error
	if guest.Inside() {
		err = run(ctx)
	} else {
		code, err = rerunInGuest(ctx)
	}
	if stop(); err != nil {
		log.Fatal(err)
	}
	os.Exit(code)
}

func rerunInGuest(ctx context.Context) (int, error) {
	return lab.RerunInGuest(ctx, "cmcast", guest.Command{Args: os.Args[1:], Stdout: os.Stdout, Stderr: os.Stderr})
}
