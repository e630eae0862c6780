// Package ted holds one domain's traffic engineering database: its routers and links,
// which of them a request may use, and shortest paths over those. Package pce builds a
// Graph, and the searches share it among goroutines. Nothing blocks.
package ted

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Priorities is the number of setup priorities (RFC 3630 §2.5.8).
const Priorities = 8

// Node describes a router.
type Node struct {
	ID netip.Addr
	// Foreign marks the far end of a link that leaves the domain.
	Foreign bool
	// Domains lists the other domains that hold the router: an ABR's other areas,
	// or a foreign router's own. A whole AS stands for each of its areas that has a PCE.
	Domains []pcep.Domain
	// Overloaded marks a router that paths may start or end at, but not cross (ISO 10589 §7.2.8.1).
	Overloaded bool
}

// Link is one direction of a link.
type Link struct {
	From, To netip.Addr
	// Local and Remote are the interfaces' addresses, where known.
	Local, Remote netip.Addr
	// LocalID and RemoteID identify the ends of an unnumbered link.
	LocalID, RemoteID uint32
	TE, IGP           uint32
	// Unreserved is in bits per second, by setup priority.
	Unreserved [Priorities]uint64
	Groups     uint32
	// SID is the adjacency label, or 0.
	SID   uint32
	SRLGs SRLGs
}

// Name returns the hop that tells the link from those parallel to it. It is the
// zero Hop for a link that has no such name.
func (l *Link) Name() pcep.Hop {
	switch {
	case l.Remote.IsValid():
		return pcep.AddrHop(l.Remote)
	case l.Local.IsValid():
		return pcep.AddrHop(l.Local)
	case l.From.Is4() && l.LocalID != 0:
		return pcep.Hop{Kind: pcep.HopUnnumbered, Addr: l.From, ID: l.LocalID}
	}
	return pcep.Hop{}
}

// LinkKey identifies a link by its routers and its near end.
type LinkKey struct {
	From, To, Local netip.Addr
	LocalID         uint32
}

// Key returns the link's identity.
func (l *Link) Key() LinkKey {
	if l.Local.IsValid() {
		return LinkKey{From: l.From, To: l.To, Local: l.Local}
	}
	return LinkKey{From: l.From, To: l.To, LocalID: l.LocalID}
}

// Database is a domain's topology as a source gives it. A router that only a
// link names is an ordinary one of the domain.
type Database struct {
	Nodes []Node
	Links []Link
	// Areas say how the IGP forwards, and so where a node SID leads. A router
	// prefers a route in an earlier area to one in a later.
	Areas []Area
	// Subnets holds the prefixes that each router advertises, where the source knows them.
	Subnets map[netip.Addr][]netip.Prefix
}

// Merge returns db with over laid on it: where both have a router or a link, over's counts.
func (db Database) Merge(over Database) Database {
	return Database{
		Nodes: overlay(db.Nodes, over.Nodes, func(n *Node) netip.Addr { return n.ID }),
		Links: overlay(db.Links, over.Links, (*Link).Key),
		Areas: slices.Concat(db.Areas, over.Areas),
	}
}

func overlay[T any, K comparable](under, over []T, key func(*T) K) []T {
	hidden := make(map[K]bool, len(over))
	for i := range over {
		hidden[key(&over[i])] = true
	}
	kept := slices.DeleteFunc(slices.Clone(under), func(v T) bool { return hidden[key(&v)] })
	return append(kept, over...)
}

// NodeIndex is a position in one Graph's Nodes.
type NodeIndex int32

// LinkIndex is a position in one Graph's Links.
type LinkIndex int32

// NoLink is the parent of a root, and of a router that is not reached.
const NoLink LinkIndex = -1

// Graph is a Database made ready for searching. It never changes, so searches share it.
type Graph struct {
	Domain pcep.Domain
	// Serial is random, and tells this graph from any other.
	Serial uint64
	// Nodes is sorted by ID. Each node's Domains holds only domains that have a PCE.
	Nodes []Node
	// Links is sorted by From.
	Links []Link
	// Boundary lists the routers that are foreign, in another domain too, or have a link to a foreign one.
	Boundary []NodeIndex
	// Unserved lists the neighbouring domains that have no PCE, which no search enters.
	Unserved []pcep.Domain

	index      map[netip.Addr]NodeIndex
	interfaces map[netip.Addr]NodeIndex
	known      addrFilter  // the keys of index and of interfaces
	first      []LinkIndex // node n's links are first[n] up to first[n+1]
	from, to   []NodeIndex
	exit       []bool
	areas      []Area
	// views holds the latest few, and made counts all that were made.
	views [4]atomic.Pointer[View]
	made  atomic.Uint32
}

