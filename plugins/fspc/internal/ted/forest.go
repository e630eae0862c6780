package ted

import (
	"slices"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Seed is a router at which a search enters the domain, and its cost from the source.
type Seed struct {
	Node NodeIndex
	Cost pcep.Cost
}

// Reach is how a router is reached.
type Reach struct {
	Cost   pcep.Cost // Infinite if it is not
	Parent LinkIndex // NoLink for a seed
	Root   NodeIndex // the seed that its path starts at
}

// Forest is the shortest paths from some seeds, by NodeIndex. Each router has one parent.
type Forest []Reach

// CanEnter reports whether a search may start from a router in this domain.
func (v *View) CanEnter(n NodeIndex) bool { return !v.Nodes[n].Foreign && !v.excluded[n] }

// Dijkstra runs Dijkstra's algorithm from all the seeds at once, up to a cost of limit.
// A seed stays a root unless another reaches it for less.
func (v *View) Dijkstra(seeds []Seed, limit pcep.Cost) Forest { return v.DijkstraIn(nil, seeds, limit) }

// DijkstraIn is Dijkstra in the memory of a forest that is no longer needed.
func (v *View) DijkstraIn(spare Forest, seeds []Seed, limit pcep.Cost) Forest {
	f := slices.Grow(spare[:0], len(v.Nodes))[:len(v.Nodes)]
	for n := range f {
		f[n] = Reach{Cost: pcep.Infinite, Parent: NoLink}
	}
	q := make(queue, 0, 64)
	for _, s := range seeds {
		if v.CanEnter(s.Node) && s.Cost <= limit && s.Cost < f[s.Node].Cost {
			f[s.Node].Cost, f[s.Node].Root = s.Cost, s.Node
			q = q.push(s)
		}
	}
	for len(q) > 0 {
		s := q[0]
		q = q.pop()
		if s.Cost > f[s.Node].Cost || s.Cost > 0 && v.Nodes[s.Node].Overloaded { // only the source costs nothing
			continue
		}
		for l := v.first[s.Node]; l < v.first[s.Node+1]; l++ {
			to, cost := v.to[l], s.Cost.Add(v.weight[l])
			if cost < f[to].Cost && cost <= limit {
				f[to] = Reach{cost, l, f[s.Node].Root}
				q = q.push(Seed{to, cost})
			}
		}
	}
	return f
}

// queue is a binary heap by cost. container/heap would allocate for every push.
type queue []Seed

func (h queue) push(s Seed) queue {
	h = append(h, s)
	i := len(h) - 1
	for ; i > 0 && h[(i-1)/2].Cost > s.Cost; i = (i - 1) / 2 {
		h[i] = h[(i-1)/2]
	}
	h[i] = s
	return h
}

// pop removes the cheapest, which is the first.
func (h queue) pop() queue {
	last, n := h[len(h)-1], len(h)-1
	i := 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && h[child+1].Cost < h[child].Cost {
			child++
		}
		if last.Cost <= h[child].Cost {
			break
		}
		h[i] = h[child]
	}
	h[i] = last
	return h[:n]
}
