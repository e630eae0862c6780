package mvpn

import (
	"fmt"
	"net/netip"
)

// A CType is the type of a C-MCAST route (draft §2).
type CType uint8

// The C-MCAST route types.
const (
	SharedJoin  CType = 1
	SourceJoin  CType = 2
	SourcePrune CType = 4
)

func (t CType) String() string {
	switch t {
	case SharedJoin:
		return "shared-tree-join"
	case SourceJoin:
		return "source-tree-join"
	case SourcePrune:
		return "source-prune"
	}
	return fmt.Sprintf("type-%d", uint8(t))
}

// A CRoute is a C-MCAST route (draft §2.1).
type CRoute struct {
	Type CType
	// Source is the RP in a Shared Tree Join.
	Source, Group netip.Addr
}

// ParseCRoute decodes a C-MCAST route.
func ParseCRoute(afi AFI, n NLRI) (CRoute, error) {
	t, r := newReader(afi, n)
	route := CRoute{Type: CType(t)}
	switch route.Type {
	case SharedJoin, SourceJoin, SourcePrune:
		route.Source, route.Group = r.flow(false, ErrMalformed)
	default:
		r.fail(fmt.Errorf("%w: C-MCAST type %d", ErrUnsupported, t))
	}
	if err := r.finish(); err != nil {
		return CRoute{}, err
	}
	return route, nil
}

// NLRI encodes the route.
func (r CRoute) NLRI() NLRI {
	b := appendFlow(append(make([]byte, 0, 36), byte(r.Type), 0), r.Source, r.Group)
	b[1] = byte(len(b) - 2)
	return NLRI(b)
}

func (r CRoute) String() string {
	if r.Type == SharedJoin {
		return fmt.Sprintf("%s (*,%s) rp %s", r.Type, r.Group, r.Source)
	}
	return r.Type.String() + " " + Flow{r.Source, r.Group}.String()
}
