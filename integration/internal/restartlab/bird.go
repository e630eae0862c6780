package restartlab

import (
	"fmt"

	"github.com/pillion-net/pillion/integration/internal/lab"
)

var birdAuthentication = map[Auth]string{
	Password: `authentication simple; password "lab-pass";`,
	MD5:      `authentication cryptographic; password "a-lab-secret" { id 7; algorithm keyed md5; };`,
	KeyChain: `authentication cryptographic; password "a-lab-secret" { id 3; algorithm hmac sha256; };`,
}

// birdSpec describes a BIRD router whose eth2 leads to x.
func birdSpec(name, id string, o Options) lab.NodeSpec {
	timers := fmt.Sprintf("hello %d; dead %d; wait %[2]d; ", o.Hello, 4*o.Hello)
	return lab.NodeSpec{Name: name, Setup: []string{`cat >/run/bird.conf <<'END'
log "/var/log/bird.log" all;
router id ` + id + `;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol ospf v2 {
	debug { events };
	graceful restart aware;
	area 0 {
		interface "eth1" { stub; };
		interface "eth2" { type ptp; ` + timers + birdAuthentication[o.Auth] + ` };
	};
}
END`, "bird -c /run/bird.conf -s /run/bird.ctl >/var/log/bird-start.log 2>&1 </dev/null"}}
}

// addBIRD gives x its n'th further neighbour.
func addBIRD(t *lab.Topology, x *router, n int, o Options) {
	name, subnet := fmt.Sprintf("b%d", n), fmt.Sprintf("10.%d.%d.", 100+n/256, n%256)
	x.join(name, "0", append([]string{"network point-to-point"}, authLines[o.Auth]...)...)
	// Linux lets one socket join only 20 groups, and ospfd joins one on each interface.
	x.setup = []string{"echo 4096 >/proc/sys/net/ipv4/igmp_max_memberships"}
	t.Nodes = append(t.Nodes, birdSpec(name, subnet+"1", o))
	t.Links = append(t.Links, lab.Link{A: lab.At("x", name, subnet+"2/24"), B: lab.At(name, "eth2", subnet+"1/24")})
}
