package bgp

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/wire/mvpn"
)

var reflectorLocal = Local{AS: 65000, RouterID: ip("192.0.2.1"), ClusterID: ip("192.0.2.100")}

const (
	coreReachHex = "800e17 000105 04c0000202 00 010c 0001c00002020007 c0000202"
	emptyPathHex = "400200"
)

func coreSession(n int, client bool) *Session {
	address := netip.AddrFrom4([4]byte{192, 0, 2, byte(n)})
	return &Session{Families: []Family{core4}, RouterID: address, peer: address, as4: true, internal: true, client: client}
}

// received returns what a reflector makes of one route with some attributes.
func received(t *testing.T, from *Session, attributes string) Route {
	t.Helper()
	u, err := decodeUpdate(updateBody(coreReachHex+attributes), reflectorLocal, from)
	if err != nil || u.Fault != nil {
		t.Fatalf("%s: %+v, %v", attributes, u, err)
	}
	return u.Routes[0]
}

// RFC 4456 §8 and §10, RFC 4271 §5 and RFC 6793 §4.2.
func TestReflectedBytes(t *testing.T) {
	const stamp = "400504 00000064 800904 c0000202 800a04 c0000264"
	for name, c := range map[string]struct {
		in, want       string
		oldFrom, oldTo bool
	}{
		"the first reflection": {in: emptyPathHex, want: emptyPathHex + stamp},
		"the second": {
			in:   emptyPathHex + "800404 00000005 400504 000000c8 800904 c0000209 800a04 c0000265",
			want: emptyPathHex + "800404 00000005 400504 000000c8 800904 c0000209 800a08 c0000264 c0000265",
		},
		"a tunnel that we cannot use": {in: emptyPathHex + "c01607 2102 000010 abcd", want: emptyPathHex + stamp + "c01607 2102 000010 abcd"},
		"unknown attributes":          {in: emptyPathHex + "c0fd01 aa 80fe01 bb", want: emptyPathHex + stamp + "e0fd01 aa"},
		"discarded attributes":        {in: emptyPathHex + "400601 00 c00701 00 400304 0a000001", want: emptyPathHex + stamp},
		"from an old speaker":         {in: "400206 0202 fde9 5ba0 c01106 0201 fa56ea00", want: "40020a 0202 0000fde9 fa56ea00" + stamp, oldFrom: true},
		"to an old speaker":           {in: "400206 0201 fa56ea00", want: "400204 0201 5ba0" + stamp + "c01106 0201 fa56ea00", oldTo: true},
	} {
		from, to := coreSession(2, true), coreSession(3, true)
		from.as4, to.as4 = !c.oldFrom, !c.oldTo
		got, _ := encodeUpdates([]Route{received(t, from, originHex+c.in)}, reflectorLocal, to)
		if want := updateBody(coreReachHex + originHex + c.want); len(got) != 1 || !bytes.Equal(got[0][headerSize:], want) {
			t.Errorf("%s:\n got %x\nwant %x", name, got[0][headerSize:], want)
		}
	}
}

func TestOurClusterIsALoop(t *testing.T) {
	if r := received(t, coreSession(2, false), originHex+emptyPathHex+"800a08 c0000265 c0000264"); r.Attrs != nil {
		t.Errorf("got %+v", r.Attrs)
	}
}

func TestRouteThatOutgrowsAMessageIsWithdrawn(t *testing.T) {
	r := received(t, coreSession(2, true), originHex+emptyPathHex+"d0fd0fc0"+strings.Repeat("00", 0xfc0))
	got, tooLong := encodeUpdates([]Route{r}, reflectorLocal, coreSession(3, true))
	if want, _ := encodeUpdates([]Route{{Key: r.Key}}, reflectorLocal, coreSession(3, true)); tooLong != 1 || !slices.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got %x", got)
	}
}

// RFC 4456 §6. Peers 2 and 3 are clients, and 4 and 5 are not. Each step replaces the route before.
func TestWhoIsSentAReflectedRoute(t *testing.T) {
	o, queues, has := &RIBOut{}, map[int]*sendQueue{}, map[int]bool{}
	for n := 2; n <= 5; n++ {
		queues[n] = o.attach(coreSession(n, n <= 3))
	}
	for _, step := range []struct {
		from       int
		attributes string
		want       []int
	}{{2, "", []int{3, 4, 5}}, {4, "", []int{2, 3}}, {3, "", []int{2, 4, 5}}, {3, "c00804 ffffff02", nil}} {
		o.Apply([]Route{received(t, queues[step.from].session, originHex+emptyPathHex+step.attributes)})
		for n, q := range queues {
			routes, _ := o.take(q)
			for _, r := range routes {
				has[n] = r.Attrs != nil
			}
			if has[n] != slices.Contains(step.want, n) || has[n] != (o.Offered(q.session.peer) == 1) {
				t.Errorf("%+v: peer %d has it: %t, of %d offered", step, n, has[n], o.Offered(q.session.peer))
			}
		}
	}
}

