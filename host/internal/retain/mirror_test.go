package retain

import (
	"io"
	"maps"
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

const (
	ospf   linux.Protocol = 188
	static linux.Protocol = 196
	bgp    linux.Protocol = 186
)

// A bench is a mirror and the kernel that it writes to.
type bench struct {
	*mirror
	now    time.Time
	runs   runs
	routes map[linux.RouteKey]linux.Route
	kernel map[linux.RouteKey]linux.Route // its shadows
	// stopped is the daemon whose end is an orderly one.
	stopped frr.Name
}

// newBench starts a second before a timestamp wraps.
func newBench() *bench {
	b := &bench{
		now:    epoch.Add(1<<32*time.Millisecond - time.Second),
		runs:   runs{frr.Zebra: 1, frr.Ospfd: 2, frr.Staticd: 3, frr.Bgpd: 4, frr.Ospf6d: 5},
		routes: map[linux.RouteKey]linux.Route{}, kernel: map[linux.RouteKey]linux.Route{},
	}
	b.newAgent()
	b.pass(0)
	return b
}

func (b *bench) newAgent() {
	b.mirror = newMirror(func(name frr.Name, _ uint64) bool { return name == b.stopped })
	b.visibility = &visibility{known: true}
}

// firstIPv6 is the lowest number of an IPv6 route.
const firstIPv6 = 100

func key(n byte) linux.RouteKey {
	if n >= firstIPv6 {
		return linux.MakeRouteKey(254, netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, n}), 24))
	}
	return linux.MakeRouteKey(254, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, n}), 24))
}
func via(n byte) linux.Path { return linux.MakePath(1, 0, 0, []byte{n}) }

func (b *bench) commit() {
	for _, c := range b.take() {
		if !c.Delete {
			b.kernel[c.RouteKey] = c.Route
		} else if b.kernel[c.RouteKey].Protocol == c.Protocol {
			delete(b.kernel, c.RouteKey)
		}
	}
}

func (b *bench) change(c linux.RouteChange) {
	b.observe(b.now, maps.Clone(b.runs))
	b.apply(b.now, c)
	b.commit()
}

func (b *bench) add(n byte, protocol linux.Protocol, hop byte) {
	b.routes[key(n)] = linux.Route{RouteKey: key(n), Protocol: protocol, Metric: 20, Path: via(hop)}
	b.change(linux.RouteChange{Route: b.routes[key(n)]})
}

func (b *bench) del(ns ...byte) {
	for _, n := range ns {
		r := b.routes[key(n)]
		delete(b.routes, key(n))
		b.change(linux.RouteChange{Route: r, Delete: true})
	}
}

func (b *bench) pass(d time.Duration) {
	b.now = b.now.Add(d)
	b.observe(b.now, maps.Clone(b.runs))
	b.expire(b.now)
	b.commit()
}

// reread lists all routes, then gives that result.
func (b *bench) reread(result error) {
	t, err := b.read(func(visit func(linux.Route)) error {
		for _, table := range []map[linux.RouteKey]linux.Route{b.routes, b.kernel} {
			for _, r := range table {
				visit(r)
			}
		}
		return result
	})
	if err == nil {
		b.reconcile(b.now, t)
	}
	b.commit()
}

func (b *bench) want(t *testing.T, ns ...byte) {
	t.Helper()
	want, got := map[byte]bool{}, map[byte]bool{}
	for _, n := range ns {
		want[n] = true
	}
	for k := range b.kernel {
		got[k.Prefix().Addr().AsSlice()[2]] = true
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("shadows (-want +got):\n%s", diff)
	}
}

// A withdrawal takes the shadow at once. A death does not, until nobody has asked.
func TestWithdrawalAgainstDeath(t *testing.T) {
	b := newBench()
	b.add(1, ospf, 1)
	b.add(2, ospf, 1)
	b.add(3, 4, 1) // the operator's, not FRR's
	b.del(1)
	b.want(t, 2)

	delete(b.runs, frr.Ospfd)
	b.del(2)
	b.pass(provisionalHold - time.Millisecond)
	b.want(t, 2)
	b.pass(time.Millisecond)
	b.want(t)
}

// What a new zebra sweeps keeps its shadow for a moment, even if a hold ends then.
func TestShadowsOutlastASweep(t *testing.T) {
	b := newBench()
	for n := range byte(4) {
		b.add(n, ospf, 1)
	}
	delete(b.runs, frr.Zebra)
	b.pass(0)
	b.pass(provisionalHold - time.Second)
	b.runs[frr.Zebra] = 11
	b.del(0)
	b.pass(time.Second)
	b.del(1, 2)
	b.add(2, ospf, 1)
	b.want(t, 0, 1, 2, 3)
	b.pass(sweepTime)
	b.want(t, 2, 3)
	b.del(3)
	b.want(t, 2)
}

