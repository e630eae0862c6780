package engine

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/nonstop"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// lookupBatch is how many addresses one stream asks about.
const lookupBatch = 10000

// A cover is the route by which the kernel forwards a network's packets, but for those that a longer prefix takes.
type cover struct {
	nonstop.Network
	gateways []nonstop.Gateway
}

// findCovers looks up each network's first address, and then the first one past any longer prefix that this finds.
func findCovers(ctx context.Context, rib hostv1.RibServiceClient, networks []nonstop.Network) (covers []cover, _ error) {
	type probe struct {
		nonstop.Network
		address netip.Addr
	}
	probes := map[string][]probe{}
	for _, n := range networks {
		address := n.Prefix.Addr()
		if address.IsUnspecified() {
			address = netip.AddrFrom4([4]byte{1, 0, 0, 0}) // The kernel takes 0.0.0.0 for itself.
		}
		probes[n.VRF] = append(probes[n.VRF], probe{n, address})
	}
	for vrf, waiting := range probes {
		for len(waiting) > 0 {
			batch := slices.Clone(waiting[:min(len(waiting), lookupBatch)])
			waiting = waiting[len(batch):]
			addresses := map[netip.Addr]*hostv1.RibRoute{}
			for _, p := range batch {
				addresses[p.address] = nil
			}
			if err := lookUp(ctx, rib, vrf, addresses); err != nil {
				return nil, fmt.Errorf("look up the routes to new networks: %w", err)
			}
			for _, p := range batch {
				route := addresses[p.address]
				found, err := netip.ParsePrefix(route.GetPrefix())
				if err != nil || found.Bits() <= p.Prefix.Bits() {
					covers = append(covers, cover{p.Network, gateways(route)})
				} else if p.address = after(found); p.Prefix.Contains(p.address) {
					waiting = append(waiting, p)
				} else {
					covers = append(covers, cover{Network: p.Network})
				}
			}
		}
	}
	return covers, nil
}

// after returns the address that follows an IPv4 prefix, which is not valid at the end of them all.
func after(p netip.Prefix) netip.Addr {
	return (ospf.IDFromAddr(p.Addr()) | ^ospf.ID(0)>>p.Bits()).Addr().Next()
}

// lookUp fills in the route to each address.
func lookUp(ctx context.Context, rib hostv1.RibServiceClient, vrf string, routes map[netip.Addr]*hostv1.RibRoute) error {
	ctx, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	stream, err := rib.Track(ctx)
	if err != nil {
		return err
	}
	request := &hostv1.RibTrackRequest{}
	if vrf != router.DefaultVRF {
		request.Vrf = vrf
	}
	for address := range routes {
		request.Add = append(request.Add, address.AsSlice())
	}
	_ = stream.Send(request) // Recv has any error.
	for missing := len(routes); missing > 0; {
		answer, err := stream.Recv()
		if err != nil {
			return err
		}
		for _, r := range answer.GetRoutes() {
			address, _ := netip.AddrFromSlice(r.GetAddress())
			if known, asked := routes[address]; asked && known == nil {
				routes[address], missing = r, missing-1
			}
		}
	}
	return nil
}

func gateways(r *hostv1.RibRoute) (found []nonstop.Gateway) {
	for _, hop := range r.GetNextHops() {
		address, _ := netip.AddrFromSlice(hop.GetGateway())
		found = append(found, nonstop.Gateway{Link: hop.GetLink(), Address: address})
	}
	return found
}
