package gateway_test

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/openconfig/gnoi/healthz"
	"github.com/openconfig/gnoi/system"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/sdk"
)

// restarter makes one restart, and refuses the next.
type restarter struct {
	ospfgrv1.UnimplementedOspfgrServiceServer
	calls atomic.Uint64
}

func (r *restarter) Restart(context.Context, *ospfgrv1.RestartRequest) (*ospfgrv1.RestartResponse, error) {
	if r.calls.Add(1) > 1 {
		return nil, status.Error(codes.FailedPrecondition, "not protected")
	}
	return &ospfgrv1.RestartResponse{Id: 1}, nil
}

func (r *restarter) Follow(_ *ospfgrv1.FollowRequest, stream ospfgrv1.OspfgrService_FollowServer) error {
	return stream.Send(new(ospfgrv1.FollowResponse))
}

func TestKillProcessRestartsThroughOspfgr(t *testing.T) {
	r, plugin := start(t), new(restarter)
	daemontest.Start(t, r.widget.Dir, nil, func(ctx context.Context, args []string, logs io.Writer) error {
		return sdk.Run(ctx, sdk.Spec{Name: "ospfgr", Schema: ospfgr.Schema, Setup: func(p *sdk.Plugin) error {
			ospfgrv1.RegisterOspfgrServiceServer(p, plugin)
			return nil
		}}, args, logs)
	})
	conn := r.gateway.Dial(t, endpoint.Gateway)
	for _, c := range [][2]string{
		{`name: "sshd" restart: true`, "InvalidArgument 0"},
		{`name: "frr" pid: 7 restart: true`, "InvalidArgument 0"},
		{`name: "frr" signal: SIGNAL_TERM`, "Unimplemented 0"},
		{`name: "frr" signal: SIGNAL_KILL restart: true`, "Unimplemented 0"},
		{`name: "ospfd" signal: SIGNAL_TERM restart: true`, "OK 1"},
		{`name: "frr" restart: true`, "FailedPrecondition 2"},
	} {
		_, err := system.NewSystemClient(conn).KillProcess(t.Context(), message(new(system.KillProcessRequest), c[0]))
		equal(t, fmt.Sprint(status.Code(err), " ", plugin.calls.Load()), c[1])
	}
	_, err := system.NewSystemClient(conn).Reboot(t.Context(), new(system.RebootRequest))
	equal(t, status.Code(err).String(), "Unimplemented")

	// The plugin's own service is found by its name, streams too.
	stream := must(ospfgrv1.NewOspfgrServiceClient(conn).Follow(t.Context(), new(ospfgrv1.FollowRequest)))
	must(stream.Recv())
	_, err = stream.Recv()
	equal(t, fmt.Sprint(err), "EOF")
}

type host struct {
	hostv1.UnimplementedHostServiceServer
}

func (host) GetInfo(context.Context, *hostv1.GetInfoRequest) (*hostv1.GetInfoResponse, error) {
	return &hostv1.GetInfoResponse{Findings: []*hostv1.Finding{{Problem: "the API is off", Optional: true}}}, nil
}

func TestHealthz(t *testing.T) {
	r := start(t)
	daemontest.Start(t, r.widget.Dir, nil, func(ctx context.Context, args []string, logs io.Writer) error {
		return daemon.Run(ctx, daemon.Spec{Name: endpoint.Host, Setup: func(d *daemon.Daemon) error {
			hostv1.RegisterHostServiceServer(d, host{})
			return nil
		}}, args, logs)
	})
	client := healthz.NewHealthzClient(r.gateway.Dial(t, endpoint.Gateway))
	expect := func(name, want, detail string) {
		t.Helper()
		req := new(healthz.GetRequest)
		if name != "" {
			message(req, `path {elem {name: "`+name+`"}}`)
		}
		resp, err := client.Get(t.Context(), req)
		equal(t, status.Code(err).String()+" "+resp.GetComponent().GetStatus().String(), want)
		if !strings.Contains(strings.Join(strings.Fields(resp.String()), " "), detail) {
			t.Errorf("%v lacks %q", resp, detail)
		}
	}
	expect("", "OK STATUS_HEALTHY", "the API is off")
	r.widget.ReportProblem(sdk.Problem{Subject: "peer", Detail: "no answer", Remedy: "ping it"})
	expect("", "OK STATUS_UNHEALTHY", "ping it")
	expect("fspc", "OK STATUS_HEALTHY", "GetStatusResponse")
	must(0, r.fspc.Stop())
	expect("fspc", "OK STATUS_UNHEALTHY", "pillion-fspc is not running")
	expect("nosuch", "NotFound STATUS_UNSPECIFIED", "")
}
