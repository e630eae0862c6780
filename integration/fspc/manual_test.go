//go:build integration

package fspc

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/integration/internal/manual"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

const page = "../../docs/fspc.md"

// block returns the manual's first code block under a heading.
func block(t *testing.T, heading string) string {
	t.Helper()
	section, err := manual.Read(page, heading)
	must(t, err)
	return section[0].Text
}

// follow runs the transcripts under a heading. A command that names no node runs on home.
func follow(ctx context.Context, t *testing.T, l *lab.Lab, home, heading string) {
	t.Helper()
	must(t, manual.Follow(ctx, page, heading, func(ctx context.Context, node, command string) (string, error) {
		return l.Node(cmp.Or(node, home)).Shell(ctx, "exec 2>&1", "cd /run", command)
	}))
}

func TestTheWalkThrough(t *testing.T) {
	t.Parallel()
	ctx, l := labtest.Start(t, Topology(), 5*time.Minute)
	for _, p := range threeSidecars {
		must(t, errors.Join(l.Node(p.node).StartPillion(ctx, "host"), l.Node(p.node).StartPillion(ctx, "fspc")))
	}
	must(t, l.Node("a1").WriteFile("/run/network.json", block(t, "The network file")))
	for _, heading := range []string{
		"Simulate a network", "1. Set up the PCEs", "2. Check the sessions and the topology", "3. Ask for a tree",
		"4. Watch a tree, and cut a link", "5. Stop a PCE",
	} {
		follow(ctx, t, l, "a1", heading)
	}
}

// The blocks of the manual's tasks are pasted as they stand: into m, and pathd's into h.
//
//	h --1-- m --2-- n
//	 as65001     as65002
func TestTheManualsTasks(t *testing.T) {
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
	h, m := l.Node("h"), l.Node("m")
	paste := func(into *lab.Machine, text string) {
		t.Helper()
		must(t, into.WriteFile("/run/pasted", text))
		_, err := into.Run(ctx, "vtysh", "-f", "/run/pasted")
		must(t, err)
	}

	paste(m, block(t, "From OSPF"))
	startSidecars(ctx, t, l, sidecars)
	follow(ctx, t, l, "m", "Admit clients and secure the sessions")
	awaitPaths(ctx, t, m, "10.1.0.1 10.2.0.2 --bandwidth 10G", "10.2.0.2 20: 1.2 2.2")

	const sids = "/fspc/ted/static/adjacency-sids/adjacency-sid"
	set(ctx, t, m, sids+"[interface=172.16.1.1]/config/label", "1500", sids+"[interface=172.16.2.1]/config/label", "2500")
	paste(h, block(t, "Serve FRR's pathd"))
	must(t, lab.Eventually(ctx, func() error {
		policy, err := h.Vtysh(ctx, "show sr-te policy detail")
		if err == nil && !strings.Contains(policy, "Segment-List: (created by PCE)") {
			err = errors.New(policy)
		}
		return err
	}))

	follow(ctx, t, l, "m", "From configuration")
	awaitLeaf(ctx, t, m, "/fspc/ted/links/link[from=10.1.0.1][to=10.2.0.1][interface=172.16.2.1]/state/te-metric", "10")
}
