package query

import (
	"slices"

	"github.com/pillion-net/pillion/wire/pcep"
)

// oldHop is a hop of the old tree, in a trie of its routes.
type oldHop struct {
	hop    pcep.Hop
	parent *oldHop
	kept   bool
}

// setOldRoutes fills in Old and Kept from the routes of Groups. Each hop is
// given once: a branch starts at the last hop that it shares with an earlier one.
func (r *Request) setOldRoutes() error {
	type edge struct {
		parent *oldHop
		hop    pcep.Hop
	}
	root := &oldHop{hop: pcep.AddrHop(r.Source), kept: true}
	children := map[edge]*oldHop{}
	byHop := map[pcep.Hop]*oldHop{root.hop: root}
	var keptEnds []*oldHop
	for _, g := range r.Groups {
		for _, route := range g.Routes {
			hops := plainHops(route.Hops)
			if len(hops) == 0 {
				continue
			}
			// An RRO may leave out the source. An SRRO starts at its branch node (RFC 4875 §4.5).
			at := root
			if route.Class == pcep.ClassSRRO || hops[0] == root.hop {
				at = byHop[hops[0]]
				if at == nil {
					return pcep.Errorf(pcep.InconsistentEndPoints, "an SRRO starts at %v, which is on no route before it", hops[0])
				}
				hops = hops[1:]
			}
			var branch []pcep.Hop
			for _, h := range hops {
				next := children[edge{at, h}]
				if next == nil {
					next = &oldHop{hop: h, parent: at}
					children[edge{at, h}] = next
					if byHop[h] == nil {
						byHop[h] = next
					}
					if branch == nil {
						branch = []pcep.Hop{at.hop}
					}
					branch = append(branch, h)
				}
				at = next
			}
			if branch != nil {
				r.Old = append(r.Old, branch)
			}
			if g.Type == pcep.LeafKeep {
				keptEnds = append(keptEnds, at)
			}
		}
	}
	return r.keep(keptEnds)
}

// keep adds to Kept the routes from the source to the given hops.
func (r *Request) keep(ends []*oldHop) error {
	seen := map[pcep.Hop]bool{pcep.AddrHop(r.Source): true}
	for _, at := range ends {
		var branch []pcep.Hop
		for ; !at.kept; at = at.parent {
			if seen[at.hop] {
				return pcep.Errorf(pcep.InconsistentEndPoints, "the routes to keep reach %v in two ways", at.hop)
			}
			at.kept, seen[at.hop] = true, true
			branch = append(branch, at.hop)
		}
		if branch != nil {
			branch = append(branch, at.hop)
			slices.Reverse(branch)
			r.Kept = append(r.Kept, branch)
		}
	}
	return nil
}

// plainHops drops an RRO's labels and flags, which say nothing of where it goes.
func plainHops(route []pcep.Hop) []pcep.Hop {
	hops := make([]pcep.Hop, 0, len(route))
	for _, h := range route {
		if h.Kind == pcep.HopPrefix || h.Kind == pcep.HopUnnumbered || h.Kind == pcep.HopPathKey {
			h.Loose, h.Attribute = false, 0
			hops = append(hops, h)
		}
	}
	return slices.Compact(hops)
}
