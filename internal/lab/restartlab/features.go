package restartlab

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
)

// A Feature is something that an operator's router has, and the plain lab lacks.
type Feature struct {
	Name string
	// Finding has words of what `check` must say of it. Empty means that it is covered.
	Finding string

	// config, setup and daemons are added to the nodes that they are keyed by.
	// A node with daemons, and no FRR before, gains zebra too.
	config, setup map[string]string
	daemons       map[string][]lab.Daemon
	edit          func(*lab.Topology)
	// vary changes the scenario itself, and faults are more that it can then have.
	vary   func(*Scenario)
	faults []Fault
	flows  []Flow
	// later is done once the network has converged.
	later func(context.Context, *Net) error

	// fits, if set, says whether the feature works in a scenario.
	fits func(Scenario) bool
	// Features of one group exclude each other.
	group string
}

type byNode = map[string]string

func onX(lines ...string) byNode { return byNode{"x": strings.Join(lines, "\n")} }

func inOSPF(lines ...string) byNode {
	return onX("router ospf\n " + strings.Join(lines, "\n ") + "\nexit")
}

func runs(daemon lab.Daemon, nodes ...string) map[string][]lab.Daemon {
	daemons := map[string][]lab.Daemon{}
	for _, node := range nodes {
		daemons[node] = []lab.Daemon{daemon}
	}
	return daemons
}

func replace(node string, oldNew ...string) func(*lab.Topology) {
	return func(t *lab.Topology) { Spec(t, node).FRR = strings.NewReplacer(oldNew...).Replace(Spec(t, node).FRR) }
}

func unsaved(lines ...string) func(context.Context, *Net) error {
	return func(ctx context.Context, n *Net) error { return n.X.Configure(ctx, lines...) }
}

func isBorder(s Scenario) bool { return s.Options.Areas != OneArea }
func allFRR(s Scenario) bool   { return !s.Options.BIRD }

// plainLinks reports whether each link is a numbered one that OSPFv3 has a type for.
func plainLinks(s Scenario) bool {
	return s.Options.Left != Unnumbered && s.Options.Left != PointToMultipoint && s.Options.Right != NBMA
}

func takesOSPFv3(s Scenario) bool {
	return plainLinks(s) && s.Options.Areas != Stub && s.Options.Areas != NSSA
}
func hasTrailer(s Scenario) bool { return s.Options.Auth == MD5 || s.Options.Auth == KeyChain }
func dualStack(s *Scenario)      { s.Options.OSPF = DualStack }

func (s Scenario) hasGroup(group string) bool {
	return group != "" && slices.ContainsFunc(s.Features, func(f Feature) bool { return f.group == group })
}

// ipv6Setup gives h3 and h2 an IPv6 network each, with x and r3 between them.
var ipv6Setup = byNode{
	"h3": "ip addr add 2001:db8:2::2/64 dev eth1 nodad; ip route add default via 2001:db8:2::1",
	"x":  "ip addr add 2001:db8:2::1/64 dev eth3 nodad; ip addr add 2001:db8:23::2/64 dev eth2 nodad",
	"r3": "ip addr add 2001:db8:3::1/64 dev eth2 nodad; ip addr add 2001:db8:23::3/64 dev eth1 nodad",
	"h2": "ip addr add 2001:db8:3::2/64 dev eth1 nodad; ip route add default via 2001:db8:3::1",
}

// behindR3 makes a network of h2's that r3 forwards to, and does not announce in OSPF.
func behindR3(prefix string) byNode {
	return byNode{
		"h2": "ip route add local " + prefix + " dev lo",
		"r3": "ip route add " + prefix + " via 10.3.0.2 table 9; ip rule add to " + prefix + " lookup 9",
	}
}

func bgp(as, peer, peerAS string, more ...string) string {
	return strings.Join(slices.Concat([]string{
		"router bgp " + as, "no bgp ebgp-requires-policy", "no bgp network import-check",
		"neighbor " + peer + " remote-as " + peerAS, "neighbor " + peer + " timers connect 1",
	}, more), "\n ") + "\nexit"
}

func announce(prefix string) string {
	return "address-family ipv4 unicast\n  network " + prefix + "\n exit-address-family"
}

// customer makes h3 an eBGP peer of x. Each has a network that the other reaches only by BGP.
func customer(name, finding string, more ...string) Feature {
	setup := behindR3("100.67.0.0/24")
	setup["h3"] = "ip route add local 100.64.0.0/24 dev lo; ip route add blackhole 100.67.0.0/16"
	return Feature{
		Name: name, Finding: finding, group: "bgp", fits: announcesExternals, daemons: runs(lab.Bgpd, "x", "h3"), edit: restartBGPGracefully,
		config: byNode{
			"x":  bgp("65000", "10.2.0.2", "65001", append(more, announce("100.67.0.0/24"))...) + "\nip route 100.67.0.0/24 10.0.23.3\nrouter ospf\n redistribute bgp\nexit",
			"h3": bgp("65001", "10.2.0.1", "65000", announce("100.64.0.0/24")),
		},
		setup: setup, flows: []Flow{{"h2", "h3", "100.64.0.1"}, {"h3", "h2", "100.67.0.1"}},
	}
}

