package cmcast_test

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/cli/commands"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/cmcast"
	"github.com/pillion-net/pillion/plugins/cmcast/cmcastcli"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/pim"
)

var source = netip.MustParseAddr("10.1.0.1")

// A router is the real plugin on a fake host.
type router struct {
	testing.TB
	*fakeHost
	dir string
	// One of these is set, by start or by spawn.
	daemon *daemontest.Daemon
	child  *child
}

func (r *router) start() {
	r.Helper()
	r.daemon = daemontest.Start(r, r.dir, nil, func(ctx context.Context, args []string, logs io.Writer) error {
		return sdk.Run(ctx, cmcast.Spec(), args, logs)
	})
}

// try runs the pillion command, and returns all that it printed.
func (r *router) try(args ...string) (string, int) {
	var out strings.Builder
	code := commands.Run(r.Context(), append([]string{"--run-dir", r.dir}, args...), &out, &out, commands.Plugin{Command: cmcastcli.Command})
	return out.String(), code
}

func (r *router) run(args ...string) string {
	r.Helper()
	out, code := r.try(args...)
	if code != 0 {
		r.Fatalf("pillion %q: exit %d: %s", args, code, out)
	}
	return out
}

// says waits until a command prints all of the texts, however it spaces them.
func (r *router) says(command string, texts ...string) {
	r.Helper()
	var out string
	defer func() {
		if r.Failed() {
			r.Logf("pillion %s:\n%s", command, out)
		}
	}()
	daemontest.Eventually(r, fmt.Sprintf("%q", texts), func() bool {
		out, _ = r.try(strings.Fields(command)...)
		for _, text := range texts {
			if !strings.Contains(strings.Join(strings.Fields(out), " "), text) {
				return false
			}
		}
		return true
	})
}

// has waits until a leaf has exactly that value.
func (r *router) has(path, value string) {
	r.Helper()
	daemontest.Eventually(r, path+" to be "+value, func() bool {
		out, _ := r.try("get", path)
		return strings.TrimSpace(out) == value
	})
}

func (r *router) await(what string, holds func() bool) {
	r.Helper()
	daemontest.Eventually(r, what, func() bool { return r.is(holds) })
}

// A chain is ce1 - pe1 - pe2 - ce2 on loopback, with every source behind ce1.
type chain struct{ ce1, pe1, pe2, ce2 *router }

var chains atomic.Uint32

// loopbacks returns four addresses that are this chain's alone, as every router
// has the same port. Listeners share a port in silence, so chance will not do.
func loopbacks() (a [4]netip.Addr) {
	pid, chain := os.Getpid(), chains.Add(1)%63
	for i := range a {
		a[i] = netip.AddrFrom4([4]byte{127, byte(1 + pid>>8%254), byte(pid), byte(4*chain) + byte(i+1)})
	}
	return a
}

func startChain(t testing.TB) chain {
	t.Helper()
	return startChainBy(t, (*router).start)
}

// startChainBy has launch start each router's plugin.
func startChainBy(t testing.TB, launch func(*router)) chain {
	t.Helper()
	a := loopbacks()
	start := func(i int, hop *hostv1.RibNextHop, config string) *router {
		r := &router{TB: t, dir: daemontest.Dir(t)}
		r.fakeHost = startFakeHost(t, r.dir, a[i], hop)
		launch(r)
		r.run("set", "/cmcast", config)
		return r
	}
	const peer = `"peers": {"peer": [{"address": "%[3]s", "config": {"address": "%[3]s", "local-address": "%[2]s", "peer-as": %[4]d, "interface": "eth1", "families": ["ipv4"]}}]}`
	const global = `"enabled": true, "router-id": "192.0.2.%[1]d", "listen-address": "%[2]s"`
	ce := func(i, pe int) string {
		return fmt.Sprintf(`{"config": {`+global+`, "role": "ce", "as": 65001, "pim-resync-time": 300},
			"vrfs": {"vrf": [{"name": "default", "config": {"name": "default"}, `+peer+`}]}}`, i+1, a[i], a[pe], 65000)
	}
	pe := func(i, ce, other int) string {
		return fmt.Sprintf(`{"config": {`+global+`, "role": "pe", "as": 65000},
			"core-peers": {"core-peer": [{"address": "%[5]s", "config": {"address": "%[5]s", "local-address": "%[2]s"}}]},
			"vrfs": {"vrf": [{"name": "default", "config": {"name": "default", "id": 1, "import-targets": ["65000:1"]}, `+peer+`}]}}`,
			i+1, a[i], a[ce], 65001, a[other])
	}
	c := chain{
		start(0, &hostv1.RibNextHop{Link: "site"}, ce(0, 1)),
		start(1, &hostv1.RibNextHop{Link: uplink, Gateway: a[0].AsSlice()}, pe(1, 0, 2)),
		start(2, &hostv1.RibNextHop{Link: "br0", Gateway: []byte{192, 0, 2, 2}}, pe(2, 3, 1)),
		start(3, &hostv1.RibNextHop{Link: uplink, Gateway: a[2].AsSlice()}, ce(3, 2)),
	}
	for _, ce := range []*router{c.ce1, c.ce2} {
		ce.await("the virtual neighbour", func() bool { return ce.neighbour })
	}
	c.pe1.says("get /cmcast/vrfs/vrf[name=default]/state/remote-pes", "192.0.2.3")
	c.pe2.says("get /cmcast/vrfs/vrf[name=default]/state/remote-pes", "192.0.2.2")
	return c
}

