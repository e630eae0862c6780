// Command mpls sends packets along pathd's SR policy across three domains, inside the QEMU guest, whose kernel has MPLS.
package main

import (
	"context"
	"os"

	"github.com/pillion-net/pillion/integration/fspc"
	"github.com/pillion-net/pillion/integration/internal/longrun"
)

func main() {
	longrun.Main(longrun.InGuest(func(ctx context.Context) error { return fspc.ShowMPLS(ctx, os.Stdout) }, "fspc"))
}
