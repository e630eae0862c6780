package cmcast

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/integration/internal/lab"
	"github.com/pillion-net/pillion/wire/pim"
)

// A capture counts what crosses an interface, in both directions. It looks
// inside VXLAN.
type capture struct {
	socket *os.File

	mu      sync.Mutex
	counted counts
}

type counts struct {
	// linkLocalPIM counts Hellos and Join/Prunes.
	linkLocalPIM int
	// registers and registerStops are by group, as data is.
	registers, registerStops, data map[netip.Addr]int
}

func startCapture(m *lab.Machine, port string) (*capture, error) {
	c := &capture{}
	c.reset()
	if err := m.InNetwork(func() error {
		link, err := net.InterfaceByName(port)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		c.socket = os.NewFile(uintptr(fd), port)
		all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}))
	}); err != nil {
		return nil, fmt.Errorf("%s: capture on %s: %w", m.Spec.Name, port, err)
	}
	go c.read()
	return c, nil
}

func (c *capture) read() {
	for {
		var frame [256]byte // Zeros follow a short frame, so no field is out of range.
		_, err := c.socket.Read(frame[:])
		if errors.Is(err, os.ErrClosed) {
			return
		}
		c.mu.Lock()
		c.counted.add(frame[:], true)
		c.mu.Unlock()
	}
}

func (c *counts) add(frame []byte, outer bool) {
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
		c.data[to]++
	case protocol == pim.Protocol:
		switch pim.Type(payload[0] & 0x0f) {
		case pim.TypeHello, pim.TypeJoinPrune:
			c.linkLocalPIM++
		case pim.TypeRegister:
			c.registers[destination(payload[8:])]++
		case pim.TypeRegisterStop:
			group, _ := netip.AddrFromSlice(payload[8 : 8+to.BitLen()/8])
			c.registerStops[group]++
		}
	}
}

func destination(packet []byte) netip.Addr {
	if packet[0]>>4 == 6 {
		return netip.AddrFrom16([16]byte(packet[24:]))
	}
	return netip.AddrFrom4([4]byte(packet[16:]))
}

func (c *capture) count() counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	return counts{c.counted.linkLocalPIM, maps.Clone(c.counted.registers), maps.Clone(c.counted.registerStops), maps.Clone(c.counted.data)}
}

func (c *capture) reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counted = counts{registers: map[netip.Addr]int{}, registerStops: map[netip.Addr]int{}, data: map[netip.Addr]int{}}
}

func (c *capture) stop() { c.socket.Close() }
