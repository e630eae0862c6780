//go:build packaging

package packaging_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
)

const killOspfd = "kill -9 $(cat /run/frr/ospfd.pid)"

func TestRestartsUnderSystemdLoseNothing(t *testing.T) {
	t.Parallel()
	r := startProtectedRouter(t)
	r.graceful("systemctl restart frr", restartFRR)
	if !r.askedForHelp() {
		t.Error("r1 shows no grace-LSA after a restart, so its absence after a stop shows nothing")
	}
	// Debian's scripts leave the old daemons running, for the operator or needrestart to restart.
	r.graceful("reinstall frr, then restart it", "dpkg -i /opt/frr.deb", restartFRR)
	r.graceful("pillion ospfgr restart", "systemctl reset-failed frr", "pillion ospfgr restart")
	r.graceful("kill -9 ospfd, for watchfrr to restart", killOspfd)
	r.graceful("prepare, stop, start", "pillion ospfgr prepare", "systemctl stop frr", "sleep 8", "systemctl reset-failed frr", "systemctl start frr")
	// A stop in which staticd's routes always go before ospfd has been told, unless the hook told it.
	r.sh("mkdir /run/systemd/system/frr.service.d", `printf '[Service]\nExecStop=\nExecStop=-/usr/lib/frr/watchfrr.sh stop staticd\n`+
		`ExecStop=/bin/sleep 1\nExecStop=/usr/lib/frr/frrinit.sh stop\n' >/run/systemd/system/frr.service.d/test.conf`, "systemctl daemon-reload")
	r.graceful("systemctl restart frr, staticd first", restartFRR)
	r.graceful("restart FRR and Pillion together", restartFRR+" pillion-host pillion-ospfgr")

	// The hook's log has the findings of `check`.
	r.sh("vtysh -c configure -c 'ip route 10.99.0.0/16 blackhole'", restartFRR)
	r.await("journalctl -u pillion-prestop@frr | grep 'running but not saved.*10.99.0.0/16'")
}

// The router has OSPFv3, BFD and BGP too. The last restart is the control.
func TestAWholeRouterUnderSystemdLosesNothing(t *testing.T) {
	t.Parallel()
	r := startDesign(t, restartlab.WholeRouter(restartlab.FRR8), "--sysctl", "net.ipv6.conf.all.disable_ipv6=0", "--sysctl", "net.ipv6.conf.default.disable_ipv6=0")
	r.sh(install(older))
	must(t, r.AgeBGP(r.ctx))
	r.enable()
	r.graceful("systemctl restart frr", restartFRR)
	r.graceful("kill -9 of every daemon, for watchfrr to restart", "pkill -9 -x 'zebra|mgmtd|staticd|ospfd|ospf6d|bgpd|bfdd'")
	r.graceful("pillion ospfgr restart", "systemctl reset-failed frr", "pillion ospfgr restart")
	if *suite != "bookworm" { // FRR 8 cannot be prepared without zebra.
		r.graceful("kill -9 zebra, for watchfrr to restart all", "pkill -9 -x zebra")
	}
	must(t, restartlab.Configure(r.ctx, r.os, "enabled", "false"))
	if r.lost("systemctl restart frr, disabled", restartFRR) == 0 {
		t.Error("a restart without Pillion lost nothing, so the test shows nothing")
	}
}

// The controls, which also show that the hook never stands in the way of a restart.
func TestRestartsWithoutPillionLosePackets(t *testing.T) {
	t.Parallel()
	r := startRouter(t)
	lossy := func(what string, lines ...string) {
		t.Helper()
		if r.lost(what, lines...) == 0 {
			t.Errorf("%s lost nothing, so the tests with Pillion show nothing", what)
		}
	}
	r.sh(install(older))
	lossy("kill -9 ospfd, disabled", killOspfd)
	lossy("systemctl restart frr, disabled", restartFRR)

	r.enable()
	// The restart must get past the frozen plugin before systemd's watchdog replaces that.
	lossy("systemctl restart frr, with the plugin frozen", "systemctl kill -s STOP pillion-ospfgr", restartFRR, "systemctl kill -s CONT pillion-ospfgr")
	r.sh("journalctl -u pillion-prestop@frr | grep 'does not answer'")

	r.awaitProtection()
	lossy("systemctl restart frr, with the hook masked", "systemctl mask --now pillion-prestop@frr", restartFRR)
}

func TestStopAndShutdownAnnounceNoRestart(t *testing.T) {
	t.Parallel()
	r := startProtectedRouter(t)
	wantWithdrawal := func(what string) {
		t.Helper()
		must(t, lab.Eventually(r.ctx, func() error {
			routes, err := restartlab.Routes(r.ctx, r.Node("r1"), "proto", "ospf")
			if err == nil && len(routes) > 0 {
				err = fmt.Errorf("after the %s, r1 still has %d routes through x", what, len(routes))
			}
			if r.askedForHelp() {
				t.Fatalf("the %s sent a grace-LSA", what)
			}
			return err
		}))
	}

	r.sh("systemctl stop frr")
	wantWithdrawal("stop")
	r.await(`test -z "$(` + shadows + `)"`)

	r.sh("systemctl reset-failed frr", "systemctl start frr")
	must(t, r.Converge(r.ctx))
	r.awaitProtection()
	r.sh("systemctl is-active pillion-prestop@frr")

	// Holding x's network keeps its links up, so that r1 has only OSPF to learn from.
	network, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", r.X.PID()))
	must(t, err)
	defer network.Close()
	_, err = lab.Docker(r.ctx, "stop", "-t", "120", r.container.Name)
	must(t, err)
	wantWithdrawal("shutdown")
}

// askedForHelp reports whether r1 has a grace-LSA. It keeps even a flushed one for a minute.
func (r *router) askedForHelp() bool {
	r.t.Helper()
	lsdb, err := r.Node("r1").Vtysh(r.ctx, "show ip ospf database opaque-link")
	must(r.t, err)
	return strings.Contains(lsdb, "Grace-LSA")
}
