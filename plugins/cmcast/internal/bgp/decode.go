package bgp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/wire/mvpn"
)

const (
	wellKnown          = packet.BGP_ATTR_FLAG_TRANSITIVE
	optional           = packet.BGP_ATTR_FLAG_OPTIONAL
	optionalTransitive = optional | wellKnown
)

// An attributeRule is what RFC 7606 §7 asks of an attribute before its value is
// read. Breaking it has the UPDATE treated as a withdrawal.
type attributeRule struct {
	flags packet.BGPAttrFlag
	// size is the exact length, and unit what a non-zero length is a multiple of.
	size, unit int
	// internal attributes are discarded when an external peer sends them.
	internal bool
}

var attributeRules = map[packet.BGPAttrType]attributeRule{
	packet.BGP_ATTR_TYPE_ORIGIN:                   {flags: wellKnown, size: 1},
	packet.BGP_ATTR_TYPE_AS_PATH:                  {flags: wellKnown},
	packet.BGP_ATTR_TYPE_NEXT_HOP:                 {flags: wellKnown}, // RFC 4760 §3: ignored
	packet.BGP_ATTR_TYPE_MULTI_EXIT_DISC:          {flags: optional, size: 4},
	packet.BGP_ATTR_TYPE_LOCAL_PREF:               {flags: wellKnown, size: 4, internal: true},
	packet.BGP_ATTR_TYPE_ATOMIC_AGGREGATE:         {flags: wellKnown},
	packet.BGP_ATTR_TYPE_AGGREGATOR:               {flags: optionalTransitive},
	packet.BGP_ATTR_TYPE_LARGE_COMMUNITY:          {flags: optionalTransitive, unit: 12}, // RFC 8092 §6
	packet.BGP_ATTR_TYPE_COMMUNITIES:              {flags: optionalTransitive, unit: 4},
	packet.BGP_ATTR_TYPE_ORIGINATOR_ID:            {flags: optional, size: 4, internal: true},
	packet.BGP_ATTR_TYPE_CLUSTER_LIST:             {flags: optional, unit: 4, internal: true},
	packet.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES:     {flags: optionalTransitive, unit: mvpn.CommunitySize},
	packet.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES: {flags: optionalTransitive, unit: mvpn.IPv6CommunitySize},
	packet.BGP_ATTR_TYPE_PMSI_TUNNEL:              {flags: optionalTransitive},
}

// maxCommunities bounds the memory that one route can take. A C-MCAST route
// needs one community, and an MCAST-VPN route two more than its VRF's targets.
func (f Family) maxCommunities() int {
	if f.IsEdge() {
		return 16
	}
	return 256
}

// An updateDecoder reads one UPDATE. The library's own parser drops the routes
// of families that it does not know, so this one walks the attributes itself.
type updateDecoder struct {
	local   Local
	session *Session

	seen           [256]bool
	attrs          Attrs
	path           Path
	as4Path        []segment
	reach, unreach []Route
	withdrawal     error // the first fault
	badAttribute   error // the first that is not in a route
	looped         bool
	emptyUnreach   Family
}

func badUpdate(subcode uint8, format string, args ...any) error {
	return notify(packet.BGP_ERROR_UPDATE_MESSAGE_ERROR, subcode, format, args...)
}

// decodeUpdate applies RFC 7606. An error means that the session must be reset.
func decodeUpdate(body []byte, local Local, session *Session) (*Update, error) {
	_, rest, ok := cutField(body) // Withdrawn IPv4 unicast routes, which we never negotiate.
	attributes, unicast, ok2 := cutField(rest)
	if !ok || !ok2 {
		return nil, badUpdate(packet.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "a length overruns the message") // §3(b)
	}
	d := &updateDecoder{local: local, session: session, path: newPath(session)}
	if err := d.walk(attributes); err != nil {
		return nil, err
	}
	announces := d.seen[packet.BGP_ATTR_TYPE_MP_REACH_NLRI]
	if d.badAttribute != nil && !announces && len(unicast) == 0 { // §5.2: it may have hidden the routes.
		return nil, badUpdate(packet.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "%v, and no route is announced", d.badAttribute)
	}
	if len(d.reach) > 0 {
		d.finishAttributes(d.reach[0].Family)
	}
	u := &Update{Fault: d.withdrawal, Routes: d.reach}
	if len(d.unreach) > 0 {
		u.Routes = slices.Concat(d.unreach, d.reach)
	}
	if !announces {
		u.EndOfRIB = d.emptyUnreach // RFC 4724 §2
	}
	return u, nil
}

