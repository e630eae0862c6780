//go:build integration

package fspc

import (
	"context"
	"fmt"
	"io"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
)

// announceTE turns TE off and on. FRR 8.4's isisd leaves out the link-params of a circuit that came up after they were set.
func announceTE(ctx context.Context, t *testing.T, l *lab.Lab, b *builder) {
	t.Helper()
	for name := range b.isis {
		_, err := l.Node(name).Vtysh(ctx, "configure", "router isis 1", "no mpls-te on", "mpls-te on", "mpls-te router-address "+b.ids[name])
		must(t, err)
	}
}

// startLevels starts one AS of IS-IS, whose routers all have the same hostname.
//
//	a --1(10)-- b --LAN 9 (30)-- c --2(10)-- d
//	 level 2         level 1
func startLevels(t *testing.T, sidecars ...pce) (context.Context, *lab.Lab) {
	t.Helper()
	b := &builder{}
	for i, level := range []string{"level-2-only", "level-1-2", "level-1", "level-1"} {
		b.isisRouter(string(rune('a'+i)), fmt.Sprintf("10.1.0.%d", i+1), level)
		b.Nodes[i].FRR += "hostname same\n"
	}
	b.link("a", "b", 1, 0, 10)
	b.link("c", "d", 2, 0, 10)
	b.bridge("lan", b.port("b", "lan", "172.16.9.2/24", 0, 30, "", "admin-grp 0x4"), b.port("c", "lan", "172.16.9.3/24", 0, 30, "", "admin-grp 0x4"))
	b.manage(sidecars)
	ctx, l := labtest.Start(t, b.Topology, 4*time.Minute)
	announceTE(ctx, t, l, b)
	startSidecars(ctx, t, l, sidecars)
	return ctx, l
}

func TestAPCEForEachIsisLevel(t *testing.T) {
	t.Parallel()
	ctx, l := startLevels(t, pce{"a", "as65001-area0", "192.168.0.1"}, pce{"d", "as65001-area1", "192.168.0.2"})
	a, d := l.Node("a"), l.Node("d")
	set(ctx, t, a, "/fspc/ted/config/source", "isis")
	awaitRefusal(ctx, t, a, "10.1.0.1 10.1.0.4", "as65001-area0.0.0.1") // the control: a cannot see level 1
	set(ctx, t, d, "/fspc/ted/config/source", "isis")
	awaitPaths(ctx, t, a, "10.1.0.1 10.1.0.4", "10.1.0.4 50: 1.2 9.3 2.2")
	awaitPaths(ctx, t, d, "10.1.0.4 10.1.0.1", "10.1.0.1 50: 2.1 9.2 1.1")
}

func TestOnePCEForBothIsisLevels(t *testing.T) {
	t.Parallel()
	ctx, l := startLevels(t, pce{"b", "as65001", "192.168.0.1"})
	m := l.Node("b")

	t.Log("the control: the router has no OSPF")
	awaitRefusal(ctx, t, m, "10.1.0.1 10.1.0.4", "OSPF")
	set(ctx, t, m, "/fspc/ted/config/source", "isis")
	awaitPaths(ctx, t, m, "10.1.0.1 10.1.0.4", "10.1.0.4 50: 1.2 9.3 2.2")
	awaitPaths(ctx, t, m, "10.1.0.4 10.1.0.1", "10.1.0.1 50: 2.1 9.2 1.1")
	awaitPaths(ctx, t, m, "10.1.0.1 10.1.0.4 --exclude-any 4", "10.1.0.4 unreachable")

	t.Log("a configured SRLG")
	set(ctx, t, m, "/fspc/ted/static/srlgs/link[interface=172.16.2.1]/config/groups", "[7]")
	awaitPaths(ctx, t, m, "10.1.0.1 10.1.0.3 10.1.0.4 --exclude-srlg 7", "10.1.0.3 40: 1.2 9.3", "10.1.0.4 unreachable")

	t.Log("an overloaded router is reached, and not crossed")
	_, err := l.Node("c").Vtysh(ctx, "configure", "router isis 1", "set-overload-bit")
	must(t, err)
	awaitPaths(ctx, t, m, "10.1.0.1 10.1.0.3 10.1.0.4", "10.1.0.3 40: 1.2 9.3", "10.1.0.4 unreachable")

	t.Log("without isisd the PCE does not answer from what it last knew")
	must(t, m.Stop(ctx, syscall.SIGKILL, lab.Isisd))
	awaitRefusal(ctx, t, m, "10.1.0.1 10.1.0.3", "IS-IS cannot be read")
}

