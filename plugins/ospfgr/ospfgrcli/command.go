// Package ospfgrcli is `pillion ospfgr`.
package ospfgrcli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/cli"
)

// A call is one run of a subcommand.
type call struct {
	*cobra.Command
	json   bool
	client ospfgrv1.OspfgrServiceClient
	out    io.Writer
}

// Command returns `pillion ospfgr`.
func Command(env *cli.Env) *cobra.Command {
	root := &cobra.Command{Use: "ospfgr", Short: "Restart OSPF without losing packets"}
	add := func(use, short string, run func(call) error) {
		root.AddCommand(&cobra.Command{
			Use: use, Short: short, Args: cobra.NoArgs,
			RunE: func(cmd *cobra.Command, _ []string) error {
				conn, err := env.Dial("ospfgr")
				if err != nil {
					return err
				}
				return run(call{Command: cmd, json: env.JSON, client: ospfgrv1.NewOspfgrServiceClient(conn), out: cmd.OutOrStdout()})
			},
		})
	}
	add("check", "Say what would stop a graceful restart; exit 1 if anything would", check)
	add("prepare", "Announce a restart, and return once the routing daemons may be stopped", prepare)
	add("restart", "Prepare, restart the routing daemons and give the verdict; exit 1 unless it was graceful", restart)
	add("wait", "Wait for the restart in progress, and give the last verdict; exit 1 unless it was graceful", wait)
	add("abort", "End the restart in progress, and fall back to normal operation", abort)
	return root
}

func prepare(c call) error {
	timeline, err := follow(c)
	if err != nil {
		return err
	}
	r, err := c.client.Prepare(c.Context(), &ospfgrv1.PrepareRequest{})
	timeline.stop()
	switch {
	case err != nil:
		return err
	case c.json:
		return cli.PrintJSON(c.out, r)
	}
	_, err = fmt.Fprintf(c.out, "Prepared: %d neighbours acknowledged. Restart the routing daemons by %s, or run `pillion ospfgr abort`.\n",
		r.GetNeighbors(), r.GetGraceEnd().AsTime().Local().Format(time.TimeOnly))
	return err
}

func abort(c call) error {
	r, err := c.client.Abort(c.Context(), &ospfgrv1.AbortRequest{})
	switch {
	case err != nil:
		return err
	case c.json:
		return cli.PrintJSON(c.out, r)
	case r.GetAborted():
		_, err = fmt.Fprintln(c.out, "Aborted. The neighbours are being told to stop helping.")
	default:
		_, err = fmt.Fprintln(c.out, "No restart is in progress.")
	}
	return err
}
