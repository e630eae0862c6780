// Package fspc is "pillion demo fspc": its steps, its text and its JSON. Only the
// plugin's own packages may import the simulator, so fspccli.Demo supplies the Network.
// Cobra runs the command on the main goroutine, where each step blocks on the PCEs.
package fspc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Network is a simulated network with one request for a tree.
type Network interface {
	// Start starts a PCE for each domain, in place of any that are running.
	Start(parallel bool) error
	// Search sends the request. If a domain fails, Search.Failed names it.
	Search(context.Context) (Search, error)
	// CutBorderLink removes the last tree's first link between two domains.
	CutBorderLink(context.Context) (from, to netip.Addr, err error)
	// StopPCE stops the PCE of the second domain on the last tree.
	StopPCE() (pcep.Domain, error)
	// Show draws the last tree, and prints its leaves.
	Show(w io.Writer, title string) error
	// Close stops the PCEs, and saves the drawing unless the path is empty.
	Close(svg string) error
}

// Size describes a Network and its request.
type Size struct {
	Domains int        `json:"domains"`
	Routers int        `json:"routers"`
	Links   int        `json:"links"`
	Leaves  int        `json:"leaves"`
	Source  netip.Addr `json:"-"`
}

// Search is the result of one request.
type Search struct {
	// Exact counts the leaves whose cost is that of one Dijkstra on the whole network.
	Exact    int     `json:"exact_leaves"`
	Messages uint64  `json:"messages"`
	Bytes    uint64  `json:"bytes"`
	Seconds  float64 `json:"seconds"`
	// Traffic is the last three as text. Changed counts the leaves whose cost differs from the last tree's.
	Traffic string      `json:"-"`
	Changed int         `json:"-"`
	Failed  pcep.Domain `json:"-"`
}

// measured is the last line under --json.
type measured struct {
	Size
	Sequential  Search      `json:"sequential"`
	Parallel    Search      `json:"parallel"`
	AfterCut    Search      `json:"after_cut"`
	LeavesMoved int         `json:"leaves_moved"`
	Stopped     pcep.Domain `json:"stopped_domain"`
	Named       pcep.Domain `json:"named_domain"`
	NamedAfter  float64     `json:"named_after_seconds"`
}

type demo struct {
	net      Network
	progress *cli.Progress
	measured
}

// Command returns "pillion demo fspc".
func Command(env *cli.Env, generate func(seed uint64) (Network, Size)) *cobra.Command {
	cmd := &cobra.Command{Use: "fspc", Short: "Find a shortest tree across 12 domains that hide their topology; needs no root", Args: cobra.NoArgs}
	seed := cmd.Flags().Uint64("seed", 1, "make another network")
	svg := cmd.Flags().String("svg", "", "also draw the trees in this `file`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		text := cmd.OutOrStdout()
		if env.JSON {
			text = cmd.ErrOrStderr()
		}
		var d demo
		d.net, d.Size = generate(*seed)
		d.progress = cli.NewProgress(text)
		if err := errors.Join(d.run(cmd.Context(), text), d.net.Close(*svg)); err != nil || !env.JSON {
			return err
		}
		return cli.PrintJSON(cmd.OutOrStdout(), d.measured)
	}
	return cmd
}

func (d *demo) run(ctx context.Context, w io.Writer) error {
	d.progress.Event("A made-up network: %d domains, %d routers, %d links. Each domain's PCE sees only that domain.", d.Domains, d.Routers, d.Links)
	d.progress.Event("A client asks over PCEP for the shortest tree from %v to %d leaves.", d.Source, d.Leaves)
	if err := d.net.Start(false); err != nil {
		return err
	}
	if err := d.search(ctx, "Sequential, between adjacent domains", &d.Sequential); err != nil {
		return err
	}
	if err := d.net.Start(true); err != nil {
		return err
	}
	if err := d.search(ctx, "Parallel, in rounds", &d.Parallel); err != nil {
		return err
	}
	fmt.Fprintln(w)
	if err := d.net.Show(w, "Shortest tree"); err != nil {
		return err
	}
	fmt.Fprintln(w)
	if err := d.cutLink(ctx); err != nil {
		return err
	}
	return d.stopPCE(ctx)
}

// search sends the request, and fails unless every cost is exact.
func (d *demo) search(ctx context.Context, title string, s *Search) (err error) {
	if *s, err = d.net.Search(ctx); err != nil {
		return err
	}
	d.progress.Event("%s: %s. %d of %d costs equal those of a search that sees everything.", title, s.Traffic, s.Exact, d.Leaves)
	if s.Exact != d.Leaves {
		return errors.New("the tree is not the shortest")
	}
	return nil
}

func (d *demo) cutLink(ctx context.Context) error {
	from, to, err := d.net.CutBorderLink(ctx)
	if err != nil {
		return err
	}
	d.progress.Event("The link from %v to %v, between two domains, is cut.", from, to)
	if err := d.search(ctx, "The next tree", &d.AfterCut); err != nil {
		return err
	}
	d.LeavesMoved = d.AfterCut.Changed
	d.progress.Event("%d leaves now take a longer way.", d.LeavesMoved)
	return d.net.Show(io.Discard, "After the cut")
}

func (d *demo) stopPCE(ctx context.Context) (err error) {
	if d.Stopped, err = d.net.StopPCE(); err != nil {
		return err
	}
	d.progress.Event("The PCE of %v is stopped.", d.Stopped)
	start := time.Now()
	s, err := d.net.Search(ctx)
	if s.Failed == (pcep.Domain{}) {
		return errors.Join(errors.New("the answer did not name the domain"), err)
	}
	d.Named, d.NamedAfter = s.Failed, time.Since(start).Seconds()
	d.progress.Event("No tree is passed off as the shortest. The answer, after %.3f s: %v", d.NamedAfter, err)
	return nil
}
