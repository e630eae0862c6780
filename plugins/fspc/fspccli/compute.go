package fspccli

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"strings"
	"time"

	"github.com/spf13/cobra"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/plugins/fspc/internal/report"
)

func computeCommand(env *cli.Env) *cobra.Command {
	var (
		r                 fspcv1.ComputeRequest
		maxCost           uint64
		srlgs             []uint
		metric, mode, svg = "te", "", ""
	)
	cmd := &cobra.Command{
		Use:     "compute SOURCE LEAF...",
		Short:   "Ask the running PCE for the shortest tree",
		Long:    "Ask the running PCE for the shortest tree from one of its domain's routers.\nThe exit code is 1 if a leaf is unreachable; the tree to the others is still printed.",
		Example: "  pillion fspc compute 10.1.0.1 10.2.0.7 10.3.0.4 --bandwidth 10G --svg tree.svg",
		Args:    cobra.MinimumNArgs(2),
	}
	cmd.RunE = calling(env, func(c call) error {
		r.Source, r.Leaves = c.Operands[0], c.Operands[1:]
		r.Metric = fspcv1.Metric(fspcv1.Metric_value["METRIC_"+strings.ToUpper(metric)])
		r.Mode = fspcv1.Mode(fspcv1.Mode_value["MODE_"+strings.ToUpper(mode)])
		if c.Flags().Changed("max-cost") {
			r.MaxCost = &maxCost
		}
		for _, group := range srlgs {
			if group > math.MaxUint32 {
				return cli.Usagef("--exclude-srlg: %d is more than 32 bits", group)
			}
			r.ExcludeSrlgs = append(r.ExcludeSrlgs, uint32(group))
		}
		tree, err := c.Client.Compute(c.Context(), &r)
		if err != nil {
			return err
		}
		reached := report.Reached(tree)
		if c.JSON {
			err = cli.PrintJSON(c.Out, tree)
		} else {
			err = printTree(c.Out, tree)
			if r.GetSegmentRouting() && reached > 0 {
				fmt.Fprint(c.Out, "\nlabels:")
				for _, s := range tree.GetSegments() {
					fmt.Fprint(c.Out, " ", s.GetLabel())
				}
				fmt.Fprintln(c.Out)
			}
			fmt.Fprintf(c.Out, "\n%d of %d leaves, by a %s search in %v\n",
				reached, len(tree.GetLeaves()), enumWord(tree.GetMode()), tree.GetElapsed().AsDuration().Round(time.Microsecond))
		}
		drawing := report.NewDrawing(nil)
		drawing.Add("Tree", tree)
		if err := errors.Join(err, saveDrawing(svg, drawing)); err != nil || reached == len(tree.GetLeaves()) {
			return err
		}
		return cli.Exit(cli.ExitFailed)
	})
	f := cmd.Flags()
	choices(cmd, &metric, "metric", "what to minimise", "te", "igp", "hops")
	choices(cmd, &mode, "mode", "the search, in place of the configured one", "sequential", "parallel")
	f.Var((*rate)(&r.Bandwidth), "bandwidth", "bits per second that each link must have unreserved, such as 2.5G")
	f.Uint32Var(&r.SetupPriority, "setup-priority", 0, "the priority at which it must, 0 to 7")
	f.Uint32Var(&r.ExcludeAny, "exclude-any", 0, "use no link in any of these groups, such as 0x5")
	f.Uint32Var(&r.IncludeAny, "include-any", 0, "use only links in one of these groups")
	f.Uint32Var(&r.IncludeAll, "include-all", 0, "use only links in all of these groups")
	f.Uint64Var(&maxCost, "max-cost", 0, "a leaf that costs more is unreachable")
	f.Uint32Var(&r.MaxHops, "max-hops", 0, "the most links on the path to a leaf")
	f.BoolVar(&r.SegmentRouting, "sr", false, "find a label stack, to one leaf")
	f.Uint32Var(&r.MaxSids, "max-sids", 0, "with --sr, the most labels")
	f.UintSliceVar(&srlgs, "exclude-srlg", nil, "shared risk link groups to keep off")
	f.StringSliceVar(&r.ExcludeNodes, "exclude-node", nil, "routers to keep off, by address or prefix")
	f.StringSliceVar(&r.ExcludeLinks, "exclude-link", nil, "links to keep off, as the tree names them")
	f.StringSliceVar(&r.ExcludeDomains, "exclude-domain", nil, "domains to keep out of, such as as65001 or area1")
	f.StringVar(&svg, "svg", "", "also draw the tree in this `file`")
	return cmd
}

