package linux

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Routes reads and writes the kernel's IPv4 and IPv6 routes, in every table.
type Routes struct {
	writer *socket
	port   uint32
	buffer []byte
}

// OpenRoutes opens the routing tables. Writing needs CAP_NET_ADMIN.
func OpenRoutes() (*Routes, error) {
	r := &Routes{buffer: make([]byte, 1<<12)}
	var err error
	r.writer, err = openSocket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_ROUTE, func(fd int) error {
		err := errors.Join(
			unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}),
			unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1))
		name, nameErr := unix.Getsockname(fd)
		if address, ok := name.(*unix.SockaddrNetlink); ok {
			r.port = address.Pid
		}
		return errors.Join(err, nameErr)
	})
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	return r, nil
}

// Close closes the tables.
func (r *Routes) Close() { _ = r.writer.Close() }

// Each calls visit for every route. It may miss IPv6 prefixes if others go meanwhile.
func (r *Routes) Each(visit func(Route)) error {
	err := each(unix.AF_INET, visit)
	// A kernel that lacks a family answers with the routes of all others.
	if _, noIPv6 := os.Stat("/proc/sys/net/ipv6"); err == nil && noIPv6 == nil {
		err = each(unix.AF_INET6, visit)
	}
	return err
}

func each(family uint8, visit func(Route)) error {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: family}})
	err := request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(b []byte) bool {
		if route, ok := parseRoute(b); ok {
			visit(route)
		}
		return true
	})
	if err != nil {
		return fmt.Errorf("list the kernel's routes: %w", err)
	}
	return nil
}

// Apply makes every change that it can, in order, and returns the first error.
// Deleting an absent route is none.
func (r *Routes) Apply(changes []RouteChange) error {
	var first error
	var request []byte
	// Few enough at a time that the socket has room for an error from each.
	for batch := range slices.Chunk(changes, 64) {
		err := r.writer.do(func(fd int) error {
			var errs []error
			request = request[:0]
			for i, c := range batch {
				request = c.appendTo(request, uint32(i))
				if len(request) < 32<<10 && i < len(batch)-1 {
					continue
				}
				errs = append(errs, unix.Sendto(fd, request, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}))
				request = request[:0]
			}
			return errors.Join(append(errs, r.refusal(fd, batch))...)
		})
		if first == nil {
			first = err
		}
	}
	return first
}

// refusal reads the answers to a batch. The kernel answers only failures, and
// has done so by the time that the request is sent.
func (r *Routes) refusal(fd int, batch []RouteChange) (first error) {
	for {
		n, _, err := unix.Recvfrom(fd, r.buffer, 0)
		if err != nil {
			return first
		}
		messages, _ := syscall.ParseNetlinkMessage(r.buffer[:n])
		for _, m := range messages {
			if first != nil || m.Header.Type != unix.NLMSG_ERROR || len(m.Data) < 4 || int(m.Header.Seq) >= len(batch) {
				continue
			}
			errno, c := unix.Errno(-int32(native.Uint32(m.Data))), batch[m.Header.Seq]
			if !c.Delete || errno != unix.ESRCH {
				first = fmt.Errorf("the kernel refused a route to %s: %w", c.RouteKey, errno)
			}
		}
	}
}

// RouteEvents are changes that others made, in order.
type RouteEvents struct {
	Changes []RouteChange
	// Reread is set if routes may also have changed unannounced: the socket
	// overran, or a link, an address or a next-hop object changed, which makes
	// the kernel drop routes without a word.
	Reread bool
}

// Watch reports changes until ctx ends.
func (r *Routes) Watch(ctx context.Context) (<-chan RouteEvents, error) {
	s, err := openSocket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_ROUTE, func(fd int) error {
		const groups = unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
			1<<(unix.RTNLGRP_NEXTHOP-1)
		return errors.Join(growReceiveBuffer(fd, 16<<20), attachFilter(fd,
			bpf.LoadAbsolute{Off: 12, Size: 4}, // nlmsg_pid: drop the echo of our own writes
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(native.AppendUint32(nil, r.port)), SkipFalse: 1},
			bpf.RetConstant{Val: 0},
			bpf.RetConstant{Val: 1 << 20},
		), unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}))
	})
	if err != nil {
		return nil, fmt.Errorf("watch the kernel's routes: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = s.Close() })

	out := make(chan RouteEvents)
	go func() {
		buffer := make([]byte, 1<<16)
		for {
			var events RouteEvents
			if s.raw.Read(func(fd uintptr) bool {
				events = readEvents(int(fd), buffer)
				return events.Reread || len(events.Changes) > 0
			}) != nil {
				return
			}
			select {
			case out <- events:
			case <-ctx.Done():
				return
			}
		}
	}()
	return out, nil
}

func readEvents(fd int, buffer []byte) (events RouteEvents) {
	overrun := false
	for len(events.Changes) < 1024 {
		n, _, err := unix.Recvfrom(fd, buffer, 0)
		if errors.Is(err, unix.ENOBUFS) {
			events.Reread, overrun = true, true
			continue
		}
		if err != nil {
			break
		}
		if overrun {
			// What is queued is older than what was lost, so it must not be
			// applied after the tables are read again.
			continue
		}
		messages, _ := syscall.ParseNetlinkMessage(buffer[:n])
		for _, m := range messages {
			switch m.Header.Type {
			case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
				if route, ok := parseRoute(m.Data); ok {
					events.Changes = append(events.Changes, RouteChange{Route: route, Delete: m.Header.Type == unix.RTM_DELROUTE})
				}
			case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_DELADDR, unix.RTM_DELNEXTHOP:
				events.Reread = true
			}
		}
	}
	return events
}
