package sim_test

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// smallNetwork is small enough to try every path of. Some routers have no node SID, some
// links no label, and some SRGBs differ. Metrics often tie, so that the IGP has equal-cost paths.
func smallNetwork(rng *rand.Rand) *network.Network {
	n := &network.Network{}
	for d := range uint32(1 + rng.IntN(3)) {
		n.Domains = append(n.Domains, pcep.Area(0, d))
	}
	for i := range 7 + rng.IntN(5) {
		node := network.Node{ID: router(1 + i), Index: uint32(i), HasIndex: rng.IntN(6) > 0}
		for _, d := range rng.Perm(len(n.Domains))[:min(1+rng.IntN(6)/5, len(n.Domains))] {
			node.Domains = append(node.Domains, n.Domains[d])
		}
		if node.HasIndex || rng.IntN(2) == 0 {
			node.SRGB = ted.LabelRange{First: 16000 + 1000*(rng.Uint32N(4)/3), Size: 100}
		}
		n.Nodes = append(n.Nodes, node)
	}
	te, follows := [][]uint32{{1}, {0, 1, 2}, {1, 3, 7, 20}}[rng.IntN(3)], rng.IntN(2) == 0
	for links := len(n.Nodes) + 2 + rng.IntN(7); len(n.Links) < links; {
		a, b, i := n.Nodes[rng.IntN(len(n.Nodes))], n.Nodes[rng.IntN(len(n.Nodes))], uint32(len(n.Links))
		l := network.Link{
			Ends: [2]netip.Addr{a.ID, b.ID}, TE: [2]uint32{te[rng.IntN(len(te))], te[rng.IntN(len(te))]}, IGP: 1 + rng.Uint32N(2),
			Bandwidth: 100e9, Groups: rng.Uint32N(8) / 7 * 4, SRLGs: ted.NewSRLGs(rng.Uint32N(9)), SIDs: [2]uint32{100 + 2*i, (101 + 2*i) * min(rng.Uint32N(8), 1)},
		}
		if follows {
			l.TE[1], l.IGP = l.TE[0], max(l.TE[0], 1)
		}
		if d := a.Domains[rng.IntN(len(a.Domains))]; slices.Contains(b.Domains, d) {
			l.Domain = d
		} else if rng.IntN(3) > 0 {
			continue
		}
		if a.ID != b.ID {
			n.Links = append(n.Links, l)
		}
	}
	return n
}

// hop is one direction of a link of a network.
type hop struct{ link, from int }

// move is one step of a path: a link or a label. Its metrics are the highest of the ways that a packet may take.
type move struct {
	to      netip.Addr
	label   uint32
	metrics ted.Metrics
}

// bruteForce answers a request by trying everything, on the whole network and without the searches' code.
type bruteForce struct {
	*network.Network
	r     *query.Request
	weigh weigher
}

func (b bruteForce) node(id netip.Addr) network.Node {
	return b.Nodes[slices.IndexFunc(b.Nodes, func(n network.Node) bool { return n.ID == id })]
}

func (b bruteForce) hops(from netip.Addr) (all []hop) {
	for i, l := range b.Links {
		if end := slices.Index(l.Ends[:], from); end >= 0 {
			all = append(all, hop{i, end})
		}
	}
	return all
}

func (b bruteForce) far(h hop) netip.Addr { return b.Links[h.link].Ends[1-h.from] }

func (b bruteForce) sum(path ...hop) (m ted.Metrics) {
	for _, h := range path {
		m = m.Add(ted.Metrics{ted.TE: uint64(b.Links[h.link].TE[h.from]), ted.IGP: uint64(b.Links[h.link].IGP), ted.Hops: 1})
	}
	return m
}

// igpPaths returns every way that a domain's IGP takes from one router to another.
func (b bruteForce) igpPaths(d pcep.Domain, from, to netip.Addr) (best [][]hop) {
	var walk func(at netip.Addr, path []hop, passed []netip.Addr)
	walk = func(at netip.Addr, path []hop, passed []netip.Addr) {
		switch cost := b.sum(path...)[ted.IGP]; {
		case best != nil && cost > b.sum(best[0]...)[ted.IGP]:
		case at != to:
			for _, h := range b.hops(at) {
				if b.Links[h.link].Domain == d && !slices.Contains(passed, b.far(h)) {
					walk(b.far(h), append(slices.Clip(path), h), append(slices.Clip(passed), b.far(h)))
				}
			}
		case best != nil && cost == b.sum(best[0]...)[ted.IGP]:
			best = append(best, path)
		default:
			best = [][]hop{path}
		}
	}
	walk(from, nil, []netip.Addr{from})
	return best
}

// nodeSID returns the move to a router by its node SID, if every way that it takes is allowed and costs the same.
func (b bruteForce) nodeSID(from netip.Addr, to network.Node) (move, bool) {
	paths, own := b.igpPaths(to.Domains[0], from, to.ID), b.node(from).SRGB
	m, ok := move{to: to.ID, label: own.First + to.Index}, to.HasIndex && from != to.ID && paths != nil && own.Size > 0
	for _, path := range paths {
		for i, h := range path {
			_, allowed := b.weigh(h.link, h.from)
			next := b.node(b.far(h)).SRGB
			ok = ok && allowed && next.Size > 0 && (i > 0 || from != b.r.Source || next == own)
		}
		sum := b.sum(path...)
		ok = ok && sum[b.r.Metric] == b.sum(paths[0]...)[b.r.Metric]
		for i := range sum {
			m.metrics[i] = max(m.metrics[i], sum[i])
		}
	}
	m.metrics[ted.SIDs] = 1
	return m, ok
}

