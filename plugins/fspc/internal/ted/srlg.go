package ted

import (
	"encoding/binary"
	"slices"
)

// SRLGs is a set of shared risk link groups. Sets are comparable, and the zero set is empty.
type SRLGs struct{ packed string }

// NewSRLGs returns the set of the given groups.
func NewSRLGs(groups ...uint32) SRLGs {
	var b []byte
	for _, g := range slices.Compact(slices.Sorted(slices.Values(groups))) {
		b = binary.BigEndian.AppendUint32(b, g)
	}
	return SRLGs{string(b)}
}

// List returns the groups, from the lowest.
func (s SRLGs) List() []uint32 {
	var groups []uint32
	for group := range slices.Chunk([]byte(s.packed), 4) {
		groups = append(groups, binary.BigEndian.Uint32(group))
	}
	return groups
}

// Has reports whether a group is in the set.
func (s SRLGs) Has(group uint32) bool { return slices.Contains(s.List(), group) }
