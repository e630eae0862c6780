package mvpn

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
)

// The layouts that route distinguishers (RFC 4364 §4.2) and extended
// communities (RFC 4360 §3, RFC 5668) share.
const (
	layoutAS2  = 0
	layoutIPv4 = 1
	layoutAS4  = 2
)

// Subtypes of extended communities.
const (
	subtypeTarget      = 0x02
	subtypeSourceAS    = 0x09
	subtypeRouteImport = 0x0b
)

// An RD is a route distinguisher.
type RD [8]byte

// ParseRD reads AS:NUMBER or IPV4-ADDRESS:NUMBER.
func ParseRD(s string) (RD, error) {
	layout, value, err := parsePair(s)
	if err != nil {
		return RD{}, fmt.Errorf("route distinguisher %w", err)
	}
	return RD(append([]byte{0, layout}, value...)), nil
}

func (rd RD) String() string {
	if rd[0] != 0 || rd[1] > layoutAS4 {
		return fmt.Sprintf("%#x", rd[:])
	}
	return formatPair(rd[1], rd[2:])
}

func parsePair(s string) (layout byte, value []byte, err error) {
	be := binary.BigEndian
	left, right, _ := strings.Cut(s, ":")
	as, asErr := strconv.ParseUint(left, 10, 32)
	addr, addrErr := netip.ParseAddr(left)
	n, err := strconv.ParseUint(right, 10, 32)
	switch {
	case err != nil || asErr != nil && addrErr != nil:
		return 0, nil, fmt.Errorf("%q is neither AS:NUMBER nor IPV4-ADDRESS:NUMBER", s)
	case asErr == nil && as <= math.MaxUint16:
		return layoutAS2, be.AppendUint32(be.AppendUint16(nil, uint16(as)), uint32(n)), nil
	case n > math.MaxUint16:
		return 0, nil, fmt.Errorf("%q: after an address or a 4-byte AS, the number is at most 65535", s)
	case asErr == nil:
		return layoutAS4, be.AppendUint16(be.AppendUint32(nil, uint32(as)), uint16(n)), nil
	}
	return layoutIPv4, be.AppendUint16(addr.AsSlice(), uint16(n)), nil
}

func formatPair(layout byte, v []byte) string {
	be := binary.BigEndian
	switch layout {
	case layoutAS2:
		return fmt.Sprintf("%d:%d", be.Uint16(v), be.Uint32(v[2:]))
	case layoutIPv4:
		return fmt.Sprintf("%s:%d", netip.AddrFrom4([4]byte(v)), be.Uint16(v[4:]))
	}
	return fmt.Sprintf("%d:%d", be.Uint32(v), be.Uint16(v[4:]))
}

// A Community is an extended community as it is on the wire.
type Community string

// The two lengths of a Community.
const (
	CommunitySize     = 8
	IPv6CommunitySize = 20 // RFC 5701
)

// VXLAN is the encapsulation community that makes a PMSI label a VNI (RFC 8365 §5.1.3).
const VXLAN Community = "\x03\x0c\x00\x00\x00\x00\x00\x08"

// ParseTarget reads a route target, written as a route distinguisher is.
func ParseTarget(s string) (Community, error) {
	layout, value, err := parsePair(s)
	if err != nil {
		return "", fmt.Errorf("route target %w", err)
	}
	return Community(append([]byte{layout, subtypeTarget}, value...)), nil
}

// AddressTarget returns the IPv4- or IPv6-address-specific route target that
// names a router.
func AddressTarget(router netip.Addr, local uint16) Community {
	return addressSpecific(subtypeTarget, router, local)
}

// RouteImport returns the VRF Route Import community of a VRF on a PE (RFC 6514 §7).
func RouteImport(pe netip.Addr, vrf uint16) Community {
	return addressSpecific(subtypeRouteImport, pe, vrf)
}

// SourceAS returns the Source AS community (RFC 6514 §6).
func SourceAS(as uint32) Community {
	if as <= math.MaxUint16 {
		return Community([]byte{layoutAS2, subtypeSourceAS, byte(as >> 8), byte(as), 0, 0, 0, 0})
	}
	return Community(append(binary.BigEndian.AppendUint32([]byte{layoutAS4, subtypeSourceAS}, as), 0, 0))
}

func addressSpecific(subtype byte, a netip.Addr, local uint16) Community {
	b := []byte{0, subtype}
	if a.Is4() {
		b[0] = layoutIPv4
	}
	return Community(binary.BigEndian.AppendUint16(append(b, a.AsSlice()...), local))
}

// IsTarget reports whether c is a route target, of any layout.
func (c Community) IsTarget() bool {
	return (len(c) == CommunitySize && c[0] <= layoutAS4 || len(c) == IPv6CommunitySize && c[0] == 0) && c[1] == subtypeTarget
}

// AddressTarget undoes the function of that name.
func (c Community) AddressTarget() (router netip.Addr, local uint16, ok bool) {
	return c.addressSpecific(subtypeTarget)
}

// RouteImport undoes the function of that name.
func (c Community) RouteImport() (pe netip.Addr, vrf uint16, ok bool) {
	return c.addressSpecific(subtypeRouteImport)
}

// SourceAS undoes the function of that name.
func (c Community) SourceAS() (as uint32, ok bool) {
	switch {
	case len(c) != CommunitySize || c[1] != subtypeSourceAS:
	case c[0] == layoutAS2:
		return uint32(binary.BigEndian.Uint16([]byte(c[2:]))), true
	case c[0] == layoutAS4:
		return binary.BigEndian.Uint32([]byte(c[2:])), true
	}
	return 0, false
}

func (c Community) addressSpecific(subtype byte) (netip.Addr, uint16, bool) {
	specific := len(c) == CommunitySize && c[0] == layoutIPv4 || len(c) == IPv6CommunitySize && c[0] == 0
	if !specific || c[1] != subtype {
		return netip.Addr{}, 0, false
	}
	a, _ := netip.AddrFromSlice([]byte(c[2 : len(c)-2]))
	return a, binary.BigEndian.Uint16([]byte(c[len(c)-2:])), true
}

func (c Community) String() string {
	if a, local, ok := c.AddressTarget(); ok {
		return "target:" + netip.AddrPortFrom(a, local).String()
	}
	if a, vrf, ok := c.RouteImport(); ok {
		return "route-import:" + netip.AddrPortFrom(a, vrf).String()
	}
	if as, ok := c.SourceAS(); ok {
		return fmt.Sprintf("source-as:%d", as)
	}
	switch {
	case c == VXLAN:
		return "encapsulation:vxlan"
	case c.IsTarget():
		return "target:" + formatPair(c[0], []byte(c[2:]))
	}
	return fmt.Sprintf("%#x", string(c))
}
