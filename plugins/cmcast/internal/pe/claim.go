package pe

import (
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

type claimKind uint8

const (
	ceJoins     claimKind = iota // C-MCAST Shared or Source Tree Join
	cePrunes                     // C-MCAST Source Prune
	peJoins                      // C-multicast route; which PE sent it does not matter
	peIsLeaf                     // Leaf A-D route
	peOffers                     // S-PMSI A-D route
	peHasSource                  // Source Active A-D route
)

// A claim is what a received route says about a flow. The same route from two
// route reflectors makes two equal claims.
type claim struct {
	// from is the CE or the PE.
	from netip.Addr
	// address is the RP of a join of the shared tree, or a leaf's tunnel endpoint.
	address netip.Addr
	rd      mvpn.RD // of an S-PMSI
	vni     uint32  // of a leaf
	kind    claimKind
}

func (f *flow) has(kind claimKind) bool {
	return slices.ContainsFunc(f.claims, func(c claim) bool { return c.kind == kind })
}

func (f *flow) hasFrom(kind claimKind, from netip.Addr) bool {
	return slices.ContainsFunc(f.claims, func(c claim) bool { return c.kind == kind && c.from == from })
}

// Work on a flow grows with its claims, so there is a bound on them, far above
// real use. Only a CE's Shared Tree Joins with different RPs can add up.
const maxClaimsOfCE, maxClaimsOfCore = 8, 4096

// full reports whether the flow takes no more claims from where c comes.
func (f *flow) full(c claim) bool {
	fromCE := func(c claim) bool { return c.kind == ceJoins || c.kind == cePrunes }
	ofCE, ofCore := 0, 0
	for _, other := range f.claims {
		if !fromCE(other) {
			ofCore++
		} else if other.from == c.from {
			ofCE++
		}
	}
	if fromCE(c) {
		return ofCE >= maxClaimsOfCE
	}
	return ofCore >= maxClaimsOfCore
}

// toggle adds an item to a multiset, or removes it once.
func toggle[T comparable](set []T, item T, add bool) []T {
	if add {
		return append(set, item)
	}
	if i := slices.Index(set, item); i >= 0 {
		return slices.Delete(set, i, i+1)
	}
	return set
}

func (v *VRF) claim(key mvpn.Flow, c claim, add bool) {
	f := v.flow(key)
	if add && f.full(c) {
		return
	}
	f.claims = toggle(f.claims, c, add)
	v.touch(f)
}

func (v *VRF) ce(address netip.Addr) *CE {
	for i := range v.config.CEs {
		if v.config.CEs[i].Address == address {
			return &v.config.CEs[i]
		}
	}
	return nil
}

// FromCE takes a change of a C-MCAST route (draft §3.4).
func (v *VRF) FromCE(address netip.Addr, change bgp.Change) {
	ce := v.ce(address)
	route, err := mvpn.ParseCRoute(change.Family.AFI, change.NLRI)
	if ce == nil || err != nil || !route.Possible() {
		return
	}
	c := claim{kind: ceJoins, from: address}
	switch route.Type {
	case mvpn.SharedJoin:
		c.address = route.Source
	case mvpn.SourcePrune:
		c.kind = cePrunes
	case mvpn.SourceJoin:
	}
	was, is := change.Old != nil && change.Old.Names(ce.Local), change.New != nil && change.New.Names(ce.Local)
	if was != is {
		v.claim(route.Flow(), c, is)
	}
}

// FromCore takes a change of an MCAST-VPN route, which may be for another VRF.
func (v *VRF) FromCore(change bgp.Change) {
	route, err := mvpn.ParseRoute(change.Family.AFI, change.NLRI)
	if err != nil {
		return
	}
	if change.Old != nil && v.Imports(route, change.Old) {
		v.importRoute(change.Family.AFI, route, change.Old, false)
	}
	if change.New != nil && v.Imports(route, change.New) {
		v.importRoute(change.Family.AFI, route, change.New, true)
	}
}

// Imports reports whether an MCAST-VPN route is for this VRF, and of use to it.
func (v *VRF) Imports(r mvpn.Route, a *bgp.Attrs) bool {
	c := &v.config
	inVPN := slices.ContainsFunc(a.Communities, func(target mvpn.Community) bool { return slices.Contains(c.Import, target) })
	vxlan := a.Tunnel.Endpoint.BitLen() == c.Address.BitLen() && slices.Contains(a.Communities, mvpn.VXLAN)
	switch {
	case r.Type == mvpn.IntraASIPMSI: // RFC 6514 §9.1.2
		return inVPN && r.Originator != c.Address && r.Originator.BitLen() == c.Address.BitLen() && r.Originator.IsGlobalUnicast()
	case !mvpn.IsRouted(r.Group), mvpn.IsSSM(r.Group) && (r.Flow().IsShared() || r.Type == mvpn.SourceActive):
		return false
	case r.Type == mvpn.SPMSI: // §12.3
		return inVPN && vxlan && r.Originator != c.Address
	case r.Type == mvpn.Leaf: // §9.2.3.5
		return vxlan && a.Tunnel.VNI != 0 && a.Tunnel.Endpoint.IsGlobalUnicast() && r.Originator == c.Address && r.RD == c.RD && a.Names(c.Address)
	case r.Type == mvpn.SourceActive: // §13.2
		return inVPN && a.NextHop != c.Address
	}
	return slices.Contains(a.Communities, v.attrs.importTarget) // §11.3
}

func (v *VRF) importRoute(afi mvpn.AFI, r mvpn.Route, a *bgp.Attrs, add bool) {
	var c claim
	switch r.Type {
	case mvpn.IntraASIPMSI:
		v.discover(afi, r, a, add)
		return
	case mvpn.SPMSI:
		c = claim{kind: peOffers, from: r.Originator, rd: r.RD}
	case mvpn.Leaf:
		c = claim{kind: peIsLeaf, from: r.Leaf, address: a.Tunnel.Endpoint, vni: a.Tunnel.VNI}
		v.countLeaf(r.Leaf, Destination{c.address, c.vni}, add)
	case mvpn.SourceActive:
		c = claim{kind: peHasSource, from: a.NextHop}
	case mvpn.SharedTreeJoin:
		c = claim{kind: peJoins, address: r.Source}
	case mvpn.SourceTreeJoin:
		c = claim{kind: peJoins}
	}
	v.claim(r.Flow(), c, add)
}
