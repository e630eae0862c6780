package cmcast_test

import (
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/netip"
	"sync"
	"testing"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/wire/mvpn"
	"github.com/pillion-net/pillion/wire/pim"
)

// uplink is every fake host's link between CE and PE.
const uplink = "eth1"

// A fakeHost is a host agent in memory, for IPv4 in the default VRF. The real
// one is tested in integration/cmcast.
type fakeHost struct {
	hostv1.UnimplementedLinkServiceServer
	hostv1.UnimplementedRibServiceServer
	hostv1.UnimplementedMulticastServiceServer
	// nextHop is that of every route.
	nextHop *hostv1.RibNextHop
	// address is the PIM daemon's.
	address netip.Addr
	linkUp  chan bool
	fromPIM chan *hostv1.PimPacket

	mu     sync.Mutex
	leased bool
	ports  *hostv1.McastPorts
	// entries is a PE's forwarding table, and joined what a CE's daemon was told.
	entries map[mvpn.Flow]uint32
	joined  map[mvpn.Flow]bool
	// neighbour says that the daemon has had a Hello.
	neighbour bool
	// disturbed counts entries, joins and neighbours that were removed or changed.
	disturbed int
}

func startFakeHost(t testing.TB, dir string, address netip.Addr, nextHop *hostv1.RibNextHop) *fakeHost {
	t.Helper()
	h := &fakeHost{
		nextHop: nextHop, address: address, linkUp: make(chan bool), fromPIM: make(chan *hostv1.PimPacket, 4096),
		entries: map[mvpn.Flow]uint32{}, joined: map[mvpn.Flow]bool{},
	}
	listener, err := net.Listen("unix", endpoint.Socket(dir, endpoint.Host))
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	hostv1.RegisterLinkServiceServer(server, h)
	hostv1.RegisterRibServiceServer(server, h)
	hostv1.RegisterMulticastServiceServer(server, h)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return h
}

func (h *fakeHost) is(holds func() bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return holds()
}

func (h *fakeHost) WatchLinks(_ *hostv1.WatchLinksRequest, stream grpc.ServerStreamingServer[hostv1.WatchLinksResponse]) error {
	for up := true; ; {
		links := []*hostv1.Link{
			{Name: uplink, Index: 2, Up: up, Mtu: 1500}, {Name: "eth2", Index: 3, Up: true, Vrf: "other"}, {Name: "other", Index: 4, Up: true, IsVrf: true},
		}
		if err := stream.Send(&hostv1.WatchLinksResponse{Links: links}); err != nil {
			return err
		}
		select {
		case up = <-h.linkUp:
		case <-stream.Context().Done():
			return nil
		}
	}
}

func (h *fakeHost) Lookup(_ context.Context, request *hostv1.RibLookupRequest) (*hostv1.RibRoute, error) {
	return &hostv1.RibRoute{Address: request.GetAddress(), Prefix: "10.0.0.0/8", NextHops: []*hostv1.RibNextHop{h.nextHop}}, nil
}

func (h *fakeHost) Track(stream grpc.BidiStreamingServer[hostv1.RibTrackRequest, hostv1.RibTrackResponse]) error {
	for {
		request, err := stream.Recv()
		response := &hostv1.RibTrackResponse{}
		for _, address := range request.GetAdd() {
			route, _ := h.Lookup(stream.Context(), &hostv1.RibLookupRequest{Address: address})
			response.Routes = append(response.Routes, route)
		}
		if err != nil || stream.Send(response) != nil {
			return quiet(err)
		}
	}
}

