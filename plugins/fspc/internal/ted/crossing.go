package ted

import (
	"slices"
	"sync"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Entry is a router at which a path enters the domain.
type Entry struct {
	Node NodeIndex
	// Head says that the path starts there.
	Head bool
}

// Leg is one step of a path: a link or, in an SR path, one label.
type Leg struct {
	From, To NodeIndex
	// Link is NoLink for a node SID.
	Link    LinkIndex
	Label   uint32
	Metrics Metrics
}

// eachLeg calls visit with each leg that a path may take from a router, and a number for it that leg understands.
func (v *View) eachLeg(at Entry, sr bool, visit func(step int32, to NodeIndex, m Metrics)) {
	if !v.CanEnter(at.Node) || v.Nodes[at.Node].Overloaded && !at.Head {
		return
	}
	if sr { // before the links, so that a node SID wins a tie: it outlives a restart of its router
		for i, s := range v.nodeSegments()[at.Node] {
			if s.atHead || !at.Head {
				visit(^int32(i), NodeIndex(s.to), s.metrics())
			}
		}
	}
	for l := v.first[at.Node]; l < v.first[at.Node+1]; l++ {
		if v.weight[l] != pcep.Infinite && (!sr || v.Links[l].SID != 0) {
			visit(int32(l), v.to[l], v.leg(at.Node, int32(l), sr).Metrics)
		}
	}
}

func (s nodeSegment) metrics() Metrics {
	return Metrics{TE: uint64(s.te), IGP: uint64(s.igp), Hops: uint64(s.hops), SIDs: 1}
}

func (v *View) leg(from NodeIndex, step int32, sr bool) Leg {
	if step < 0 {
		s := v.nodeSegments()[from][^step]
		return Leg{from, NodeIndex(s.to), NoLink, s.label, s.metrics()}
	}
	leg := Leg{from, v.to[step], LinkIndex(step), v.Links[step].SID, v.Links[step].metrics()}
	if sr {
		leg.Metrics[SIDs] = 1
	}
	return leg
}

// Follow returns the leg that a label stands for at a router, if the view allows it.
func (v *View) Follow(at Entry, label uint32) (found Leg, ok bool) {
	v.eachLeg(at, true, func(step int32, _ NodeIndex, _ Metrics) {
		if leg := v.leg(at.Node, step, true); leg.Label == label {
			found, ok = leg, true
		}
	})
	return found, ok
}

// Crossing is the paths from one entry to each router of the domain that no other path covers. It does not change.
type Crossing struct {
	// Paths has the better before the worse. The first is the entry itself.
	Paths []Path

	view *View
	sr   bool
}

// Legs returns a path's legs, from the entry.
func (c *Crossing) Legs(end PathIndex) []Leg {
	var legs []Leg
	for p := &c.Paths[end]; p.Parent != NoPath; p = &c.Paths[p.Parent] {
		legs = append(legs, c.view.leg(c.Paths[p.Parent].Node, p.Step, c.sr))
	}
	slices.Reverse(legs)
	return legs
}

// Cross returns the paths from an entry.
func (v *View) Cross(from Entry, goal Goal) (*Crossing, error) {
	key := crossingKey{from, goal}
	if c := v.crossings.get(key); c != nil {
		return c, nil
	}
	var f Frontier
	f.Reset(goal, len(v.Nodes), from.Node)
	c := &Crossing{view: v, sr: goal.SR}
	for i := f.Next(); i != NoPath; i = f.Next() {
		p, index := f.Paths[i], PathIndex(len(c.Paths))
		c.Paths = append(c.Paths, p)
		if p.Metrics[SIDs] == goal.Bounds[SIDs] && goal.SR {
			continue
		}
		v.eachLeg(Entry{p.Node, from.Head && p.Parent == NoPath}, goal.SR, func(step int32, to NodeIndex, m Metrics) {
			m = m.Add(p.Metrics)
			f.Offer(to, &m, index, step)
		})
	}
	if f.Err() != nil {
		return nil, f.Err()
	}
	v.crossings.put(key, c)
	return c, nil
}

type crossingKey struct {
	Entry
	Goal
}

// maxCachedPaths is how many paths a view remembers, at 56 bytes each.
const maxCachedPaths = 1 << 18

// crossingCache spares a domain the same work for each PCE that asks.
type crossingCache struct {
	mu    sync.Mutex
	byKey map[crossingKey]*Crossing
	paths int
}

func (c *crossingCache) get(key crossingKey) *Crossing {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byKey[key]
}

func (c *crossingCache) put(key crossingKey, crossing *Crossing) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byKey == nil || c.paths+len(crossing.Paths) > maxCachedPaths {
		c.byKey, c.paths = map[crossingKey]*Crossing{}, 0
	}
	c.byKey[key], c.paths = crossing, c.paths+len(crossing.Paths)
}
