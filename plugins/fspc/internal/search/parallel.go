package search

import (
	"context"
	"net/netip"
	"slices"
	"sync"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/stack"
	"github.com/pillion-net/pillion/wire/pcep"
)

// rounds is the state of a parallel search, all of it at the source's PCE: the
// best cost so far of each boundary node and leaf. In each round, every domain
// whose entries got cheaper says what that does to its exits and leaves.
type rounds struct {
	p *query.Problem
	// best holds the leaves first, in the problem's order. A leaf that no domain has reached costs Infinite.
	best  []pcep.Candidate
	index map[netip.Addr]int
	// entryAt says where each domain's entries have a router.
	entryAt map[entryKey]int
	// changed lists the entries of best that the domains have not been told of.
	changed []int
	// claimed marks the leaves that lie inside one domain, so that no other need hear of them.
	claimed []bool
	// unclaimed lists the others, as of the last findUnclaimed.
	unclaimed []netip.Addr
	domains   map[pcep.Domain]*domainState
	// interfaces holds what the domains said of leaves that are no routers.
	interfaces []pcep.Candidate
}

// entryKey is a domain's number and an index in rounds.best.
type entryKey struct{ domain, router int32 }

// spareRounds keeps the large tables of a search for the next one.
var spareRounds = sync.Pool{New: func() any { return &rounds{index: map[netip.Addr]int{}, entryAt: map[entryKey]int{}} }}

func newRounds(p *query.Problem) *rounds {
	r := spareRounds.Get().(*rounds)
	r.p, r.claimed, r.domains = p, make([]bool, len(p.Leaves)), map[pcep.Domain]*domainState{}
	for i, leaf := range p.Leaves {
		r.best, r.index[leaf] = append(r.best, pcep.Candidate{Cost: pcep.Infinite}), i
	}
	return r
}

// release drops tables that were far too large for this search, as emptying them would slow each later one.
func (r *rounds) release() {
	if cap(r.best) > 8*len(r.best) {
		return
	}
	clear(r.index)
	clear(r.entryAt)
	*r = rounds{best: r.best[:0], index: r.index, entryAt: r.entryAt, changed: r.changed[:0], unclaimed: r.unclaimed}
	spareRounds.Put(r)
}

// entry is the cost that a domain has been given for a router.
type entry struct {
	router int32 // in rounds.best
	// answered says that it is from an earlier round.
	answered bool
	cost     pcep.Cost
}

// domainState is what the source's PCE keeps about one domain.
type domainState struct {
	domain  pcep.Domain
	number  int32
	entries []entry
	// leaves are its own, known once it has answered.
	leaves   []netip.Addr
	answered bool
	asked    bool // in this round
	// step is this round's, and its reached is the answer.
	step   *workspace
	answer pcep.Objects
	stamp  pcep.Stamp
	// err is why it gave no answer. Its new entries stay unanswered.
	err error
}

// lastAnswers holds the objects of each other domain's answer to its last round.
type lastAnswers map[pcep.Domain]pcep.Objects

// parallel returns the result path list, and notes each answer and its stamp. It does not ask the failed domains.
func (e *Engine) parallel(ctx context.Context, p *query.Problem, source pcep.Candidate, failed map[pcep.Domain]error, stamps stampSet, answers lastAnswers) ([]pcep.Candidate, error) {
	r := newRounds(p)
	defer r.release()
	for d, err := range failed {
		r.domain(d).err = err
		stamps.note(d, 0)
	}
	r.improve(r.place(source.Node), &source)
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
			found, err := onPaths(r.leaves(), r.find)
			return found, inDomain(e.Domain, err)
		}
		r.ask(ctx, e, asked, min(p.Limit, worst))
		for _, d := range asked {
			if d.err != nil && ctx.Err() != nil {
				return nil, d.err
			}
			stamps.note(d.domain, d.stamp)
			answers[d.domain] = d.answer
			r.merge(d)
			d.step.release()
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
			wg.Go(func() {
				stack.Grow()
				f(item)
			})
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
		c := &r.best[i]
		if c.Cost >= worst {
			continue
		}
		for _, v := range c.Visits {
			if d := r.domain(v.Domain); r.enter(d, i) && !d.asked && d.err == nil {
				d.asked, asked = true, append(asked, d)
			}
		}
	}
	r.changed = r.changed[:0]
	return asked
}

func (r *rounds) domain(domain pcep.Domain) *domainState {
	const typicalEntries = 16
	d := r.domains[domain]
	if d == nil {
		d = &domainState{domain: domain, number: int32(len(r.domains)), entries: make([]entry, 0, typicalEntries)}
		r.domains[domain] = d
	}
	return d
}

