// Package clab lists the labs that are shipped as .clab.yml files, and holds
// the tests that deploy those files with containerlab.
package clab

import (
	"github.com/pillion-net/pillion/integration/cmcast"
	"github.com/pillion-net/pillion/integration/fspc"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
)

// Exhibits returns each plugin's lab, by the plugin's name. Its files are in integration/PLUGIN.
func Exhibits() (map[string]lab.Exhibit, error) {
	multicast, err := cmcast.Exhibit()
	return map[string]lab.Exhibit{
		"ospfgr": {
			Plugin:   "ospfgr",
			Topology: restartlab.Topology(restartlab.Options{}),
			Configs:  map[string]string{"x": `{"config": {"enabled": true, "restart-support": "planned-and-unplanned"}}`},
		},
		"fspc":   {Plugin: "fspc", Topology: fspc.Topology(), Configs: fspc.Configs()},
		"cmcast": multicast,
	}, err
}
