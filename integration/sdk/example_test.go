//go:build integration

package sdk_test

import (
	"errors"
	"fmt"
	"go/build"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/endpoint"
)

const example = "../../examples/reach"

func TestTheExampleIsASmallModuleThatUsesOnlyTheSDK(t *testing.T) {
	router{t: t}.run(0, exec.Command("head", "-n", "1", example+"/go.mod"), "module example.com/reach")
	for _, dir := range []string{example, example + "/model"} {
		pkg, err := build.ImportDir(dir, 0)
		if err != nil || dir == example && !slices.Contains(pkg.Imports, "github.com/pillion-net/pillion/sdk") {
			t.Fatalf("%s imports %v; %v", dir, pkg.Imports, err)
		}
		for _, name := range pkg.Imports {
			if within, ours := strings.CutPrefix(name, "github.com/pillion-net/pillion/"); ours && !strings.HasPrefix(within, "sdk") {
				t.Errorf("%s imports %s", dir, name)
			}
		}
	}
	if source, err := os.ReadFile(example + "/main.go"); err != nil || strings.Count(string(source), "\n") > 120 {
		t.Errorf("main.go has %d lines; %v", strings.Count(string(source), "\n"), err)
	}
}

// This follows docs/writing-a-plugin.md.
func TestTheExampleWorks(t *testing.T) {
	r := newRouter(t)
	// An address of its own, so that no other test's server can take the port once it is closed.
	service, err := net.Listen("tcp", "127.61.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer service.Close()
	plugin := r.start("reach")
	const web = "/reach/targets/target[name=web]"
	watch := r.spawn(r.pillion("watch", "/reach/targets"))

	r.run(1, r.pillion("set", web+"/config", `{"address": "224.0.0.1", "port": 1}`), web+"/config/address: TCP needs a unicast address")
	r.run(0, r.pillion("set", web+"/config", fmt.Sprintf(`{"address": "127.61.0.1", "port": %d}`, service.Addr().(*net.TCPAddr).Port)))
	r.run(1, r.pillion("get", web+"/state/reachable"), "no such data") // not enabled yet
	enable := r.pillion("config", "apply", "--merge", "-")
	enable.Stdin = strings.NewReader("reach:\r\n  config: {enabled: true, interval: 1}\r\n")
	r.run(0, enable, "Applied 2 changes.")
	watch.Wait(t, web+"/state/reachable  true")

	service.Close()
	plugin.Wait(t, "connection refused")
	watch.Wait(t, web+"/state/reachable  false")
	r.run(0, r.pillion("status"), "reach degraded true", "targets checked: 1", "web: dial tcp")
	r.run(0, r.pillion("delete", web))
	watch.Wait(t, web+"  (deleted)")
	r.run(0, r.pillion("status"), "reach ok true")

	r.run(1, r.command("pillion-reach", "--run-dir", r.dir, "--state-dir", r.dir), fmt.Sprint("as process ", plugin.cmd.Process.Pid))
	if a, b := watch.stop(syscall.SIGINT), plugin.stop(syscall.SIGTERM); a != 0 || b != 0 {
		t.Errorf("the watch exited %d and the plugin %d", a, b)
	}
}

func TestAFullDiskRefusesASetAndLosesNothing(t *testing.T) {
	r := newRouter(t)
	// The small disk is in a mount namespace that ends with the plugin.
	cmd := r.command("sh", "-c", `mkdir disk && mount -t tmpfs -o size=64k tmpfs disk && exec "$0" --run-dir . --state-dir disk`, filepath.Join(bin, "pillion-reach"))
	cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
	r.spawn(cmd).Wait(t, "msg=ready")
	disk := fmt.Sprintf("/proc/%d/cwd/disk/", cmd.Process.Pid)
	r.run(0, r.pillion("set", "/reach/config/interval", "7"))
	if err := os.WriteFile(disk+"filler", make([]byte, 1<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the disk did not fill: %v", err)
	}
	r.run(1, r.pillion("set", "/reach/config/interval", "8"), "no space left on device")
	r.run(0, r.pillion("get", "/reach/config/interval"), "7")
	r.run(0, r.command("cat", disk+"reach.config.json"), `"interval": 7`)
	r.run(0, r.command("rm", disk+"filler"))
	r.run(0, r.pillion("set", "/reach/config/interval", "8"))
}

// A client sets two leaves to one rising number, as fast as it can, while the plugin is killed.
func TestEveryAcknowledgedSetSurvivesKill9Whole(t *testing.T) {
	r := newRouter(t)
	conn, err := endpoint.Dial(r.dir, "reach")
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	set := func(n int) error {
		config := fmt.Sprintf(`{"reach": {"config": {"interval": %d}, "targets": {"target": [{"name": "a", "config": {"address": "127.0.0.1", "port": %[1]d}}]}}}`, n)
		_, err := gnmi.NewGNMIClient(conn).Set(t.Context(), &gnmi.SetRequest{
			Replace: []*gnmi.Update{{Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte(config)}}}},
		})
		return err
	}
	number := func(path string) int {
		n, _ := strconv.Atoi(strings.TrimSpace(r.run(0, r.pillion("get", path))))
		return n
	}
	plugin := r.start("reach")
	for round := range 10 {
		acknowledged, victim := 1, plugin.cmd.Process
		daemontest.Eventually(t, "the client to reconnect", func() bool { return set(acknowledged) == nil })
		for ; acknowledged < 3600 && set(acknowledged+1) == nil; acknowledged++ {
			if acknowledged == 1+round {
				// Not at once: each round's kill should land elsewhere in the next Set.
				time.AfterFunc(time.Duration(round)*300*time.Microsecond, func() { _ = victim.Kill() })
			}
		}
		plugin.stop(syscall.SIGKILL)
		r.run(3, r.pillion("get", "/reach"), "pillion-reach died")
		plugin = r.start("reach")
		interval, port := number("/reach/config/interval"), number("/reach/targets/target[name=a]/config/port")
		if interval != port || interval != acknowledged && interval != acknowledged+1 {
			t.Fatalf("%d was acknowledged, and the plugin came back with %d and %d", acknowledged, interval, port)
		}
	}
}
