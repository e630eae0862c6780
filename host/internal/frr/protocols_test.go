package frr

import (
	"encoding/json"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pillion-net/pillion/host/internal/frrconf"
	"github.com/pillion-net/pillion/wire/bfd"
)

const (
	bfdAnswer = `[{"multihop":false,"peer":"fe80::1","local":"fe80::2","vrf":"default","interface":"eth1","id":7,"remote-id":9,"status":"up",
		"receive-interval":200,"transmit-interval":100,"echo-transmit-interval":0,"detect-multiplier":3,
		"remote-receive-interval":300,"remote-transmit-interval":400,"remote-detect-multiplier":5}]`
	bgpAnswer = `{"default":{"vrfId":0,"vrfName":"default","eth1":{"bgpState":"Established","bgpTimerUpMsec":5000,
		"neighborCapabilities":{"gracefulRestart":"advertisedAndReceived",
			"multiprotocolExtensions":{"ipv4Unicast":{"advertisedAndReceived":true},"ipv6Unicast":{"advertised":true}}},
		"gracefulRestartInfo":{"endOfRibSend":{"ipv4Unicast":true},"endOfRibRecv":{"ipv4Unicast":true},
			"localGrMode":"Restart*","rBit":true,"timers":{"configuredRestartTimer":120}}}}}`
	nextHopsAnswer = "VRF default:\n10.2.0.2\n resolved via connected\n is directly connected, eth3\n Client list: static(fd 16)\n" +
		"2001:db8::3(Connected)\n resolved via ospf6, prefix 2001:db8::/64\n via fe80::3, eth2\n Client list: bgp(fd 32) static(fd 16)\n"
	bfdConfig = "interface eth1\n ip ospf bfd\n ip ospf bfd profile fast\n ip ospf cost 5\nexit\nrouter bgp 1\n neighbor a bfd profile fast\n neighbor b bfd\nexit\n"
)

func TestBFDSessions(t *testing.T) {
	const ms = time.Millisecond
	got, err := fakeDaemon(t, map[string]string{"show bfd peers json": bfdAnswer}).BFDSessions(t.Context())
	want := []BFDSession{{
		VRF: DefaultVRF, Interface: "eth1", Peer: netip.MustParseAddr("fe80::1"), Local: netip.MustParseAddr("fe80::2"),
		Sent:     bfd.Control{State: bfd.Up, MyDiscriminator: 7, YourDiscriminator: 9, DetectMult: 3, DesiredMinTX: 100 * ms, RequiredMinRX: 200 * ms},
		Received: bfd.Control{MyDiscriminator: 9, YourDiscriminator: 7, DetectMult: 5, DesiredMinTX: 400 * ms, RequiredMinRX: 300 * ms},
	}}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestBFDLines(t *testing.T) {
	want := []bfdUser{
		{"interface eth1", []string{"ip ospf bfd", "ip ospf bfd profile fast"}},
		{"router bgp 1", []string{"neighbor a bfd", "neighbor a bfd profile fast"}},
		{"router bgp 1", []string{"neighbor b bfd"}},
	}
	if diff := cmp.Diff(want, bfdUsers(frrconf.Parse(bfdConfig)), cmp.AllowUnexported(bfdUser{})); diff != "" {
		t.Error(diff)
	}
	removal, _ := withoutBFD(frrconf.Parse("router bgp 1\n neighbor a bfd\n neighbor a timers connect 5\n neighbor b bfd\n"))
	if diff := cmp.Diff([]string{
		"router bgp 1", "no neighbor a bfd", "neighbor a timers connect 5", "router bgp 1", "no neighbor b bfd", "no neighbor b timers connect",
	}, removal); diff != "" {
		t.Error(diff)
	}
	if got := bfdUsers(frrconf.Parse(bfdConfig + "router bgp 1\n neighbor b bfd strict\n")); got != nil {
		t.Errorf("in strict mode, these would reset a peer: %v", got)
	}
}

func TestBGPPeers(t *testing.T) {
	peers, err := fakeDaemon(t, map[string]string{"show bgp vrf all neighbors json": bgpAnswer}).BGPPeers(t.Context())
	want := BGPPeer{
		VRF: DefaultVRF, Name: "eth1", Established: true, Uptime: 5 * time.Second, Families: []string{"ipv4Unicast"},
		Restarts: true, PeerHelps: true, PeerRestarted: true, RestartTime: 2 * time.Minute, Synchronised: true,
	}
	if diff := cmp.Diff([]BGPPeer{want}, peers); err != nil || diff != "" {
		t.Error(err, diff)
	}
	for _, c := range []struct {
		other     BGPPeer
		converged bool
	}{
		{BGPPeer{ShutDown: true}, true}, {BGPPeer{Established: true}, true}, {BGPPeer{}, false}, {BGPPeer{Established: true, PeerHelps: true}, false},
	} {
		if BGPConverged([]BGPPeer{want, c.other}) != c.converged {
			t.Errorf("%+v", c)
		}
	}
	if BGPConverged(nil) {
		t.Error("a bgpd without its configuration has converged")
	}
}

func TestNextHops(t *testing.T) {
	if got := parseNextHops(nextHopsAnswer); !slices.Equal(got, []NextHop{{netip.MustParseAddr("2001:db8::3"), "bgp static"}}) {
		t.Error(got)
	}
}

func FuzzProtocolAnswers(f *testing.F) {
	for _, seed := range []string{bfdAnswer, bgpAnswer, nextHopsAnswer, bfdConfig, `{"default":{"a":null}}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var byVRF map[string]map[string]json.RawMessage
		if json.Unmarshal(b, &byVRF) == nil {
			_, _ = parseBGPPeers(byVRF)
		}
		for _, hop := range parseNextHops(string(b)) {
			if len(hop.Covering()) != hop.Address.BitLen() {
				t.Errorf("%v is covered by %v", hop, hop.Covering())
			}
		}
		for _, u := range bfdUsers(frrconf.Parse(string(b))) {
			if !bfdLine.MatchString(u.lines[0]) {
				t.Errorf("%q would be removed", u.lines[0])
			}
		}
	})
}
