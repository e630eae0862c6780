//go:build integration

package fspc

import (
	"context"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

const statefulHead = `ipv6 router-id 2001:db8::1
debug pathd pcep basic path
segment-routing
 traffic-eng
  policy color 1 endpoint 10.2.0.3
   name far
   candidate-path preference 100 name asked dynamic
  exit
  pcep
   pce sidecar
    address ip 10.1.0.2
    source-address ip 10.1.0.1
    pce-initiated
   exit
   pcc
    msd 4
    peer sidecar precedence 10
   exit
  exit
 exit
exit
`

// pathd delegates a policy that crosses an AS of OSPF without its API, and one of IS-IS.
// The IGP prefers the direct link from n to t, and the TE metric the way through p.
//
//	h --1-- m --2-- n --3-- p --4-- t
//	                 \--8 (TE 50)--/
func TestPathdDelegates(t *testing.T) {
	t.Parallel()
	sidecars := []pce{{"m", "as65001", "192.168.0.1"}, {"n", "as65002", "192.168.0.2"}}
	b := &builder{}
	for i, name := range []string{"h", "m"} {
		b.router(name, fmt.Sprintf("10.1.0.%d", i+1), 0)
		b.segmentRouting(name, i+1, 16000, 1000*(i+1))
		b.spec(name).Flags[lab.Ospfd] = nil
	}
	for i, name := range []string{"n", "p", "t"} {
		b.isisRouter(name, fmt.Sprintf("10.2.0.%d", i+1), "level-2-only")
		b.segmentRouting(name, i+1, 26000, 1000*(i+3))
	}
	b.link("h", "m", 1, 0, 10)
	b.interAS(border{"m", 65001, 0}, border{"n", 65002, 0}, 2, 10)
	b.link("n", "p", 3, 0, 10)
	b.link("p", "t", 4, 0, 10)
	b.link("n", "t", 8, 0, 50)
	b.manage(sidecars)
	head := b.spec("h")
	head.FRR, head.Daemons, head.Flags[lab.Pathd] = head.FRR+statefulHead, append(head.Daemons, lab.Pathd), []string{"-M", "pathd_pcep"}
	ctx, l := labtest.Start(t, b.Topology, 4*time.Minute)
	h, m, n := l.Node("h"), l.Node("m"), l.Node("n")
	must(t, h.Stop(ctx, syscall.SIGKILL, lab.Pathd))
	announceTE(ctx, t, l, b)
	startSidecars(ctx, t, l, sidecars)
	set(ctx, t, n, "/fspc/ted/config/source", "isis")
	set(ctx, t, m, "/fspc/clients/client[prefix=10.1.0.1/32]/config/tls", "false", "/fspc/config/update-hold-down", "1",
		"/fspc/ted/static/adjacency-sids/adjacency-sid[interface=172.16.2.1]/config/label", "902")
	awaitLeaf(ctx, t, m, "/fspc/ted/links/link[from=10.1.0.1][to=10.1.0.2][interface=172.16.1.1]/state/adjacency-sid", "1001")
	awaitLabels(ctx, t, m, "10.1.0.1 10.2.0.3 --max-sids 4", "16002 902 26002 26003")
	const throughP, direct = "label16002 label902 label26002 label26003", "label16002 label902 label26003"
	link := func(state string) {
		t.Helper()
		_, err := l.Node("p").Run(ctx, "ip", "link", "set", "dev", "t", state)
		must(t, err)
	}
	restart := func() {
		t.Helper()
		must(t, m.Stop(ctx, syscall.SIGKILL, "fspc"))
		must(t, m.StartPillion(ctx, "fspc"))
	}

	t.Log("while the far PCE is dead, pathd's request is cancelled; it asks again, and has its path when that PCE is back")
	set(ctx, t, m, "/fspc/config/search-timeout", "2")
	must(t, n.Stop(ctx, syscall.SIGKILL, "fspc"))
	must(t, os.Truncate(h.Path("/var/log/pathd.log"), 0))
	must(t, h.StartFRR(ctx, lab.Pathd))
	must(t, lab.Eventually(ctx, func() error {
		_, err := m.Shell(ctx, "pillion get /fspc/errors | grep 'cancelled request'")
		return err
	}))
	awaitInstalled(ctx, t, h)
	set(ctx, t, m, "/fspc/config/search-timeout", "30")
	must(t, n.StartPillion(ctx, "fspc"))
	awaitInstalled(ctx, t, h, "16002", "902", "26002", "26003")

	t.Log("a restarted PCE learns the path, and leaves it") // without MPLS in the kernel, pathd reports it no sooner
	restart()
	must(t, awaitLSP(ctx, m, "far-asked", lsp{"optimal", throughP, "reported by the client", 0}))

	t.Log("a cut in the other AS moves it, and the repair moves it back") // the old node SIDs still lead there, by way of p and back
	link("down")
	awaitInstalled(ctx, t, h, "16002", "902", "26003")
	must(t, awaitLSP(ctx, m, "far-asked", lsp{"optimal", direct, "a better path: cost 70, from 90", 1}))
	link("up")
	awaitInstalled(ctx, t, h, "16002", "902", "26002", "26003")
	must(t, awaitLSP(ctx, m, "far-asked", lsp{"optimal", throughP, "a better path: cost 40, from 70", 2}))

	t.Log("the PCE creates a policy, knows it after a restart, and removes it")
	const initiated = "/fspc/initiated-lsps/lsp[name=made]"
	awaitPolicy(ctx, t, h, "Color: 7", false)
	set(ctx, t, m, initiated+"/config", `{"client":"10.1.0.1","leaves":["10.2.0.2"],"color":7}`)
	awaitPolicy(ctx, t, h, "Endpoint: 10.2.0.2  Color: 7", true)
	restart()
	must(t, awaitLSP(ctx, m, "made", lsp{"optimal", "label16002 label902 label26002", "reported by the client", 0}))
	_, err := m.Pillion(ctx, "delete", initiated)
	must(t, err)
	awaitPolicy(ctx, t, h, "Name: made", false)
	must(t, awaitLSP(ctx, m, "made", lsp{}))
}

// awaitPolicy waits until pathd's policies show some text, or do not.
func awaitPolicy(ctx context.Context, t *testing.T, m *lab.Machine, text string, want bool) {
	t.Helper()
	must(t, lab.Eventually(ctx, func() error {
		out, err := m.Vtysh(ctx, "show sr-te policy detail")
		if err == nil && strings.Contains(out, text) != want {
			err = fmt.Errorf("want %q to be shown: %v\n%s", text, want, out)
		}
		return err
	}))
}

// awaitLabels waits until a search for an SR path gives some labels.
func awaitLabels(ctx context.Context, t *testing.T, m *lab.Machine, args, want string) {
	t.Helper()
	must(t, lab.Eventually(ctx, func() error {
		out, err := m.Pillion(ctx, strings.Fields("fspc compute --sr "+args)...)
		if err == nil && !strings.Contains(out, "labels: "+want+"\n") {
			err = fmt.Errorf("want the labels %s:\n%s", want, out)
		}
		return err
	}))
}
