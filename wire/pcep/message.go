// Package pcep encodes and decodes the Path Computation Element Protocol:
// RFC 5440, with P2MP (RFC 8306), path keys (RFC 5520), exclusions (RFC 5521),
// objective functions (RFC 5541), StartTLS (RFC 8253), SR hops (RFC 8664),
// stateful PCEs (RFC 8231, RFC 8281, RFC 8623) and the forward search of
// draft-chen-pce-forward-search-p2mp-path. It does no I/O,
// and nothing in it blocks. Any goroutine may call it; the sessions of pillion-fspc do.
//
// A message keeps its objects encoded until [Object.Decode] is called, so a PCE
// that only relays a long candidate list pays nothing to parse it.
package pcep

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
)

const (
	// Port is PCEP's TCP port.
	Port = 4189
	// HeaderLen is the length of the common header, and of an object's header.
	HeaderLen = 4
	// MaxMessageLen is the longest message that the length field can describe.
	MaxMessageLen = 65535

	version = 1
)

var be = binary.BigEndian

var (
	// ErrMalformed is wrapped by every error about bytes that do not parse.
	ErrMalformed = errors.New("malformed PCEP")
	// ErrTooLong is returned for an object or message that its length field cannot describe.
	ErrTooLong = errors.New("too long for one PCEP message")
)

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

// MessageType is the common header's Message-Type.
type MessageType uint8

// The message types of RFC 5440 §6.1, RFC 8231 §6, RFC 8281 §5.1 and RFC 8253 §3.3.
const (
	MsgOpen         MessageType = 1
	MsgKeepalive    MessageType = 2
	MsgRequest      MessageType = 3
	MsgReply        MessageType = 4
	MsgNotification MessageType = 5
	MsgError        MessageType = 6
	MsgClose        MessageType = 7
	MsgReport       MessageType = 10
	MsgUpdate       MessageType = 11
	MsgInitiate     MessageType = 12
	MsgStartTLS     MessageType = 13
)

var messageNames = map[MessageType]string{
	MsgOpen: "Open", MsgKeepalive: "Keepalive", MsgRequest: "PCReq", MsgReply: "PCRep",
	MsgNotification: "PCNtf", MsgError: "PCErr", MsgClose: "Close", MsgStartTLS: "StartTLS",
	MsgReport: "PCRpt", MsgUpdate: "PCUpd", MsgInitiate: "PCInitiate",
}

func (t MessageType) String() string {
	return cmp.Or(messageNames[t], fmt.Sprintf("message type %d", uint8(t)))
}

// Message is one PCEP message.
type Message struct {
	Type    MessageType
	Objects Objects
}

// NewMessage returns a message of the given objects, with their P flags clear.
func NewMessage(t MessageType, bodies ...Body) Message {
	m := Message{Type: t}
	for _, b := range bodies {
		m.Objects = m.Objects.Append(b)
	}
	return m
}

// MessageLen reads a common header and returns the length of its whole message.
func MessageLen(header []byte) (int, error) {
	if len(header) < HeaderLen {
		return 0, malformed("header of %d bytes", len(header))
	}
	if v := header[0] >> 5; v != version {
		return 0, malformed("version %d", v)
	}
	n := int(be.Uint16(header[2:]))
	if n < HeaderLen {
		return 0, malformed("message length %d", n)
	}
	return n, nil
}

// Parse checks the framing of exactly one message. The result aliases b.
func Parse(b []byte) (Message, error) {
	n, err := MessageLen(b)
	if err != nil {
		return Message{}, err
	}
	if n != len(b) {
		return Message{}, malformed("message length %d, but %d bytes", n, len(b))
	}
	m := Message{Type: MessageType(b[1]), Objects: b[HeaderLen:n:n]}
	if err := m.Objects.Check(); err != nil {
		return Message{}, err
	}
	return m, nil
}

// AppendBinary appends the encoded message to b.
func (m Message) AppendBinary(b []byte) ([]byte, error) {
	n := HeaderLen + len(m.Objects)
	if n > MaxMessageLen {
		return b, fmt.Errorf("%v of %d bytes: %w", m.Type, n, ErrTooLong)
	}
	return append(appendHeader(b, m.Type, n), m.Objects...), nil
}

func appendHeader(b []byte, t MessageType, length int) []byte {
	return be.AppendUint16(append(b, version<<5, byte(t)), uint16(length))
}

// Unit is one request of a PCReq or one response of a PCRep: an RP object and
// the objects up to the next. It may be longer than a message.
type Unit struct {
	RP RP
	// Optional is set where the RP's P flag is clear, which RFC 5440 §7.4.1 forbids.
	Optional bool
	Objects  Objects
}

// Units splits a PCReq or PCRep. The objects before the first RP, such as an
// SVEC list, are returned as lead.
func (m Message) Units() (lead Objects, units []Unit, err error) {
	start, pos := 0, 0
	part := &lead // where the objects from start belong
	for n := m.Objects.lenAt(0); n > 0; n = m.Objects.lenAt(pos) {
		if Class(m.Objects[pos]) == ClassRP && m.Objects[pos+1]>>4 == 1 {
			o, _, _ := m.Objects[pos:].cut()
			rp, err := decodeRP(o.Data)
			if err != nil {
				return nil, nil, err
			}
			*part = m.Objects[start:pos:pos]
			units = append(units, Unit{RP: rp, Optional: !o.Mandatory})
			part, start = &units[len(units)-1].Objects, pos+n
		}
		pos += n
	}
	*part = m.Objects[start:pos:pos]
	return lead, units, nil
}

// AppendFragments appends u to b as messages of at most limit bytes, cut between
// objects, and returns how many it made (RFC 8306 §3.13). An object that is
// longer than limit gets a message to itself.
func (u Unit) AppendFragments(b []byte, t MessageType, limit int) ([]byte, int, error) {
	rp := u.RP
	rp.Fragment = false
	return appendFragments(b, t, limit, Objects(nil).append(rp, !u.Optional), u.Objects, HeaderLen, rpFragment)
}

// appendFragments starts each message with head. In all but the last, it sets the flag more in head's word at flagsAt.
func appendFragments(b []byte, t MessageType, limit int, head, rest Objects, flagsAt int, more uint32) ([]byte, int, error) {
	room := min(limit, MaxMessageLen) - HeaderLen - len(head)
	for count := 1; ; count++ {
		n := 0
		for n < len(rest) {
			next := rest.lenAt(n)
			if next == 0 {
				return b, 0, fmt.Errorf("an object of the %v: %w", t, ErrTooLong)
			}
			if n > 0 && n+next > room {
				break
			}
			n += next
		}
		total := HeaderLen + len(head) + n
		if total > MaxMessageLen {
			return b, 0, fmt.Errorf("an object of %d bytes: %w", n, ErrTooLong)
		}
		b = appendHeader(b, t, total)
		flags := len(b) + flagsAt
		b = append(append(b, head...), rest[:n]...)
		rest = rest[n:]
		if len(rest) == 0 {
			return b, count, nil
		}
		be.PutUint32(b[flags:], be.Uint32(b[flags:])|more)
	}
}
