// Package restartlab is the network in which ospfgr is shown and tested:
//
//	h1 -- r1 ==left== x ==right== r3 -- h2
//	                  |
//	                  h3
//
// x restarts. r3 announces the externals behind h2, and x a static route to h3.
// The demo, the tests and the long runs call it. A call blocks until its step is over, or its context ends.
package restartlab

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
)

// The router IDs.
const (
	R1 = "10.255.0.1"
	X  = "10.255.0.2"
	R3 = "10.255.0.3"
	R4 = "10.255.0.4"
)

// A Network is the type of a link between x and a neighbour.
type Network string

// The network types.
const (
	PointToPoint      Network = "point-to-point"
	Unnumbered        Network = "unnumbered"
	Parallel          Network = "ecmp" // two point-to-point links
	PointToMultipoint Network = "point-to-multipoint"
	NBMA              Network = "nbma"
	// On a broadcast link, x is the Designated Router, its backup, or neither.
	// The last needs a third router, r4, and so is for the right link only.
	BroadcastDR     Network = "broadcast-dr"
	BroadcastBackup Network = "broadcast-backup"
	BroadcastOther  Network = "broadcast-other"
)

// An Auth is the authentication of every link between routers.
type Auth string

// The authentications. FRR has key chains from release 9.1.
const (
	NoAuth   Auth = "none"
	Password Auth = "password"
	MD5      Auth = "md5"
	KeyChain Auth = "key-chain"
)

// Areas is how the network is divided. The right link is always in the backbone.
type Areas string

// The divisions. With any but OneArea, x is a border router.
const (
	OneArea  Areas = "one-area"
	TwoAreas Areas = "abr"
	Stub     Areas = "stub"
	NSSA     Areas = "nssa"
	// VirtualLink joins r1, with h1 in an area behind it, to the backbone through x.
	VirtualLink Areas = "virtual-link"
)

// Versions says which versions of OSPF run. With OSPFv3, the network and its traffic have an IPv6 twin.
type Versions string

// The choices of versions.
const (
	OnlyOSPFv2 Versions = "OSPFv2"
	OnlyOSPFv3 Versions = "OSPFv3"
	DualStack  Versions = "dual-stack"
)

// WholeRouter returns the options of a dual-stack network with BFD and BGP, as `check` wants it on a release. Root is left to the caller.
func WholeRouter(r Release) Options {
	return Options{OSPF: DualStack, BFD: 300 * time.Millisecond, BGP: true, LinkLocalBGP: r == Newest}
}

// Options picks a variant of the network. The zero value is a point-to-point
// link on the left, x as DR on the right, and 200 externals.
type Options struct {
	Left, Right Network
	Auth        Auth
	Areas       Areas
	OSPF        Versions
	Externals   int
	// BFD, if set, is the interval of a session with each neighbour. The multiplier is 3.
	BFD time.Duration
	// BGP has x carry routes between r1 and r3. It takes a numbered left link.
	BGP bool
	// LinkLocalBGP has the IPv6 session with r1 run between link-local addresses.
	LinkLocalBGP bool
	// Bypass adds a dear link from r1 to r3, around x.
	Bypass bool
	// Hello is in seconds, and 1 unless set. The dead interval is four times it.
	Hello int
	// Root is the Debian tree of the routers. Empty means this machine's.
	Root string
	// BIRD makes r1 run BIRD. It takes a point-to-point left link and one area.
	BIRD bool
	// MoreNeighbors adds BIRD routers, each on a point-to-point link to x.
	MoreNeighbors int
	// PerStubArea, if set, puts them into totally stubby areas, so many in each.
	PerStubArea int
	// VRF puts all of x into a VRF, which takes a kernel that has them.
	VRF bool
	// Lines holds more lines for `router ospf`, by node.
	Lines map[string][]string
	// OwnRestart turns on FRR's own graceful restart on x, and has zebra keep
	// the routes: what a user would choose instead of Pillion.
	OwnRestart bool
	// NonStop leaves `capability opaque` and the helper lines out of every router's OSPFv2, and has x restart non-stop.
	NonStop bool
	// Flows is traffic beside the usual.
	Flows []Flow
	// Edit, if set, has the last word.
	Edit func(*lab.Topology)
}

