package cmcast

import (
	"context"
	"io"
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
		code, err = rerunInGuest(ctx, os.Args[1:], os.Stdout, os.Stderr)
	}
	if stop(); err != nil {
		log.Fatal(err)
	}
	os.Exit(code)
}

func rerunInGuest(ctx context.Context, args []string, stdout, stderr io.Writer) (int, error) {
	return lab.RerunInGuest(ctx, "cmcast", guest.Command{Args: args, Stdout: stdout, Stderr: stderr})
}
