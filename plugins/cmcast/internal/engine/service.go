package engine

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/grpcstream"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// service is the CmcastService.
type service struct {
	cmcastv1.UnimplementedCmcastServiceServer
	engine *Engine
}

// inEngine runs f in the engine, once it is known to be enabled and to have the VRF.
// An empty VRF stands for all.
func (s service) inEngine(ctx context.Context, vrf string, f func(e *Engine, vrfs []string) error) (err error) {
	e := s.engine
	callErr := e.call(ctx, func() {
		var vrfs []string
		for _, v := range e.config.VRFs {
			vrfs = append(vrfs, v.Name)
		}
		switch {
		case e.config.Role == config.Off:
			err = status.Error(codes.FailedPrecondition, "cmcast is not enabled; configure it, then run `pillion set /cmcast/config/enabled true`")
		case vrf == "":
			err = f(e, vrfs)
		case slices.Contains(vrfs, vrf):
			err = f(e, []string{vrf})
		default:
			err = status.Errorf(codes.NotFound, "cmcast has no VRF %q; it has %q", vrf, vrfs)
		}
	})
	if callErr != nil {
		return status.Error(codes.Unavailable, callErr.Error())
	}
	return err
}

// parseGroup takes "" as all groups, the zero Addr.
func parseGroup(text string) (netip.Addr, error) {
	group, err := netip.ParseAddr(text)
	if text != "" && (err != nil || !group.IsMulticast() || group.Zone() != "") {
		return group, status.Errorf(codes.InvalidArgument, "%q is not a multicast group, such as 232.1.1.1 or ff3e::8000:1", text)
	}
	return group.Unmap(), nil
}

