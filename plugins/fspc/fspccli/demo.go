package fspccli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// measured is the demo's last line under --json.
type measured struct {
	Domains    int       `json:"domains"`
	Routers    int       `json:"routers"`
	Links      int       `json:"links"`
	Leaves     int       `json:"leaves"`
	Sequential searchRun `json:"sequential"`
	Parallel   searchRun `json:"parallel"`
	AfterCut   searchRun `json:"after_cut"`
	// LeavesMoved counts the leaves whose cost the cut changed.
	LeavesMoved int         `json:"leaves_moved"`
	Stopped     pcep.Domain `json:"stopped_domain"`
	Named       pcep.Domain `json:"named_domain"`
	NamedAfter  float64     `json:"named_after_seconds"`
}

type searchRun struct {
	// Exact counts the leaves whose cost is that of a search that sees the whole network.
	Exact    int     `json:"exact_leaves"`
	Messages uint64  `json:"messages"`
	Bytes    uint64  `json:"bytes"`
	Seconds  float64 `json:"seconds"`
}

type demo struct {
	net      *network.Network
	request  *query.Request
	progress *cli.Progress
	drawing  *report.Drawing
	measured
}

// Demo returns "pillion demo fspc".
func Demo(env *cli.Env) *cobra.Command {
	var (
		seed uint64
		svg  string
	)
	cmd := &cobra.Command{
		Use: "fspc", Short: "Find a shortest tree across 12 domains that hide their topology; needs no root", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			story := cmd.OutOrStdout()
			if env.JSON {
				story = cmd.ErrOrStderr()
			}
			n := network.Generate(seed, network.Shape{Domains: 12, Routers: 25, Leaves: []int{12}})
			d := demo{net: n, request: n.Requests[0].Query(), progress: cli.NewProgress(story), drawing: report.NewDrawing(n)}
			d.Domains, d.Routers, d.Links, d.Leaves = len(n.Domains), len(n.Nodes), len(n.Links), len(d.request.Leaves)
			if err := errors.Join(d.run(cmd.Context(), story), saveDrawing(svg, d.drawing)); err != nil || !env.JSON {
				return err
			}
			return cli.PrintJSON(cmd.OutOrStdout(), d.measured)
		},
	}
	cmd.Flags().Uint64Var(&seed, "seed", 1, "make another network")
	cmd.Flags().StringVar(&svg, "svg", "", "also draw the trees in this `file`")
	return cmd
}

func (d *demo) run(ctx context.Context, w io.Writer) error {
	d.progress.Event("A made-up network: %d domains, %d routers, %d links. Each domain's PCE sees only that domain.", d.Domains, d.Routers, d.Links)
	d.progress.Event("A client asks over PCEP for the shortest tree from %v to %d leaves.", d.request.Source, d.Leaves)
	chain, err := sim.Start(d.net, sim.Options{Mode: search.Sequential})
	if err != nil {
		return err
	}
	defer chain.Close()
	if _, err = d.ask(ctx, chain, "Sequential, between adjacent domains", &d.Sequential); err != nil {
		return err
	}
	mesh, err := sim.Start(d.net, sim.Options{Mode: search.Parallel, Mesh: true})
	if err != nil {
		return err
	}
	defer mesh.Close()
	before, err := d.ask(ctx, mesh, "Parallel, in rounds", &d.Parallel)
	if err != nil {
		return err
	}
	d.drawing.Add("Shortest tree", report.Response(before))
	fmt.Fprintln(w)
	if err := report.Leaves(w, report.Response(before)); err != nil {
		return err
	}
	fmt.Fprintln(w)
	after, err := d.cut(ctx, mesh, before)
	if err != nil {
		return err
	}
	return d.stop(ctx, mesh, after)
}

// ask sends the request, and checks the answer against one Dijkstra on the whole network.
func (d *demo) ask(ctx context.Context, s *sim.Sim, title string, run *searchRun) (*query.Tree, error) {
	o, err := s.Ask(ctx, d.request)
	if err != nil {
		return nil, err
	}
	whole := ted.Build(pcep.Domain{}, d.net.Whole(), nil).View(&d.request.Constraints, nil)
	source, _ := whole.Lookup(d.request.Source)
	shortest := whole.Grow([]ted.Seed{{Node: source}}, pcep.Infinite)
	*run = searchRun{Messages: o.Messages, Bytes: o.Bytes, Seconds: o.Elapsed.Seconds()}
	for _, leaf := range d.request.Leaves {
		if n, _ := whole.Lookup(leaf); o.Cost(leaf) == shortest[n].Cost {
			run.Exact++
		}
	}
	d.progress.Event("%s: %s. %d of %d costs equal those of a search that sees everything.", title, effort(o), run.Exact, d.Leaves)
	if run.Exact != d.Leaves {
		return nil, errors.New("the tree is not the shortest")
	}
	return o.Tree, nil
}

// cut removes the tree's first link between two domains, and asks again.
func (d *demo) cut(ctx context.Context, s *sim.Sim, before *query.Tree) (*query.Tree, error) {
	edges, err := s.Edges(ctx, before)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(edges, func(e sim.Edge) bool { return d.net.Links[e.Link].Domain == pcep.Domain{} })
	if i < 0 {
		return nil, errors.New("the tree stays in one domain; try another --seed")
	}
	d.net.Links = slices.Delete(d.net.Links, edges[i].Link, edges[i].Link+1)
	s.Load(d.net)
	d.progress.Event("The link from %v to %v, between two domains, is cut.", edges[i].From, edges[i].To)
	after, err := d.ask(ctx, s, "The next tree", &d.AfterCut)
	if err != nil {
		return nil, err
	}
	for _, leaf := range d.request.Leaves {
		if after.Cost(leaf) != before.Cost(leaf) {
			d.LeavesMoved++
		}
	}
	d.progress.Event("%d leaves now take a longer way.", d.LeavesMoved)
	d.drawing.Add("After the cut", report.Response(after))
	return after, nil
}

// stop stops the PCE of a domain that the tree goes through, and asks again.
func (d *demo) stop(ctx context.Context, s *sim.Sim, tree *query.Tree) error {
	i := slices.IndexFunc(tree.Segments, func(seg pcep.Segment) bool { return seg.Domain != tree.Segments[0].Domain })
	if i < 0 {
		return errors.New("the tree stays in one domain; try another --seed")
	}
	d.Stopped = tree.Segments[i].Domain
	s.PCEs[d.Stopped].Close()
	d.progress.Event("The PCE of %v is stopped.", d.Stopped)
	start := time.Now()
	_, err := s.Ask(ctx, d.request)
	failure, ok := errors.AsType[*query.DomainError](err)
	if !ok {
		return errors.Join(errors.New("the answer did not name the domain"), err)
	}
	d.Named, d.NamedAfter = failure.Domain, time.Since(start).Seconds()
	d.progress.Event("No tree is passed off as the shortest. The answer, after %.3f s: %v", d.NamedAfter, failure)
	return nil
}
