package pe

import (
	"fmt"
	"net/netip"
)

// Work grows with each of these, so there is a bound on them, far above real use.
const (
	// maxRoutesOfCE is reached only by Shared Tree Joins with different RPs.
	maxRoutesOfCE   = 8
	maxRoutesOfCore = 4096
	maxRemotes      = 4096
	maxOfRemote     = 64
	maxWildcards    = 4096
)

// A Limit is a reason to ignore a received route, in the words of a report.
type Limit string

const noLimit Limit = ""

// The limits.
var (
	FlowLimit        = Limit("flows in the VRF (flow-limit)")
	RPLimit          = Limit(fmt.Sprintf("%d RPs that one CE names for a group", maxRoutesOfCE))
	CoreRouteLimit   = Limit(fmt.Sprintf("%d MCAST-VPN routes for a flow", maxRoutesOfCore))
	RemoteLimit      = Limit(fmt.Sprintf("%d other PEs in a VPN", maxRemotes))
	MembershipLimit  = Limit(fmt.Sprintf("%d I-PMSI A-D routes of one PE", maxOfRemote))
	WildcardLimit    = Limit(fmt.Sprintf("%d S-PMSI A-D routes of one PE that name no group", maxWildcards))
	DestinationLimit = Limit(fmt.Sprintf("%d tunnel endpoints and VNIs of one PE", maxOfRemote))
)

// Excess describes the received routes that are ignored for a limit.
type Excess struct {
	Routes int
	// Latest is the limit that the last of them met.
	Latest Limit
	// flows says that some met FlowLimit.
	flows bool
}

// Excess returns the routes that are ignored at present.
func (v *VRF) Excess() Excess { return v.excess }

// HasRoomAgain reports whether a Reset would admit flows that were refused. It
// waits for a tenth of the limit to be free, as a Reset costs much.
func (v *VRF) HasRoomAgain() bool {
	return v.excess.Routes > 0 && v.excess.flows && v.flows.Len() <= v.config.FlowLimit-max(1, v.config.FlowLimit/10)
}

// admits counts a new route as ignored if it meets a limit.
func (v *VRF) admits(met Limit) bool {
	if met != noLimit {
		v.excess = Excess{v.excess.Routes + 1, met, v.excess.flows || met == FlowLimit}
	}
	return met == noLimit
}

// routeLimit takes a nil flow as a new one.
func (v *VRF) routeLimit(f *flow, c flowRoute) Limit {
	ofCE, ofCore := 0, 0
	if f != nil {
		for other := range f.all {
			if !other.isOfCE() {
				ofCore++
			} else if other.from == c.from {
				ofCE++
			}
		}
	}
	switch r := v.remotes[c.from]; {
	case f == nil && v.flows.Len() >= v.config.FlowLimit:
		return FlowLimit
	case c.isOfCE() && ofCE >= maxRoutesOfCE:
		return RPLimit
	case !c.isOfCE() && ofCore >= maxRoutesOfCore:
		return CoreRouteLimit
	case c.unusable == usable && !v.hasOwnTunnel(c):
	case r == nil && len(v.remotes) >= maxRemotes:
		return RemoteLimit
	case r != nil && c.unusable == usable && len(r.leaves) >= maxOfRemote && r.leaves[Destination{c.address, c.vni}] == 0:
		return DestinationLimit
	}
	return noLimit
}

func (v *VRF) membershipLimit(pe netip.Addr) Limit {
	switch r := v.remotes[pe]; {
	case r == nil && len(v.remotes) >= maxRemotes:
		return RemoteLimit
	case r != nil && len(r.memberships) >= maxOfRemote:
		return MembershipLimit
	}
	return noLimit
}

func (v *VRF) wildcardLimit(pe netip.Addr) Limit {
	switch r := v.remotes[pe]; {
	case r == nil && len(v.remotes) >= maxRemotes:
		return RemoteLimit
	case r != nil && r.wildcardCount >= maxWildcards:
		return WildcardLimit
	}
	return noLimit
}
