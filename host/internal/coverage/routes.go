package coverage

import (
	"fmt"
	"maps"
	"net/netip"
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
		if rest, isRoute := strings.CutPrefix(strings.Replace(l.Text, "ipv6 ", "ip ", 1), "ip route "); isRoute && !strings.Contains(rest, " table ") {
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
	if len(missing) == 0 && s.zebraIsYounger(frr.Ospf6d) && len(s.instances[frr.Ospf6d]) > 0 && s.kernel.ospfv3Routes == 0 {
		return []*hostv1.Gap{{
			Problem: "zebra started after ospf6d, and none of ospf6d's routes is in the kernel",
			Traffic: "what OSPFv3 routes; it is lost already, unless a shadow still holds", Faults: anyFault, Remedy: "pillion ospfgr restart",
		}}
	} else if len(missing) == 0 {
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
		if s.kernel.owners[prefix].IsOSPF() {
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

func defaultRoute(hop frr.NextHop) netip.Prefix { return netip.PrefixFrom(hop.Address, 0).Masked() }

var bgpTakesKernel = oneOf(inBGP + `redistribute kernel`)

// nextHopsOverOSPF judges the next hops that resolve through OSPF while some shadows are hidden from zebra.
// The shadows that they need stay visible, but for that of the default route.
func (s *snapshot) nextHopsOverOSPF() (gaps []*hostv1.Gap) {
	var byDefault, byPrefix []frr.NextHop
	for _, hop := range s.nextHops {
		if slices.ContainsFunc(hop.Covering(), func(p netip.Prefix) bool { return s.kernel.owners[p].IsOSPF() }) {
			byPrefix = append(byPrefix, hop)
		} else if s.kernel.owners[defaultRoute(hop)].IsOSPF() {
			byDefault = append(byDefault, hop)
		}
	}
	describe := func(hop frr.NextHop) string { return fmt.Sprintf("%s (%s)", hop.Address, hop.Clients) }
	if len(byDefault) > 0 {
		gaps = append(gaps, &hostv1.Gap{
			Problem: "next hops resolve through OSPF's default route, whose shadow is hidden from zebra, since FRR could announce it",
			Traffic: "what is routed through " + some(byDefault, describe) + "; BGP may lose more of it than without Pillion", Faults: anyFault,
			Remedy: "give OSPF a longer prefix for each of those next hops",
		})
	}
	if lines := s.runningLines(bgpTakesKernel); len(byPrefix) > 0 && len(lines) > 0 {
		gaps = append(gaps, &hostv1.Gap{
			Problem: "while OSPF is away, BGP takes OSPF's routes to the next hops " + some(byPrefix, describe) + " for the kernel's, and may announce them: " + quote(lines),
			Remedy:  "deny those prefixes in a route map of that line",
		})
	}
	return gaps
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
	add(s.kernel.labels, "MPLS routes of FRR's", "labelled packets", "ip -M route")
	add(s.kernel.rules, "policy rules of FRR's", "what the rules match", "ip rule")
	return gaps
}
