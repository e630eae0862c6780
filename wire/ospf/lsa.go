package ospf

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
)

// An LSType is the kind of an LSA.
type LSType uint8

// The LS types of RFC 2328, RFC 3101 and RFC 5250.
const (
	TypeRouter      LSType = 1
	TypeNetwork     LSType = 2
	TypeSummary     LSType = 3
	TypeASBRSummary LSType = 4
	TypeExternal    LSType = 5
	TypeNSSA        LSType = 7
	TypeOpaqueLink  LSType = 9
	TypeOpaqueArea  LSType = 10
	TypeOpaqueAS    LSType = 11
)

// ASScope reports whether LSAs of this type belong to no area.
func (t LSType) ASScope() bool { return t == TypeExternal || t == TypeOpaqueAS }

// A Sequence is an LS sequence number. They are signed (RFC 2328 §12.1.6).
type Sequence int32

// The first and last sequence numbers of an LSA's life.
const (
	InitialSequence Sequence = math.MinInt32 + 1
	MaxSequence     Sequence = math.MaxInt32
)

func (s Sequence) String() string { return fmt.Sprintf("0x%08x", uint32(s)) }

const (
	// HeaderLen is the size of an LSA's header.
	HeaderLen = 20
	// MaxAge is the age, in seconds, of an LSA that is being flushed.
	MaxAge = 3600
	// DoNotAge is the bit of an age that stops it (RFC 1793 §2.2).
	DoNotAge = 0x8000

	maxAgeDiff = 900
)

// A Key names an LSA within its flooding scope.
type Key struct {
	Type              LSType
	ID                ID
	AdvertisingRouter ID
}

func (k Key) String() string {
	return fmt.Sprintf("type-%d LSA %s from %s", k.Type, k.ID, k.AdvertisingRouter)
}

// A Header names one instance of an LSA (RFC 2328 §A.4.1).
type Header struct {
	Key
	// Age is in seconds, with the DoNotAge bit as it was on the wire.
	Age      uint16
	Options  Options
	Sequence Sequence
	Checksum uint16
	Length   uint16
}

// ParseHeader decodes the header at the start of b.
func ParseHeader(b []byte) (Header, error) {
	if len(b) < HeaderLen {
		return Header{}, malformed("an LSA header has %d bytes, want %d", len(b), HeaderLen)
	}
	return Header{
		Key:      Key{Type: LSType(b[3]), ID: ID(be.Uint32(b[4:])), AdvertisingRouter: ID(be.Uint32(b[8:]))},
		Age:      be.Uint16(b),
		Options:  Options(b[2]),
		Sequence: Sequence(be.Uint32(b[12:])),
		Checksum: be.Uint16(b[16:]),
		Length:   be.Uint16(b[18:]),
	}, nil
}

func (h Header) appendTo(b []byte) []byte {
	b = be.AppendUint16(b, h.Age)
	b = append(b, byte(h.Options), byte(h.Type))
	b = be.AppendUint32(b, uint32(h.ID))
	b = be.AppendUint32(b, uint32(h.AdvertisingRouter))
	b = be.AppendUint32(b, uint32(h.Sequence))
	b = be.AppendUint16(b, h.Checksum)
	return be.AppendUint16(b, h.Length)
}

func (h Header) seconds() int { return min(int(h.Age&^DoNotAge), MaxAge) }

// Flushed reports whether this instance withdraws the LSA.
func (h Header) Flushed() bool { return h.seconds() == MaxAge }

// Aged returns the header as it is some seconds later.
func (h Header) Aged(seconds int) Header {
	if h.Age&DoNotAge == 0 {
		h.Age = uint16(min(h.seconds()+max(seconds, 0), MaxAge))
	}
	return h
}

// Compare returns a positive number if h is the more recent instance, a
// negative one if o is, and 0 if they are the same (RFC 2328 §13.1).
func (h Header) Compare(o Header) int {
	if c := cmp.Or(cmp.Compare(h.Sequence, o.Sequence), cmp.Compare(h.Checksum, o.Checksum)); c != 0 {
		return c
	}
	diff := h.seconds() - o.seconds()
	switch {
	case h.Flushed() != o.Flushed():
		return diff
	case diff > maxAgeDiff || diff < -maxAgeDiff:
		return -diff
	}
	return 0
}

// An LSA is a header and a body that is not yet decoded.
type LSA struct {
	Header
	Body []byte
}

// NewLSA returns an LSA with the length and checksum that suit h and body. It
// panics if the body does not fit the length field.
func NewLSA(h Header, body []byte) LSA {
	if len(body) > math.MaxUint16-HeaderLen {
		panic("ospf: LSA body too long")
	}
	h.Length, h.Checksum = uint16(HeaderLen+len(body)), 0
	l := LSA{Header: h, Body: body}

	// RFC 2328 §12.1.7: Fletcher's checksum of RFC 905 Annex B, without the age.
	covered := l.Bytes()[2:]
	c0, c1 := fletcher(covered)
	const position = 14
	x := ((len(covered)-position-1)*c0 - c1) % 255
	if x <= 0 {
		x += 255
	}
	y := 510 - c0 - x
	if y > 255 {
		y -= 255
	}
	l.Checksum = uint16(x<<8 | y)
	return l
}

func fletcher(b []byte) (c0, c1 int) {
	for _, v := range b {
		c0 = (c0 + int(v)) % 255
		c1 = (c1 + c0) % 255
	}
	return c0, c1
}

// ParseLSA decodes the LSA at the start of b and verifies its checksum.
func ParseLSA(b []byte) (LSA, error) {
	h, err := ParseHeader(b)
	if err != nil {
		return LSA{}, err
	}
	if h.Length < HeaderLen || int(h.Length) > len(b) {
		return LSA{}, malformed("%s claims %d bytes of %d", h.Key, h.Length, len(b))
	}
	if c0, c1 := fletcher(b[2:h.Length]); c0 != 0 || c1 != 0 {
		return LSA{}, malformed("%s has a wrong checksum", h.Key)
	}
	return LSA{Header: h, Body: b[HeaderLen:h.Length:h.Length]}, nil
}

// Bytes encodes the LSA with the header as it stands.
func (l LSA) Bytes() []byte {
	return append(l.appendTo(make([]byte, 0, HeaderLen+len(l.Body))), l.Body...)
}

// SameContent reports whether one instance merely refreshes the other (RFC
// 2328 §13.2).
func (l LSA) SameContent(o LSA) bool {
	return l.Options == o.Options && l.Flushed() == o.Flushed() && bytes.Equal(l.Body, o.Body)
}
