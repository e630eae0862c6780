package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

var wholeRouter = []benchmark{
	{"cut", cutLink(rl.Options{OSPF: rl.DualStack, BFD: 300 * time.Millisecond}, rl.KillFRR, "all of FRR is dead; BFD at 300 ms x 3")},
	{"sessions", manySessions},
	{"dual", bothFamilies},
}

// cutLink cuts a link during a fault, with a second path around the router.
func cutLink(o rl.Options, f rl.Fault, while string) func(context.Context) (row, error) {
	o.Bypass = true
	return func(ctx context.Context) (row, error) { return measureCut(ctx, o, f, while) }
}

func measureCut(ctx context.Context, o rl.Options, f rl.Fault, while string) (row, error) {
	const runs = 3
	var during, withoutRestart, withoutPillion []int
	measure := func(lost *[]int, pillion, crash bool) func() error {
		return func() error {
			return inLab(ctx, o, func(n *rl.Net) error {
				if err := n.Ready(ctx, pillion); err != nil {
					return err
				}
				result, err := n.Measure(ctx, nil, func() (rl.Verdict, error) {
					if crash {
						return n.CutDuring(ctx, f, pillion)
					}
					return rl.Verdict{}, n.CutSilently(ctx)
				})
				*lost = append(*lost, result.Main.Lost())
				return err
			})
		}
	}
	for range runs {
		var g errgroup.Group
		g.Go(measure(&during, true, true))
		g.Go(measure(&withoutRestart, false, false))
		g.Go(measure(&withoutPillion, false, true))
		if err := g.Wait(); err != nil {
			return row{}, err
		}
	}
	list := func(lost []int) string { return strings.ReplaceAll(strings.Trim(fmt.Sprint(lost), "[]"), " ", ", ") }
	return row{
		fmt.Sprintf("A link is cut silently while %s, %d runs", while, runs), list(during) + " of the main stream lost",
		fmt.Sprintf("FRR alone: %s lost by the cut alone; %s by the crash and the cut", list(withoutRestart), list(withoutPillion)),
	}, nil
}

// manySessions kills all of FRR, and counts the times that a neighbour's BFD session left Up.
func manySessions(ctx context.Context) (row, error) {
	o := rl.Options{MoreNeighbors: 98, PerStubArea: 20, BFD: 100 * time.Millisecond}
	var texts []string
	err := inLab(ctx, o, func(n *rl.Net) error {
		if err := n.Ready(ctx, true); err != nil {
			return err
		}
		for _, pillion := range []bool{true, false} {
			before, err := upSince(ctx, n, o)
			if err != nil || len(before) != o.MoreNeighbors {
				return fmt.Errorf("%d of BIRD's sessions are Up: %w", len(before), err)
			}
			result, err := n.Measure(ctx, nil, func() (rl.Verdict, error) { return n.Inflict(ctx, rl.KillFRR, rl.Downtime, pillion) })
			if err != nil {
				return err
			}
			after, err := upSince(ctx, n, o)
			if err != nil {
				return err
			}
			flapped := 0
			for peer, since := range before {
				if after[peer].Sub(since).Abs() > time.Second { // BIRD works the time out anew for each answer.
					flapped++
				}
			}
			texts = append(texts, fmt.Sprintf("%d of BIRD's %d sessions flapped, and %d packets were lost", flapped, len(before), result.Lost()))
			if pillion {
				if err := n.X.Stop(ctx, syscall.SIGTERM, "ospfgr", "host"); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err != nil {
		return row{}, err
	}
	return row{"`kill -9` of all of FRR, with 100 BFD sessions at 100 ms x 3", texts[0], "FRR alone: " + texts[1]}, nil
}

// upSince returns when each session of the further neighbours came Up.
func upSince(ctx context.Context, n *rl.Net, o rl.Options) (map[string]time.Time, error) {
	times := map[string]time.Time{}
	for first := 0; first < o.MoreNeighbors; first += o.PerStubArea {
		table, err := n.Node(fmt.Sprint("b", first)).Shell(ctx, "birdc -s /run/bird.ctl show bfd sessions")
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(table) {
			if f := strings.Fields(line); len(f) > 3 && f[2] == "Up" {
				if times[f[0]], err = time.Parse(time.TimeOnly, f[3]); err != nil {
					return nil, err
				}
			}
		}
	}
	return times, nil
}

// bothFamilies kills all of FRR on a router with many routes of each family.
func bothFamilies(ctx context.Context) (row, error) {
	o := rl.Options{OSPF: rl.DualStack, Externals: 100_000, Hello: 10}
	var err error
	if o.Root, err = rl.FRR10.Root(ctx, os.Stderr); err != nil {
		return row{}, err
	}
	return crashAtScale(ctx, o, rl.KillFRR)
}
