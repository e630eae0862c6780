package pe_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A lone is the first PE, among others that are played by hand.
type lone struct{ *node }

func newLone(replicates bool) lone {
	c := vrfConfig(0, 0)
	c.Replicates = replicates
	return lone{newNode(c)}
}

func coreKey(r mvpn.Route) bgp.Key {
	return bgp.Key{Family: bgp.Family{AFI: mvpn.IPv4, SAFI: mvpn.SAFI}, NLRI: r.NLRI()}
}

var askForLeaves = bgp.Tunnel{Type: bgp.IngressReplication, LeafInfoRequired: true}

func (n lone) hear(from int, r mvpn.Route, t bgp.Tunnel, more ...mvpn.Community) {
	n.hearCore(from, bgp.Route{Key: coreKey(r), Attrs: &bgp.Attrs{NextHop: peAddress(from), Tunnel: t, Communities: append(more, n.config.Import...)}})
	n.flush()
}

func (n lone) discover(from int, t bgp.Tunnel) {
	n.hear(from, mvpn.Route{Type: mvpn.IntraASIPMSI, Originator: peAddress(from)}, t, mvpn.RouteImport(peAddress(from), 1))
}

func spmsi(from int, f mvpn.Flow) mvpn.Route {
	return mvpn.Route{Type: mvpn.SPMSI, Source: f.Source, Group: f.Group, Originator: peAddress(from)}
}

func (n lone) offer(from int, f mvpn.Flow) { n.hear(from, spmsi(from, f), askForLeaves, mvpn.VXLAN) }

func (n lone) withdraw(from int, r mvpn.Route) {
	n.hearCore(from, bgp.Route{Key: coreKey(r)})
	n.flush()
}

// leaf has another PE join a flow and ask for it on a VNI. It sends no I-PMSI A-D route.
func (n lone) leaf(from int, join mvpn.CRoute, vni uint32, more ...mvpn.Community) {
	r := mvpn.Route{Type: mvpn.SourceTreeJoin, RD: n.config.RD, Source: join.Source, Group: join.Group}
	if join.Type == mvpn.SharedJoin {
		r.Type = mvpn.SharedTreeJoin
	}
	n.hear(from, r, bgp.Tunnel{}, n.config.ImportTarget())
	n.SetRoute(join.Source, pe.Route{NextHops: []pe.NextHop{{Link: "ce1", Gateway: site{0, 1}.address()}}})
	r = mvpn.Route{Type: mvpn.Leaf, RD: n.config.RD, Source: join.Flow().Source, Group: join.Group, Originator: n.config.Address, Leaf: peAddress(from)}
	n.hear(from, r, bgp.Tunnel{Type: bgp.IngressReplication, Endpoint: peAddress(from), VNI: vni}, append(more, mvpn.AddressTarget(n.config.Address, 0))...)
}

// join has the first CE join through some PEs.
func (n lone) join(r mvpn.CRoute, via ...int) {
	n.hearCE(site{0, 0}.address(), r, naming(site{0, 0}.local()))
	n.flush()
	route := pe.Route{Prefix: netip.PrefixFrom(r.Source, 16).Masked()}
	for _, other := range via {
		route.NextHops = append(route.NextHops, pe.NextHop{Gateway: peAddress(other)})
	}
	n.SetRoute(r.Source, route)
	n.flush()
}

func (n lone) leave(r mvpn.CRoute) {
	n.hearCE(site{0, 0}.address(), r, nil)
	n.flush()
}

// answered lists the flows of the Leaf A-D routes that are sent.
func (n lone) answered() string {
	var flows []string
	for _, line := range n.sent() {
		if words := strings.Fields(line); words[1] == "leaf" {
			flows = append(flows, words[2])
		}
	}
	return strings.Join(flows, " ")
}

func from(n int) mvpn.CRoute {
	return mvpn.CRoute{Type: mvpn.SourceJoin, Source: netip.AddrFrom4([4]byte{10, byte(n), 0, 1}), Group: ssmJoin.Group}
}

