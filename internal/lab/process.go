package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

// Spawn starts a program in the background of the node. Its output goes to
// /var/log/NAME.log, and Signal and Stop know it as name.
func (m *Machine) Spawn(ctx context.Context, name string, argv ...string) error {
	const script = `n=$1; shift; setsid "$@" >>"/var/log/$n.log" 2>&1 </dev/null & echo $! >"/run/lab/$n.pid"`
	_, err := m.Run(ctx, "sh", append([]string{"-ec", script, "sh", name}, argv...)...)
	return err
}

// Signal sends sig, in one step, to programs started by Spawn or StartFRR.
func (m *Machine) Signal(ctx context.Context, sig syscall.Signal, names ...string) error {
	pids, err := m.pids(names)
	if err != nil {
		return err
	}
	_, err = m.Shell(ctx, fmt.Sprintf("kill -%d %s", sig, strings.Join(pids, " ")))
	return err
}

// Stop signals the programs and waits until they are gone.
func (m *Machine) Stop(ctx context.Context, sig syscall.Signal, names ...string) error {
	if err := m.Signal(ctx, sig, names...); err != nil {
		return err
	}
	return Eventually(ctx, func() error {
		for _, name := range names {
			if m.Running(name) {
				return fmt.Errorf("%s: %s still runs", m.Spec.Name, name)
			}
		}
		return nil
	})
}

// Running reports whether a program started by Spawn or StartFRR still runs.
func (m *Machine) Running(name string) bool {
	pids, err := m.pids([]string{name})
	if err != nil {
		return false
	}
	_, err = os.Stat(m.Path("/proc/" + pids[0]))
	return err == nil
}

// pids returns process IDs as the node sees them.
func (m *Machine) pids(names []string) ([]string, error) {
	pids := make([]string, len(names))
	for i, name := range names {
		b, err := os.ReadFile(m.Path("/run/lab/" + name + ".pid"))
		if err != nil {
			b, err = os.ReadFile(m.Path(m.frrRunFile(name + ".pid")))
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %s was never started: %w", m.Spec.Name, name, err)
		}
		pids[i] = strings.TrimSpace(string(b))
		if pid, err := strconv.Atoi(pids[i]); err != nil || pid <= 1 {
			return nil, fmt.Errorf("%s: %s has the process ID %q", m.Spec.Name, name, pids[i])
		}
	}
	return pids, nil
}

// Logs returns the last lines of each log in the node.
func (m *Machine) Logs(lines int) string {
	files, _ := filepath.Glob(m.Path("/var/log/*.log"))
	var out strings.Builder
	for _, file := range files {
		b, err := os.ReadFile(filepath.Clean(file))
		if err != nil || len(b) == 0 {
			continue
		}
		all := strings.Split(strings.TrimRight(string(b), "\n"), "\n")
		fmt.Fprintf(&out, "--- %s: %s\n%s\n", m.Spec.Name, filepath.Base(file),
			strings.Join(all[max(0, len(all)-lines):], "\n"))
	}
	return out.String()
}

// StartPillion starts pillion-NAME, such as "host" or "ospfgr", and waits
// until its socket accepts connections. Signal and Stop know it as name.
func (m *Machine) StartPillion(ctx context.Context, name string, flags ...string) error {
	if err := m.Spawn(ctx, name, append([]string{"pillion-" + name}, flags...)...); err != nil {
		return err
	}
	return m.awaitSocket(ctx, "/run/pillion/"+name+".sock")
}

// Pillion runs the pillion command in the node.
func (m *Machine) Pillion(ctx context.Context, args ...string) (string, error) {
	return m.Run(ctx, "pillion", args...)
}

var resourceLine = regexp.MustCompile(`(?m)^(go_goroutines|process_open_fds) (\d+)$`)

// Resources returns the goroutines and descriptors of some of Pillion's daemons, by names such as "host go_goroutines".
func (m *Machine) Resources(ctx context.Context, daemons ...string) (map[string]int, error) {
	counts := map[string]int{}
	for _, name := range daemons {
		out, err := m.Pillion(ctx, "metrics", name)
		found := resourceLine.FindAllStringSubmatch(out, -1)
		if len(found) != 2 {
			return nil, errors.Join(fmt.Errorf("the metrics of %s lack goroutines or descriptors", name), err)
		}
		for _, line := range found {
			counts[name+" "+line[1]], _ = strconv.Atoi(line[2])
		}
	}
	return counts, nil
}
