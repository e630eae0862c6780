package router

import (
	"fmt"
	"slices"

	"github.com/pillion-net/pillion/wire/ospf"
)

// OSPFv2 is the Version of RFC 2328 and RFC 3623.
var OSPFv2 Version = v2{}

type v2 struct{}

var v2Types = map[ospf.LSType]Class{
	ospf.TypeRouter: ClassLinks, ospf.TypeNetwork: ClassLinks,
	ospf.TypeSummary: ClassSummary, ospf.TypeASBRSummary: ClassSummary,
	ospf.TypeExternal: ClassExternal, ospf.TypeNSSA: ClassNSSA,
}

func (v2) Number() ospf.Version { return ospf.V2 }

func (v2) TopologyTypes() map[ospf.LSType]Class { return v2Types }

// Decode takes a malformed LSA for one that lists nothing.
func (v2) Decode(l ospf.LSA) any {
	if l.Type == ospf.TypeRouter {
		router, _ := ospf.ParseRouterLSA(l.Body)
		return router
	}
	network, _ := ospf.ParseNetworkLSA(l.Body)
	return network
}

func routerKey(id ospf.ID) ospf.Key {
	return ospf.Key{Type: ospf.TypeRouter, ID: id, AdvertisingRouter: id}
}

func networkLSA(db *LSDB, a Adjacency) (_ ospf.NetworkLSA, known bool) {
	return decoded[ospf.NetworkLSA](db, a.Scope, ospf.Key{Type: ospf.TypeNetwork, ID: a.Network, AdvertisingRouter: a.Designated})
}

func (v2) RouterLSA(db *LSDB, s Scope, id ospf.ID) (_ ospf.LSA, known bool) {
	l, known := db.links[keyOf(s, routerKey(id))]
	return l.LSA, known
}

func (v v2) Adjacencies(r *Router) (adjacencies []Adjacency) {
	byLinkData := map[Scope]map[ospf.ID][]ospf.Link{}
	for i, n := range r.Neighbors(Full) {
		own := byLinkData[i.Scope]
		if own == nil {
			own = map[ospf.ID][]ospf.Link{}
			byLinkData[i.Scope] = own
			lsa, _ := decoded[ospf.RouterLSA](r.LSDB, i.Scope, routerKey(i.RouterID))
			for _, l := range lsa.Links {
				own[l.Data] = append(own[l.Data], l)
			}
		}
		// The Link Data of an unnumbered interface is its index (RFC 2328 §12.4.1.1).
		for _, l := range slices.Concat(own[ospf.IDFromAddr(i.ID.Address)], own[ospf.ID(i.Index)]) {
			if a, ok := v.adjacencyOver(r.LSDB, l, i, n.ID); ok {
				adjacencies = append(adjacencies, a)
				break
			}
		}
	}
	return adjacencies
}

// adjacencyOver reports whether a link of our router-LSA stands for the adjacency with n.
func (v2) adjacencyOver(db *LSDB, l ospf.Link, i Interface, n NeighborID) (Adjacency, bool) {
	a := Adjacency{Neighbor: n, Scope: i.Scope, Self: i.RouterID, Link: l.Type}
	switch {
	case l.Type != ospf.LinkTransit:
		return a, (l.Type == ospf.LinkPointToPoint || l.Type == ospf.LinkVirtual) && l.ID == n.RouterID
	case l.ID == ospf.IDFromAddr(n.Address):
		a.Network, a.Designated = l.ID, n.RouterID
		return a, true
	}
	a.Network, a.Designated = l.ID, i.RouterID
	network, _ := networkLSA(db, a)
	return a, l.ID == ospf.IDFromAddr(i.ID.Address) && slices.Contains(network.Routers, n.RouterID)
}

func (v2) Contradiction(db *LSDB, a Adjacency) string {
	want := a.Self
	if a.Link == ospf.LinkTransit {
		want = a.Network
		if network, known := networkLSA(db, a); known && !slices.Contains(network.Routers, a.Self) {
			return fmt.Sprintf("the network-LSA of %s does not list this router", a.Network)
		}
	}
	theirs, known := decoded[ospf.RouterLSA](db, a.Scope, routerKey(a.Neighbor.RouterID))
	if known && !slices.ContainsFunc(theirs.Links, func(l ospf.Link) bool { return l.Type == a.Link && l.ID == want }) {
		return fmt.Sprintf("the router-LSA of %s has no link to this router", a.Neighbor.RouterID)
	}
	return ""
}

func (v2) NewGrace(i Interface, sequence ospf.Sequence, g ospf.Grace) ospf.LSA {
	switch i.Type {
	case PointToPoint:
	case Virtual:
		// A helper is to go by the Advertising Router here (RFC 3623 §3.1(1)). FRR
		// goes by this TLV, and files a virtual neighbour under its router ID.
		g.Address = i.RouterID.Addr()
	default:
		g.Address = i.ID.Address
	}
	options := i.Options&(ospf.OptionExternal|ospf.OptionNSSA) | ospf.OptionOpaque
	return ospf.NewLSA(ospf.Header{Key: ospf.GraceKey(i.RouterID), Sequence: sequence, Options: options}, g.Body())
}

// GraceUsable rejects two kinds of ospfd's own instances. On a virtual link, they lack the
// TLV that NewGrace adds. With no graceful-restart line, its flush has a period of 0: an
// FRR helper acknowledges that, finds it malformed, and goes on helping.
func (v2) GraceUsable(i Interface) bool {
	g, _ := ospf.ParseGrace(i.Grace.Body)
	return i.Type != Virtual && g.Period != 0
}

func (v2) HelperObstacle(n Neighbor) *Obstacle {
	if n.Opaque {
		return nil
	}
	return &Obstacle{
		Problem: "it does not take opaque LSAs, so it cannot help",
		Remedy:  "on that router (FRR): router ospf, capability opaque, graceful-restart helper enable",
	}
}

func (v2) HelperRemedy() string {
	return "on that router (FRR): router ospf, graceful-restart helper enable"
}

func (v2) NeighborsCommand() string { return "show ip ospf neighbor" }
