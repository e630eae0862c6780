package lsps

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// maxConcurrent is how many groups, and how many paths of one group, are evaluated at once.
	maxConcurrent = 4
	// maxMeshes is how many of the largest groups keep their mesh.
	maxMeshes = 16
)

// question is what an evaluation needs of an LSP. It shares nothing that changes.
type question struct {
	request *query.Request
	rules   query.Rules
	// routes and leaves are what the LSP has now, and held is the bandwidth that it has reserved on them.
	routes []pcep.Route
	leaves []netip.Addr
	held   uint64
	// outdated says that the LSP has other leaves or bandwidth than its configuration.
	outdated bool
}

func (l *lsp) question() question {
	q := question{request: l.request, rules: l.rules, routes: l.routes()}
	r := l.reported()
	if r.Report == nil {
		return q
	}
	q.leaves = r.Request.Leaves
	if l.setup == pcep.SetupRSVP && r.status != pcep.StatusDown && q.routes != nil {
		q.held = r.Request.Existing
	}
	if l.spec != nil && l.setup == pcep.SetupRSVP {
		q.outdated = float32(r.Request.Bandwidth) != float32(l.request.Bandwidth) || l.p2mp && len(without(q.leaves, l.request.Leaves)) > 0
	}
	return q
}

func without(all, some []netip.Addr) []netip.Addr {
	drop := make(map[netip.Addr]bool, len(some))
	for _, a := range some {
		drop[a] = true
	}
	return slices.DeleteFunc(slices.Clone(all), func(a netip.Addr) bool { return drop[a] })
}

// verdict is the answer to a question. A tree's cost is that of its costliest leaf.
type verdict struct {
	err error
	// best is the objects of the best path, or an empty ERO. It is left out if the LSP has that path.
	best      pcep.Objects
	bestCost  uint64
	reachable bool
	// works says that the LSP's own path reaches every leaf that any can, within the constraints.
	works             bool
	cost              uint64
	cheaper, outdated bool
}

var noPath = pcep.Objects(nil).Append(pcep.Route{Class: pcep.ClassERO})

type job struct {
	lsp *lsp
	due bool
	question
	verdict verdict
}

// evaluate fills in the verdicts of the jobs that are due. Paths that have the same rules form a group, and share a mesh.
func (m *Manager) evaluate(ctx context.Context, jobs []job) {
	var running errgroup.Group
	running.SetLimit(maxConcurrent)
	groups := map[query.Rules][]*job{}
	for i := range jobs {
		switch j := &jobs[i]; {
		case !j.request.P2MP && j.held == 0 && len(j.request.Avoid) == 0:
			groups[j.rules] = append(groups[j.rules], j)
		case j.due:
			running.Go(func() error {
				j.verdict = m.evaluateAlone(ctx, j.question)
				return nil
			})
		}
	}
	kept := map[query.Rules]*search.Mesh{}
	for _, rules := range slices.SortedFunc(maps.Keys(groups), func(a, b query.Rules) int { return len(groups[b]) - len(groups[a]) }) {
		mesh, due := m.meshes[rules], slices.DeleteFunc(slices.Clone(groups[rules]), func(j *job) bool { return !j.due })
		if slices.ContainsFunc(due, func(j *job) bool { return mesh == nil || !mesh.HasLeaf(j.request.Leaves[0]) }) {
			mesh = search.NewMesh(&due[0].request.Problem, leavesOf(groups[rules]))
		}
		if len(kept) < maxMeshes {
			kept[rules] = mesh
		}
		if len(due) > 0 {
			running.Go(func() error {
				m.evaluateGroup(ctx, mesh, due)
				return nil
			})
		}
	}
	m.meshes = kept
	_ = running.Wait()
}

func leavesOf(jobs []*job) []netip.Addr {
	leaves := make([]netip.Addr, len(jobs))
	for i, j := range jobs {
		leaves[i] = j.request.Leaves[0]
	}
	return leaves
}

// evaluateGroup runs one search for each source. It then checks the path of each LSP that has another than the best.
func (m *Manager) evaluateGroup(ctx context.Context, mesh *search.Mesh, jobs []*job) {
	engine, timeout := m.searcher.Engine()
	timed := func(f func(context.Context)) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		f(ctx)
	}
	timed(func(ctx context.Context) { mesh.Refresh(ctx, engine) })
	bySource := map[netip.Addr][]*job{}
	for _, j := range jobs {
		bySource[j.request.Source] = append(bySource[j.request.Source], j)
	}
	var others []func(context.Context)
	for _, own := range bySource {
		p, err := m.searcher.Admit(own[0].request)
		found := slices.Repeat([]search.Found{{Err: err}}, len(own))
		if err == nil {
			timed(func(ctx context.Context) { found = mesh.Paths(ctx, engine, p.Source, leavesOf(own)) })
		}
		for i, j := range own {
			if j.verdict = pathVerdict(j.question, p.Source, found[i]); !j.verdict.works && j.verdict.reachable && j.routes != nil {
				others = append(others, func(ctx context.Context) { m.comparePath(ctx, mesh, engine, p.Source, j.question, &j.verdict) })
			}
		}
	}
	var checking errgroup.Group
	checking.SetLimit(maxConcurrent)
	for _, compare := range others {
		checking.Go(func() error {
			timed(compare)
			return nil
		})
	}
	_ = checking.Wait()
}

