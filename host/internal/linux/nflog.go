package linux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/netfilter/nfnetlink_log.h.
const (
	nflogPacket = unix.NFNL_SUBSYS_ULOG << 8
	nflogConfig = nflogPacket | 1

	nflogConfigCommand, nflogCommandBind = 1, 1
	nflogConfigMode, nflogCopyPacket     = 2, 2
	nflogConfigThreshold                 = 5

	nflogInputIndex, nflogOutputIndex, nflogPayload = 4, 5, 9

	nfgenLen = 4
)

// A packetLog receives the packets that nftables rules log to its group.
type packetLog struct {
	*socket
	group  uint16
	buffer []byte
}

// openPacketLog takes the first free group from first on.
func openPacketLog(first uint16) (*packetLog, error) {
	l := &packetLog{buffer: make([]byte, 1<<17)}
	var err error
	l.socket, err = openSocket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_NETFILTER, func(fd int) (err error) {
		// The kernel refuses a group that is taken as it does a caller without the right.
		for l.group = first; l.group < first+16; l.group++ {
			if err = l.bind(fd); !errors.Is(err, unix.EPERM) {
				break
			}
		}
		return errors.Join(err, growReceiveBuffer(fd, 16<<20))
	})
	if err != nil {
		return nil, fmt.Errorf("listen to nfnetlink_log: %w", err)
	}
	return l, nil
}

// bind asks for whole packets, each at once.
func (l *packetLog) bind(fd int) error {
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: nflogConfigCommand, Data: []byte{nflogCommandBind}},
		{Type: nflogConfigMode, Data: []byte{0, 0, 0xff, 0xff, nflogCopyPacket, 0}},
		{Type: nflogConfigThreshold, Data: []byte{0, 0, 0, 1}},
	})
	if err != nil {
		return err
	}
	data := append(binary.BigEndian.AppendUint16([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0}, l.group), attributes...)
	request, err := netlink.Message{
		Header: netlink.Header{Length: uint32(unix.NLMSG_HDRLEN + len(data)), Type: nflogConfig, Flags: netlink.Request | netlink.Acknowledge},
		Data:   data,
	}.MarshalBinary()
	if err != nil {
		return err
	}
	if err := unix.Sendto(fd, request, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	// The kernel has answered by the time that the request is sent.
	n, err := unix.Read(fd, l.buffer)
	if err != nil {
		return err
	}
	if n < unix.NLMSG_HDRLEN+4 {
		return unix.EBADMSG
	}
	if code := int32(native.Uint32(l.buffer[unix.NLMSG_HDRLEN:])); code != 0 {
		return unix.Errno(-code)
	}
	return nil
}

// A loggedPacket is an IP packet that was to leave by an interface, or else came in by it.
type loggedPacket struct {
	packet   []byte
	index    int
	outgoing bool
}

// listen hands each packet to handle, which must not keep it. It returns after Close.
func (l *packetLog) listen(handle func(loggedPacket)) {
	_ = l.raw.Read(func(fd uintptr) bool {
		for {
			n, err := unix.Read(int(fd), l.buffer)
			if errors.Is(err, unix.ENOBUFS) {
				continue // Packets were lost, as they may be on a link.
			} else if err != nil {
				return false
			}
			messages, _ := syscall.ParseNetlinkMessage(l.buffer[:n])
			for _, m := range messages {
				if m.Header.Type == nflogPacket && len(m.Data) >= nfgenLen {
					handle(parseLoggedPacket(m.Data[nfgenLen:]))
				}
			}
		}
	})
}

func parseLoggedPacket(b []byte) (p loggedPacket) {
	attributes, _ := netlink.UnmarshalAttributes(b)
	for _, a := range attributes {
		switch {
		case (a.Type == nflogInputIndex || a.Type == nflogOutputIndex) && len(a.Data) == 4:
			p.index, p.outgoing = int(binary.BigEndian.Uint32(a.Data)), a.Type == nflogOutputIndex
		case a.Type == nflogPayload:
			p.packet = a.Data
		}
	}
	return p
}
