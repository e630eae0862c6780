// Package cmcastlab is the multicast VPN lab: its topology, traffic and captures.
// The demo and the end-to-end tests call it. Each Sender and Receiver has its own
// goroutine. Methods that take a context block until they succeed or it ends.
//
//	src - r1 - ce1 - pe1 - p - pe2 - ce2 - r2 - rcv      VRF red
//	                       |          |
//	                      pe3 --------+
//	                       |
//	                      ce3 (the RPs)
//
//	bsrc - bce1 - pe1       pe2 - bce2 - brcv            VRF blue, with red's addresses
//
// The r and ce nodes run pimd and pim6d. The pe nodes run bgpd, whose EVPN
// routes carry the customers' unicast.
package cmcastlab

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/internal/lab"
)

// A Family is one IP version's addresses in the lab.
type Family struct {
	Source netip.Addr
	SSM    netip.Addr
	// ce2 reaches the RP of ViaCore through pe2, as it does the source, and
	// the RP of ViaPE3 through its other PE.
	ViaCore, ViaPE3 netip.Addr
}

// The addresses of the two IP versions.
var (
	ip   = netip.MustParseAddr
	IPv4 = Family{ip("10.1.0.10"), ip("232.1.1.1"), ip("239.1.1.1"), ip("239.2.1.1")}
	IPv6 = Family{ip("2001:db8:1::10"), ip("ff3e::8000:1"), ip("ff0e:1::1"), ip("ff0e:2::1")}
)

// An Attachment is a PE-CE link. It is subnet number net, where the PE is host
// 1 and the CE host 2, and the CE's end is named after the PE.
type Attachment struct {
	PE   int
	CE   string
	vrf  string
	net  int
	site int // whose prefixes the PE routes to this CE; 0 for none
	// overV6 has the session use IPv6 addresses.
	overV6 bool
	// ceVRF is the CE's own VRF, if it has one.
	ceVRF string
}

// PEName returns the name of the nth PE.
func PEName(n int) string { return fmt.Sprintf("pe%d", n) }

// PEAddress returns the loopback address of the nth PE.
func PEAddress(n int) string { return fmt.Sprintf("192.0.2.%d", n) }

// V4 returns the IPv4 address of a host on the link.
func (a Attachment) V4(host int) string { return fmt.Sprintf("172.16.%d.%d", a.net, host) }
func (a Attachment) v6(host int) string { return fmt.Sprintf("2001:db8:a:%d::%d", a.net, host) }

// session returns a host's address in the C-MCAST session.
func (a Attachment) session(host int) string {
	if a.overV6 {
		return a.v6(host)
	}
	return a.V4(host)
}

// The numbers of the PEs, and the PE-CE links of the two VRFs.
var (
	PEs  = []int{1, 2, 3}
	vnis = map[string]int{"red": 100, "blue": 200}
	Red  = []Attachment{
		{PE: 1, CE: "ce1", vrf: "red", net: 1, site: 1},
		{PE: 2, CE: "ce2", vrf: "red", net: 2, site: 2},
		{PE: 3, CE: "ce3", vrf: "red", net: 3, site: 3, overV6: true},
		{PE: 3, CE: "ce2", vrf: "red", net: 4},
	}
	Blue = []Attachment{
		{PE: 1, CE: "bce1", vrf: "blue", net: 1, site: 1},
		{PE: 2, CE: "bce2", vrf: "blue", net: 2, site: 2, ceVRF: "site"},
	}
)

// A Design says which of the lab to build.
type Design struct {
	Attachments []Attachment
	Families    []Family
	// Reflectors are the numbers of the route reflectors that take the place of the PEs' full mesh.
	Reflectors []int
}

// ReflectorName returns the name of a route reflector. Its address is that of a PE with its number.
func ReflectorName(n int) string { return fmt.Sprintf("rr%d", n) }

// Daemons adds mgmtd, through which a new FRR configures zebra and staticd.
func Daemons(list ...lab.Daemon) []lab.Daemon {
	if _, err := os.Stat("/usr/lib/frr/mgmtd"); err == nil {
		return append([]lab.Daemon{lab.Mgmtd}, list...)
	}
	return list
}

func (d Design) hasIPv6() bool { return slices.Contains(d.Families, IPv6) }

// LAN links a router to a host or router in subnet net of a site. The router is
// host 1, and the other end is host number far.
func LAN(site, net int, router, routerPort, other, otherPort string, far int) lab.Link {
	at := func(node, port string, host int) lab.Port {
		return lab.At(node, port, fmt.Sprintf("10.%d.%d.%d/24", site, net, host), fmt.Sprintf("2001:db8:%d:%d::%d/64", site, net, host))
	}
	return lab.Link{A: at(router, routerPort, 1), B: at(other, otherPort, far)}
}