// Features lists them all: first those that are covered.
var Features = []Feature{
	{
		Name: "loopback", group: "areas", config: onX("interface lo", " ip address 10.254.0.2/32", " ip ospf area 0", " ip ospf passive", "exit"),
		flows: []Flow{{"h2", "x", "10.254.0.2"}},
	},
	{Name: "redistribute-connected", config: inOSPF("redistribute connected metric-type 1"), flows: []Flow{{"h2", "h3", "10.2.0.2"}}},
	{Name: "route-map", config: onX(
		"ip prefix-list MINE permit 0.0.0.0/0 le 24", "route-map OUT permit 10", " match ip address prefix-list MINE", " set metric 30", " set tag 7", "exit",
		"access-list ALL permit any", "router ospf", " redistribute static route-map OUT", " distribute-list ALL out static", "exit")},
	{
		Name: "default-route", fits: announcesExternals,
		config: onX("ip route 0.0.0.0/0 10.2.0.2", "router ospf", " default-information originate", "exit"),
		setup:  byNode{"h3": "ip route add local 198.51.100.0/24 dev lo"}, flows: []Flow{{"h2", "h3", "198.51.100.1"}},
	},
	{
		Name: "redistribute-kernel", fits: announcesExternals, config: inOSPF("redistribute kernel"),
		setup: byNode{"x": "ip route add 192.0.2.0/24 via 10.2.0.2", "h3": "ip route add local 192.0.2.0/24 dev lo"}, flows: []Flow{{"h2", "h3", "192.0.2.1"}},
	},
	{Name: "summary-address", config: inOSPF("summary-address 192.168.0.0/16")},
	{Name: "area-range", config: inOSPF("area 1 range 10.1.0.0/16"), fits: isBorder},
	{Name: "area-filter", config: onX("ip prefix-list ANY permit any", "router ospf", " area 1 filter-list prefix ANY out", "exit"), fits: isBorder},
	{Name: "metrics", config: inOSPF(
		"auto-cost reference-bandwidth 400000", "maximum-paths 4", "distance 90", "compatible rfc1583", "default-metric 40", "ospf abr-type standard")},
	{Name: "throttles", config: inOSPF("timers throttle spf 200 1000 10000", "timers lsa min-arrival 500", "refresh timer 20")},
	{Name: "max-metric", config: inOSPF("max-metric router-lsa administrative"), fits: allFRR, group: "max-metric"},
	{Name: "source-address", config: onX("route-map SRC permit 10", " set src 10.2.0.1", "exit", "ip protocol ospf route-map SRC")},
	{Name: "discard-route", config: onX("ip route 172.16.0.0/12 blackhole 250")},
	{
		Name: "recursive-static", config: onX("ip route 203.0.113.0/24 10.3.0.2"),
		setup: behindR3("203.0.113.0/24"), flows: []Flow{{"h3", "h2", "203.0.113.1"}},
	},
	{Name: "idle-daemons", daemons: map[string][]lab.Daemon{"x": {lab.Bgpd, lab.Ospf6d, lab.Bfdd}}},
	{Name: "zebra-router-id", edit: replace("x", " ospf router-id "+X+"\n", "")},
	{
		Name: "network-statements", group: "areas", edit: replace("x", " ip ospf area 0\n", ""), config: inOSPF("network 10.0.0.0/16 area 0"),
		fits: func(s Scenario) bool { return !isBorder(s) && s.Options.Left != Unnumbered && !s.Options.BGP },
	},
	{
		Name: "prefix-suppression", config: onX("interface eth1", " ip ospf prefix-suppression", " ip ospf mtu-ignore", "exit"),
		fits: func(s Scenario) bool { return s.Release != FRR8 },
	},
	{Name: "own-graceful-restart", config: inOSPF("graceful-restart grace-period 90")},
	{Name: "write-memory", later: func(ctx context.Context, n *Net) error { _, err := n.X.Vtysh(ctx, "write memory"); return err }, group: "saved"},
	{Name: "bfd", fits: plainLinks, vary: func(s *Scenario) { s.Options.BFD = 300 * time.Millisecond }, faults: []Fault{KillBfdd, KillFRR}},
	{
		Name: "ospfv3", group: "ipv6", vary: dualStack, faults: []Fault{KillOspf6d, KillFRR},
		fits: func(s Scenario) bool { return takesOSPFv3(s) && (!hasTrailer(s) || s.Release == Newest) },
	},
	{
		Name: "ipv6-static", group: "ipv6", setup: ipv6Setup, faults: []Fault{KillFRR},
		config: onX("ipv6 route 2001:db8:3::/64 2001:db8:23::3"), flows: []Flow{{"h3", "h2", "2001:db8:3::2"}},
	},
	customer("ebgp-graceful", "", "bgp graceful-restart", "bgp graceful-restart preserve-fw-state"),
	{
		Name: "transit-bgp", group: "bgp", faults: []Fault{KillBgpd, KillFRR},
		vary: func(s *Scenario) { s.Options.BGP, s.Options.LinkLocalBGP = true, s.Release == Newest },
		fits: func(s Scenario) bool { return plainLinks(s) && s.Options.Areas != NSSA && !s.hasGroup("areas") },
	},

	{
		Name: "ospfv3-trailer", Finding: "authentication trailer", group: "ipv6", vary: dualStack,
		fits: func(s Scenario) bool { return takesOSPFv3(s) && s.Options.Auth == MD5 && s.Release == FRR10 },
	},
	customer("ebgp", "lacks `bgp graceful-restart`"),
	{
		Name: "ibgp", Finding: "lacks `bgp graceful-restart`", group: "bgp", daemons: runs(lab.Bgpd, "x", "r3"),
		config: byNode{
			"x":  bgp("65000", "10.3.0.1", "65000", "neighbor 10.3.0.1 update-source 10.0.23.2"),
			"r3": bgp("65000", "10.0.23.2", "65000", "neighbor 10.0.23.2 update-source 10.3.0.1", announce("100.65.0.0/24")),
		},
		setup: behindR3("100.65.0.0/24"), flows: []Flow{{"h3", "h2", "100.65.0.1"}},
	},
	{
		Name: "traffic-engineering", Finding: "opaque LSAs",
		// FRR 8.4 crashes by itself over the TE link of an unnumbered interface.
		fits: func(s Scenario) bool { return s.Release != FRR8 || s.Options.Left != Unnumbered },
		config: onX("interface eth2", " link-params", "  enable", "  metric 10", " exit-link-params", "exit",
			"router ospf", " "+opaqueLine, " mpls-te on", " mpls-te router-address "+X, " router-info area", "exit"),
	},
	{Name: "max-metric-on-startup", Finding: "other metrics", config: inOSPF("max-metric router-lsa on-startup 5"), fits: allFRR, group: "max-metric"},
	{Name: "rip", Finding: "RIP runs", daemons: runs("ripd", "x"), config: onX("router rip", " network eth3", "exit")},
	{
		Name: "policy-routing", Finding: "policy routing", daemons: runs("pbrd", "x"),
		config: onX("pbr-map P seq 10", " match dst-ip 100.66.0.0/24", " set nexthop 10.0.23.3", "exit", "interface eth3", " pbr-policy P", "exit"),
		setup:  behindR3("100.66.0.0/24"), flows: []Flow{{"h3", "h2", "100.66.0.1"}},
	},
	{
		Name: "floating-static", Finding: "floating static", group: "saved", flows: []Flow{{"h1", "h2", "10.3.0.2"}},
		later: func(ctx context.Context, n *Net) error {
			return n.X.Configure(ctx, "ip route 10.3.0.0/24 blackhole 250", "end", "write memory")
		},
	},
	{Name: "unsaved-static", Finding: "running but not saved", group: "saved", later: unsaved("ip route 192.169.0.0/24 10.2.0.2")},
	{Name: "unsaved-cost", Finding: "running but not saved", group: "saved", later: unsaved("interface eth2", "ip ospf cost 77")},
	{Name: "no-helper", Finding: "does not help", group: "helper", fits: plainNeighbors, edit: replace("r3", " "+helperLine+"\n", "")},
	{
		Name: "planned-only-helper", Finding: "does not help", group: "helper", fits: plainNeighbors,
		config: byNode{"r3": "router ospf\n graceful-restart helper planned-only\nexit"},
	},
}

// announcesExternals reports whether the backbone can count on x's external routes. As an
// NSSA border router, FRR 10.7 at random fails to announce all but the connected ones,
// with no restart and no Pillion.
func announcesExternals(s Scenario) bool { return s.Release != Newest || s.Options.Areas != NSSA }

func plainNeighbors(s Scenario) bool { return s.Neighbors == Never && !s.Options.NonStop }

// apply adds the feature to a topology.
func (f Feature) apply(t *lab.Topology) {
	if f.edit != nil {
		f.edit(t)
	}
	for node, lines := range f.config {
		Spec(t, node).FRR += lines + "\n"
	}
	for node, line := range f.setup {
		Spec(t, node).Setup = append(Spec(t, node).Setup, line)
	}
	for node, daemons := range f.daemons {
		for _, d := range daemons {
			if spec := Spec(t, node); !slices.Contains(spec.Daemons, d) {
				spec.Daemons = append(spec.Daemons, d)
			}
		}
	}
}
