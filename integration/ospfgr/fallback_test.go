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

// fellBack demands that Pillion has let go: no route is held, and the
// neighbours have dropped x, while ospfd is still away.
func (r rig) fellBack(reason string) {
	r.t.Helper()
	r.await("x", "last-restart/state/exit-reason", reason)
	r.verdict(reason)
	r.awaitNoStaleRoute()
	r.awaitTrue("r1 has dropped x", func() bool { return !r.linked("r1") })
}

// A change of topology in the middle ends the restart, long before the grace
// period would. The route that went meanwhile is on x in no form afterwards.
func TestTopologyChangeEndsTheRestart(t *testing.T) {
	t.Parallel()
	gone := rl.External(7).String()
	for name, change := range map[string]func(rig){
		"an LSA changes": func(r rig) { r.shell("r3", "ip route del "+gone) },
		"a link goes down": func(r rig) {
			r.shell("x", "ip link set eth2 down")
			r.await("x", "last-restart/state/detail", "eth2 went down")
			r.shell("r3", "ip route del "+gone)
			r.awaitTrue("r3 has dropped x", func() bool { return !r.linked("r3") })
			r.shell("x", "ip link set eth2 up")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var o rl.Options
			timers := "show thread timers"
			if name == "a link goes down" {
				// An FRR 8.4 neighbour crashes when a link on which it holds a grace-LSA comes back.
				o.Root, timers = tree(t, rl.FRR10), "show event timers"
			}
			r := protect(t, o, "restart-interval", "1800")
			r.kill(lab.Ospfd)
			r.awaitTrue("both neighbours help", func() bool { return r.helps("r1") && r.helps("r3") })
			r.awaitShadows(1, gone)
			change(r)
			r.fellBack("topology-changed")

			r.startOspfd()
			r.awaitShadows(202)
			if strings.Contains(r.ask("x", timers), "grace") {
				t.Error("ospfd started in restarting mode")
			}
			if shadows, others := r.routes(gone); len(shadows)+len(others) > 0 {
				t.Errorf("x has a stale route: %v %v", shadows, others)
			}
		})
	}
}

// A neighbour that goes while the new ospfd resynchronises ends the restart too.
// ospfd would wait for it until the grace period ended, with no route installed.
func TestNeighbourLostInResync(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{Left: rl.BroadcastBackup}, "restart-interval", "1800")
	// r3 goes on sending Hellos, but the exchange with it cannot finish.
	r.kill(lab.Ospfd)
	r.awaitTrue("both neighbours help", func() bool { return r.helps("r1") && r.helps("r3") })
	r.dropOSPF("r3", "@nh,168,8 2")
	r.startOspfd()
	r.await("x", "state/phase", "resyncing")
	r.must(r.Node("r3").Stop(r.ctx, syscall.SIGKILL, lab.Ospfd))

	if v := r.verdict("topology-changed"); !strings.Contains(v.Detail, rl.R3) || v.Removed < 200 {
		t.Errorf("%+v", v)
	}
	r.must(r.staleRoute())
	r.awaitShadows(1, "10.1.0.0/24")
}

// No shadow outlives the grace period, with Pillion alive or dead.
func TestGraceExpires(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{}, "restart-interval", "7")
	r.kill(lab.Ospfd)
	r.fellBack("timed-out")
	r.startOspfd()
	r.recovers()

	r.must(r.AwaitProtection(r.ctx))
	r.kill(lab.Ospfd)
	r.await("x", "state/phase", "away")
	r.kill("ospfgr", "host")
	r.awaitShadows(0)
}

// After a reboot nothing was retained, whatever the record says.
func TestReboot(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{}, "restart-interval", "1800")
	r.ospfgr("prepare")
	r.kill("ospfgr", "host", lab.Ospfd)
	r.shell("x", "echo another-boot >/run/lab/boot", "mount --bind /run/lab/boot /proc/sys/kernel/random/boot_id")
	r.must(rl.StartHost(r.ctx, r.X))
	r.must(r.X.StartPillion(r.ctx, "ospfgr"))
	r.await("x", "last-restart/state/exit-reason", "rebooted")
	r.awaitNoStaleRoute()
	r.startOspfd()
	if strings.Contains(r.ask("x", "show thread timers"), "grace") {
		t.Error("ospfd started in restarting mode")
	}
	r.recovers()
}

