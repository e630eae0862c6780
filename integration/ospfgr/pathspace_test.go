//go:build integration

package ospfgr

import (
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// x's FRR runs with -N, beside a default instance that has another network
// namespace and the same file system. With no flag, the agent protects the
// first, also after its own restart, and leaves the second alone.
func TestANamedInstanceBesideTheDefaultOne(t *testing.T) {
	t.Parallel()
	for _, release := range []rl.Release{rl.FRR8, rl.FRR10} {
		t.Run(string(release), func(t *testing.T) {
			t.Parallel()
			r := build(t, rl.Options{Root: tree(t, release), Edit: func(t *lab.Topology) {
				rl.Spec(t, "x").Flags = map[lab.Daemon][]string{lab.Zebra: {"-N", "blue"}}
			}})
			r.must(r.X.WriteFile("/etc/frr/frr.conf", "router ospf\n ospf router-id 192.0.2.1\n graceful-restart helper enable\n"))
			r.shell("x", "cp /etc/frr/blue/vtysh.conf /etc/frr/",
				"unshare --net sh -ec 'for d in zebra ospfd; do /usr/lib/frr/$d -d -P 0; done' >/var/log/default.log 2>&1 </dev/null", "vtysh -b")
			other := func() string {
				picture := r.shell("x", "vtysh -c 'show running-config'")
				if release != rl.FRR8 { // It has one state file for all instances.
					picture += r.shell("x", "stat -c '%n %i %y' /var/lib/frr/*.json /run/frr/ospfd*")
				}
				return picture
			}
			before := other()

			r.must(r.Ready(r.ctx, true))
			doctor := r.doctor("x")
			if !strings.Contains(doctor, "/etc/frr/blue/frr.conf") || strings.Contains(doctor, "one state file") != (release == rl.FRR8) {
				t.Errorf("doctor says:\n%s", doctor)
			}
			r.hitless(func() (rl.Verdict, error) {
				r.kill(lab.Ospfd)
				r.await("x", "state/status", "unplanned-restart")
				r.awaitTrue("both neighbours help", func() bool { return r.helps("r1") && r.helps("r3") })
				r.kill("host")
				r.must(rl.StartHost(r.ctx, r.X))
				r.sleep(rl.Downtime)
				r.startOspfd()
				return r.Verdict(r.ctx, "wait")
			})
			if after := other(); after != before {
				t.Errorf("the default instance went from\n%s\nto\n%s", before, after)
			}
		})
	}
}