// Only the PEs that flows come from take a slot. Two links and the Replicator leave 29. The
// next is refused by name without disturbing the others, and gets the first slot that is freed.
func TestOnlyUpstreamPEsTakeSlots(t *testing.T) {
	n := newLone(true)
	for other := 1; other <= 200; other++ {
		n.discover(other, bgp.Tunnel{})
		n.offer(other, mvpn.Flow{})
	}
	if len(n.ports) != cesPerPE || len(n.Members()) != 200 {
		t.Fatalf("%d PEs have ports %v", len(n.Members()), n.ports)
	}
	for other := 200; other > 200-29; other-- {
		n.join(from(other), other)
	}
	before := n.ports
	if n.join(from(1), 1); len(before) != 31 || !slices.Equal(before, n.ports) || !slices.Equal(n.Refused(), []pe.PortID{{PE: peAddress(1)}}) {
		t.Fatalf("%d ports, refused %v", len(n.ports), n.Refused())
	}
	if n.leaf(7, mvpn.CRoute{Type: mvpn.SourceJoin, Source: ip("10.0.0.1"), Group: ssmJoin.Group}, 9, mvpn.VXLAN); len(n.ports) != 32 {
		t.Errorf("no slot was left for sending: refused %v", n.Refused())
	}
	if n.leave(from(200)); len(n.Refused()) > 0 || n.View(from(1).Flow()).In != (pe.PortID{PE: peAddress(1)}) {
		t.Errorf("refused %v; %+v", n.Refused(), n.View(from(1).Flow()))
	}
}

// A join that follows a leave changes no port, at the PE that receives and at the one that
// sends. The tunnel goes once it has been idle for the whole hold time.
func TestChangeOfChannelMakesNoTunnel(t *testing.T) {
	for role, c := range map[string]struct{ join, leave func(lone, mvpn.CRoute) }{
		"receiving": {
			func(n lone, r mvpn.CRoute) { n.offer(1, r.Flow()); n.join(r, 1) },
			lone.leave,
		},
		"sending": {
			func(n lone, r mvpn.CRoute) { n.leaf(1, r, 7, mvpn.VXLAN) },
			func(n lone, r mvpn.CRoute) {
				n.withdraw(1, mvpn.Route{Type: mvpn.SourceTreeJoin, RD: n.config.RD, Source: r.Source, Group: r.Group})
			},
		},
	} {
		n, channel := newLone(true), ssmJoin
		n.discover(1, bgp.Tunnel{})
		var ports []pe.Port
		for i := range 3 {
			channel.Group = channel.Group.Next()
			c.join(n, channel)
			if i == 0 {
				ports = n.ports
			}
			if len(n.kernel) != 1 || len(ports) != cesPerPE+1 || !slices.Equal(n.ports, ports) {
				t.Fatalf("%s, join %d: entries %v and ports %v, after %v", role, i, n.kernel, n.ports, ports)
			}
			n.wait(2 * pe.TunnelHoldTime)
			c.leave(n, channel)
			n.wait(pe.TunnelHoldTime - time.Second)
			if n.flush(); len(n.kernel) != 0 || !slices.Equal(n.ports, ports) {
				t.Fatalf("%s, leave %d: entries %v and ports %v, after %v", role, i, n.kernel, n.ports, ports)
			}
		}
		n.wait(time.Second)
		if n.flush(); len(n.ports) != cesPerPE {
			t.Errorf("%s: the hold time has left %v", role, n.ports)
		}
	}
}

// Idle tunnels keep no PE waiting. The one that has been idle for longest gives way.
func TestIdleTunnelsGiveWay(t *testing.T) {
	const room = pe.MaxSlots - cesPerPE
	n := newLone(true)
	for other := 1; other <= room+1; other++ {
		n.discover(other, bgp.Tunnel{})
		n.offer(other, ssmJoin.Flow())
		n.join(ssmJoin, other)
	}
	has := func(other int) bool {
		return slices.ContainsFunc(n.ports, func(p pe.Port) bool { return p.PE == peAddress(other) })
	}
	if has(1) || !has(2) || len(n.Refused()) > 0 || n.View(ssmJoin.Flow()).In != (pe.PortID{PE: peAddress(room + 1)}) {
		t.Errorf("ports %v, refused %v", n.ports, n.Refused())
	}
}

