package query

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Tree is the answer to a Problem: each router on it has one parent, and each branch ends at a leaf.
type Tree struct {
	Source netip.Addr
	// Reached and Unreachable are the leaves, in the request's order.
	Reached, Unreachable []netip.Addr
	// Segments has each parent before its children.
	// In an SR path each is one label, and a node SID's Link is its router, as a loose hop.
	Segments []pcep.Segment
	// Routers has those of the leaves that are interfaces. The methods take either address.
	Routers Routers

	into map[netip.Addr]int // index in Segments, by To
}

// NewTree picks, from segments that may overlap, one way to each leaf. A leaf
// that no segment ends at is unreachable. Where two segments end at one router
// they must agree on its cost, and then either will do.
func NewTree(source netip.Addr, leaves []netip.Addr, lists ...[]pcep.Segment) (*Tree, error) {
	return Routers(nil).NewTree(source, leaves, lists...)
}

// NewTree is the function NewTree, for leaves that may be interfaces.
func (r Routers) NewTree(source netip.Addr, leaves []netip.Addr, lists ...[]pcep.Segment) (*Tree, error) {
	count := 0
	for _, segments := range lists {
		count += len(segments)
	}
	offered := make(map[netip.Addr]*pcep.Segment, count)
	for _, segments := range lists {
		for i := range segments {
			s := &segments[i]
			if kind := s.Link.Kind; kind != pcep.HopPrefix && kind != pcep.HopUnnumbered && kind != pcep.HopPathKey || s.Domain == (pcep.Domain{}) {
				return nil, fmt.Errorf("the segment to %v names no link or no domain", s.To)
			}
			if other := offered[s.To]; other == nil {
				offered[s.To] = s
			} else if other.Cost != s.Cost {
				return nil, fmt.Errorf("%v and %v disagree on the cost of %v", other.Domain, s.Domain, s.To)
			}
		}
	}
	t := &Tree{Source: source, Segments: make([]pcep.Segment, 0, len(offered)), into: make(map[netip.Addr]int, len(offered))}
	var branch []*pcep.Segment
	for _, leaf := range leaves {
		router := r.Of(leaf)
		if router != leaf {
			if t.Routers == nil {
				t.Routers = Routers{}
			}
			t.Routers[leaf] = router
		}
		if router != source && offered[router] == nil {
			t.Unreachable = append(t.Unreachable, leaf)
			continue
		}
		t.Reached = append(t.Reached, leaf)
		branch = branch[:0]
		for at := router; !t.has(at); {
			s := offered[at]
			if s == nil || len(branch) == len(offered) {
				return nil, fmt.Errorf("the way to %v does not lead back to the source from %v", leaf, at)
			}
			branch, at = append(branch, s), s.From
		}
		for _, s := range slices.Backward(branch) {
			t.into[s.To], t.Segments = len(t.Segments), append(t.Segments, *s)
		}
	}
	return t, nil
}

func (t *Tree) has(router netip.Addr) bool {
	router = t.Routers.Of(router)
	_, ok := t.into[router]
	return ok || router == t.Source
}

// Cost returns the cost of a router from the source; Infinite if it is not on the tree.
func (t *Tree) Cost(router netip.Addr) pcep.Cost {
	router = t.Routers.Of(router)
	if router == t.Source {
		return 0
	}
	if i, ok := t.into[router]; ok {
		return t.Segments[i].Cost
	}
	return pcep.Infinite
}

// Path returns the segments from the source to a router.
func (t *Tree) Path(router netip.Addr) []pcep.Segment { return t.pathUntil(nil, router, nil) }

// pathUntil is Path from the last router that is in known, built in an empty slice.
func (t *Tree) pathUntil(path []pcep.Segment, router netip.Addr, known map[netip.Addr]bool) []pcep.Segment {
	router = t.Routers.Of(router)
	for i, ok := t.into[router]; ok && !known[router]; i, ok = t.into[router] {
		path, router = append(path, t.Segments[i]), t.Segments[i].From
	}
	slices.Reverse(path)
	return path
}

// Domains returns the domains that the path to a router goes through, in order.
func (t *Tree) Domains(router netip.Addr) []pcep.Domain {
	var domains []pcep.Domain
	for _, s := range t.Path(router) {
		domains = append(domains, s.Domain)
		if s.To == t.Routers.Of(router) && s.Enters != (pcep.Domain{}) {
			domains = append(domains, s.Enters)
		}
	}
	return slices.Compact(domains)
}

// Routes returns the route to each of the given leaves that is reached: the first
// router, then for each segment its link and the router at its end. With a shared
// map each route starts where it leaves those before it (RFC 8306 §3.2), and with nil at the source.
func (t *Tree) Routes(leaves []netip.Addr, shared map[netip.Addr]bool) [][]pcep.Hop {
	var (
		routes [][]pcep.Hop
		path   []pcep.Segment
	)
	for _, leaf := range leaves {
		if !t.has(leaf) {
			continue
		}
		start := t.Routers.Of(leaf)
		path = t.pathUntil(path[:0], leaf, shared)
		if len(path) > 0 {
			start = path[0].From
		}
		hops := append(make([]pcep.Hop, 0, 1+2*len(path)), pcep.AddrHop(start))
		for _, s := range path {
			hops = append(hops, s.Link, pcep.AddrHop(s.To))
			if shared != nil {
				shared[s.To] = true
			}
		}
		routes = append(routes, hops)
	}
	return routes
}

// Measure returns a metric's sum over the tree or, for the metric of a path, its highest value at a leaf.
func (t *Tree) Measure(typ pcep.MetricType) uint64 {
	metric, sum, _ := metricOf(typ)
	var total, highest uint64
	at := make([]uint64, len(t.Segments))
	for i, s := range t.Segments {
		own := SegmentMetrics(&s)[metric]
		if parent, ok := t.into[s.From]; ok {
			at[i] = at[parent]
		}
		at[i] += own
		total, highest = total+own, max(highest, at[i])
	}
	if sum {
		return total
	}
	return highest
}

// SegmentMetrics returns a segment's own metrics. It counts as one label.
func SegmentMetrics(s *pcep.Segment) ted.Metrics {
	return ted.Metrics{ted.TE: s.TE, ted.IGP: s.IGP, ted.Hops: uint64(s.Hops), ted.SIDs: 1}
}

// Fits reports whether the path to each leaf is within the bounds.
func (p *Problem) Fits(t *Tree) bool {
	for m, bound := range p.Goal().Bounds {
		if bound != ted.Unbounded && t.Measure(metricTypes[m][0]) > bound {
			return false
		}
	}
	return true
}

// CheckSums refuses a tree that breaks a mandatory bound on its sum. Another tree might keep it, so "no path" could be false.
func (p *Problem) CheckSums(t *Tree) error {
	for _, m := range p.Measures {
		if _, sum, _ := metricOf(m.Type); !sum || !m.Bound || !m.Mandatory {
			continue
		}
		if got := t.Measure(m.Type); got > toUint(float64(m.Value)) {
			return unsupported("the shortest tree has %d of metric type %d, over the bound of %.0f; a bound on a sum cannot steer the search", got, m.Type, m.Value)
		}
	}
	return nil
}
