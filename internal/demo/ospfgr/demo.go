// Package ospfgr is `pillion demo ospfgr`. cmd/pillion calls it. The command
// runs three labs, each on its own goroutine, and blocks until they have ended.
package ospfgr

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
)

const demoLimit = 8 * time.Minute

// Demo returns `pillion demo ospfgr`.
func Demo(env *cli.Env) *cobra.Command {
	var release string
	var whole, nonStop bool
	demo := &cobra.Command{
		Use:   "ospfgr",
		Short: "Kill ospfd under traffic, with Pillion and two ways without (needs root and FRR; a minute)",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			timeline := cmd.OutOrStdout()
			if env.JSON {
				timeline = cmd.ErrOrStderr()
			}
			show := story{fault: restartlab.KillOspfd, victim: "ospfd"}
			if whole {
				show = story{restartlab.WholeRouter(restartlab.Release(release)), restartlab.KillFRR, "all of FRR"}
			}
			show.options.NonStop = nonStop
			var err error
			if show.options.Root, err = restartlab.Release(release).Root(cmd.Context(), cmd.ErrOrStderr()); err != nil {
				return err
			}
			with, without := &demoSide{name: "with Pillion", pillion: true, story: show}, &demoSide{name: "FRR alone", story: show}
			own := &demoSide{name: "FRR's own GR", story: show}
			own.options.OwnRestart = true
			if err := runDemo(cmd.Context(), timeline, with, without, own); err != nil {
				return err
			}
			if err := report(cmd.OutOrStdout(), env.JSON, whole, with.result, without.result, own.result); err != nil || with.result.Lost() == 0 {
				return err
			}
			return cli.Exit(cli.ExitFailed)
		},
	}
	demo.Flags().StringVar(&release, "frr", "", "download and run this `release` of FRR, 10.3 or newest, in place of the installed one")
	demo.Flags().BoolVar(&whole, "whole-router", false, "run OSPFv3, BFD and BGP too, and kill every daemon (four minutes)")
	demo.Flags().BoolVar(&nonStop, "non-stop", false, "restart non-stop, where no router has a line for graceful restart or opaque LSAs")
	return demo
}

func report(w io.Writer, asJSON, whole bool, with, without, own restartlab.Result) error {
	if asJSON {
		return cli.PrintJSON(w, struct {
			Sent           int     `json:"sent"`
			LostWith       int     `json:"lost_with"`
			LostWithout    int     `json:"lost_without"`
			SentWithout    int     `json:"sent_without"`
			LostOwn        int     `json:"lost_with_frr_graceful_restart"`
			SentOwn        int     `json:"sent_with_frr_graceful_restart"`
			ExitReason     string  `json:"exit_reason"`
			RestartSeconds float64 `json:"restart_seconds"`
			RoutesRetained int     `json:"routes_retained"`
			OthersWith     int     `json:"other_streams_lost_with"`
			OthersWithout  int     `json:"other_streams_lost_without"`
			OthersOwn      int     `json:"other_streams_lost_with_frr_graceful_restart"`
		}{
			with.Main.Sent, with.Main.Lost(), without.Main.Lost(), without.Main.Sent, own.Main.Lost(), own.Main.Sent,
			with.Verdict.ExitReason, with.Verdict.Seconds, with.Verdict.Retained, with.Others.Lost(), without.Others.Lost(), own.Others.Lost(),
		})
	}
	fmt.Fprintln(w)
	table := cli.NewTable(w, "", "SENT", "LOST", "OUTAGE")
	row := func(name string, c lab.Count) {
		table.Row(name, c.Sent, c.Lost(), fmt.Sprintf("%.1f s", float64(c.Lost())/1000))
	}
	row("FRR alone", without.Main)
	row("FRR's own graceful restart", own.Main)
	row("with Pillion", with.Main)
	if err := table.Flush(); err != nil || !whole {
		return err
	}
	_, err := fmt.Fprintf(w, "\nThe other streams, with IPv6 and BGP's, lost %d, %d and %d packets.\n", without.Others.Lost(), own.Others.Lost(), with.Others.Lost())
	return err
}

// A story is a network, and what is killed in it.
type story struct {
	options restartlab.Options
	fault   restartlab.Fault
	victim  string
}

// A demoSide is one of the networks.
type demoSide struct {
	name    string
	pillion bool
	story
	net    *restartlab.Net
	flow   atomic.Pointer[lab.Flow]
	result restartlab.Result
}

