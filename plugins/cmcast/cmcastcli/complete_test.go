package cmcastcli

import (
	"context"
	"io"
	"slices"
	"testing"

	"github.com/spf13/cobra"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

type twoFlows struct {
	cmcastv1.UnimplementedCmcastServiceServer
}

func (twoFlows) ListFlows(_ *cmcastv1.ListFlowsRequest, stream cmcastv1.CmcastService_ListFlowsServer) error {
	return stream.Send(&cmcastv1.ListFlowsResponse{Flows: []*cmcastv1.Flow{{Source: "10.0.0.1", Group: "239.1.1.1"}, {Group: "239.1.1.1"}}})
}

func TestFlowsComplete(t *testing.T) {
	d := daemontest.Start(t, daemontest.Dir(t), nil, func(ctx context.Context, args []string, logs io.Writer) error {
		return daemon.Run(ctx, daemon.Spec{Name: "cmcast", Setup: func(d *daemon.Daemon) error {
			cmcastv1.RegisterCmcastServiceServer(d, twoFlows{})
			return nil
		}}, args, logs)
	})
	env, cmd := &cli.Env{RunDir: d.Dir}, new(cobra.Command)
	defer env.Close()
	cmd.SetContext(t.Context())
	first, _ := completeFlow(env, true)(cmd, nil, "")
	second, _ := completeFlow(env, true)(cmd, []string{"10.0.0.1"}, "")
	if !slices.Equal(first, []string{"10.0.0.1", "239.1.1.1"}) || !slices.Equal(second, []string{"239.1.1.1"}) {
		t.Errorf("got %q, then %q", first, second)
	}
}
