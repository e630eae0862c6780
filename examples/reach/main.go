// Command pillion-reach is an example plugin. It checks that TCP services can be
// reached from the router. docs/writing-a-plugin.md walks through it.
package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pillion-net/pillion/sdk"

	"example.com/reach/model"
)

func main() {
	sdk.Main(sdk.Spec{
		Name:    "reach",
		Summary: "Checks that TCP services can be reached from the router.",
		Schema:  model.Schema,
		Setup: func(p *sdk.Plugin) error {
			c := &checker{plugin: p, stop: func() {}}
			sdk.OnConfig(p, parse, c.apply)
			return nil
		},
	})
}

// config is the configuration in the plugin's own types.
type config struct {
	enabled  bool
	interval time.Duration
	targets  map[string]netip.AddrPort
}

// parse has only to check what the model cannot say.
func parse(root *model.Root) (config, error) {
	c := config{
		enabled:  root.Reach.Config.GetEnabled(),
		interval: time.Duration(root.Reach.Config.GetInterval()) * time.Second,
		targets:  map[string]netip.AddrPort{},
	}
	for name, target := range root.Reach.Targets.Target {
		address, err := netip.ParseAddr(target.Config.GetAddress())
		if err != nil || address.IsMulticast() {
			path := fmt.Sprintf("/reach/targets/target[name=%s]/config/address", name)
			return config{}, sdk.Invalid(path, "TCP needs a unicast address")
		}
		c.targets[name] = netip.AddrPortFrom(address, target.Config.GetPort())
	}
	return c, nil
}

type checker struct {
	plugin *sdk.Plugin
	stop   func() // ends the checks of the configuration before
}

// apply replaces the running checks with those of a new configuration.
func (c *checker) apply(ctx context.Context, cfg config) error {
	c.stop()
	if !cfg.enabled {
		c.plugin.SetSummary("")
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	var checks sync.WaitGroup
	c.stop = func() { cancel(); checks.Wait() }
	for name, address := range cfg.targets {
		checks.Go(func() { c.check(ctx, name, address, cfg.interval) })
	}
	c.plugin.SetSummary(fmt.Sprintf("targets checked: %d", len(cfg.targets)))
	return nil
}

// check publishes whether one target accepts connections, until ctx ends.
func (c *checker) check(ctx context.Context, name string, address netip.AddrPort, interval time.Duration) {
	defer c.plugin.Withdraw(&model.ExampleReach_Reach_Targets_Target{Name: &name})
	defer c.plugin.ClearProblem(name)
	dialer := net.Dialer{Timeout: interval}
	for ticks := time.Tick(interval); ; {
		conn, err := dialer.DialContext(ctx, "tcp", address.String())
		switch {
		case err == nil:
			conn.Close()
			c.plugin.ClearProblem(name)
		case ctx.Err() != nil:
			return
		default:
			c.plugin.ReportProblem(sdk.Problem{Subject: name, Detail: err.Error(), Remedy: "ip route get " + address.Addr().String()})
		}
		c.plugin.Publish(&model.ExampleReach_Reach_Targets_Target_State{Reachable: new(err == nil)}, name)
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}
