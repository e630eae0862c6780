package bgp

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/wire/mvpn"
)

const defaultLocalPref = 100

// An attribute is a path attribute as on the wire, but for its length.
type attribute struct {
	flags packet.BGPAttrFlag
	kind  packet.BGPAttrType
	value string
}

func (a attribute) appendTo(b []byte) []byte {
	if len(a.value) > math.MaxUint8 {
		b = binary.BigEndian.AppendUint16(append(b, byte(a.flags|packet.BGP_ATTR_FLAG_EXTENDED_LENGTH), byte(a.kind)), uint16(len(a.value)))
	} else {
		b = append(b, byte(a.flags), byte(a.kind), byte(len(a.value)))
	}
	return append(b, a.value...)
}

func localPref(value uint32) attribute {
	return attribute{wellKnown, packet.BGP_ATTR_TYPE_LOCAL_PREF, string(binary.BigEndian.AppendUint32(nil, value))}
}

// A bundle is routes of one type that can share an UPDATE.
type bundle struct {
	bundleKey
	// runs are the stretches of the caller's list that belong here.
	runs [][]Route
}

type bundleKey struct {
	family Family
	attrs  *Attrs
	kind   uint8
}

// rank puts withdrawals first, so that a peer's route limit is not passed in
// between. Joins are withdrawn before prunes and announced after them, so that a
// pruned source does not flow in between.
func (k bundleKey) rank() int {
	if k.attrs == nil {
		return int(k.kind)
	}
	return 1000 - int(k.kind)
}

func bundlesOf(routes []Route) (list []*bundle) {
	byKey := map[bundleKey]*bundle{}
	keyOf := func(r Route) bundleKey { return bundleKey{r.Family, r.Attrs, r.NLRI[0]} }
	for len(routes) > 0 {
		k, n := keyOf(routes[0]), 1
		for n < len(routes) && keyOf(routes[n]) == k {
			n++
		}
		b := byKey[k]
		if b == nil {
			b = &bundle{bundleKey: k}
			byKey[k], list = b, append(list, b)
		}
		b.runs, routes = append(b.runs, routes[:n]), routes[n:]
	}
	slices.SortStableFunc(list, func(a, b *bundle) int { return cmp.Compare(a.rank(), b.rank()) })
	return list
}

// encodeUpdates packs routes into UPDATE messages. A reflected route grows. One that
// then fits in no message is counted, and withdrawn instead (RFC 4271 §9.2).
func encodeUpdates(routes []Route, local Local, s *Session) (messages [][]byte, tooLong int) {
	var unfit []Route
	for _, b := range bundlesOf(routes) {
		encode := updateEncoder(b.family, b.attrs, local, s)
		room := maxMessage - len(encode(nil)) - 1 // The length of a long attribute takes one more byte.
		var field []byte
		for _, run := range b.runs {
			for _, r := range run {
				if len(r.NLRI) > room {
					unfit = append(unfit, Route{Key: r.Key})
					continue
				}
				if len(field)+len(r.NLRI) > room {
					messages, field = append(messages, encode(field)), field[:0]
				}
				field = append(field, r.NLRI...)
			}
		}
		if len(field) > 0 {
			messages = append(messages, encode(field))
		}
	}
	if len(unfit) > 0 {
		withdrawals, _ := encodeUpdates(unfit, local, s)
		messages = append(messages, withdrawals...)
	}
	return messages, len(unfit)
}

func encodeEndOfRIB(f Family) []byte { return updateEncoder(f, nil, Local{}, nil)(nil) }

// updateEncoder returns a function that makes UPDATEs which differ only in their routes.
func updateEncoder(f Family, attrs *Attrs, local Local, s *Session) func(field []byte) []byte {
	kind := packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI
	head := append(binary.BigEndian.AppendUint16(nil, uint16(f.AFI)), f.SAFI) // The attribute, up to the routes.
	var others []byte
	if attrs != nil {
		var list []attribute
		hop := cmp.Or(attrs.NextHop, s.LocalAddress)
		if attrs.Path != nil {
			list, hop = attrs.Path.reflected(local.ClusterID, s), attrs.Path.nextHop
		} else {
			list = originated(attrs, local.AS, s)
		}
		kind, head = packet.BGP_ATTR_TYPE_MP_REACH_NLRI, append(append(append(head, byte(hop.BitLen()/8)), hop.AsSlice()...), 0)
		slices.SortFunc(list, func(a, b attribute) int { return cmp.Compare(a.kind, b.kind) })
		for _, a := range list {
			others = a.appendTo(others)
		}
	}
	const lengths = 4 // Of the withdrawn IPv4 routes, and of the attributes.
	body := make([]byte, lengths)
	return func(field []byte) []byte {
		// The routes go first (RFC 7606 §5.1).
		body = append(attribute{optional, kind, string(head) + string(field)}.appendTo(body[:lengths]), others...)
		binary.BigEndian.PutUint16(body[2:], uint16(len(body)-lengths))
		return frame(packet.BGP_MSG_UPDATE, body)
	}
}

// originated returns the attributes of a route of our own.
func originated(attrs *Attrs, localAS uint32, s *Session) []attribute {
	list := []attribute{{wellKnown, packet.BGP_ATTR_TYPE_ORIGIN, string([]byte{packet.BGP_ORIGIN_ATTR_TYPE_IGP})}}
	if s.internal {
		list = append(append(list, encodeASPath(nil, s.as4)...), localPref(defaultLocalPref))
	} else {
		list = append(list, encodeASPath([]segment{{numbers: []uint32{localAS}}}, s.as4)...)
	}
	add := func(kind packet.BGPAttrType, value []byte) {
		if len(value) > 0 {
			list = append(list, attribute{optionalTransitive, kind, string(value)})
		}
	}
	if attrs.NoExport {
		add(packet.BGP_ATTR_TYPE_COMMUNITIES, binary.BigEndian.AppendUint32(nil, uint32(packet.COMMUNITY_NO_EXPORT)))
	}
	var short, long []byte
	for _, c := range attrs.Communities {
		if len(c) == mvpn.CommunitySize {
			short = append(short, c...)
		} else {
			long = append(long, c...)
		}
	}
	add(packet.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES, short)
	add(packet.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES, long)
	if attrs.Tunnel != (Tunnel{}) {
		add(packet.BGP_ATTR_TYPE_PMSI_TUNNEL, attrs.Tunnel.encode())
	}
	return list
}
