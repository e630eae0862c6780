package pe_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

var (
	source, rp = ip("10.1.0.1"), ip("10.3.0.1")
	ssmJoin    = mvpn.CRoute{Type: mvpn.SourceJoin, Source: source, Group: ip("232.1.1.1")}
	sharedJoin = mvpn.CRoute{Type: mvpn.SharedJoin, Source: rp, Group: ip("239.1.1.1")}
	sourceJoin = mvpn.CRoute{Type: mvpn.SourceJoin, Source: source, Group: sharedJoin.Group}
	prune      = mvpn.CRoute{Type: mvpn.SourcePrune, Source: source, Group: sharedJoin.Group}
)

// threePEs has the source behind the first PE and the RP behind the third.
func threePEs() *network {
	w := newNetwork(3, 1)
	w.move(0, source, site{0, 0})
	w.move(0, rp, site{2, 0})
	return w
}

func (w *network) join(s site, routes ...mvpn.CRoute) {
	for _, r := range routes {
		w.nodes[s.pe][0].hearCE(s.address(), r, naming(s.local()))
	}
	w.settle()
}

// sent lists a node's routes, but for its I-PMSI A-D routes.
func (n *node) sent() (lines []string) {
	add := func(to string, t table) {
		for key, attrs := range t {
			route, _ := key.Decode()
			line := fmt.Sprintf("%s: %s %v", to, route, attrs.Communities)
			if t := attrs.Tunnel; t.Endpoint.IsValid() {
				line += fmt.Sprintf(" {%s %d %t}", t.Endpoint, t.VNI, t.LeafInfoRequired)
			}
			if !strings.Contains(line, "i-pmsi") {
				lines = append(lines, line)
			}
		}
	}
	add("core", n.toCore)
	for ce, t := range n.toCE {
		add(ce.String(), t)
	}
	slices.Sort(lines)
	return lines
}

func expect(t *testing.T, n *node, want ...string) {
	t.Helper()
	if diff := cmp.Diff(want, n.sent()); diff != "" {
		t.Errorf("PE %s (-want +got):\n%s", n.config.Address, diff)
	}
}

// A join goes to the source's PE by its RD and route import. That PE asks its
// CE and offers an S-PMSI, and the first answers with a VNI. The third is silent.
func TestSourceTree(t *testing.T) {
	w := threePEs()
	w.join(site{1, 0}, ssmJoin)
	expect(t, w.nodes[1][0],
		"core: leaf (10.1.0.1,232.1.1.1) rd 192.0.2.1:1 from 192.0.2.2 to 192.0.2.1 [target:192.0.2.1:0 encapsulation:vxlan] {192.0.2.2 1354 false}",
		"core: source-tree-join (10.1.0.1,232.1.1.1) rd 192.0.2.1:1 [target:192.0.2.1:1]")
	expect(t, w.nodes[0][0],
		"172.0.0.2: source-tree-join (10.1.0.1,232.1.1.1) [target:172.0.0.2:0]",
		"core: s-pmsi (10.1.0.1,232.1.1.1) rd 192.0.2.1:1 from 192.0.2.1 [target:65000:0 encapsulation:vxlan] {192.0.2.1 0 true}")
	expect(t, w.nodes[2][0])
}

// Once the source's PE announces the source, the RP's PE prunes it. The prune
// follows the shared tree to another CE, and goes with it.
func TestSourceActivePrunesTheSharedTree(t *testing.T) {
	w := threePEs()
	w.join(site{1, 0}, sharedJoin, sourceJoin)
	const offer = "core: s-pmsi (*,239.1.1.1) rd 192.0.2.3:21 from 192.0.2.3 [target:65000:0 encapsulation:vxlan] {192.0.2.3 0 true}"
	for ce := range 2 {
		w.move(0, rp, site{2, ce})
		w.settle()
		expect(t, w.nodes[2][0],
			fmt.Sprintf("172.2.%d.2: shared-tree-join (*,239.1.1.1) rp 10.3.0.1 [target:172.2.%[1]d.2:0]", ce),
			fmt.Sprintf("172.2.%d.2: source-prune (10.1.0.1,239.1.1.1) [target:172.2.%[1]d.2:0]", ce), offer)
	}
	w.nodes[1][0].hearCE(site{1, 0}.address(), sharedJoin, nil)
	w.settle()
	expect(t, w.nodes[2][0])
}

