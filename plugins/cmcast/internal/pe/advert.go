package pe

import (
	"net/netip"
	"slices"
	"unique"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// An advert is a route of ours.
type advert struct {
	nlri mvpn.NLRI
	to   unique.Handle[advertTarget]
}

// An advertTarget is the part of an advert that many flows have in common.
type advertTarget struct {
	// ce is zero for the core.
	ce     netip.Addr
	family bgp.Family
	attrs  *bgp.Attrs
}

// advertise outputs the difference between two lists, and returns the one to keep.
func (v *VRF) advertise(old, now []advert) []advert {
	find := func(list []advert, a advert) int {
		return slices.IndexFunc(list, func(b advert) bool {
			return a.nlri == b.nlri && a.to.Value().ce == b.to.Value().ce && a.to.Value().family == b.to.Value().family
		})
	}
	for _, a := range old {
		if find(now, a) < 0 {
			v.send(a, nil)
		}
	}
	for i, a := range now {
		attrs := a.to.Value().attrs
		if j := find(old, a); j >= 0 && old[j].to.Value().attrs.Equal(attrs) {
			now[i] = old[j] // Its NLRI is shared with the ribOut.
		} else {
			v.send(a, attrs)
		}
	}
	return now
}

// send withdraws a if attrs is nil.
func (v *VRF) send(a advert, attrs *bgp.Attrs) {
	to := a.to.Value()
	r := bgp.Route{Key: bgp.Key{Family: to.family, NLRI: a.nlri}, Attrs: attrs}
	if !to.ce.IsValid() {
		v.out.ToCore = append(v.out.ToCore, r)
		return
	}
	if v.out.ToCE == nil {
		v.out.ToCE = map[netip.Addr][]bgp.Route{}
	}
	v.out.ToCE[to.ce] = append(v.out.ToCE[to.ce], r)
}

// An attrsCache lets routes share their attributes, and so their UPDATEs.
type attrsCache struct {
	// importTarget is the route target of C-multicast routes for this VRF.
	importTarget mvpn.Community
	// spmsi is for S-PMSI A-D routes, and active for Source Active ones.
	spmsi, active *bgp.Attrs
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
		spmsi: &bgp.Attrs{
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
	return advert{r.NLRI(), unique.Make(advertTarget{family: bgp.Family{AFI: afi, SAFI: mvpn.SAFI}, attrs: a})}
}

// toCE addresses a route to one CE (draft §3.3).
func (v *VRF) toCE(ce netip.Addr, r mvpn.CRoute) advert {
	family := bgp.Family{AFI: mvpn.AFIOf(r.Group), SAFI: v.config.SAFI}
	return advert{r.NLRI(), unique.Make(advertTarget{ce, family, v.directed(directedKey{target: mvpn.AddressTarget(ce, 0)})})}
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

// joinRoutes returns the routes that join t's upstream neighbour, and the
// A-D routes for the PEs that joined us.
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
		routes = append(routes, toCore(afi, route, v.attrs.spmsi))
		if !key.IsShared() && !mvpn.IsSSM(key.Group) { // §13.1
			route.Type = mvpn.SourceActive
			routes = append(routes, toCore(afi, route, v.attrs.active))
		}
	}
	return routes
}

// becomeLeaf answers a PE's S-PMSI A-D route, if it has sent one (RFC 6514 §12.3).
func (v *VRF) becomeLeaf(p *plan, f *flow, pe netip.Addr) {
	for i, handle := range f.routes {
		c := handle.Value()
		if c.kind != spmsiAD || c.from != pe || slices.Index(f.routes, handle) < i {
			continue
		}
		leaf := mvpn.Route{Type: mvpn.Leaf, RD: c.rd, Source: f.key.Source, Group: f.key.Group, Originator: pe, Leaf: v.config.Address}
		attrs := v.directed(directedKey{mvpn.AddressTarget(pe, 0), true, v.receiveVNI(v.ports.slots[PortID{PE: pe}])})
		p.adverts = append(p.adverts, toCore(mvpn.AFIOf(f.key.Group), leaf, attrs))
	}
}
