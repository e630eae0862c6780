package ted

import (
	"fmt"
	"math"
)

// Metrics holds a path's value of each Metric.
type Metrics [SIDs + 1]uint64

// Unbounded is the bound that any value meets.
const Unbounded = math.MaxUint64

// NoBounds returns bounds that any path meets.
func NoBounds() Metrics { return Metrics{Unbounded, Unbounded, Unbounded, Unbounded} }

// Add returns the metrics of two paths end to end.
func (m Metrics) Add(o Metrics) Metrics {
	return Metrics{m[0] + o[0], m[1] + o[1], m[2] + o[2], m[3] + o[3]}
}

// Within reports whether no metric is over its bound.
func (m *Metrics) Within(bounds *Metrics) bool {
	return m[0] <= bounds[0] && m[1] <= bounds[1] && m[2] <= bounds[2] && m[3] <= bounds[3]
}

func (l *Link) metrics() Metrics { return Metrics{TE: uint64(l.TE), IGP: uint64(l.IGP), Hops: 1} }

// Goal is what a bounded search looks for: the least of one metric, within a bound on each.
type Goal struct {
	Minimise Metric
	Bounds   Metrics
	// SR asks for a label stack, and not for links.
	SR bool
}

// better orders paths. Of two that cost the same, it prefers fewer labels, then fewer hops.
// So no path with a loop is ever the best, though links may cost nothing.
func (g *Goal) better(a, b *Metrics) bool {
	switch {
	case a[g.Minimise] != b[g.Minimise]:
		return a[g.Minimise] < b[g.Minimise]
	case a[SIDs] != b[SIDs]:
		return a[SIDs] < b[SIDs]
	}
	return a[Hops] < b[Hops]
}

// Path is a way to a router, in a Frontier.
type Path struct {
	Metrics Metrics
	Node    NodeIndex
	// Parent is the path that this one extends, and Step says how, in the caller's own numbers.
	Parent PathIndex
	Step   int32

	next    PathIndex // at the same router
	covered bool
}

// PathIndex is a position in a Frontier's Paths.
type PathIndex int32

// NoPath is the parent of the first path.
const NoPath PathIndex = -1

// MaxPaths is how many paths a Frontier holds. The problem is NP-hard, so some networks need any number.
const MaxPaths = 1 << 20

// ErrTooManyPaths says that a search was given up, and so that its answer is not known.
var ErrTooManyPaths = fmt.Errorf("the search for a path within the bounds needs more than %d partial paths", MaxPaths)

// Frontier is Dijkstra's algorithm with bounds on other metrics. A router keeps each path that no other
// covers, by being no worse and taking no more of any bound. Next gives the paths from the best.
type Frontier struct {
	Paths []Path

	goal    Goal
	bounded []Metric
	first   []PathIndex // by router
	heap    []PathIndex
}

// Reset starts a search among some routers, from one of them.
func (f *Frontier) Reset(goal Goal, routers int, from NodeIndex) {
	f.goal, f.bounded, f.Paths, f.heap, f.first = goal, f.bounded[:0], f.Paths[:0], f.heap[:0], f.first[:0]
	for m, bound := range goal.Bounds {
		if bound != Unbounded && Metric(m) != goal.Minimise {
			f.bounded = append(f.bounded, Metric(m))
		}
	}
	for range routers {
		f.first = append(f.first, NoPath)
	}
	f.Offer(from, &Metrics{}, NoPath, 0)
}

func (f *Frontier) covers(a, b *Metrics) bool {
	for _, m := range f.bounded {
		if a[m] > b[m] {
			return false
		}
	}
	return !f.goal.better(b, a)
}

// Offer adds a path, unless it is over a bound or is covered.
func (f *Frontier) Offer(to NodeIndex, m *Metrics, parent PathIndex, step int32) {
	if !m.Within(&f.goal.Bounds) {
		return
	}
	for at := &f.first[to]; *at != NoPath; {
		switch other := &f.Paths[*at]; {
		case f.covers(&other.Metrics, m):
			return
		case f.covers(m, &other.Metrics):
			other.covered, *at = true, other.next
		default:
			at = &other.next
		}
	}
	added := PathIndex(len(f.Paths))
	f.Paths = append(f.Paths, Path{Metrics: *m, Node: to, Parent: parent, Step: step, next: f.first[to]})
	f.first[to] = added
	f.heap = append(f.heap, added)
	h, i := f.heap, len(f.heap)-1
	for ; i > 0 && f.before(added, h[(i-1)/2]); i = (i - 1) / 2 {
		h[i] = h[(i-1)/2]
	}
	h[i] = added
}

func (f *Frontier) before(a, b PathIndex) bool {
	return f.goal.better(&f.Paths[a].Metrics, &f.Paths[b].Metrics)
}

// Next returns the best path that it has not returned yet, or NoPath. Call Err after the last.
func (f *Frontier) Next() PathIndex {
	for len(f.heap) > 0 && f.Err() == nil {
		h := f.heap
		top, last, n := h[0], h[len(h)-1], len(h)-1
		i := 0
		for child := 1; child < n; i, child = child, 2*child+1 {
			if child+1 < n && f.before(h[child+1], h[child]) {
				child++
			}
			if !f.before(h[child], last) {
				break
			}
			h[i] = h[child]
		}
		h[i], f.heap = last, h[:n]
		if !f.Paths[top].covered {
			return top
		}
	}
	return NoPath
}

// Err returns ErrTooManyPaths if the search was given up.
func (f *Frontier) Err() error {
	if len(f.Paths) > MaxPaths {
		return ErrTooManyPaths
	}
	return nil
}
