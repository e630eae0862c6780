package ospfrestart

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/host/internal/ospfstate"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	// fenceLease is how long the fence outlasts a hung agent, and the stand-in a silent plugin.
	fenceLease = 3 * time.Second
	// maxReadyLease bounds a lease of KeepReady.
	maxReadyLease = time.Minute
	// resetPause is the time between the Hellos that reset the adjacencies, of which a link may lose one.
	resetPause, resetHellos = 20 * time.Millisecond, 3
	// packetBatchBytes keeps a message well under gRPC's limit.
	packetBatchBytes = 64 << 10
)

type standInStream = grpc.BidiStreamingServer[hostv1.OspfStandInRequest, hostv1.OspfStandInResponse]

// A fenceTrial finds out beforehand whether the kernel can put a fence up.
type fenceTrial struct {
	mu    sync.Mutex
	err   error
	tried time.Time
}

func (t *fenceTrial) result() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.tried.IsZero() || t.err != nil && time.Since(t.tried) > trialRetry {
		var fence *linux.OSPFFence
		fence, t.err = linux.OpenOSPFFence(func(linux.Datagram) {})
		if t.tried = time.Now(); t.err == nil {
			fence.Close()
		}
	}
	return t.err
}

// KeepReady is that call of the host API.
func (s *Service) KeepReady(_ context.Context, req *hostv1.OspfKeepReadyRequest) (*hostv1.OspfKeepReadyResponse, error) {
	lease := req.GetLease().AsDuration()
	if lease <= 0 || lease > maxReadyLease {
		return nil, status.Errorf(codes.InvalidArgument, "a lease lasts up to %v, not %v", maxReadyLease, lease)
	}
	s.observer.KeepReady(time.Now().Add(lease), s.fenceTrial.result())
	return &hostv1.OspfKeepReadyResponse{}, nil
}

// A standIn is one call of StandIn.
type standIn struct {
	*Service
	*ospfstate.StandIn
	stream standInStream
	fence  *linux.OSPFFence
	// daemons has each change of the fenced ospfd.
	daemons chan *hostv1.OspfFencedDaemon
}

// StandIn is that call of the host API.
func (s *Service) StandIn(stream standInStream) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	_, wanted := s.observer.LastRunning()
	packets, snapshot, err := s.observer.BeginStandIn(first.GetRun())
	if err != nil {
		return failed(err)
	}
	defer packets.End()
	fence, err := linux.OpenOSPFFence(packets.Diverted)
	if err != nil {
		return failed(err)
	}
	defer fence.Close()
	if err := fence.Set(s.observer.Links(), fenceLease); err != nil {
		return failed(err)
	}
	s.log.Info("standing in")

	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	si := &standIn{Service: s, StandIn: packets, stream: stream, fence: fence, daemons: make(chan *hostv1.OspfFencedDaemon)}
	// The next two may block on the stream, which ends only when this returns.
	requests := make(chan *hostv1.OspfStandInRequest)
	go si.receive(ctx, requests)
	go si.send(ctx, snapshot, first.GetRun())
	go si.followDaemons(ctx, first.GetRun(), wanted)

	err = si.serve(requests)
	if err != nil {
		s.log.Warn("resetting the adjacencies", "reason", err)
		si.giveUp()
	} else {
		s.log.Info("stepping aside")
	}
	// Closing takes longer to have its effect.
	if err = errors.Join(err, fence.Set(nil, 0)); err != nil {
		return status.Error(codes.Aborted, err.Error())
	}
	return nil
}

