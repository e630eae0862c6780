//go:build integration

// Package exabgp tests cmcast against ExaBGP 5, from Debian's testing suite. It runs
// on this machine's kernel, as no packet is forwarded: ExaBGP cannot originate the
// routes that set up a tunnel.
package exabgp

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/guest"
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

// exabgpConfig takes the neighbour's address, and its own lines. The process copies
// what ExaBGP hears to one file, and gives it the commands of another.
const exabgpConfig = `process api {
	run /bin/sh /run/api.sh;
	encoder json;
}
neighbor %s {
	router-id 192.0.2.9;
	local-address 192.0.2.9;
	local-as 65000;
	peer-as 65000;
	%s
	family { ipv4 mcast-vpn; ipv6 mcast-vpn; ipv4 mpls-vpn; }
	api { processes [ api ]; neighbor-changes; receive { parsed; update; } }
}
`

// A testbed is a PE, ExaBGP, a reflector and a CE. The PE's bgpd holds port 179.
type testbed struct {
	*testing.T
	*lab.Lab
	ctx context.Context
}

func start(t *testing.T, bgpdFlags ...string) testbed {
	root, err := guest.Tree(t.Context(), "forky", os.Stderr, "exabgp")
	if err != nil {
		t.Fatal(err)
	}
	topology := lab.Topology{
		Nodes: []lab.NodeSpec{
			{Name: "core", Setup: []string{"ip link add br0 up type bridge", "for port in pe exa rr; do ip link set $port master br0; done"}},
			{
				Name: "pe", Daemons: cmcastlab.Daemons(lab.Bgpd), Flags: map[lab.Daemon][]string{lab.Bgpd: bgpdFlags},
				FRR:   "router bgp 65000\n bgp router-id 192.0.2.1\n neighbor 192.0.2.200 remote-as internal\n",
				Setup: []string{"ip route add 10.1.0.0/16 via 172.16.1.2", "ip route add 2001:db8:1::/48 via fe80::2 dev ce", "ip route add 10.9.0.0/16 via 192.0.2.9"},
			},
			{Name: "exa", Root: root}, {Name: "rr"}, {Name: "ce"},
		},
		Links: []lab.Link{
			{A: lab.At("core", "pe"), B: lab.At("pe", "core", "192.0.2.1/24", "192.0.2.101/24")},
			{A: lab.At("core", "exa"), B: lab.At("exa", "core", "192.0.2.9/24")},
			{A: lab.At("core", "rr"), B: lab.At("rr", "core", "192.0.2.5/24")},
			{A: lab.At("pe", "ce", "172.16.1.1/24"), B: lab.At("ce", "pe", "172.16.1.2/24")},
		},
	}
	b := testbed{T: t}
	b.ctx, b.Lab = labtest.Start(t, topology, 3*time.Minute)
	b.must(errors.Join(b.Node("pe").StartPillion(b.ctx, "host"), b.Node("pe").StartPillion(b.ctx, "cmcast")))
	b.prints("pe", "ss -ltnp sport = :179", "bgpd")
	return b
}

func (b testbed) must(err error) {
	if b.Helper(); err != nil {
		b.Fatal(err)
	}
}

func (b testbed) set(node, config string) {
	b.Helper()
	_, err := b.Node(node).Pillion(b.ctx, "set", "/cmcast", config)
	b.must(err)
}

func (b testbed) startPE(peer, more string) {
	b.set("pe", fmt.Sprintf(`{"config": {"enabled": true, "role": "pe", "as": 65000, "router-id": "192.0.2.101", "tunnel-address": "192.0.2.1"},
		"core-peers": {"core-peer": [{"address": "%[1]s", "config": {"address": "%[1]s", "local-address": "192.0.2.101"%[2]s}}]},
		"vrfs": {"vrf": [{"name": "default", "config": {"name": "default", "id": 1, "route-distinguisher": "65000:11", "import-targets": ["65000:1"]},
			"peers": {"peer": [{"address": "172.16.1.2", "config": {"address": "172.16.1.2", "peer-as": 65001, "interface": "ce"}}]}}]}}`, peer, more))
}