// A prune does nothing before its own session's join, and acts with it (draft §4).
func TestPruneBeforeItsJoin(t *testing.T) {
	w := threePEs()
	n := w.nodes[2][0]
	w.join(site{2, 1}, prune)
	if expect(t, n); len(n.kernel) > 0 {
		t.Errorf("a lone prune installed %v", n.kernel)
	}
	w.join(site{2, 1}, sharedJoin)
	if !n.has(site{2, 0}, prune) || n.kernel[prune.Flow()] != (pe.Forwarding{Valid: true}) {
		t.Errorf("sent %q, installed %v", n.sent(), n.kernel)
	}
}

func TestUpstreamSelection(t *testing.T) {
	source6 := mvpn.CRoute{Type: mvpn.SourceJoin, Source: ip("2001:db8::1"), Group: ip("ff3e::1")}
	via := func(link, gateway string) pe.NextHop { return pe.NextHop{Link: link, Gateway: ip(gateway)} }
	for name, c := range map[string]struct {
		join   mvpn.CRoute
		hops   []pe.NextHop
		static string
		want   string
	}{
		"no route":                {ssmJoin, nil, "", "there is no unicast route"},
		"highest of equal PEs":    {ssmJoin, []pe.NextHop{via("br", "192.0.2.3"), via("br", "192.0.2.1"), via("br", "192.0.2.77")}, "", "PE 192.0.2.3"},
		"a stranger":              {ssmJoin, []pe.NextHop{via("br", "192.0.2.77")}, "", "the next hop 192.0.2.77 is neither"},
		"a stranger on a CE link": {ssmJoin, []pe.NextHop{via("ce1", "172.1.1.9")}, "", "is neither"},
		"a PE's address there":    {ssmJoin, []pe.NextHop{via("ce1", "192.0.2.1")}, "", "is neither"},
		"link-local next hop":     {source6, []pe.NextHop{via("ce1", "fe80::2")}, "", "CE 172.1.1.2 on ce1"},
		"the CE is the source":    {mvpn.CRoute{Type: mvpn.SourceJoin, Source: ip("172.1.1.2"), Group: ssmJoin.Group}, []pe.NextHop{{Link: "ce1"}}, "", "CE 172.1.1.2 on ce1"},
		"static PE":               {ssmJoin, []pe.NextHop{via("br", "192.0.2.3")}, "192.0.2.1", "PE 192.0.2.1"},
		"static CE":               {ssmJoin, nil, "172.1.1.2", "CE 172.1.1.2 on ce1"},
	} {
		w := threePEs()
		n := w.nodes[1][0]
		if c.static != "" {
			n.config.Upstreams = pe.PrefixMap{netip.MustParsePrefix("10.1.0.0/16"): ip(c.static), netip.MustParsePrefix("10.0.0.0/8"): ip("192.0.2.99")}
			n.replay()
		}
		w.join(site{1, 0}, c.join)
		n.SetRoute(c.join.Source, pe.Route{NextHops: c.hops})
		n.flush()
		if view := n.View(c.join.Flow()); !strings.Contains(view.Upstream.String(), c.want) || view.Joined != (view.Upstream.Fault == pe.NoFault) {
			t.Errorf("%s: %s, joined %t", name, view.Upstream, view.Joined)
		}
	}
}

