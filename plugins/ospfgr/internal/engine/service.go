package engine

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk"
)

const (
	// transientTimeout is how long Prepare and Probe wait for a Transient finding to clear.
	transientTimeout = 20 * time.Second
	// freshSurveyTimeout is how long Prepare waits for a fresh survey.
	freshSurveyTimeout = 2 * time.Second
	// stopWithin is how soon after the restart command's end the daemon must have stopped.
	stopWithin = 10 * time.Second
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
		select {
		case <-ctx.Done():
		case <-time.After(busyTick / 2):
		}
	}
}

// whenReady calls begin on the engine's goroutine, again while it is refused
// for a Transient finding.
func (s service) whenReady(ctx context.Context, begin func(now time.Time) error) error {
	began, reported := time.Now(), ""
	return s.await(ctx, func(now time.Time) bool {
		var refusal restart.RefusalError
		if !errors.As(begin(now), &refusal) || refusal.Severity != restart.Transient {
			return true
		}
		if text := "waiting: " + refusal.String(); text != reported {
			reported = text
			s.report(text)
		}
		return now.Sub(began) > transientTimeout
	})
}

// abort ends restart id if its daemon has not stopped. It goes ahead for a
// caller that has left.
func (s service) abort(ctx context.Context, id uint64, detail string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = s.do(ctx, func(now time.Time) {
		if s.awaitsStop(id) {
			s.restarter.Abort(now, restart.Aborted, detail)
		}
	})
}

func (s service) awaitsStop(id uint64) bool {
	e := s.restarter.Record().Current
	return e != nil && e.ID == id && e.AwaitsStop()
}

func (s service) Check(ctx context.Context, _ *ospfgrv1.CheckRequest) (*ospfgrv1.CheckResponse, error) {
	s.survey(ctx)
	r := &ospfgrv1.CheckResponse{}
	return r, s.do(ctx, func(now time.Time) {
		findings, about := s.restarter.Check(now), map[router.NeighborID]restart.Findings{}
		for _, f := range findings {
			about[f.Neighbor] = append(about[f.Neighbor], f)
		}
		r.Protected, r.Findings = findings.Protected(), encodeFindings(about[router.NeighborID{}])
		r.Unplanned = s.config != nil && s.config.Restart.Allows(restart.Unplanned)
		for i, n := range s.router.Neighbors() {
			check := &ospfgrv1.NeighborCheck{
				RouterId: n.ID.RouterID.String(), Address: n.ID.Address.String(), Interface: i.ID.Name,
				State: n.State.String(), Findings: encodeFindings(about[n.ID]),
			}
			if n.State == router.Full {
				check.Help = helpCodes[s.restarter.Help(n.ID)]
			}
			r.Neighbors = append(r.Neighbors, check)
		}
	})
}

func (s service) Probe(ctx context.Context, _ *ospfgrv1.ProbeRequest) (*ospfgrv1.ProbeResponse, error) {
	var failure error
	if err := s.whenReady(ctx, func(now time.Time) error {
		failure = s.restarter.Probe(now)
		return failure
	}); err != nil {
		return nil, err
	}
	if failure == nil {
		if err := s.await(ctx, func(time.Time) bool {
			failure = s.restarter.ProbeError()
			return !s.restarter.Probing()
		}); err != nil {
			return nil, err
		}
	}
	if failure != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "not probed: %v", failure)
	}
	return &ospfgrv1.ProbeResponse{}, nil
}

func (s service) Prepare(ctx context.Context, _ *ospfgrv1.PrepareRequest) (*ospfgrv1.PrepareResponse, error) {
	surveying, cancel := context.WithTimeout(ctx, freshSurveyTimeout)
	s.survey(surveying)
	cancel()
	r := &ospfgrv1.PrepareResponse{}
	var refusal error
	if err := s.whenReady(ctx, func(now time.Time) error {
		r.Id, refusal = s.restarter.Prepare(now)
		return refusal
	}); err != nil {
		return nil, err
	}
	if refusal == nil {
		if err := s.await(ctx, func(time.Time) bool {
			record := s.restarter.Record()
			if e := record.Current; e != nil && e.ID == r.GetId() {
				r.GraceEnd, r.Neighbors = timestamppb.New(e.Deadline), uint32(len(e.Baseline.Helpers))
				r.Findings = encodeFindings(e.Findings)
				return e.Phase != restart.Preparing
			}
			refusal = errors.New(record.Last.Detail)
			return true
		}); err != nil {
			s.abort(ctx, r.GetId(), "the preparation was interrupted")
			return nil, err
		}
	}
	if refusal != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "not prepared: %v", refusal)
	}
	return r, nil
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
		r.Aborted = s.restarter.Abort(now, restart.Aborted, "aborted by "+sdk.Caller(ctx))
	})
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
