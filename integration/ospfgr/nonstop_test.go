//go:build integration

package ospfgr

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// protectNonStop is protect for a network in which no router has `capability opaque` or a helper line.
func protectNonStop(t *testing.T, release rl.Release, o rl.Options, settings ...string) rig {
	t.Helper()
	o.NonStop, o.Root = true, tree(t, release)
	return protect(t, o, settings...)
}

// hidden demands a non-stop restart with no loss. Measure then demands that no neighbour left Full, and that the LSDBs agree.
func (r rig) hidden(event func() (rl.Verdict, error)) {
	r.t.Helper()
	if result := r.measure(event); result.Lost() != 0 || result.Verdict.ExitReason != "completed" || result.Verdict.Method != "non-stop" {
		r.t.Fatalf("not non-stop: %+v", result)
	}
}

func (r rig) churning(f rl.Fault) func() (rl.Verdict, error) {
	return func() (rl.Verdict, error) { return r.InflictInChurn(r.ctx, f, rl.Downtime, true) }
}

// standIn kills ospfd, and returns when the fence is up.
func (r rig) standIn() {
	r.t.Helper()
	r.kill(lab.Ospfd)
	r.awaitTrue("the fence is up", r.fenced)
}

// fenced reports whether any interface is.
func (r rig) fenced() bool {
	var set []byte
	r.must(r.X.InNetwork(func() error {
		set, _ = exec.CommandContext(r.ctx, "nft", "list set ip pillion_fence fenced").Output() // It fails if the table is gone.
		return nil
	}))
	return bytes.Contains(set, []byte("eth1"))
}

// Each network has two faults, under an external that is added every second.
func TestNonStop(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		release rl.Release
		options rl.Options
		faults  [2]rl.Fault
	}{
		"DR beside BIRD, MD5":             {rl.FRR8, rl.Options{BIRD: true, Auth: rl.MD5}, [2]rl.Fault{rl.KillOspfd, rl.FreezeOspfd}},
		"unnumbered, backup, stub":        {rl.FRR8, rl.Options{Left: rl.Unnumbered, Right: rl.BroadcastBackup, Areas: rl.Stub}, [2]rl.Fault{rl.RestartFRR, rl.FreezeOspfd}},
		"ECMP, other, ABR, key chain":     {rl.FRR10, rl.Options{Left: rl.Parallel, Right: rl.BroadcastOther, Areas: rl.TwoAreas, Auth: rl.KeyChain}, [2]rl.Fault{rl.KillZebraAndOspfd, rl.DumpOspfd}},
		"P2MP, NBMA, NSSA, password":      {rl.FRR10, rl.Options{Left: rl.PointToMultipoint, Right: rl.NBMA, Areas: rl.NSSA, Auth: rl.Password}, [2]rl.Fault{rl.RestartOspfd, rl.KillOspfd}},
		"the newest as ABR, MD5":          {rl.Newest, rl.Options{Areas: rl.TwoAreas, Auth: rl.MD5}, [2]rl.Fault{rl.KillOspfd, rl.FreezeOspfd}},
		"the newest, with OSPFv3 and BFD": {rl.Newest, rl.Options{OSPF: rl.DualStack, BFD: 300 * time.Millisecond}, [2]rl.Fault{rl.RestartFRR, rl.KillFRR}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := protectNonStop(t, c.release, c.options)
			for _, f := range c.faults {
				r.hidden(r.churning(f))
			}
		})
	}
}

// The control: the same network loses its adjacencies without Pillion. With Pillion, `check` names the method that would keep them.
func TestNonStopIsSuggested(t *testing.T) {
	t.Parallel()
	r := build(t, rl.Options{NonStop: true})
	r.must(r.Converge(r.ctx))
	lost := r.measure(r.fault(rl.KillOspfd, false)).Main.Lost()
	if resets, err := r.Resets(r.ctx); lost < 4000 || resets < 2 || err != nil {
		t.Errorf("FRR alone lost %d packets, and %d adjacencies: %v", lost, resets, err)
	}
	r.must(rl.StartPillion(r.ctx, r.X))
	r.awaitTrue("check suggests it", func() bool {
		report, err := r.X.Pillion(r.ctx, "ospfgr", "check")
		return err != nil && strings.Contains(report, "pillion set /ospfgr/config/non-stop true")
	})
	r.await("x", "state/method", "graceful-restart")
}

