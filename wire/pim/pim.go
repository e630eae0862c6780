// Package pim encodes and decodes the two PIM-SM messages that neighbours
// exchange to build trees: Hello and Join/Prune (RFC 7761 §4.9).
// It does no I/O and never blocks, and any goroutine may call it.
package pim

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// Protocol is PIM's IP protocol number.
const Protocol = 103

// A Type is the type of a PIM message.
type Type uint8

// The message types that this package knows by name.
const (
	TypeHello        Type = 0
	TypeRegister     Type = 1
	TypeRegisterStop Type = 2
	TypeJoinPrune    Type = 3
)

const (
	version    = 2
	headerSize = 4
)

// Errors of Parse.
var (
	ErrMalformed = errors.New("malformed PIM message")
	ErrOtherType = errors.New("neither Hello nor Join/Prune")
)

// A Message is a *Hello or a *JoinPrune.
type Message interface {
	appendTo(header []byte) []byte
	messageType() Type
}

// AllRouters returns the group to which a router with that address sends Hello
// and Join/Prune.
func AllRouters(source netip.Addr) netip.Addr {
	if source.Is4() {
		return netip.AddrFrom4([4]byte{224, 0, 0, 13})
	}
	return netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 15: 0x0d})
}

// Marshal encodes a message that source sends to AllRouters.
func Marshal(m Message, source netip.Addr) []byte {
	b := m.appendTo([]byte{version<<4 | byte(m.messageType()), 0, 0, 0})
	binary.BigEndian.PutUint16(b[2:], checksum(b, source))
	return b
}

// Parse decodes a message that source sent to AllRouters.
func Parse(b []byte, source netip.Addr) (Message, error) {
	if len(b) < headerSize || b[0]>>4 != version {
		return nil, fmt.Errorf("%w: no PIMv2 header", ErrMalformed)
	}
	r := &reader{rest: b[headerSize:]}
	var m Message
	switch t := Type(b[0] & 0x0f); t {
	case TypeHello:
		m = parseHello(r)
	case TypeJoinPrune:
		m = parseJoinPrune(r, source)
	default:
		return nil, fmt.Errorf("%w: type %d", ErrOtherType, t)
	}
	if checksum(b, source) != 0 {
		return nil, fmt.Errorf("%w: wrong checksum", ErrMalformed)
	}
	if r.err != nil {
		return nil, r.err
	}
	return m, nil
}

// checksum covers, in IPv6 only, a pseudo-header too (§4.9).
func checksum(b []byte, source netip.Addr) uint16 {
	if source.Is4() {
		return Checksum(b)
	}
	pseudo := append(source.AsSlice(), AllRouters(source).AsSlice()...)
	pseudo = binary.BigEndian.AppendUint32(pseudo, uint32(len(b)))
	return Checksum(append(append(pseudo, 0, 0, 0, Protocol), b...))
}

// Checksum returns the Internet checksum of b (RFC 1071).
func Checksum(b []byte) uint16 {
	var sum uint64
	for i, octet := range b {
		sum += uint64(octet) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// A reader takes fields off a message, and remembers the first error.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) fail(why string) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: %s", ErrMalformed, why)
	}
	r.rest = nil
}

// take returns zeros past the end of the message.
func (r *reader) take(n int) []byte {
	if len(r.rest) < n {
		r.fail("cut short")
		return make([]byte, n)
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) uint16() uint16 { return binary.BigEndian.Uint16(r.take(2)) }

// The address families of encoded addresses (§4.9.1).
const (
	familyIPv4 = 1
	familyIPv6 = 2
)

// addressSize reads the family and encoding that open an encoded address.
func (r *reader) addressSize() int {
	switch head := [2]byte(r.take(2)); head {
	case [2]byte{familyIPv4, 0}:
		return 4
	case [2]byte{familyIPv6, 0}:
		return 16
	}
	r.fail("unknown address family or encoding")
	return 4
}

func (r *reader) unicast() netip.Addr {
	a, _ := netip.AddrFromSlice(r.take(r.addressSize()))
	return a
}

// masked reads an encoded group or source. whole is false for a range.
func (r *reader) masked() (a netip.Addr, flags byte, whole bool) {
	size := r.addressSize()
	head := r.take(2)
	a, _ = netip.AddrFromSlice(r.take(size))
	return a, head[0], int(head[1]) == a.BitLen()
}

func appendFamily(b []byte, a netip.Addr) []byte {
	if a.Is4() {
		return append(b, familyIPv4, 0)
	}
	return append(b, familyIPv6, 0)
}

func appendUnicast(b []byte, a netip.Addr) []byte {
	return append(appendFamily(b, a), a.AsSlice()...)
}

func appendMasked(b []byte, a netip.Addr, flags byte) []byte {
	return append(append(appendFamily(b, a), flags, byte(a.BitLen())), a.AsSlice()...)
}
