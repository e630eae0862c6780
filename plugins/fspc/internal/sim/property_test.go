package sim_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

var seeds = flag.Uint64("seeds", 50, "random networks to try")

var setups = map[string]sim.Options{
	"sequential":          {Mode: search.Sequential},
	"sequential, meshed":  {Mode: search.Sequential, Mesh: true},
	"parallel":            {Mode: search.Parallel, Mesh: true},
	"auto, adjacent only": {Mode: search.Auto},
}

// randomNetwork is built to be awkward: ABRs in up to three areas, domains in
// pieces, parallel links, and metrics that tie, are 0, or differ past 24 bits.
func randomNetwork(rng *rand.Rand) *network.Network {
	n := &network.Network{}
	for d := range uint32(2 + rng.IntN(6)) {
		n.Domains = append(n.Domains, []pcep.Domain{pcep.AS(65000 + d), pcep.Area(0, d)}[rng.IntN(2)])
	}
	id := netip.MustParseAddr([]string{"10.0.0.0", "10.0.0.0", "2001:db8::"}[rng.IntN(3)])
	for range 4 + rng.IntN(50) {
		id = id.Next()
		node := network.Node{ID: id}
		for _, d := range rng.Perm(len(n.Domains))[:min([]int{1, 1, 1, 1, 1, 1, 2, 3}[rng.IntN(8)], len(n.Domains))] {
			node.Domains = append(node.Domains, n.Domains[d])
		}
		n.Nodes = append(n.Nodes, node)
	}
	metrics := [][]uint32{{1}, {1, 2}, {0, 0, 1}, {1, 3, 7, 20, 50}, {1, 1 << 24, 1<<24 + 1, math.MaxUint32}}[rng.IntN(5)]
	metric := func() uint32 { return metrics[rng.IntN(len(metrics))] }
	for links := len(n.Nodes) * (2 + rng.IntN(4)) / 2; len(n.Links) < links; {
		a, b := n.Nodes[rng.IntN(len(n.Nodes))], n.Nodes[rng.IntN(len(n.Nodes))]
		l := network.Link{
			Ends: [2]netip.Addr{a.ID, b.ID}, TE: [2]uint32{metric(), metric()}, IGP: metric(),
			Bandwidth: []uint64{1e9, 100e9, 100e9 + 1}[rng.IntN(3)], Groups: rng.Uint32N(8) | rng.Uint32N(4), SRLGs: ted.NewSRLGs(rng.Uint32N(9), rng.Uint32N(9)),
		}
		if d := a.Domains[rng.IntN(len(a.Domains))]; slices.Contains(b.Domains, d) && rng.IntN(30) > 0 {
			l.Domain = d
		} else if rng.IntN(12) > 0 {
			continue
		}
		if rng.IntN(2) == 0 {
			for end := range l.Addresses {
				l.Addresses[end] = netip.AddrFrom4([4]byte{172, 16, byte(len(n.Links)), byte(end)})
			}
		}
		n.Links = append(n.Links, l)
	}
	return n
}

func randomRequest(rng *rand.Rand, n *network.Network) *query.Request {
	r := network.Request{Source: n.Nodes[rng.IntN(len(n.Nodes))].ID}.Query()
	for _, i := range rng.Perm(len(n.Nodes))[:1+rng.IntN(1+rng.IntN(len(n.Nodes)))] {
		r.Leaves = append(r.Leaves, n.Nodes[i].ID)
	}
	r.P2MP, r.Metric = len(r.Leaves) > 1 || rng.IntN(2) == 0, ted.Metric(rng.IntN(3)*rng.IntN(2))
	for range rng.IntN(3) {
		switch rng.IntN(8) {
		case 0:
			r.Bandwidth = 100e9 + rng.Uint64N(2)
		case 1:
			r.ExcludeAny = 4
		case 2:
			r.IncludeAny = 5
		case 3:
			r.IncludeAll = 1 + 2*rng.Uint32N(2)
		case 4:
			r.Limit = pcep.CostLimit([]uint64{0, 3, 30, 1<<24 + 1}[rng.IntN(4)])
		case 5:
			h := pcep.AddrHop(n.Nodes[rng.IntN(len(n.Nodes))].ID)
			h.Attribute = pcep.AttributeNode
			r.Exclude = append(r.Exclude, h)
		case 6:
			l := n.Directed(rng.IntN(len(n.Links)), 0)
			r.Exclude = append(r.Exclude, l.Name())
		case 7:
			r.Exclude = append(r.Exclude, pcep.Hop{Kind: pcep.HopSRLG, ID: rng.Uint32N(9)})
		}
	}
	return r
}

