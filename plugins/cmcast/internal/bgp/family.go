package bgp

import (
	"fmt"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A Family is an AFI and a SAFI.
type Family struct {
	AFI  mvpn.AFI
	SAFI uint8
}

// firstPrivateSAFI starts the range from which C-MCAST's is configured.
const firstPrivateSAFI = 241

var (
	// TargetMembership is the family of RT Constraint (RFC 4684).
	TargetMembership = Family{mvpn.IPv4, packet.SAFI_ROUTE_TARGET_CONSTRAINTS}
	// EVPN has unicast routes of both IP versions.
	EVPN = Family{packet.AFI_L2VPN, packet.SAFI_EVPN}
)

// VPN returns the family of VPN-IPv4 or VPN-IPv6 routes.
func VPN(afi mvpn.AFI) Family { return Family{afi, packet.SAFI_MPLS_VPN} }

// IsCore reports whether f is MCAST-VPN.
func (f Family) IsCore() bool { return f.SAFI == mvpn.SAFI }

// IsEdge reports whether f is C-MCAST.
func (f Family) IsEdge() bool { return f.SAFI >= firstPrivateSAFI }

// IsMulticast reports whether f is one of the two. The other families only serve them.
func (f Family) IsMulticast() bool { return f.IsCore() || f.IsEdge() }

// IsUnicast reports whether f has unicast VPN routes.
func (f Family) IsUnicast() bool { return f == EVPN || f.SAFI == packet.SAFI_MPLS_VPN }

func (f Family) packed() packet.RouteFamily {
	return packet.AfiSafiToRouteFamily(uint16(f.AFI), f.SAFI)
}

func (f Family) String() string {
	switch {
	case f.IsCore():
		return f.AFI.String() + "-mcast-vpn"
	case f.IsEdge():
		return f.AFI.String() + "-c-mcast"
	}
	return f.packed().String()
}

// A Key identifies a route. The NLRI of a unicast route is not as on the wire; see Unicast.
type Key struct {
	Family Family
	NLRI   mvpn.NLRI
}

// Decode parses a multicast route as its family says.
func (k Key) Decode() (fmt.Stringer, error) {
	if k.Family.IsCore() {
		return mvpn.ParseRoute(k.Family.AFI, k.NLRI)
	}
	return mvpn.ParseCRoute(k.Family.AFI, k.NLRI)
}

// check is Decode without its allocation.
func (k Key) check() (err error) {
	if k.Family.IsCore() {
		_, err = mvpn.ParseRoute(k.Family.AFI, k.NLRI)
	} else {
		_, err = mvpn.ParseCRoute(k.Family.AFI, k.NLRI)
	}
	return err
}
