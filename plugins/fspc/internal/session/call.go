package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/pcep"
)

// ErrOverloaded is the refusal of a PCE that has too much to do (RFC 5440 §7.14).
var ErrOverloaded = errors.New("the PCE is overloaded")

const (
	// overloadPause is how long an overloaded speaker asks to be left alone.
	overloadPause = time.Second
	// maxOverload is how long a peer's overload is honoured if it names no end.
	maxOverload = time.Minute
)

type result struct {
	reply pcep.Unit
	err   error
}

// call is a request that awaits its reply. Both channels have room for one.
type call struct {
	result  chan result
	waiting chan struct{}
}

// Call sends a request, with an ID of its own choosing, and returns the reply. A
// PCErr comes back as a pcep.Error.
//
// A step of a search also fails once the peer has been silent about it for
// Timers.Request. Any other request waits until ctx ends.
func (s *Session) Call(ctx context.Context, request pcep.Unit) (pcep.Unit, error) {
	c := &call{make(chan result, 1), make(chan struct{}, 1)}
	s.mu.Lock()
	if time.Now().Before(s.overloadedUntil) {
		s.mu.Unlock()
		return pcep.Unit{}, ErrOverloaded
	}
	s.lastID = max(s.lastID+1, 1) // 0 is invalid
	id := s.lastID
	s.calls[id] = c
	s.mu.Unlock()
	defer s.finish(id, result{})

	limit := s.cfg.Timers.Request
	request.RP.ID, request.RP.Step.Patience = id, limit
	rp := request.RP
	if err := s.sendUnit(pcep.MsgRequest, request); err != nil {
		return pcep.Unit{}, err
	}
	for {
		var silence <-chan time.Time
		if rp.Step.Kind != pcep.StepNone {
			silence = time.After(limit)
		}
		var err error
		select {
		case r := <-c.result:
			return r.reply, r.err
		case <-c.waiting:
			continue
		case <-s.done:
			if len(c.result) > 0 { // the reply came just before the end
				continue
			}
			return pcep.Unit{}, fmt.Errorf("the session ended: %w", s.err)
		case <-silence:
			err = fmt.Errorf("no answer in %v", limit)
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
		s.sendAbout(pcep.MsgNotification, rp, pcep.Notification{Event: pcep.ClientCancels})
		return pcep.Unit{}, err
	}
}

// finish ends a call, if it is still waiting.
func (s *Session) finish(id uint32, r result) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c, ok := s.calls[id]; ok {
		delete(s.calls, id)
		c.result <- r
	}
}

// fail ends the calls that a PCErr or PCNtf is about.
func (s *Session) fail(about []pcep.RP, err error) {
	for _, rp := range about {
		s.finish(rp.ID, result{err: err})
	}
}

// extend restarts a call's timer.
func (s *Session) extend(id uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c, ok := s.calls[id]; ok {
		wait.Signal(c.waiting)
	}
}

func (s *Session) setOverloaded(until time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.overloadedUntil = until
}

func (s *Session) receiveReplies(m pcep.Message) error {
	_, units, err := m.Units()
	if err != nil {
		return err
	}
	if len(units) == 0 {
		s.sendError(nil, pcep.Errorf(pcep.MissingRP, "in a PCRep"))
	}
	for _, u := range units {
		s.mu.Lock()
		_, pending := s.calls[u.RP.ID]
		known := pending || u.RP.ID != 0 && u.RP.ID <= s.lastID // a late reply is not an error
		s.mu.Unlock()
		if !known {
			if err := s.unknownRequest(u.RP); err != nil {
				return err
			}
			continue
		}
		whole, ok, err := s.join(pcep.MsgReply, u)
		if errors.Is(err, errTooManyPartial) {
			return s.close(pcep.CloseNoExplanation, err)
		}
		if ok || err != nil {
			s.finish(u.RP.ID, result{whole, err})
		}
	}
	return nil
}
