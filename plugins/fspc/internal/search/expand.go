package search

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// finder returns a node's entry in a result path list, or nil.
type finder func(netip.Addr) *pcep.Candidate

func byNode(list []pcep.Candidate) finder {
	index := make(map[netip.Addr]*pcep.Candidate, len(list))
	for i := range list {
		index[list[i].Node] = &list[i]
	}
	return func(node netip.Addr) *pcep.Candidate { return index[node] }
}

// onPaths returns the entries that lie on the paths to the leaves that are reached.
func onPaths(leaves []*pcep.Candidate, find finder) ([]pcep.Candidate, error) {
	taken := make(map[*pcep.Candidate]bool, 2*len(leaves))
	var order []*pcep.Candidate
	for _, c := range leaves {
		for c.Cost != pcep.Infinite && !taken[c] {
			taken[c], order = true, append(order, c)
			if c.Flags&pcep.NodeSource != 0 {
				break
			}
			previous := find(c.Previous)
			if previous == nil {
				return nil, fmt.Errorf("%w: %v follows %v, which is not on the result path list", pcep.ErrMalformed, c.Node, c.Previous)
			}
			c = previous
		}
	}
	needed := make([]pcep.Candidate, len(order))
	for i, c := range order {
		needed[i] = *c
	}
	return needed, nil
}

// expansion is one domain's part of the tree.
type expansion struct {
	domain pcep.Domain
	// Its asked holds the routers to reach and, marked NodeOnTree, those to start from.
	*workspace
	sample *pcep.Candidate // any one that this domain found
	stamp  pcep.Stamp
	err    error
}

// expandAll turns the special links of a result path list into a tree of hops.
// Each domain expands all of its own at once, as one forest: expanded one by one,
// two equal paths could part and meet again. A domain is not asked if its last answer holds that forest.
func (e *Engine) expandAll(ctx context.Context, p *query.Problem, found []pcep.Candidate, routers query.Routers, mode Mode, stamps stampSet, answers lastAnswers) (*query.Tree, error) {
	var all []*expansion
	defer func() {
		for _, x := range all {
			x.release()
		}
	}()
	byDomain := map[pcep.Domain]*expansion{}
	for i := range found {
		if c := &found[i]; c.Flags&pcep.NodeSource == 0 {
			x := byDomain[c.Via]
			if x == nil {
				x = &expansion{domain: c.Via, workspace: newWorkspace(), sample: c}
				byDomain[c.Via], all = x, append(all, x)
			}
			x.asked = append(x.asked, pcep.Candidate{Node: c.Node, Cost: c.Cost})
		}
	}
	for i := range found {
		c := &found[i]
		for _, v := range c.Visits {
			if x := byDomain[v.Domain]; x != nil && (v.Domain != c.Via || c.Flags&pcep.NodeSource != 0) {
				x.asked = append(x.asked, pcep.Candidate{Node: c.Node, Cost: c.Cost, Flags: pcep.NodeOnTree})
			}
		}
	}

	var find finder
	if mode == Sequential {
		find = byNode(found)
	}
	var unknown []*expansion
	for _, x := range all {
		// Without one stamp throughout, the domain's earlier answers are of another topology.
		if x.stamp = stamps[x.domain]; x.stamp == 0 || !x.takeFrom(answers[x.domain]) {
			x.segments, unknown = x.segments[:0], append(unknown, x)
		}
	}
	concurrently(unknown, func(x *expansion) {
		route := []pcep.Domain{e.Domain, x.domain}
		if mode == Sequential {
			route, x.err = routeTo(x.sample, x.domain, find)
		}
		if x.err == nil {
			x.stamp, x.err = e.askExpansion(ctx, p, route, x.workspace)
		}
		if x.err == nil && !x.reaches(x.costs()) {
			x.err = errChanged
		}
	})
	parts := make([][]pcep.Segment, 0, len(all))
	for _, x := range all {
		if x.err != nil {
			return nil, inDomain(x.domain, x.err)
		}
		parts = append(parts, x.segments)
		stamps.note(x.domain, x.stamp)
	}
	tree, err := routers.NewTree(p.Source, p.Leaves, parts...)
	if err != nil {
		return nil, inDomain(e.Domain, fmt.Errorf("%w, or a neighbour's did: %w", errChanged, err))
	}
	return tree, nil
}

