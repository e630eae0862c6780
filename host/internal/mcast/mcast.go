// Package mcast is the host API's MulticastService. It holds forwarding tables (package forward)
// and PIM diversions (package divert) on lease for a plugin, and decides nothing. Package leases
// keeps the terms, and package holder keeps the state while the agent is away.
//
// Each call runs on its gRPC goroutine, and blocks on the kernel, the holder or pimd.
// Tables and diversions have separate locks, so a large table does not hold up PIM.
package mcast

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/host/internal/mcast/divert"
	"github.com/pillion-net/pillion/host/internal/mcast/forward"
	"github.com/pillion-net/pillion/host/internal/mcast/holder"
	"github.com/pillion-net/pillion/host/internal/mcast/leases"
	"github.com/pillion-net/pillion/internal/inbound"
)

// Service is the MulticastService.
type Service struct {
	hostv1.UnimplementedMulticastServiceServer
	frr        *frr.FRR
	handOver   bool
	holder     *holder.Client
	tables     leases.Set[links.VRF, *forward.Table]
	diversions leases.Set[divert.Key, *divert.Diversion]
}

// New returns a Service that holds nothing. handOver says that the holder will outlive an agent that is told to stop.
func New(router *frr.FRR, runDir string, handOver bool, log *slog.Logger) *Service {
	s := &Service{frr: router, handOver: handOver, holder: holder.NewClient(filepath.Join(runDir, "multicast.holder"))}
	s.tables.Log, s.tables.Holder = log, s.holder
	s.tables.Save = func(t *forward.Table) (r holder.Record) {
		r.Table, r.Files = t.Save()
		return r
	}
	s.diversions.Log, s.diversions.Holder = log, s.holder
	s.diversions.Save = func(d *divert.Diversion) (r holder.Record) {
		r.Diversion, r.Files = d.Save()
		return r
	}
	return s
}

// Adopt carries on with the leases of an earlier agent, undisturbed, and removes
// whatever else that agent left. Call it before serving.
func (s *Service) Adopt() error {
	records, err := s.holder.List()
	var tables []*forward.Table
	var diversions []*divert.State
	for _, r := range records {
		switch term := r.Until.Remaining(); {
		case term == 0 || r.Table != nil && r.Table.Changing:
			err = errors.Join(err, r.End())
			s.holder.Drop(r.ID)
		case r.Table != nil:
			vrf, t := r.Table.Restore(r.Files)
			tables = append(tables, t)
			// Deferred, so that the lease cannot end before the table has its entries.
			defer s.tables.Adopt(vrf, t, r.ID, r.Owner, term)
		default:
			key, d := r.Diversion.Restore(r.Files)
			go d.Capture()
			diversions = append(diversions, r.Diversion)
			s.diversions.Adopt(key, d, r.ID, r.Owner, term)
		}
	}
	return errors.Join(err, forward.Adopt(tables), divert.RemoveLeftovers(diversions))
}

// Run waits for ctx to end, then hands over or removes all that the service holds.
func (s *Service) Run(ctx context.Context) error {
	<-ctx.Done()
	s.tables.Stop(s.handOver)
	s.diversions.Stop(s.handOver)
	return nil
}

