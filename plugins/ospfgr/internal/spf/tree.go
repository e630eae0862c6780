package spf

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/pillion-net/pillion/wire/ospf"
)

// An area holds one area's topology, and then its shortest-path tree.
type area struct {
	routers map[ospf.ID]ospf.RouterLSA
	// networks is by Link State ID. A stale network-LSA may share that with the present one.
	networks map[ospf.ID][]network
	tree     map[vertex]*path
}

type network struct {
	ospf.NetworkLSA
	designated ospf.ID
}

// A vertex is a router, or a network with its Designated Router.
type vertex struct {
	isRouter       bool
	id, designated ospf.ID
}

func routerVertex(id ospf.ID) vertex { return vertex{isRouter: true, id: id} }

type path struct {
	cost uint32
	hops *Hops
	// done is set once no shorter path can be found.
	done bool
}

type candidate struct {
	vertex
	cost uint32
}

type candidates []candidate

func (c candidates) Len() int      { return len(c) }
func (c candidates) Swap(i, j int) { c[i], c[j] = c[j], c[i] }

// Less takes networks before routers, so that every equal-cost path is found (RFC 2328 §16.1(3)).
func (c candidates) Less(i, j int) bool {
	return c[i].cost < c[j].cost || c[i].cost == c[j].cost && !c[i].isRouter && c[j].isRouter
}

func (c *candidates) Push(x any) { *c = append(*c, x.(candidate)) }

func (c *candidates) Pop() any {
	last := (*c)[len(*c)-1]
	*c = (*c)[:len(*c)-1]
	return last
}

// attached is the way to a network of the router's own.
var attached = &Hops{{}}

// growTree is Dijkstra's algorithm, as in RFC 2328 §16.1.
func (a *area) growTree(self ospf.ID) {
	root := routerVertex(self)
	a.tree = map[vertex]*path{root: {hops: attached}}
	queue := candidates{{vertex: root}}
	reach := func(w vertex, cost uint32, hops *Hops) {
		switch p := a.tree[w]; {
		case p == nil || cost < p.cost:
			a.tree[w] = &path{cost: cost, hops: hops}
			heap.Push(&queue, candidate{w, cost})
		case cost == p.cost && !p.done:
			p.hops = p.hops.union(hops)
		}
	}
	for len(queue) > 0 {
		v := heap.Pop(&queue).(candidate).vertex
		p := a.tree[v]
		if p.done {
			continue
		}
		p.done = true
		if !v.isRouter {
			for _, id := range a.network(v).Routers {
				if a.linksTo(id, v.id, ospf.LinkTransit) {
					reach(routerVertex(id), p.cost, p.hops.onward(Hop{Router: id}))
				}
			}
			continue
		}
		for _, l := range a.routers[v.id].Links {
			w, usable := a.across(v.id, l)
			hops := p.hops
			if v == root && w.isRouter {
				hops = &Hops{{Link: l.Data, Router: w.id}}
			} else if v == root {
				hops = &Hops{{Link: l.Data}}
			}
			if usable {
				reach(w, p.cost+uint32(l.Metric), hops)
			}
		}
	}
}

// across returns the vertex at the other end of a router's link, if it links back (RFC 2328 §16.1(2b)).
func (a *area) across(from ospf.ID, l ospf.Link) (_ vertex, usable bool) {
	switch l.Type {
	case ospf.LinkPointToPoint, ospf.LinkVirtual:
		return routerVertex(l.ID), a.linksTo(l.ID, from, l.Type)
	case ospf.LinkTransit:
		listing := slices.DeleteFunc(slices.Clone(a.networks[l.ID]), func(n network) bool { return !slices.Contains(n.Routers, from) })
		if len(listing) == 0 {
			return vertex{}, false
		}
		n := slices.MaxFunc(listing, func(a, b network) int { return cmp.Compare(a.designated, b.designated) })
		return vertex{id: l.ID, designated: n.designated}, true
	default:
		return vertex{}, false
	}
}

func (a *area) linksTo(router, id ospf.ID, t ospf.LinkType) bool {
	return slices.ContainsFunc(a.routers[router].Links, func(l ospf.Link) bool { return l.Type == t && l.ID == id })
}

func (a *area) network(v vertex) network {
	return a.networks[v.id][slices.IndexFunc(a.networks[v.id], func(n network) bool { return n.designated == v.designated })]
}

// pathTo returns the path to a router that has a flag, or nil.
func (a *area) pathTo(id ospf.ID, flag uint8) *path {
	if a == nil || a.routers[id].Flags&flag == 0 {
		return nil
	}
	return a.tree[routerVertex(id)]
}