func (o Options) withDefaults() Options {
	o.Left, o.Right = cmp.Or(o.Left, PointToPoint), cmp.Or(o.Right, BroadcastDR)
	o.Auth, o.Areas, o.Externals = cmp.Or(o.Auth, NoAuth), cmp.Or(o.Areas, OneArea), cmp.Or(o.Externals, 200)
	o.Hello, o.OSPF = cmp.Or(o.Hello, 1), cmp.Or(o.OSPF, OnlyOSPFv2)
	return o
}

// The hosts' addresses that traffic goes to.
const (
	h1Address = "10.1.0.2"
	h3Address = "192.168.0.1"
)

// StaticPrefix is x's static route.
const StaticPrefix = "192.168.0.0/24"

// External returns the n'th prefix that r3 announces.
func External(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{172, byte(16 + n>>16), byte(n >> 8), byte(n)}), 32)
}

// A router gathers a node's configuration.
type router struct {
	name, id           string
	hello              int
	setup, lines, ospf []string
	// routes are static ones.
	routes []string
	bgp    string
}

// join runs OSPF on an interface, with short timers. Passive interfaces need
// them too, or a 40 s Wait timer changes the router-LSA in the midst of a test.
func (r *router) join(iface, area string, more ...string) {
	r.lines = append(r.lines, "interface "+iface)
	for _, line := range slices.Concat([]string{fmt.Sprint("hello-interval ", r.hello), fmt.Sprint("dead-interval ", 4*r.hello)}, more, []string{"area " + area}) {
		r.lines = append(r.lines, " ip ospf "+line)
	}
	r.lines = append(r.lines, "exit")
}

// preamble opens a router's configuration. Without it ospfd can form an adjacency
// before it reads these lines, and FRR 8.4 then may crash.
func (o Options) preamble(id string) string {
	return strings.Join(o.withoutHelp("router ospf", "ospf router-id "+id, opaqueLine), "\n ") + "\nexit"
}

func (r *router) spec(o Options) lab.NodeSpec {
	conf, daemons := []string{"ip router-id " + r.id}, []lab.Daemon{lab.Staticd}
	if o.OSPF != OnlyOSPFv3 {
		conf = append(conf, o.preamble(r.id))
	}
	if o.Auth == KeyChain {
		conf = append(conf, "key chain lab", " key 3", "  key-string a-lab-secret", "  cryptographic-algorithm hmac-sha-256", " exit", "exit")
	}
	conf = append(conf, r.routes...)
	if o.OSPF != OnlyOSPFv3 {
		conf, daemons = append(append(conf, r.lines...), "router ospf"), append(daemons, lab.Ospfd)
		for _, line := range slices.Concat(
			o.withoutHelp(append([]string{"ospf router-id " + r.id, opaqueLine, "log-adjacency-changes detail"}, r.ospf...)...), o.Lines[r.name],
		) {
			conf = append(conf, " "+line)
		}
		conf = append(conf, "exit")
	}
	if o.OSPF != OnlyOSPFv2 {
		conf, daemons = append(conf, r.ospfv3()...), append(daemons, lab.Ospf6d)
	}
	if r.bgp != "" {
		conf, daemons = append(conf, r.bgp), append(daemons, lab.Bgpd)
	}
	if ms := o.BFD.Milliseconds(); ms > 0 {
		conf = append(conf, "bfd", " profile lab", fmt.Sprint("  transmit-interval ", ms), fmt.Sprint("  receive-interval ", ms), " exit", "exit")
		daemons = append(daemons, lab.Bfdd)
	}
	if o.Root != "" {
		daemons = slices.Insert(daemons, 0, lab.Mgmtd)
	}
	spec := lab.NodeSpec{
		Name: r.name, Setup: r.setup, FRR: strings.Join(conf, "\n") + "\n", Daemons: daemons, Root: o.Root, Flags: map[lab.Daemon][]string{},
	}
	if o.Areas == VirtualLink {
		// FRR 10.7 refuses the line unless it is a border router by then, for which it must have zebra's interfaces.
		spec.LoadAfter = time.Second
	}
	return spec
}

var authLines = map[Auth][]string{
	Password: {"authentication", "authentication-key lab-pass"},
	MD5:      {"authentication message-digest", "message-digest-key 7 md5 a-lab-secret"},
	KeyChain: {"authentication key-chain lab"},
}

