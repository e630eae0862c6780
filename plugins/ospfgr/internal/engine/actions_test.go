package engine

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
)

// A busyHost answers Retain, but its routing daemon never answers.
type busyHost struct {
	hostv1.FibServiceClient
	hostv1.OspfRestartServiceClient
	leaseEnd time.Time
}

func (h *busyHost) Retain(_ context.Context, r *hostv1.FibRetainRequest, _ ...grpc.CallOption) (*hostv1.FibStatus, error) {
	h.leaseEnd = time.Now().Add(r.GetLease().AsDuration())
	return &hostv1.FibStatus{}, nil
}

func (*busyHost) Disarm(ctx context.Context, _ *hostv1.OspfDisarmRequest, _ ...grpc.CallOption) (*hostv1.OspfDisarmResponse, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestASlowActionKeepsTheLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := &busyHost{leaseEnd: time.Now().Add(fibLease)}
		e := &engine{fibs: host, host: host, restarts: restart.NewGroup(restart.GroupRecord{})}
		e.restarts.Configure(restart.Config{Enabled: true, Support: restart.SupportPlanned})
		if err := e.performOne(t.Context(), &protocol{}, restart.Disarm{}); err == nil || !host.leaseEnd.After(time.Now()) {
			t.Errorf("the action gave %v, with %v of the lease left", err, time.Until(host.leaseEnd))
		}
	})
}
