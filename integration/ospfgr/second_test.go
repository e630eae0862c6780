//go:build integration

package ospfgr

import (
	"strings"
	"syscall"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// The plugin runs as its package lays it out. In the midst of a restart, second
// daemons are refused, and a second plugin that does reach the agent ends
// nothing, enabled or not, nor after the agent's restart. The control is last:
// once the first plugin is disabled, the second takes the router.
func TestASecondInstanceEndsNothing(t *testing.T) {
	t.Parallel()
	r := build(t, rl.Options{})
	startPlugin := func(name, runDir string) {
		t.Helper()
		r.shell("x", "mkdir -p "+runDir, "ln -sf /run/pillion/host.sock "+runDir)
		r.must(r.X.Spawn(r.ctx, name, "pillion-ospfgr", "--run-dir", runDir, "--state-dir", "/var/lib/pillion/"+name))
		r.eventually(func() error {
			_, err := r.X.Pillion(r.ctx, "--run-dir", runDir, "get", "/ospfgr/config/enabled")
			return err
		})
	}
	second := func(args ...string) string {
		out, _ := r.X.Pillion(r.ctx, append([]string{"--run-dir", "/run/second"}, args...)...)
		return out
	}
	r.must(rl.StartHost(r.ctx, r.X))
	startPlugin("ospfgr", "/run/pillion/ospfgr")
	r.shell("x", "ln -s ospfgr/ospfgr.sock ospfgr/ospfgr.metrics /run/pillion/")
	r.must(rl.Configure(r.ctx, r.X, "enabled", "true", "restart-support", "planned-and-unplanned"))
	r.must(r.Converge(r.ctx))
	r.must(r.AwaitProtection(r.ctx))

	r.hitless(func() (rl.Verdict, error) {
		r.kill(lab.Ospfd)
		r.await("x", "state/status", "unplanned-restart")
		for _, command := range []string{"pillion-ospfgr", "pillion-host", "pillion-host --run-dir /run/third"} {
			if _, err := r.X.Shell(r.ctx, "timeout 5 "+command); err == nil || !strings.Contains(err.Error(), "already running") {
				t.Errorf("%s: %v", command, err)
			}
		}
		r.shell("x", "test -L /run/pillion/ospfgr.sock")
		startPlugin("second", "/run/second")
		r.sleep(rl.Downtime / 2)

		r.must(r.X.Signal(r.ctx, syscall.SIGSTOP, "ospfgr"))
		r.kill("host")
		r.must(rl.StartHost(r.ctx, r.X))
		second("set", "/ospfgr/config/enabled", "true", "/ospfgr/config/helper-support", "none")
		r.sleep(rl.Downtime / 2)
		r.kill("ospfgr")
		startPlugin("ospfgr", "/run/pillion/ospfgr")
		r.startOspfd()
		return r.Verdict(r.ctx, "wait")
	})
	helps := func() bool { return strings.Contains(r.out(r.X.Vtysh(r.ctx, "show running-config")), "helper enable") }
	if out := second("ospfgr", "check"); !helps() || !strings.Contains(out, "/var/lib/pillion/ospfgr") {
		t.Errorf("FRR helps: %v; the second plugin says:\n%s", helps(), out)
	}

	r.must(rl.Configure(r.ctx, r.X, "enabled", "false"))
	second("set", "/ospfgr/config/helper-support", "planned")
	r.awaitTrue("the second plugin's policy is in force", func() bool {
		return strings.Contains(r.out(r.X.Vtysh(r.ctx, "show running-config")), "helper planned-only")
	})
	r.awaitShadows(203)
}
