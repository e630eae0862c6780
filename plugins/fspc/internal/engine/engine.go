// Package engine connects the PCE to the SDK: configuration, gRPC actions, state,
// metrics and the sources of the TED. The SDK calls apply, one call at a time; it blocks
// while sessions close or a file is read. Each gRPC call has its own goroutine, and blocks
// until its search ends. The publisher, the tree manager and the TED's source have one goroutine each.
package engine

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"sync/atomic"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/config"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pathkey"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
	"github.com/pillion-net/pillion/sdk"
)

// engine owns the running PCE and the configured trees.
type engine struct {
	*sdk.Plugin
	trees *trees.Manager
	// running is nil while the plugin is disabled.
	running atomic.Pointer[instance]
	// changed asks for the state to be published.
	changed chan struct{}
	// The publisher receives from pings between its rounds, so a stuck lock of the PCE fails the liveness probe.
	pings chan struct{}

	// applying is held by apply and by the shutdown, and guards the rest.
	applying chan struct{}
	// accepted is the stored configuration, once apply has seen it.
	accepted *config.Config
	// Path keys outlive a restart of the sessions: routers may yet ask for them.
	keys   *pathkey.Store
	keysOf netip.Addr
}

// instance is a PCE and the configuration that it runs with. It does not change.
type instance struct {
	*pce.PCE
	config   config.Config
	topology *topology
}

var errDisabled = errors.New("the PCE is not running; set /fspc/config/domain, then /fspc/config/enabled true, or see `pillion status`")

func (e *engine) apply(ctx context.Context, c config.Config) error {
	if wait.Acquire(ctx, e.applying) != nil {
		return ctx.Err()
	}
	defer func() { <-e.applying }()
	defer e.notify()
	// A file that is wrong refuses the Set that names it. At the start it only
	// makes a problem, which ends when the file is fixed.
	if e.accepted == nil {
		e.accepted = &c
	} else if err := c.CheckFiles(e.accepted); err != nil {
		return err
	}
	if old := e.running.Load(); old != nil && (!c.Enabled || c.Startup != old.config.Startup) {
		e.stop()
	}
	if c.Enabled {
		if err := e.start(ctx, c); err != nil {
			return err
		}
	}
	e.accepted = &c
	e.trees.Configure(c.Trees, c.Reoptimise)
	return nil
}

// start starts the PCE if it is not running, and gives it the rest of c.
func (e *engine) start(ctx context.Context, c config.Config) error {
	next, old := instance{config: c}, e.running.Load()
	if old != nil {
		next.PCE, next.topology = old.PCE, old.topology
	} else {
		keys := e.keys
		if keys == nil || e.keysOf != c.Startup.ID {
			keys = pathkey.NewStore(c.Startup.ID)
		}
		var err error
		next.PCE, err = pce.Start(pce.Config{
			Domain: c.Startup.Domain, NoParallel: c.Startup.NoParallel, Keys: keys, Log: e.Log(),
			Stateful: c.Startup.Stateful, InitiatedFile: filepath.Join(e.StateDir(), "fspc.initiated.json"),
			Session:  session.Config{Listen: c.Startup.Listen, Timers: c.Startup.Timers, TLS: c.Startup.TLS.Load},
			OnChange: func() { e.trees.Schedule(trees.Topology) }, OnStatus: e.notify,
		})
		if err != nil {
			return fmt.Errorf("%w; change /fspc/config/listen-address or port", err)
		}
		e.keys, e.keysOf = keys, c.Startup.ID
		next.topology = &topology{pce: next.PCE, domain: c.Startup.Domain, host: e.Host(), timeout: c.Startup.Timers.Request, changed: e.notify, log: e.Log()}
	}
	// Peers first: with a TED and no peers, a search would take this domain for the whole network.
	err := next.SetPolicy(c.Policy)
	if err == nil {
		next.topology.configure(ctx, c.TED)
	}
	e.running.Store(&next)
	return err
}

func (e *engine) stop() {
	if old := e.running.Swap(nil); old != nil {
		old.topology.stop()
		old.Close()
	}
}

func (e *engine) notify() { wait.Signal(e.changed) }

func (e *engine) compute(ctx context.Context, r *query.Request, mode search.Mode) (search.Result, error) {
	in := e.running.Load()
	if in == nil {
		return search.Result{}, errDisabled
	}
	return in.Compute(ctx, r, mode)
}

func (e *engine) computeTree(ctx context.Context, r *query.Request) (*query.Tree, error) {
	result, err := e.compute(ctx, r, search.Auto)
	if err != nil {
		return nil, err
	}
	return result.Tree, nil
}

func (e *engine) reportStore(err error) {
	const subject = "stored trees"
	if err == nil {
		e.ClearProblem(subject)
		return
	}
	e.ReportProblem(sdk.Problem{Subject: subject, Detail: err.Error(), Remedy: "check the state directory, then compare `pillion fspc trees` with what is signalled"})
}
