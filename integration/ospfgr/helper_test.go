//go:build integration

package ospfgr

import (
	"regexp"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// xAtR1 is the state of x as r1's neighbour.
const xAtR1 = "neighbors/neighbor[interface=eth2][address=10.0.12.2]/state/"

// helped starts a network in which r1 helps only because Pillion runs on it too.
func helped(t *testing.T, o rl.Options, settings ...string) rig {
	t.Helper()
	o.Edit = func(t *lab.Topology) {
		spec := rl.Spec(t, "r1")
		spec.FRR = strings.Replace(spec.FRR, " graceful-restart helper enable\n", "", 1)
	}
	r := build(t, o)
	r.must(rl.StartPillion(r.ctx, r.Node("r1"), settings...))
	r.must(r.Ready(r.ctx, true, "restart-interval", "600"))
	return r
}

// policy sets leaves on r1, and waits for a line of FRR's configuration to follow.
func (r rig) policy(line string, present bool, settings ...string) {
	r.t.Helper()
	r.must(rl.Configure(r.ctx, r.Node("r1"), settings...))
	r.awaitTrue("FRR follows the policy", func() bool {
		return strings.Contains(r.out(r.Node("r1").Vtysh(r.ctx, "show running-config ospfd")), "\n "+line+"\n") == present
	})
}

func (r rig) helpEnds(reason string) {
	r.t.Helper()
	r.await("r1", xAtR1+"helper-exit-reason", reason)
	if r.helps("r1") {
		r.t.Error("FRR still helps")
	}
}

func (r rig) abort() {
	r.t.Helper()
	r.ospfgr("abort")
	r.awaitNoHelper()
}

// Each leaf of the policy has its effect on a real grace-LSA. The control is
// last: with Pillion disabled, r1 does not help.
func TestHelperPolicy(t *testing.T) {
	t.Parallel()
	r := helped(t, rl.Options{})
	r.ospfgr("prepare")
	r.await("r1", xAtR1+"helper-status", "helping")
	r.await("r1", xAtR1+"helper-restart-reason", "software-restart")
	if left := r.out(rl.Get(r.ctx, r.Node("r1"), xAtR1+"helper-remaining")); len(left) != 3 || left > "600" {
		t.Errorf("%s s are left of 600", left)
	}
	r.abort()
	r.helpEnds("completed")

	r.policy("graceful-restart helper supported-grace-time 10", true, "helper-longest-interval", "10")
	r.ospfgr("prepare")
	r.await("r1", xAtR1+"helper-status", "helping")
	r.helpEnds("timed-out")
	r.abort()

	// FRR has no option for this, so it helps until Pillion stops it.
	r.policy("graceful-restart helper supported-grace-time 10", false, "helper-longest-interval", "1800", "helper-reasons", "software-upgrade")
	r.ospfgr("prepare")
	r.await("r1", xAtR1+"helper-disagreement", "the router helped, though the verdict was reason-not-allowed")
	r.helpEnds("reason-not-allowed")
	r.abort()
	r.out(r.Node("r1").Pillion(r.ctx, "delete", "/ospfgr/config/helper-reasons"))

	r.policy("graceful-restart helper enable", false, "helper-never", rl.X)
	r.refused("prepare", rl.R1+" on eth1 did not acknowledge")
	r.helpEnds("router-not-allowed")

	r.policy("graceful-restart helper enable "+rl.X, true, "helper-never", rl.R4)
	r.ospfgr("prepare")
	r.await("r1", xAtR1+"helper-status", "helping")
	r.abort()

	r.policy("graceful-restart helper enable "+rl.X, false, "enabled", "false")
	r.refused("prepare", rl.R1+" on eth1 did not acknowledge")
}

// An LSA sent again with the same content does not end help. A changed one
// does, unless strict checking is off. After that the neighbour ages out.
func TestHelperStrictChecking(t *testing.T) {
	t.Parallel()
	r := helped(t, rl.Options{}, "helper-strict-lsa-checking", "false")
	r.must(rl.Configure(r.ctx, r.X, "restart-strict-lsa-checking", "false")) // The verdict is to be r1's.
	r1 := r.Node("r1")
	sequence := func(id string) string {
		return regexp.MustCompile(`LS Seq Number: \w+`).FindString(r.ask("r1", "show ip ospf database router "+id))
	}
	stillHelps := func(id string, cause func()) {
		t.Helper()
		before := sequence(id)
		cause()
		r.awaitTrue("a new LSA has reached r1", func() bool { return sequence(id) != before })
		r.must(r.AwaitRest(r.ctx))
		if status := r.out(rl.Get(r.ctx, r1, xAtR1+"helper-status")); status != "helping" || !r.helps("r1") {
			t.Fatalf("r1 is %s", status)
		}
	}

	r.ospfgr("prepare")
	stillHelps(rl.R1, func() { r.must(r1.Configure(r.ctx, "interface eth1", "ip ospf cost 77")) })
	r.abort()

	r.policy("no graceful-restart helper strict-lsa-checking", false, "helper-strict-lsa-checking", "true")
	r.must(r.AwaitRest(r.ctx))
	r.ospfgr("prepare")
	// A helper that stops originates its router-LSA again, here unchanged.
	stillHelps(rl.R3, func() { r.must(r.Node("r3").Configure(r.ctx, "router ospf", "no graceful-restart helper enable")) })
	r.must(r.Node("r3").Configure(r.ctx, "router ospf", "graceful-restart helper enable"))

	r.kill(lab.Ospfd)
	r.sleep(rl.Downtime)
	if !r.linked("r1") {
		t.Fatal("r1 dropped x while it was helping")
	}
	r.must(r1.Configure(r.ctx, "interface eth1", "ip ospf cost 78"))
	r.helpEnds("topology-changed")
	r.await("r1", xAtR1+"adjacency", "Down")
	r.awaitTrue("r1 has dropped x", func() bool { return !r.linked("r1") })
}
