package engine

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/config"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/restart"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// Setup registers the plugin's parts.
func Setup(p *sdk.Plugin) error {
	e := &engine{
		plugin:    p,
		fibs:      hostv1.NewFibServiceClient(p.Host()),
		host:      hostv1.NewOspfRestartServiceClient(p.Host()),
		file:      statefile.File[restart.Record]{Path: filepath.Join(p.StateDir(), "ospfgr.restart.json"), Version: 1},
		feed:      router.Feed{Version: router.OSPFv2},
		calls:     make(chan func(context.Context)),
		surveyDue: make(chan struct{}, 1),
		surveying: make(chan struct{}, 1),
		metrics:   newMetrics(p.Metrics()),
		followers: map[chan *ospfgrv1.FollowResponse]struct{}{},
	}
	e.options = &optionsWriter{plugin: p, host: e.host, updates: make(chan wantedOptions, 1)}

	record, err := e.file.Load()
	if errors.Is(err, statefile.ErrUnreadable) {
		// A restart in progress, if there was one, falls back.
		p.Log().Warn("starting without the restart record", "error", err)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	e.restarter = restart.New(record)

	sdk.OnConfig(p, config.Parse, func(ctx context.Context, c config.Config) error {
		return e.do(ctx, func(time.Time) {
			e.config = &c
			e.restarter.Configure(c.Restart)
			e.fibKnown = e.fibKnown && e.restarter.Retaining() == e.fib.Synced
		})
	})
	ospfgrv1.RegisterOspfgrServiceServer(p, service{engine: e})
	p.Go("engine", e.run)
	p.Go("host watch", e.watch)
	p.Go("survey", e.keepSurveying)
	p.Go("helper options", e.options.run)
	p.Probe("engine", func(ctx context.Context) error { return e.do(ctx, func(time.Time) {}) })
	return nil
}
