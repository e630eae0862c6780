// Package engine joins the restart and helper machines to the host agent, the stored
// record, gNMI and the plugin's gRPC service. The SDK calls Setup.
//
// The goroutine in run owns the machines. The host watch, the coverage survey, gRPC calls and
// configuration changes reach them through do, which waits for that goroutine. It blocks only
// to store the record and to call the host agent, for up to hostTimeout in each call.
package engine

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/config"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/helper"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/sdk/hostclient"
	"github.com/pillion-net/pillion/sdk/statefile"
)

const (
	idleTick = time.Second
	busyTick = 100 * time.Millisecond
)

type engine struct {
	plugin  *sdk.Plugin
	fibs    hostv1.FibServiceClient
	host    hostv1.OspfRestartServiceClient
	file    statefile.File[restart.Record]
	calls   chan func(context.Context)
	options *optionsWriter
	metrics metrics
	// surveyDue wakes keepSurveying, and surveying is held during a survey.
	surveyDue, surveying chan struct{}

	// The rest belongs to the goroutine in run.
	config    *config.Config // nil until the stored one is applied
	restarter *restart.Machine
	helper    helper.Machine
	feed      router.Feed
	router    *router.Router // nil while the host is lost
	changes   []router.Change
	fib       restart.FIB
	// fibKnown is false until this connection's host has reported its routes.
	fibKnown  bool
	followers map[chan *ospfgrv1.FollowResponse]struct{}
	published published
}

func (e *engine) run(ctx context.Context) error {
	var ticked time.Time
	for {
		pause := idleTick
		if e.restarter.Busy() || e.helper.Busy() {
			pause = busyTick
		}
		// A due tick goes first, so that a busy watch cannot let the lease lapse.
		if time.Since(ticked) >= pause {
			ticked = time.Now()
			e.renewFIB(ctx)
			e.step(ctx)
		}
		select {
		case <-ctx.Done():
			return nil
		case call := <-e.calls:
			call(ctx)
		case <-time.After(pause - time.Since(ticked)):
		}
	}
}

// do runs f on the engine's goroutine, and returns once its effects are out.
func (e *engine) do(ctx context.Context, f func(now time.Time)) error {
	done := make(chan struct{})
	select {
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	case e.calls <- func(life context.Context) {
		defer close(done)
		f(time.Now())
		e.perform(life)
		e.step(life)
	}:
		<-done
		return nil
	}
}

func (e *engine) step(ctx context.Context) {
	if e.config == nil {
		return
	}
	if !e.fibKnown {
		e.renewFIB(ctx)
	}
	if e.fibKnown {
		e.restarter.SetRouter(e.router)
	}
	e.restarter.Step(time.Now())
	e.perform(ctx)

	now := time.Now()
	if e.router != nil {
		stop := e.helper.Step(now, e.config.Helper, e.router, e.changes)
		e.options.want(*e.config, e.router, stop)
	}
	if e.router == nil && e.restarter.Record().Current == nil {
		e.fib = restart.FIB{} // Outside a restart, shadows do not outlive the agent.
	}
	if e.restarter.SurveyDue() {
		wait.Signal(e.surveyDue)
	}
	e.changes = nil
	e.publish(now)
}

func (e *engine) watch(ctx context.Context) error {
	request := &hostv1.OspfWatchRequest{}
	for _, t := range slices.Sorted(maps.Keys(e.feed.Version.TopologyTypes())) {
		request.LsaTypes = append(request.LsaTypes, uint32(t))
	}
	// do fails only when the plugin is stopping.
	return hostclient.Watch[hostv1.OspfWatchResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.OspfWatchResponse], error) {
			return hostv1.NewOspfServiceClient(e.plugin.Host()).Watch(ctx, request)
		},
		Message: func(m *hostv1.OspfWatchResponse) {
			e.plugin.ClearProblem("host")
			_ = e.do(ctx, func(now time.Time) {
				r, changes := e.feed.Apply(now, m)
				e.changes = append(e.changes, changes...)
				if r != nil {
					e.router = r
				}
				for _, c := range changes {
					e.restarter.TopologyChange(now, c)
				}
			})
		},
		Lost: func(err error) {
			e.plugin.ReportProblem(sdk.Problem{
				Subject: "host", Detail: "OSPF cannot be watched: " + status.Convert(err).Message(),
				Remedy: "start pillion-host, then run `pillion doctor`",
			})
			_ = e.do(ctx, func(time.Time) {
				e.router, e.fibKnown = nil, false
				e.restarter.SetRouter(nil)
				e.options.set(wantedOptions{})
			})
		},
	}.Run(ctx)
}