func quiet(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func flowOf(source, group []byte) (f mvpn.Flow) {
	f.Source, _ = netip.AddrFromSlice(source)
	f.Group, _ = netip.AddrFromSlice(group)
	return f
}

func (h *fakeHost) Forward(stream grpc.BidiStreamingServer[hostv1.McastForwardRequest, hostv1.McastForwardResponse]) error {
	h.mu.Lock()
	response := &hostv1.McastForwardResponse{Lease: &hostv1.McastLease{Retained: h.leased}, RetainedPorts: h.ports, Replicates: true}
	stale := maps.Clone(h.entries)
	h.leased = true
	h.mu.Unlock()
	for elsewhere := false; ; response = (&hostv1.McastForwardResponse{}) {
		request, err := stream.Recv()
		if err != nil {
			return quiet(err)
		}
		if elsewhere = elsewhere || request.GetVrf() != ""; elsewhere { // Another VRF's table is not kept.
			if err := stream.Send(response); err != nil {
				return err
			}
			continue
		}
		h.mu.Lock()
		if request.GetPorts() != nil {
			h.ports = request.GetPorts()
		}
		for _, e := range request.GetEntries() {
			flow := flowOf(e.GetSource(), e.GetGroup())
			if old := h.entries[flow]; old&^e.GetOutSlots() != 0 {
				h.disturbed++
			}
			if h.entries[flow] = e.GetOutSlots(); e.GetRemove() {
				delete(h.entries, flow)
			}
			delete(stale, flow)
		}
		if request.GetSynced() {
			h.disturbed += len(stale)
			maps.DeleteFunc(h.entries, func(f mvpn.Flow, _ uint32) bool { _, old := stale[f]; return old })
		}
		if request.GetRelease() {
			h.leased, h.ports, h.entries = false, nil, map[mvpn.Flow]uint32{}
		}
		h.mu.Unlock()
		if err := stream.Send(response); err != nil {
			return err
		}
	}
}

func (h *fakeHost) ListFlows(_ *hostv1.McastListFlowsRequest, stream grpc.ServerStreamingServer[hostv1.McastListFlowsResponse]) error {
	response := &hostv1.McastListFlowsResponse{}
	h.mu.Lock()
	for f := range h.entries {
		response.Flows = append(response.Flows, &hostv1.McastFlow{Source: f.Source.AsSlice(), Group: f.Group.AsSlice(), Packets: 42, WrongLink: 2})
	}
	h.mu.Unlock()
	return stream.Send(response)
}

func (*fakeHost) GetRendezvousPoint(context.Context, *hostv1.PimRendezvousPointRequest) (*hostv1.PimRendezvousPointResponse, error) {
	return &hostv1.PimRendezvousPointResponse{Address: []byte{10, 9, 9, 9}}, nil
}

func (h *fakeHost) packet(m pim.Message) *hostv1.PimPacket {
	return &hostv1.PimPacket{Source: h.address.AsSlice(), Message: pim.Marshal(m, h.address)}
}

func (h *fakeHost) DivertPim(stream grpc.BidiStreamingServer[hostv1.PimDivertRequest, hostv1.PimDivertResponse]) error {
	h.mu.Lock()
	response := &hostv1.PimDivertResponse{Lease: &hostv1.McastLease{Retained: h.leased}, Packets: []*hostv1.PimPacket{h.packet(&pim.Hello{Holdtime: pim.Forever})}}
	h.leased = true
	h.mu.Unlock()
	ctx, cancel := context.WithCancel(stream.Context())
	var sending sync.WaitGroup
	defer sending.Wait()
	defer cancel()
	sending.Go(func() {
		for stream.Send(response) == nil {
			select {
			case p := <-h.fromPIM:
				response = &hostv1.PimDivertResponse{Packets: []*hostv1.PimPacket{p}}
			case <-ctx.Done():
				return
			}
		}
	})
	for {
		request, err := stream.Recv()
		if err != nil {
			return quiet(err)
		}
		h.mu.Lock()
		for _, p := range request.GetPackets() {
			m, _ := pim.Parse(p.GetMessage(), flowOf(p.GetSource(), nil).Source)
			h.hear(m)
		}
		h.leased = !request.GetRelease()
		h.mu.Unlock()
	}
}

func (h *fakeHost) hear(message pim.Message) {
	switch m := message.(type) {
	case *pim.Hello:
		if h.neighbour && m.Holdtime == 0 {
			h.disturbed++
		}
		h.neighbour = m.Holdtime > 0
	case *pim.JoinPrune:
		for _, g := range m.Groups {
			for _, e := range g.Joins {
				h.joined[mvpn.Flow{Source: e.Address, Group: g.Address}] = true
			}
			for _, e := range g.Prunes {
				delete(h.joined, mvpn.Flow{Source: e.Address, Group: g.Address})
				h.disturbed++
			}
		}
	}
}
