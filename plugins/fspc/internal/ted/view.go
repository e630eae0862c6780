package ted

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Metric is what a search minimises.
type Metric uint8

// The metrics.
const (
	TE Metric = iota
	IGP
	Hops
	// SIDs is the depth of an SR path's label stack.
	SIDs
)

// Constraints says which links a tree may use, and what they cost.
type Constraints struct {
	Metric Metric
	// Bandwidth, in bits per second, must be unreserved at Priority.
	Bandwidth uint64
	Priority  uint8
	// The affinities of RFC 3209 §4.7.4.
	ExcludeAny, IncludeAny, IncludeAll uint32
	// Exclude holds XRO subobjects: routers, interfaces, SRLGs, ASes and areas.
	Exclude []pcep.Hop

	// Old is the routes of the tree that is being replaced. It holds Existing
	// bits per second on their links, which the new tree may use again.
	Old      [][]pcep.Hop
	Existing uint64
	// Kept is the old routes that must not change. A router on one, other than
	// its first, can be entered only by that route.
	Kept [][]pcep.Hop
}

// Use says how the old tree uses a link.
type Use uint8

// The uses.
const (
	Unused Use = iota
	Old
	Kept
)

// View is a graph as one request sees it. Searches share it.
type View struct {
	*Graph
	c        *Constraints
	weight   []pcep.Cost // Infinite for a link that may not be used
	excluded []bool
	use      []Use // nil without old routes
	pinned   []bool

	// nodeSegments makes its table when first called.
	nodeSegments func() [][]nodeSegment
	crossings    crossingCache
}

// View applies constraints. reveal replaces this domain's own path keys in an old route by their hops.
func (g *Graph) View(c *Constraints, reveal func([]pcep.Hop) []pcep.Hop) *View {
	if len(c.Exclude)+len(c.Old)+len(c.Kept) > 0 {
		return g.newView(c, reveal)
	}
	// Each step of a search needs the same view. A new TED is a new Graph, so this cannot go stale.
	for i := range g.views {
		if v := g.views[i].Load(); v != nil && c.sameLinkRules(v.c) {
			return v
		}
	}
	v := g.newView(new(*c), nil)
	g.views[g.made.Add(1)%uint32(len(g.views))].Store(v)
	return v
}

// sameLinkRules compares the constraints that look at one link at a time.
func (c *Constraints) sameLinkRules(o *Constraints) bool {
	return c.Metric == o.Metric && c.Bandwidth == o.Bandwidth && c.Priority == o.Priority &&
		c.ExcludeAny == o.ExcludeAny && c.IncludeAny == o.IncludeAny && c.IncludeAll == o.IncludeAll
}

func (g *Graph) newView(c *Constraints, reveal func([]pcep.Hop) []pcep.Hop) *View {
	v := &View{Graph: g, c: c, weight: make([]pcep.Cost, len(g.Links)), excluded: make([]bool, len(g.Nodes))}
	v.nodeSegments = sync.OnceValue(v.findNodeSegments)
	if len(c.Old)+len(c.Kept) > 0 {
		v.use, v.pinned = make([]Use, len(g.Links)), make([]bool, len(g.Nodes))
		for _, route := range c.Old {
			v.follow(reveal(route), Old)
		}
		for _, route := range c.Kept {
			v.follow(reveal(route), Kept)
		}
	}
	for i := range g.Links {
		v.weight[i] = v.cost(LinkIndex(i))
	}
	if len(c.Exclude) > 0 {
		v.exclude()
	}
	return v
}

// Use says how the old tree uses a link.
func (v *View) Use(l LinkIndex) Use {
	if v.use == nil {
		return Unused
	}
	return v.use[l]
}

func (v *View) cost(i LinkIndex) pcep.Cost {
	l, c := &v.Links[i], v.c
	need := c.Bandwidth
	if v.Use(i) != Unused { // RFC 5440 §7.7: the old and the new LSP share a reservation
		need -= min(need, c.Existing)
	}
	switch {
	case l.Unreserved[c.Priority] < need,
		l.Groups&c.ExcludeAny != 0,
		c.IncludeAny != 0 && l.Groups&c.IncludeAny == 0,
		l.Groups&c.IncludeAll != c.IncludeAll,
		v.pinned != nil && v.pinned[v.to[i]] && v.use[i] != Kept:
		return pcep.Infinite
	case c.Metric == IGP:
		return pcep.LinkCost(l.IGP)
	case c.Metric == Hops:
		return pcep.LinkCost(1)
	}
	return pcep.LinkCost(l.TE)
}

