package bgp

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/wire/mvpn"
)

var (
	ip              = netip.MustParseAddr
	cmcast4         = Family{mvpn.IPv4, 241}
	cmcast6         = Family{mvpn.IPv6, 241}
	core4           = Family{mvpn.IPv4, mvpn.SAFI}
	core6           = Family{mvpn.IPv6, mvpn.SAFI}
	testLocal       = Local{AS: 65000, RouterID: ip("192.0.2.1"), HoldTime: 90 * time.Second, RestartTime: time.Minute}
	externalPeer    = Session{LocalAddress: ip("10.0.0.1"), Families: []Family{cmcast4, cmcast6, core4, core6}, as4: true}
	everyFamilyPeer = Session{Families: []Family{cmcast4, cmcast6, core4, core6, VPN(mvpn.IPv4), VPN(mvpn.IPv6), EVPN, TargetMembership}, as4: true}
	namingAttrs     = &Attrs{Communities: []mvpn.Community{mvpn.AddressTarget(ip("10.0.0.2"), 0)}}
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// joinKey returns the nth Source Tree Join.
func joinKey(n int) Key {
	group := netip.AddrFrom4([4]byte{232, byte(n >> 16), byte(n >> 8), byte(n)})
	return Key{cmcast4, mvpn.CRoute{Type: mvpn.SourceJoin, Source: ip("10.1.0.1"), Group: group}.NLRI()}
}

func updateBody(attributes string) []byte {
	b := unhex(attributes)
	return append(binary.BigEndian.AppendUint16([]byte{0, 0}, uint16(len(b))), b...)
}

// Attributes of an UPDATE from AS 65001 with one join, for 232.0.0.1.
const (
	joinHex   = "020a 200a010001 20e8000001"
	reachHex  = "800e15 0001f1 040a000002 00" + joinHex
	originHex = "400101 00"
	pathHex   = "400206 0201 0000fde9"
	goodHex   = reachHex + originHex + pathHex
)

type outcome string

const (
	accepted  outcome = "accepted"
	withdrawn outcome = "treated as withdrawn"
	looped    outcome = "withdrawn in silence"
	ignored   outcome = "ignored"
	reset     outcome = "session reset"
)

var updateCases = []struct {
	name, attributes string
	internal         bool
	want             outcome
}{
	{"well formed", goodHex, false, accepted},
	{"unknown optional attribute", goodHex + "c0fe01 00", false, accepted},
	{"second ORIGIN is dropped", goodHex + "400101 09", false, accepted},
	{"bad AGGREGATOR is dropped", goodHex + "c00701 00", false, accepted},
	{"bad LOCAL_PREF from outside is dropped", goodHex + "400501 00", false, accepted},
	{"PMSI Tunnel of another type", goodHex + "c01605 0000 000000", false, accepted},
	{"PMSI Tunnel of a type assigned after RFC 6514", goodHex + "c01607 000b 000000 0102", false, accepted},
	{"PMSI Tunnel that asks for leaves, with no endpoint", goodHex + "c01605 0106 000000", false, accepted},
	{"a confederation's segment from inside", reachHex + originHex + "400206 0301 0000fde9", true, accepted},
	{"large communities", goodHex + "c0200c 0000fde9 00000001 00000002", false, accepted},
	{"16 extended communities", goodHex + "c01080" + strings.Repeat("01020a0000010000", 16), false, accepted},
	{"unknown route type beside a join", "800e18 0001f1 040a000002 00 0301ff" + joinHex + originHex + pathHex, false, accepted},

	{"bad ORIGIN", reachHex + "400101 09" + pathHex, false, withdrawn},
	{"long ORIGIN", reachHex + "400102 0000" + pathHex, false, withdrawn},
	{"optional ORIGIN", reachHex + "c00101 00" + pathHex, false, withdrawn},
	{"no ORIGIN", reachHex + pathHex, false, withdrawn},
	{"no AS_PATH", reachHex + originHex, false, withdrawn},
	{"empty AS_PATH segment", reachHex + originHex + "400202 0200", false, withdrawn},
	{"overrunning AS_PATH segment", reachHex + originHex + "400206 0202 0000fde9", false, withdrawn},
	{"AS 0 in the path", reachHex + originHex + "40020a 0202 0000fde9 00000000", false, withdrawn},
	{"AS_SET", reachHex + originHex + "400206 0101 0000fde9", false, withdrawn},
	{"a confederation's segment from outside", reachHex + originHex + "400206 0301 0000fde9", false, withdrawn},
	{"ragged large communities", goodHex + "c02004 0000fde9", false, withdrawn},
	{"bad MED", goodHex + "800401 00", false, withdrawn},
	{"bad LOCAL_PREF from inside", goodHex + "400501 00", true, withdrawn},
	{"empty COMMUNITIES", goodHex + "c00800", false, withdrawn},
	{"ragged extended communities", goodHex + "c01007 01020a00000100", false, withdrawn},
	{"ragged IPv6 extended communities", goodHex + "c01908 0002000000000000", false, withdrawn},
	{"short PMSI Tunnel", goodHex + "c01606 0006 000000 0a", false, withdrawn},
	{"last attribute overruns", goodHex + "c01008 0102", false, withdrawn},
	{"a /24 source beside a join", "800e21 0001f1 040a000002 00 020a 180a010001 20e8000002" + joinHex + originHex + pathHex, false, withdrawn},
	{"a cut C-MCAST route after a join", "800e18 0001f1 040a000002 00" + joinHex + "020a20" + originHex + pathHex, false, withdrawn},

	{"17 extended communities", goodHex + "c01088" + strings.Repeat("01020a0000010000", 17), false, withdrawn},
	{"our AS in the path", reachHex + originHex + "40020a 0202 0000fde9 0000fde8", false, looped},
	{"our ORIGINATOR_ID", goodHex + "800904 c0000201", true, looped},
	{"another family", "800e0b 000101 040a000002 00 080a" + originHex + pathHex, false, ignored},

	{"MP_REACH of three bytes, on which the library panics", "800e03 000101", false, reset},
	{"MP_REACH twice", goodHex + reachHex, false, reset},
	{"next hop of five bytes", "800e16 0001f1 050a00000200 00" + joinHex + originHex + pathHex, false, reset},
	{"unknown well-known attribute", goodHex + "40fe00", false, reset},
	{"a bad attribute beside withdrawals only", "800f0f 0001f1" + joinHex + "400101 09", false, reset},
	{"overrun before any route", "400109 00", false, reset},
	{"a cut MCAST-VPN route", "800e0c 000105 040a000002 00 071600" + originHex + pathHex, false, reset},
}

// Each fault gets the handling of RFC 7606 and of the draft's §2.1.
func TestErrorHandling(t *testing.T) {
	for _, c := range updateCases {
		session := externalPeer
		session.internal = c.internal
		u, err := decodeUpdate(updateBody(c.attributes), testLocal, &session)
		var got outcome
		switch n, _ := errors.AsType[*NotificationError](err); {
		case n != nil && n.Code == packet.BGP_ERROR_UPDATE_MESSAGE_ERROR:
			got = reset
		case err != nil:
			t.Fatalf("%s: %v", c.name, err)
		case len(u.Routes) == 0:
			got = ignored
		case len(u.Routes) != 1 || u.Routes[0].Key != joinKey(1):
			t.Fatalf("%s: %v", c.name, u.Routes)
		default:
			got = map[[2]bool]outcome{{true, false}: accepted, {false, true}: withdrawn, {false, false}: looped}[[2]bool{u.Routes[0].Attrs != nil, u.Fault != nil}]
		}
		if got != c.want {
			t.Errorf("%s: %s, want %s (%v)", c.name, got, c.want, err)
		}
	}
}

// Routes that we do not use, or of types that we do not know, are no fault, and
// take no other route with them. A malformed one does.
func TestMCASTVPNRoutesThatWeDoNotUse(t *testing.T) {
	const rd, good = "0001c00002020007", "010c" + "0001c00002020007" + "c0000202"
	for name, c := range map[string]struct {
		route, attributes string
		kept              int
	}{
		"(*,*)":                         {route: "030e" + rd + "0000 c0000202", kept: 2},
		"all BIDIR groups":              {route: "030f" + rd + "000800 c0000202", kept: 2},
		"inter-AS":                      {route: "020c" + rd + "0000fde9", kept: 2},
		"unknown type":                  {route: "470100", kept: 1},
		"originator of 3 bytes":         {route: "010b" + rd + "c00002"},
		"endpoint of the other version": {attributes: "c01615 0006 000001 20010db8000000000000000000000001"},
	} {
		routes := unhex("000105 04c0000202 00" + c.route + good)
		u, err := decodeUpdate(updateBody(fmt.Sprintf("800e%02x%x", len(routes), routes)+originHex+pathHex+c.attributes), testLocal, &externalPeer)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if kept := len(slices.DeleteFunc(u.Routes, func(r Route) bool { return r.Attrs == nil })); kept != c.kept || (u.Fault != nil) != (c.kept == 0) {
			t.Errorf("%s: %d routes are kept; fault: %v", name, kept, u.Fault)
		}
	}
}

// GoBGP encodes the routes. Only those with a VRF Route Import are kept, and a
// withdrawal finds its route whatever its label.
func TestUnicastRoutes(t *testing.T) {
	rd := packet.NewRouteDistinguisherTwoOctetAS(65000, 7)
	for want, route := range map[string]func(label uint32) packet.AddrPrefixInterface{
		"10.1.128.0/17": func(l uint32) packet.AddrPrefixInterface {
			return packet.NewLabeledVPNIPAddrPrefix(17, "10.1.128.0", *packet.NewMPLSLabelStack(l), rd)
		},
		"2001:db8::/32": func(l uint32) packet.AddrPrefixInterface {
			return packet.NewLabeledVPNIPv6AddrPrefix(32, "2001:db8::", *packet.NewMPLSLabelStack(l), rd)
		},
		"2001:db8:1::/48": func(l uint32) packet.AddrPrefixInterface {
			return packet.NewEVPNIPPrefixRoute(rd, packet.EthernetSegmentIdentifier{}, 0, 48, "2001:db8:1::", "::", l)
		},
		"10.1.0.9/32": func(l uint32) packet.AddrPrefixInterface {
			return packet.NewEVPNMacIPAdvertisementRoute(rd, packet.EthernetSegmentIdentifier{}, 0, "02:00:00:00:00:01", "10.1.0.9", []uint32{l, l})
		},
	} {
		decode := func(attributes ...packet.PathAttributeInterface) Route {
			t.Helper()
			u, err := decodeUpdate(serialize(packet.NewBGPUpdateMessage(nil, attributes, nil))[headerSize:], testLocal, &everyFamilyPeer)
			if err != nil || u.Fault != nil || len(u.Routes) != 1 {
				t.Fatalf("%s: %+v, %v", want, u, err)
			}
			return u.Routes[0]
		}
		bare := []packet.PathAttributeInterface{
			packet.NewPathAttributeMpReachNLRI("192.0.2.2", []packet.AddrPrefixInterface{route(99)}), packet.NewPathAttributeOrigin(0), packet.NewPathAttributeAsPath(nil),
		}
		r := decode(append(bare, packet.NewPathAttributeUnknown(optionalTransitive, packet.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES, []byte(mvpn.RouteImport(ip("192.0.2.2"), 1))))...)
		if gotRD, prefix := r.Unicast(); gotRD.String() != "65000:7" || prefix.String() != want || r.Attrs.NextHop != ip("192.0.2.2") {
			t.Errorf("%s: got %s %s, %+v", want, gotRD, prefix, r.Attrs)
		}
		if gone := (Route{Key: r.Key}); decode(bare...) != gone || decode(packet.NewPathAttributeMpUnreachNLRI([]packet.AddrPrefixInterface{route(5)})) != gone {
			t.Errorf("%s is not withdrawn", want)
		}
	}
}

func TestUpdateBytes(t *testing.T) {
	join6 := Key{cmcast6, mvpn.CRoute{Type: mvpn.SourceJoin, Source: ip("2001:db8::1"), Group: ip("ff3e::1")}.NLRI()}
	const join6Hex = "0222 80 20010db8000000000000000000000001 80 ff3e0000000000000000000000000001"
	for _, c := range []struct {
		name  string
		route Route
		as4   bool
		want  string
	}{
		{"IPv4 target", Route{joinKey(1), namingAttrs}, true, "800e15 0001f1 040a000001 00" + joinHex + originHex + "400206 0201 fa56ea00 c01008 0102 0a000002 0000"},
		{"AS_TRANS for an old peer", Route{joinKey(1), &Attrs{}}, false, "800e15 0001f1 040a000001 00" + joinHex + originHex + "400204 0201 5ba0 c01106 0201 fa56ea00"},
		{"IPv6 target, and an IPv4 next hop under AFI 2", Route{join6, &Attrs{Communities: []mvpn.Community{mvpn.AddressTarget(ip("2001:db8::2"), 0)}}}, true,
			"800e2d 0002f1 040a000001 00" + join6Hex + originHex + "400206 0201 fa56ea00 c01914 0002 20010db8000000000000000000000002 0000"},
		{"withdrawal", Route{Key: joinKey(1)}, true, "800f0f 0001f1" + joinHex},
	} {
		session := externalPeer
		session.as4 = c.as4
		if got, _ := encodeUpdates([]Route{c.route}, Local{AS: 4200000000}, &session); len(got) != 1 || !bytes.Equal(got[0][headerSize:], updateBody(c.want)) {
			t.Errorf("%s:\n got %x\nwant %x", c.name, got, updateBody(c.want))
		}
	}
}

// 10,000 joins take 30 full messages, and all come back.
func TestUpdatesArePacked(t *testing.T) {
	var routes []Route
	for n := range 10000 {
		routes = append(routes, Route{joinKey(n), namingAttrs})
	}
	messages, _ := encodeUpdates(routes, Local{AS: 65001}, &externalPeer)
	got := map[Key]bool{}
	for _, m := range messages {
		_, body, err := readMessage(bytes.NewReader(m), new([maxMessage]byte))
		if err != nil {
			t.Fatal(err)
		}
		u, err := decodeUpdate(body, testLocal, &externalPeer)
		if err != nil {
			t.Fatal(err)
		}
		for _, r := range u.Routes {
			got[r.Key] = r.Attrs.Names(ip("10.0.0.2"))
		}
	}
	if len(messages) != 30 || len(got) != len(routes) || !got[joinKey(9999)] {
		t.Errorf("%d messages carry %d routes", len(messages), len(got))
	}
}

func TestPrunesBracketTheirJoin(t *testing.T) {
	key := func(kind mvpn.CType, group string) Key {
		return Key{cmcast4, mvpn.CRoute{Type: kind, Source: ip("10.0.0.9"), Group: ip(group)}.NLRI()}
	}
	want := []Route{
		{Key: key(mvpn.SharedJoin, "239.0.0.1")}, {Key: key(mvpn.SourcePrune, "239.0.0.1")},
		{key(mvpn.SourcePrune, "239.0.0.2"), namingAttrs}, {key(mvpn.SharedJoin, "239.0.0.2"), namingAttrs},
	}
	backwards := slices.Clone(want)
	slices.Reverse(backwards)
	var got []Route
	messages, _ := encodeUpdates(backwards, Local{AS: 65001}, &externalPeer)
	for _, m := range messages {
		u, err := decodeUpdate(m[headerSize:], testLocal, &externalPeer)
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, u.Routes...)
	}
	if !slices.EqualFunc(got, want, func(a, b Route) bool { return a.Key == b.Key }) {
		t.Errorf("got %+v", got)
	}
}

