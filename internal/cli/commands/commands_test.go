package commands

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/internal/testplugin"
	"github.com/pillion-net/pillion/internal/testplugin/model"
)

// shell runs pillion with some global flags.
type shell struct {
	t     *testing.T
	flags []string
}

func local(t *testing.T, dir string) shell { return shell{t, []string{"--run-dir", dir}} }

// run returns all that the command printed, and fails the test if its exit code is another.
func (s shell) run(code int, args ...string) string {
	s.t.Helper()
	var out strings.Builder
	if got := Run(s.t.Context(), append(args[:1:1], append(s.flags, args[1:]...)...), &out, &out); got != code {
		s.t.Errorf("pillion %q exited %d, want %d:\n%s", args, got, code, &out)
	}
	return out.String()
}

func (s shell) prints(want string, args ...string) {
	s.t.Helper()
	if got := s.run(0, args...); got != strings.TrimPrefix(want, "\n") {
		s.t.Errorf("pillion %q printed:\n%s\nwant:\n%s", args, got, want)
	}
}

func (s shell) says(code int, want string, args ...string) {
	s.t.Helper()
	if got := s.run(code, args...); !strings.Contains(got, want) {
		s.t.Errorf("pillion %q printed:\n%s\nwant in it:\n%s", args, got, want)
	}
}

const peer = "/widget/peers/peer[address=10.0.0.1]"

// both runs a test against the plugin's socket, and again over TLS.
func both(t *testing.T, test func(*testing.T, shell, *testplugin.Widget)) {
	t.Run("local", func(t *testing.T) {
		w := testplugin.Start(t)
		test(t, local(t, w.Dir), w)
	})
	t.Run("remote", func(t *testing.T) {
		w, as := remoteWidget(t, daemontest.Dir(t))
		test(t, as("admin"), w)
	})
}

func remoteWidget(t *testing.T, dir string) (*testplugin.Widget, func(name string) shell) {
	ca := daemontest.NewAuthority(t)
	w := testplugin.StartIn(t, dir, ca.Issue(t, "router").Flags("--listen", "127.0.0.1:0", "--allow-write", "cert:admin", "--allow-read", "cert:monitor")...)
	return w, func(name string) shell {
		return shell{t, ca.Issue(t, name).Flags("--remote", w.Logs.Address(t, "--listen"), "--run-dir", t.TempDir())}
	}
}

func TestGetSetDelete(t *testing.T) {
	both(t, func(_ *testing.T, sh shell, w *testplugin.Widget) {
		sh.prints("slow\n", "get", "/widget/config/mode")
		sh.prints("", "set", "widget/config/mode", "fast", "/widget/config/note", "[007]", peer+"/config", `{"as": 1}`)
		sh.prints("[007]\n", "get", "/test-widget:widget/config/note")
		sh.prints("\"fast\"\n", "get", "/widget/config/mode", "--json")
		sh.prints(`
/widget/peers/peer[address=10.0.0.1]/config/address  10.0.0.1
/widget/peers/peer[address=10.0.0.1]/config/as       1
/widget/peers/peer[address=10.0.0.1]/config/weight   1
`, "get", peer+"/config")
		sh.prints(peer+"/config/as  1\n", "get", "/widget/peers/peer/config/as")
		sh.prints(`{"`+peer+`/config/as":1}`+"\n", "get", "/widget/peers/peer[address=*]/config/as", "--json")
		sh.prints(`{"address":"10.0.0.1","state":{"address":"10.0.0.1"}}`+"\n", "get", peer, "--type", "state", "--json")

		sh.says(cli.ExitFailed, "pillion: /widget/config/hello: \"0\" is not allowed; expected an integer in 1..1800\n", "set", "/widget/config/hello", "0")
		sh.prints("", "set", "--replace", "/widget/config", `{"offset": -1}`)
		sh.prints("slow\n", "get", "/widget/config/mode")
		sh.says(cli.ExitUsage, "unterminated key", "delete", "/widget/peers/peer[address=10.0.0.2")
		sh.prints("", "delete", peer, "/widget/config/offset")
		sh.says(cli.ExitFailed, "there is no such data", "get", peer)

		w.Publish(&model.TestWidget_Widget_State{Notes: []string{"\x1b[2J"}})
		sh.prints(`"[\x1b[2J]"`+"\n", "get", "/widget/state/notes")
	})
}

func TestMistakesAreExplained(t *testing.T) {
	dir := daemontest.Dir(t)
	sh := local(t, dir)
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(dir, "fspc.sock")})
	if err != nil {
		t.Fatal(err)
	}
	dead.SetUnlinkOnClose(false)
	dead.Close()
	sh.says(cli.ExitUnreachable, "pillion-fspc died", "get", "/fspc")
	sh.says(cli.ExitUnreachable, "start it: pillion-ospfgr --run-dir "+dir, "watch", "/ospfgr")
	sh.says(cli.ExitUnreachable, "pillion doctor", "metrics", "host")
	for want, args := range map[string][]string{
		"the plugins are cmcast, fspc, ospfgr":                  {"get", "/ospf/config"},
		"begins with a plugin's name":                           {"delete", "/"},
		`".." is not a plugin's name`:                           {"get", "/../x"},
		"a value for each path":                                 {"set", "/fspc/config/enabled"},
		"must be more than 0":                                   {"delete", "/fspc", "--confirm-within", "0s"},
		`unknown command "bsh"`:                                 {"completion", "bsh"},
		`unknown command "nosuch"`:                              {"help", "nosuch"},
		`unknown command "deep"`:                                {"help", "config", "deep"},
		"pillion config has apply, cancel, confirm, diff, show": {"config", "shwo"},
		`unknown command "stats"`:                               {"stats"},
		"Run 'pillion get --help'":                              {"get", "--nope"},
		"--remote needs mutual TLS":                             {"get", "/fspc", "--remote", "127.0.0.1:1"},
	} {
		sh.says(cli.ExitUsage, want, args...)
	}
	sh.prints("pillion dev\n", "--version")
}

