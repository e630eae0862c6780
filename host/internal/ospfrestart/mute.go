package ospfrestart

import (
	"context"
	"log/slog"
	"maps"
	"sync/atomic"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/host/internal/ospfstate"
)

const (
	muteLease = 3 * time.Second
	mutePoll  = 40 * time.Millisecond
	// A configuration that lacks some of the old lines counts as loaded when it has
	// `capability opaque` and has not changed for loadQuiet, or else after loadLimit.
	loadQuiet, loadLimit = 5 * time.Second, 15 * time.Second
)

// A muter keeps a restarting ospfd from forming an adjacency before it has all
// of its configuration. ospfd speaks from the line `router ospf` on, and later
// lines would undo the restart: `capability opaque` flushes its LSAs, and
// `ospf router-id` makes it another router.
type muter struct {
	frr      *frr.FRR
	observer *ospfstate.Observer
	log      *slog.Logger

	expected atomic.Pointer[arming]
	wake     chan struct{}
}

// expect gives the arming that is now in force.
func (m *muter) expect(a *arming) {
	m.expected.Store(a)
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// restarting returns the run that is being replaced, if a restart is on.
func (m *muter) restarting() (run uint64, on bool) {
	a := m.expected.Load()
	if a == nil {
		return 0, false
	}
	return a.run, !a.cancelled && time.Now().Before(a.end)
}

func (m *muter) run(ctx context.Context) {
	for {
		d, changed := m.frr.Daemon(frr.Ospfd)
		if old, on := m.restarting(); on && (d == nil || d.Run() != old && !hasInstance(ctx, d)) {
			if err := m.muteUntilLoaded(ctx); err != nil {
				m.log.Warn("cannot keep the new ospfd silent while it reads its configuration", "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-m.wake:
		case <-changed:
		}
	}
}

// hasInstance reports whether it may be too late to mute an ospfd.
func hasInstance(ctx context.Context, d *frr.Daemon) bool {
	config, err := d.OSPFConfig(ctx)
	return err != nil || config.HasInstance
}

func (m *muter) muteUntilLoaded(ctx context.Context) error {
	indexes, wanted := m.observer.Speech()
	mute, err := linux.OpenOSPFMute()
	if err != nil {
		return err
	}
	defer mute.Close()
	var renewed time.Time
	var l loading
	for {
		old, on := m.restarting()
		if !on || ctx.Err() != nil {
			return nil
		}
		if time.Since(renewed) > muteLease/3 {
			if err := mute.Set(indexes, muteLease); err != nil {
				return err
			}
			renewed = time.Now()
		}
		if d, _ := m.frr.Daemon(frr.Ospfd); d == nil || d.Run() == old {
			l = loading{}
		} else if config, err := d.OSPFConfig(ctx); err == nil && l.done(time.Now(), config, wanted) {
			return nil
		}
		select {
		case <-ctx.Done():
		case <-m.wake:
		case <-time.After(mutePoll):
		}
	}
}

// A loading follows one ospfd as it reads its configuration, whose end FRR does not announce.
type loading struct {
	began, changed time.Time
	lines          frr.ConfigLines
}

func (l *loading) done(now time.Time, c frr.OSPFConfig, wanted frr.ConfigLines) bool {
	if !c.HasInstance {
		return false
	}
	if l.began.IsZero() {
		l.began, l.changed = now, now
	}
	if !maps.Equal(c.Lines, l.lines) {
		l.lines, l.changed = c.Lines, now
	}
	return c.Lines.Includes(wanted) || c.Opaque && now.Sub(l.changed) >= loadQuiet || now.Sub(l.began) >= loadLimit
}
