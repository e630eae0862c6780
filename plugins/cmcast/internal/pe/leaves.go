package pe

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"unique"
)

// A Destination is where a PE asks for its copies.
type Destination struct {
	Endpoint netip.Addr
	VNI      uint32
}

// A Leaf is a PE that gets a copy of a flow.
type Leaf struct {
	PE netip.Addr
	Destination
}

// Leaves is a comparable list of them, which many flows share. The zero one is empty.
type Leaves struct{ packed unique.Handle[string] }

const packedLeafSize = 16 + 16 + 4

func pack(leaves []Leaf) Leaves {
	b := make([]byte, 0, packedLeafSize*len(leaves))
	for _, l := range leaves {
		pe, endpoint := l.PE.As16(), l.Endpoint.As16()
		b = binary.BigEndian.AppendUint32(append(append(b, pe[:]...), endpoint[:]...), l.VNI)
	}
	return Leaves{unique.Make(string(b))}
}

// All yields the leaves in order of PE.
func (l Leaves) All(yield func(Leaf) bool) {
	if l == (Leaves{}) {
		return
	}
	for rest := l.packed.Value(); rest != ""; rest = rest[packedLeafSize:] {
		b := []byte(rest[:packedLeafSize])
		pe, endpoint := netip.AddrFrom16([16]byte(b)).Unmap(), netip.AddrFrom16([16]byte(b[16:])).Unmap()
		if !yield(Leaf{pe, Destination{endpoint, binary.BigEndian.Uint32(b[32:])}}) {
			return
		}
	}
}

// leaves returns the PEs that have answered the S-PMSI A-D routes of some trees, each
// once. The first tree's route counts, and of two reflectors' routes the later.
func (v *VRF) leaves(trees ...tree) (list []Leaf) {
	for _, t := range trees {
		if !t.core {
			continue
		}
		for _, handle := range slices.Backward(t.flow.routes) {
			c := handle.Value()
			leaf := Leaf{c.from, Destination{c.address, c.vni}}
			if c.kind == leafAD && c.unusable == usable && (v.config.Replicates || v.remotes[c.from].to == leaf.Destination) {
				list = append(list, leaf)
			}
		}
	}
	slices.SortStableFunc(list, func(a, b Leaf) int { return a.PE.Compare(b.PE) })
	return slices.CompactFunc(list, func(a, b Leaf) bool { return a.PE == b.PE })
}

// sendTo adds leaves to a plan's forwarding.
func (v *VRF) sendTo(p *plan, leaves []Leaf) {
	if !v.config.Replicates {
		for _, leaf := range leaves {
			if slot, ok := v.useTunnel(p, PortID{PE: leaf.PE}); ok {
				p.forwarding.Out |= slot.set()
			}
		}
	} else if len(leaves) > 0 {
		if slot, ok := v.useTunnel(p, Replicator); ok {
			p.forwarding.Out, p.forwarding.Leaves = p.forwarding.Out|slot.set(), pack(leaves)
		}
	}
}

// countDestination chooses where a PE's own tunnel sends.
func (v *VRF) countDestination(r *remote, d Destination, add bool) {
	count(&r.leaves, d, add)
	var to Destination
	for d := range r.leaves {
		if to.VNI == 0 || cmp.Or(cmp.Compare(d.VNI, to.VNI), d.Endpoint.Compare(to.Endpoint)) < 0 {
			to = d
		}
	}
	if to != r.to {
		// Other flows are affected only if leaves of theirs come into or out of force.
		v.replanAll = v.replanAll || r.leaves[r.to] > 0 || r.to.VNI != 0 && to.VNI != 0
		r.to, v.ports.stale = to, true
	}
}
