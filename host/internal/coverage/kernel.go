package coverage

import (
	"errors"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
)

// kernel is the state of the kernel that bears on a restart.
type kernel struct {
	// owners has the daemon whose route each prefix of interest has, or "" for another's route.
	owners map[netip.Prefix]frr.Name
	// withFallback has FRR's routes that have a route of another's between them and their shadow.
	withFallback []netip.Prefix
	// ospfv3Routes, labels and rules count ospf6d's routes, and FRR's MPLS routes and policy rules.
	ospfv3Routes  int
	labels, rules int
	// forwarding is by the first word of FRR's command, "ip" or "ipv6".
	forwarding map[string]bool
	// routerID is the one that zebra would choose.
	routerID netip.Addr
}

// leastShadowMetric has the distance 255 in its top byte, as a shadow's does.
const leastShadowMetric = 0xFF000000

// A routeReading is what readRoutes found after so many changes of the routes. Reading 200,000 routes takes over a second.
type routeReading struct {
	kernel
	changes uint64
	wanted  map[netip.Prefix]bool
}

func (v *Service) readKernel(ofInterest []netip.Prefix, periodic bool) (k kernel, err error) {
	now := &routeReading{changes: v.RouteChanges(), wanted: make(map[netip.Prefix]bool, len(ofInterest))}
	for _, prefix := range ofInterest {
		now.wanted[prefix] = true
	}
	if last := v.lastRoutes.Load(); periodic && last != nil && now.changes != 0 && last.changes == now.changes && maps.Equal(last.wanted, now.wanted) {
		now = last
	} else if err = now.readRoutes(now.wanted); err == nil {
		v.lastRoutes.Store(now)
	}
	k = now.kernel
	k.forwarding = map[string]bool{"ip": isOn("ipv4/ip_forward"), "ipv6": isOn("ipv6/conf/all/forwarding")}
	err = errors.Join(err, k.readOtherTables(), k.readRouterID())
	return k, err
}

func isOn(sysctl string) bool {
	text, _ := os.ReadFile("/proc/sys/net/" + sysctl)
	return strings.TrimSpace(string(text)) == "1"
}

func (k *kernel) readRoutes(wanted map[netip.Prefix]bool) error {
	routes, err := linux.OpenRoutes()
	if err != nil {
		return err
	}
	defer routes.Close()
	k.owners = map[netip.Prefix]frr.Name{}
	// The kernel lists the routes of a prefix together, from the best.
	var lastOfFRR linux.RouteKey
	return routes.Each(func(r linux.Route) {
		if r.Metric >= leastShadowMetric {
			return
		}
		prefix := r.Prefix()
		owner, isFRRs := frr.RouteOwner(r)
		if owner == frr.Ospf6d {
			k.ospfv3Routes++
		}
		if isFRRs {
			lastOfFRR = r.RouteKey
		} else if r.RouteKey == lastOfFRR {
			k.withFallback = append(k.withFallback, prefix)
		}
		if _, known := k.owners[prefix]; wanted[prefix] && !known {
			k.owners[prefix] = owner
		}
	})
}

func (k *kernel) readOtherTables() error {
	var errs []error
	// A kernel that lacks a family answers with the routes of all others.
	if _, err := os.Stat("/proc/sys/net/mpls"); err == nil {
		// Filtering on table 0 is how to ask for every table.
		errs = append(errs, netlink.RouteListFilteredIter(netlink.FAMILY_MPLS, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
			if _, isFRRs := frr.RouteOwner(linux.Route{Protocol: linux.Protocol(r.Protocol)}); isFRRs && r.Family == netlink.FAMILY_MPLS {
				k.labels++
			}
			return true
		}))
	}
	rules, err := netlink.RuleList(netlink.FAMILY_ALL)
	for _, rule := range rules {
		if _, isFRRs := frr.RouteOwner(linux.Route{Protocol: linux.Protocol(rule.Protocol)}); isFRRs {
			k.rules++
		}
	}
	// A table that changed while it was listed still shows what kinds of state there are.
	return errors.Join(slices.DeleteFunc(append(errs, err), func(err error) bool { return errors.Is(err, netlink.ErrDumpInterrupted) })...)
}

// readRouterID takes the highest address of the loopback interface, or else of any.
func (k *kernel) readRouterID() error {
	links, err := netlink.LinkList()
	if err != nil {
		return err
	}
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_V4)
	if err != nil {
		return err
	}
	preferred, inVRF, isVRF := map[int]bool{}, map[int]bool{}, map[int]bool{}
	for _, l := range links {
		isVRF[l.Attrs().Index] = l.Type() == "vrf"
	}
	for _, l := range links {
		a := l.Attrs()
		preferred[a.Index] = a.Flags&net.FlagLoopback != 0
		inVRF[a.Index] = isVRF[a.Index] || isVRF[a.MasterIndex]
	}
	highest := map[bool]netip.Addr{}
	for _, a := range addresses {
		ip, _ := netip.AddrFromSlice(a.IP.To4())
		if class := preferred[a.LinkIndex]; !ip.IsLoopback() && !inVRF[a.LinkIndex] && highest[class].Less(ip) {
			highest[class] = ip
		}
	}
	k.routerID = highest[true]
	if !k.routerID.IsValid() {
		k.routerID = highest[false]
	}
	return nil
}
