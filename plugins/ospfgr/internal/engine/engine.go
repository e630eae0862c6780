// Package engine joins the restart and helper machines to the host agent, the stored
// record, gNMI and the plugin's gRPC service. The SDK calls Setup.
//
// The goroutine in run owns the machines. The host watches, the coverage survey, gRPC calls and
// configuration changes reach them through do, which waits for that goroutine. It blocks only
// to store the record and to call the host agent, for up to hostTimeout in each call. A stand-in has
// a goroutine of its own.
package engine

import (
	"context"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/config"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/sdk"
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
	file    statefile.File[restart.GroupRecord]
	calls   chan func(context.Context)
	metrics metrics
	// surveyDue wakes keepSurveying, and surveying is held during a survey.
	surveyDue, surveying chan struct{}
	standIns             sync.WaitGroup

	// The rest belongs to the goroutine in run.
	config   *config.Config // nil until the stored one is applied
	restarts *restart.Group
	// protocols is by ospf.Version.
	protocols []*protocol
	bfd       *hostv1.BfdWatchResponse // nil while the host is lost
	followers map[chan *ospfgrv1.FollowResponse]struct{}
	published published
}

func (e *engine) run(ctx context.Context) error {
	defer e.standIns.Wait()
	var ticked time.Time
	for {
		pause := idleTick
		if e.restarts.Busy() || slices.ContainsFunc(e.protocols, func(p *protocol) bool { return p.helper.Busy() }) {
			pause = busyTick
		}
		// A due tick goes first, so that a busy watch cannot let the lease lapse.
		if time.Since(ticked) >= pause {
			ticked = time.Now()
			for _, p := range e.protocols {
				e.renewFIB(ctx, p)
				e.keepReady(ctx, p)
			}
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
	for _, p := range e.protocols {
		if !p.fibKnown {
			e.renewFIB(ctx, p)
		}
		if p.fibKnown {
			p.restarter.SetRouter(p.router)
		}
		e.followStandIn(p)
	}
	e.restarts.Step(time.Now())
	e.perform(ctx)

	now := time.Now()
	for _, p := range e.protocols {
		if p.router != nil {
			stop := p.helper.Step(now, e.config.Helper, p.router, p.changes)
			p.options.want(*e.config, p.router, stop)
		}
		if p.router == nil && p.restarter.Record().Current == nil {
			p.fib = restart.FIB{} // Outside a restart, shadows do not outlive the agent.
		}
		p.changes = nil
	}
	if e.restarts.SurveyDue() {
		wait.Signal(e.surveyDue)
	}
	e.publish(now)
}