// The PE that had a VNI may still be sending to it, so the next PE gets another. The same PE gets its own again.
func TestVNIsAreReusedLate(t *testing.T) {
	n := newLone(true)
	n.Inherit(map[pe.PortID]pe.Slot{{Link: "ce0"}: 3, {Link: "ce1"}: 1, {PE: peAddress(3)}: 0})
	var got []pe.Slot
	for _, other := range []int{1, 2, 1, 3} {
		n.discover(other, bgp.Tunnel{})
		n.offer(other, ssmJoin.Flow())
		n.join(ssmJoin, other)
		got = append(got, n.kernel[ssmJoin.Flow()].In)
	}
	if !slices.Equal(got, []pe.Slot{2, 4, 2, 0}) || n.kernel[ssmJoin.Flow()].Out != 1<<3 {
		t.Errorf("slots %v, and %+v", got, n.kernel)
	}
}

// With a Replicator any number of PEs get a flow, each on the VNI of its own Leaf
// A-D route (RFC 7988 §7.1). Without one, 30 do.
func TestSendingToManyPEs(t *testing.T) {
	for replicates, want := range map[bool][2]int{true: {200, 0}, false: {30, 170}} {
		n := newLone(replicates)
		for other := 1; other <= 200; other++ {
			n.leaf(other, ssmJoin, 7, mvpn.VXLAN)
		}
		if got := [2]int{len(n.View(ssmJoin.Flow()).Out), len(n.Refused())}; got != want {
			t.Errorf("replicates %t: served and refused %v", replicates, got)
		}
	}
	n := newLone(true)
	for vni := 1; vni <= 100; vni++ {
		n.leaf(1, from(vni), uint32(vni), mvpn.VXLAN)
		if got := slices.Collect(n.kernel[from(vni).Flow()].Leaves.All); len(got) != 1 || got[0].VNI != uint32(vni) {
			t.Fatalf("VNI %d: %v", vni, got)
		}
	}
}

// Of equal next hops, one that can deliver goes before the highest.
func TestUpstreamThatCanDeliver(t *testing.T) {
	n, ces := newLone(true), []site{{0, 0}, {0, 1}}
	n.leaf(1, ssmJoin, 7, mvpn.VXLAN)
	n.SetRoute(source, pe.Route{NextHops: []pe.NextHop{{Link: "ce0", Gateway: ces[0].address()}, {Link: "ce1", Gateway: ces[1].address()}}})
	v4, v6 := []mvpn.AFI{mvpn.IPv4}, []mvpn.AFI{mvpn.IPv6}
	for _, step := range []struct {
		served [2][]mvpn.AFI
		want   int
	}{{[2][]mvpn.AFI{v4, v4}, 1}, {[2][]mvpn.AFI{v4, nil}, 0}, {[2][]mvpn.AFI{v4, v6}, 0}, {[2][]mvpn.AFI{nil, nil}, 1}} {
		for i, ce := range ces {
			n.SetServed(ce.address(), step.served[i])
		}
		if n.flush(); !n.has(ces[step.want], ssmJoin) || n.has(ces[1-step.want], ssmJoin) {
			t.Errorf("%v: sent %q", step.served, n.sent())
		}
	}

	n = newLone(true)
	n.discover(1, bgp.Tunnel{})
	n.discover(2, bgp.Tunnel{Type: 2})
	if n.join(ssmJoin, 1, 2); n.View(ssmJoin.Flow()).Upstream.Address != peAddress(1) {
		t.Errorf("the PE with an mLDP I-PMSI is joined: %q", n.sent())
	}
}

