//go:build integration

package ospfgr

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// A few scenarios of `make chaos-ospfgr`. Those that lose packets are their own controls.
func TestConfigurations(t *testing.T) {
	t.Parallel()
	plain := rl.Scenario{Release: rl.FRR8, X: rl.Late, Neighbors: rl.Never, Fault: rl.KillOspfd, Downtime: rl.Downtime}
	whole, probed := plain, plain
	whole.Release, whole.Fault, whole.Neighbors = rl.FRR10, rl.RestartFRR, rl.Late
	probed.Release, probed.Probe, probed.Options = rl.Newest, true, rl.Options{Right: rl.BroadcastOther, Auth: rl.MD5}
	for name, s := range map[string]rl.Scenario{
		"everyday":    whole.With("loopback", "route-map", "default-route", "throttles", "idle-daemons"),
		"probed":      probed.With("redistribute-connected", "write-memory"),
		"not-covered": whole.With("ebgp", "ospfv3"),
		"ibgp":        plain.With("ibgp", "redistribute-kernel", "default-route", "recursive-static"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), 8*time.Minute)
			defer cancel()
			outcome, err := s.Run(ctx, t.Output())
			if t.Logf("%s: %s", s, outcome); err != nil {
				t.Fatalf("%v\n%s", err, outcome.Logs)
			}
			// BGP's own graceful restart matters only when bgpd restarts.
			if lost, want := outcome.With.Lost() > 0, name == "not-covered"; lost != want {
				t.Errorf("packets were lost: %t, want %t", lost, want)
			}
		})
	}
}

// r3 is as FRR leaves it: it takes opaque LSAs, and does not help.
func TestProbeFindsWhoHelps(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{Edit: func(top *lab.Topology) {
		rl.Spec(top, "r3").FRR += "router ospf\n no graceful-restart helper enable\nexit\n"
	}})
	if report := r.ospfgr("check"); !strings.Contains(report, "Protected, with 2 of 2 neighbours unverified") {
		t.Error(report)
	}
	probe := func() (string, error) { return r.X.Pillion(r.ctx, "ospfgr", "check", "--probe") }
	result := r.measure(func() (rl.Verdict, error) {
		if report, err := probe(); err == nil || !strings.Contains(report, "doubtful, "+rl.R3+" on eth2") || strings.Contains(report, "unverified") {
			return rl.Verdict{}, fmt.Errorf("r3 was not found out: %s", report)
		}
		return rl.Verdict{}, nil
	})
	if result.Lost() != 0 || r.helps("r1") {
		t.Errorf("the probe left its mark: %+v", result)
	}

	r.kill("ospfgr")
	r.must(r.X.StartPillion(r.ctx, "ospfgr"))
	r.await("x", "neighbors/neighbor[interface=eth1][address=10.0.12.1]/state/helps-this-router", "verified")
	r.await("x", "neighbors/neighbor[interface=eth2][address=10.0.23.3]/state/helps-this-router", "refused")

	r.must(r.Node("r3").Configure(r.ctx, "router ospf", "graceful-restart helper enable"))
	if report := r.out(probe()); !strings.Contains(report, "Protected: a planned restart or a crash") {
		t.Error(report)
	}
}

// The Designated Router floods the probe's grace-LSA back, and the running ospf6d flushes it at once.
func TestProbeBelowADesignatedRouter(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{OSPF: rl.OnlyOSPFv3, Right: rl.BroadcastOther})
	if report := r.out(r.X.Pillion(r.ctx, "ospfgr", "check", "--probe")); strings.Contains(report, "doubtful") {
		t.Error(report)
	}
}

func TestEveryOutputCarriesTheFindings(t *testing.T) {
	t.Parallel()
	const finding = "running but not saved: `ip route 10.99.0.0/16 blackhole table 7`"
	r := protect(t, rl.Options{})
	r.must(r.X.Configure(r.ctx, "ip route 10.99.0.0/16 blackhole table 7"))
	r.refused("check", "not covered", finding, "when: all of FRR restarts", "write memory")
	r.await("x", "state/protected", "false")
	outputs := map[string]string{"state": r.out(rl.Get(r.ctx, r.X, "state/findings")), "prepare": r.ospfgr("prepare")}
	r.ospfgr("abort")
	r.awaitNoHelper()
	r.must(r.WriteRestartScript(rl.RestartOspfd, rl.Downtime))
	if result := r.measure(func() (rl.Verdict, error) {
		outputs["restart"] = r.ospfgr("restart")
		return r.Verdict(r.ctx, "wait")
	}); result.Lost() != 0 {
		t.Errorf("the rest was not protected: %+v", result)
	}
	for name, text := range outputs {
		if !strings.Contains(text, finding) {
			t.Errorf("%s: %s", name, text)
		}
	}
	r.out(r.X.Vtysh(r.ctx, "write memory"))
	r.await("x", "state/protected", "true")
}

func TestZebraBackAlone(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{}, "restart-interval", "20")
	r.kill(lab.Zebra)
	r.must(r.X.StartFRR(r.ctx, lab.Zebra))
	r.refused("check", "restarted alone")
	r.awaitShadows(0, "root", "172.16.0.0/12")
	r.refused("check", "of ospfd's routes are not in the kernel", "pillion ospfgr restart")
	r.must(rl.Configure(r.ctx, r.X, "restart-interval", "120"))
	_, err := r.Inflict(r.ctx, rl.RestartFRR, time.Second, true)
	r.must(err)
	r.recovers()
	r.must(r.AwaitProtection(r.ctx))
}
