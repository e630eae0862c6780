package rib

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/links"
)

// A resolver looks up addresses in one view of the links.
type resolver struct {
	handle *netlink.Handle
	frr    *frr.FRR
	vrf    links.VRF
	noVRF  bool
	names  map[int]string
	// remotePEs caches zebra's answers by prefix.
	remotePEs map[string][]*hostv1.RibNextHop
}

func (s Service) newResolver(vrfName string) (*resolver, error) {
	// Listing the links also waits out the change that was last announced. The kernel
	// tells of a route's deletion, or a link's going down, before the routes are gone.
	names, err := links.Names()
	if err != nil {
		return nil, err
	}
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	vrf, err := links.FindVRF(vrfName)
	return &resolver{handle, s.FRR, vrf, err != nil, names, map[string][]*hostv1.RibNextHop{}}, nil
}

func (r *resolver) lookup(ctx context.Context, address netip.Addr) (*hostv1.RibRoute, error) {
	answer := &hostv1.RibRoute{Address: address.AsSlice()}
	if r.noVRF {
		return answer, nil
	}
	routes, err := r.handle.RouteGetWithOptions(address.AsSlice(), &netlink.RouteGetOptions{OifIndex: r.vrf.Index, FIBMatch: true})
	// The errors of no route, and of an unreachable, prohibit or blackhole one.
	for _, none := range []error{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EACCES, unix.EINVAL, unix.ENODEV} {
		if errors.Is(err, none) {
			return answer, nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("look up %s: %w", address, err)
	}
	if len(routes) == 0 || r.vrf.Table != 0 && routes[0].Table != int(r.vrf.Table) {
		return answer, nil
	}

	route := routes[0]
	answer.Prefix = route.Dst.String()
	if route.Type != unix.RTN_UNICAST {
		return answer, nil
	}
	hops := route.MultiPath
	if len(hops) == 0 {
		hops = []*netlink.NexthopInfo{{LinkIndex: route.LinkIndex, Gw: route.Gw, Via: route.Via, Encap: route.Encap, Flags: route.Flags}}
	}
	labelled := false
	for _, hop := range hops {
		if hop.Flags&unix.RTNH_F_DEAD == 0 {
			answer.NextHops = append(answer.NextHops, &hostv1.RibNextHop{Link: r.names[hop.LinkIndex], Gateway: gateway(hop)})
		}
		_, mpls := hop.Encap.(*netlink.MPLSEncap)
		labelled = labelled || mpls
	}
	if labelled && route.Protocol == unix.RTPROT_BGP {
		if pes := r.findRemotePEs(ctx, answer.Prefix, address.Is6()); len(pes) > 0 {
			answer.NextHops = pes
		}
	}
	return answer, nil
}

// gateway unmaps the IPv4 next hop that EVPN gives an IPv6 route.
func gateway(hop *netlink.NexthopInfo) net.IP {
	ip := hop.Gw
	if via, ok := hop.Via.(*netlink.Via); ok {
		ip = via.Addr
	}
	address, _ := netip.AddrFromSlice(ip)
	return address.Unmap().AsSlice()
}

// findRemotePEs asks zebra for the BGP next hops of an MPLS VPN route, as the
// kernel knows only the first hop towards them.
func (r *resolver) findRemotePEs(ctx context.Context, prefix string, ipv6 bool) []*hostv1.RibNextHop {
	if hops, ok := r.remotePEs[prefix]; ok {
		return hops
	}
	command := "show ip route "
	if ipv6 {
		command = "show ipv6 route "
	}
	if r.vrf.Name != "" {
		command += "vrf " + r.vrf.Name + " "
	}
	out, err := r.frr.Show(ctx, frr.Zebra, command+prefix+" json")
	if err == nil { // Without zebra, the kernel's next hops are the best that is known.
		r.remotePEs[prefix] = recursiveNextHops(out)
	}
	return r.remotePEs[prefix]
}

func recursiveNextHops(zebraJSON []byte) (hops []*hostv1.RibNextHop) {
	var prefixes map[string][]struct {
		Selected bool
		Nexthops []struct {
			IP        netip.Addr
			Recursive bool
		}
	}
	if json.Unmarshal(zebraJSON, &prefixes) != nil {
		return nil
	}
	for _, routes := range prefixes {
		for _, route := range routes {
			for _, hop := range route.Nexthops {
				if route.Selected && hop.Recursive && hop.IP.IsValid() {
					hops = append(hops, &hostv1.RibNextHop{Gateway: hop.IP.Unmap().AsSlice()})
				}
			}
		}
	}
	return hops
}
