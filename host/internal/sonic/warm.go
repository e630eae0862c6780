package sonic

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// The fields that fpmsyncd reads. It calls itself "bgp", whoever's routes it carries.
var (
	enabled      = at(stateDB, "enable", "WARM_RESTART_ENABLE_TABLE", "bgp")
	restoreCount = at(stateDB, "restore_count", "WARM_RESTART_TABLE", "bgp")
	progress     = at(stateDB, "state", "WARM_RESTART_TABLE", "bgp")
	timer        = at(configDB, "bgp_timer", "WARM_RESTART", "bgp")
	// bgpMarker has SONiC set the end-of-update flags when BGP alone has converged.
	bgpMarker   = at(configDB, "bgp_eoiu", "WARM_RESTART", "bgp")
	endOfUpdate = []field{
		at(stateDB, "state", "BGP_STATE_TABLE", "IPv4", "eoiu"),
		at(stateDB, "state", "BGP_STATE_TABLE", "IPv6", "eoiu"),
	}
)

const (
	redisTimeout = 2 * time.Second
	// timerMargin puts fpmsyncd's own deadline after the grace period's.
	timerMargin = 30 * time.Second
	// reconcileWithin covers fpmsyncd's 5 s before it reads the flags, and its hold timer.
	reconcileWithin = time.Minute
)

// A setting is a field and its value, which is "" if it is absent.
type setting struct {
	Field field  `json:"field"`
	Value string `json:"value"`
}

// WarmRestart has fpmsyncd keep the ASIC's routes for as long as the kernel's
// are held, and then puts SONiC's settings back.
type WarmRestart struct {
	originals statefile.File[[]setting]
	log       *slog.Logger

	holding atomic.Bool
	wake    chan struct{}
	mu      sync.Mutex // orders the changes to Redis
}

// NewWarmRestart returns a WarmRestart that records what it changes in stateDir.
func NewWarmRestart(stateDir string, log *slog.Logger) *WarmRestart {
	w := &WarmRestart{
		log: log, wake: make(chan struct{}, 1),
		originals: statefile.File[[]setting]{Path: filepath.Join(stateDir, "sonic-warm-restart.json"), Version: 1},
	}
	w.holding.Store(true) // An earlier agent's hold stands until the first Release.
	return w
}

// Hold makes the next FPM connection a warm one, until Release.
func (w *WarmRestart) Hold(ctx context.Context, length time.Duration) error {
	w.holding.Store(true)
	err := w.withDatabases(ctx, func(ctx context.Context, dbs databases) error {
		if err := w.record(ctx, dbs); err != nil {
			return err
		}
		count, err := dbs.get(ctx, restoreCount)
		if err != nil {
			return err
		}
		seconds := int((length + timerMargin) / time.Second)
		changes := []setting{{timer, strconv.Itoa(seconds)}, {bgpMarker, "false"}, {endOfUpdate[0], ""}, {endOfUpdate[1], ""}}
		if count == "" {
			changes = append(changes, setting{restoreCount, "0"}) // Without one, fpmsyncd starts cold.
		}
		return apply(ctx, dbs, append(changes, setting{enabled, "true"}))
	})
	if err != nil {
		return fmt.Errorf("SONiC's warm restart cannot be enabled: %w", err)
	}
	return nil
}

// Release says that the routes have converged. It does not wait.
func (w *WarmRestart) Release() {
	if w.holding.Swap(false) {
		wait.Signal(w.wake)
	}
}

// Run finishes each warm restart after its Release, until ctx ends.
func (w *WarmRestart) Run(ctx context.Context) error {
	var released time.Time
	var again <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-w.wake:
			released = time.Now()
		case <-again:
		}
		done, err := w.finish(ctx, time.Since(released) > reconcileWithin)
		again = nil
		switch {
		case err != nil:
			w.log.Warn("cannot finish SONiC's warm restart", "error", err)
			again = time.After(5 * time.Second)
		case !done:
			again = time.After(250 * time.Millisecond)
		}
	}
}

func (w *WarmRestart) finish(ctx context.Context, overdue bool) (done bool, _ error) {
	originals, err := w.originals.Load()
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	} else if err != nil {
		w.log.Error("SONiC's warm-restart settings cannot be put back", "error", err)
		return true, nil
	}
	err = w.withDatabases(ctx, func(ctx context.Context, dbs databases) error {
		done = w.holding.Load()
		if done {
			return nil
		}
		state, err := dbs.get(ctx, progress)
		if err != nil {
			return err
		}
		if (state == "initialized" || state == "restored") && !overdue {
			return apply(ctx, dbs, []setting{{endOfUpdate[0], "reached"}, {endOfUpdate[1], "reached"}})
		}
		w.log.Info("putting back SONiC's warm-restart settings", "fpmsyncd", state)
		if err := apply(ctx, dbs, originals); err != nil {
			return err
		}
		done = true
		return w.originals.Remove()
	})
	return done, err
}

// record stores the settings that Hold changes, unless an unfinished hold has.
func (w *WarmRestart) record(ctx context.Context, dbs databases) error {
	if _, err := w.originals.Load(); err == nil {
		return nil
	}
	var originals []setting
	for _, f := range append([]field{enabled, timer, bgpMarker}, endOfUpdate...) {
		value, err := dbs.get(ctx, f)
		if err != nil {
			return err
		}
		originals = append(originals, setting{f, value})
	}
	return w.originals.Save(originals)
}

func apply(ctx context.Context, dbs databases, settings []setting) error {
	for _, s := range settings {
		if err := dbs.set(ctx, s.Field, s.Value); err != nil {
			return err
		}
	}
	return nil
}

// withDatabases connects afresh, since the database container may have restarted.
func (w *WarmRestart) withDatabases(ctx context.Context, f func(context.Context, databases) error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	dbs, err := open()
	if err != nil {
		return err
	}
	defer dbs.close()
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	return f(ctx, dbs)
}
