package cmcastlab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	netipv4 "golang.org/x/net/ipv4"
	netipv6 "golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/rawconn"
)

const (
	// PacketInterval is a rate that an emulated guest carries with room to spare.
	PacketInterval = 40 * time.Millisecond
	// HostPort is a host's only interface.
	HostPort = "eth1"
	// UDPPort is that of the numbered packets.
	UDPPort = 5001
)

// A packet holds its number, then its sender's mark.
const packetSize = 8

// Payload returns the nth packet of a node, for a test that sends its own.
func Payload(node string, n int) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(n)), markOf(node))
}

// markOf tells senders apart that have the same address.
func markOf(node string) uint32 { return crc32.ChecksumIEEE([]byte(node)) }

// A Sender sends numbered packets to a group.
type Sender struct {
	Sent atomic.Int64
	Stop func()
}

// StartSender starts a Sender that sends one packet in each interval.
func StartSender(interval time.Duration, from *lab.Machine, group netip.Addr) (*Sender, error) {
	var fd int
	if err := from.InNetwork(func() (err error) {
		fd, err = openSender(group)
		return err
	}); err != nil {
		return nil, fmt.Errorf("%s: send to %s: %w", from.Spec.Name, group, err)
	}
	s, quit := &Sender{}, make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		defer unix.Close(fd)
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			packet := Payload(from.Spec.Name, int(s.Sent.Add(1)-1))
			// In two steps the kernel fills in the checksum, which it would leave
			// to the veth, and so leave out of a PIM Register. An error is a loss.
			_, _ = unix.Send(fd, packet, unix.MSG_MORE), unix.Send(fd, nil, 0)
			select {
			case <-quit:
				return
			case <-ticker.C:
			}
		}
	})
	s.Stop = sync.OnceFunc(func() { close(quit); running.Wait() })
	return s, nil
}

func openSender(group netip.Addr) (int, error) {
	const hops = 32
	domain, level, option := unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS
	var to unix.Sockaddr = &unix.SockaddrInet6{Addr: group.As16(), Port: UDPPort}
	if group.Is4() {
		domain, level, option, to = unix.AF_INET, unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, &unix.SockaddrInet4{Addr: group.As4(), Port: UDPPort}
	}
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	if err := errors.Join(unix.BindToDevice(fd, HostPort), unix.SetsockoptInt(fd, level, option, hops), unix.Connect(fd, to)); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// A Receiver is a member of a group, by IGMP or MLD.
type Receiver struct {
	Name   string
	conn   *net.UDPConn
	joined time.Time

	mu   sync.Mutex
	seen map[int]bool
	got  Reception
}

// A Reception is what a receiver got.
type Reception struct {
	Received, Duplicates int
	// Foreign counts packets of another sender than the expected one.
	Foreign int
	// Next is one past the highest number received.
	Next int
	// Delay is from the join to the first packet.
	Delay time.Duration
}

// Join has a host join a group, from any source if source is the zero Addr.
func Join(at *lab.Machine, sender string, source, group netip.Addr) (*Receiver, error) {
	r := &Receiver{Name: fmt.Sprintf("%s's receiver of %s", at.Spec.Name, group), seen: map[int]bool{}}
	if err := at.InNetwork(func() (err error) {
		r.conn, err = openReceiver(source, group)
		r.joined = time.Now()
		return err
	}); err != nil {
		return nil, fmt.Errorf("%s: %w", r.Name, err)
	}
	go r.read(markOf(sender))
	return r, nil
}

func openReceiver(source, group netip.Addr) (*net.UDPConn, error) {
	port, err := net.InterfaceByName(HostPort)
	if err != nil {
		return nil, err
	}
	address := net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, UDPPort))
	conn, err := net.ListenUDP(map[bool]string{true: "udp4", false: "udp6"}[group.Is4()], address)
	if err != nil {
		return nil, err
	}
	var member interface {
		JoinGroup(*net.Interface, net.Addr) error
		JoinSourceSpecificGroup(_ *net.Interface, group, source net.Addr) error
	} = netipv6.NewPacketConn(conn)
	level, allGroups := unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL
	if group.Is4() {
		member, level, allGroups = netipv4.NewPacketConn(conn), unix.IPPROTO_IP, unix.IP_MULTICAST_ALL
	}
	// Go binds to every address, so ask for this socket's group only.
	err = rawconn.With(conn, func(fd int) error {
		return errors.Join(unix.SetsockoptInt(fd, level, allGroups, 0), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20))
	})
	if err == nil && source.IsValid() {
		err = member.JoinSourceSpecificGroup(port, address, &net.UDPAddr{IP: source.AsSlice()})
	} else if err == nil {
		err = member.JoinGroup(port, address)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

func (r *Receiver) read(mark uint32) {
	var packet [packetSize]byte
	for {
		if _, err := r.conn.Read(packet[:]); err != nil {
			return
		}
		r.mu.Lock()
		switch n := int(binary.BigEndian.Uint32(packet[:])); {
		case binary.BigEndian.Uint32(packet[4:]) != mark:
			r.got.Foreign++
		case r.seen[n]:
			r.got.Duplicates++
		default:
			r.seen[n], r.got.Next = true, max(r.got.Next, n+1)
			r.got.Received++
			if r.got.Received == 1 {
				r.got.Delay = time.Since(r.joined)
			}
		}
		r.mu.Unlock()
	}
}

// Leave leaves the group.
func (r *Receiver) Leave() { r.conn.Close() }

// Count returns what has arrived so far.
func (r *Receiver) Count() Reception {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.got
}

// Lost counts the gaps from packet number first to the newest one received.
func (r *Receiver) Lost(first int) (n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := first; i < r.got.Next; i++ {
		if !r.seen[i] {
			n++
		}
	}
	return n
}

// Await waits for a run of n packets, all of which s sends after the call.
func (r *Receiver) Await(ctx context.Context, s *Sender, n int) error {
	first := int(s.Sent.Load())
	return lab.Eventually(ctx, func() error {
		if t := r.Count(); t.Next-n < first || r.Lost(t.Next-n) > 0 {
			return fmt.Errorf("%s has no run of %d packets after number %d: %+v, of %d sent", r.Name, n, first, t, s.Sent.Load())
		}
		return nil
	})
}
