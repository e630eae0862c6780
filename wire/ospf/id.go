// Package ospf encodes and decodes the parts of OSPFv2 (RFC 2328) and OSPFv3 (RFC 5340) that
// the host agent and the plugins meet: packets and their authentication, router- and
// network-LSAs, and opaque LSAs. What differs between the two is a method of [Version]; the
// functions of the same names are OSPFv2's. The package has no I/O and no state, so any goroutine
// may call it and nothing blocks. Decoded values may share memory with their input.
package ospf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// ErrMalformed is wrapped by every error that reports undecodable input.
var ErrMalformed = errors.New("malformed OSPF data")

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

var be = binary.BigEndian

// An ID is a router ID, an area ID or a Link State ID.
type ID uint32

// IDFromAddr returns the ID with the bits of an IPv4 address, and 0 for any
// other address.
func IDFromAddr(a netip.Addr) ID {
	if !a.Is4() {
		return 0
	}
	b := a.As4()
	return ID(be.Uint32(b[:]))
}

// ParseID reads an ID in dotted form.
func ParseID(s string) (ID, error) {
	a, err := netip.ParseAddr(s)
	if err != nil || !a.Is4() {
		return 0, fmt.Errorf("%q is not a dotted ID such as 192.0.2.1", s)
	}
	return IDFromAddr(a), nil
}

// Addr returns the IPv4 address with the ID's bits.
func (id ID) Addr() netip.Addr {
	var b [4]byte
	be.PutUint32(b[:], uint32(id))
	return netip.AddrFrom4(b)
}

func (id ID) String() string { return id.Addr().String() }

// MarshalText writes the dotted form.
func (id ID) MarshalText() ([]byte, error) { return id.Addr().MarshalText() }

// UnmarshalText reads the dotted form.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// Options is the Options field of Hellos and LSAs (RFC 2328 §A.2).
type Options uint8

// The Options bits.
const (
	OptionExternal Options = 0x02
	OptionNSSA     Options = 0x08
	OptionOpaque   Options = 0x40
)
