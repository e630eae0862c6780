package mcast

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/links"
)

// GetRendezvousPoint implements the service.
func (s *Service) GetRendezvousPoint(ctx context.Context, request *hostv1.PimRendezvousPointRequest) (*hostv1.PimRendezvousPointResponse, error) {
	group, _ := netip.AddrFromSlice(request.GetGroup())
	if !group.IsMulticast() {
		return nil, status.Errorf(codes.InvalidArgument, "%x is not a multicast group", request.GetGroup())
	}
	vrf, err := links.FindVRF(request.GetVrf()) // The name of a device has no white space.
	if err != nil {
		return nil, err
	}
	daemon, command := frr.Name("pimd"), "show ip pim "
	if group.Is6() {
		daemon, command = "pim6d", "show ipv6 pim "
	}
	if vrf.Name != "" {
		command += "vrf " + vrf.Name + " "
	}
	out, err := s.frr.Show(ctx, daemon, command+"rp-info json")
	if err != nil {
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	rp, err := bestRP(out, group)
	if err != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "%s: %v", daemon, err)
	}
	return &hostv1.PimRendezvousPointResponse{Address: rp.AsSlice()}, nil
}

// bestRP picks, from pimd's JSON, the RP whose range matches group most closely.
func bestRP(rpInfo []byte, group netip.Addr) (best netip.Addr, _ error) {
	var rps map[netip.Addr][]struct {
		Group      netip.Prefix
		PrefixList string
	}
	if err := json.Unmarshal(rpInfo, &rps); err != nil {
		return best, fmt.Errorf("read its RPs: %w", err)
	}
	longest := -1
	for rp, ranges := range rps {
		for _, r := range ranges {
			if r.PrefixList != "" {
				return best, fmt.Errorf("the prefix list %s decides; see `show ip pim rp-info`", r.PrefixList)
			}
			if r.Group.Contains(group) && r.Group.Bits() > longest {
				best, longest = rp, r.Group.Bits()
			}
		}
	}
	return best, nil
}
