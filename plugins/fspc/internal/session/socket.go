package session

import (
	"fmt"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/rawconn"
)

// freeBind lets a socket listen on an address that the router has yet to configure, as at boot.
func freeBind(_, _ string, c syscall.RawConn) error {
	return rawconn.Control(c, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
}

// MaxMD5Key is the longest key that the kernel takes, in bytes.
const MaxMD5Key = unix.TCP_MD5SIG_MAXKEYLEN

// setMD5 sets the RFC 2385 key for a range of peers on a socket. An empty key removes it.
func setMD5(c syscall.RawConn, peers netip.Prefix, key string) error {
	if len(key) > MaxMD5Key {
		return fmt.Errorf("the TCP-MD5 key for %v is longer than %d bytes", peers, MaxMD5Key)
	}
	err := rawconn.Control(c, func(fd int) error {
		family, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
		if err != nil {
			return err
		}
		sig := unix.TCPMD5Sig{Flags: unix.TCP_MD5SIG_FLAG_PREFIX, Prefixlen: uint8(peers.Bits()), Keylen: uint16(len(key))}
		sig.Addr.Family = uint16(family)
		copy(sig.Key[:], key)
		// Data starts at the port. An IPv6 socket takes IPv4 peers mapped, with their own prefix length.
		switch addr := peers.Addr().As16(); {
		case family == unix.AF_INET6:
			copy(sig.Addr.Data[6:], addr[:])
		case peers.Addr().Is4():
			copy(sig.Addr.Data[2:], addr[12:])
		default:
			return nil // no IPv6 peer can reach an IPv4 socket
		}
		return unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG_EXT, &sig)
	})
	if err != nil {
		return fmt.Errorf("set the TCP-MD5 key for %v: %w", peers, err)
	}
	return nil
}
