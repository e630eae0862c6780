package pluginserver

import (
	"context"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

// RelayHostInfo serves the host agent's GetInfo, and no other call of the host
// API, on a plugin's server. The agent has no TCP port, so this is how a remote
// operator sees the host.
func RelayHostInfo(server grpc.ServiceRegistrar, host grpc.ClientConnInterface) {
	hostv1.RegisterHostServiceServer(server, hostRelay{host: hostv1.NewHostServiceClient(host)})
}

type hostRelay struct {
	hostv1.UnimplementedHostServiceServer
	host hostv1.HostServiceClient
}

func (r hostRelay) GetInfo(ctx context.Context, req *hostv1.GetInfoRequest) (*hostv1.GetInfoResponse, error) {
	return r.host.GetInfo(ctx, req)
}
