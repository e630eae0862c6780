package engine

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pillion-net/pillion/internal/inbound"
)

const (
	renewInterval = 5 * time.Second
	// partingTimeout bounds the wait for the host to take a stream's last request.
	partingTimeout = 3 * time.Second
	// An absent host may be back at any moment, but a refusal is likely to stand.
	absentPause, refusedPause = 100 * time.Millisecond, 2 * time.Second
)

// A talker is the engine's side of a two-way stream to the host. Its methods
// run in the engine's goroutine.
type talker[Request, Response any] interface {
	// first returns the request that opens a stream.
	first() *Request
	// next returns the request that is due, or nil. It is asked only when the
	// host has room for one, so what waits is merged, not queued.
	next(renew bool) *Request
	receive(*Response)
	// lost says that the stream ended. Another follows.
	lost(error)
}

// A stream keeps a talker connected.
type stream[Request any] struct {
	wakeup chan struct{}
	// quit stops the talk, and cancel the stream under it.
	quit, cancel context.CancelFunc
	last         *Request
	done         chan struct{}
}

type opener[Request, Response any] = func(context.Context, ...grpc.CallOption) (grpc.BidiStreamingClient[Request, Response], error)

func startStream[Request, Response any](e *Engine, open opener[Request, Response], t talker[Request, Response]) *stream[Request] {
	wire, cancel := context.WithCancel(context.Background())
	talk, quit := context.WithCancel(wire)
	s := &stream[Request]{wakeup: make(chan struct{}, 1), quit: quit, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for {
			err := converse(wire, talk, e, s, open, t)
			if talk.Err() != nil || e.call(talk, func() { t.lost(err) }) != nil {
				return
			}
			pause := refusedPause
			if code := status.Code(err); code == codes.Unavailable || code == codes.Aborted {
				pause = absentPause
			}
			select {
			case <-talk.Done():
				return
			case <-time.After(pause):
			}
		}
	}()
	return s
}

// converse runs one gRPC stream to its end.
func converse[Request, Response any](wire, talk context.Context, e *Engine, s *stream[Request], open opener[Request, Response], t talker[Request, Response]) error {
	wire, cancel := context.WithCancel(wire)
	defer cancel()
	client, err := open(wire)
	if err != nil {
		return err
	}
	// Sending has a goroutine of its own, as the host may be waiting for us to read.
	sent := make(chan struct{})
	defer func() { cancel(); <-sent }()
	go func() {
		defer close(sent)
		speak(wire, talk, e, s, client, t)
	}()

	for responses := inbound.Receive(wire, client.Recv); ; {
		select {
		case <-wire.Done():
			return wire.Err()
		case r := <-responses:
			if errors.Is(r.Err, io.EOF) {
				return status.Error(codes.Unavailable, "the host agent ended the stream")
			}
			if r.Err != nil {
				return r.Err
			}
			_ = e.call(talk, func() { t.receive(r.Message) })
		}
	}
}

// speak leaves errors to the receiving side, which gets the real one.
func speak[Request, Response any](wire, talk context.Context, e *Engine, s *stream[Request], client grpc.BidiStreamingClient[Request, Response], t talker[Request, Response]) {
	renew := time.NewTicker(renewInterval)
	defer renew.Stop()
	var request *Request
	if e.call(talk, func() { request = t.first() }) != nil {
		_ = client.CloseSend()
		return
	}
	for {
		if request != nil && client.Send(request) != nil {
			return
		}
		renewing := false
		select {
		case <-wire.Done():
			return
		case <-talk.Done():
		case <-renew.C:
			renewing = true
		case <-s.wakeup:
		}
		request = nil
		if talk.Err() == nil {
			_ = e.call(talk, func() { request = t.next(renewing) })
			continue
		}
		if s.last != nil {
			_ = client.Send(s.last)
		}
		_ = client.CloseSend()
		return
	}
}

// wake has the talker asked for its next request.
func (s *stream[Request]) wake() {
	select {
	case s.wakeup <- struct{}{}:
	default:
	}
}

// stop ends the stream, after one last request if that is not nil. The talker
// is not called again.
func (s *stream[Request]) stop(last *Request) {
	s.last = last
	s.quit()
	giveUp := time.AfterFunc(partingTimeout, s.cancel)
	<-s.done
	giveUp.Stop()
	s.cancel()
}
