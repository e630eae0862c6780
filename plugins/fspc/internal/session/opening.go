package session

import (
	"errors"
	"fmt"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// opening is the states OpenWait and KeepWait of RFC 5440 Appendix A, as a pure
// machine: a message or a timeout goes in, and the messages to send come out.
// An error ends it; the messages that come with the error are sent first.
type opening struct {
	timers Timers
	domain pcep.Domain // that the peer must announce, if not zero

	local, remote     pcep.Open
	localOK, remoteOK bool
	// Each side may be asked once to change its Open.
	proposed, amended bool
	deadline          time.Time
}

func (o *opening) start(now time.Time) []pcep.Message {
	o.deadline = now.Add(o.timers.OpenWait)
	return []pcep.Message{pcep.NewMessage(pcep.MsgOpen, o.local)}
}

func (o *opening) up() bool { return o.localOK && o.remoteOK }

// refuse ends an opening with a PCErr.
func refuse(code pcep.Code, format string, args ...any) ([]pcep.Message, error) {
	e := pcep.Errorf(code, format, args...)
	return []pcep.Message{pcep.NewMessage(pcep.MsgError, e)}, fmt.Errorf("refused the peer: %w", e)
}

func (o *opening) expired() ([]pcep.Message, error) {
	if !o.remoteOK {
		return refuse(pcep.OpenWaitExpired, "waited %v", o.timers.OpenWait)
	}
	return refuse(pcep.KeepWaitExpired, "waited %v", o.timers.OpenWait)
}

func (o *opening) receive(now time.Time, m pcep.Message) ([]pcep.Message, error) {
	o.deadline = now.Add(o.timers.OpenWait)
	switch {
	case m.Type == pcep.MsgOpen && !o.remoteOK:
		return o.receiveOpen(m)
	case m.Type == pcep.MsgKeepalive && !o.localOK && (o.remoteOK || o.proposed):
		o.localOK = true
		return nil, nil
	case m.Type == pcep.MsgError:
		return o.receiveError(m)
	case m.Type == pcep.MsgClose:
		return nil, closedByPeer(m)
	case m.Type == pcep.MsgStartTLS: // RFC 8253 §3.2
		return refuse(pcep.TLSUnavailable, "TLS is not configured for this address")
	}
	return refuse(pcep.InvalidOpen, "unexpected %v", m.Type)
}

func (o *opening) receiveOpen(m pcep.Message) ([]pcep.Message, error) {
	opens, err := pcep.Find[pcep.Open](m.Objects)
	if e, ok := errors.AsType[pcep.Error](err); ok && e.Code != pcep.UnknownObjectType { // RFC 8408 §3, RFC 8664 §5.1
		return refuse(e.Code, "%s", e.Reason)
	}
	if err != nil {
		return refuse(pcep.InvalidOpen, "%v", err)
	}
	if len(opens) != 1 {
		return refuse(pcep.InvalidOpen, "%d OPEN objects", len(opens))
	}
	open := opens[0]
	if o.domain != (pcep.Domain{}) {
		if open.Features&pcep.FeatureSequential == 0 {
			return refuse(pcep.OpenUnacceptable, "the PCE of %v does not announce forward search", o.domain)
		}
		if open.Domain != o.domain {
			return refuse(pcep.OpenUnacceptable, "configured as the PCE of %v, but announces %v", o.domain, open.Domain)
		}
	}
	proposal, acceptable := o.timers.adjust(open)
	switch {
	case acceptable:
		o.remote, o.remoteOK = open, true
		return []pcep.Message{{Type: pcep.MsgKeepalive}}, nil
	case o.proposed:
		return refuse(pcep.OpenStillUnacceptable, "keepalive %d s, dead timer %d s", open.Keepalive, open.DeadTimer)
	}
	o.proposed = true
	return []pcep.Message{pcep.NewMessage(pcep.MsgError, pcep.Error{Code: pcep.OpenNegotiable}, proposal)}, nil
}

func (o *opening) receiveError(m pcep.Message) ([]pcep.Message, error) {
	e := firstError(m)
	if e.Code != pcep.OpenNegotiable {
		return nil, fmt.Errorf("refused by the peer: %w", e)
	}
	proposals, err := pcep.Find[pcep.Open](m.Objects)
	if err != nil || len(proposals) != 1 || o.amended || o.localOK {
		return refuse(pcep.ProposalUnacceptable, "no proposal, or a second one")
	}
	p := proposals[0]
	if _, acceptable := o.timers.adjust(p); !acceptable {
		return refuse(pcep.ProposalUnacceptable, "keepalive %d s, dead timer %d s", p.Keepalive, p.DeadTimer)
	}
	o.amended, o.local.Keepalive, o.local.DeadTimer = true, p.Keepalive, p.DeadTimer
	return []pcep.Message{pcep.NewMessage(pcep.MsgOpen, o.local)}, nil
}

// adjust reports whether an Open's timers are acceptable, and if not returns the nearest that are.
func (t Timers) adjust(o pcep.Open) (pcep.Open, bool) {
	keepalive := min(max(o.Keepalive, t.MinKeepalive), t.MaxKeepalive)
	if keepalive == o.Keepalive && (o.DeadTimer == 0 || o.DeadTimer >= keepalive) {
		return o, true
	}
	o.Keepalive, o.DeadTimer = keepalive, uint8(min(4*int(keepalive), 255))
	return o, false
}

// firstError returns the first error of a PCErr.
func firstError(m pcep.Message) pcep.Error {
	if errs, _ := pcep.Find[pcep.Error](m.Objects); len(errs) > 0 {
		return errs[0]
	}
	return pcep.Error{Reason: "a PCErr with no readable error"}
}

func closedByPeer(m pcep.Message) error {
	if closes, _ := pcep.Find[pcep.Close](m.Objects); len(closes) > 0 {
		return fmt.Errorf("%w: %v", errPeerClosed, closes[0].Reason)
	}
	return errPeerClosed
}
