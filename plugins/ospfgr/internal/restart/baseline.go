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

// An Adjacency is one that the pre-restart router- or network-LSA lists.
type Adjacency struct {
	Neighbor router.NeighborID `json:"neighbor"`
	Scope    router.Scope      `json:"scope"`
	Self     ospf.ID           `json:"self"`
	Link     ospf.LinkType     `json:"link"`
	// Network and Designated are the address and the router ID of a transit
	// network's Designated Router.
	Network    ospf.ID `json:"network,omitempty"`
	Designated ospf.ID `json:"designated,omitempty"`
}

// A Baseline is what a restart must bring back.
type Baseline struct {
	Adjacencies []Adjacency `json:"adjacencies"`
	// Helpers are the Full neighbours, which on a LAN are more than the LSAs list.
	Helpers []router.NeighborID `json:"helpers"`
	// ResyncLimit is ample time for a new daemon to form the adjacencies.
	ResyncLimit time.Duration `json:"resync_limit_ns"`
}

// takeBaseline returns the baseline of a running router.
func takeBaseline(r *router.Router) Baseline {
	var b Baseline
	own := ownLinks{}
	// FRR takes the links' grace-LSAs for one, and needs about ln(n) rounds to find the most recent of n.
	retransmissions := 5 + 2*bits.Len(uint(len(r.Interfaces)/4))
	for _, i := range r.Interfaces {
		links := own.of(r.LSDB, i)
		for _, n := range i.Neighbors {
			if n.State != router.Full {
				continue
			}
			b.Helpers = append(b.Helpers, n.ID)
			if a, ok := listed(r.LSDB, links, i, n.ID); ok {
				b.Adjacencies = append(b.Adjacencies, a)
			}
			// A Wait timer, a dead interval more, and some lost packets.
			limit := i.Lockout + 2*i.Dead + time.Duration(retransmissions)*i.Retransmit
			if i.Type == router.Virtual {
				limit *= 2 // Its transit area must come up first.
			}
			b.ResyncLimit = max(b.ResyncLimit, limit)
		}
	}
	const lsasPerSecond = 500
	b.ResyncLimit += time.Duration(r.LSDB.Len()/lsasPerSecond) * time.Second
	return b
}

// ownLinks has the links of our own router-LSAs, by their Link Data.
type ownLinks map[router.Scope]map[ospf.ID][]ospf.Link

// of returns those of an interface. An unnumbered one is named by its index (RFC 2328 §12.4.1.1).
func (o ownLinks) of(db *router.LSDB, i router.Interface) []ospf.Link {
	byData := o[i.Scope]
	if byData == nil {
		own, _ := db.RouterLSA(i.Scope, i.RouterID)
		byData = make(map[ospf.ID][]ospf.Link)
		for _, l := range own.Links {
			byData[l.Data] = append(byData[l.Data], l)
		}
		o[i.Scope] = byData
	}
	return slices.Concat(byData[ospf.IDFromAddr(i.ID.Address)], byData[ospf.ID(i.Index)])
}

// listed finds a neighbour in our own LSAs (RFC 3623 §2.2(1)).
func listed(db *router.LSDB, links []ospf.Link, i router.Interface, n router.NeighborID) (Adjacency, bool) {
	local := ospf.IDFromAddr(i.ID.Address)
	for _, l := range links {
		a := Adjacency{Neighbor: n, Scope: i.Scope, Self: i.RouterID, Link: l.Type}
		switch l.Type {
		case ospf.LinkPointToPoint, ospf.LinkVirtual:
			if l.ID == n.RouterID {
				return a, true
			}
		case ospf.LinkTransit:
			if l.ID == ospf.IDFromAddr(n.Address) {
				a.Network, a.Designated = l.ID, n.RouterID
				return a, true
			}
			if network, _ := db.NetworkLSA(i.Scope, l.ID, i.RouterID); l.ID == local && slices.Contains(network.Routers, n.RouterID) {
				a.Network, a.Designated = l.ID, i.RouterID
				return a, true
			}
		case ospf.LinkStub:
		}
	}
	return Adjacency{}, false
}

// contradiction returns how the LSDB contradicts the adjacency, or "" (RFC
// 3623 §2.2(2)). An LSA that has yet to arrive contradicts nothing.
func (a Adjacency) contradiction(db *router.LSDB) string {
	want := a.Self
	if a.Link == ospf.LinkTransit {
		want = a.Network
		network, known := db.NetworkLSA(a.Scope, a.Network, a.Designated)
		if known && !slices.Contains(network.Routers, a.Self) {
			return fmt.Sprintf("the network-LSA of %s does not list this router", a.Network)
		}
	}
	theirs, known := db.RouterLSA(a.Scope, a.Neighbor.RouterID)
	if known && !slices.ContainsFunc(theirs.Links, func(l ospf.Link) bool { return l.Type == a.Link && l.ID == want }) {
		return fmt.Sprintf("the router-LSA of %s has no link to this router", a.Neighbor.RouterID)
	}
	return ""
}

// broken returns an adjacency that can no longer be brought back and why, or "".
func (b Baseline) broken(r *router.Router) (_ router.NeighborID, why string) {
	for _, a := range b.Adjacencies {
		if why := a.broken(r); why != "" {
			return a.Neighbor, why
		}
	}
	return router.NeighborID{}, ""
}

// The Hellos tell of a broken adjacency even while there is no daemon to receive an LSA.
func (a Adjacency) broken(r *router.Router) string {
	i, n := r.Neighbor(a.Neighbor)
	_, hasOwnLSA := r.LSDB.RouterLSA(a.Scope, a.Self)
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
	return a.contradiction(r.LSDB)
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
