package engine

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
)

const (
	maxFollowers = 64
	// followBacklog is room for an acknowledgment from each of very many neighbours.
	followBacklog = 4096
)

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
	record := e.restarter.Record()
	r := &ospfgrv1.FollowResponse{Time: timestamppb.Now(), Text: text}
	if record.Current != nil {
		r.CurrentId = record.Current.ID
	}
	if v := record.Last; v != nil {
		r.Last = &ospfgrv1.Verdict{
			Id: v.ID, Kind: string(v.Kind), ExitReason: string(v.Reason), Detail: v.Detail,
			Started: timestamppb.New(v.Started), Seconds: v.Duration.Round(time.Millisecond).Seconds(),
			RoutesRetained: uint32(v.Routes.Retained), RoutesChanged: uint32(v.Routes.Changed),
			RoutesRemoved: uint32(v.Routes.Removed), RoutesAdded: uint32(v.Routes.Added),
			Findings: encodeFindings(v.Findings),
		}
	}
	return r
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
	defer func() {
		// Bounded, since the engine may have stopped.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = s.do(ctx, func(time.Time) { delete(s.followers, events) })
	}()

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
