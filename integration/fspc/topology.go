// Package fspc holds the labs of pillion-fspc, and its end-to-end tests against
// FRR's ospfd, isisd, bgpd and pathd and against tshark.
package fspc

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/internal/lab"
)

var threeSidecars = []pce{{"a1", "as65001", "192.168.0.1"}, {"b1", "as65002", "192.168.0.2"}, {"c1", "as65003", "192.168.0.3"}}

// Topology is three ASes, with a LAN in the first AS and two areas in the second. Links show their subnet and (metric).
//
//	a1 --1(10)-- a2 --2(10)-- b2 --3(10)-- b1 --4(10)-- b3 --5(10)-- c1 --6(10)-- c2
//	 \           |                area 0      area 1                              |
//	  +--LAN 9 (30)-- a3 -----------------------7(100)----------------------------+
func Topology() lab.Topology {
	b := &builder{}
	for _, name := range []string{"a1", "a2", "a3", "b1", "b2", "b3", "c1", "c2"} {
		b.router(name, fmt.Sprintf("10.%d.0.%c", name[0]-'a'+1, name[1]), map[string]int{"b3": 1}[name])
	}
	b.link("a1", "a2", 1, 0, 10)
	b.interAS(border{"a2", 65001, 0}, border{"b2", 65002, 0}, 2, 10)
	b.link("b2", "b1", 3, 0, 10)
	b.link("b1", "b3", 4, 1, 10)
	b.interAS(border{"b3", 65002, 1}, border{"c1", 65003, 0}, 5, 10)
	b.link("c1", "c2", 6, 0, 10)
	b.interAS(border{"a3", 65001, 0}, border{"c2", 65003, 0}, 7, 100)
	b.bridge("lan",
		b.port("a1", "lan", "172.16.9.1/24", 0, 30, "", "admin-grp 0x4"),
		b.port("a2", "lan", "172.16.9.2/24", 0, 30, "", "admin-grp 0x4"),
		b.port("a3", "lan", "172.16.9.3/24", 0, 30, "", "admin-grp 0x4"))
	b.manage(threeSidecars)
	return b.Topology
}

// Configs returns the value of /fspc, as RFC 7951 JSON, for each node of Topology that has a sidecar.
func Configs() map[string]string {
	configs := map[string]string{}
	for _, p := range threeSidecars {
		configs[p.node] = p.config(threeSidecars)
	}
	return configs
}

// builder lays out routers whose links carry TE attributes.
type builder struct {
	lab.Topology
	ids map[string]string
	// isis has the routers that run IS-IS, and not OSPF.
	isis map[string]bool
}

func (b *builder) spec(name string) *lab.NodeSpec {
	return &b.Nodes[slices.IndexFunc(b.Nodes, func(n lab.NodeSpec) bool { return n.Name == name })]
}

// router adds an OSPF router with TE on, whose loopback and inter-AS LSAs are in the given area.
func (b *builder) router(name, id string, area int) {
	if b.ids == nil {
		b.ids = map[string]string{}
	}
	b.ids[name] = id
	b.Nodes = append(b.Nodes, lab.NodeSpec{
		Name: name, Daemons: []lab.Daemon{lab.Ospfd}, Flags: map[lab.Daemon][]string{lab.Ospfd: {"-a"}},
		Setup: []string{"ip address add " + id + "/32 dev lo"},
		FRR: fmt.Sprintf(`router ospf
 ospf router-id %[1]s
 capability opaque
 mpls-te on
 mpls-te router-address %[1]s
 mpls-te inter-as area 0.0.0.%[2]d
 timers throttle lsa all 50
 timers lsa min-arrival 10
exit
interface lo
 ip ospf area %[2]d
exit
`, id, area),
	})
}

// isisRouter adds an IS-IS router with TE on. Its system ID ends in its number among the nodes.
func (b *builder) isisRouter(name, id, level string) {
	if b.isis == nil {
		b.isis = map[string]bool{}
	}
	b.router(name, id, 0)
	b.isis[name] = true
	spec := b.spec(name)
	spec.Daemons, spec.Flags = []lab.Daemon{lab.Isisd}, map[lab.Daemon][]string{}
	spec.FRR = fmt.Sprintf(`router isis 1
 lsp-gen-interval 1
 spf-interval 1
 is-type %s
 net 49.0001.0000.0000.%04d.00
 mpls-te on
 mpls-te router-address %s
exit
interface lo
 ip router isis 1
 isis passive
exit
`, level, len(b.Nodes), id)
}

