// Package engine joins the two state machines to the host agent, the stored
// record, gNMI and the plugin's gRPC service. One goroutine owns the machines.
package engine

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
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
	config    *config // nil until the stored one is applied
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

// Setup registers the plugin's parts.
func Setup(p *sdk.Plugin) error {
	e := &engine{
		plugin:    p,
		fibs:      hostv1.NewFibServiceClient(p.Host()),
		host:      hostv1.NewOspfRestartServiceClient(p.Host()),
		file:      statefile.File[restart.Record]{Path: filepath.Join(p.StateDir(), "ospfgr.restart.json"), Version: 1},
		calls:     make(chan func(context.Context)),
		surveyDue: make(chan struct{}, 1),
		surveying: make(chan struct{}, 1),
		metrics:   newMetrics(p.Metrics()),
		followers: map[chan *ospfgrv1.FollowResponse]struct{}{},
	}
	e.options = newOptionsWriter(p, e.host)

	record, err := e.file.Load()
	if errors.Is(err, statefile.ErrUnreadable) {
		// A restart in progress, if there was one, falls back.
		p.Log().Warn("starting without the restart record", "error", err)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	e.restarter = restart.New(record)

	sdk.OnConfig(p, parseConfig, func(ctx context.Context, c config) error {
		return e.do(ctx, func(time.Time) {
			e.config = &c
			e.restarter.Configure(c.restart)
			e.fibKnown = e.fibKnown && e.restarter.Retaining() == e.fib.Synced
		})
	})
	ospfgrv1.RegisterOspfgrServiceServer(p, service{engine: e})
	p.Go("engine", e.run)
	p.Go("host watch", e.watch)
	p.Go("survey", e.keepSurveying)
	p.Go("helper options", e.options.run)
	p.Probe("engine", func(ctx context.Context) error { return e.do(ctx, func(time.Time) {}) })
	return nil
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
		stop := e.helper.Step(now, e.config.helper, e.router, e.changes)
		e.options.want(*e.config, e.router, stop)
	}
	if e.router == nil && e.restarter.Record().Current == nil {
		e.fib = restart.FIB{} // Outside a restart, shadows do not outlive the agent.
	}
	if e.restarter.SurveyDue() {
		select {
		case e.surveyDue <- struct{}{}:
		default:
		}
	}
	e.changes = nil
	e.publish(now)
}

func (e *engine) watch(ctx context.Context) error {
	request := &hostv1.OspfWatchRequest{}
	for _, t := range router.TopologyTypes {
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
				if e.changes = append(e.changes, changes...); r != nil {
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
				e.options.forget()
			})
		},
	}.Run(ctx)
}