func TestRemoteRolesAndPorts(t *testing.T) {
	w, as := remoteWidget(t, daemontest.Dir(t))
	as("monitor").prints("10\n", "get", "/widget/config/hello")
	as("monitor").says(cli.ExitFailed, "start pillion-widget with --allow-write cert:monitor", "set", "/widget/config/hello", "1")
	as("admin").says(cli.ExitUsage, "the plugins are widget", "get", "/fspc")
	host, port, _ := net.SplitHostPort(w.Logs.Address(t, "--listen"))
	as("admin").prints("10\n", "get", "/widget/config/hello", "--remote", host, "--port", "widget="+port)
	as("admin").says(cli.ExitUnreachable, "wanted to match other", "get", "/widget", "--tls-server-name", "other")
	as("admin").says(cli.ExitUnreachable, "unknown authority", "get", "/widget", "--tls-ca", daemontest.NewAuthority(t).CertFile)
}

func TestWatchOutlivesARestart(t *testing.T) {
	w := testplugin.Start(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	text, lines, codes := new(daemontest.Log), new(daemontest.Log), make(chan int, 2)
	go func() { codes <- Run(ctx, []string{"--run-dir", w.Dir, "watch", "/widget/state"}, text, text) }()
	go func() {
		codes <- Run(ctx, []string{"--run-dir", w.Dir, "watch", "/widget/state", "--json"}, lines, io.Discard)
	}()
	text.Wait(t, "  /widget/state/enabled  false\n")
	lines.Wait(t, `"path":"/widget/state/enabled","value":false}`)

	w.Publish(&model.TestWidget_Widget_State{Count: new(uint64(1))})
	w.Withdraw(new(model.TestWidget_Widget_State))
	text.Wait(t, "/widget/state/count  (deleted)\n")
	lines.Wait(t, `"path":"/widget/state/count","deleted":true}`)

	if err := w.Stop(); err != nil {
		t.Fatal(err)
	}
	text.Wait(t, "lost the plugin")
	testplugin.StartIn(t, w.Dir).Publish(&model.TestWidget_Widget_State{Count: new(uint64(2))})
	text.Wait(t, "/widget/state/count  2\n")
	interrupt()
	if a, b := <-codes, <-codes; a != 0 || b != 0 {
		t.Errorf("the watches exited %d and %d", a, b)
	}
	for line := range strings.Lines(lines.String()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
}

func TestCompletion(t *testing.T) {
	w := testplugin.Start(t)
	sh := local(t, w.Dir)
	w.Publish(&model.TestWidget_Widget_Routes_Route_State{Metric: new(uint32(1))}, "10.0.0.0/8", "5")
	const route = "/widget/routes/route[prefix=10.0.0.0/8][table=5]/"
	for typed, want := range map[string]string{
		"get ":                          "/cmcast/\n/fspc/\n/ospfgr/\n/widget/\n:6",
		"get /w":                        "/widget/\n:6",
		"watch /widget/r":               "/widget/routes/\n/widget/rules/\n:6",
		"delete /widget/r":              "/widget/rules/\n:6",
		"set /widget/config/en":         "/widget/config/enabled\tTurns the widget on.\n:4",
		"set /widget/config/mode ":      "off\nslow\nfast\n:4",
		"set /widget/peers/":            "/widget/peers/peer[address=\n:6",
		"get /widget/routes/route[pre":  route + "\n:6",
		"get " + route + "state/m":      route + "state/metric\n:4",
		"get /ospfgr/":                  ":4",
		"config show w":                 "widget\n:4",
		"set /widget/config/nothing/x ": ":4",
	} {
		if got := sh.run(0, append([]string{"__complete"}, strings.Split(typed, " ")...)...); !strings.HasPrefix(got, want+"\n") {
			t.Errorf("%q: got\n%s\nwant\n%s", typed, got, want)
		}
	}
	sh.says(0, "__complete", "completion", "bash")
}

func TestAPluginsOwnCommands(t *testing.T) {
	w := testplugin.Start(t)
	var root model.Root
	plugin := Plugin{Demo: func(env *cli.Env) *cobra.Command {
		return &cobra.Command{Use: "widget", RunE: func(cmd *cobra.Command, _ []string) error {
			cli.NewProgress(cmd.OutOrStdout()).Status("not for a file")
			return errors.Join(env.Get(cmd.Context(), "widget", &root, model.Unmarshal), cli.Exit(7))
		}}
	}}
	var out strings.Builder
	code := Run(t.Context(), []string{"demo", "widget", "--run-dir", w.Dir}, &out, &out, plugin)
	if dead := root.GetWidget().GetConfig(); code != 7 || out.Len() > 0 || dead == nil || dead.Dead == nil {
		t.Errorf("exit code %d, output %q, config %+v", code, &out, dead)
	}
}

func file(t *testing.T, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
