//go:build integration

package fspc

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

// block returns the manual's first code block under a heading.
func block(t *testing.T, heading string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/fspc.md")
	must(t, err)
	_, section, _ := strings.Cut(string(page), "# "+heading+"\n")
	parts := strings.SplitN(section, "```\n", 3)
	if len(parts) < 3 {
		t.Fatalf("the manual has no block under %q", heading)
	}
	return parts[1]
}

// The manual's blocks are pasted as they stand: into m, and pathd's into h.
//
//	h --1-- m --2-- n
//	 as65001     as65002
func TestTheManualCanBeFollowed(t *testing.T) {
	t.Parallel()
	b := &builder{}
	b.router("h", "10.1.0.1", 0)
	b.router("m", "10.1.0.2", 0)
	b.router("n", "10.2.0.2", 0)
	b.spec("m").FRR = "router ospf\n ospf router-id 10.1.0.2\n capability opaque\nexit\ninterface lo\n ip ospf area 0\nexit\n"
	b.link("h", "m", 1, 0, 10)
	b.Links = append(b.Links, lab.Link{
		A: lab.At("m", "eth1", "172.16.2.1/30"),
		B: b.port("n", "m", "172.16.2.2/30", 0, 10, pointToPoint+"\n ip ospf passive", "neighbor 10.1.0.2 as 65001"),
	})
	sidecars := []pce{{"m", "as65001", "192.0.2.1"}, {"n", "as65002", "192.0.2.2"}}
	b.manage(sidecars)
	head := b.spec("h")
	head.Daemons, head.Flags[lab.Pathd] = append(head.Daemons, lab.Pathd), []string{"-M", "pathd_pcep"}
	ctx, l := labtest.Start(t, b.Topology, 5*time.Minute)
	h, m, n := l.Node("h"), l.Node("m"), l.Node("n")
	paste := func(into *lab.Machine, text string) {
		t.Helper()
		must(t, into.WriteFile("/run/pasted", text))
		_, err := into.Run(ctx, "vtysh", "-f", "/run/pasted")
		must(t, err)
	}
	run := func(on *lab.Machine, script string) {
		t.Helper()
		_, err := on.Shell(ctx, script)
		must(t, err)
	}

	paste(m, block(t, "From OSPF"))
	must(t, errors.Join(m.StartPillion(ctx, "host"), m.StartPillion(ctx, "fspc"), n.StartPillion(ctx, "host"), n.StartPillion(ctx, "fspc")))
	run(m, block(t, "Set up"))
	run(n, strings.NewReplacer("as65001", "as65002", "as65002", "as65001", "192.0.2.2", "192.0.2.1").Replace(block(t, "Set up")))
	awaitPaths(ctx, t, m, "10.1.0.1 10.2.0.2 --bandwidth 10G", "10.2.0.2 20: 1.2 2.2")

	const sids = "/fspc/ted/static/adjacency-sids/adjacency-sid"
	set(ctx, t, m, sids+"[interface=172.16.1.1]/config/label", "1500", sids+"[interface=172.16.2.1]/config/label", "2500")
	paste(h, block(t, "FRR's pathd"))
	must(t, lab.Eventually(ctx, func() error {
		policy, err := h.Vtysh(ctx, "show sr-te policy detail")
		if err == nil && !strings.Contains(policy, "Segment-List: (created by PCE)") {
			err = errors.New(policy)
		}
		return err
	}))

	run(m, block(t, "From configuration"))
	awaitLeaf(ctx, t, m, "/fspc/ted/links/link[from=10.1.0.1][to=10.2.0.1][interface=172.16.2.1]/state/te-metric", "10")
}
