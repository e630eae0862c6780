package pe_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// onTheWire returns the UPDATEs that a real speaker sends for routes, one each.
func onTheWire(t *testing.T, routes table) (updates [][]byte) {
	t.Helper()
	check := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	defer listener.Close()
	at := netip.MustParseAddrPort(listener.Addr().String())
	peer := bgp.PeerConfig{ID: bgp.PeerID{Address: at.Addr()}, Port: at.Port(), AS: 65000, RIBOut: &bgp.RIBOut{}}
	var capabilities []packet.ParameterCapabilityInterface
	for _, afi := range []mvpn.AFI{mvpn.IPv4, mvpn.IPv6} {
		peer.Families = append(peer.Families, bgp.Family{AFI: afi, SAFI: mvpn.SAFI})
		capabilities = append(capabilities, packet.NewCapMultiProtocol(packet.AfiSafiToRouteFamily(uint16(afi), mvpn.SAFI)))
	}
	for key, attrs := range routes {
		peer.RIBOut.Apply([]bgp.Route{{Key: key, Attrs: new(*attrs)}})
	}
	speaker := bgp.NewSpeaker(slog.New(slog.DiscardHandler))
	defer speaker.Close(false)
	_, err = speaker.Configure(bgp.Config{Local: bgp.Local{AS: 65000, RouterID: peAddress(0)}, ListenAddress: at.Addr(), Peers: []bgp.PeerConfig{peer}})
	check(err)

	conn, err := listener.Accept()
	check(err)
	defer conn.Close()
	check(conn.SetDeadline(time.Now().Add(time.Minute)))
	for _, m := range []*packet.BGPMessage{
		packet.NewBGPOpenMessage(65000, 0, "192.0.2.99", []packet.OptionParameterInterface{packet.NewOptionParameterCapability(capabilities)}),
		packet.NewBGPKeepAliveMessage(),
	} {
		b, err := m.Serialize()
		check(err)
		_, err = conn.Write(b)
		check(err)
	}
	for len(updates) < len(routes) {
		m := make([]byte, packet.BGP_HEADER_LENGTH)
		_, err := io.ReadFull(conn, m)
		check(err)
		m = slices.Concat(m, make([]byte, int(binary.BigEndian.Uint16(m[16:]))-len(m)))
		_, err = io.ReadFull(conn, m[packet.BGP_HEADER_LENGTH:])
		if check(err); m[18] == packet.BGP_MSG_UPDATE {
			updates = append(updates, m)
		}
	}
	return updates
}

// dissect returns, for each message, the fields that tshark found in it. A
// field is a short name and tshark's.
func dissect(t *testing.T, messages [][]byte, fields [][2]string) (lines []string) {
	t.Helper()
	var dump bytes.Buffer
	for _, m := range messages {
		fmt.Fprintf(&dump, "000000 % x\n", m)
	}
	script := "text2pcap -q -T 179,179 - - | tshark -r - -T fields"
	for _, field := range fields {
		script += " -e " + field[1]
	}
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "sh", "-c", script)
	cmd.Stdin, cmd.Stderr = &dump, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, &stderr)
	}
	for line := range strings.Lines(string(out)) {
		var found []string
		for i, value := range strings.Split(strings.TrimRight(line, "\n"), "\t") {
			if value != "" {
				found = append(found, fields[i][0]+"="+value)
			}
		}
		lines = append(lines, strings.Join(found, " "))
	}
	slices.Sort(lines)
	return lines
}

// coreRoutes returns the routes of one family that a join of the shared tree
// and of the source brings about, with the first PE's I-PMSI A-D route.
func coreRoutes(w *network, source, rp, group netip.Addr) table {
	w.move(0, source, site{0, 0})
	w.move(0, rp, site{2, 0})
	w.join(site{1, 0}, mvpn.CRoute{Type: mvpn.SourceJoin, Source: source, Group: group})
	w.join(site{1, 0}, mvpn.CRoute{Type: mvpn.SharedJoin, Source: rp, Group: group})
	routes := table{}
	for n, nodes := range w.nodes {
		for key, attrs := range nodes[0].toCore {
			if key.Family.AFI == mvpn.AFIOf(group) && (n == 0 || mvpn.Type(key.NLRI[0]) != mvpn.IntraASIPMSI) {
				routes[key] = attrs
			}
		}
	}
	return routes
}

