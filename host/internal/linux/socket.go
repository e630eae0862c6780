package linux

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/rawconn"
)

// A socket is a non-blocking descriptor under the runtime's poller.
type socket struct {
	*os.File
	raw syscall.RawConn
}

// openSocket opens a socket and calls setup on it.
func openSocket(domain, kind, protocol int, setup func(fd int) error) (*socket, error) {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, err
	}
	if err := setup(fd); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	s := &socket{File: os.NewFile(uintptr(fd), "socket")}
	if s.raw, err = s.SyscallConn(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// do calls f with the descriptor, and never waits.
func (s *socket) do(f func(fd int) error) error { return rawconn.Control(s.raw, f) }

// growReceiveBuffer passes the system's limit if this process may.
func growReceiveBuffer(fd, size int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
}

func attachFilter(fd int, program ...bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, ins := range raw {
		filter[i] = unix.SockFilter{Code: ins.Op, Jt: ins.Jt, Jf: ins.Jf, K: ins.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
		&unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}