// No byte stream panics the readers, and every route that comes out can be used and reflected.
func FuzzMessages(f *testing.F) {
	for _, c := range updateCases {
		f.Add(updateBody(c.attributes))
	}
	open := encodeOpen(Local{AS: 65001, RouterID: ip("192.0.2.2"), RestartTime: time.Minute}, []Family{cmcast4}, true, true)
	for _, routes := range []string{"000184 60 0000fde8 0002fde800000001", "000180 68 000001 0000fde800000007 0a01", "001946 0522" + strings.Repeat("00", 34)} {
		f.Add(updateBody(fmt.Sprintf("800f%02x%s", len(unhex(routes)), routes)))
	}
	f.Add(open)
	f.Add(open[headerSize:])
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _, _ = readMessage(bytes.NewReader(b), new([maxMessage]byte))
		_, _ = negotiate(b, testLocal, &PeerConfig{AS: 65001, Families: []Family{cmcast4}})
		for _, old := range []bool{false, true} {
			session := everyFamilyPeer
			session.as4, session.internal = !old, old
			u, err := decodeUpdate(b, reflectorLocal, &session)
			if err != nil {
				continue
			}
			for _, r := range u.Routes {
				var err error
				switch {
				case r.Family.IsMulticast():
					err = r.check()
				case r.Family == TargetMembership:
					newTargetFilter(map[mvpn.NLRI]struct{}{r.NLRI: {}}).passes(namingAttrs.Communities)
				default:
					if _, prefix := r.Unicast(); !prefix.IsValid() {
						err = mvpn.ErrMalformed
					}
				}
				if errors.Is(err, mvpn.ErrMalformed) || r.Attrs != nil && !r.Attrs.NextHop.IsValid() {
					t.Errorf("%x with %+v: %v", r.NLRI, r.Attrs, err)
				}
			}
			messages, _ := encodeUpdates(u.Routes, reflectorLocal, &session)
			if slices.ContainsFunc(messages, func(m []byte) bool { return len(m) > maxMessage }) {
				t.Error("a reflected message is too long")
			}
		}
	})
}
