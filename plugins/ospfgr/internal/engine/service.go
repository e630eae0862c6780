package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// transientTimeout is how long Prepare and Probe wait for a Transient finding to clear.
	transientTimeout = 20 * time.Second
	// freshSurveyTimeout is how long Prepare waits for a fresh survey.
	freshSurveyTimeout = 2 * time.Second
	// stopWithin is how soon after the restart command's end the daemon must have stopped.
	stopWithin = 10 * time.Second

	maxFollowers = 64
	// followBacklog is room for an acknowledgment from each of very many neighbours.
	followBacklog = 4096
)

var (
	helpCodes = map[restart.Help]ospfgrv1.Help{
		restart.Unverified: ospfgrv1.Help_HELP_UNVERIFIED,
		restart.Verified:   ospfgrv1.Help_HELP_VERIFIED,
		restart.Refused:    ospfgrv1.Help_HELP_REFUSED,
	}
	faultCodes = map[restart.Fault]ospfgrv1.Fault{
		restart.OSPFDaemon: ospfgrv1.Fault_FAULT_OSPF_DAEMON,
		restart.AllDaemons: ospfgrv1.Fault_FAULT_ALL_DAEMONS,
	}
)

type service struct {
	ospfgrv1.UnimplementedOspfgrServiceServer
	*engine
}

// await calls poll on the engine's goroutine until it says that it is done.
func (s service) await(ctx context.Context, poll func(now time.Time) (done bool)) error {
	for done := false; ; {
		if err := s.do(ctx, func(now time.Time) { done = poll(now) }); err != nil || done {
			return err
		}
		_ = wait.Sleep(ctx, busyTick/2)
	}
}

// operate calls begin, again while it is refused for a Transient finding, and then poll until it is done. The last call of
// begin is not patient. Both run on the engine's goroutine. Their error is returned as FailedPrecondition, after prefix.
func (s service) operate(ctx context.Context, prefix string, begin func(now time.Time, patient bool) error, poll func() (done bool, _ error)) error {
	var failure error
	began, reported := time.Now(), ""
	err := s.await(ctx, func(now time.Time) bool {
		var refusal restart.RefusalError
		patient := now.Sub(began) <= transientTimeout
		failure = begin(now, patient)
		if !errors.As(failure, &refusal) || refusal.Severity != restart.Transient {
			return true
		}
		if text := "waiting: " + refusal.String(); text != reported {
			reported = text
			s.report(text)
		}
		return !patient
	})
	if err == nil && failure == nil {
		err = s.await(ctx, func(time.Time) (done bool) {
			done, failure = poll()
			return done
		})
	}
	if err == nil && failure != nil {
		return status.Errorf(codes.FailedPrecondition, "%s: %v", prefix, failure)
	}
	return err
}

// cleanUp is do for a caller that may have left. It is bounded, since the engine may have stopped.
func (s service) cleanUp(ctx context.Context, f func(now time.Time)) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = s.do(ctx, f)
}

// abort ends restart id if its daemon has not stopped.
func (s service) abort(ctx context.Context, id uint64, detail string) {
	s.cleanUp(ctx, func(now time.Time) {
		if s.awaitsStop(id) {
			s.restarts.Abort(now, restart.Aborted, detail)
		}
	})
}

func (s service) awaitsStop(id uint64) bool {
	a := s.restarts.Progress()
	return a != nil && a.ID == id && a.AwaitsStop()
}

func (s service) Check(ctx context.Context, _ *ospfgrv1.CheckRequest) (*ospfgrv1.CheckResponse, error) {
	s.survey(ctx, &hostv1.SurveyRequest{})
	r := &ospfgrv1.CheckResponse{}
	return r, s.do(ctx, func(now time.Time) {
		findings, about := s.restarts.Check(now), map[router.NeighborID]restart.Findings{}
		for _, f := range findings {
			about[f.Neighbor] = append(about[f.Neighbor], f)
		}
		r.Protected, r.Findings = findings.Protected(), encodeFindings(about[router.NeighborID{}])
		r.Method = string(s.method())
		r.Unplanned = s.config != nil && s.config.Restart.Allows(restart.Unplanned)
		r.Neighbors, r.Ospfv3Neighbors = s.protocols[ospf.V2].checkNeighbors(about), s.protocols[ospf.V3].checkNeighbors(about)
	})
}

