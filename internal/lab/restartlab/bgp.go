package restartlab

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/wait"
)

// The networks that only BGP announces.
const (
	BehindR1 = "100.64.0.0/24"
	BehindR3 = "100.65.0.0/24"
)

// The addresses of the internal session.
const (
	loopbackX  = "10.253.0.2"
	LoopbackR3 = "10.253.0.3"
)

// bgpStartup is how long a new bgpd tells its peers that it has restarted. A
// restarting router does not wait for the routes of such a peer (RFC 4724 §4.1).
const bgpStartup = 121 * time.Second

// A family is IPv4 or IPv6, as FRR and BIRD name it.
type family struct {
	name, command string
	// twin turns one of the lab's IPv4 addresses or prefixes into the family's.
	twin func(string) string
}

// families lists those that the network routes.
func (o Options) families() (all []family) {
	if o.OSPF != OnlyOSPFv3 {
		all = append(all, family{"ipv4", "ip", func(ipv4 string) string { return ipv4 }})
	}
	if o.OSPF != OnlyOSPFv2 {
		all = append(all, family{"ipv6", "ipv6", IPv6})
	}
	return all
}

// A bgpPeer is one end's view of a session in each family.
type bgpPeer struct {
	address, as string
	// source is set for an internal peer, and port and bfd for an external one.
	source, port string
	bfd          bool
}

// linkLocal has the addresses of the external IPv6 session, by those of the IPv4 one.
var linkLocal = map[string]string{"10.0.12.1": "fe80::1", "10.0.12.2": "fe80::2"}

func (r *router) speakBGP(o Options, as, network string, more []string, peers ...bgpPeer) {
	lines := append([]string{"bgp router-id " + r.id, "no bgp ebgp-requires-policy", "no bgp default ipv4-unicast", "bgp log-neighbor-changes"}, more...)
	for _, f := range o.families() {
		var activate []string
		for _, p := range peers {
			neighbor := "neighbor " + f.twin(p.address)
			if f.name == "ipv6" && p.port != "" && o.LinkLocalBGP {
				neighbor = "neighbor " + linkLocal[p.address]
				lines = append(lines, neighbor+" remote-as "+p.as, neighbor+" interface "+p.port)
			} else {
				lines = append(lines, neighbor+" remote-as "+p.as)
			}
			lines = append(lines, neighbor+" timers connect 1")
			activate = append(activate, " "+neighbor+" activate")
			if p.source != "" {
				lines, activate = append(lines, neighbor+" update-source "+f.twin(p.source)), append(activate, " "+neighbor+" next-hop-self")
			}
			if p.bfd {
				lines = append(lines, neighbor+" bfd", neighbor+" bfd profile lab")
			}
		}
		if network != "" {
			activate = append(activate, " network "+f.twin(network))
		}
		lines = append(append(append(lines, "address-family "+f.name+" unicast"), activate...), "exit-address-family")
	}
	r.bgp = "router bgp " + as + "\n " + strings.Join(lines, "\n ") + "\nexit"
}

// addBGP makes r1 an external peer of x, and r3 an internal one whose address x reaches by OSPF.
func addBGP(t *lab.Topology, o Options, r1, x, r3 *router) {
	bfd := o.BFD > 0
	r1.speakBGP(o, "65001", BehindR1, nil, bgpPeer{address: "10.0.12.2", as: "65000", port: "eth2", bfd: bfd})
	r3.speakBGP(o, "65000", BehindR3, nil, bgpPeer{address: loopbackX, as: "65000", source: LoopbackR3})
	x.speakBGP(o, "65000", "", []string{"update-delay 60 30", "bgp graceful-restart", "bgp graceful-restart preserve-fw-state"},
		bgpPeer{address: "10.0.12.1", as: "65001", port: "eth1", bfd: bfd}, bgpPeer{address: LoopbackR3, as: "65000", source: loopbackX})
	if o.LinkLocalBGP {
		r1.setup, x.setup = append(r1.setup, setLinkLocal("eth2", "10.0.12.1")), append(x.setup, setLinkLocal("eth1", "10.0.12.2"))
	}
	x.join("lo", "0", "passive")
	r3.join("lo", "0", "passive")
	for _, f := range o.families() {
		x.setup = append(x.setup, "ip address add "+f.twin(loopbackX+"/32")+" dev lo")
		r3.setup = append(r3.setup, "ip address add "+f.twin(LoopbackR3+"/32")+" dev lo")
		r1.routes = append(r1.routes, fmt.Sprintf("%s route %s %s", f.command, f.twin(BehindR1), f.twin("10.1.0.2")))
		r3.routes = append(r3.routes, fmt.Sprintf("%s route %s %s", f.command, f.twin(BehindR3), f.twin("10.3.0.2")))
		for node, network := range map[string]string{"h1": BehindR1, "h2": BehindR3} {
			Spec(t, node).Setup = append(Spec(t, node).Setup, "ip route add local "+f.twin(network)+" dev lo")
		}
	}
}

// restartBGPGracefully gives x's bgpd the flag that FRR 10 has for that.
func restartBGPGracefully(t *lab.Topology) {
	if x := Spec(t, "x"); x.Root != "" {
		x.Flags[lab.Bgpd] = []string{"-K"}
	}
}

func setLinkLocal(port, ipv4 string) string {
	return fmt.Sprintf("ip link set %s addrgenmode none; ip -6 address flush dev %[1]s scope link; ip address add %s/64 dev %[1]s nodad", port, linkLocal[ipv4])
}

// bgpFlows go each way, in each family.
func (o Options) bgpFlows() (flows []Flow) {
	for _, f := range o.families() {
		flows = append(flows, Flow{"h1", "h2", f.twin("100.65.0.1")}, Flow{"h2", "h1", f.twin("100.64.0.1")})
	}
	return flows
}

// AgeBGP waits, after Converge, until x's sessions are too old for a peer to say that it has just restarted.
func (n *Net) AgeBGP(ctx context.Context) error {
	if !n.options.BGP {
		return nil
	}
	return wait.Sleep(ctx, bgpStartup)
}
