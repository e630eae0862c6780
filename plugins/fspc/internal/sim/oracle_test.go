package sim_test

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"

	"gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// weigher gives the cost of a link from one of its ends, and whether it may be used.
type weigher func(link, from int) (uint64, bool)

// weights states a request's constraints again, on the whole network and without the ted package.
func weights(n *network.Network, r *query.Request) weigher {
	return func(i, from int) (uint64, bool) {
		l := n.Links[i]
		ok := l.Bandwidth >= r.Bandwidth && l.Groups&r.ExcludeAny == 0 &&
			(r.IncludeAny == 0 || l.Groups&r.IncludeAny != 0) && l.Groups&r.IncludeAll == r.IncludeAll
		for _, h := range r.Exclude {
			if h.Kind == pcep.HopSRLG {
				ok = ok && !slices.Contains(l.SRLGs.List(), h.ID)
			} else if h.Attribute == pcep.AttributeNode {
				ok = ok && !slices.Contains(l.Ends[:], h.Addr)
			} else if d := n.Directed(i, 0); d.Name() == h {
				ok = false
			}
		}
		return [...]uint64{ted.TE: uint64(l.TE[from]), ted.IGP: uint64(l.IGP), ted.Hops: 1, ted.SIDs: 0}[r.Metric], ok
	}
}

func flatGraph(n *network.Network, weigh weigher) (*simple.WeightedDirectedGraph, map[netip.Addr]simple.Node) {
	g, ids := simple.NewWeightedDirectedGraph(0, math.Inf(1)), map[netip.Addr]simple.Node{}
	for i, node := range n.Nodes {
		ids[node.ID] = simple.Node(i)
		g.AddNode(simple.Node(i))
	}
	for i, l := range n.Links {
		for from := range 2 {
			a, b := ids[l.Ends[from]], ids[l.Ends[1-from]]
			old, _ := g.Weight(a.ID(), b.ID())
			if w, ok := weigh(i, from); ok && float64(w) < old {
				g.SetWeightedEdge(g.NewWeightedEdge(a, b, float64(w)))
			}
		}
	}
	return g, ids
}

// shortest returns the cost of each leaf that gonum's Dijkstra reaches within the request's limit.
func shortest(n *network.Network, r *query.Request, weigh weigher) map[netip.Addr]uint64 {
	g, ids := flatGraph(n, weigh)
	from, costs := path.DijkstraFrom(ids[r.Source], g), map[netip.Addr]uint64{}
	for _, leaf := range r.Leaves {
		if id, ok := ids[leaf]; ok && from.WeightTo(id.ID()) <= float64(r.Limit.Metric()) {
			costs[leaf] = uint64(from.WeightTo(id.ID()))
		}
	}
	return costs
}

// checkTree says how an answer fails to be a tree of usable links that reaches
// just the wanted leaves, at their costs, with no branch to spare.
func checkTree(n *network.Network, r *query.Request, weigh weigher, t *query.Tree, edges []sim.Edge, want map[netip.Addr]uint64) error {
	costs, hasChild := map[netip.Addr]uint64{r.Source: 0}, map[netip.Addr]bool{}
	for _, e := range edges {
		l := n.Links[e.Link]
		from := slices.Index(l.Ends[:], e.From)
		if from < 0 || l.Ends[1-from] != e.To {
			return fmt.Errorf("%+v is not that link", e)
		}
		w, usable := weigh(e.Link, from)
		base, rooted := costs[e.From]
		if _, twice := costs[e.To]; twice || !usable || !rooted {
			return fmt.Errorf("%+v: second parent %v, usable %v, hangs on the tree %v", e, twice, usable, rooted)
		}
		costs[e.To], hasChild[e.From] = base+w, true
	}
	for _, e := range edges {
		if !hasChild[e.To] && !slices.Contains(r.Leaves, e.To) {
			return fmt.Errorf("the branch to %v leads to no leaf", e.To)
		}
	}
	for _, leaf := range r.Leaves {
		wanted, reachable := want[leaf]
		walked, onTree := costs[leaf]
		if onTree != reachable || slices.Contains(t.Unreachable, leaf) == reachable {
			return fmt.Errorf("%v: on the tree %v, want %v", leaf, onTree, reachable)
		}
		if said := t.Cost(leaf).Metric(); reachable && (walked != wanted || said != wanted) {
			return fmt.Errorf("%v: its links add up to %d and the reply says %d, want %d", leaf, walked, said, wanted)
		}
	}
	return nil
}

func start(t testing.TB, n *network.Network, o sim.Options) *sim.Sim {
	t.Helper()
	s, err := sim.Start(n, o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// verify asks for a tree and checks it against gonum, with the given weights.
func verify(t testing.TB, s *sim.Sim, n *network.Network, r *query.Request, weigh weigher) (sim.Outcome, []sim.Edge) {
	t.Helper()
	o, err := s.Ask(t.Context(), r)
	if err != nil {
		t.Fatalf("%+v: %v", r.Problem, err)
	}
	edges, err := s.Edges(t.Context(), o.Tree)
	if err == nil {
		err = checkTree(n, r, weigh, o.Tree, edges, shortest(n, r, weigh))
	}
	if err != nil {
		t.Fatalf("%+v: %v\n%v", r.Problem, err, edges)
	}
	return o, edges
}
