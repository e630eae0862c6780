// Package ospfrestart is the host API's OspfRestartService: the steps of a
// graceful restart that touch ospfd, its state file or the wire.
//
// Each gRPC call has its own goroutine, and may block on ospfd's vty or the disk. [Service.Run]
// keeps the state file current, and runs the filter on a second goroutine.
package ospfrestart

import (
	"context"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/ospfstate"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// maxGrace is LSRefreshTime (RFC 3623 §2.1).
const maxGrace = 1800 * time.Second

// A stateFile tells the next ospfd how to start. It is FRR's, but for tests.
type stateFile interface {
	WriteRestartState(frr.RestartState) error
	ClearRestartState() error
}

// Service implements hostv1.OspfRestartServiceServer.
type Service struct {
	hostv1.UnimplementedOspfRestartServiceServer

	frr       *frr.FRR
	observer  *ospfstate.Observer
	stateFile stateFile
	// ospfd is the Observer's Daemon.
	ospfd   func() (_ hostv1.OspfDaemonState, run uint64, vrfs []string)
	command Command
	log     *slog.Logger

	commandRuns sync.Mutex
	filter      *filter
	externals   externals

	helperMu  sync.Mutex
	originals statefile.File[frr.HelperLines]

	mu    sync.Mutex
	armed *arming
	// rearmed is set from an arming until Run has seen it.
	rearmed bool
	wake    chan struct{}
}

// New returns a Service.
func New(f *frr.FRR, o *ospfstate.Observer, command Command, stateDir string, log *slog.Logger) *Service {
	return &Service{
		frr: f, observer: o, stateFile: f, ospfd: o.Daemon, command: command, log: log, wake: make(chan struct{}, 1),
		filter:    &filter{frr: f, observer: o, log: log, wake: make(chan struct{}, 1)},
		externals: externals{frr: f, log: log, file: statefile.File[bool]{Path: filepath.Join(stateDir, "ospfd-externals-pending.json"), Version: 1}},
		originals: statefile.File[frr.HelperLines]{Path: filepath.Join(stateDir, "frr-helper-lines.json"), Version: 1},
	}
}

// Prepare implements hostv1.OspfRestartServiceServer.
func (s *Service) Prepare(ctx context.Context, req *hostv1.OspfPrepareRequest) (*hostv1.OspfPrepareResponse, error) {
	period := req.GetGracePeriod().AsDuration()
	if period < time.Second || period > maxGrace {
		return nil, status.Errorf(codes.InvalidArgument, "a grace period is 1s to %v, not %v", maxGrace, period)
	}
	d, _ := s.frr.Daemon(frr.Ospfd)
	if d == nil {
		return nil, status.Error(codes.FailedPrecondition, "ospfd is not running")
	}
	// Without zebra, FRR 8 reports success and prepares nothing.
	if zebra, _ := s.frr.Daemon(frr.Zebra); zebra == nil {
		return nil, status.Error(codes.FailedPrecondition, "zebra is not running")
	}
	s.log.Info("preparing ospfd for a graceful restart", "period", period)
	return &hostv1.OspfPrepareResponse{}, failed(d.Prepare(ctx, period))
}

// SendGrace implements hostv1.OspfRestartServiceServer.
func (s *Service) SendGrace(_ context.Context, req *hostv1.OspfSendGraceRequest) (*hostv1.OspfSendGraceResponse, error) {
	return &hostv1.OspfSendGraceResponse{}, failed(s.observer.SendGrace(req.GetItems()))
}

func failed(err error) error {
	if err == nil {
		return nil
	}
	return status.Error(codes.FailedPrecondition, err.Error())
}
