// Package search runs the two forward searches on one domain's graph, and expands their
// result into a tree. SR paths, and paths with a bound on a second metric, come from a Mesh. A PCE
// keeps no state between steps, but the source's may cache the
// tree. Package pce calls Search and Step on each request's goroutine. Both block on
// other PCEs, and on Engine.Graph.
package search

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/pathkey"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Mode is a way of searching.
type Mode uint8

// The modes.
const (
	// Auto is Parallel, and Sequential if a domain that matters cannot be asked directly.
	Auto Mode = iota
	Sequential
	Parallel
)

func (m Mode) String() string { return [...]string{"auto", "sequential", "parallel"}[m] }

// ErrNoSession is wrapped by Peers.Call when it could not send the step at all.
var ErrNoSession = errors.New("no session with its PCE")

// Peers is the other domains' PCEs.
type Peers interface {
	// Address returns the address of a domain's PCE, or the zero Addr if it is not a peer.
	Address(pcep.Domain) netip.Addr
	// Up reports whether the session with a domain's PCE is established.
	Up(pcep.Domain) bool
	// Call sends a step and waits, for a bounded time, for its reply.
	Call(ctx context.Context, to pcep.Domain, step pcep.Unit) (pcep.Unit, error)
}

// Engine is one PCE's part in searches. It is cheap to copy.
type Engine struct {
	Domain pcep.Domain
	// Graph returns the present graph, or why it cannot be trusted.
	Graph func() (*ted.Graph, error)
	Peers Peers
	Keys  *pathkey.Store
	// Hide puts the hops inside this domain behind path keys.
	Hide bool
	// Cache, if not nil, remembers the trees of parallel searches.
	Cache *Cache
}

// Result is a tree and how it was found.
type Result struct {
	*query.Tree
	// Mode is Sequential or Parallel.
	Mode Mode
	// Cached says that the tree is that of an earlier search.
	Cached bool
}

// attempts is how often a search starts before it gives up on a topology that keeps changing.
const attempts = 3

// errChanged says that an expansion did not give the costs that the search had found.
var errChanged = errors.New("its topology changed during the search")

// Search finds the shortest tree within the problem's bounds, from a source in this engine's domain.
// A path that only the bounds rule out is a *query.BoundsError.
func (e *Engine) Search(ctx context.Context, p *query.Problem, mode Mode) (Result, error) {
	var err error
	r := Result{Mode: Parallel}
	if !p.SR {
		if r, err = e.shortest(ctx, p, mode); err != nil || p.Fits(r.Tree) {
			return r, err
		}
	}
	r.Cached = false
	if r.Tree, err = NewMesh(p, p.Leaves).tree(ctx, e, p); err != nil || p.P2MP || len(r.Reached) > 0 {
		return r, err
	}
	free, overBounds := p.WithoutBounds()
	if p.SR && overBounds != nil {
		if t, failed := NewMesh(&free, p.Leaves).tree(ctx, e, &free); failed != nil || len(t.Reached) == 0 {
			overBounds = nil
		}
	}
	return r, overBounds
}

// shortest finds the shortest tree, whatever the bounds on other metrics.
func (e *Engine) shortest(ctx context.Context, p *query.Problem, mode Mode) (Result, error) {
	for attempt := 1; ; attempt++ {
		r, err := e.searchOnce(ctx, p, mode)
		if mode == Auto && errors.Is(err, ErrNoSession) {
			mode = Sequential
			r, err = e.searchOnce(ctx, p, mode)
		}
		if !errors.Is(err, errChanged) || attempt == attempts {
			return r, err
		}
	}
}

func (e *Engine) searchOnce(ctx context.Context, p *query.Problem, mode Mode) (Result, error) {
	source := pcep.Candidate{
		Node: p.Source, Flags: pcep.NodeSource, Via: e.Domain,
		Visits: []pcep.Visit{{Domain: e.Domain, By: e.Domain}},
	}
	if mode == Sequential {
		r := Result{Mode: Sequential}
		found, routers, err := findRouters(p, func(p *query.Problem) ([]pcep.Candidate, error) { return e.sequential(ctx, p, source) })
		if err == nil {
			r.Tree, err = e.expandAll(ctx, p, found, routers, Sequential, stampSet{}, nil)
		}
		return r, err
	}

	key := keyOf(p)
	tree, failed, err := e.confirmCached(ctx, key)
	r := Result{Tree: tree, Mode: Parallel, Cached: tree != nil}
	if r.Cached || err != nil {
		return r, err
	}
	stamps, answers := stampSet{}, lastAnswers{}
	found, routers, err := findRouters(p, func(p *query.Problem) ([]pcep.Candidate, error) {
		clear(answers)
		return e.parallel(ctx, p, source, failed, stamps, answers)
	})
	if err == nil {
		r.Tree, err = e.expandAll(ctx, p, found, routers, Parallel, stamps, answers)
	}
	if err == nil {
		e.Cache.put(key, r.Tree, stamps)
	}
	return r, err
}

// findRouters runs a search. If a domain says that some leaves are interfaces, it runs it again, for their routers.
func findRouters(p *query.Problem, search func(*query.Problem) ([]pcep.Candidate, error)) ([]pcep.Candidate, query.Routers, error) {
	found, err := search(p)
	routers := query.RoutersIn(found)
	if routers == nil {
		return found, nil, err
	}
	again, seen := *p, map[netip.Addr]bool{}
	again.Leaves = nil
	for _, leaf := range p.Leaves {
		if router := routers.Of(leaf); !seen[router] {
			seen[router], again.Leaves = true, append(again.Leaves, router)
		}
	}
	found, err = search(&again)
	return slices.DeleteFunc(found, isInterface), routers, err
}

