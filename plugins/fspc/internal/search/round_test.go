package search

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/wire/pcep"
)

// expanded searches, and returns the domains that were asked for an expansion.
func (f *fabric) expanded(t *testing.T) (_ Result, asked []pcep.Domain) {
	t.Helper()
	tamper := f.tamper
	defer func() { f.tamper = tamper }()
	f.tamper = func(u *pcep.Unit, isReply bool) {
		if u.RP.Step.Kind == pcep.StepExpand && !isReply {
			asked = append(asked, last(u.RP.Step.Route))
		}
		if tamper != nil {
			tamper(u, isReply)
		}
	}
	r, err := f.search(t.Context(), Parallel)
	if err != nil {
		t.Fatal(err)
	}
	return r, asked
}

func (f *fabric) sameCosts(a, b Result) bool {
	return !slices.ContainsFunc(f.Requests[0].Leaves, func(leaf netip.Addr) bool { return a.Cost(leaf) != b.Cost(leaf) })
}

// Only a domain that sends no forest is asked to expand: one of an earlier release, or one that hides its hops.
func TestForestsSaveTheExpansions(t *testing.T) {
	f := newFabric(9, 40)
	f.noForests = f.Domains
	want, others := f.expanded(t)
	if len(others) != len(f.Domains)-1 {
		t.Fatalf("with no forest, %v expand", others)
	}
	for name, c := range map[string]struct {
		old, expand []pcep.Domain
		hiding      pcep.Domain
	}{
		"all send one":       {},
		"an earlier release": {old: others[:1], expand: others[:1]},
		"hidden hops":        {hiding: others[1], expand: others[1:2]},
	} {
		f.noForests, f.hiding = c.old, c.hiding
		f.tamper = func(u *pcep.Unit, _ bool) {
			if forests, _ := pcep.Find[pcep.Forest](u.Objects); len(forests) > 0 && forests[0].Domain == c.hiding {
				t.Errorf("%s: %v gives its hops away", name, c.hiding)
			}
		}
		got, asked := f.expanded(t)
		if !slices.Equal(asked, c.expand) || !f.sameCosts(got, want) || c.hiding == (pcep.Domain{}) && !slices.Equal(got.Segments, want.Segments) {
			t.Errorf("%s: %v expand, or the tree differs", name, asked)
		}
	}
}

// A forest that does not give the search's costs from the tree's own entries is not used.
func TestAForestThatDisagreesIsNotUsed(t *testing.T) {
	for name, change := range map[string]func(*pcep.Branch){
		"another cost":   func(b *pcep.Branch) { b.Cost++ },
		"another entry":  func(b *pcep.Branch) { b.From = netip.MustParseAddr("192.0.2.1") },
		"no such parent": func(b *pcep.Branch) { b.Parent = pcep.MaxBranches },
	} {
		f := newFabric(4, 20)
		want, _ := f.expanded(t)
		f.tamper = func(u *pcep.Unit, _ bool) {
			forests, _ := pcep.Find[pcep.Forest](u.Objects)
			for _, forest := range forests {
				for i := range forest.Branches {
					change(&forest.Branches[i])
				}
				u.Objects = withoutForest(u.Objects).Append(forest)
			}
		}
		if got, asked := f.expanded(t); len(asked) != 3 || !slices.Equal(got.Segments, want.Segments) {
			t.Errorf("%s: %v expand, or the tree differs", name, asked)
		}
	}
}

// A domain with more branches than a message holds sends none.
func TestAForestTooLargeToSend(t *testing.T) {
	const routers = pcep.MaxBranches + 50
	f := &fabric{Network: network.Generate(3, network.Size{Domains: 2, Routers: routers, Leaves: []int{2 * routers}})}
	f.load()
	if got, asked := f.expanded(t); len(asked) != 1 || len(got.Reached) != 2*routers-1 {
		t.Errorf("%v expand, and %d leaves are reached", asked, len(got.Reached))
	}
}

// A domain changes once it has sent its forest. The next request does not get that tree from the cache.
func TestAChangeAfterTheLastRoundEndsACachedTree(t *testing.T) {
	f := cachingFabric()
	changed := false
	f.tamper = func(u *pcep.Unit, _ bool) {
		if forests, _ := pcep.Find[pcep.Forest](u.Objects); len(forests) > 0 && !changed {
			f.double(forests[0].Domain)
			changed = true
		}
	}
	if _, err := f.search(t.Context(), Parallel); err != nil || !changed {
		t.Fatalf("no forest was sent, or %v", err)
	}
	f.expect(t, "after the change", false)
	f.expect(t, "again", true)
}
