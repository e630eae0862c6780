package commands

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/wait"
)

func watchCommand(env *cli.Env) *cobra.Command {
	var sample time.Duration
	var updatesOnly bool
	cmd := &cobra.Command{
		Use:   "watch PATH",
		Short: "Print the leaves at a path, and then each change",
		Long: `Print the leaves at a path, and then each change, until interrupted. If the
plugin restarts, the watch waits for it and prints all the leaves again.`,
		Example:           "  pillion watch /ospfgr/state/status",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePath(env, anyNode),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, err := parseTarget(args[0])
			if err != nil {
				return err
			}
			subscription := &gnmi.Subscription{Path: t.path, Mode: gnmi.SubscriptionMode_ON_CHANGE}
			if sample < 0 {
				return cli.Usagef("--sample cannot be negative")
			} else if sample > 0 {
				subscription.Mode, subscription.SampleInterval = gnmi.SubscriptionMode_SAMPLE, uint64(sample)
			}
			w := watcher{out: cmd.OutOrStdout(), json: env.JSON, list: &gnmi.SubscriptionList{
				Subscription: []*gnmi.Subscription{subscription}, UpdatesOnly: updatesOnly, Encoding: gnmi.Encoding_PROTO,
			}}
			if env.JSON {
				w.list.Encoding = gnmi.Encoding_JSON
			}
			if w.client, err = t.client(cmd.Context(), env); err != nil {
				return err
			}
			return w.run(cmd.Context(), cmd.ErrOrStderr())
		},
	}
	cmd.Flags().DurationVar(&sample, "sample", 0, "print every leaf at this `interval`, instead of on change")
	cmd.Flags().BoolVar(&updatesOnly, "updates-only", false, "leave out the values at the start")
	return cmd
}

type watcher struct {
	client gnmi.GNMIClient
	list   *gnmi.SubscriptionList
	out    io.Writer
	json   bool
	// reached is set once the plugin has answered, and from then on it is waited for.
	reached bool
	// answered is the same for the latest subscription alone.
	answered bool
}

func (w *watcher) run(ctx context.Context, notices io.Writer) error {
	for ctx.Err() == nil {
		w.answered = false
		err := w.follow(ctx)
		if ctx.Err() == nil && (!w.reached || status.Code(err) != codes.Unavailable) {
			return err
		}
		if ctx.Err() == nil && w.answered {
			fmt.Fprintln(notices, "pillion: lost the plugin; waiting for it to return")
		}
		w.list.UpdatesOnly = false // changes may have been missed
		_ = wait.Sleep(ctx, 100*time.Millisecond)
	}
	return nil
}

func (w *watcher) follow(ctx context.Context) error {
	stream, err := w.client.Subscribe(ctx, grpc.WaitForReady(w.reached))
	if err != nil {
		return err
	}
	// If the call has ended already, Send returns EOF and Recv the reason.
	if err := stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: w.list}}); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	for {
		resp, err := stream.Recv()
		if err != nil {
			return err
		}
		w.reached, w.answered = true, true
		n := resp.GetUpdate()
		at := time.Unix(0, n.GetTimestamp())
		for _, path := range n.GetDelete() {
			err = errors.Join(err, w.print(at, path, nil))
		}
		for _, u := range n.GetUpdate() {
			err = errors.Join(err, w.print(at, u.GetPath(), u.GetVal()))
		}
		if err != nil {
			return err
		}
	}
}

// print prints a leaf's value, or that it was deleted if v is nil.
func (w *watcher) print(at time.Time, path *gnmi.Path, v *gnmi.TypedValue) error {
	if w.json {
		return cli.PrintJSON(w.out, struct {
			Time    time.Time       `json:"time"`
			Path    string          `json:"path"`
			Value   json.RawMessage `json:"value,omitempty"`
			Deleted bool            `json:"deleted,omitempty"`
		}{at, pathText(path), v.GetJsonVal(), v == nil})
	}
	text := "(deleted)"
	if v != nil {
		text = cli.Printable(valueText(v))
	}
	_, err := fmt.Fprintf(w.out, "%s  %s  %s\n", at.Format("15:04:05.000"), cli.Printable(pathText(path)), text)
	return err
}
