package coverage

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
)

const (
	// peerStartup is how long a new bgpd sets the Restart State bit, by default.
	peerStartup = 120 * time.Second
	// leastRestartTime is what a restart of FRR under systemd and watchfrr may take.
	leastRestartTime = 30 * time.Second
	bgpTraffic       = "what BGP routes, to and through this router"
)

// bgpState is what a survey knows of bgpd.
type bgpState struct {
	peers []frr.BGPPeer
	// flags are those of its next start.
	flags []string
}

var gracefulRestartFlag = regexp.MustCompile(`^(-d?K\d*|--graceful_restart(=.*)?)$`)

// bgpGaps judges whether BGP's own graceful restart (RFC 4724) would hold.
func (s *snapshot) bgpGaps() (gaps []*hostv1.Gap) {
	byVRF := map[string][]frr.BGPPeer{}
	for _, p := range s.bgp.peers {
		if p.Established {
			byVRF[p.VRF] = append(byVRF[p.VRF], p)
		}
	}
	for _, vrf := range slices.Sorted(maps.Keys(byVRF)) {
		gaps = append(gaps, s.instanceGaps(s.bgpBlock(vrf), byVRF[vrf])...)
	}
	if len(byVRF) > 0 && frr.AtLeast(s.version, 10, 5) && !s.bgpRestartFlag() {
		gaps = append(gaps, &hostv1.Gap{
			Problem: "this release's bgpd needs the flag -K, or it tells its peers that it has sent all routes before it has learnt any",
			Traffic: bgpTraffic, Faults: allDaemons, Remedy: "add -K to bgpd_options in FRR's daemons file",
		})
	}
	return gaps
}

func (s *snapshot) bgpRestartFlag() bool {
	return frr.AtLeast(s.version, 10, 2) && slices.ContainsFunc(s.bgp.flags, gracefulRestartFlag.MatchString)
}

// bgpBlock returns the line that opens a VRF's instance.
func (s *snapshot) bgpBlock(vrf string) string {
	for _, l := range s.running {
		words := strings.Fields(l.Block)
		if len(words) < 3 || words[1] != "bgp" {
			continue
		}
		if named := len(words) >= 5 && (words[3] == "vrf" || words[3] == "view"); named && words[4] == vrf || !named && vrf == frr.DefaultVRF {
			return l.Block
		}
	}
	return "router bgp"
}

