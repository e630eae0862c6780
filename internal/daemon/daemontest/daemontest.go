// Package daemontest runs daemons within a test, and makes their certificates. Call
// it on the test's goroutine. Its waits block for at most [Patience], then fail the test.
package daemontest

import (
	"context"
	"io"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/pillion-net/pillion/internal/endpoint"
)

// Patience is how long a test waits for something that should be quick, on a machine that may be loaded.
const Patience = time.Minute

// Eventually waits until a condition holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Dir returns a new directory that other users may enter, with a name short enough for sockets.
func Dir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "pillion") // t.TempDir puts the test's whole name in the path
	if err == nil {
		t.Cleanup(func() { os.RemoveAll(dir) })
		err = os.Chmod(dir, 0o755)
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// Log is output that may be read while it is being written.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Wait waits until the output contains text.
func (l *Log) Wait(t testing.TB, text string) {
	t.Helper()
	Eventually(t, "the output "+text, func() bool { return strings.Contains(l.String(), text) })
}

// Address returns where a daemon's log says that it listens for a flag, such as "--listen".
func (l *Log) Address(t testing.TB, flag string) string {
	t.Helper()
	m := regexp.MustCompile("flag=" + flag + ` address=(\S+)`).FindStringSubmatch(l.String())
	if m == nil {
		t.Fatalf("the log has no address for %s:\n%s", flag, l)
	}
	return m[1]
}

// Daemon is a daemon that runs within the test.
type Daemon struct {
	Dir  string
	Logs *Log
	// Stop stops the daemon, and returns what it did.
	Stop func() error
}

// Start calls run, with dir for the sockets and the state, and waits until the daemon is ready.
func Start(t testing.TB, dir string, args []string, run func(context.Context, []string, io.Writer) error) *Daemon {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	d, done := &Daemon{Dir: dir, Logs: new(Log)}, make(chan error, 1)
	go func() { done <- run(ctx, append([]string{"--run-dir", dir, "--state-dir", dir}, args...), d.Logs) }()
	d.Stop = sync.OnceValue(func() error {
		cancel()
		return <-done
	})
	t.Cleanup(func() {
		if err := d.Stop(); t.Failed() {
			t.Logf("the daemon returned %v, and logged:\n%s", err, d.Logs)
		}
	})
	ready := func() bool { return strings.Contains(d.Logs.String(), "msg=ready") }
	Eventually(t, "the daemon to be ready", func() bool { return len(done) > 0 || ready() })
	if !ready() {
		t.Fatalf("the daemon did not start: %v", d.Stop())
	}
	return d
}

// Dial connects to the daemon's socket.
func (d *Daemon) Dial(t testing.TB, name string, opts ...grpc.DialOption) *grpc.ClientConn {
	t.Helper()
	conn, err := endpoint.Dial(d.Dir, name, opts...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}