func (p *protocol) checkNeighbors(about map[router.NeighborID]restart.Findings) (checks []*ospfgrv1.NeighborCheck) {
	needsHelp := p.restarter.Method() == restart.Graceful
	for i, n := range p.router.Neighbors(router.AnyState) {
		check := &ospfgrv1.NeighborCheck{
			RouterId: n.ID.RouterID.String(), Address: n.ID.Address.String(), Interface: i.ID.Name,
			State: n.State.String(), Findings: encodeFindings(about[n.ID]),
		}
		if n.State == router.Full && needsHelp {
			check.Help = helpCodes[p.restarter.Help(n.ID)]
		}
		checks = append(checks, check)
	}
	return checks
}

func (s service) Probe(ctx context.Context, _ *ospfgrv1.ProbeRequest) (*ospfgrv1.ProbeResponse, error) {
	return &ospfgrv1.ProbeResponse{}, s.operate(ctx, "not probed", s.restarts.Probe, func() (bool, error) {
		return !s.restarts.Probing(), s.restarts.ProbeError()
	})
}

func (s service) Prepare(ctx context.Context, _ *ospfgrv1.PrepareRequest) (*ospfgrv1.PrepareResponse, error) {
	surveying, cancel := context.WithTimeout(ctx, freshSurveyTimeout)
	s.survey(surveying, &hostv1.SurveyRequest{})
	cancel()
	r := &ospfgrv1.PrepareResponse{}
	var first ospf.Version
	err := s.operate(ctx, "not prepared", func(now time.Time, patient bool) (refusal error) {
		r.Id, refusal = s.restarts.Prepare(now, patient)
		first = s.restarts.InUse()[0]
		return refusal
	}, func() (bool, error) {
		a, own := s.restarts.Progress(), s.restarts.Machine(first).Record()
		if a == nil || a.ID != r.GetId() || own.Current == nil {
			return true, errors.New(own.Last.Detail)
		}
		r.GraceEnd, r.Neighbors, r.Method = timestamppb.New(a.Deadline), uint32(a.Helpers), string(a.Method())
		r.Findings = encodeFindings(slices.Concat(a.Findings, unprepared(a.Parts)))
		return a.Phase != restart.Preparing, nil
	})
	if err != nil {
		s.abort(ctx, r.GetId(), "the preparation was interrupted") // Otherwise it never began, or has ended.
		return nil, err
	}
	return r, nil
}

// unprepared describes the parts of a planned restart that have fallen back before the daemons stop.
func unprepared(parts []restart.Part) (findings restart.Findings) {
	for _, p := range parts {
		findings = append(findings, restart.Finding{
			Severity: restart.Doubt, Problem: p.Version.String() + " is not prepared: " + p.Detail,
			Traffic: "what " + p.Version.String() + " routes", Faults: []restart.Fault{restart.OSPFDaemon, restart.AllDaemons},
		})
	}
	return findings
}

func (s service) Restart(ctx context.Context, _ *ospfgrv1.RestartRequest) (*ospfgrv1.RestartResponse, error) {
	if err := s.checkRestartCommand(ctx); err != nil {
		return nil, err
	}
	prepared, err := s.Prepare(ctx, &ospfgrv1.PrepareRequest{})
	if err != nil {
		return nil, err
	}
	id := prepared.GetId()
	if err := s.do(ctx, func(time.Time) { s.report("running the restart command") }); err != nil {
		s.abort(ctx, id, "interrupted before the restart command ran")
		return nil, err
	}
	if _, err := s.host.RunRestartCommand(ctx, &hostv1.RunRestartCommandRequest{}); err != nil {
		// Where the caller or the host agent has gone, the command runs on.
		if code := status.Code(err); code == codes.Aborted || code == codes.FailedPrecondition {
			s.abort(ctx, id, status.Convert(err).Message())
		}
		return nil, err
	}
	ended := time.Now()
	if err := s.await(ctx, func(now time.Time) bool { return !s.awaitsStop(id) || now.Sub(ended) > stopWithin }); err != nil {
		return nil, err
	}
	s.abort(ctx, id, "the restart command ended without stopping the OSPF daemon")
	return &ospfgrv1.RestartResponse{Id: id}, nil
}

