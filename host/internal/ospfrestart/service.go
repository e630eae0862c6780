// Package ospfrestart is the host API's OspfRestartService: the steps of a
// graceful or non-stop restart that touch ospfd, its state file or the wire. The comments say ospfd for ospf6d too.
//
// Each gRPC call has its own goroutine, and may block on ospfd's vty or the disk. [Service.Run]
// keeps the state file current, and runs the filter on a second goroutine. A call of StandIn has three more.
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
	"github.com/pillion-net/pillion/wire/ospf"
)

// maxGrace is LSRefreshTime (RFC 3623 §2.1).
const maxGrace = 1800 * time.Second

// A stateFile tells the next ospfd how to start. It is FRR's, but for tests.
type stateFile interface {
	Write(frr.RestartState) error
	Clear() error
}

// A Service restarts the daemon of one version of OSPF.
type Service struct {
	daemon    frr.Name
	frr       *frr.FRR
	observer  *ospfstate.Observer
	stateFile stateFile
	// ospfd is the Observer's Daemon.
	ospfd func() (_ hostv1.OspfDaemonState, run uint64, next frr.RestartState)
	// routesMissing reports whether shadows stand in for the daemon's routes.
	routesMissing func() bool
	log           *slog.Logger

	filter     *filter
	externals  externals
	fenceTrial fenceTrial

	helperMu  sync.Mutex
	originals statefile.File[frr.HelperLines]

	mu    sync.Mutex
	armed *arming
	// rearmed is set from an arming until Run has seen it.
	rearmed bool
	wake    chan struct{}
}

// New returns a Service.
func New(f *frr.FRR, v ospf.Version, o *ospfstate.Observer, routesMissing func() bool, stateDir string, log *slog.Logger) *Service {
	daemon := frr.OSPFDaemon(v)
	log = log.With("daemon", daemon)
	helperLines := map[ospf.Version]string{ospf.V2: "frr-helper-lines.json", ospf.V3: "ospf6d-helper-lines.json"}[v]
	return &Service{
		daemon: daemon, frr: f, observer: o, stateFile: frr.StateFile{FRR: f, Daemon: daemon}, ospfd: o.Daemon, routesMissing: routesMissing,
		log: log, wake: make(chan struct{}, 1),
		filter: &filter{version: v, daemon: daemon, frr: f, observer: o, log: log, wake: make(chan struct{}, 1)},
		externals: externals{
			daemon: daemon, frr: f, log: log,
			file: statefile.File[bool]{Path: filepath.Join(stateDir, string(daemon)+"-externals-pending.json"), Version: 1},
		},
		originals: statefile.File[frr.HelperLines]{Path: filepath.Join(stateDir, helperLines), Version: 1},
	}
}

// Prepare is that call of the host API.
func (s *Service) Prepare(ctx context.Context, req *hostv1.OspfPrepareRequest) (*hostv1.OspfPrepareResponse, error) {
	period := req.GetGracePeriod().AsDuration()
	if period < time.Second || period > maxGrace {
		return nil, status.Errorf(codes.InvalidArgument, "a grace period is 1s to %v, not %v", maxGrace, period)
	}
	d, _ := s.frr.Daemon(s.daemon)
	if d == nil {
		return nil, status.Errorf(codes.FailedPrecondition, "%s is not running", s.daemon)
	}
	if zebra, _ := s.frr.Daemon(frr.Zebra); zebra == nil {
		if version, err := d.Version(ctx); err != nil || !frr.PreparesWithoutZebra(version) {
			return nil, status.Error(codes.FailedPrecondition, "zebra is not running")
		}
	}
	s.log.Info("preparing for a graceful restart", "period", period)
	return &hostv1.OspfPrepareResponse{}, failed(d.Prepare(ctx, period))
}

// SendGrace is that call of the host API.
func (s *Service) SendGrace(_ context.Context, req *hostv1.OspfSendGraceRequest) (*hostv1.OspfSendGraceResponse, error) {
	return &hostv1.OspfSendGraceResponse{}, failed(s.observer.SendGrace(req.GetItems()))
}

func failed(err error) error {
	if err == nil {
		return nil
	}
	return status.Error(codes.FailedPrecondition, err.Error())
}
