package engine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/nonstop"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// heartbeat is the longest pause between two messages of a stand-in to the host.
	heartbeat = 500 * time.Millisecond
	// messageBytes keeps a message well under gRPC's limit.
	messageBytes = 64 << 10
	// gcPercent is low, as a stand-in's LSDB is most of the heap, and has no pointer for a collection to follow.
	gcPercent = 20
)

type standInStream = grpc.BidiStreamingClient[hostv1.OspfStandInRequest, hostv1.OspfStandInResponse]

// A standIn joins a nonstop.Machine to the host. It has a goroutine of its own, as its Hellos must not wait for the engine.
type standIn struct {
	host hostv1.OspfRestartServiceClient
	rib  hostv1.RibServiceClient
	// The engine writes progress and stop, and reads state.
	progress atomic.Int32
	stop     chan string
	state    atomic.Pointer[restart.StandInState]

	machine *nonstop.Machine // nil until the host has described the interfaces
	stream  standInStream
	sent    time.Time
}

// keepReady renews the host's readiness to stand in.
func (e *engine) keepReady(ctx context.Context, p *protocol) {
	if !p.restarter.WantsReady() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, hostTimeout)
	defer cancel()
	_, err := e.host.KeepReady(ctx, &hostv1.OspfKeepReadyRequest{Lease: durationpb.New(readyLease)})
	if code := status.Code(err); code != codes.Unavailable && code != codes.DeadlineExceeded {
		p.restarter.SetReadyProblem(status.Convert(err).Message())
	}
}

// followStandIn passes the news between a stand-in and the restarter.
func (e *engine) followStandIn(p *protocol) {
	if p.standIn == nil {
		return
	}
	state := *p.standIn.state.Load()
	p.standIn.progress.Store(int32(p.restarter.DaemonProgress()))
	p.restarter.SetStandIn(state)
	if state.Phase == nonstop.SteppedAside {
		e.reportOf(p, strings.TrimSuffix("stepped aside: "+cmp.Or(state.Reason, state.Changes), ": "))
	}
	if state.Phase >= nonstop.SteppedAside || state.HostFailed {
		p.standIn = nil
	}
}

// beginStandIn returns one that is at work until it ends by itself, or life does.
func (e *engine) beginStandIn(life context.Context, run router.Run) *standIn {
	s := &standIn{host: e.host, rib: hostv1.NewRibServiceClient(e.plugin.Host()), stop: make(chan string, 1)}
	s.state.Store(&restart.StandInState{})
	e.standIns.Go(func() {
		if os.Getenv("GOGC") == "" {
			defer debug.SetGCPercent(debug.SetGCPercent(gcPercent))
		}
		ctx, cancel := context.WithCancel(life)
		defer cancel() // Unless the machine has stepped aside, the host then resets the adjacencies.
		err := s.run(ctx, run)
		state := *s.state.Load()
		if err != nil {
			state.HostFailed, state.Reason = true, "the host agent did not stand in: "+status.Convert(err).Message()
		} else {
			state.Phase, state.Reason, state.Changes = s.machine.Phase(), s.machine.Reason(), s.machine.Changes()
		}
		s.state.Store(&state)
	})
	return s
}

// run returns nil when the machine has ended.
func (s *standIn) run(ctx context.Context, run router.Run) (err error) {
	if s.stream, err = s.host.StandIn(ctx); err != nil {
		return err
	}
	_ = s.stream.Send(&hostv1.OspfStandInRequest{Run: uint64(run)}) // Recv has any error.
	first, err := s.stream.Recv()
	if err != nil {
		return err
	}
	if s.machine, err = nonstop.New(time.Now(), run, decodeFencedInterfaces(first.GetInterfaces())); err != nil {
		return err
	}
	s.apply(first)

	messages, covers, failed := make(chan *hostv1.OspfStandInResponse), make(chan []cover), make(chan error, 2)
	go func() { failed <- receiveAll(ctx, s.stream, messages) }()
	tick := time.NewTicker(nonstop.Tick)
	defer tick.Stop()
	for lookingUp := false; ; {
		s.machine.SetProgress(nonstop.Progress(s.progress.Load()))
		s.send(s.machine.Step(time.Now()))
		switch phase := s.machine.Phase(); phase {
		case nonstop.GaveUp:
			return nil
		case nonstop.SteppedAside:
			return awaitEnd(messages, failed)
		case s.state.Load().Phase:
		default:
			s.state.Store(&restart.StandInState{Phase: phase})
		}
		if !lookingUp {
			lookingUp = s.lookUp(ctx, covers, failed)
		}
		select {
		case <-tick.C:
		case m := <-messages:
			s.apply(m)
		case found := <-covers:
			lookingUp = false
			for _, c := range found {
				s.machine.SetCover(c.Network, c.gateways)
			}
		case reason := <-s.stop:
			s.machine.Stop(reason)
		case err := <-failed:
			return err
		}
	}
}

