package engine

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/wait"
)

const (
	renewInterval = 5 * time.Second
	// closeTimeout bounds the wait for the host to take a stream's last request.
	closeTimeout = 3 * time.Second
	// An absent host may be back at any moment, but a refusal is likely to be repeated.
	unavailableRetry, refusedRetry = 100 * time.Millisecond, 2 * time.Second
)

// A streamHandler is the engine's side of a two-way stream to the host. Its methods
// run in the engine's goroutine.
type streamHandler[Request, Response any] interface {
	// first returns the request that opens a stream.
	first() *Request
	// next returns the request that is due, or nil. It is asked only when the
	// host has room for one, so what waits is merged, not queued.
	next(renew bool) *Request
	receive(*Response)
	// lost says that the stream ended. Another follows.
	lost(error)
}

// A stream keeps a streamHandler connected.
type stream[Request any] struct {
	wakeup chan struct{}
	// quit stops the calls to the streamHandler, and cancel aborts the gRPC stream.
	quit, cancel context.CancelFunc
	last         *Request
	done         chan struct{}
}

type opener[Request, Response any] = func(context.Context, ...grpc.CallOption) (grpc.BidiStreamingClient[Request, Response], error)

func startStream[Request, Response any](e *Engine, open opener[Request, Response], h streamHandler[Request, Response]) *stream[Request] {
	rpcCtx, cancel := context.WithCancel(context.Background())
	handlerCtx, quit := context.WithCancel(rpcCtx)
	s := &stream[Request]{wakeup: make(chan struct{}, 1), quit: quit, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for {
			err := runStream(rpcCtx, handlerCtx, e, s, open, h)
			if handlerCtx.Err() != nil || e.call(handlerCtx, func() { h.lost(err) }) != nil {
				return
			}
			pause := refusedRetry
			if code := status.Code(err); code == codes.Unavailable || code == codes.Aborted {
				pause = unavailableRetry
			}
			if wait.Sleep(handlerCtx, pause) != nil {
				return
			}
		}
	}()
	return s
}

// runStream runs one gRPC stream to its end.
func runStream[Request, Response any](rpcCtx, handlerCtx context.Context, e *Engine, s *stream[Request], open opener[Request, Response], h streamHandler[Request, Response]) error {
	rpcCtx, cancel := context.WithCancel(rpcCtx)
	defer cancel()
	client, err := open(rpcCtx)
	if err != nil {
		return err
	}
	// Sending has a goroutine of its own, as the host may be waiting for us to read.
	sent := make(chan struct{})
	defer func() { cancel(); <-sent }()
	go func() {
		defer close(sent)
		sendRequests(rpcCtx, handlerCtx, e, s, client, h)
	}()

	for {
		response, err := client.Recv()
		if errors.Is(err, io.EOF) {
			return status.Error(codes.Unavailable, "the host agent ended the stream")
		}
		if err != nil {
			return err
		}
		_ = e.call(handlerCtx, func() { h.receive(response) })
	}
}

// sendRequests sends requests. It leaves errors to the receiving side, which gets the real one.
func sendRequests[Request, Response any](rpcCtx, handlerCtx context.Context, e *Engine, s *stream[Request], client grpc.BidiStreamingClient[Request, Response], h streamHandler[Request, Response]) {
	renew := time.NewTicker(renewInterval)
	defer renew.Stop()
	var request *Request
	if e.call(handlerCtx, func() { request = h.first() }) != nil {
		_ = client.CloseSend()
		return
	}
	for request == nil || client.Send(request) == nil {
		renewing := false
		select {
		case <-rpcCtx.Done():
			return
		case <-handlerCtx.Done():
		case <-renew.C:
			renewing = true
		case <-s.wakeup:
		}
		request = nil
		if handlerCtx.Err() == nil {
			_ = e.call(handlerCtx, func() { request = h.next(renewing) })
			continue
		}
		if s.last != nil {
			_ = client.Send(s.last)
		}
		_ = client.CloseSend()
		return
	}
}

// wake makes the stream ask its streamHandler for the next request.
func (s *stream[Request]) wake() { wait.Signal(s.wakeup) }

// stop ends the stream, after one last request if that is not nil. The streamHandler
// is not called again. A nil stream is already stopped.
func (s *stream[Request]) stop(last *Request) {
	if s == nil {
		return
	}
	s.last = last
	s.quit()
	giveUp := time.AfterFunc(closeTimeout, s.cancel)
	<-s.done
	giveUp.Stop()
	s.cancel()
}
