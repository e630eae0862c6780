//go:build integration

package ospfgr

import (
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// doctor returns what `pillion doctor` says on a node, whatever its verdict.
func (r rig) doctor(node string) string {
	out, _ := r.Node(node).Pillion(r.ctx, "doctor")
	return out
}

// FRR's reload removes the helper's line unless it is saved, which ends help:
// that is the control. doctor names the line, and with it saved help goes on.
func TestHelpSurvivesAReloadOnceSavedAsDoctorSays(t *testing.T) {
	t.Parallel()
	const line = "graceful-restart helper enable"
	r := helped(t, rl.Options{})
	reload := func() { r.shell("r1", "/usr/lib/frr/frr-reload.py --reload /etc/frr/frr.conf") }
	// The script merges no blocks, so the file is as FRR writes it.
	r.shell("r1", "vtysh -c write", "sed -i '/"+line+"/d' /etc/frr/frr.conf")

	r.ospfgr("prepare")
	r.awaitTrue("r1 helps", func() bool { return r.helps("r1") })
	if reload(); r.helps("r1") {
		t.Fatal("the reload did not end help")
	}
	r.abort()
	r.awaitTrue("doctor names the line", func() bool { return strings.Contains(r.doctor("r1"), line) })

	r.shell("r1", "sed -i 's/^router ospf$/&\\n "+line+"/' /etc/frr/frr.conf")
	if out := r.doctor("r1"); strings.Contains(out, line) {
		t.Errorf("doctor still names the line:\n%s", out)
	}
	r.must(r.AwaitRest(r.ctx))
	r.must(r.AwaitProtection(r.ctx))
	r.hitless(func() (rl.Verdict, error) {
		r.ospfgr("prepare")
		r.kill(lab.Ospfd)
		reload()
		r.sleep(rl.Downtime)
		r.startOspfd()
		return r.Verdict(r.ctx, "wait")
	})
}
