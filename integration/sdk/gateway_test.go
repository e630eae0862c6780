//go:build integration

package sdk_test

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// startApart starts a daemon as the package does: as a user of its own, in a directory of its own.
func (r router) startApart(uid uint32, name string, args ...string) process {
	r.t.Helper()
	own := router{r.t, filepath.Join(r.dir, name), uid}
	err := errors.Join(os.MkdirAll(own.dir, 0o755), os.Chown(own.dir, int(uid), int(uid)))
	for _, file := range []string{name + ".sock", name + ".metrics"} {
		_ = os.Remove(filepath.Join(r.dir, file))
		err = errors.Join(err, os.Symlink(filepath.Join(name, file), filepath.Join(r.dir, file)))
	}
	if err != nil {
		r.t.Fatal(err)
	}
	p := r.spawn(own.command("pillion-"+name, append([]string{"--run-dir", own.dir, "--state-dir", own.dir}, args...)...))
	p.Wait(r.t, "msg=ready")
	return p
}

func TestAnUnprivilegedGatewayGivesNobodyMoreThanTheyHad(t *testing.T) {
	const gateway, both, gatewayOnly = 61010, 61011, 61012
	r := newRouter(t)
	r.startApart(gateway, "gateway", "--allow-write", "user:61011,user:61012")
	gnmi := func(uid uint32, code int, want string, args ...string) {
		t.Helper()
		r.run(code, r.as(uid).command(filepath.Join(bin, "gnmi_cli"), append([]string{"-logtostderr", "-insecure", "-a", "unix://" + filepath.Join(r.dir, "gateway.sock")}, args...)...), want)
	}
	stream := r.spawn(r.command("gnmi_cli", "-logtostderr", "-insecure", "-a", "unix://"+filepath.Join(r.dir, "gateway.sock"), "-q", "*/config/interval", "-qt", "streaming", "-dt", "proto"))
	stream.Wait(t, "sync_response")
	reach := r.startApart(61013, "reach", "--allow-write", "user:61010,user:61011")
	stream.Wait(t, "json_val")
	r.startApart(61014, "fspc", "--allow-read", "user:61010", "--allow-write", "user:61011")

	set := func(plugin string) []string {
		return []string{"-set", "-proto", `update {path {elem {name: "` + plugin + `"} elem {name: "config"} elem {name: "enabled"}} val {bool_val: false}}`}
	}
	gnmi(both, 0, "example-reach", "-capabilities")
	gnmi(both, 0, "UPDATE", set("reach")...)
	reach.Wait(t, `msg="configuration committed" by="user:61011 (pid `)
	reach.Wait(t, `) via user:61010 (pid `)
	gnmi(gatewayOnly, 1, "start pillion-reach with --allow-write user:61012", set("reach")...)
	gnmi(gatewayOnly, 1, "--allow-read user:61012", "-get", "-proto", "path {}")
	gnmi(both, 1, "start pillion-fspc with --allow-write user:61010", set("fspc")...)
	r.run(0, r.as(both).pillion("metrics", "gateway"), `pillion_up{daemon="reach"} 1`)
	r.run(0, r.as(gatewayOnly).pillion("metrics", "gateway"), `pillion_up{daemon="reach"} 0`)
}

func TestPluginsOfDifferentUsersAgreeAfterBeingKilled(t *testing.T) {
	r := newRouter(t)
	fspc, reach := r.startApart(61014, "fspc"), r.startApart(61013, "reach")
	const peer = "/fspc/peers/peer[address=192.0.2.1]/config/domain"
	for _, step := range []struct{ domain, interval, decision string }{{"as1", "7", "confirm"}, {"as2", "8", "cancel"}} {
		r.run(0, r.pillion("set", "--confirm-within", "1h", peer, step.domain, "/reach/config/interval", step.interval))
		fspc.stop(syscall.SIGKILL)
		r.run(3, r.pillion("config", step.decision), "pillion-fspc died")
		fspc = r.startApart(61014, "fspc")
		reach.stop(syscall.SIGKILL)
		r.run(0, r.pillion("config", step.decision))
		reach = r.startApart(61013, "reach")
		r.run(0, r.pillion("config", "show"), "domain: as1", "interval: 7")
		r.run(1, r.pillion("config", "confirm"), "no commit is pending")
	}
}

func TestDoctorsRemediesMendTheFaults(t *testing.T) {
	r := newRouter(t)
	state := filepath.Join(daemontest.Dir(t), "it's state")
	plugin := r.start("reach", "--state-dir", state)
	r.run(0, r.pillion("set", "/reach/config/enabled", "true"))
	plugin.stop(syscall.SIGTERM)
	if err := errors.Join(os.Chmod(state, 0o777), os.Chmod(filepath.Join(state, "reach.config.json"), 0o644)); err != nil {
		t.Fatal(err)
	}
	remedies := func() (list []string) {
		var report struct {
			Checks []struct{ Result, Subject, Remedy string }
		}
		if err := json.Unmarshal([]byte(r.run(1, r.pillion("doctor", "--json", "--state-dir", state))), &report); err != nil {
			t.Fatal(err)
		}
		for _, c := range report.Checks {
			if c.Result == "fail" && (c.Subject == "reach" || c.Subject == "permissions") {
				list = append(list, c.Remedy)
			}
		}
		return list
	}
	found := remedies()
	if len(found) != 3 {
		t.Fatalf("the remedies are %q", found)
	}
	for _, remedy := range found {
		if command, ok := strings.CutPrefix(remedy, "start it: "); ok {
			r.spawn(r.command("sh", "-c", "exec "+bin+"/"+command)).Wait(t, "msg=ready")
		} else {
			r.run(0, r.command("sh", "-c", strings.TrimPrefix(remedy, "sudo ")))
		}
	}
	if left := remedies(); left != nil {
		t.Errorf("still wanted: %q", left)
	}
	r.run(0, r.pillion("get", "/reach/config/enabled"), "true")
}
