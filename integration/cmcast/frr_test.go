//go:build integration

package cmcast

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/sdk/hostclient"
)

// prints fails unless a shell line, whatever its exit status, prints a text.
func prints(ctx context.Context, m *lab.Machine, line, text string) error {
	if out, _ := m.Run(ctx, "sh", "-c", "exec 2>&1; "+line); !strings.Contains(out, text) {
		return fmt.Errorf("%s: %s printed no %q, but:\n%s", m.Spec.Name, line, text, out)
	}
	return nil
}

// bgpd has no MCAST-VPN. As it comes, it refuses the session for that, and we
// say so. Told to overlook it, it keeps the session through many hold times,
// but only with the right TCP-MD5 key.
func TestSessionWithBgpd(t *testing.T) {
	ctx, l := labtest.Start(t, lab.Topology{
		Nodes: []lab.NodeSpec{{Name: "pe"}, {Name: "frr", Daemons: cmcastlab.Daemons(lab.Bgpd), FRR: `router bgp 4200000000
 bgp router-id 192.0.2.2
 bgp graceful-restart
 neighbor 192.0.2.1 remote-as internal
 neighbor 192.0.2.1 port 1179
 neighbor 192.0.2.1 password right
 neighbor 192.0.2.1 timers 3 9
 neighbor 192.0.2.1 timers connect 1
`}},
		Links: []lab.Link{{A: lab.At("pe", "eth1", "192.0.2.1/24"), B: lab.At("frr", "eth1", "192.0.2.2/24")}},
	}, 5*time.Minute)
	pe, frr := l.Node("pe"), l.Node("frr")
	await := func(text string) {
		t.Helper()
		must(t, lab.Eventually(ctx, func() error { return prints(ctx, pe, "pillion cmcast peers", text) }))
	}
	set := func(args ...string) {
		t.Helper()
		_, err := pe.Pillion(ctx, append([]string{"set"}, args...)...)
		must(t, err)
	}
	const peer = "/cmcast/core-peers/core-peer[address=192.0.2.2]"
	must(t, errors.Join(pe.StartPillion(ctx, "host"), pe.StartPillion(ctx, "cmcast")))
	set("/cmcast/config", `{"enabled": true, "role": "pe", "as": 4200000000, "router-id": "192.0.2.1"}`,
		peer+"/config", `{"address": "192.0.2.2", "port": 179, "password": "wrong"}`)
	await("i/o timeout")

	set(peer+"/config/password", "right")
	await("the peer lacks the address family")

	must(t, frr.Configure(ctx, "router bgp 4200000000", "neighbor 192.0.2.1 override-capability"))
	await("the peer lacks the family for ipv4 and ipv6")
	type neighbor struct {
		BgpState       string
		BgpTimerUpMsec int
		RemoteRouterID string
	}
	must(t, lab.Eventually(ctx, func() error {
		var all map[string]neighbor
		out, err := frr.Vtysh(ctx, "show bgp neighbors json")
		err = errors.Join(err, json.Unmarshal([]byte(out), &all))
		if n := all["192.0.2.1"]; n.BgpState != "Established" || n.BgpTimerUpMsec < 20_000 || n.RemoteRouterID != "192.0.2.1" {
			return errors.Join(fmt.Errorf("bgpd has %+v", n), err, wait.Sleep(ctx, 5*time.Second))
		}
		return nil
	}))
	await("established")
}

// vpnRouter is a PE of an MPLS VPN, whose label to the other PE is static.
func vpnRouter(self, other int) lab.NodeSpec {
	return lab.NodeSpec{
		Name: cmcastlab.PEName(self), Daemons: cmcastlab.Daemons(lab.Staticd, lab.Bgpd),
		Setup: []string{
			"echo 1000 >/proc/sys/net/mpls/platform_labels", "ip link add red up type vrf table 7",
			"ip link add site up master red type veth peer other", "ip link set other up",
			fmt.Sprintf("ip address add 10.%d.0.1/16 dev site", self),
		},
		FRR: fmt.Sprintf(`ip route 192.0.2.%[2]d/32 198.51.100.%[2]d label 100
router bgp 65000
 bgp router-id 192.0.2.%[1]d
 no bgp default ipv4-unicast
 neighbor 198.51.100.%[2]d remote-as internal
 neighbor 198.51.100.%[2]d timers connect 1
 address-family ipv4 vpn
  neighbor 198.51.100.%[2]d activate
 exit-address-family
exit
router bgp 65000 vrf red
 address-family ipv4 unicast
  redistribute connected
  label vpn export 200
  rd vpn export 65000:%[1]d
  rt vpn both 65000:1
  nexthop vpn export 192.0.2.%[1]d
  export vpn
  import vpn
 exit-address-family
exit
`, self, other),
	}
}

// The host's RIB names the remote PE of an MPLS VPN route, where the kernel has
// only the first hop. It follows changes, those that the kernel does not
// announce too, and never looks outside the VRF.
func TestHostRIB(t *testing.T) {
	ctx, l := labtest.Start(t, lab.Topology{
		Nodes: []lab.NodeSpec{vpnRouter(1, 2), vpnRouter(2, 1)},
		Links: []lab.Link{{A: lab.At("pe1", "core", "198.51.100.1/24"), B: lab.At("pe2", "core", "198.51.100.2/24")}},
	}, 5*time.Minute)
	pe := l.Node("pe1")
	must(t, pe.StartPillion(ctx, "host"))
	must(t, lab.Eventually(ctx, func() error { return prints(ctx, pe, "ip route show vrf red", "mpls  100/200 via 198.51.100.2") }))
	conn, err := hostclient.Dial(pe.Path("/run/pillion"))
	must(t, err)
	defer conn.Close()
	stream, err := hostv1.NewRibServiceClient(conn).Track(ctx)
	must(t, err)
	must(t, stream.Send(&hostv1.RibTrackRequest{Vrf: "red", Add: [][]byte{netip.MustParseAddr("10.2.0.9").AsSlice(), netip.MustParseAddr("10.9.0.1").AsSlice(), netip.MustParseAddr("198.51.100.2").AsSlice()}}))

	routes := map[string]string{}
	for _, step := range []struct{ do, address, want string }{
		{"", "10.2.0.9", "10.2.0.0/16 192.0.2.2@"},
		{"", "198.51.100.2", ""},
		{"ip route add 10.9.0.0/16 vrf red nexthop via 10.1.0.2 nexthop via 10.1.0.3", "10.9.0.1", "10.9.0.0/16 10.1.0.2@site 10.1.0.3@site"},
		{"ip route add blackhole 10.9.0.0/24 vrf red", "10.9.0.1", ""},
		{"ip route del 10.9.0.0/24 vrf red", "10.9.0.1", "10.9.0.0/16 10.1.0.2@site 10.1.0.3@site"},
		{"ip link set site down", "10.9.0.1", ""},
	} {
		_, err := pe.Shell(ctx, step.do)
		must(t, err)
		for got, known := routes[step.address]; !known || got != step.want; got, known = routes[step.address] {
			response, err := stream.Recv()
			if err != nil {
				t.Fatalf("after %q, %s has %q, want %q: %v", step.do, step.address, got, step.want, err)
			}
			for _, r := range response.GetRoutes() {
				text := r.GetPrefix()
				for _, hop := range r.GetNextHops() {
					gateway, _ := netip.AddrFromSlice(hop.GetGateway())
					text += fmt.Sprintf(" %s@%s", gateway, hop.GetLink())
				}
				address, _ := netip.AddrFromSlice(r.GetAddress())
				routes[address.String()] = text
			}
		}
	}
}