// takeFrom fills x.segments from the forest in a domain's answer, and reports whether they will do.
// They may not, where a tie has made a path start at an entry that is off the tree.
func (x *expansion) takeFrom(answer pcep.Objects) bool {
	costs := x.costs()
	segments, entries, err := answer.ForestPaths(x.segments, x.entries, func(router netip.Addr) bool {
		_, wanted := costs[router]
		return wanted
	})
	if err != nil {
		return false
	}
	x.segments, x.entries = segments, entries
	for _, entry := range entries {
		if !slices.ContainsFunc(x.asked, func(c pcep.Candidate) bool { return c.Node == entry && c.Flags&pcep.NodeOnTree != 0 }) {
			return false
		}
	}
	return x.reaches(costs)
}

// costs returns those that the search found for the routers to reach.
func (x *expansion) costs() map[netip.Addr]pcep.Cost {
	clear(x.wanted)
	for i := range x.asked {
		if c := &x.asked[i]; c.Flags&pcep.NodeOnTree == 0 {
			x.wanted[c.Node] = c.Cost
		}
	}
	return x.wanted
}

// reaches reports whether the segments reach each router at its cost. It empties costs if so.
func (x *expansion) reaches(costs map[netip.Addr]pcep.Cost) bool {
	for i := range x.segments {
		if cost, ok := costs[x.segments[i].To]; ok && cost == x.segments[i].Cost {
			delete(costs, x.segments[i].To)
		}
	}
	return len(costs) == 0
}

// askExpansion fills w.segments.
func (e *Engine) askExpansion(ctx context.Context, p *query.Problem, route []pcep.Domain, w *workspace) (pcep.Stamp, error) {
	if last(route) == e.Domain {
		return e.expand(p, w)
	}
	step := writeStep(p, pcep.Step{Kind: pcep.StepExpand, Route: route}, nil, w.asked, w.objects)
	w.objects = step.Objects
	reply, err := e.relay(ctx, step)
	if err == nil {
		w.segments, err = reply.Objects.Segments(w.segments)
	}
	return reply.RP.Stamp, err
}

// relay passes a step down its route.
func (e *Engine) relay(ctx context.Context, u pcep.Unit) (pcep.Unit, error) {
	next, ok := e.nextHop(u.RP.Step.Route)
	if !ok {
		return u, inDomain(last(u.RP.Step.Route), errNoRoute)
	}
	u.RP.Step.Depth++
	return e.call(ctx, next, u)
}

// serveRouted answers a step that is for the last domain of its route, or relays it.
func (e *Engine) serveRouted(ctx context.Context, u pcep.Unit) (pcep.Unit, error) {
	if err := checkRoute(u.RP.Step); err != nil {
		return u, err
	}
	if last(u.RP.Step.Route) != e.Domain {
		return e.relay(ctx, u)
	}
	if u.RP.Step.Kind != pcep.StepExpand {
		return e.serveMesh(u)
	}
	w := newWorkspace()
	defer w.release()
	p, asked, err := readStep(u, w.asked)
	if err != nil {
		return u, err
	}
	w.asked = asked
	stamp, err := e.expand(p, w)
	reply := query.Answer(u.RP, query.AppendSegments(make(pcep.Objects, 0, 80*len(w.segments)), w.segments))
	reply.RP.Stamp = stamp
	return reply, err
}

