package daemon

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os/user"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/pillion-net/pillion/internal/rawconn"
)

// Caller is who is at the other end of a connection: a local process as the
// kernel names it, or the holder of a certificate. The zero Caller is nobody.
type Caller struct {
	// Process is nil unless the caller is local.
	Process *unix.Ucred
	// Chain is what a remote caller presented, its own certificate first.
	Chain   []*x509.Certificate
	Address net.Addr

	via *relay
}

// CallerOf returns the caller of the gRPC call that ctx belongs to.
func CallerOf(ctx context.Context) Caller {
	if caller, ok := ctx.Value(callerKey{}).(Caller); ok {
		return caller
	}
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(authInfo); ok {
			return info.caller
		}
	}
	return Caller{}
}

// String names the caller for the log, in the words of --allow-read.
func (c Caller) String() string {
	switch {
	case c.via != nil:
		return Caller{Process: c.Process, Chain: c.Chain, Address: c.Address}.String() + " via " + c.via.gateway.String()
	case c.Process != nil:
		return fmt.Sprintf("%s (pid %d)", c.Principal(), c.Process.Pid)
	case len(c.Chain) > 0:
		return fmt.Sprintf("%s (from %s)", c.Principal(), c.Address)
	}
	return "nobody"
}

// Principal returns the most readable principal that matches the caller.
func (c Caller) Principal() Principal {
	if c.Process != nil {
		names := c.names(byUser)
		return Principal{byUser, names[len(names)-1]}
	}
	if names := c.names(byCertificate); len(names) > 0 {
		return Principal{byCertificate, names[0]}
	}
	return Principal{byCertificate, "NAME"}
}

// names returns every name of one kind that the caller goes by.
func (c Caller) names(kind principalKind) []string {
	if kind == byCertificate {
		if len(c.Chain) == 0 {
			return nil
		}
		leaf := c.Chain[0]
		names := slices.Concat([]string{leaf.Subject.CommonName}, leaf.DNSNames, leaf.EmailAddresses)
		for _, uri := range leaf.URIs {
			names = append(names, uri.String())
		}
		return slices.DeleteFunc(names, func(name string) bool { return name == "" })
	}
	if c.Process == nil {
		return nil
	}
	uid := strconv.FormatUint(uint64(c.Process.Uid), 10)
	users, gids := []string{uid}, []string{strconv.FormatUint(uint64(c.Process.Gid), 10)}
	// A user with no account is known by number alone.
	if account, err := user.LookupId(uid); err == nil {
		users = append(users, account.Username)
		if kind == byGroup {
			more, _ := account.GroupIds()
			gids = append(gids, more...)
		}
	}
	if kind == byUser {
		return users
	}
	groups := slices.Clone(gids)
	for _, gid := range gids {
		if group, err := user.LookupGroupId(gid); err == nil {
			groups = append(groups, group.Name)
		}
	}
	return groups
}

// identify returns the caller on a Unix connection, or on a TLS one after its handshake.
func identify(conn net.Conn) (caller Caller, err error) {
	caller.Address = conn.RemoteAddr()
	switch conn := unwrap(conn).(type) {
	case *tls.Conn:
		caller.Chain = conn.ConnectionState().PeerCertificates
	case *net.UnixConn:
		caller.Process, err = rawconn.Peer(conn)
	}
	return caller, err
}

// transport is the server's gRPC credentials: peer credentials on a Unix
// socket, and mutual TLS on anything else.
type transport struct{ certificates *certificates }

type authInfo struct{ caller Caller }

func (authInfo) AuthType() string { return "pillion" }

func (t transport) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	if _, local := unwrap(conn).(*net.UnixConn); !local {
		secure := tls.Server(conn, t.certificates.config("h2"))
		if err := secure.Handshake(); err != nil {
			t.certificates.health.log.Warn("TLS handshake failed", "from", conn.RemoteAddr().String(), "error", err)
			return nil, nil, err
		}
		conn = secure
	}
	caller, err := identify(conn)
	return conn, authInfo{caller}, err
}

func (transport) ClientHandshake(context.Context, string, net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return nil, nil, errors.ErrUnsupported
}

func (transport) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "pillion"}
}
func (t transport) Clone() credentials.TransportCredentials { return t }
func (transport) OverrideServerName(string) error           { return nil }