// eachNetwork runs a test on every seed's network in every setup, some with hidden hops and small fragments.
func eachNetwork(t *testing.T, test func(*testing.T, *rand.Rand, *network.Network, *sim.Sim)) {
	for seed := range *seeds {
		for name, o := range setups {
			t.Run(fmt.Sprintf("seed %d, %s", seed, name), func(t *testing.T) {
				rng := rand.New(rand.NewPCG(seed, 0))
				n := randomNetwork(rng)
				o.Hide, o.FragmentSize = rng.IntN(3) == 0, 200*rng.IntN(2)
				test(t, rng, n, start(t, n, o))
			})
		}
	}
}

func TestRandomNetworksMatchDijkstra(t *testing.T) {
	eachNetwork(t, func(t *testing.T, rng *rand.Rand, n *network.Network, s *sim.Sim) {
		for range 8 {
			r := randomRequest(rng, n)
			verify(t, s, n, r, weights(n, r))
		}
	})
}

// One request is asked over and over. Between times nothing changes, or one link does.
func TestRandomChangesNeverLeaveAStaleTree(t *testing.T) {
	var hits uint64
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			n := randomNetwork(rng)
			s, r := start(t, n, setups["parallel"]), randomRequest(rng, n)
			for range 10 {
				verify(t, s, n, r, weights(n, r))
				if l := &n.Links[rng.IntN(len(n.Links))]; rng.IntN(3) > 0 {
					l.TE, l.IGP, l.Groups = [2]uint32{rng.Uint32N(3), rng.Uint32N(30)}, rng.Uint32N(3), rng.Uint32N(8)
				}
				s.Load(n)
			}
			for _, p := range s.PCEs {
				hits += p.Work.CacheHits.Load()
			}
		})
	}
	if hits < *seeds {
		t.Errorf("only %d answers came from a cache", hits)
	}
}

// A tree takes all the bandwidth of its links, the metrics change, and a second
// request keeps some leaves, removes some, reoptimises the rest and adds more.
// The answer is the shortest tree that holds the kept paths and reuses the old links' bandwidth.
func TestRandomReoptimisationsMatchDijkstra(t *testing.T) {
	eachNetwork(t, func(t *testing.T, rng *rand.Rand, n *network.Network, s *sim.Sim) {
		first := network.Request{Source: n.Nodes[0].ID, Bandwidth: 1e9}.Query()
		var added []netip.Addr
		for _, node := range n.Nodes[1:] {
			if choice := rng.IntN(3); choice == 0 {
				first.Leaves = append(first.Leaves, node.ID)
			} else if choice == 1 {
				added = append(added, node.ID)
			}
		}
		old, edges := verify(t, s, n, first, weights(n, first))
		parent := map[netip.Addr]sim.Edge{}
		for i := range n.Links {
			slices.Reverse(n.Links[rng.IntN(i+1)].TE[:])
			n.Links[i].TE[0] += rng.Uint32N(3) * rng.Uint32N(9)
		}
		for _, e := range edges {
			parent[e.To], n.Links[e.Link].Bandwidth = e, 0
		}
		s.Load(n)

		r := network.Request{Source: first.Source, Leaves: added, Bandwidth: 1e9}.Query()
		r.Existing, r.Groups = 1e9, []query.Group{{Type: pcep.LeafAdd, Leaves: added}}
		pinned, shared := map[netip.Addr]bool{}, map[netip.Addr]bool{}
		for i, leaf := range old.Reached {
			g := query.Group{Type: pcep.LeafRemove + pcep.LeafType(rng.IntN(3)), Leaves: []netip.Addr{leaf}}
			g.Routes = []pcep.Route{{Class: pcep.ClassSRRO, Hops: old.Routes(g.Leaves, shared)[0]}}
			if r.Groups = append(r.Groups, g); i == 0 {
				g.Routes[0].Class = pcep.ClassRRO
			}
			if g.Type != pcep.LeafRemove {
				r.Leaves = append(r.Leaves[:len(r.Leaves):len(r.Leaves)], leaf)
			}
			for at := leaf; g.Type == pcep.LeafKeep && at != r.Source; at = parent[at].From {
				pinned[at] = true
			}
		}
		verify(t, s, n, r, func(i, from int) (uint64, bool) {
			l := n.Links[i]
			wasUsed := parent[l.Ends[1-from]] == sim.Edge{From: l.Ends[from], To: l.Ends[1-from], Link: i}
			return uint64(l.TE[from]), wasUsed || l.Bandwidth >= r.Bandwidth && !pinned[l.Ends[1-from]]
		})
	})
}
