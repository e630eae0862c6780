package pe_test

import (
	"net/netip"
	"testing"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A peer floods the source's PE with one kind of route. Those past the limit
// are counted for as long as they stand, and another flow carries on.
func TestLimits(t *testing.T) {
	c, stranger := vrfConfig(0, 0), ip("192.0.2.99")
	nth := func(first byte, n int) netip.Addr { return netip.AddrFrom4([4]byte{first, 9, byte(n >> 8), byte(n)}) }
	core := func(r mvpn.Route, vni uint32) bgp.Route {
		attrs := &bgp.Attrs{
			NextHop: stranger, Tunnel: bgp.Tunnel{Type: bgp.IngressReplication, Endpoint: stranger, VNI: vni, LeafInfoRequired: vni == 0},
			Communities: []mvpn.Community{c.Import[0], mvpn.VXLAN, mvpn.AddressTarget(c.Address, 0)},
		}
		return bgp.Route{Key: bgp.Key{Family: bgp.Family{AFI: mvpn.IPv4, SAFI: mvpn.SAFI}, NLRI: r.NLRI()}, Attrs: attrs}
	}
	for _, limit := range []struct {
		pe.Limit
		room  int
		route func(n int) bgp.Route
	}{
		{pe.FlowLimit, c.FlowLimit - 1, func(n int) bgp.Route {
			return core(mvpn.Route{Type: mvpn.SPMSI, Source: source, Group: nth(232, n), Originator: stranger}, 0)
		}},
		{pe.CoreRouteLimit, 4096, func(n int) bgp.Route {
			return core(mvpn.Route{Type: mvpn.SPMSI, Source: source, Group: nth(232, 0), Originator: nth(192, n)}, 0)
		}},
		{pe.RemoteLimit, 4096 - 2, func(n int) bgp.Route { return core(mvpn.Route{Type: mvpn.IntraASIPMSI, Originator: nth(192, n)}, 0) }},
		{pe.MembershipLimit, 64, func(n int) bgp.Route {
			return core(mvpn.Route{Type: mvpn.IntraASIPMSI, RD: mvpn.RD{7: byte(n)}, Originator: stranger}, 0)
		}},
		{pe.WildcardLimit, 4096, func(n int) bgp.Route {
			return core(mvpn.Route{Type: mvpn.SPMSI, Source: nth(10, n), Originator: stranger}, 0)
		}},
		{pe.DestinationLimit, 64, func(n int) bgp.Route {
			return core(mvpn.Route{Type: mvpn.Leaf, RD: c.RD, Source: source, Group: nth(232, n), Originator: c.Address, Leaf: stranger}, uint32(n+1))
		}},
	} {
		w := threePEs()
		n := w.nodes[0][0]
		n.config.Replicates = limit.Limit != pe.DestinationLimit
		n.replay()
		w.join(site{1, 0}, ssmJoin)
		for i := range limit.room + 10 {
			n.hearCore(9, limit.route(i))
		}
		w.settle()
		if e := n.Excess(); e.Routes != 10 || e.Latest != limit.Limit || w.send(0, ssmJoin.Flow(), rp).sites[[3]int{0, 1, 0}] != 1 {
			t.Errorf("past %s: %+v", limit.Limit, e)
		}
		for i := range limit.room + 10 {
			n.hearCore(9, bgp.Route{Key: limit.route(i).Key})
		}
		if w.settle(); n.Excess().Routes != 0 || n.Len() != 1 {
			t.Errorf("after the flood of %s: %+v, and %d flows", limit.Limit, n.Excess(), n.Len())
		}
	}
}
