package coverage

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
)

// routeGaps judges what is in the kernel, and what zebra would put there.
func (s *snapshot) routeGaps() []*hostv1.Gap {
	return slices.Concat(s.missingRoutes(), s.routesBeforeShadows(), s.nextHopsOverOSPF(), s.stateWithoutShadows())
}

// statics returns a line of each static route's prefix.
func (s *snapshot) statics() map[netip.Prefix]frrconf.Line {
	found := map[netip.Prefix]frrconf.Line{}
	for _, l := range s.running {
		if rest, isRoute := strings.CutPrefix(l.Text, "ip route "); isRoute && !strings.Contains(rest, " table ") {
			destination, _, _ := strings.Cut(rest, " ")
			if prefix, err := netip.ParsePrefix(destination); err == nil {
				found[prefix] = l
			}
		}
	}
	return found
}

// missingRoutes finds a zebra that came back alone: ospfd does not give it the routes again.
func (s *snapshot) missingRoutes() []*hostv1.Gap {
	missing := slices.DeleteFunc(slices.Clone(s.calculated), func(p netip.Prefix) bool {
		_, routed := s.kernel.owners[p]
		return routed
	})
	if len(missing) == 0 {
		return nil
	}
	return []*hostv1.Gap{{
		Problem: fmt.Sprintf("zebra started after ospfd, and %d of ospfd's routes are not in the kernel", len(missing)),
		Traffic: "to " + some(missing, netip.Prefix.String) + "; it is lost already, unless a shadow still holds", Faults: anyFault,
		Remedy: "pillion ospfgr restart",
	}}
}

// routesBeforeShadows finds routes that would take over when a better one goes. A shadow is the worst of all.
func (s *snapshot) routesBeforeShadows() (gaps []*hostv1.Gap) {
	statics := s.statics()
	var prefixes []netip.Prefix
	var floating []frrconf.Line
	for _, prefix := range slices.SortedFunc(maps.Keys(statics), netip.Prefix.Compare) {
		if s.kernel.owners[prefix] == frr.Ospfd {
			prefixes, floating = append(prefixes, prefix), append(floating, statics[prefix])
		}
	}
	if len(floating) > 0 {
		gaps = append(gaps, &hostv1.Gap{
			Problem: "a floating static route takes over from OSPF's route, ahead of its shadow: " + quote(floating),
			Traffic: "to " + some(prefixes, netip.Prefix.String) + ", unless the static route delivers it", Faults: anyFault,
			Remedy: "give the static route a shorter prefix than OSPF's, or remove it",
		})
	}
	if prefixes := s.kernel.withFallback; len(prefixes) > 0 {
		gaps = append(gaps, &hostv1.Gap{
			Problem: "a route of the kernel's takes over from FRR's route, ahead of its shadow",
			Traffic: "to " + some(prefixes, netip.Prefix.String) + ", unless that route delivers it", Faults: anyFault,
			Remedy: "see it with `ip route show table all exact " + prefixes[0].String() + "`, and remove it",
		})
	}
	return gaps
}

var overOSPF = regexp.MustCompile(`(?m)^([\d.]+)\S*\n resolved via ospf\b.*\n(?: .*\n)*? Client list: (.*)`)

// nextHopsOverOSPF finds routes whose next hops zebra would call unreachable while ospfd is away.
func (s *snapshot) nextHopsOverOSPF() []*hostv1.Gap {
	hops := overOSPF.FindAllStringSubmatch(s.nextHops, -1)
	if len(hops) == 0 {
		return nil
	}
	clients := regexp.MustCompile(`\(fd \d+\)|\s+$`)
	return []*hostv1.Gap{{
		Problem: "next hops resolve through OSPF, and the shadows are hidden from zebra, since FRR could announce a route of the kernel's",
		Traffic: "what is routed through " + some(hops, func(m []string) string {
			return fmt.Sprintf("%s (%s)", m[1], clients.ReplaceAllString(m[2], ""))
		}) + "; BGP may lose more of it than without Pillion",
		Faults: anyFault,
		Remedy: "remove `redistribute kernel`, `redistribute table`, `ip import-table` and `default-information originate`, and save",
	}}
}

// stateWithoutShadows finds what zebra removes when it stops, and Pillion does not keep.
func (s *snapshot) stateWithoutShadows() (gaps []*hostv1.Gap) {
	add := func(n int, what, traffic, command string) {
		if n > 0 {
			gaps = append(gaps, &hostv1.Gap{
				Problem: fmt.Sprintf("the kernel has %d %s, which go with zebra", n, what), Traffic: traffic, Faults: allDaemons,
				Remedy: "see them with `" + command + "`, and " + drainRemedy,
			})
		}
	}
	for _, daemon := range slices.Sorted(maps.Keys(s.kernel.ipv6)) {
		add(s.kernel.ipv6[daemon], fmt.Sprintf("IPv6 routes from %s", daemon), "IPv6", "vtysh -c 'show ipv6 route'")
	}
	add(s.kernel.labels, "MPLS routes of FRR's", "labelled packets", "ip -M route")
	add(s.kernel.rules, "policy rules of FRR's", "what the rules match", "ip rule")
	return gaps
}
