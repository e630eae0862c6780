package search

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

func cachingFabric() *fabric {
	f := newFabric(4, 31)
	f.cache, f.tamper = &Cache{}, func(*pcep.Unit, bool) {}
	return f
}

// expect searches, and checks where the tree came from and that a search with no cache gives the same.
func (f *fabric) expect(t *testing.T, when string, cached bool) Result {
	t.Helper()
	got, err := f.search(t.Context(), Parallel)
	cache := f.cache
	f.cache = nil
	want, _ := f.search(t.Context(), Parallel)
	f.cache = cache
	if err != nil || got.Cached != cached || !slices.Equal(got.Segments, want.Segments) {
		t.Fatalf("%s: cached is %v, the error %v, or the tree is stale", when, got.Cached, err)
	}
	return got
}

// double doubles the metrics of one domain's links, and tells no other domain.
func (f *fabric) double(d pcep.Domain) {
	db := f.Split()[d]
	for i := range db.Links {
		db.Links[i].TE *= 2
	}
	f.graphs[d] = ted.Build(d, *db, f.Domains)
}

func TestAChangeInAnyDomainEndsACachedTree(t *testing.T) {
	f := cachingFabric()
	f.expect(t, "at first", false)
	for _, d := range f.Domains {
		before := f.expect(t, "again", true)
		f.double(d)
		if after := f.expect(t, "after a change in "+d.String(), false); slices.Equal(after.Segments, before.Segments) {
			t.Errorf("the change in %v did not matter", d)
		}
	}
	f.Requests[0].ExcludeAny = 1
	f.expect(t, "with another constraint", false)
}

func TestATreeWithHiddenHopsIsNotCached(t *testing.T) {
	f := cachingFabric()
	for _, d := range f.Domains {
		f.hiding = pcep.Domain{}
		f.expect(t, "with nothing hidden", false)
		f.hiding = d
		for range 2 {
			if got, err := f.search(t.Context(), Parallel); err != nil || got.Cached {
				t.Errorf("with %v hiding: cached is %v, and the error %v", d, got.Cached, err)
			}
		}
	}
}

// A domain's graph is replaced between its two answers, by one that gives the same expansion.
func TestATreeFromTwoGraphsOfADomainIsNotCached(t *testing.T) {
	f := cachingFabric()
	f.noForests = f.Domains
	replaced := false
	f.tamper = func(u *pcep.Unit, _ bool) {
		if u.RP.Step.Kind == pcep.StepExpand && !replaced {
			replaced = true
			f.load()
		}
	}
	f.expect(t, "across the change", false)
	f.expect(t, "after it", false)
	f.expect(t, "again", true)
}

func TestASilentDomainIsNamedAndAskedOnce(t *testing.T) {
	f, asked := cachingFabric(), 0
	segments := f.expect(t, "at first", false).Segments
	victim := segments[slices.IndexFunc(segments, func(s pcep.Segment) bool { return s.Domain != segments[0].Domain })].Domain
	f.tamper = func(u *pcep.Unit, isReply bool) {
		if isReply && u.RP.Stamp == pcep.Stamp(f.graphs[victim].Serial) {
			asked++
			*u, _ = query.Failure(u.RP, &query.DomainError{Domain: victim, Err: errors.New("down")})
		}
	}
	_, err := f.search(t.Context(), Parallel)
	if e, ok := errors.AsType[*query.DomainError](err); !ok || e.Domain != victim || asked != 1 {
		t.Errorf("asked %d times, and got %v", asked, err)
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	var c Cache
	large := &query.Tree{Reached: make([]netip.Addr, 10_000)}
	for i := range 200 {
		key := cacheKey(fmt.Sprint(i))
		if c.put(key, large, nil); c.get(key).tree == nil || c.size > cacheBytes {
			t.Fatalf("tree %d: %d bytes", i, c.size)
		}
	}
	if c.put("huge", &query.Tree{Reached: make([]netip.Addr, 600_000)}, nil); c.get("huge").tree != nil || len(c.entries) != 52 {
		t.Errorf("it holds %d trees", len(c.entries))
	}
}
