// Package host is pillion-host, the privileged agent that gives plugins the
// router's mechanisms over gRPC and holds no policy of its own.
//
// [Main] builds the services of host/internal on the main goroutine, and blocks until the
// process ends. GetInfo runs its probes on its gRPC goroutine, and waits for FRR and Redis.
package host

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/access"
	"github.com/pillion-net/pillion/host/internal/bfdhold"
	"github.com/pillion-net/pillion/host/internal/coverage"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/links"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/host/internal/mcast"
	"github.com/pillion-net/pillion/host/internal/mcast/holder"
	"github.com/pillion-net/pillion/host/internal/ospfrestart"
	"github.com/pillion-net/pillion/host/internal/ospfstate"
	"github.com/pillion-net/pillion/host/internal/retain"
	"github.com/pillion-net/pillion/host/internal/rib"
	"github.com/pillion-net/pillion/host/internal/sonic"
	"github.com/pillion-net/pillion/host/internal/te"
	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/wire/ospf"
)

// Main runs the agent with the process's arguments, and exits.
func Main() {
	if len(os.Args) == 2 {
		retain.Janitor.Main(func() error { return retain.RunJanitor(os.Args[1]) })
	}
	holder.Process.Main(holder.Run)
	var a agent
	daemon.Main(daemon.Spec{
		Name:    "host",
		Summary: "The host agent: gives Pillion's plugins access to FRR and the kernel.",
		Flags:   a.flags,
		Setup:   a.setup,
	})
}

type agent struct {
	frrRunDir      string
	restartCommand ospfrestart.Command
	holdMulticast  bool
	access         access.Policy
}

func (a *agent) flags(flags *pflag.FlagSet) {
	flags.StringVar(&a.frrRunDir, "frr-run-dir", frr.DefaultRunDir, "`directory` of FRR's vty sockets, as FRR sees it; an instance with -N is found within it")
	flags.StringVar(&a.restartCommand.Line, "restart-command", defaultRestartCommand(),
		"shell `command` with which 'pillion ospfgr restart' restarts the routing daemons")
	flags.DurationVar(&a.restartCommand.Timeout, "restart-timeout", 5*time.Minute, "how long the restart command may run; 0 is no limit")
	flags.BoolVar(&a.holdMulticast, "hold-multicast", underSystemd(),
		"on a stop, leave multicast forwarding to pillion-holder for the next agent; not where that stops too, as in a container")
	a.access.AddFlags(flags)
}

func underSystemd() bool {
	_, err := os.Stat("/run/systemd/system")
	return err == nil
}

// defaultRestartCommand returns the command that suits this machine, if any does.
func defaultRestartCommand() string {
	if !underSystemd() {
		return ""
	}
	if sonic.Present() {
		return "systemctl restart bgp"
	}
	return "systemctl restart frr${FRR_PATHSPACE:+@$FRR_PATHSPACE}"
}

func (a *agent) setup(d *daemon.Daemon) error {
	d.Admit(a.access.Grant)
	bootID, err := linux.BootID()
	if err != nil {
		return fmt.Errorf("read the boot ID: %w", err)
	}
	router := frr.New(a.frrRunDir, d.Log)
	d.Go("frr", router.Run)
	// A plugin must not be told that FRR is down because nobody has looked yet.
	d.BeforeReady(func(context.Context) { <-router.Scanned() })

	ospfv2 := a.setupRestart(d, router, bootID)
	hostv1.RegisterLinkServiceServer(d, links.Service{})
	hostv1.RegisterRibServiceServer(d, rib.Service{FRR: router})
	hostv1.RegisterTeServiceServer(d, te.Service{FRR: router})

	multicast := mcast.New(router, d.RunDir, a.holdMulticast, d.Log)
	if err := multicast.Adopt(); err != nil {
		d.Log.Warn("cannot adopt or remove all multicast state of an earlier agent", "error", err)
	}
	d.Go("multicast", multicast.Run)
	hostv1.RegisterMulticastServiceServer(d, multicast)

	hostv1.RegisterHostServiceServer(d, infoService{frr: router, frrRunDir: a.frrRunDir, restartCommand: a.restartCommand.Line, nonStop: ospfv2.KeptReady})
	return nil
}

// setupRestart adds the services of a restart, and returns the Observer of OSPFv2.
func (a *agent) setupRestart(d *daemon.Daemon, router *frr.FRR, bootID string) *ospfstate.Observer {
	var hardware retain.Hardware
	if sonic.Present() {
		warm := sonic.NewWarmRestart(d.StateDir, d.Log)
		d.Go("warm restart", warm.Run)
		hardware = warm
	}
	observers := map[frr.Name]*ospfstate.Observer{}
	keeper := retain.NewKeeper(router, d.RunDir, func(name frr.Name) bool { return observers[name].Running() }, hardware, d.Log)

	var state ospfstate.Service
	restarts := &ospfrestart.Server{Command: a.restartCommand, FRR: router, Log: d.Log}
	for _, v := range ospf.Versions {
		o := ospfstate.New(router, v, bootID, d.Log)
		observers[frr.OSPFDaemon(v)], state.Observers[v] = o, o
		restarts.Services[v] = ospfrestart.New(router, v, o, func() bool { return keeper.State().MissingOSPF }, d.StateDir, d.Log)
		d.Go(v.String(), o.Run)
		d.Go(v.String()+" restart", restarts.Services[v].Run)
	}
	d.Go("fib", keeper.Run)
	d.Probe("fib", keeper.Ping)
	sessions := bfdhold.New(router, keeper, d.Log)
	d.Go("bfd", sessions.Run)

	leased := access.NewRestartLease(d.RunDir, func() bool { return keeper.State().Retaining }, d.Log).Guard(d)
	hostv1.RegisterOspfRestartServiceServer(leased, restarts)
	hostv1.RegisterFibServiceServer(leased, keeper)
	hostv1.RegisterOspfServiceServer(d, state)
	hostv1.RegisterBfdServiceServer(d, sessions)
	hostv1.RegisterCoverageServiceServer(d, &coverage.Service{FRR: router, SONiC: sonic.Present(), BFDProblem: sessions.Problem, RouteChanges: keeper.RouteChanges})
	return state.Observers[ospf.V2]
}
