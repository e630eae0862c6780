// Package mcast owns the host API's MulticastService: the kernel's multicast
// forwarding tables with their VXLAN tunnels, and the diversion of PIM from a
// link. It holds them on lease for a plugin, and decides nothing. A second
// process, the holder, keeps the leases while the agent is away.
package mcast

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/internal/inbound"
)

// Show runs a show command in the routing daemon of that name.
type Show func(ctx context.Context, daemon, command string) ([]byte, error)

// Config is what a Service needs of the agent.
type Config struct {
	Show   Show
	Log    *slog.Logger
	RunDir string
	// HandOver says that the holder will outlive an agent that is told to stop.
	HandOver bool
}

// Service is the MulticastService.
type Service struct {
	hostv1.UnimplementedMulticastServiceServer
	config     Config
	custody    *custody
	tables     leases[links.VRF, *table]
	diversions leases[diversionKey, *diversion]
}

// New returns a Service that holds nothing.
func New(c Config) *Service {
	s := &Service{config: c, custody: newCustody(filepath.Join(c.RunDir, "multicast.holder"))}
	s.tables.log, s.tables.holder = c.Log, s.custody
	s.diversions.log, s.diversions.holder = c.Log, s.custody
	return s
}

// Run waits for ctx to end, then hands over or removes all that the service holds.
func (s *Service) Run(ctx context.Context) error {
	<-ctx.Done()
	s.tables.stop(s.config.HandOver)
	s.diversions.stop(s.config.HandOver)
	return nil
}

// quietEOF makes a client's orderly end of a stream no error.
func quietEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// Forward implements the service.
func (s *Service) Forward(stream grpc.BidiStreamingServer[hostv1.McastForwardRequest, hostv1.McastForwardResponse]) error {
	request, err := stream.Recv()
	if err != nil {
		return quietEOF(err)
	}
	vrf, err := links.FindVRF(request.GetVrf())
	if err != nil {
		return status.Error(codes.NotFound, err.Error())
	}
	// A VRF that was made anew may have the table of the one before.
	s.tables.endWhere(func(old links.VRF) bool { return old != vrf && (old.Table == vrf.Table || old.Name == vrf.Name) })
	tenure, err := s.tables.acquire(stream.Context(), vrf, request.GetLease(), func() (*table, error) { return openTable(vrf) })
	if err != nil {
		return err
	}

	requests := inbound.Receive(tenure, stream.Recv)
	for response := (&hostv1.McastForwardResponse{Lease: tenure.describe()}); !request.GetRelease(); {
		if err := tenure.use(func(t *table) error {
			if response.Lease != nil {
				t.markStale()
				response.RetainedPorts = t.describePorts()
			}
			err := t.apply(request, tenure.deposit)
			response.Problems = t.problems()
			return err
		}); err != nil {
			return err
		}
		if err := stream.Send(response); err != nil {
			return err
		}
		select {
		case <-tenure.Done():
			return context.Cause(tenure)
		case r := <-requests:
			if r.Err != nil {
				return quietEOF(r.Err)
			}
			request, response = r.Message, &hostv1.McastForwardResponse{}
		}
	}
	return tenure.release()
}

// DivertPim implements the service.
func (s *Service) DivertPim(stream grpc.BidiStreamingServer[hostv1.PimDivertRequest, hostv1.PimDivertResponse]) error {
	request, err := stream.Recv()
	if err != nil {
		return quietEOF(err)
	}
	link, err := netlink.LinkByName(request.GetLink())
	if err != nil {
		return status.Errorf(codes.NotFound, "interface %q: %v", request.GetLink(), err)
	}
	key := diversionKey{link.Attrs().Name, link.Attrs().Index, request.GetIpv6()}
	// A link that was renamed still has the tap and filters of its old name.
	s.diversions.endWhere(func(old diversionKey) bool { return old.Index == key.Index && old.Link != key.Link })
	tenure, err := s.diversions.acquire(stream.Context(), key, request.GetLease(), func() (*diversion, error) { return openDiversion(link, key.IPv6) })
	if err != nil {
		return err
	}
	first := &hostv1.PimDivertResponse{Lease: tenure.describe()}
	if hello := tenure.lease.resource.hello.Load(); hello != nil {
		first.Packets = append(first.Packets, hello)
	}
	if err := stream.Send(first); err != nil {
		return err
	}

	requests, captured := inbound.Receive(tenure, stream.Recv), tenure.lease.resource.captured
	for {
		if request != nil {
			if err := tenure.use(func(d *diversion) error { return d.inject(request.GetPackets()) }); err != nil {
				return err
			}
			if request.GetRelease() {
				return tenure.release()
			}
		}
		select {
		case <-tenure.Done():
			return context.Cause(tenure)
		case r := <-requests:
			if request = r.Message; r.Err != nil {
				return quietEOF(r.Err)
			}
		case packet := <-captured:
			request = nil
			if err := stream.Send(&hostv1.PimDivertResponse{Packets: waiting(packet, captured)}); err != nil {
				return err
			}
		}
	}
}

// waiting returns first, and the packets that are ready behind it.
func waiting(first *hostv1.PimPacket, rest <-chan *hostv1.PimPacket) []*hostv1.PimPacket {
	const most = 32
	packets := []*hostv1.PimPacket{first}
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
