package engine

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/lease"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// fibLease outlasts a restart of the plugin, so that the shadows need not be made again.
	fibLease    = 10 * time.Second
	hostTimeout = 15 * time.Second
)

// perform carries out the restarter's actions.
func (e *engine) perform(ctx context.Context) {
	for actions := e.restarter.Take(); len(actions) > 0; actions = e.restarter.Take() {
		for _, a := range actions {
			err := e.performOne(ctx, a)
			if err == nil || ctx.Err() != nil {
				continue
			}
			e.plugin.Log().Warn("the host agent failed", "error", err)
			if endsRestart(a, err) && e.restarter.Abort(time.Now(), restart.HostFailure, status.Convert(err).Message()) {
				break // The rest was for the restart that has just ended.
			}
		}
	}
}

// endsRestart reports whether a restart cannot be graceful after an action has failed.
func endsRestart(a restart.Action, err error) bool {
	switch a.(type) {
	case restart.PrepareDaemon:
		return true
	case restart.Hold, restart.Arm:
		// When a lost host is back, the machine asks again for what it still needs.
		return status.Code(err) != codes.Unavailable
	}
	return false
}

func (e *engine) performOne(ctx context.Context, action restart.Action) (err error) {
	ctx, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	if e.restarter.Retaining() {
		// An action may wait for a busy routing daemon for longer than the shadows' lease lasts.
		stop := lease.RenewDuring(ctx, idleTick, idleTick, func(ctx context.Context) {
			_, _ = e.fibs.Retain(ctx, &hostv1.FibRetainRequest{Lease: durationpb.New(fibLease)})
		})
		defer stop()
	}
	switch a := action.(type) {
	case restart.Send:
		_, err = e.host.SendGrace(ctx, sendRequest(a))
	case restart.PrepareDaemon:
		_, err = e.host.Prepare(ctx, &hostv1.OspfPrepareRequest{GracePeriod: durationpb.New(a.Period)})
	case restart.Arm:
		_, err = e.host.Arm(ctx, &hostv1.OspfArmRequest{
			Remaining: until(a.Until), ResyncLimit: durationpb.New(a.ResyncLimit), Run: uint64(a.Run),
		})
	case restart.Disarm:
		_, err = e.host.Disarm(ctx, &hostv1.OspfDisarmRequest{})
	case restart.Hold:
		err = e.setFIB(e.fibs.Hold(ctx, &hostv1.FibHoldRequest{Duration: until(a.Until)}))
	case restart.Release:
		err = e.setFIB(e.fibs.Release(ctx, &hostv1.FibReleaseRequest{AwaitOtherProtocols: a.AwaitOtherProtocols}))
	case restart.Save:
		e.save()
	case restart.Note:
		e.report(string(a))
	case restart.Finished:
		v := e.restarter.Account(a)
		e.save()
		e.metrics.restarts.WithLabelValues(string(v.Kind), string(v.Reason)).Inc()
		e.report("restart ended, " + string(v.Reason) + ": " + v.Detail)
	}
	return err
}

func until(t time.Time) *durationpb.Duration {
	return durationpb.New(max(time.Until(t), time.Millisecond))
}

func sendRequest(packets restart.Send) *hostv1.OspfSendGraceRequest {
	r := &hostv1.OspfSendGraceRequest{}
	for _, p := range packets {
		r.Items = append(r.Items, &hostv1.OspfSendGraceRequest_Item{
			Interface: &hostv1.OspfInterfaceId{Name: p.Interface.Name, Address: uint32(ospf.IDFromAddr(p.Interface.Address))},
			Lsa:       p.LSA.Bytes(), Destination: uint32(ospf.IDFromAddr(p.To)),
		})
	}
	return r
}

// save stores the record. Without it a restart goes on, but would not survive the plugin's own.
func (e *engine) save() {
	const subject = "restart record"
	if err := e.file.Save(e.restarter.Record()); err != nil {
		e.plugin.ReportProblem(sdk.Problem{Subject: subject, Detail: err.Error(), Remedy: "make room in " + e.plugin.StateDir()})
		return
	}
	e.plugin.ClearProblem(subject)
}

// renewFIB renews or ends the lease on the shadows, and reads their state.
func (e *engine) renewFIB(ctx context.Context) {
	if e.config == nil || e.router == nil {
		return
	}
	var term time.Duration
	if e.restarter.Retaining() {
		term = fibLease
	}
	ctx, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	err := e.setFIB(e.fibs.Retain(ctx, &hostv1.FibRetainRequest{Lease: durationpb.New(term)}))
	if code := status.Code(err); code == codes.FailedPrecondition || code == codes.PermissionDenied {
		e.fib, e.fibKnown = restart.FIB{Problem: status.Convert(err).Message()}, true
		e.restarter.SetFIB(e.fib)
	}
}

func (e *engine) setFIB(s *hostv1.FibStatus, err error) error {
	if err != nil {
		return err
	}
	o := s.GetOutcome()
	e.fib = restart.FIB{
		Synced: s.GetSynced(), Problem: s.GetProblem(), Shadows: int(s.GetShadows()),
		MissingOSPF: int(s.GetMissingOspf()), MissingOther: int(s.GetMissingOther()),
		Outcome: restart.Routes{
			Retained: int(o.GetRetained()), Changed: int(o.GetChanged()), Removed: int(o.GetRemoved()), Added: int(o.GetAdded()),
		},
	}
	if s.GetHoldRemaining() != nil {
		e.fib.HoldEnd = time.Now().Add(s.GetHoldRemaining().AsDuration())
	}
	e.fibKnown = e.router != nil
	e.restarter.SetFIB(e.fib)
	return nil
}
