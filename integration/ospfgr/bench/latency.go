package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/integration/internal/lab"
	rl "github.com/pillion-net/pillion/integration/internal/restartlab"
	"github.com/pillion-net/pillion/wire/ospf"
)

// reaction times kill -9 of ospfd to the grace-LSA's arrival at a neighbour.
// Each run takes a whole restart, so some labs share them. While one is timed,
// no other starts a process: each stands for a router with its own processors.
func reaction(ctx context.Context, runs int) (row, error) {
	const labs = 10
	var quiet sync.RWMutex // held for a timing, and shared for starting processes
	var samples, exits []time.Duration
	var ready sync.WaitGroup
	ready.Add(labs)
	g, ctx := errgroup.WithContext(ctx)
	for i := range labs {
		g.Go(func() error {
			isReady := sync.OnceFunc(ready.Done)
			defer isReady()
			return inLab(ctx, rl.Options{Right: rl.PointToPoint}, func(n *rl.Net) error {
				err := n.Ready(ctx, true)
				isReady()
				ready.Wait()
				for run := i; run < runs && err == nil; run += labs {
					quiet.Lock()
					var took, exit time.Duration
					took, exit, err = timeCrash(ctx, n)
					samples, exits = append(samples, took), append(exits, exit)
					quiet.Unlock()
					if err == nil {
						err = startOver(ctx, n, quiet.RLocker())
					}
				}
				return err
			})
		})
	}
	if err := g.Wait(); err != nil {
		return row{}, err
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
	if err := lab.Sleep(ctx, 100*time.Millisecond); err != nil {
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
func startOver(ctx context.Context, n *rl.Net, busy sync.Locker) error {
	// Each step is given its time beforehand, so that it does not hold the others up.
	for _, step := range []struct {
		after time.Duration
		do    func() error
	}{
		{time.Second, func() error { return n.X.StartFRR(ctx, lab.Ospfd) }},
		{14 * time.Second, func() error {
			_, errWait := n.Verdict(ctx, "wait")
			errStop := n.X.Stop(ctx, syscall.SIGTERM, "ospfgr")
			_, err := n.X.Run(ctx, "rm", "/var/lib/pillion/ospfgr.restart.json")
			return errors.Join(errWait, errStop, err, n.X.StartPillion(ctx, "ospfgr"))
		}},
		{3 * time.Second, func() error { return n.AwaitProtection(ctx) }},
	} {
		if err := lab.Sleep(ctx, step.after); err != nil {
			return err
		}
		busy.Lock()
		err := step.do()
		if busy.Unlock(); err != nil {
			return err
		}
	}
	return nil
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
