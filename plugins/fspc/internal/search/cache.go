package search

import (
	"context"
	"slices"
	"sync"
	"unsafe"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// cacheBytes is about how much memory a Cache may take.
const cacheBytes = 32 << 20

// Cache remembers the trees of parallel searches. A search depends only on the problem
// and on the domains that it asks. So a tree is still the shortest if each of those has
// the stamp that it had then, and each is asked for that every time. A nil *Cache holds nothing.
type Cache struct {
	mu      sync.Mutex
	entries map[cacheKey]cacheEntry
	size    int
}

// cacheKey is a problem as other PCEs are told it.
type cacheKey string

// uncached is the key of a problem whose answer depends on more than the stamps.
const uncached cacheKey = ""

func keyOf(p *query.Problem) cacheKey {
	if len(p.Old)+len(p.Kept) > 0 { // a path key in an old route may come to mean other hops
		return uncached
	}
	u := p.Unit(pcep.Step{}, p.Leaves, nil)
	return cacheKey(u.Objects.Append(u.RP))
}

type cacheEntry struct {
	tree   *query.Tree
	stamps stampSet
	size   int
}

// stampSet holds the stamp of each domain that a search asked: 0 if it ever gave none, or gave two.
type stampSet map[pcep.Domain]pcep.Stamp

func (b stampSet) note(d pcep.Domain, s pcep.Stamp) {
	if earlier, asked := b[d]; asked && earlier != s {
		s = 0
	}
	b[d] = s
}

// stamp marks an answer that was worked out from g.
func (e *Engine) stamp(g *ted.Graph) pcep.Stamp {
	if e.Hide {
		return pcep.Stamp(^g.Serial)
	}
	return pcep.Stamp(g.Serial)
}

func (e *Engine) ownStamp() (pcep.Stamp, error) {
	g, err := e.Graph()
	if err != nil {
		return 0, inDomain(e.Domain, err)
	}
	return e.stamp(g), nil
}

// confirmCached returns the remembered tree, if every domain confirms its stamp. Otherwise
// it returns the errors of those that did not answer, so that nobody waits for them twice.
func (e *Engine) confirmCached(ctx context.Context, key cacheKey) (_ *query.Tree, failed map[pcep.Domain]error, _ error) {
	r := e.Cache.get(key)
	if r.tree == nil {
		return nil, nil, nil
	}
	if own, err := e.ownStamp(); err != nil || own != r.stamps[e.Domain] {
		return nil, nil, err
	}
	answers := make([]*domainState, 0, len(r.stamps))
	for d := range r.stamps {
		if d != e.Domain {
			answers = append(answers, &domainState{domain: d})
		}
	}
	concurrently(answers, func(a *domainState) {
		reply, err := e.call(ctx, a.domain, pcep.Unit{RP: pcep.RP{Step: pcep.Step{Kind: pcep.StepConfirm}}})
		a.stamp, a.err = reply.RP.Stamp, err
	})
	failed = map[pcep.Domain]error{}
	for _, a := range answers {
		switch {
		case a.err != nil && ctx.Err() != nil:
			return nil, nil, a.err
		case a.err != nil:
			failed[a.domain], r.tree = a.err, nil
		case a.stamp != r.stamps[a.domain]:
			r.tree = nil
		}
	}
	return r.tree, failed, nil
}

func (c *Cache) get(key cacheKey) cacheEntry {
	if c == nil {
		return cacheEntry{}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[key]
}

// put remembers a tree in place of the last for its key, and of as many others as it needs the room of.
func (c *Cache) put(key cacheKey, t *query.Tree, stamps stampSet) {
	if c == nil || key == uncached {
		return
	}
	const perEntry, perItem = 512, 64 // the second covers an address, or a slot in a map
	r := cacheEntry{t, stamps, perEntry + len(key) + cap(t.Segments)*(int(unsafe.Sizeof(pcep.Segment{}))+perItem) +
		(len(t.Reached)+len(t.Unreachable)+len(stamps))*perItem}
	// A path key is held only for a time after its PCE last gave it out.
	fit := r.size <= cacheBytes && !slices.ContainsFunc(t.Segments, func(s pcep.Segment) bool { return s.Link.Kind == pcep.HopPathKey })
	for _, stamp := range stamps {
		fit = fit && stamp != 0
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.evict(key)
	if !fit {
		return
	}
	for other := range c.entries { // in a random order
		if c.size+r.size <= cacheBytes {
			break
		}
		c.evict(other)
	}
	if c.entries == nil {
		c.entries = map[cacheKey]cacheEntry{}
	}
	c.entries[key], c.size = r, c.size+r.size
}

func (c *Cache) evict(key cacheKey) {
	c.size -= c.entries[key].size
	delete(c.entries, key)
}
