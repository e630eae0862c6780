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
		plugin: p,
		fibs:   hostv1.NewFibServiceClient(p.Host()),
		host:   hostv1.NewOspfRestartServiceClient(p.Host()),
		file: statefile.File[restart.GroupRecord]{
			Path: filepath.Join(p.StateDir(), "ospfgr.restart.json"), Version: restart.RecordVersion, Upgrade: restart.UpgradeRecord,
		},
		calls:     make(chan func(context.Context)),
		surveyDue: make(chan struct{}, 1),
		surveying: make(chan struct{}, 1),
		metrics:   newMetrics(p.Metrics()),
		followers: map[chan *ospfgrv1.FollowResponse]struct{}{},
	}
	record, err := e.file.Load()
	if errors.Is(err, statefile.ErrUnreadable) {
		// A restart in progress, if there was one, falls back.
		p.Log().Warn("starting without the restart record", "error", err)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	e.restarts = restart.NewGroup(record)
	for _, v := range []router.Version{router.OSPFv2, router.OSPFv3} {
		version := v.Number()
		each := &protocol{
			version: version, restarter: e.restarts.Machine(version), feed: router.Feed{Version: v},
			options: &optionsWriter{version: version, plugin: p, host: e.host, updates: make(chan wantedOptions, 1)},
		}
		e.protocols = append(e.protocols, each)
		p.Go(version.String()+" watch", func(ctx context.Context) error { return e.watch(ctx, each) })
		p.Go(version.String()+" helper options", each.options.run)
	}

	sdk.OnConfig(p, config.Parse, func(ctx context.Context, c config.Config) error {
		return e.do(ctx, func(time.Time) {
			e.config = &c
			e.restarts.Configure(c.Restart)
			for _, each := range e.protocols {
				each.fibKnown = false // The host is to hear of the change at once.
			}
		})
	})
	ospfgrv1.RegisterOspfgrServiceServer(p, service{engine: e})
	p.Go("engine", e.run)
	p.Go("BFD watch", e.watchBFD)
	p.Go("survey", e.keepSurveying)
	p.Probe("engine", func(ctx context.Context) error { return e.do(ctx, func(time.Time) {}) })
	return nil
}
