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

	// offers numbers the routers that any segment given to NewTree ends at. placed
	// has, by that number, the index in Segments or offTree.
	offers map[netip.Addr]int32
	placed []int32
	// parents has the index of the segment before each, or offTree at the source.
	parents []int32
}

const offTree = -1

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
	t := &Tree{Source: source, offers: make(map[netip.Addr]int32, count)}
	offered := make([]*pcep.Segment, 0, count)
	for _, segments := range lists {
		for i := range segments {
			s := &segments[i]
			if kind := s.Link.Kind; kind != pcep.HopPrefix && kind != pcep.HopUnnumbered && kind != pcep.HopPathKey || s.Domain == (pcep.Domain{}) {
				return nil, fmt.Errorf("the segment to %v names no link or no domain", s.To)
			}
			if n, seen := t.offers[s.To]; !seen {
				t.offers[s.To], offered = int32(len(offered)), append(offered, s)
			} else if other := offered[n]; other.Cost != s.Cost {
				return nil, fmt.Errorf("%v and %v disagree on the cost of %v", other.Domain, s.Domain, s.To)
			}
		}
	}
	t.Segments, t.parents = make([]pcep.Segment, 0, len(offered)), make([]int32, 0, len(offered))
	t.placed = slices.Repeat([]int32{offTree}, len(offered))
	var branch []int32
	for _, leaf := range leaves {
		router := r.Of(leaf)
		if router != leaf {
			if t.Routers == nil {
				t.Routers = Routers{}
			}
			t.Routers[leaf] = router
		}
		if _, ok := t.offers[router]; !ok && router != source {
			t.Unreachable = append(t.Unreachable, leaf)
			continue
		}
		t.Reached = append(t.Reached, leaf)
		branch = branch[:0]
		parent := int32(offTree)
		for at := router; at != source; {
			n, ok := t.offers[at]
			if ok && t.placed[n] != offTree {
				parent = t.placed[n]
				break
			}
			if !ok || len(branch) == len(offered) {
				return nil, fmt.Errorf("the way to %v does not lead back to the source from %v", leaf, at)
			}
			branch, at = append(branch, n), offered[n].From
		}
		for _, n := range slices.Backward(branch) {
			t.placed[n] = int32(len(t.Segments))
			t.Segments, t.parents, parent = append(t.Segments, *offered[n]), append(t.parents, parent), t.placed[n]
		}
	}
	return t, nil
}

// segmentTo returns the index of the segment that ends at a router, or offTree.
func (t *Tree) segmentTo(router netip.Addr) (int, bool) {
	n, ok := t.offers[router]
	if !ok {
		return offTree, false
	}
	return int(t.placed[n]), t.placed[n] != offTree
}

func (t *Tree) has(router netip.Addr) bool {
	router = t.Routers.Of(router)
	_, ok := t.segmentTo(router)
	return ok || router == t.Source
}

// Cost returns the cost of a router from the source; Infinite if it is not on the tree.
func (t *Tree) Cost(router netip.Addr) pcep.Cost {
	router = t.Routers.Of(router)
	if router == t.Source {
		return 0
	}
	if i, ok := t.segmentTo(router); ok {
		return t.Segments[i].Cost
	}
	return pcep.Infinite
}

// Path returns the segments from the source to a router.
func (t *Tree) Path(router netip.Addr) (path []pcep.Segment) {
	for i, _ := t.segmentTo(t.Routers.Of(router)); i != offTree; i = int(t.parents[i]) {
		path = append(path, t.Segments[i])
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
	isShared := func(segment int) bool {
		router := t.Segments[segment].To
		was := shared[router]
		if shared != nil {
			shared[router] = true
		}
		return was
	}
	var routes [][]pcep.Hop
	for _, leaf := range leaves {
		if t.has(leaf) {
			routes = append(routes, t.route(nil, leaf, isShared))
		}
	}
	return routes
}

// route returns a reached leaf's route, in the memory of hops. It asks isShared about each
// segment from the leaf back, and starts the route at the end of the first that is.
func (t *Tree) route(hops []pcep.Hop, leaf netip.Addr, isShared func(segment int) bool) []pcep.Hop {
	router := t.Routers.Of(leaf)
	hops = append(hops[:0], pcep.AddrHop(router))
	for i, _ := t.segmentTo(router); i != offTree && !isShared(i); i = int(t.parents[i]) {
		hops = append(hops, t.Segments[i].Link, pcep.AddrHop(t.Segments[i].From))
	}
	slices.Reverse(hops)
	return hops
}

// Measure returns a metric's sum over the tree or, for the metric of a path, its highest value at a leaf.
func (t *Tree) Measure(typ pcep.MetricType) uint64 {
	metric, sum, _ := metricOf(typ)
	var total, highest uint64
	at := make([]uint64, len(t.Segments))
	for i, s := range t.Segments {
		own := SegmentMetrics(&s)[metric]
		if parent, ok := t.segmentTo(s.From); ok {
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
