package bgp

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// A Path is what a reflector needs of a route: where it came from, what ranks
// it, and the attributes to pass on as they came.
type Path struct {
	// From is the peer that sent it.
	From       netip.Addr
	fromClient bool

	localPref, med uint32
	origin         uint8
	segments       []segment
	originator     netip.Addr
	clusters       string // the value of CLUSTER_LIST
	noAdvertise    bool

	nextHop netip.Addr // as on the wire, where it may be IPv4-mapped
	others  []attribute
}

func newPath(s *Session) Path {
	return Path{From: s.peer, fromClient: s.client, localPref: defaultLocalPref, originator: s.RouterID}
}

func (p *Path) equal(o *Path) bool { return p == o || reflect.DeepEqual(p, o) }

func (p *Path) crosses(as uint32) bool {
	return slices.ContainsFunc(p.segments, func(s segment) bool { return slices.Contains(s.numbers, as) })
}

// keep notes an attribute that is well formed, unless it is not to be passed on as it is.
func (p *Path) keep(a attribute, known, as4 bool) {
	switch a.kind {
	case packet.BGP_ATTR_TYPE_AS_PATH, packet.BGP_ATTR_TYPE_AS4_PATH, packet.BGP_ATTR_TYPE_AS4_AGGREGATOR, packet.BGP_ATTR_TYPE_NEXT_HOP,
		packet.BGP_ATTR_TYPE_LOCAL_PREF, packet.BGP_ATTR_TYPE_ORIGINATOR_ID, packet.BGP_ATTR_TYPE_CLUSTER_LIST:
		return
	case packet.BGP_ATTR_TYPE_ATOMIC_AGGREGATE: // RFC 7606 §7.6
		if a.value != "" {
			return
		}
	case packet.BGP_ATTR_TYPE_AGGREGATOR: // RFC 7606 §7.7, RFC 7607 §2
		if !as4 || len(a.value) != 8 || a.value[:4] == "\x00\x00\x00\x00" {
			return
		}
	default:
	}
	a.flags &= optionalTransitive | packet.BGP_ATTR_FLAG_PARTIAL
	if !known { // RFC 4271 §5
		if a.flags&wellKnown == 0 {
			return
		}
		a.flags |= packet.BGP_ATTR_FLAG_PARTIAL
	}
	p.others = append(p.others, a)
}

// reflected returns the attributes with which the route is sent on (RFC 4456 §8).
func (p *Path) reflected(clusterID netip.Addr, s *Session) []attribute {
	list := slices.DeleteFunc(slices.Clone(p.others), func(a attribute) bool { return a.kind == packet.BGP_ATTR_TYPE_AGGREGATOR && !s.as4 })
	return append(append(list, encodeASPath(p.segments, s.as4)...), localPref(p.localPref),
		attribute{optional, packet.BGP_ATTR_TYPE_ORIGINATOR_ID, string(p.originator.AsSlice())},
		attribute{optional, packet.BGP_ATTR_TYPE_CLUSTER_LIST, string(clusterID.AsSlice()) + p.clusters})
}

// goesTo reports whether the route is reflected to a session's peer (RFC 4456 §6, RFC 1997).
func (p *Path) goesTo(s *Session) bool {
	return p.From != s.peer && (p.fromClient || s.client) && !p.noAdvertise
}

// neighborAS is 0 for a route of our own AS.
func (p *Path) neighborAS() uint32 {
	for _, s := range p.segments {
		if !s.confederation {
			return s.numbers[0]
		}
	}
	return 0
}

// Best selects among the routes of internal peers for one NLRI (RFC 4271 §9.1.2.2,
// RFC 4456 §9). Each has a Path. No IGP metric is known, so that step is left out.
func Best(routes []*Attrs) *Attrs {
	if len(routes) == 1 {
		return routes[0]
	}
	preference := func(a, b *Attrs) int {
		p, q := a.Path, b.Path
		return cmp.Or(cmp.Compare(q.localPref, p.localPref), cmp.Compare(len(numbersOf(p.segments)), len(numbersOf(q.segments))), cmp.Compare(p.origin, q.origin))
	}
	first := slices.MinFunc(routes, preference)
	routes = slices.DeleteFunc(slices.Clone(routes), func(a *Attrs) bool { return preference(a, first) != 0 })

	lowestMED := map[uint32]uint32{}
	for _, a := range routes {
		if med, ok := lowestMED[a.Path.neighborAS()]; !ok || a.Path.med < med {
			lowestMED[a.Path.neighborAS()] = a.Path.med
		}
	}
	routes = slices.DeleteFunc(routes, func(a *Attrs) bool { return a.Path.med > lowestMED[a.Path.neighborAS()] })

	return slices.MinFunc(routes, func(a, b *Attrs) int {
		p, q := a.Path, b.Path
		return cmp.Or(p.originator.Compare(q.originator), cmp.Compare(len(p.clusters), len(q.clusters)), p.From.Compare(q.From))
	})
}
