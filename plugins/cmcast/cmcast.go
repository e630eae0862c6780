// Package cmcast is the pillion-cmcast plugin: multicast VPN with BGP, not PIM,
// between CE and PE (draft-ietf-bess-mvpn-pe-ce-01). A main passes Spec to the SDK,
// which then runs internal/engine. Spec does not block.
package cmcast

import (
	model "github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/engine"
	"github.com/pillion-net/pillion/sdk"
)

// Spec describes the plugin, for sdk.Main or sdk.Run.
func Spec() sdk.Spec {
	return sdk.Spec{
		Name:    "cmcast",
		Summary: "Multicast VPN with BGP, not PIM, between CE and PE.",
		Schema:  model.Schema,
		Setup:   engine.Setup,
	}
}
