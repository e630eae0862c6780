// Package fspc is the plugin for one domain's path computation element (PCE),
// which finds shortest trees across domains by forward search. A main passes Spec to
// the SDK, which then runs internal/engine. Spec does not block.
package fspc

import (
	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/engine"
	"github.com/pillion-net/pillion/sdk"
)

// Spec describes the plugin, for sdk.Main or sdk.Run.
func Spec() sdk.Spec {
	return sdk.Spec{
		Name:    "fspc",
		Summary: "The shortest multicast tree across domains, over PCEP.",
		Schema:  model.Schema,
		Setup:   engine.Setup,
	}
}
