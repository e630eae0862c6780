package search

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// rewindDepth is the nesting at which a search goes back to the source's PCE
	// before it goes on, since each level holds a request open.
	rewindDepth = 32
	// MaxDepth is the deepest nesting that a PCE takes part in. It leaves room
	// for a route through as many domains as a network may sensibly have.
	MaxDepth = 1024
)

// sequential runs the draft's search, and returns the result path list.
func (e *Engine) sequential(ctx context.Context, p *query.Problem, source pcep.Candidate) ([]pcep.Candidate, error) {
	if slices.Contains(p.Leaves, p.Source) {
		source.Flags |= pcep.NodeDestination
	}
	step := pcep.Step{Kind: pcep.StepSequential, Route: []pcep.Domain{e.Domain}}
	final, err := e.serveSequential(ctx, pcep.Domain{}, writeStep(p, step, p.Leaves, []pcep.Candidate{source}, nil))
	if err != nil {
		return nil, inDomain(e.Domain, err)
	}
	found, err := final.Objects.Candidates(nil)
	return found, inDomain(e.Domain, err)
}

// serveSequential is §5.3. It holds the search from the request u, which came from the
// domain from, until there is a reply for it: the final one, or a transfer.
func (e *Engine) serveSequential(ctx context.Context, from pcep.Domain, u pcep.Unit) (pcep.Unit, error) {
	depth, atSource := u.RP.Step.Depth, from == pcep.Domain{}
	for {
		if err := checkRoute(u.RP.Step); err != nil {
			return u, err
		}
		if last(u.RP.Step.Route) == e.Domain {
			advanced, final, err := e.advance(u)
			if final || err != nil {
				return advanced, err
			}
			u = advanced
			u.RP.Step.Rewind = depth >= rewindDepth
		}
		step := &u.RP.Step
		next, ok := e.nextHop(step.Route)
		if !atSource && (!ok || step.Rewind || last(step.Route) == from) {
			step.Transfer = true
			return u, nil
		}
		if !ok {
			return u, inDomain(last(step.Route), errNoRoute)
		}
		step.Transfer, step.Rewind, step.Depth = false, false, depth+1
		reply, err := e.call(ctx, next, u)
		if err != nil || !reply.RP.Step.Transfer {
			return reply, err
		}
		u = reply
	}
}

var errNoRoute = errors.New("no chain of peers leads to its PCE")

func checkRoute(step pcep.Step) error {
	if len(step.Route) == 0 || len(step.Route) > MaxDepth || step.Depth > MaxDepth {
		return pcep.Errorf(pcep.PolicyViolation, "a step nested %d deep with a route of %d domains; the limit of each is %d", step.Depth, len(step.Route), MaxDepth)
	}
	return nil
}

func last[T any](s []T) T { return s[len(s)-1] }

// nextHop returns the PCE to ask for the last domain of a route: that domain's own
// if the session is up, and otherwise one further down the route if this domain is on it.
func (e *Engine) nextHop(route []pcep.Domain) (pcep.Domain, bool) {
	if e.Peers.Up(last(route)) {
		return last(route), true
	}
	here := slices.Index(route, e.Domain)
	if here < 0 || here == len(route)-1 {
		return pcep.Domain{}, false
	}
	for _, d := range slices.Backward(route[here+2:]) {
		if e.Peers.Up(d) {
			return d, true
		}
	}
	return route[here+1], true
}

// frontier is a search's state while this PCE holds it.
type frontier struct {
	*ted.View
	limit pcep.Cost
	// list is the result path list and the candidate list, told apart by NodeOnTree.
	list []pcep.Candidate
	// at is, for each router of this domain, its index in list plus one.
	at      []int
	targets []ted.NodeIndex
	isLeaf  []bool
	found   int // where find last stopped
}

// lists holds room for a search's state, which each hand-off reads whole.
var lists = sync.Pool{New: func() any { return new([]pcep.Candidate) }}

// advance is §5.2. It grafts candidates until the cheapest needs another domain,
// and returns the step for that domain, or until the search ends, and returns the final reply.
func (e *Engine) advance(u pcep.Unit) (next pcep.Unit, final bool, err error) {
	spare := lists.Get().(*[]pcep.Candidate)
	defer lists.Put(spare)
	p, list, err := readStep(u, *spare)
	if err != nil {
		return u, false, err
	}
	v, err := e.view(p)
	if err != nil {
		return u, false, err
	}
	f := frontier{View: v, limit: p.Limit, list: list, at: make([]int, len(v.Nodes))}
	defer func() { *spare = f.list }()
	f.isLeaf = make([]bool, len(v.Nodes))
	f.targets = appendTargets(nil, v, p.Leaves, f.isLeaf)
	missing := len(p.Leaves)
	for i := range list {
		if n, ok := v.Lookup(list[i].Node); ok {
			f.at[n] = i + 1
		}
		if both := pcep.NodeDestination | pcep.NodeOnTree; list[i].Flags&both == both {
			missing--
		}
	}

	for _, c := range interfacesAmong(v, p.Leaves) {
		if !slices.ContainsFunc(f.list, func(o pcep.Candidate) bool { return o.Node == c.Node }) {
			f.list = append(f.list, c)
		}
	}

	// With no candidate left, the missing leaves are unreachable; no PCE need say so.
	for i := f.cheapest(); i >= 0 && missing > 0; i = f.cheapest() {
		c := &f.list[i]
		isLeaf := c.Flags&pcep.NodeDestination != 0
		switch {
		case int(c.Done) == len(c.Visits) || isLeaf && missing == 1:
			c.Flags, c.PCE = c.Flags|pcep.NodeOnTree, netip.Addr{}
			if isLeaf {
				missing--
			}
		case f.waitsHere(c):
			e.expandCandidate(&f, i)
		default:
			step := pcep.Step{Kind: pcep.StepSequential}
			step.Route, err = routeTo(c, c.Visits[c.Done].Domain, f.find)
			return writeStep(p, step, p.Leaves, f.list, nil), false, err
		}
	}
	interfaces := query.RoutersIn(f.list).Candidates()
	f.list = slices.DeleteFunc(f.list, func(c pcep.Candidate) bool { return c.Flags&pcep.NodeOnTree == 0 })
	var leaves []*pcep.Candidate
	for i := range f.list {
		if f.list[i].Flags&pcep.NodeDestination != 0 {
			leaves = append(leaves, &f.list[i])
		}
	}
	needed, err := onPaths(leaves, byNode(f.list))
	return query.Answer(u.RP, pcep.Objects(nil).AppendCandidates(append(needed, interfaces...))), true, err
}

