package ospfgrcli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/wait"
)

// reconnectFor is how long a plugin that restarts in the middle is waited for.
const reconnectFor = time.Minute

// A timeline prints the steps of restarts to standard error, as they happen.
type timeline struct {
	// first is the state when it began.
	first   *ospfgrv1.FollowResponse
	cancel  context.CancelFunc
	ended   chan struct{}
	updated chan struct{}
	latest  atomic.Pointer[ospfgrv1.FollowResponse]
	// err may be read once ended is closed.
	err error
}

// following returns a command that runs beside a timeline.
func following(run func(call, *timeline) error) func(call) error {
	return func(c call) error {
		ctx, cancel := context.WithCancel(c.Context())
		defer cancel()
		t := &timeline{cancel: cancel, ended: make(chan struct{}), updated: make(chan struct{}, 1)}
		stream, err := c.Client.Follow(ctx, &ospfgrv1.FollowRequest{})
		if err == nil {
			t.first, err = stream.Recv()
		}
		if err != nil {
			return err
		}
		t.latest.Store(t.first)
		go func() {
			defer close(t.ended)
			t.err = t.print(ctx, c, stream)
		}()
		defer t.stop()
		return run(c, t)
	}
}

func (t *timeline) print(ctx context.Context, c call, stream grpc.ServerStreamingClient[ospfgrv1.FollowResponse]) error {
	progress := cli.NewProgress(c.ErrOrStderr())
	defer progress.Done()
	var lost time.Time
	for {
		event, err := stream.Recv()
		for err != nil {
			if lost.IsZero() && ctx.Err() == nil {
				lost = time.Now()
				progress.Event("lost the plugin; waiting for it")
			}
			if ctx.Err() != nil || time.Since(lost) > reconnectFor {
				return err
			}
			time.Sleep(200 * time.Millisecond)
			if stream, err = c.Client.Follow(ctx, &ospfgrv1.FollowRequest{}); err == nil {
				event, err = stream.Recv()
			}
		}
		if id := t.latest.Load().GetCurrentId(); !lost.IsZero() && id != 0 && event.GetCurrentId() != id && event.GetLast().GetId() < id {
			return errors.New("the plugin came back without its record of the restart; run `pillion ospfgr check`")
		}
		lost = time.Time{}
		if event.GetText() != "" && !c.JSON {
			progress.Event("%s", event.GetText())
		}
		t.latest.Store(event)
		wait.Signal(t.updated)
	}
}

func (t *timeline) stop() {
	t.cancel()
	<-t.ended
}

// conclude waits until restart id has finished, and prints the verdict.
func (t *timeline) conclude(c call, id uint64) error {
	for t.latest.Load().GetLast().GetId() < id {
		select {
		case <-t.updated:
		case <-t.ended:
			return t.err
		}
	}
	t.stop()
	v := t.latest.Load().GetLast()
	var err error
	switch {
	case c.JSON:
		err = cli.PrintJSON(c.Out, cmp.Or(v, &ospfgrv1.Verdict{ExitReason: "none"}))
	case v == nil:
		_, err = fmt.Fprintln(c.Out, "There has been no restart.")
	default:
		headline, success := "Not graceful", "Graceful"
		if v.GetMethod() == nonStop {
			headline, success = "Fell back to a normal restart", "Non-stop"
		}
		if v.GetExitReason() == "completed" {
			headline = success
			if slices.ContainsFunc(v.GetFindings(), isNotCovered) {
				headline += " for OSPF; some traffic was not covered"
			}
		}
		printFindings(c.Out, v.GetFindings())
		_, err = fmt.Fprintf(c.Out, "%s.\n  duration     %.1f s\n  exit reason  %s: %s\n  routes       %d retained, %d changed, %d removed, %d added\n",
			headline, v.GetSeconds(), v.GetExitReason(), v.GetDetail(),
			v.GetRoutesRetained(), v.GetRoutesChanged(), v.GetRoutesRemoved(), v.GetRoutesAdded())
	}
	if err == nil && v != nil && v.GetExitReason() != "completed" {
		return cli.Exit(cli.ExitFailed)
	}
	return err
}

func restart(c call, t *timeline) error {
	r, err := c.Client.Restart(c.Context(), &ospfgrv1.RestartRequest{})
	id := r.GetId()
	if status.Code(err) == codes.Unavailable && t.latest.Load().GetCurrentId() != 0 {
		// The plugin or the host agent restarted, and the restart goes on.
		id, err = t.latest.Load().GetCurrentId(), nil
	}
	if err != nil {
		t.stop()
		return explainRefusal(c, err)
	}
	return t.conclude(c, id)
}

func awaitVerdict(c call, t *timeline) error { return t.conclude(c, t.first.GetCurrentId()) }
