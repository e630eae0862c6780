package commands

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/fanout"
)

const confirmFlag = "confirm-within"

func addConfirmFlag(cmd *cobra.Command) {
	cmd.Flags().Duration(confirmFlag, 0, "undo the change unless 'pillion config confirm' follows within this `time`, such as 5m")
}

// commit makes a change, all or nothing, and leaves it pending if the command's flag says so.
func commit(ctx context.Context, cmd *cobra.Command, env *cli.Env, parts fanout.Parts) error {
	if !cmd.Flags().Changed(confirmFlag) {
		return fanout.Commit(ctx, env, parts, nil)
	}
	within, _ := cmd.Flags().GetDuration(confirmFlag)
	if within <= 0 {
		return cli.Usagef("--%s must be more than 0", confirmFlag)
	}
	request := fanout.CommitWithin(within)
	if err := fanout.Commit(ctx, env, parts, request); err != nil {
		return err
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "Commit %s is undone at %s, unless you run 'pillion config confirm'.\n",
		request.GetId(), time.Now().Add(within).Format(time.DateTime))
	return nil
}

func decideCommand(env *cli.Env, name, short string, action func(id string) *gnmi_ext.Commit) *cobra.Command {
	return &cobra.Command{
		Use:   name + " [ID]",
		Short: short,
		Long:  short + ".\nGive its ID if more than one is pending.",
		Args:  cobra.MaximumNArgs(1),
		ValidArgsFunction: cli.CompleteWith(func(ctx context.Context, _ []string, _ string) []string {
			ids, _ := pendingIDs(ctx, env)
			return slices.DeleteFunc(ids, func(id string) bool { return id != cli.Printable(id) })
		}),
		RunE: within(callTimeout, func(ctx context.Context, _ *cobra.Command, ids []string) (err error) {
			if len(ids) == 0 {
				ids, err = pendingIDs(ctx, env)
			}
			switch {
			case err != nil:
				return err
			case len(ids) == 0:
				return errors.New("no commit is pending; it was confirmed or undone, or never made")
			case len(ids) > 1:
				return cli.Usagef("more than one commit is pending; name one of %s", strings.Join(ids, ", "))
			}
			return fanout.Decide(ctx, env, action(ids[0]))
		}),
	}
}

func pendingIDs(ctx context.Context, env *cli.Env) (ids []string, _ error) {
	pending, err := fanout.Pending(ctx, env)
	for _, p := range pending {
		ids = append(ids, p.GetId())
	}
	slices.Sort(ids)
	return slices.Compact(ids), err
}
