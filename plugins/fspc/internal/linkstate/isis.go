package linkstate

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// HasLevel reports whether a domain holds an IS-IS level. A whole AS has both. Area 0 is level 2, and any other area level 1.
func HasLevel(domain pcep.Domain, level uint32) bool {
	area, isArea := domain.Area()
	return !isArea || (area == 0) == (level == 2)
}

// FromISIS returns a domain's topology, from the database of its PCE's router.
func FromISIS(domain pcep.Domain, nodes []*hostv1.IsisNode) (ted.Database, ted.Notes) {
	type level struct {
		number   uint32
		instance string
	}
	levels, inLevel2 := map[level]*Area{}, map[string]bool{}
	for _, n := range nodes {
		inLevel2[n.GetId()] = inLevel2[n.GetId()] || n.GetLevel() == 2
	}
	for _, n := range nodes {
		if !HasLevel(domain, n.GetLevel()) {
			continue
		}
		key := level{n.GetLevel(), n.GetInstance()}
		if levels[key] == nil {
			levels[key] = &Area{Nodes: map[NodeID]*Node{}}
		}
		node := isisNode(n)
		// No LSP of level 2 says whether its router is in a level 1 area too.
		node.Border = inLevel2[n.GetId()] || n.GetAttached()
		levels[key].Nodes[NodeID(n.GetId())] = node
		if n.GetOwn() {
			levels[key].Self = NodeID(n.GetId())
		}
	}
	var areas []Area
	// RFC 5302 §3.3: a route of level 1 is preferred.
	for _, key := range slices.SortedFunc(maps.Keys(levels), func(a, b level) int {
		return cmp.Or(cmp.Compare(a.number, b.number), cmp.Compare(a.instance, b.instance))
	}) {
		areas = append(areas, *levels[key])
	}
	db, notes := TED(domain, areas)
	if len(areas) == 0 {
		notes.Add("this router has no database of the IS-IS level that %v stands for; area 0 is level 2, and any other area is level 1", domain)
	}
	return db, notes
}

func isisNode(n *hostv1.IsisNode) *Node {
	node := &Node{Pseudonode: !strings.HasSuffix(n.GetId(), ".00"), Address: address(n.GetRouterId()), Overloaded: n.GetOverloaded()}
	for _, r := range n.GetSrgb() {
		node.SRGB = append(node.SRGB, ted.LabelRange{First: r.GetFirst(), Size: r.GetSize()})
	}
	for _, p := range n.GetPrefixes() {
		prefix, _ := netip.ParsePrefix(p.GetPrefix())
		node.Prefixes = append(node.Prefixes, Prefix{prefix, p.GetNodeSidIndex(), p.NodeSidIndex != nil})
	}
	for _, to := range n.GetNeighbors() {
		l := Link{Neighbor: NodeID(to.GetId()), Link: ted.Link{
			Local: address(to.GetLocalAddress()), Remote: address(to.GetRemoteAddress()), LocalID: to.GetLocalId(), RemoteID: to.GetRemoteId(),
			IGP: to.GetMetric(), TE: *cmp.Or(to.TeMetric, &to.Metric), Groups: to.GetAdminGroups(), Unreserved: ted.Unreserved(to.GetUnreserved()),
		}}
		for _, sid := range to.GetAdjacencySids() {
			l.SIDs = append(l.SIDs, AdjacencySID{sid.GetLabel(), NodeID(sid.GetNeighbor()), sid.GetProtected()})
		}
		node.Links = append(node.Links, l)
	}
	return node
}

// address returns the zero Addr for text that is none, and for 0.0.0.0.
func address(text string) netip.Addr {
	if a, _ := netip.ParseAddr(text); !a.IsUnspecified() {
		return a
	}
	return netip.Addr{}
}
