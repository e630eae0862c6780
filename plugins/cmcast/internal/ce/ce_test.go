package ce_test

import (
	"flag"
	"maps"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/ce"
	"github.com/pillion-net/pillion/wire/mvpn"
	"github.com/pillion-net/pillion/wire/pim"
)

// TestMain fixes the seed. Pass -rapid.seed=0 for a random one.
func TestMain(m *testing.M) {
	if flag.Set("rapid.seed", "7761") != nil || flag.Set("rapid.checks", "500") != nil {
		os.Exit(2)
	}
	os.Exit(m.Run())
}

var (
	ip                   = netip.MustParseAddr
	peAddress, ourselves = ip("172.16.1.1"), ip("172.16.1.2")
	source, rp, group    = ip("10.1.0.1"), ip("10.3.0.1"), ip("239.1.1.1")
	family               = bgp.Family{AFI: mvpn.IPv4, SAFI: 241}

	sharedJoin = mvpn.CRoute{Type: mvpn.SharedJoin, Source: rp, Group: group}
	sourceJoin = mvpn.CRoute{Type: mvpn.SourceJoin, Source: source, Group: group}
	prune      = mvpn.CRoute{Type: mvpn.SourcePrune, Source: source, Group: group}
)

const holdtime, resync = 210 * time.Second, 65 * time.Second

type routes = map[mvpn.CRoute]bool

// A rig is a Neighbor between a PE and a daemon, each known by what it was sent.
type rig struct {
	t rapid.TB
	*ce.Neighbor
	now    time.Time
	pe     routes
	daemon routes // its downstream state, as RFC 7761 §4.5 keeps it
	hellos []*pim.Hello
	// entries counts the joins and prunes that the daemon got.
	entries int
}

func newRig(t rapid.TB, retained bool) *rig {
	r := &rig{t: t, Neighbor: ce.New(ce.Config{Family: family, PE: peAddress, Addresses: []netip.Addr{peAddress}}), now: time.Unix(0, 0), pe: routes{}, daemon: routes{}}
	r.SetTimes(holdtime, resync)
	r.SetLimit(1000)
	r.Attach(r.now, 7, retained)
	r.SetWanted(true)
	r.FromDaemon(r.now, ourselves, &pim.Hello{Holdtime: pim.Forever, GenerationID: 1})
	r.wait(0)
	r.wait(time.Second)
	return r
}

// wait lets time pass, and flushes.
func (r *rig) wait(d time.Duration) {
	r.now = r.now.Add(d)
	r.take(r.Flush(r.now, 1460))
}

func (r *rig) take(out ce.Output) {
	for _, route := range out.Routes {
		c, err := mvpn.ParseCRoute(mvpn.IPv4, route.NLRI)
		if r.pe[c] = true; route.Attrs == nil {
			delete(r.pe, c)
		} else if err != nil || !slices.Equal(route.Attrs.Communities, []mvpn.Community{mvpn.AddressTarget(peAddress, 0)}) {
			r.t.Fatalf("sent %s with %v: %v", c, route.Attrs.Communities, err)
		}
	}
	for _, m := range out.Messages {
		switch m := m.(type) {
		case *pim.Hello:
			r.hellos = append(r.hellos, m)
		case *pim.JoinPrune:
			if len(r.hellos) == 0 || r.hellos[len(r.hellos)-1].Holdtime == 0 || m.Upstream != ourselves {
				r.t.Fatalf("the daemon would ignore %+v", m)
			}
			for _, g := range m.Groups {
				if slices.ContainsFunc(g.Joins, func(e pim.Entry) bool { return e.Tree == pim.SourceOnShared }) {
					r.t.Fatalf("FRR makes false state from %+v", g)
				}
				r.entries += len(g.Joins) + len(g.Prunes)
				applyGroup(r.daemon, g)
			}
		}
	}
}

var typeOf = map[pim.Tree]mvpn.CType{pim.SharedTree: mvpn.SharedJoin, pim.SourceTree: mvpn.SourceJoin, pim.SourceOnShared: mvpn.SourcePrune}

// applyGroup is the model of a PIM router's downstream state.
func applyGroup(state routes, g pim.Group) {
	dropShared := func() {
		maps.DeleteFunc(state, func(r mvpn.CRoute, _ bool) bool { return r.Group == g.Address && r.Type != mvpn.SourceJoin })
	}
	for _, e := range g.Joins {
		if e.Tree == pim.SharedTree {
			dropShared()
		}
		if route := (mvpn.CRoute{Type: typeOf[e.Tree], Source: e.Address, Group: g.Address}); e.Tree == pim.SourceOnShared {
			delete(state, route)
		} else {
			state[route] = true
		}
	}
	for _, e := range g.Prunes {
		switch route := (mvpn.CRoute{Type: typeOf[e.Tree], Source: e.Address, Group: g.Address}); {
		case e.Tree == pim.SharedTree:
			dropShared()
		case e.Tree == pim.SourceTree:
			delete(state, route)
		case hasShared(state, g.Address):
			state[route] = true
		}
	}
}