// RFC 6625 §3.2. The upstream offers all that is listed, and withdraws them in turn. Another PE's offers never match.
func TestWildcardMatch(t *testing.T) {
	s, asm, all := mvpn.Flow{Source: source}, sourceJoin.Flow(), mvpn.Flow{}
	for join, c := range map[mvpn.CRoute]struct{ matches, never []mvpn.Flow }{
		ssmJoin:    {[]mvpn.Flow{ssmJoin.Flow(), s, all}, []mvpn.Flow{ssmJoin.Flow().Shared(), {Source: rp}}},
		sourceJoin: {[]mvpn.Flow{asm, asm.Shared(), all}, []mvpn.Flow{s}},
		sharedJoin: {[]mvpn.Flow{asm.Shared(), all}, []mvpn.Flow{{Source: rp}}},
	} {
		n := newLone(true)
		n.discover(1, bgp.Tunnel{})
		n.join(join, 1)
		n.offer(2, all)
		for _, f := range slices.Concat(c.matches, c.never) {
			n.offer(1, f)
		}
		for _, f := range c.matches {
			if n.answered() != f.String() || n.View(join.Flow()).In.PE != peAddress(1) {
				t.Errorf("%s: answered %q, want %s", join, n.answered(), f)
			}
			n.withdraw(1, spmsi(1, f))
		}
		if n.answered() != "" || len(n.kernel) > 0 || !n.View(join.Flow()).AwaitsSPMSI {
			t.Errorf("%s: answered %q, installed %v", join, n.answered(), n.kernel)
		}
	}
}

// One Leaf A-D route serves all the flows that match a wildcard, and goes with the last.
// It names the next hop of the route that it answers (RFC 7988 §4.1.1).
func TestWildcardLeafIsShared(t *testing.T) {
	n := newLone(true)
	n.discover(1, bgp.Tunnel{})
	n.hear(9, spmsi(1, mvpn.Flow{}), askForLeaves, mvpn.VXLAN)
	for _, join := range []mvpn.CRoute{ssmJoin, sourceJoin, sharedJoin} {
		n.join(join, 1)
	}
	n.leave(ssmJoin)
	n.leave(sharedJoin)
	expect(t, n.node,
		"core: leaf (*,*) rd 0:0 from 192.0.2.1 to 192.0.2.2 [target:192.0.2.10:0 encapsulation:vxlan] {192.0.2.1 1034 false}",
		"core: source-tree-join (10.1.0.1,239.1.1.1) rd 0:0 [target:192.0.2.2:1]")
	n.leave(sourceJoin)
	expect(t, n.node)
}

// RFC 6514 §12.3 and RFC 6625 §3.2.2: the shared tree's receivers take a source
// from the RP's PE until another announces it.
func TestSharedTreeFollowsSourcesTunnels(t *testing.T) {
	n, f := newLone(true), sourceJoin.Flow()
	n.discover(1, bgp.Tunnel{})
	n.join(sharedJoin, 1)
	n.offer(2, mvpn.Flow{})
	if n.offer(1, f); n.answered() != f.String() {
		t.Errorf("answered %q", n.answered())
	}
	n.hear(2, mvpn.Route{Type: mvpn.SourceActive, Source: f.Source, Group: f.Group}, bgp.Tunnel{})
	if n.answered() != "(*,*)" || n.View(f).In.PE != peAddress(2) {
		t.Errorf("answered %q, and takes it from %s", n.answered(), n.View(f).In)
	}
}

// A route with no tunnel that asks for leaves is answered with none (RFC 6514 §5), and hides no wildcard.
func TestExplicitTracking(t *testing.T) {
	n := newLone(true)
	n.discover(1, bgp.Tunnel{})
	n.join(ssmJoin, 1)
	n.offer(1, mvpn.Flow{})
	n.hear(1, spmsi(1, ssmJoin.Flow()), bgp.Tunnel{LeafInfoRequired: true})
	expect(t, n.node,
		"core: leaf (*,*) rd 0:0 from 192.0.2.1 to 192.0.2.2 [target:192.0.2.2:0 encapsulation:vxlan] {192.0.2.1 1034 false}",
		"core: leaf (10.1.0.1,232.1.1.1) rd 0:0 from 192.0.2.1 to 192.0.2.2 [target:192.0.2.2:0]",
		"core: source-tree-join (10.1.0.1,232.1.1.1) rd 0:0 [target:192.0.2.2:1]")
}

