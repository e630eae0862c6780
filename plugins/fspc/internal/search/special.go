package search

import (
	"errors"
	"math"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// This file is a domain's answers to the steps of a Mesh.

var errHiddenSIDs = errors.New("it hides its hops, and an SR path cannot hold a path key")

// MayPass reports whether a domain's failure may end by itself. Another PCE's error arrives as text.
func MayPass(e *query.DomainError) bool {
	return e.Err.Error() != errHiddenSIDs.Error() && e.Err.Error() != ted.ErrTooManyPaths.Error()
}

func (e *Engine) serveMesh(u pcep.Unit) (pcep.Unit, error) {
	p, err := query.ParseStep(u)
	if err != nil {
		return u, err
	}
	entries, err := pcep.Find[pcep.SpecialLinks](u.Objects)
	if err != nil {
		return u, err
	}
	v, err := e.view(p)
	if err != nil {
		return u, err
	}
	var objects pcep.Objects
	switch {
	case len(entries) == 0: // only the stamp is wanted
	case u.RP.Step.Kind == pcep.StepLinks:
		objects, err = e.specialLinks(p, v, entries)
	case u.RP.Step.Kind == pcep.StepSegments:
		objects, err = e.segmentsOf(p, v, entries)
	default:
		objects, err = e.follow(v, entries[0], u.Objects)
	}
	reply := query.Answer(u.RP, objects)
	reply.RP.Stamp = e.stamp(v.Graph)
	return reply, inDomain(e.Domain, err)
}

// specialLinks answers StepLinks. From each entry, it gives every special link that no other covers.
// Then it lists the routers that are in other domains, and the leaves that are interfaces.
func (e *Engine) specialLinks(p *query.Problem, v *ted.View, entries []pcep.SpecialLinks) (pcep.Objects, error) {
	list := interfacesAmong(v, p.Leaves)
	isEnd := make([]bool, len(v.Nodes))
	for _, leaf := range p.Leaves {
		if n, ok := v.Owner(leaf); ok {
			isEnd[n] = true
		}
	}
	for _, n := range v.Boundary {
		if len(v.Others(n)) > 0 {
			list, isEnd[n] = append(list, boundaryCandidate(v, n)), true
		}
	}
	var (
		objects pcep.Objects
		links   []pcep.SpecialLink
	)
	goal := p.Goal()
	for _, entry := range entries {
		n, ok := v.Lookup(entry.From)
		if !ok {
			continue
		}
		c, err := v.Cross(ted.Entry{Node: n, Head: entry.Head}, goal)
		if err != nil {
			return nil, err
		}
		links = links[:0]
		for i := range c.Paths[1:] {
			if path := &c.Paths[1+i]; isEnd[path.Node] {
				links = append(links, e.specialLink(p, v, path))
			}
		}
		for entry.Links = range slices.Chunk(links, pcep.MaxSpecialLinks) {
			objects = objects.Append(entry)
		}
	}
	return objects.AppendCandidates(list), nil
}

// boundaryCandidate names a router, and the other domains that hold it.
func boundaryCandidate(v *ted.View, n ted.NodeIndex) pcep.Candidate {
	c := pcep.Candidate{Node: v.Nodes[n].ID, Cost: pcep.Infinite}
	for _, d := range v.Others(n) {
		c.Visits = append(c.Visits, pcep.Visit{Domain: d, By: v.Domain})
	}
	return c
}

// specialLink says of a path what other domains may know.
func (e *Engine) specialLink(p *query.Problem, v *ted.View, path *ted.Path) pcep.SpecialLink {
	m := path.Metrics
	for metric := range m {
		if e.Hide && !p.Needs(ted.Metric(metric)) {
			m[metric] = 0
		}
	}
	return pcep.SpecialLink{To: v.Nodes[path.Node].ID, TE: m[ted.TE], IGP: m[ted.IGP], Hops: uint32(max(m[ted.Hops], 1)), SIDs: uint32(m[ted.SIDs])}
}

// segmentsOf answers StepSegments: the segments of each special link, in order. If a link is
// no longer there it gives nothing, and the stamp says why.
func (e *Engine) segmentsOf(p *query.Problem, v *ted.View, entries []pcep.SpecialLinks) (pcep.Objects, error) {
	var segments []pcep.Segment
	goal := p.Goal()
	for _, entry := range entries {
		n, ok := v.Lookup(entry.From)
		if !ok {
			return nil, nil
		}
		c, err := v.Cross(ted.Entry{Node: n, Head: entry.Head}, goal)
		if err != nil {
			return nil, err
		}
		for _, link := range entry.Links {
			to, _ := v.Lookup(link.To)
			end := slices.IndexFunc(c.Paths, func(path ted.Path) bool { return path.Node == to && e.specialLink(p, v, &path) == link })
			if end < 0 {
				return nil, nil
			}
			own, err := e.segmentsOfLegs(p, v, c.Legs(ted.PathIndex(end)))
			if err != nil {
				return nil, err
			}
			segments = append(segments, own...)
		}
	}
	return query.AppendSegments(nil, segments), nil
}

func (e *Engine) segmentsOfLegs(p *query.Problem, v *ted.View, legs []ted.Leg) ([]pcep.Segment, error) {
	segments, inside := make([]pcep.Segment, len(legs)), 0
	for i, leg := range legs {
		segments[i] = e.segmentOfLeg(v, leg)
		if !v.Nodes[leg.To].Foreign { // both sides know a link between them
			inside++
		}
	}
	if !e.Hide || inside == 0 {
		return segments, nil
	}
	if p.SR {
		return nil, errHiddenSIDs
	}
	s := pcep.Segment{From: segments[0].From, To: segments[inside-1].To, Domain: e.Domain, Old: true, Kept: true}
	hops := []pcep.Hop{pcep.AddrHop(s.From)}
	for _, part := range segments[:inside] {
		s.TE, s.IGP, s.Hops = s.TE+part.TE, s.IGP+part.IGP, s.Hops+part.Hops
		s.Old, s.Kept = s.Old && part.Old, s.Kept && part.Kept
		hops = append(hops, part.Link, pcep.AddrHop(part.To))
	}
	s, err := e.hide(p, s, hops)
	return slices.Replace(segments, 0, inside, s), err
}

func (e *Engine) segmentOfLeg(v *ted.View, leg ted.Leg) pcep.Segment {
	s := pcep.Segment{
		From: v.Nodes[leg.From].ID, To: v.Nodes[leg.To].ID, Domain: e.Domain, SID: leg.Label,
		TE: leg.Metrics[ted.TE], IGP: leg.Metrics[ted.IGP], Hops: uint16(min(leg.Metrics[ted.Hops], math.MaxUint16)),
	}
	if leg.Link == ted.NoLink {
		s.Link = pcep.AddrHop(s.To)
		s.Link.Loose = true
		return s
	}
	s.Link, s.Old, s.Kept = v.Links[leg.Link].Name(), v.Use(leg.Link) != ted.Unused, v.Use(leg.Link) == ted.Kept
	if others := v.Others(leg.To); v.Nodes[leg.To].Foreign && len(others) > 0 {
		s.Enters = others[0]
	}
	return s
}

// follow answers StepFollow: a segment for each label from the first, as far as this domain allows them,
// and the router at which they end.
func (e *Engine) follow(v *ted.View, entry pcep.SpecialLinks, objects pcep.Objects) (pcep.Objects, error) {
	var labels []pcep.Hop
	for o := range objects.All() {
		if o.Class == pcep.ClassERO {
			body, err := o.Decode()
			if err != nil {
				return nil, err
			}
			labels = body.(pcep.Route).Hops
		}
	}
	n, ok := v.Lookup(entry.From)
	if !ok {
		return nil, nil
	}
	var segments []pcep.Segment
	for i, label := range labels {
		leg, ok := v.Follow(ted.Entry{Node: n, Head: entry.Head && i == 0}, label.ID)
		if !ok || e.Hide && !v.Nodes[leg.To].Foreign {
			break
		}
		segments, n = append(segments, e.segmentOfLeg(v, leg)), leg.To
	}
	return query.AppendSegments(nil, segments).AppendCandidates([]pcep.Candidate{boundaryCandidate(v, n)}), nil
}
