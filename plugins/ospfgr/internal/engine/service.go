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
	"github.com/pillion-net/pillion/sdk"
)

const (
	// transientTimeout is how long Prepare and Probe wait for what should pass by itself.
	transientTimeout = 20 * time.Second
	// freshSurveyTimeout is how long Prepare waits for a fresh survey.
	freshSurveyTimeout = 2 * time.Second
	// stopWithin is how soon after the restart command's end the daemon must have stopped.
	stopWithin = 10 * time.Second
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
