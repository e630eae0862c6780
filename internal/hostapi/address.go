// Package hostapi converts values that the host agent and a plugin both read and write
// in the host API's messages. It has no state, and nothing blocks.
package hostapi

import (
	"net/netip"

	"github.com/pillion-net/pillion/wire/ospf"
)

// Address decodes an address of OSPF's, which has a field for each version. It is zero if neither is set.
func Address(ipv4 uint32, linkLocal []byte) netip.Addr {
	if address, isSet := netip.AddrFromSlice(linkLocal); isSet || ipv4 == 0 {
		return address
	}
	return ospf.ID(ipv4).Addr()
}

// LinkLocal encodes OSPFv3's field of an address. It is empty for any other address.
func LinkLocal(a netip.Addr) []byte {
	if a.Is6() {
		return a.AsSlice()
	}
	return nil
}
