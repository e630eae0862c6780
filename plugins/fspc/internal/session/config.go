// Package session runs PCEP sessions: the allow-list, TCP-MD5 and TLS, the Open exchange,
// timers, reconnection, fragments, and the matching of replies to requests. Package pce and
// the simulator call it from any goroutine. Each peer has a goroutine that owns its state,
// each session a reader and a keepalive sender, and each received request a goroutine.
// Call, Notify, SendLSP, Session, Allow and Close block on the network.
package session

import (
	"context"
	"crypto/tls"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// The limits on what a peer can make a speaker hold.
const (
	// MaxClients is how many client addresses may be connected at once.
	MaxClients = 1024
	// MaxPending is how many requests one session may have unanswered, and how many in fragments.
	MaxPending = 1024
	// MaxUnitBytes is the longest request or reply, once its fragments are joined.
	MaxUnitBytes = 16 << 20
	// maxHeldBytes caps the unanswered requests and the fragments of one session.
	maxHeldBytes = 128 << 20
	// maxClientBytes caps those of all the clients together. What they hold takes nothing from a peer.
	maxClientBytes = 256 << 20
	// maxUnknown is MAX-UNKNOWN-MESSAGES and MAX-UNKNOWN-REQUESTS, a minute (RFC 5440 §6.9, §7.4.2).
	maxUnknown = 5
)

// Timers holds a speaker's timers. Start from DefaultTimers.
type Timers struct {
	// Keepalive and DeadTimer are what this speaker's Open says, in seconds.
	Keepalive, DeadTimer uint8
	// MinKeepalive and MaxKeepalive bound what it accepts from a peer.
	MinKeepalive, MaxKeepalive uint8
	// OpenWait is each of StartTLSWait, OpenWait and KeepWait.
	OpenWait time.Duration
	// Fragment is how long the last fragment may come after the first.
	Fragment time.Duration
	// Request is how long a peer may take to accept a connection, to take a
	// write, or to answer a request that does not wait for another PCE.
	Request time.Duration
	// Collision is how long a second connection waits for the first session to prove dead.
	Collision time.Duration
	// MinBackOff doubles with each failed connection, up to MaxBackOff.
	MinBackOff, MaxBackOff time.Duration
}

// DefaultTimers returns the values that RFC 5440 recommends, where it has any.
func DefaultTimers() Timers {
	return Timers{
		Keepalive: 30, DeadTimer: 120, MaxKeepalive: 255,
		OpenWait: time.Minute, Fragment: 30 * time.Second, Request: 5 * time.Second,
		Collision: time.Second, MinBackOff: time.Second, MaxBackOff: time.Minute,
	}
}

// Config is what cannot change while a speaker runs.
type Config struct {
	// Listen is where to accept connections. A speaker that only dials leaves it zero.
	Listen netip.AddrPort
	// Open is the capabilities to announce; its timers and session ID are filled in.
	Open   pcep.Open
	Timers Timers
	// TLS returns the certificate, and the authorities in RootCAs. It is called
	// for each handshake, so that renewed files take effect.
	TLS func() (*tls.Config, error)
	// FragmentSize is the longest message to send, or 0 for PCEP's own limit.
	FragmentSize int
	// Stateful must be set if Open announces that capability.
	Stateful StatefulHandler
}

// Security is how the sessions with one peer are protected.
type Security struct {
	MD5Key string // RFC 2385
	TLS    bool   // RFC 8253, strict
	// TLSName must be in the peer's certificate. For a PCE it defaults to its
	// address; a client without one needs only a certificate that is trusted.
	TLSName string
}

// Connect says when a speaker dials a peer.
type Connect uint8

// The choices of Connect.
const (
	Always Connect = iota
	OnDemand
	Passive
)

// Peer is a PCE that this speaker may exchange requests with.
type Peer struct {
	Addr netip.AddrPort
	// Local is the address to dial from. It defaults to the one listened on.
	Local netip.Addr
	// Domain is what the peer's Open must announce. Zero accepts any.
	Domain  pcep.Domain
	Connect Connect
	Security
}

// Clients allows sessions from a range of addresses. The longest prefix applies.
type Clients struct {
	Prefix netip.Prefix
	Security
}

// Handler is what a speaker calls. Only Request may block.
type Handler interface {
	// Request is called in a goroutine of its own for each whole request, and
	// returns the reply. An error that is a pcep.Error goes back as a PCErr, and
	// ErrOverloaded as a notification. The context ends with the session, or when
	// the peer cancels.
	Request(ctx context.Context, s *Session, request pcep.Unit) (pcep.Unit, error)
	// Notify is called with each notification that is not about the session itself.
	Notify(s *Session, n pcep.Notification)
	// Up is called when a session is established.
	Up(s *Session)
	// Fault is called when a connection is refused, fails or ends, and with each PCErr sent or received.
	Fault(remote netip.Addr, err error)
}

// Traffic counts the messages of one direction.
type Traffic struct {
	messages [pcep.MsgStartTLS + 1]atomic.Uint64
	bytes    [pcep.MsgStartTLS + 1]atomic.Uint64
}

func (t *Traffic) add(typ pcep.MessageType, messages, bytes int) {
	if int(typ) >= len(t.messages) {
		typ = 0
	}
	t.messages[typ].Add(uint64(messages))
	t.bytes[typ].Add(uint64(bytes))
}

// Count returns the messages and bytes of the given types, or of all if none is given.
func (t *Traffic) Count(types ...pcep.MessageType) (messages, bytes uint64) {
	if len(types) == 0 {
		for typ := range t.messages {
			types = append(types, pcep.MessageType(typ))
		}
	}
	for _, typ := range types {
		messages += t.messages[typ].Load()
		bytes += t.bytes[typ].Load()
	}
	return messages, bytes
}

// Counters counts the messages of a speaker or of one session.
type Counters struct{ Sent, Received Traffic }
