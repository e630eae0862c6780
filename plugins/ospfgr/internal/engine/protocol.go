package engine

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/sdk/hostclient"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A protocol is what the engine has for each version of OSPF. It belongs to the engine's goroutine.
type protocol struct {
	version   ospf.Version
	restarter *restart.Machine
	helper    helper.Machine
	options   *optionsWriter
	feed      router.Feed
	router    *router.Router // nil while the host is lost
	changes   []router.Change
	fib       restart.FIB
	// fibKnown is false until this connection's host has reported its routes.
	fibKnown bool
	// standIn is the last one, until it has ended.
	standIn *standIn
}

func (p *protocol) hostVersion() hostv1.OspfVersion { return hostv1.OspfVersion(p.version) }

// watch follows a version's state on the host. do fails only when the plugin is stopping.
func (e *engine) watch(ctx context.Context, p *protocol) error {
	request := &hostv1.OspfWatchRequest{Version: p.hostVersion()}
	for _, t := range slices.Sorted(maps.Keys(p.feed.Version.TopologyTypes())) {
		request.LsaTypes = append(request.LsaTypes, uint32(t))
	}
	return hostclient.Watch[hostv1.OspfWatchResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.OspfWatchResponse], error) {
			return hostv1.NewOspfServiceClient(e.plugin.Host()).Watch(ctx, request)
		},
		Message: func(m *hostv1.OspfWatchResponse) {
			if p.version == ospf.V2 {
				e.plugin.ClearProblem("host")
			}
			_ = e.do(ctx, func(now time.Time) {
				r, changes := p.feed.Apply(now, m)
				p.changes = append(p.changes, changes...)
				if r != nil {
					p.router = r
				}
				for _, c := range changes {
					p.restarter.TopologyChange(now, c)
				}
			})
		},
		Lost: func(err error) {
			// OSPFv3's watch fails by itself only on a kernel without IPv6.
			if p.version == ospf.V2 {
				e.plugin.ReportProblem(sdk.Problem{
					Subject: "host", Detail: "OSPF cannot be watched: " + status.Convert(err).Message(),
					Remedy: "start pillion-host, then run `pillion doctor`",
				})
			}
			_ = e.do(ctx, func(time.Time) {
				p.router, p.fibKnown = nil, false
				p.restarter.SetRouter(nil)
				p.options.set(wantedOptions{})
			})
		},
	}.Run(ctx)
}

// watchBFD ends a restart in which a session fails.
func (e *engine) watchBFD(ctx context.Context) error {
	return hostclient.Watch[hostv1.BfdWatchResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.BfdWatchResponse], error) {
			return hostv1.NewBfdServiceClient(e.plugin.Host()).Watch(ctx, &hostv1.BfdWatchRequest{})
		},
		Message: func(m *hostv1.BfdWatchResponse) {
			_ = e.do(ctx, func(now time.Time) {
				if e.bfd != nil && m.GetFailures() > e.bfd.GetFailures() {
					e.report(m.GetLastFailure())
					e.restarts.NeighborFailed(now, m.GetLastFailure())
				}
				e.bfd = m
			})
		},
		Lost: func(error) { _ = e.do(ctx, func(time.Time) { e.bfd = nil }) },
	}.Run(ctx)
}
