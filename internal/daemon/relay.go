package daemon

import (
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// OnBehalfOf is the gRPC metadata, and the HTTP header, in which the gateway names its own caller.
//
// A plugin believes any local process that sends it, and loses nothing by that: the
// call must be one that the process may make itself, and the log names them both.
const OnBehalfOf = "pillion-on-behalf-of"

// introduction is the JSON in [OnBehalfOf], which is in base64.
type introduction struct {
	Process     *unix.Ucred    `json:"process,omitempty"`
	Certificate []byte         `json:"certificate,omitempty"`
	Address     netip.AddrPort `json:"address,omitzero"`
	Write       bool           `json:"write"`
}

// relay is how a call came, if it was not from its caller directly.
type relay struct {
	gateway Caller
	write   bool // the gateway lets the caller write
}

type callerKey struct{}

// Introduce returns the value of [OnBehalfOf] for the caller of ctx. It may be used at any time.
func (d *Daemon) Introduce(ctx context.Context) string {
	c := CallerOf(ctx)
	in := introduction{Process: c.Process, Write: d.MayWrite(c)}
	if address, remote := c.Address.(*net.TCPAddr); remote && len(c.Chain) > 0 {
		in.Certificate, in.Address = c.Chain[0].Raw, address.AddrPort()
	}
	text, _ := json.Marshal(in) // none of its types can fail
	return base64.StdEncoding.EncodeToString(text)
}

// enter admits a peer's call, and returns a context with the caller: the peer, or the one whom it introduces.
func (d *Daemon) enter(ctx context.Context, peer Caller, introductions []string, method string) (context.Context, error) {
	if err := d.admit(peer, method); err != nil {
		return nil, err
	}
	caller := peer
	if d.relayed && len(introductions) > 0 {
		var err error
		if caller, err = introduced(peer, introductions); err != nil {
			return nil, status.Errorf(codes.Unauthenticated, "%s: %v", OnBehalfOf, err)
		}
		if err := d.admit(caller, method); err != nil {
			return nil, err
		}
	}
	return context.WithValue(ctx, callerKey{}, caller), nil
}

func introduced(gateway Caller, introductions []string) (Caller, error) {
	if gateway.Process == nil || len(introductions) != 1 {
		return Caller{}, errors.New("only a local process may send it, and only once")
	}
	var in introduction
	text, err := base64.StdEncoding.DecodeString(introductions[0])
	if err == nil {
		err = json.Unmarshal(text, &in)
	}
	caller := Caller{Process: in.Process, via: &relay{gateway, in.Write}}
	if err != nil || in.Process != nil {
		return caller, err
	}
	certificate, err := x509.ParseCertificate(in.Certificate)
	caller.Chain, caller.Address = []*x509.Certificate{certificate}, net.TCPAddrFromAddrPort(in.Address)
	return caller, err
}

// vouchedFor reports whether the caller has the rights that the gateway gives it: it holds
// a certificate that the gateway has checked, and that this daemon's own flags do not name.
func (d *Daemon) vouchedFor(c Caller) bool {
	return c.via != nil && c.Process == nil && !d.settings.readers.Match(c)
}
