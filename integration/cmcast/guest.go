package cmcast

import (
	"context"
	"io"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/pillion-net/pillion/integration/internal/guest"
	"github.com/pillion-net/pillion/integration/internal/lab"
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

// rerunInGuest runs this program again in a guest, beside the programs that
// the lab needs, and returns its exit status.
func rerunInGuest(ctx context.Context, args []string, stdout, stderr io.Writer) (int, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	dir, err := lab.BinDir()
	if err != nil {
		return 0, err
	}
	c := guest.Command{Program: self, Args: args, Stdout: stdout, Stderr: stderr}
	for _, name := range []string{"pillion", "pillion-host", "pillion-cmcast"} {
		if filepath.Base(self) != name {
			c.Beside = append(c.Beside, filepath.Join(dir, name))
		}
	}
	return guest.Run(ctx, c)
}