func runDemo(ctx context.Context, out io.Writer, with *demoSide, controls ...*demoSide) error {
	if err := cmp.Or(lab.NeedBinary("pillion-host"), lab.NeedBinary("pillion-ospfgr")); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, demoLimit)
	defer cancel()
	fmt.Fprint(out, "Three copies of this network, of unmodified FRR routers. In one, x also runs Pillion;\n"+
		"in another, it has FRR's own graceful restart (GR) on.\n\n"+
		"    h1 -- r1 -- x -- r3 -- h2        1,000 packets a second, to 200 external routes\n\n")
	if with.options.NonStop {
		fmt.Fprint(out, "r1 and r3 have neither `capability opaque` nor a helper line. With Pillion, neither may leave Full.\n\n")
	}
	progress := cli.NewProgress(out)
	defer progress.Done()

	sides := append([]*demoSide{with}, controls...)
	defer func() {
		for _, s := range sides {
			if s.net != nil {
				s.net.Close()
			}
		}
	}()
	progress.Event("starting the routers, and waiting for OSPF to converge")
	if with.options.BGP {
		progress.Event("x has OSPFv3, BFD, eBGP with r1 and iBGP with r3; BGP's peers must be two minutes old to be waited for")
	}
	if err := inParallel(ctx, sides, (*demoSide).start); err != nil {
		return err
	}

	watching, stopWatching := context.WithCancel(ctx)
	var watchers errgroup.Group
	watchers.Go(func() error { return showLoss(watching, progress, sides) })
	watchers.Go(func() error { return showPhases(watching, progress, with) })
	err := inParallel(ctx, sides, func(s *demoSide, ctx context.Context) error { return s.crash(ctx, progress) })
	stopWatching()
	_ = watchers.Wait() // They only print, and end by being cancelled.
	return err
}

func inParallel(ctx context.Context, sides []*demoSide, f func(*demoSide, context.Context) error) error {
	g, ctx := errgroup.WithContext(ctx)
	for _, s := range sides {
		g.Go(func() error { return f(s, ctx) })
	}
	return g.Wait()
}

func (s *demoSide) start(ctx context.Context) (err error) {
	s.net, err = restartlab.StartNet(ctx, s.options)
	if err != nil {
		return err
	}
	return s.net.Ready(ctx, s.pillion)
}

func (s *demoSide) crash(ctx context.Context, progress *cli.Progress) (err error) {
	s.result, err = s.net.Measure(ctx, func(t restartlab.Traffic) { s.flow.Store(t.Main) }, func() (restartlab.Verdict, error) {
		progress.Event("%-13s kill -9 %s on x; it will be back in %v", s.name, s.victim, restartlab.Downtime)
		v, err := s.net.Inflict(ctx, s.fault, restartlab.Downtime, s.pillion)
		if err == nil && s.pillion {
			progress.Event("%-13s %s in %.1f s; %d routes retained", s.name, v.ExitReason, v.Seconds, v.Retained)
		} else if err == nil {
			progress.Event("%-13s %s is back", s.name, s.victim)
		}
		return v, err
	})
	return err
}

// showLoss tells when each side's packets stop and start arriving.
func showLoss(ctx context.Context, progress *cli.Progress, sides []*demoSide) error {
	last, losing := make([]lab.Count, len(sides)), make([]bool, len(sides))
	for {
		var status []string
		for i, s := range sides {
			flow := s.flow.Load()
			if flow == nil {
				continue
			}
			c := flow.Count()
			sent, arrived := c.Sent-last[i].Sent, c.Received-last[i].Received
			if now := arrived < sent/2; sent > 0 && now != losing[i] {
				losing[i] = now
				progress.Event("%-13s %s", s.name, map[bool]string{true: "packets are being LOST", false: "packets arrive again"}[now])
			}
			last[i] = c
			status = append(status, fmt.Sprintf("%s: %d of %d lost", s.name, c.Lost(), c.Sent))
		}
		progress.Status("%s", strings.Join(status, "   |   "))
		if err := wait.Sleep(ctx, 250*time.Millisecond); err != nil {
			return err
		}
	}
}

var phaseTexts = map[string]string{
	"away":      "grace-LSAs sent in ospfd's name; shadow routes forward",
	"resyncing": "ospfd is back, in restarting mode",
	"settling":  "graceful restart has ended; waiting for ospfd's routes",
}

var nonStopPhaseTexts = map[string]string{
	"away":      "standing in for ospfd; shadow routes forward",
	"resyncing": "ospfd is back; Pillion plays its neighbours",
	"settling":  "ospfd is Full, unseen by r1 and r3; waiting for its routes",
}

// showPhases follows the restart over gNMI.
func showPhases(ctx context.Context, progress *cli.Progress, s *demoSide) error {
	cmd := s.net.X.Command(ctx, "pillion", "watch", "/ospfgr/state/phase")
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	for lines := bufio.NewScanner(out); lines.Scan(); {
		for phase, text := range phaseTexts {
			if s.options.NonStop {
				text = nonStopPhaseTexts[phase]
			}
			if strings.HasSuffix(lines.Text(), phase) {
				progress.Event("%-13s %s", s.name, text)
			}
		}
	}
	return cmd.Wait()
}
