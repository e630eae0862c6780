package fspccli

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	demo "github.com/pillion-net/pillion/internal/demo/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Demo returns "pillion demo fspc".
func Demo(env *cli.Env) *cobra.Command {
	return demo.Command(env, func(seed uint64) (demo.Network, demo.Size) {
		n := network.Generate(seed, network.Size{Domains: 12, Routers: 25, Leaves: []int{12}})
		r := n.Requests[0]
		return &demoNetwork{net: n, drawing: report.NewDrawing(n), last: &query.Tree{}},
			demo.Size{Domains: len(n.Domains), Routers: len(n.Nodes), Links: len(n.Links), Leaves: len(r.Leaves), Source: r.Source}
	})
}

// demoNetwork is demo.Network on the simulator.
type demoNetwork struct {
	net     *network.Network
	sim     *sim.Sim
	last    *query.Tree
	drawing *report.Drawing
}

var errOneDomain = errors.New("the tree stays in one domain; try another --seed")

func (d *demoNetwork) Start(parallel bool) (err error) {
	options := sim.Options{Mode: search.Sequential}
	if parallel {
		options = sim.Options{Mode: search.Parallel, Mesh: true}
	}
	d.sim.Close()
	d.sim, err = sim.Start(d.net, options)
	return err
}

func (d *demoNetwork) Search(ctx context.Context) (demo.Search, error) {
	r := d.net.Requests[0].Query()
	o, err := d.sim.Ask(ctx, r)
	if failure, ok := errors.AsType[*query.DomainError](err); ok {
		return demo.Search{Failed: failure.Domain}, err
	} else if err != nil {
		return demo.Search{}, err
	}
	s := demo.Search{Messages: o.Messages, Bytes: o.Bytes, Seconds: o.Elapsed.Seconds(), Traffic: traffic(o)}
	whole := ted.Build(pcep.Domain{}, d.net.Whole(), nil).View(&r.Constraints, nil)
	source, _ := whole.Lookup(r.Source)
	shortest := whole.Dijkstra([]ted.Seed{{Node: source}}, pcep.Infinite)
	for _, leaf := range r.Leaves {
		if n, _ := whole.Lookup(leaf); o.Cost(leaf) == shortest[n].Cost {
			s.Exact++
		}
		if o.Cost(leaf) != d.last.Cost(leaf) {
			s.Changed++
		}
	}
	d.last = o.Tree
	return s, nil
}

func (d *demoNetwork) CutBorderLink(ctx context.Context) (from, to netip.Addr, err error) {
	edges, err := d.sim.Edges(ctx, d.last)
	if err != nil {
		return from, to, err
	}
	for _, e := range edges {
		if d.net.Links[e.Link].Domain == (pcep.Domain{}) {
			d.net.Links = slices.Delete(d.net.Links, e.Link, e.Link+1)
			d.sim.Load(d.net)
			return e.From, e.To, nil
		}
	}
	return from, to, errOneDomain
}

func (d *demoNetwork) StopPCE() (pcep.Domain, error) {
	for _, s := range d.last.Segments {
		if s.Domain != d.last.Segments[0].Domain {
			d.sim.PCEs[s.Domain].Close()
			return s.Domain, nil
		}
	}
	return pcep.Domain{}, errOneDomain
}

func (d *demoNetwork) Show(w io.Writer, title string) error {
	d.drawing.Add(title, report.Response(d.last))
	return report.Leaves(w, report.Response(d.last))
}

func (d *demoNetwork) Close(svg string) error {
	d.sim.Close()
	return saveDrawing(svg, d.drawing)
}
