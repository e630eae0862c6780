package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"syscall"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/sdk/hostclient"
)

// shadowing times the host agent making shadows, beside `ip -batch` making the same.
func shadowing(ctx context.Context, routes int) (row, error) {
	l, err := lab.Start(ctx, lab.Topology{
		Nodes: []lab.NodeSpec{{Name: "x"}, {Name: "y"}},
		Links: []lab.Link{{A: lab.At("x", "eth1", "10.0.0.1/24"), B: lab.At("y", "eth1", "10.0.0.2/24")}},
	})
	if err != nil {
		return row{}, err
	}
	defer l.Close()
	x := l.Node("x")
	batch := func(verb, rest string) (time.Duration, error) {
		var lines strings.Builder
		for i := range routes {
			fmt.Fprintf(&lines, "route %s %s via 10.0.0.2 %s\n", verb, rl.External(i), rest)
		}
		if err := x.WriteFile("/run/batch", lines.String()); err != nil {
			return 0, err
		}
		start := time.Now()
		_, err := x.Run(ctx, "ip", "-batch", "/run/batch")
		return time.Since(start), err
	}
	const shadow = "proto 241 metric 4278190081"
	_, errRoutes := batch("add", "proto 188 metric 20")
	peer, errAdd := batch("add", shadow)
	_, errDel := batch("del", shadow)
	if err := errors.Join(errRoutes, errAdd, errDel, rl.StartHost(ctx, x)); err != nil {
		return row{}, err
	}

	conn, err := hostclient.Dial(x.Path("/run/pillion"))
	if err != nil {
		return row{}, err
	}
	defer conn.Close()
	start := time.Now()
	status, err := hostv1.NewFibServiceClient(conn).Retain(ctx, &hostv1.FibRetainRequest{Lease: durationpb.New(time.Minute)})
	took := time.Since(start)
	if err != nil || !status.GetSynced() || int(status.GetShadows()) != routes {
		return row{}, errors.Join(fmt.Errorf("shadowing gave %v", status), err)
	}
	if err := x.StartPillion(ctx, "ospfgr"); err != nil {
		return row{}, err
	}
	if err := rl.Configure(ctx, x, "enabled", "true"); err != nil {
		return row{}, err
	}
	memory, idle, err := idleUse(ctx, x, 20*time.Second)
	return row{
		fmt.Sprintf("Shadowing %d routes", routes),
		fmt.Sprintf("%.2f s; then %.1f%% of a core, and %.0f MB at the peak", took.Seconds(), idle, memory),
		fmt.Sprintf("`ip -batch`: %.2f s", peer.Seconds()),
	}, err
}

func idleUse(ctx context.Context, m *lab.Machine, window time.Duration) (megabytes, percent float64, _ error) {
	const settle = 5 * time.Second
	errSettle := wait.Sleep(ctx, settle)
	_, before, errBefore := usage(ctx, m)
	errSleep := wait.Sleep(ctx, window)
	megabytes, after, err := usage(ctx, m)
	return megabytes, 100 * (after - before).Seconds() / window.Seconds(), errors.Join(errSettle, errBefore, errSleep, err)
}

// crashAtScale causes a crash on a router with many routes, or many more neighbours.
// It stays away for twice the dead interval.
func crashAtScale(ctx context.Context, o rl.Options, f rl.Fault) (row, error) {
	var with, without rl.Result
	var memory, idle float64
	var cpu time.Duration
	err := inLab(ctx, o, func(n *rl.Net) (err error) {
		crash := func(pillion bool) (rl.Result, error) {
			return n.Measure(ctx, nil, func() (rl.Verdict, error) {
				return n.InflictInChurn(ctx, f, time.Duration(o.Hello)*rl.Downtime, pillion)
			})
		}
		if err := n.Ready(ctx, true, "restart-interval", "600"); err != nil {
			return err
		}
		if o.OSPF == rl.DualStack {
			// That is long enough for one of the plugin's surveys of the router.
			if _, idle, err = idleUse(ctx, n.X, 310*time.Second); err != nil {
				return err
			}
		}
		_, before, err := usage(ctx, n.X)
		if err != nil {
			return err
		}
		if with, err = crash(true); err != nil {
			return err
		}
		if memory, cpu, err = usage(ctx, n.X); err != nil {
			return err
		}
		cpu -= before
		log.Printf("with Pillion: %+v, %.0f MB, %v of CPU; now without", with, memory, cpu)
		if err := n.X.Stop(ctx, syscall.SIGTERM, "ospfgr", "host"); err != nil {
			return err
		}
		without, err = crash(false)
		return err
	})
	what, where, before := "externals", "", ""
	if o.OSPF == rl.DualStack {
		what, before = "externals of each family", fmt.Sprintf("%.1f%% of a core when idle; ", idle)
	}
	if o.PerStubArea > 0 {
		where = " in stub areas"
	}
	return row{
		fmt.Sprintf("Crash with %d %s and %d neighbours%s, dead interval %d s", o.Externals, what, o.MoreNeighbors+2, where, 4*o.Hello),
		before + fmt.Sprintf("%d packets lost, %s in %.0f s; %.0f MB at the peak, %.1f s of CPU",
			with.Lost(), with.Verdict.ExitReason, with.Verdict.Seconds, memory, cpu.Seconds()),
		fmt.Sprintf("FRR alone: %d lost", without.Lost()),
	}, err
}
