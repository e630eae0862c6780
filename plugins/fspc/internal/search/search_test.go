package search

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pathkey"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// fabric joins engines by plain calls. Package sim tests the searches over real sessions.
type fabric struct {
	*network.Network
	// tamper sees each step and each reply, one at a time, and may change it.
	tamper func(u *pcep.Unit, isReply bool)
	// noForests lists the domains that answer a round as an earlier release does.
	noForests []pcep.Domain

	mu     sync.Mutex
	graphs map[pcep.Domain]*ted.Graph
	hiding pcep.Domain
	cache  *Cache
}

func newFabric(domains, leaves int) *fabric {
	f := &fabric{Network: network.Generate(3, network.Size{Domains: domains, Routers: 8, Leaves: []int{leaves}})}
	f.load()
	return f
}

func (f *fabric) load() {
	f.graphs = map[pcep.Domain]*ted.Graph{}
	for d, db := range f.Split() {
		f.graphs[d] = ted.Build(d, *db, f.Domains)
	}
}

func (f *fabric) engine(d pcep.Domain) *Engine {
	graph := func() (*ted.Graph, error) {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.graphs[d], nil
	}
	return &Engine{Domain: d, Graph: graph, Peers: port{f, d}, Keys: pathkey.NewStore(netip.IPv6Loopback()), Hide: d == f.hiding, Cache: f.cache}
}

func (f *fabric) search(ctx context.Context, mode Mode) (Result, error) {
	r := f.Requests[0]
	home := f.Nodes[slices.IndexFunc(f.Nodes, func(n network.Node) bool { return n.ID == r.Source })].Domains[0]
	return f.engine(home).Search(ctx, &r.Query().Problem, mode)
}

type port struct {
	*fabric
	self pcep.Domain
}

func (port) Address(pcep.Domain) netip.Addr { return netip.IPv6Loopback() }
func (p port) Up(d pcep.Domain) bool        { return slices.Contains(p.Domains, d) }

func (p port) Call(ctx context.Context, to pcep.Domain, u pcep.Unit) (pcep.Unit, error) {
	if !p.Up(to) || ctx.Err() != nil {
		return u, ErrNoSession
	}
	look := func(u *pcep.Unit, isReply bool) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.tamper(u, isReply)
	}
	look(&u, false)
	reply, err := p.engine(to).Step(ctx, p.self, u)
	if slices.Contains(p.noForests, to) {
		reply.Objects = withoutForest(reply.Objects)
	}
	look(&reply, true)
	return reply, err
}

func withoutForest(s pcep.Objects) (kept pcep.Objects) {
	for o := range s.All() {
		switch {
		case o.Class == pcep.ClassForest:
		case o.Mandatory:
			kept = kept.AppendMandatory(o)
		default:
			kept = kept.Append(o)
		}
	}
	return kept
}

// Every metric changes between a search and its expansion. Once, the search starts
// again and gives the new tree; every time, it names a domain.
func TestATopologyThatChangesDuringTheSearch(t *testing.T) {
	for _, mode := range []Mode{Sequential, Parallel} {
		for _, changes := range []int{1, attempts} {
			f, searching, left := newFabric(4, 20), false, changes
			f.noForests = f.Domains
			f.tamper = func(u *pcep.Unit, _ bool) {
				was := searching
				if searching = u.RP.Step.Kind != pcep.StepExpand; was && !searching && left > 0 {
					left--
					for i := range f.Links {
						f.Links[i].TE = [2]uint32{f.Links[i].TE[0] + 1, f.Links[i].TE[1] + 1}
					}
					f.load()
				}
			}
			got, err := f.search(t.Context(), mode)
			if _, named := errors.AsType[*query.DomainError](err); changes == attempts {
				if !named || !errors.Is(err, errChanged) {
					t.Errorf("%v: %v", mode, err)
				}
				continue
			}
			want, _ := f.search(t.Context(), mode)
			if err != nil || !slices.Equal(got.Segments, want.Segments) {
				t.Errorf("%v: a stale tree, or %v", mode, err)
			}
		}
	}
}

// A step holds the draft's objects, and the nesting stays shallow however many hand-offs there are.
func TestWhatASequentialSearchSends(t *testing.T) {
	f := newFabric(36, 100)
	var handOffs, transfers, deepest, withPCE, grafted int
	f.tamper = func(u *pcep.Unit, isReply bool) {
		if u.RP.Step.Kind != pcep.StepSequential {
			return
		}
		if u.RP.Step.Transfer {
			transfers++
		}
		if !isReply {
			handOffs, deepest = handOffs+1, max(deepest, int(u.RP.Step.Depth))
		}
		lists, _ := pcep.Find[pcep.CandidateList](u.Objects)
		if len(lists) > 0 && lists[0][0].PCE.IsValid() {
			withPCE++
		}
		for o := range u.Objects.All() {
			if o.Class == pcep.ClassNodeFlags {
				grafted++
			}
		}
	}
	if _, err := f.search(t.Context(), Sequential); err != nil {
		t.Fatal(err)
	}
	if handOffs < 2*rewindDepth || deepest != rewindDepth || transfers == 0 || withPCE == 0 || grafted == 0 {
		t.Errorf("%d hand-offs, %d deep, %d transfers, %d with a PCE object, %d result paths", handOffs, deepest, transfers, withPCE, grafted)
	}
}

// The path A, B, A, C leaves A for C, not for B.
func TestRouteTakesTheLastOccurrence(t *testing.T) {
	a, b, c := pcep.AS(1), pcep.AS(2), pcep.AS(3)
	node := netip.IPv4Unspecified().Next()
	list := []pcep.Candidate{{Node: node, Flags: pcep.NodeSource, Via: a}}
	for _, v := range []pcep.Visit{{Domain: b, By: a}, {Domain: a, By: b}, {Domain: c, By: a}} {
		list, node = append(list, pcep.Candidate{Node: node.Next(), Previous: node, Via: v.By, Visits: []pcep.Visit{v}}), node.Next()
	}
	got, err := routeTo(&list[3], c, (&frontier{list: list}).find)
	if err != nil || !slices.Equal(got, []pcep.Domain{a, c}) {
		t.Errorf("%v, %v", got, err)
	}
	list[1].Previous, list[1].Via = list[3].Node, c
	if _, err := routeTo(&list[3], c, (&frontier{list: list}).find); !errors.Is(err, pcep.ErrMalformed) {
		t.Errorf("a loop of previous hops: %v", err)
	}
}

// A peer that changes a few bytes of one step or reply makes no PCE panic or go on for ever.
func FuzzAFaultyPeer(f *testing.F) {
	for i := range uint16(40) {
		f.Add(i%2 == 0, uint8(i/2), 37*i, []byte{byte(7 * i)})
	}
	f.Fuzz(func(t *testing.T, parallel bool, victim uint8, at uint16, patch []byte) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		net, count := newFabric(4, 6), 0
		net.tamper = func(u *pcep.Unit, _ bool) {
			if count++; count == int(victim) && len(u.Objects) > 0 {
				u.Objects = slices.Clone(u.Objects)
				copy(u.Objects[int(at)%len(u.Objects):], patch)
			}
			if count > 10000 {
				t.Error("the search does not end")
				cancel()
			}
		}
		r, err := net.search(ctx, map[bool]Mode{false: Sequential, true: Parallel}[parallel])
		if _, named := errors.AsType[*query.DomainError](err); err != nil && !named || err == nil && len(r.Reached)+len(r.Unreachable) != 6 {
			t.Errorf("%+v, %v", r, err)
		}
	})
}