// A deliberate stop is not a crash, and a crash is covered only if asked.
// Neither leaves a neighbour forwarding to x.
func TestNoGraceWhereNotWanted(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{}, "restart-interval", "1800")
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd))
	r.fellBack("shut-down")
	r.startOspfd()
	r.recovers()

	r.must(rl.Configure(r.ctx, r.X, "restart-support", "planned"))
	r.kill(lab.Ospfd)
	r.fellBack("not-protected")
}

// The third crash is not graceful. The first comes as soon as an adjacency is
// up, when it may go either way, but must end in a working network.
func TestEarlyCrashThenCrashLoop(t *testing.T) {
	t.Parallel()
	r := build(t, rl.Options{})
	r.must(rl.StartPillion(r.ctx, r.X, "restart-interval", "1800"))
	r.await("x", "neighbors/neighbor[interface=eth2][address=10.0.23.3]/state/adjacency", "Full")
	v, err := r.Inflict(r.ctx, rl.KillOspfd, time.Second, true)
	r.must(err)
	t.Logf("%+v", v)
	r.recovers()

	r.must(r.AwaitProtection(r.ctx))
	r.must(r.X.Stop(r.ctx, syscall.SIGSEGV, lab.Ospfd))
	r.awaitTrue("both neighbours help", func() bool { return r.helps("r1") && r.helps("r3") })
	r.startOspfd()
	r.verdict("completed")
	r.kill(lab.Ospfd)
	r.fellBack("crash-loop")
}

// The new ospfd dies with its helpers in ExStart, where they take no Update, and
// the restart falls back. They must not go on forwarding to x, which has let go
// of its routes. x would be the master with r1, and the slave with r3.
func TestFallBackWithHelpersInExStart(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{Auth: rl.Password}, "restart-interval", "1800")
	r.kill(lab.Ospfd)
	r.await("x", "state/phase", "away")
	// x hears no Database Description, and each helper only the first.
	r.dropOSPF("x", "@nh,168,8 2")
	for _, helper := range []string{"r1", "r3"} {
		r.dropOSPF(helper, "@nh,168,8 2 numgen inc mod 1000000 gt 0")
	}
	r.startOspfd()
	r.awaitTrue("both helpers are in ExStart", func() bool { return r.adjacency("r1") == "ExStart" && r.adjacency("r3") == "ExStart" })
	r.kill(lab.Ospfd)
	r.await("x", "state/phase", "away")
	for _, node := range []string{"x", "r1", "r3"} {
		r.shell(node, "nft delete table ip lab")
	}

	r.ospfgr("abort")
	r.awaitTrue("both helpers have dropped x", func() bool { return r.adjacency("r1") == "" && r.adjacency("r3") == "" })
	r.awaitNoStaleRoute()
	r.startOspfd()
	r.recovers()
}

// After the dead interval BIRD goes on helping, but with the adjacency Down, and
// takes no Update there either.
func TestFallBackWithBIRDHelpingFromDown(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{BIRD: true}, "restart-interval", "1800")
	r.kill(lab.Ospfd)
	r.awaitTrue("BIRD has x Down", func() bool { return r.adjacency("r1") == "Down" })
	routed := func() bool { return r.shell("r1", "ip route show "+rl.StaticPrefix) != "" }
	if !routed() {
		t.Fatal("BIRD does not help")
	}
	r.ospfgr("abort")
	r.awaitTrue("BIRD no longer forwards to x", func() bool { return !routed() })
	r.startOspfd()
	r.recovers()
}

// Without opaque LSAs at either end, `check` says so and what to type, and a
// crash falls back at once.
func TestNoOpaqueCapability(t *testing.T) {
	t.Parallel()
	r := build(t, rl.Options{Edit: func(t *lab.Topology) {
		for _, name := range []string{"x", "r1"} {
			spec := rl.Spec(t, name)
			spec.FRR = strings.ReplaceAll(spec.FRR, " capability opaque\n", "")
		}
	}})
	r.must(rl.StartPillion(r.ctx, r.X))
	r.must(r.Converge(r.ctx))
	r.refused("check", "lacks `capability opaque`", "vtysh -c configure", "blocked, "+rl.R1+" on eth1: it does not take opaque LSAs")
	r.refused("prepare", "capability opaque")
	r.await("x", "state/protected", "false")
	r.kill(lab.Ospfd)
	r.fellBack("not-protected")
}
