package session

import (
	"cmp"
	"fmt"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// freeBind lets a socket listen on an address that the router has yet to configure, as at boot.
func freeBind(_, _ string, c syscall.RawConn) (failure error) {
	err := c.Control(func(fd uintptr) { failure = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
	return cmp.Or(err, failure)
}

// setMD5 sets the RFC 2385 key for a range of peers on a socket. An empty key removes it.
func setMD5(c syscall.RawConn, peers netip.Prefix, key string) error {
	if len(key) > unix.TCP_MD5SIG_MAXKEYLEN {
		return fmt.Errorf("the TCP-MD5 key for %v is longer than %d bytes", peers, unix.TCP_MD5SIG_MAXKEYLEN)
	}
	var failure error
	err := c.Control(func(fd uintptr) {
		var family int
		if family, failure = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DOMAIN); failure != nil {
			return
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
			return // no IPv6 peer can reach an IPv4 socket
		}
		failure = unix.SetsockoptTCPMD5Sig(int(fd), unix.IPPROTO_TCP, unix.TCP_MD5SIG_EXT, &sig)
	})
	if err := cmp.Or(err, failure); err != nil {
		return fmt.Errorf("set the TCP-MD5 key for %v: %w", peers, err)
	}
	return nil
}
