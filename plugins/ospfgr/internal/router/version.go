package router

import "github.com/pillion-net/pillion/wire/ospf"

// A Version is what graceful restart needs that differs between OSPFv2 (RFC 3623)
// and OSPFv3 (RFC 5187). Each version has its own daemon, so its own Feed and machines.
type Version interface {
	Number() ospf.Version
	// TopologyTypes returns the LS types whose change is a change of topology (RFC 3623 §1).
	TopologyTypes() map[ospf.LSType]Class
	// Decode decodes an LSA of ClassLinks. The LSDB keeps the result for the next two methods.
	Decode(ospf.LSA) any
	// Adjacencies returns the Full neighbours that our own LSAs list (RFC 3623 §2.2(1)).
	Adjacencies(*Router) []Adjacency
	// Contradiction returns how the LSDB contradicts an adjacency, or "" (RFC 3623
	// §2.2(2)). An LSA that has yet to arrive contradicts nothing.
	Contradiction(*LSDB, Adjacency) string
	// RouterLSA returns the latest instance of a router's LSA, which may be a flush.
	RouterLSA(*LSDB, Scope, ospf.ID) (_ ospf.LSA, known bool)

	// NewGrace returns our grace-LSA for an interface, with age 0.
	NewGrace(Interface, ospf.Sequence, ospf.Grace) ospf.LSA
	// GraceUsable reports whether helpers act on the interface's Grace, which is not nil.
	GraceUsable(Interface) bool
	// HelperObstacle returns why a neighbour cannot take a grace-LSA, or nil.
	HelperObstacle(Neighbor) *Obstacle

	// HelperRemedy says how to make a neighbour help, and NeighborsCommand lists the neighbours. Both are for operators.
	HelperRemedy() string
	NeighborsCommand() string
}

// A Class is the part that an LS type has in the topology.
type Class int

// The classes.
const (
	ClassSummary Class = iota
	ClassLinks         // router- and network-LSAs, which list adjacencies
	ClassExternal
	ClassNSSA
)

// An Adjacency is one that our router- or network-LSA lists. Its JSON is a stored format.
type Adjacency struct {
	Neighbor NeighborID    `json:"neighbor"`
	Scope    Scope         `json:"scope"`
	Self     ospf.ID       `json:"self"`
	Link     ospf.LinkType `json:"link"`
	// Network and Designated are the Link State ID and the originator of a transit link's network-LSA.
	Network    ospf.ID `json:"network,omitempty"`
	Designated ospf.ID `json:"designated,omitempty"`
}
