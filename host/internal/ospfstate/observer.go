// Package ospfstate is the host API's OspfService. An [Observer] keeps one picture of
// one version of OSPF on this router, from its daemon's answers and from the packets on the wire,
// which go on while ospfd is away. It also holds what it takes to send a packet
// in ospfd's name; the keys never leave it. The comments say ospfd for ospf6d too.
//
// One lock guards the model. [Observer.Run] polls ospfd, and blocks on its vty without that
// lock. A second goroutine reads the wire, a third times ospfd's Hellos, and each watcher's stream has its own.
package ospfstate

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	steadyPoll = time.Second
	// pollPerNeighbor lengthens it past 200 neighbours, as ospfd describes each in every poll.
	pollPerNeighbor = 5 * time.Millisecond
	// restartPoll is for when ospfd is away or resynchronising.
	restartPoll = 100 * time.Millisecond
	// leastPoll is the least pause between polls, however busy the wire is.
	leastPoll  = 40 * time.Millisecond
	configPoll = 10 * time.Second
	// dumpPause is the least pause between two reads of the LSDB or of the keys.
	dumpPause = time.Second
)

const (
	daemonDown       = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_DOWN
	daemonStarting   = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_STARTING
	daemonRestarting = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RESTARTING
	daemonRunning    = hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RUNNING
)

// An Observer watches OSPF, from the time of its first watcher.
type Observer struct {
	version ospf.Version
	daemon  frr.Name
	frr     *frr.FRR
	log     *slog.Logger
	bootID  string

	want  func()
	begin chan struct{}
	// ready is closed once there is a first picture, or wireErr.
	ready   chan struct{}
	isReady func()
	wireErr error
	wire    *linux.OSPFWire
	// pollNow asks for an early poll.
	pollNow chan struct{}

	mu       sync.Mutex
	model    *model
	watchers map[*watcher]struct{}
}

// New returns an Observer of f's daemon for a version.
func New(f *frr.FRR, v ospf.Version, bootID string, log *slog.Logger) *Observer {
	o := &Observer{
		version: v, daemon: frr.OSPFDaemon(v), frr: f, log: log, bootID: bootID,
		begin: make(chan struct{}), ready: make(chan struct{}), pollNow: make(chan struct{}, 1),
		watchers: map[*watcher]struct{}{},
	}
	o.want = sync.OnceFunc(func() { close(o.begin) })
	o.isReady = sync.OnceFunc(func() { close(o.ready) })
	o.model = newModel(v, o.lsaChanged)
	return o
}

// Run observes until ctx ends.
func (o *Observer) Run(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-o.begin:
	}
	if o.wire, o.wireErr = linux.OpenOSPFWire(o.version); o.wireErr != nil {
		o.isReady()
		return nil
	}
	var listener sync.WaitGroup
	defer listener.Wait()
	defer o.wire.Close()
	listener.Go(func() {
		o.wire.Listen(func() (more bool) {
			o.mu.Lock()
			defer o.mu.Unlock()
			return o.drain()
		})
	})
	if o.version == ospf.V2 {
		listener.Go(func() { o.watchHellos(ctx) })
	}

	for ctx.Err() == nil {
		d, changed := o.frr.Daemon(o.daemon)
		if d != nil && d.Run() != o.lastRun() {
			o.follow(ctx, d)
			continue
		}
		pause := steadyPoll
		o.update(func(m *model) {
			if len(m.segments) > 0 {
				pause = restartPoll
			}
		})
		o.isReady()
		_ = wait.SleepUnless(ctx, pause, changed)
	}
	return nil
}

func (o *Observer) lastRun() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.model.run
}

// drain applies the waiting packets. The caller holds the lock.
func (o *Observer) drain() (more bool) {
	now, changed := time.Now(), false
	more, missed := o.wire.Drain(func(d linux.Datagram) { changed = o.model.receive(now, d) || changed })
	if r := o.model.relay; r != nil {
		for _, d := range r.due {
			_ = o.wire.Send(d) // ospfd retransmits it too.
		}
		r.due = nil
	}
	if missed {
		o.model.needDump = true
	}
	if changed || missed {
		o.wake()
		wait.Signal(o.pollNow)
	}
	return more
}

// update changes the model, after all that the wire has carried so far.
func (o *Observer) update(change func(*model)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.drain()
	change(o.model)
	o.model.age(time.Now(), o.wire.LinkUp)
	o.wake()
}

// follow polls one run of ospfd to its end.
func (o *Observer) follow(parent context.Context, d *frr.Daemon) {
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	go func() {
		select {
		case <-d.Ended():
			cancel()
		case <-ctx.Done():
		}
	}()
	if err := o.wire.Start(); err != nil {
		o.log.Error("cannot read OSPF's packets", "error", err)
	}
	o.update(func(m *model) { m.started(d.Run()) })

	p := poller{Observer: o, daemon: d}
	for ctx.Err() == nil {
		_, changed := o.frr.Daemon(frr.Zebra)
		began := time.Now()
		pause := p.poll(ctx)
		o.isReady()
		// A slow ospfd gets at least as much time for its own work.
		_ = wait.Sleep(ctx, max(leastPoll, time.Since(began)))
		select {
		case <-ctx.Done():
		case <-o.pollNow:
		case <-changed:
		case <-time.After(pause - leastPoll):
		}
	}
	if parent.Err() == nil {
		o.update(func(*model) { o.ended(d.Orderly()) })
	}
}

// ended is called under the lock.
func (o *Observer) ended(orderly bool) {
	o.model.ended(orderly)
	for w := range o.watchers {
		w.restart()
		wait.Signal(w.urgent)
	}
}

// Daemon returns ospfd's state and run, and what its successor is to be told, but for the time.
func (o *Observer) Daemon() (state hostv1.OspfDaemonState, run uint64, next frr.RestartState) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.model.state, o.model.run, frr.RestartState{VRFs: o.model.vrfs(), TrailerSequence: o.model.trailerSequence}
}

// LastRunning returns the indexes of the interfaces on which ospfd has had neighbours
// lately, and the configuration with which it last ran normally.
func (o *Observer) LastRunning() (indexes []int, _ Configuration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.model.segments {
		if s.Type != virtualLink {
			indexes = append(indexes, s.Index)
		}
	}
	slices.Sort(indexes)
	return slices.Compact(indexes), o.model.configuration
}

// Links returns the indexes of the interfaces that run OSPF, or have.
func (o *Observer) Links() []int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Collect(maps.Keys(o.model.links))
}

// AwaitWire starts the Observer, and returns once it has a first picture and can send.
func (o *Observer) AwaitWire(ctx context.Context) error {
	o.want()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-o.ready:
		return o.wireErr
	}
}

// Running reports whether ospfd runs, and it and its helpers are past any restart.
func (o *Observer) Running() bool {
	o.want()
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.model.state == daemonRunning && !o.model.anyHelperLoading(time.Now())
}
