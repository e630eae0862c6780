package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sync/errgroup"
)

// A Lab is a running Topology.
type Lab struct {
	machines []*Machine
	closers  []func()
}

// BinDir returns the directory of Pillion's binaries: $PILLION_BIN, or else
// the one that holds this program.
func BinDir() (string, error) {
	if dir := os.Getenv("PILLION_BIN"); dir != "" {
		return filepath.Abs(dir)
	}
	self, err := os.Executable()
	if err != nil {
		return "", fmt.Errorf("find Pillion's binaries: %w", err)
	}
	return filepath.Dir(self), nil
}

// NeedBinary returns an error unless BinDir holds one of Pillion's programs.
func NeedBinary(name string) error {
	dir, err := BinDir()
	if err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(dir, name)); err != nil {
		return fmt.Errorf("%s is not in %s: install all of Pillion's programs side by side", name, dir)
	}
	return nil
}

// Start builds t from namespaces, or else InContainerlab, and starts its FRR
// daemons. It needs root.
func Start(ctx context.Context, t Topology) (*Lab, error) {
	if err := errors.Join(t.validate(), checkMachine(t)); err != nil {
		return nil, err
	}
	build := buildInNamespaces
	if InContainerlab() {
		build = buildInContainerlab
	}
	l, err := build(ctx, t)
	if err == nil {
		err = l.boot(ctx, t)
	}
	if err != nil && l != nil {
		defer l.Close()
		return nil, fmt.Errorf("%w\n%s", err, l.Logs(10))
	}
	return l, err
}

// buildInNamespaces makes the nodes and links. With an error it returns what it has made so far.
func buildInNamespaces(ctx context.Context, t Topology) (*Lab, error) {
	l := &Lab{}
	for _, spec := range t.Nodes {
		node := spec.Given
		if node == nil {
			n, err := startNode(spec, syscall.CLONE_NEWNET|syscall.CLONE_NEWNS|syscall.CLONE_NEWPID)
			if err != nil {
				return l, err
			}
			l.OnClose(n.close)
			node = n
		}
		l.machines = append(l.machines, &Machine{Node: node, Spec: spec})
	}
	for _, link := range t.Links {
		if err := connect(ctx, link, l.Node(link.A.Node), l.Node(link.B.Node)); err != nil {
			return l, err
		}
	}
	return l, nil
}

func checkMachine(t Topology) error {
	if os.Geteuid() != 0 {
		return errors.New("the lab creates network namespaces, which needs root: run this again with sudo")
	}
	for _, n := range t.Nodes {
		if n.FRR == "" {
			continue
		}
		if _, err := os.Stat(filepath.Join("/", n.Root, "usr/lib/frr/zebra")); err != nil {
			return fmt.Errorf("the lab needs FRR: run `apt-get install frr` (%w)", err)
		}
	}
	return nil
}

// boot addresses every node before any router starts.
func (l *Lab) boot(ctx context.Context, t Topology) error {
	for _, m := range l.machines {
		if _, err := m.Shell(ctx, t.setupScript(m.Spec)...); err != nil {
			return err
		}
	}
	var g errgroup.Group
	for _, m := range l.machines {
		if m.Spec.FRR != "" {
			g.Go(func() error { return m.bootFRR(ctx) })
		}
	}
	return g.Wait()
}

// Node returns the machine of that name. It panics if the topology has none.
func (l *Lab) Node(name string) *Machine {
	for _, m := range l.machines {
		if m.Spec.Name == name {
			return m
		}
	}
	panic("lab: no node named " + name)
}

// Logs returns the last lines of each log of each node.
func (l *Lab) Logs(lines int) string {
	var out strings.Builder
	for _, m := range l.machines {
		out.WriteString(m.Logs(lines))
	}
	return out.String()
}

// OnClose makes Close call f too.
func (l *Lab) OnClose(f func()) { l.closers = append(l.closers, f) }

// Close ends every process of the lab and removes its nodes.
func (l *Lab) Close() {
	for _, f := range l.closers {
		f()
	}
	l.closers = nil
}
