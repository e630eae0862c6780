package session

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pillion-net/pillion/wire/pcep"
)

// StatefulHandler is what a speaker calls for its stateful sessions, on each session's reader. No method may block.
type StatefulHandler interface {
	// Report is called with each whole state report, whose objects it may keep. An error that is a pcep.Error
	// goes back as a PCErr, and ends the session if its code says so. Any other error ends the session.
	Report(s *Session, report pcep.LSPUnit) error
	// Refused is called when the client answers an update or an initiation with a PCErr.
	Refused(s *Session, srp uint32, e pcep.Error)
	// Down is called when the session has ended.
	Down(s *Session)
}

// ErrResourceLimit is wrapped by the error of a report that is more than the PCE will hold.
var ErrResourceLimit = errors.New("the limit on reported LSPs")

// IsStateful reports whether both sides announced the stateful capability (RFC 8231 §5.4).
func (s *Session) IsStateful() bool { return s.Local.Stateful && s.Peer.Stateful }

// Can reports whether both sides announced some stateful flags.
func (s *Session) Can(flags pcep.StatefulFlags) bool {
	return s.Local.StatefulFlags&s.Peer.StatefulFlags&flags == flags
}

func (s *Session) receiveReports(m pcep.Message) error {
	if !s.IsStateful() {
		s.sendError(nil, pcep.Error{Code: pcep.NotStateful})
		return nil
	}
	reports, err := m.LSPUnits()
	if err != nil {
		return err
	}
	if len(reports) == 0 {
		reports = []pcep.LSPUnit{{NoLSP: true}}
	}
	for _, r := range reports {
		err := s.receiveReport(r)
		e, refused := errors.AsType[pcep.Error](err)
		switch {
		case refused:
			s.refuseReport(r, e)
		case errors.Is(err, ErrResourceLimit), errors.Is(err, errTooManyPartial): // RFC 8231 §6.1
			_ = s.Notify(pcep.Notification{Event: pcep.ResourceLimit})
			return s.close(pcep.CloseNoExplanation, err)
		case err != nil:
			return err
		}
	}
	return nil
}

func (s *Session) receiveReport(r pcep.LSPUnit) error {
	if r.NoLSP { // RFC 8231 §6.1
		return pcep.Error{Code: pcep.MissingLSP}
	}
	// A tree's fragments are joined as a request's are, with the PLSP-ID for the request's ID.
	whole, ok, err := s.join(pcep.MsgReport, pcep.Unit{RP: pcep.RP{ID: uint32(r.LSP.ID), Fragment: r.LSP.P2MP && r.LSP.Fragment}, Objects: r.Objects})
	if !ok {
		return err
	}
	r.Objects = whole.Objects
	return s.cfg.Stateful.Report(s, r)
}

// refuseReport sends the error, and then the LSP object that says which report it is about (RFC 8231 §8.5).
func (s *Session) refuseReport(r pcep.LSPUnit, e pcep.Error) {
	s.handler.Fault(s.Remote, fmt.Errorf("sent %w", e))
	m := pcep.NewMessage(pcep.MsgError, e)
	if !r.NoLSP {
		m.Objects = m.Objects.Append(pcep.LSP{ID: r.LSP.ID})
	}
	_ = s.send(m)
	s.closeIfFatal(e)
}

// receiveRefusals passes on the errors of a PCErr that are about SRPs. The RFC puts the SRPs first, and FRR last.
func (s *Session) receiveRefusals(m pcep.Message) {
	if !s.IsStateful() {
		return
	}
	var (
		waiting []uint32
		last    pcep.Error
	)
	flush := func() {
		for _, id := range waiting {
			s.cfg.Stateful.Refused(s, id, last)
		}
		waiting = nil
	}
	for o := range m.Objects.All() {
		switch body, _ := o.Decode(); b := body.(type) {
		case pcep.SRP:
			waiting = append(waiting, b.ID)
		case pcep.Error:
			last = b
			flush()
		}
	}
	flush()
}

// SendLSP sends a PCUpd or a PCInitiate. Each has one request, since FRR's pathd reads no more, and 8.4's aborts.
func (s *Session) SendLSP(t pcep.MessageType, u pcep.LSPUnit) error {
	b, count, err := u.AppendFragments(nil, t, cmp.Or(s.cfg.FragmentSize, pcep.MaxMessageLen))
	if err != nil {
		return err
	}
	return s.write(t, count, b)
}
