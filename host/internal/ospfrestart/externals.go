package ospfrestart

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// externalsRetry is the pause after ospfd has refused, as it does while another client locks its configuration.
const externalsRetry = 5 * time.Second

// externals has ospfd announce the routes that it was given to redistribute
// during a restart. It belongs to the goroutine of Service.Run.
type externals struct {
	daemon frr.Name
	frr    *frr.FRR
	log    *slog.Logger
	// pending is set from an arming until ospfd has been made to catch up. The
	// file exists for as long, for an agent that restarts in between.
	pending bool
	file    statefile.File[bool]
	retry   time.Time
}

func (e *externals) load() {
	_, err := e.file.Load()
	e.pending = !errors.Is(err, fs.ErrNotExist)
}

func (e *externals) expect() {
	if e.pending {
		return
	}
	e.pending = true
	if err := e.file.Save(true); err != nil {
		e.log.Warn("cannot record that ospfd restarts", "error", err)
	}
}

// originate is for an ospfd that has left restarting mode.
func (e *externals) originate(ctx context.Context) {
	d, _ := e.frr.Daemon(e.daemon)
	if d == nil || time.Now().Before(e.retry) {
		return
	}
	leftOut, err := d.OriginateExternals(ctx)
	if err != nil {
		e.retry = time.Now().Add(externalsRetry)
		e.log.Warn("cannot have ospfd originate its external routes; trying again", "error", err)
		return
	}
	if len(leftOut) > 0 {
		e.log.Warn("at the border of an NSSA, this release of FRR does not announce a route that was added during the restart; "+
			"remove any such route and add it again", "vrfs", leftOut)
	}
	e.pending = false
	if err := e.file.Remove(); err != nil {
		e.log.Warn("cannot record that ospfd has restarted", "error", err)
	}
}