// cheapest returns the index of the cheapest candidate, or -1. Of equals it
// prefers one that needs no hand-off.
func (f *frontier) cheapest() int {
	best, cost := -1, pcep.Infinite
	for i := range f.list {
		c := &f.list[i]
		if c.Flags&pcep.NodeOnTree != 0 || c.Cost > cost || c.Cost == pcep.Infinite {
			continue
		}
		if c.Cost < cost || int(c.Done) == len(c.Visits) || f.waitsHere(c) {
			best, cost = i, c.Cost
		}
	}
	return best
}

// waitsHere reports whether this domain has yet to expand c, and if so makes it the next visit.
func (f *frontier) waitsHere(c *pcep.Candidate) bool {
	pending := c.Visits[c.Done:]
	for i := range pending {
		if pending[i].Domain == f.Domain {
			pending[0], pending[i] = pending[i], pending[0]
			return true
		}
	}
	return false
}

// find looks backwards from its last result, since a node is grafted after the one before it.
func (f *frontier) find(node netip.Addr) *pcep.Candidate {
	for range f.list {
		f.found--
		if f.found < 0 {
			f.found = len(f.list) - 1
		}
		if c := &f.list[f.found]; c.Node == node {
			return c
		}
	}
	return nil
}

// expandCandidate merges into the list the special links from one candidate, and its inter-domain links.
func (e *Engine) expandCandidate(f *frontier, i int) {
	c := &f.list[i]
	c.Done++
	from, ok := f.Lookup(c.Node)
	if !ok || !f.CanEnter(from) {
		e.namePCE(c)
		return
	}
	for _, d := range f.Others(from) {
		addVisit(c, pcep.Visit{Domain: d, By: f.Domain})
	}
	e.namePCE(c)
	forest := f.Dijkstra([]ted.Seed{{Node: from, Cost: c.Cost}}, f.limit)
	var room pcep.VisitRoom
	for _, n := range f.targets {
		reach := forest[n]
		if reach.Parent == ted.NoLink || f.Nodes[n].Foreign && f.From(reach.Parent) != from {
			continue
		}
		if f.at[n] == 0 {
			f.list = append(f.list, pcep.Candidate{Cost: pcep.Infinite})
			f.at[n] = len(f.list)
		}
		old := &f.list[f.at[n]-1]
		if old.Flags&pcep.NodeOnTree != 0 || old.Cost <= reach.Cost {
			continue
		}
		// A cheaper route replaces the whole entry, with its PCE and flags.
		*old = candidateFor(f.View, forest, n, &room)
		if f.IsExit(n) {
			old.Visits = append(old.Visits, pcep.Visit{Domain: f.Domain, By: f.Domain})
		}
		e.namePCE(old)
		if f.isLeaf[n] {
			old.Flags |= pcep.NodeDestination
		}
	}
}

// namePCE sets a candidate's PCE object, where this PCE knows the address.
func (e *Engine) namePCE(c *pcep.Candidate) {
	c.PCE = netip.Addr{}
	if int(c.Done) < len(c.Visits) {
		c.PCE = e.Peers.Address(c.Visits[c.Done].Domain)
	}
}

// routeTo returns the domains along the result tree from the source's to the
// domain d, which expands c. Each is a peer of the one before it. Where the path
// returns to a domain, only what follows its last occurrence is kept.
func routeTo(c *pcep.Candidate, d pcep.Domain, find finder) ([]pcep.Domain, error) {
	const maxSteps = 1 << 16
	var route []pcep.Domain
	for range maxSteps {
		if again := slices.Index(route, d); again >= 0 {
			route = route[:again]
		}
		route = append(route, d)
		switch visit := visitOf(c, d); {
		case d != c.Via && visit != nil:
			d = visit.By
			continue
		case d == c.Via && c.Flags&pcep.NodeSource != 0:
			slices.Reverse(route)
			return route, nil
		case d == c.Via:
			c = find(c.Previous)
			if c != nil {
				continue
			}
		}
		break
	}
	return nil, fmt.Errorf("%w: the result path list does not lead from the source to %v", pcep.ErrMalformed, route[0])
}
