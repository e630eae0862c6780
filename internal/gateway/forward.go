package gateway

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
)

// forward passes a call of any kind to one plugin. It need not know the
// messages, since an Empty keeps all of their fields as unknown ones.
func (g *gateway) forward(client grpc.ServerStream) error {
	ctx, cancel := context.WithCancel(client.Context())
	defer cancel()
	method, _ := grpc.Method(ctx)
	conn, err := g.addressed(ctx)
	if err == nil && conn == nil {
		service, _, _ := strings.Cut(strings.TrimPrefix(method, "/"), "/")
		conn, err = g.serverOf(ctx, service)
	}
	if err != nil {
		return err
	}
	plugin, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
	if err != nil {
		return err
	}
	go func() {
		for {
			request := new(emptypb.Empty)
			if err := client.RecvMsg(request); errors.Is(err, io.EOF) {
				_ = plugin.CloseSend() // it never fails
				return
			} else if err != nil || plugin.SendMsg(request) != nil {
				return // either call has ended, and the loop below learns why
			}
		}
	}()
	for {
		response := new(emptypb.Empty)
		if err := plugin.RecvMsg(response); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := client.SendMsg(response); err != nil {
			return err
		}
	}
}

// serverOf finds the one plugin that has a service.
func (g *gateway) serverOf(ctx context.Context, service string) (*grpc.ClientConn, error) {
	var servers []string
	failure := status.Errorf(codes.Unimplemented, "no running plugin has the service %.100q", service)
	for _, plugin := range g.plugins() {
		if has, err := g.serves(ctx, plugin, service); err != nil {
			failure = err // it may be that one's
		} else if has {
			servers = append(servers, plugin)
		}
	}
	switch {
	case servers == nil:
		return nil, failure
	case len(servers) > 1 && service != hostv1.HostService_ServiceDesc.ServiceName: // all relay that to the one agent
		return nil, status.Errorf(codes.InvalidArgument, "%s each have %s; name one in the metadata %s", strings.Join(servers, ", "), service, endpoint.PluginKey)
	}
	return g.Dial(servers[0])
}

func (g *gateway) serves(ctx context.Context, plugin, service string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	conn, err := g.Dial(plugin)
	if err != nil {
		return false, err
	}
	stream, err := reflectionpb.NewServerReflectionClient(conn).ServerReflectionInfo(ctx)
	if err != nil {
		return false, err
	}
	// If the call has ended already, Recv gives the reason.
	_ = stream.Send(&reflectionpb.ServerReflectionRequest{MessageRequest: new(reflectionpb.ServerReflectionRequest_ListServices)})
	resp, err := stream.Recv()
	return slices.ContainsFunc(resp.GetListServicesResponse().GetService(), func(s *reflectionpb.ServiceResponse) bool { return s.GetName() == service }), err
}