// tell has ce2's daemon send groups to its PE.
func (c chain) tell(groups ...pim.Group) {
	for _, m := range pim.Pack(c.pe2.address, time.Hour, groups, 1480) {
		c.ce2.fromPIM <- c.ce2.packet(m)
	}
}

// ssmJoins returns joins for n groups from 232.0.0.0 on.
func ssmJoins(n int) (groups []pim.Group) {
	for i := range n {
		groups = append(groups, pim.Group{Address: netip.AddrFrom4([4]byte{232, byte(i >> 16), byte(i >> 8), byte(i)}), Joins: []pim.Entry{{Address: source}}})
	}
	return groups
}

func prunes(joins []pim.Group) (groups []pim.Group) {
	for _, g := range joins {
		groups = append(groups, pim.Group{Address: g.Address, Prunes: g.Joins})
	}
	return groups
}

// forwarding waits until the PEs forward exactly n flows.
func (c chain) forwarding(n int) {
	for _, pe := range []*router{c.pe2, c.pe1} {
		pe.await(fmt.Sprint(n, " forwarding entries"), func() bool {
			if len(pe.entries) != n {
				return false
			}
			for _, out := range pe.entries {
				if out == 0 {
					return false
				}
			}
			return true
		})
	}
}

// carrying also waits for the source's PIM daemon.
func (c chain) carrying(n int) {
	c.forwarding(n)
	c.ce1.await(fmt.Sprint(n, " joins at the source"), func() bool { return len(c.ce1.joined) == n })
}

func (c chain) undisturbed() {
	for i, r := range []*router{c.ce1, c.pe1, c.pe2, c.ce2} {
		if r.Helper(); !r.is(func() bool { return r.disturbed == 0 }) {
			r.Errorf("router %d had forwarding state taken away", i)
		}
	}
}

func (c chain) peer(r, of *router) string {
	if r == c.pe1 && of == c.pe2 || r == c.pe2 && of == c.pe1 {
		return corePeer(of)
	}
	return fmt.Sprintf("/cmcast/vrfs/vrf[name=default]/peers/peer[address=%s]", of.address)
}

func TestThousandsOfJoinsComeAndGo(t *testing.T) {
	t.Parallel()
	c, groups := startChain(t), ssmJoins(5000)
	c.tell(groups...)
	c.carrying(len(groups))
	c.pe1.has(c.peer(c.pe1, c.pe2)+"/state/routes-received", "10002")
	c.tell(prunes(groups)...)
	c.carrying(0)
	c.pe2.has("/cmcast/vrfs/vrf[name=default]/state/flows", "0")
}

