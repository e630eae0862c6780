// Package linkstate builds a TED from routers, pseudonodes and the links that each of them announces,
// which is how both IS-IS and BGP-LS describe a network. Their watches call it, each on its own goroutine. Nothing blocks.
package linkstate

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// NodeID is the IGP's name for a router or a pseudonode.
type NodeID string

// Area is an IS-IS level or an OSPF area.
type Area struct {
	Nodes map[NodeID]*Node
	// Self, if it is one of Nodes, is the router whose database this is. What it cannot reach is stale.
	Self NodeID
}

// Node is a router, or the pseudonode of a LAN.
type Node struct {
	Pseudonode bool
	// Address is the TE router ID.
	Address    netip.Addr
	Overloaded bool
	// Border says that the router may be in another area too.
	Border   bool
	SRGB     ted.SRGB
	Prefixes []Prefix
	Links    []Link
}

// Prefix is one that a router advertises.
type Prefix struct {
	netip.Prefix
	// Index is that of the router's node SID, if HasSID.
	Index  uint32
	HasSID bool
}

// Link is what one end says of a link. In the ted.Link, From, To and SID are not set.
type Link struct {
	ted.Link
	Neighbor NodeID
	SIDs     []AdjacencySID
}

// AdjacencySID is a link's label. On a LAN it names the router that it leads to.
type AdjacencySID struct {
	Label     uint32
	Neighbor  NodeID
	Protected bool
}

// notRouted is the metric of a link that SPF does not use (RFC 5305 §3).
const notRouted = 1<<24 - 1

// TED returns the topology of a domain's areas. Routers prefer routes in the earlier areas.
func TED(domain pcep.Domain, areas []Area) (db ted.Database, notes ted.Notes) {
	nodes, links := map[netip.Addr]ted.Node{}, map[ted.LinkKey]bool{}
	db.Subnets = map[netip.Addr][]netip.Prefix{}
	for _, a := range areas {
		spf, seen, whole := ted.NewArea(), map[ted.LinkKey]bool{}, true
		for _, id := range a.reachable() {
			n := a.Nodes[id]
			if !n.Address.IsValid() {
				notes.Add("%s has no TE router ID, so it is left out, and no node SID of its area is used", id)
				whole = false
				continue
			}
			node := nodes[n.Address]
			node.ID, node.Overloaded = n.Address, node.Overloaded || n.Overloaded
			if _, isArea := domain.Area(); isArea && n.Border { // nothing says which other areas, so each area's PCE is asked
				node.Domains = []pcep.Domain{pcep.AS(domain.AS())}
			}
			nodes[n.Address] = node
			n.addPrefixes(&db, spf)
			for _, l := range a.links(id) {
				key := l.Key()
				switch {
				case !l.To.IsValid():
					continue
				case l.Name() == pcep.Hop{} || seen[key]:
					notes.Add("%v gives no address for a link to %v, which is left out", l.From, l.To)
					key = ted.LinkKey{From: l.From, To: l.To, LocalID: math.MaxUint32}
				case !links[key]:
					if !l.Local.IsValid() && l.LocalID == 0 {
						notes.Add("%v gives no address of its own for the link to %v, and perhaps no TE attributes; see link-params there", l.From, l.To)
					}
					links[key], db.Links = true, append(db.Links, l.Link)
				}
				if seen[key] = true; l.IGP < notRouted {
					spf.Adjacencies = append(spf.Adjacencies, ted.Adjacency{LinkKey: key, Metric: l.IGP})
				}
			}
		}
		if !whole { // SPF may go through a router that the TED cannot hold
			spf.Adjacencies = nil
		}
		db.Areas = append(db.Areas, spf)
	}
	db.Nodes = slices.Collect(maps.Values(nodes))
	return db, notes
}

func (n *Node) addPrefixes(db *ted.Database, spf ted.Area) {
	if n.SRGB != nil {
		spf.SRGBs[n.Address] = n.SRGB
	}
	for _, p := range n.Prefixes {
		db.Subnets[n.Address] = append(db.Subnets[n.Address], p.Prefix)
		if _, has := spf.Indexes[n.Address]; p.HasSID && p.IsSingleIP() && (!has || p.Addr() == n.Address) {
			spf.Indexes[n.Address] = p.Index
		}
	}
}

// reachable returns the routers that Self has a path to, or all if there is no Self, in order.
func (a Area) reachable() []NodeID {
	reached := map[NodeID]*Node{a.Self: a.Nodes[a.Self]}
	if a.Nodes[a.Self] == nil {
		reached = a.Nodes
	} else {
		for queue := []NodeID{a.Self}; len(queue) > 0; queue = queue[1:] {
			for _, l := range a.links(queue[0]) {
				if reached[l.Neighbor] == nil {
					reached[l.Neighbor], queue = a.Nodes[l.Neighbor], append(queue, l.Neighbor)
				}
			}
		}
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(reached)), func(id NodeID) bool { return a.Nodes[id].Pseudonode })
}

// links returns a router's links to other routers that both ends announce. A LAN gives one to each other router on it.
func (a Area) links(id NodeID) (found []Link) {
	from := a.Nodes[id]
	add := func(l Link, to NodeID, back *Link) {
		l.From, l.To, l.Neighbor = from.Address, a.Nodes[to].Address, to
		for _, sid := range l.SIDs {
			if (sid.Neighbor == to || sid.Neighbor == "" && back.Neighbor == id) && (l.SID == 0 || !sid.Protected) {
				l.SID = sid.Label
			}
		}
		found = append(found, l)
	}
	for _, l := range from.Links {
		far := a.Nodes[l.Neighbor]
		back := far.back(id, l)
		switch {
		case back == nil || l.Neighbor == id:
		case !far.Pseudonode:
			if l.Remote.IsValid() && l.Remote == back.Local { // so it is this link, and not one parallel to it
				l.Local = cmp.Or(l.Local, back.Remote)
			}
			l.Remote = cmp.Or(l.Remote, far.addressFacing(id, l.Local))
			add(l, l.Neighbor, back)
		default:
			for _, member := range far.Links {
				if other := a.Nodes[member.Neighbor]; member.Neighbor != id && other != nil && !other.Pseudonode {
					if back := other.back(l.Neighbor, Link{}); back != nil {
						l.Remote = back.Local
						add(l, member.Neighbor, back)
					}
				}
			}
		}
	}
	return found
}

// addressFacing returns the node's address on the link to another's interface, by the subnets that the node
// advertises, or the zero Addr. FRR 8.4 gives no neighbour's address on an adjacency that is older than its TE.
func (n *Node) addressFacing(to NodeID, theirs netip.Addr) netip.Addr {
	for _, l := range n.Links {
		subnet := netip.Prefix{}
		for _, p := range n.Prefixes {
			if l.Neighbor == to && p.Contains(l.Local) && p.Bits() > subnet.Bits() {
				subnet = p.Prefix
			}
		}
		if subnet.Contains(theirs) {
			return l.Local
		}
	}
	return netip.Addr{}
}

// back returns the node's link to another that may be the other direction of l, or nil. The node may be nil.
func (n *Node) back(to NodeID, l Link) *Link {
	if n == nil {
		return nil
	}
	agree := func(a, b netip.Addr) bool { return a == b || !a.IsValid() || !b.IsValid() || n.Pseudonode }
	for i := range n.Links {
		if b := &n.Links[i]; b.Neighbor == to && (agree(b.Local, l.Remote) || b.Remote.IsValid() && b.Remote == l.Local) {
			return b
		}
	}
	return nil
}
