// Package cmcast holds the end-to-end tests, the fault runs and the latency
// benchmark of the cmcast plugin. They run on the network of package cmcastlab.
package cmcast

import (
	"context"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	demo "github.com/pillion-net/pillion/internal/demo/cmcast"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

// MainInGuest is the main of a program that must run in the guest, whatever
// this machine can do. It calls run there, and exits.
func MainInGuest(run func(context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var code int
	var err error
	if guest.Inside() {
		err = run(ctx)
	} else {
		code, err = lab.RerunInGuest(ctx, "cmcast", guest.Command{Args: os.Args[1:], Stdout: os.Stdout, Stderr: os.Stderr})
	}
	stop()
	if err != nil {
		log.Fatal(err)
	}
	os.Exit(code)
}

// Demo returns `pillion demo cmcast`.
func Demo(env *cli.Env) *cobra.Command { return demo.Demo(env) }

// Exhibit returns the lab of cmcast.clab.yml.
//
// Deprecated: Use Deployments of package clab.
func Exhibit() (lab.Deployment, error) { return cmcastlab.Deployment() }
