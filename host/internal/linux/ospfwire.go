package linux

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/wire/ospf"
)

// An OSPFWire reads the packets of one version of OSPF that cross any interface, either
// way, and sends packets of its own. The OSPF daemon sees neither.
type OSPFWire struct {
	version     ospf.Version
	tap, sender *socket
	buffer      []byte
	fragments   reassembly
}

// tapFilters take OSPF, and of IPv6 also each fragment of it.
var tapFilters = map[ospf.Version][]bpf.Instruction{
	ospf.V2: {
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipFalse: 3},
		bpf.LoadAbsolute{Off: 9, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: protocolOSPF, SkipFalse: 1},
		bpf.RetConstant{Val: 1 << 16},
		bpf.RetConstant{Val: 0},
	},
	ospf.V3: {
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IPV6, SkipFalse: 5},
		bpf.LoadAbsolute{Off: 6, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_FRAGMENT, SkipFalse: 1},
		bpf.LoadAbsolute{Off: ipv6HeaderLen, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: protocolOSPF, SkipFalse: 1},
		bpf.RetConstant{Val: 1 << 16},
		bpf.RetConstant{Val: 0},
	},
}

// OpenOSPFWire needs CAP_NET_RAW. It reads nothing before Start.
func OpenOSPFWire(v ospf.Version) (*OSPFWire, error) {
	tap, err := openSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, func(fd int) error {
		return errors.Join(growReceiveBuffer(fd, 8<<20), attachFilter(fd, tapFilters[v]...))
	})
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	// IPv6's header is left to the kernel, which makes no fragments of a packet that has one.
	domain, protocol := unix.AF_INET, unix.IPPROTO_RAW
	if v == ospf.V3 {
		domain, protocol = unix.AF_INET6, protocolOSPF
	}
	sender, err := openSender(domain, protocol)
	if err != nil {
		return nil, errors.Join(err, tap.Close())
	}
	return &OSPFWire{version: v, tap: tap, sender: sender, buffer: make([]byte, 1<<16)}, nil
}

// Start begins the reading, whose filter runs for each packet that the kernel forwards. It may be called again.
func (w *OSPFWire) Start() error {
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	return w.tap.do(func(fd int) error { return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all}) })
}

// Close ends a running Listen.
func (w *OSPFWire) Close() { _, _ = w.tap.Close(), w.sender.Close() }

// Join keeps an interface accepting OSPF's two multicast groups once the
// daemon that joined them is gone.
func (w *OSPFWire) Join(index int) error {
	return w.tap.do(func(fd int) error {
		var errs []error
		for _, group := range []byte{5, 6} {
			address := [8]byte{1, 0, 0x5e, 0, 0, group}
			if w.version == ospf.V3 {
				address = [8]byte{0x33, 0x33, 0, 0, 0, group}
			}
			errs = append(errs, unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{
				Ifindex: int32(index), Type: unix.PACKET_MR_MULTICAST, Alen: 6, Address: address,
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
// could not deliver: IPv6's fragments, those out of order, and what overran the
// socket. Calls must not overlap.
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
			d, ok := parseIP(w.buffer[:n])
			if !ok {
				missed = true
				continue
			}
			d.Index, d.Outgoing = link.Ifindex, link.Pkttype == unix.PACKET_OUTGOING
			datagram, whole, lost := w.fragments.add(d)
			missed = missed || lost
			if whole {
				handle(datagram)
			}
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
	if w.version == ospf.V2 {
		return w.sender.send(d, d.packets(protocolOSPF)...)
	}
	// A multicast packet has a Hop Limit of 1, and ospf6d gives a unicast one the default too.
	from := unix.PktInfo6(&unix.Inet6Pktinfo{Addr: d.Source.As16(), Ifindex: uint32(d.Index)})
	return w.sender.do(func(fd int) error {
		return unix.Sendmsg(fd, d.Payload, from, &unix.SockaddrInet6{Addr: d.Destination.As16()}, 0)
	})
}

// LinkUp reports whether an interface exists, is up and has a carrier.
func (w *OSPFWire) LinkUp(name string) bool {
	answer, err := w.askLink(name, unix.SIOCGIFFLAGS)
	return err == nil && answer.Uint16()&unix.IFF_RUNNING != 0
}

// MTU returns an interface's, or 0.
func (w *OSPFWire) MTU(name string) int {
	answer, err := w.askLink(name, unix.SIOCGIFMTU)
	if err != nil {
		return 0
	}
	return int(answer.Uint32())
}

func (w *OSPFWire) askLink(name string, question uint) (*unix.Ifreq, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	return request, w.sender.do(func(fd int) error { return unix.IoctlIfreq(fd, question, request) })
}