// ignoreEOF makes a client's orderly end of a stream no error.
func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// Forward implements the service.
func (s *Service) Forward(stream grpc.BidiStreamingServer[hostv1.McastForwardRequest, hostv1.McastForwardResponse]) error {
	request, err := stream.Recv()
	if err != nil {
		return ignoreEOF(err)
	}
	vrf, err := links.FindVRF(request.GetVrf())
	if err != nil {
		return err
	}
	// A VRF that was made anew may have the table of the one before.
	s.tables.EndWhere(func(old links.VRF) bool { return old != vrf && (old.Table == vrf.Table || old.Name == vrf.Name) })
	handle, err := s.tables.Acquire(stream.Context(), vrf, request.GetLease(), func() (*forward.Table, error) { return forward.Open(vrf) })
	if err != nil {
		return err
	}

	requests, arrivals := inbound.Receive(handle, stream.Recv), handle.Resource.Arrivals()
	response := &hostv1.McastForwardResponse{Lease: handle.Lease, Replicates: forward.CanReplicate()}
	for !request.GetRelease() {
		if request != nil {
			if err := handle.Use(func(t *forward.Table) error {
				if response.Lease != nil {
					t.MarkStale()
					response.RetainedPorts, response.ReportsArrivals = t.Ports(), t.EnableArrivals()
				}
				err := t.Apply(request, handle.Checkpoint)
				response.Problems = t.Problems()
				return err
			}); err != nil {
				return err
			}
		}
		if err := stream.Send(response); err != nil {
			return err
		}
		select {
		case <-handle.Done():
			return context.Cause(handle)
		case r := <-requests:
			if r.Err != nil {
				return ignoreEOF(r.Err)
			}
			request, response = r.Message, &hostv1.McastForwardResponse{}
		case first := <-arrivals:
			request, response = nil, &hostv1.McastForwardResponse{Arrivals: batch(first, arrivals), Problems: response.GetProblems()}
		}
	}
	return handle.Release()
}

// ListFlows implements the service.
func (*Service) ListFlows(request *hostv1.McastListFlowsRequest, stream grpc.ServerStreamingServer[hostv1.McastListFlowsResponse]) error {
	vrf, err := links.FindVRF(request.GetVrf())
	if err != nil {
		return err
	}
	flows, err := forward.Flows(vrf, request.GetGroup())
	if err != nil {
		return err
	}
	for chunk := range slices.Chunk(flows, 1000) {
		if err := stream.Send(&hostv1.McastListFlowsResponse{Flows: chunk}); err != nil {
			return err
		}
	}
	return nil
}

// DivertPim implements the service.
func (s *Service) DivertPim(stream grpc.BidiStreamingServer[hostv1.PimDivertRequest, hostv1.PimDivertResponse]) error {
	request, err := stream.Recv()
	if err != nil {
		return ignoreEOF(err)
	}
	link, err := netlink.LinkByName(request.GetLink())
	if err != nil {
		return status.Errorf(codes.NotFound, "interface %q: %v", request.GetLink(), err)
	}
	key := divert.Key{Link: link.Attrs().Name, Index: link.Attrs().Index, IPv6: request.GetIpv6()}
	// A link that was renamed still has the tap and filters of its old name.
	s.diversions.EndWhere(func(old divert.Key) bool { return old.Index == key.Index && old.Link != key.Link })
	handle, err := s.diversions.Acquire(stream.Context(), key, request.GetLease(), func() (*divert.Diversion, error) { return divert.Open(link, key.IPv6) })
	if err != nil {
		return err
	}
	first := &hostv1.PimDivertResponse{Lease: handle.Lease}
	if hello := handle.Resource.LastHello.Load(); hello != nil {
		first.Packets = append(first.Packets, hello)
	}
	if err := stream.Send(first); err != nil {
		return err
	}

	requests, captured := inbound.Receive(handle, stream.Recv), handle.Resource.Captured
	for {
		if request != nil {
			if err := handle.Use(func(d *divert.Diversion) error { return d.Inject(request.GetPackets()) }); err != nil {
				return err
			}
			if request.GetRelease() {
				return handle.Release()
			}
		}
		select {
		case <-handle.Done():
			return context.Cause(handle)
		case r := <-requests:
			if r.Err != nil {
				return ignoreEOF(r.Err)
			}
			request = r.Message
		case packet := <-captured:
			request = nil
			if err := stream.Send(&hostv1.PimDivertResponse{Packets: batch(packet, captured)}); err != nil {
				return err
			}
		}
	}
}

// batch returns first, and the packets that are ready behind it.
func batch[T any](first T, rest <-chan T) []T {
	const most = 32
	packets := []T{first}
	for len(packets) < most {
		select {
		case p := <-rest:
			packets = append(packets, p)
		default:
			return packets
		}
	}
	return packets
}
