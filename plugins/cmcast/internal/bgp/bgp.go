// Package bgp is a BGP-4 speaker for the two multicast VPN families, built on
// GoBGP's packet library. It owns sessions and the routes exchanged on each;
// it selects and relays none.
//
// The engine's goroutine calls the Speaker, feeds each peer's Events to a RIBIn, and
// puts its own routes in a RIBOut. Sessions have goroutines of their own, which block
// until their Event is read. Configure, Abandon and Close wait for the sessions they end.
package bgp

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A Family is an AFI and a SAFI. Any SAFI but MCAST-VPN's is taken as C-MCAST.
type Family struct {
	AFI  mvpn.AFI
	SAFI uint8
}

// IsCore reports whether f is MCAST-VPN.
func (f Family) IsCore() bool { return f.SAFI == mvpn.SAFI }

func (f Family) String() string {
	if f.IsCore() {
		return f.AFI.String() + "-mcast-vpn"
	}
	return f.AFI.String() + "-c-mcast"
}

// A Key identifies a route.
type Key struct {
	Family Family
	NLRI   mvpn.NLRI
}

// Decode parses the route as its family says.
func (k Key) Decode() (fmt.Stringer, error) {
	if k.Family.IsCore() {
		return mvpn.ParseRoute(k.Family.AFI, k.NLRI)
	}
	return mvpn.ParseCRoute(k.Family.AFI, k.NLRI)
}

// Attrs are the path attributes that matter to multicast. They never change
// once in use, and routes that share one *Attrs share UPDATE messages.
type Attrs struct {
	// NextHop may be left out of a route to be sent, for the session's own address.
	NextHop     netip.Addr
	Communities []mvpn.Community
	Tunnel      Tunnel
	// NoExport is set in a route to be sent that must stay in its AS.
	NoExport bool
}

// Equal reports whether a and b, which may be nil, say the same.
func (a *Attrs) Equal(b *Attrs) bool {
	return a == b || a != nil && b != nil && a.NextHop == b.NextHop && a.Tunnel == b.Tunnel &&
		a.NoExport == b.NoExport && slices.Equal(a.Communities, b.Communities)
}

// Names reports whether an address-specific route target names router.
func (a *Attrs) Names(router netip.Addr) bool {
	return slices.ContainsFunc(a.Communities, func(c mvpn.Community) bool {
		named, _, ok := c.AddressTarget()
		return ok && named == router
	})
}

// A Tunnel is a PMSI Tunnel attribute (RFC 6514 §5) for ingress replication.
// It is zero if the route has none, or one of another type.
type Tunnel struct {
	Endpoint         netip.Addr
	VNI              uint32
	LeafInfoRequired bool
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
	// Password turns on TCP-MD5 (RFC 2385).
	Password string
	Passive  bool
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

	as4, internal bool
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
	// Fault is why routes were treated as withdrawn or discarded, if any were.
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
