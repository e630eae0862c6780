// Package cmcast holds the end-to-end tests, the fault runs and the latency
// benchmark of the cmcast plugin. They run on the network of package cmcastlab.
package cmcast

import (
	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	demo "github.com/pillion-net/pillion/internal/demo/cmcast"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
)

// Demo returns `pillion demo cmcast`.
func Demo(env *cli.Env) *cobra.Command { return demo.Demo(env) }

// Exhibit returns the lab of cmcast.clab.yml.
//
// Deprecated: Use Deployments of package clab.
func Exhibit() (lab.Deployment, error) { return cmcastlab.Deployment() }
