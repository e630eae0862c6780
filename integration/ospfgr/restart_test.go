//go:build integration

package ospfgr

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// Each fault, with the daemons away for twice the dead interval, loses no
// packet with Pillion, and the neighbours keep their links to the router. The
// control, without Pillion, loses both.
func TestZeroLoss(t *testing.T) {
	t.Parallel()
	for _, f := range rl.Faults {
		for _, pillion := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/pillion=%t", f, pillion), func(t *testing.T) {
				t.Parallel()
				r := build(t, rl.Options{})
				r.must(r.Ready(r.ctx, pillion, "restart-interval", "1800"))
				dropped := map[string]bool{}
				event := func() (v rl.Verdict, err error) {
					done := make(chan struct{})
					go func() {
						defer close(done)
						v, err = r.Inflict(r.ctx, f, rl.Downtime, pillion)
					}()
					for {
						for _, node := range []string{"r1", "r3"} {
							dropped[node] = dropped[node] || !r.linked(node)
						}
						select {
						case <-done:
							return v, err
						case <-time.After(250 * time.Millisecond):
						}
					}
				}
				if pillion {
					r.hitless(event)
					r.awaitNoHelper() // by the flush: the grace period outlasts the test
					r.must(r.staleRoute())
				} else if lost := r.measure(event).Main.Lost(); lost < 4000 {
					t.Errorf("FRR alone lost only %d packets", lost)
				}
				if dropped["r1"] == pillion || dropped["r3"] == pillion {
					t.Errorf("neighbours that dropped their link: %v", dropped)
				}
			})
		}
	}
}

// One cell of `make matrix` for each network type, authentication, kind of area,
// neighbour and release. The controls are in the matrix.
func TestVariants(t *testing.T) {
	t.Parallel()
	withAPI := func(t *lab.Topology) { rl.Spec(t, "x").Flags = map[lab.Daemon][]string{lab.Ospfd: {"-a"}} }
	for name, v := range map[string]struct {
		rl.Options
		fault rl.Fault
		frr10 bool
	}{
		"unnumbered,backup,stub,password": {Options: rl.Options{Left: rl.Unnumbered, Right: rl.BroadcastBackup, Areas: rl.Stub, Auth: rl.Password}},
		"ecmp,other,abr,md5,api":          {Options: rl.Options{Left: rl.Parallel, Right: rl.BroadcastOther, Areas: rl.TwoAreas, Auth: rl.MD5, Edit: withAPI}},
		"bird":                            {Options: rl.Options{BIRD: true}},
		"frr10,key-chain":                 {Options: rl.Options{Auth: rl.KeyChain}, frr10: true},
		"frr10,p2mp,nbma,nssa": {
			Options: rl.Options{Left: rl.PointToMultipoint, Right: rl.NBMA, Areas: rl.NSSA}, fault: rl.RestartFRR, frr10: true,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if v.frr10 {
				v.Root = tree(t, rl.FRR10)
			}
			r := protect(t, v.Options)
			r.out(r.Write())
			r.hitless(r.fault(cmp.Or(v.fault, rl.KillOspfd), true))
		})
	}
}

// The plugin, and then the host agent, are killed while ospfd is away. Each
// picks the restart up, and no packet is lost.
func TestSidecarsRestartInTheMiddle(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r.hitless(func() (rl.Verdict, error) {
		r.kill(lab.Ospfd)
		r.awaitTrue("both neighbours help", func() bool { return r.helps("r1") && r.helps("r3") })
		r.await("x", "state/phase", "away")
		r.kill("ospfgr")
		r.sleep(2 * time.Second)
		r.must(r.X.StartPillion(r.ctx, "ospfgr"))
		r.await("x", "state/status", "unplanned-restart")
		r.kill("host")
		r.sleep(5 * time.Second) // longer than shadows outlive an agent outside a restart
		r.must(rl.StartHost(r.ctx, r.X))
		r.startOspfd()
		return r.Verdict(r.ctx, "wait")
	})
}

// A static route and its LSA are kept for a staticd that comes back after ospfd.
// One that went before ospfd did is announced again, which FRR alone never does.
func TestRedistributedRoutes(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r.hitless(func() (rl.Verdict, error) {
		r.ospfgr("prepare")
		r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd))
		r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Staticd, lab.Zebra))
		r.must(r.X.StartFRR(r.ctx, lab.Zebra, lab.Ospfd))
		v, err := r.Verdict(r.ctx, "wait")
		r.sleep(rl.Downtime)
		r.must(r.X.StartFRR(r.ctx, lab.Staticd))
		return v, err
	})

	r.ospfgr("prepare")
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Staticd))
	r.awaitTrue("r1 has lost the static route", func() bool { return r.shell("r1", "ip route show "+rl.StaticPrefix) == "" })
	r.must(r.AwaitRest(r.ctx))
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd))
	r.must(r.X.StartFRR(r.ctx, lab.Staticd, lab.Ospfd))
	r.recovers()
}

