// Package fspc is the plugin pillion-fspc: one domain's path computation element,
// which finds shortest trees across domains by forward search. This package owns
// its edges: the YANG model, the gRPC service, and the sources of its topology.
package fspc

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"sync/atomic"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pathkey"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
	"github.com/pillion-net/pillion/sdk"
)

// Spec describes the plugin to the SDK.
func Spec() sdk.Spec {
	return sdk.Spec{
		Name:    "fspc",
		Summary: "The shortest multicast tree across domains, over PCEP.",
		Schema:  model.Schema,
		Setup:   setup,
	}
}

type plugin struct {
	*sdk.Plugin
	keeper *trees.Keeper
	// running is nil while the plugin is disabled.
	running atomic.Pointer[instance]
	// changed asks for the state to be published.
	changed chan struct{}
	// pings is taken from by the publisher, between rounds in which it takes each of the PCE's locks.
	pings chan struct{}

	// turn is held by apply and by the shutdown, and guards the rest.
	turn chan struct{}
	// accepted is the stored configuration, once apply has seen it.
	accepted *config
	// Path keys outlive a restart of the sessions: routers may yet ask for them.
	keys   *pathkey.Store
	keysOf netip.Addr
}

// instance is a PCE and the configuration that it runs with. It does not change.
type instance struct {
	*pce.PCE
	config   config
	topology *topology
}

var errDisabled = errors.New("the PCE is not running; set /fspc/config/domain, then /fspc/config/enabled true, or see `pillion status`")

func setup(sp *sdk.Plugin) error {
	p := &plugin{Plugin: sp, changed: make(chan struct{}, 1), pings: make(chan struct{}), turn: make(chan struct{}, 1)}
	p.keeper = trees.New(filepath.Join(p.StateDir(), "fspc.trees.json"), trees.Hooks{
		Compute: p.computeTree, Publish: p.publishTree, Withdraw: p.withdrawTree, Stored: p.reportStore,
	})
	fspcv1.RegisterFspcServiceServer(p, service{plugin: p})
	sdk.OnConfig(sp, parse, p.apply)
	p.Go("trees", p.keeper.Run)
	p.Go("state", p.publishState)
	p.Probe("state", p.ping)
	p.Go("shutdown", func(ctx context.Context) error {
		<-ctx.Done()
		p.turn <- struct{}{} // for good: no apply may start another PCE
		p.stop()
		return nil
	})
	return p.Metrics().Register(collector{p})
}

func (p *plugin) apply(ctx context.Context, c config) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	defer p.notify()
	// A file that is wrong refuses the Set that names it. At the start it only
	// makes a problem, which ends when the file is mended.
	if p.accepted == nil {
		p.accepted = &c
	} else if err := c.checkFiles(p.accepted); err != nil {
		return err
	}
	if old := p.running.Load(); old != nil && (!c.enabled || c.fixed != old.config.fixed) {
		p.stop()
	}
	if c.enabled {
		if err := p.start(ctx, c); err != nil {
			return err
		}
	}
	p.accepted = &c
	p.keeper.Configure(c.trees, c.reoptimise)
	return nil
}

// start starts the PCE if it is not running, and gives it the rest of c.
func (p *plugin) start(ctx context.Context, c config) error {
	next, old := instance{config: c}, p.running.Load()
	if old != nil {
		next.PCE, next.topology = old.PCE, old.topology
	} else {
		keys := p.keys
		if keys == nil || p.keysOf != c.fixed.id {
			keys = pathkey.NewStore(c.fixed.id)
		}
		var err error
		next.PCE, err = pce.Start(pce.Config{
			Domain: c.fixed.domain, NoParallel: c.fixed.noParallel, Keys: keys, Log: p.Log(),
			Session:  session.Config{Listen: c.fixed.listen, Timers: c.fixed.timers, TLS: c.fixed.tls.load},
			OnChange: func() { p.keeper.Prompt(trees.Topology) }, OnStatus: p.notify,
		})
		if err != nil {
			return fmt.Errorf("%w; change /fspc/config/listen-address or port", err)
		}
		p.keys, p.keysOf = keys, c.fixed.id
		next.topology = &topology{pce: next.PCE, domain: c.fixed.domain, host: p.Host(), patience: c.fixed.timers.Patience, changed: p.notify}
	}
	// Peers first: with a TED and no peers, a search would take this domain for the whole network.
	err := next.SetPolicy(c.policy)
	if err == nil {
		next.topology.configure(ctx, c.ted)
	}
	p.running.Store(&next)
	return err
}

func (p *plugin) stop() {
	if old := p.running.Swap(nil); old != nil {
		old.topology.stop()
		old.Close()
	}
}

func (p *plugin) notify() {
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

func (p *plugin) compute(ctx context.Context, r *query.Request, mode search.Mode) (search.Result, error) {
	in := p.running.Load()
	if in == nil {
		return search.Result{}, errDisabled
	}
	return in.Compute(ctx, r, mode)
}

func (p *plugin) computeTree(ctx context.Context, r *query.Request) (*query.Tree, error) {
	result, err := p.compute(ctx, r, search.Auto)
	if err != nil {
		return nil, err
	}
	return result.Tree, nil
}

func (p *plugin) reportStore(err error) {
	const subject = "stored trees"
	if err == nil {
		p.ClearProblem(subject)
		return
	}
	p.ReportProblem(sdk.Problem{Subject: subject, Detail: err.Error(), Remedy: "check the state directory, then compare `pillion fspc trees` with what is signalled"})
}