// rate is a flag in bits per second.
type rate uint64

var rateUnits = []string{"", "k", "M", "G", "T"}

func (r *rate) Type() string { return "rate" }

func (r *rate) String() string {
	n, unit := uint64(*r), 0
	for ; n > 0 && n%1000 == 0 && unit < len(rateUnits)-1; unit++ {
		n /= 1000
	}
	return fmt.Sprint(n, rateUnits[unit])
}

func (r *rate) Set(s string) error {
	number := strings.TrimRight(s, "kKmMgGtT")
	for i, unit := range rateUnits {
		if !strings.EqualFold(s[len(number):], unit) || strings.Trim(number, "0123456789.") != "" {
			continue
		}
		if n, ok := new(big.Rat).SetString(fmt.Sprintf("%se%d", number, 3*i)); ok && n.IsInt() && n.Num().IsUint64() {
			*r = rate(n.Num().Uint64())
			return nil
		}
	}
	return errors.New("write whole bits per second, such as 64000, 100M or 2.5G")
}

func expandCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use: "expand KEY", Short: "Show the hops behind one of this PCE's path keys", Args: cobra.ExactArgs(1),
		Example: "  pillion fspc expand key4711@192.0.2.1",
		RunE: calling(env, func(c call) error {
			r, err := c.Client.ExpandKey(c.Context(), &fspcv1.ExpandKeyRequest{Key: c.Operands[0]})
			if err != nil {
				return err
			}
			if c.JSON {
				return cli.PrintJSON(c.Out, r)
			}
			table := cli.NewTable(c.Out, "FROM", "LINK", "TO")
			for hops := r.GetHops(); len(hops) > 2; hops = hops[2:] {
				table.Row(hops[0], hops[1], hops[2])
			}
			return table.Flush()
		}),
	}
}

func reoptimiseCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use: "reoptimise [TREE...]", Aliases: []string{"reoptimize"}, Short: "Look for better trees now",
		Long: "Evaluate the named trees of /fspc/trees, or all of them.\nThe exit code is 1 if one of them could not be evaluated.",
		RunE: calling(env, func(c call) error {
			r, err := c.Client.Reoptimise(c.Context(), &fspcv1.ReoptimiseRequest{Names: c.Operands})
			if err != nil {
				return err
			}
			err = printVerdicts(c, r, r.GetVerdicts()...)
			for _, v := range r.GetVerdicts() {
				if err == nil && v.GetStatus() == fspcv1.TreeStatus_TREE_STATUS_UNKNOWN {
					err = cli.Exit(cli.ExitFailed)
				}
			}
			return err
		}),
	}
}

func adoptCommand(env *cli.Env) *cobra.Command {
	return &cobra.Command{
		Use: "adopt TREE [ID]", Short: "Make a better tree the current one, once it is signalled", Args: cobra.RangeArgs(1, 2),
		RunE: calling(env, func(c call) error {
			r, err := c.Client.Adopt(c.Context(), &fspcv1.AdoptRequest{Name: c.Operands[0], Id: strings.Join(c.Operands[1:], "")})
			if err != nil {
				return err
			}
			return printVerdicts(c, r, r.GetVerdict())
		}),
	}
}

func printVerdicts(c call, response any, verdicts ...*fspcv1.Verdict) error {
	if c.JSON {
		return cli.PrintJSON(c.Out, response)
	}
	table := cli.NewTable(c.Out, "TREE", "STATUS", "BETTER", "ERROR")
	for _, v := range verdicts {
		table.Row(v.GetName(), enumWord(v.GetStatus()), cli.OrDash(v.GetBetterId()), v.GetError())
	}
	return table.Flush()
}
