// Package sdk is all that a Pillion plugin needs to be a daemon: flags, logs and
// signals, a gNMI server for its YANG model, stored configuration, health,
// metrics, and a connection to the host agent.
//
// A plugin's main function calls [Main] with a [Spec]. Its Setup function takes
// configuration with [OnConfig], starts its work with [Plugin.Go], and reports
// with [Plugin.Publish]. docs/writing-a-plugin.md walks through a whole one.
//
// Setup runs on the goroutine of Main and must not block. Each task and each gRPC
// call has its own goroutine. parse and apply run on that of a Set, and other Sets
// wait for them. No method of [Plugin] waits for a client.
package sdk

import (
	"context"
	"fmt"
	"io"
	"path/filepath"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ytypes"
	"github.com/spf13/pflag"

	pluginv1 "github.com/pillion-net/pillion/gen/proto/plugin/v1"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/sdk/hostclient"
	"github.com/pillion-net/pillion/sdk/internal/gnmiserver"
	"github.com/pillion-net/pillion/sdk/internal/pluginserver"
	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/store"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// Spec describes a plugin.
type Spec struct {
	// Name is that of the model's top container. The program is pillion-NAME,
	// its socket RUN-DIR/NAME.sock, and its configuration STATE-DIR/NAME.config.json.
	Name string
	// Summary is the first line of --help.
	Summary string
	// Schema is the function of that name in the model's ygot bindings.
	Schema func() (*ytypes.Schema, error)
	// Flags, if set, adds the plugin's own flags.
	Flags func(*pflag.FlagSet)
	// Setup registers the plugin's configuration, tasks and services, and must
	// not block. It runs once the flags are parsed and no other instance can start.
	Setup func(*Plugin) error
}

// Main runs the plugin until SIGINT or SIGTERM, and exits: 0 after a clean stop,
// 1 after a failure, and 2 for bad usage.
func Main(spec Spec) { daemon.Main(spec.daemon()) }

// Run runs the plugin within this process, with args as its flags, until ctx
// ends or a task fails.
func Run(ctx context.Context, spec Spec, args []string, logs io.Writer) error {
	return daemon.Run(ctx, spec.daemon(), args, logs)
}

// Caller names who made the gRPC call that ctx belongs to, as the log does.
func Caller(ctx context.Context) string { return daemon.CallerOf(ctx).String() }

func (spec Spec) daemon() daemon.Spec {
	return daemon.Spec{Name: spec.Name, Summary: spec.Summary, Remote: true, Relayed: true, Flags: spec.Flags, Setup: spec.setup}
}

func (spec Spec) setup(d *daemon.Daemon) error {
	generated, err := spec.Schema()
	if err != nil {
		return err
	}
	compiled, err := schema.Compile(generated)
	if err != nil {
		return fmt.Errorf("the YANG model: %w", err)
	}
	if compiled.Top.Name != spec.Name {
		return fmt.Errorf("the YANG model's top container is %s, and must have the plugin's name", compiled.Top.Name)
	}
	model := tree.Model{Model: compiled}
	data := store.NewData(model)
	config, err := store.OpenConfig(data, d)
	if err != nil {
		return err
	}
	// The state directory is locked, and is what a plugin keeps across its restarts.
	stateDir, err := filepath.Abs(d.StateDir)
	if err == nil {
		stateDir, err = filepath.EvalSymlinks(stateDir)
	}
	if err != nil {
		return err
	}
	host, err := hostclient.Dial(d.RunDir, hostclient.WithOwner(fmt.Sprintf("pillion-%s --state-dir %s", spec.Name, stateDir)))
	if err != nil {
		return err
	}
	d.AfterStop(func() { host.Close() })

	p := &Plugin{
		daemon: d, generated: generated, model: model, data: data, host: host,
		service: &pluginserver.Server{Daemon: d, Model: model, Data: data, Config: config},
	}
	gnmi.RegisterGNMIServer(d, &gnmiserver.Server{Model: model, Data: data, Config: config})
	pluginv1.RegisterPluginServiceServer(d, p.service)
	pluginserver.RelayHostInfo(d, host)
	p.service.RegisterMetrics()

	if err := spec.Setup(p); err != nil {
		return err
	}
	d.BeforeReady(func(ctx context.Context) {
		config.Start(ctx, p.prepareConfig)
		d.Go("commits", config.Enforce)
	})
	return nil
}
