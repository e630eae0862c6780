package schema

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"strings"
)

// The typedefs of pillion-types.yang are known by name, which is all that ygot keeps of their origin.

const secretType = "secret"

// Hidden is what a client reads in place of a secret, and writes to keep it.
const Hidden = "<hidden>"

var wellKnown = map[string]struct {
	// words describe the type better than its pattern does.
	words string
	// canonical, if set, gives each value one spelling, so that it is one key. The pattern is checked afterwards.
	canonical func(Literal) (string, bool)
}{
	"ipv4-address": {words: "an IPv4 address, such as 192.0.2.1"},
	"ipv4-prefix":  {words: "an IPv4 prefix, such as 192.0.2.0/24"},
	"ip-address":   {"an IPv4 or IPv6 address", canonicalAddress},
	"ip-prefix":    {"an IPv4 or IPv6 prefix, such as 192.0.2.0/24", canonicalPrefix},
	"router-id":    {"a router ID, dotted (10.0.0.1) or decimal (167772161)", dotted},
	"area-id":      {"an area, dotted (0.0.0.1) or decimal (1)", dotted},
}

func dotted(l Literal) (string, bool) {
	n, err := strconv.ParseUint(l.Text, 10, 32)
	if err != nil {
		return l.Text, l.Form == AsText
	}
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, uint32(n)))).String(), l.Form != AsBytes
}

func canonicalAddress(l Literal) (string, bool) {
	address, err := netip.ParseAddr(l.Text)
	return address.String(), err == nil
}

func canonicalPrefix(l Literal) (string, bool) {
	if !strings.Contains(l.Text, "/") {
		return canonicalAddress(l) // whether the length may be left out is for the pattern to say
	}
	prefix, err := netip.ParsePrefix(l.Text)
	return prefix.String(), err == nil
}