func TestUnusableTunnelsAreReported(t *testing.T) {
	f := ssmJoin.Flow()
	for want, announce := range map[string]func(lone){
		"PIM-SSM tree":            func(n lone) { n.discover(1, bgp.Tunnel{Type: 3}) },
		"tunnel type 99":          func(n lone) { n.hear(1, spmsi(1, mvpn.Flow{}), bgp.Tunnel{Type: 99}) },
		"without the VXLAN":       func(n lone) { n.hear(1, spmsi(1, f), askForLeaves) },
		"that asks for no leaves": func(n lone) { n.hear(1, spmsi(1, f), bgp.Tunnel{Type: bgp.IngressReplication}, mvpn.VXLAN) },
		"RSVP-TE": func(n lone) { // The flow is on the more specific tunnel, so the wildcard is of no use.
			n.offer(1, mvpn.Flow{})
			n.hear(1, spmsi(1, f), bgp.Tunnel{Type: 1, LeafInfoRequired: true})
		},
	} {
		n := newLone(true)
		n.discover(1, bgp.Tunnel{})
		n.join(ssmJoin, 1)
		announce(n)
		tunnel := n.View(f).UpstreamTunnel
		if !strings.Contains(string(tunnel), want) || !slices.Equal(n.UnusableTunnels(), []pe.UnusableTunnel{{peAddress(1), tunnel}}) || n.answered() != "" {
			t.Errorf("%s: got %q and %v; answered %q", want, tunnel, n.UnusableTunnels(), n.answered())
		}
	}
	n := newLone(true)
	n.leaf(1, ssmJoin, 7)
	n.leaf(2, ssmJoin, 0, mvpn.VXLAN)
	if v := n.View(f); len(v.UnusableLeaves) != 2 || len(v.Out) > 0 || len(n.UnusableTunnels()) != 2 {
		t.Errorf("got %+v", v)
	}
}

// RFC 6514 §11.1.3 and RFC 6513 §5.1.3. The next hop is the second PE, whose I-PMSI A-D route names its VRF 1.
func TestUpstreamByUnicastRoute(t *testing.T) {
	blue, _ := mvpn.ParseTarget("65000:9")
	type route struct {
		nextHop, pe int
		target      mvpn.Community
	}
	for name, c := range map[string]struct {
		routes []route
		via    int
		want   string
	}{
		"before the I-PMSI route":       {[]route{{nextHop: 1, pe: 1}}, 1, "rd 0:1 [target:192.0.2.2:8]"},
		"a PE that is not the next hop": {[]route{{nextHop: 1, pe: 5}}, 1, "rd 0:5 [target:192.0.2.6:8]"},
		"the installed one":             {[]route{{nextHop: 1, pe: 1}, {nextHop: 2, pe: 2}}, 1, "rd 0:1 [target:192.0.2.2:8]"},
		"the highest, with no match":    {[]route{{nextHop: 3, pe: 3}, {nextHop: 2, pe: 2}}, 77, "rd 0:3 [target:192.0.2.4:8]"},
		"not another VPN's":             {[]route{{1, 1, blue}}, 1, "rd 0:0 [target:192.0.2.2:1]"},
		"not our own":                   {[]route{{nextHop: 1, pe: 0}}, 1, "rd 0:0 [target:192.0.2.2:1]"},
	} {
		n := newLone(true)
		n.discover(1, bgp.Tunnel{})
		n.join(ssmJoin, c.via)
		before := n.sent()
		var keys []bgp.Key
		for _, r := range c.routes {
			keys = append(keys, bgp.Key{Family: bgp.VPN(mvpn.IPv4), NLRI: mvpn.NLRI([]byte{7: byte(r.pe), 16, 4, 10, 1, 0, 0})})
			communities := []mvpn.Community{max(r.target, n.config.Import[0]), mvpn.RouteImport(peAddress(r.pe), 8)}
			n.hearCore(9, bgp.Route{Key: keys[len(keys)-1], Attrs: &bgp.Attrs{NextHop: peAddress(r.nextHop), Communities: communities}})
		}
		if n.flush(); len(n.sent()) != 1 || !strings.HasSuffix(n.sent()[0], c.want) {
			t.Errorf("%s: sent %q", name, n.sent())
		}
		for _, k := range keys {
			n.hearCore(9, bgp.Route{Key: k})
		}
		n.flush()
		expect(t, n.node, before...)
	}
}