// serve returns nil when the plugin steps aside.
func (si *standIn) serve(requests <-chan *hostv1.OspfStandInRequest) error {
	renewal := time.NewTicker(filterRenewal)
	defer renewal.Stop()
	heard, renewed := time.Now(), time.Now()
	for {
		var request *hostv1.OspfStandInRequest
		select {
		case <-renewal.C:
		case request = <-requests:
			if request == nil {
				return errors.New("the plugin has ended the stand-in")
			}
			heard = time.Now()
		}
		switch {
		case time.Since(renewed) >= fenceLease:
			return errors.New("the fence has lapsed, as the host agent did not run for a time")
		case time.Since(heard) >= fenceLease:
			return errors.New("the plugin has fallen silent")
		case time.Since(renewed) >= filterRenewal:
			renewed = time.Now()
			if err := si.fence.Set(si.observer.Links(), fenceLease); err != nil {
				return err
			}
		}
		for _, p := range request.GetPackets() {
			if err := si.Send(p); err != nil {
				return err
			}
		}
		if request.GetStepAside() {
			return nil
		}
	}
}

// giveUp leaves the router as it would be without Pillion.
func (si *standIn) giveUp() {
	for range resetHellos {
		si.ResetAdjacencies()
		time.Sleep(resetPause)
	}
	if err := si.disarm(); err != nil {
		si.log.Warn("the next ospfd may start in restarting mode", "error", err)
	}
}

func (si *standIn) receive(ctx context.Context, requests chan<- *hostv1.OspfStandInRequest) {
	defer close(requests)
	for {
		request, err := si.stream.Recv()
		if err != nil {
			return
		}
		select {
		case requests <- request:
		case <-ctx.Done():
			return
		}
	}
}

// send ends at the stream's first error, which receive meets too.
func (si *standIn) send(ctx context.Context, snapshot *ospfstate.Snapshot, replaced uint64) {
	first := &hostv1.OspfStandInResponse{Interfaces: snapshot.Interfaces, Daemon: &hostv1.OspfFencedDaemon{}}
	if si.frr.Runs()[si.daemon] == replaced {
		first.Daemon.Run = replaced
	}
	if si.stream.Send(first) != nil {
		return
	}
	for lsas := range snapshot.Batches {
		if ctx.Err() != nil || si.stream.Send(&hostv1.OspfStandInResponse{Lsas: lsas}) != nil {
			return
		}
	}
	for r := (&hostv1.OspfStandInResponse{Synced: true}); ctx.Err() == nil && si.stream.Send(r) == nil; {
		r = &hostv1.OspfStandInResponse{}
		select {
		case <-ctx.Done():
		case r.Daemon = <-si.daemons:
		case p := <-si.Packets():
			r.Packets = append(r.Packets, p)
			for size := 0; size < packetBatchBytes && len(si.Packets()) > 0; size += len(p.GetBody()) {
				p = <-si.Packets()
				r.Packets = append(r.Packets, p)
			}
		}
	}
}

// followDaemons admits each ospfd once it is ready: one that hung when it answers, and a new one when it has its configuration.
func (si *standIn) followDaemons(ctx context.Context, replaced uint64, wanted ospfstate.Configuration) {
	report := func(run uint64, ready bool) {
		select {
		case si.daemons <- &hostv1.OspfFencedDaemon{Run: run, Ready: ready}:
		case <-ctx.Done():
		}
	}
	for ctx.Err() == nil {
		d, changed := si.frr.Daemon(si.daemon)
		if d == nil {
			report(0, false)
			_ = wait.SleepUnless(ctx, time.Minute, changed)
			continue
		}
		report(d.Run(), false)
		if awaitReady(ctx, d, d.Run() == replaced, wanted) {
			si.Admit(d.Run())
			report(d.Run(), true)
		}
		select {
		case <-ctx.Done():
		case <-d.Ended():
			si.Admit(0)
		}
	}
}

// awaitReady returns false if the daemon ends first.
func awaitReady(ctx context.Context, d *frr.Daemon, woken bool, wanted ospfstate.Configuration) bool {
	var l loading
	for ctx.Err() == nil {
		select {
		case <-d.Ended():
			return false
		default:
		}
		if woken {
			if _, err := d.Version(ctx); err == nil {
				return true
			}
		} else if l.poll(ctx, d, wanted) {
			return true
		}
		_ = wait.SleepUnless(ctx, loadPoll, d.Ended())
	}
	return false
}
