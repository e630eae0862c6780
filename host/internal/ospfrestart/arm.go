package ospfrestart

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/internal/wait"
)

// An arming keeps ospfd's state file telling the next run to restart gracefully.
//
// No command takes ospfd out of restarting mode, in which it installs no
// route, and it waits there for a dead neighbour until the file's deadline. So
// the deadline is kept just limit ahead, not at the end of the grace period.
// That also makes it lapse by itself if the agent dies.
type arming struct {
	end   time.Time
	limit time.Duration
	run   uint64
	// nonStop is set if the neighbours are not to learn of the restart.
	nonStop bool
	// cancelled asks for a deadline in the past.
	cancelled bool
	// filterSet lets Arm return. The filter calls it once it diverts the prepared ospfd's packets, or has failed to.
	filterSet func()
}

// active reports whether a restart is on. a may be nil.
func (a *arming) active() bool { return a != nil && !a.cancelled && time.Now().Before(a.end) }

// filterWait bounds Arm's wait for the filter, which takes long on a busy kernel.
const filterWait = 5 * time.Second

// Arm is that call of the host API.
func (s *Service) Arm(ctx context.Context, req *hostv1.OspfArmRequest) (*hostv1.OspfArmResponse, error) {
	remaining, limit := req.GetRemaining().AsDuration(), req.GetResyncLimit().AsDuration()
	if remaining <= 0 || remaining > maxGrace || limit <= 0 {
		return nil, status.Errorf(codes.InvalidArgument, "the time remaining must be up to %v, and the limit above 0", maxGrace)
	}
	ctx, filterSet := context.WithTimeout(ctx, filterWait)
	defer filterSet()
	err := s.set(&arming{end: time.Now().Add(remaining), limit: limit, run: req.GetRun(), nonStop: req.GetNonStop(), filterSet: filterSet})
	// The caller may stop the daemons as soon as this returns. After a crash there is nothing to wait for.
	if d, _ := s.frr.Daemon(s.daemon); err == nil && d != nil && d.Run() == req.GetRun() {
		select {
		case <-ctx.Done():
		case <-d.Ended():
		}
	}
	return &hostv1.OspfArmResponse{}, err
}

// Disarm is that call of the host API.
func (s *Service) Disarm(context.Context, *hostv1.OspfDisarmRequest) (*hostv1.OspfDisarmResponse, error) {
	return &hostv1.OspfDisarmResponse{}, s.disarm()
}

func (s *Service) disarm() error {
	_, run, _ := s.ospfd()
	return s.set(&arming{end: time.Now().Add(maxGrace), run: run, cancelled: true})
}

func (s *Service) set(a *arming) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.armed, s.rearmed = a, true
	s.filter.expect(a)
	wait.Signal(s.wake)
	return failed(s.write())
}

// Run keeps the state file current, and finishes what ospfd leaves undone after
// a restart, until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	var filtering sync.WaitGroup
	defer filtering.Wait()
	filtering.Go(func() { s.filter.run(ctx) })
	s.externals.load()
	for {
		_, changed := s.frr.Daemon(frr.Zebra)
		var again <-chan time.Time
		s.mu.Lock()
		if s.armed != nil {
			if err := s.write(); err != nil {
				s.log.Warn("cannot write the state file", "error", err)
			}
		}
		armed, rearmed := s.armed != nil, s.rearmed
		s.rearmed = false
		s.mu.Unlock()
		if rearmed {
			s.externals.expect()
		}
		// With `redistribute kernel`, ospfd would announce a visible shadow that still stands in.
		if s.externals.pending && !armed && s.observer.Running() && !s.routesMissing() {
			s.externals.originate(ctx)
		}
		if armed || s.externals.pending {
			again = time.After(250 * time.Millisecond)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-s.wake:
		case <-changed:
		case <-again:
		}
	}
}

// write brings the state file into line with the arming. The caller holds the lock.
func (s *Service) write() error {
	a, now := s.armed, time.Now()
	state, run, next := s.ospfd()
	configured := state == hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RESTARTING || state == hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RUNNING

	var err error
	switch {
	case configured && (run != a.run || a.cancelled), now.After(a.end):
		// The file has served, and a later start must not find it.
		s.armed, err = nil, s.stateFile.Clear()
	case a.cancelled:
		next.Until = now.Add(-time.Second)
		if err = s.stateFile.Write(next); err == nil {
			s.armed = nil
		}
	default:
		next.Until = now.Add(min(a.limit, a.end.Sub(now)))
		err = s.stateFile.Write(next)
	}
	if errors.Is(err, frr.ErrOutOfReach) || errors.Is(err, frr.ErrNoStateFile) && a.cancelled {
		return nil // Run writes the file as soon as the container's zebra is back.
	}
	return err
}
