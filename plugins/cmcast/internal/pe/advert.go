package pe

import (
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// An attrsCache lets routes share their attributes, and so their UPDATEs.
type attrsCache struct {
	// importTarget is the route target of C-multicast routes for this VRF.
	importTarget mvpn.Community
	// offer is for S-PMSI A-D routes, and active for Source Active ones.
	offer, active *bgp.Attrs
	// directed holds those of routes that are for one router.
	directed map[directedKey]*bgp.Attrs
}

type directedKey struct {
	target mvpn.Community
	core   bool
	vni    uint32 // of a Leaf A-D route
}

func newAttrsCache(c *Config) attrsCache {
	return attrsCache{
		importTarget: mvpn.AddressTarget(c.Address, c.ID),
		offer: &bgp.Attrs{
			NextHop: c.Address, Communities: slices.Concat(c.Export, []mvpn.Community{mvpn.VXLAN}),
			Tunnel: bgp.Tunnel{Endpoint: c.Address, LeafInfoRequired: true},
		},
		active: &bgp.Attrs{NextHop: c.Address, Communities: c.Export},
	}
}

func (v *VRF) directed(k directedKey) *bgp.Attrs {
	if a := v.attrs.directed[k]; a != nil {
		return a
	}
	// Routers come and go; starting over only splits a few UPDATEs.
	if v.attrs.directed == nil || len(v.attrs.directed) > 16*MaxSlots {
		v.attrs.directed = map[directedKey]*bgp.Attrs{}
	}
	a := &bgp.Attrs{Communities: []mvpn.Community{k.target}}
	if k.core {
		a.NextHop = v.config.Address
	}
	if k.vni != 0 {
		a.Communities, a.NoExport = append(a.Communities, mvpn.VXLAN), true
		a.Tunnel = bgp.Tunnel{Endpoint: v.config.Address, VNI: k.vni}
	}
	v.attrs.directed[k] = a
	return a
}

func toCore(afi mvpn.AFI, r mvpn.Route, a *bgp.Attrs) advert {
	return advert{Route: bgp.Route{Key: bgp.Key{Family: bgp.Family{AFI: afi, SAFI: mvpn.SAFI}, NLRI: r.NLRI()}, Attrs: a}}
}

// toCE addresses a route to one CE (draft §3.3).
func (v *VRF) toCE(ce netip.Addr, r mvpn.CRoute) advert {
	key := bgp.Key{Family: bgp.Family{AFI: mvpn.AFIOf(r.Group), SAFI: v.config.SAFI}, NLRI: r.NLRI()}
	return advert{ce, bgp.Route{Key: key, Attrs: v.directed(directedKey{target: mvpn.AddressTarget(ce, 0)})}}
}

// discoveryRoutes returns the Intra-AS I-PMSI A-D routes (RFC 6514 §9.1.1).
// They name no tunnel, as every flow has an S-PMSI. They carry the two
// communities that §6 and §7 put on unicast routes, which FRR does not set.
func (v *VRF) discoveryRoutes() []advert {
	c := &v.config
	attrs := &bgp.Attrs{
		NextHop: c.Address, NoExport: true,
		Communities: slices.Concat(c.Export, []mvpn.Community{mvpn.RouteImport(c.Address, c.ID), mvpn.SourceAS(c.AS)}),
	}
	route := mvpn.Route{Type: mvpn.IntraASIPMSI, RD: c.RD, Originator: c.Address}
	return []advert{toCore(mvpn.IPv4, route, attrs), toCore(mvpn.IPv6, route, attrs)}
}

// joinRoutes returns the routes that join t's upstream neighbour, and that
// offer the flow to the PEs that joined us.
func (v *VRF) joinRoutes(t tree) []advert {
	key, up, c := t.flow.key, t.upstream, &v.config
	afi, root := mvpn.AFIOf(key.Group), t.flow.root.address
	cType, coreType := mvpn.SourceJoin, mvpn.SourceTreeJoin
	if key.IsShared() {
		cType, coreType = mvpn.SharedJoin, mvpn.SharedTreeJoin
	}
	if up.isPE() { // RFC 6514 §11.1.3
		join := mvpn.Route{Type: coreType, RD: up.membership.rd, SourceAS: up.membership.as, Source: root, Group: key.Group}
		return append(make([]advert, 0, 2), toCore(afi, join, v.directed(directedKey{target: up.membership.target, core: true}))) // A Leaf follows.
	}

	routes := append(make([]advert, 0, 2), v.toCE(up.Address, mvpn.CRoute{Type: cType, Source: root, Group: key.Group}))
	if t.core { // §12.1
		route := mvpn.Route{Type: mvpn.SPMSI, RD: c.RD, Source: key.Source, Group: key.Group, Originator: c.Address}
		routes = append(routes, toCore(afi, route, v.attrs.offer))
		if !key.IsShared() && !mvpn.IsSSM(key.Group) { // §13.1
			route.Type = mvpn.SourceActive
			routes = append(routes, toCore(afi, route, v.attrs.active))
		}
	}
	return routes
}

// becomeLeaf answers a PE's S-PMSI A-D route, if it has sent one (RFC 6514 §12.3).
func (v *VRF) becomeLeaf(p *plan, f *flow, pe netip.Addr) {
	for i, handle := range f.claims {
		c := handle.Value()
		if c.kind != peOffers || c.from != pe || slices.Index(f.claims, handle) < i {
			continue
		}
		leaf := mvpn.Route{Type: mvpn.Leaf, RD: c.rd, Source: f.key.Source, Group: f.key.Group, Originator: pe, Leaf: v.config.Address}
		attrs := v.directed(directedKey{mvpn.AddressTarget(pe, 0), true, v.receiveVNI(v.ports.slots[PortID{PE: pe}])})
		p.adverts = append(p.adverts, toCore(mvpn.AFIOf(f.key.Group), leaf, attrs))
	}
}
