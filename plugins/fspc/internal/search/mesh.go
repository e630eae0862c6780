package search

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Mesh is what the source's PCE has learned of the domains' special links, for one set of rules and
// leaves. A pair of routers may have several links: a costlier one stays if it takes less of a bound.
// Searches from any source share a Mesh, and ask the domains only for what it lacks.
// Its methods must not be called at the same time, unless they say so.
type Mesh struct {
	// problem has all the leaves, and any source.
	problem query.Problem
	goal    ted.Goal
	isLeaf  map[netip.Addr]bool

	index   map[netip.Addr]ted.NodeIndex
	routers []meshRouter
	// parts is in the order of discovery, so each comes after the one that named it.
	parts      []*part
	interfaces query.Routers
	frontier   ted.Frontier
}

type meshRouter struct {
	id netip.Addr
	// holders are the domains in which a path may go on from the router.
	holders []*part
}

// part is what one domain has said, all of it under one stamp.
type part struct {
	domain pcep.Domain
	// route leads to its PCE, by peers.
	route []pcep.Domain
	stamp pcep.Stamp
	// err is why it gave no answer. It is not asked again until the next Refresh.
	err error
	// links has an entry once the domain has been asked for it.
	links map[ted.Entry][]specialLink
	// boundary is its routers that are in other domains, and its leaves that are interfaces.
	boundary []pcep.Candidate
	// entrances are the routers at which other domains lead into it.
	entrances []ted.NodeIndex
}

type specialLink struct {
	metrics ted.Metrics
	to      ted.NodeIndex
	// segments is set once a path has needed it.
	segments *[]pcep.Segment
}

// NewMesh returns an empty mesh for the rules of p, and the given leaves.
func NewMesh(p *query.Problem, leaves []netip.Addr) *Mesh {
	m := &Mesh{problem: *p, goal: p.Goal(), isLeaf: map[netip.Addr]bool{}, index: map[netip.Addr]ted.NodeIndex{}}
	m.problem.P2MP, m.problem.Leaves = true, nil
	for _, leaf := range leaves {
		if !m.isLeaf[leaf] {
			m.isLeaf[leaf], m.problem.Leaves = true, append(m.problem.Leaves, leaf)
		}
	}
	return m
}

// HasLeaf reports whether the mesh can find paths to a leaf.
func (m *Mesh) HasLeaf(leaf netip.Addr) bool { return m.isLeaf[leaf] }

func (m *Mesh) router(id netip.Addr) ted.NodeIndex {
	n, known := m.index[id]
	if !known {
		n = ted.NodeIndex(len(m.routers))
		m.index[id], m.routers = n, append(m.routers, meshRouter{id: id})
	}
	return n
}

// ask sends a step to a part's domain, which may be the engine's own.
func (m *Mesh) ask(ctx context.Context, e *Engine, d *part, kind pcep.StepKind, leaves []netip.Addr, objects pcep.Objects) (pcep.Unit, error) {
	u := m.problem.Unit(pcep.Step{Kind: kind, Route: d.route}, leaves, nil)
	u.Objects = append(u.Objects, objects...)
	reply, err := e.serveRouted(ctx, u)
	return reply, inDomain(d.domain, err)
}

// Refresh asks each domain whether it has changed, and asks those that have for their special links again.
// Call it before each use of a mesh that has been kept.
func (m *Mesh) Refresh(ctx context.Context, e *Engine) {
	had := make(map[*part]map[ted.Entry][]specialLink, len(m.parts))
	for _, d := range m.parts {
		had[d] = d.links
	}
	concurrently(m.parts, func(d *part) {
		if len(d.links) == 0 || d.route == nil {
			d.forget()
			return
		}
		reply, err := m.ask(ctx, e, d, pcep.StepLinks, nil, nil)
		if err != nil || reply.RP.Stamp != d.stamp || d.hasKeys() {
			d.forget()
		}
		// The failure of a domain on the route says nothing of this one, which may have another route.
		d.err = nil
		if failed, ok := errors.AsType[*query.DomainError](err); ok && failed.Domain == d.domain {
			d.err = err
		}
	})
	m.link(e)
	var again wants
	for _, d := range m.parts {
		if len(had[d]) > 0 && d.links == nil && d.err == nil && d.route != nil {
			again.of(d).entries = slices.Collect(maps.Keys(had[d]))
		}
	}
	if again != nil {
		m.learn(ctx, e, again)
	}
}

// hasKeys reports whether any segment is a path key, which is held only for a time after its PCE last gave it out.
func (d *part) hasKeys() bool {
	for _, links := range d.links {
		for _, l := range links {
			if l.segments != nil && (*l.segments)[0].Link.Kind == pcep.HopPathKey {
				return true
			}
		}
	}
	return false
}

func (d *part) forget() { d.stamp, d.err, d.links, d.boundary = 0, nil, nil, nil }

