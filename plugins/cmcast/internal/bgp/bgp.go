// Package bgp is a BGP-4 speaker for the two multicast VPN families, built on
// GoBGP's packet library. It owns sessions and the routes exchanged on each, and
// filters what each is sent. It selects no routes.
//
// The engine's goroutine calls the Speaker, feeds each peer's Events to a RIBIn, and
// puts its own routes in a RIBOut. Sessions have goroutines of their own, which block
// until their Event is read. Configure, Abandon and Close wait for the sessions they end.
package bgp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// Attrs are the path attributes that matter to multicast. They never change
// once in use, and routes that share one *Attrs share UPDATE messages.
type Attrs struct {
	// NextHop may be left out of a route to be sent, for the session's own address.
	NextHop     netip.Addr
	Communities []mvpn.Community
	Tunnel      Tunnel
	// NoExport is set in a route to be sent that must stay in its AS.
	NoExport bool
	// Path is set in the routes that a reflector receives, and is what it sends on.
	Path *Path
}

// Equal reports whether a and b, which may be nil, say the same.
func (a *Attrs) Equal(b *Attrs) bool {
	return a == b || a != nil && b != nil && a.NextHop == b.NextHop && a.Tunnel == b.Tunnel &&
		a.NoExport == b.NoExport && slices.Equal(a.Communities, b.Communities) && a.Path.equal(b.Path)
}

// Names reports whether an address-specific route target names router.
func (a *Attrs) Names(router netip.Addr) bool {
	return slices.ContainsFunc(a.Communities, func(c mvpn.Community) bool {
		named, _, ok := c.AddressTarget()
		return ok && named == router
	})
}

// A Route with nil Attrs is a withdrawal.
type Route struct {
	Key
	Attrs *Attrs
}

// A PeerID names a peer.
type PeerID struct {
	// VRF is the VRF device that the session is bound to, or "" for none.
	VRF     string
	Address netip.Addr
}

func (p PeerID) String() string {
	if p.VRF == "" {
		return p.Address.String()
	}
	return p.Address.String() + " in " + p.VRF
}

// Config describes a speaker.
type Config struct {
	Local
	// Port is where the speaker listens, on ListenAddress or else on all.
	Port          uint16
	ListenAddress netip.Addr
	Peers         []PeerConfig
}

// Local is a speaker's own OPEN parameters.
type Local struct {
	AS       uint32
	RouterID netip.Addr
	HoldTime time.Duration
	// RestartTime is zero to turn graceful restart off.
	RestartTime time.Duration
	// ClusterID makes the speaker a route reflector (RFC 4456).
	ClusterID netip.Addr
}

// PeerConfig describes a peer.
type PeerConfig struct {
	ID PeerID
	// DeviceIndex is the VRF device's. A change means that it was made anew.
	DeviceIndex int
	AS          uint32
	Port        uint16
	// LocalAddress may be left out, for the kernel's choice.
	LocalAddress netip.Addr
	// ListenPort, if set, is where this peer is accepted, on LocalAddress.
	ListenPort uint16
	// Password turns on TCP-MD5 (RFC 2385).
	Password string
	Passive  bool
	// Client says that the peer is a client of this reflector.
	Client   bool
	Families []Family
	// RIBOut holds the routes for this peer, and perhaps for others.
	RIBOut *RIBOut
	// Preserved says that forwarding outlived this speaker's predecessor.
	Preserved bool
}

// A Session is what two OPENs negotiated.
type Session struct {
	LocalAddress netip.Addr
	RouterID     netip.Addr
	HoldTime     time.Duration
	// Families are those that both sides have.
	Families []Family
	Refresh  bool

	// GracefulRestart says that both sides have RFC 4724. The rest is the
	// peer's capability: Graceful lists its families, and Preserved those
	// whose forwarding it kept.
	GracefulRestart bool
	Restarting      bool
	RestartTime     time.Duration
	Graceful        []Family
	Preserved       []Family

	peer                  netip.Addr
	as4, internal, client bool
}

// An Event reports on one peer. Exactly one of its pointers is set. Events of
// a peer come in order: Up, any number of Updates, Down.
type Event struct {
	Peer   PeerID
	Up     *Session
	Update *Update
	Down   *Down
}

// An Update is what remains of an UPDATE message after error handling.
type Update struct {
	// Routes has the withdrawals first.
	Routes   []Route
	EndOfRIB Family
	// Fault is what was malformed, if anything was.
	Fault error
}

// Down reports the end of a session. The reason is in the peer's Status.
type Down struct {
	// Silent says that no NOTIFICATION passed, so the peer may be restarting.
	Silent bool
}

// A State is a state of RFC 4271 §8.2.2.
type State uint8

// The states, in the order in which a session passes them.
const (
	Idle State = iota
	Active
	Connect
	OpenSent
	OpenConfirm
	Established
)

func (s State) String() string {
	return [...]string{"idle", "active", "connect", "open-sent", "open-confirm", "established"}[s]
}

// Status is a peer's state, for display.
type Status struct {
	State     State
	LastError string
	// Since is when a session last came up or ended.
	Since time.Time
	// Sessions counts those established; Malformed, the UPDATEs with a Fault.
	Sessions, Malformed uint64
}
