package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/fspc/internal/stack"
	"github.com/pillion-net/pillion/wire/pcep"
)

func (s *Session) receiveRequests(ctx context.Context, m pcep.Message) error {
	lead, units, err := m.Units()
	if err != nil {
		return err
	}
	if len(units) == 0 {
		missing := []pcep.Body{pcep.Errorf(pcep.MissingRP, "in a PCReq")}
		if found, _ := pcep.Find[pcep.EndPoints](lead); found == nil { // RFC 5440 §7.15: one error for each
			missing = append(missing, pcep.Error{Code: pcep.MissingEndPoints})
		}
		s.handler.Fault(s.Remote, fmt.Errorf("sent %v", missing[0]))
		_ = s.send(pcep.NewMessage(pcep.MsgError, missing...))
	}
	// What stands before the first RP is about all the requests together.
	var shared error
	for o := range lead.All() {
		if o.Mandatory {
			shared = pcep.Errorf(pcep.UnsupportedObjectClass, "object class %d before the first RP: requests cannot be synchronised", o.Class)
		}
	}
	for _, u := range units {
		if u.RP.ID == 0 {
			if err := s.unknownRequest(u.RP); err != nil {
				return err
			}
			continue
		}
		whole, ok, err := s.join(pcep.MsgRequest, u)
		switch {
		case errors.Is(err, errTooManyPartial):
			return s.close(pcep.CloseNoExplanation, err)
		case err != nil:
			s.answerError(u.RP, err)
		case !ok:
		case shared != nil:
			s.answerError(u.RP, shared)
		case whole.Optional: // RFC 5440 §7.4.1
			s.answerError(u.RP, pcep.Errorf(pcep.MandatoryFlagClear, "in the RP object"))
		default:
			s.serve(ctx, whole)
		}
	}
	return nil
}

// serve answers in a goroutine of its own. The reader never waits for a request,
// because a search comes back through PCEs that are still waiting for it.
func (s *Session) serve(ctx context.Context, request pcep.Unit) {
	rp, size := request.RP, cap(request.Objects)
	s.mu.Lock()
	if _, repeated := s.requests[rp.ID]; repeated { // a resend; the one reply answers both
		s.mu.Unlock()
		return
	}
	if len(s.requests) >= MaxPending || !s.reserve(size) {
		s.mu.Unlock()
		s.answerError(rp, ErrOverloaded)
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	s.requests[rp.ID] = cancel
	s.mu.Unlock()

	s.serving.Go(func() {
		stack.Grow()
		defer cancel()
		reply, err := s.handler.Request(ctx, s, request)
		s.mu.Lock()
		delete(s.requests, rp.ID)
		s.release(size)
		s.mu.Unlock()
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			reply.RP.ID = rp.ID
			err = s.sendUnit(pcep.MsgReply, reply)
			if !errors.Is(err, pcep.ErrTooLong) {
				return
			}
			err = pcep.Errorf(pcep.P2MPOutOfMemory, "%v", err)
		}
		s.answerError(rp, err)
	})
}

// reserve counts bytes against the limits, unless they would pass one. The caller holds s.mu, as it does for release.
func (s *Session) reserve(bytes int) bool {
	s.held += bytes
	if s.clientBytes != nil && s.clientBytes.Add(int64(bytes)) > maxClientBytes || s.held > maxHeldBytes {
		s.release(bytes)
		return false
	}
	return true
}

func (s *Session) release(bytes int) {
	s.held -= bytes
	if s.clientBytes != nil {
		s.clientBytes.Add(-int64(bytes))
	}
}