// A script sees each status over gNMI, and a second restart may follow the
// first at once, as may a crash. A Designated Router is one afterwards too.
func TestRestartsInARow(t *testing.T) {
	t.Parallel()
	// r3 is given the higher priority, so x would lose a new election.
	r := protect(t, rl.Options{Right: rl.BroadcastDR})
	r.must(r.Node("r3").Configure(r.ctx, "interface eth1", "ip ospf priority 200"))
	r.must(r.AwaitRest(r.ctx))

	watch := r.X.Command(r.ctx, "pillion", "watch", "/ospfgr/state/status")
	pipe, err := watch.StdoutPipe()
	r.must(err)
	r.must(watch.Start())
	t.Cleanup(func() { _, _ = watch.Cancel(), watch.Wait() })
	statuses := bufio.NewScanner(pipe)
	expect := func(want ...string) {
		for _, status := range want {
			if !statuses.Scan() || !strings.HasSuffix(statuses.Text(), " "+status) {
				t.Fatalf("gNMI gave %q, want %s", statuses.Text(), status)
			}
		}
	}
	expect("not-restarting")

	r.hitless(func() (v rl.Verdict, err error) {
		for _, f := range []rl.Fault{rl.RestartOspfd, rl.RestartOspfd, rl.KillOspfd} {
			if !f.Planned() {
				r.must(r.AwaitProtection(r.ctx))
			}
			if v, err = r.Inflict(r.ctx, f, time.Second, true); err != nil || v.ExitReason != "completed" {
				break
			}
		}
		return v, err
	})
	expect("planned-restart", "not-restarting", "planned-restart", "not-restarting", "unplanned-restart", "not-restarting")
	if out := r.ask("r3", "show ip ospf interface eth1 json"); !strings.Contains(out, `"drId":"`+rl.X) {
		t.Errorf("x is no longer the DR:\n%s", out)
	}
}

// With two broadcast interfaces, and one neighbour that misses the first two
// grace-LSAs: tshark finds each interface's own address in its LSAs and in their
// flush, and repeats only until the acknowledgment.
func TestGraceLSAsOnTheWire(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{Left: rl.BroadcastBackup, Right: rl.BroadcastDR})
	const capture = "/var/tmp/ospf.pcapng"
	r.must(r.X.Spawn(r.ctx, "capture", "dumpcap", "-q", "-i", "any", "-f", "ip proto 89", "-w", capture))
	r.awaitTrue("the capture runs", func() bool { return strings.Contains(r.X.Logs(5), "File: "+capture) })
	r.dropOSPF("r3", "@nh,168,8 4 numgen inc mod 1000000 lt 2")

	r.hitless(r.fault(rl.KillOspfd, true))
	r.awaitNoHelper()
	r.must(r.X.Stop(r.ctx, syscall.SIGINT, "capture"))

	out := r.out(r.X.Run(r.ctx, "tshark", "-r", capture, "-T", "fields", "-E", "occurrence=l",
		"-Y", "ospf.msg == 4 && ospf.v2.grace && ip.src in {10.0.12.2, 10.0.23.2}",
		"-e", "ip.src", "-e", "ospf.v2.grace.ip", "-e", "ospf.v2.grace.reason", "-e", "ospf.lsa.age", "-e", "_ws.malformed"))
	live, flushed := map[string]int{}, map[string]int{}
	for line := range strings.Lines(out) {
		f := strings.Fields(line)
		switch {
		case len(f) != 4:
			t.Errorf("tshark: %s", line)
		case f[3] == "3600" && f[0] == f[1]:
			flushed[f[0]]++
		case f[3] == "3600" || f[0] != f[1]:
			// FRR keeps one grace-LSA for the area, and may offer it on either link.
			if len(flushed) == 0 && live["10.0.23.2"] < 3 {
				t.Errorf("another interface's address: %s", line)
			}
		case f[2] != "0":
			t.Errorf("a crash gave a reason: %s", line)
		default:
			live[f[0]]++
		}
	}
	// Unacknowledged, it would have been sent some twenty times.
	if live["10.0.12.2"] < 1 || live["10.0.23.2"] < 3 || live["10.0.23.2"] > 12 || len(flushed) != 2 {
		t.Errorf("grace-LSAs %v, flushes %v:\n%s", live, flushed, out)
	}
}

// `check` and `prepare` name the neighbour that stands in the way and what to
// type. An aborted or failed preparation leaves nobody helping and loses nothing,
// and a later one works, however the operator then stops ospfd.
func TestCheckPrepareAbort(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r1 := r.Node("r1")
	r.hitless(func() (rl.Verdict, error) {
		r.must(r1.Configure(r.ctx, "router ospf", "no graceful-restart helper enable"))
		r.refused("prepare", rl.R1+" on eth1 did not acknowledge", "graceful-restart helper enable")
		r.verdict("not-acknowledged")
		r.refused("check", "doubtful, "+rl.R1+" on eth1")
		r.awaitNoHelper()

		r.must(r1.Configure(r.ctx, "router ospf", "graceful-restart helper enable"))
		r.ospfgr("prepare")
		if !r.helps("r1") || !r.helps("r3") {
			t.Error("prepare returned before the neighbours helped")
		}
		r.ospfgr("abort")
		r.verdict("aborted")
		r.awaitNoHelper()

		r.must(r.X.WriteFile("/run/lab/restart.sh", "echo no such unit >&2; exit 5\n"))
		r.refused("restart", "exit status 5", "no such unit")
		r.verdict("aborted")
		r.awaitNoHelper()

		r.ospfgr("prepare")
		r.must(r.X.Stop(r.ctx, syscall.SIGINT, lab.Ospfd))
		r.sleep(rl.Downtime)
		r.startOspfd()
		return r.Verdict(r.ctx, "wait")
	})
}

// The demo needs nothing but the binaries, and keeps its contract.
func TestDemo(t *testing.T) {
	t.Parallel()
	dir, err := lab.BinDir()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), filepath.Join(dir, "pillion"), "demo", "ospfgr", "--json")
	cmd.Dir, cmd.Env = t.TempDir(), []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	var got map[string]json.Number
	lines := slices.Collect(strings.Lines(string(out)))
	_ = json.Unmarshal([]byte(lines[len(lines)-1]), &got) // Not every member is a number.
	sent, _ := got["sent"].Int64()
	without, _ := got["lost_without"].Int64()
	if sent < 8000 || got["lost_with"] != "0" || without < 4000 {
		t.Errorf("%s", out)
	}
}
