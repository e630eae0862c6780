//go:build integration

package ospfgr

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// Pillion changes nothing until it is enabled. Then each route has a shadow
// that follows it, and disabling puts everything back.
func TestShadowsFollowRoutes(t *testing.T) {
	t.Parallel()
	r := build(t, rl.Options{Right: rl.Parallel})
	r.must(r.Converge(r.ctx))
	picture := func() string {
		return r.shell("x", "ip -4 route show table all | sed 's/nhid [0-9]*//'", "vtysh -c 'show running-config'")
	}
	before := picture()
	r.must(rl.StartHost(r.ctx, r.X))
	r.must(r.X.StartPillion(r.ctx, "ospfgr"))
	r.await("x", "neighbors/neighbor[interface=eth1][address=10.0.12.1]/state/adjacency", "Full")
	r.refused("check", "pillion set /ospfgr/config/enabled true")
	if now := picture(); now != before {
		t.Fatalf("starting Pillion changed the router from\n%s\nto\n%s", before, now)
	}

	r.must(rl.Configure(r.ctx, r.X, "enabled", "true"))
	r.awaitShadows(203)
	prefix := rl.External(3).String()
	awaitHops := func(want int) {
		t.Helper()
		r.eventually(func() error {
			shadows, others := r.routes(prefix)
			if len(shadows) != 1 || len(others) != 1 || max(len(shadows[0].NextHops), 1) != want || others[0].Protocol != "ospf" {
				return fmt.Errorf("want %d next hops: shadows %+v behind %+v", want, shadows, others)
			}
			return nil
		})
	}
	awaitHops(2)
	r.must(r.X.Configure(r.ctx, "interface eth2b", "ip ospf cost 99"))
	awaitHops(1)
	r.must(r.X.Configure(r.ctx, "interface eth2b", "no ip ospf cost"))
	awaitHops(2)
	r.shell("r3", "ip route del "+prefix)
	r.awaitShadows(0, prefix)
	r.shell("r3", "ip route add "+prefix+" via 10.3.0.2")
	awaitHops(2)
	r.shell("x", "ip route del "+prefix+" metric 4278190081")
	awaitHops(2)
	r.must(r.X.Configure(r.ctx, "ip route 198.51.100.0/24 blackhole"))
	r.awaitShadows(1, "198.51.100.0/24")
	r.must(r.X.Configure(r.ctx, "no ip route 198.51.100.0/24 blackhole"))

	r.must(rl.Configure(r.ctx, r.X, "enabled", "false"))
	r.eventually(func() error {
		if now := picture(); now != before {
			return fmt.Errorf("disabling left the router as\n%s\nand not\n%s", now, before)
		}
		return nil
	})

	// The kernel drops a next hop with its link, and announces no route change.
	r.must(rl.Configure(r.ctx, r.X, "enabled", "true"))
	awaitHops(2)
	r.shell("x", "ip link set eth2b down")
	awaitHops(1)
}

// With either process killed or frozen, the shadows go by themselves, and come
// back with it. When zebra alone dies, they forward in place of what it sweeps.
func TestShadowsAreLeased(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	result := r.measure(func() (rl.Verdict, error) {
		for _, name := range []string{"host", "ospfgr"} {
			r.must(r.X.Signal(r.ctx, syscall.SIGSTOP, name))
			r.awaitShadows(0)
			r.must(r.X.Signal(r.ctx, syscall.SIGCONT, name))
			r.awaitShadows(203)
		}
		r.kill("host")
		r.awaitShadows(0)
		r.await("x", "state/shadow-routes", "0")
		r.must(rl.StartHost(r.ctx, r.X))
		r.must(r.AwaitProtection(r.ctx))

		r.kill(lab.Zebra)
		// A new zebra sweeps its forerunner's routes, but on a busy machine not always.
		r.shell("x", `ip -4 route show proto ospf | awk '{ print "route del", $1, "proto ospf" }' | ip -batch -`)
		if _, left := r.routes("proto", "ospf"); len(left) > 0 {
			t.Errorf("%d routes were not swept", len(left))
		}
		r.must(r.X.StartFRR(r.ctx, lab.Zebra))
		r.sleep(rl.Downtime)
		return rl.Verdict{}, nil
	})
	if result.Lost() != 0 {
		t.Errorf("lost packets: %+v", result)
	}
}