// routes leads all of the customer's addresses, or those of one site, to a neighbour.
func routes(site int, via4, via6, rest string) []string {
	to4, to6 := "10.0.0.0/8", "2001:db8::/32"
	if site != 0 {
		to4, to6 = fmt.Sprintf("10.%d.0.0/16", site), fmt.Sprintf("2001:db8:%d::/48", site)
	}
	return []string{
		fmt.Sprintf("ip route replace %s via %s %s", to4, via4, rest),
		fmt.Sprintf("ip route replace %s via %s %s", to6, via6, rest),
	}
}

// RoutesInSite leads addresses to a host of one of a site's subnets.
func RoutesInSite(to, site, net, host int) []string {
	return routes(to, fmt.Sprintf("10.%d.%d.%d", site, net, host), fmt.Sprintf("2001:db8:%d:%d::%d", site, net, host), "")
}

// RoutesToPE leads all addresses to the PE. For IPv6 ce2 uses a link-local next
// hop, as BGP would give it.
func (a Attachment) RoutesToPE() []string {
	via6 := a.v6(1)
	if a.CE == "ce2" {
		via6 = PELinkLocal
	}
	rest := "dev " + PEName(a.PE)
	if a.ceVRF != "" {
		rest += " vrf " + a.ceVRF
	}
	return routes(0, a.V4(1), via6, rest)
}

// RoutesToCE leads the site's addresses from the PE to the CE.
func (a Attachment) RoutesToCE() []string {
	return routes(a.site, a.V4(2), a.v6(2), "dev "+a.CE+" vrf "+a.vrf)
}

// CoreRoute leads a PE to the others.
func CoreRoute(pe int) string {
	return fmt.Sprintf("ip route add 192.0.2.0/24 via 198.51.100.%d", 4*pe+1)
}

// PELinkLocal is every PE's link-local address on its CE links.
const PELinkLocal = "fe80::1"

// PIMRouter runs PIM on ports, and IGMP and MLD too on the one named "hosts".
func (d Design) PIMRouter(name string, setup []string, ports ...string) lab.NodeSpec {
	n := lab.NodeSpec{Name: name, Setup: setup, Daemons: Daemons(lab.Pimd)}
	conf := "ip pim join-prune-interval 5\nip pim rp 10.3.0.1 239.1.0.0/16\nip pim rp 10.3.1.1 239.2.0.0/16\n"
	if d.hasIPv6() {
		n.Daemons = append(n.Daemons, lab.Pim6d)
		conf += "ipv6 pim join-prune-interval 5\nipv6 pim rp 2001:db8:3::1 ff0e:1::/32\nipv6 pim rp 2001:db8:3:1::1 ff0e:2::/32\n"
	}
	for _, port := range ports {
		conf += "interface " + port + "\n"
		for _, f := range d.Families {
			word, membership := "ip", "igmp"
			if f == IPv6 {
				word, membership = "ipv6", "mld"
			}
			conf += fmt.Sprintf(" %[1]s pim hello 5 105\n %[1]s pim\n", word)
			if port == "hosts" {
				conf += fmt.Sprintf(" %[1]s %[2]s\n %[1]s %[2]s query-max-response-time 10\n", word, membership) // So a leave is quick.
			}
		}
		conf += "exit\n"
	}
	n.FRR = conf
	return n
}

func (d Design) providerEdge(n int) lab.NodeSpec {
	self := PEAddress(n)
	setup := []string{
		"ip address add " + self + "/32 dev lo", CoreRoute(n),
		"echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter", // The tunnels must cope with the strict filter.
	}
	var conf, activate strings.Builder
	fmt.Fprintf(&conf, "router bgp 65000\n bgp router-id %s\n no bgp default ipv4-unicast\n", self)
	for _, other := range PEs {
		if other != n {
			fmt.Fprintf(&conf, " neighbor %[1]s remote-as internal\n neighbor %[1]s update-source %[2]s\n neighbor %[1]s timers connect 2\n", PEAddress(other), self)
			fmt.Fprintf(&activate, "  neighbor %s activate\n", PEAddress(other))
		}
	}
	fmt.Fprintf(&conf, " address-family l2vpn evpn\n%s  advertise-all-vni\n exit-address-family\nexit\n", &activate)

	for _, vrf := range d.vrfs(n) {
		vni := vnis[vrf]
		setup = append(setup, strings.Split(fmt.Sprintf(`ip link add %[1]s up type vrf table %[2]d
ip link add br%[2]d up master %[1]s type bridge
ip link add vni%[2]d up master br%[2]d type vxlan id %[2]d local %[3]s dstport 4789 nolearning`, vrf, vni, self), "\n")...)
		fmt.Fprintf(&conf, `vrf %[1]s
 vni %[2]d
exit-vrf
router bgp 65000 vrf %[1]s
 bgp router-id %[3]s
 address-family ipv4 unicast
  redistribute kernel
 exit-address-family
 address-family ipv6 unicast
  redistribute kernel
 exit-address-family
 address-family l2vpn evpn
  advertise ipv4 unicast
  advertise ipv6 unicast
 exit-address-family
exit
`, vrf, vni, self)
	}
	for _, a := range d.Attachments {
		if a.PE != n {
			continue
		}
		setup = append(setup, "ip link set "+a.CE+" master "+a.vrf) // This drops IPv6 addresses, so they come after.
		for _, address := range []string{a.V4(1) + "/24", a.v6(1) + "/64", PELinkLocal + "/64"} {
			setup = append(setup, "ip address add "+address+" dev "+a.CE)
		}
		if a.site != 0 {
			setup = append(setup, a.RoutesToCE()...)
		}
	}
	return lab.NodeSpec{Name: PEName(n), Setup: setup, FRR: conf.String(), Daemons: Daemons(lab.Bgpd)}
}

