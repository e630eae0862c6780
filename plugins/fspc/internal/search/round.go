package search

import (
	"context"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// This file is one domain's round of the parallel search. Each function takes the
// entries from a workspace's asked, and puts the answer in its reached.

// askRound sends a round, given the step without its entries.
func (e *Engine) askRound(ctx context.Context, to pcep.Domain, step pcep.Unit, w *workspace) (pcep.Objects, pcep.Stamp, error) {
	w.objects = append(w.objects, step.Objects...).AppendCandidates(w.asked)
	reply, err := e.call(ctx, to, pcep.Unit{RP: step.RP, Objects: w.objects})
	if err == nil {
		w.reached, err = reply.Objects.Candidates(w.reached)
	}
	if err != nil {
		return nil, 0, inDomain(to, err)
	}
	return reply.Objects, reply.RP.Stamp, nil
}

func (e *Engine) ownRound(p *query.Problem, leaves []netip.Addr, w *workspace) (pcep.Stamp, error) {
	v, err := e.view(p)
	if err != nil {
		return 0, err
	}
	w.round(v, leaves, p.Limit)
	return e.stamp(v.Graph), nil
}

func (e *Engine) serveRound(u pcep.Unit) (pcep.Unit, error) {
	g, err := e.Graph()
	if err != nil {
		return u, inDomain(e.Domain, err)
	}
	w := newWorkspace()
	defer w.release()
	w.objects = w.objects.AppendFiltered(u.Objects, g.Knows)
	p, asked, err := readStep(pcep.Unit{RP: u.RP, Objects: w.objects}, w.asked)
	if err != nil {
		return u, err
	}
	w.asked = asked
	v := g.View(&p.Constraints, e.Keys.Reveal)
	w.round(v, p.Leaves, p.Limit)
	w.objects = e.appendForest(w.objects[:0].AppendCandidates(w.reached), v, w)
	reply := query.Answer(u.RP, slices.Clone(w.objects))
	reply.RP.Stamp = e.stamp(g)
	return reply, nil
}

// appendForest adds the paths of the round just run, to the leaves and to the other domains. A domain that
// hides its hops adds none, as it would need path keys for paths that no tree will use.
func (e *Engine) appendForest(s pcep.Objects, v *ted.View, w *workspace) pcep.Objects {
	if e.Hide {
		return s
	}
	w.trace(v, false)
	if len(w.order) > pcep.MaxBranches {
		return s
	}
	w.branchTo = slices.Grow(w.branchTo[:0], len(v.Nodes))[:len(v.Nodes)]
	for _, seed := range w.seeds {
		w.branchTo[seed.Node] = pcep.NoParent
	}
	for i, n := range w.order {
		w.branchTo[n] = uint16(i)
	}
	w.branches = slices.Grow(w.branches, len(w.order))[:len(w.order)]
	for i, n := range w.order {
		b, link := &w.branches[i], w.forest[n].Parent
		b.Segment, b.Parent = segmentTo(v, w.forest, n), w.branchTo[v.From(link)]
		extend(&b.Segment, v, link)
	}
	return s.Append(pcep.Forest{Domain: e.Domain, Branches: w.branches})
}

// round runs a single Dijkstra from all the entries. It answers with what the
// new ones reach best; earlier rounds have returned the rest. It leaves in
// w.ends the routers at which a tree may end or leave the domain.
func (w *workspace) round(v *ted.View, leaves []netip.Addr, limit pcep.Cost) {
	isNew, isLeaf, _ := w.clearMarks(v)
	first := true
	for i := range w.asked {
		entry := &w.asked[i]
		old := entry.Flags&pcep.NodeOnTree != 0
		first = first && !old
		if n, ok := v.Lookup(entry.Node); ok {
			w.seeds, isNew[n] = append(w.seeds, ted.Seed{Node: n, Cost: entry.Cost}), !old
		}
	}
	w.forest = v.DijkstraIn(w.forest, w.seeds, limit)
	w.ends = appendTargets(w.ends, v, leaves, isLeaf)
	var room pcep.VisitRoom
	for _, n := range w.ends {
		node, reach := &v.Nodes[n], w.forest[n]
		ownLeaf := isLeaf[n] && !node.Foreign
		// An exit's cost tells the source's PCE that a costlier entry there needs no round.
		matters := reach.Parent != ted.NoLink || len(node.Domains) > 0
		// The first answer names all the domain's leaves, reached or not.
		if matters && reach.Cost != pcep.Infinite && isNew[reach.Root] || ownLeaf && first {
			c := candidateFor(v, w.forest, n, &room)
			if ownLeaf {
				c.Flags |= pcep.NodeDestination
			}
			w.reached = append(w.reached, c)
		}
	}
	w.ends = slices.DeleteFunc(w.ends, func(n ted.NodeIndex) bool { return !isLeaf[n] && len(v.Nodes[n].Domains) == 0 })
	if first {
		w.reached = append(w.reached, interfacesAmong(v, leaves)...)
	}
}
