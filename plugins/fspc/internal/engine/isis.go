package engine

import (
	"context"
	"errors"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/fspc/internal/linkstate"
	"github.com/pillion-net/pillion/sdk/hostclient"
)

// followISIS follows the IS-IS database of the router's default VRF, until ctx ends.
func (t *topology) followISIS(ctx context.Context) {
	var nodes []*hostv1.IsisNode
	watchHost(ctx, t, hostclient.Watch[hostv1.WatchIsisResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.WatchIsisResponse], error) {
			nodes = nil
			return hostv1.NewTeServiceClient(t.host).WatchIsis(ctx, &hostv1.WatchIsisRequest{})
		},
		Message: func(m *hostv1.WatchIsisResponse) {
			nodes = append(nodes, m.GetNodes()...)
			if !m.GetSynced() {
				return
			}
			var l learned
			if m.GetProblem() != "" {
				l.unusable, l.remedy = errors.New("IS-IS cannot be read on its PCE's router"), "start or configure isisd: "+m.GetProblem()
			} else {
				l.Database, l.notes = linkstate.FromISIS(t.domain, nodes)
			}
			nodes = nil
			t.set(l)
		},
		Lost: func(err error) { t.set(hostLost("IS-IS", err)) },
	})
}
