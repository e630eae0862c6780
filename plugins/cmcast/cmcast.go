// Package cmcast is the pillion-cmcast plugin: multicast VPN with BGP, not PIM,
// between CE and PE (draft-ietf-bess-mvpn-pe-ce-01).
package cmcast

import (
	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	model "github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/engine"
	"github.com/pillion-net/pillion/sdk"
)

// Spec describes the plugin to the SDK.
func Spec() sdk.Spec {
	return sdk.Spec{
		Name:    "cmcast",
		Summary: "Multicast VPN with BGP, not PIM, between CE and PE.",
		Schema:  model.Schema,
		Setup:   setup,
	}
}

func setup(p *sdk.Plugin) error {
	daemon.KeepHeapSmall()
	publisher := &publisher{plugin: p}
	if err := p.Metrics().Register(publisher); err != nil {
		return err
	}
	e := engine.New(p.Host(), p.Log(), publisher.publish)
	sdk.OnConfig(p, config.Parse, e.Configure)
	p.Go("engine", e.Run)
	p.Go("links", e.WatchLinks)
	p.Probe("engine", e.Ping)
	cmcastv1.RegisterCmcastServiceServer(p, engine.Service{Engine: e})
	return nil
}
