//go:build packaging

package packaging_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
)

// manifest holds what SONiC's package manager goes by to run the container.
type manifest struct {
	Service struct {
		PreShutdown string `json:"pre-shutdown-action"`
	}
	Container struct{ Volumes []string }
}

const frrIsUp = "pillion status | grep 'ospfd staticd'"

const databaseConfig = `{
 "INSTANCES": {"redis": {"unix_socket_path": "/var/run/redis/redis.sock"}},
 "DATABASES": {
  "CONFIG_DB": {"id": 4, "separator": "|", "instance": "redis"},
  "STATE_DB": {"id": 6, "separator": "|", "instance": "redis"}}}`

// This is no SONiC, but has its shape: the package on the switch's OS, a Redis, and FRR and the
// extension each in a container with the switch's network. The steps are those of docs/sonic.md.
func TestSONiCExtension(t *testing.T) {
	t.Parallel()
	label, err := lab.Docker(t.Context(), "inspect", "--format", `{{index .Config.Labels "com.azure.sonic.manifest"}}`, image("sonic"))
	must(t, err)
	var m manifest
	must(t, json.Unmarshal([]byte(label), &m))

	// The switch is a container too, so what it shares with the extension lies outside both.
	var switchVolumes, extensionVolumes []string
	for _, volume := range append(m.Container.Volumes, "/run/redis:/run/redis") {
		source, rest, _ := strings.Cut(volume, ":")
		dir := t.TempDir()
		must(t, os.Chmod(dir, 0o755))
		switchVolumes = append(switchVolumes, "--volume", dir+":"+source)
		extensionVolumes = append(extensionVolumes, "--volume", dir+":"+rest)
	}
	r := startRouter(t, switchVolumes...)
	docker := func(args ...string) {
		t.Helper()
		_, err := lab.Docker(r.ctx, args...)
		must(t, err)
	}
	start := func(args ...string) *lab.Container {
		t.Helper()
		c, remove, err := lab.RunContainer(r.ctx, append([]string{"--network", "container:" + r.container.Name}, args...)...)
		must(t, err)
		t.Cleanup(func() {
			if t.Failed() {
				t.Log("\n" + c.Output(r.ctx))
			}
			remove()
		})
		return c
	}

	files := t.TempDir()
	for _, name := range []string{"frr.conf", "daemons"} {
		must(t, os.WriteFile(filepath.Join(files, name), []byte(r.sh("cat /etc/frr/"+name)+"\n"), 0o600))
	}
	r.sh("systemctl mask --now frr", "rm -rf /run/frr /var/lib/frr",
		"mkdir -p /etc/sonic /run/redis/sonic-db", "touch /etc/sonic/sonic_version.yml",
		"echo '"+databaseConfig+"' >/run/redis/sonic-db/database_config.json",
		"systemd-run redis-server --port 0 --unixsocket /run/redis/redis.sock --save ''")
	const redis = "redis-cli -s /run/redis/redis.sock "
	r.await(redis + "-n 4 hset 'DEVICE_METADATA|localhost' frr_mgmt_framework_config true")
	bgp := start("--pid", "container:"+r.container.Name, "--cap-add", "NET_ADMIN", "--cap-add", "SYS_ADMIN",
		"--volume", files+":/etc/router:ro", image("router"))
	r.X.Node = bgp

	r.sh(install(older), "install -D -m 644 -t /etc/systemd/system/pillion-host.service.d /usr/share/pillion/sonic/pillion-host.conf",
		"systemctl daemon-reload", "systemctl restart pillion-host", `test "$(systemctl is-active pillion-ospfgr)" = inactive`)
	extension := start(append(extensionVolumes, image("sonic"))...)
	r.await(frrIsUp)
	for _, plugin := range plugins {
		r.await("pillion get /" + plugin + "/config/enabled")
	}
	must(t, r.Converge(r.ctx))
	r.enable()

	// preShutdown returns the plugin's status after the action.
	preShutdown := func(warm, fast string) string {
		t.Helper()
		r.sh(redis+"-n 6 hset 'WARM_RESTART_ENABLE_TABLE|system' enable "+warm, redis+"-n 6 hset 'FAST_RESTART_ENABLE_TABLE|system' enable "+fast)
		docker("exec", "-t", extension.Name, m.Service.PreShutdown)
		return r.sh("pillion get /ospfgr/state/status")
	}
	if cold, fast := preShutdown("false", "false"), preShutdown("true", "true"); cold != "not-restarting" || fast != cold {
		t.Fatalf("the status is %s after a cold stop and %s in a fast reboot", cold, fast)
	}

	// A warm reboot kills the containers in this order. Here the kernel stays, and stands in for the ASIC.
	killAndStart := func() (restartlab.Verdict, error) {
		docker("kill", extension.Name)
		docker("kill", bgp.Name)
		must(t, wait.Sleep(r.ctx, restartlab.Downtime))
		must(t, extension.Start(r.ctx))
		must(t, bgp.Start(r.ctx))
		r.await(frrIsUp)
		return restartlab.Verdict{}, nil
	}
	result, err := r.Measure(r.ctx, nil, func() (restartlab.Verdict, error) {
		if status := preShutdown("true", "false"); status != "planned-restart" {
			t.Fatalf("the status is %s in a warm reboot", status)
		}
		return killAndStart()
	})
	must(t, err)
	r.sh("pillion ospfgr wait")
	control, err := r.Measure(r.ctx, nil, killAndStart)
	must(t, err)
	t.Logf("lost %d after the pre-shutdown action, and %d without it", result.Lost(), control.Lost())
	if result.Lost() != 0 || control.Lost() == 0 {
		t.Fail()
	}

	docker("stop", extension.Name)
	if left := r.sh("find /run/pillion -name 'ospfgr.sock'"); left != "" {
		t.Errorf("the plugins did not stop in good order, and left:\n%s", left)
	}
}
