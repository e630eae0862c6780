package retain

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/internal/lease"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	// agentLease is how long shadows outlive an agent that died outside a hold.
	agentLease = 3 * time.Second
	// adoptionLease is how long a new agent keeps shadows for a plugin that has yet to call.
	adoptionLease = 10 * time.Second
	// maxBusy is how long one piece of work may take before the agent counts as hung.
	maxBusy  = 2 * time.Minute
	maxLease = time.Minute
	maxHold  = 1900 * time.Second

	tickInterval  = 250 * time.Millisecond
	renewInterval = agentLease / 4
	// FRR is read every configInterval, but for no more than one part in configShare of the time.
	configInterval, configShare = 2 * time.Second, 200
)

// Hardware is a forwarding plane that zebra feeds, beside the kernel's.
type Hardware interface {
	// Hold keeps its routes through a restart of zebra, for at least that long.
	Hold(ctx context.Context, length time.Duration) error
	// Release ends that, if it is on. It is called often, and must not wait.
	Release()
}

// A Keeper is the FibService. It gives a mirror the kernel's route changes, and installs its shadows.
type Keeper struct {
	hostv1.UnimplementedFibServiceServer
	frr    *frr.FRR
	runDir string
	log    *slog.Logger
	// ospfRunning reports whether an OSPF daemon runs, and is past any restart.
	ospfRunning func(frr.Name) bool
	hardware    Hardware // nil if there is none
	calls       chan func(context.Context)
	// visibility is the one that FRR's configuration calls for, and convergedBGP a run of bgpd.
	visibility   atomic.Pointer[visibility]
	convergedBGP atomic.Uint64
	state        atomic.Pointer[State]
	stateChanged chan struct{}
	routeChanges atomic.Uint64

	routes         *linux.Routes
	mirror         *mirror // nil while there are no shadows
	events         <-chan linux.RouteEvents
	stopEvents     context.CancelFunc
	pluginLeaseEnd time.Time
	renewed        time.Time // when the janitor's lease was last written
	rereadAt       time.Time // zero unless the tables are to be read again
	rereadCost     time.Duration
	// originsDue is the earliest time to record the origins again.
	originsDue time.Time
	// settled is false if a hold may have kept a shadow from the protocol that it should have.
	settled bool
	problem error
}

// NewKeeper returns a Keeper that keeps its lease in runDir.
func NewKeeper(f *frr.FRR, runDir string, ospfRunning func(frr.Name) bool, hardware Hardware, log *slog.Logger) *Keeper {
	k := &Keeper{
		frr: f, runDir: runDir, ospfRunning: ospfRunning, hardware: hardware, log: log,
		calls: make(chan func(context.Context)), stateChanged: make(chan struct{}, 1),
	}
	k.state.Store(&State{})
	return k
}

// Run adopts or removes an earlier agent's shadows, then serves until ctx ends.
func (k *Keeper) Run(ctx context.Context) (err error) {
	k.routes, err = linux.OpenRoutes()
	if err != nil {
		return err
	}
	defer k.routes.Close()
	<-k.frr.Scanned()
	k.adopt(ctx)

	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		if k.hardware != nil && (k.mirror == nil || k.mirror.phase == following) {
			k.hardware.Release()
		}
		k.publish()
		_, daemonsChanged := k.frr.Daemon(frr.Zebra)
		var tick, reread <-chan time.Time
		if k.mirror != nil {
			tick = ticker.C
			if !k.rereadAt.IsZero() {
				reread = time.After(time.Until(k.rereadAt))
			}
		}
		select {
		case <-ctx.Done():
			// During a restart, leave the shadows to the next agent or the janitor.
			if k.mirror != nil && k.mirror.phase == following {
				k.stop()
			} else if k.mirror != nil {
				k.recordOrigins()
			}
			return nil
		case events := <-k.events:
			k.follow(events)
		case <-reread:
			k.reread()
		case <-tick:
			k.tick()
		case <-daemonsChanged:
			if k.mirror != nil {
				k.tick()
			}
		case call := <-k.calls:
			call(ctx)
		}
	}
}

