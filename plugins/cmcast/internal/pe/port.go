package pe

import (
	"cmp"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
	"time"
)

// MaxSlots is how many multicast interfaces the kernel has in a VRF. Each CE
// link takes one, and each tunnel takes one while a flow uses it.
const MaxSlots = 32

// TunnelHoldTime is how long a tunnel stays after its last flow, unless its slot is needed. Making
// the devices takes as long as all the rest of a join, so a change of channel must not have to.
const TunnelHoldTime = 10 * time.Second

// A Slot is the number of a multicast interface.
type Slot uint8

// Slots is a set of them.
type Slots uint32

func (s Slot) set() Slots { return 1 << s }

func (s Slots) all(yield func(Slot) bool) {
	for s != 0 && yield(Slot(bits.TrailingZeros32(uint32(s)))) {
		s &= s - 1
	}
}

// A PortID is a link to a CE, the tunnel of one PE, or the Replicator.
type PortID struct {
	Link string
	PE   netip.Addr
}

// Replicator is the one tunnel that sends each flow to its own Leaves.
var Replicator = PortID{}

func (p PortID) String() string {
	switch {
	case p == Replicator:
		return "the tunnel that sends to other PEs"
	case p.Link != "":
		return p.Link
	}
	return "PE " + p.PE.String()
}

// A Port is what a slot is used for.
type Port struct {
	PortID
	Slot Slot
	// ReceiveVNI and To are a tunnel's. To is zero unless it sends to its PE.
	ReceiveVNI uint32
	To         Destination
}

// A portTable gives out the slots. It never moves a port, so a new one cannot
// disturb existing flows.
type portTable struct {
	slots map[PortID]Slot
	state [MaxSlots]slotState
	taken Slots
	// idle are the slots that are free, but still have the tunnel that gave them up.
	idle Slots
	// releases is the clock of releasedAt.
	releases uint64

	refusedLinks []PortID
	// waiting holds the flows that were refused a tunnel.
	waiting map[*flow][]PortID

	list  []Port
	stale bool // list is out of date
}

type slotState struct {
	// port has the slot, or had it last.
	port PortID
	// releasedAt is zero if no port has given the slot up.
	releasedAt uint64
	// flows counts the users of a tunnel.
	flows int
	// heldUntil is when an idle tunnel ends.
	heldUntil time.Time
}

// Inherit asks for ports to get the slots, and so the VNIs, that they had
// before a restart. Call it before the first Flush.
func (v *VRF) Inherit(slots map[PortID]Slot) {
	v.ports.releases++
	for id, slot := range slots {
		v.ports.state[slot%MaxSlots] = slotState{port: id, releasedAt: v.ports.releases}
	}
}

// take returns a port's slot. A new port gets the one that it had before, or else
// the one that has been free for longest: the PE that had a VNI may still be sending
// to it. It fails if that would leave fewer than spare.
func (t *portTable) take(id PortID, spare int) (Slot, bool) {
	if slot, ok := t.slots[id]; ok {
		return slot, true
	}
	if bits.OnesCount32(uint32(^t.taken)) <= spare {
		return 0, false
	}
	free := slices.Collect((^t.taken).all)
	if id == Replicator { // It receives nothing, so it leaves the low VNIs to the others.
		slices.Reverse(free)
	}
	slot := slices.MinFunc(free, func(a, b Slot) int { return cmp.Compare(t.state[a].releasedAt, t.state[b].releasedAt) })
	for _, former := range free {
		if s := t.state[former]; s.releasedAt != 0 && s.port == id {
			slot = former
		}
	}
	t.slots[id], t.state[slot].port = slot, id
	t.taken, t.idle, t.stale = t.taken|slot.set(), t.idle&^slot.set(), true
	return slot, true
}

// release frees the slots of the ports that match, and returns them.
func (t *portTable) release(match func(slotState) bool) (freed Slots) {
	for slot := range t.taken.all {
		if s := &t.state[slot]; match(*s) {
			delete(t.slots, s.port)
			t.releases++
			s.releasedAt, t.taken, t.stale = t.releases, t.taken&^slot.set(), true
			freed |= slot.set()
		}
	}
	return freed
}

