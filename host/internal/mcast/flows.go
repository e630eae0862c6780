package mcast

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
)

// The rtnetlink families of the two multicast forwarding caches, and the
// tables that each uses for the default VRF.
var caches = []struct {
	family       uint8
	defaultTable uint32
}{{128, unix.RT_TABLE_DEFAULT}, {129, unix.RT_TABLE_MAIN}}

// ListFlows implements the service.
func (*Service) ListFlows(request *hostv1.McastListFlowsRequest, stream grpc.ServerStreamingServer[hostv1.McastListFlowsResponse]) error {
	vrf, err := links.FindVRF(request.GetVrf())
	if err != nil {
		return status.Error(codes.NotFound, err.Error())
	}
	names, err := links.Names()
	if err != nil {
		return err
	}
	var flows []*hostv1.McastFlow
	if err := readFlows(names, func(table uint32, flow *hostv1.McastFlow) {
		if table == vrf.Table && (len(request.GetGroup()) == 0 || bytes.Equal(flow.GetGroup(), request.GetGroup())) {
			flows = append(flows, flow)
		}
	}); err != nil {
		return err
	}
	for batch := range slices.Chunk(flows, 1000) {
		if err := stream.Send(&hostv1.McastListFlowsResponse{Flows: batch}); err != nil {
			return err
		}
	}
	return nil
}

// readFlows visits the kernel's entries, each with the table of its VRF. names
// gives the links their names.
func readFlows(names map[int]string, visit func(table uint32, flow *hostv1.McastFlow)) error {
	for _, cache := range caches {
		dump := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
		dump.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: cache.family}})
		err := dump.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(m []byte) bool {
			// A kernel without the family answers with all the others.
			if header := nl.DeserializeRtMsg(m); header.Family == cache.family && header.Flags&unix.RTNH_F_UNRESOLVED == 0 {
				flow, table := parseFlow(m[unix.SizeofRtMsg:], names)
				if table == cache.defaultTable {
					table = 0
				}
				visit(table, flow)
			}
			return true
		})
		if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
			return fmt.Errorf("read the multicast forwarding table: %w", err)
		}
	}
	return nil
}

func parseFlow(b []byte, names map[int]string) (flow *hostv1.McastFlow, table uint32) {
	native := binary.NativeEndian
	flow = &hostv1.McastFlow{}
	attributes, _ := nl.ParseRouteAttr(b)
	for _, a := range attributes {
		switch v := a.Value; a.Attr.Type &^ unix.NLA_F_NESTED {
		case unix.RTA_TABLE:
			table = native.Uint32(v)
		case unix.RTA_SRC:
			if source, _ := netip.AddrFromSlice(v); !source.IsUnspecified() {
				flow.Source = source.AsSlice()
			}
		case unix.RTA_DST:
			flow.Group = slices.Clone(v)
		case unix.RTA_IIF:
			flow.InLink = names[int(native.Uint32(v))]
		case unix.RTA_MULTIPATH:
			for hop := range slices.Chunk(v, unix.SizeofRtNexthop) {
				flow.OutLinks = append(flow.OutLinks, names[int(native.Uint32(hop[4:]))])
			}
		case unix.RTA_MFC_STATS:
			flow.Packets, flow.Bytes, flow.WrongLink = native.Uint64(v), native.Uint64(v[8:]), native.Uint64(v[16:])
		}
	}
	if flow.Source == nil { // See mfcctl.
		flow.OutLinks = slices.DeleteFunc(flow.OutLinks, func(name string) bool { return name == flow.InLink })
	}
	return flow, table
}

// GetRendezvousPoint implements the service.
func (s *Service) GetRendezvousPoint(ctx context.Context, request *hostv1.PimRendezvousPointRequest) (*hostv1.PimRendezvousPointResponse, error) {
	group, _ := netip.AddrFromSlice(request.GetGroup())
	if !group.IsMulticast() {
		return nil, status.Errorf(codes.InvalidArgument, "%x is not a multicast group", request.GetGroup())
	}
	vrf, err := links.FindVRF(request.GetVrf()) // The name of a device has no white space.
	if err != nil {
		return nil, status.Error(codes.NotFound, err.Error())
	}
	daemon, command := "pimd", "show ip pim "
	if group.Is6() {
		daemon, command = "pim6d", "show ipv6 pim "
	}
	if vrf.Name != "" {
		command += "vrf " + vrf.Name + " "
	}
	out, err := s.config.Show(ctx, daemon, command+"rp-info json")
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
