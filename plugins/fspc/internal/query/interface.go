package query

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Routers gives the router of each leaf that is the address of an interface.
type Routers map[netip.Addr]netip.Addr

// Of returns the router that a leaf stands for.
func (r Routers) Of(leaf netip.Addr) netip.Addr {
	if router, ok := r[leaf]; ok {
		return router
	}
	return leaf
}

// Candidates writes the routers as PCEs tell each other of them.
func (r Routers) Candidates() []pcep.Candidate {
	var list []pcep.Candidate
	for _, leaf := range slices.SortedFunc(maps.Keys(r), netip.Addr.Compare) {
		list = append(list, pcep.Candidate{Node: leaf, Previous: r[leaf], Flags: pcep.NodeInterface, Cost: pcep.Infinite})
	}
	return list
}

// RoutersIn reads what Candidates wrote, and skips other candidates. The result is nil if there is none.
func RoutersIn(list []pcep.Candidate) Routers {
	var r Routers
	for i := range list {
		if c := &list[i]; c.Flags&pcep.NodeInterface != 0 && c.Previous.IsValid() {
			if r == nil {
				r = Routers{}
			}
			r[c.Node] = c.Previous
		}
	}
	return r
}
