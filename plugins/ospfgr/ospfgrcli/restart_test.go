package ospfgrcli_test

import (
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/cli/commands"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/plugins/ospfgr/ospfgrcli"
)

// A dyingPlugin gives each follower the next of its states, and dies after all but the last.
type dyingPlugin struct {
	ospfgrv1.UnimplementedOspfgrServiceServer
	states chan *ospfgrv1.FollowResponse
}

func (p dyingPlugin) Follow(_ *ospfgrv1.FollowRequest, stream grpc.ServerStreamingServer[ospfgrv1.FollowResponse]) error {
	if err := stream.Send(<-p.states); err != nil || len(p.states) > 0 {
		return status.Error(codes.Unavailable, "dead")
	}
	<-stream.Context().Done()
	return nil
}

// The plugin dies in restart 2. It comes back with the verdict, or with no record at all.
func TestWaitOutlivesThePlugin(t *testing.T) {
	for want, back := range map[string]*ospfgrv1.FollowResponse{
		"Graceful.":          {Last: &ospfgrv1.Verdict{Id: 2, ExitReason: "completed"}},
		"without its record": {},
	} {
		dir, plugin := daemontest.Dir(t), dyingPlugin{states: make(chan *ospfgrv1.FollowResponse, 2)}
		plugin.states <- &ospfgrv1.FollowResponse{CurrentId: 2}
		plugin.states <- back
		listener, err := net.Listen("unix", endpoint.Socket(dir, "ospfgr"))
		if err != nil {
			t.Fatal(err)
		}
		server := grpc.NewServer()
		ospfgrv1.RegisterOspfgrServiceServer(server, plugin)
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(server.Stop)

		var out daemontest.Log
		code := commands.Run(t.Context(), []string{"--run-dir", dir, "ospfgr", "wait"}, &out, &out, commands.Plugin{Command: ospfgrcli.Command})
		if !strings.Contains(out.String(), want) || (code == 0) != (back.GetLast() != nil) {
			t.Errorf("exit %d, want %q in:\n%s", code, want, &out)
		}
	}
}
