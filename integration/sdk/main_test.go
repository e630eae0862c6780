//go:build integration

// Package sdk_test manages real daemons as an operator would: with the pillion
// program, with gnmi_cli, over TLS, and as other users.
package sdk_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// bin holds copies of the programs, where any user may run them, the example plugin and gnmi_cli.
var bin string

func TestMain(m *testing.M) {
	code, err := run(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func run(m *testing.M) (_ int, err error) {
	if os.Getenv("PILLION_BIN") == "" || os.Geteuid() != 0 {
		return 0, errors.New("these tests need root and PILLION_BIN; run make integration PKG=./integration/sdk")
	}
	if bin, err = os.MkdirTemp("", "pillion-bin"); err != nil {
		return 0, err
	}
	defer os.RemoveAll(bin)
	if err := os.CopyFS(bin, os.DirFS(os.Getenv("PILLION_BIN"))); err != nil {
		return 0, err
	}
	if out, err := exec.Command("sh", "-ec", `cp "$(command -v pillion-reach)" "$(command -v gnmi_cli)" "$0"`, bin).CombinedOutput(); err != nil {
		return 0, fmt.Errorf("find the example and gnmi_cli, which make integration builds: %w\n%s", err, out)
	}
	if out, err := exec.Command("chmod", "-R", "a+rX", bin).CombinedOutput(); err != nil {
		return 0, fmt.Errorf("%w: %s", err, out)
	}
	return m.Run(), nil
}

// router is a directory of sockets and state, and the user who types there.
type router struct {
	t   *testing.T
	dir string
	uid uint32
}

func newRouter(t *testing.T) router {
	t.Parallel()
	return router{t: t, dir: daemontest.Dir(t)}
}

// as returns the router as a user with that number, and a group of the same, sees it.
func (r router) as(uid uint32) router {
	r.uid = uid
	return r
}

func (r router) command(program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 5*daemontest.Patience)
	r.t.Cleanup(cancel)
	if strings.HasPrefix(program, "pillion") {
		program = filepath.Join(bin, program)
	}
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = r.dir, append(os.Environ(), "PILLION_RUN_DIR="+r.dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: r.uid, Gid: r.uid}}
	return cmd
}

// run expects a program to exit with a code, and to print each of some texts. It returns the output.
func (r router) run(code int, cmd *exec.Cmd, texts ...string) string {
	r.t.Helper()
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code {
		r.t.Fatalf("%s: %v, want the exit code %d\n%s", cmd, err, code, out)
	}
	for _, text := range texts {
		// The text form of protobuf varies its spaces on purpose.
		if !strings.Contains(strings.Join(strings.Fields(string(out)), " "), text) {
			r.t.Errorf("%s printed\n%s\nwant in it: %s", cmd, out, text)
		}
	}
	return string(out)
}

func (r router) pillion(args ...string) *exec.Cmd { return r.command("pillion", args...) }

// process is a program that runs beside the test.
type process struct {
	*daemontest.Log
	cmd  *exec.Cmd
	wait func() error
}

func (r router) spawn(cmd *exec.Cmd) process {
	r.t.Helper()
	p := process{new(daemontest.Log), cmd, sync.OnceValue(cmd.Wait)}
	cmd.Stdout, cmd.Stderr = p.Log, p.Log
	if err := cmd.Start(); err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() {
		if p.stop(syscall.SIGTERM); r.t.Failed() {
			r.t.Logf("%s printed:\n%s", cmd, p.Log)
		}
	})
	return p
}

// stop sends a signal and returns the exit code.
func (p process) stop(signal syscall.Signal) int {
	_ = p.cmd.Process.Signal(signal) // it may have ended
	_ = p.wait()
	return p.cmd.ProcessState.ExitCode()
}

// start starts a daemon and waits until it is ready.
func (r router) start(name string, args ...string) process {
	r.t.Helper()
	cmd := r.command("pillion-"+name, append([]string{"--run-dir", r.dir, "--state-dir", r.dir}, args...)...)
	if name != "reach" {
		// Whatever these do to the network, they do to one of their own.
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	}
	p := r.spawn(cmd)
	p.Wait(r.t, "msg=ready")
	return p
}

// startHost starts the host agent where it finds no FRR, not even the machine's own.
func (r router) startHost(args ...string) process {
	r.t.Helper()
	return r.start("host", append(args, "--frr-run-dir", filepath.Join(r.dir, "frr"))...)
}
