package lab

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/internal/rawconn"
)

// A Daemon is one of FRR's programs.
type Daemon = string

// The FRR daemons that the labs use.
const (
	Zebra   Daemon = "zebra"
	Staticd Daemon = "staticd"
	Mgmtd   Daemon = "mgmtd"
	Ospfd   Daemon = "ospfd"
	Ospf6d  Daemon = "ospf6d"
	Bfdd    Daemon = "bfdd"
	Isisd   Daemon = "isisd"
	Bgpd    Daemon = "bgpd"
	Pimd    Daemon = "pimd"
	Pim6d   Daemon = "pim6d"
	Pathd   Daemon = "pathd"
)

// AllFRR lists the node's FRR daemons in the order in which they start.
func (m *Machine) AllFRR() []Daemon {
	return append([]Daemon{Zebra}, m.Spec.Daemons...)
}

// pathspace returns the name of the node's instance of FRR, which is "" unless
// zebra's flags have "-N", NAME. The other daemons and vtysh get that flag too.
func (m *Machine) pathspace() string {
	if at := slices.Index(m.Spec.Flags[Zebra], "-N"); at >= 0 {
		return m.Spec.Flags[Zebra][at+1]
	}
	return ""
}

func (m *Machine) pathspaceFlags() []string {
	if m.pathspace() == "" {
		return nil
	}
	return []string{"-N", m.pathspace()}
}

// frrRunFile returns the name, in the node, of a file beside FRR's sockets.
func (m *Machine) frrRunFile(name string) string { return path.Join("/run/frr", m.pathspace(), name) }

// StartFRRScript returns shell lines that start daemons and load their
// configuration as Debian's init script does, with its flags, but with no
// watchfrr: a scenario decides when a daemon comes back.
func (m *Machine) StartFRRScript(daemons ...Daemon) []string {
	var start, load []string
	boot := strings.Join(append([]string{"vtysh", "-b"}, m.pathspaceFlags()...), " ")
	for _, d := range daemons {
		flags := []string{"-d", "-F", "traditional", "-A", "127.0.0.1", "--log", "file:/var/log/" + d + ".log"}
		if d == Zebra {
			flags = append(flags, "-s", "90000000")
		} else {
			flags = append(flags, m.pathspaceFlags()...)
		}
		flags = append(flags, m.Spec.Flags[d]...)
		start = append(start, fmt.Sprintf("/usr/lib/frr/%s %s >>/var/log/frr-start.log 2>&1 </dev/null",
			d, strings.Join(flags, " ")))
		load = append(load, boot+" -d "+d)
	}
	if len(daemons) > 1 {
		load = []string{boot}
	}
	if pause := m.Spec.LoadAfter; pause > 0 {
		start = append(start, fmt.Sprintf("sleep %.1f", pause.Seconds()))
	}
	return append(start, load...)
}

// StartFRR starts the daemons and loads their configuration.
func (m *Machine) StartFRR(ctx context.Context, daemons ...Daemon) error {
	_, err := m.Shell(ctx, m.StartFRRScript(daemons...)...)
	return err
}

// Vtysh runs commands in one vtysh.
func (m *Machine) Vtysh(ctx context.Context, commands ...string) (string, error) {
	args := m.pathspaceFlags()
	for _, c := range commands {
		args = append(args, "-c", c)
	}
	return m.Run(ctx, "vtysh", args...)
}

// Ask runs one show command on a daemon's vty socket. It costs a hundredth of
// a vtysh, which matters when many labs poll side by side.
func (m *Machine) Ask(ctx context.Context, d Daemon, command string) (string, error) {
	var dialer net.Dialer
	conn, err := dialer.DialContext(ctx, "unix", m.Path(m.frrRunFile(d+".vty")))
	if err != nil {
		return "", fmt.Errorf("%s: %w", m.Spec.Name, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := io.WriteString(conn, command+"\x00"); err != nil {
		return "", fmt.Errorf("%s: %w", m.Spec.Name, err)
	}
	// The output ends with three NULs and a status.
	reader, end := bufio.NewReader(conn), make([]byte, 3)
	out, err := reader.ReadString(0)
	if err == nil {
		_, err = io.ReadFull(reader, end)
	}
	out = strings.TrimSuffix(out, "\x00")
	if err != nil || end[2] != 0 {
		return out, errors.Join(fmt.Errorf("%s: %s: %s", m.Spec.Name, command, out), err)
	}
	return out, nil
}

// DaemonPID returns a daemon's process ID as this process sees it.
func (m *Machine) DaemonPID(ctx context.Context, d Daemon) (pid int, _ error) {
	var dialer net.Dialer
	conn, err := dialer.DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: m.Path(m.frrRunFile(d + ".vty"))})
	if err != nil {
		return 0, fmt.Errorf("%s: %w", m.Spec.Name, err)
	}
	defer conn.Close()
	peer, err := rawconn.Peer(conn)
	if err == nil {
		pid = int(peer.Pid)
	}
	if pid <= 1 {
		return 0, errors.Join(fmt.Errorf("%s: no process serves the socket of %s", m.Spec.Name, d), err)
	}
	return pid, nil
}

// Configure enters configuration lines in the running FRR.
func (m *Machine) Configure(ctx context.Context, lines ...string) error {
	_, err := m.Vtysh(ctx, append([]string{"configure terminal"}, lines...)...)
	return err
}

func (m *Machine) bootFRR(ctx context.Context) error {
	dir := path.Join("/etc/frr", m.pathspace())
	if err := os.MkdirAll(m.Path(dir), 0o755); err != nil {
		return err
	}
	if err := m.WriteFile(dir+"/frr.conf", m.Spec.FRR); err != nil {
		return err
	}
	if err := m.WriteFile(dir+"/vtysh.conf", "service integrated-vtysh-config\n"); err != nil {
		return err
	}
	_, err := m.Shell(ctx, append([]string{
		"install -d -o frr -g frr /run/frr /var/lib/frr",
		"chown -R frr:frr /etc/frr",
	}, m.StartFRRScript(m.AllFRR()...)...)...)
	return err
}