// segmentRouting gives a router a node SID, an SRGB of 1,000 labels and a local block of 100.
func (b *builder) segmentRouting(name string, index, global, local int) {
	router := "router ospf\n router-info area"
	if b.isis[name] {
		router = "router isis 1"
	}
	b.spec(name).FRR += fmt.Sprintf("%s\n segment-routing global-block %d %d local-block %d %d\n segment-routing on\n segment-routing prefix %s/32 index %d\nexit\n",
		router, global, global+999, local, local+99, b.ids[name], index)
}

func (b *builder) port(name, iface, address string, area, metric int, ospf, te string) lab.Port {
	igp := fmt.Sprintf("ip ospf hello-interval 1\n ip ospf dead-interval 8\n ip ospf retransmit-interval 3\n %s\n ip ospf area %d", ospf, area)
	if b.isis[name] {
		igp = "ip router isis 1\n isis hello-interval 1\n isis hello-multiplier 8\n " + strings.ReplaceAll(ospf, "ip ospf", "isis")
	}
	b.spec(name).FRR += fmt.Sprintf(`interface %s
 %s
 link-params
  enable
  metric %d
  max-bw 1.25e9
  max-rsv-bw 1.25e9
  unrsv-bw 0 1.25e9
  %s
 exit-link-params
exit
`, iface, igp, metric, te)
	return lab.At(name, iface, address)
}

const pointToPoint = "ip ospf network point-to-point"

// link joins two routers of an area by 172.16.SUBNET.0/30. Each interface is named after the far router.
func (b *builder) link(x, y string, subnet, area, metric int) {
	b.Links = append(b.Links, lab.Link{
		A: b.port(x, y, fmt.Sprintf("172.16.%d.1/30", subnet), area, metric, pointToPoint, ""),
		B: b.port(y, x, fmt.Sprintf("172.16.%d.2/30", subnet), area, metric, pointToPoint, ""),
	})
}

// border is one end of an inter-AS link.
type border struct {
	name     string
	as, area int
}

func (b *builder) interAS(x, y border, subnet, metric int) {
	end := func(near, far border, host int) lab.Port {
		return b.port(near.name, far.name, fmt.Sprintf("172.16.%d.%d/30", subnet, host), near.area, metric,
			pointToPoint+"\n ip ospf passive", fmt.Sprintf("neighbor %s as %d", b.ids[far.name], far.as))
	}
	b.Links = append(b.Links, lab.Link{A: end(x, y, 1), B: end(y, x, 2)})
}

// bridge joins ports through a switch.
func (b *builder) bridge(name string, ports ...lab.Port) {
	setup := []string{"ip link add br0 up type bridge"}
	for _, p := range ports {
		setup = append(setup, "ip link set dev "+p.Node+" master br0")
		b.Links = append(b.Links, lab.Link{A: p, B: lab.At(name, p.Node)})
	}
	b.Nodes = append(b.Nodes, lab.NodeSpec{Name: name, Setup: setup})
}

// pce is a sidecar: its router, domain and address on the management network.
type pce struct{ node, domain, address string }

func (b *builder) manage(pces []pce) {
	var ports []lab.Port
	for _, p := range pces {
		ports = append(ports, lab.At(p.node, "mgmt", p.address+"/24"))
	}
	b.bridge("management", ports...)
}

// config enables the PCE, with all the others as its peers.
func (p pce) config(all []pce) string {
	var peers []string
	for _, peer := range all {
		if peer != p {
			peers = append(peers, fmt.Sprintf(`{"address":%[1]q,"config":{"address":%[1]q,"domain":%[2]q,"md5-key":"only for the lab"}}`, peer.address, peer.domain))
		}
	}
	return fmt.Sprintf(`{"config":{"enabled":true,"domain":%q},"peers":{"peer":[%s]}}`, p.domain, strings.Join(peers, ","))
}