// The kernel does not announce the sysctl that `check` asks for.
func TestHiddenNextHopsAreMendedAsCheckSays(t *testing.T) {
	t.Parallel()
	const sysctl = " >/proc/sys/net/ipv4/nexthop_compat_mode"
	r := build(t, rl.Options{})
	r.shell("x", "echo 0"+sysctl)
	r.must(r.Converge(r.ctx))
	r.must(rl.StartPillion(r.ctx, r.X))
	r.awaitTrue("check names the sysctl", func() bool {
		report, err := r.X.Pillion(r.ctx, "ospfgr", "check")
		return err != nil && strings.Contains(report, "nexthop_compat_mode=1")
	})
	r.shell("x", "echo 1"+sysctl)
	r.must(r.AwaitProtection(r.ctx))
	r.awaitShadows(203)
}

// With `redistribute kernel`, no shadow is announced, in a restart or when a
// route is withdrawn. The control is a kernel route that is announced.
func TestShadowsDoNotLeak(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{Root: tree(t, rl.FRR10), Lines: map[string][]string{"x": {"redistribute kernel"}}})
	externals := func() string { return r.ask("r1", "show ip ospf database external adv-router "+rl.X) }
	r.hitless(r.fault(rl.KillOspfd, true))
	r.shell("r3", "ip route del "+rl.External(3).String())
	r.awaitShadows(202)
	r.shell("x", "ip route add 198.51.100.0/24 via 10.2.0.2")
	r.awaitTrue("a kernel route is announced", func() bool { return strings.Contains(externals(), "198.51.100.0") })
	// A flushed LSA stays listed for a minute.
	if out := externals(); strings.Contains(out, "Link State ID: 172.") || strings.Contains(out, "Link State ID: 10.") {
		t.Errorf("x announced a shadow:\n%s", out)
	}
}

// A new zebra 8.4 sweeps the routes that a killed one left, and fails an
// assertion if their shadows go at once.
func TestANewZebraSurvivesItsSweep(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd))
	const left = "100.64.0.0/16"
	// A zebra that starts as a second ends sweeps only some routes, and puts back any other that is deleted.
	killAndClear := func() {
		r.kill(lab.Zebra)
		r.shell("x", "ip route show root "+left+` proto ospf | awk '{ print "route del", $1, "proto ospf" }' | ip -batch -`)
	}
	for round := range 5 {
		killAndClear()
		r.shell("x", `seq 250 | sed 's|.*|route add 100.64.0.& via 10.2.0.2 proto ospf metric 20|' | ip -batch -`)
		r.sleep(4 * time.Second) // past the hold that any death begins
		r.out(r.X.Pillion(r.ctx, "ospfgr", "abort"))
		r.awaitShadows(250, "root", left)
		r.must(r.X.StartFRR(r.ctx, lab.Zebra))
		r.sleep(time.Second)
		if !r.X.Running(lab.Zebra) {
			t.Fatalf("zebra crashed in round %d", round)
		}
	}
	killAndClear()
	r.awaitShadows(0, "root", left)
}

// The agent restarts while all of FRR is away, and staticd comes back long
// after OSPF has settled. Its route's shadow waits for it, and no longer.
func TestAdoptedShadowsAwaitTheirOwnDaemon(t *testing.T) {
	t.Parallel()
	const gone = "198.51.100.0/24"
	r := protect(t, rl.Options{})
	r.must(r.X.Configure(r.ctx, "ip route "+gone+" blackhole"))
	r.must(r.AwaitRest(r.ctx))
	r.ospfgr("prepare")
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd))
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Staticd, lab.Zebra))
	r.kill("host")
	r.must(rl.StartHost(r.ctx, r.X))
	r.must(r.X.StartFRR(r.ctx, lab.Zebra))
	r.startOspfd()
	r.verdict("completed")
	r.sleep(4 * time.Second) // past a new zebra's sweep
	if shadows, _ := r.routes(rl.StaticPrefix); len(shadows) != 1 {
		t.Fatal("the static route's shadow went before staticd was back")
	}
	r.must(r.X.StartFRR(r.ctx, lab.Staticd))
	r.awaitShadows(0, gone)
	r.awaitShadows(1, rl.StaticPrefix)
}