// A receiver's PE answers the source's PE, and stays on the shared tree until a packet
// comes from that PE or the time is up.
func TestSwitchoverWaitsForAPacket(t *testing.T) {
	f := sourceJoin.Flow()
	for name, end := range map[string]func(n lone, slot pe.Slot){
		"a packet": func(n lone, slot pe.Slot) { n.Arrived(f, slot, true) },
		"the time": func(n lone, _ pe.Slot) { n.wait(time.Second) },
	} {
		n := newLone(true)
		n.SetSwitchDelay(3 * time.Second)
		for other, join := range []mvpn.CRoute{sharedJoin, sourceJoin} {
			n.discover(other+1, bgp.Tunnel{})
			n.offer(other+1, join.Flow())
			n.join(join, other+1)
		}
		n.Arrived(f, 9, true)
		n.wait(2 * time.Second)
		n.replay()
		if n.flush(); n.View(f).In.PE != peAddress(1) || !n.kernel[f].ReportArrivals || !strings.Contains(n.answered(), f.String()) {
			t.Fatalf("before %s: %+v", name, n.View(f))
		}
		end(n, n.ports[len(n.ports)-1].Slot)
		if n.flush(); n.View(f).In.PE != peAddress(2) || n.kernel[f].ReportArrivals {
			t.Errorf("after %s: %+v", name, n.View(f))
		}
	}
}

// RFC 6514 §13.2.1: the RP's PE sends an announced source to the other PEs for the whole
// delay. If its own site joins the source, it moves early only if the shared tree brings nothing.
func TestRPsPEGoesOnSending(t *testing.T) {
	f := sourceJoin.Flow()
	for _, flowing := range []bool{true, false} {
		n := newLone(true)
		n.SetSwitchDelay(3 * time.Second)
		n.leaf(1, sharedJoin, 7, mvpn.VXLAN)
		n.hear(2, mvpn.Route{Type: mvpn.SourceActive, Source: f.Source, Group: f.Group}, bgp.Tunnel{})
		sends := func() bool { return strings.Contains(fmt.Sprint(n.View(f).Out), "PE 192.0.2.2") }
		if !sends() || n.has(site{0, 1}, prune) {
			t.Fatalf("it stops at once: %+v", n.View(f))
		}
		n.discover(2, bgp.Tunnel{})
		n.offer(2, f)
		n.join(sourceJoin, 2)
		n.Arrived(f, n.ports[cesPerPE].Slot, flowing)
		if n.flush(); sends() != flowing {
			t.Errorf("flowing %t: %+v", flowing, n.View(f))
		}
		n.wait(3 * time.Second)
		if n.flush(); sends() || !n.has(site{0, 1}, prune) {
			t.Errorf("after the delay: %+v", n.View(f))
		}
	}
}

// A reflector that hangs keeps an old Leaf A-D route. The later one, from the other reflector, counts.
func TestLaterOfTwoReflectorsCounts(t *testing.T) {
	n := newLone(true)
	n.leaf(1, ssmJoin, 7, mvpn.VXLAN)
	for key, attrs := range n.fromCore[1] {
		later := *attrs
		later.Tunnel.VNI *= 2
		n.hearCore(9, bgp.Route{Key: key, Attrs: &later})
	}
	n.flush()
	if got := slices.Collect(n.kernel[ssmJoin.Flow()].Leaves.All); len(got) != 1 || got[0].VNI != 14 {
		t.Errorf("got %v", got)
	}
}