// endIdle removes the idle tunnels that match.
func (t *portTable) endIdle(match func(slotState) bool) {
	for slot := range t.idle.all {
		if match(t.state[slot]) {
			t.idle, t.stale = t.idle&^slot.set(), true
		}
	}
}

// assignLinks gives each CE's link a slot.
func (v *VRF) assignLinks() {
	t := &v.ports
	t.release(func(s slotState) bool { return s.port.Link != "" && !v.isCELink(s.port.Link) })
	t.refusedLinks, v.links = nil, make(map[netip.Addr]Slots, len(v.config.CEs))
	for _, ce := range v.config.CEs {
		id := PortID{Link: ce.Link}
		if slot, ok := t.take(id, 0); ok {
			v.links[ce.Address] = slot.set()
		} else if !slices.Contains(t.refusedLinks, id) {
			t.refusedLinks = append(t.refusedLinks, id)
		}
	}
}

// useTunnel returns the slot of a tunnel that a plan needs. The tunnels that
// receive leave one for the Replicator.
func (v *VRF) useTunnel(p *plan, id PortID) (Slot, bool) {
	spare := 0
	if _, exists := v.ports.slots[Replicator]; v.config.Replicates && !exists && id != Replicator {
		spare = 1
	}
	slot, ok := v.ports.take(id, spare)
	if ok {
		p.tunnels |= slot.set()
	} else if !slices.Contains(p.refused, id) {
		p.refused = append(p.refused, id)
	}
	return slot, ok
}

// countTunnels makes a plan's tunnels the flow's.
func (t *portTable) countTunnels(f *flow, p *plan) {
	for slot := range (f.tunnels &^ p.tunnels).all {
		t.state[slot].flows--
	}
	for slot := range (p.tunnels &^ f.tunnels).all {
		t.state[slot].flows++
	}
	f.tunnels = p.tunnels
	if len(p.refused) > 0 {
		t.waiting[f] = p.refused
	} else {
		delete(t.waiting, f)
	}
}

// releaseTunnels makes idle those that no flow uses, and lets what waits for a slot try again.
func (v *VRF) releaseTunnels() {
	t := &v.ports
	freed := t.release(func(s slotState) bool { return s.port.Link == "" && s.flows == 0 })
	if freed == 0 {
		return
	}
	t.idle |= freed
	for slot := range freed.all {
		t.state[slot].heldUntil = v.now.Add(TunnelHoldTime)
	}
	v.replanAll = v.replanAll || len(t.refusedLinks) > 0
	for f := range t.waiting {
		v.markDirty(f)
	}
}

func (v *VRF) refreshPorts() {
	t := &v.ports
	if !t.stale {
		return
	}
	var list []Port
	for slot := range (t.taken | t.idle).all {
		p := Port{PortID: t.state[slot].port, Slot: slot}
		if p.Link == "" {
			p.ReceiveVNI = v.receiveVNI(slot)
		}
		if r := v.remotes[p.PE]; r != nil {
			p.To = r.to
		}
		list = append(list, p)
	}
	v.out.PortsChanged = !slices.Equal(list, t.list)
	t.list, t.stale = list, false
}

// receiveVNI differs by ingress PE, which lets the kernel's RPF check discard
// packets from the wrong one (RFC 6513 §9.1.1, RFC 7988 §7.1).
func (v *VRF) receiveVNI(slot Slot) uint32 { return v.config.FirstVNI + uint32(slot) }

// Ports returns the ports in slot order, as of the last Flush.
func (v *VRF) Ports() []Port { return v.ports.list }

// Refused returns the links and tunnels that are needed, and have no slot.
func (v *VRF) Refused() []PortID {
	tunnels := map[PortID]bool{}
	for _, ids := range v.ports.waiting {
		for _, id := range ids {
			tunnels[id] = true
		}
	}
	return slices.Concat(v.ports.refusedLinks, slices.SortedFunc(maps.Keys(tunnels), func(a, b PortID) int { return a.PE.Compare(b.PE) }))
}