// Pillion starts after the network has converged, and so has seen no LSA on the wire: no external, and
// no opaque LSA, whose body FRR does not show. The router-LSAs exceed the MTU. One of x's static routes goes while ospfd is away, and another comes.
func TestNonStopOnALateStart(t *testing.T) {
	t.Parallel()
	for _, release := range []rl.Release{rl.FRR8, rl.Newest} {
		t.Run(string(release), func(t *testing.T) {
			t.Parallel()
			opaque := []string{"capability opaque"}
			r := build(t, rl.Options{
				NonStop: true, Root: tree(t, release), Externals: 2000,
				Lines: map[string][]string{"x": opaque, "r1": opaque, "r3": append(opaque, "router-info area")},
				Edit: func(t *lab.Topology) {
					for node, network := range map[string]int{"x": 201, "r3": 202} {
						spec := rl.Spec(t, node)
						spec.Setup = append(spec.Setup, fmt.Sprintf("for n in $(seq 150); do echo address add 10.%d.0.$n/32 dev lo; done | ip -batch -", network))
						spec.FRR = strings.Replace(spec.FRR, "interface eth", "interface lo\n ip ospf area 0\nexit\ninterface eth", 1)
					}
					rl.Spec(t, "x").FRR += "ip route 192.169.0.0/24 10.2.0.2\n"
				},
			})
			r.must(r.Converge(r.ctx))
			r.must(rl.StartPillion(r.ctx, r.X, "non-stop", "true"))
			r.must(r.AwaitProtection(r.ctx))
			r.hidden(func() (rl.Verdict, error) {
				r.standIn()
				r.must(r.X.Configure(r.ctx, "no ip route 192.169.0.0/24 10.2.0.2", "ip route 192.170.0.0/24 10.2.0.2"))
				r.shell("x", "sed -i s/192.169.0.0/192.170.0.0/ /etc/frr/frr.conf")
				r.shell("r3", "ip address add 10.202.1.1/32 dev lo")
				r.awaitTrue("r1 has r3's long LSA", func() bool { return strings.Contains(r.shell("r1", "ip route"), "10.202.1.1 ") })
				r.sleep(rl.Downtime)
				r.startOspfd()
				return r.Verdict(r.ctx, "wait")
			})
			if !strings.Contains(r.ask("x", "show ip ospf database opaque-area"), rl.R3) {
				t.Error("x lacks r3's opaque LSA")
			}
			if routes := r.shell("r1", "ip route"); strings.Contains(routes, "192.169.0.0") || !strings.Contains(routes, "192.170.0.0") {
				t.Errorf("r1 has the wrong static routes of x's:\n%s", r.shell("r1", "ip route show root 192.0.0.0/8"))
			}
		})
	}
}

// x translates r1's NSSA-LSAs and summarises its own external, both of which a new ospfd does only after some
// seconds. One of its areas has no neighbour, so FRR by itself would stay in restarting mode.
func TestNonStopAtABorder(t *testing.T) {
	t.Parallel()
	for _, release := range []rl.Release{rl.FRR8, rl.FRR10} {
		t.Run(string(release), func(t *testing.T) {
			t.Parallel()
			r := protectNonStop(t, release, rl.Options{
				Areas: rl.NSSA, Flows: []rl.Flow{{From: "h2", To: "h1", Address: "192.0.2.1"}, {From: "h2", To: "h3", Address: "10.2.0.2"}},
				Lines: map[string][]string{"r1": {"redistribute static"}, "x": {"summary-address 192.168.0.0/16"}},
				Edit: func(t *lab.Topology) {
					rl.Spec(t, "x").FRR += "interface eth3\n ip ospf area 9\n ip ospf passive\n ip ospf network point-to-point\nexit\n"
					rl.Spec(t, "r1").FRR += "ip route 192.0.2.0/24 10.1.0.2\n"
					rl.Spec(t, "h1").Setup = append(rl.Spec(t, "h1").Setup, "ip route add local 192.0.2.0/24 dev lo")
				},
			}, "restart-interval", "40")
			r.hidden(r.churning(rl.KillOspfd))
		})
	}
}

