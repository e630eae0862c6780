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
	if f.IsCore() {
		return 128
	}
	return 16
}

// An updateDecoder reads one UPDATE. The library's own parser drops the routes
// of families that it does not know, so this one walks the attributes itself.
type updateDecoder struct {
	local   Local
	session *Session

	seen              [256]bool
	attrs             Attrs
	reach, unreach    []Key
	withdrawal, fault error // the first fault that withdraws; the first of any kind
	looped            bool
	emptyUnreach      Family
}

func badUpdate(subcode uint8, format string, args ...any) error {
	return notify(packet.BGP_ERROR_UPDATE_MESSAGE_ERROR, subcode, format, args...)
}

// decodeUpdate applies RFC 7606. An error means that the session must be reset.
func decodeUpdate(body []byte, local Local, session *Session) (*Update, error) {
	_, rest, ok := cutField(body) // Withdrawn IPv4 unicast routes, which we never negotiate.
	attributes, _, ok2 := cutField(rest)
	if !ok || !ok2 {
		return nil, badUpdate(packet.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "a length overruns the message") // §3(b)
	}
	d := &updateDecoder{local: local, session: session}
	if err := d.walk(attributes); err != nil {
		return nil, err
	}
	if len(d.reach) > 0 && (!d.seen[packet.BGP_ATTR_TYPE_ORIGIN] || !d.seen[packet.BGP_ATTR_TYPE_AS_PATH]) {
		d.withdraw(errors.New("ORIGIN or AS_PATH is missing")) // §3(d)
	}

	if len(d.reach) > 0 && len(d.attrs.Communities) > d.reach[0].Family.maxCommunities() {
		d.withdraw(fmt.Errorf("%d extended communities, and the limit is %d", len(d.attrs.Communities), d.reach[0].Family.maxCommunities()))
	}
	u := &Update{Fault: cmp.Or(d.withdrawal, d.fault), Routes: make([]Route, 0, len(d.unreach)+len(d.reach))}
	if !d.seen[packet.BGP_ATTR_TYPE_MP_REACH_NLRI] {
		u.EndOfRIB = d.emptyUnreach // RFC 4724 §2
	}
	var attrs *Attrs
	if d.withdrawal == nil && !d.looped {
		attrs = new(d.attrs)
	}
	for _, k := range d.unreach {
		u.Routes = append(u.Routes, Route{Key: k})
	}
	for _, k := range d.reach {
		u.Routes = append(u.Routes, Route{k, attrs})
	}
	return u, nil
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

func (d *updateDecoder) walk(b []byte) error {
	for len(b) > 0 {
		value, rest, ok := cutAttribute(b)
		if !ok {
			// §4, but §3(j): only routes that were found can be withdrawn.
			if !d.seen[packet.BGP_ATTR_TYPE_MP_REACH_NLRI] && !d.seen[packet.BGP_ATTR_TYPE_MP_UNREACH_NLRI] {
				return badUpdate(packet.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "an attribute overruns the list")
			}
			d.withdraw(errors.New("an attribute overruns the list"))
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
			d.withdraw(fmt.Errorf("%s has the wrong flags", kind)) // §3(c)
		case rule.size > 0 && len(value) != rule.size, rule.unit > 0 && (len(value) == 0 || len(value)%rule.unit != 0):
			d.withdraw(fmt.Errorf("%s of %d bytes", kind, len(value)))
		default:
			d.attribute(kind, value, rule)
		}
		d.seen[kind], b = true, rest
	}
	return nil
}

func (d *updateDecoder) attribute(kind packet.BGPAttrType, value []byte, rule attributeRule) {
	switch kind {
	case packet.BGP_ATTR_TYPE_ORIGIN:
		if value[0] > packet.BGP_ORIGIN_ATTR_TYPE_INCOMPLETE {
			d.withdraw(fmt.Errorf("ORIGIN %d", value[0]))
		}
	case packet.BGP_ATTR_TYPE_AS_PATH:
		if !d.asPath(value, d.session.as4) {
			d.withdraw(errors.New("malformed AS_PATH"))
		}
	case packet.BGP_ATTR_TYPE_AS4_PATH:
		if !d.session.as4 {
			d.asPath(value, true) // RFC 6793 §6: discarded if malformed.
		}
	case packet.BGP_ATTR_TYPE_ORIGINATOR_ID:
		d.looped = d.looped || netip.AddrFrom4([4]byte(value)) == d.local.RouterID // RFC 4456 §8
	case packet.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES, packet.BGP_ATTR_TYPE_IP6_EXTENDED_COMMUNITIES:
		for c := range slices.Chunk(value, rule.unit) {
			d.attrs.Communities = append(d.attrs.Communities, mvpn.Community(c))
		}
	case packet.BGP_ATTR_TYPE_PMSI_TUNNEL:
		d.tunnel(value)
	default:
	}
}

// asPath looks for our own AS, and reports whether the path is well formed (§7.2).
func (d *updateDecoder) asPath(b []byte, as4 bool) bool {
	size := 2
	if as4 {
		size = 4
	}
	for len(b) > 0 {
		if len(b) < 2 || b[0] < packet.BGP_ASPATH_ATTR_TYPE_SET || b[0] > packet.BGP_ASPATH_ATTR_TYPE_CONFED_SET ||
			b[1] == 0 || len(b) < 2+size*int(b[1]) {
			return false
		}
		end := 2 + size*int(b[1])
		for as := range slices.Chunk(b[2:end], size) {
			d.looped = d.looped || bigEndian(as) == d.local.AS
		}
		b = b[end:]
	}
	return true
}

func bigEndian(b []byte) (n uint32) {
	for _, octet := range b {
		n = n<<8 | uint32(octet)
	}
	return n
}

func (d *updateDecoder) tunnel(b []byte) {
	const fixedSize, leafInfoFlag = 5, 1
	if len(b) >= fixedSize && packet.PmsiTunnelType(b[1]) != packet.PMSI_TUNNEL_TYPE_INGRESS_REPL {
		return
	}
	endpoint, ok := netip.AddrFromSlice(b[min(fixedSize, len(b)):])
	if !ok {
		d.withdraw(fmt.Errorf("PMSI Tunnel of %d bytes", len(b))) // RFC 6514 §5
		return
	}
	d.attrs.Tunnel = Tunnel{Endpoint: endpoint.Unmap(), VNI: bigEndian(b[2:fixedSize]), LeafInfoRequired: b[0]&leafInfoFlag != 0}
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
		if len(hop) == 32 { // A link-local address follows the global one.
			hop = hop[:16]
		}
		nextHop, ok := netip.AddrFromSlice(hop) // Draft §2: the length tells the family.
		if !ok {
			return fmt.Errorf("next hop of %d bytes", len(hop))
		}
		d.attrs.NextHop = nextHop.Unmap()
	} else if len(field) == 0 {
		d.emptyUnreach = family
	}

	all, err := mvpn.Split(field)
	if err != nil && family.IsCore() {
		return err
	}
	d.withdraw(err) // Draft §2.1
	for _, n := range all {
		k := Key{family, n}
		switch _, err := k.Decode(); {
		case err == nil:
			*into = append(*into, k)
		case errors.Is(err, mvpn.ErrUnsupported):
			d.fault = cmp.Or(d.fault, err) // §5.4
		default:
			d.withdraw(fmt.Errorf("%w (%x)", err, n))
		}
	}
	return nil
}
