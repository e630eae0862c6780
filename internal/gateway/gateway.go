// Package gateway is pillion-gateway, which serves all of a router's plugins on one socket
// and one port. It stores nothing, and no plugin depends on it. gRPC calls it on one
// goroutine for each call, which blocks on the plugins. Package fanout does its gNMI.
package gateway

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnoi/healthz"
	"github.com/openconfig/gnoi/system"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	gatewayv1 "github.com/pillion-net/pillion/gen/proto/gateway/v1"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/fanout"
)

// missingKey is the trailer of a Get that names the plugins that it left out.
const missingKey = "pillion-missing"

// Spec describes the daemon.
func Spec() daemon.Spec {
	return daemon.Spec{Name: endpoint.Gateway, Summary: "Serve every plugin of this router as one gNMI target", Remote: true, Setup: setup}
}

type gateway struct {
	gnmi.UnimplementedGNMIServer
	gatewayv1.UnimplementedGatewayServiceServer
	daemon *daemon.Daemon
	dir    string // of the plugins' sockets

	mu    sync.Mutex
	found map[string]bool
	conns map[string]*grpc.ClientConn
}

func setup(d *daemon.Daemon) error {
	g := &gateway{daemon: d, dir: endpoint.SharedDir(d.RunDir, endpoint.Gateway), found: map[string]bool{}, conns: map[string]*grpc.ClientConn{}}
	g.plugins()
	gnmi.RegisterGNMIServer(d, g)
	gatewayv1.RegisterGatewayServiceServer(d, g)
	system.RegisterSystemServer(d, systemServer{gateway: g})
	healthz.RegisterHealthzServer(d, healthzServer{gateway: g})
	d.Forward(func(_ any, stream grpc.ServerStream) error { return g.forward(stream) })
	d.GatherWith(g.gather)
	d.AfterStop(func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		for _, conn := range g.conns {
			conn.Close()
		}
	})
	return nil
}

// plugins returns those whose sockets the gateway has seen, so that one that stops is missed.
func (g *gateway) plugins() []string {
	present := endpoint.Plugins(g.dir)
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, name := range present {
		g.found[name] = true
	}
	return slices.Sorted(maps.Keys(g.found))
}

// Plugins implements [fanout.Router].
func (g *gateway) Plugins(context.Context) ([]string, error) { return g.plugins(), nil }

// Dial implements [fanout.Router]. Each call on the connection introduces the caller of its context.
func (g *gateway) Dial(plugin string) (*grpc.ClientConn, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn := g.conns[plugin]; conn != nil {
		return conn, nil
	}
	opts := endpoint.ExplainFailures(func(cause string) error {
		if strings.Contains(cause, "permission denied") {
			return status.Errorf(codes.PermissionDenied, "pillion-gateway may not use the socket of %s; start pillion-%[1]s with --allow-write for the gateway's user", plugin)
		}
		return status.Errorf(codes.Unavailable, "pillion-%s is not running; start it", plugin)
	})
	conn, err := endpoint.Dial(g.dir, plugin, slices.Concat(opts, g.relayOptions(plugin))...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", plugin, err)
	}
	g.conns[plugin] = conn
	return conn, nil
}

// addressed returns the connection to the plugin that a call's metadata names, or nil if it names none.
func (g *gateway) addressed(ctx context.Context) (*grpc.ClientConn, error) {
	names := metadata.ValueFromIncomingContext(ctx, endpoint.PluginKey)
	if len(names) == 0 {
		return nil, nil
	}
	if _, own := endpoint.Ports[names[0]]; !own && !slices.Contains(g.plugins(), names[0]) {
		return nil, status.Errorf(codes.InvalidArgument, "there is no plugin called %.60q here; the plugins are %s", names[0], strings.Join(g.plugins(), ", "))
	}
	return g.Dial(names[0])
}

// route gives a gNMI call to the plugin that its metadata names, or else to all.
func route[Req, Resp any](ctx context.Context, g *gateway, req Req,
	one func(gnmi.GNMIClient, context.Context, Req, ...grpc.CallOption) (*Resp, error),
	all func(context.Context, fanout.Router, Req) (*Resp, error),
) (*Resp, error) {
	conn, err := g.addressed(ctx)
	if err != nil {
		return nil, err
	} else if conn != nil {
		return one(gnmi.NewGNMIClient(conn), ctx, req)
	}
	return all(ctx, g, req)
}

func (g *gateway) Capabilities(ctx context.Context, req *gnmi.CapabilityRequest) (*gnmi.CapabilityResponse, error) {
	return route(ctx, g, req, gnmi.GNMIClient.Capabilities, fanout.Capabilities)
}

func (g *gateway) Get(ctx context.Context, req *gnmi.GetRequest) (*gnmi.GetResponse, error) {
	return route(ctx, g, req, gnmi.GNMIClient.Get, func(ctx context.Context, r fanout.Router, req *gnmi.GetRequest) (*gnmi.GetResponse, error) {
		resp, missing, err := fanout.Get(ctx, r, req)
		if err == nil && len(missing) > 0 {
			err = grpc.SetTrailer(ctx, metadata.MD{missingKey: slices.Sorted(maps.Keys(missing))})
		}
		return resp, err
	})
}

func (g *gateway) Set(ctx context.Context, req *gnmi.SetRequest) (*gnmi.SetResponse, error) {
	return route(ctx, g, req, gnmi.GNMIClient.Set, fanout.Set)
}

func (g *gateway) Subscribe(stream gnmi.GNMI_SubscribeServer) error {
	if len(metadata.ValueFromIncomingContext(stream.Context(), endpoint.PluginKey)) > 0 {
		return g.forward(stream)
	}
	return fanout.Subscribe(stream.Context(), g, stream)
}

func (g *gateway) ListPlugins(context.Context, *gatewayv1.ListPluginsRequest) (*gatewayv1.ListPluginsResponse, error) {
	return &gatewayv1.ListPluginsResponse{Names: g.plugins()}, nil
}
