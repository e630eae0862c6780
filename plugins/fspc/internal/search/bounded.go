package search

import (
	"cmp"
	"context"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// This file is the searches over a Mesh.

// Found is a path to one leaf, or why none is known.
type Found struct {
	Reached  bool
	Segments []pcep.Segment
	// Cost is by the metric that is minimised.
	Cost uint64
	Err  error
}

// usedLink is a special link that a path takes.
type usedLink struct {
	*specialLink
	part *part
	from ted.Entry
}

// way is a Found before its special links are expanded.
type way struct {
	reached bool
	links   []usedLink
	err     error
}

// Paths finds the cheapest path within the bounds to each of some of the mesh's leaves, from a router of the engine's domain.
func (m *Mesh) Paths(ctx context.Context, e *Engine, source netip.Addr, leaves []netip.Addr) []Found {
	found := make([]Found, len(leaves))
	for i, w := range m.expandedWays(ctx, e, source, leaves) {
		if found[i].Err = w.err; w.err == nil && w.reached {
			found[i] = m.found(w.segments())
		}
	}
	return found
}

// found gives each segment of a path its cost from the source.
func (m *Mesh) found(segments []pcep.Segment) Found {
	f := Found{Reached: true, Segments: segments}
	for i := range segments {
		f.Cost += query.SegmentMetrics(&segments[i])[m.goal.Minimise]
		segments[i].Cost = pcep.CostLimit(f.Cost)
	}
	return f
}

func (m *Mesh) expandedWays(ctx context.Context, e *Engine, source netip.Addr, leaves []netip.Addr) []way {
	if m.parts == nil {
		m.link(e)
	}
	for changes := 0; ; {
		ways, unknown := m.explore(source, leaves)
		var changed *part
		if unknown != nil {
			changed = m.learn(ctx, e, unknown)
		} else if changed = m.expand(ctx, e, ways); changed == nil {
			return ways
		}
		var err error
		if changed != nil {
			changes++
			m.link(e)
			if changes == attempts {
				err = inDomain(changed.domain, errChanged)
			}
		}
		if len(m.routers) > ted.MaxPaths {
			err = inDomain(e.Domain, ted.ErrTooManyPaths)
		}
		if err != nil {
			return slices.Repeat([]way{{err: err}}, len(leaves))
		}
	}
}

// explore searches the special links that are known. If a domain may have more that matter, it returns what to ask.
func (m *Mesh) explore(source netip.Addr, leaves []netip.Addr) (ways []way, unknown wants) {
	ways = make([]way, len(leaves))
	waiting := make(map[ted.NodeIndex][]int, len(leaves))
	for i, leaf := range leaves {
		n := m.router(m.interfaces.Of(leaf))
		waiting[n] = append(waiting[n], i)
	}
	var (
		f = &m.frontier
		// crossings holds each pair of a domain and an entry that was tried. A path's Step is an index of it.
		crossings = []usedLink{{}}
		// failure is that of the cheapest entry into a failed domain. It leaves all that costs more in doubt.
		failure     error
		failureCost uint64
	)
	from := m.router(source)
	f.Reset(m.goal, len(m.routers), from)
	for i := f.Next(); i != ted.NoPath && len(waiting) > 0; i = f.Next() {
		p := f.Paths[i]
		if failure != nil && p.Metrics[m.goal.Minimise] > failureCost {
			break
		}
		if arrived, ok := waiting[p.Node]; ok {
			for _, leaf := range arrived {
				ways[leaf] = way{reached: true, links: m.linksTo(i, crossings)}
			}
			delete(waiting, p.Node)
		}
		at := ted.Entry{Node: p.Node, Head: p.Parent == ted.NoPath}
		for _, d := range m.holders(at) {
			links, asked := d.links[at]
			switch {
			case len(waiting) == 0:
			case d == crossings[p.Step].part: // its special links already hold whatever it could add
			case !asked && d.err != nil && failure == nil:
				failure, failureCost = d.err, p.Metrics[m.goal.Minimise]
			case !asked && d.err == nil && !slices.Contains(unknown.of(d).entries, at):
				w := unknown.of(d)
				w.entries = append(w.entries, at)
			case asked:
				crossings = append(crossings, usedLink{part: d, from: at})
				for l := range links {
					metrics := p.Metrics.Add(links[l].metrics)
					f.Offer(links[l].to, &metrics, i, int32(len(crossings)-1))
				}
			}
		}
	}
	failure = cmp.Or(failure, inDomain(m.parts[0].domain, f.Err()))
	for _, missed := range waiting {
		for _, leaf := range missed {
			ways[leaf].err = failure
		}
	}
	return ways, unknown
}

// linksTo returns the special links of a path of the frontier.
func (m *Mesh) linksTo(end ted.PathIndex, crossings []usedLink) []usedLink {
	var used []usedLink
	for p := &m.frontier.Paths[end]; p.Parent != ted.NoPath; p = &m.frontier.Paths[p.Parent] {
		u, before := crossings[p.Step], m.frontier.Paths[p.Parent].Metrics
		links := u.part.links[u.from]
		u.specialLink = &links[slices.IndexFunc(links, func(l specialLink) bool { return l.to == p.Node && before.Add(l.metrics) == p.Metrics })]
		used = append(used, u)
	}
	slices.Reverse(used)
	return used
}

// expand asks for the segments of the ways' special links, where the mesh lacks them. It returns a domain that has changed, if any has.
func (m *Mesh) expand(ctx context.Context, e *Engine, ways []way) (changed *part) {
	var all wants
	wanted := map[*specialLink]bool{}
	for _, w := range ways {
		for _, l := range w.links {
			if l.segments == nil && l.part.err == nil && !wanted[l.specialLink] {
				want := all.of(l.part)
				wanted[l.specialLink], want.used = true, append(want.used, l)
			}
		}
	}
	changed = m.askAll(ctx, e, all, pcep.StepSegments, nil, func(w *want) (s pcep.Objects) {
		for _, l := range w.used {
			link := pcep.SpecialLink{To: m.routers[l.to].id, TE: l.metrics[ted.TE], IGP: l.metrics[ted.IGP], Hops: uint32(l.metrics[ted.Hops]), SIDs: uint32(l.metrics[ted.SIDs])}
			s = s.Append(pcep.SpecialLinks{From: m.routers[l.from.Node].id, Head: l.from.Head, Links: []pcep.SpecialLink{link}})
		}
		return s
	})
	if changed != nil {
		return changed
	}
	for _, w := range all {
		if w.err == nil {
			w.err = inDomain(w.domain, m.readSegments(w))
		}
	}
	for i, w := range ways {
		if at := slices.IndexFunc(w.links, func(l usedLink) bool { return l.segments == nil }); at >= 0 {
			ways[i].err = w.links[at].part.err
		}
	}
	return nil
}

func (m *Mesh) readSegments(w *want) error {
	segments, err := w.reply.Objects.Segments(nil)
	for _, l := range w.used {
		end := 1 + slices.IndexFunc(segments, func(s pcep.Segment) bool { return s.To == m.routers[l.to].id })
		if end == 0 {
			return cmp.Or(err, errChanged)
		}
		l.segments, segments = new(segments[:end]), segments[end:]
	}
	return nil
}

func (w way) segments() []pcep.Segment {
	count := 0
	for _, l := range w.links {
		count += len(*l.segments)
	}
	segments := make([]pcep.Segment, 0, count)
	for _, l := range w.links {
		segments = append(segments, *l.segments...)
	}
	return segments
}

// tree joins the paths to a problem's leaves. Under a second bound, the cheapest paths to two leaves may
// part and meet again. No tree then need be the cheapest to both, and the request is refused.
func (m *Mesh) tree(ctx context.Context, e *Engine, p *query.Problem) (*query.Tree, error) {
	var (
		paths  [][]pcep.Segment
		hidden bool
	)
	for _, f := range m.Paths(ctx, e, p.Source, p.Leaves) {
		if f.Err != nil {
			return nil, f.Err
		}
		paths = append(paths, f.Segments)
		hidden = hidden || slices.ContainsFunc(f.Segments, func(s pcep.Segment) bool { return s.Link.Kind == pcep.HopPathKey })
	}
	t, err := m.interfaces.NewTree(p.Source, p.Leaves, paths...)
	if len(paths) > 1 && (err != nil || hidden || !p.Fits(t)) {
		return nil, pcep.Errorf(pcep.UnsupportedParameter, "within the bounds, the cheapest paths to the leaves may part and meet again, and so are no tree")
	}
	return t, inDomain(e.Domain, err)
}
