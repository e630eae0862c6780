package cmcast_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// startReflector starts the plugin, with no host, as a reflector for some clients.
func startReflector(t testing.TB, launch func(*router), address netip.Addr, id string, clients ...netip.Addr) *router {
	t.Helper()
	r := &router{TB: t, dir: daemontest.Dir(t), fakeHost: &fakeHost{address: address}}
	launch(r)
	var peers []string
	for _, a := range clients {
		peers = append(peers, fmt.Sprintf(`{"address": "%[1]s", "config": {"address": "%[1]s", "passive": true}}`, a))
	}
	r.run("set", "/cmcast", fmt.Sprintf(`{"config": {"enabled": true, "role": "reflector", "as": 65000, "router-id": "%s", "listen-address": "%s"},
		"core-peers": {"core-peer": [%s]}}`, id, address, strings.Join(peers, ",")))
	return r
}

// Two reflectors take the place of the PEs' session. No flow is disturbed by that,
// by the restart of a PE, or by the loss of one reflector. The control stops both.
func TestReflectors(t *testing.T) {
	t.Parallel()
	c, groups, addresses := startChain(t), ssmJoins(50), loopbacks()
	c.tell(groups...)
	c.carrying(50)
	var reflectors []*router
	for i, address := range addresses[:2] {
		rr := startReflector(t, (*router).start, address, fmt.Sprint("192.0.2.", 101+i), c.pe1.address, c.pe2.address)
		for _, pe := range []*router{c.pe1, c.pe2} {
			pe.run("set", corePeer(rr)+"/config", fmt.Sprintf(`{"address": "%s", "local-address": "%s"}`, address, pe.address))
		}
		c.pe1.has(corePeer(rr)+"/state/routes-received", "102")
		c.pe2.has(corePeer(rr)+"/state/routes-received", "52")
		reflectors = append(reflectors, rr)
	}
	c.pe1.run("delete", corePeer(c.pe2))
	c.pe2.run("delete", corePeer(c.pe1))
	reflectors[0].says("status", "reflector, 2 of 2 peers up")
	reflectors[0].says("cmcast explain 232.0.0.1", "a reflector has no flows")

	// A VPN that only pe2 has is kept from pe1, until pe1 imports it too.
	const other = `{"name": "other", "id": 2, "import-targets": ["65000:2"]}`
	c.pe2.run("set", "/cmcast/vrfs/vrf[name=other]/config", other)
	reflectors[0].has(corePeer(c.pe2)+"/state/routes-received", "104")
	reflectors[0].has(corePeer(c.pe1)+"/state/routes-sent", "102")
	c.pe1.run("set", "/cmcast/vrfs/vrf[name=other]/config", other)
	c.pe1.has(corePeer(reflectors[0])+"/state/routes-received", "104")
	c.pe1.run("delete", "/cmcast/vrfs/vrf[name=other]")
	c.pe1.has(corePeer(reflectors[0])+"/state/routes-received", "102")

	for _, pe := range []*router{c.pe1, c.pe2} {
		_ = pe.daemon.Stop()
		reflectors[0].says("cmcast peers", "restarting; its routes are kept")
		pe.start()
		pe.daemon.Logs.Wait(t, "graceful restart is over")
		for _, rr := range reflectors {
			daemontest.Eventually(t, "End-of-RIB", func() bool { return !strings.Contains(rr.run("cmcast", "peers"), "restarting") })
		}
	}
	_ = reflectors[0].daemon.Stop()
	c.pe1.has(corePeer(reflectors[0])+"/state/routes-received", "0")
	c.tell(ssmJoins(51)...)
	c.carrying(51)
	c.undisturbed()

	_ = reflectors[1].daemon.Stop()
	c.carrying(0)
}

func corePeer(r *router) string {
	return fmt.Sprintf("/cmcast/core-peers/core-peer[address=%s]", r.address)
}
