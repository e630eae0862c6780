// Package cmcast holds the end-to-end tests, the fault runs and the latency
// benchmark of the cmcast plugin. They run on the network of package cmcastlab.
package cmcast

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/integration/internal/longrun"
	"github.com/pillion-net/pillion/internal/cli"
	demo "github.com/pillion-net/pillion/internal/demo/cmcast"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
)

// MainInGuest is the main of a program that must run in the guest, whatever
// this machine can do. It calls run there, and exits if that fails.
func MainInGuest(run func(context.Context) error) { longrun.Main(longrun.InGuest(run, "cmcast")) }

// Demo returns `pillion demo cmcast`.
func Demo(env *cli.Env) *cobra.Command { return demo.Demo(env) }

// Exhibit returns the lab of cmcast.clab.yml.
//
// Deprecated: Use Deployments of package clab.
func Exhibit() (lab.Deployment, error) { return cmcastlab.Deployment() }
