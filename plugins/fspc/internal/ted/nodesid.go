package ted

import (
	"math"

	"github.com/pillion-net/pillion/wire/pcep"
)

// MaxNodeSIDRouters is the size of the largest domain whose node SIDs are used.
// The table of node segments grows with its square.
const MaxNodeSIDRouters = 2048

// nodeSegment is a node SID that a router may be given. The IGP spreads it over equal-cost
// paths. The view allows all of those, and they cost the same by the metric that it minimises.
type nodeSegment struct {
	label uint32
	// te, igp and hops are the highest over those paths.
	te, igp uint32
	to      uint16
	hops    uint8
	// atHead says that the router and all its next hops have one label for the SID. Clients differ in
	// whose SRGB they take the first label to be of. FRR looks it up in its own, and sends it on unchanged.
	atHead bool
}

// arc is an adjacency between routers of the graph.
type arc struct {
	from, to NodeIndex
	metric   uint32
	link     LinkIndex // NoLink if the adjacency is no TE link
}

// spfArea is an Area by NodeIndex.
type spfArea struct {
	Area
	out, in [][]arc
}

func (g *Graph) spfAreas() []spfArea {
	links := make(map[LinkKey]LinkIndex, len(g.Links))
	for i := range g.Links {
		links[g.Links[i].Key()] = LinkIndex(i)
	}
	areas := make([]spfArea, len(g.areas))
	for i, a := range g.areas {
		areas[i] = spfArea{a, make([][]arc, len(g.Nodes)), make([][]arc, len(g.Nodes))}
		for _, adj := range a.Adjacencies {
			from, hasFrom := g.index[adj.From]
			to, hasTo := g.index[adj.To]
			link, isTE := links[adj.LinkKey]
			if !isTE {
				link = NoLink
			}
			if hasFrom && hasTo && from != to {
				r := arc{from, to, adj.Metric, link}
				areas[i].out[from], areas[i].in[to] = append(areas[i].out[from], r), append(areas[i].in[to], r)
			}
		}
	}
	return areas
}

// findNodeSegments returns the node segments from each router.
func (v *View) findNodeSegments() [][]nodeSegment {
	table := make([][]nodeSegment, len(v.Nodes))
	if len(v.Nodes) > MaxNodeSIDRouters {
		return table
	}
	areas, clashing := v.spfAreas(), v.clashingIndexes()
	routes := make([]route, len(v.Nodes))
	distance := make([]pcep.Cost, len(v.Nodes))
	for to := range NodeIndex(len(v.Nodes)) {
		clear(routes)
		routes[to] = route{known: true, usable: true}
		for _, a := range areas {
			if index, ok := a.Indexes[v.Nodes[to].ID]; ok && !clashing[index] {
				routes[to].label = a.SRGBs[v.Nodes[to].ID].Label(index)
				v.routeArea(a, to, index, routes, distance)
			}
		}
		for from, r := range routes {
			if r.usable && NodeIndex(from) != to && max(r.metrics[TE], r.metrics[IGP]) <= math.MaxUint32 && r.metrics[Hops] <= math.MaxUint8 {
				table[from] = append(table[from], nodeSegment{r.label, uint32(r.metrics[TE]), uint32(r.metrics[IGP]), uint16(to), uint8(r.metrics[Hops]), r.atHead})
			}
		}
	}
	return table
}

// clashingIndexes returns those that two routers claim. Such a SID may lead to either.
func (g *Graph) clashingIndexes() map[uint32]bool {
	owners, clashing := map[uint32]NodeIndex{}, map[uint32]bool{}
	for _, a := range g.areas {
		for id, index := range a.Indexes {
			if owner, taken := owners[index]; taken && owner != g.index[id] {
				clashing[index] = true
			}
			owners[index] = g.index[id]
		}
	}
	return clashing
}

// route is how one router forwards a node SID.
type route struct {
	known, usable, atHead bool
	label                 uint32
	metrics               Metrics
}

// routeArea runs the area's SPF backwards from a router, and fills in the routes that no earlier area gave.
func (v *View) routeArea(a spfArea, to NodeIndex, index uint32, routes []route, distance []pcep.Cost) {
	for n := range distance {
		distance[n] = pcep.Infinite
	}
	distance[to] = 0
	transit := func(n NodeIndex) bool { return n == to || !v.Nodes[n].Overloaded }
	for q := (queue{{Node: to}}); len(q) > 0; {
		s := q[0]
		q = q.pop()
		if s.Cost > distance[s.Node] {
			continue
		}
		if !routes[s.Node].known {
			r := route{known: true, label: a.SRGBs[v.Nodes[s.Node].ID].Label(index), atHead: true}
			r.usable = r.label != 0
			for _, next := range a.out[s.Node] {
				if transit(next.to) && distance[next.to].Add(pcep.Cost(next.metric)) == s.Cost {
					v.addNextHop(&r, next.link, routes[next.to])
				}
			}
			routes[s.Node] = r
		}
		for _, back := range a.in[s.Node] {
			if d := s.Cost + pcep.Cost(back.metric); d < distance[back.from] && transit(s.Node) {
				distance[back.from] = d
				q = q.push(Seed{back.from, d})
			}
		}
	}
}

// addNextHop adds to r one of its equal-cost next hops: a link, and the route of the router at its end.
func (v *View) addNextHop(r *route, link LinkIndex, next route) {
	if link == NoLink || v.weight[link] == pcep.Infinite || !next.usable || next.label == 0 {
		r.usable = false
		return
	}
	m := next.metrics.Add(v.Links[link].metrics())
	if r.metrics[Hops] > 0 && m[v.c.Metric] != r.metrics[v.c.Metric] {
		r.usable = false
	}
	for i := range m {
		r.metrics[i] = max(r.metrics[i], m[i])
	}
	r.atHead = r.atHead && next.label == r.label
}
