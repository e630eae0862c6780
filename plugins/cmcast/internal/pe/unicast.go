package pe

import (
	"net/netip"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
)

// A vpnRoute is a unicast VPN route that has a VRF Route Import community (RFC 6514 §7).
type vpnRoute struct {
	remoteVRF
	nextHop netip.Addr
}

func (v *VRF) importUnicast(k bgp.Key, a *bgp.Attrs, add bool) {
	if a == nil || !v.inVPN(a) {
		return
	}
	rd, prefix := k.Unicast()
	route, list := vpnRoute{v.remoteVRF(rd, a), a.NextHop}, v.unicast[prefix]
	if !v.isOtherPE(route.pe) || !toggle(&list, route, add) {
		return
	}
	v.unicast[prefix], v.topologyChanged = list, true
	if len(list) == 0 {
		delete(v.unicast, prefix)
	}
}

// bestVPNRoute selects among a prefix's routes that match.
func (v *VRF) bestVPNRoute(prefix netip.Prefix, match func(vpnRoute) bool) (best remoteVRF, ok bool) {
	for _, r := range v.unicast[prefix] {
		if match(r) && (!ok || r.compare(best) < 0) {
			best, ok = r.remoteVRF, true
		}
	}
	return best, ok
}

// vpnRouteVia returns the longest match for an address among the routes through
// a PE. Its next hop need not be the address that it uses for multicast.
func (v *VRF) vpnRouteVia(address, pe netip.Addr) (best remoteVRF, ok bool) {
	for bits := address.BitLen(); bits >= 0 && !ok && len(v.unicast) > 0; bits-- {
		best, ok = v.bestVPNRoute(netip.PrefixFrom(address, bits).Masked(), func(r vpnRoute) bool { return r.nextHop == pe || r.pe == pe })
	}
	return best, ok
}