func (b bruteForce) moves(from netip.Addr) (all []move) {
	for _, h := range b.hops(from) {
		m := move{b.far(h), b.Links[h.link].SIDs[h.from], b.sum(h)}
		if m.metrics[ted.SIDs] = 1; b.r.SR && m.label == 0 {
			continue
		}
		if _, allowed := b.weigh(h.link, h.from); allowed {
			all = append(all, m)
		}
	}
	for _, to := range b.Nodes {
		if m, ok := b.nodeSID(from, to); ok && b.r.SR {
			all = append(all, m)
		}
	}
	return all
}

// least returns the least cost to the leaf within the bounds, or math.MaxUint64.
func (b bruteForce) least(bounds ted.Metrics) uint64 {
	moves, least := map[netip.Addr][]move{}, uint64(math.MaxUint64)
	for _, n := range b.Nodes {
		moves[n.ID] = b.moves(n.ID)
	}
	var walk func(at netip.Addr, sum ted.Metrics, passed []netip.Addr)
	walk = func(at netip.Addr, sum ted.Metrics, passed []netip.Addr) {
		if !sum.Within(&bounds) || sum[b.r.Metric] >= least {
			return
		}
		if at == b.r.Leaves[0] {
			least = sum[b.r.Metric]
		}
		for _, m := range moves[at] {
			if !slices.Contains(passed, m.to) {
				walk(m.to, sum.Add(m.metrics), append(slices.Clip(passed), m.to))
			}
		}
	}
	walk(b.r.Source, ted.Metrics{}, []netip.Addr{b.r.Source})
	return least
}

// forward takes a label stack from the source, as the routers would.
func (b bruteForce) forward(labels []pcep.Hop) (at netip.Addr, sum ted.Metrics, _ error) {
	at = b.r.Source
	for _, label := range labels {
		moves := b.moves(at)
		i := slices.IndexFunc(moves, func(m move) bool { return m.label == label.ID })
		if i < 0 {
			return at, sum, fmt.Errorf("%v has no use for %v", at, label)
		}
		at, sum = moves[i].to, sum.Add(moves[i].metrics)
	}
	return at, sum, nil
}

// answer returns where the PCE's path leads and its metrics, from the network's own links. It leads nowhere for NO-PATH.
func (b bruteForce) answer(t *testing.T, s *sim.Sim) (at netip.Addr, sum ted.Metrics, _ error) {
	if b.r.SR {
		conn, err := s.Connect(t.Context(), b.r.Source)
		if err != nil {
			return at, sum, err
		}
		reply, err := conn.Call(t.Context(), b.r.Unit())
		for o := range reply.Objects.All() {
			if body, _ := o.Decode(); o.Class == pcep.ClassERO {
				return b.forward(body.(pcep.Route).Hops)
			}
		}
		return at, sum, cmp.Or(err, query.Failed(reply))
	}
	o, err := s.Ask(t.Context(), b.r)
	if err != nil || len(o.Reached) == 0 {
		return at, sum, err
	}
	edges, err := s.Edges(t.Context(), o.Tree)
	at = b.r.Source
	for _, e := range edges {
		h := hop{e.Link, slices.Index(b.Links[e.Link].Ends[:], at)}
		if _, allowed := b.weigh(e.Link, max(h.from, 0)); h.from < 0 || !allowed {
			return at, sum, fmt.Errorf("%+v cannot follow %v", e, at)
		}
		at, sum = b.far(h), sum.Add(b.sum(h))
	}
	return at, sum, err
}

// Each request has bounds on hops, labels or another metric. The answer must be the cheapest of all that fit.
func TestRandomBoundsMatchBruteForce(t *testing.T) {
	var steered, noneFits int
	for seed := range *seeds {
		name := slices.Sorted(maps.Keys(setups))[int(seed)%len(setups)] // only one, since the brute force is slow
		t.Run(fmt.Sprintf("seed %d, %s", seed, name), func(t *testing.T) {
			rng, o := rand.New(rand.NewPCG(seed, uint64(len(name)))), setups[name]
			n := smallNetwork(rng)
			o.Hide, o.FragmentSize = rng.IntN(4) == 0, 200*rng.IntN(2)
			s := start(t, n, o)
			for range 12 {
				r := randomRequest(rng, n)
				r.Leaves, r.P2MP, r.SR, r.IncludeAny, r.IncludeAll, r.Bandwidth = r.Leaves[:1], false, !o.Hide && rng.IntN(3) > 0, 0, 0, 0
				bounds := ted.NoBounds()
				bounds[r.Metric] = r.Limit.Metric()
				free := bounds
				for m := range ted.SIDs + 1 {
					if most := []uint32{8, 6, 4, 3}[m]; m != r.Metric && rng.IntN(int(5-m)) == 0 && (r.SR || m != ted.SIDs) {
						bounds[m] = 1 + rng.Uint64N(uint64(most))
						r.Bound(m, uint32(bounds[m]))
					}
				}
				if r.Source == r.Leaves[0] {
					continue
				}
				b := bruteForce{n, r, weights(n, r)}
				want := b.least(bounds)
				at, sum, err := b.answer(t, s)
				if err != nil || at.IsValid() != (want != math.MaxUint64) || at.IsValid() && (at != r.Leaves[0] || sum[r.Metric] != want || !sum.Within(&bounds)) {
					t.Fatalf("%+v: the path leads to %v with %v (%v); want a cost of %d within %v", r.Problem, at, sum, err, want, bounds)
				}
				if unbounded := b.least(free); want == math.MaxUint64 && unbounded != want {
					noneFits++
				} else if want != unbounded {
					steered++
				}
			}
		})
	}
	if t.Logf("the bounds changed %d paths, and ruled out %d", steered, noneFits); min(steered, noneFits) < int(*seeds)/10 {
		t.Error("too few bounds mattered")
	}
}