// text writes the zero Addr as "".
func text(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

func texts[T interface{ String() string }](items []T) (list []string) {
	for _, item := range items {
		list = append(list, item.String())
	}
	return list
}

// ListPeers implements the service.
func (s service) ListPeers(ctx context.Context, request *cmcastv1.ListPeersRequest) (*cmcastv1.ListPeersResponse, error) {
	response := &cmcastv1.ListPeersResponse{}
	return response, s.inEngine(ctx, request.GetVrf(), func(e *Engine, _ []string) error {
		report := e.report(time.Now())
		for _, vrf := range report.VRFs {
			for _, u := range vrf.Unusable {
				if request.GetVrf() == "" || request.GetVrf() == vrf.Name {
					response.UnusableTunnels = append(response.UnusableTunnels, &cmcastv1.UnusableTunnel{Vrf: vrf.Name, Pe: u.PE.String(), Tunnel: string(u.Tunnel)})
				}
			}
		}
		for _, p := range report.Peers {
			if request.GetVrf() != "" && p.VRF != request.GetVrf() {
				continue
			}
			peer := &cmcastv1.Peer{
				Vrf: p.VRF, Address: p.Address.String(), As: p.AS, Interface: p.Interface, State: p.State.String(),
				Families: texts(p.Active), MissingFamilies: texts(p.Missing), Restarting: p.Restarting,
				RoutesReceived: uint32(p.Received), RoutesSent: uint32(p.Sent), LastError: p.LastError,
				RouteTargetConstraint: p.Constrained, RouteTargetsReceived: uint32(p.Memberships), UnicastVpn: p.Unicast, UnicastRoutesReceived: uint32(p.UnicastRoutes),
			}
			if !p.Since.IsZero() {
				peer.Seconds = uint32(time.Since(p.Since).Seconds())
			}
			response.Peers = append(response.Peers, peer)
		}
		return nil
	})
}

// ResetPeer implements the service.
func (s service) ResetPeer(ctx context.Context, request *cmcastv1.ResetPeerRequest) (*cmcastv1.ResetPeerResponse, error) {
	address, _ := netip.ParseAddr(request.GetAddress())
	return &cmcastv1.ResetPeerResponse{}, s.inEngine(ctx, request.GetVrf(), func(e *Engine, _ []string) error {
		var found []bgp.PeerID
		for id, p := range e.peers {
			if id.Address == address && (request.GetVrf() == "" || id.VRF == config.Device(request.GetVrf())) && p.idleReason == "" {
				found = append(found, id)
			}
		}
		// No VRF names a core peer, so it goes before any CE with its address.
		if core := (bgp.PeerID{Address: address}); request.GetVrf() == "" && slices.Contains(found, core) && e.peers[core].IsCore() {
			found = []bgp.PeerID{core}
		}
		switch {
		case len(found) == 0:
			return status.Errorf(codes.NotFound, "no peer that can have a session has the address %q; see `pillion cmcast peers`", request.GetAddress())
		case len(found) > 1:
			return status.Errorf(codes.InvalidArgument, "several VRFs have a peer %s; name one with --vrf", address)
		case !request.GetSoft():
			e.speaker.Reset(found[0])
		default:
			if err := e.speaker.Refresh(found[0]); err != nil {
				return status.Error(codes.FailedPrecondition, err.Error())
			}
		}
		return nil
	})
}

// ListRoutes implements the service.
func (s service) ListRoutes(request *cmcastv1.ListRoutesRequest, stream grpc.ServerStreamingServer[cmcastv1.ListRoutesResponse]) error {
	group, err := parseGroup(request.GetGroup())
	if err != nil {
		return err
	}
	var routes []listedRoute
	if err := s.inEngine(stream.Context(), request.GetVrf(), func(e *Engine, _ []string) error {
		routes = e.listRoutes(request.GetVrf(), group)
		return nil
	}); err != nil {
		return err
	}
	slices.SortFunc(routes, listedRoute.compare)
	for batch := range slices.Chunk(routes, batchSize) {
		response := &cmcastv1.ListRoutesResponse{}
		for _, r := range batch {
			response.Routes = append(response.Routes, r.proto())
		}
		if err := stream.Send(response); err != nil {
			return err
		}
	}
	return nil
}

// ListFlows implements the service.
func (s service) ListFlows(request *cmcastv1.ListFlowsRequest, stream grpc.ServerStreamingServer[cmcastv1.ListFlowsResponse]) error {
	group, err := parseGroup(request.GetGroup())
	if err != nil {
		return err
	}
	var tables []flowTable
	if err := s.inEngine(stream.Context(), request.GetVrf(), func(e *Engine, vrfs []string) error {
		for _, vrf := range vrfs {
			tables = append(tables, e.listFlows(vrf, group))
		}
		return nil
	}); err != nil {
		return err
	}
	for _, t := range tables {
		if len(t.flows) == 0 {
			continue
		}
		kernel, err := s.kernelFlows(stream.Context(), t.vrf, group)
		if err != nil {
			return status.Errorf(status.Code(err), "read the counters of VRF %s: %s", t.vrf, describe(err))
		}
		for batch := range slices.Chunk(t.merge(kernel), batchSize) {
			if err := stream.Send(&cmcastv1.ListFlowsResponse{Flows: batch}); err != nil {
				return err
			}
		}
	}
	return nil
}

// kernelFlows reads a VRF's forwarding table from the host.
func (s service) kernelFlows(ctx context.Context, vrf string, group netip.Addr) (map[mvpn.Flow]*hostv1.McastFlow, error) {
	all, err := grpcstream.ReadAll(s.engine.multicast.ListFlows(ctx, &hostv1.McastListFlowsRequest{Vrf: config.Device(vrf), Group: group.AsSlice()}))
	flows := map[mvpn.Flow]*hostv1.McastFlow{}
	for _, f := range all.GetFlows() {
		flows[mvpn.Flow{Source: addressOf(f.GetSource()), Group: addressOf(f.GetGroup())}] = f
	}
	return flows, err
}

// addressOf reads an address of the host API, and returns the zero Addr for none.
func addressOf(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a
}
