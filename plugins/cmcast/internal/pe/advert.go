package pe

import (
	"net/netip"
	"slices"
	"unique"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// An advert is a route of ours, less its flow. Many flows have it in common.
type advert struct {
	advertID
	attrs *bgp.Attrs
}

type advertHandle = unique.Handle[advert]

// An advertID and a flow make a route's destination and NLRI.
type advertID struct {
	// ce is zero for the core.
	ce     netip.Addr
	family bgp.Family
	// kind is the type of a C-MCAST route, and route the rest of an MCAST-VPN one.
	kind  mvpn.CType
	route mvpn.Route
	// rp takes the place of the source in a join of the shared tree.
	rp netip.Addr
	// scope is that of the S-PMSI A-D route which a Leaf A-D route answers.
	scope scope
}

func (id *advertID) key(flow mvpn.Flow) bgp.Key {
	flow = id.scope.of(flow)
	if id.rp.IsValid() {
		flow.Source = id.rp
	}
	if id.ce.IsValid() {
		return bgp.Key{Family: id.family, NLRI: mvpn.CRoute{Type: id.kind, Source: flow.Source, Group: flow.Group}.NLRI()}
	}
	route := id.route
	route.Source, route.Group = flow.Source, flow.Group
	return bgp.Key{Family: id.family, NLRI: route.NLRI()}
}

// A wildcardLeaf is a Leaf A-D route that several flows may need.
type wildcardLeaf struct {
	flows int
	attrs *bgp.Attrs
}

// advertise outputs the difference between two lists of a flow's, and returns the one to keep.
func (v *VRF) advertise(flow mvpn.Flow, old, now []advertHandle) []advertHandle {
	if slices.Equal(old, now) {
		return old
	}
	find := func(list []advertHandle, a advertHandle) int {
		return slices.IndexFunc(list, func(b advertHandle) bool { return a == b || a.Value().advertID == b.Value().advertID })
	}
	for _, a := range old {
		if find(now, a) < 0 {
			v.send(flow, a.Value().advertID, nil, -1)
		}
	}
	for _, handle := range now {
		if i, a := find(old, handle), handle.Value(); i < 0 {
			v.send(flow, a.advertID, a.attrs, 1)
		} else if !old[i].Value().attrs.Equal(a.attrs) {
			v.send(flow, a.advertID, a.attrs, 0)
		}
	}
	return slices.Clone(now)
}

// send withdraws a route if attrs is nil. users is the change in the number of flows that need it.
func (v *VRF) send(flow mvpn.Flow, id advertID, attrs *bgp.Attrs, users int) {
	r := bgp.Route{Key: id.key(flow), Attrs: attrs}
	if id.scope != exact {
		old := v.wildcardLeaves[r.Key]
		leaf := wildcardLeaf{old.flows + users, attrs}
		if leaf.flows == 0 {
			delete(v.wildcardLeaves, r.Key)
		} else {
			if attrs == nil {
				leaf.attrs = old.attrs
			}
			v.wildcardLeaves[r.Key] = leaf
		}
		if leaf.attrs.Equal(old.attrs) {
			return
		}
	}
	if !id.ce.IsValid() {
		v.out.ToCore = appendOutput(v, v.out.ToCore, r)
		return
	}
	if v.out.ToCE == nil {
		v.out.ToCE = map[netip.Addr][]bgp.Route{}
	}
	v.out.ToCE[id.ce] = appendOutput(v, v.out.ToCE[id.ce], r)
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
	// A C-multicast route has a target. Other routes name a router.
	target mvpn.Community
	router netip.Addr
	// leaf marks a Leaf A-D route, which has no vni if it only tells that we listen.
	leaf bool
	vni  uint32
}

func newAttrsCache(c *Config) attrsCache {
	return attrsCache{
		importTarget: c.ImportTarget(),
		spmsi: &bgp.Attrs{
			NextHop: c.Address, Communities: slices.Concat(c.Export, []mvpn.Community{mvpn.VXLAN}),
			Tunnel: bgp.Tunnel{Type: bgp.IngressReplication, Endpoint: c.Address, LeafInfoRequired: true},
		},
		active: &bgp.Attrs{NextHop: c.Address, Communities: c.Export},
	}
}

func (v *VRF) directed(k directedKey) *bgp.Attrs {
	if a := v.attrs.directed[k]; a != nil {
		return a
	}
	// Routers come and go; starting over only splits a few UPDATEs.
	if v.attrs.directed == nil || len(v.attrs.directed) > maxRemotes {
		v.attrs.directed = map[directedKey]*bgp.Attrs{}
	}
	a := &bgp.Attrs{NextHop: v.config.Address, Communities: []mvpn.Community{k.target}, NoExport: k.leaf}
	if k.router.IsValid() {
		a.Communities[0] = mvpn.AddressTarget(k.router, 0)
	}
	if k.router.IsValid() && !k.leaf { // It is for a CE.
		a.NextHop = netip.Addr{}
	}
	if k.vni != 0 {
		a.Communities = append(a.Communities, mvpn.VXLAN)
		a.Tunnel = bgp.Tunnel{Type: bgp.IngressReplication, Endpoint: v.config.Address, VNI: k.vni}
	}
	v.attrs.directed[k] = a
	return a
}

func (v *VRF) add(p *plan, id advertID, attrs *bgp.Attrs) {
	p.adverts = append(p.adverts, v.recentAdverts.handle(advert{id, attrs}))
}

func coreFamily(group netip.Addr) bgp.Family {
	return bgp.Family{AFI: mvpn.AFIOf(group), SAFI: mvpn.SAFI}
}

// addForCE addresses a route to one CE (draft §3.3).
func (v *VRF) addForCE(p *plan, f *flow, ce netip.Addr, kind mvpn.CType, rp netip.Addr) {
	family := bgp.Family{AFI: mvpn.AFIOf(f.key.Group), SAFI: v.config.SAFI}
	v.add(p, advertID{ce: ce, family: family, kind: kind, rp: rp}, v.directed(directedKey{router: ce}))
}

// discoveryRoutes returns the Intra-AS I-PMSI A-D routes (RFC 6514 §9.1.1).
// They name no tunnel, as every flow has an S-PMSI. They carry the two
// communities that §6 and §7 put on unicast routes, which FRR does not set.
func (v *VRF) discoveryRoutes() []advertHandle {
	c := &v.config
	attrs := &bgp.Attrs{
		NextHop: c.Address, NoExport: true,
		Communities: slices.Concat(c.Export, []mvpn.Community{mvpn.RouteImport(c.Address, c.ID), mvpn.SourceAS(c.AS)}),
	}
	var p plan
	for _, afi := range []mvpn.AFI{mvpn.IPv4, mvpn.IPv6} {
		route := mvpn.Route{Type: mvpn.IntraASIPMSI, RD: c.RD, Originator: c.Address}
		v.add(&p, advertID{family: bgp.Family{AFI: afi, SAFI: mvpn.SAFI}, route: route}, attrs)
	}
	return p.adverts
}

// addJoin adds the route that joins t's upstream neighbour, and the A-D routes
// for the PEs that joined us.
func (v *VRF) addJoin(p *plan, t tree) {
	key, up, c := t.flow.key, t.upstream, &v.config
	id, cType, coreType := advertID{family: coreFamily(key.Group)}, mvpn.SourceJoin, mvpn.SourceTreeJoin
	var rp netip.Addr
	if key.IsShared() {
		rp, cType, coreType = t.flow.root.address, mvpn.SharedJoin, mvpn.SharedTreeJoin
	}
	if up.isPE() { // RFC 6514 §11.1.3
		id.rp, id.route = rp, mvpn.Route{Type: coreType, RD: up.vrf.rd, SourceAS: up.vrf.as}
		v.add(p, id, v.directed(directedKey{target: up.vrf.target}))
		return
	}

	v.addForCE(p, t.flow, up.Address, cType, rp)
	if t.core { // §12.1
		id.route = mvpn.Route{Type: mvpn.SPMSI, RD: c.RD, Originator: c.Address}
		v.add(p, id, v.attrs.spmsi)
		if !key.IsShared() && !mvpn.IsSSM(key.Group) { // §13.1
			id.route = mvpn.Route{Type: mvpn.SourceActive, RD: c.RD}
			v.add(p, id, v.attrs.active)
		}
	}
}

// addLeaf answers an S-PMSI A-D route. The route target names its next hop (RFC 6514 §9.2.3.4.1).
func (v *VRF) addLeaf(p *plan, f *flow, s scope, answered flowRoute, vni uint32) {
	id := advertID{
		family: coreFamily(f.key.Group), scope: s,
		route: mvpn.Route{Type: mvpn.Leaf, RD: answered.rd, Originator: answered.from, Leaf: v.config.Address},
	}
	// Two reflectors may disagree on whether the route has a tunnel.
	p.adverts = slices.DeleteFunc(p.adverts, func(a advertHandle) bool { return a.Value().advertID == id })
	v.add(p, id, v.directed(directedKey{router: answered.address, leaf: true, vni: vni}))
}
