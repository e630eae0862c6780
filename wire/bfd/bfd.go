// Package bfd encodes and decodes the Control packets of Bidirectional Forwarding Detection
// (RFC 5880). It has no I/O and no state, so any goroutine may call it and nothing blocks.
package bfd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

// The destination port of single-hop Control packets, and their TTL or Hop Limit (RFC 5881 §4, §5).
const (
	Port = 3784
	TTL  = 255
)

// ErrMalformed is wrapped by every error that reports undecodable input.
var ErrMalformed = errors.New("malformed BFD packet")

// A State is that of a session.
type State uint8

// The states of RFC 5880 §4.1.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

// A Diagnostic says why a session last left Up.
type Diagnostic uint8

// Some diagnostic codes of RFC 5880 §4.1.
const (
	NoDiagnostic         Diagnostic = 0
	DetectionTimeExpired Diagnostic = 1
	NeighborSignaledDown Diagnostic = 3
)

// A Control is the mandatory section of a Control packet (RFC 5880 §4.1).
type Control struct {
	Diagnostic  Diagnostic
	State       State
	Poll, Final bool
	// Independent is the Control Plane Independent bit.
	Independent bool
	// Authenticated says that an authentication section follows. This package neither reads nor writes that.
	Authenticated bool
	Demand        bool
	DetectMult    uint8

	MyDiscriminator, YourDiscriminator             uint32
	DesiredMinTX, RequiredMinRX, RequiredMinEchoRX time.Duration
}

const (
	version        = 1
	mandatoryLen   = 24
	flagMultipoint = 0x01
)

var be = binary.BigEndian

type flag struct {
	bit byte
	set *bool
}

func (c *Control) flags() [5]flag {
	return [...]flag{{0x20, &c.Poll}, {0x10, &c.Final}, {0x08, &c.Independent}, {0x04, &c.Authenticated}, {0x02, &c.Demand}}
}

// Parse decodes a UDP payload, and makes those checks of RFC 5880 §6.8.6 that need no session.
func Parse(b []byte) (Control, error) {
	if len(b) < mandatoryLen || b[0]>>5 != version || b[3] < mandatoryLen || int(b[3]) > len(b) {
		return Control{}, fmt.Errorf("%w: %d bytes are no Control packet of version %d", ErrMalformed, len(b), version)
	}
	interval := func(at int) time.Duration { return time.Duration(be.Uint32(b[at:])) * time.Microsecond }
	c := Control{
		Diagnostic: Diagnostic(b[0] & 0x1f), State: State(b[1] >> 6), DetectMult: b[2],
		MyDiscriminator: be.Uint32(b[4:]), YourDiscriminator: be.Uint32(b[8:]),
		DesiredMinTX: interval(12), RequiredMinRX: interval(16), RequiredMinEchoRX: interval(20),
	}
	for _, f := range c.flags() {
		*f.set = b[1]&f.bit != 0
	}
	switch {
	case c.DetectMult == 0 || c.MyDiscriminator == 0 || b[1]&flagMultipoint != 0:
		return Control{}, fmt.Errorf("%w: the multiplier or the discriminator is 0, or the Multipoint bit is set", ErrMalformed)
	case c.YourDiscriminator == 0 && c.State > Down:
		return Control{}, fmt.Errorf("%w: a session that is not down names no discriminator of the receiver's", ErrMalformed)
	}
	return c, nil
}

// Bytes encodes c. An interval is rounded down to microseconds, and limited to what its field holds.
func (c Control) Bytes() []byte {
	b := append(make([]byte, 0, mandatoryLen), version<<5|byte(c.Diagnostic&0x1f), byte(c.State)<<6, c.DetectMult, mandatoryLen)
	for _, f := range c.flags() {
		if *f.set {
			b[1] |= f.bit
		}
	}
	b = be.AppendUint32(be.AppendUint32(b, c.MyDiscriminator), c.YourDiscriminator)
	for _, interval := range []time.Duration{c.DesiredMinTX, c.RequiredMinRX, c.RequiredMinEchoRX} {
		b = be.AppendUint32(b, uint32(min(max(interval.Microseconds(), 0), math.MaxUint32)))
	}
	return b
}
