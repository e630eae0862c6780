package nonstop

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	version = ospf.V2
	// overhead is the IP and OSPF headers of a packet, and the longest digest.
	overhead = 20 + 24 + 64
	// requestLen is the size of one entry of a Link State Request.
	requestLen = 12
)

// room is how long a packet's body may be without fragments.
func (l *link) room() int { return max(l.MTU, 576) - overhead }

func isOpaque(t ospf.LSType) bool   { return t >= ospf.TypeOpaqueLink }
func isExternal(t ospf.LSType) bool { return t == ospf.TypeExternal || t == ospf.TypeNSSA }
func listsLinks(t ospf.LSType) bool { return t == ospf.TypeRouter || t == ospf.TypeNetwork }

func routerKey(id ospf.ID) ospf.Key {
	return ospf.Key{Type: ospf.TypeRouter, ID: id, AdvertisingRouter: id}
}

// keyOf gives an LSA its scope. That is noScope for a link-local one, and for one that a daemon discards on this link (RFC 2328 §13(2, 3)).
func (l *link) keyOf(k ospf.Key) key {
	switch k.Type {
	case ospf.TypeExternal, ospf.TypeOpaqueAS:
		return key{l.external, k}
	case ospf.TypeNetwork, ospf.TypeSummary, ospf.TypeASBRSummary, ospf.TypeOpaqueArea:
		return key{l.area, k}
	case ospf.TypeRouter:
		if k.ID == k.AdvertisingRouter {
			return key{l.area, k}
		}
	case ospf.TypeNSSA:
		if l.hello.Options&ospf.OptionNSSA != 0 {
			return key{l.area, k}
		}
	default:
	}
	return key{noScope, k}
}

// kind returns one key for all the LSAs that the same neighbours take.
func (k key) kind() key {
	if isOpaque(k.Type) {
		return key{k.scope, ospf.Key{Type: ospf.TypeOpaqueArea}}
	}
	return key{scope: k.scope}
}

// kinds returns each kind that may cross the link.
func (l *link) kinds() []key {
	opaque := ospf.Key{Type: ospf.TypeOpaqueArea}
	return []key{{scope: l.area}, {l.area, opaque}, {scope: l.external}, {l.external, opaque}}
}

// takes reports whether an LSA is flooded to the neighbour (RFC 2328 §13.3, RFC 5250 §3.1).
func (n *neighbor) takes(k key) bool {
	return k.scope != noScope && (k.scope == n.link.area || k.scope == n.link.external) && (!isOpaque(k.Type) || n.Options&ospf.OptionOpaque != 0)
}

// dummy is the IPv4 dummy address (RFC 7600). It is the router ID of the LSAs that the machine makes up, which are for the daemon alone.
const dummy ospf.ID = 192<<24 | 8

func isMadeUp(k ospf.Key) bool { return k.AdvertisingRouter == dummy }

// gate returns the LSA that holds the daemon's adjacencies in Loading. The machine describes it, and
// at last sends it flushed. That answers the request of each adjacency in the area (RFC 2328 §13.3(1b)).
func gate(sequence ospf.Sequence, age uint16) ospf.LSA {
	h := ospf.Header{Key: ospf.Key{Type: ospf.TypeSummary, ID: dummy, AdvertisingRouter: dummy}, Age: age, Sequence: sequence}
	return ospf.NewLSA(h, ospf.SummaryLSA{Mask: math.MaxUint32, Metric: ospf.LSInfinity}.Body())
}

// contradiction returns an LSA that ends restarting mode (RFC 3623 §2.2(2)), and then ages out. FRR
// would otherwise wait for its old router-LSA in an area that has no neighbour to give it one.
func contradiction(sequence ospf.Sequence, self ospf.ID) ospf.LSA {
	h := ospf.Header{Key: routerKey(dummy), Age: ospf.MaxAge - 2, Sequence: sequence}
	return ospf.NewLSA(h, ospf.RouterLSA{Links: []ospf.Link{{Type: ospf.LinkPointToPoint, ID: self, Metric: math.MaxUint16}}}.Body())
}

// sameMeaning is SameContent, whatever the order of the links and routers.
func sameMeaning(a, b ospf.LSA) bool {
	if listsLinks(a.Type) {
		a.Body, b.Body = sortedBody(a), sortedBody(b)
	}
	return a.SameContent(b)
}

func sortedBody(l ospf.LSA) []byte {
	if router, err := ospf.ParseRouterLSA(l.Body); l.Type == ospf.TypeRouter && err == nil {
		slices.SortFunc(router.Links, func(a, b ospf.Link) int {
			return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.ID, b.ID), cmp.Compare(a.Data, b.Data))
		})
		return router.Body()
	}
	if network, err := ospf.ParseNetworkLSA(l.Body); l.Type == ospf.TypeNetwork && err == nil {
		slices.Sort(network.Routers)
		return network.Body()
	}
	return l.Body
}

// helloInterval chooses one where the Hello says only that it is below a second.
func helloInterval(h ospf.HelloV2) time.Duration { return cmp.Or(h.Interval, h.DeadInterval/4) }

// agree reports whether a router that accepts one Hello accepts the other (RFC 2328 §10.5).
func agree(a, b ospf.HelloV2) bool {
	const areaKind = ospf.OptionExternal | ospf.OptionNSSA
	return a.Mask == b.Mask && a.Interval == b.Interval && a.DeadInterval == b.DeadInterval && a.Options&areaKind == b.Options&areaKind
}

func sameRoles(a, b ospf.HelloV2) bool { return a.Designated == b.Designated && a.Backup == b.Backup }

func (l *link) isDesignated() bool     { return l.hello.Designated.Addr() == l.ID.Address }
func (n *neighbor) isDesignated() bool { return n.link.hello.Designated.Addr() == n.Address }

// steeringHello has the daemon elect itself to its old role, whatever the priorities, and whether
// it is Waiting or has taken itself for the Designated Router (RFC 2328 §9.4). The neighbours with
// a higher role get the highest priority, and the rest none. The real Hellos then change nothing.
func (n *neighbor) steeringHello() ospf.HelloV2 {
	hello, roles, own := n.hello, n.link.hello, ospf.IDFromAddr(n.Address)
	hello.Priority, hello.Designated, hello.Backup = 0, roles.Designated, roles.Backup
	switch {
	case n.isDesignated():
		hello.Priority = math.MaxUint8
		if roles.Backup.Addr() == n.link.ID.Address {
			hello.Backup = 0 // This ends Waiting.
		}
	case n.link.isDesignated():
		hello.Backup = own // So does this.
	case roles.Backup == own:
		hello.Priority = math.MaxUint8
	}
	return hello
}

// isMaster reports whether the neighbour leads the database exchange.
func (n *neighbor) isMaster() bool { return n.RouterID > n.link.RouterID }

func (n *neighbor) descriptionBody(d ospf.Description, headers ...ospf.Header) []byte {
	d.Options, d.Sequence = n.Options, n.sequence
	return append(d.Body(), ospf.AckBody(headers...)...)
}
