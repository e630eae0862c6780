package pe

import (
	"fmt"
	"maps"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A Route is the unicast route to a source or an RP. With no next hops, there is none.
type Route struct {
	Prefix   netip.Prefix
	NextHops []NextHop
}

// A NextHop has no Gateway if the destination is on its link.
type NextHop struct {
	Link    string
	Gateway netip.Addr
}

// A root is a source or an RP, with the flows that lead to it.
type root struct {
	address  netip.Addr
	route    Route
	answered bool
	upstream Upstream
	flows    []*flow
}

// A Fault is why there is no upstream neighbour.
type Fault uint8

// The faults.
const (
	NoFault Fault = iota
	AwaitingRoute
	NoRoute
	UnknownNextHop
	NoRouteImport
	NoSlot
)

// An Upstream is the CE or PE towards a root.
type Upstream struct {
	// Address is set also for some faults.
	Address netip.Addr
	// Link is "" for a PE.
	Link  string
	Fault Fault
	// ByVPNRoute says that a PE's VRF is known from its unicast route, not its I-PMSI A-D route.
	ByVPNRoute bool

	link Slots // a CE's
	vrf  remoteVRF
	// doubtful marks a CE that has no session, or a PE whose I-PMSI we cannot use.
	doubtful bool
}

func (u *Upstream) isCE() bool { return u.Fault == NoFault && u.Link != "" }
func (u *Upstream) isPE() bool { return u.Fault == NoFault && u.Link == "" }

// slot is that of a CE.
func (u *Upstream) slot() Slot { return Slot(bits.TrailingZeros32(uint32(u.link))) }

// betterThan prefers a neighbour that can deliver, and then the highest address
// (RFC 6513 §5.1.3), as every PE does.
func (u *Upstream) betterThan(o *Upstream) bool {
	switch {
	case u.Fault != NoFault || o.Fault != NoFault:
		return o.Fault != NoFault
	case u.doubtful != o.doubtful:
		return o.doubtful
	}
	return o.Address.Less(u.Address)
}

func (u Upstream) String() string {
	switch u.Fault {
	case AwaitingRoute:
		return "the host has not yet given the unicast route"
	case NoRoute:
		return "there is no unicast route in the VRF"
	case UnknownNextHop:
		return fmt.Sprintf("the next hop %s is neither a CE peer nor a PE with an I-PMSI A-D route or a VRF Route Import in this VPN", u.Address)
	case NoRouteImport:
		return fmt.Sprintf("the I-PMSI A-D route of PE %s has no VRF Route Import community, and no core peer has sent its unicast VPN route with one", u.Address)
	case NoSlot:
		return fmt.Sprintf("%s is refused, as the kernel has only %d multicast interfaces in a VRF", u.Address, MaxSlots)
	case NoFault:
	}
	if u.Link != "" {
		return fmt.Sprintf("CE %s on %s", u.Address, u.Link)
	}
	return "PE " + u.Address.String()
}

// SetRoute takes the unicast route to an address that Output.Track asked for.
func (v *VRF) SetRoute(address netip.Addr, route Route) {
	r := v.roots[address]
	if r == nil {
		return
	}
	if !r.answered {
		v.unanswered--
	}
	r.route, r.answered = route, true
	v.reselect(r)
}

// SetServed says in which families a CE has a session, or is restarting and had one.
func (v *VRF) SetServed(ce netip.Addr, families []mvpn.AFI) {
	if slices.Equal(v.served[ce], families) {
		return
	}
	v.served[ce], v.topologyChanged = families, true
	if len(families) == 0 {
		delete(v.served, ce)
	}
}

func (v *VRF) reselect(r *root) {
	if u := v.upstream(r); u != r.upstream {
		r.upstream = u
		for _, f := range r.flows {
			v.markDirty(f)
		}
	}
}

// Tracked returns the addresses whose routes are wanted.
func (v *VRF) Tracked() []netip.Addr { return slices.Collect(maps.Keys(v.roots)) }

// Resolved reports whether SetRoute has been called for them all.
func (v *VRF) Resolved() bool { return v.unanswered == 0 }

// rootOf returns the address to which f needs a route, if any.
func (v *VRF) rootOf(f *flow) netip.Addr {
	if !f.key.IsShared() {
		if f.has(ceJoin) || f.has(peJoin) || f.has(sourceActiveAD) {
			return f.key.Source
		}
		return netip.Addr{}
	}
	// Joins may disagree on the RP. The configured one counts, else the lowest.
	var lowest netip.Addr
	static := v.config.RPs.Lookup(f.key.Group)
	for c := range f.all {
		if c.isJoin() && (!static.IsValid() || c.address == static) &&
			(!lowest.IsValid() || c.address.Less(lowest)) {
			lowest = c.address
		}
	}
	return lowest
}

func (v *VRF) setRoot(f *flow, address netip.Addr) {
	if old := f.root; old != nil {
		if old.address == address {
			return
		}
		last := len(old.flows) - 1
		old.flows[f.rootIndex], old.flows[last].rootIndex = old.flows[last], f.rootIndex
		old.flows, f.root = slices.Delete(old.flows, last, last+1), nil
		if last == 0 {
			v.idle = append(v.idle, old)
		}
	}
	if !address.IsValid() {
		return
	}
	r := v.roots[address]
	if r == nil {
		r = &root{address: address}
		r.upstream, v.roots[address] = v.upstream(r), r
		v.unanswered++
		v.track(address, true)
	}
	f.root, f.rootIndex, r.flows = r, int32(len(r.flows)), append(r.flows, f)
}

// dropIdleRoots runs after all flows have moved, as one may take up the root
// that another has just left.
func (v *VRF) dropIdleRoots() {
	for _, r := range v.idle {
		if len(r.flows) == 0 && v.roots[r.address] == r {
			delete(v.roots, r.address)
			v.track(r.address, false)
			if !r.answered {
				v.unanswered--
			}
		}
	}
	v.idle = nil
}

func (v *VRF) track(address netip.Addr, wanted bool) {
	if v.out.Track == nil {
		v.out.Track = map[netip.Addr]bool{}
	}
	v.out.Track[address] = wanted
}

// upstream selects the neighbour towards r.
func (v *VRF) upstream(r *root) Upstream {
	if static := v.config.Upstreams.Lookup(r.address); static.IsValid() {
		hop := NextHop{Gateway: static}
		if ce := v.ce(static); ce != nil {
			hop.Link = ce.Link
		}
		return v.neighbour(hop, r.address, netip.Prefix{})
	}
	if !r.answered {
		return Upstream{Fault: AwaitingRoute}
	}
	best := Upstream{Fault: NoRoute}
	for _, hop := range r.route.NextHops {
		prefix := r.route.Prefix
		if !hop.Gateway.IsValid() {
			hop.Gateway, prefix = r.address, netip.Prefix{}
		}
		if u := v.neighbour(hop, r.address, prefix); u.betterThan(&best) {
			best = u
		}
	}
	return best
}

// neighbour returns the CE or PE at a next hop. Failing that, any VPN route for prefix will do.
func (v *VRF) neighbour(hop NextHop, root netip.Addr, prefix netip.Prefix) Upstream {
	afi := mvpn.AFIOf(root)
	if v.isCELink(hop.Link) {
		return v.neighbourCE(hop, afi)
	}
	m, isMember := v.membership(hop.Gateway, afi)
	vrf, found := v.vpnRouteVia(root, hop.Gateway)
	if !found && m.target != "" {
		return Upstream{Address: hop.Gateway, vrf: m.remoteVRF, doubtful: m.unusable != usable}
	}
	if !found && !isMember { // RFC 6513 §5.1.3
		vrf, found = v.bestVPNRoute(prefix, func(vpnRoute) bool { return true })
	}
	switch {
	case found:
		m, _ = v.membership(vrf.pe, afi)
		return Upstream{Address: vrf.pe, ByVPNRoute: true, vrf: vrf, doubtful: m.unusable != usable}
	case isMember:
		return Upstream{Address: hop.Gateway, Fault: NoRouteImport}
	}
	return Upstream{Address: hop.Gateway, Fault: UnknownNextHop}
}

func (v *VRF) neighbourCE(hop NextHop, afi mvpn.AFI) Upstream {
	for _, ce := range v.config.CEs {
		// The link has one CE (draft §1), so a next hop that cannot be the
		// session's address is another address of that CE.
		alias := hop.Gateway.Is4() != ce.Address.Is4() || hop.Gateway.IsLinkLocalUnicast()
		if ce.Link != hop.Link || !slices.Contains(ce.Families, afi) || hop.Gateway != ce.Address && !alias {
			continue
		}
		u := Upstream{Address: ce.Address, Link: ce.Link, link: v.links[ce.Address], doubtful: !slices.Contains(v.served[ce.Address], afi)}
		if u.link == 0 {
			u.Fault = NoSlot
		}
		return u
	}
	return Upstream{Address: hop.Gateway, Fault: UnknownNextHop}
}

// isCELink keeps a customer's address from being taken for a PE's.
func (v *VRF) isCELink(link string) bool {
	return slices.ContainsFunc(v.config.CEs, func(ce CE) bool { return ce.Link == link })
}
