// Package clab lists the labs that are shipped as .clab.yml files, and holds
// the tests that deploy those files with containerlab.
package clab

import (
	"github.com/pillion-net/pillion/integration/fspc"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
)

// Deployments returns each plugin's lab, by the plugin's name. Its files are in integration/PLUGIN.
func Deployments() (map[string]lab.Deployment, error) {
	multicast, err := cmcastlab.Deployment()
	return map[string]lab.Deployment{
		"ospfgr": {
			Plugin:   "ospfgr",
			Topology: restartlab.Topology(restartlab.WholeRouter(restartlab.FRR8)),
			Configs:  map[string]string{"x": `{"config": {"enabled": true, "restart-support": "planned-and-unplanned"}}`},
		},
		"fspc":   {Plugin: "fspc", Topology: fspc.Topology(), Configs: fspc.Configs()},
		"cmcast": multicast,
	}, err
}

// Exhibits is Deployments.
//
// Deprecated: Use Deployments.
func Exhibits() (map[string]lab.Deployment, error) { return Deployments() }