func TestCommands(t *testing.T) {
	t.Parallel()
	c := startChain(t)
	c.tell(append(ssmJoins(1), pim.Group{Address: netip.MustParseAddr("239.1.1.1"), Joins: []pim.Entry{{Tree: pim.SharedTree, Address: netip.MustParseAddr("10.3.0.1")}}})...)
	c.carrying(2)
	c.pe2.says("status", "PE, 2 of 2 peers up")
	c.pe2.says("cmcast peers", fmt.Sprintf("default %s 65001 eth1 established", c.ce2.address), "(core)", "ipv4,ipv6")
	c.pe2.says("cmcast routes 232.0.0.0", "to core ipv4-mcast-vpn source-tree-join (10.1.0.1,232.0.0.0) rd 192.0.2.2:1 target:192.0.2.2:1", "vni:12582945")
	c.pe2.says("cmcast flows", "default 10.1.0.1 232.0.0.0 192.0.2.2 PE 192.0.2.2 eth1 42 2", "default * 239.1.1.1")
	c.pe2.says("--json cmcast flows 232.0.0.0", `"rpf_drops":`)
	c.ce2.says("cmcast flows", fmt.Sprintf("10.1.0.1 232.0.0.0 %s", c.pe2.address))
	c.ce2.says("get "+c.peer(c.ce2, c.pe2)+"/state/pim-families", "ipv4")

	c.pe1.says("cmcast explain 10.1.0.1 232.0.0.0", "is forwarded from eth1 to PE 192.0.2.3", "names us with target:192.0.2.2:1",
		"10.1.0.1 is reached by 10.0.0.0/8 via", "42 packets")
	c.pe2.says("cmcast explain 10.7.7.7 239.1.1.1", "is forwarded", "the RP is 10.3.0.1", "for all sources of the shared tree")
	c.ce1.says("cmcast explain 239.1.1.1", "is not forwarded: the join of PE", "names the RP 10.3.0.1, so the PIM daemon ignores it")
	for args, want := range map[string]string{
		"explain 10.1.0.1 232.9.9.9":    "no CE and no PE has joined it here",
		"explain 232.0.0.0":             "has no shared tree; name a source",
		"explain 10.1.0.1 224.0.0.5":    "never routed",
		"explain 10.1.0.1":              "not a multicast group",
		"explain 2001:db8::1 232.0.0.0": "of the group's IP version",
		"flows --vrf red":               `has no VRF "red"`,
		"reset 10.0.0.1":                "no peer",
	} {
		if out, code := c.pe2.try(strings.Fields("cmcast " + args)...); code == 0 || !strings.Contains(out, want) {
			t.Errorf("%s: exit %d: %s", args, code, out)
		}
	}

	c.pe2.run("cmcast", "reset", "--soft", c.ce2.address.String())
	c.undisturbed()
	c.pe2.run("cmcast", "reset", c.pe1.address.String())
	c.pe2.has(c.peer(c.pe2, c.pe1)+"/state/established-count", "2")
	c.carrying(2)
}

// A CE in another VRF has the core peer's address. With --vrf the address means
// the CE, which has no session, and without it the core peer.
func TestResetOfACorePeerThatSharesACEsAddress(t *testing.T) {
	t.Parallel()
	c := startChain(t)
	shared := c.pe1.address.String()
	c.pe2.run("set", "/cmcast/vrfs/vrf[name=other]", fmt.Sprintf(`{"name": "other", "config": {"name": "other", "id": 2, "import-targets": ["65000:2"]},
		"peers": {"peer": [{"address": "%[1]s", "config": {"address": "%[1]s", "peer-as": 7, "interface": "eth2"}}]}}`, shared))
	c.pe2.says("cmcast reset --soft --vrf other "+shared, "has no session with the route refresh capability")
	c.pe2.has(c.peer(c.pe2, c.pe1)+"/state/established-count", "1")
	c.pe2.run("cmcast", "reset", shared)
	c.pe2.has(c.peer(c.pe2, c.pe1)+"/state/established-count", "2")
}

// Each router restarts in turn, and no other notices in its forwarding.
func TestRestartsDisturbNothing(t *testing.T) {
	t.Parallel()
	c, groups := startChain(t), ssmJoins(100)
	c.tell(groups...)
	c.carrying(100)
	for _, step := range [][2]*router{{c.pe1, c.pe2}, {c.pe2, c.pe1}, {c.ce1, c.pe1}, {c.ce2, c.pe2}} {
		r, helper := step[0], step[1]
		_ = r.daemon.Stop()
		helper.says("cmcast peers", "restarting; its routes are kept")
		r.start()
		if r == c.ce1 || r == c.ce2 {
			r.says("cmcast peers", "established")
			r.has("/cmcast/state/restarting", "true")
		} else {
			r.daemon.Logs.Wait(t, "graceful restart is over")
			for _, other := range []*router{c.ce1, c.pe1, c.pe2, c.ce2} {
				daemontest.Eventually(t, "End-of-RIB", func() bool { return !strings.Contains(other.run("cmcast", "peers"), "restarting") })
			}
		}
		c.undisturbed()
	}

	// The daemon repeats all joins but one, which goes when the resync ends.
	c.tell(groups[1:]...)
	c.ce2.has(c.peer(c.ce2, c.pe2)+"/state/routes-sent", "99")
	c.carrying(100)
	c.ce2.run("set", "/cmcast/config/pim-resync-time", "1")
	c.carrying(99)
}

