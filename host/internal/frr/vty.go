package frr

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/pillion-net/pillion/internal/wait"
)

const (
	vtyTimeout  = 10 * time.Second
	maxVtyReply = 256 << 20
	partSize    = 64 << 10
)

// A CommandError is a daemon's refusal of a command.
type CommandError struct{ Command, Output string }

func (e *CommandError) Error() string {
	return fmt.Sprintf("FRR refused %q: %s", e.Command, e.Output)
}

// A vty is a session on a daemon's socket, in the protocol of vtysh: a command
// ends with a NUL, and its output with three NULs and a status.
type vty struct {
	path string
	pid  int // so that a new connection cannot reach the daemon's successor

	turn chan struct{} // a lock that a cancelled caller can give up on
	conn *net.UnixConn
}

func newVty(path string, pid int) *vty {
	return &vty{path: path, pid: pid, turn: make(chan struct{}, 1)}
}

func dialVty(ctx context.Context, path string) (*net.UnixConn, error) {
	var dialer net.Dialer
	return dialer.DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: path, Net: "unix"})
}

// run runs commands in order, with no other caller's between them, and returns
// the output of the last. After any failure the next call gets a new session,
// so none is left in configuration mode.
func (v *vty) run(ctx context.Context, commands ...string) ([]byte, error) {
	return v.runInParts(ctx, nil, commands...)
}

// runInParts is run for a long output. Unless part is nil, it gets all of that but the end, some whole lines at a time.
func (v *vty) runInParts(ctx context.Context, part func([]byte), commands ...string) (out []byte, err error) {
	if i := slices.IndexFunc(commands, func(c string) bool { return strings.ContainsFunc(c, unicode.IsControl) }); i >= 0 {
		return nil, fmt.Errorf("the command %q holds a control character", commands[i])
	}
	ctx, cancel := context.WithTimeout(ctx, vtyTimeout)
	defer cancel()
	if wait.Acquire(ctx, v.turn) != nil {
		return nil, fmt.Errorf("%s is busy: %w", v.path, ctx.Err())
	}
	defer func() { <-v.turn }()

	if v.conn == nil {
		if err := v.connect(ctx); err != nil {
			return nil, err
		}
		commands = append([]string{"enable"}, commands...)
	}
	conn := v.conn
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer func() {
		if !stop() || err != nil {
			_, v.conn = conn.Close(), nil
		}
	}()
	for _, command := range commands {
		if out, err = exchange(conn, command, part); err != nil {
			if ctx.Err() != nil {
				err = fmt.Errorf("no answer to %q on %s: %w", command, v.path, ctx.Err())
			}
			return nil, err
		}
	}
	return out, nil
}

func (v *vty) connect(ctx context.Context) error {
	conn, err := dialVty(ctx, v.path)
	if err != nil {
		return err
	}
	if pid, err := peerPID(conn); err != nil || pid != v.pid {
		return errors.Join(fmt.Errorf("process %d no longer serves %s", v.pid, v.path), conn.Close())
	}
	v.conn = conn
	return nil
}

func exchange(conn net.Conn, command string, part func([]byte)) ([]byte, error) {
	if _, err := conn.Write(append([]byte(command), 0)); err != nil {
		return nil, err
	}
	var reply []byte
	for len(reply) < maxVtyReply {
		reply = slices.Grow(reply, 4096)
		n, err := conn.Read(reply[len(reply):cap(reply)])
		if err != nil {
			return nil, fmt.Errorf("read the answer to %q: %w", command, err)
		}
		reply = reply[:len(reply)+n]
		end := len(reply) - 4
		if end < 0 || !bytes.Equal(reply[end:end+3], []byte{0, 0, 0}) {
			if lines := bytes.LastIndexByte(reply, '\n') + 1; part != nil && len(reply) > partSize && lines > 0 {
				part(reply[:lines])
				reply = append(reply[:0], reply[lines:]...)
			}
			continue
		}
		if reply[end+3] != 0 {
			return nil, &CommandError{Command: command, Output: string(bytes.TrimSpace(reply[:end]))}
		}
		return reply[:end], nil
	}
	return nil, fmt.Errorf("the answer to %q is longer than %d MiB", command, maxVtyReply>>20)
}

func (v *vty) close() {
	v.turn <- struct{}{}
	defer func() { <-v.turn }()
	if v.conn != nil {
		_, v.conn = v.conn.Close(), nil
	}
}
