package engine

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/hostapi"
	"github.com/pillion-net/pillion/internal/lease"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// fibLease outlasts a restart of the plugin, so that the shadows need not be made again.
	fibLease    = 10 * time.Second
	hostTimeout = 15 * time.Second
	// readyLease outlasts a call that keeps the engine from renewing it.
	readyLease = 2 * hostTimeout
)

// perform carries out the restarters' actions.
func (e *engine) perform(ctx context.Context) {
	for _, p := range e.protocols {
		for actions := p.restarter.Take(); len(actions) > 0; actions = p.restarter.Take() {
			for _, a := range actions {
				err := e.performOne(ctx, p, a)
				if err == nil || ctx.Err() != nil {
					continue
				}
				e.plugin.Log().Warn("the host agent failed", "version", p.version, "error", err)
				if endsRestart(a, err) && p.restarter.Abort(time.Now(), restart.HostFailure, status.Convert(err).Message()) {
					break // The rest was for the restart that has just ended.
				}
			}
		}
	}
	if v, concluded := e.restarts.Conclude(); concluded {
		e.save()
		e.metrics.count(v)
		e.report("restart ended, " + string(v.Reason) + ": " + v.Detail)
	}
}

// endsRestart reports whether a restart cannot be graceful after an action has failed.
func endsRestart(a restart.Action, err error) bool {
	switch a := a.(type) {
	case restart.PrepareDaemon:
		return !a.MayFail
	case restart.Hold, restart.Arm:
		// When a lost host is back, the machine asks again for what it still needs.
		return status.Code(err) != codes.Unavailable
	}
	return false
}

func (e *engine) performOne(life context.Context, p *protocol, action restart.Action) (err error) {
	ctx, cancel := context.WithTimeout(life, hostTimeout)
	defer cancel()
	if e.restarts.Retaining() {
		// An action may wait for a busy routing daemon for longer than the shadows' lease lasts.
		request := e.retainRequest(p)
		stop := lease.RenewDuring(ctx, idleTick, idleTick, func(ctx context.Context) { _, _ = e.fibs.Retain(ctx, request) })
		defer stop()
	}
	version := p.hostVersion()
	switch a := action.(type) {
	case restart.Send:
		_, err = e.host.SendGrace(ctx, sendRequest(version, a))
	case restart.PrepareDaemon:
		_, err = e.host.Prepare(ctx, &hostv1.OspfPrepareRequest{Version: version, GracePeriod: durationpb.New(a.Period)})
	case restart.Arm:
		_, err = e.host.Arm(ctx, &hostv1.OspfArmRequest{
			Version: version, Remaining: until(a.Until), ResyncLimit: durationpb.New(a.ResyncLimit), Run: uint64(a.Run), NonStop: a.NonStop,
		})
	case restart.Disarm:
		_, err = e.host.Disarm(ctx, &hostv1.OspfDisarmRequest{Version: version})
	case restart.Hold:
		err = p.setFIB(e.fibs.Hold(ctx, &hostv1.FibHoldRequest{Version: version, Duration: until(a.Until), Hung: a.Hung}))
	case restart.Release:
		err = p.setFIB(e.fibs.Release(ctx, &hostv1.FibReleaseRequest{Version: version, AwaitOtherProtocols: a.AwaitOtherProtocols}))
	case restart.BeginStandIn:
		p.standIn = e.beginStandIn(life, a.Run)
	case restart.StopStandIn:
		if p.standIn != nil {
			p.standIn.stop <- a.Reason // It has room for one.
			p.standIn = nil
		}
	case restart.Save:
		e.save()
	case restart.Note:
		e.reportOf(p, string(a))
	case restart.Finished:
		e.restarts.Account(p.version, a)
		if e.restarts.Progress() != nil {
			e.save()
			e.reportOf(p, "ended, "+string(a.Reason)+": "+a.Detail)
		}
	}
	return err
}

// reportOf names the version, unless the router has OSPFv2 alone.
func (e *engine) reportOf(p *protocol, text string) {
	if p.version != ospf.V2 || len(e.restarts.InUse()) > 1 {
		text = p.version.String() + ": " + text
	}
	e.report(text)
}

func until(t time.Time) *durationpb.Duration {
	return durationpb.New(max(time.Until(t), time.Millisecond))
}

func sendRequest(version hostv1.OspfVersion, packets restart.Send) *hostv1.OspfSendGraceRequest {
	r := &hostv1.OspfSendGraceRequest{Version: version}
	for _, p := range packets {
		r.Items = append(r.Items, &hostv1.OspfSendGraceRequest_Item{
			Interface: &hostv1.OspfInterfaceId{
				Name: p.Interface.Name, Address: uint32(ospf.IDFromAddr(p.Interface.Address)), LinkLocal: hostapi.LinkLocal(p.Interface.Address),
			},
			Lsa: p.LSA.Bytes(), Destination: uint32(ospf.IDFromAddr(p.To)), LinkLocalDestination: hostapi.LinkLocal(p.To),
		})
	}
	return r
}

// save stores the record. Without it a restart goes on, but would not survive the plugin's own.
func (e *engine) save() {
	const subject = "restart record"
	if err := e.file.Save(e.restarts.Record()); err != nil {
		e.plugin.ReportProblem(sdk.Problem{Subject: subject, Detail: err.Error(), Remedy: "make room in " + e.plugin.StateDir()})
		return
	}
	e.plugin.ClearProblem(subject)
}

func (e *engine) retainRequest(p *protocol) *hostv1.FibRetainRequest {
	request := &hostv1.FibRetainRequest{Version: p.hostVersion()}
	if e.restarts.Retaining() {
		request.Lease = durationpb.New(fibLease)
	}
	if e.config != nil && e.config.Restart.Allows(restart.Unplanned) {
		request.CrashHold = durationpb.New(e.config.Restart.Interval)
	}
	return request
}

// renewFIB renews or ends the lease on the shadows, and reads their state.
func (e *engine) renewFIB(ctx context.Context, p *protocol) {
	if e.config == nil || p.router == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	err := p.setFIB(e.fibs.Retain(ctx, e.retainRequest(p)))
	if code := status.Code(err); code == codes.FailedPrecondition || code == codes.PermissionDenied {
		p.fib, p.fibKnown = restart.FIB{Problem: status.Convert(err).Message()}, true
		p.restarter.SetFIB(p.fib)
	}
}

func (p *protocol) setFIB(s *hostv1.FibStatus, err error) error {
	if err != nil {
		return err
	}
	o := s.GetOutcome()
	p.fib = restart.FIB{
		Synced: s.GetSynced(), Problem: s.GetProblem(), Shadows: int(s.GetShadows()),
		MissingOSPF: int(s.GetMissingOspf()), MissingOther: int(s.GetMissingOther()),
		Outcome: restart.Routes{
			Retained: int(o.GetRetained()), Changed: int(o.GetChanged()), Removed: int(o.GetRemoved()), Added: int(o.GetAdded()),
		},
	}
	if s.GetHoldRemaining() != nil {
		p.fib.HoldEnd = time.Now().Add(s.GetHoldRemaining().AsDuration())
	}
	p.fibKnown = p.router != nil
	p.restarter.SetFIB(p.fib)
	return nil
}
