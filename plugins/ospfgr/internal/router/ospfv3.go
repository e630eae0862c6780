package router

import (
	"fmt"
	"slices"

	"github.com/pillion-net/pillion/wire/ospf"
)

// OSPFv3 is the Version of RFC 5340 and RFC 5187.
var OSPFv3 Version = v3{}

type v3 struct{}

// v3Types has the intra-area-prefix-LSA too: it carries what OSPFv2 has in its router- and network-LSAs.
var v3Types = map[ospf.LSType]Class{
	ospf.TypeRouter: ClassLinks, ospf.TypeNetwork: ClassLinks,
	ospf.TypeSummary: ClassSummary, ospf.TypeASBRSummary: ClassSummary, ospf.TypeIntraAreaPrefixV3: ClassSummary,
	ospf.TypeExternal: ClassExternal, ospf.TypeNSSA: ClassNSSA,
}

// graceScope is the high byte of the LS type 0x000b (RFC 5187 §2.1).
const graceScope = 0

func (v3) Number() ospf.Version { return ospf.V3 }

func (v3) TopologyTypes() map[ospf.LSType]Class { return v3Types }

// Decode takes a malformed LSA for one that lists nothing.
func (v3) Decode(l ospf.LSA) any {
	if l.Type == ospf.TypeRouter {
		links, _ := ospf.ParseRouterLSAV3(l.Body)
		return links
	}
	network, _ := ospf.ParseNetworkLSA(l.Body)
	return network
}

// RouterLSA returns the one with the lowest Link State ID.
func (v3) RouterLSA(db *LSDB, s Scope, id ospf.ID) (_ ospf.LSA, known bool) {
	keys := db.routerLSAs(s, id)
	if len(keys) == 0 {
		return ospf.LSA{}, false
	}
	return db.links[keyOf(s, keys[0])].LSA, true
}

// links returns those of all of a router's router-LSAs (RFC 5340 §4.4.3.2).
func (v3) links(db *LSDB, s Scope, id ospf.ID) (links []ospf.LinkV3, known bool) {
	keys := db.routerLSAs(s, id)
	for _, key := range keys {
		some, _ := decoded[[]ospf.LinkV3](db, s, key)
		links = append(links, some...)
	}
	return links, len(keys) > 0
}

func (v v3) Adjacencies(r *Router) (adjacencies []Adjacency) {
	byInterface := map[Scope]map[uint32][]ospf.LinkV3{}
	for i, n := range r.Neighbors(Full) {
		if byInterface[i.Scope] == nil {
			byInterface[i.Scope] = map[uint32][]ospf.LinkV3{}
			own, _ := v.links(r.LSDB, i.Scope, i.RouterID)
			for _, l := range own {
				byInterface[i.Scope][l.Interface] = append(byInterface[i.Scope][l.Interface], l)
			}
		}
		for _, l := range byInterface[i.Scope][i.Index] {
			a := Adjacency{Neighbor: n.ID, Scope: i.Scope, Self: i.RouterID, Link: l.Type}
			listed := l.Neighbor == n.ID.RouterID
			if l.Type == ospf.LinkTransit {
				a.Network, a.Designated = ospf.ID(l.NeighborInterface), l.Neighbor
				network, _ := networkLSA(r.LSDB, a)
				listed = listed || a.Designated == a.Self && slices.Contains(network.Routers, n.ID.RouterID)
			}
			if listed {
				adjacencies = append(adjacencies, a)
				break
			}
		}
	}
	return adjacencies
}

func (v v3) Contradiction(db *LSDB, a Adjacency) string {
	toUs := func(l ospf.LinkV3) bool { return l.Type == a.Link && l.Neighbor == a.Self }
	if a.Link == ospf.LinkTransit {
		toUs = func(l ospf.LinkV3) bool {
			return l.Type == a.Link && l.Neighbor == a.Designated && ospf.ID(l.NeighborInterface) == a.Network
		}
		if network, known := networkLSA(db, a); known && !slices.Contains(network.Routers, a.Self) {
			return fmt.Sprintf("the network-LSA of %s does not list this router", a.Designated)
		}
	}
	if theirs, known := v.links(db, a.Scope, a.Neighbor.RouterID); known && !slices.ContainsFunc(theirs, toUs) {
		return fmt.Sprintf("the router-LSA of %s has no link to this router", a.Neighbor.RouterID)
	}
	return ""
}

// NewGrace gives no address, since OSPFv3 knows a neighbour by its router ID (RFC 5187 §2.2).
func (v3) NewGrace(i Interface, sequence ospf.Sequence, g ospf.Grace) ospf.LSA {
	return ospf.NewLSA(ospf.Header{Key: ospf.V3.GraceKey(i.RouterID, i.Index), Sequence: sequence, Options: graceScope}, g.Body())
}

func (v3) GraceUsable(Interface) bool { return true }

// HelperObstacle finds none: every OSPFv3 router takes an LSA of a type that it does not know.
func (v3) HelperObstacle(Neighbor) *Obstacle { return nil }

func (v3) HelperRemedy() string {
	return "on that router (FRR): router ospf6, graceful-restart helper enable"
}

func (v3) NeighborsCommand() string { return "show ipv6 ospf6 neighbor" }