// vrfs returns the VRFs of a PE.
func (d Design) vrfs(pe int) (names []string) {
	for _, a := range d.Attachments {
		if a.PE == pe && !slices.Contains(names, a.vrf) {
			names = append(names, a.vrf)
		}
	}
	return names
}

// Topology returns the nodes and links.
func (d Design) Topology() lab.Topology {
	t := lab.Topology{
		Nodes: []lab.NodeSpec{
			{Name: "src", Setup: RoutesInSite(0, 1, 0, 1)},
			d.PIMRouter("r1", RoutesInSite(0, 1, 1, 2), "hosts", "ce1"),
			d.PIMRouter("ce1", slices.Concat(RoutesInSite(1, 1, 1, 1), Red[0].RoutesToPE()), "r1", "pe1"),
			d.PIMRouter("ce2", slices.Concat(RoutesInSite(2, 2, 1, 1), Red[1].RoutesToPE(), []string{
				"ip route add 10.3.1.1/32 via " + Red[3].V4(1),
				"ip route add 2001:db8:3:1::1/128 via " + PELinkLocal + " dev pe3",
			}), "r2", "pe2", "pe3"),
			d.PIMRouter("r2", RoutesInSite(0, 2, 1, 2), "hosts", "ce2"),
			{Name: "rcv", Setup: RoutesInSite(0, 2, 0, 1)},
			d.PIMRouter("ce3", append(Red[2].RoutesToPE(),
				"for a in 10.3.0.1 10.3.1.1 2001:db8:3::1 2001:db8:3:1::1; do ip address add $a dev lo; done"), "lo", "pe3"),
		},
		Links: []lab.Link{
			LAN(1, 0, "r1", "hosts", "src", "eth1", 10), LAN(1, 1, "r1", "ce1", "ce1", "r1", 2),
			LAN(2, 0, "r2", "hosts", "rcv", "eth1", 10), LAN(2, 1, "r2", "ce2", "ce2", "r2", 2),
		},
	}
	if slices.Contains(d.Attachments, Blue[0]) {
		t.Nodes = append(t.Nodes,
			lab.NodeSpec{Name: "bsrc", Setup: RoutesInSite(0, 1, 0, 1)}, d.PIMRouter("bce1", Blue[0].RoutesToPE(), "hosts", "pe1"),
			lab.NodeSpec{Name: "brcv", Setup: RoutesInSite(0, 2, 0, 1)}, d.PIMRouter("bce2", append([]string{
				"echo 1 >/proc/sys/net/ipv6/conf/all/keep_addr_on_down", "ip link add " + Blue[1].ceVRF + " up type vrf table 7",
				"for port in hosts pe2; do ip link set $port master " + Blue[1].ceVRF + "; done",
			}, Blue[1].RoutesToPE()...), "hosts", "pe2"))
		t.Links = append(t.Links, LAN(1, 0, "bce1", "hosts", "bsrc", "eth1", 10), LAN(2, 0, "bce2", "hosts", "brcv", "eth1", 10))
	}
	core := lab.NodeSpec{Name: "p"}
	attach := func(n int, node lab.NodeSpec) {
		t.Nodes = append(t.Nodes, node)
		t.Links = append(t.Links, lab.Link{
			A: lab.At("p", node.Name, fmt.Sprintf("198.51.100.%d/30", 4*n+1)), B: lab.At(node.Name, "p", fmt.Sprintf("198.51.100.%d/30", 4*n+2)),
		})
		core.Setup = append(core.Setup, fmt.Sprintf("ip route add %s via 198.51.100.%d", PEAddress(n), 4*n+2))
	}
	for _, n := range PEs {
		attach(n, d.providerEdge(n))
	}
	for _, n := range d.Reflectors {
		attach(n, lab.NodeSpec{Name: ReflectorName(n), Setup: []string{"ip address add " + PEAddress(n) + "/32 dev lo", CoreRoute(n)}})
	}
	for _, a := range d.Attachments {
		t.Links = append(t.Links, lab.Link{A: lab.At(PEName(a.PE), a.CE), B: lab.At(a.CE, PEName(a.PE), a.V4(2)+"/24", a.v6(2)+"/64")})
	}
	t.Nodes = append(t.Nodes, core)
	return t
}