func (k *Keeper) adopt(ctx context.Context) {
	l, err := leaseFile(k.runDir).Load()
	if errors.Is(err, fs.ErrNotExist) {
		// With no lease of ours there is nothing of ours, and what looks like
		// a shadow may be that of an agent with another run directory.
		return
	}
	if err != nil || l.remaining() == 0 {
		k.stop()
		return
	}
	m := newMirror(k.frr.ShutDown)
	if l.Draining {
		l.OSPFv2, l.OSPFv3 = l.Until, l.Until // until it is known whose each shadow is
	}
	for name, end := range l.holds() {
		if *end != 0 {
			m.hold(name, time.Now().Add(end.Remaining()))
		}
	}
	k.log.Info("adopting shadow routes", "holding", l.Holding)
	k.pluginLeaseEnd = time.Now().Add(adoptionLease)
	if err := k.start(ctx, m); err != nil {
		k.log.Error("cannot adopt shadow routes", "error", err)
		k.stop()
		return
	}
	if !l.Holding {
		return
	}
	if o, err := originsFile(k.runDir).Load(); err != nil {
		k.log.Warn("shadows that have no route are taken for OSPF's", "error", err)
	} else {
		m.restore(o)
	}
	if l.Draining {
		m.release(frr.Ospfd, true)
		m.release(frr.Ospf6d, true)
		k.commit()
	}
}

// recordOrigins saves the origins in a hold. originsDue limits it to a tenth of the time.
func (k *Keeper) recordOrigins() {
	if !k.mirror.originsChanged {
		return
	}
	defer k.renewLeaseDuring()()
	start := time.Now()
	if err := originsFile(k.runDir).Save(k.mirror.origins()); err != nil {
		k.log.Warn("the next agent would not know whose routes the shadows stand in for", "error", err)
	}
	k.mirror.originsChanged, k.originsDue = false, start.Add(10*time.Since(start))
}

// A State is what the agent's other parts know of the Keeper.
type State struct {
	// Retaining is set while there are shadows, and Restarting while they are held or a daemon is awaited.
	Retaining, Restarting bool
	// MissingOSPF is set while a shadow stands in for a route of OSPF's.
	MissingOSPF bool
	// Hung is an OSPF daemon that is held as if it had ended, or "".
	Hung frr.Name
	// AwaitsBGP is set from bgpd's end in a restart until the next bgpd has converged.
	AwaitsBGP bool
	// Runs are those that Restarting takes into account.
	Runs map[frr.Name]uint64
}

// State returns the present one. Any goroutine may call it.
func (k *Keeper) State() State { return *k.state.Load() }

// RouteChanges returns a number that grows when the kernel's routes may have changed. It is 0 while the Keeper does not follow them.
func (k *Keeper) RouteChanges() uint64 {
	if !k.State().Retaining {
		return 0
	}
	return k.routeChanges.Load()
}

// StateChanged is signalled after each change of the State. It is for one goroutine.
func (k *Keeper) StateChanged() <-chan struct{} { return k.stateChanged }

func (k *Keeper) publish() {
	var s State
	if m := k.mirror; m != nil {
		s = State{Retaining: true, Restarting: m.phase != following, MissingOSPF: m.orphans[frr.Ospfd] > 0, Runs: m.current, Hung: m.hung}
		s.AwaitsBGP = m.awaited[frr.Bgpd] && (m.current[frr.Bgpd] == 0 || m.current[frr.Bgpd] != m.convergedBGP)
	}
	if !reflect.DeepEqual(s, k.State()) {
		k.state.Store(&s)
		wait.Signal(k.stateChanged)
	}
}

// start begins to shadow. No shadow is added before a janitor is there to remove it.
func (k *Keeper) start(ctx context.Context, m *mirror) error {
	ctx, cancel := context.WithCancel(ctx)
	events, err := k.routes.Watch(ctx)
	if err == nil {
		err = k.renew(m)
	}
	if err != nil {
		cancel()
		return err
	}
	k.mirror, k.events, k.stopEvents = m, events, cancel
	k.routeChanges.Add(1)
	k.visibility.Store(m.visibility)
	k.publish()
	first, cancelFirst := context.WithTimeout(ctx, time.Second)
	defer cancelFirst()
	k.readFRR(first)
	go k.watchFRR(ctx)
	k.reread()
	return nil
}

func (k *Keeper) stop() {
	if k.mirror != nil {
		k.stopEvents()
		k.log.Info("removing shadow routes")
	}
	k.mirror, k.events, k.rereadAt, k.problem = nil, nil, time.Time{}, nil
	k.publish()
	if err := errors.Join(removeShadows(k.routes), leaseFile(k.runDir).Remove(), originsFile(k.runDir).Remove()); err != nil {
		k.log.Error("cannot remove shadow routes", "error", err)
	}
}

func (k *Keeper) renew(m *mirror) error {
	if err := leaseFile(k.runDir).Save(newLease(m.holdState)); err != nil {
		return fmt.Errorf("record the shadows' lease: %w", err)
	}
	k.renewed = time.Now()
	return ensureJanitor(k.runDir)
}

