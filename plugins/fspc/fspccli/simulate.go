package fspccli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
)

// simulation is the flags of "pillion fspc simulate".
type simulation struct {
	mode, sessions, svg string
	hide, json          bool
	only                int
}

func simulateCommand(env *cli.Env) *cobra.Command {
	s := simulation{mode: "auto"}
	cmd := &cobra.Command{
		Use:   "simulate FILE",
		Short: "Run a network file's requests on one real PCE for each domain",
		Long: "Start one PCE for each of the file's domains, on loopback, give each only its own domain\n" +
			"and the links that leave it, and send the file's requests over PCEP. It needs no daemon and no root.",
		Example: "  pillion fspc simulate network.json --mode parallel --json",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			n, err := network.Load(args[0])
			if err != nil {
				return err
			}
			for _, w := range n.Warnings {
				cmd.PrintErrln("warning:", cli.Printable(w))
			}
			if n.Requests == nil {
				return fmt.Errorf(`%s: the file has no "requests"`, jsonyaml.DisplayName(args[0]))
			}
			if cmd.Flags().Changed("request") && (s.only < 1 || s.only > len(n.Requests)) {
				return cli.Usagef("--request must be from 1 to %d, the number of requests in the file", len(n.Requests))
			}
			s.json = env.JSON
			return s.run(cmd.Context(), n, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	choices(cmd, &s.mode, "mode", "the search", "sequential", "parallel", "auto")
	choices(cmd, &s.sessions, "sessions", "which PCEs are peers; adjacent by default for a sequential search, else mesh", "adjacent", "mesh")
	cmd.Flags().BoolVar(&s.hide, "hide-hops", false, "have every domain hide its hops behind path keys")
	cmd.Flags().IntVar(&s.only, "request", 0, "run only this request, counted from 1")
	cmd.Flags().StringVar(&s.svg, "svg", "", "also draw the trees in this `file`")
	return cmd
}

// simulated is one line of --json.
type simulated struct {
	// Costs holds null for an unreachable leaf.
	Costs    map[netip.Addr]*uint64 `json:"costs"`
	Tree     []sim.Edge             `json:"tree"`
	Messages uint64                 `json:"messages"`
	Bytes    uint64                 `json:"bytes"`
	Seconds  float64                `json:"seconds"`
}

func (s simulation) run(ctx context.Context, n *network.Network, stdout, stderr io.Writer) error {
	mode := map[string]search.Mode{"auto": search.Auto, "sequential": search.Sequential, "parallel": search.Parallel}[s.mode]
	running, err := sim.Start(n, sim.Options{Mode: mode, Hide: s.hide, Mesh: s.sessions == "mesh" || s.sessions == "" && mode != search.Sequential})
	if err != nil {
		return err
	}
	defer running.Close()
	var drawing *report.Drawing
	if s.svg != "" {
		drawing = report.NewDrawing(n)
	}
	progress := cli.NewProgress(stderr)
	began := time.Now()
	for i, request := range n.Requests {
		if s.only != 0 && i+1 != s.only {
			continue
		}
		hideBar := showBar(progress, began, i, len(n.Requests))
		outcome, err := running.Ask(ctx, request.Query())
		var edges []sim.Edge
		if err == nil {
			edges, err = running.Edges(ctx, outcome.Tree)
		}
		hideBar()
		title := fmt.Sprintf("Request %d", i+1)
		if err == nil {
			err = s.print(stdout, title, outcome, edges)
		}
		if err != nil {
			return fmt.Errorf("request %d: %w", i+1, cmp.Or(ctx.Err(), err))
		}
		if drawing != nil {
			drawing.Add(title, report.Response(outcome.Tree))
		}
	}
	return saveDrawing(s.svg, drawing)
}

func (s simulation) print(w io.Writer, title string, o sim.Outcome, edges []sim.Edge) error {
	if s.json {
		line := simulated{map[netip.Addr]*uint64{}, edges, o.Messages, o.Bytes, o.Elapsed.Seconds()}
		for _, leaf := range o.Reached {
			line.Costs[leaf] = new(o.Cost(leaf).Metric())
		}
		for _, leaf := range o.Unreachable {
			line.Costs[leaf] = nil
		}
		return cli.PrintJSON(w, line)
	}
	fmt.Fprintf(w, "%s from %v: %d links; %s\n", title, o.Source, len(edges), traffic(o))
	show := report.Leaves
	if s.only != 0 {
		show = printTree
	}
	err := show(w, report.Response(o.Tree))
	fmt.Fprintln(w)
	return err
}

func traffic(o sim.Outcome) string {
	return fmt.Sprintf("%d messages, %.1f kB, %v", o.Messages, float64(o.Bytes)/1000, o.Elapsed.Round(10*time.Microsecond))
}

// showBar draws a progress bar, once the run has lasted a moment, until the returned function is called.
func showBar(p *cli.Progress, began time.Time, done, total int) (hide func()) {
	const (
		width = 30
		quiet = 500 * time.Millisecond
	)
	ctx, stop := context.WithCancel(context.Background())
	var drawing sync.WaitGroup
	drawing.Go(func() {
		defer p.Done()
		full := width * done / total
		for pause := quiet - time.Since(began); wait.Sleep(ctx, pause) == nil; pause = quiet / 5 {
			p.Status("[%s%s] request %d of %d, %.0f s", strings.Repeat("#", full), strings.Repeat("-", width-full), done+1, total, time.Since(began).Seconds())
		}
	})
	return func() {
		stop()
		drawing.Wait()
	}
}
