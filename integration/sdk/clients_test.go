//go:build integration

package sdk_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

const interval = `elem {name: "reach"} elem {name: "config"} elem {name: "interval"}`

func TestGnmiCliOverMutualTLS(t *testing.T) {
	r, ca := newRouter(t), daemontest.NewAuthority(t)
	plugin := r.start("reach", ca.Issue(t, "router").Flags("--listen", "127.0.0.1:0", "--allow-write", "cert:admin", "--allow-read", "cert:monitor")...)
	address := plugin.Address(t, "--listen")
	as := func(name string) func(...string) *exec.Cmd {
		id := ca.Issue(t, name)
		return func(args ...string) *exec.Cmd {
			return r.command("gnmi_cli", slices.Concat([]string{"-logtostderr", "-a", address, "-ca_crt", ca.CertFile, "-client_crt", id.CertFile, "-client_key", id.KeyFile}, args)...)
		}
	}
	admin, monitor := as("admin"), as("monitor")
	set := func(value string) []string {
		return []string{"-set", "-proto", "update {path {" + interval + "} val {" + value + "}}"}
	}

	r.run(0, monitor("-capabilities"), `name: "example-reach"`, "supported_encodings: JSON_IETF")
	r.run(0, admin(set("uint_val: 7")...), "op: UPDATE")
	r.run(1, admin(set("uint_val: 0")...), "InvalidArgument", "/reach/config/interval", "1..3600")
	r.run(1, monitor(set("uint_val: 8")...), "PermissionDenied")
	r.run(1, as("stranger")("-capabilities"), "PermissionDenied")
	r.run(0, monitor("-get", "-proto", "path {"+interval+"} encoding: PROTO"), "uint_val: 7")
	r.run(0, monitor("-get", "-proto", "encoding: JSON_IETF"), `{\"example-reach:reach\":{\"config\":{\"enabled\":false,\"interval\":7}}}`)
	r.run(0, monitor("-q", "reach/config", "-t", "r1"), `"r1": { "reach": { "config": {`, `"interval":`)
	if out := r.run(0, monitor("-q", "reach/*/interval", "-qt", "polling", "-pi", "10ms", "-c", "3")); strings.Count(out, `"interval"`) != 3 {
		t.Errorf("three polls gave %s", out)
	}

	stream := r.spawn(monitor("-dt", "single", "-proto", "subscribe {prefix {} encoding: PROTO subscription {mode: ON_CHANGE path {"+interval+"}}}"))
	stream.Wait(t, "reach/config/interval, 7")
	r.run(0, r.pillion(ca.Issue(t, "admin").Flags("--remote", address, "set", "/reach/config/interval", "9")...))
	stream.Wait(t, "reach/config/interval, 9")
	plugin.Wait(t, `by="cert:admin (from 127.0.0.1:`)
	plugin.Wait(t, "path=/reach/config/interval before=7 after=9")

	r.run(0, r.command("gnmi_cli", "-logtostderr", "-insecure", "-a", "unix://"+filepath.Join(r.dir, "reach.sock"), "-q", "reach/config/interval", "-dt", "proto"), `json_val: "9"`)
}

func TestLocalUsersOfAPlugin(t *testing.T) {
	const reader, writer, stranger = 61001, 61002, 61003
	r := newRouter(t)
	plugin := r.start("reach")
	r.run(3, r.as(reader).pillion("get", "/reach"), "you may not use", "sudo")
	plugin.stop(syscall.SIGTERM)

	plugin = r.start("reach", "--allow-read", "user:61001", "--allow-write", "group:61002")
	for uid, codes := range map[uint32][2]int{reader: {0, 1}, writer: {0, 0}, stranger: {1, 1}} {
		user := r.as(uid)
		r.run(codes[0], user.pillion("get", "/reach"))
		r.run(codes[0], user.pillion("metrics", "reach"))
		r.run(codes[1], user.pillion("set", "/reach/config/interval", "5"))
	}
	plugin.Wait(t, `msg="configuration changed" by="user:61002 (pid `)
	plugin.Wait(t, `msg="call refused" method=/gnmi.gNMI/Set by="user:61001 (pid `)
	if info, err := os.Stat(filepath.Join(r.dir, "reach.config.json")); err != nil || info.Mode() != 0o600 {
		t.Errorf("the stored configuration: %v, %v", info, err)
	}
}
