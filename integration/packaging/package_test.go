//go:build packaging

package packaging_test

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestInstallUpgradeAndRemoveUnderTraffic(t *testing.T) {
	t.Parallel()
	r := startRouter(t)
	untouched := r.routing()

	r.lossless("install", install(older))
	r.wantRouting("after the install", untouched)
	r.sh("pillion doctor", "test -s /usr/share/bash-completion/completions/pillion",
		"test -s /usr/share/yang/modules/pillion/pillion-ospfgr.yang", "dpkg -L pillion | grep /usr/share/man/man1/pillion.1.gz")

	r.enable()
	if routing := r.routing(); !strings.Contains(routing, "metric 4278190081") || !strings.Contains(routing, "graceful-restart helper") {
		t.Fatalf("the enabled plugin has changed too little for the removal to show anything:\n%s", routing)
	}

	r.sh(`echo 'FLAGS="--log-format json"' >/etc/default/pillion-ospfgr`, "systemctl disable --now pillion-fspc")
	r.lossless("upgrade", install(newer))
	r.awaitProtection()
	if status := r.sh("pillion status --json || true"); strings.Contains(status, older) || !strings.Contains(status, newer) {
		t.Errorf("not every daemon is of %s:\n%s", newer, status)
	}
	r.sh("pgrep -f 'pillion-ospfgr .*--log-format json$'", `test "$(systemctl is-active pillion-fspc)" = inactive`)
	r.graceful("restart after the upgrade", restartFRR)

	r.lossless("remove", "apt-get -y remove pillion")
	r.wantRouting("after the removal", untouched)
	if left := r.sh("pgrep -a pillion || true", "ls -d /run/pillion 2>/dev/null || true"); left != "" {
		t.Errorf("the removal left:\n%s", left)
	}

	r.lossless("install again", install(newer))
	r.wantRouting("after the second install", untouched)
	if got := r.sh("pillion get /ospfgr/config/restart-support"); got != "planned-and-unplanned" {
		t.Errorf("restart-support is %s: the removal lost the configuration", got)
	}

	r.enable()
	r.lossless("purge with the daemons stopped", "systemctl stop pillion-host pillion-ospfgr", "apt-get -y purge pillion")
	r.wantRouting("after the purge", untouched)
	if left := r.sh("find /etc /var/lib /run /usr -name '*pillion*'"); left != "" {
		t.Errorf("the purge left:\n%s", left)
	}
}

func TestDaemonsAreConfined(t *testing.T) {
	t.Parallel()
	r := startProtectedRouter(t)
	want := func(unit, field, value string) {
		t.Helper()
		if got := r.process(unit, field); got != value {
			t.Errorf("%s of %s is %s, want %s", field, unit, got, value)
		}
	}
	const hostCapabilities = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW | 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_CHOWN
	want("pillion-host", "CapBnd", fmt.Sprintf("%016x", hostCapabilities))
	for _, plugin := range plugins {
		name := "pillion-" + plugin
		want(name, "Uid", r.sh("id -u "+name))
		want(name, "CapBnd", fmt.Sprintf("%016x", 0))
		want(name, "NoNewPrivs", "1")
		writable := r.sh("runuser -u " + name + " -- find /run/pillion /var/lib/pillion -type d -writable 2>/dev/null || true")
		if own := fmt.Sprintf("/run/pillion/%[1]s\n/var/lib/pillion/%[1]s", plugin); writable != own {
			t.Errorf("%s may write in:\n%s", name, writable)
		}
	}

	t.Log("a plugin started by hand does not displace the unit's, nor the unit's one that was started by hand")
	r.sh("timeout 5 pillion-fspc 2>&1 | grep 'already running'", "test -L /run/pillion/fspc.sock",
		"systemctl stop pillion-fspc", "test ! -L /run/pillion/fspc.sock", "systemd-run --unit by-hand pillion-fspc")
	r.await("pillion get /fspc/config/enabled")
	r.sh("if systemctl start pillion-fspc; then exit 1; fi", "test ! -L /run/pillion/fspc.sock", "pillion get /fspc/config/enabled", "systemctl stop by-hand")
	r.await("systemctl is-active pillion-fspc && pillion get /fspc/config/enabled")

	t.Log("systemd brings a killed daemon back")
	r.lossless("kill -9 of Pillion", "systemctl kill --kill-whom main -s KILL pillion-host pillion-ospfgr")
	r.graceful("restart after that", restartFRR)

	t.Log("with an agent that does not come back, the janitor outlives the unit and removes the shadows")
	r.awaitProtection()
	r.sh("mkdir /run/systemd/system/pillion-host.service.d",
		`printf '[Service]\nRestart=no\n' >/run/systemd/system/pillion-host.service.d/test.conf`, "systemctl daemon-reload",
		`test -n "$(`+shadows+`)"`, "systemctl kill --kill-whom main -s KILL pillion-host")
	r.await(`test -z "$(` + shadows + `)" && ! pgrep pillion-janitor`)
}
