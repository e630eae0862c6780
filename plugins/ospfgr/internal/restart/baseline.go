package restart

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A Baseline is what a restart must bring back.
type Baseline struct {
	Adjacencies []router.Adjacency `json:"adjacencies"`
	// Helpers are the Full neighbours, which on a LAN are more than the LSAs list.
	Helpers []router.NeighborID `json:"helpers"`
	// ResyncLimit is ample time for a new daemon to form the adjacencies.
	ResyncLimit time.Duration `json:"resync_limit_ns"`
}

// takeBaseline returns the baseline of a running router.
func takeBaseline(r *router.Router) Baseline {
	b := Baseline{Adjacencies: r.Version.Adjacencies(r)}
	// FRR takes the links' grace-LSAs for one, and needs about ln(n) rounds to find the most recent of n.
	retransmissions := 5 + 2*bits.Len(uint(len(r.Interfaces)/4))
	for i, n := range r.Neighbors(router.Full) {
		b.Helpers = append(b.Helpers, n.ID)
		// A Wait timer, a dead interval more, and some lost packets.
		limit := i.Lockout + 2*i.Dead + time.Duration(retransmissions)*i.Retransmit
		if i.Type == router.Virtual {
			limit *= 2 // Its transit area must come up first.
		}
		b.ResyncLimit = max(b.ResyncLimit, limit)
	}
	const lsasPerSecond = 500
	b.ResyncLimit += time.Duration(r.LSDB.Len()/lsasPerSecond) * time.Second
	return b
}

// broken returns an adjacency that can no longer be brought back and why, or "".
func (b Baseline) broken(r *router.Router) (_ router.NeighborID, why string) {
	for _, a := range b.Adjacencies {
		if why := whyBroken(r, a); why != "" {
			return a.Neighbor, why
		}
	}
	return router.NeighborID{}, ""
}

// whyBroken also reads the Hellos, which show a broken adjacency while there is no daemon to receive an LSA.
func whyBroken(r *router.Router, a router.Adjacency) string {
	i, n := r.Neighbor(a.Neighbor)
	_, hasOwnLSA := r.Version.RouterLSA(r.LSDB, a.Scope, a.Self)
	switch {
	case i != nil && !i.LinkUp:
		return i.ID.Name + " went down"
	case n != nil && n.Hello == router.Silent:
		return fmt.Sprintf("%s fell silent", a.Neighbor)
	case n != nil && n.Hello == router.OmitsUs:
		return fmt.Sprintf("%s dropped the adjacency", a.Neighbor)
	case n != nil && n.State == router.Full && !hasOwnLSA:
		return fmt.Sprintf("%s does not have the pre-restart router-LSA", a.Neighbor)
	}
	return r.Version.Contradiction(r.LSDB, a)
}

// awaited lists the adjacencies that are not yet Full again.
func (b Baseline) awaited(r *router.Router) (missing []router.NeighborID) {
	for _, a := range b.Adjacencies {
		if _, n := r.Neighbor(a.Neighbor); n == nil || n.State != router.Full {
			missing = append(missing, a.Neighbor)
		}
	}
	return missing
}

// allParallel reports whether each awaited neighbour is Full over another link
// in its area. FRR leaves restarting mode then, and the traffic has a way.
func (b Baseline) allParallel(awaited []router.NeighborID) bool {
	type peer struct {
		router.Scope
		id ospf.ID
	}
	missing, reached := setOf(awaited), map[peer]bool{}
	for _, a := range b.Adjacencies {
		p := peer{a.Scope, a.Neighbor.RouterID}
		reached[p] = reached[p] || !missing[a.Neighbor]
	}
	return !slices.Contains(slices.Collect(maps.Values(reached)), false)
}

func setOf(ids []router.NeighborID) map[router.NeighborID]bool {
	set := make(map[router.NeighborID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}
