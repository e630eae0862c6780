// Package clab lists the labs that are shipped as .clab.yml files, and holds
// the tests that deploy those files with containerlab.
package clab

import (
	"github.com/pillion-net/pillion/integration/internal/lab"
	"github.com/pillion-net/pillion/integration/internal/restartlab"
)

// Exhibits returns each plugin's lab. Its files are in integration/PLUGIN.
func Exhibits() ([]lab.Exhibit, error) {
	return []lab.Exhibit{ospfgr()}, nil
}

func ospfgr() lab.Exhibit {
	return lab.Exhibit{
		Plugin:   "ospfgr",
		Topology: restartlab.Topology(restartlab.Options{}),
		Configs:  map[string]string{"x": `{"config": {"enabled": true, "restart-support": "planned-and-unplanned"}}`},
	}
}
