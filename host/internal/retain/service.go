package retain

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
)

// Retain implements hostv1.FibServiceServer.
func (k *Keeper) Retain(ctx context.Context, req *hostv1.FibRetainRequest) (*hostv1.FibStatus, error) {
	length := req.GetLease().AsDuration()
	if length < 0 || length > maxLease {
		return nil, status.Errorf(codes.InvalidArgument, "a lease is 0 to %v, not %v", maxLease, length)
	}
	crashHold := req.GetCrashHold().AsDuration()
	if crashHold < 0 || crashHold > maxHold {
		return nil, status.Errorf(codes.InvalidArgument, "a hold lasts up to %v, not %v", maxHold, crashHold)
	}
	return k.call(ctx, req.GetVersion(), func(runCtx context.Context, _ frr.Name) (err error) {
		k.pluginLeaseEnd = time.Now().Add(length)
		switch {
		case length == 0 && k.mirror != nil:
			k.stop()
		case length > 0 && k.mirror == nil:
			k.log.Info("starting shadow routes")
			err = k.start(runCtx, newMirror(k.frr.ShutDown))
		}
		if k.mirror != nil {
			k.mirror.crashHold = crashHold
		}
		return err
	})
}

// Hold implements hostv1.FibServiceServer.
func (k *Keeper) Hold(ctx context.Context, req *hostv1.FibHoldRequest) (*hostv1.FibStatus, error) {
	length := req.GetDuration().AsDuration()
	if length <= 0 || length > maxHold {
		return nil, status.Errorf(codes.InvalidArgument, "a hold lasts up to %v, not %v", maxHold, length)
	}
	return k.call(ctx, req.GetVersion(), func(runCtx context.Context, daemon frr.Name) error {
		if k.mirror == nil {
			return errors.New("no routes are retained")
		}
		k.mirror.hold(daemon, time.Now().Add(length))
		if req.GetHung() {
			k.mirror.hung = daemon
		}
		if err := k.renew(k.mirror); err != nil || k.hardware == nil {
			return err
		}
		return k.hardware.Hold(runCtx, length)
	})
}

// Release implements hostv1.FibServiceServer.
func (k *Keeper) Release(ctx context.Context, req *hostv1.FibReleaseRequest) (*hostv1.FibStatus, error) {
	return k.call(ctx, req.GetVersion(), func(_ context.Context, daemon frr.Name) error {
		if k.mirror == nil {
			return nil
		}
		k.mirror.release(daemon, req.GetAwaitOtherProtocols())
		k.commit()
		return k.renew(k.mirror)
	})
}

// Ping returns nil if the Keeper's goroutine is at work.
func (k *Keeper) Ping(ctx context.Context) error {
	_, err := k.call(ctx, hostv1.OspfVersion_OSPF_VERSION_V2, func(context.Context, frr.Name) error { return nil })
	return err
}

// call runs f on the Keeper's goroutine, with the context of Run and the daemon of a version of OSPF. It returns that version's status after it.
func (k *Keeper) call(ctx context.Context, v hostv1.OspfVersion, f func(runCtx context.Context, daemon frr.Name) error) (*hostv1.FibStatus, error) {
	version, err := frr.VersionOf(v)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	daemon := frr.OSPFDaemon(version)
	var result *hostv1.FibStatus
	done := make(chan error, 1)
	select {
	case <-ctx.Done():
		return nil, status.FromContextError(ctx.Err()).Err()
	case k.calls <- func(runCtx context.Context) {
		if k.mirror != nil {
			// The plugin may have noticed a daemon's exit first.
			k.mirror.observe(time.Now(), k.frr.Runs())
		}
		err := f(runCtx, daemon)
		k.publish()
		result = k.status(daemon)
		done <- err
	}:
	}
	if err := <-done; err != nil {
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	return result, nil
}

func (k *Keeper) status(daemon frr.Name) *hostv1.FibStatus {
	m := k.mirror
	if m == nil {
		return &hostv1.FibStatus{}
	}
	o := m.outcome()
	s := &hostv1.FibStatus{
		Shadows: uint32(len(m.shadows)), MissingOspf: uint32(m.orphans[daemon]), MissingOther: uint32(m.missingOther()),
		Outcome: &hostv1.FibOutcome{
			Retained: uint32(o.retained), Changed: uint32(o.changed), Removed: uint32(o.removed), Added: uint32(o.added),
		},
	}
	switch {
	case k.problem != nil:
		s.Problem = k.problem.Error()
	case m.uncopyable > 0:
		s.Problem = fmt.Sprintf("the kernel hides the next hops of %d routes; run `sysctl -w net.ipv4.nexthop_compat_mode=1`", m.uncopyable)
	case k.hardware != nil && m.visibility.known && m.hidden > 0:
		s.Problem = "with `redistribute kernel` or `table`, `ip import-table` or `default-information originate`, shadows are hidden from zebra, and so from the ASIC"
	default:
		s.Synced = true
	}
	if end, held := m.holds[daemon]; held {
		s.HoldRemaining = durationpb.New(max(time.Until(end), 0))
	}
	return s
}