// linkLines are those of each interface between two routers.
func (o Options) linkLines() []string {
	lines := slices.Clone(authLines[o.Auth])
	if o.BFD > 0 {
		lines = append(lines, "bfd", "bfd profile lab")
	}
	return lines
}

// A side is the link between x and one neighbour.
type side struct {
	network   Network
	xPort     string
	subnet    int
	area      string
	x, peer   *router
	peerPort  string
	peerOctet int
}

func (s side) build(t *lab.Topology, o Options) {
	xAddress, peerAddress := fmt.Sprintf("10.0.%d.2", s.subnet), fmt.Sprintf("10.0.%d.%d", s.subnet, s.peerOctet)
	link := lab.Link{A: lab.At("x", s.xPort, xAddress+"/24"), B: lab.At(s.peer.name, s.peerPort, peerAddress+"/24")}
	mine, theirs := o.linkLines(), o.linkLines()
	both := func(line string) { mine, theirs = append(mine, line), append(theirs, line) }

	switch s.network {
	case PointToPoint:
		both("network point-to-point")
	case Unnumbered:
		both("network point-to-point")
		link.A.Addresses, link.B.Addresses = []string{s.x.id + "/32"}, []string{s.peer.id + "/32"}
	case Parallel:
		s.network = PointToPoint
		s.build(t, o)
		s.xPort, s.peerPort, s.subnet = s.xPort+"b", s.peerPort+"b", s.subnet+100
		s.build(t, o)
		return
	case PointToMultipoint:
		both("network point-to-multipoint")
	case NBMA:
		both("network non-broadcast")
		s.x.ospf = append(s.x.ospf, "neighbor "+peerAddress+" priority 1 poll-interval 1")
		s.peer.ospf = append(s.peer.ospf, "neighbor "+xAddress+" priority 1 poll-interval 1")
	case BroadcastDR:
		mine = append(mine, "priority 20")
	case BroadcastBackup:
		theirs = append(theirs, "priority 20")
	case BroadcastOther:
		r4 := &router{name: "r4", id: R4, hello: o.Hello, ospf: []string{helperLine}}
		r4.join("eth1", s.area, append(slices.Clone(theirs), "priority 10")...)
		theirs = append(theirs, "priority 20")
		t.Nodes = append(t.Nodes, r4.spec(o), lab.NodeSpec{Name: "lan", Setup: []string{
			"ip link add name br0 up type bridge mcast_snooping 0", "for p in 1 2 3; do ip link set eth$p master br0; done",
		}})
		t.Links = append(t.Links,
			lab.Link{A: link.B, B: lab.At("lan", "eth2")},
			lab.Link{A: lab.At("r4", "eth1", fmt.Sprintf("10.0.%d.4/24", s.subnet)), B: lab.At("lan", "eth3")})
		link.B = lab.At("lan", "eth1")
	}
	s.x.join(s.xPort, s.area, mine...)
	s.peer.join(s.peerPort, s.area, theirs...)
	t.Links = append(t.Links, link)
}

const opaqueLine, helperLine = "capability opaque", "graceful-restart helper enable"

