package ospfrestart

import (
	"context"
	"log/slog"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/ospf"
)

// Server implements hostv1.OspfRestartServiceServer. It gives each call to the Service of the version that it names.
type Server struct {
	hostv1.UnimplementedOspfRestartServiceServer
	Services [len(ospf.Versions)]*Service
	Command  Command
	FRR      *frr.FRR
	Log      *slog.Logger

	commandRuns sync.Mutex
}

func serve[Request interface{ GetVersion() hostv1.OspfVersion }, Response any](
	ctx context.Context, s *Server, req Request, method func(*Service, context.Context, Request) (*Response, error),
) (*Response, error) {
	version, err := frr.VersionOf(req.GetVersion())
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return method(s.Services[version], ctx, req)
}

// Prepare implements hostv1.OspfRestartServiceServer.
func (s *Server) Prepare(ctx context.Context, req *hostv1.OspfPrepareRequest) (*hostv1.OspfPrepareResponse, error) {
	return serve(ctx, s, req, (*Service).Prepare)
}

// SendGrace implements hostv1.OspfRestartServiceServer.
func (s *Server) SendGrace(ctx context.Context, req *hostv1.OspfSendGraceRequest) (*hostv1.OspfSendGraceResponse, error) {
	return serve(ctx, s, req, (*Service).SendGrace)
}

// Arm implements hostv1.OspfRestartServiceServer.
func (s *Server) Arm(ctx context.Context, req *hostv1.OspfArmRequest) (*hostv1.OspfArmResponse, error) {
	return serve(ctx, s, req, (*Service).Arm)
}

// Disarm implements hostv1.OspfRestartServiceServer.
func (s *Server) Disarm(ctx context.Context, req *hostv1.OspfDisarmRequest) (*hostv1.OspfDisarmResponse, error) {
	return serve(ctx, s, req, (*Service).Disarm)
}

// SetHelperPolicy implements hostv1.OspfRestartServiceServer.
func (s *Server) SetHelperPolicy(ctx context.Context, req *hostv1.OspfSetHelperPolicyRequest) (*hostv1.OspfSetHelperPolicyResponse, error) {
	return serve(ctx, s, req, (*Service).SetHelperPolicy)
}

// KeepReady implements hostv1.OspfRestartServiceServer.
func (s *Server) KeepReady(ctx context.Context, req *hostv1.OspfKeepReadyRequest) (*hostv1.OspfKeepReadyResponse, error) {
	return s.Services[ospf.V2].KeepReady(ctx, req)
}

// StandIn implements hostv1.OspfRestartServiceServer.
func (s *Server) StandIn(stream standInStream) error { return s.Services[ospf.V2].StandIn(stream) }
