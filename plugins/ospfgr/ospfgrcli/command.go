// Package ospfgrcli is `pillion ospfgr`. Cobra runs each command on the main goroutine, where it
// blocks on the plugin's gRPC service. A second goroutine prints the steps of a restart.
package ospfgrcli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/cli"
)

type call = cli.Call[ospfgrv1.OspfgrServiceClient]

// Command returns `pillion ospfgr`.
func Command(env *cli.Env) *cobra.Command {
	root := &cobra.Command{Use: "ospfgr", Short: "Restart OSPF without losing packets"}
	add := func(use, short string, run func(call) error) *cobra.Command {
		command := &cobra.Command{
			Use: use, Short: short, Args: cobra.NoArgs,
			RunE: cli.Calling(env, "ospfgr", ospfgrv1.NewOspfgrServiceClient, run),
		}
		root.AddCommand(command)
		return command
	}
	var probe bool
	add("check", "Say what would lose traffic in a restart; exit 1 if anything would", func(c call) error { return check(c, probe) }).
		Flags().BoolVar(&probe, "probe", false, "first find out whether each neighbour helps, which loses no traffic")
	add("prepare", "Announce a restart, and return once the routing daemons may be stopped", following(prepare))
	add("restart", "Prepare, restart the routing daemons and give the verdict; exit 1 unless it was graceful", following(restart))
	add("wait", "Wait for the restart in progress, and give the last verdict; exit 1 unless it was graceful", following(awaitVerdict))
	add("abort", "End the restart in progress, and fall back to normal operation", abort)
	return root
}

func prepare(c call, t *timeline) error {
	r, err := c.Client.Prepare(c.Context(), &ospfgrv1.PrepareRequest{})
	t.stop()
	switch {
	case err != nil:
		return explainRefusal(c, err)
	case c.JSON:
		return cli.PrintJSON(c.Out, r)
	}
	printFindings(c.Out, r.GetFindings())
	state := fmt.Sprintf("%d neighbours acknowledged", r.GetNeighbors())
	if r.GetMethod() == nonStop {
		state = "the restart will be non-stop"
	}
	_, err = fmt.Fprintf(c.Out, "Prepared: %s. Restart the routing daemons by %s, or run `pillion ospfgr abort`.\n",
		state, r.GetGraceEnd().AsTime().Local().Format(time.TimeOnly))
	return err
}

func abort(c call) error {
	r, err := c.Client.Abort(c.Context(), &ospfgrv1.AbortRequest{})
	switch {
	case err != nil:
		return err
	case c.JSON:
		return cli.PrintJSON(c.Out, r)
	case r.GetAborted():
		_, err = fmt.Fprintln(c.Out, "Aborted. The neighbours are being told to stop helping.")
	default:
		_, err = fmt.Fprintln(c.Out, "No restart is in progress.")
	}
	return err
}
