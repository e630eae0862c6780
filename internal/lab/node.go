package lab

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/vishvananda/netns"
)

// A Node is all that a driver provides: a machine in which commands run.
type Node interface {
	// Command returns a command that runs in the node, with Pillion's
	// binaries on its PATH.
	Command(ctx context.Context, name string, args ...string) *exec.Cmd
	// PID is a process of the node, as this process sees it. It leads to the
	// node's files and network namespace.
	PID() int
}

// A Machine is a Node with the methods that scenarios use.
type Machine struct {
	Node
	Spec NodeSpec
}

// Run runs a command to its end and returns its standard output, even when it
// fails. The error holds both outputs.
func (m *Machine) Run(ctx context.Context, name string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := m.Command(ctx, name, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %s %s: %w\n%s%s",
			m.Spec.Name, name, strings.Join(args, " "), err, &stdout, &stderr)
	}
	return stdout.String(), nil
}

// Shell runs lines in a shell that stops at the first failure.
func (m *Machine) Shell(ctx context.Context, lines ...string) (string, error) {
	return m.Run(ctx, "sh", "-ec", strings.Join(lines, "\n"))
}

// Path returns the name by which this process reaches a file of the node. An
// absolute symbolic link on the way, such as /var/run, leads out of the node.
func (m *Machine) Path(name string) string {
	return filepath.Join(fmt.Sprintf("/proc/%d/root", m.PID()), name)
}

// WriteFile writes a world-readable file in the node.
func (m *Machine) WriteFile(name, content string) error {
	return os.WriteFile(m.Path(name), []byte(content), 0o644)
}

// InNetwork calls f on a thread in the node's network namespace. Sockets that
// f opens stay in that namespace; goroutines that it starts do not.
func (m *Machine) InNetwork(f func() error) error {
	ns, err := netns.GetFromPid(m.PID())
	if err != nil {
		return fmt.Errorf("%s: open network namespace: %w", m.Spec.Name, err)
	}
	defer func() { _ = ns.Close() }()

	done := make(chan error)
	go func() {
		// Never unlocked, so the thread ends with this goroutine.
		runtime.LockOSThread()
		if err := netns.Set(ns); err != nil {
			done <- fmt.Errorf("%s: enter network namespace: %w", m.Spec.Name, err)
			return
		}
		done <- f()
	}()
	return <-done
}