// tshark reads all six route types as they are meant. It takes the PEs of an
// IPv6 route to have IPv6 addresses, whatever RFC 6515 allows, so here they do.
func TestTsharkDecodesOurRoutes(t *testing.T) {
	core6 := newNetwork(3, 1)
	for n, nodes := range core6.nodes {
		nodes[0].config.Address = ip(fmt.Sprintf("2001:db8:f::%d", n+1))
		nodes[0].replay()
	}
	routes := coreRoutes(newNetwork(3, 1), source, rp, sharedJoin.Group)
	maps.Copy(routes, coreRoutes(core6, ip("2001:db8::1"), ip("2001:db8::3"), ip("ff0e::1")))

	const nlri, attribute = "bgp.mcast_vpn_nlri_", "bgp.update.path_attribute."
	got := dissect(t, onTheWire(t, routes), [][2]string{
		{"afi", attribute + "mp_reach_nlri.afi"}, {"type", nlri + "route_type"}, {"rd", nlri + "rd"}, {"source-as", nlri + "source_as"},
		{"source", nlri + "source_addr_ipv4"}, {"source", nlri + "source_addr_ipv6"},
		{"group", nlri + "group_addr_ipv4"}, {"group", nlri + "group_addr_ipv6"}, {"key", nlri + "route_key"},
		{"origin", nlri + "origin_router_ipv4"}, {"origin", nlri + "origin_router_ipv6"},
		{"names", "bgp.ext_com.value_IP4"}, {"vrf", "bgp.ext_com.value_an2"}, {"as", "bgp.ext_com.value_as2"}, {"encap", "bgp.ext_com.tunnel_type"},
		{"flags", attribute + "pmsi.tunnel.flags"}, {"tunnel", attribute + "pmsi.tunnel.type"}, {"vni", "bgp.evpn.nlri.vni"},
		{"malformed", "_ws.malformed"},
	})
	const (
		rd1, rd3 = "0001c00002010001", "0001c00002030015"
		offer    = " as=65000 encap=8 flags=1 tunnel=6 vni=0"
		leaf     = " encap=8 flags=0 tunnel=6 vni="
		source6  = "8020010db8000000000000000000000001"
		group6   = "80ff0e0000000000000000000000000001"
		pe6      = "20010db8000f000000000000000000"
	)
	want := []string{
		"afi=1 type=1 rd=" + rd1 + " origin=192.0.2.1 names=192.0.2.1 vrf=1 as=65000,65000",
		"afi=1 type=3 rd=" + rd1 + " source=10.1.0.1 group=239.1.1.1 origin=192.0.2.1" + offer,
		"afi=1 type=3 rd=" + rd3 + " group=239.1.1.1 origin=192.0.2.3" + offer,
		"afi=1 type=4 key=0312" + rd3 + "0020ef010101c0000203 origin=192.0.2.2 names=192.0.2.3 vrf=0" + leaf + "1355",
		"afi=1 type=4 key=0316" + rd1 + "200a01000120ef010101c0000201 origin=192.0.2.2 names=192.0.2.1 vrf=0" + leaf + "1354",
		"afi=1 type=5 rd=" + rd1 + " source=10.1.0.1 group=239.1.1.1 as=65000",
		"afi=1 type=6 rd=" + rd3 + " source-as=65000 source=10.3.0.1 group=239.1.1.1 names=192.0.2.3 vrf=21",
		"afi=1 type=7 rd=" + rd1 + " source-as=65000 source=10.1.0.1 group=239.1.1.1 names=192.0.2.1 vrf=1",
		"afi=2 type=1 rd=" + rd1 + " origin=2001:db8:f::1 as=65000,65000",
		"afi=2 type=3 rd=" + rd1 + " source=2001:db8::1 group=ff0e::1 origin=2001:db8:f::1" + offer,
		"afi=2 type=3 rd=" + rd3 + " group=ff0e::1 origin=2001:db8:f::3" + offer,
		"afi=2 type=4 key=032a" + rd3 + "00" + group6 + pe6 + "03 origin=2001:db8:f::2" + leaf + "1355",
		"afi=2 type=4 key=033a" + rd1 + source6 + group6 + pe6 + "01 origin=2001:db8:f::2" + leaf + "1354",
		"afi=2 type=5 rd=" + rd1 + " source=2001:db8::1 group=ff0e::1 as=65000",
		"afi=2 type=6 rd=" + rd3 + " source-as=65000 source=2001:db8::3 group=ff0e::1",
		"afi=2 type=7 rd=" + rd1 + " source-as=65000 source=2001:db8::1 group=ff0e::1",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
