// Package mvpn encodes and decodes the BGP routes of multicast VPNs: C-MCAST
// between CE and PE (draft-ietf-bess-mvpn-pe-ce-01), MCAST-VPN between PEs
// (RFC 6514, 6515 and 6625), and the communities that they carry.
// It does no I/O and never blocks, and any goroutine may call it.
package mvpn

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
)

// An AFI is a BGP address family: that of the customer's addresses in a route.
type AFI uint16

// The address families.
const (
	IPv4 AFI = 1
	IPv6 AFI = 2
)

// AFIOf returns the family of an address.
func AFIOf(a netip.Addr) AFI {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

func (a AFI) String() string {
	switch a {
	case IPv4:
		return "ipv4"
	case IPv6:
		return "ipv6"
	}
	return fmt.Sprintf("afi-%d", uint16(a))
}

func (a AFI) bits() int {
	if a == IPv4 {
		return 32
	}
	return 128
}

// An NLRI is one route of either family as it is on the wire: a type, a length
// and a value. It is a string so that it can be a compact map key.
type NLRI string

// Errors of the decoders.
var (
	// ErrMalformed marks bytes that break the specification.
	ErrMalformed = errors.New("malformed NLRI")
	// ErrUnsupported marks a route that may be valid but is not implemented.
	// It is no fault of its sender's.
	ErrUnsupported = errors.New("unsupported route")
)

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

// Split cuts an NLRI field into routes without looking inside them. If the
// last one overruns the field, it returns those before it and an error.
func Split(field []byte) ([]NLRI, error) {
	var routes []NLRI
	for len(field) > 0 {
		if len(field) < 2 || len(field) < 2+int(field[1]) {
			return routes, malformed("the last route is cut short after %d bytes", len(field))
		}
		n := 2 + int(field[1])
		routes = append(routes, NLRI(field[:n]))
		field = field[n:]
	}
	return routes, nil
}

// A reader takes fields off a route's value, and remembers the first error.
type reader struct {
	rest string
	afi  AFI
	err  error
}

// newReader checks a route's framing and returns its type.
func newReader(afi AFI, n NLRI) (uint8, reader) {
	if len(n) < 2 || len(n) != 2+int(n[1]) {
		return 0, reader{err: malformed("%d bytes disagree with the length field", len(n))}
	}
	return n[0], reader{rest: string(n[2:]), afi: afi}
}

func (r *reader) fail(err error) { r.err = cmp.Or(r.err, err) }

// fill leaves field zero if the route is too short.
func (r *reader) fill(field []byte) {
	if len(r.rest) < len(field) {
		r.fail(malformed("the route is too short"))
		return
	}
	r.rest = r.rest[copy(field, r.rest):]
}

func (r *reader) address(size int) netip.Addr {
	var b [16]byte
	r.fill(b[:size])
	a, _ := netip.AddrFromSlice(b[:size])
	return a
}

// customer reads a length in bits and an address of the route's family. A
// wildcard (RFC 6625 §2) comes back as the zero Addr. other is the error for a
// field that is whole, but is no IP address.
func (r *reader) customer(what string, wildcardOK bool, other error) netip.Addr {
	var length [1]byte
	r.fill(length[:])
	switch bits := int(length[0]); {
	case bits == r.afi.bits():
		return r.address(bits / 8)
	case bits == 0 && wildcardOK:
	case bits == IPv4.bits() || bits == IPv6.bits() || (bits+7)/8 > len(r.rest):
		r.fail(malformed("%s length %d in an %s route", what, bits, r.afi))
	default:
		r.fail(fmt.Errorf("%w: %s length %d in an %s route", other, what, bits, r.afi))
	}
	return netip.Addr{}
}

// flow reads a source and a group. other is the error for fields that name no IP
// multicast flow. MCAST-VPN has such routes: for all BIDIR groups (RFC 7582 §2),
// and for mLDP (RFC 6514 §4.3). C-MCAST has none.
func (r *reader) flow(wildcardOK bool, other error) (source, group netip.Addr) {
	source, group = r.customer("source", wildcardOK, other), r.customer("group", wildcardOK, other)
	switch {
	case r.err != nil:
	case group.IsValid() && (!group.IsMulticast() || group.Is4In6()):
		r.fail(fmt.Errorf("%w: group %s is not multicast", other, group))
	case source.IsMulticast() || source.IsUnspecified() || source.Is4In6():
		r.fail(fmt.Errorf("%w: source %s is not unicast", other, source))
	}
	return source, group
}

// provider reads a PE's address, whose family only its length tells (RFC 6515 §2).
func (r *reader) provider() netip.Addr {
	if len(r.rest) != 4 && len(r.rest) != 16 {
		r.fail(malformed("originator of %d bytes", len(r.rest)))
		return netip.Addr{}
	}
	return r.address(len(r.rest))
}

func (r *reader) finish() error {
	if len(r.rest) > 0 {
		r.fail(malformed("%d bytes follow the last field", len(r.rest)))
	}
	return r.err
}

func appendAddress(b []byte, a netip.Addr) []byte {
	all := a.As16()
	return append(b, all[len(all)-a.BitLen()/8:]...)
}

func appendFlow(b []byte, source, group netip.Addr) []byte {
	b = appendAddress(append(b, byte(source.BitLen())), source)
	return appendAddress(append(b, byte(group.BitLen())), group)
}
