package engine

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A listedRoute is a route that we hold, in either direction.
type listedRoute struct {
	bgp.Route
	vrf  string
	peer netip.Addr
	// link is the peer's, and local our address there.
	link                 string
	local                netip.Addr
	flow                 mvpn.Flow
	sent, stale, ignored bool
}

// listRoutes takes "" for all VRFs, and the zero Addr for all groups.
func (e *Engine) listRoutes(vrf string, group netip.Addr) (routes []listedRoute) {
	add := func(r listedRoute) {
		switch {
		case r.Family.IsCore():
			if route, err := mvpn.ParseRoute(r.Family.AFI, r.NLRI); err == nil {
				r.flow, r.vrf = route.Flow(), e.vrfOf(r, route)
			}
			r.ignored = !r.sent && r.vrf == "" && e.reflector == nil
		case r.Family.IsEdge():
			route, _ := mvpn.ParseCRoute(r.Family.AFI, r.NLRI)
			r.flow, r.ignored = route.Flow(), !r.sent && (!r.Attrs.Names(r.local) || !route.Possible())
		default:
			return
		}
		if (vrf == "" || vrf == r.vrf) && (!group.IsValid() || group == r.flow.Group) {
			routes = append(routes, r)
		}
	}
	for _, r := range e.core.Routes() {
		add(listedRoute{Route: r, sent: true})
	}
	for id, p := range e.peers {
		r := listedRoute{vrf: p.VRF, peer: id.Address, link: p.Interface, local: p.local}
		for r.Route, r.stale = range p.ribIn.All {
			add(r)
		}
		if !p.IsCore() {
			r.sent, r.stale = true, false
			for _, r.Route = range p.ribOut.Routes() {
				add(r)
			}
		}
	}
	return routes
}

// vrfOf returns the VRF that made or imports an MCAST-VPN route, or "".
func (e *Engine) vrfOf(r listedRoute, route mvpn.Route) string {
	for name, p := range e.vrfs {
		if r.sent && p.machine.Originated(r.Key, route.Flow()) || !r.sent && p.machine.Imports(route, r.Attrs) {
			return name
		}
	}
	return ""
}

func (r listedRoute) compare(o listedRoute) int {
	return cmp.Or(cmp.Compare(r.vrf, o.vrf), r.flow.Compare(o.flow), cmp.Compare(r.Family.AFI, o.Family.AFI),
		cmp.Compare(r.Family.SAFI, o.Family.SAFI), cmp.Compare(r.NLRI, o.NLRI), r.peer.Compare(o.peer))
}

func (r listedRoute) proto() *cmcastv1.Route {
	w := &cmcastv1.Route{
		Vrf: r.vrf, Peer: text(r.peer), Sent: r.sent, Stale: r.stale, Ignored: r.ignored, Family: r.Family.String(),
		Group: text(r.flow.Group), NextHop: text(r.Attrs.NextHop), Communities: texts(r.Attrs.Communities), Vni: r.Attrs.Tunnel.VNI,
	}
	if r.Family.IsCore() {
		route, err := mvpn.ParseRoute(r.Family.AFI, r.NLRI)
		w.Type, w.Source, w.Text = mvpn.Type(r.NLRI[0]).String(), text(route.Source), route.String()
		if err != nil { // It is valid, but we do not look inside it.
			w.Text = fmt.Sprintf("%s %#x", w.GetType(), string(r.NLRI[2:]))
		}
	} else {
		route, _ := mvpn.ParseCRoute(r.Family.AFI, r.NLRI)
		w.Type, w.Source, w.Text = route.Type.String(), text(route.Source), route.String()
	}
	return w
}

// isJoin reports whether r is a C-MCAST join that counts.
func (r listedRoute) isJoin() bool {
	return !r.Family.IsCore() && !r.ignored && mvpn.CType(r.NLRI[0]) != mvpn.SourcePrune
}

// A flowTable is the flows of one VRF, before their counters are known.
type flowTable struct {
	vrf   string
	role  config.Role
	flows map[mvpn.Flow]*cmcastv1.Flow
}

func (e *Engine) listFlows(vrf string, group netip.Addr) flowTable {
	t := flowTable{vrf, e.config.Role, map[mvpn.Flow]*cmcastv1.Flow{}}
	if p := e.vrfs[vrf]; p != nil && p.answered {
		for _, key := range p.machine.Flows() {
			if group.IsValid() && key.Group != group {
				continue
			}
			view, f := p.machine.View(key), &cmcastv1.Flow{}
			if view.Joined {
				f.Upstream = view.Upstream.Address.String()
			}
			if view.Installed {
				f.In, f.Out = view.In.String(), texts(view.Out)
			}
			if view.Installed || view.CoreJoined || len(view.JoinedBy)+len(view.OtherRPs) > 0 { // Not just an A-D route.
				t.flows[key] = f
			}
		}
	} else if t.role == config.CE {
		for _, r := range e.listRoutes(vrf, group) {
			if r.isJoin() && t.flows[r.flow] == nil {
				t.flows[r.flow] = &cmcastv1.Flow{}
			}
			if r.isJoin() && r.sent {
				t.flows[r.flow].Upstream = r.peer.String()
			}
		}
	}
	return t
}

// merge adds what the kernel knows. On a CE that includes the interfaces, which
// the PIM daemon chooses.
func (t flowTable) merge(kernel map[mvpn.Flow]*hostv1.McastFlow) (list []*cmcastv1.Flow) {
	for _, key := range slices.SortedFunc(maps.Keys(t.flows), mvpn.Flow.Compare) {
		f, k := t.flows[key], kernel[key]
		f.Vrf, f.Source, f.Group, f.Packets, f.RpfDrops = t.vrf, text(key.Source), key.Group.String(), k.GetPackets(), k.GetWrongLink()
		if t.role == config.CE {
			f.In, f.Out = k.GetInLink(), k.GetOutLinks()
		}
		list = append(list, f)
	}
	return list
}
