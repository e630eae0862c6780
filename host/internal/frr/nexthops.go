package frr

import (
	"context"
	"net/netip"
	"regexp"
	"strings"
)

// A NextHop is an address whose reachability zebra tracks for other daemons.
type NextHop struct {
	Address netip.Addr
	// Clients names those daemons, as in "bgp".
	Clients string
}

// Covering returns each prefix that has the address, but for the default route.
func (h NextHop) Covering() (prefixes []netip.Prefix) {
	for bits := 1; bits <= h.Address.BitLen(); bits++ {
		prefixes = append(prefixes, netip.PrefixFrom(h.Address, bits).Masked())
	}
	return prefixes
}

var (
	// A shadow that stands in for OSPF's route is one of the kernel's to zebra.
	trackedOverOSPF = regexp.MustCompile(`(?m)^([\da-f.:]+)\S*\n resolved via (?:ospf|kernel).*\n(?: .*\n)*? Client list: (.*)`)
	clientDetails   = regexp.MustCompile(`\([^)]*\)`)
)

// NextHopsOverOSPF lists those that resolve through a route of OSPF's or of the kernel's.
func (f *FRR) NextHopsOverOSPF(ctx context.Context) (hops []NextHop, _ error) {
	for _, family := range []string{"ip", "ipv6"} {
		out, err := f.Show(ctx, Zebra, "show "+family+" nht vrf all")
		if err != nil {
			return nil, err
		}
		hops = append(hops, parseNextHops(string(out))...)
	}
	return hops, nil
}

func parseNextHops(text string) (hops []NextHop) {
	for _, m := range trackedOverOSPF.FindAllStringSubmatch(text, -1) {
		if address, err := netip.ParseAddr(m[1]); err == nil {
			hops = append(hops, NextHop{address, strings.TrimSpace(clientDetails.ReplaceAllString(m[2], ""))})
		}
	}
	return hops
}
