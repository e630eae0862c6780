package cmcast

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	latencyLimit = 10 * time.Minute
	// probeInterval is the resolution of a measurement.
	probeInterval = 500 * time.Microsecond
)

// pimEverywhere is the lab's path from source to receiver, with pimd on the PEs and P too.
func pimEverywhere(d cmcastlab.Design) (t lab.Topology) {
	names := []string{"src", "r1", "ce1", "pe1", "p", "pe2", "ce2", "r2", "rcv"}
	// Link i is subnet i of site 1, where the node nearer the source is host 10.
	towardsSource := func(i int) []string { return cmcastlab.RoutesInSite(0, 1, i-1, 10) }
	for i, name := range names {
		switch name {
		case "src":
			t.Nodes = append(t.Nodes, lab.NodeSpec{Name: name, Setup: cmcastlab.RoutesInSite(0, 1, 0, 1)})
		case "rcv":
			t.Nodes = append(t.Nodes, lab.NodeSpec{Name: name, Setup: towardsSource(i)})
		default:
			t.Nodes = append(t.Nodes, d.PIMRouter(name, towardsSource(i), portTo(name, names[i-1]), portTo(name, names[i+1])))
		}
		if i > 0 {
			t.Links = append(t.Links, cmcastlab.LAN(1, i-1, name, portTo(name, names[i-1]), names[i-1], portTo(names[i-1], name), 10))
		}
	}
	return t
}

func portTo(from, to string) string {
	switch {
	case from == "src" || from == "rcv":
		return cmcastlab.HostPort
	case to == "src" || to == "rcv":
		return "hosts"
	}
	return to
}

// JoinDelays measures the time from a host's SSM join to its first packet, for
// n groups, with cmcast and with PIM on every hop. The two labs take turns.
func JoinDelays(ctx context.Context, n int) (withCmcast, withPIM []time.Duration, _ error) {
	ctx, cancel := context.WithTimeout(ctx, latencyLimit)
	defer cancel()
	d := cmcastlab.Design{Attachments: cmcastlab.Red, Families: []cmcastlab.Family{cmcastlab.IPv4}}
	native, err := lab.Start(ctx, pimEverywhere(d))
	if err != nil {
		return nil, nil, err
	}
	defer native.Close()
	ours, err := lab.Start(ctx, d.Topology())
	if err != nil {
		return nil, nil, err
	}
	defer ours.Close()
	network, err := cmcastlab.StartNetwork(ctx, d, ours)
	if err != nil {
		return nil, nil, err
	}
	if err := errors.Join(network.AwaitUnicast(ctx), network.Enable(ctx)); err != nil {
		return nil, nil, err
	}

	delays := map[*lab.Lab][]time.Duration{}
	for i := range 1 + n {
		for _, l := range []*lab.Lab{ours, native} {
			interval := probeInterval
			if i == 0 { // The first waits for PIM's neighbours, and does not count.
				interval = cmcastlab.PacketInterval
			}
			delay, err := joinDelay(ctx, l, nth(cmcastlab.IPv4.SSM, i), interval)
			if err != nil {
				return nil, nil, fmt.Errorf("%w\n%s", err, l.Logs(5))
			}
			delays[l] = append(delays[l], delay)
		}
	}
	return delays[ours][1:], delays[native][1:], nil
}

func joinDelay(ctx context.Context, l *lab.Lab, group netip.Addr, interval time.Duration) (time.Duration, error) {
	s, err := cmcastlab.StartSender(interval, l.Node("src"), group)
	if err != nil {
		return 0, err
	}
	defer s.Stop()
	if err := wait.Sleep(ctx, 100*time.Millisecond); err != nil { // For its router to see the source.
		return 0, err
	}
	r, err := cmcastlab.Join(l.Node("rcv"), "src", cmcastlab.IPv4.Source, group)
	if err != nil {
		return 0, err
	}
	defer r.Leave()
	if err := r.Await(ctx, s, 1); err != nil {
		return 0, err
	}
	s.Stop()
	r.Leave()
	// The leave has passed through by the next join, which so finds nothing cached.
	return r.Count().Delay, wait.Sleep(ctx, 3*time.Second)
}