// enter gives a domain the cost of a router of best, and reports whether it is new or lower.
func (r *rounds) enter(d *domainState, router int) bool {
	now := entry{router: int32(router), cost: r.best[router].Cost}
	key := entryKey{d.number, now.router}
	i, known := r.entryAt[key]
	switch {
	case !known:
		r.entryAt[key], d.entries = len(d.entries), append(d.entries, now)
	case now.cost < d.entries[i].cost:
		d.entries[i] = now
	default:
		return false
	}
	return true
}

// ask runs one round, and leaves each domain's answer in its state.
func (r *rounds) ask(ctx context.Context, e *Engine, asked []*domainState, limit pcep.Cost) {
	p, step := *r.p, pcep.Step{Kind: pcep.StepRound}
	p.Limit = limit
	// A domain that is asked for the first time hears of every leaf that may be its own.
	// That list is long, so it is encoded once for them all.
	var first pcep.Unit
	if slices.ContainsFunc(asked, func(d *domainState) bool { return !d.answered }) {
		r.findUnclaimed()
		first = p.Unit(step, r.unclaimed, make(pcep.Objects, 0, 64+4*len(r.unclaimed)))
	}
	concurrently(asked, func(d *domainState) {
		d.step = r.newStep(d)
		switch {
		case d.domain == e.Domain && d.answered:
			d.stamp, d.err = e.ownRound(&p, d.leaves, d.step)
		case d.domain == e.Domain:
			d.stamp, d.err = e.ownRound(&p, r.unclaimed, d.step)
		case d.answered:
			d.answer, d.stamp, d.err = e.askRound(ctx, d.domain, p.Unit(step, d.leaves, nil), d.step)
		default:
			d.answer, d.stamp, d.err = e.askRound(ctx, d.domain, first, d.step)
		}
	})
}

func (r *rounds) findUnclaimed() {
	r.unclaimed = r.unclaimed[:0]
	for i, leaf := range r.p.Leaves {
		if !r.claimed[i] {
			r.unclaimed = append(r.unclaimed, leaf)
		}
	}
}

// newStep returns a workspace that asks about a domain's entries. NodeOnTree marks those from earlier rounds.
func (r *rounds) newStep(d *domainState) *workspace {
	w := newWorkspace()
	for _, entry := range d.entries {
		c := pcep.Candidate{Node: r.best[entry.router].Node, Cost: entry.cost, Flags: pcep.NodeEntry}
		if entry.answered {
			c.Flags |= pcep.NodeOnTree
		}
		w.asked = append(w.asked, c)
	}
	return w
}

func (r *rounds) merge(d *domainState) {
	d.asked = false
	if d.err != nil {
		return
	}
	for i := range d.entries {
		d.entries[i].answered = true
	}
	for i := range d.step.reached {
		o := &d.step.reached[i]
		if isInterface(*o) {
			r.interfaces = append(r.interfaces, *o)
			continue
		}
		at := r.place(o.Node)
		if !d.answered && o.Flags&pcep.NodeDestination != 0 && at < len(r.claimed) {
			d.leaves, r.claimed[at] = append(d.leaves, o.Node), len(o.Visits) == 0
		}
		if o.Previous.IsValid() {
			o.Via, o.Flags = d.domain, o.Flags&(pcep.NodeEntry|pcep.NodeExit)
			r.improve(at, o)
		} else if o.Cost == r.best[at].Cost && o.Cost != pcep.Infinite { // an entry that is in further domains
			for _, v := range o.Visits {
				if addVisit(&r.best[at], v) {
					r.changed = append(r.changed, at)
				}
			}
		}
	}
	d.answered = true
}

// place returns a router's index in best, where it adds a new one as unreached.
func (r *rounds) place(node netip.Addr) int {
	i, known := r.index[node]
	if !known {
		i = len(r.best)
		r.best, r.index[node] = append(r.best, pcep.Candidate{Cost: pcep.Infinite}), i
	}
	return i
}

func (r *rounds) improve(i int, c *pcep.Candidate) {
	if c.Cost >= r.best[i].Cost {
		return
	}
	r.best[i] = *c
	if i < len(r.p.Leaves) {
		r.best[i].Flags |= pcep.NodeDestination
	}
	if len(c.Visits) > 0 {
		r.changed = append(r.changed, i)
	}
}

func (r *rounds) leaves() []*pcep.Candidate {
	leaves := make([]*pcep.Candidate, len(r.p.Leaves))
	for i := range leaves {
		leaves[i] = &r.best[i]
	}
	return leaves
}

func (r *rounds) find(node netip.Addr) *pcep.Candidate {
	if i, ok := r.index[node]; ok && r.best[i].Cost != pcep.Infinite {
		return &r.best[i]
	}
	return nil
}

// failure returns the error of the failed domain with the cheapest entry, unless
// that entry costs too much to have improved any leaf.
func (r *rounds) failure(worst pcep.Cost) (err error) {
	for _, d := range r.domains {
		for _, entry := range d.entries {
			if d.err != nil && !entry.answered && entry.cost < worst {
				worst, err = entry.cost, d.err
			}
		}
	}
	return err
}
