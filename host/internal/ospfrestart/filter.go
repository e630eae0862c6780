package ospfrestart

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"sync/atomic"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/host/internal/ospfstate"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// filterLease is how long a hung agent keeps ospfd's packets from the wire.
	filterLease, filterRenewal = 2 * time.Second, 250 * time.Millisecond
	loadPoll                   = 40 * time.Millisecond
	// A configuration that lacks some of the old lines counts as loaded when it
	// enables opaque LSAs and has not changed for loadQuiet, or else after loadLimit.
	loadQuiet, loadLimit = 5 * time.Second, 15 * time.Second
	// trialRetry is how often a filter that could not be set up is tried again.
	trialRetry = 5 * time.Second
)

// A filter stands between ospfd and the wire, from the arming to the end of a restart.
//
// ospfd's packets go through the Observer's relay, which withholds the flushes that
// would lose traffic. All of them do, since one that overtook another would put the
// cryptographic sequence numbers out of order.
//
// A new ospfd is also muted at first, so that it forms no adjacency before it has all of its
// configuration. It speaks from the line `router ospf` on, and later lines would
// undo the restart: `capability opaque` flushes its LSAs, and `ospf router-id`
// makes it another router. It also stays muted, for a few seconds at most, until
// the neighbours have acknowledged the grace-LSA: its first Hello ends the
// adjacency of one that is not yet helping.
type filter struct {
	version  ospf.Version
	daemon   frr.Name
	frr      *frr.FRR
	observer *ospfstate.Observer
	log      *slog.Logger

	expected atomic.Pointer[arming]
	wake     chan struct{}

	// released is the last run of ospfd that is past filtering, and tried the last
	// for which the filter is known to work, or not to be needed.
	released, tried uint64
}

// expect gives the arming that is now in force.
func (f *filter) expect(a *arming) {
	f.expected.Store(a)
	wait.Signal(f.wake)
}

func (f *filter) run(ctx context.Context) {
	for {
		d, changed := f.frr.Daemon(f.daemon)
		var retry <-chan time.Time
		if a := f.expected.Load(); a.active() && (d == nil || d.Run() == a.run || d.Run() != f.released) {
			if err := f.guard(ctx, d); err != nil && ctx.Err() == nil {
				f.log.Warn("cannot keep the new ospfd silent while it reads its configuration, nor withhold ospfd's flushes", "error", err)
			}
			a.filterSet()
		}
		if d != nil && d.Run() != f.tried && !f.try(ctx, d) {
			retry = time.After(trialRetry)
		}
		select {
		case <-ctx.Done():
			return
		case <-f.wake:
		case <-changed:
		case <-retry:
		}
	}
}

// try sets up a filter that filters nothing, where a restart would lose traffic
// without one, so that the operator hears of a failure beforehand.
func (f *filter) try(ctx context.Context, d *frr.Daemon) (settled bool) {
	version, err := d.Version(ctx)
	if err != nil {
		return false
	}
	if f.version == ospf.V2 && frr.MayFlushWhileRestarting(version) || f.version == ospf.V3 && !frr.AtLeast(version, 9, 0) {
		var kernel *linux.OSPFFilter
		if kernel, err = linux.OpenOSPFFilter(f.version); err == nil {
			err = kernel.Divert(func(linux.Datagram) {})
			kernel.Close()
		}
	}
	f.observer.SetRelayProblem(err)
	if err == nil {
		f.tried = d.Run()
	}
	return err == nil
}

// hasInstance reports whether it may be too late to mute an ospfd.
func hasInstance(ctx context.Context, d *frr.Daemon) bool {
	config, err := d.OSPFConfig(ctx)
	return err != nil || config.HasInstance
}