func hasShared(state routes, group netip.Addr) bool {
	for r := range state {
		if r.Type == mvpn.SharedJoin && r.Group == group {
			return true
		}
	}
	return false
}

func (r *rig) fromPE(route mvpn.CRoute, target netip.Addr) {
	change := bgp.Change{Key: bgp.Key{Family: family, NLRI: route.NLRI()}}
	if target.IsValid() {
		change.New = &bgp.Attrs{Communities: []mvpn.Community{mvpn.AddressTarget(target, 0)}}
	}
	r.FromPE(ourselves, change)
}

func (r *rig) fromDaemon(upstream netip.Addr, g pim.Group) {
	r.FromDaemon(r.now, ourselves, &pim.JoinPrune{Upstream: upstream, Holdtime: holdtime, Groups: []pim.Group{g}})
}

func (r *rig) expect(what string, got routes, want ...mvpn.CRoute) {
	r.t.Helper()
	if len(got) != len(want) || slices.ContainsFunc(want, func(c mvpn.CRoute) bool { return !got[c] }) {
		r.t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

var (
	anySource = rapid.SampledFrom([]netip.Addr{source, source.Next()})
	anyRP     = rapid.SampledFrom([]netip.Addr{rp, rp, rp, rp.Next()})
	anyGroup  = rapid.SampledFrom([]netip.Addr{group, group.Next()})
	anyEntry  = rapid.Custom(func(t *rapid.T) pim.Entry {
		if tree := rapid.SampledFrom([]pim.Tree{pim.SharedTree, pim.SourceTree, pim.SourceOnShared}).Draw(t, "tree"); tree != pim.SharedTree {
			return pim.Entry{Tree: tree, Address: anySource.Draw(t, "source")}
		}
		return pim.Entry{Tree: pim.SharedTree, Address: anyRP.Draw(t, "rp")}
	})
)

// Whatever comes from either side, in whatever order, the PE ends up with the
// routes of the daemon's joins, and the daemon with the joins of the PE's routes.
func TestAnyOrderEndsAsTheModelSays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, joined, received := newRig(t, rapid.Bool().Draw(t, "retained")), routes{}, routes{}
		t.Repeat(map[string]func(*rapid.T){
			"daemon": func(t *rapid.T) {
				g := pim.Group{Address: anyGroup.Draw(t, "group"), Joins: rapid.SliceOfN(anyEntry, 0, 2).Draw(t, "joins"), Prunes: rapid.SliceOfN(anyEntry, 0, 2).Draw(t, "prunes")}
				upstream := rapid.SampledFrom([]netip.Addr{peAddress, peAddress, ip("172.16.1.9")}).Draw(t, "upstream")
				if r.fromDaemon(upstream, g); upstream == peAddress {
					applyGroup(joined, g)
				}
			},
			"pe": func(t *rapid.T) {
				e := anyEntry.Draw(t, "route")
				route := mvpn.CRoute{Type: typeOf[e.Tree], Source: e.Address, Group: anyGroup.Draw(t, "group")}
				target := rapid.SampledFrom([]netip.Addr{ourselves, ourselves, {}, ip("172.16.1.9")}).Draw(t, "target")
				if received[route] = true; target != ourselves {
					delete(received, route)
				}
				r.fromPE(route, target)
			},
			"flush": func(t *rapid.T) { r.wait(time.Duration(rapid.IntRange(0, 300).Draw(t, "ms")) * time.Millisecond) },
			"daemon restarts": func(*rapid.T) {
				clear(r.daemon)
				r.FromDaemon(r.now, ourselves, &pim.Hello{Holdtime: pim.Forever, GenerationID: uint32(len(r.hellos) + 2)})
				r.wait(0)
			},
		})
		r.wait(0)

		r.expect("the PE", r.pe, slices.Collect(maps.Keys(joined))...)
		var want []mvpn.CRoute
		for route := range received {
			lower, own := route, route
			lower.Source, own.Type = route.Source.Prev(), mvpn.SourceJoin
			if route.Type == mvpn.SourceJoin || route.Type == mvpn.SharedJoin && !received[lower] ||
				route.Type == mvpn.SourcePrune && hasShared(received, route.Group) && !received[own] {
				want = append(want, route)
			}
		}
		r.expect("the daemon", r.daemon, want...)

		r.take(r.Close(1460))
		r.expect("the PE at the end", r.pe)
		r.expect("the daemon at the end", r.daemon)
	})
}

func TestJoinsLastForTheirHoldtime(t *testing.T) {
	r := newRig(t, false)
	both := pim.Group{Address: group, Joins: []pim.Entry{{Tree: pim.SharedTree, Address: rp}}, Prunes: []pim.Entry{{Tree: pim.SourceOnShared, Address: source}}}
	r.fromDaemon(peAddress, both)
	r.fromDaemon(peAddress, pim.Group{Address: group, Joins: []pim.Entry{{Address: source}}})
	r.wait(holdtime - time.Second)
	r.expect("just before", r.pe, sharedJoin, prune, sourceJoin)
	r.fromDaemon(peAddress, both)
	r.wait(time.Second)
	r.expect("the refreshed ones", r.pe, sharedJoin, prune)
	r.wait(holdtime)
	r.expect("after", r.pe)
}