// Build makes the graph of a domain, whose PCE has the given domains as peers.
// It leaves out links that start at a foreign router, end where they start, or have no name.
func Build(self pcep.Domain, db Database, peers []pcep.Domain) *Graph {
	g := &Graph{Domain: self, Serial: rand.Uint64(), index: map[netip.Addr]NodeIndex{}, interfaces: map[netip.Addr]NodeIndex{}}
	g.areas = sortedAreas(db.Areas)
	nodes := map[netip.Addr]Node{}
	for i := range db.Links {
		l := &db.Links[i]
		nodes[l.From], nodes[l.To] = Node{ID: l.From}, Node{ID: l.To}
	}
	for _, n := range db.Nodes {
		nodes[n.ID] = n
	}
	g.Nodes = slices.SortedFunc(maps.Values(nodes), func(a, b Node) int { return a.ID.Compare(b.ID) })
	for i, n := range g.Nodes {
		g.Nodes[i].Domains = g.served(n.Domains, peers)
		g.index[n.ID] = NodeIndex(i)
	}
	slices.SortFunc(g.Unserved, pcep.Domain.Compare)

	g.Links = slices.DeleteFunc(slices.Clone(db.Links), func(l Link) bool {
		return nodes[l.From].Foreign || l.From == l.To || l.Name() == pcep.Hop{}
	})
	// A total order, so that ties fall the same way whatever order the source had.
	slices.SortFunc(g.Links, func(a, b Link) int {
		return cmp.Or(a.From.Compare(b.From), a.To.Compare(b.To), a.Local.Compare(b.Local), cmp.Compare(a.LocalID, b.LocalID))
	})
	g.first, g.exit = make([]LinkIndex, len(g.Nodes)+1), make([]bool, len(g.Nodes))
	for i := range g.Links {
		l := &g.Links[i]
		from, to := g.index[l.From], g.index[l.To]
		g.from, g.to = append(g.from, from), append(g.to, to)
		g.first[from+1]++
		g.exit[from] = g.exit[from] || g.Nodes[to].Foreign
		g.interfaces[l.Local], g.interfaces[l.Remote] = from, to
	}
	delete(g.interfaces, netip.Addr{})
	g.known = newAddrFilter(len(g.index) + len(g.interfaces))
	for _, addrs := range []map[netip.Addr]NodeIndex{g.index, g.interfaces} {
		for addr := range addrs {
			g.known.add(addr)
		}
	}
	for n := range g.Nodes {
		g.first[n+1] += g.first[n]
		if g.IsBoundary(NodeIndex(n)) {
			g.Boundary = append(g.Boundary, NodeIndex(n))
		}
	}
	return g
}

// served returns the peers that the named domains stand for, and notes those with none.
func (g *Graph) served(named, peers []pcep.Domain) []pcep.Domain {
	var found []pcep.Domain
	for _, d := range named {
		matched := d == g.Domain
		for _, p := range peers {
			if p == d || d == pcep.AS(p.AS()) {
				matched = true
				if !slices.Contains(found, p) {
					found = append(found, p)
				}
			}
		}
		if !matched && !slices.Contains(g.Unserved, d) {
			g.Unserved = append(g.Unserved, d)
		}
	}
	slices.SortFunc(found, pcep.Domain.Compare)
	return found
}

// Lookup finds a router by its ID.
func (g *Graph) Lookup(id netip.Addr) (NodeIndex, bool) {
	n, ok := g.index[id]
	return n, ok
}

// Owner finds a router by its ID or by an interface's address.
func (g *Graph) Owner(addr netip.Addr) (NodeIndex, bool) {
	if n, ok := g.index[addr]; ok {
		return n, true
	}
	n, ok := g.interfaces[addr]
	return n, ok
}

// Knows reports whether an address is a router's ID or an interface's. It is fastest for one that is not.
func (g *Graph) Knows(addr netip.Addr) bool {
	if !g.known.mayHold(addr) {
		return false
	}
	_, ok := g.Owner(addr)
	return ok
}

// RouterOf returns the router that has an interface with the given address, unless that is a router's ID.
func (g *Graph) RouterOf(addr netip.Addr) (netip.Addr, bool) {
	n, ok := g.interfaces[addr]
	if !ok {
		return netip.Addr{}, false
	}
	_, isID := g.index[addr]
	return g.Nodes[n].ID, !isID
}

// From returns the router at which a link starts.
func (g *Graph) From(l LinkIndex) NodeIndex { return g.from[l] }

// IsExit reports whether a router has a link to a foreign one.
func (g *Graph) IsExit(n NodeIndex) bool { return g.exit[n] }

// IsBoundary reports whether a router is in Boundary.
func (g *Graph) IsBoundary(n NodeIndex) bool {
	return g.exit[n] || g.Nodes[n].Foreign || len(g.Nodes[n].Domains) > 0
}

// Equal reports whether two graphs of a domain differ in nothing but Serial.
func (g *Graph) Equal(o *Graph) bool {
	return slices.Equal(g.Links, o.Links) && slices.Equal(g.Unserved, o.Unserved) && slices.EqualFunc(g.areas, o.areas, Area.equal) && slices.EqualFunc(g.Nodes, o.Nodes, func(a, b Node) bool {
		return a.ID == b.ID && a.Overloaded == b.Overloaded && a.Foreign == b.Foreign && slices.Equal(a.Domains, b.Domains)
	})
}