// guard filters d, if there is one, and each next ospfd, for as long as the restart needs it.
func (f *filter) guard(ctx context.Context, d *frr.Daemon) error {
	if err := f.observer.AwaitWire(ctx); err != nil {
		return err
	}
	defer f.observer.EndRelay()
	kernel, err := linux.OpenOSPFFilter(f.version)
	if err != nil {
		return err
	}
	defer kernel.Close()
	if err := kernel.Divert(f.relay); err != nil {
		f.log.Warn("cannot withhold ospfd's flushes", "error", err)
	}

	var loaded uint64 // the run that has its configuration
	if d != nil && hasInstance(ctx, d) {
		loaded = d.Run()
	}
	var l loading
	var renewed, mutedSince time.Time
	for ctx.Err() == nil {
		a := f.expected.Load()
		d, changed := f.frr.Daemon(f.daemon)
		prepared := a.active() && d != nil && d.Run() == a.run
		muted, wanted := f.observer.LastRunning()
		switch {
		case d == nil:
			l = loading{}
		case prepared:
			loaded = d.Run()
		case !mutedSince.IsZero() && l.poll(ctx, d, wanted) && (a.nonStop || time.Since(mutedSince) >= f.observer.GraceDelay()):
			loaded = d.Run()
		}
		speaks := d != nil && d.Run() == loaded
		f.observer.SetRelay(prepared || d == nil, a.nonStop) // Its last packets may arrive after its end.
		switch {
		case !speaks && !a.active():
			return nil
		case speaks && f.observer.RelayDone(loaded):
			f.released = loaded
			return nil
		case speaks && !mutedSince.IsZero():
			mutedSince, renewed = time.Time{}, time.Time{}
		case !speaks && mutedSince.IsZero():
			mutedSince, renewed, l = time.Now(), time.Time{}, loading{}
		}
		if speaks {
			muted = nil
		}
		if time.Since(renewed) > filterRenewal {
			renewed = time.Now()
			diverted, err := f.links()
			if err = errors.Join(err, kernel.Set(muted, diverted, filterLease)); err != nil {
				return err
			}
		}
		if prepared {
			a.filterSet()
		}
		_ = wait.SleepUnless(ctx, loadPoll, changed)
	}
	return nil
}

func (f *filter) relay(d linux.Datagram) {
	if err := f.observer.Relay(d); err != nil {
		f.log.Debug("cannot relay a packet of ospfd's", "ifindex", d.Index, "error", err)
	}
}

// links returns the interfaces that the next ospfd may speak on. For an agent
// that did not know the last one, those are all.
func (f *filter) links() ([]int, error) {
	indexes := f.observer.Links()
	if len(indexes) > 0 {
		return indexes, nil
	}
	all, err := net.Interfaces()
	for _, i := range all {
		indexes = append(indexes, i.Index)
	}
	return indexes, err
}

// A loading follows one ospfd as it reads its configuration, whose end FRR does not announce.
type loading struct {
	began, changed time.Time
	lines          frr.ConfigLines
}

// poll reports whether d has its configuration, and has acted on it. Its own word on
// opaque LSAs counts, since a release that enables them by default has no line for them.
func (l *loading) poll(ctx context.Context, d *frr.Daemon, wanted ospfstate.Configuration) bool {
	config, err := d.OSPFConfig(ctx)
	if err != nil || !config.HasInstance {
		return false
	}
	opaque, err := d.SendsGraceLSAs(ctx)
	if err != nil || !l.done(time.Now(), config.Lines, opaque || wanted.WithoutOpaque, wanted.Lines) {
		return false
	}
	// With no adjacency, ospfd is still in restarting mode when that is due.
	pending, _ := d.ExternalFlushPending(ctx)
	return !pending || time.Since(l.began) >= loadLimit
}

func (l *loading) done(now time.Time, lines frr.ConfigLines, opaque bool, wanted frr.ConfigLines) bool {
	if l.began.IsZero() {
		l.began, l.changed = now, now
	}
	if !maps.Equal(lines, l.lines) {
		l.lines, l.changed = lines, now
	}
	return opaque && (lines.Includes(wanted) || now.Sub(l.changed) >= loadQuiet) || now.Sub(l.began) >= loadLimit
}
