// Package bfdhold is the host API's BfdService. It keeps the peers' single-hop BFD sessions
// Up while a restart has taken them from bfdd, and hands them back (see standIn).
//
// It follows the retain Keeper: it guards the sessions while there are shadows, and holds
// them while routes are held or a daemon is awaited.
//
// The goroutine of [Holder.Run] owns the sessions and sends their packets, so it blocks on nothing.
// One more goroutine asks bfdd, one renews the filter, and one reads the filter's packets.
// Others come and go to change a daemon's `bfd` lines (see daemons.go).
package bfdhold

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/host/internal/retain"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	// filterLease is how long a hung agent keeps bfdd's packets from the wire.
	filterLease, filterRenewal = 3 * time.Second, time.Second
	// steadyPoll is lengthened by pollPerSession, as bfdd describes each in every poll.
	steadyPoll, pollPerSession, restartPoll = time.Second, 10 * time.Millisecond, 100 * time.Millisecond
	// sendTick is a tenth of the shortest interval that is covered.
	sendTick = ShortestInterval / 10
	// reopenAfter is the pause after the filter could not be set up.
	reopenAfter = 5 * time.Second
)

// ShortestInterval is that of the fastest session that the agent can be relied on to hold.
const ShortestInterval = 100 * time.Millisecond

// A Holder implements hostv1.BfdServiceServer.
type Holder struct {
	hostv1.UnimplementedBfdServiceServer
	frr    *frr.FRR
	keeper *retain.Keeper
	log    *slog.Logger

	problem atomic.Pointer[error]

	mu      sync.Mutex
	status  *hostv1.BfdWatchResponse
	changed chan struct{}
}

// New returns a Holder, which does nothing while the Keeper has no shadows or bfdd does not run.
func New(f *frr.FRR, k *retain.Keeper, log *slog.Logger) *Holder {
	return &Holder{frr: f, keeper: k, log: log, status: &hostv1.BfdWatchResponse{}, changed: make(chan struct{})}
}

// Problem returns why no session could be held now, or nil.
func (h *Holder) Problem() error {
	if err := h.problem.Load(); err != nil {
		return *err
	}
	return nil
}

// Run guards the sessions until ctx ends.
func (h *Holder) Run(ctx context.Context) error {
	sessions := newStandIn()
	for ctx.Err() == nil {
		bfdd, daemonsChanged := h.frr.Daemon(frr.Bfdd)
		if bfdd == nil || !h.keeper.State().Retaining {
			select {
			case <-ctx.Done():
			case <-daemonsChanged:
			case <-h.keeper.StateChanged():
			}
			continue
		}
		if err := h.guard(ctx, sessions); err != nil {
			if h.problem.Swap(&err) == nil {
				h.log.Warn("cannot guard the BFD sessions", "error", err)
			}
			_ = wait.Sleep(ctx, reopenAfter)
		}
	}
	return nil
}

// A guard is the Holder at work, for as long as the filter is in place.
type guard struct {
	*Holder
	sessions *standIn
	wire     *linux.BFDWire
	// standingIn is what the filter is to do, and listening is since when it has.
	standingIn atomic.Bool
	listening  atomic.Pointer[time.Time]
	// holding asks for frequent listings.
	holding              atomic.Bool
	wakeFilter, wakeList chan struct{}
	workers              sync.WaitGroup

	daemons
}

// A listing is the sessions of one run of bfdd.
type listing struct {
	run      uint64
	sessions []listed
}