// In each case the route of peer 3 wins, though peer 2 has the lower identifier.
func TestBest(t *testing.T) {
	const igp = originHex + emptyPathHex
	for name, c := range map[string][2]string{
		"LOCAL_PREF":            {igp, "400101 02" + pathHex + "400504 00000065"},
		"AS_PATH":               {originHex + pathHex, "400101 02" + "400206 0301 0000fde9"},
		"ORIGIN":                {"400101 01" + emptyPathHex, igp + "800404 00000009"},
		"MED":                   {igp + "800404 00000001", igp},
		"MED of another AS":     {originHex + pathHex + "800904 c0000209", originHex + "400206 0201 0000fdea 800404 00000009"},
		"ORIGINATOR_ID":         {igp + "800904 c0000209", igp + "800a04 c0000265"},
		"CLUSTER_LIST's length": {igp + "800904 c0000203 800a04 c0000265", igp},
	} {
		loser, winner := received(t, coreSession(2, true), c[0]).Attrs, received(t, coreSession(3, true), c[1]).Attrs
		if Best([]*Attrs{loser, winner}) != winner || Best([]*Attrs{winner, loser}) != winner {
			t.Errorf("%s does not decide", name)
		}
	}
}

func targeted(n int, targets ...mvpn.Community) Route {
	return Route{Key{core4, mvpn.Route{Type: mvpn.IntraASIPMSI, RD: mvpn.RD{7: byte(n)}, Originator: loopback}.NLRI()}, &Attrs{Communities: targets}}
}

// RFC 4684 §4 and §6: each change of the memberships sends only the routes that it affects.
func TestTargetConstraint(t *testing.T) {
	t.Run("PE", func(t *testing.T) { testTargetConstraint(t, &RIBOut{}) })
	t.Run("reflector", func(t *testing.T) { testTargetConstraint(t, NewReflectorRIBOut()) })
}

func testTargetConstraint(t *testing.T, o *RIBOut) {
	red, _ := mvpn.ParseTarget("65000:1")
	blue, _ := mvpn.ParseTarget("65000:2")
	o.Apply([]Route{
		targeted(1, blue), targeted(7, red), {Key: targeted(7).Key},
		targeted(1, red), targeted(2, blue), targeted(3, red, blue), targeted(4, mvpn.AddressTarget(ip("192.0.2.2"), 9)),
		targeted(5, mvpn.AddressTarget(ip("2001:db8::2"), 9)), targeted(6, mvpn.RouteImport(ip("192.0.2.2"), 9)),
	})
	session := &Session{Families: []Family{core4, TargetMembership}, as4: true, internal: true}
	q := o.attach(session)
	for _, step := range []struct {
		name, announced, withdrawn, want string
	}{
		{name: "none", want: "+5"},
		{name: "red", announced: "60 0000fde8 0002fde800000001", want: "+1 +3"},
		{name: "red from another AS", announced: "60 0000fde9 0002fde800000001", withdrawn: "60 0000fde8 0002fde800000001"},
		{name: "blue for red", announced: "60 0000fde8 0002fde800000002", withdrawn: "60 0000fde9 0002fde800000001", want: "+2 -1"},
		{name: "a prefix, with stray bits", announced: "4c 0000fde8 0102c000020f", want: "+4"},
		{name: "the default", announced: "00", withdrawn: "4c 0000fde8 0102c0000200", want: "+1 +6"},
		{name: "no default", withdrawn: "00", want: "-1 -4 -6"},
	} {
		reach, unreach := unhex("000184 04c0000202 00"+step.announced), unhex("000184"+step.withdrawn)
		u, err := decodeUpdate(updateBody(fmt.Sprintf("800e%02x%x800f%02x%x", len(reach), reach, len(unreach), unreach)+originHex+emptyPathHex), testLocal, session)
		if err != nil {
			t.Fatal(err)
		}
		o.constrain(q, u)
		routes, ended := o.take(q)
		var got []string
		for _, r := range routes {
			got = append(got, fmt.Sprint(map[bool]string{true: "-", false: "+"}[r.Attrs == nil], r.NLRI[9]))
		}
		if slices.Sort(got); strings.Join(got, " ") != step.want || slices.Contains(ended, core4) {
			t.Errorf("%s: sent %q and End-of-RIB for %v, want %q", step.name, got, ended, step.want)
		}
	}
	o.constrain(q, &Update{EndOfRIB: TargetMembership})
	if _, ended := o.take(q); !slices.Equal(ended, []Family{core4}) || o.Offered(session.peer) != 3 {
		t.Errorf("End-of-RIB for %v, with %d routes", ended, o.Offered(session.peer))
	}
}