// link works out, from what the domains have said, which of them hold each router, and the route to each.
func (m *Mesh) link(e *Engine) {
	for i := range m.routers {
		m.routers[i].holders = m.routers[i].holders[:0]
	}
	byDomain := make(map[pcep.Domain]*part, len(m.parts))
	for _, d := range m.parts {
		byDomain[d.domain], d.route, d.entrances = d, nil, d.entrances[:0]
	}
	reach := func(domain pcep.Domain, by []pcep.Domain, order *[]*part) *part {
		d := byDomain[domain]
		if d == nil {
			d = &part{domain: domain}
			byDomain[domain] = d
		}
		if d.route == nil {
			d.route, *order = append(slices.Clip(by), domain), append(*order, d)
		}
		return d
	}
	var order []*part
	reach(e.Domain, nil, &order)
	m.interfaces = query.Routers{}
	for i := 0; i < len(order); i++ { //nolint:intrange // order grows.
		by := order[i]
		maps.Copy(m.interfaces, query.RoutersIn(by.boundary))
		for _, c := range by.boundary {
			for _, v := range c.Visits {
				d, n := reach(v.Domain, by.route, &order), m.router(c.Node)
				if !slices.Contains(m.routers[n].holders, d) {
					m.routers[n].holders, d.entrances = append(m.routers[n].holders, d), append(d.entrances, n)
				}
			}
		}
	}
	// A domain that only a changed one leads to will be named again, and what it said may still hold.
	for _, d := range m.parts {
		if d.route == nil && d.links != nil {
			order = append(order, d)
		}
	}
	m.parts = order
}

// holders returns the domains in which a path may go on from an entry.
func (m *Mesh) holders(at ted.Entry) []*part {
	holders := m.routers[at.Node].holders
	if at.Head && !slices.Contains(holders, m.parts[0]) {
		return append([]*part{m.parts[0]}, holders...)
	}
	return holders
}

// want is what one domain is asked for in one round.
type want struct {
	*part
	entries []ted.Entry
	used    []usedLink
	reply   pcep.Unit
}

// wants collects a round's questions by domain.
type wants []*want

func (w *wants) of(d *part) *want {
	i := slices.IndexFunc(*w, func(o *want) bool { return o.part == d })
	if i < 0 {
		i, *w = len(*w), append(*w, &want{part: d})
	}
	return (*w)[i]
}

// askAll sends each domain its step. It forgets those that have changed since they last answered, and returns one of them.
func (m *Mesh) askAll(ctx context.Context, e *Engine, all wants, kind pcep.StepKind, leaves []netip.Addr, write func(*want) pcep.Objects) (changed *part) {
	concurrently(all, func(w *want) { w.reply, w.err = m.ask(ctx, e, w.part, kind, leaves, write(w)) })
	for _, w := range all {
		if w.err == nil && w.links != nil && w.reply.RP.Stamp != w.stamp {
			w.forget()
			changed = w.part
		}
	}
	return changed
}

// learn asks for the special links from the wanted entries, and from each other entry of those domains that is known.
func (m *Mesh) learn(ctx context.Context, e *Engine, all wants) (changed *part) {
	for _, w := range all {
		for _, n := range w.entrances {
			if _, asked := w.links[ted.Entry{Node: n}]; !asked && !slices.Contains(w.entries, ted.Entry{Node: n}) {
				w.entries = append(w.entries, ted.Entry{Node: n})
			}
		}
	}
	changed = m.askAll(ctx, e, all, pcep.StepLinks, m.problem.Leaves, func(w *want) (s pcep.Objects) {
		for _, at := range w.entries {
			s = s.Append(pcep.SpecialLinks{From: m.routers[at.Node].id, Head: at.Head})
		}
		return s
	})
	for _, w := range all {
		if w.err == nil {
			w.err = inDomain(w.domain, m.readLinks(w))
		}
	}
	m.link(e)
	return changed
}

func (m *Mesh) readLinks(w *want) error {
	groups, err := pcep.Find[pcep.SpecialLinks](w.reply.Objects)
	lists, bad := pcep.Find[pcep.CandidateList](w.reply.Objects)
	if err := cmp.Or(err, bad); err != nil {
		return err
	}
	d := w.part
	if d.links == nil {
		d.links = map[ted.Entry][]specialLink{}
	}
	d.stamp, d.boundary = w.reply.RP.Stamp, slices.Concat(lists...)
	for _, at := range w.entries {
		d.links[at] = nil
	}
	for _, g := range groups {
		at := ted.Entry{Node: m.router(g.From), Head: g.Head}
		links := slices.Grow(d.links[at], len(g.Links))
		for _, l := range g.Links {
			metrics := ted.Metrics{ted.TE: l.TE, ted.IGP: l.IGP, ted.Hops: uint64(max(l.Hops, 1)), ted.SIDs: uint64(l.SIDs)}
			if max(l.TE, l.IGP) <= pcep.Infinite.Metric() { // so that no sum overflows
				links = append(links, specialLink{metrics: metrics, to: m.router(l.To)})
			}
		}
		d.links[at] = links
	}
	return nil
}
