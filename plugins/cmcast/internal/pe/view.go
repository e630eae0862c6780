package pe

import (
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A View is a flow's state, for display.
type View struct {
	mvpn.Flow
	// Root is the source or the RP. It is zero if nobody's join counts.
	Root     netip.Addr
	Route    Route
	Upstream Upstream
	// Joined says that a join goes to Upstream.
	Joined bool
	// OtherRPs are named by joins that are ignored for it.
	OtherRPs []netip.Addr
	// JoinedBy and PrunedBy list CEs. CoreJoined says that some PE joined.
	JoinedBy, PrunedBy []netip.Addr
	CoreJoined         bool
	// AwaitsSPMSI says that the upstream PE has sent no S-PMSI A-D route that we can use.
	AwaitsSPMSI bool
	// UpstreamTunnel is what it offers instead, if anything. UnusableLeaves get no copy.
	UpstreamTunnel Tunnel
	UnusableLeaves []UnusableTunnel
	// Refused are the tunnels that the flow needs and that have no slot.
	Refused []PortID
	// Switching says that the source is about to leave the shared tree.
	Switching bool
	// Installed says that the flow has an entry of its own, from In to Out.
	Installed bool
	In        PortID
	Out       []PortID
}

// Flows returns the flows that have state, in no order.
func (v *VRF) Flows() []mvpn.Flow {
	flows := make([]mvpn.Flow, 0, v.flows.Len())
	for _, f := range v.flows.All {
		flows = append(flows, f.key)
	}
	return flows
}

// View describes a flow. Call it only right after a Flush.
func (v *VRF) View(key mvpn.Flow) View {
	f := v.flows.Get(idOf(key))
	if f == nil {
		return View{Flow: key}
	}
	t := v.tree(f)
	view := View{Flow: key, Upstream: *t.upstream, Joined: t.joined(), Installed: f.forwarding.Valid, Refused: v.ports.waiting[f]}
	_, view.Switching = v.switchovers[f]
	if t.joined() && t.upstream.isPE() {
		view.AwaitsSPMSI, view.UpstreamTunnel = v.awaitsSPMSI(f, t.upstream.Address)
	}
	if f.root != nil {
		view.Root, view.Route = f.root.address, f.root.route
	}
	for c := range f.all {
		switch {
		case c.kind == cePrune:
			view.PrunedBy = append(view.PrunedBy, c.from)
		case c.kind == leafAD && c.unusable != usable:
			view.UnusableLeaves = append(view.UnusableLeaves, UnusableTunnel{c.from, c.unusable})
		case !c.isJoin():
		case key.IsShared() && c.address != view.Root:
			view.OtherRPs = append(view.OtherRPs, c.address)
		case c.kind == ceJoin:
			view.JoinedBy = append(view.JoinedBy, c.from)
		default:
			view.CoreJoined = true
		}
	}
	for _, list := range []*[]netip.Addr{&view.PrunedBy, &view.JoinedBy, &view.OtherRPs} {
		slices.SortFunc(*list, netip.Addr.Compare)
		*list = slices.Compact(*list)
	}
	slices.SortFunc(view.UnusableLeaves, UnusableTunnel.compare)
	view.UnusableLeaves = slices.Compact(view.UnusableLeaves)
	for _, p := range v.ports.list {
		if view.Installed && p.Slot == f.forwarding.In {
			view.In = p.PortID
		}
		if f.forwarding.Out&p.Slot.set() != 0 && p.PortID != Replicator {
			view.Out = append(view.Out, p.PortID)
		}
	}
	for leaf := range f.forwarding.Leaves.All {
		view.Out = append(view.Out, PortID{PE: leaf.PE})
	}
	return view
}

// awaitsSPMSI also returns the tunnel on which the PE would send the flow, if we cannot use that.
func (v *VRF) awaitsSPMSI(f *flow, pe netip.Addr) (bool, Tunnel) {
	switch m := v.match(f, pe, spmsiAD); {
	case m.isUsable():
		return false, usable
	case len(m.routes) > 0:
		return true, m.routes[0].Value().unusable
	}
	inclusive, _ := v.membership(pe, mvpn.AFIOf(f.key.Group))
	return true, inclusive.unusable
}

// Originated reports whether an MCAST-VPN route of this PE is this VRF's.
func (v *VRF) Originated(k bgp.Key, flow mvpn.Flow) bool {
	adverts := v.discovery
	if f := v.flows.Get(idOf(flow)); f != nil {
		adverts = f.adverts
	}
	return v.wildcardLeaves[k].flows > 0 || slices.ContainsFunc(adverts, func(a advertHandle) bool { return new(a.Value()).key(flow) == k })
}

// Mismatched counts the groups whose joins name an RP that does not count, and
// returns the lowest.
func (v *VRF) Mismatched() (groups int, lowest netip.Addr) {
	for group := range v.mismatched {
		if !lowest.IsValid() || group.Less(lowest) {
			lowest = group
		}
	}
	return len(v.mismatched), lowest
}

func (v *VRF) checkRP(f *flow) {
	switch {
	case !f.key.IsShared():
	case f.hasAny(func(c flowRoute) bool { return c.isJoin() && (f.root == nil || c.address != f.root.address) }):
		v.mismatched[f.key.Group] = struct{}{}
	default:
		delete(v.mismatched, f.key.Group)
	}
}
