package cmcast

import (
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/pillion-net/pillion/integration/internal/guest"
	"github.com/pillion-net/pillion/integration/internal/lab"
)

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
