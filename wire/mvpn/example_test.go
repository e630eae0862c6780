package mvpn_test

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A CE joins (S,G). The route target names the PE that the join is for.
func ExampleCRoute() {
	join := mvpn.CRoute{Type: mvpn.SourceJoin, Source: netip.MustParseAddr("10.1.0.10"), Group: netip.MustParseAddr("232.1.1.1")}
	fmt.Printf("% x\n", join.NLRI())
	fmt.Println(mvpn.AddressTarget(netip.MustParseAddr("172.16.2.1"), 0))
	// Output:
	// 02 0a 20 0a 01 00 0a 20 e8 01 01 01
	// target:172.16.2.1:0
}

// The NLRI field of an UPDATE holds several routes. One of an unknown type is discarded.
func ExampleSplit() {
	field := []byte{
		1, 10, 32, 10, 3, 0, 1, 32, 239, 1, 1, 1,
		9, 0,
		4, 10, 32, 10, 1, 0, 10, 32, 239, 1, 1, 1,
	}
	all, err := mvpn.Split(field)
	if err != nil {
		fmt.Println(err)
	}
	for _, nlri := range all {
		switch route, err := mvpn.ParseCRoute(mvpn.IPv4, nlri); {
		case errors.Is(err, mvpn.ErrUnsupported):
			fmt.Println("discarded:", err)
		case err != nil:
			fmt.Println("treated as a withdrawal:", err)
		default:
			fmt.Println(route)
		}
	}
	// Output:
	// shared-tree-join (*,239.1.1.1) rp 10.3.0.1
	// discarded: unsupported route: C-MCAST type 9
	// source-prune (10.1.0.10,239.1.1.1)
}

// A PE answers an S-PMSI A-D route with a Leaf A-D route, which repeats its fields.
func ExampleRoute() {
	rd, err := mvpn.ParseRD("192.0.2.1:101")
	if err != nil {
		fmt.Println(err)
		return
	}
	route := mvpn.Route{
		Type: mvpn.SPMSI, RD: rd, Originator: netip.MustParseAddr("192.0.2.1"),
		Source: netip.MustParseAddr("10.1.0.10"), Group: netip.MustParseAddr("232.1.1.1"),
	}
	fmt.Println(route)
	route.Type, route.Leaf = mvpn.Leaf, netip.MustParseAddr("192.0.2.2")
	fmt.Println(mvpn.ParseRoute(mvpn.IPv4, route.NLRI()))
	// Output:
	// s-pmsi (10.1.0.10,232.1.1.1) rd 192.0.2.1:101 from 192.0.2.1
	// leaf (10.1.0.10,232.1.1.1) rd 192.0.2.1:101 from 192.0.2.2 to 192.0.2.1 <nil>
}