func isInterface(c pcep.Candidate) bool { return c.Flags&pcep.NodeInterface != 0 }

// interfacesAmong returns a candidate for each leaf that this domain knows as an interface.
func interfacesAmong(v *ted.View, leaves []netip.Addr) []pcep.Candidate {
	var routers query.Routers
	for _, leaf := range leaves {
		if router, ok := v.RouterOf(leaf); ok && router.Is4() == leaf.Is4() {
			if routers == nil {
				routers = query.Routers{}
			}
			routers[leaf] = router
		}
	}
	return routers.Candidates()
}

// Step answers one step of another PCE's search. from is the sender's domain.
func (e *Engine) Step(ctx context.Context, from pcep.Domain, u pcep.Unit) (reply pcep.Unit, err error) {
	switch u.RP.Step.Kind {
	case pcep.StepSequential:
		reply, err = e.serveSequential(ctx, from, u)
	case pcep.StepRound:
		reply, err = e.serveRound(u)
	case pcep.StepExpand, pcep.StepLinks, pcep.StepSegments, pcep.StepFollow:
		reply, err = e.serveRouted(ctx, u)
	case pcep.StepConfirm:
		reply = query.Answer(u.RP, nil)
		reply.RP.Stamp, err = e.ownStamp()
	default:
		err = pcep.Errorf(pcep.CapabilityNotSupported, "search step %d", u.RP.Step.Kind)
	}
	if err != nil {
		return query.Failure(u.RP, err)
	}
	return reply, nil
}

// call sends a step, and puts a domain's name to any failure.
func (e *Engine) call(ctx context.Context, to pcep.Domain, u pcep.Unit) (pcep.Unit, error) {
	reply, err := e.Peers.Call(ctx, to, u)
	if err == nil {
		err = query.Failed(reply)
	}
	if err == nil && reply.RP.Step.Kind != u.RP.Step.Kind {
		err = errors.New("its reply is not one of forward search")
	}
	return reply, inDomain(to, err)
}

// inDomain names a domain in an error that names none.
func inDomain(d pcep.Domain, err error) error {
	if _, named := errors.AsType[*query.DomainError](err); named || err == nil {
		return err
	}
	return &query.DomainError{Domain: d, Err: err}
}

func (e *Engine) view(p *query.Problem) (*ted.View, error) {
	g, err := e.Graph()
	if err != nil {
		return nil, inDomain(e.Domain, err)
	}
	return g.View(&p.Constraints, e.Keys.Reveal), nil
}

// readStep parses a step: its problem, and its candidates, for which it may use the room in spare.
func readStep(u pcep.Unit, spare []pcep.Candidate) (*query.Problem, []pcep.Candidate, error) {
	p, err := query.ParseStep(u)
	if err != nil {
		return nil, nil, err
	}
	list, err := u.Objects.Candidates(reserve(spare, len(u.Objects)-4*len(p.Leaves)))
	return p, list, err
}

// reserve returns an empty list with space for the candidates that some bytes may hold.
func reserve(spare []pcep.Candidate, bytes int) []pcep.Candidate {
	const typicalLen = 56
	return slices.Grow(spare[:0], bytes/typicalLen)
}

// writeStep is the reverse of readStep.
func writeStep(p *query.Problem, step pcep.Step, leaves []netip.Addr, list []pcep.Candidate, spare pcep.Objects) pcep.Unit {
	const typicalLen = 72
	u := p.Unit(step, leaves, slices.Grow(spare[:0], 64+4*len(leaves)+typicalLen*len(list)))
	u.Objects = u.Objects.AppendCandidates(list)
	return u
}

// appendTargets adds the routers that a search needs a cost for, and marks the leaves among them.
func appendTargets(all []ted.NodeIndex, v *ted.View, leaves []netip.Addr, isLeaf []bool) []ted.NodeIndex {
	all = append(all, v.Boundary...)
	for _, leaf := range leaves {
		if n, ok := v.Lookup(leaf); ok && !isLeaf[n] {
			isLeaf[n] = true
			if !v.IsBoundary(n) {
				all = append(all, n)
			}
		}
	}
	return all
}

// candidateFor returns the candidate for a router that a forest reaches. The router's
// roles come from this domain's own TED, never from flags that another PCE set.
func candidateFor(v *ted.View, f ted.Forest, n ted.NodeIndex, room *pcep.VisitRoom) pcep.Candidate {
	c := pcep.Candidate{Node: v.Nodes[n].ID, Cost: f[n].Cost, Via: v.Domain}
	if f[n].Parent != ted.NoLink {
		c.Previous = v.Nodes[f[n].Root].ID
	}
	others := v.Others(n) // an ABR goes on in all its areas
	c.Visits = room.Take(len(others))
	for i, d := range others {
		c.Flags |= pcep.NodeEntry
		c.Visits[i] = pcep.Visit{Domain: d, By: v.Domain}
	}
	if v.IsBoundary(n) && !v.Nodes[n].Foreign {
		c.Flags |= pcep.NodeExit
	}
	return c
}

// addVisit notes that a domain must expand c, unless that is known or the domain found c.
func addVisit(c *pcep.Candidate, v pcep.Visit) bool {
	if v.Domain == c.Via || visitOf(c, v.Domain) != nil {
		return false
	}
	c.Visits = append(c.Visits, v)
	return true
}

func visitOf(c *pcep.Candidate, d pcep.Domain) *pcep.Visit {
	for i := range c.Visits {
		if c.Visits[i].Domain == d {
			return &c.Visits[i]
		}
	}
	return nil
}
