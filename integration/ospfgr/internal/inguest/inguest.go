// Package inguest moves a run of the restart lab into the QEMU guest.
package inguest

import (
	"context"
	"fmt"
	"os"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

// Rerun runs this program again in a guest with FRR 8.4, the last release here
// that takes opaque LSAs in a VRF.
func Rerun(ctx context.Context, args ...string) error {
	if err := os.Setenv("PILLION_GUEST_SUITE", "bookworm"); err != nil {
		return err
	}
	code, err := lab.RerunInGuest(ctx, "ospfgr", guest.Command{Args: args, Packages: []string{"nftables"}, Stdout: os.Stdout, Stderr: os.Stderr})
	if err == nil && code != 0 {
		return fmt.Errorf("the guest's run ended with status %d", code)
	}
	return err
}
