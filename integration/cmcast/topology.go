// Package cmcast is the multicast VPN lab: its topology, its traffic, the
// end-to-end tests and "pillion demo cmcast".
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
package cmcast

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/internal/lab"
)

// A family is one IP version's addresses in the lab.
type family struct {
	source netip.Addr
	ssm    netip.Addr
	// ce2 reaches the RP of viaCore through pe2, as it does the source, and
	// the RP of viaPE3 through its other PE.
	viaCore, viaPE3 netip.Addr
}

var (
	ip   = netip.MustParseAddr
	ipv4 = family{ip("10.1.0.10"), ip("232.1.1.1"), ip("239.1.1.1"), ip("239.2.1.1")}
	ipv6 = family{ip("2001:db8:1::10"), ip("ff3e::8000:1"), ip("ff0e:1::1"), ip("ff0e:2::1")}
)

// An attachment is a PE-CE link. It is subnet number net, where the PE is host
// 1 and the CE host 2, and the CE's end is named after the PE.
type attachment struct {
	pe   int
	ce   string
	vrf  string
	net  int
	site int // whose prefixes the PE routes to this CE; 0 for none
	// overV6 has the session use IPv6 addresses.
	overV6 bool
	// ceVRF is the CE's own VRF, if it has one.
	ceVRF string
}

func peName(n int) string    { return fmt.Sprintf("pe%d", n) }
func peAddress(n int) string { return fmt.Sprintf("192.0.2.%d", n) }

func (a attachment) v4(host int) string { return fmt.Sprintf("172.16.%d.%d", a.net, host) }
func (a attachment) v6(host int) string { return fmt.Sprintf("2001:db8:a:%d::%d", a.net, host) }

// session returns a host's address in the C-MCAST session.
func (a attachment) session(host int) string {
	if a.overV6 {
		return a.v6(host)
	}
	return a.v4(host)
}

var (
	pes  = []int{1, 2, 3}
	vnis = map[string]int{"red": 100, "blue": 200}
	red  = []attachment{
		{pe: 1, ce: "ce1", vrf: "red", net: 1, site: 1},
		{pe: 2, ce: "ce2", vrf: "red", net: 2, site: 2},
		{pe: 3, ce: "ce3", vrf: "red", net: 3, site: 3, overV6: true},
		{pe: 3, ce: "ce2", vrf: "red", net: 4},
	}
	blue = []attachment{
		{pe: 1, ce: "bce1", vrf: "blue", net: 1, site: 1},
		{pe: 2, ce: "bce2", vrf: "blue", net: 2, site: 2, ceVRF: "site"},
	}
)

// A design says which of the lab to build.
type design struct {
	attachments []attachment
	families    []family
}

func installed(d lab.Daemon) bool {
	_, err := os.Stat("/usr/lib/frr/" + d)
	return err == nil
}

// daemons adds mgmtd, through which a new FRR configures zebra and staticd.
func daemons(list ...lab.Daemon) []lab.Daemon {
	if installed(lab.Mgmtd) {
		return append([]lab.Daemon{lab.Mgmtd}, list...)
	}
	return list
}

func (d design) hasIPv6() bool { return slices.Contains(d.families, ipv6) }