// Topology describes the network.
func Topology(o Options) lab.Topology {
	o = o.withDefaults()
	r1 := &router{name: "r1", id: R1, hello: o.Hello, ospf: []string{helperLine}}
	x := &router{name: "x", id: X, hello: o.Hello, ospf: []string{"redistribute static"}}
	for _, f := range o.families() {
		x.routes = append(x.routes, fmt.Sprintf("%s route %s %s", f.command, f.twin(StaticPrefix), f.twin("10.2.0.2")))
	}
	r3 := &router{name: "r3", id: R3, hello: o.Hello, ospf: []string{helperLine, "redistribute kernel"}}
	// Kernel routes, since staticd is slow to load many.
	r3.setup = []string{fmt.Sprintf(
		`n=0; while [ $n -lt %d ]; do echo "route add 172.$((16 + n / 65536)).$((n / 256 %% 256)).$((n %% 256))/32 via 10.3.0.2"; n=$((n + 1)); done | ip -batch -`,
		o.Externals)}

	t := lab.Topology{
		Nodes: []lab.NodeSpec{
			{Name: "h1", Setup: []string{"ip route replace default via 10.1.0.1"}},
			{Name: "h2", Setup: []string{"ip route replace default via 10.3.0.1", "ip route add local 172.16.0.0/12 dev lo"}},
			{Name: "h3", Setup: []string{"ip route replace default via 10.2.0.1", "ip route add local " + StaticPrefix + " dev lo"}},
		},
		Links: []lab.Link{
			{A: lab.At("h1", "eth1", h1Address+"/24"), B: lab.At("r1", "eth1", "10.1.0.1/24")},
			{A: lab.At("h2", "eth1", "10.3.0.2/24"), B: lab.At("r3", "eth2", "10.3.0.1/24")},
			{A: lab.At("h3", "eth1", "10.2.0.2/24"), B: lab.At("x", "eth3", "10.2.0.1/24")},
		},
	}
	leftArea, h1Area := "1", "1"
	switch o.Areas {
	case OneArea:
		leftArea, h1Area = "0", "0"
	case Stub:
		x.ospf, r1.ospf = append(x.ospf, "area 1 stub"), append(r1.ospf, "area 1 stub")
	case NSSA:
		x.ospf, r1.ospf = append(x.ospf, "area 1 nssa no-summary"), append(r1.ospf, "area 1 nssa")
	case VirtualLink:
		// FRR 10.7 takes a virtual link only on a border router, and by default r1 is none without one.
		r1.lines = append(r1.lines, "router ospf", " ospf abr-type standard", "exit")
		timers := fmt.Sprintf(" hello-interval %d dead-interval %d", o.Hello, 4*o.Hello)
		x.ospf, r1.ospf = append(x.ospf, "area 1 virtual-link "+R1+timers), append(r1.ospf, "area 1 virtual-link "+X+timers)
		for _, line := range authLines[o.Auth] {
			x.ospf, r1.ospf = append(x.ospf, "area 1 virtual-link "+R1+" "+line), append(r1.ospf, "area 1 virtual-link "+X+" "+line)
		}
		h1Area = "2"
	case TwoAreas:
	}
	r1.join("eth1", h1Area, "passive")
	r3.join("eth2", "0", "passive")
	side{network: o.Left, xPort: "eth1", subnet: 12, area: leftArea, x: x, peer: r1, peerPort: "eth2", peerOctet: 1}.build(&t, o)
	side{network: o.Right, xPort: "eth2", subnet: 23, area: "0", x: x, peer: r3, peerPort: "eth1", peerOctet: 3}.build(&t, o)
	addNeighbors(&t, x, o)
	if o.Bypass {
		for _, r := range []*router{r1, r3} {
			r.join("eth9", "0", append(o.linkLines(), "network point-to-point", "cost 1000")...)
		}
		t.Links = append(t.Links, lab.Link{A: lab.At("r1", "eth9", "10.0.13.1/24"), B: lab.At("r3", "eth9", "10.0.13.3/24")})
	}
	if o.BGP {
		addBGP(&t, o, r1, x, r3)
	}
	if o.OwnRestart {
		x.ospf = append(x.ospf, "graceful-restart grace-period 120")
	}
	t.Nodes = append(t.Nodes, r1.spec(o), x.spec(o), r3.spec(o))
	if o.OwnRestart {
		Spec(&t, "x").Flags[lab.Zebra] = []string{"-r", "-K", "60"}
	}
	if o.BGP {
		restartBGPGracefully(&t)
	}
	if o.OSPF != OnlyOSPFv2 {
		addIPv6(&t, o)
	}
	if o.VRF {
		moveToVRF(Spec(&t, "x"))
	}
	if o.BIRD {
		*Spec(&t, "r1") = birdSpec("r1", o, birdRouter{id: R1, port: "eth2"})
	}
	if o.Edit != nil {
		o.Edit(&t)
	}
	return t
}

func moveToVRF(x *lab.NodeSpec) {
	x.Setup = append(x.Setup, "ip link add name red up type vrf table 10", "for p in 1 2 3; do ip link set eth$p master red; done")
	x.FRR = strings.NewReplacer(
		"ip router-id "+X+"\n", "vrf red\n ip router-id "+X+"\nexit-vrf\n",
		"router ospf\n", "router ospf vrf red\n",
		" 10.2.0.2\n", " 10.2.0.2 vrf red\n",
	).Replace(x.FRR)
}

// Spec returns a node of a topology, for Options.Edit.
func Spec(t *lab.Topology, name string) *lab.NodeSpec {
	return &t.Nodes[slices.IndexFunc(t.Nodes, func(n lab.NodeSpec) bool { return n.Name == name })]
}