func (b testbed) startExaBGP(neighbor, lines string) {
	b.Helper()
	exa := b.Node("exa")
	b.must(errors.Join(
		exa.WriteFile("/run/exabgp.conf", fmt.Sprintf(exabgpConfig, neighbor, lines)), exa.WriteFile("/run/commands", ""),
		exa.WriteFile("/run/api.sh", "tail -f /run/commands &\ncat >/var/log/heard.log\n"),
		exa.Spawn(b.ctx, "exabgp", "env", "exabgp_daemon_user=root", "exabgp_daemon_drop=false", "exabgp_api_cli=false", "python3-exabgp", "server", "/run/exabgp.conf")))
	b.prints("exa", "python3-exabgp version", ": 5.")
	b.prints("exa", "cat /var/log/heard.log", `"state": "up"`)
}

func (b testbed) command(lines ...string) {
	b.Helper()
	_, err := b.Node("exa").Shell(b.ctx, "cat >>/run/commands <<'end'", strings.Join(lines, "\n"), "end")
	b.must(err)
}

// prints waits for a line with all the texts, however it spaces them.
func (b testbed) prints(node, command string, texts ...string) {
	b.Helper()
	b.must(lab.Eventually(b.ctx, func() error {
		out, _ := b.Node(node).Run(b.ctx, "sh", "-c", "exec 2>&1; "+command)
		for line := range strings.Lines(out) {
			line = strings.Join(strings.Fields(line), " ")
			if !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(line, text) }) {
				return nil
			}
		}
		return fmt.Errorf("%s: %s printed no line with %q, but:\n%s", node, command, texts, out)
	}))
}

func (b testbed) exaHears(texts ...string) {
	b.Helper()
	b.prints("exa", "cat /var/log/heard.log", texts...)
}

// joinsAreAnswered has ExaBGP join three flows, one of them for another PE, and leave one.
func (b testbed) joinsAreAnswered(attributes ...string) {
	b.Helper()
	const rest = " rd 65000:11 source-as 65000 next-hop 192.0.2.9 extended-community [ target:%s ]"
	join := fmt.Sprintf("ipv4 mcast-vpn source-join source 10.1.0.1 group 239.1.1.1"+rest, "192.0.2.1:1")
	b.command(fmt.Sprintf("announce ipv4 mcast-vpn source-join source 10.1.0.1 group 239.6.6.6"+rest, "192.0.2.66:1"),
		"announce "+join, fmt.Sprintf("announce ipv6 mcast-vpn shared-join rp 2001:db8:1::1 group ff0e::1"+rest, "192.0.2.1:1"))
	b.prints("pe", "pillion cmcast routes", "to 172.16.1.2", "source-tree-join (10.1.0.1,239.1.1.1)")
	b.prints("pe", "pillion cmcast routes", "to 172.16.1.2", "shared-tree-join (*,ff0e::1) rp 2001:db8:1::1")
	b.exaHears(append(attributes, `"announce"`, `"code": 1`, "010C0000FDE80000000BC0000201", "target:65000:1")...)
	b.exaHears(append(attributes, `"announce"`, `"code": 5`, `"source": "10.1.0.1"`, `"group": "239.1.1.1"`, "65000:11")...)
	b.exaHears(append(attributes, `"announce"`, `"ipv6 mcast-vpn"`, `"code": 3`, "pmsi:ingressreplication:1:0:192.0.2.1")...)
	b.command("withdraw " + join)
	b.exaHears(`"withdraw"`, `"code": 5`, `"group": "239.1.1.1"`)
	b.prints("pe", "pillion metrics cmcast | grep malformed_updates_total{ | grep -vc ' 0$'", "0")
}

