package mvpn

import (
	"encoding/binary"
	"fmt"
	"net/netip"
)

// SAFI is the subsequent address family of MCAST-VPN.
const SAFI = 5

// A Type is the type of an MCAST-VPN route (RFC 6514 §4).
type Type uint8

// The MCAST-VPN route types, less the Inter-AS I-PMSI A-D route.
const (
	IntraASIPMSI   Type = 1
	SPMSI          Type = 3
	Leaf           Type = 4
	SourceActive   Type = 5
	SharedTreeJoin Type = 6
	SourceTreeJoin Type = 7
)

func (t Type) String() string {
	switch t {
	case IntraASIPMSI:
		return "intra-as-i-pmsi"
	case SPMSI:
		return "s-pmsi"
	case Leaf:
		return "leaf"
	case SourceActive:
		return "source-active"
	case SharedTreeJoin:
		return "shared-tree-join"
	case SourceTreeJoin:
		return "source-tree-join"
	}
	return fmt.Sprintf("type-%d", uint8(t))
}

// A Route is an MCAST-VPN route. A Leaf A-D route holds the fields of the
// S-PMSI A-D route that it answers, and its own originator in Leaf.
type Route struct {
	Type Type
	RD   RD
	// SourceAS is set in the two joins.
	SourceAS uint32
	// Source is the RP in a Shared Tree Join. In an S-PMSI, either may be the
	// zero Addr, which is a wildcard (RFC 6625).
	Source, Group netip.Addr
	// Originator is the PE at the root of an I-PMSI or S-PMSI.
	Originator netip.Addr
	Leaf       netip.Addr
}

// ParseRoute decodes an MCAST-VPN route.
func ParseRoute(afi AFI, n NLRI) (Route, error) {
	t, r := newReader(afi, n)
	route := Route{Type: Type(t)}
	switch route.Type {
	case IntraASIPMSI:
		r.fill(route.RD[:])
		route.Originator = r.provider()
	case SPMSI:
		r.fill(route.RD[:])
		route.Source, route.Group = r.flow(true, ErrUnsupported)
		route.Originator = r.provider()
	case Leaf:
		route = parseLeaf(&r)
	case SourceActive:
		r.fill(route.RD[:])
		route.Source, route.Group = r.flow(false, ErrUnsupported)
	case SharedTreeJoin, SourceTreeJoin:
		var as [4]byte
		r.fill(route.RD[:])
		r.fill(as[:])
		route.SourceAS = binary.BigEndian.Uint32(as[:])
		route.Source, route.Group = r.flow(false, ErrUnsupported)
	default:
		r.fail(fmt.Errorf("%w: MCAST-VPN type %d", ErrUnsupported, t))
	}
	if err := r.finish(); err != nil {
		return Route{}, err
	}
	return route, nil
}

// parseLeaf reads a route key and an originator (RFC 6514 §4.4).
func parseLeaf(r *reader) Route {
	if r.rest != "" && Type(r.rest[0]) != SPMSI { // Not every key has a length (RFC 7524 §6.2.2).
		r.fail(fmt.Errorf("%w: Leaf A-D route for type %d", ErrUnsupported, r.rest[0]))
		return Route{}
	}
	if len(r.rest) < 2 || len(r.rest) < 2+int(r.rest[1]) {
		r.fail(malformed("the route key overruns the Leaf A-D route"))
		return Route{}
	}
	key := NLRI(r.rest[:2+int(r.rest[1])])
	r.rest = r.rest[len(key):]
	route, err := ParseRoute(r.afi, key)
	r.fail(err)
	route.Type, route.Leaf = Leaf, r.provider()
	return route
}

// NLRI encodes the route.
func (r Route) NLRI() NLRI { return NLRI(r.appendTo(make([]byte, 0, 80))) }

func (r Route) appendTo(b []byte) []byte {
	start := len(b)
	b = append(b, byte(r.Type), 0)
	switch r.Type {
	case IntraASIPMSI:
		b = appendAddress(append(b, r.RD[:]...), r.Originator)
	case SPMSI:
		b = appendAddress(appendFlow(append(b, r.RD[:]...), r.Source, r.Group), r.Originator)
	case Leaf:
		r.Type = SPMSI
		b = appendAddress(r.appendTo(b), r.Leaf)
	case SharedTreeJoin, SourceTreeJoin:
		b = appendFlow(binary.BigEndian.AppendUint32(append(b, r.RD[:]...), r.SourceAS), r.Source, r.Group)
	default:
		b = appendFlow(append(b, r.RD[:]...), r.Source, r.Group)
	}
	b[start+1] = byte(len(b) - start - 2)
	return b
}

func (r Route) String() string {
	flow := Flow{r.Source, r.Group}.String()
	switch r.Type {
	case IntraASIPMSI:
		return fmt.Sprintf("%s rd %s from %s", r.Type, r.RD, r.Originator)
	case SPMSI:
		return fmt.Sprintf("%s %s rd %s from %s", r.Type, flow, r.RD, r.Originator)
	case Leaf:
		return fmt.Sprintf("%s %s rd %s from %s to %s", r.Type, flow, r.RD, r.Leaf, r.Originator)
	case SharedTreeJoin:
		return fmt.Sprintf("%s (*,%s) rp %s rd %s", r.Type, r.Group, r.Source, r.RD)
	default:
		return fmt.Sprintf("%s %s rd %s", r.Type, flow, r.RD)
	}
}
