package coverage

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
	"github.com/pillion-net/pillion/wire/ospf"
)

const plainConfig = `interface eth1
 ip ospf area 0
exit
router ospf
 ospf router-id 10.255.0.2
 redistribute static route-map OUT
exit
route-map OUT permit 10
 match ip address prefix-list MINE
exit
ip prefix-list MINE seq 5 permit 10.0.0.0/8
`

func newSnapshot(running, saved string, daemons ...frr.Name) *snapshot {
	s := &snapshot{
		runs: map[frr.Name]uint64{}, running: frrconf.Parse(running), saved: frrconf.Parse(saved),
		instances: map[frr.Name]map[string]frr.Instance{frr.Ospfd: {frr.DefaultVRF: {RouterID: ospf.IDFromAddr(netip.MustParseAddr("10.255.0.2"))}}},
		version:   "10.3",
	}
	for _, name := range append(daemons, frr.Zebra, frr.Staticd, frr.Ospfd) {
		s.runs[name] = 1
	}
	return s
}

// wantGap demands one gap, with the words in it, or none if there are no words.
func wantGap(t *testing.T, s *snapshot, words string) {
	t.Helper()
	gaps := s.gaps()
	if words == "" && len(gaps) == 0 {
		return
	}
	if words == "" || len(gaps) != 1 || !strings.Contains(gaps[0].GetProblem()+gaps[0].GetTraffic(), words) {
		t.Fatalf("want %q, have %v", words, gaps)
	}
	if g := gaps[0]; g.GetTraffic() == "" || g.GetRemedy() == "" || len(g.GetFaults()) == 0 || strings.Contains(g.String(), "hunter2") {
		t.Errorf("incomplete, or with a secret: %v", g)
	}
}

func TestAConfigurationWrittenByHandIsTheOneThatRuns(t *testing.T) {
	saved, err := os.ReadFile("testdata/by-hand.conf")
	if err != nil {
		t.Fatal(err)
	}
	for _, release := range []string{"8.4", "10.3", "10.7"} {
		running, err := os.ReadFile("testdata/running-" + release + ".conf")
		if err != nil {
			t.Fatal(err)
		}
		wantGap(t, newSnapshot(string(running), string(saved)), "")
		wantGap(t, newSnapshot(string(running), strings.Replace(string(saved), "set tag 5\n", "", 1)), "`route-map STATIC permit 10 > set tag 5`")
	}
}

func TestSavedAndRunningLines(t *testing.T) {
	for _, c := range []struct {
		lines  string
		daemon frr.Name
		want   string
	}{
		{"router bgp 1\n bgp router-id 1.1.1.1", frr.Bgpd, ""},
		{"bfd\n profile fast\n  receive-interval 100\n exit\nexit", frr.Bfdd, ""},
		{"segment-routing\n traffic-eng\n exit\nexit", "pathd", ""},
		{"interface eth1\n ipv6 nd ra-interval 5", frr.Zebra, ""},
		{"router ospf\n timers throttle spf 200 1000 10000", frr.Zebra, ""},
		{"interface eth1\n ip ospf bfd", frr.Zebra, ""},
		{"interface eth1\n ip ospf bfd", frr.Bfdd, ""},
		{"bfd\n peer 10.0.0.1\n exit\nexit", frr.Bfdd, ""},
		{"ip route 10.0.0.0/8 10.2.0.2 bfd", frr.Bfdd, "waits for BFD"},
		{"router ospf6\n ospf6 router-id 1.1.1.1", frr.Ospf6d, ""},
		{"router ospf6 vrf red\n ospf6 router-id 1.1.1.1", frr.Ospf6d, "only in the default VRF"},
		{"interface a\n ipv6 ospf6 area 1\nexit\nrouter ospf6\n area 1 stub", frr.Ospf6d, ""},
		{"interface a\n ipv6 ospf6 area 1\nexit\ninterface b\n ipv6 ospf6 area 0\nexit\nrouter ospf6\n area 1 stub", frr.Ospf6d, "into a stub area"},
		{"router ospf6\n area 1 nssa", frr.Ospf6d, "NSSA-LSAs"},
		{"interface eth1\n ipv6 ospf6 authentication key-id 1 hash-algo hmac-sha-256 key hunter2", frr.Ospf6d, "authentication trailer"},
		{"router bgp 1\n neighbor 10.0.0.1 remote-as 2\n neighbor 10.0.0.1 password hunter2", frr.Bgpd, ""},
		{"router bgp 1\n bgp listen range 10.0.0.0/8 peer-group G", frr.Bgpd, "dynamic peers"},
		{"router isis 1\n area-password clear hunter2", "isisd", "IS-IS"},
		{"interface eth1\n ip pim", "pimd", "multicast"},
		{"interface eth1\n vrrp 5 ip 10.0.0.1", "vrrpd", "VRRP"},
		{"interface eth1\n no ipv6 nd suppress-ra", frr.Zebra, "router advertisements"},
		{"mpls ldp\n address-family ipv4\n  interface eth1\n  exit\n exit-address-family\nexit", "ldpd", "MPLS"},
		{"router ospf\n max-metric router-lsa on-startup 30", frr.Zebra, "other metrics"},
		{"router ospf\n mpls-te on", frr.Zebra, "opaque LSAs"},
		{"router ospf\n segment-routing on", frr.Zebra, "MPLS labels"},
		{"router ospf\n max-metric router-lsa on-shutdown 30", frr.Zebra, "told to stop"},
		{"router ospf\n timers throttle spf 20000 20000 30000", frr.Zebra, "may wait longer"},
		{"vrf red\n vni 100\nexit-vrf", frr.Zebra, "EVPN"},
		{"fpm address 127.0.0.1", frr.Zebra, "FPM"},
		{"router ospf\n next-years-feature key hunter2", frr.Zebra, "does not know what"},
		{"new-block 1\n network 10.0.0.0/8\nexit", frr.Zebra, "`new-block 1 > network 10.0.0.0/8`"},
		{"", "sharpd", "does not know that daemon"},
	} {
		t.Run(c.lines, func(t *testing.T) {
			wantGap(t, newSnapshot(plainConfig+c.lines, plainConfig+c.lines, c.daemon), c.want)
		})
	}
}

