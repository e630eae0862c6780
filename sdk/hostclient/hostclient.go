// Package hostclient connects a plugin to the host agent and keeps its watches
// alive. Either side may start first, die or restart. [Dial] does not block.
// [Watch.Run] blocks until its context ends, so a plugin runs it as a task.
package hostclient

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/wait"
)

// Dial returns a connection to the host agent whose socket is in runDir. It
// succeeds with no agent running. While there is none, calls fail at once with
// [codes.Unavailable], or wait if given [grpc.WaitForReady].
//
// A plugin has such a connection already, from its Host method.
func Dial(runDir string, opts ...grpc.DialOption) (*grpc.ClientConn, error) {
	// gRPC's own words end up before operators, as a plugin's problem.
	explain := endpoint.ExplainFailures(func(string) error {
		return status.Errorf(codes.Unavailable, "pillion-host does not answer on %s", endpoint.Socket(runDir, endpoint.Host))
	})
	return endpoint.Dial(runDir, endpoint.Host, append(explain, opts...)...)
}

// WithOwner is an option for [Dial] that names the client, so that no other can
// take over or end its leases. The name must be the same after its restart, and
// is shown to operators. A plugin's own connection has one.
func WithOwner(name string) grpc.DialOption { return endpoint.Owner(name).DialOption() }

const (
	shortestPause = 50 * time.Millisecond
	longestPause  = 2 * time.Second
)

// Watch keeps a stream of messages of type M open. Its functions are called one
// at a time, by the goroutine that calls Run.
type Watch[M any] struct {
	// Open starts the stream: at first, and again each time it has ended.
	Open func(context.Context) (grpc.ServerStreamingClient[M], error)
	// Message takes each message. A new stream starts over with a snapshot.
	Message func(*M)
	// Lost, if set, is told that the stream ended or would not open, so what was
	// learnt from it is stale. Attempts that keep failing with one gRPC code are
	// reported once.
	Lost func(error)
}

// Run watches until ctx ends, then returns nil. It has the shape of a plugin's task.
func (w Watch[M]) Run(ctx context.Context) error {
	reported, pause := codes.OK, shortestPause
	for ctx.Err() == nil {
		received, err := w.follow(ctx)
		select {
		case <-ctx.Done():
			return nil
		default:
		}
		code := status.Code(err)
		if w.Lost != nil && (received || code != reported) {
			w.Lost(err)
		}
		reported = code
		// An absent host may be back at any moment, but a refusal is likely to stand.
		if received || code == codes.Unavailable {
			pause = shortestPause
		} else {
			pause = min(2*pause, longestPause)
		}
		_ = wait.Sleep(ctx, pause)
	}
	return nil
}

// follow reads one stream to its end, and reports whether it carried anything.
func (w Watch[M]) follow(ctx context.Context) (received bool, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := w.Open(ctx)
	if err != nil {
		return false, err
	}
	for {
		m, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			err = status.Error(codes.Unavailable, "the host agent ended the stream")
		}
		if err != nil {
			return received, err
		}
		received = true
		w.Message(m)
	}
}
