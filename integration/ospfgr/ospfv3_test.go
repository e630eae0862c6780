//go:build integration

package ospfgr

import (
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// Each router has OSPFv3 alone.
func TestOSPFv3(t *testing.T) {
	t.Parallel()
	for release, o := range map[rl.Release]rl.Options{
		rl.FRR8:   {BIRD: true},
		rl.FRR10:  {Areas: rl.TwoAreas, Left: rl.Parallel, Right: rl.BroadcastOther},
		rl.Newest: {Auth: rl.MD5, Right: rl.BroadcastBackup},
	} {
		t.Run(string(release), func(t *testing.T) {
			t.Parallel()
			o.OSPF, o.Root = rl.OnlyOSPFv3, tree(t, release)
			r := protect(t, o)
			r.lossless(rl.KillOspf6d)
			r.lossless(rl.RestartFRR)
			if state := r.out(rl.Get(r.ctx, r.X, "ospfv3/neighbors")); !strings.Contains(state, "fe80::") || !strings.Contains(state, "verified") {
				t.Error(state)
			}
			r.control(rl.KillOspf6d)
		})
	}
}

// r1 helps only because Pillion runs on it too, and only as the policy says.
func TestOSPFv3HelperPolicy(t *testing.T) {
	t.Parallel()
	r := helped(t, rl.Options{OSPF: rl.OnlyOSPFv3})
	helping := func() bool {
		return strings.Contains(r.out(r.Node("r1").Ask(r.ctx, lab.Ospf6d, "show ipv6 ospf6 graceful-restart helper detail")), "Routerid : "+rl.X)
	}
	r.ospfgr("prepare")
	r.awaitTrue("r1 helps, and says so", func() bool {
		return helping() && strings.Contains(r.out(rl.Get(r.ctx, r.Node("r1"), "ospfv3/neighbors")), "helping")
	})
	r.must(rl.Configure(r.ctx, r.Node("r1"), "helper-never", `["`+rl.X+`"]`))
	r.awaitTrue("the help ends", func() bool { return !helping() })
}

// The routes are made by hand, in BGP's name. Each shadow has its route's next hops.
func TestShadowsWithIPv6NextHops(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{OSPF: rl.DualStack})
	const both = "nexthop via inet6 fe80::1 dev eth1 nexthop via inet6 fe80::3 dev eth2"
	hops := func(prefix, metric string) string {
		_, text, _ := strings.Cut(r.shell("x", "ip -$(case "+prefix+" in *:*) echo 6;; *) echo 4;; esac) route show "+prefix+" metric "+metric), "nexthop")
		return text
	}
	for _, prefix := range []string{"2001:db8:99::/48", "198.18.0.0/24"} {
		r.shell("x", "ip route add "+prefix+" proto 186 metric 20 "+both)
		if r.awaitShadows(1, prefix); hops(prefix, "4278190081") != hops(prefix, "20") || !strings.Contains(hops(prefix, "20"), "fe80::3") {
			t.Errorf("the shadow has %s, and its route %s", hops(prefix, "4278190081"), hops(prefix, "20"))
		}
		r.shell("x", "ip route replace "+prefix+" proto 186 metric 20 via inet6 fe80::3 dev eth2")
		r.awaitTrue("the shadow has one next hop", func() bool { shadows, _ := r.routes(prefix); return len(shadows) == 1 && len(shadows[0].NextHops) == 0 })
		r.shell("x", "ip route del "+prefix+" proto 186 metric 20")
		r.awaitShadows(0, prefix)
	}
}
