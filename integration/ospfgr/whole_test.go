//go:build integration

package ospfgr

import (
	"syscall"
	"testing"
	"time"

	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// slowBFD leaves room for the other labs on the machine.
const slowBFD = 600 * time.Millisecond

// lossless demands that a fault loses no packet, and that any restart of OSPF completes.
func (r rig) lossless(f rl.Fault) {
	r.t.Helper()
	r.must(r.AwaitProtection(r.ctx))
	if result := r.measure(r.fault(f, true)); result.Lost() != 0 || f.RestartsOSPF() && result.Verdict.ExitReason != "completed" {
		r.t.Fatalf("%s: %+v", f, result)
	}
}

// control stops Pillion, and demands that the fault then loses packets.
func (r rig) control(f rl.Fault) {
	r.t.Helper()
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, "ospfgr", "host"))
	if r.measure(r.fault(f, false)).Lost() == 0 {
		r.t.Errorf("%s lost nothing without Pillion, so the test shows nothing", f)
	}
}

// A part of `make matrix-whole-router`. Each release has a way of its own to let BGP connect.
func TestWholeRouter(t *testing.T) {
	t.Parallel()
	for release, faults := range map[rl.Release][]rl.Fault{
		rl.FRR8:   {rl.KillBgpd, rl.RestartFRR, rl.KillFRR},
		rl.FRR10:  {rl.KillBgpd, rl.KillZebra, rl.KillFRR},
		rl.Newest: {rl.KillBfdd, rl.RestartFRR, rl.KillFRR},
	} {
		t.Run(string(release), func(t *testing.T) {
			t.Parallel()
			o := rl.WholeRouter(release)
			o.Root, o.BFD, o.BIRD = tree(t, release), slowBFD, release == rl.FRR10
			r := protect(t, o)
			config := r.out(r.X.Vtysh(r.ctx, "show running-config bgpd"))
			for _, f := range faults {
				r.lossless(f)
			}
			if now := r.out(r.X.Vtysh(r.ctx, "show running-config bgpd")); now != config {
				t.Errorf("BGP's configuration was:\n%s\nand is:\n%s", config, now)
			}
			r.control(rl.KillFRR)
		})
	}
}
