package engine

import (
	"context"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/sdk"
)

// Setup registers the engine, its service and its metrics with the SDK.
func Setup(p *sdk.Plugin) error {
	daemon.KeepHeapSmall()
	host := p.Host()
	e := &Engine{
		log: p.Log(), publisher: &publisher{plugin: p},
		linkAPI: hostv1.NewLinkServiceClient(host), ribAPI: hostv1.NewRibServiceClient(host), multicast: hostv1.NewMulticastServiceClient(host),
		calls: make(chan func()), stopped: make(chan struct{}),
		speaker: bgp.NewSpeaker(p.Log()), core: &bgp.RIBOut{},
		peers: map[bgp.PeerID]*peer{}, vrfs: map[string]*peVRF{}, pimLinks: map[pimLinkKey]*pimLink{},
	}
	sdk.OnConfig(p, config.Parse, e.configure)
	p.Go("engine", e.run)
	p.Go("links", e.watchLinks)
	p.Probe("engine", func(ctx context.Context) error { return e.call(ctx, func() {}) })
	cmcastv1.RegisterCmcastServiceServer(p, service{engine: e})
	return p.Metrics().Register(e.publisher)
}
