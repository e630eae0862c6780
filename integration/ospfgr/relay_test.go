//go:build integration

package ospfgr

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// nft runs this machine's nft in a node's network, as the tree of another release has none.
func (r rig) nft(node, commands string) {
	r.t.Helper()
	r.must(r.Node(node).InNetwork(func() error {
		if out, err := exec.CommandContext(r.ctx, "nft", commands).CombinedOutput(); err != nil {
			return fmt.Errorf("nft %s: %w\n%s", commands, err, out)
		}
		return nil
	}))
}

// denyFilter takes the name of the agent's table, so that it cannot filter ospfd's packets.
func (r rig) denyFilter() {
	r.t.Helper()
	r.nft("x", "add table ip pillion_ospf")
}

// crashAndResyncTogether has both neighbours in the midst of their exchange with
// the new ospfd when it gets its pre-restart LSAs back, so that it floods them.
func (r rig) crashAndResyncTogether() (rl.Verdict, error) {
	r.kill(lab.Ospfd)
	neighbors := []string{"r1", "r3"}
	for _, node := range neighbors {
		r.dropOSPF(node, "@nh,168,8 3") // Link State Requests
	}
	r.sleep(rl.Downtime)
	r.startOspfd()
	r.awaitTrue("x awaits LSAs from both", func() bool { return strings.Count(r.ask("x", "show ip ospf neighbor"), "Loading") == 2 })
	for _, node := range neighbors {
		r.nft(node, "delete table ip lab")
	}
	return r.Verdict(r.ctx, "wait")
}

// The newest FRR refuses a repeated cryptographic sequence number, and floods its
// own LSAs at MaxAge as it restarts. The agent's packets reach the helpers beside a
// living ospfd and after its crash, and nothing is lost. In the control the agent
// cannot withhold the floods: `check` says so, and traffic is lost.
func TestNewestRelease(t *testing.T) {
	t.Parallel()
	options := func(t *testing.T) rl.Options {
		return rl.Options{Root: tree(t, rl.Newest), Auth: rl.MD5}
	}
	t.Run("relayed", func(t *testing.T) {
		t.Parallel()
		r := protect(t, options(t), "restart-interval", "1800")
		r.hitless(func() (rl.Verdict, error) {
			r.ospfgr("prepare")
			r.ospfgr("abort")
			r.awaitNoHelper() // by the agent's flush: the grace period outlasts the test
			r.must(r.AwaitProtection(r.ctx))
			return r.crashAndResyncTogether()
		})
		r.awaitNoHelper()
	})
	t.Run("control", func(t *testing.T) {
		t.Parallel()
		r := build(t, options(t))
		r.denyFilter()
		r.must(rl.StartPillion(r.ctx, r.X))
		r.must(r.Converge(r.ctx))
		r.refused("check", "may flush its own LSAs", "pillion_ospf")
		if result := r.measure(r.crashAndResyncTogether); result.Lost() == 0 {
			t.Error("nothing was lost")
		}
	})
}

// With strict checking off everywhere, r3 gains an external while ospfd is away.
// r1 asks the new ospfd for it and misses the answer, so r1 is still Loading when
// ospfd has finished. No flush of the grace-LSA reaches it until it is Full. In
// the control one does, and r1 drops its link.
func TestHelperIsStillLoading(t *testing.T) {
	t.Parallel()
	const prefix = "198.51.100.0/24"
	for _, relayed := range []bool{true, false} {
		t.Run(fmt.Sprintf("relayed=%t", relayed), func(t *testing.T) {
			t.Parallel()
			lax := []string{"no graceful-restart helper strict-lsa-checking"}
			r := protect(t, rl.Options{Root: tree(t, rl.FRR10), Lines: map[string][]string{"r1": lax, "r3": lax}},
				"restart-strict-lsa-checking", "false", "restart-interval", "1800")
			if !relayed {
				r.denyFilter()
			}
			result := r.measure(func() (rl.Verdict, error) {
				r.kill(lab.Ospfd)
				r.awaitTrue("both neighbours help", func() bool { return r.helps("r1") && r.helps("r3") })
				r.shell("r3", "ip route add "+prefix+" via 10.3.0.2")
				r.dropOSPF("r1", "@nh,168,8 2") // Database Descriptions
				r.startOspfd()
				r.awaitTrue("x has the external", func() bool { return strings.Contains(r.ask("x", "show ip ospf database"), prefix) })
				// The answer may begin with r3's router-LSA, so only Updates that begin with a grace-LSA pass.
				r.dropOSPF("r1", "@nh,168,8 4 @nh,408,8 != 9")
				v, err := r.Verdict(r.ctx, "wait")
				r.sleep(12 * time.Second) // longer than a flush is repeated for a neighbour that is only silent
				if r.adjacency("r1") != "Loading" {
					t.Errorf("r1 is in %s", r.adjacency("r1"))
				}
				r.nft("r1", "delete table ip lab")
				r.awaitNoHelper()
				return v, err
			})
			if (result.Lost() == 0) != relayed {
				t.Errorf("%d packets were lost", result.Lost())
			}
		})
	}
}

// Static routes that are added while ospfd is away are announced, the default
// route too, even if the agent dies before the restart ends. The configuration is
// left as it was. A restarting ospfd announces neither by itself.
func TestStaticsAddedDuringARestart(t *testing.T) {
	t.Parallel()
	const prefix, originate = "198.51.100.0/24", "default-information originate metric 7 metric-type 1"
	r := protect(t, rl.Options{Lines: map[string][]string{"x": {originate}}})
	announced := func(prefix string) bool { return r.shell("r1", "ip route show "+prefix) != "" }
	r.kill(lab.Ospfd)
	r.await("x", "state/phase", "away")
	r.must(r.X.Configure(r.ctx, "ip route "+prefix+" 10.2.0.2", "ip route 0.0.0.0/0 10.2.0.2"))
	// ospfd stays in restarting mode, for want of r1, until the agent is dead.
	r.dropOSPF("r1", "@nh,168,8 2") // Database Descriptions
	r.startOspfd()
	r.awaitTrue("x is Full with r3", r.hasAdjacency)
	r.kill("host")
	r.nft("r1", "delete table ip lab")
	if r.must(r.AwaitRest(r.ctx)); announced(prefix) || announced("default") {
		t.Fatal("the routes were announced without the agent")
	}
	r.must(rl.StartHost(r.ctx, r.X))
	r.awaitTrue("r1 has both routes", func() bool { return announced(prefix) && announced("default") })
	r.awaitTrue("the default route has its type", func() bool {
		return strings.Contains(r.ask("r1", "show ip ospf database external 0.0.0.0"), "Metric Type: 1")
	})
	if config := r.out(r.X.Vtysh(r.ctx, "show running-config")); !strings.Contains(config, originate+"\n") {
		t.Errorf("the configuration has changed:\n%s", config)
	}
}
