package bgp

import (
	"cmp"
	"encoding/binary"
	"slices"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/wire/mvpn"
)

const defaultLocalPref = 100

// encodeUpdates packs routes into as few UPDATE messages as it can. It
// reorders routes.
//
// Withdrawals go first, so that a peer's route limit is not passed in between.
// Joins are withdrawn before prunes and announced after them, so that a pruned
// source does not flow in between.
func encodeUpdates(routes []Route, localAS uint32, s *Session) [][]byte {
	type bundle struct {
		family Family
		attrs  *Attrs
	}
	rank := func(r Route) int {
		if r.Attrs == nil {
			return int(r.NLRI[0])
		}
		return 1000 - int(r.NLRI[0])
	}
	slices.SortStableFunc(routes, func(a, b Route) int { return cmp.Compare(rank(a), rank(b)) })
	var order []bundle
	bundles := make(map[bundle][]mvpn.NLRI)
	for _, r := range routes {
		b := bundle{r.Family, r.Attrs}
		if bundles[b] == nil {
			order = append(order, b)
		}
		bundles[b] = append(bundles[b], r.NLRI)
	}

	var messages [][]byte
	for _, b := range order {
		encode := updateEncoder(b.family, b.attrs, localAS, s)
		room := maxMessage - len(encode(nil)) - 1 // The length of a long attribute takes one more byte.
		var field []byte
		for _, n := range bundles[b] {
			if len(field)+len(n) > room {
				messages, field = append(messages, encode(field)), field[:0]
			}
			field = append(field, n...)
		}
		messages = append(messages, encode(field))
	}
	return messages
}

func encodeEndOfRIB(f Family) []byte { return updateEncoder(f, nil, 0, nil)(nil) }

// updateEncoder returns a function that makes UPDATEs which differ only in their routes.
func updateEncoder(f Family, attrs *Attrs, localAS uint32, s *Session) func(field []byte) []byte {
	kind := packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI
	head := append(binary.BigEndian.AppendUint16(nil, uint16(f.AFI)), f.SAFI) // The attribute, up to the routes.
	var others []packet.PathAttributeInterface
	if attrs != nil {
		hop := cmp.Or(attrs.NextHop, s.LocalAddress).AsSlice()
		head = append(append(append(head, byte(len(hop))), hop...), 0)
		kind, others = packet.BGP_ATTR_TYPE_MP_REACH_NLRI, pathAttributes(attrs, localAS, s)
	}
	return func(field []byte) []byte {
		// The routes go first (RFC 7606 §5.1). They go in as an unknown attribute,
		// because the library would widen an IPv4 next hop under AFI 2.
		routes := packet.NewPathAttributeUnknown(optional, kind, slices.Concat(head, field))
		return serialize(packet.NewBGPUpdateMessage(nil, append([]packet.PathAttributeInterface{routes}, others...), nil))
	}
}

func pathAttributes(attrs *Attrs, localAS uint32, s *Session) []packet.PathAttributeInterface {
	const sequence = packet.BGP_ASPATH_ATTR_TYPE_SEQ
	wide := packet.NewAs4PathParam(sequence, []uint32{localAS})
	list := []packet.PathAttributeInterface{packet.NewPathAttributeOrigin(packet.BGP_ORIGIN_ATTR_TYPE_IGP)}
	switch {
	case s.internal:
		list = append(list, packet.NewPathAttributeAsPath(nil), packet.NewPathAttributeLocalPref(defaultLocalPref))
	case s.as4:
		list = append(list, packet.NewPathAttributeAsPath([]packet.AsPathParamInterface{wide}))
	default: // RFC 6793 §4.2.2
		list = append(list, packet.NewPathAttributeAsPath([]packet.AsPathParamInterface{packet.NewAsPathParam(sequence, []uint16{twoByteAS(localAS)})}))
		if twoByteAS(localAS) == packet.AS_TRANS {
			list = append(list, packet.NewPathAttributeAs4Path([]*packet.As4PathParam{wide}))
		}
	}
	if attrs.NoExport {
		list = append(list, packet.NewPathAttributeCommunities([]uint32{uint32(packet.COMMUNITY_NO_EXPORT)}))
	}
	communities := func(kind packet.BGPAttrType, size int) {
		var value []byte
		for _, c := range attrs.Communities {
			if len(c) == size {
				value = append(value, c...)
			}
		}
		if value != nil {
			list = append(list, packet.NewPathAttributeUnknown(optionalTransitive, kind, value))
		}
	}
	communities(packet.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES, mvpn.CommunitySize)
	communities(packet.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES, mvpn.IPv6CommunitySize)
	if t := attrs.Tunnel; t.Endpoint.IsValid() {
		list = append(list, packet.NewPathAttributePmsiTunnel(packet.PMSI_TUNNEL_TYPE_INGRESS_REPL,
			t.LeafInfoRequired, t.VNI, packet.NewIngressReplTunnelID(t.Endpoint.String())))
	}
	slices.SortFunc(list, func(a, b packet.PathAttributeInterface) int { return cmp.Compare(a.GetType(), b.GetType()) })
	return list
}