// finishAttributes checks the attributes against each other, and gives them to the announced routes if they pass.
func (d *updateDecoder) finishAttributes(f Family) {
	if !d.seen[packet.BGP_ATTR_TYPE_ORIGIN] || !d.seen[packet.BGP_ATTR_TYPE_AS_PATH] {
		d.withdraw(errors.New("ORIGIN or AS_PATH is missing")) // §3(d)
	}
	if len(d.attrs.Communities) > f.maxCommunities() {
		d.withdraw(fmt.Errorf("%d extended communities, and the limit is %d", len(d.attrs.Communities), f.maxCommunities()))
	}
	if t := d.attrs.Tunnel; f.IsCore() && t.Endpoint.IsValid() && !t.LeafInfoRequired && t.Endpoint.Is4() != d.attrs.NextHop.Is4() {
		d.withdraw(errors.New("the PMSI Tunnel and the next hop differ in IP version")) // RFC 6515 §4.2
	}
	d.path.segments = mergeAS4Path(d.path.segments, d.as4Path)
	if d.withdrawal != nil || d.looped || d.path.crosses(d.local.AS) || f.IsUnicast() && !d.attrs.hasRouteImport() {
		return
	}
	attrs := new(d.attrs)
	if d.local.ClusterID.IsValid() {
		attrs.Path = new(d.path)
	}
	for i := range d.reach {
		d.reach[i].Attrs = attrs
	}
}

// cutField takes a field that starts with a two-byte length.
func cutField(b []byte) (field, rest []byte, ok bool) {
	if len(b) < 2 {
		return nil, nil, false
	}
	end := 2 + int(binary.BigEndian.Uint16(b))
	if end > len(b) {
		return nil, nil, false
	}
	return b[2:end], b[end:], true
}

func cutAttribute(b []byte) (value, rest []byte, ok bool) {
	switch {
	case len(b) < 3:
		return nil, nil, false
	case packet.BGPAttrFlag(b[0])&packet.BGP_ATTR_FLAG_EXTENDED_LENGTH != 0:
		return cutField(b[2:])
	case 3+int(b[2]) > len(b):
		return nil, nil, false
	}
	return b[3 : 3+int(b[2])], b[3+int(b[2]):], true
}

func (d *updateDecoder) withdraw(why error) { d.withdrawal = cmp.Or(d.withdrawal, why) }

// refuse notes a malformed attribute.
func (d *updateDecoder) refuse(format string, args ...any) {
	d.badAttribute = cmp.Or(d.badAttribute, fmt.Errorf(format, args...))
	d.withdraw(d.badAttribute)
}

func (d *updateDecoder) walk(b []byte) error {
	for len(b) > 0 {
		value, rest, ok := cutAttribute(b)
		if !ok {
			// §4, but §3(j): only routes that were found can be withdrawn.
			if !d.seen[packet.BGP_ATTR_TYPE_MP_REACH_NLRI] && !d.seen[packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI] {
				return badUpdate(packet.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "an attribute overruns the list")
			}
			d.refuse("an attribute overruns the list")
			return nil
		}
		flags, kind := packet.BGPAttrFlag(b[0])&optionalTransitive, packet.BGPAttrType(b[1])
		rule, known := attributeRules[kind]
		switch {
		case kind == packet.BGP_ATTR_TYPE_MP_REACH_NLRI || kind == packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI:
			if d.seen[kind] {
				return badUpdate(packet.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "%s twice", kind) // §3(g)
			}
			err := d.routes(kind == packet.BGP_ATTR_TYPE_MP_REACH_NLRI, value)
			if flags != optional {
				err = errors.New("wrong flags")
			}
			if err != nil {
				return badUpdate(packet.BGP_ERROR_SUB_OPTIONAL_ATTRIBUTE_ERROR, "%s: %v", kind, err) // §5.3, §7.11
			}
		case d.seen[kind], rule.internal && !d.session.internal:
		case !known && flags&optional == 0:
			return badUpdate(packet.BGP_ERROR_SUB_UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE, "type %d", uint8(kind))
		case known && flags != rule.flags:
			d.refuse("%s has the wrong flags", kind) // §3(c)
		case rule.size > 0 && len(value) != rule.size, rule.unit > 0 && (len(value) == 0 || len(value)%rule.unit != 0):
			d.refuse("%s of %d bytes", kind, len(value))
		default:
			d.attribute(kind, value, rule)
			if d.local.ClusterID.IsValid() {
				d.path.keep(attribute{packet.BGPAttrFlag(b[0]), kind, string(value)}, known, d.session.as4)
			}
		}
		d.seen[kind], b = true, rest
	}
	return nil
}

