package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/endpoint"
)

// lock creates the directories and keeps a second instance out of both. The
// kernel drops the locks when the process dies, however it dies.
func (d *Daemon) lock() error {
	if err := checkLink(endpoint.Socket(d.RunDir, d.name)); err != nil {
		return err
	}
	if err := d.lockFile(d.RunDir, 0o755, d.name+".pid", "--run-dir"); err != nil {
		return err
	}
	if err := d.lockFile(d.StateDir, 0o750, d.name+".lock", "--state-dir"); err != nil {
		return err
	}
	// Only for what pillion says of a stopped daemon, so a failure need not stop this one.
	if dir, err := filepath.Abs(d.StateDir); err == nil {
		link := endpoint.StateLink(d.RunDir, d.name)
		_ = os.Remove(link)
		_ = os.Symlink(dir, link)
	}
	return nil
}

// checkLink refuses a socket's path that is a link to a running daemon's. That
// one has its lock in a directory of its own, as the package lays it out.
func checkLink(socket string) error {
	target, err := os.Readlink(socket)
	if err != nil {
		return nil //nolint:nilerr // It is no link.
	}
	conn, err := net.DialTimeout("unix", socket, time.Second)
	switch {
	case errors.Is(err, unix.ECONNREFUSED), errors.Is(err, fs.ErrNotExist):
		return nil
	case err == nil:
		conn.Close()
		return fmt.Errorf("already running: %s leads to its socket, %s; stop it, or choose another --run-dir", socket, target)
	}
	return fmt.Errorf("cannot tell whether it is already running: %w; remove that link, or choose another --run-dir", err)
}

func (d *Daemon) lockFile(dir string, mode fs.FileMode, name, flag string) error {
	var f *os.File
	err := os.MkdirAll(dir, mode)
	if err == nil {
		// The directory may be shared with daemons of other users, so follow no link.
		f, err = os.OpenFile(filepath.Join(dir, name), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	}
	if err != nil {
		return fmt.Errorf("%w; run as a user who may write there, or choose another %s", err, flag)
	}
	d.AfterStop(func() { f.Close() })
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return fmt.Errorf("lock %s: %w", f.Name(), err)
		}
		pid, _ := os.ReadFile(f.Name())
		return fmt.Errorf("already running in %s as process %s; stop it, or choose another %s", dir, strings.TrimSpace(string(pid)), flag)
	}
	// The process ID is only for the message above, so a full disk need not stop the daemon.
	_ = f.Truncate(0)
	fmt.Fprintln(f, os.Getpid())
	return nil
}

// listeners holds a daemon's sockets. The remote ones are nil unless asked for.
type listeners struct {
	local, remote, localMetrics, remoteMetrics net.Listener
}

// listen opens the sockets. They are closed when the daemon has stopped, or its start has failed.
func (d *Daemon) listen() (*listeners, error) {
	// Every call is checked against the caller's credentials. The socket's mode is
	// a second check, which must let other users connect if any is admitted.
	mode := fs.FileMode(0o600)
	if d.grant != nil || d.settings.readers.has(byUser, byGroup) || d.settings.writers.has(byUser, byGroup) {
		mode = 0o666
	}
	var l listeners
	var errs [4]error
	l.local, errs[0] = d.listenUnix(endpoint.Socket(d.RunDir, d.name), mode)
	if errs[0] == nil {
		l.localMetrics, errs[1] = d.listenUnix(endpoint.MetricsSocket(d.RunDir, d.name), mode)
	}
	l.remote, errs[2] = d.listenTCP("--listen", d.settings.listen)
	l.remoteMetrics, errs[3] = d.listenTCP("--metrics-listen", d.settings.metricsListen)
	return &l, errors.Join(errs[:]...)
}

func (d *Daemon) listenUnix(path string, mode fs.FileMode) (net.Listener, error) {
	if longest := len(unix.RawSockaddrUnix{}.Path) - 1; len(path) > longest {
		return nil, fmt.Errorf("the socket path %s is longer than the %d bytes that Linux allows; choose a shorter --run-dir", path, longest)
	}
	// This instance holds the lock, so a socket there is stale.
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		l.Close()
		return nil, err
	}
	// By the end, a link to another instance's socket may have taken its place.
	l.SetUnlinkOnClose(false)
	d.AfterStop(func() {
		l.Close()
		if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
			_ = os.Remove(path) // The next instance removes what is left.
		}
	})
	return limit(l, d.Log), nil
}

func (d *Daemon) listenTCP(flag, address string) (net.Listener, error) {
	if address == "" {
		return nil, nil
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	d.AfterStop(func() { l.Close() })
	d.Log.Info("listening with mutual TLS", "flag", flag, "address", l.Addr().String())
	return limit(l, d.Log), nil
}
