// Package router holds the state of OSPF on this router, as the host agent reports it, and
// all that depends on the OSPF version (see Version). The engine fills it through a Feed,
// and the machines read it, all on the engine's goroutine. Nothing here locks or blocks.
package router

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// A Daemon is the state of the OSPF daemon.
type Daemon int

// The daemon's states, numbered as in the host API.
const (
	Down Daemon = iota + 1
	Starting
	Restarting
	Running
)

// A Run tells one run of a daemon from any other. 0 is none.
type Run uint64

// An Exit is how a run of the OSPF daemon ended.
type Exit struct {
	Run              Run
	Orderly, Flushed bool
}

// A Router is the state of OSPF on this router at one moment. Its interfaces,
// and the neighbours of each, are in the order of their IDs.
type Router struct {
	Version  Version
	Daemon   Daemon
	Run      Run
	LastExit Exit
	RIBRun   Run
	// StopExpected says that the RIB daemon has crashed, and that the daemon can be prepared for the stop that follows.
	StopExpected bool
	BootID       string
	Interfaces   []Interface
	Obstacles    []Obstacle
	StandIn      Readiness
	LSDB         *LSDB
}

// Readiness is the host's for a non-stop restart. It is zero unless the host is kept ready.
type Readiness struct {
	// Whole is set once the host has read the daemon's whole LSDB.
	Whole bool
	// Hung is set while the daemon answers nothing, and its Hellos are overdue.
	Hung      bool
	Obstacles []Obstacle
}

// An Obstacle is something that the host says stops a graceful restart.
type Obstacle struct {
	Problem, Remedy string
	// Partial is set if a graceful restart still loses less than a normal one.
	Partial bool
}

// Ended reports whether a run of the daemon is over.
func (r *Router) Ended(run Run) bool { return r.Daemon == Down || r.Run != run }

// Interface returns the interface of that ID, or nil.
func (r *Router) Interface(id InterfaceID) *Interface {
	if at, found := slices.BinarySearchFunc(r.Interfaces, id, func(i Interface, id InterfaceID) int { return i.ID.compare(id) }); found {
		return &r.Interfaces[at]
	}
	return nil
}

// Neighbor returns a neighbour and its interface. Either may be nil.
func (r *Router) Neighbor(id NeighborID) (*Interface, *Neighbor) {
	i := r.Interface(id.Interface)
	if i == nil {
		return nil, nil
	}
	if at, found := slices.BinarySearchFunc(i.Neighbors, id, func(n Neighbor, id NeighborID) int { return n.ID.compare(id) }); found {
		return i, &i.Neighbors[at]
	}
	return i, nil
}

// Neighbors yields each neighbour that is at least in a state, with its interface. A nil Router has none.
func (r *Router) Neighbors(least NeighborState) iter.Seq2[Interface, Neighbor] {
	return func(yield func(Interface, Neighbor) bool) {
		for at := 0; r != nil && at < len(r.Interfaces); at++ {
			for _, n := range r.Interfaces[at].Neighbors {
				if n.State >= least && !yield(r.Interfaces[at], n) {
					return
				}
			}
		}
	}
}

// An InterfaceID names an OSPF interface: an address on a link.
type InterfaceID struct {
	Name    string     `json:"name"`
	Address netip.Addr `json:"address"`
}

func (a InterfaceID) compare(b InterfaceID) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), a.Address.Compare(b.Address))
}

// A Scope is an area of one VRF's instance.
type Scope struct {
	VRF  string  `json:"vrf"`
	Area ospf.ID `json:"area"`
}

// A NetworkType is the kind of an interface.
type NetworkType int

// The network types, numbered as in the host API.
const (
	PointToPoint NetworkType = iota + 1
	Broadcast
	NBMA
	PointToMultipoint
	Virtual
)

// An Interface is an OSPF interface that has neighbours.
type Interface struct {
	ID InterfaceID
	Scope
	RouterID         ospf.ID
	Type             NetworkType
	Index            uint32
	LinkUp           bool
	Options          ospf.Options
	Dead, Retransmit time.Duration
	// SendProblem is why the host cannot send here. Empty if it can.
	SendProblem string
	// Lockout is how long neighbours would reject a new daemon's packets.
	Lockout time.Duration
	// Grace is our grace-LSA as last seen here, or nil.
	Grace     *ospf.LSA
	Neighbors []Neighbor
}

// A NeighborID names a neighbour on one interface.
type NeighborID struct {
	Interface InterfaceID `json:"interface"`
	RouterID  ospf.ID     `json:"router_id"`
	Address   netip.Addr  `json:"address"`
}

func (n NeighborID) String() string {
	if n.Address.Is6() {
		return fmt.Sprintf("%s on %s (%s)", n.RouterID, n.Interface.Name, ospf.V3)
	}
	return fmt.Sprintf("%s on %s", n.RouterID, n.Interface.Name)
}

// compare orders the neighbours of one interface.
func (n NeighborID) compare(other NeighborID) int {
	return cmp.Or(cmp.Compare(n.RouterID, other.RouterID), n.Address.Compare(other.Address))
}

// A NeighborState is one of RFC 2328 §10.1.
type NeighborState int

// The neighbour states, numbered as in the host API.
const (
	AnyState NeighborState = iota // for Router.Neighbors
	NeighborDown
	Attempt
	Init
	TwoWay
	ExStart
	Exchange
	Loading
	Full
)

func (s NeighborState) String() string {
	if s < NeighborDown || s > Full {
		return "unknown"
	}
	return [...]string{"Down", "Attempt", "Init", "2-Way", "ExStart", "Exchange", "Loading", "Full"}[s-NeighborDown]
}

// A Hello is what a neighbour's Hellos say, with or without a daemon to hear them.
type Hello int

// What Hellos say, numbered as in the host API.
const (
	Unheard Hello = iota
	ListsUs
	OmitsUs
	Silent
)

// A Neighbor is an OSPF neighbour.
type Neighbor struct {
	ID              NeighborID
	State           NeighborState
	Opaque          bool
	Retransmissions int
	Hello           Hello
	// GraceAck is the instance of our grace-LSA that it last acknowledged. Its
	// Type is 0 if there is none.
	GraceAck ospf.Header
	// Grace is its own grace-LSA, or nil.
	Grace *ospf.LSA
	// Helping says that the daemon is its helper, and HelperNote why it last
	// refused or stopped.
	Helping    bool
	HelperNote string
}
