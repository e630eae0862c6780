package cmcastlab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/wire/pim"
)

// A Capture counts what crosses an interface, in both directions. It looks
// inside VXLAN. Frames wait in the socket until a count is asked for, so the
// count is never behind the wire.
type Capture struct {
	Name    string
	socket  int
	counted Counts
}

// Counts is what a Capture has seen.
type Counts struct {
	// LinkLocalPIM counts Hellos and Join/Prunes.
	LinkLocalPIM int
	// missed counts frames for which the socket had no room.
	missed int
	// Registers, RegisterStops and Data are by group.
	Registers, RegisterStops, Data map[netip.Addr]int
}

// StartCapture starts counting on a port of a node, until the lab is closed.
func StartCapture(l *lab.Lab, node, port string) (*Capture, error) {
	c := &Capture{Name: node + ":" + port, counted: newCounts()}
	if err := l.Node(node).InNetwork(func() error {
		link, err := net.InterfaceByName(port)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		c.socket = fd
		l.OnClose(func() { unix.Close(fd) })
		all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 128<<20),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}))
	}); err != nil {
		return nil, fmt.Errorf("%s: capture on %s: %w", node, port, err)
	}
	return c, nil
}

func newCounts() Counts {
	return Counts{Registers: map[netip.Addr]int{}, RegisterStops: map[netip.Addr]int{}, Data: map[netip.Addr]int{}}
}

func (c *Capture) drain() {
	for {
		var frame [256]byte // Zeros follow a short frame, so no field is out of range.
		if _, err := unix.Read(c.socket, frame[:]); err != nil {
			break
		}
		c.counted.add(frame[:], true)
	}
	if stats, err := unix.GetsockoptTpacketStats(c.socket, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		c.counted.missed += int(stats.Drops)
	}
}

func (c *Counts) add(frame []byte, outer bool) {
	be := binary.BigEndian
	var protocol byte
	var to netip.Addr
	var payload []byte
	switch be.Uint16(frame[12:]) {
	case unix.ETH_P_IP:
		protocol, to, payload = frame[14+9], destination(frame[14:]), frame[14+20:]
	case unix.ETH_P_IPV6:
		protocol, to, payload = frame[14+6], destination(frame[14:]), frame[14+40:]
	}
	switch {
	case protocol == unix.IPPROTO_UDP && be.Uint16(payload[2:]) == 4789 && outer:
		c.add(payload[8+8:], false)
	case protocol == unix.IPPROTO_UDP && to.IsMulticast():
		c.Data[to]++
	case protocol == pim.Protocol:
		switch pim.Type(payload[0] & 0x0f) {
		case pim.TypeHello, pim.TypeJoinPrune:
			c.LinkLocalPIM++
		case pim.TypeRegister:
			c.Registers[destination(payload[8:])]++
		case pim.TypeRegisterStop:
			group, _ := netip.AddrFromSlice(payload[8 : 8+to.BitLen()/8])
			c.RegisterStops[group]++
		}
	}
}

func destination(packet []byte) netip.Addr {
	if packet[0]>>4 == 6 {
		return netip.AddrFrom16([16]byte(packet[24:]))
	}
	return netip.AddrFrom4([4]byte(packet[16:]))
}

// Count returns the counts since the start or the last Reset.
func (c *Capture) Count() Counts {
	c.drain()
	n := c.counted
	n.Registers, n.RegisterStops, n.Data = maps.Clone(n.Registers), maps.Clone(n.RegisterStops), maps.Clone(n.Data)
	return n
}

// Reset sets the counts to zero.
func (c *Capture) Reset() {
	c.drain()
	c.counted = newCounts()
}