// guard returns once there are no shadows, or neither a bfdd nor a restart.
func (h *Holder) guard(ctx context.Context, sessions *standIn) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	g := &guard{Holder: h, sessions: sessions, daemons: daemons{runs: h.frr.Runs()}, wakeFilter: make(chan struct{}, 1), wakeList: make(chan struct{}, 1)}
	packets, listings, failed := make(chan linux.BFDPacket, 1024), make(chan listing), make(chan error, 1)
	if g.wire, err = linux.OpenBFDWire(func(p linux.BFDPacket) {
		select {
		case packets <- p:
		case <-ctx.Done():
		}
	}); err != nil {
		return err
	}
	h.problem.Store(nil)
	defer func() {
		sessions.setRestarting(false)
		clear(sessions.up)
		g.flush()
		cancel()
		g.workers.Wait()
		g.wire.Close()
	}()
	g.workers.Go(func() { failed <- g.renewFilter(ctx) })
	g.workers.Go(func() { g.askBfdd(ctx, listings) })

	tick := time.NewTicker(sendTick)
	defer tick.Stop()
	_, daemonsChanged := h.frr.Daemon(frr.Bfdd)
	for g.follow(ctx); h.keeper.State().Retaining && (g.runs[frr.Bfdd] != 0 || sessions.restarting); g.flush() {
		var due <-chan time.Time
		if len(sessions.held) > 0 {
			due = tick.C
		}
		select {
		case <-ctx.Done():
			return nil
		case err := <-failed:
			return err
		case <-daemonsChanged:
			_, daemonsChanged = h.frr.Daemon(frr.Bfdd)
			g.follow(ctx)
		case <-h.keeper.StateChanged():
			g.follow(ctx)
		case l := <-listings:
			if g.follow(ctx); l.run == g.runs[frr.Bfdd] {
				sessions.list(time.Now(), l.sessions)
				g.makeWayForBGP(ctx)
			}
		case p := <-packets:
			g.handle(ctx, p)
		case <-due:
			for range len(packets) { // A delay of the agent's own is no silence of a peer's.
				g.handle(ctx, <-packets)
			}
			sessions.step(time.Now(), g.listeningSince())
		}
	}
	return nil
}

func (g *guard) listeningSince() (since time.Time) {
	if at := g.listening.Load(); at != nil {
		return *at
	}
	return since
}

func (g *guard) handle(ctx context.Context, p linux.BFDPacket) {
	if !p.Outgoing {
		g.sessions.received(time.Now(), p)
		return
	}
	if !g.sessions.restarting {
		g.follow(ctx) // The packet may be the first sign of a daemon's end.
	}
	g.sessions.diverted(time.Now(), p)
}

// flush carries out what the last event called for.
func (g *guard) flush() {
	s := g.sessions
	for _, p := range s.take() {
		if err := g.wire.Send(p); err != nil {
			g.log.Debug("cannot send a BFD packet", "to", p.Destination, "error", err)
		}
	}
	if holding := len(s.held) > 0; g.holding.Swap(holding) != holding {
		wait.Signal(g.wakeList)
	}
	if standingIn := len(s.held) > 0 || s.anyEnded; g.standingIn.Swap(standingIn) != standingIn {
		wait.Signal(g.wakeFilter)
	}
	g.publish(uint32(len(s.held)), s.failures, s.lastFailure)
}

func (g *guard) renewFilter(ctx context.Context) error {
	for ctx.Err() == nil {
		standingIn := g.standingIn.Load()
		if !standingIn {
			g.listening.Store(nil)
		}
		if err := g.wire.Set(standingIn, filterLease); err != nil {
			return err
		}
		if standingIn {
			g.listening.CompareAndSwap(nil, new(time.Now()))
		}
		_ = wait.SleepUnless(ctx, filterRenewal, g.wakeFilter)
	}
	return nil
}

func (g *guard) askBfdd(ctx context.Context, listings chan<- listing) {
	for ctx.Err() == nil {
		pause := steadyPoll
		if d, _ := g.frr.Daemon(frr.Bfdd); d != nil {
			// A bfdd that does not answer is named by the survey.
			if sessions, err := d.BFDSessions(ctx); err == nil {
				pause += time.Duration(len(sessions)) * pollPerSession
				select {
				case listings <- listing{d.Run(), singleHop(sessions)}:
				case <-ctx.Done():
				}
			}
		}
		if g.holding.Load() {
			pause = restartPoll
		}
		_ = wait.SleepUnless(ctx, pause, g.wakeList)
	}
}

// singleHop returns those sessions, with the indexes of their interfaces.
func singleHop(sessions []frr.BFDSession) (found []listed) {
	if len(sessions) == 0 {
		return nil
	}
	indexes := map[string]int{}
	interfaces, _ := net.Interfaces() // Without an index, the kernel routes the packets.
	for _, i := range interfaces {
		indexes[i.Name] = i.Index
	}
	for _, s := range sessions {
		if s.Local.IsUnspecified() {
			s.Local = netip.Addr{}
		}
		if !s.Multihop {
			found = append(found, listed{s, cmp.Or(indexes[s.Interface], indexes[s.VRF])})
		}
	}
	return found
}
