// Package divert takes a link's PIM off the wire. tc filters lead the PIM daemon's link-local
// messages to a tap device, and pass it only the messages that are written to the tap.
//
// Package mcast uses a [Diversion] under the lock of its leases, and the holder only closes it.
// Calls block on the kernel. One goroutine reads each tap, and waits while Captured is full.
package divert

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/wire/pim"
)

const (
	macSize, ethernetHeader, ipv4Header, ipv6Header = 6, 14, 20, 40
	// tapQueue is how many of the PIM daemon's messages wait for a plugin.
	tapQueue       = 8192
	networkControl = 0xc0 // DSCP CS6
)

// A Key identifies a diversion.
type Key struct {
	Link  string
	Index int
	IPv6  bool
}

// A Diversion leads one IP version's link-local PIM on a link to a tap device.
type Diversion struct {
	link     netlink.Link
	ipv6     bool
	tap      *os.File
	tapIndex int
	sender   net.HardwareAddr
	// Captured has what the PIM daemon sent. The rest waits in the tap.
	Captured chan *hostv1.PimPacket
	closed   chan struct{}
	// LastHello is the daemon's latest, from which a new stream learns its address and options.
	LastHello atomic.Pointer[hostv1.PimPacket]
}

func newDiversion(link netlink.Link, ipv6 bool, sender net.HardwareAddr) *Diversion {
	return &Diversion{link: link, ipv6: ipv6, sender: sender, Captured: make(chan *hostv1.PimPacket, 64), closed: make(chan struct{})}
}

// Open makes the tap and the filters, and starts Capture.
func Open(link netlink.Link, ipv6 bool) (*Diversion, error) {
	if link.Attrs().EncapType != "ether" {
		return nil, fmt.Errorf("%s is of type %s, and PIM can be diverted on Ethernet only", link.Attrs().Name, link.Attrs().EncapType)
	}
	d := newDiversion(link, ipv6, make(net.HardwareAddr, macSize))
	rand.Read(d.sender)
	d.sender[0] = 2 // Locally administered.

	name := fmt.Sprintf("pil4t%d", link.Attrs().Index)
	if ipv6 {
		name = fmt.Sprintf("pil6t%d", link.Attrs().Index)
	}
	var err error
	d.tap, err = openTap(name)
	if err != nil {
		return nil, fmt.Errorf("create the tap %s: %w", name, err)
	}
	tap, err := netlink.LinkByName(name)
	if err == nil {
		d.tapIndex = tap.Attrs().Index
		_ = links.SetSysctl("/proc/sys/net/ipv6/conf/"+name+"/disable_ipv6", "1") // If it fails, parseFrame drops the tap's own ICMPv6.
		err = errors.Join(netlink.LinkSetGroup(tap, links.OwnGroup), netlink.LinkSetTxQLen(tap, tapQueue), netlink.LinkSetMTU(tap, 65000), netlink.LinkSetUp(tap))
	}
	if err == nil {
		err = addFilters(link, tap, ipv6, d.sender)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	go d.Capture()
	return d, nil
}

// openTap makes a tap device that lasts as long as the file is open.
func openTap(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), name), nil
}

// Close removes the filters. It deletes the tap outright, as the holder has it open too.
func (d *Diversion) Close() error {
	close(d.closed)
	err := removeFilters(d.link, func(t uint16) bool { return t == etherType(d.ipv6) })
	if d.tapIndex != 0 {
		err = errors.Join(err, links.DeleteOwn(d.tapIndex))
	}
	return errors.Join(err, d.tap.Close())
}

// Capture reads the tap until Close.
func (d *Diversion) Capture() {
	frame := make([]byte, 1<<16)
	for {
		n, err := d.tap.Read(frame)
		if err != nil {
			return
		}
		if packet := parseFrame(frame[:n]); packet != nil {
			if pim.Type(packet.GetMessage()[0]&0x0f) == pim.TypeHello {
				d.LastHello.Store(packet)
			}
			select {
			case d.Captured <- packet:
			case <-d.closed:
				return
			}
		}
	}
}

// parseFrame returns nil unless frame holds a whole PIM message.
func parseFrame(frame []byte) *hostv1.PimPacket {
	if len(frame) < ethernetHeader+ipv4Header {
		return nil
	}
	be, ip := binary.BigEndian, frame[ethernetHeader:]
	var source []byte
	var start, end int
	switch kind := be.Uint16(frame[12:]); {
	case kind == unix.ETH_P_IP && ip[9] == pim.Protocol && be.Uint16(ip[6:])&0x3fff == 0: // Not a fragment.
		source, start, end = ip[12:16], int(ip[0]&0xf)*4, int(be.Uint16(ip[2:]))
	case kind == unix.ETH_P_IPV6 && len(ip) >= ipv6Header && ip[6] == pim.Protocol:
		source, start, end = ip[8:24], ipv6Header, ipv6Header+int(be.Uint16(ip[4:]))
	}
	if start >= end || end > len(ip) {
		return nil
	}
	return &hostv1.PimPacket{Source: slices.Clone(source), Message: slices.Clone(ip[start:end])}
}

// buildFrame addresses a PIM message to ALL-PIM-ROUTERS.
func buildFrame(sender net.HardwareAddr, source netip.Addr, message []byte) []byte {
	be := binary.BigEndian
	var mac, header []byte
	if source.Is4() {
		mac = []byte{0x01, 0x00, 0x5e, 0, 0, 13}
		header = be.AppendUint16([]byte{4<<4 | ipv4Header/4, networkControl}, uint16(ipv4Header+len(message)))
		header = slices.Concat(header, []byte{0, 0, 0, 0, 1, pim.Protocol, 0, 0}, source.AsSlice(), pim.AllRouters(source).AsSlice())
		be.PutUint16(header[10:], pim.Checksum(header))
	} else {
		mac = []byte{0x33, 0x33, 0, 0, 0, 13}
		header = be.AppendUint16(be.AppendUint32(nil, 6<<28|networkControl<<20), uint16(len(message)))
		header = slices.Concat(header, []byte{pim.Protocol, 1}, source.AsSlice(), pim.AllRouters(source).AsSlice())
	}
	return slices.Concat(mac, sender, be.AppendUint16(nil, etherType(source.Is6())), header, message)
}

// Inject passes messages to the PIM daemon, as if from the link.
func (d *Diversion) Inject(packets []*hostv1.PimPacket) error {
	const maxMessage = 9000
	for _, p := range packets {
		source, ok := netip.AddrFromSlice(p.GetSource())
		if !ok || source.Is6() != d.ipv6 || len(p.GetMessage()) > maxMessage {
			return status.Errorf(codes.InvalidArgument, "a packet needs a source of the stream's IP version, and at most %d bytes", maxMessage)
		}
		if _, err := d.tap.Write(buildFrame(d.sender, source, p.GetMessage())); err != nil {
			return fmt.Errorf("pass a message to the PIM daemon: %w", err)
		}
	}
	return nil
}
