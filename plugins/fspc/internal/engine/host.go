package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/sdk/hostclient"
)

// watchHost runs a watch of the host agent until ctx ends. An agent that hangs counts as lost.
func watchHost[M any](ctx context.Context, t *topology, w hostclient.Watch[M]) {
	var (
		probes sync.WaitGroup
		hung   atomic.Bool
	)
	defer probes.Wait()
	_ = hostclient.Watch[M]{ // it ends only with ctx
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[M], error) {
			ctx, cancel := context.WithCancel(ctx)
			probes.Go(func() {
				defer cancel()
				hung.Store(t.awaitHang(ctx))
			})
			return w.Open(ctx)
		},
		Message: w.Message,
		Lost: func(err error) {
			probes.Wait()
			if hung.Load() {
				err = fmt.Errorf("it has not answered for %v", t.timeout)
			}
			w.Lost(err)
		},
	}.Run(ctx)
}

// awaitHang returns true once the host agent hangs, which its stream alone would never show, or false when ctx ends.
func (t *topology) awaitHang(ctx context.Context) bool {
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return false
		case <-ticks:
		}
		probe, cancel := context.WithTimeout(ctx, t.timeout)
		_, err := healthpb.NewHealthClient(t.host).Check(probe, nil)
		cancel()
		if status.Code(err) == codes.DeadlineExceeded {
			return true
		}
	}
}

var errNoAnswerYet = errors.New("it has not answered yet")

// hostLost is what is known of a protocol's database while the host agent is away.
func hostLost(protocol string, err error) learned {
	return learned{
		unusable: fmt.Errorf("its PCE cannot reach the router's %s database", protocol),
		remedy:   fmt.Sprintf("start or restart pillion-host (%s), or choose another /fspc/ted/config/source", status.Convert(err).Message()),
	}
}
