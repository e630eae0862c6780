//go:build containerlab

package clab

import (
	"testing"
	"time"

	"github.com/pillion-net/pillion/integration/internal/lab/labtest"
	"github.com/pillion-net/pillion/integration/internal/restartlab"
)

// The shipped lab protects x with nothing more typed. Here watchfrr, and not the test, brings ospfd back.
func TestOspfgr(t *testing.T) {
	t.Parallel()
	ctx, l := labtest.Deploy(t, "../ospfgr", ospfgr(), 10*time.Minute)
	n := restartlab.Attach(l, restartlab.Options{})
	must(t, n.Converge(ctx))
	lost := func(what string, lines ...string) int {
		t.Helper()
		r, err := n.Measure(ctx, nil, func() (restartlab.Verdict, error) {
			_, err := n.X.Shell(ctx, lines...)
			return restartlab.Verdict{}, err
		})
		must(t, err)
		t.Logf("%s: lost %d of %d", what, r.Lost(), r.Main.Sent+r.Others.Sent)
		return r.Lost()
	}

	for _, command := range []string{"pkill -9 ospfd; pillion ospfgr wait", "pillion ospfgr restart"} {
		must(t, restartlab.Await(ctx, n.X, "state/protected", "true"))
		if lost(command, "old=$(pidof ospfd)", command, `test "$(pidof ospfd)" != "$old"`) != 0 {
			t.Errorf("%s lost packets", command)
		}
	}
	must(t, restartlab.Configure(ctx, n.X, "enabled", "false"))
	if lost("the control, disabled", "/usr/lib/frr/frrinit.sh restart") == 0 {
		t.Error("a restart without Pillion lost nothing, so the test shows nothing")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