// In a hold, what a surviving daemon withdraws goes, and the rest stays until the end.
func TestHoldKeepsOnlyWhatWentWithItsDaemon(t *testing.T) {
	b := newBench()
	b.add(1, ospf, 1)
	b.add(2, bgp, 1)
	b.add(3, static, 1)
	b.hold(frr.Ospfd, b.now.Add(time.Minute))
	b.del(1, 2, 3)
	b.pass(time.Second)
	delete(b.runs, frr.Ospfd)
	delete(b.runs, frr.Staticd)
	b.pass(withdrawalWait)
	b.want(t, 1, 3)
	b.pass(time.Minute)
	b.want(t)
}

// After a restart of everything, each protocol's remnants wait for their own daemon.
func TestReleaseAwaitsOtherProtocols(t *testing.T) {
	b := newBench()
	for n, protocol := range []linux.Protocol{ospf, ospf, ospf, static, bgp, bgp} {
		b.add(byte(n), protocol, 1)
	}
	b.hold(frr.Ospfd, b.now.Add(2*time.Minute))
	b.runs = runs{}
	b.del(0, 1, 2, 3, 4, 5)
	b.runs = runs{frr.Zebra: 11, frr.Ospfd: 12, "bgpd": 14}
	b.add(0, ospf, 1)
	b.add(1, ospf, 2)
	b.add(9, ospf, 1)
	b.pass(sweepTime)
	b.release(frr.Ospfd, true)
	b.pass(30 * time.Second)
	b.want(t, 0, 1, 9, 3, 4, 5)
	if got := b.outcome(); got != (outcome{retained: 4, changed: 1, removed: 1, added: 1}) {
		t.Errorf("%+v", got)
	}

	b.del(9) // A withdrawal counts again.
	b.runs[frr.Staticd] = 13
	b.pass(0)
	b.pass(relearnWait)
	b.want(t, 0, 1, 4, 5)
	b.add(4, bgp, 1)
	b.pass(relearnWait)
	b.want(t, 0, 1, 4, 5) // More of BGP's peers may be yet to speak.
	b.bgpConverged(b.now, 14)
	b.pass(relearnWait)
	b.want(t, 0, 1, 4)
	if b.phase != following {
		t.Errorf("phase %v", b.phase)
	}
}

// A reading that fails leaves no mark by which the next would overlook a lost shadow.
func TestAFailedReadingIsForgotten(t *testing.T) {
	b := newBench()
	b.add(1, ospf, 1)
	b.reread(io.ErrUnexpectedEOF)
	clear(b.kernel)
	b.reread(nil)
	b.want(t, 1)
}

// Whatever happens, even unannounced, once the hold is over and the tables are
// read again, the shadows are exactly the routes.
func TestShadowsEndUpAsTheRoutes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := newBench()
		n, hop := rapid.ByteRange(firstIPv6-3, firstIPv6+2), rapid.ByteRange(1, 3)
		protocol := rapid.SampledFrom([]linux.Protocol{ospf, static, bgp})
		daemon := rapid.SampledFrom([]frr.Name{frr.Zebra, frr.Ospfd, frr.Ospf6d, frr.Staticd})
		version := rapid.SampledFrom([]frr.Name{frr.Ospfd, frr.Ospf6d})
		t.Repeat(map[string]func(*rapid.T){
			"add":          func(t *rapid.T) { b.add(n.Draw(t, "n"), protocol.Draw(t, "p"), hop.Draw(t, "hop")) },
			"delete":       func(t *rapid.T) { b.del(n.Draw(t, "n")) },
			"lose route":   func(t *rapid.T) { delete(b.routes, key(n.Draw(t, "n"))) },
			"lose shadow":  func(t *rapid.T) { delete(b.kernel, key(n.Draw(t, "n"))) },
			"die":          func(t *rapid.T) { delete(b.runs, daemon.Draw(t, "d")) },
			"start":        func(t *rapid.T) { b.runs[daemon.Draw(t, "d")] += 10 },
			"hold":         func(t *rapid.T) { b.hold(version.Draw(t, "v"), b.now.Add(time.Minute)) },
			"release":      func(t *rapid.T) { b.release(version.Draw(t, "v"), rapid.Bool().Draw(t, "await")); b.commit() },
			"pass":         func(*rapid.T) { b.pass(2 * time.Second) },
			"reread":       func(*rapid.T) { b.reread(nil) },
			"fail to read": func(*rapid.T) { b.reread(io.ErrUnexpectedEOF) },
			"new protocol": func(*rapid.T) { b.visibility.exports.Any = !b.visibility.exports.Any; b.reread(nil) },
		})
		b.pass(0)
		b.pass(time.Minute)
		b.reread(nil)
		b.pass(sweepTime)
		for k, r := range b.routes {
			if s := b.kernel[k]; s.Path != r.Path || s.Protocol != b.visibility.protocol(k, "") || !isShadow(s) {
				t.Fatalf("%v has the shadow %+v", r, s)
			}
		}
		if len(b.kernel) != len(b.routes) || len(b.orphans) != 0 || b.swept != 0 {
			t.Fatalf("%d shadows, orphans %v and %d swept for %d routes", len(b.kernel), b.orphans, b.swept, len(b.routes))
		}
	})
}

