package network

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Size is the size of a generated network.
type Size struct {
	// Domains is up to 255, and Routers, in each, from 2 to 65000.
	Domains, Routers int
	// Crossings is the number of links between two adjacent domains; 0 means 3.
	Crossings int
	// Leaves gives the size of each request.
	Leaves []int
}

// Generate makes a connected network of ASes, side by side on a grid, with metrics
// that follow distance. The same seed gives the same network.
func Generate(seed uint64, size Size) *Network {
	g := generator{Network: &Network{}, Rand: rand.New(rand.NewPCG(seed, 0))}
	columns := int(math.Ceil(math.Sqrt(float64(size.Domains))))
	crossings := cmp.Or(size.Crossings, 3)
	routers := func(d int) []Node { return g.Nodes[d*size.Routers : (d+1)*size.Routers] }
	for d := range size.Domains {
		g.addDomain(d, d%columns, d/columns, size.Routers)
		if d%columns > 0 {
			g.join(routers(d), routers(d-1), crossings)
		}
		if d >= columns {
			g.join(routers(d), routers(d-columns), crossings)
		}
	}
	for _, leaves := range size.Leaves {
		order := g.Perm(len(g.Nodes))
		r := Request{Source: g.Nodes[order[0]].ID}
		for _, i := range order[1:min(1+leaves, len(order))] {
			r.Leaves = append(r.Leaves, g.Nodes[i].ID)
		}
		g.Requests = append(g.Requests, r)
	}
	return g.Network
}

type generator struct {
	*Network
	*rand.Rand
}

// addDomain scatters routers over a grid cell, and links each to the two nearest before it.
func (g generator) addDomain(number, column, row, routers int) {
	domain := pcep.AS(uint32(64512 + number))
	g.Domains = append(g.Domains, domain)
	first := len(g.Nodes)
	for i := range routers {
		n := Node{
			ID:      netip.AddrFrom4([4]byte{10, byte(number + 1), byte((i + 1) >> 8), byte(i + 1)}),
			Domains: []pcep.Domain{domain},
			Lon:     float64(column) + 0.85*g.Float64(), Lat: -0.6 * (float64(row) + 0.85*g.Float64()),
		}
		for _, near := range nearest(g.Nodes[first:], n, 2) {
			g.link(n, near, domain)
		}
		g.Nodes = append(g.Nodes, n)
	}
}

// join links two domains from the routers of one that are nearest to the other.
func (g generator) join(a, b []Node, crossings int) {
	var middle Node
	for _, n := range b {
		middle.Lat, middle.Lon = middle.Lat+n.Lat/float64(len(b)), middle.Lon+n.Lon/float64(len(b))
	}
	for _, from := range nearest(a, middle, crossings) {
		near := nearest(b, from, crossings)
		g.link(from, near[g.IntN(len(near))], pcep.Domain{})
	}
}

func (g generator) link(a, b Node, domain pcep.Domain) {
	metric := 1 + uint32(100*distance(a, b)*(1+g.Float64()/2))
	g.Links = append(g.Links, Link{
		Ends: [2]netip.Addr{a.ID, b.ID}, Domain: domain, TE: [2]uint32{metric, metric}, IGP: 10,
		Bandwidth: []uint64{10e9, 100e9, 400e9}[g.IntN(3)], Groups: uint32(g.IntN(4)),
	})
}

func distance(a, b Node) float64 { return math.Hypot(a.Lat-b.Lat, a.Lon-b.Lon) }

func nearest(among []Node, to Node, count int) []Node {
	var best []Node
	for _, n := range among {
		i, _ := slices.BinarySearchFunc(best, n, func(a, b Node) int { return cmp.Compare(distance(a, to), distance(b, to)) })
		if i < count {
			best = slices.Insert(best, i, n)
			best = best[:min(len(best), count)]
		}
	}
	return best
}
