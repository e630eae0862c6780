package pe_test

import (
	"flag"
	"net/netip"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// TestMain fixes the seed. Pass -rapid.seed=0 for a random one.
func TestMain(m *testing.M) {
	if flag.Set("rapid.seed", "6514") != nil || flag.Set("rapid.checks", "500") != nil {
		os.Exit(2)
	}
	os.Exit(m.Run())
}

// A wish is a C-MCAST route of a CE that names its PE.
type wish struct {
	vpn  int
	from site
	mvpn.CRoute
}

// A universe is the few addresses that a run plays with, so that events collide.
type universe struct {
	sources, groups []netip.Addr
	rp              netip.Addr
}

var universes = []universe{
	{[]netip.Addr{ip("10.0.0.1"), ip("10.0.0.2")}, []netip.Addr{ip("239.0.0.1"), ip("232.0.0.1")}, ip("10.0.0.9")},
	{[]netip.Addr{ip("2001:db8::1")}, []netip.Addr{ip("ff0e::1")}, ip("2001:db8::9")},
}

// Three PEs with two VPNs, on old kernels and new, get joins, prunes, wrong route targets, moves of
// sources and RPs, and reconfigurations, while their own messages are delayed at
// random. Once they settle, each CE gets exactly what the last state of its
// routes asks for, once. When all routes are withdrawn, nothing is left.
func TestAnyOrderEndsAsTheModelSays(t *testing.T) {
	const pes, vpns = 3, 2
	rapid.Check(t, func(t *rapid.T) {
		w, wishes, u := newNetwork(pes, vpns), map[wish]bool{}, rapid.SampledFrom(universes).Draw(t, "universe")
		anyPE, anyVPN := rapid.IntRange(0, pes-1), rapid.SampledFrom([]int{0, 0, 0, 1})
		anySite := rapid.Custom(func(t *rapid.T) site { return site{anyPE.Draw(t, "pe"), rapid.IntRange(0, cesPerPE-1).Draw(t, "ce")} })
		roots := append([]netip.Addr{u.rp}, u.sources...)
		for _, nodes := range w.nodes {
			replicates, delay := rapid.Bool().Draw(t, "replicates"), rapid.SampledFrom([]time.Duration{0, time.Second}).Draw(t, "delay")
			for _, n := range nodes {
				n.config.Replicates = replicates
				n.SetSwitchDelay(delay)
				n.replay()
			}
		}
		for vpn := range vpns {
			for _, root := range roots {
				w.move(vpn, root, anySite.Draw(t, "home"))
			}
		}
		route := func(t *rapid.T) {
			x := wish{anyVPN.Draw(t, "vpn"), anySite.Draw(t, "site"), mvpn.CRoute{
				Type:   rapid.SampledFrom([]mvpn.CType{mvpn.SharedJoin, mvpn.SourceJoin, mvpn.SourcePrune}).Draw(t, "type"),
				Source: rapid.SampledFrom(u.sources).Draw(t, "source"), Group: rapid.SampledFrom(u.groups).Draw(t, "group"),
			}}
			if x.Type == mvpn.SharedJoin {
				x.Source = u.rp
			}
			ours := naming(x.from.local())
			attrs := rapid.SampledFrom([]*bgp.Attrs{ours, ours, ours, nil, naming(ip("172.99.0.1"))}).Draw(t, "attrs")
			wishes[x] = attrs == ours
			w.nodes[x.from.pe][x.vpn].hearCE(x.from.address(), x.CRoute, attrs)
		}
		t.Repeat(map[string]func(*rapid.T){
			"route": route, "another route": route, "a third route": route,
			"move": func(t *rapid.T) {
				w.move(anyVPN.Draw(t, "vpn"), rapid.SampledFrom(roots).Draw(t, "root"), anySite.Draw(t, "home"))
			},
			"deliver": func(t *rapid.T) {
				w.deliver(anyPE.Draw(t, "from"), anyPE.Draw(t, "to"), rapid.IntRange(1, 8).Draw(t, "count"))
			},
			"flush":  func(t *rapid.T) { w.flush(anyPE.Draw(t, "pe")) },
			"answer": func(t *rapid.T) { w.answer(anyPE.Draw(t, "pe")) },
			"replay": func(t *rapid.T) { w.nodes[anyPE.Draw(t, "pe")][anyVPN.Draw(t, "vpn")].replay() },
			"settle": func(t *rapid.T) { checkModel(t, w, wishes, u) },
		})
		checkModel(t, w, wishes, u)

		for x := range wishes {
			w.nodes[x.from.pe][x.vpn].hearCE(x.from.address(), x.CRoute, nil)
		}
		checkModel(t, w, nil, u)
		for _, nodes := range w.nodes {
			for _, n := range nodes {
				n.wait(pe.TunnelHoldTime)
				n.flush()
				left := n.Len() + len(n.kernel) + len(n.tracked) + len(n.toCore) - 2 + len(n.ports) - cesPerPE // The I-PMSI A-D routes and the links stay.
				for _, routes := range n.toCE {
					left += len(routes)
				}
				if left != 0 || !n.Resolved() {
					t.Fatalf("%d flows are left, entries %v, ports %v and routes %q", n.Len(), n.kernel, n.ports, n.sent())
				}
			}
		}
	})
}

// checkModel sends a packet of every flow. The model knows nothing of PEs: a CE
// gets a packet if it joined the source, or joined the shared tree and did not
// prune the source.
func checkModel(t *rapid.T, w *network, wishes map[wish]bool, u universe) {
	for range 2 { // Before the switchovers end, and after.
		for _, nodes := range w.nodes {
			for _, n := range nodes {
				n.wait(time.Second)
			}
		}
		if !w.settle() {
			t.Fatal("the network does not settle")
		}
	}
	for vpn, homes := range w.homes {
		for _, group := range u.groups {
			for _, source := range u.sources {
				flow := mvpn.Flow{Source: source, Group: group}
				got := w.send(vpn, flow, u.rp)
				for n := range w.nodes {
					joined := false
					for ce := range cesPerPE {
						s := site{n, ce}
						asks := func(kind mvpn.CType, root netip.Addr) bool {
							return wishes[wish{vpn, s, mvpn.CRoute{Type: kind, Source: root, Group: group}}]
						}
						shared := asks(mvpn.SharedJoin, u.rp) && !mvpn.IsSSM(group) && s != homes[u.rp]
						wants := asks(mvpn.SourceJoin, source) || shared && !asks(mvpn.SourcePrune, source)
						joined = joined || shared || wants
						copies := got.sites[[3]int{vpn, n, ce}]
						// What a CE asks of its own source may or may not come back to it.
						if copies > 1 || copies == 1 && !wants || copies == 0 && wants && s != homes[source] {
							t.Fatalf("VPN %d: %v gets %d copies of %s; wants it: %t", vpn, s, copies, flow, wants)
						}
						delete(got.sites, [3]int{vpn, n, ce})
					}
					if got.pes[n] > 1 || got.pes[n] > 0 && !joined {
						t.Fatalf("VPN %d: PE %d gets %d copies of %s; joined: %t", vpn, n, got.pes[n], flow, joined)
					}
				}
				if len(got.sites) > 0 {
					t.Fatalf("%s of VPN %d leaks to %v", flow, vpn, got.sites)
				}
			}
		}
	}
}