func TestChangingOneSettingLeavesTheRestAlone(t *testing.T) {
	t.Parallel()
	c := startChain(t)
	c.tell(ssmJoins(10)...)
	c.carrying(10)
	c.pe2.run("set", "/cmcast/vrfs/vrf[name=default]/rendezvous-points/rendezvous-point[groups=239.0.0.0/8]/config", `{"groups": "239.0.0.0/8", "address": "10.3.0.1"}`)
	c.pe2.run("set", c.peer(c.pe2, c.ce2)+"/config/route-limit", "11")
	c.pe2.run("set", "/cmcast/vrfs/vrf[name=default]/peers/peer[address=127.0.0.9]/config", `{"address": "127.0.0.9", "peer-as": 7, "interface": "eth2"}`)
	c.pe2.says("cmcast peers", "interface eth2 is not in VRF default")
	c.tell(ssmJoins(11)...)
	c.carrying(11)
	c.undisturbed()

	c.tell(ssmJoins(12)...)
	c.pe2.daemon.Logs.Wait(t, "more than 11 routes; raise route-limit")
	c.carrying(0)
	c.pe2.has(c.peer(c.pe2, c.pe1)+"/state/established-count", "1")
}

// Past a VRF's flow-limit, on either side, what flows carries on, the refusal
// is reported, and the rest get in when there is room.
func TestFlowLimit(t *testing.T) {
	t.Parallel()
	const limit = "/cmcast/vrfs/vrf[name=default]/config/flow-limit"
	c, groups := startChain(t), ssmJoins(7)
	c.pe2.run("set", limit, "4")
	c.ce2.run("set", limit, "6")
	c.tell(groups[:4]...)
	c.carrying(4)
	c.tell(groups[4:]...)
	c.ce2.says("status", "joins past the limit of 6 are not sent to the PE")
	c.pe2.says("status", "2 routes are ignored, the last for the limit of flows in the VRF (flow-limit)")
	c.carrying(4)
	c.undisturbed()

	c.tell(prunes(groups[:4])...)
	c.pe2.says("cmcast flows", "232.0.0.4", "232.0.0.5")
	c.carrying(2)
}

func TestPeerWithAnotherSAFIIsReported(t *testing.T) {
	t.Parallel()
	c := startChain(t)
	c.ce2.run("set", "/cmcast/config/safi", "250")
	c.pe2.says("cmcast peers", "the peer lacks the family for ipv4")
	c.ce2.says("get "+c.peer(c.ce2, c.pe2)+"/state/missing-families", "ipv4")
	c.ce2.await("the neighbour to leave", func() bool { return !c.ce2.neighbour })
	c.pe2.run("set", "/cmcast/config/safi", "250")
	c.ce2.await("the neighbour to return", func() bool { return c.ce2.neighbour })
	c.tell(ssmJoins(1)...)
	c.carrying(1)
}

// A link that goes down takes its peer's routes with it at once, with no grace.
func TestLinkDown(t *testing.T) {
	t.Parallel()
	c := startChain(t)
	c.tell(ssmJoins(1)...)
	c.carrying(1)
	c.pe2.linkUp <- false
	c.carrying(0)
	c.pe2.says("cmcast peers", "interface eth1 is down")
	c.pe2.linkUp <- true
	c.carrying(1)
}

func TestDisablingUndoesEverything(t *testing.T) {
	t.Parallel()
	c := startChain(t)
	c.tell(ssmJoins(3)...)
	c.carrying(3)
	for _, r := range []*router{c.ce1, c.pe2} {
		r.run("set", "/cmcast/config/enabled", "false")
		r.await("the release", func() bool { return !r.leased && !r.neighbour && len(r.joined)+len(r.entries) == 0 })
		r.says("cmcast peers", "cmcast is not enabled")
	}
	c.carrying(0)
	c.ce2.await("the neighbour to leave", func() bool { return !c.ce2.neighbour })
}
