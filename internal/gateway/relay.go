package gateway

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/daemon"
)

// relayOptions make each call on a connection that of the gateway's caller.
func (g *gateway) relayOptions(plugin string) []grpc.DialOption {
	return []grpc.DialOption{
		grpc.WithPerRPCCredentials(introducer{g.daemon}),
		grpc.WithChainUnaryInterceptor(func(ctx context.Context, method string, req, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			if ctx.Value(checking{}) == nil {
				if err := checkJudges(ctx, plugin, cc); err != nil {
					return err
				}
			}
			return invoke(ctx, method, req, reply, cc, opts...)
		}),
		grpc.WithChainStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, cc *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
			if err := checkJudges(ctx, plugin, cc); err != nil {
				return nil, err
			}
			return open(ctx, desc, cc, method, opts...)
		}),
	}
}

type introducer struct{ daemon *daemon.Daemon }

func (i introducer) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	return map[string]string{daemon.OnBehalfOf: i.daemon.Introduce(ctx)}, nil
}

func (introducer) RequireTransportSecurity() bool { return false }

// checking marks the context of checkJudges's own call.
type checking struct{}

// checkJudges refuses a plugin of an earlier SDK, which would give every caller the gateway's own rights.
func checkJudges(ctx context.Context, plugin string, conn *grpc.ClientConn) error {
	resp, err := pluginv1.NewPluginServiceClient(conn).GetStatus(context.WithValue(ctx, checking{}, true), new(pluginv1.GetStatusRequest))
	switch {
	case status.Code(err) == codes.PermissionDenied:
		return nil // it will refuse the call itself too, and log which that was
	case err == nil && !resp.GetJudgesRelayedCalls():
		return status.Errorf(codes.FailedPrecondition, "pillion-%s is too old for the gateway; upgrade and restart it", plugin)
	}
	return err
}
