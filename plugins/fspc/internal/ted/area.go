package ted

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

// Area is one run of the IGP's SPF: an OSPF area, or an IS-IS level.
type Area struct {
	// Adjacencies holds all that the IGP forwards over, links with no TE attributes included.
	Adjacencies []Adjacency
	// SRGBs has the routers that forward node SIDs.
	SRGBs map[netip.Addr]SRGB
	// Indexes has the node SID of each router whose prefix is in this area.
	Indexes map[netip.Addr]uint32
}

// NewArea returns an empty area.
func NewArea() Area { return Area{SRGBs: map[netip.Addr]SRGB{}, Indexes: map[netip.Addr]uint32{}} }

// Adjacency is one direction of a link, and its metric in one area.
type Adjacency struct {
	LinkKey
	Metric uint32
}

// LabelRange is Size labels, from First.
type LabelRange struct{ First, Size uint32 }

// SRGB is a router's segment routing global block (RFC 8660 §2.3).
type SRGB []LabelRange

// The labels that are not reserved (RFC 3032 §2.1).
const (
	MinLabel = 16
	MaxLabel = 1<<20 - 1
)

// Label returns the label for an index, or 0 if the block has none (RFC 8660 §2.4).
func (b SRGB) Label(index uint32) uint32 {
	for _, r := range b {
		if index >= r.Size {
			index -= r.Size
			continue
		}
		if r.First < MinLabel || uint64(r.First)+uint64(index) > MaxLabel {
			return 0
		}
		return r.First + index
	}
	return 0
}

// sortedAreas puts the adjacencies in a total order, as Build does the links.
func sortedAreas(areas []Area) []Area {
	areas = slices.Clone(areas)
	for i, a := range areas {
		areas[i].Adjacencies = slices.SortedFunc(slices.Values(a.Adjacencies), func(x, y Adjacency) int {
			return cmp.Or(x.From.Compare(y.From), x.To.Compare(y.To), x.Local.Compare(y.Local), cmp.Compare(x.LocalID, y.LocalID), cmp.Compare(x.Metric, y.Metric))
		})
	}
	return areas
}

func (a Area) equal(o Area) bool {
	return slices.Equal(a.Adjacencies, o.Adjacencies) && maps.Equal(a.Indexes, o.Indexes) && maps.EqualFunc(a.SRGBs, o.SRGBs, slices.Equal)
}

// NodeSID returns a router's SRGB and the index of its node SID, from the first area that has each.
func (g *Graph) NodeSID(id netip.Addr) (block SRGB, index uint32, hasIndex bool) {
	for _, a := range slices.Backward(g.areas) {
		if b, ok := a.SRGBs[id]; ok {
			block = b
		}
		if i, ok := a.Indexes[id]; ok {
			index, hasIndex = i, true
		}
	}
	return block, index, hasIndex
}
