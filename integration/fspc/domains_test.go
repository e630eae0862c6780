//go:build integration

package fspc

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

// Three FRR domains, each with its sidecar. Every tree is checked before a cut,
// when it uses the link, and after, when it must not.
func TestTreesFollowThreeFRRDomains(t *testing.T) {
	t.Parallel()
	ctx, l := labtest.Start(t, Topology(), 8*time.Minute)
	a1 := l.Node("a1")
	link := func(node, iface, state string) {
		t.Helper()
		t.Logf("%s: %s %s", node, iface, state)
		_, err := l.Node(node).Run(ctx, "ip", "link", "set", "dev", iface, state)
		must(t, err)
	}
	startSidecars(ctx, t, l, threeSidecars)
	const request = "10.1.0.1 10.1.0.3 10.2.0.3 10.3.0.2"
	whole := []string{"10.1.0.3 30: 9.3", "10.2.0.3 40: 1.2 2.2 3.2 4.2", "10.3.0.2 60: 1.2 2.2 3.2 4.2 5.2 6.2"}
	awaitPaths(ctx, t, a1, request, whole...)
	awaitPaths(ctx, t, l.Node("c1"), "10.3.0.2 10.1.0.1", "10.1.0.1 60: 6.1 5.1 4.1 3.1 2.1 1.1")
	awaitPaths(ctx, t, a1, request+" --exclude-domain as65002", "10.1.0.3 30: 9.3", "10.3.0.2 130: 9.3 7.2", "10.2.0.3 unreachable")
	awaitLeaf(ctx, t, a1, "/fspc/sessions/session[address=192.168.0.2]/state/md5", "true")

	t.Log("bandwidth by priority, and affinities, come from the TE LSAs")
	awaitPaths(ctx, t, a1, request+" --bandwidth 10G", whole...)
	awaitPaths(ctx, t, a1, "10.1.0.1 10.1.0.2 --bandwidth 10000000001", "10.1.0.2 unreachable")
	awaitPaths(ctx, t, a1, "10.1.0.1 10.1.0.2 --bandwidth 10G --setup-priority 7", "10.1.0.2 unreachable")
	awaitPaths(ctx, t, a1, "10.1.0.1 10.1.0.3 --exclude-any 0x4", "10.1.0.3 160: 1.2 2.2 3.2 4.2 5.2 6.2 7.1")

	const tree = "/fspc/trees/tree[name=tv]"
	set(ctx, t, a1, tree+"/config", `{"source":"10.1.0.1","leaves":["10.2.0.3","10.3.0.2"]}`)
	awaitLeaf(ctx, t, a1, tree+"/state/status", "optimal")

	t.Log("a cut inside another domain breaks the configured tree, unasked")
	link("b3", "b1", "down")
	awaitLeaf(ctx, t, a1, tree+"/state/status", "broken")
	awaitLeaf(ctx, t, a1, tree+"/state/better/leaves/leaf[address=10.3.0.2]/cost", "130")
	awaitPaths(ctx, t, a1, request, "10.1.0.3 30: 9.3", "10.2.0.3 150: 9.3 7.2 6.1 5.1", "10.3.0.2 130: 9.3 7.2")
	must(t, lab.Eventually(ctx, func() error { // no tree is on offer after an evaluation that met a changing TED
		_, err := a1.Pillion(ctx, "fspc", "adopt", "tv")
		return err
	}))
	link("b3", "b1", "up")
	awaitLeaf(ctx, t, a1, tree+"/state/status", "improvable")
	awaitPaths(ctx, t, a1, request, whole...)

	link("a1", "a2", "down")
	awaitPaths(ctx, t, a1, request, "10.1.0.3 30: 9.3", "10.2.0.3 60: 9.2 2.2 3.2 4.2", "10.3.0.2 80: 9.2 2.2 3.2 4.2 5.2 6.2")
	link("a2", "b2", "down")
	awaitPaths(ctx, t, a1, request, "10.1.0.3 30: 9.3", "10.2.0.3 150: 9.3 7.2 6.1 5.1", "10.3.0.2 130: 9.3 7.2")

	t.Log("a frozen PCE is named")
	must(t, l.Node("c1").Signal(ctx, syscall.SIGSTOP, "fspc"))
	awaitRefusal(ctx, t, a1, request, "domain as65003: its PCE at 192.168.0.3: no answer in 5s")
	must(t, l.Node("c1").Signal(ctx, syscall.SIGCONT, "fspc"))

	t.Log("a dead router's TE LSAs stay, and its links go")
	awaitPaths(ctx, t, a1, "10.1.0.1 10.1.0.2", "10.1.0.2 30: 9.2")
	must(t, l.Node("a2").Stop(ctx, syscall.SIGKILL, lab.Ospfd))
	awaitPaths(ctx, t, a1, "10.1.0.1 10.1.0.2 10.1.0.3", "10.1.0.3 30: 9.3", "10.1.0.2 unreachable")

	t.Log("a frozen host agent says nothing, which is not taken for no change")
	must(t, l.Node("c1").Signal(ctx, syscall.SIGSTOP, "host"))
	awaitRefusal(ctx, t, a1, request, "domain as65003: its PCE cannot reach the router's OSPF database")
	must(t, l.Node("c1").Signal(ctx, syscall.SIGCONT, "host"))
	awaitPaths(ctx, t, a1, "10.1.0.1 10.3.0.1", "10.3.0.1 140: 9.3 7.2 6.1")

	t.Log("without the host agent the TED is not trusted, and it comes back with it")
	must(t, l.Node("c1").Stop(ctx, syscall.SIGKILL, "host"))
	awaitRefusal(ctx, t, a1, request, "domain as65003: its PCE cannot reach the router's OSPF database")
	must(t, l.Node("c1").StartPillion(ctx, "host"))
	awaitPaths(ctx, t, a1, "10.1.0.1 10.3.0.1", "10.3.0.1 140: 9.3 7.2 6.1")
}

// One AS with a PCE for each of its two areas, neither on an ABR. The TE metric prefers the ABR p.
//
//	x --1(10)-- p --3(10)-- y
//	 \--2(20)-- q --4(20)--/
func TestTreesCrossFRRAreas(t *testing.T) {
	t.Parallel()
	sidecars := []pce{{"x", "as65001-area0", "192.168.0.1"}, {"y", "as65001-area1", "192.168.0.2"}}
	b := &builder{}
	for i, name := range []string{"x", "p", "q", "y"} {
		b.router(name, fmt.Sprintf("10.0.0.%d", i+1), i/3)
	}
	b.link("x", "p", 1, 0, 10)
	b.link("x", "q", 2, 0, 20)
	b.link("p", "y", 3, 1, 10)
	b.link("q", "y", 4, 1, 20)
	b.manage(sidecars)
	ctx, l := labtest.Start(t, b.Topology, 8*time.Minute)
	startSidecars(ctx, t, l, sidecars)
	awaitPaths(ctx, t, l.Node("x"), "10.0.0.1 10.0.0.4", "10.0.0.4 20: 1.2 3.2")
	must(t, l.Node("p").Configure(ctx, "interface y", "link-params", "metric 99"))
	awaitPaths(ctx, t, l.Node("x"), "10.0.0.1 10.0.0.4", "10.0.0.4 40: 2.2 4.2")

	t.Log("the control: without the other area's PCE, its routers are not reached")
	_, err := l.Node("x").Pillion(ctx, "delete", "/fspc/peers/peer[address=192.168.0.2]")
	must(t, err)
	awaitPaths(ctx, t, l.Node("x"), "10.0.0.1 10.0.0.4", "10.0.0.4 unreachable")
}