// exclude is RFC 5521 §2.1. An excluded interface takes both directions of its link with it.
func (v *View) exclude() {
	for _, h := range v.c.Exclude {
		if h.Kind == pcep.HopSRLG {
			v.excludeSRLG(h.ID)
		}
		if h.Kind != pcep.HopPrefix && h.Kind != pcep.HopUnnumbered {
			continue
		}
		prefix := netip.PrefixFrom(h.Addr, int(h.Bits))
		names := func(router, addr netip.Addr, id uint32) bool {
			if h.Kind == pcep.HopUnnumbered {
				return h.Addr == router && h.ID == id
			}
			return prefix.Contains(addr)
		}
		wholeNode := h.Attribute == pcep.AttributeNode
		for n := range v.Nodes {
			if id := v.Nodes[n].ID; wholeNode && names(id, id, h.ID) {
				v.excluded[n] = true
			}
		}
		for i := range v.Links {
			l := &v.Links[i]
			near, far := names(l.From, l.Local, l.LocalID), names(l.To, l.Remote, l.RemoteID)
			if near || far {
				v.weight[i] = pcep.Infinite
			}
			if wholeNode {
				v.excluded[v.from[i]] = v.excluded[v.from[i]] || near
				v.excluded[v.to[i]] = v.excluded[v.to[i]] || far
			}
		}
	}
	self := v.excludes(v.Domain)
	for n := range v.Nodes {
		node := &v.Nodes[n]
		if self || node.Foreign && len(node.Domains) > 0 && len(v.Others(NodeIndex(n))) == 0 {
			v.excluded[n] = true
		}
	}
	for i := range v.Links {
		if v.excluded[v.to[i]] {
			v.weight[i] = pcep.Infinite
		}
	}
}

func (v *View) excludeSRLG(group uint32) {
	for i := range v.Links {
		if v.Links[i].SRLGs.Has(group) {
			v.weight[i] = pcep.Infinite
		}
	}
}

func (v *View) excludes(d pcep.Domain) bool {
	area, isArea := d.Area()
	return slices.ContainsFunc(v.c.Exclude, func(h pcep.Hop) bool {
		return h.Kind == pcep.HopAS && h.ID == d.AS() || h.Kind == pcep.HopArea && isArea && h.ID == area
	})
}

// Others returns the other domains in which a search may go on from a router.
func (v *View) Others(n NodeIndex) []pcep.Domain {
	domains := v.Nodes[n].Domains
	if len(v.c.Exclude) == 0 {
		return domains
	}
	return slices.DeleteFunc(slices.Clone(domains), v.excludes)
}

// follow marks what this domain can see of an old route. A route may name each
// router by its ID, by either interface, or by several of these in a row.
func (v *View) follow(route []pcep.Hop, use Use) {
	var (
		previous NodeIndex
		near     []pcep.Hop // the hops that named previous; empty after a router of another domain
	)
	for i := 0; i < len(route); {
		n, known := v.hopOwner(route[i])
		end := i + 1
		for ; known && end < len(route); end++ {
			if next, ok := v.hopOwner(route[end]); !ok || next != n {
				break
			}
		}
		var far []pcep.Hop
		if known {
			far = route[i:end]
			v.pinned[n] = v.pinned[n] || use == Kept && i > 0
			if len(near) > 0 {
				v.markLink(previous, n, near, far, use)
			}
		}
		previous, near, i = n, far, end
	}
}

func (v *View) hopOwner(h pcep.Hop) (NodeIndex, bool) {
	if h.Kind != pcep.HopPrefix && h.Kind != pcep.HopUnnumbered {
		return 0, false
	}
	return v.Owner(h.Addr)
}

// markLink marks the link between two routers that the hops of each name.
func (v *View) markLink(from, to NodeIndex, near, far []pcep.Hop, use Use) {
	names := func(hops []pcep.Hop, addr netip.Addr, id uint32) bool {
		return slices.ContainsFunc(hops, func(h pcep.Hop) bool {
			return h.Kind == pcep.HopPrefix && h.Addr == addr || h.Kind == pcep.HopUnnumbered && h.ID == id
		})
	}
	var byFar, byNear, all []LinkIndex
	for i := v.first[from]; i < v.first[from+1]; i++ {
		l := &v.Links[i]
		switch {
		case v.to[i] != to:
		case names(far, l.Remote, l.RemoteID):
			byFar = append(byFar, i)
		case names(near, l.Local, l.LocalID):
			byNear = append(byNear, i)
		default:
			all = append(all, i)
		}
	}
	onlyRouters := near[len(near)-1] == pcep.AddrHop(v.Nodes[from].ID) && far[0] == pcep.AddrHop(v.Nodes[to].ID)
	links := byFar
	if len(links) == 0 {
		links = byNear
	}
	// Router IDs alone cannot say which of several links holds the old reservation.
	if len(links) == 0 && onlyRouters && (len(all) == 1 || use == Kept) {
		links = all
	}
	for _, i := range links {
		v.use[i] = max(v.use[i], use)
	}
}
