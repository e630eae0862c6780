package pe

import (
	"net/netip"
	"slices"
	"unique"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

type routeKind uint8

const (
	ceJoin         routeKind = iota // C-MCAST Shared or Source Tree Join
	cePrune                         // C-MCAST Source Prune
	peJoin                          // C-multicast route; which PE sent it does not matter
	leafAD                          // Leaf A-D route
	spmsiAD                         // S-PMSI A-D route
	sourceActiveAD                  // Source Active A-D route
)

// A flowRoute is what a received route says about a flow. The same route from two
// route reflectors makes two equal flowRoutes.
type flowRoute struct {
	// from is the CE or the PE.
	from netip.Addr
	// address is the RP of a join of the shared tree, or a leaf's tunnel endpoint.
	address netip.Addr
	rd      mvpn.RD // of an S-PMSI
	vni     uint32  // of a leaf
	kind    routeKind
}

func (c flowRoute) isOfCE() bool { return c.kind == ceJoin || c.kind == cePrune }
func (c flowRoute) isJoin() bool { return c.kind == ceJoin || c.kind == peJoin }

// all yields the flow's routes.
func (f *flow) all(yield func(flowRoute) bool) {
	for _, c := range f.routes {
		if !yield(c.Value()) {
			return
		}
	}
}

func (f *flow) hasAny(match func(flowRoute) bool) bool {
	return slices.ContainsFunc(f.routes, func(c unique.Handle[flowRoute]) bool { return match(c.Value()) })
}

func (f *flow) has(kind routeKind) bool {
	return f.hasAny(func(c flowRoute) bool { return c.kind == kind })
}

func (f *flow) hasFrom(kind routeKind, from netip.Addr) bool {
	return f.hasAny(func(c flowRoute) bool { return c.kind == kind && c.from == from })
}

// toggle adds an item to a multiset or removes it once, and reports whether it did.
func toggle[T comparable](set *[]T, item T, add bool) bool {
	if add {
		*set = append(*set, item)
		return true
	}
	i := slices.Index(*set, item)
	if i >= 0 {
		*set = slices.Delete(*set, i, i+1)
	}
	return i >= 0
}

// updateFlow adds or removes a flowRoute, and reports whether it did.
func (v *VRF) updateFlow(key mvpn.Flow, c flowRoute, add bool) bool {
	f := v.flows[idOf(key)]
	if add && !v.admits(v.routeLimit(f, c)) {
		return false
	}
	if f == nil && add {
		f = v.newFlow(key)
	}
	if f == nil || !toggle(&f.routes, unique.Make(c), add) {
		v.excess.Routes--
		return false
	}
	v.markDirty(f)
	return true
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
	c := flowRoute{kind: ceJoin, from: address}
	switch route.Type {
	case mvpn.SharedJoin:
		c.address = route.Source
	case mvpn.SourcePrune:
		c.kind = cePrune
	case mvpn.SourceJoin:
	}
	was, is := change.Old != nil && change.Old.Names(ce.Local), change.New != nil && change.New.Names(ce.Local)
	if was != is {
		v.updateFlow(route.Flow(), c, is)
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
	var c flowRoute
	switch r.Type {
	case mvpn.IntraASIPMSI:
		v.discover(afi, r, a, add)
		return
	case mvpn.SPMSI:
		c = flowRoute{kind: spmsiAD, from: r.Originator, rd: r.RD}
	case mvpn.Leaf:
		c = flowRoute{kind: leafAD, from: r.Leaf, address: a.Tunnel.Endpoint, vni: a.Tunnel.VNI}
	case mvpn.SourceActive:
		c = flowRoute{kind: sourceActiveAD, from: a.NextHop}
	case mvpn.SharedTreeJoin:
		c = flowRoute{kind: peJoin, address: r.Source}
	case mvpn.SourceTreeJoin:
		c = flowRoute{kind: peJoin}
	}
	if v.updateFlow(r.Flow(), c, add) && c.kind == leafAD {
		v.countLeaf(r.Leaf, Destination{c.address, c.vni}, add)
	}
}
