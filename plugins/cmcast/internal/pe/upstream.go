package pe

import (
	"fmt"
	"maps"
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

	slot       Slot
	membership membership
}

func (u Upstream) isCE() bool { return u.Fault == NoFault && u.Link != "" }
func (u Upstream) isPE() bool { return u.Fault == NoFault && u.Link == "" }

func (u Upstream) slots() Slots {
	if u.Fault != NoFault {
		return 0
	}
	return u.slot.set()
}

func (u Upstream) String() string {
	switch u.Fault {
	case AwaitingRoute:
		return "the host has not yet given the unicast route"
	case NoRoute:
		return "there is no unicast route in the VRF"
	case UnknownNextHop:
		return fmt.Sprintf("the next hop %s is neither a CE peer nor a PE with an I-PMSI A-D route in this VPN", u.Address)
	case NoRouteImport:
		return fmt.Sprintf("the I-PMSI A-D route of PE %s has no VRF Route Import community", u.Address)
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
	for _, f := range r.flows {
		v.markDirty(f)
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
		v.roots[address] = r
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

// upstream selects the neighbour towards r. Among equal routes it takes the
// highest address (RFC 6513 §5.1.3), as every PE then does.
func (v *VRF) upstream(r *root) Upstream {
	afi := mvpn.AFIOf(r.address)
	if static := v.config.Upstreams.Lookup(r.address); static.IsValid() {
		hop := NextHop{Gateway: static}
		if ce := v.ce(static); ce != nil {
			hop.Link = ce.Link
		}
		return v.neighbour(hop, afi)
	}
	if !r.answered {
		return Upstream{Fault: AwaitingRoute}
	}
	best := Upstream{Fault: NoRoute}
	for _, hop := range r.route.NextHops {
		if !hop.Gateway.IsValid() {
			hop.Gateway = r.address
		}
		if u := v.neighbour(hop, afi); best.Fault != NoFault || u.Fault == NoFault && best.Address.Less(u.Address) {
			best = u
		}
	}
	return best
}

func (v *VRF) neighbour(hop NextHop, afi mvpn.AFI) Upstream {
	u := Upstream{Address: hop.Gateway, Fault: UnknownNextHop}
	id := PortID{PE: hop.Gateway}
	for _, ce := range v.config.CEs {
		// The link has one CE (draft §1), so a next hop that cannot be the
		// session's address is another address of that CE.
		alias := hop.Gateway.Is4() != ce.Address.Is4() || hop.Gateway.IsLinkLocalUnicast()
		if ce.Link == hop.Link && slices.Contains(ce.Families, afi) && (hop.Gateway == ce.Address || alias) {
			u, id = Upstream{Address: ce.Address, Link: ce.Link}, PortID{Link: ce.Link}
		}
	}
	if m, ok := v.membership(hop.Gateway, afi); ok && u.Link == "" && !v.isCELink(hop.Link) {
		u.membership, u.Fault = m, NoFault
		if m.target == "" {
			u.Fault = NoRouteImport
		}
	}
	slot, ok := v.ports.slots[id]
	u.slot = slot
	if !ok && u.Fault == NoFault {
		u.Fault = NoSlot
	}
	return u
}

// isCELink keeps a customer's address from being taken for a PE's.
func (v *VRF) isCELink(link string) bool {
	return slices.ContainsFunc(v.config.CEs, func(ce CE) bool { return ce.Link == link })
}
