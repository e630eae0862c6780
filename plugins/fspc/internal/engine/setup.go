package engine

import (
	"context"
	"path/filepath"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/plugins/fspc/internal/config"
	"github.com/pillion-net/pillion/plugins/fspc/internal/trees"
	"github.com/pillion-net/pillion/sdk"
)

// Setup registers the engine's service, tasks and metrics with the SDK.
func Setup(p *sdk.Plugin) error {
	e := &engine{Plugin: p, changed: make(chan struct{}, 1), pings: make(chan struct{}), applying: make(chan struct{}, 1)}
	e.trees = trees.New(filepath.Join(e.StateDir(), "fspc.trees.json"), trees.Hooks{
		Compute: e.computeTree, Publish: e.publishTree, Withdraw: e.withdrawTree, Stored: e.reportStore,
	})
	fspcv1.RegisterFspcServiceServer(e, service{engine: e})
	sdk.OnConfig(p, config.Parse, e.apply)
	e.Go("trees", e.trees.Run)
	e.Go("state", e.publishState)
	e.Probe("state", e.ping)
	e.Go("shutdown", func(ctx context.Context) error {
		<-ctx.Done()
		e.applying <- struct{}{} // never released: no apply may start another PCE
		e.stop()
		return nil
	})
	return e.Metrics().Register(collector{e})
}
