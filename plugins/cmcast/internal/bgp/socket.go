package bgp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/rawconn"
)

// networkControl is DSCP CS6.
const networkControl = 0xc0

func addressOf(a net.Addr) netip.Addr {
	tcp, _ := a.(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap()
}

func network(ipv6 bool) string {
	if ipv6 {
		return "tcp6"
	}
	return "tcp4"
}

// prepare binds a new socket to its VRF and marks its packets.
func prepare(fd int, vrf string, ipv6 bool) error {
	if vrf != "" {
		if err := unix.BindToDevice(fd, vrf); err != nil {
			return fmt.Errorf("bind to VRF %s: %w", vrf, err)
		}
	}
	if ipv6 {
		return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, networkControl)
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, networkControl)
}

// setPassword sets the TCP-MD5 key for a peer, or removes it if password is "".
func setPassword(fd int, peer netip.Addr, password string) error {
	sig := unix.TCPMD5Sig{Keylen: uint16(len(password))}
	copy(sig.Key[:], password)
	if peer.Is4() {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&sig.Addr)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: peer.As4()}
	} else {
		*(*unix.RawSockaddrInet6)(unsafe.Pointer(&sig.Addr)) = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: peer.As16()}
	}
	if err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &sig); err != nil {
		return fmt.Errorf("set the TCP-MD5 key (the kernel needs CONFIG_TCP_MD5SIG): %w", err)
	}
	return nil
}

func dial(ctx context.Context, p *PeerConfig) (*net.TCPConn, error) {
	address := p.ID.Address
	d := net.Dialer{Timeout: connectTimeout, Control: func(_, _ string, raw syscall.RawConn) error {
		return rawconn.Control(raw, func(fd int) error {
			if err := prepare(fd, p.ID.VRF, address.Is6()); err != nil || p.Password == "" {
				return err
			}
			return setPassword(fd, address, p.Password)
		})
	}}
	d.SetMultipathTCP(false) // It has no TCP-MD5.
	return d.DialTCP(ctx, network(address.Is6()), netip.AddrPortFrom(p.LocalAddress, 0), netip.AddrPortFrom(address, p.Port))
}

// A listenerKey is all that tells one listening socket from another.
type listenerKey struct {
	vrf         string
	deviceIndex int
	ipv6        bool
	address     netip.Addr
	port        uint16
}

// A listener accepts connections of one IP version in one VRF.
type listener struct {
	*net.TCPListener
	passwords map[netip.Addr]string
}

// listen has the passwords in place before any connection can arrive.
func listen(k listenerKey, passwords map[netip.Addr]string) (*listener, error) {
	l := &listener{passwords: make(map[netip.Addr]string)}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return rawconn.Control(raw, func(fd int) error {
			// Without SO_REUSEPORT the default VRF's socket would shut out the others.
			return errors.Join(l.rekey(fd, passwords), prepare(fd, k.vrf, k.ipv6), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1))
		})
	}}
	config.SetMultipathTCP(false)
	address := fmt.Sprintf(":%d", k.port)
	if k.address.IsValid() {
		address = netip.AddrPortFrom(k.address, k.port).String()
	}
	socket, err := config.Listen(context.Background(), network(k.ipv6), address)
	if err != nil {
		return nil, err
	}
	l.TCPListener, _ = socket.(*net.TCPListener)
	return l, nil
}

// rekey makes passwords the listener's TCP-MD5 keys.
func (l *listener) rekey(fd int, passwords map[netip.Addr]string) error {
	for peer := range l.passwords {
		if passwords[peer] == "" {
			if err := setPassword(fd, peer, ""); err != nil {
				return err
			}
			delete(l.passwords, peer)
		}
	}
	for peer, password := range passwords {
		if password != l.passwords[peer] {
			if err := setPassword(fd, peer, password); err != nil {
				return err
			}
			l.passwords[peer] = password
		}
	}
	return nil
}

// boundDevice returns the VRF of an accepted connection. With
// net.ipv4.tcp_l3mdev_accept, a listener in no VRF accepts from all of them.
func boundDevice(tcp *net.TCPConn) (device string, err error) {
	err = rawconn.With(tcp, func(fd int) (err error) {
		device, err = unix.GetsockoptString(fd, unix.SOL_SOCKET, unix.SO_BINDTODEVICE)
		return err
	})
	return device, err
}
