package sdk

import (
	"context"
	"log/slog"

	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/sdk/internal/pluginserver"
	"github.com/pillion-net/pillion/sdk/internal/store"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

// Plugin is a running plugin. Unless a method says that it is for Setup, any
// goroutine may call it at any time.
type Plugin struct {
	daemon    *daemon.Daemon
	generated *ytypes.Schema
	model     tree.Model
	data      *store.Data
	host      *grpc.ClientConn
	service   *pluginserver.Server
	prepare   store.Prepare // set by OnConfig
}

// Log returns the plugin's logger.
func (p *Plugin) Log() *slog.Logger { return p.daemon.Log }

// RunDir returns the directory of the sockets.
func (p *Plugin) RunDir() string { return p.daemon.RunDir }

// StateDir returns the directory for the plugin's own records; see package
// statefile. Other daemons may share it, so begin each file's name with the plugin's.
func (p *Plugin) StateDir() string { return p.daemon.StateDir }

// Host returns the connection to the host agent, which need not be running; see package hostclient.
func (p *Plugin) Host() grpc.ClientConnInterface { return p.host }

// Metrics returns where the plugin registers its Prometheus metrics.
func (p *Plugin) Metrics() prometheus.Registerer { return p.daemon.Metrics }

// Go runs a task, from the end of Setup. Its context ends when the plugin is to
// stop, and the plugin waits for it. A task that fails stops the plugin; one
// that returns nil is just done. Call it from Setup, apply or a running task.
func (p *Plugin) Go(name string, task func(context.Context) error) { p.daemon.Go(name, task) }

// RegisterService adds a gRPC service beside gNMI, which makes the plugin a
// [grpc.ServiceRegistrar]. It is for Setup. A method is taken for an action,
// which is logged and needs write access, unless it is declared with
// "option idempotency_level = NO_SIDE_EFFECTS".
func (p *Plugin) RegisterService(desc *grpc.ServiceDesc, impl any) {
	p.daemon.RegisterService(desc, impl)
}

// Probe adds a check of liveness, such as a round trip through an event loop.
// systemd's watchdog is fed only while every check returns nil. It is for Setup.
func (p *Plugin) Probe(name string, check func(context.Context) error) { p.daemon.Probe(name, check) }

// Problem is something wrong that an operator should fix. It shows in
// "pillion status", "pillion doctor", gRPC health, the metrics and the log.
type Problem struct {
	// Subject is what it is about, such as "host" or "peer 192.0.2.1".
	Subject string
	// Detail says what is wrong.
	Detail string
	// Remedy says what to type or do.
	Remedy string
}

// ReportProblem records a problem, in place of any other with its subject.
func (p *Plugin) ReportProblem(problem Problem) { p.daemon.Health.Report(daemon.Problem(problem)) }

// ClearProblem forgets the problem with that subject, if there is one.
func (p *Plugin) ClearProblem(subject string) { p.daemon.Health.Clear(subject) }

// SetSummary sets the plugin's line in "pillion status", such as "2 of 3 peers up".
func (p *Plugin) SetSummary(summary string) { p.service.Summary.Store(&summary) }

// Publish replaces all the state at and below one container or list entry with
// that in v. Subscribers get the differences, and miss none. It copies v, waits
// for no client, and costs in proportion to v, not to the whole tree.
//
// The type of v says which node it is. keys are those of the lists that enclose
// it, outermost first; a list entry's own keys are read from v.
//
//	p.Publish(&model.X_State{Status: up})                   // /x/state
//	p.Publish(&model.X_Peers_Peer_State{...}, "192.0.2.1")  // /x/peers/peer[address=192.0.2.1]/state
//
// A state leaf that has a namesake in the config container beside it shows the
// configured value unless it is published. Keys that do not fit the model are a
// bug in the plugin: the call is logged as an error and changes nothing.
func (p *Plugin) Publish(v ygot.GoStruct, keys ...string) {
	var state *tree.Node
	path, err := p.model.Locate(v, keys)
	if err == nil {
		state, err = p.model.State(path, v)
	}
	if err != nil {
		p.Log().Error("cannot publish state", "error", err)
		return
	}
	p.data.Publish(path, state)
}

// Withdraw removes all the state at and below the node that v and keys name, as
// they do for [Plugin.Publish]. Nothing but a list entry's keys is read from v.
func (p *Plugin) Withdraw(v ygot.GoStruct, keys ...string) {
	path, err := p.model.Locate(v, keys)
	if err != nil {
		p.Log().Error("cannot withdraw state", "error", err)
		return
	}
	p.data.Publish(path, nil)
}