// renewLeaseDuring covers work that may take seconds on a large table, until done is
// called. The Keeper handles no ticks or calls meanwhile. So a goroutine renews the
// agent's lease, and the plugin's lease is extended by the time taken.
func (k *Keeper) renewLeaseDuring() (done func()) {
	start, held := time.Now(), holdState{phase: k.mirror.phase, until: k.mirror.until, holds: maps.Clone(k.mirror.holds)}
	stop := lease.RenewDuring(context.Background(), tickInterval, renewInterval, func(context.Context) {
		if time.Since(start) < maxBusy {
			_ = leaseFile(k.runDir).Save(newLease(held)) // The next renew reports any error.
		}
	})
	return func() {
		if stop() {
			k.pluginLeaseEnd = k.pluginLeaseEnd.Add(time.Since(start))
		}
	}
}

func (k *Keeper) readFRR(ctx context.Context) {
	restarting := k.State().Restarting
	k.visibility.Store(k.visibility.Load().reread(ctx, k.frr, restarting))
	if bgpd, _ := k.frr.Daemon(frr.Bgpd); restarting && bgpd != nil && bgpd.Run() != k.convergedBGP.Load() {
		if peers, err := bgpd.BGPPeers(ctx); err == nil && frr.BGPConverged(peers) {
			k.convergedBGP.Store(bgpd.Run())
		}
	}
}

// watchFRR has a goroutine of its own, since a daemon may be slow to answer.
func (k *Keeper) watchFRR(ctx context.Context) {
	const longest = 10 * time.Second
	for pause := configInterval; wait.Sleep(ctx, pause) == nil; {
		began := time.Now()
		k.readFRR(ctx)
		pause = min(max(configInterval, configShare*time.Since(began)), longest)
	}
}

func (k *Keeper) follow(events linux.RouteEvents) {
	k.routeChanges.Add(1)
	now := time.Now()
	k.mirror.observe(now, k.frr.Runs())
	for _, c := range events.Changes {
		events.Reread = k.mirror.apply(now, c) || events.Reread
	}
	if events.Reread {
		// Let a burst end, and leave most of the time for following changes.
		k.rereadIn(10*time.Millisecond + 2*k.rereadCost)
	}
	k.commit()
}

func (k *Keeper) rereadIn(d time.Duration) {
	if at := time.Now().Add(d); k.rereadAt.IsZero() || at.Before(k.rereadAt) {
		k.rereadAt = at
	}
}

func (k *Keeper) reread() {
	defer k.renewLeaseDuring()()
	start := time.Now()
	k.rereadAt, k.problem = time.Time{}, nil
	t, err := k.mirror.read(k.routes.Each)
	if err != nil {
		k.fail(err)
		return
	}
	k.rereadCost = time.Since(start)

	now := time.Now()
	k.mirror.observe(now, k.frr.Runs())
	k.mirror.visibility, k.settled = k.visibility.Load(), k.mirror.phase == following
	if k.mirror.reconcile(now, t) {
		k.rereadIn(100*time.Millisecond + 2*k.rereadCost)
	}
	k.write()
}

func (k *Keeper) commit() {
	if len(k.mirror.pending) > 0 {
		defer k.renewLeaseDuring()()
		k.write()
	}
}

func (k *Keeper) write() {
	if err := k.routes.Apply(k.mirror.take()); err != nil {
		k.fail(err)
	}
}

func (k *Keeper) fail(err error) {
	k.log.Warn("shadow routes are incomplete", "error", err)
	k.problem = err
	k.rereadIn(time.Second)
}

func (k *Keeper) tick() {
	now, m := time.Now(), k.mirror
	m.observe(now, k.frr.Runs())
	m.bgpConverged(now, k.convergedBGP.Load())
	m.expire(now)
	// With the plugin gone, a restart still keeps its routes until OSPF is back.
	away := slices.ContainsFunc(slices.Collect(maps.Keys(m.holds)), func(name frr.Name) bool { return !k.ospfRunning(name) })
	if now.After(k.pluginLeaseEnd) && !away {
		k.stop()
		return
	}
	k.commit()
	if m.phase != following && now.After(k.originsDue) {
		k.recordOrigins()
	}
	if m.uncopyable > 0 { // The kernel announces no change of nexthop_compat_mode.
		k.rereadIn(time.Second + 10*k.rereadCost)
	}
	if !k.visibility.Load().equal(m.visibility) || !k.settled && m.phase == following && m.hidden > 0 {
		k.rereadIn(0)
	}
	if now.Sub(k.renewed) >= renewInterval {
		if err := k.renew(m); err != nil {
			k.log.Error("giving up shadow routes", "error", err)
			k.stop()
		}
	}
}