// A new agent takes over in the midst of a restart. Each shadow still waits for its own daemon.
func TestAdoptedShadowsKeepTheirOwners(t *testing.T) {
	for _, usual := range []linux.Protocol{ospf, static, bgp} {
		b := newBench()
		b.add(1, ospf, 1)
		b.add(2, static, 1)
		b.add(3, bgp, 1)
		b.add(4, bgp, 1)
		for n := range byte(3) {
			b.add(10+n, usual, 1)
		}
		end, file := b.now.Add(time.Hour), originsFile(t.TempDir())
		b.hold(frr.Ospfd, end)
		if err := file.Save(b.origins()); err != nil {
			t.Fatal(err)
		}
		b.runs = runs{frr.Zebra: 5, frr.Ospfd: 6, "bgpd": 7}
		b.del(1, 2, 3)

		b.newAgent()
		b.hold(frr.Ospfd, end)
		b.pass(0)
		b.reread(nil)
		o, err := file.Load()
		if err != nil {
			t.Fatal(err)
		}
		b.restore(o)
		if want := (map[frr.Name]int{frr.Ospfd: 1, frr.Staticd: 1, frr.Bgpd: 1}); !maps.Equal(b.orphans, want) {
			t.Errorf("the missing routes are %v", b.orphans)
		}
		b.pass(sweepTime)
		b.release(frr.Ospfd, true)
		b.pass(0)
		b.want(t, 2, 3, 4, 10, 11, 12)
		b.bgpConverged(b.now, 7)
		b.pass(relearnWait)
		b.want(t, 2, 4, 10, 11, 12)
	}
}

// A hold for ospfd neither keeps what ospf6d withdraws, nor ends ospf6d's own hold.
func TestEachVersionHasItsOwnHold(t *testing.T) {
	b := newBench()
	for _, n := range []byte{1, firstIPv6, firstIPv6 + 1} {
		b.add(n, ospf, 1)
	}
	delete(b.runs, frr.Ospfd)
	b.del(1)
	b.hold(frr.Ospfd, b.now.Add(time.Minute))
	b.del(firstIPv6)
	b.want(t, 1, firstIPv6+1)

	delete(b.runs, frr.Ospf6d)
	b.del(firstIPv6 + 1)
	b.hold(frr.Ospf6d, b.now.Add(time.Minute))
	b.pass(sweepTime)
	b.release(frr.Ospfd, false)
	b.pass(provisionalHold)
	b.want(t, firstIPv6+1)
}

// BGP's routes outlive a crash of bgpd alone, for a limited time, and do not outlive a stop.
func TestACrashedDaemonIsAwaited(t *testing.T) {
	for stopped, want := range map[frr.Name][]byte{"": {1}, frr.Bgpd: nil} {
		b := newBench()
		b.crashHold, b.stopped = time.Minute, stopped
		b.add(1, bgp, 1)
		delete(b.runs, frr.Bgpd)
		b.del(1)
		b.pass(time.Minute - time.Second)
		b.want(t, want...)
		b.pass(time.Second)
		b.want(t)
	}
}

// Only a shadow that FRR could announce is hidden, and not one of OSPF's that a next hop needs.
func TestVisibility(t *testing.T) {
	defaultRoute := linux.MakeRouteKey(254, netip.MustParsePrefix("::/0"))
	resolvers := map[netip.Prefix]bool{key(1).Prefix(): true}
	for _, c := range []struct {
		exports frr.KernelExports
		key     linux.RouteKey
		daemon  frr.Name
		want    linux.Protocol
	}{
		{frr.KernelExports{}, defaultRoute, frr.Ospf6d, visibleProtocol},
		{frr.KernelExports{Default: true}, defaultRoute, frr.Ospf6d, hiddenProtocol},
		{frr.KernelExports{Default: true}, key(2), frr.Ospfd, visibleProtocol},
		{frr.KernelExports{Any: true}, key(2), frr.Ospfd, hiddenProtocol},
		{frr.KernelExports{Any: true}, key(1), frr.Ospfd, visibleProtocol},
		{frr.KernelExports{Any: true}, key(1), frr.Bgpd, hiddenProtocol},
	} {
		if got := (&visibility{known: true, exports: c.exports, resolvers: resolvers}).protocol(c.key, c.daemon); got != c.want {
			t.Errorf("%+v: protocol %d", c, got)
		}
	}
}
