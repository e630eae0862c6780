// Package config turns the /cmcast model into validated types. It checks what
// the model's own constraints cannot. The SDK calls Parse for each change, on
// any goroutine, and nothing here blocks.
package config

import (
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// DefaultVRF is the name of the VRF that has no device.
const DefaultVRF = "default"

// A Role is what the router is.
type Role uint8

// The roles. A plugin that is not enabled is Off.
const (
	Off Role = iota
	CE
	PE
	Reflector
)

func (r Role) String() string { return [...]string{"off", "ce", "pe", "reflector"}[r] }

// Config is the whole configuration. If Role is Off, the rest is zero.
type Config struct {
	Role Role
	bgp.Local
	Port          uint16
	ListenAddress netip.Addr
	SAFI          uint8
	PIMResync     time.Duration
	VXLANPort     uint16
	SwitchDelay   time.Duration
	VRFs          []VRF
	// Peers has the peers of all VRFs, and the core peers.
	Peers []Peer
}

// A VRF carries multicast.
type VRF struct {
	Name string
	// PE is set on a PE, but for its CEs.
	PE pe.Config
}

// Device returns the name of a VRF in the kernel and the host API.
func Device(vrf string) string {
	if vrf == DefaultVRF {
		return ""
	}
	return vrf
}

// A Peer is a BGP peer.
type Peer struct {
	// VRF is "" for a core peer.
	VRF string
	// Session lacks what only a running plugin knows.
	Session    bgp.PeerConfig
	RouteLimit int
	// JoinLimit is the flow-limit of its VRF, which a CE applies to each peer.
	JoinLimit int
	Interface string
	NextHops  []netip.Addr
}

// IsCore reports whether the peer is another PE or a route reflector.
func (p *Peer) IsCore() bool { return p.VRF == "" }

// AFIs returns the peer's IP versions.
func (p *Peer) AFIs() (afis []mvpn.AFI) {
	for _, f := range p.Session.Families {
		if f.IsMulticast() {
			afis = append(afis, f.AFI)
		}
	}
	return afis
}
