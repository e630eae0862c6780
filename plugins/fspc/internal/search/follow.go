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

// Follow returns the path that a label stack takes from a source in the engine's domain. The leaf is not
// reached if the labels lead elsewhere, or break the mesh's rules or bounds. Calls of Follow may overlap each other.
func (m *Mesh) Follow(ctx context.Context, e *Engine, source, leaf netip.Addr, labels []pcep.Hop) Found {
	var (
		path    []pcep.Segment
		failure error
	)
	// holders are the domains that hold the router at. The first few of them have been tried.
	at, holders := source, []*part{{domain: e.Domain, route: []pcep.Domain{e.Domain}}}
	for tried := 0; len(path) < len(labels); tried++ {
		if tried == len(holders) {
			return Found{Err: failure}
		}
		d := holders[tried]
		segments, others, err := m.followIn(ctx, e, d, pcep.SpecialLinks{From: at, Head: path == nil}, labels[len(path):])
		failure = cmp.Or(failure, err)
		if len(segments) > 0 {
			path, at, failure = append(path, segments...), last(segments).To, nil
			holders, tried = []*part{d}, 0
		}
		for _, other := range others {
			if !slices.ContainsFunc(holders, func(h *part) bool { return h.domain == other }) {
				route := d.route
				if again := slices.Index(route, other); again >= 0 {
					route = route[:again]
				}
				holders = append(holders, &part{domain: other, route: append(slices.Clip(route), other)})
			}
		}
	}
	var sum ted.Metrics
	for i := range path {
		sum = sum.Add(query.SegmentMetrics(&path[i]))
	}
	if at != m.interfaces.Of(leaf) || !sum.Within(&m.goal.Bounds) {
		return Found{}
	}
	return m.found(path)
}

// followIn asks one domain how far it takes some labels, and which other domains hold the router at which it stops.
func (m *Mesh) followIn(ctx context.Context, e *Engine, d *part, from pcep.SpecialLinks, labels []pcep.Hop) ([]pcep.Segment, []pcep.Domain, error) {
	for _, known := range m.parts {
		if known.domain != d.domain {
			continue
		}
		if known.err != nil { // nobody waits for it twice
			return nil, nil, known.err
		}
		if segments, others := m.followKnown(known, from, labels); segments != nil {
			return segments, others, nil
		}
	}
	reply, err := m.ask(ctx, e, d, pcep.StepFollow, nil, pcep.Objects(nil).Append(from).Append(pcep.Route{Class: pcep.ClassERO, Hops: labels}))
	if err != nil {
		return nil, nil, err
	}
	segments, err := reply.Objects.Segments(nil)
	end, bad := reply.Objects.Candidates(nil)
	if err != nil || bad != nil || len(end) != 1 {
		return nil, nil, inDomain(d.domain, cmp.Or(err, bad))
	}
	var others []pcep.Domain
	for _, v := range end[0].Visits {
		others = append(others, v.Domain)
	}
	return segments, others, nil
}

// followKnown is followIn for labels that are those of a special link, which they end with or leave the domain by.
func (m *Mesh) followKnown(d *part, from pcep.SpecialLinks, labels []pcep.Hop) (segments []pcep.Segment, others []pcep.Domain) {
	n, known := m.index[from.From]
	if !known {
		return nil, nil
	}
	for _, l := range d.links[ted.Entry{Node: n, Head: from.Head}] {
		if l.segments == nil || len(*l.segments) > len(labels) {
			continue
		}
		own := *l.segments
		whole := len(own) == len(labels) || last(own).Enters != pcep.Domain{}
		if whole && slices.EqualFunc(own, labels[:len(own)], func(s pcep.Segment, label pcep.Hop) bool { return s.SID == label.ID }) {
			for _, holder := range m.routers[l.to].holders {
				others = append(others, holder.domain)
			}
			return own, others
		}
	}
	return nil, nil
}
