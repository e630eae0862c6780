package pe

import (
	"bytes"
	"cmp"
	"maps"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// MaxSlots is how many multicast interfaces the kernel has in a VRF. Each CE
// link and each remote PE takes one.
const MaxSlots = 32

// A Slot is the number of a multicast interface.
type Slot uint8

// Slots is a set of them.
type Slots uint32

func (s Slot) set() Slots { return 1 << s }

// A PortID is a link to a CE, or else the tunnel to a PE.
type PortID struct {
	Link string
	PE   netip.Addr
}

func (p PortID) String() string {
	if p.Link != "" {
		return p.Link
	}
	return "PE " + p.PE.String()
}

// A Destination is where a PE asks for its copies.
type Destination struct {
	Endpoint netip.Addr
	VNI      uint32
}

// A Port is what a slot is used for.
type Port struct {
	PortID
	Slot Slot
	// ReceiveVNI and To are a tunnel's. To is zero while the PE has joined nothing.
	ReceiveVNI uint32
	To         Destination
}

// A remote is another PE.
type remote struct {
	// memberships are its I-PMSI A-D routes. Without one it is not in the VPN.
	memberships []membership
	// leaves counts its Leaf A-D routes by the destination that they name. A
	// tunnel sends to one destination only, the lowest.
	leaves map[Destination]int
	to     Destination
}

// A membership holds what a C-multicast route for a PE needs (RFC 6514 §11.1.3).
type membership struct {
	afi mvpn.AFI
	rd  mvpn.RD
	as  uint32
	// target is "" if the route had no VRF Route Import community.
	target mvpn.Community
}

type portTable struct {
	slots map[PortID]Slot
	// inherited holds the slots of the process before this one.
	inherited map[PortID]Slot
	refused   []PortID
	list      []Port
	stale     bool // list is out of date
}

func (v *VRF) remote(pe netip.Addr) *remote {
	if v.remotes[pe] == nil {
		v.remotes[pe] = &remote{leaves: map[Destination]int{}}
	}
	return v.remotes[pe]
}

func (v *VRF) dropUnusedRemote(pe netip.Addr) {
	if r := v.remotes[pe]; len(r.memberships) == 0 && len(r.leaves) == 0 {
		delete(v.remotes, pe)
	}
}

func (v *VRF) discover(afi mvpn.AFI, route mvpn.Route, a *bgp.Attrs, add bool) {
	if add && !v.admits(v.membershipLimit(route.Originator)) {
		return
	}
	m := membership{afi: afi, rd: route.RD, as: v.config.AS}
	for _, c := range a.Communities {
		if pe, id, ok := c.RouteImport(); ok {
			m.target = mvpn.AddressTarget(pe, id)
		} else if as, ok := c.SourceAS(); ok {
			m.as = as
		}
	}
	r := v.remote(route.Originator)
	if toggle(&r.memberships, m, add) {
		v.topologyChanged = true
	} else {
		v.excess.Routes--
	}
	slices.SortFunc(r.memberships, func(a, b membership) int {
		return cmp.Or(bytes.Compare(a.rd[:], b.rd[:]), cmp.Compare(b.target, a.target), cmp.Compare(a.as, b.as))
	})
	v.dropUnusedRemote(route.Originator)
}

// membership returns the PE's first membership for a family.
func (v *VRF) membership(pe netip.Addr, afi mvpn.AFI) (membership, bool) {
	if r := v.remotes[pe]; r != nil {
		for _, m := range r.memberships {
			if m.afi == afi {
				return m, true
			}
		}
	}
	return membership{}, false
}

func (v *VRF) countLeaf(pe netip.Addr, d Destination, add bool) {
	r := v.remote(pe)
	switch {
	case add:
		r.leaves[d]++
	case r.leaves[d] > 1:
		r.leaves[d]--
	default:
		delete(r.leaves, d)
	}
	var to Destination
	for d := range r.leaves {
		if to.VNI == 0 || cmp.Or(cmp.Compare(d.VNI, to.VNI), d.Endpoint.Compare(to.Endpoint)) < 0 {
			to = d
		}
	}
	if to != r.to {
		// Other flows are affected only if leaves of theirs come into or out of force.
		v.topologyChanged = v.topologyChanged || r.leaves[r.to] > 0 || r.to.VNI != 0 && to.VNI != 0
		r.to, v.ports.stale = to, true
	}
	v.dropUnusedRemote(pe)
}

// Inherit asks for ports to get the slots, and so the VNIs, that they had
// before a restart.
func (v *VRF) Inherit(slots map[PortID]Slot) { v.ports.inherited = slots }

// assignSlots never moves a port that has a slot, so a new port cannot disturb
// existing flows.
func (v *VRF) assignSlots() {
	var wanted []PortID
	for _, ce := range v.config.CEs {
		if id := (PortID{Link: ce.Link}); !slices.Contains(wanted, id) {
			wanted = append(wanted, id)
		}
	}
	for _, pe := range slices.SortedFunc(maps.Keys(v.remotes), netip.Addr.Compare) {
		if len(v.remotes[pe].memberships) > 0 {
			wanted = append(wanted, PortID{PE: pe})
		}
	}

	t := &v.ports
	old := t.slots
	t.slots, t.refused, t.stale = map[PortID]Slot{}, nil, true
	var taken, reserved Slots
	for _, earlier := range []map[PortID]Slot{old, t.inherited} {
		for _, id := range wanted {
			_, done := t.slots[id]
			if slot, ok := earlier[id]; ok && !done && taken&slot.set() == 0 {
				t.slots[id], taken = slot, taken|slot.set()
			}
		}
		for _, slot := range earlier {
			reserved |= slot.set()
		}
	}
	for _, id := range wanted {
		if _, done := t.slots[id]; done {
			continue
		}
		free := cmp.Or(^(taken | reserved), ^taken) // A reserved slot only if there is no other.
		if free == 0 {
			t.refused = append(t.refused, id)
			continue
		}
		slot := Slot(bits.TrailingZeros32(uint32(free)))
		t.slots[id], taken = slot, taken|slot.set()
	}
}

func (v *VRF) refreshPorts() {
	t := &v.ports
	if !t.stale {
		return
	}
	var list []Port
	for id, slot := range t.slots {
		p := Port{PortID: id, Slot: slot}
		if id.Link == "" {
			p.ReceiveVNI, p.To = v.receiveVNI(slot), v.remotes[id.PE].to
		}
		list = append(list, p)
	}
	slices.SortFunc(list, func(a, b Port) int { return cmp.Compare(a.Slot, b.Slot) })
	v.out.PortsChanged = !slices.Equal(list, t.list)
	t.list, t.stale = list, false
}

// receiveVNI differs by ingress PE, which lets the kernel's RPF check discard
// packets from the wrong one (RFC 6513 §9.1.1).
func (v *VRF) receiveVNI(slot Slot) uint32 { return v.config.FirstVNI + uint32(slot) }

// slots returns a port's slot as a set, which is empty if it has none.
func (v *VRF) slots(id PortID) Slots {
	if slot, ok := v.ports.slots[id]; ok {
		return slot.set()
	}
	return 0
}

// Ports returns the ports in slot order, as of the last Flush.
func (v *VRF) Ports() []Port { return v.ports.list }

// Refused returns the links and PEs that are not served for want of a slot.
func (v *VRF) Refused() []PortID { return v.ports.refused }
