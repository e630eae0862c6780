// Package ospfgr is the plugin for graceful OSPF restart (RFC 3623), in both
// roles: the router that restarts, and its helper. A main passes Spec to the SDK,
// which then runs internal/engine. Spec does not block.
package ospfgr

import (
	model "github.com/pillion-net/pillion/gen/yang/ospfgr"
	"github.com/pillion-net/pillion/plugins/ospfgr/internal/engine"
	"github.com/pillion-net/pillion/sdk"
)

// Spec describes the plugin, for sdk.Main or sdk.Run.
func Spec() sdk.Spec {
	return sdk.Spec{
		Name:    "ospfgr",
		Summary: "Graceful OSPF restart (RFC 3623): the routing daemons restart or crash, and no packet is lost.",
		Schema:  model.Schema,
		Setup:   engine.Setup,
	}
}
