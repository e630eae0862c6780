package restartlab

import (
	"fmt"
	"strconv"

	"github.com/pillion-net/pillion/internal/lab"
)

var birdAuthentication = map[Auth]string{
	Password: `authentication simple; password "lab-pass";`,
	MD5:      `authentication cryptographic; password "a-lab-secret" { id 7; algorithm keyed md5; };`,
	KeyChain: `authentication cryptographic; password "a-lab-secret" { id 3; algorithm hmac sha256; };`,
}

// A birdRouter is one of BIRD's OSPF instances, with a point-to-point link to x.
type birdRouter struct {
	id, port string
	area     int // any but the backbone is a stub
}

// birdTrailer is OSPFv3's authentication.
var birdTrailer = map[Auth]string{
	MD5:      `authentication cryptographic; password "a-lab-secret" { id 7; algorithm hmac sha256; };`,
	KeyChain: birdAuthentication[KeyChain],
}

// birdSpec describes a node with one BIRD process.
func birdSpec(name string, o Options, routers ...birdRouter) lab.NodeSpec {
	conf := `log "/var/log/bird.log" all;
router id ` + routers[0].id + `;
protocol device {}
`
	bfd := "bfd no;"
	if o.BFD > 0 {
		bfd = "bfd yes;"
		conf += fmt.Sprintf("protocol bfd { debug { events }; interface \"*\" { interval %d ms; multiplier 3; }; }\n", o.BFD.Milliseconds())
	}
	for _, f := range o.families() {
		version, authentication, x := "v2", birdAuthentication[o.Auth], "10.0.12.2"
		help := map[bool]string{false: "aware", true: "off"}[o.NonStop && f.name == "ipv4"]
		if f.name == "ipv6" {
			version, authentication, x = "v3", birdTrailer[o.Auth], map[bool]string{false: IPv6(x), true: linkLocal[x] + "%eth2"}[o.LinkLocalBGP]
		}
		// Linux takes no IPv6 next hop that has a route through a gateway, as OSPFv3 gives x's address.
		conf += fmt.Sprintf("protocol kernel { %s { export where net !~ %s; }; }\n", f.name, f.twin("10.0.12.0/24"))
		for _, r := range routers {
			conf += fmt.Sprintf(`protocol ospf %s {
	router id %s;
	debug { events };
	graceful restart %s;
	area %d {
		stub %s;
		interface "eth1" { stub; };
		interface "%s" { type ptp; hello %d; dead %d; wait %[8]d; %s %s };
	};
}
`, version, r.id, help, r.area, map[bool]string{true: "no", false: "yes"}[r.area == 0], r.port, o.Hello, 4*o.Hello, bfd, authentication)
		}
		if o.BGP && name == "r1" {
			conf += fmt.Sprintf(`protocol static { %s; route %s via %s; }
protocol bgp {
	local as 65001; neighbor %s as 65000; debug { events }; %s
	connect delay time 1; connect retry time 1; error wait time 1, 1;
	%[1]s { import all; export where source = RTS_STATIC; };
}
`, f.name, f.twin(BehindR1), f.twin("10.1.0.2"), x, bfd)
		}
	}
	var setup []string
	if o.LinkLocalBGP && name == "r1" {
		setup = []string{setLinkLocal("eth2", "10.0.12.1")}
	}
	return lab.NodeSpec{Name: name, Setup: append(setup,
		"cat >/run/bird.conf <<'END'\n"+conf+"END", "bird -c /run/bird.conf -s /run/bird.ctl >/var/log/bird-start.log 2>&1 </dev/null",
	)}
}

// addNeighbors gives x its further neighbours. Those of one stub area share a node.
func addNeighbors(t *lab.Topology, x *router, o Options) {
	perNode := max(o.PerStubArea, 1)
	for first := 0; first < o.MoreNeighbors; first += perNode {
		node, area := fmt.Sprintf("b%d", first), 0
		if o.PerStubArea > 0 {
			// Before its interfaces, or ospfd fills it with summaries and flushes them over and over.
			area = 10 + first/perNode
			x.lines = append(x.lines, "router ospf", fmt.Sprintf(" area %d stub no-summary", area), "exit")
		}
		var routers []birdRouter
		for n := first; n < min(first+perNode, o.MoreNeighbors); n++ {
			port, subnet := fmt.Sprintf("b%d", n), fmt.Sprintf("10.%d.%d.", 100+n/256, n%256)
			x.join(port, strconv.Itoa(area), append(o.linkLines(), "network point-to-point")...)
			t.Links = append(t.Links, lab.Link{A: lab.At("x", port, subnet+"2/24"), B: lab.At(node, port, subnet+"1/24")})
			routers = append(routers, birdRouter{id: subnet + "1", port: port, area: area})
		}
		t.Nodes = append(t.Nodes, birdSpec(node, o, routers...))
		// Linux lets one socket join only 20 groups, and ospfd joins one on each interface.
		x.setup = []string{"echo 4096 >/proc/sys/net/ipv4/igmp_max_memberships"}
	}
}