func (s service) checkRestartCommand(ctx context.Context) error {
	info, err := hostv1.NewHostServiceClient(s.plugin.Host()).GetInfo(ctx, &hostv1.GetInfoRequest{})
	if err != nil {
		return status.Errorf(codes.FailedPrecondition, "the host agent cannot be reached: %s", status.Convert(err).Message())
	}
	for _, f := range info.GetFindings() {
		if f.GetAbility() == hostv1.Ability_ABILITY_RESTART_COMMAND {
			return status.Errorf(codes.FailedPrecondition, "%s; %s", f.GetProblem(), f.GetRemedy())
		}
	}
	return nil
}

func (s service) Abort(ctx context.Context, _ *ospfgrv1.AbortRequest) (*ospfgrv1.AbortResponse, error) {
	r := &ospfgrv1.AbortResponse{}
	return r, s.do(ctx, func(now time.Time) {
		r.Aborted = s.restarts.Abort(now, restart.Aborted, "aborted by "+sdk.Caller(ctx))
	})
}

func (s service) Follow(_ *ospfgrv1.FollowRequest, stream grpc.ServerStreamingServer[ospfgrv1.FollowResponse]) error {
	ctx, events := stream.Context(), make(chan *ospfgrv1.FollowResponse, followBacklog)
	full := false
	if err := s.do(ctx, func(time.Time) {
		full = len(s.followers) >= maxFollowers
		if !full {
			s.followers[events] = struct{}{}
			events <- s.event("")
		}
	}); err != nil {
		return err
	}
	if full {
		return status.Errorf(codes.ResourceExhausted, "there are already %d followers", maxFollowers)
	}
	defer s.cleanUp(ctx, func(time.Time) { delete(s.followers, events) })

	for {
		select {
		case <-ctx.Done():
			return status.FromContextError(ctx.Err()).Err()
		case event, open := <-events:
			if !open {
				return status.Error(codes.ResourceExhausted, "this follower fell too far behind")
			}
			if err := stream.Send(event); err != nil {
				return err
			}
		}
	}
}

// report logs a step of a restart, and sends it to the followers.
func (e *engine) report(text string) {
	e.plugin.Log().Info(text)
	event := e.event(text)
	for follower := range e.followers {
		select {
		case follower <- event:
		default:
			delete(e.followers, follower)
			close(follower)
		}
	}
}

func (e *engine) event(text string) *ospfgrv1.FollowResponse {
	record := e.restarts.Record()
	r := &ospfgrv1.FollowResponse{Time: timestamppb.Now(), Text: text}
	if record.Open != nil {
		r.CurrentId = record.Open.ID
	}
	if v := record.Last; v != nil {
		r.Last = &ospfgrv1.Verdict{
			Id: v.ID, Kind: string(v.Kind), Method: string(v.Method()), ExitReason: string(v.Reason), Detail: v.Detail,
			Started: timestamppb.New(v.Started), Seconds: v.Duration.Round(time.Millisecond).Seconds(),
			RoutesRetained: uint32(v.Routes.Retained), RoutesChanged: uint32(v.Routes.Changed),
			RoutesRemoved: uint32(v.Routes.Removed), RoutesAdded: uint32(v.Routes.Added),
			Findings: encodeFindings(v.Findings),
		}
		for _, p := range v.Parts {
			r.Last.Protocols = append(r.Last.Protocols, &ospfgrv1.ProtocolVerdict{Protocol: p.Version.String(), ExitReason: string(p.Reason), Detail: p.Detail})
		}
	}
	return r
}

func encodeFindings(findings restart.Findings) (out []*ospfgrv1.Finding) {
	for _, f := range findings {
		encoded := &ospfgrv1.Finding{Severity: ospfgrv1.Severity(f.Severity), Problem: f.Problem, Remedy: f.Remedy, Traffic: f.Traffic}
		if f.Neighbor != (router.NeighborID{}) {
			encoded.Neighbor = f.Neighbor.String()
		}
		for _, fault := range f.Faults {
			encoded.Faults = append(encoded.Faults, faultCodes[fault])
		}
		out = append(out, encoded)
	}
	return out
}