func TestNextStart(t *testing.T) {
	for _, c := range []struct{ running, saved, want string }{
		{"log stdout\nrouter ospf\n graceful-restart helper enable", "hostname other", ""},
		{"route-map UNUSED permit 10", "key chain rip\n key 1\n  key-string hunter2", ""},
		{"", "router bgp 1\n neighbor 10.0.0.1 remote-as 2", ""},
		{"", "no ipv6 forwarding", ""},
		{"ip route 10.9.0.0/16 blackhole", "", "running but not saved: `ip route 10.9.0.0/16 blackhole`"},
		{"", "ip route 10.9.0.0/16 blackhole", "saved but not running"},
		{"interface eth1\n ip ospf message-digest-key 1 md5 hunter2", "", "running but not saved"},
		{"ip prefix-list MINE seq 10 permit any", "", "prefix-list MINE seq 10"},
		{"", "router ospf\n max-metric router-lsa on-shutdown 30", "saved but not running"},
		{"", "no ip forwarding", "kernel forwards now"},
	} {
		t.Run(c.running+c.saved, func(t *testing.T) {
			s := newSnapshot(plainConfig+c.running, plainConfig+c.saved)
			s.kernel.forwarding = map[string]bool{"ip": true}
			wantGap(t, s, c.want)
		})
	}
	wantGap(t, newSnapshot(plainConfig, ""), "no saved configuration")
}

func TestState(t *testing.T) {
	prefix := netip.MustParsePrefix("10.9.0.0/16")
	unpin := func(s *snapshot, highest string) {
		isID := func(l frrconf.Line) bool { return strings.Contains(l.Text, "router-id") }
		s.running, s.saved, s.kernel.routerID = slices.DeleteFunc(s.running, isID), slices.DeleteFunc(s.saved, isID), netip.MustParseAddr(highest)
	}
	for want, change := range map[string]func(*snapshot){
		"":                      func(s *snapshot) { unpin(s, "10.255.0.2") },
		"may take 10.255.0.9":   func(s *snapshot) { unpin(s, "10.255.0.9") },
		"does not start it":     func(s *snapshot) { s.daemonsFile = &frr.DaemonsFile{Enabled: map[frr.Name]bool{frr.Staticd: true}} },
		"are not in the kernel": func(s *snapshot) { s.calculated = []netip.Prefix{prefix} },
		"floating static":       func(s *snapshot) { s.kernel.owners = map[netip.Prefix]frr.Name{prefix: frr.Ospfd} },
		"ahead of its shadow":   func(s *snapshot) { s.kernel.withFallback = []netip.Prefix{prefix} },
		"MPLS routes":           func(s *snapshot) { s.kernel.labels = 1 },
		"policy rules":          func(s *snapshot) { s.kernel.rules = 1 },
		"bgpd cannot be read":   func(s *snapshot) { s.failed("bgpd", errors.New("busy")) },
		"through 10.3.0.2 (bgp)": func(s *snapshot) {
			s.nextHops = []frr.NextHop{{Address: netip.MustParseAddr("10.3.0.2"), Clients: "bgp"}}
			s.kernel.owners = map[netip.Prefix]frr.Name{netip.MustParsePrefix("0.0.0.0/0"): frr.Ospfd}
		},
	} {
		t.Run(want, func(t *testing.T) {
			config := plainConfig + "ip route 10.9.0.0/16 blackhole 250"
			s := newSnapshot(config, config)
			change(s)
			wantGap(t, s, want)
		})
	}
}