func TestJoinsThatNameAnotherRP(t *testing.T) {
	other := mvpn.CRoute{Type: mvpn.SharedJoin, Source: ip("10.3.0.2"), Group: sharedJoin.Group}
	w := threePEs()
	w.move(0, other.Source, site{0, 0})
	w.join(site{1, 0}, sharedJoin)
	w.join(site{1, 1}, other)
	n := w.nodes[1][0]
	check := func(root netip.Addr, link string, ignored netip.Addr) {
		t.Helper()
		v := n.View(sharedJoin.Flow())
		if groups, _ := n.Mismatched(); v.Root != root || !slices.Equal(v.Out, []pe.PortID{{Link: link}}) || !slices.Equal(v.OtherRPs, []netip.Addr{ignored}) || groups != 1 {
			t.Errorf("got %+v", v)
		}
	}
	check(rp, "ce0", other.Source)
	n.config.RPs = pe.PrefixMap{netip.MustParsePrefix("239.0.0.0/8"): other.Source}
	n.replay()
	w.settle()
	check(other.Source, "ce1", rp)
	n.hearCE(site{1, 0}.address(), sharedJoin, nil)
	w.settle()
	if groups, lowest := n.Mismatched(); groups > 0 {
		t.Errorf("still reported: %v", lowest)
	}
}

// A route that two reflectors send lasts until both withdraw it, and our own
// routes, reflected, change nothing.
func TestRouteReflectors(t *testing.T) {
	w := threePEs()
	w.join(site{1, 0}, ssmJoin)
	n := w.nodes[0][0]
	want := n.sent()
	for key, attrs := range n.toCore {
		n.hearCore(9, bgp.Route{Key: key, Attrs: attrs})
	}
	for key, attrs := range w.nodes[1][0].toCore {
		n.hearCore(9, bgp.Route{Key: key, Attrs: attrs})
		n.hearCore(1, bgp.Route{Key: key})
	}
	if out := n.flush(); len(out.Entries) > 0 || out.PortsChanged {
		t.Errorf("forwarding changed: %+v", out)
	}
	expect(t, n, want...)
}

func TestCloseWithdrawsEverything(t *testing.T) {
	w := threePEs()
	w.join(site{1, 0}, ssmJoin)
	out := w.nodes[0][0].Close()
	routes := slices.Concat(out.ToCore, out.ToCE[site{0, 0}.address()])
	if len(routes) != 4 || slices.ContainsFunc(routes, func(r bgp.Route) bool { return r.Attrs != nil }) {
		t.Errorf("got %+v", out)
	}
}

// A CE that names ever more RPs for a group gets no more room, and crowds out nobody.
func TestEndlessRPsOfOneCE(t *testing.T) {
	w := threePEs()
	var joins []mvpn.CRoute
	for other := rp.Next(); len(joins) < 1000; other = other.Next() {
		joins = append(joins, mvpn.CRoute{Type: mvpn.SharedJoin, Source: other, Group: sharedJoin.Group})
	}
	w.join(site{1, 1}, joins...)
	w.join(site{1, 0}, sharedJoin)
	if v := w.nodes[1][0].View(sharedJoin.Flow()); len(v.OtherRPs) != 8 || w.nodes[1][0].Excess().Latest != pe.RPLimit || !slices.Equal(v.Out, []pe.PortID{{Link: "ce0"}}) {
		t.Errorf("got %+v", v)
	}
}

// The RP's own join of the source brings the Source Active route about, so it
// must not earn the RP a prune, which would take that join away again. This
// holds whether the source is behind another PE or the RP's own.
func TestRPsOwnJoinIsNotPrunedAway(t *testing.T) {
	for _, home := range []site{{0, 0}, {2, 1}} {
		w := threePEs()
		w.move(0, source, home)
		w.join(site{1, 0}, sharedJoin)
		w.join(site{2, 0}, sourceJoin)
		if n := w.nodes[2][0]; n.has(site{2, 0}, prune) || w.send(0, sourceJoin.Flow(), rp).sites[[3]int{0, 1, 0}] != 1 {
			t.Errorf("source at %v: sent %q", home, n.sent())
		}
	}
}
