// Package rawconn reaches the descriptor of a socket or file that Go's poller owns.
// The agent and the plugins call it from any goroutine, and only the callback may block.
package rawconn

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// Control calls f with the descriptor, and returns its error too.
func Control(raw syscall.RawConn, f func(fd int) error) error {
	var inner error
	if err := raw.Control(func(fd uintptr) { inner = f(int(fd)) }); err != nil {
		return err
	}
	return inner
}

// With is Control for an open socket or file.
func With(c syscall.Conn, f func(fd int) error) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	return Control(raw, f)
}

// Peer returns the process at the other end of a Unix socket, as of its connection.
func Peer(c syscall.Conn) (peer *unix.Ucred, _ error) {
	err := With(c, func(fd int) (err error) {
		peer, err = unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		return err
	})
	return peer, err
}
