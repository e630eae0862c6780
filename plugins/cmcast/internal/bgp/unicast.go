package bgp

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// Unicast VPN routes are received only for their VRF Route Import and Source AS
// communities, which FRR keeps but does not show. So a route without the first
// counts as withdrawn, and of its NLRI only what identifies it is kept: the RD,
// the prefix's length, the size of its address, the address, and the rest.

const rdSize = len(mvpn.RD{})

var errOverrun = errors.New("the last route is cut short")

func (a *Attrs) hasRouteImport() bool {
	return slices.ContainsFunc(a.Communities, func(c mvpn.Community) bool {
		_, _, ok := c.RouteImport()
		return ok
	})
}

// appendUnicast leaves out a route whose prefix cannot be.
func appendUnicast(all []mvpn.NLRI, rd, address []byte, bits int, rest ...[]byte) []mvpn.NLRI {
	a, _ := netip.AddrFromSlice(address)
	prefix := netip.PrefixFrom(a, bits).Masked()
	if !prefix.IsValid() {
		return all
	}
	return append(all, mvpn.NLRI(slices.Concat(rd, []byte{byte(bits), byte(len(address))}, prefix.Addr().AsSlice(), slices.Concat(rest...))))
}

// Unicast returns the route distinguisher and the prefix of a unicast route.
func (k Key) Unicast() (mvpn.RD, netip.Prefix) {
	b := []byte(k.NLRI)
	address, _ := netip.AddrFromSlice(b[rdSize+2:][:b[rdSize+1]])
	return mvpn.RD(b), netip.PrefixFrom(address, int(b[rdSize]))
}

// splitVPN reads VPN-IP routes, which have one label each (RFC 8277 §2.2).
func splitVPN(afi mvpn.AFI, field []byte) (all []mvpn.NLRI, _ error) {
	const labelSize = 3
	for len(field) > 0 {
		end := 1 + (int(field[0])+7)/8
		if end > len(field) || end < 1+labelSize+rdSize {
			return nil, errOverrun
		}
		route, address := field[1+labelSize:end], make([]byte, 4)
		if afi == mvpn.IPv6 {
			address = make([]byte, 16)
		}
		copy(address, route[rdSize:])
		all, field = appendUnicast(all, route[:rdSize], address, int(field[0])-8*(labelSize+rdSize)), field[end:]
	}
	return all, nil
}

// splitEVPN reads the routes that name an IP prefix (RFC 9136 §3.1) or host (RFC 7432 §7.2).
func splitEVPN(field []byte) (all []mvpn.NLRI, _ error) {
	const (
		macIPRoute, prefixRoute = 2, 5
		// Both start with an RD, an Ethernet segment and an Ethernet tag.
		tag, afterTag = rdSize + 10, rdSize + 14
		// A MAC address follows in the first, after its length.
		afterMAC  = afterTag + 7
		labelSize = 3
	)
	routes, ok := splitTLVs(field, 1)
	if !ok {
		return nil, errOverrun
	}
	for _, r := range routes {
		switch v := r.value; {
		case r.kind == prefixRoute && len(v) > afterTag+labelSize:
			addresses := v[afterTag+1 : len(v)-labelSize] // The prefix and a gateway.
			all = appendUnicast(all, v[:rdSize], addresses[:len(addresses)/2], int(v[afterTag]), v[tag:afterTag])
		case r.kind == macIPRoute && len(v) > afterMAC && len(v) > afterMAC+int(v[afterMAC])/8:
			bits := int(v[afterMAC])
			all = appendUnicast(all, v[:rdSize], v[afterMAC+1:][:bits/8], bits, v[tag:afterMAC])
		}
	}
	return all, nil
}
