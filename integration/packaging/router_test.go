//go:build packaging

package packaging_test

import (
	"context"
	"flag"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
)

// mk/package.mk builds the package under two versions, for the upgrade.
const (
	packageDir = "../../.tools/packages"
	older      = "0.0.1"
	newer      = "0.0.2"
)

func packageName(version string) string { return "pillion_" + version + "_" + runtime.GOARCH + ".deb" }

var suite = flag.String("suite", "bookworm", "the Debian release of the images")

// image names what `scripts/image KIND` builds.
func image(kind string) string { return "pillion-" + kind + ":" + *suite }

var plugins = []string{"ospfgr", "cmcast", "fspc"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A router is x of the restart lab: a container in which systemd runs Debian's frr.service.
type router struct {
	*restartlab.Net
	t         *testing.T
	ctx       context.Context
	container *lab.Container
	// os is where systemd and Pillion run. X, where FRR runs, is the same but on SONiC.
	os *lab.Machine
}

// startSystemd boots a Debian that has FRR and no Pillion. options are more of `docker run`'s.
func startSystemd(t *testing.T, options ...string) *lab.Container {
	t.Helper()
	packages, err := filepath.Abs(packageDir)
	must(t, err)
	container, remove, err := lab.RunContainer(t.Context(), slices.Concat([]string{
		"--network", "none", "--cgroupns", "private", "--tmpfs", "/run:exec,mode=755", "--device", "/dev/net/tun",
		"--cap-add", "SYS_ADMIN", "--cap-add", "NET_ADMIN", "--cap-add", "SYS_NICE", "--cap-add", "SYS_PTRACE",
		"--security-opt", "apparmor=unconfined", "--volume", packages + ":/packages:ro",
	}, options, []string{image("systemd")})...)
	must(t, err)
	t.Cleanup(remove)
	booting, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	must(t, lab.Eventually(booting, func() error {
		if err := container.Command(booting, "systemctl", "is-active", "multi-user.target").Run(); err != nil {
			return fmt.Errorf("systemd has not booted: %w\n%s", err, container.Output(booting))
		}
		return nil
	}))
	return container
}

// logJournal has the end of a machine's journal printed if the test fails.
func logJournal(t *testing.T, m *lab.Machine) {
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.Run(context.WithoutCancel(t.Context()), "journalctl", "--lines", "150", "--output", "short-precise")
			t.Log("\n" + journal)
		}
	})
}

// startRouter returns a converged network that has no Pillion. options are as for startSystemd.
func startRouter(t *testing.T, options ...string) *router {
	t.Helper()
	return startDesign(t, restartlab.Options{}, options...)
}

// startDesign is startRouter for a variant of the network.
func startDesign(t *testing.T, design restartlab.Options, options ...string) *router {
	t.Helper()
	container := startSystemd(t, options...)
	var conf string
	var daemons []lab.Daemon
	design.Edit = func(topology *lab.Topology) {
		x := restartlab.Spec(topology, "x")
		conf, daemons, x.FRR, x.Given = x.FRR, x.Daemons, "", container
	}
	ctx, l := labtest.Start(t, restartlab.Topology(design), 20*time.Minute)
	r := &router{Net: restartlab.Attach(l, design), t: t, ctx: ctx, container: container, os: new(*l.Node("x"))}
	logJournal(t, r.os)
	must(t, r.os.WriteFile("/etc/frr/frr.conf", conf))
	for _, d := range daemons {
		r.sh("sed -i 's/^" + d + "=no/" + d + "=yes/' /etc/frr/daemons")
	}
	// After 20 s watchfrr 8.4 kills its start script, and on a busy machine the daemons then have no configuration.
	r.sh(`echo 'watchfrr_options="--restart-timeout 90"' >>/etc/frr/daemons`, restartFRR)
	must(t, r.Converge(ctx))
	return r
}

// restartFRR first forgets the earlier starts: Debian's unit allows three in three minutes.
const restartFRR = "systemctl reset-failed frr; systemctl restart frr"

// startProtectedRouter goes on to install and enable Pillion.
func startProtectedRouter(t *testing.T) *router {
	t.Helper()
	r := startRouter(t)
	r.sh(install(older))
	r.enable()
	return r
}

func install(version string) string { return "apt-get -y install /packages/" + packageName(version) }

// sh runs shell lines on the router, and returns what they print.
func (r *router) sh(lines ...string) string {
	r.t.Helper()
	out, err := r.os.Shell(r.ctx, lines...)
	must(r.t, err)
	return strings.TrimSpace(out)
}

// await runs a shell line until it succeeds.
func (r *router) await(line string) {
	r.t.Helper()
	must(r.t, lab.Eventually(r.ctx, func() error {
		_, err := r.os.Shell(r.ctx, line)
		return err
	}))
}

func (r *router) enable() {
	r.t.Helper()
	must(r.t, restartlab.Configure(r.ctx, r.os, "enabled", "true", "restart-support", "planned-and-unplanned"))
	r.awaitProtection()
}

func (r *router) awaitProtection() {
	r.t.Helper()
	must(r.t, restartlab.Await(r.ctx, r.os, "state/protected", "true"))
}

// lost runs shell lines under traffic, and returns the packets lost until the network is at rest.
func (r *router) lost(what string, lines ...string) int {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.ctx, 4*time.Minute)
	defer cancel()
	result, err := r.Measure(ctx, nil, func() (restartlab.Verdict, error) {
		_, err := r.os.Shell(ctx, lines...)
		return restartlab.Verdict{}, err
	})
	if err != nil {
		r.t.Fatalf("%s: %v", what, err)
	}
	r.t.Logf("%s: lost %d of %d", what, result.Lost(), result.Main.Sent+result.Others.Sent)
	return result.Lost()
}

func (r *router) lossless(what string, lines ...string) {
	r.t.Helper()
	if r.lost(what, lines...) != 0 {
		r.t.Fatalf("%s lost packets", what)
	}
}

// graceful requires the lines to replace ospfd, with no loss and a good verdict.
func (r *router) graceful(what string, lines ...string) {
	r.t.Helper()
	r.awaitProtection()
	// A `wait` that came before Pillion saw ospfd end would give the verdict of an earlier restart.
	replaced := `until read -r new </run/frr/ospfd.pid && [ "$new" != ` + r.sh("cat /run/frr/ospfd.pid") + ` ]; do sleep 0.2; done`
	r.lossless(what, append(lines, replaced, "pillion ospfgr wait")...)
}

// routing returns all that Pillion might change on a router.
func (r *router) routing() string {
	r.t.Helper()
	return r.sh(
		"for v in -4 -6; do ip $v route show table all; ip $v rule; done | sed 's/ nhid [0-9]*//'",
		"ip -brief link", "tc qdisc", "nft list ruleset",
		"for link in $(ls /sys/class/net); do tc filter show dev $link ingress; tc filter show dev $link egress; done",
		"vtysh -c 'show running-config'", "cat /etc/frr/frr.conf /etc/frr/daemons", "systemctl cat frr")
}

func (r *router) wantRouting(when, want string) {
	r.t.Helper()
	if diff := cmp.Diff(want, r.routing()); diff != "" {
		r.t.Fatalf("%s, the router differs (-before +after):\n%s", when, diff)
	}
}

// shadows is a shell line that prints Pillion's routes.
const shadows = "ip route show metric 4278190081"

// process returns a field of /proc/PID/status for a unit's main process.
func (r *router) process(unit, field string) string {
	r.t.Helper()
	return r.sh(fmt.Sprintf(`awk '$1 == "%s:" { print $2 }' /proc/$(systemctl show -P MainPID %s)/status`, field, unit))
}
