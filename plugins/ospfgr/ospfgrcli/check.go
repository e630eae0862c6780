package ospfgrcli

import (
	"cmp"
	"fmt"
	"io"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/cli"
)

var labels = map[ospfgrv1.Severity]string{
	ospfgrv1.Severity_SEVERITY_UNSPECIFIED: "ok",
	ospfgrv1.Severity_SEVERITY_WARNING:     "note",
	ospfgrv1.Severity_SEVERITY_PASSING:     "not yet",
	ospfgrv1.Severity_SEVERITY_DOUBT:       "doubtful",
	ospfgrv1.Severity_SEVERITY_BLOCKING:    "blocked",
}

func check(c call) error {
	r, err := c.Client.Check(c.Context(), &ospfgrv1.CheckRequest{})
	if err != nil {
		return err
	}
	if c.JSON {
		err = cli.PrintJSON(c.Out, r)
	} else {
		err = printCheck(c.Out, r)
	}
	if err == nil && !r.GetProtected() {
		return cli.Exit(cli.ExitFailed)
	}
	return err
}

func printCheck(w io.Writer, r *ospfgrv1.CheckResponse) error {
	if len(r.GetNeighbors()) > 0 {
		table := cli.NewTable(w, "NEIGHBOUR", "ADDRESS", "INTERFACE", "STATE", "VERDICT")
		for _, n := range r.GetNeighbors() {
			var worst ospfgrv1.Severity
			for _, f := range n.GetFindings() {
				worst = max(worst, f.GetSeverity())
			}
			verdict := labels[worst]
			if n.GetState() != "Full" && len(n.GetFindings()) == 0 {
				verdict = "not needed"
			}
			table.Row(n.GetRouterId(), n.GetAddress(), n.GetInterface(), n.GetState(), verdict)
		}
		if err := table.Flush(); err != nil {
			return err
		}
		fmt.Fprintln(w)
	}
	printFindings(w, "this router", r.GetFindings())
	for _, n := range r.GetNeighbors() {
		printFindings(w, n.GetRouterId()+" on "+n.GetInterface(), n.GetFindings())
	}

	conclusion := "Protected: a planned restart or a crash would be graceful."
	if !r.GetProtected() {
		conclusion = "Not protected."
	} else if !r.GetUnplanned() {
		conclusion = "Protected: a planned restart would be graceful. To cover crashes too:\n" +
			"  pillion set /ospfgr/config/restart-support planned-and-unplanned"
	}
	_, err := fmt.Fprintln(w, conclusion)
	return err
}

func printFindings(w io.Writer, subject string, findings []*ospfgrv1.Finding) {
	for _, f := range findings {
		fmt.Fprintf(w, "%s, %s: %s\n", cmp.Or(labels[f.GetSeverity()], "problem"), subject, f.GetProblem())
		if f.GetRemedy() != "" {
			fmt.Fprintf(w, "  next: %s\n", f.GetRemedy())
		}
	}
}
