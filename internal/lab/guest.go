package lab

import (
	"context"
	"os"
	"path/filepath"

	"github.com/pillion-net/pillion/internal/lab/guest"
)

// RerunInGuest runs this program again in a guest, beside the programs that a
// plugin's lab needs, and returns its exit status. It fills in c's Program and Beside.
func RerunInGuest(ctx context.Context, plugin string, c guest.Command) (_ int, err error) {
	if c.Program, err = os.Executable(); err != nil {
		return 0, err
	}
	dir, err := BinDir()
	if err != nil {
		return 0, err
	}
	for _, name := range []string{"pillion", "pillion-host", "pillion-" + plugin} {
		if filepath.Base(c.Program) != name {
			c.Beside = append(c.Beside, filepath.Join(dir, name))
		}
	}
	return guest.Run(ctx, c)
}
