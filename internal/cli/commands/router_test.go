package commands

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/gateway"
	"github.com/pillion-net/pillion/internal/testplugin"
)

// throughGateway makes certificates with "tls init", starts a gateway with them, and returns its client noc.
func throughGateway(t *testing.T, dir string) shell {
	pki := filepath.Join(t.TempDir(), "pki")
	local(t, dir).says(0, "pillion-gateway --listen", "tls", "init", pki, "--router", "r1.example.net,127.0.0.1")
	local(t, dir).says(0, "pillion --remote", "tls", "init", pki, "--client", "noc")
	as := func(name string) daemontest.Identity {
		return daemontest.Identity{CertFile: filepath.Join(pki, name+".pem"), KeyFile: filepath.Join(pki, name+".key"), CAFile: filepath.Join(pki, "ca.pem")}
	}
	flags := as("r1.example.net").Flags("--listen", "127.0.0.1:0", "--allow-write", "cert:noc,cert:r1.example.net")
	g := daemontest.Start(t, dir, flags, func(ctx context.Context, args []string, logs io.Writer) error {
		return daemon.Run(ctx, gateway.Spec(), args, logs)
	})
	remote := []string{"--remote", g.Logs.Address(t, "--listen"), "--run-dir", t.TempDir()}
	shell{t, as("r1.example.net").Flags(remote...)}.run(cli.ExitUnreachable, "status") // a router is no client
	noc := shell{t, as("noc").Flags(remote...)}
	noc.run(0, "status", "--tls-server-name", "r1.example.net")
	return noc
}

func TestTheRouterIsManagedAsOne(t *testing.T) {
	for name, connect := range map[string]func(*testing.T, string) shell{"local": local, "gateway": throughGateway} {
		t.Run(name, func(t *testing.T) {
			dir := testplugin.Start(t).Dir
			fspc := testplugin.StartIdle(t, dir)
			sh := connect(t, dir)
			both := func(value string) {
				t.Helper()
				sh.prints("/fspc/config/enabled    "+value+"\n/widget/config/enabled  "+value+"\n", "get", "/*/config/enabled")
			}
			sh.says(0, `},"widget":{"config":`, "get", "/", "--json")
			const enable = "fspc: {config: {enabled: true}}\nwidget: {config: {enabled: true, note: %}}"
			sh.says(cli.ExitFailed, "no plugin keeps the change", "config", "apply", file(t, "f", strings.Replace(enable, "%", testplugin.Fail, 1)))
			both("false")
			sh.says(0, "unless you run", "config", "apply", "--confirm-within", "5m", file(t, "f", strings.Replace(enable, "%", "x", 1)))
			both("true")
			sh.says(0, `"pending_commit":{"id":`, "status", "--json")
			sh.says(cli.ExitFailed, "waits to be confirmed", "delete", "/widget")
			sh.prints("", "config", "cancel")
			both("false")
			sh.run(0, "set", "--confirm-within", "5m", "/fspc/config/enabled", "true", "/widget/config/enabled", "true")
			sh.prints("", "config", "confirm")
			sh.says(cli.ExitFailed, "no commit is pending", "config", "confirm")
			both("true")

			if err := fspc.Stop(); err != nil {
				t.Fatal(err)
			}
			for _, args := range [][]string{{"config", "show"}, {"get", "/"}} {
				if out := sh.run(cli.ExitUnreachable, args...); !strings.Contains(out, "fspc is left out") || !strings.Contains(out, "widget") {
					t.Errorf("%s printed %s", args, out)
				}
			}
			local(t, dir).says(cli.ExitFailed, `{"result":"fail","subject":"fspc"`, "doctor", "--json")
		})
	}
}

func TestABackupRestoresOnAnotherRouter(t *testing.T) {
	old, as := remoteWidget(t, daemontest.Dir(t))
	stored := filepath.Join(old.Dir, "widget.config.json")
	as("admin").run(0, "config", "apply", file(t, "f", sample))
	as("monitor").says(cli.ExitFailed, "needs write access", "config", "show", "--secrets")
	for _, backup := range []string{file(t, "backup", as("admin").run(0, "config", "show", "--secrets")), stored} {
		w := testplugin.Start(t)
		local(t, w.Dir).run(0, "config", "apply", backup)
		got, _ := os.ReadFile(filepath.Join(w.Dir, "widget.config.json"))
		if want, err := os.ReadFile(stored); err != nil || string(got) != string(want) || !strings.Contains(string(got), "007") {
			t.Errorf("%s restored %s, want %s", backup, got, want)
		}
	}
	old.Logs.Wait(t, `msg="secrets read" by="cert:admin`)
	as("admin").says(cli.ExitFailed, "up to version 1", "config", "apply", file(t, "f", `{"version":2,"data":{"widget":{}}}`))
	as("admin").run(0, "config", "apply", file(t, "widget.config.json", `{"version":1,"data":{}}`))
	as("admin").prints("widget: {}\n", "config", "show")
}

func TestNoNameSteersTheTerminal(t *testing.T) {
	const name = "a\n\x1b[2Jb"
	w := testplugin.Start(t)
	odd := filepath.Join(w.Dir, name)
	for _, args := range [][]string{
		{"get", "/widget/rules/rule[name=" + name + "]"}, {"get", "/widget/" + name}, {"config", "apply", odd}, {"metrics", name},
		{"get", "/fspc", "--run-dir", odd}, {"get", "--" + name}, {name}, {"help", name}, {"tls", "init", odd, "--router", name},
		{"config", "apply", file(t, "f", `{"widget":{"rules":{"rule":[{"name":"a\nb","x":1}]}}}`)},
	} {
		var out strings.Builder
		code := Run(t.Context(), append([]string{"--run-dir", w.Dir}, args...), &out, &out)
		if code == 0 || strings.Contains(out.String(), "\x1b") || strings.Contains(out.String(), "a\n") {
			t.Errorf("%q exited %d, and printed %q", args, code, &out)
		}
	}
}

func TestTLSInitOverwritesNothingAndLeavesNothingAfterAnError(t *testing.T) {
	dir := t.TempDir()
	sh := local(t, dir)
	sh.run(0, "tls", "init", dir, "--client", "noc")
	key, _ := os.ReadFile(filepath.Join(dir, "noc.key"))
	sh.says(cli.ExitFailed, "noc.key exists", "tls", "init", dir, "--router", "r1", "--client", "noc")
	sh.says(cli.ExitFailed, "ca.key exists", "tls", "init", dir, "--client", "ca")
	sh.says(cli.ExitFailed, "cannot name a client", "tls", "init", dir, "--client", "../x")
	sh.says(cli.ExitFailed, "leave out any port", "tls", "init", dir, "--router", "r1:9339")
	files, _ := os.ReadDir(dir)
	after, _ := os.ReadFile(filepath.Join(dir, "noc.key"))
	if info, err := os.Stat(filepath.Join(dir, "ca.key")); err != nil || info.Mode() != 0o600 || len(files) != 4 || string(after) != string(key) {
		t.Errorf("the directory has %v; ca.key: %v, %v", files, info, err)
	}
}
