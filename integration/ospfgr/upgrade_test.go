//go:build integration

package ospfgr

import (
	"context"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// FRR's container comes back with another release, which looks for its state
// file elsewhere. TestSONiCContainerRestart has the control.
func TestAnotherReleaseFindsTheStateFile(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		from, to rl.Release
		flags    []string
	}{
		"upgrade":       {rl.FRR8, rl.Newest, nil},
		"named upgrade": {rl.FRR8, rl.FRR10, []string{"-N", "blue"}},
		"downgrade":     {rl.FRR10, rl.FRR8, nil},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			from, to := tree(t, c.from), tree(t, c.to)
			var container lab.NodeSpec
			r := build(t, rl.Options{Edit: func(t *lab.Topology) {
				x := rl.Spec(t, "x")
				container, x.FRR = *x, ""
			}})
			start := func(root string) (stop func()) {
				var err error
				container.Root, container.Flags = root, map[lab.Daemon][]string{lab.Zebra: c.flags}
				container.Daemons = []lab.Daemon{lab.Mgmtd, lab.Staticd, lab.Ospfd}
				if root == "" { // FRR 8 has no mgmtd.
					container.Daemons = container.Daemons[1:]
				}
				r.FRR, stop, err = r.X.StartContainer(context.WithoutCancel(r.ctx), container)
				r.must(err)
				t.Cleanup(stop)
				return stop
			}
			stop := start(from)
			r.must(r.Ready(r.ctx, true))
			r.hitless(func() (rl.Verdict, error) {
				r.ospfgr("prepare")
				stop()
				r.sleep(rl.Downtime)
				start(to)
				return r.Verdict(r.ctx, "wait")
			})
		})
	}
}
