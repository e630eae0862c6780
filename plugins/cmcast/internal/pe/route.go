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
	spmsiAD                         // S-PMSI A-D route that has a tunnel
	trackingAD                      // S-PMSI A-D route that has none, and asks for leaves (RFC 6514 §5)
	sourceActiveAD                  // Source Active A-D route
)

// A flowRoute is what a received route says about a flow. The same route from two
// route reflectors makes two equal flowRoutes.
type flowRoute struct {
	// from is the CE or the PE.
	from netip.Addr
	// address is the RP of a join of the shared tree, a leaf's tunnel endpoint, or an S-PMSI's next hop.
	address netip.Addr
	rd      mvpn.RD // of an S-PMSI
	vni     uint32  // of a leaf
	kind    routeKind
	// unusable is set if a leaf or an S-PMSI has a tunnel that we cannot use.
	unusable Tunnel
}

type routeHandle = unique.Handle[flowRoute]

func (v *VRF) handleOf(c flowRoute) routeHandle { return v.recentRoutes.handle(c) }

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
	return slices.ContainsFunc(f.routes, func(c routeHandle) bool { return match(c.Value()) })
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
	f := v.flows.Get(idOf(key))
	if add && !v.admits(v.routeLimit(f, c)) {
		return false
	}
	if f == nil && add {
		f = v.newFlow(key)
	}
	if f == nil || !toggle(&f.routes, v.handleOf(c), add) {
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

// FromCE takes a change of a C-MCAST route (draft §3.4). local is our address in
// the session, which the route must name.
func (v *VRF) FromCE(address, local netip.Addr, change bgp.Change) {
	route, err := mvpn.ParseCRoute(change.Family.AFI, change.NLRI)
	if v.ce(address) == nil || err != nil || !route.Possible() {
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
	was, is := change.Old != nil && change.Old.Names(local), change.New != nil && change.New.Names(local)
	if was != is {
		v.updateFlow(route.Flow(), c, is)
	}
}

// FromCore takes a change of a core peer's route, which may be for another VRF.
func (v *VRF) FromCore(change bgp.Change) {
	if change.Family.IsUnicast() {
		v.importUnicast(change.Key, change.Old, false)
		v.importUnicast(change.Key, change.New, true)
	}
	if !change.Family.IsCore() {
		return
	}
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

func (v *VRF) inVPN(a *bgp.Attrs) bool {
	return slices.ContainsFunc(a.Communities, func(target mvpn.Community) bool { return slices.Contains(v.config.Import, target) })
}

// isOtherPE reports whether a tunnel can lead to an address.
func (v *VRF) isOtherPE(a netip.Addr) bool {
	return a != v.config.Address && a.BitLen() == v.config.Address.BitLen() && a.IsGlobalUnicast() && !a.Is4In6()
}

// Imports reports whether an MCAST-VPN route is for this VRF, and of use to it.
func (v *VRF) Imports(r mvpn.Route, a *bgp.Attrs) bool {
	c := &v.config
	switch {
	case r.Type == mvpn.IntraASIPMSI: // RFC 6514 §9.1.2
		return v.inVPN(a) && v.isOtherPE(r.Originator)
	case r.Group.IsValid() && !mvpn.IsRouted(r.Group):
		return false
	case r.Group.IsValid() && mvpn.IsSSM(r.Group) && (r.Flow().IsShared() || r.Type == mvpn.SourceActive): // §4.5, RFC 6625 §4.2
		return false
	case r.Type == mvpn.SPMSI: // §12.3
		return v.inVPN(a) && v.isOtherPE(r.Originator) && (a.Tunnel.Type != bgp.NoTunnel || a.Tunnel.LeafInfoRequired)
	case r.Type == mvpn.Leaf: // §9.2.3.5
		return r.Group.IsValid() && r.Originator == c.Address && r.RD == c.RD && a.Names(c.Address)
	case r.Type == mvpn.SourceActive: // §13.2
		return v.inVPN(a) && a.NextHop != c.Address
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
		c = flowRoute{kind: spmsiAD, from: r.Originator, address: a.NextHop, rd: r.RD, unusable: v.unusableTunnel(r.Type, a)}
		if a.Tunnel.Type == bgp.NoTunnel {
			c.kind = trackingAD
		}
	case mvpn.Leaf:
		c = flowRoute{kind: leafAD, from: r.Leaf, address: a.Tunnel.Endpoint, vni: a.Tunnel.VNI, unusable: v.unusableTunnel(r.Type, a)}
	case mvpn.SourceActive:
		c = flowRoute{kind: sourceActiveAD, from: a.NextHop}
	case mvpn.SharedTreeJoin:
		c = flowRoute{kind: peJoin, address: r.Source}
	case mvpn.SourceTreeJoin:
		c = flowRoute{kind: peJoin}
	}
	var done bool
	if r.Group.IsValid() {
		done = v.updateFlow(r.Flow(), c, add)
	} else {
		done = v.updateWildcard(wildcard{afi, r.Source}, c, add)
	}
	switch {
	case done && c.unusable != usable:
		v.changeRemote(c.from, func(pe *remote) { pe.countUnusable(c.unusable, add) })
	case done && v.hasOwnTunnel(c):
		v.changeRemote(c.from, func(pe *remote) { v.countDestination(pe, Destination{c.address, c.vni}, add) })
	}
}

// hasOwnTunnel reports whether c is a leaf that is sent to through its PE's tunnel.
func (v *VRF) hasOwnTunnel(c flowRoute) bool {
	return c.kind == leafAD && c.unusable == usable && !v.config.Replicates
}
