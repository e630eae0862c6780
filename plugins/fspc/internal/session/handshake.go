package session

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// readBufferLen lets one read take the answer to a typical round.
const readBufferLen = 8 << 10

// handshake takes a new connection to the state Up. On failure the caller closes it.
func (s *Session) handshake(ctx context.Context, peer Peer, open pcep.Open) error {
	defer context.AfterFunc(ctx, func() { _ = s.tcp.Close() })()
	if peer.TLS {
		if err := s.startTLS(ctx, peer); err != nil {
			return err
		}
	}
	s.in = bufio.NewReaderSize(s.conn, readBufferLen)
	o := opening{timers: s.cfg.Timers, domain: peer.Domain, local: open}
	out := o.start(time.Now())
	for {
		if err := s.send(out...); err != nil {
			return err
		}
		if o.up() {
			s.Local, s.Peer, s.Since = o.local, o.remote, time.Now()
			return nil
		}
		m, err := s.read(s.in, o.deadline)
		switch {
		case err == nil:
			out, err = o.receive(time.Now(), m)
		case errors.Is(err, os.ErrDeadlineExceeded):
			out, err = o.expired()
		case errors.Is(err, pcep.ErrMalformed):
			out, err = refuse(pcep.InvalidOpen, "%v", err)
		default:
			return err
		}
		if err != nil {
			return s.sendAndFail(out, err)
		}
	}
}

// sendAndFail sends the messages that explain err, if it still can, and returns err.
func (s *Session) sendAndFail(out []pcep.Message, err error) error {
	_ = s.send(out...)
	return err
}

// startTLS is RFC 8253 §3.2 for a speaker that allows nothing but TLS.
func (s *Session) startTLS(ctx context.Context, peer Peer) error {
	if s.cfg.TLS == nil {
		return errors.New("TLS is required for this peer, but no certificate is configured")
	}
	base, err := s.cfg.TLS()
	if err != nil {
		return fmt.Errorf("load the TLS certificate: %w", err)
	}
	if err := s.send(pcep.Message{Type: pcep.MsgStartTLS}); err != nil {
		return err
	}
	deadline := time.Now().Add(s.cfg.Timers.OpenWait)
	m, err := s.read(s.conn, deadline) // unbuffered, since TLS records follow
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return s.sendAndFail(refuse(pcep.StartTLSWaitExpired, "waited %v", s.cfg.Timers.OpenWait))
	case errors.Is(err, pcep.ErrMalformed):
		return s.sendAndFail(refuse(pcep.StartTLSExpected, "%v", err))
	case err != nil:
		return err
	case m.Type == pcep.MsgError:
		return fmt.Errorf("refused by the peer: %w", firstError(m))
	case m.Type == pcep.MsgOpen:
		return s.sendAndFail(refuse(pcep.InvalidOpen, "TLS is required"))
	case m.Type != pcep.MsgStartTLS:
		return s.sendAndFail(refuse(pcep.StartTLSExpected, "got %v", m.Type))
	}

	name := peer.TLSName
	if peer.Addr.Port() != 0 { // a PCE, not a client
		name = cmp.Or(name, peer.Addr.Addr().String())
	}
	cfg := base.Clone()
	cfg.MinVersion = tls.VersionTLS12
	var conn *tls.Conn
	if s.Initiator {
		cfg.ServerName = name
		conn = tls.Client(s.conn, cfg)
	} else {
		cfg.ClientAuth, cfg.ClientCAs, cfg.SessionTicketsDisabled = tls.RequireAndVerifyClientCert, cfg.RootCAs, true
		if name != "" {
			cfg.VerifyConnection = func(cs tls.ConnectionState) error { return cs.PeerCertificates[0].VerifyHostname(name) }
		}
		conn = tls.Server(s.conn, cfg)
	}
	if err := cmp.Or(conn.SetDeadline(deadline), conn.HandshakeContext(ctx)); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	s.conn, s.TLS = conn, true
	return nil
}

// read reads one message, whose bytes are good until the next call. A zero deadline waits for ever.
func (s *Session) read(r io.Reader, deadline time.Time) (pcep.Message, error) {
	if s.message != nil { // a session that waits holds no buffer
		buffers.Put(s.message)
		s.message = nil
	}
	if err := s.conn.SetReadDeadline(deadline); err != nil {
		return pcep.Message{}, err
	}
	if _, err := io.ReadFull(r, s.header[:]); err != nil {
		if errors.Is(err, io.EOF) {
			err = errPeerClosed
		}
		return pcep.Message{}, err
	}
	n, err := pcep.MessageLen(s.header[:])
	if err != nil {
		return pcep.Message{}, err
	}
	s.message = buffers.Get().(*[]byte)
	*s.message = slices.Grow((*s.message)[:0], n)
	b := (*s.message)[:n]
	if _, err := io.ReadFull(r, b[copy(b, s.header[:]):]); err != nil {
		return pcep.Message{}, err
	}
	m, err := pcep.Parse(b)
	s.Counters.Received.add(m.Type, 1, n)
	s.totals.Received.add(m.Type, 1, n)
	return m, err
}

// refuseSecond answers a connection from an address that already has a session (RFC 5440 §7.15).
func refuseSecond(conn net.Conn) {
	b, _ := pcep.NewMessage(pcep.MsgError, pcep.Error{Code: pcep.SecondSessionRefused}).AppendBinary(nil)
	_, _ = conn.Write(b) // cannot block: nothing else was ever written
	_ = conn.Close()
}
