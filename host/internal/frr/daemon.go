package frr

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/internal/rawconn"
)

var (
	errHidden = errors.New("FRR runs in a PID namespace that pillion-host cannot see into")
	// ErrOtherNetwork means that the daemons are another router's.
	ErrOtherNetwork = errors.New("FRR runs in another network namespace than pillion-host")
)

// A Daemon is one run of one of FRR's programs.
type Daemon struct {
	Name Name

	process *linux.Process
	root    string // the path to its root directory
	vty     *vty
	ended   chan struct{}
	orderly bool // set before ended is closed
	// scratch holds the directory that the daemon removes when it shuts down,
	// and leaves when it dies. It is nil if that was not found.
	scratch     *os.Root
	scratchName string

	timersCommand  atomic.Int32
	pastRestarting atomic.Bool
	// ospf6Neighbors has the details of ospf6d's neighbours as they were last read.
	ospf6Neighbors atomic.Pointer[map[string]ospf6NeighborJSON]
}

// attach finds the process behind a vty socket.
func attach(ctx context.Context, name Name, root, runDir string) (*Daemon, error) {
	socket := filepath.Join(runDir, string(name)+".vty")
	conn, err := dialVty(ctx, filepath.Join(root, socket))
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	pid, err := peerPID(conn)
	if err != nil {
		return nil, err
	}
	process, err := linux.OpenProcess(pid)
	if err != nil {
		return nil, err
	}
	if process.InOtherNetwork() {
		process.Close()
		return nil, ErrOtherNetwork
	}
	if root != "/" {
		root = fmt.Sprintf("/proc/%d/root", pid)
	}
	d := &Daemon{Name: name, process: process, root: root, vty: newVty(filepath.Join(root, socket), pid), ended: make(chan struct{})}

	// The name has the ID that the daemon sees, which differs in a container.
	ownPID, _ := os.ReadFile(filepath.Join(root, runDir, string(name)+".pid"))
	d.scratchName = fmt.Sprintf("%s.%s", name, strings.TrimSpace(string(ownPID)))
	if dir, err := os.OpenRoot(filepath.Join(root, "var/tmp/frr")); err == nil {
		if _, err := dir.Lstat(d.scratchName); err == nil {
			d.scratch = dir
		} else {
			_ = dir.Close()
		}
	}
	return d, nil
}

func peerPID(conn *net.UnixConn) (int, error) {
	peer, err := rawconn.Peer(conn)
	if err != nil {
		return 0, err
	}
	if peer.Pid == 0 {
		return 0, errHidden
	}
	return int(peer.Pid), nil
}

// Run tells this run from any other, and is never 0.
func (d *Daemon) Run() uint64 { return d.process.Run }

// Ended is closed when the process has ended.
func (d *Daemon) Ended() <-chan struct{} { return d.ended }

// Orderly reports whether an ended daemon shut down, rather than died.
func (d *Daemon) Orderly() bool { return d.orderly }

func (d *Daemon) removedScratch() bool {
	if d.scratch == nil {
		return false
	}
	_, err := d.scratch.Lstat(d.scratchName)
	return errors.Is(err, fs.ErrNotExist)
}

func (d *Daemon) markEnded() {
	d.orderly = d.removedScratch()
	close(d.ended)
}

func (d *Daemon) close() {
	d.process.Close()
	d.vty.close()
	if d.scratch != nil {
		_ = d.scratch.Close()
	}
}

var versionLine = regexp.MustCompile(`^FRRouting (\S+)`)

// Version asks the daemon for FRR's version, such as "8.4.4".
func (d *Daemon) Version(ctx context.Context) (string, error) {
	out, err := d.vty.run(ctx, "show version")
	if err != nil {
		return "", err
	}
	m := versionLine.FindSubmatch(out)
	if m == nil {
		return "", fmt.Errorf("%s does not call itself FRRouting", d.Name)
	}
	return string(m[1]), nil
}

// AtLeast reports whether a version is that release or a later one. One that cannot be read is taken for the latest.
func AtLeast(version string, major, minor int) bool {
	var hasMajor, hasMinor int
	_, err := fmt.Sscanf(version, "%d.%d", &hasMajor, &hasMinor)
	return err != nil || hasMajor > major || hasMajor == major && hasMinor >= minor
}

// showJSON runs a show command, and decodes its answer. No answer at all leaves a zero T.
func showJSON[T any](ctx context.Context, d *Daemon, command string) (answer T, _ error) {
	out, err := d.vty.run(ctx, command)
	if err != nil || len(bytes.TrimSpace(out)) == 0 {
		return answer, err
	}
	if err := json.Unmarshal(out, &answer); err != nil {
		return answer, fmt.Errorf("this FRR's answer to %q is not understood: %w", command, err)
	}
	return answer, nil
}