// answerError tells the peer why a request gets no reply.
func (s *Session) answerError(rp pcep.RP, err error) {
	if e, ok := errors.AsType[pcep.Error](err); ok {
		s.sendError(&rp, e)
		return
	}
	if errors.Is(err, pcep.ErrMalformed) {
		_ = s.close(pcep.CloseMalformed, err)
		return
	}
	s.handler.Fault(s.Remote, fmt.Errorf("cancelled request %d: %w", rp.ID, err))
	cancelled := pcep.Notification{Event: pcep.PCECancels}
	if errors.Is(err, ErrOverloaded) {
		s.sendAbout(pcep.MsgNotification, rp, pcep.Notification{Event: pcep.Overloaded, Duration: overloadPause}, cancelled)
	} else {
		s.sendAbout(pcep.MsgNotification, rp, cancelled)
	}
}

func (s *Session) cancelRequest(id uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cancel, ok := s.requests[id]; ok {
		cancel()
	}
	if p, ok := s.partial[partKey{pcep.MsgRequest, id}]; ok {
		s.discard(p)
		delete(s.partial, partKey{pcep.MsgRequest, id})
	}
}

type partKey struct {
	typ pcep.MessageType
	id  uint32
}

// partial is a request or reply whose last fragment has not come.
type partial struct {
	unit  pcep.Unit
	timer *time.Timer
	// discarded is set once the unit has been refused. It stays known, so that
	// its tail is not taken for a whole.
	discarded bool
}

var errTooManyPartial = fmt.Errorf("more than %d requests or replies left in fragments", MaxPending)

// join adds a copy of a fragment, and reports whether its unit is now whole (RFC 8306 §3.13).
func (s *Session) join(typ pcep.MessageType, u pcep.Unit) (whole pcep.Unit, ok bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := partKey{typ, u.RP.ID}
	p := s.partial[key]
	if p == nil {
		if !u.RP.Fragment {
			u.Objects = slices.Clone(u.Objects)
			return u, true, nil
		}
		if len(s.partial) >= MaxPending {
			return whole, false, errTooManyPartial
		}
		p = &partial{unit: pcep.Unit{RP: u.RP, Optional: u.Optional}}
		p.unit.RP.Fragment = false
		if len(s.partial) == 0 && s.clientBytes == nil { // the steps of a search grow slowly
			p.unit.Objects = make(pcep.Objects, 0, s.lastJoined+s.lastJoined/8)
		}
		p.timer = time.AfterFunc(s.cfg.Timers.Fragment, func() { s.expire(typ, p) })
		s.partial[key] = p
	}
	if !u.RP.Fragment {
		delete(s.partial, key)
	}
	if p.discarded {
		return whole, false, nil
	}
	if n := len(u.Objects); len(p.unit.Objects)+n > MaxUnitBytes || !s.reserve(n) {
		s.discard(p)
		return whole, false, pcep.Errorf(pcep.P2MPOutOfMemory, "the limit is %d MiB for one %v, %d MiB for a session, and %d MiB for all clients",
			MaxUnitBytes>>20, typ, maxHeldBytes>>20, maxClientBytes>>20)
	}
	p.unit.Objects = append(p.unit.Objects, u.Objects...)
	if u.RP.Fragment {
		return whole, false, nil
	}
	whole, s.lastJoined = p.unit, len(p.unit.Objects)
	s.discard(p)
	return whole, true, nil
}

// discard releases what p holds. The caller holds s.mu.
func (s *Session) discard(p *partial) {
	p.timer.Stop()
	s.release(len(p.unit.Objects))
	p.unit.Objects, p.discarded = nil, true
}

func (s *Session) expire(typ pcep.MessageType, p *partial) {
	s.mu.Lock()
	late := !p.discarded
	s.discard(p)
	s.mu.Unlock()
	if !late {
		return
	}
	e := pcep.Errorf(pcep.FragmentFailure, "no last fragment in %v", s.cfg.Timers.Fragment)
	switch typ {
	case pcep.MsgReply:
		s.finish(p.unit.RP.ID, result{err: e})
	case pcep.MsgReport:
		s.sendError(nil, pcep.Error{Code: pcep.ReportFragmentFailure, Reason: e.Reason})
	default:
		s.sendError(&p.unit.RP, e)
	}
}

func (s *Session) dropFragments() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.partial {
		s.discard(p)
	}
}
