package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/ospf"
)

// reaction times kill -9 of ospfd to the grace-LSA's arrival at a neighbour.
// Each run takes a whole restart, so some labs share them, in rounds: all are at
// rest, each crashes in turn, then all restart. Each stands for a router with
// its own processors, so one that has crashed is frozen while the rest are timed.
func reaction(ctx context.Context, runs int) (row, error) {
	o, nets := rl.Options{Right: rl.PointToPoint}, make([]*rl.Net, min(runs, 10))
	for i := range nets {
		n, err := rl.StartNet(ctx, o)
		if err != nil {
			return row{}, err
		}
		defer n.Close()
		nets[i] = n
	}
	var samples, exits []time.Duration
	ready := func(n *rl.Net) error { return n.Ready(ctx, true) }
	for len(samples) < runs {
		var g errgroup.Group
		for _, n := range nets {
			g.Go(func() error { return withLogs(n, ready(n)) })
		}
		if err := g.Wait(); err != nil {
			return row{}, err
		}
		for _, n := range nets[:min(len(nets), runs-len(samples))] {
			took, exit, err := timeCrash(ctx, n)
			if err := errors.Join(err, wait.Sleep(ctx, 100*time.Millisecond), n.X.Signal(ctx, syscall.SIGSTOP, "host", "ospfgr")); err != nil {
				return row{}, withLogs(n, err)
			}
			samples, exits = append(samples, took), append(exits, exit)
		}
		ready = func(n *rl.Net) error { return startOver(ctx, n) }
	}
	return row{
		fmt.Sprintf("`kill -9` of ospfd to the grace-LSA at the neighbour, %d runs", runs), percentiles(samples),
		"a dead interval of 4,000 ms; the kernel's ending of ospfd: " + percentiles(exits),
	}, nil
}

// timeCrash returns the times to the grace-LSA, and to the end of the process.
func timeCrash(ctx context.Context, n *rl.Net) (took, exit time.Duration, _ error) {
	pid, err := n.X.DaemonPID(ctx, lab.Ospfd)
	if err != nil {
		return 0, 0, err
	}
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return 0, 0, err
	}
	defer func() { _ = unix.Close(pidfd) }()
	var conn net.PacketConn
	if err := n.Node("r1").InNetwork(func() (err error) {
		conn, err = net.ListenPacket("ip4:89", "0.0.0.0")
		return err
	}); err != nil {
		return 0, 0, err
	}
	defer conn.Close()
	// The last lab's crash has its aftermath.
	if err := wait.Sleep(ctx, 200*time.Millisecond); err != nil {
		return 0, 0, err
	}
	buffer, start := make([]byte, 2000), time.Now()
	if err := errors.Join(conn.SetDeadline(start.Add(4*time.Second)), syscall.Kill(pid, syscall.SIGKILL)); err != nil {
		return 0, 0, err
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); exit = time.Since(start) {
		_, err = unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, 4000)
	}
	for {
		size, _, err := conn.ReadFrom(buffer)
		if err != nil {
			return 0, 0, fmt.Errorf("no grace-LSA: %w", err)
		}
		if p, _ := ospf.ParsePacket(buffer[:size]); p.Type == ospf.PacketUpdate {
			if lsas, _ := ospf.ParseUpdate(p.Body); len(lsas) > 0 && lsas[0].IsGrace() && !lsas[0].Flushed() {
				return time.Since(start), exit, nil
			}
		}
	}
}

// startOver ends the restart, and has the plugin forget it, or it would see a crash loop.
func startOver(ctx context.Context, n *rl.Net) error {
	if err := errors.Join(n.X.Signal(ctx, syscall.SIGCONT, "host", "ospfgr"), n.X.StartFRR(ctx, lab.Ospfd)); err != nil {
		return err
	}
	_, errWait := n.Verdict(ctx, "wait")
	errStop := n.X.Stop(ctx, syscall.SIGTERM, "ospfgr")
	_, errRemove := n.X.Run(ctx, "rm", "/var/lib/pillion/ospfgr.restart.json")
	if err := errors.Join(errWait, errStop, errRemove, n.X.StartPillion(ctx, "ospfgr")); err != nil {
		return err
	}
	return errors.Join(n.AwaitRest(ctx), n.AwaitProtection(ctx))
}

// withdrawal times how much longer than its route a shadow forwards, beside the
// time that OSPF takes to withdraw the route.
func withdrawal(ctx context.Context) (row, error) {
	const routes = 100
	var shadows, floods []time.Duration
	err := inLab(ctx, rl.Options{}, func(n *rl.Net) error {
		if err := n.Ready(ctx, true); err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		updates := make(chan netlink.RouteUpdate, 1024)
		if err := n.X.InNetwork(func() error { return netlink.RouteSubscribe(updates, ctx.Done()) }); err != nil {
			return err
		}
		for i := range routes {
			_, prefix, _ := net.ParseCIDR(rl.External(i).String())
			last := time.Now()
			if err := n.Node("r3").InNetwork(func() error { return netlink.RouteDel(&netlink.Route{Dst: prefix}) }); err != nil {
				return err
			}
			// The route goes, then its shadow.
			for _, samples := range []*[]time.Duration{&floods, &shadows} {
				for u := range updates {
					if u.Type == syscall.RTM_DELROUTE && u.Dst.String() == prefix.String() {
						break
					}
				}
				*samples, last = append(*samples, time.Since(last)), time.Now()
			}
		}
		return ctx.Err()
	})
	if err != nil {
		return row{}, err
	}
	return row{
		fmt.Sprintf("A withdrawn route's deletion to its shadow's, %d routes", routes),
		percentiles(shadows), "FRR's own withdrawal: " + percentiles(floods),
	}, nil
}
