package linux

import (
	"errors"
	"fmt"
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

// senderPriority is TC_PRIO_CONTROL. It tells this process's packets from the routing
// daemons', and unlike a mark it has no bearing on their route.
const senderPriority = 7

// openSender opens a raw socket that receives nothing, and whose packets the filters let pass.
func openSender(domain, protocol int) (*socket, error) {
	s, err := openSocket(domain, unix.SOCK_RAW, protocol, func(fd int) error {
		// Both take CAP_NET_ADMIN, as do the filters that they are for.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, senderPriority)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 8<<20)
		if domain == unix.AF_INET {
			return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP, 0)
		}
		return errors.Join(attachFilter(fd, bpf.RetConstant{Val: 0}),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, internetworkControl))
	})
	if err != nil {
		return nil, fmt.Errorf("open a raw socket: %w", err)
	}
	return s, nil
}

// send sends packets by d's interface to d's destination.
func (s *socket) send(d Datagram, packets ...[]byte) error {
	var to unix.Sockaddr
	var via []byte
	if d.Destination.Is4() {
		to, via = &unix.SockaddrInet4{Addr: d.Destination.As4()}, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(d.Index)})
	} else {
		to, via = &unix.SockaddrInet6{Addr: d.Destination.As16()}, unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(d.Index)})
	}
	return s.do(func(fd int) error {
		for _, packet := range packets {
			if err := unix.Sendmsg(fd, packet, via, to, 0); err != nil {
				return err
			}
		}
		return nil
	})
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