// A restarting speaker holds its routes back, but not its memberships: its peer's End-of-RIB waits for those.
func TestMembershipsAreNotHeld(t *testing.T) {
	o := &RIBOut{}
	o.SetStage(Held)
	o.Apply([]Route{targeted(1, mvpn.AddressTarget(ip("2001:db8::2"), 9)), {AllTargets, &Attrs{}}})
	routes, ended := o.take(o.attach(&Session{Families: []Family{core4, TargetMembership}}))
	if len(routes) != 1 || routes[0].Key != AllTargets || !slices.Equal(ended, []Family{TargetMembership}) {
		t.Errorf("got %+v, and End-of-RIB for %v", routes, ended)
	}
}

func TestWaitForMembershipsIsBounded(t *testing.T) {
	families := []Family{core4, TargetMembership}
	r := newRig(t, nil)
	r.timeouts.memberships, r.peer().Families = time.Millisecond, families
	r.configure()
	s := r.connect()
	s.send(encodeOpen(Local{AS: 65001, RouterID: ip("192.0.2.2")}, families, false, false), keepalive)
	r.up()
	for _, f := range []Family{TargetMembership, core4} {
		if got := s.expect(packet.BGP_MSG_UPDATE); !bytes.Equal(got, encodeEndOfRIB(f)[headerSize:]) {
			t.Errorf("got %x, want End-of-RIB for %s", got, f)
		}
	}
}

// GoBGP reads our membership, and we read the one for its VRF. This cannot run
// beside TestSessionWithGoBGP, as a starting GoBGP server writes global variables.
func TestTargetConstraintWithGoBGP(t *testing.T) {
	red, _ := mvpn.ParseTarget("65000:1")
	blue, _ := mvpn.ParseTarget("65000:2")
	r := newRig(t, func(_ *Config, p *PeerConfig) { p.AS, p.Families = 65000, []Family{TargetMembership} })
	r.peer().RIBOut.Apply([]Route{{Membership(65000, red), &Attrs{NextHop: ip("192.0.2.1")}}})
	gobgp, family := server.NewBgpServer(), &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_ROUTE_TARGET_CONSTRAINTS}
	go gobgp.Serve()
	defer gobgp.Stop()
	rd, _ := apiutil.MarshalRD(packet.NewRouteDistinguisherTwoOctetAS(65000, 2))
	targets, _ := apiutil.MarshalRTs([]packet.ExtendedCommunityInterface{packet.NewTwoOctetAsSpecificExtended(packet.EC_SUBTYPE_ROUTE_TARGET, 65000, 2, true)})
	if err := errors.Join(
		gobgp.StartBgp(t.Context(), &api.StartBgpRequest{Global: &api.Global{Asn: 65000, RouterId: "192.0.2.2", ListenPort: -1}}),
		gobgp.AddVrf(t.Context(), &api.AddVrfRequest{Vrf: &api.Vrf{Name: "blue", Rd: rd, ImportRt: targets}}),
		gobgp.AddPeer(t.Context(), &api.AddPeerRequest{Peer: &api.Peer{
			Conf: &api.PeerConf{NeighborAddress: loopback.String(), PeerAsn: 65000}, Transport: &api.Transport{RemotePort: uint32(r.address().Port())},
			Timers: &api.Timers{Config: &api.TimersConfig{ConnectRetry: 1}}, AfiSafis: []*api.AfiSafi{{Config: &api.AfiSafiConfig{Family: family, Enabled: true}}},
		}}),
	); err != nil {
		t.Fatal(err)
	}
	r.up()
	if got := r.next().Update.Routes; len(got) != 1 || got[0].Key != Membership(65000, blue) || got[0].Attrs == nil {
		t.Errorf("got %+v", got)
	}
	daemontest.Eventually(t, "GoBGP to have our membership", func() (found bool) {
		err := gobgp.ListPath(t.Context(), &api.ListPathRequest{Family: family}, func(d *api.Destination) { found = found || strings.HasPrefix(d.GetPrefix(), "65000:65000:1") })
		return found && err == nil
	})
}
