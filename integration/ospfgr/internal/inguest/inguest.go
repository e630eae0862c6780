// Package inguest moves a run of the restart lab into the QEMU guest.
package inguest

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/pillion-net/pillion/integration/internal/guest"
	"github.com/pillion-net/pillion/integration/internal/lab"
)

// Rerun runs this program again in a guest with FRR 8.4, the last release here
// that takes opaque LSAs in a VRF.
func Rerun(ctx context.Context, args ...string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	dir, err := lab.BinDir()
	if err != nil {
		return err
	}
	if err := os.Setenv("PILLION_GUEST_SUITE", "bookworm"); err != nil {
		return err
	}
	c := guest.Command{Program: self, Args: args, Packages: []string{"nftables"}, Stdout: os.Stdout, Stderr: os.Stderr}
	for _, name := range []string{"pillion", "pillion-host", "pillion-ospfgr"} {
		c.Beside = append(c.Beside, filepath.Join(dir, name))
	}
	code, err := guest.Run(ctx, c)
	if err == nil && code != 0 {
		return fmt.Errorf("the guest's run ended with status %d", code)
	}
	return err
}
