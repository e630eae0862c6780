package search

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// rounds is the state of a parallel search, all of it at the source's PCE: the
// best cost so far of each boundary node and leaf. In each round, every domain
// whose entries got cheaper says what that does to its exits and leaves.
type rounds struct {
	p *query.Problem
	// best holds the leaves first, in the problem's order. It points into the domains' answers.
	best  []*pcep.Candidate
	index map[netip.Addr]int
	// changed lists the entries of best that the domains have not been told of.
	changed []int
	// claimed marks the leaves that lie inside one domain, so that no other need hear of them.
	claimed []bool
	domains map[pcep.Domain]*domainState
	// interfaces holds what the domains said of leaves that are no routers.
	interfaces []pcep.Candidate
}

// unreached stands in rounds.best for every leaf that no domain has reached.
var unreached = &pcep.Candidate{Cost: pcep.Infinite}

// domainState is what the source's PCE keeps about one domain.
type domainState struct {
	domain pcep.Domain
	// entries holds the costs that it has been given. NodeOnTree marks those from earlier rounds.
	entries []pcep.Candidate
	entryAt map[netip.Addr]int
	// leaves are its own, known once it has answered.
	leaves   []netip.Addr
	answered bool
	asked    bool // in this round
	reached  []pcep.Candidate
	stamp    pcep.Stamp
	// err is why it gave no answer. Its unanswered entries keep their flags.
	err error
}

// parallel returns the result path list, and notes each answer's stamp. It does not ask the failed domains.
func (e *Engine) parallel(ctx context.Context, p *query.Problem, source pcep.Candidate, failed map[pcep.Domain]error, stamps stampSet) ([]pcep.Candidate, error) {
	r := rounds{
		p: p, index: make(map[netip.Addr]int, 2*len(p.Leaves)), best: make([]*pcep.Candidate, len(p.Leaves)),
		claimed: make([]bool, len(p.Leaves)), domains: map[pcep.Domain]*domainState{},
	}
	for i, leaf := range p.Leaves {
		r.best[i], r.index[leaf] = unreached, i
	}
	for d, err := range failed {
		r.domain(d).err = err
		stamps.note(d, 0)
	}
	r.improve(&source)
	for {
		// Nothing that costs as much as the worst leaf can improve any leaf.
		worst := r.worstLeaf()
		asked := r.plan(worst)
		if len(r.interfaces) > 0 && len(asked) == 0 {
			return r.interfaces, nil
		}
		if len(asked) == 0 {
			if err := r.failure(worst); err != nil {
				return nil, err
			}
			found, err := onPaths(r.best[:len(p.Leaves)], r.find)
			return found, inDomain(e.Domain, err)
		}
		round, unclaimed := *p, r.unclaimed(asked)
		round.Limit = min(p.Limit, worst)
		concurrently(asked, func(d *domainState) {
			leaves := d.leaves
			if !d.answered {
				leaves = unclaimed
			}
			d.reached, d.stamp, d.err = e.askRound(ctx, d, &round, leaves)
		})
		for _, d := range asked {
			if d.err != nil && ctx.Err() != nil {
				return nil, d.err
			}
			stamps.note(d.domain, d.stamp)
			r.merge(d)
		}
		if ctx.Err() != nil {
			return nil, inDomain(e.Domain, context.Cause(ctx))
		}
	}
}

// concurrently runs f on all the items at once.
func concurrently[T any](items []T, f func(T)) {
	var wg sync.WaitGroup
	for i, item := range items {
		if i < len(items)-1 {
			wg.Go(func() { f(item) })
		} else {
			f(item)
		}
	}
	wg.Wait()
}

func (r *rounds) worstLeaf() pcep.Cost {
	var worst pcep.Cost
	for i := range r.p.Leaves {
		worst = max(worst, r.best[i].Cost)
	}
	return worst
}

// plan gives each domain its changed entries, and returns those that must be asked.
func (r *rounds) plan(worst pcep.Cost) []*domainState {
	var asked []*domainState
	slices.Sort(r.changed)
	for _, i := range slices.Compact(r.changed) {
		c := r.best[i]
		if c.Cost >= worst {
			continue
		}
		for _, v := range c.Visits {
			if d := r.domain(v.Domain); d.enter(c) && !d.asked && d.err == nil {
				d.asked, asked = true, append(asked, d)
			}
		}
	}
	r.changed = r.changed[:0]
	return asked
}

func (r *rounds) domain(domain pcep.Domain) *domainState {
	const typicalEntries = 8
	d := r.domains[domain]
	if d == nil {
		d = &domainState{domain: domain, entries: make([]pcep.Candidate, 0, typicalEntries), entryAt: make(map[netip.Addr]int, typicalEntries)}
		r.domains[domain] = d
	}
	return d
}

// enter records an entry's cost, and reports whether it is new or lower.
func (d *domainState) enter(c *pcep.Candidate) bool {
	entry := pcep.Candidate{Node: c.Node, Cost: c.Cost, Flags: pcep.NodeEntry}
	i, known := d.entryAt[c.Node]
	switch {
	case !known:
		d.entryAt[c.Node], d.entries = len(d.entries), append(d.entries, entry)
	case c.Cost < d.entries[i].Cost:
		d.entries[i] = entry
	default:
		return false
	}
	return true
}

