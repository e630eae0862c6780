//go:build integration

package ospfgr

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// An FRR neighbour takes the grace-LSA of its second link a second after that of its first.
func TestOspfdIsBackBeforeEachLinkIsHelped(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{Left: rl.Parallel})
	r.hitless(func() (rl.Verdict, error) { return r.Inflict(r.ctx, rl.KillOspfd, 0, true) })
}

// An ospfd that misses its state file starts normally, and Pillion falls back in
// the midst of its database exchange. A flush of the grace-LSA would then keep
// it in Loading for a minute, until the neighbour refuses its request.
func TestFallingBackDoesNotStallTheExchange(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r.kill(lab.Ospfd)
	r.awaitTrue("r3 helps", func() bool { return r.helps("r3") })
	r.sleep(rl.Downtime)
	r.must(r.X.Signal(r.ctx, syscall.SIGSTOP, "host"))
	r.shell("x", "rm /run/frr/ospfd-gr.json")
	r.sleep(time.Second)
	r.startOspfd()
	r.must(r.X.Signal(r.ctx, syscall.SIGCONT, "host"))
	r.recovers()
	r.awaitNoHelper()
	if log := r.shell("r3", "cat /var/log/ospfd.log"); strings.Contains(log, "BadLSReq") {
		t.Errorf("the exchange stalled:\n%s", log)
	}
}

// FRR's script stops all daemons at once, so ospfd may see the static routes go.
// In the control the agent cannot drop the flush that follows.
func TestStaticdStopsFirst(t *testing.T) {
	t.Parallel()
	for name, filtered := range map[string]bool{"filtered": true, "control": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := protect(t, rl.Options{})
			if !filtered {
				r.denyFilter()
			}
			result := r.measure(func() (rl.Verdict, error) {
				r.ospfgr("prepare")
				r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Staticd))
				r.awaitTrue("ospfd has flushed", func() bool {
					return strings.Contains(r.ask("x", "show ip ospf database external self-originate"), "LS age: 3600")
				})
				r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd, lab.Zebra))
				r.must(r.X.StartFRR(r.ctx, r.X.AllFRR()...))
				return r.Verdict(r.ctx, "wait")
			})
			if (result.Lost() == 0) != filtered {
				t.Errorf("%+v", result)
			}
		})
	}
}
