package linux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	protocolOSPF = 89
	ipHeaderLen  = 20
)

// A Datagram is an IPv4 packet that carries OSPF.
type Datagram struct {
	Index               int // of the interface
	Source, Destination netip.Addr
	TTL                 uint8
	Outgoing            bool
	Payload             []byte
}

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
			if more = err == nil; !more {
				break
			}
			link, ok := from.(*unix.SockaddrLinklayer)
			if !ok || link.Pkttype == unix.PACKET_OTHERHOST {
				continue
			}
			d, whole := parseIPv4(w.buffer[:n])
			if !whole {
				missed = true
				continue
			}
			d.Index, d.Outgoing = link.Ifindex, link.Pkttype == unix.PACKET_OUTGOING
			handle(d)
		}
		if stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil && stats.Drops > 0 {
			missed = true
		}
		return nil
	})
	return more, missed
}

func parseIPv4(b []byte) (Datagram, bool) {
	if len(b) < ipHeaderLen {
		return Datagram{}, false
	}
	start, end := 4*int(b[0]&0xf), int(binary.BigEndian.Uint16(b[2:]))
	fragment := binary.BigEndian.Uint16(b[6:])&0x3fff != 0
	if start < ipHeaderLen || start > end || end > len(b) || fragment {
		return Datagram{}, false
	}
	return Datagram{
		Source: netip.AddrFrom4([4]byte(b[12:])), Destination: netip.AddrFrom4([4]byte(b[16:])),
		TTL: b[8], Payload: b[start:end],
	}, true
}

// Send sends d out of its interface.
func (w *OSPFWire) Send(d Datagram) error {
	// The kernel fills in the length, the ID and the checksum.
	const internetworkControl = 0xc0
	packet := []byte{0x45, internetworkControl, 0, 0, 0, 0, 0, 0, d.TTL, protocolOSPF, 0, 0}
	packet = append(append(append(packet, d.Source.AsSlice()...), d.Destination.AsSlice()...), d.Payload...)
	via := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(d.Index)})
	return w.sender.do(func(fd int) error {
		return unix.Sendmsg(fd, packet, via, &unix.SockaddrInet4{Addr: d.Destination.As4()}, 0)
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
