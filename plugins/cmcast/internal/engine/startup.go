package engine

import (
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
)

// startup is the restarting side of graceful restart (RFC 4724 §4.1). Sessions
// wait until the host has said whether it kept our forwarding state, since our
// OPEN must tell.
type startup struct {
	at time.Time
	// restarting says that the host kept it, and that not all routes are back yet.
	restarting bool
}

func (s startup) begun() bool { return !s.at.IsZero() }

// deferring reports whether a PE must leave the kernel and its peers as they
// were before the restart.
func (e *Engine) deferring() bool { return !e.startup.begun() || e.startup.restarting }

// A hostState is the state of one lease on the host.
type hostState struct {
	// answered says that the host has answered, if only to refuse.
	answered, retained bool
	// err is why there is no stream, if there is none.
	err error
}

func (e *Engine) begin(now time.Time) {
	if e.startup.begun() || e.links == nil && e.reflector == nil || e.config.Role == config.Off {
		return
	}
	answered, retained := true, false
	for _, p := range e.vrfs {
		answered, retained = answered && p.answered, retained || p.retained
	}
	for _, l := range e.pimLinks {
		answered, retained = answered && l.answered, retained || l.retained
	}
	if !answered {
		return
	}
	e.startup = startup{at: now, restarting: retained && e.config.RestartTime > 0}
	if e.startup.restarting {
		e.log.Info("restarting gracefully: the host has kept forwarding")
		e.setStage(map[config.Role]bgp.Stage{config.CE: bgp.Partial, config.PE: bgp.Held}[e.config.Role])
	} else {
		e.wakeTables()
	}
}

func (e *Engine) setStage(stage bgp.Stage) {
	e.core.SetStage(stage)
	for _, p := range e.peers {
		p.ribOut.SetStage(stage)
	}
}

func (e *Engine) wakeTables() {
	for _, p := range e.vrfs {
		p.table.wake()
	}
}

// converge ends a restart when all is known again, or its time is up.
func (e *Engine) converge(now time.Time) {
	if !e.startup.restarting {
		return
	}
	elapsed := now.Sub(e.startup.at)
	if e.config.Role == config.CE {
		for _, l := range e.pimLinks {
			if !l.machine.Synced(now) && elapsed < e.config.PIMResync {
				return
			}
		}
	} else if !e.hasAllRoutes(elapsed) && elapsed < e.config.RestartTime {
		return
	}
	e.log.Info("graceful restart is over", "took", elapsed.Round(time.Millisecond))
	e.startup.restarting = false
	e.setStage(bgp.Complete)
	e.wakeTables()
}

// hasAllRoutes reports whether a PE has all the routes that it can expect.
func (e *Engine) hasAllRoutes(elapsed time.Duration) bool {
	for _, p := range e.peers {
		switch session, up := p.ribIn.Session(); {
		case p.idleReason != "", p.ribIn.Complete():
		case !up && elapsed > e.config.RestartTime/4: // A dead peer must not hold up new joins for long.
		case up && session.Restarting && p.IsCore(): // It may be waiting for us, which a CE never does.
		default:
			return false
		}
	}
	for _, p := range e.vrfs {
		if !p.machine.Resolved() {
			return false
		}
	}
	return true
}