// expand fills w.segments with this domain's: the forest from the entries to the other routers of w.asked.
func (e *Engine) expand(p *query.Problem, w *workspace) (pcep.Stamp, error) {
	v, err := e.view(p)
	if err != nil {
		return 0, err
	}
	for i := range w.asked {
		c := &w.asked[i]
		if n, ok := v.Lookup(c.Node); ok && c.Flags&pcep.NodeOnTree != 0 {
			w.seeds = append(w.seeds, ted.Seed{Node: n, Cost: c.Cost})
		} else if ok {
			w.ends = append(w.ends, n)
		}
	}
	w.forest = v.DijkstraIn(w.forest, w.seeds, p.Limit)
	visible := w.trace(v, e.Hide)
	for _, n := range w.order {
		if visible[n] {
			s, err := e.segment(p, v, w.forest, visible, n)
			if err != nil {
				return 0, inDomain(e.Domain, err)
			}
			w.segments = append(w.segments, s)
		}
	}
	return e.stamp(v.Graph), nil
}

// trace lists in w.order the routers on the paths to w.ends, but for the entries. It marks those at
// which a segment ends: wherever the tree ends or branches, and wherever another domain could join it.
// With nothing to hide, that is every router.
func (w *workspace) trace(v *ted.View, hide bool) (visible []bool) {
	used, visible, hasChild := w.clearMarks(v)
	for _, n := range w.ends {
		for visible[n] = true; !used[n] && w.forest[n].Parent != ted.NoLink; {
			used[n], w.order = true, append(w.order, n)
			n = v.From(w.forest[n].Parent)
			visible[n] = visible[n] || !hide || hasChild[n] || v.IsBoundary(n) || w.forest[n].Parent == ted.NoLink
			hasChild[n] = true
		}
	}
	return visible
}

// segment returns the segment that ends at the router end.
func (e *Engine) segment(p *query.Problem, v *ted.View, forest ted.Forest, visible []bool, end ted.NodeIndex) (pcep.Segment, error) {
	s := segmentTo(v, forest, end)
	hide := e.Hide && !v.Nodes[end].Foreign // both sides know a link between them
	var hops []pcep.Hop
	for n := end; n == end || !visible[n]; n = v.From(forest[n].Parent) {
		extend(&s, v, forest[n].Parent)
		if hide {
			hops = append(hops, pcep.AddrHop(v.Nodes[n].ID), s.Link)
		}
	}
	if !hide {
		return s, nil
	}
	hops = append(hops, pcep.AddrHop(s.From))
	slices.Reverse(hops)
	return e.hide(p, s, hops)
}

// segmentTo returns a segment that ends at a router, and has no link yet.
func segmentTo(v *ted.View, forest ted.Forest, end ted.NodeIndex) pcep.Segment {
	s := pcep.Segment{To: v.Nodes[end].ID, Domain: v.Domain, Cost: forest[end].Cost, Old: true, Kept: true}
	if others := v.Others(end); v.Nodes[end].Foreign && len(others) > 0 {
		s.Enters = others[0]
	}
	return s
}

// extend puts a link at the start of a segment.
func extend(s *pcep.Segment, v *ted.View, link ted.LinkIndex) {
	l, use := &v.Links[link], v.Use(link)
	s.From, s.Link, s.SID = l.From, l.Name(), l.SID
	s.TE, s.IGP, s.Hops = s.TE+uint64(l.TE), s.IGP+uint64(l.IGP), s.Hops+1
	s.Old, s.Kept = s.Old && use != ted.Unused, s.Kept && use == ted.Kept
}

// hide puts a segment's hops behind a path key, and keeps back the metrics that the problem does not need.
func (e *Engine) hide(p *query.Problem, s pcep.Segment, hops []pcep.Hop) (pcep.Segment, error) {
	key, err := e.Keys.Hide(hops)
	s.Link, s.SID = key, 0
	if !p.Needs(ted.TE) {
		s.TE = 0
	}
	if !p.Needs(ted.IGP) {
		s.IGP = 0
	}
	if !p.Needs(ted.Hops) {
		s.Hops = 0
	}
	return s, err
}
