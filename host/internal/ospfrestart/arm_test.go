package ospfrestart

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/ospfstate"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	down       = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_DOWN
	starting   = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_STARTING
	restarting = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RESTARTING
	running    = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RUNNING

	oldRun, newRun = 1, 2
	grace, limit   = 2 * time.Minute, 10 * time.Second
)

var vrfs = []string{"default", "red"}

// A fakeRouter stands for ospfd and its state file, beside a running Service.
type fakeRouter struct {
	*Service
	t *testing.T

	mu    sync.Mutex
	state hostv1.OspfDaemonState
	run   uint64
	// file is nil while it tells of no restart.
	file *frr.RestartState
	// failure is what each access to the file returns.
	failure error
}

// withRouter runs a test on a fake clock, with an ospfd that has just crashed.
func withRouter(t *testing.T, test func(*testing.T, *fakeRouter)) {
	synctest.Test(t, func(t *testing.T) {
		log := slog.New(slog.DiscardHandler)
		f := frr.New(t.TempDir(), log)
		r := &fakeRouter{Service: New(f, ospf.V2, ospfstate.New(f, ospf.V2, "boot", log), func() bool { return false }, t.TempDir(), log), t: t, state: down, run: oldRun}
		r.stateFile, r.ospfd = r, r.daemon
		ctx, cancel := context.WithCancel(t.Context())
		var service sync.WaitGroup
		service.Go(func() { _ = r.Run(ctx) })
		defer service.Wait()
		defer cancel()
		test(t, r)
	})
}

func (r *fakeRouter) daemon() (hostv1.OspfDaemonState, uint64, frr.RestartState) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state, r.run, frr.RestartState{VRFs: vrfs}
}

func (r *fakeRouter) Write(s frr.RestartState) error { return r.store(&s) }
func (r *fakeRouter) Clear() error                   { return r.store(nil) }

func (r *fakeRouter) store(s *frr.RestartState) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure == nil {
		r.file = s
	}
	return r.failure
}

// change alters the router, and gives the Service a second to follow.
func (r *fakeRouter) change(state hostv1.OspfDaemonState, run uint64, failure error) {
	r.mu.Lock()
	r.state, r.run, r.failure = state, run, failure
	r.mu.Unlock()
	time.Sleep(time.Second)
}

func (r *fakeRouter) arm(remaining, limit time.Duration) error {
	_, err := r.Arm(r.t.Context(), &hostv1.OspfArmRequest{Remaining: durationpb.New(remaining), ResyncLimit: durationpb.New(limit), Run: oldRun})
	return err
}

func (r *fakeRouter) disarm() error {
	_, err := r.Disarm(r.t.Context(), &hostv1.OspfDisarmRequest{})
	return err
}

func (r *fakeRouter) want(err error, code codes.Code) {
	r.t.Helper()
	if status.Code(err) != code {
		r.t.Fatalf("got %v, want %v", err, code)
	}
}

func (r *fakeRouter) read() *frr.RestartState {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.file
}

func (r *fakeRouter) wantDeadlineIn(d time.Duration) {
	r.t.Helper()
	if f := r.read(); f == nil || (time.Until(f.Until)-d).Abs() > time.Second || f.Until.After(time.Now()) != (d > 0) || !slices.Equal(f.VRFs, vrfs) {
		r.t.Fatalf("at %v the state file has %+v, want a deadline in %v", time.Now(), f, d)
	}
}

func (r *fakeRouter) wantNoRestart() {
	r.t.Helper()
	if f := r.read(); f != nil {
		r.t.Fatalf("the state file has %+v, want no restart", f)
	}
}

func TestArmRefusesBadTimes(t *testing.T) {
	withRouter(t, func(_ *testing.T, r *fakeRouter) {
		for _, c := range [][2]time.Duration{{0, limit}, {-time.Second, limit}, {maxGrace + time.Second, limit}, {grace, 0}} {
			r.want(r.arm(c[0], c[1]), codes.InvalidArgument)
			r.wantNoRestart()
		}
	})
}

func TestTheDeadlineStaysJustAheadUntilTheGracePeriodEnds(t *testing.T) {
	withRouter(t, func(_ *testing.T, r *fakeRouter) {
		r.want(r.arm(grace, limit), codes.OK)
		r.wantDeadlineIn(limit)
		time.Sleep(grace / 2)
		r.wantDeadlineIn(limit)
		time.Sleep(grace/2 - 3*time.Second)
		r.wantDeadlineIn(3 * time.Second)
		time.Sleep(4 * time.Second)
		r.wantNoRestart()
	})
}

// Neither the prepared ospfd nor a new one without its configuration has read the file.
func TestOnlyAConfiguredNewOspfdClearsTheFile(t *testing.T) {
	for _, configured := range []hostv1.OspfDaemonState{restarting, running} {
		withRouter(t, func(_ *testing.T, r *fakeRouter) {
			r.change(running, oldRun, nil)
			r.want(r.arm(grace, limit), codes.OK)
			r.change(running, oldRun, nil)
			r.wantDeadlineIn(limit)
			r.change(starting, newRun, nil)
			r.wantDeadlineIn(limit)
			r.change(configured, newRun, nil)
			r.wantNoRestart()
			r.change(down, newRun, nil)
			r.wantNoRestart()
		})
	}
}

// A deadline in the past has the next ospfd tell zebra to drop the routes that it kept.
func TestDisarmLeavesAPastDeadlineForTheNextOspfd(t *testing.T) {
	withRouter(t, func(_ *testing.T, r *fakeRouter) {
		r.want(r.arm(grace, limit), codes.OK)
		r.want(r.disarm(), codes.OK)
		time.Sleep(time.Minute)
		r.wantDeadlineIn(-time.Minute - time.Second)
	})
}

func TestDisarmClearsTheFileOfARunningOspfd(t *testing.T) {
	withRouter(t, func(_ *testing.T, r *fakeRouter) {
		r.change(running, oldRun, nil)
		r.want(r.arm(grace, limit), codes.OK)
		r.want(r.disarm(), codes.OK)
		r.wantNoRestart()
	})
}

func TestTheFileIsWrittenWhenTheContainerIsBack(t *testing.T) {
	withRouter(t, func(_ *testing.T, r *fakeRouter) {
		r.change(down, oldRun, frr.ErrOutOfReach)
		r.want(r.arm(grace, limit), codes.OK)
		r.wantNoRestart()
		r.change(down, oldRun, nil)
		r.wantDeadlineIn(limit)

		r.change(down, oldRun, frr.ErrOutOfReach)
		r.want(r.disarm(), codes.OK)
		r.change(down, oldRun, nil)
		r.wantDeadlineIn(-2 * time.Second)
	})
}

func TestAFileThatCannotBeWrittenIsAnError(t *testing.T) {
	withRouter(t, func(_ *testing.T, r *fakeRouter) {
		r.change(down, oldRun, errors.New("no space left on device"))
		r.want(r.arm(grace, limit), codes.FailedPrecondition)
		r.want(r.disarm(), codes.FailedPrecondition)

		// With no file, there is nothing to undo.
		r.change(down, oldRun, frr.ErrNoStateFile)
		r.want(r.arm(grace, limit), codes.FailedPrecondition)
		r.want(r.disarm(), codes.OK)
	})
}