func TestColdStartLeavesBeforeItArrives(t *testing.T) {
	r := newRig(t, false)
	if len(r.hellos) != 2 || r.hellos[0].Holdtime != 0 || r.hellos[1].Holdtime != holdtime || r.hellos[1].DRPriority != 0 || !r.Synced(r.now) {
		t.Errorf("got %+v", r.hellos)
	}
}

// After a restart the daemon sees the same neighbour, and its joins are not all
// known until it has had time to repeat them.
func TestWarmStartIsInvisible(t *testing.T) {
	r := newRig(t, true)
	if len(r.hellos) != 1 || r.hellos[0].Holdtime != holdtime || r.hellos[0].GenerationID != 7 {
		t.Errorf("got %+v", r.hellos)
	}
	if r.Synced(r.now.Add(resync-2*time.Second)) || !r.Synced(r.now.Add(resync)) {
		t.Error("synced at the wrong time")
	}
	r.pe[sourceJoin] = true // From before the restart.
	r.fromDaemon(peAddress, pim.Group{Address: group, Prunes: []pim.Entry{{Address: source}}})
	r.wait(0)
	r.expect("a leave", r.pe)
}

func TestLosingThePEPrunesThenSaysGoodbye(t *testing.T) {
	r := newRig(t, false)
	r.fromPE(sourceJoin, ourselves)
	r.fromDaemon(peAddress, pim.Group{Address: group, Joins: []pim.Entry{{Tree: pim.SharedTree, Address: rp}}})
	r.wait(0)
	r.fromPE(sourceJoin, netip.Addr{})
	r.SetWanted(false)
	r.wait(0)
	r.wait(time.Hour)
	r.expect("the daemon", r.daemon)
	r.expect("the PE", r.pe)
	if len(r.hellos) != 3 || r.hellos[2].Holdtime != 0 || r.Present() {
		t.Errorf("got %+v", r.hellos)
	}
}

// 100,000 joins reach the daemon at 10,000 a second, a change overtakes a
// refresh, and refreshes keep coming within the holdtime.
func TestManyJoinsArePacedAndRefreshed(t *testing.T) {
	r := newRig(t, false)
	for n := range 100_000 {
		r.fromPE(mvpn.CRoute{Type: mvpn.SourceJoin, Source: source, Group: netip.AddrFrom4([4]byte{232, byte(n >> 16), byte(n >> 8), byte(n)})}, ourselves)
	}
	run := func(d time.Duration) int {
		before := r.entries
		for end := r.now.Add(d); r.now.Before(end); {
			r.wait(50 * time.Millisecond)
		}
		return r.entries - before
	}
	if n := run(time.Second); n != 10_000 {
		t.Errorf("%d joins in the first second", n)
	}
	if run(9 * time.Second); len(r.daemon) != 100_000 {
		t.Errorf("%d joins after ten seconds", len(r.daemon))
	}
	run(time.Second)
	if _, busy := r.Backlog(); !busy {
		t.Fatal("no refresh is under way")
	}
	r.fromPE(sourceJoin, ourselves)
	if run(50 * time.Millisecond); !r.daemon[sourceJoin] {
		t.Error("a new join waits for the refresh")
	}
	run(2 * time.Minute)
	if n := run(2 * time.Minute); n < 190_000 || n > 210_000 {
		t.Errorf("%d joins in two periods", n)
	}
}

// Joins and prunes share the limit. What is held stays, and what was refused
// gets in when the daemon repeats it and there is room.
func TestLimitOfJoins(t *testing.T) {
	r := newRig(t, false)
	r.SetLimit(2)
	tell := func(g pim.Group) {
		r.FromDaemon(r.now, ourselves, &pim.JoinPrune{Upstream: peAddress, Holdtime: holdtime, Groups: []pim.Group{g}})
		r.wait(0)
	}
	shared, own := []pim.Entry{{Tree: pim.SharedTree, Address: rp}}, pim.Group{Address: group, Joins: []pim.Entry{{Address: source}}}
	tell(pim.Group{Address: group, Joins: shared, Prunes: []pim.Entry{{Tree: pim.SourceOnShared, Address: source}}})
	if tell(own); !maps.Equal(r.pe, routes{sharedJoin: true, prune: true}) || !r.Full(r.now) {
		t.Fatalf("past the limit the PE has %v", r.pe)
	}
	if tell(pim.Group{Address: group, Joins: shared}); r.Full(r.now) {
		t.Error("the end of the prune made no room")
	}
	if tell(own); !maps.Equal(r.pe, routes{sharedJoin: true, sourceJoin: true}) {
		t.Errorf("with room the PE has %v", r.pe)
	}
}