// unclaimed returns the leaves to name to a domain that is asked for the first time.
func (r *rounds) unclaimed(asked []*domainState) []netip.Addr {
	if !slices.ContainsFunc(asked, func(d *domainState) bool { return !d.answered }) {
		return nil
	}
	leaves := make([]netip.Addr, 0, len(r.p.Leaves))
	for i, leaf := range r.p.Leaves {
		if !r.claimed[i] {
			leaves = append(leaves, leaf)
		}
	}
	return leaves
}

func (r *rounds) merge(d *domainState) {
	d.asked = false
	if d.err != nil {
		return
	}
	for i := range d.entries {
		d.entries[i].Flags |= pcep.NodeOnTree
	}
	for i := range d.reached {
		o := &d.reached[i]
		if isInterface(*o) {
			r.interfaces = append(r.interfaces, *o)
			continue
		}
		at, known := r.index[o.Node]
		if !d.answered && o.Flags&pcep.NodeDestination != 0 && known && at < len(r.claimed) {
			d.leaves, r.claimed[at] = append(d.leaves, o.Node), len(o.Visits) == 0
		}
		if o.Previous.IsValid() {
			o.Via, o.Flags = d.domain, o.Flags&(pcep.NodeEntry|pcep.NodeExit)
			r.improve(o)
		} else if known && o.Cost == r.best[at].Cost && o.Cost != pcep.Infinite { // an entry that is in further domains
			for _, v := range o.Visits {
				if addVisit(r.best[at], v) {
					r.changed = append(r.changed, at)
				}
			}
		}
	}
	d.answered, d.reached = true, nil
}

func (r *rounds) improve(c *pcep.Candidate) {
	i, known := r.index[c.Node]
	if !known {
		i = len(r.best)
		r.best, r.index[c.Node] = append(r.best, unreached), i
	}
	if c.Cost >= r.best[i].Cost {
		return
	}
	r.best[i] = c
	if i < len(r.p.Leaves) {
		r.best[i].Flags |= pcep.NodeDestination
	}
	if len(c.Visits) > 0 {
		r.changed = append(r.changed, i)
	}
}

func (r *rounds) find(node netip.Addr) *pcep.Candidate {
	if i, ok := r.index[node]; ok && r.best[i] != unreached {
		return r.best[i]
	}
	return nil
}

// failure returns the error of the failed domain with the cheapest entry, unless
// that entry costs too much to have improved any leaf.
func (r *rounds) failure(worst pcep.Cost) (err error) {
	for _, d := range r.domains {
		for _, entry := range d.entries {
			if d.err != nil && entry.Flags&pcep.NodeOnTree == 0 && entry.Cost < worst {
				worst, err = entry.Cost, d.err
			}
		}
	}
	return err
}

func (e *Engine) askRound(ctx context.Context, d *domainState, p *query.Problem, leaves []netip.Addr) ([]pcep.Candidate, pcep.Stamp, error) {
	if d.domain == e.Domain {
		return e.round(p, leaves, d.entries)
	}
	reply, err := e.call(ctx, d.domain, writeStep(p, pcep.Step{Kind: pcep.StepRound}, leaves, d.entries))
	if err != nil {
		return nil, 0, err
	}
	reached, err := reply.Objects.Candidates(reserve(nil, len(reply.Objects)))
	if err != nil {
		return nil, 0, inDomain(d.domain, err)
	}
	return reached, reply.RP.Stamp, nil
}

func (e *Engine) serveRound(u pcep.Unit) (pcep.Unit, error) {
	p, entries, err := readStep(u, nil)
	if err != nil {
		return u, err
	}
	reached, stamp, err := e.round(p, p.Leaves, entries)
	reply := query.Answer(u.RP, make(pcep.Objects, 0, 80*len(reached)).AppendCandidates(reached))
	reply.RP.Stamp = stamp
	return reply, err
}

// round is one domain's work in one round: a single Dijkstra from all its entries.
// It returns what the new entries reach best; earlier rounds have returned the rest.
func (e *Engine) round(p *query.Problem, leaves []netip.Addr, entries []pcep.Candidate) ([]pcep.Candidate, pcep.Stamp, error) {
	v, err := e.view(p)
	if err != nil {
		return nil, 0, err
	}
	seeds, isNew, first := make([]ted.Seed, 0, len(entries)), make([]bool, len(v.Nodes)), true
	for i := range entries {
		old := entries[i].Flags&pcep.NodeOnTree != 0
		first = first && !old
		if n, ok := v.Lookup(entries[i].Node); ok {
			seeds, isNew[n] = append(seeds, ted.Seed{Node: n, Cost: entries[i].Cost}), !old
		}
	}
	forest := v.Dijkstra(seeds, p.Limit)
	all, isLeaf := targets(v, leaves)
	reached := make([]pcep.Candidate, 0, len(all))
	for _, n := range all {
		node := &v.Nodes[n]
		ownLeaf := isLeaf[n] && !node.Foreign
		// An exit's cost tells the source's PCE that a costlier entry there needs no round.
		matters := forest[n].Parent != ted.NoLink || len(node.Domains) > 0
		// The first answer names all the domain's leaves, reached or not.
		if matters && forest[n].Cost != pcep.Infinite && isNew[forest[n].Root] || ownLeaf && first {
			c := candidateFor(v, forest, n)
			if ownLeaf {
				c.Flags |= pcep.NodeDestination
			}
			reached = append(reached, c)
		}
	}
	if first {
		reached = append(reached, interfacesAmong(v, leaves)...)
	}
	return reached, e.stamp(v.Graph), nil
}
