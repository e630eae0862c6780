//go:build integration

package ospfgr

import (
	"strings"
	"syscall"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// Pillion comes to helpers that have long had their LSAs: to r1 before x
// crashes, and to r3 in the midst of that. In a second crash, r1's agent and
// r3's plugin restart. The controls are the other tests' plain FRR helpers,
// which lose nothing, and TestHelperStrictChecking, where a real change ends help.
func TestPillionStartedLateOnTheHelpers(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r1, r3 := r.Node("r1"), r.Node("r3")
	crash := func(meanwhile func()) {
		t.Helper()
		r.hitless(func() (rl.Verdict, error) {
			r.kill(lab.Ospfd)
			r.awaitTrue("both neighbours help", func() bool { return r.helps("r1") && r.helps("r3") })
			meanwhile()
			r.sleep(rl.Downtime)
			r.startOspfd()
			return r.Verdict(r.ctx, "wait")
		})
		for _, node := range []string{"r1", "r3"} {
			if state := r.out(rl.Get(r.ctx, r.Node(node), "neighbors")); strings.Contains(state, "topology-changed") {
				t.Fatalf("%s saw a change:\n%s", node, state)
			}
		}
	}
	r.must(rl.StartPillion(r.ctx, r1))
	r.await("r1", xAtR1+"adjacency", "Full")
	crash(func() { r.must(rl.StartPillion(r.ctx, r3)) })

	r.must(r.AwaitProtection(r.ctx))
	crash(func() {
		r.must(r1.Stop(r.ctx, syscall.SIGKILL, "host"))
		r.must(r3.Stop(r.ctx, syscall.SIGKILL, "ospfgr"))
		r.must(rl.StartHost(r.ctx, r1))
		r.must(r3.StartPillion(r.ctx, "ospfgr"))
	})
}