// lan links a router to a host or router in subnet net of a site. The router is
// host 1, and the other end is host number far.
func lan(site, net int, router, routerPort, other, otherPort string, far int) lab.Link {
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

// inSite leads addresses to a host of one of a site's subnets.
func inSite(to, site, net, host int) []string {
	return routes(to, fmt.Sprintf("10.%d.%d.%d", site, net, host), fmt.Sprintf("2001:db8:%d:%d::%d", site, net, host), "")
}

// upwards leads all addresses to the PE. For IPv6 ce2 uses a link-local next
// hop, as BGP would give it.
func (a attachment) upwards() []string {
	via6 := a.v6(1)
	if a.ce == "ce2" {
		via6 = peLinkLocal
	}
	rest := "dev " + peName(a.pe)
	if a.ceVRF != "" {
		rest += " vrf " + a.ceVRF
	}
	return routes(0, a.v4(1), via6, rest)
}

// downwards leads the site's addresses from the PE to the CE.
func (a attachment) downwards() []string {
	return routes(a.site, a.v4(2), a.v6(2), "dev "+a.ce+" vrf "+a.vrf)
}

// coreRoute leads a PE to the others.
func coreRoute(pe int) string {
	return fmt.Sprintf("ip route add 192.0.2.0/24 via 198.51.100.%d", 4*pe+1)
}

const peLinkLocal = "fe80::1"

// pimRouter runs PIM on ports, and IGMP and MLD too on the one named "hosts".
func (d design) pimRouter(name string, setup []string, ports ...string) lab.NodeSpec {
	n := lab.NodeSpec{Name: name, Setup: setup, Daemons: daemons(lab.Pimd)}
	conf := "ip pim join-prune-interval 5\nip pim rp 10.3.0.1 239.1.0.0/16\nip pim rp 10.3.1.1 239.2.0.0/16\n"
	if d.hasIPv6() {
		n.Daemons = append(n.Daemons, lab.Pim6d)
		conf += "ipv6 pim join-prune-interval 5\nipv6 pim rp 2001:db8:3::1 ff0e:1::/32\nipv6 pim rp 2001:db8:3:1::1 ff0e:2::/32\n"
	}
	for _, port := range ports {
		conf += "interface " + port + "\n"
		for _, f := range d.families {
			word, membership := "ip", "igmp"
			if f == ipv6 {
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

func (d design) providerEdge(n int) lab.NodeSpec {
	self := peAddress(n)
	setup := []string{
		"ip address add " + self + "/32 dev lo", coreRoute(n),
		"echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter", // The tunnels must cope with the strict filter.
	}
	var conf, activate strings.Builder
	fmt.Fprintf(&conf, "router bgp 65000\n bgp router-id %s\n no bgp default ipv4-unicast\n", self)
	for _, other := range pes {
		if other != n {
			fmt.Fprintf(&conf, " neighbor %[1]s remote-as internal\n neighbor %[1]s update-source %[2]s\n neighbor %[1]s timers connect 2\n", peAddress(other), self)
			fmt.Fprintf(&activate, "  neighbor %s activate\n", peAddress(other))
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
	for _, a := range d.attachments {
		if a.pe != n {
			continue
		}
		setup = append(setup, "ip link set "+a.ce+" master "+a.vrf) // This drops IPv6 addresses, so they come after.
		for _, address := range []string{a.v4(1) + "/24", a.v6(1) + "/64", peLinkLocal + "/64"} {
			setup = append(setup, "ip address add "+address+" dev "+a.ce)
		}
		if a.site != 0 {
			setup = append(setup, a.downwards()...)
		}
	}
	return lab.NodeSpec{Name: peName(n), Setup: setup, FRR: conf.String(), Daemons: daemons(lab.Bgpd)}
}

// vrfs returns the VRFs of a PE.
func (d design) vrfs(pe int) (names []string) {
	for _, a := range d.attachments {
		if a.pe == pe && !slices.Contains(names, a.vrf) {
			names = append(names, a.vrf)
		}
	}
	return names
}

func (d design) topology() lab.Topology {
	t := lab.Topology{
		Nodes: []lab.NodeSpec{
			{Name: "src", Setup: inSite(0, 1, 0, 1)},
			d.pimRouter("r1", inSite(0, 1, 1, 2), "hosts", "ce1"),
			d.pimRouter("ce1", slices.Concat(inSite(1, 1, 1, 1), red[0].upwards()), "r1", "pe1"),
			d.pimRouter("ce2", slices.Concat(inSite(2, 2, 1, 1), red[1].upwards(), []string{
				"ip route add 10.3.1.1/32 via " + red[3].v4(1),
				"ip route add 2001:db8:3:1::1/128 via " + peLinkLocal + " dev pe3",
			}), "r2", "pe2", "pe3"),
			d.pimRouter("r2", inSite(0, 2, 1, 2), "hosts", "ce2"),
			{Name: "rcv", Setup: inSite(0, 2, 0, 1)},
			d.pimRouter("ce3", append(red[2].upwards(),
				"for a in 10.3.0.1 10.3.1.1 2001:db8:3::1 2001:db8:3:1::1; do ip address add $a dev lo; done"), "lo", "pe3"),
		},
		Links: []lab.Link{
			lan(1, 0, "r1", "hosts", "src", "eth1", 10), lan(1, 1, "r1", "ce1", "ce1", "r1", 2),
			lan(2, 0, "r2", "hosts", "rcv", "eth1", 10), lan(2, 1, "r2", "ce2", "ce2", "r2", 2),
		},
	}
	if slices.Contains(d.attachments, blue[0]) {
		t.Nodes = append(t.Nodes,
			lab.NodeSpec{Name: "bsrc", Setup: inSite(0, 1, 0, 1)}, d.pimRouter("bce1", blue[0].upwards(), "hosts", "pe1"),
			lab.NodeSpec{Name: "brcv", Setup: inSite(0, 2, 0, 1)}, d.pimRouter("bce2", append([]string{
				"echo 1 >/proc/sys/net/ipv6/conf/all/keep_addr_on_down", "ip link add " + blue[1].ceVRF + " up type vrf table 7",
				"for port in hosts pe2; do ip link set $port master " + blue[1].ceVRF + "; done",
			}, blue[1].upwards()...), "hosts", "pe2"))
		t.Links = append(t.Links, lan(1, 0, "bce1", "hosts", "bsrc", "eth1", 10), lan(2, 0, "bce2", "hosts", "brcv", "eth1", 10))
	}
	core := lab.NodeSpec{Name: "p"}
	for _, n := range pes {
		t.Nodes = append(t.Nodes, d.providerEdge(n))
		t.Links = append(t.Links, lab.Link{
			A: lab.At("p", peName(n), fmt.Sprintf("198.51.100.%d/30", 4*n+1)), B: lab.At(peName(n), "p", fmt.Sprintf("198.51.100.%d/30", 4*n+2)),
		})
		core.Setup = append(core.Setup, fmt.Sprintf("ip route add %s via 198.51.100.%d", peAddress(n), 4*n+2))
	}
	for _, a := range d.attachments {
		t.Links = append(t.Links, lab.Link{A: lab.At(peName(a.pe), a.ce), B: lab.At(a.ce, peName(a.pe), a.v4(2)+"/24", a.v6(2)+"/64")})
	}
	t.Nodes = append(t.Nodes, core)
	return t
}
