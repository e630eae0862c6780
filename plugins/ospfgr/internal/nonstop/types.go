package nonstop

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A Phase is a stage of a stand-in.
type Phase int

// The phases. The table in the package's comment has their order.
const (
	Loading Phase = iota
	StandingIn
	Synchronising
	Draining
	Relaying
	// SteppedAside asks the owner to send the last packets, and then to lift the fence.
	SteppedAside
	// GaveUp asks it to reset the adjacencies.
	GaveUp
)

// Progress is how far the daemon has come with its routes.
type Progress int

// The steps of that progress.
const (
	// Frozen: the retained routes forward.
	Frozen Progress = iota
	// Routing: the daemon calculates and installs routes.
	Routing
	// RoutesBack: it has them all, and so have the daemons whose routes it redistributes.
	RoutesBack
)

// An Interface is one as the last daemon left it.
type Interface struct {
	ID router.InterfaceID
	router.Scope
	RouterID   ospf.ID
	Type       router.NetworkType
	Index      uint32
	MTU        int
	Retransmit time.Duration
	// Hello is the body of the daemon's last. UnicastHellos is set if each neighbour gets its own.
	Hello         []byte
	UnicastHellos bool
	Neighbors     []Neighbor
}

// A Neighbor is one in the state 2-Way or Full.
type Neighbor struct {
	RouterID ospf.ID
	Address  netip.Addr
	Adjacent bool
	// Options are those of its Database Descriptions.
	Options ospf.Options
	// Hello is the body of its last, which came at the time Heard.
	Hello []byte
	Heard time.Time
}

// A StoredLSA is one of the last daemon's database.
type StoredLSA struct {
	router.Scope
	// LSA may be just the header of an opaque LSA, with a length of 0.
	LSA []byte
	// Recent is set if a neighbour may lack it.
	Recent bool
	// Changed is set if the retained routes may instead show Before, which is empty if the LSA is new.
	Changed bool
	Before  []byte
}

// A Packet is one that the machine sends or receives.
type Packet struct {
	// DaemonSide is set for one to or from the daemon, rather than the network.
	DaemonSide bool
	// Interface is a position in the list that New was given.
	Interface int
	// Address is the neighbour that sends the packet, or in whose name it is sent, or else the destination.
	Address netip.Addr
	Type    ospf.PacketType
	Body    []byte
	// Lead, if not nil, is how far the daemon's cryptographic sequence number is ahead of the network's.
	Lead *int64
}

// A Network is a prefix in a VRF.
type Network struct {
	VRF    string
	Prefix netip.Prefix
}

// A Gateway is a next hop of the kernel's.
type Gateway struct {
	Link    string
	Address netip.Addr
}

// A link is an Interface at work.
type link struct {
	Interface
	position  int
	hello     ospf.HelloV2
	neighbors []*neighbor
	// area and external are the scopes of its LSAs. external is noScope in a stub area or NSSA.
	area, external scope
	nextHello      time.Time

	daemonLink
}

// A neighbor is a Neighbor at work.
type neighbor struct {
	Neighbor
	link *link
	// number counts the adjacent neighbours from 1.
	number int32
	hello  ospf.HelloV2
	// flooding goes to the neighbour itself.
	flooding flooding

	played
}

func (n *neighbor) String() string { return fmt.Sprintf("%s on %s", n.RouterID, n.link.ID.Name) }

func (l *link) neighborAt(address netip.Addr) *neighbor {
	for _, n := range l.neighbors {
		if n.Address == address {
			return n
		}
	}
	return nil
}

// receivers returns the adjacent neighbours that a packet to an address would reach.
func (l *link) receivers(to netip.Addr) (reached []*neighbor) {
	for _, n := range l.neighbors {
		if n.Adjacent && (to.IsMulticast() || to == n.Address) {
			reached = append(reached, n)
		}
	}
	return reached
}

// isLAN reports whether the link elects a Designated Router.
func (l *link) isLAN() bool { return l.Type == router.Broadcast || l.Type == router.NBMA }