// The newest FRR exports its IS-IS database by BGP-LS to a PCE on a node that runs no FRR.
// The IGP prefers the direct link from a to c, and the TE metric the way through b.
//
//	pce -- a --1-- b --2-- c
//	        \--3 (TE 50)--/
func TestBgpLs(t *testing.T) {
	t.Parallel()
	root, err := restartlab.Newest.Root(t.Context(), io.Discard)
	must(t, err)
	b := &builder{}
	for i, name := range []string{"a", "b", "c"} {
		b.isisRouter(name, fmt.Sprintf("10.1.0.%d", i+1), "level-2-only")
		b.segmentRouting(name, i+1, 16000, 1000*(i+1))
		spec := b.spec(name)
		spec.Root, spec.Daemons = root, slices.Insert(spec.Daemons, 0, lab.Mgmtd)
	}
	b.link("a", "b", 1, 0, 10)
	b.link("b", "c", 2, 0, 10)
	b.link("a", "c", 3, 0, 50)
	a := b.spec("a")
	a.Daemons = append(a.Daemons, lab.Bgpd)
	a.FRR += `router isis 1
 mpls-te export
exit
router bgp 65001
 bgp router-id 10.1.0.1
 no bgp default ipv4-unicast
 neighbor 192.168.0.2 remote-as 65001
 neighbor 192.168.0.2 passive
 neighbor 192.168.0.2 password forbgpls
 address-family link-state
  neighbor 192.168.0.2 activate
 exit-address-family
exit
`
	b.Nodes = append(b.Nodes, lab.NodeSpec{Name: "pce"})
	b.Links = append(b.Links, lab.Link{A: lab.At("a", "mgmt", "192.168.0.1/24"), B: lab.At("pce", "mgmt", "192.168.0.2/24")})
	ctx, l := labtest.Start(t, b.Topology, 4*time.Minute)
	m := l.Node("pce")
	must(t, m.StartPillion(ctx, "fspc"))

	t.Log("the control: with the wrong key there is no TED")
	set(ctx, t, m, "/fspc", `{"config":{"enabled":true,"domain":"as65001"},"ted":{"config":{"source":"bgp-ls"},"bgp-ls":{"config":{"router-id":"192.168.0.2"},
		"neighbors":{"neighbor":[{"address":"192.168.0.1","config":{"address":"192.168.0.1","md5-key":"wrong"}}]}}}}`)
	awaitRefusal(ctx, t, m, "10.1.0.1 10.1.0.3", "BGP")
	set(ctx, t, m, "/fspc/ted/bgp-ls/neighbors/neighbor[address=192.168.0.1]/config/md5-key", "forbgpls")
	awaitPaths(ctx, t, m, "10.1.0.1 10.1.0.3", "10.1.0.3 20: 1.2 2.2")
	awaitLabels(ctx, t, m, "10.1.0.1 10.1.0.3", "16002 16003")

	t.Log("a cut is withdrawn")
	_, err = l.Node("b").Run(ctx, "ip", "link", "set", "dev", "c", "down")
	must(t, err)
	awaitPaths(ctx, t, m, "10.1.0.1 10.1.0.3", "10.1.0.3 50: 3.2")

	t.Log("without its neighbour the PCE does not answer from what it last knew")
	must(t, l.Node("a").Stop(ctx, syscall.SIGKILL, lab.Bgpd))
	awaitRefusal(ctx, t, m, "10.1.0.1 10.1.0.3", "BGP")
}