// Each reason to give up reaches the neighbours long before their dead interval of 16 s, and leaves no fence and no stale route.
func TestNonStopGivesUp(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		cause          func(rig)
		reason, detail string
	}{
		"a route has a better next hop": {func(r rig) {
			r.shell("r1", "ip route add "+rl.External(7).String()+" via 10.1.0.2")
			r.must(r.Node("r1").Configure(r.ctx, "router ospf", "redistribute kernel metric 1"))
		}, "topology-changed", "172.16.0.7/32 has another next hop"},
		"a new network is within a static route": {func(r rig) {
			r.shell("r3", "ip route add 172.20.1.0/24 via 10.3.0.2")
		}, "topology-changed", "172.20.1.0/24 is new"},
		"a link goes down":     {func(r rig) { r.shell("x", "ip link set eth2 down") }, "topology-changed", "eth2 went down"},
		"the plugin is killed": {func(r rig) { r.kill("ospfgr") }, "host-failure", "the plugin restarted"},
		"the plugin hangs":     {func(r rig) { r.must(r.X.Signal(r.ctx, syscall.SIGSTOP, "ospfgr")) }, "host-failure", "did not stand in"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := protectNonStop(t, rl.FRR8, rl.Options{Hello: 4, Right: rl.PointToPoint, Edit: func(t *lab.Topology) {
				rl.Spec(t, "x").FRR += "ip route 172.20.0.0/16 10.0.12.1\n"
			}})
			r.standIn()
			c.cause(r)
			// r1's own timer would have taken it to Down.
			r.awaitTrue("r1 has left Full", func() bool { return r.adjacency("r1") != "Full" })
			if state := r.adjacency("r1"); state != "Init" {
				t.Errorf("r1 has x in the state %q", state)
			}
			r.awaitTrue("the fence is gone", func() bool { return !r.fenced() })
			if r.X.Signal(r.ctx, syscall.SIGCONT, "ospfgr") != nil || !r.X.Running("ospfgr") {
				r.must(r.X.StartPillion(r.ctx, "ospfgr"))
			}
			r.await("x", "last-restart/state/exit-reason", c.reason)
			if v := r.verdict(c.reason); !strings.Contains(v.Detail, c.detail) {
				t.Errorf("the verdict is %+v", v)
			}
			r.awaitShadows(0, "10.1.0.0/24")
		})
	}
}

// The host agent dies or hangs with the new ospfd's adjacencies at the gate. The fence goes by itself,
// and the LSA that Pillion had acknowledged reaches ospfd and the other neighbour.
func TestNonStopLosesNoLSA(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			r := protectNonStop(t, rl.Newest, rl.Options{Hello: 3, Right: rl.PointToPoint})
			r.standIn()
			r.dropOSPF("r1", "@nh,168,8 4")
			r.shell("r3", "ip route add 172.20.1.0/24 via 10.3.0.2")
			r.awaitTrue("Pillion has acknowledged", func() bool {
				return strings.Contains(r.ask("r3", "show ip ospf database"), "172.20.1.0") &&
					strings.Contains(r.ask("r3", "show ip ospf neighbor json"), `"linkStateRetransmissionListCounter":0`)
			})
			r.startOspfd()
			r.awaitTrue("ospfd waits at the gate", func() bool { return strings.Count(r.ask("x", "show ip ospf neighbor"), "Loading") == 2 })
			r.must(r.X.Signal(r.ctx, signal, "host"))
			r.awaitTrue("the fence is gone", func() bool { return !r.fenced() })
			r.nft("r1", "delete table ip lab")
			r.awaitTrue("r1 has the route", func() bool { return strings.Contains(r.shell("r1", "ip route"), "172.20.1.0") })
			r.eventually(func() error { return r.CompareLSDBs(r.ctx) })
		})
	}
}

// A stop without `prepare` is meant, and a virtual link makes the restart a graceful one.
func TestNonStopIsNotUsed(t *testing.T) {
	t.Parallel()
	t.Run("a deliberate stop", func(t *testing.T) {
		t.Parallel()
		r := protectNonStop(t, rl.FRR8, rl.Options{})
		r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd))
		r.fellBack("shut-down")
	})
	t.Run("a virtual link", func(t *testing.T) {
		t.Parallel()
		r := protect(t, rl.Options{Areas: rl.VirtualLink}, "non-stop", "true")
		r.refused("check", "not be non-stop: Pillion does not stand in on a virtual link")
		r.kill(lab.Ospfd)
		r.awaitTrue("r3 helps", func() bool { return r.helps("r3") })
		r.await("x", "state/method", "graceful-restart")
	})
}
