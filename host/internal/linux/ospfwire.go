package linux

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// wirePriority is TC_PRIO_CONTROL. It tells an OSPFWire's packets from ospfd's,
// and unlike a mark it has no bearing on their route.
const wirePriority = 7

// An OSPFWire reads the OSPF packets that cross any interface, either way, and
// sends packets of its own. The OSPF daemon sees neither.
type OSPFWire struct {
	tap, sender *socket
	buffer      []byte
}

// OpenOSPFWire needs CAP_NET_RAW.
func OpenOSPFWire() (*OSPFWire, error) {
	// Bound to no protocol at first, so that nothing arrives unfiltered.
	tap, err := openSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, func(fd int) error {
		all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		return errors.Join(growReceiveBuffer(fd, 8<<20), attachFilter(fd,
			bpf.LoadExtension{Num: bpf.ExtProto},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipFalse: 3},
			bpf.LoadAbsolute{Off: 9, Size: 1},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: protocolOSPF, SkipFalse: 1},
			bpf.RetConstant{Val: 1 << 16},
			bpf.RetConstant{Val: 0},
		), unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all}))
	})
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	sender, err := openSocket(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_RAW, func(fd int) error {
		// Both take CAP_NET_ADMIN, as does the OSPFFilter that they are for.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, wirePriority)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 8<<20)
		return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP, 0)
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open a raw socket: %w", err), tap.Close())
	}
	return &OSPFWire{tap: tap, sender: sender, buffer: make([]byte, 1<<16)}, nil
}

// Close ends a running Listen.
func (w *OSPFWire) Close() { _, _ = w.tap.Close(), w.sender.Close() }

// Join keeps an interface accepting OSPF's two multicast groups once the
// daemon that joined them is gone.
func (w *OSPFWire) Join(index int) error {
	return w.tap.do(func(fd int) error {
		var errs []error
		for _, group := range []byte{5, 6} {
			errs = append(errs, unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{
				Ifindex: int32(index), Type: unix.PACKET_MR_MULTICAST, Alen: 6, Address: [8]byte{1, 0, 0x5e, 0, 0, group},
			}))
		}
		return errors.Join(errs...)
	})
}

// Listen calls ready whenever there may be packets, until Close. ready is to
// call Drain, and to report whether that left any.
func (w *OSPFWire) Listen(ready func() (more bool)) {
	_ = w.tap.raw.Read(func(uintptr) bool {
		for more := true; more; {
			more = ready()
		}
		return false
	})
}

// Drain hands waiting packets to handle, which must not keep their payload. It
// does not wait, and stops early under a flood. missed reports packets that it
// could not deliver: fragments, and those that overran the socket. Calls must
// not overlap.
func (w *OSPFWire) Drain(handle func(Datagram)) (more, missed bool) {
	_ = w.tap.do(func(fd int) error {
		for range 4096 {
			n, from, err := unix.Recvfrom(fd, w.buffer, 0)
			more = err == nil
			if !more {
				break
			}
			link, ok := from.(*unix.SockaddrLinklayer)
			if !ok || link.Pkttype == unix.PACKET_OTHERHOST {
				continue
			}
			d, ok := parseIPv4(w.buffer[:n])
			if !ok || !d.whole() {
				missed = true
				continue
			}
			d.Index, d.Outgoing = link.Ifindex, link.Pkttype == unix.PACKET_OUTGOING
			handle(d.Datagram)
		}
		if stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil && stats.Drops > 0 {
			missed = true
		}
		return nil
	})
	return more, missed
}

// Send sends d out of its interface.
func (w *OSPFWire) Send(d Datagram) error {
	via := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(d.Index)})
	return w.sender.do(func(fd int) error {
		for _, packet := range d.packets() {
			if err := unix.Sendmsg(fd, packet, via, &unix.SockaddrInet4{Addr: d.Destination.As4()}, 0); err != nil {
				return err
			}
		}
		return nil
	})
}

// LinkUp reports whether an interface exists, is up and has a carrier.
func (w *OSPFWire) LinkUp(name string) bool {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return false
	}
	err = w.sender.do(func(fd int) error { return unix.IoctlIfreq(fd, unix.SIOCGIFFLAGS, request) })
	return err == nil && request.Uint16()&unix.IFF_RUNNING != 0
}