func (s *snapshot) instanceGaps(block string, peers []frr.BGPPeer) (gaps []*hostv1.Gap) {
	enter := func(lines ...string) string {
		return "vtysh -c configure -c '" + block + "' -c '" + strings.Join(lines, "' -c '") + "' -c end -c write"
	}
	// add has a gap for the peers that pass a test, whose names take the place of %s.
	add := func(test func(frr.BGPPeer) bool, problem, remedy string) bool {
		found := slices.DeleteFunc(slices.Clone(peers), func(p frr.BGPPeer) bool { return !test(p) })
		if len(found) > 0 {
			names := some(found, func(p frr.BGPPeer) string { return p.Name })
			gaps = append(gaps, &hostv1.Gap{Problem: strings.Replace(problem, "%s", names, 1), Traffic: bgpTraffic, Faults: allDaemons, Remedy: remedy})
		}
		return len(found) > 0
	}
	lacks := func(command string) bool {
		return !slices.ContainsFunc(s.running, func(l frrconf.Line) bool {
			return (l.Block == block || l.Block == "") && strings.HasPrefix(strings.TrimPrefix(l.Text, "bgp "), command)
		})
	}
	const preserve = "graceful-restart preserve-fw-state"
	if !add(func(p frr.BGPPeer) bool { return !p.Restarts },
		"`"+block+"` lacks `bgp graceful-restart` for %s, so its routes are dropped there when bgpd stops",
		enter("bgp graceful-restart", "bgp "+preserve)+" (this resets the sessions)") {
		add(func(frr.BGPPeer) bool { return lacks(preserve) && !s.bgpRestartFlag() },
			"`"+block+"` lacks `bgp "+preserve+"`, so its routes are dropped by %s when the next bgpd connects", enter("bgp "+preserve))
	}
	add(func(p frr.BGPPeer) bool { return p.Restarts && !p.PeerHelps }, "the BGP session with %s did not negotiate graceful restart",
		"enable graceful restart on that peer, as a helper at least; then reset the session")
	add(func(p frr.BGPPeer) bool { return p.Restarts && p.RestartTime < leastRestartTime },
		fmt.Sprintf("bgpd asks %%s to keep its routes for less than %v", leastRestartTime), enter("bgp graceful-restart restart-time 120"))
	add(func(p frr.BGPPeer) bool {
		return slices.ContainsFunc(p.Families, func(f string) bool { return f != "ipv4Unicast" && f != "ipv6Unicast" })
	}, "the BGP session with %s carries other families than IPv4 and IPv6 unicast, which have no shadows", drainRemedy)

	// With one peer, none can hear that all is sent before another has been heard.
	if len(peers) > 1 {
		add(func(frr.BGPPeer) bool { return lacks("update-delay") && !frr.AtLeast(s.version, 10, 5) },
			"`"+block+"` lacks `update-delay`, so the next bgpd would not wait for the routes of each of %s", enter("update-delay 60 30"))
		add(s.hasUnresolvedNextHop, "the next bgpd may send End-of-RIB before it has resolved the link-local next hop of %s, which withdraws that peer's routes for about 0.1 s",
			"peer with its link-local address instead")
		add(func(p frr.BGPPeer) bool { return p.PeerRestarted && p.Uptime < peerStartup },
			"the next bgpd would not wait for the routes of a peer that has just started: %s", "wait until each such session is two minutes old")
	}
	return append(gaps, s.redistributionGaps(block)...)
}

var prefersGlobal = oneOf(`route-map [^>]+> set ipv6 next-hop prefer-global`)

// hasUnresolvedNextHop reports whether a peer's routes have another next hop than its address, on a release that does not wait for that.
func (s *snapshot) hasUnresolvedNextHop(p frr.BGPPeer) bool {
	address, _ := netip.ParseAddr(p.Name)
	return frr.AtLeast(s.version, 10, 5) && p.OnLink && address.Is6() && address.IsGlobalUnicast() && len(s.runningLines(prefersGlobal)) == 0
}

// redistributionGaps finds OSPF's routes in BGP. To zebra, a shadow is no route of OSPF's.
func (s *snapshot) redistributionGaps(block string) (gaps []*hostv1.Gap) {
	for _, daemon := range []frr.Name{frr.Ospfd, frr.Ospf6d} {
		instance := frr.RouterLine(daemon, frr.DefaultVRF)
		redistributes := oneOf(regexp.QuoteMeta(block + " > redistribute " + strings.TrimPrefix(instance, "router ")))
		lines := s.runningLines(redistributes)
		if len(lines) == 0 {
			continue
		}
		gap := &hostv1.Gap{
			Problem: "BGP withdraws the routes that it takes from OSPF until OSPF is back: " + quote(lines),
			Traffic: "what BGP's peers send to those routes", Faults: anyFault,
			Remedy: "announce them with `network` lines instead",
		}
		// From FRR 9, that line has zebra keep the routes of a daemon that crashes.
		if keeps := frr.AtLeast(s.version, 9, 0); keeps && len(s.runningLines(oneOf(instance+` > graceful-restart(?:$| grace-period)`))) > 0 {
			gap.Faults = allDaemons
		} else if keeps {
			gap.Remedy += fmt.Sprintf("; or, for a crash of %s alone, enter `graceful-restart` under `%s`", daemon, instance)
		}
		gaps = append(gaps, gap)
	}
	return gaps
}