// lookUp begins to find the covers that the machine wants, if it wants any.
func (s *standIn) lookUp(ctx context.Context, covers chan<- []cover, failed chan<- error) (begun bool) {
	networks := s.machine.Unknown()
	if len(networks) == 0 {
		return false
	}
	go func() {
		found, err := findCovers(ctx, s.rib, networks)
		if err != nil {
			failed <- err
			return
		}
		select {
		case covers <- found:
		case <-ctx.Done():
		}
	}()
	return true
}

func receiveAll(ctx context.Context, stream standInStream, messages chan<- *hostv1.OspfStandInResponse) error {
	for {
		m, err := stream.Recv()
		if err != nil {
			return err
		}
		select {
		case messages <- m:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// awaitEnd returns nil once the host has lifted the fence.
func awaitEnd(messages <-chan *hostv1.OspfStandInResponse, failed <-chan error) error {
	for {
		select {
		case <-messages:
		case err := <-failed:
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}
	}
}

func (s *standIn) apply(m *hostv1.OspfStandInResponse) {
	now := time.Now()
	for _, l := range m.GetLsas() {
		s.machine.Load(nonstop.StoredLSA{
			Scope: router.Scope{VRF: l.GetLsa().GetVrf(), Area: ospf.ID(l.GetLsa().GetArea())}, LSA: l.GetLsa().GetLsa(),
			Recent: l.GetRecent(), Changed: l.GetChanged(), Before: l.GetBefore(),
		})
	}
	if m.GetSynced() {
		s.machine.Loaded()
	}
	if d := m.GetDaemon(); d != nil {
		s.machine.SetDaemon(now, router.Run(d.GetRun()), d.GetReady())
	}
	for _, p := range m.GetPackets() {
		s.machine.Receive(now, nonstop.Packet{
			DaemonSide: p.GetDaemonSide(), Interface: int(p.GetInterface()), Address: ospf.ID(p.GetAddress()).Addr(),
			Type: ospf.PacketType(p.GetType()), Body: p.GetBody(), Lead: p.Lead,
		})
	}
}

// send leaves any error to Recv.
func (s *standIn) send(packets []nonstop.Packet) {
	request, size := &hostv1.OspfStandInRequest{}, 0
	for _, p := range packets {
		if size > messageBytes {
			_ = s.stream.Send(request)
			request, size = &hostv1.OspfStandInRequest{}, 0
		}
		size += len(p.Body)
		request.Packets = append(request.Packets, &hostv1.OspfPacket{
			DaemonSide: p.DaemonSide, Interface: uint32(p.Interface), Address: uint32(ospf.IDFromAddr(p.Address)), Type: uint32(p.Type), Body: p.Body,
		})
	}
	request.StepAside = s.machine.Phase() == nonstop.SteppedAside
	if len(packets) > 0 || request.GetStepAside() || time.Since(s.sent) > heartbeat {
		_, s.sent = s.stream.Send(request), time.Now()
	}
}

func decodeFencedInterfaces(given []*hostv1.OspfFencedInterface) (interfaces []nonstop.Interface) {
	for _, p := range given {
		i := nonstop.Interface{
			ID:       router.InterfaceID{Name: p.GetId().GetName(), Address: ospf.ID(p.GetId().GetAddress()).Addr()},
			Scope:    router.Scope{VRF: p.GetVrf(), Area: ospf.ID(p.GetArea())},
			RouterID: ospf.ID(p.GetRouterId()), Type: router.NetworkType(p.GetNetworkType()), Index: p.GetIndex(), MTU: int(p.GetMtu()),
			Retransmit: p.GetRetransmitInterval().AsDuration(), Hello: p.GetHello(), UnicastHellos: p.GetUnicastHellos(),
		}
		for _, n := range p.GetNeighbors() {
			i.Neighbors = append(i.Neighbors, nonstop.Neighbor{
				RouterID: ospf.ID(n.GetRouterId()), Address: ospf.ID(n.GetAddress()).Addr(), Adjacent: n.GetAdjacent(),
				Options: ospf.Options(n.GetOptions()), Hello: n.GetHello(), Heard: time.Now().Add(-n.GetHelloAge().AsDuration()),
			})
		}
		interfaces = append(interfaces, i)
	}
	return interfaces
}