func (d *updateDecoder) attribute(kind packet.BGPAttrType, value []byte, rule attributeRule) {
	var err error
	switch kind {
	case packet.BGP_ATTR_TYPE_ORIGIN:
		d.path.origin = value[0]
		if value[0] > packet.BGP_ORIGIN_ATTR_TYPE_INCOMPLETE {
			err = fmt.Errorf("value %d", value[0])
		}
	case packet.BGP_ATTR_TYPE_AS_PATH:
		d.path.segments, err = decodeASPath(value, d.session.as4, d.session.internal)
	case packet.BGP_ATTR_TYPE_AS4_PATH:
		if !d.session.as4 {
			d.as4Path, _ = decodeASPath(value, true, false) // RFC 6793 §6: discarded if malformed.
		}
	case packet.BGP_ATTR_TYPE_MULTI_EXIT_DISC:
		d.path.med = bigEndian(value)
	case packet.BGP_ATTR_TYPE_LOCAL_PREF:
		d.path.localPref = bigEndian(value)
	case packet.BGP_ATTR_TYPE_COMMUNITIES:
		for c := range slices.Chunk(value, rule.unit) {
			d.path.noAdvertise = d.path.noAdvertise || bigEndian(c) == uint32(packet.COMMUNITY_NO_ADVERTISE)
		}
	case packet.BGP_ATTR_TYPE_ORIGINATOR_ID: // RFC 4456 §8
		d.path.originator = netip.AddrFrom4([4]byte(value))
		d.looped = d.looped || d.path.originator == d.local.RouterID
	case packet.BGP_ATTR_TYPE_CLUSTER_LIST:
		d.path.clusters = string(value)
		for id := range slices.Chunk(value, rule.unit) {
			d.looped = d.looped || netip.AddrFrom4([4]byte(id)) == d.local.ClusterID
		}
	case packet.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES, packet.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES:
		for c := range slices.Chunk(value, rule.unit) {
			d.attrs.Communities = append(d.attrs.Communities, mvpn.Community(c))
		}
	case packet.BGP_ATTR_TYPE_PMSI_TUNNEL:
		d.attrs.Tunnel, err = decodeTunnel(value)
	default:
	}
	if err != nil {
		d.refuse("%s: %w", kind, err)
	}
}

func bigEndian(b []byte) (n uint32) {
	for _, octet := range b {
		n = n<<8 | uint32(octet)
	}
	return n
}

// routes reads MP_REACH_NLRI or MP_UNREACH_NLRI.
func (d *updateDecoder) routes(reach bool, b []byte) error {
	if len(b) < 3 || reach && (len(b) < 5 || len(b) < 5+int(b[3])) {
		return errors.New("too short")
	}
	family, field := Family{mvpn.AFI(binary.BigEndian.Uint16(b)), b[2]}, b[3:]
	if !slices.Contains(d.session.Families, family) {
		return nil
	}
	into := &d.unreach
	if reach {
		hop := b[4 : 4+int(b[3])]
		into, field = &d.reach, b[5+len(hop):]
		if err := d.nextHop(family, hop); err != nil {
			return err
		}
	} else if len(field) == 0 {
		d.emptyUnreach = family
	}

	all, err := d.split(family, field)
	*into = make([]Route, len(all))
	for i, n := range all {
		(*into)[i].Key = Key{family, n}
	}
	return err
}

func (d *updateDecoder) nextHop(f Family, field []byte) error {
	hop, rd := field, 0
	if f.SAFI == packet.SAFI_MPLS_VPN { // RFC 4364 §4.3.2
		rd = len(mvpn.RD{})
	}
	if len(hop) == 2*(rd+16) { // A link-local address follows the global one.
		hop = hop[:rd+16]
	}
	address, ok := netip.AddrFromSlice(hop[min(rd, len(hop)):]) // Draft §2, RFC 6515 §2: the length tells the family.
	if !ok {
		return fmt.Errorf("next hop of %d bytes", len(field))
	}
	d.attrs.NextHop, d.path.nextHop = address.Unmap(), address
	return nil
}

// split returns the routes of an NLRI field that are to be kept.
func (d *updateDecoder) split(f Family, field []byte) ([]mvpn.NLRI, error) {
	switch {
	case f == TargetMembership:
		return splitMemberships(field)
	case f == EVPN:
		return splitEVPN(field)
	case f.IsUnicast():
		return splitVPN(f.AFI, field)
	}
	all, err := mvpn.Split(field)
	if err != nil && f.IsCore() {
		return nil, err
	}
	d.withdraw(err) // Draft §2.1
	return slices.DeleteFunc(all, func(n mvpn.NLRI) bool {
		switch err := (Key{f, n}).check(); {
		case err == nil:
			return false
		case errors.Is(err, mvpn.ErrUnsupported):
			// §5.4 has unknown types discarded. A reflector passes on all that RFC 6514 defines.
			return !f.IsCore() || mvpn.Type(n[0]) < mvpn.IntraASIPMSI || mvpn.Type(n[0]) > mvpn.SourceTreeJoin
		default:
			d.withdraw(fmt.Errorf("%w (%x)", err, n))
			return true
		}
	}), nil
}
