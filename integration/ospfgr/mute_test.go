//go:build integration

package ospfgr

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pillion-net/pillion/integration/internal/lab"
	rl "github.com/pillion-net/pillion/integration/internal/restartlab"
)

// crashAndLoadSlowly replaces ospfd with one that pauses for some Hellos just
// before a line of its configuration.
func (r rig) crashAndLoadSlowly(before string) {
	r.t.Helper()
	r.kill(lab.Ospfd)
	r.await("x", "state/phase", "away")
	first, rest, _ := strings.Cut(r.out(r.Write()), before)
	r.must(r.X.WriteFile("/run/first", "configure terminal\n"+first))
	r.must(r.X.WriteFile("/run/rest", before+rest))
	r.shell("x", r.X.StartFRRScript(lab.Ospfd)[0], "(cat /run/first; sleep 7; cat /run/rest) | vtysh")
}

// On a busy router, or with a long configuration, ospfd runs for a while with
// part of it. No adjacency may form then. In the control the name of the agent's
// table is taken, so it cannot mute ospfd, and says so.
func TestSlowConfiguration(t *testing.T) {
	t.Parallel()
	for _, mutes := range []bool{true, false} {
		t.Run(fmt.Sprint("mutes=", mutes), func(t *testing.T) {
			t.Parallel()
			r := protect(t, rl.Options{Areas: rl.TwoAreas, Right: rl.BroadcastBackup})
			crash := func() { r.crashAndLoadSlowly(" capability opaque\n") }
			if mutes {
				r.hitless(func() (rl.Verdict, error) { crash(); return r.Verdict(r.ctx, "wait") })
				if tables := r.shell("x", "nft list tables"); tables != "" {
					t.Errorf("left in the kernel: %s", tables)
				}
				return
			}
			r.shell("x", "nft add table ip pillion_ospf")
			traffic, err := r.StartTraffic(r.ctx)
			r.must(err)
			defer traffic.Stop()
			r.must(traffic.AwaitDelivery(r.ctx))
			crash()
			// More than can be in flight.
			r.awaitTrue("packets are lost", func() bool { return traffic.Main.Count().Lost() > 2000 })
			if !strings.Contains(r.X.Logs(50), "cannot keep the new ospfd silent") {
				t.Error("the agent did not say that it cannot mute ospfd")
			}
		})
	}
}

// Without zebra's `ip router-id`, a new ospfd begins under another router ID.
// No neighbour may hear that one.
func TestRouterIDComesLate(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{BIRD: true, Edit: func(t *lab.Topology) {
		x := rl.Spec(t, "x")
		x.FRR = strings.Replace(x.FRR, "ip router-id "+rl.X+"\n", "", 1)
	}})
	r.hitless(func() (rl.Verdict, error) {
		r.crashAndLoadSlowly(" ospf router-id ")
		return r.Verdict(r.ctx, "wait")
	})
}

// An agent that hangs or dies while it mutes ospfd does not keep it silent.
func TestMuteEndsWithoutTheAgent(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r.kill(lab.Ospfd)
	r.awaitTrue("ospfd is muted", func() bool { return strings.Contains(r.shell("x", "nft list ruleset"), `"eth1"`) })
	r.must(r.X.Signal(r.ctx, syscall.SIGSTOP, "host"))
	r.startOspfd()
	r.awaitTrue("ospfd has its adjacencies", func() bool { return strings.Count(r.ask("x", "show ip ospf neighbor"), "Full") == 2 })
	r.kill("host")
	r.awaitTrue("the table is gone", func() bool { return r.shell("x", "nft list tables") == "" })
}