// The PE dials ExaBGP's port 179 from an address of its own. ExaBGP is then a standard
// upstream: only its unicast route has the VRF Route Import and the Source AS.
func TestDialledOnPort179(t *testing.T) {
	t.Parallel()
	b := start(t)
	b.startPE("192.0.2.9", `, "port": 179`)
	b.startExaBGP("192.0.2.101", "passive true; listen 179;")
	b.joinsAreAnswered()
	b.prints("pe", "pillion cmcast routes 239.6.6.6", "(not for us)")

	b.joinFromCE()
	b.prints("pe", "pillion cmcast explain 10.9.0.1 232.9.9.9", "is neither a CE peer nor a PE")
	b.command("announce route 10.9.0.0/16 rd 65000:99 label 100 next-hop 192.0.2.9 extended-community [ target:65000:1 0x010bc00002090005 0x0009fde700000000 ]")
	b.exaHears(`"announce"`, `"code": 7`, `"source": "10.9.0.1"`, `"group": "232.9.9.9"`, "65000:99", "64999", "target:192.0.2.9:5")
}

// joinFromCE plays the CE, in AS 65001, which joins (10.9.0.1,232.9.9.9).
func (b testbed) joinFromCE() {
	b.Helper()
	const marker = "ffffffffffffffffffffffffffffffff"
	messages, err := hex.DecodeString(strings.ReplaceAll(
		marker+"0025 01 04 fde9 0000 ac100102 08 0206 0104 0001 00f1"+marker+"0013 04"+
			marker+"0045 02 0000 002e 800e15 0001f1 04ac100102 00 020a 200a090001 20e8090909 400101 00 400204 0201 fde9 c01008 0102 ac100101 0000", " ", ""))
	b.must(err)
	b.must(b.Node("ce").InNetwork(func() error {
		conn, err := net.Dial("tcp4", "172.16.1.1:1179")
		if err == nil {
			b.Cleanup(func() { conn.Close() })
			_, err = conn.Write(messages)
		}
		return err
	}))
}

// ExaBGP dials port 179 of the PE's own address, which bgpd leaves free.
func TestAcceptedOnPort179(t *testing.T) {
	t.Parallel()
	b := start(t, "-l", "192.0.2.1")
	b.startPE("192.0.2.9", `, "listen-port": 179, "passive": true`)
	b.startExaBGP("192.0.2.101", "")
	b.joinsAreAnswered()
}

// The control: a bgpd that listens on every address keeps the port, and that is reported.
func TestPort179ThatBgpdHolds(t *testing.T) {
	t.Parallel()
	b := start(t)
	b.startPE("192.0.2.9", `, "listen-port": 179, "passive": true`)
	b.prints("pe", "pillion status", "192.0.2.101:179", "address already in use")
}

// ExaBGP has no RT Constraint, and the PE has. So the reflector keeps another PE's join from the PE.
func TestThroughTheReflector(t *testing.T) {
	t.Parallel()
	b := start(t)
	b.must(b.Node("rr").StartPillion(b.ctx, "cmcast"))
	b.set("rr", `{"config": {"enabled": true, "role": "reflector", "as": 65000, "router-id": "192.0.2.5", "cluster-id": "192.0.2.55", "port": 179},
		"core-peers": {"core-peer": [{"address": "192.0.2.9", "config": {"address": "192.0.2.9", "passive": true}},
			{"address": "192.0.2.101", "config": {"address": "192.0.2.101", "passive": true}}]}}`)
	b.startPE("192.0.2.5", `, "port": 179`)
	b.startExaBGP("192.0.2.5", "")
	b.joinsAreAnswered(`"originator-id": "192.0.2.101"`, `"cluster-list": [ "192.0.2.55" ]`)
	b.prints("rr", "pillion cmcast routes 239.6.6.6", "from 192.0.2.9")
	b.prints("pe", "echo \"<$(pillion cmcast routes | grep -c 239.6.6.6)>\"", "<0>")
}
