package daemon

import (
	"context"
	"fmt"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

type probe struct {
	name  string
	check func(context.Context) error
}

// Probe adds a check of liveness, such as a round trip through an event loop.
// systemd's watchdog is fed only while every check returns nil.
func (d *Daemon) Probe(name string, check func(context.Context) error) {
	d.probes = append(d.probes, probe{name, check})
}

// notifySystemd reports readiness, feeds the watchdog until ctx ends, and
// reports the stop. Outside systemd it only waits.
func (d *Daemon) notifySystemd(ctx context.Context) error {
	notify := func(state string) {
		if _, err := systemd.SdNotify(false, state); err != nil {
			d.Log.Warn("cannot notify systemd", "error", err)
		}
	}
	notify(systemd.SdNotifyReady)
	defer notify(systemd.SdNotifyStopping)

	limit, err := systemd.SdWatchdogEnabled(false)
	if err != nil {
		d.Log.Warn("cannot feed systemd's watchdog", "error", err)
	}
	ticks := time.Tick(limit / 3) // nil without a watchdog
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
		}
		if err := d.alive(ctx, limit/2); err == nil {
			notify(systemd.SdNotifyWatchdog)
		} else if ctx.Err() == nil {
			d.Log.Error("not feeding systemd's watchdog", "error", err)
		}
	}
}

func (d *Daemon) alive(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for _, p := range d.probes {
		if err := p.check(ctx); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return nil
}
