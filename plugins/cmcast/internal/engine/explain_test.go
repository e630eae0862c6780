package engine

import (
	"context"
	"net/netip"
	"strings"
	"testing"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A siteRIB reaches every address through the site.
type siteRIB struct{ hostv1.RibServiceClient }

func (siteRIB) Lookup(context.Context, *hostv1.RibLookupRequest, ...grpc.CallOption) (*hostv1.RibRoute, error) {
	return &hostv1.RibRoute{NextHops: []*hostv1.RibNextHop{{Link: "site"}}}, nil
}

// A CE has sent a join, but its kernel has no entry. The verdict names the
// vtysh command that lists the table of that IP version and VRF.
func TestExplainNamesTheFlowsOwnTable(t *testing.T) {
	for _, c := range []struct{ vrf, source, group, want string }{
		{"default", "10.1.0.1", "232.1.1.1", "`show ip mroute`"},
		{"default", "2001:db8::1", "ff3e::8000:1", "`show ipv6 mroute`"},
		{"red", "10.1.0.1", "232.1.1.1", "`show ip mroute vrf red`"},
		{"red", "2001:db8::1", "ff3e::8000:1", "`show ipv6 mroute vrf red`"},
	} {
		join := mvpn.CRoute{Type: mvpn.SourceJoin, Source: netip.MustParseAddr(c.source), Group: netip.MustParseAddr(c.group)}
		key := bgp.Key{Family: bgp.Family{AFI: mvpn.AFIOf(join.Group)}, NLRI: join.NLRI()}
		site := &ceView{routes: []listedRoute{{Route: bgp.Route{Key: key, Attrs: &bgp.Attrs{}}, sent: true}}}
		x := &explanation{vrf: c.vrf, flow: join.Flow()}
		service{engine: &Engine{ribAPI: siteRIB{}}}.explainCE(t.Context(), x, site, nil)
		if got := x.verdict(false).GetVerdict(); !strings.Contains(got, c.want) {
			t.Errorf("%s in VRF %s is %s; want %s", x.flow, c.vrf, got, c.want)
		}
	}
}