// pathVerdict says that the LSP's path works only if it is the best one.
func pathVerdict(q question, source netip.Addr, best search.Found) verdict {
	v := verdict{err: best.Err, best: noPath, bestCost: best.Cost, reachable: len(best.Segments) > 0, outdated: q.outdated}
	if !v.reachable {
		return v
	}
	ero := q.request.ERO(source, best.Segments)
	if sameRoutes(q.routes, []pcep.Route{ero}) {
		v.works, v.cost, v.best = true, best.Cost, nil
	}
	if !v.works || v.outdated {
		v.best = pcep.Objects(nil).Append(ero)
	}
	return v
}

// comparePath finds out whether an LSP's own path still works, and what it costs.
func (m *Manager) comparePath(ctx context.Context, mesh *search.Mesh, engine *search.Engine, source netip.Addr, q question, v *verdict) {
	leaf := q.request.Leaves[0]
	if !q.request.SR {
		var costs map[netip.Addr]uint64
		costs, v.err = m.routedCosts(ctx, q)
		v.cost, v.works = costs[leaf]
	} else if labels := q.routes[0].Hops; !slices.ContainsFunc(labels, func(h pcep.Hop) bool { return h.Kind != pcep.HopLabel }) {
		own := mesh.Follow(ctx, engine, source, leaf, labels)
		v.cost, v.works, v.err = own.Cost, own.Reached, own.Err
	}
	v.cheaper = v.bestCost < v.cost
}

// routedCosts returns what an RSVP-TE LSP's own routes cost today, to each leaf that they still reach within the constraints.
func (m *Manager) routedCosts(ctx context.Context, q question) (map[netip.Addr]uint64, error) {
	r, unreadable := q.request.Replacing(q.routes, q.held, true)
	if unreadable != nil || q.routes == nil {
		return nil, nil //nolint:nilerr // Routes that are no tree reach nothing.
	}
	// The LSP asks for, and is said to hold, more than any link has. That leaves only its own links, each with the same room as before.
	// Keeping the routes is not enough: a domain cannot tell which router another domain's interface address names.
	const more = 1 << 62
	r.Avoid, r.Bandwidth, r.Existing = nil, min(r.Bandwidth, more)+more, min(r.Existing, more)+more
	t, err := m.tree(ctx, r)
	if err != nil {
		return nil, err
	}
	costs := map[netip.Addr]uint64{}
	for _, leaf := range t.Reached {
		if !slices.ContainsFunc(t.Path(leaf), func(s pcep.Segment) bool { return !s.Kept }) {
			costs[leaf] = t.Cost(leaf).Metric()
		}
	}
	return costs, nil
}

// tree is Searcher.Tree, with a path that is over its bounds as no path.
func (m *Manager) tree(ctx context.Context, r *query.Request) (*query.Tree, error) {
	t, err := m.searcher.Tree(ctx, r)
	if _, over := errors.AsType[*query.BoundsError](err); over {
		return &query.Tree{Source: r.Source}, nil
	}
	return t, err
}

// evaluateAlone evaluates an LSP that can share no search: a tree, or a path that holds bandwidth or has desired exclusions.
func (m *Manager) evaluateAlone(ctx context.Context, q question) verdict {
	r := q.request
	if q.held > 0 {
		if sharing, err := r.Replacing(q.routes, q.held, false); err == nil {
			r = sharing
		}
	}
	best, err := m.tree(ctx, r)
	switch {
	case err != nil || len(best.Reached) == 0:
		return verdict{err: err, best: noPath}
	case r.P2MP:
		return m.treeVerdict(ctx, q, best)
	}
	v := pathVerdict(q, best.Source, search.Found{Segments: best.Segments, Cost: best.Cost(r.Leaves[0]).Metric()})
	if !v.works && v.reachable && q.routes != nil {
		engine, timeout := m.searcher.Engine()
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		q.request = new(*q.request)
		q.request.Leaves = []netip.Addr{best.Routers.Of(r.Leaves[0])}
		m.comparePath(ctx, search.NewMesh(&q.request.Problem, nil), engine, best.Source, q, &v)
	}
	return v
}

func (m *Manager) treeVerdict(ctx context.Context, q question, best *query.Tree) verdict {
	costs, err := m.routedCosts(ctx, q)
	v := verdict{err: err, reachable: true, works: true, outdated: q.outdated}
	for _, leaf := range best.Reached {
		own, routed := costs[leaf]
		least := best.Cost(leaf).Metric()
		v.works, v.cheaper = v.works && routed, v.cheaper || least < own
		v.cost, v.bestCost = max(v.cost, own), max(v.bestCost, least)
	}
	added := without(q.request.Leaves, q.leaves)
	r := query.Request{Problem: q.request.Problem, Groups: []query.Group{
		{Type: pcep.LeafReoptimise, Leaves: without(q.request.Leaves, added)},
		{Type: pcep.LeafAdd, Leaves: added},
		{Type: pcep.LeafRemove, Leaves: without(q.leaves, q.request.Leaves)},
	}}
	v.best = r.AppendTree(nil, best, true)
	return v
}
