package gateway

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/openconfig/gnoi/healthz"
	"github.com/openconfig/gnoi/system"
	"github.com/openconfig/gnoi/types"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// routingDaemons are the names that KillProcess takes. The host agent has one restart command for all.
var routingDaemons = []string{"frr", "ospfd", "ospf6d"}

type systemServer struct {
	system.UnimplementedSystemServer
	gateway *gateway
}

// KillProcess restarts the routing daemons through ospfgr.
func (s systemServer) KillProcess(ctx context.Context, req *system.KillProcessRequest) (*system.KillProcessResponse, error) {
	switch signal := req.GetSignal(); {
	case req.GetPid() != 0 || !slices.Contains(routingDaemons, req.GetName()):
		return nil, status.Errorf(codes.InvalidArgument, "give no pid, and one of the names %s", strings.Join(routingDaemons, ", "))
	case !req.GetRestart() || signal != system.KillProcessRequest_SIGNAL_TERM && signal != system.KillProcessRequest_SIGNAL_UNSPECIFIED:
		return nil, status.Error(codes.Unimplemented, "only a graceful restart is supported; set restart, with SIGNAL_TERM")
	}
	conn, err := s.gateway.Dial("ospfgr")
	if err == nil {
		_, err = ospfgrv1.NewOspfgrServiceClient(conn).Restart(ctx, new(ospfgrv1.RestartRequest))
	}
	if err != nil {
		return nil, err
	}
	return new(system.KillProcessResponse), nil
}

type healthzServer struct {
	healthz.UnimplementedHealthzServer
	gateway *gateway
}

// Get returns the health of one daemon, or at the root of all.
func (s healthzServer) Get(ctx context.Context, req *healthz.GetRequest) (*healthz.GetResponse, error) {
	all := append([]string{endpoint.Host}, s.gateway.plugins()...)
	names, elems := all, req.GetPath().GetElem()
	if len(elems) > 0 {
		names = []string{elems[0].GetName()}
	}
	if len(elems) > 1 || !slices.Contains(all, names[0]) {
		return nil, status.Errorf(codes.NotFound, "the components are / and /%s", strings.Join(all, ", /"))
	}
	components, errs := make([]*healthz.ComponentStatus, len(names)), make([]error, len(names))
	var wg sync.WaitGroup
	for i, name := range names {
		wg.Go(func() { components[i], errs[i] = s.component(ctx, name) })
	}
	wg.Wait()
	root := &healthz.ComponentStatus{Path: new(types.Path), Status: healthz.Status_STATUS_HEALTHY, Subcomponents: components, Created: timestamppb.Now()}
	for i, c := range components {
		if errs[i] != nil {
			return nil, errs[i]
		} else if c.GetStatus() != healthz.Status_STATUS_HEALTHY {
			root.Status = c.GetStatus()
		}
	}
	if len(elems) > 0 {
		return &healthz.GetResponse{Component: components[0]}, nil
	}
	return &healthz.GetResponse{Component: root}, nil
}

func (s healthzServer) component(ctx context.Context, name string) (*healthz.ComponentStatus, error) {
	report, healthy, err := s.report(ctx, name)
	if status.Code(err) == codes.PermissionDenied {
		return nil, err
	} else if err != nil {
		report = &pluginv1.Problem{Subject: name, Detail: status.Convert(err).Message(), Remedy: "run 'pillion doctor' on the router"}
	}
	c := &healthz.ComponentStatus{Path: &types.Path{Elem: []*types.PathElem{{Name: name}}}, Status: healthz.Status_STATUS_UNHEALTHY, Created: timestamppb.Now()}
	if err == nil && healthy {
		c.Status = healthz.Status_STATUS_HEALTHY
	}
	c.Healthz, err = anypb.New(report) //nolint:staticcheck // deprecated for artifacts, which are files and need calls of their own
	return c, err
}

// report returns what a daemon says of itself. The host agent is asked through a plugin, which judges the caller.
func (s healthzServer) report(ctx context.Context, name string) (_ proto.Message, healthy bool, _ error) {
	if name == endpoint.Host {
		conn, err := s.gateway.serverOf(ctx, hostv1.HostService_ServiceDesc.ServiceName)
		if err != nil {
			return nil, false, err
		}
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		info, err := hostv1.NewHostServiceClient(conn).GetInfo(ctx, new(hostv1.GetInfoRequest))
		return info, !slices.ContainsFunc(info.GetFindings(), func(f *hostv1.Finding) bool { return !f.GetOptional() }), err
	}
	conn, err := s.gateway.Dial(name)
	if err != nil {
		return nil, false, err
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	resp, err := pluginv1.NewPluginServiceClient(conn).GetStatus(ctx, new(pluginv1.GetStatusRequest))
	return resp, len(resp.GetProblems()) == 0, err
}
