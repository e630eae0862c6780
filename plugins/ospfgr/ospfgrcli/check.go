package ospfgrcli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	ospfgrv1 "github.com/pillion-net/pillion/gen/proto/ospfgr/v1"
	"github.com/pillion-net/pillion/internal/cli"
)

// nonStop is the method that is not RFC 3623's.
const nonStop = "non-stop"

var (
	labels = map[ospfgrv1.Severity]string{
		ospfgrv1.Severity_SEVERITY_UNSPECIFIED: "ok",
		ospfgrv1.Severity_SEVERITY_WARNING:     "note",
		ospfgrv1.Severity_SEVERITY_PASSING:     "not yet",
		ospfgrv1.Severity_SEVERITY_DOUBT:       "doubtful",
		ospfgrv1.Severity_SEVERITY_BLOCKING:    "blocked",
	}
	faultNames = map[ospfgrv1.Fault]string{
		ospfgrv1.Fault_FAULT_OSPF_DAEMON: "an OSPF daemon crashes or restarts",
		ospfgrv1.Fault_FAULT_ALL_DAEMONS: "all of FRR restarts",
	}
)

func check(c call, probe bool) error {
	// A probe that was refused or cut short fails the command, after the check has said what it can.
	var probeErr error
	if probe {
		_, probeErr = c.Client.Probe(c.Context(), &ospfgrv1.ProbeRequest{})
		if probeErr != nil && status.Code(probeErr) != codes.FailedPrecondition {
			return probeErr
		}
	}
	r, err := c.Client.Check(c.Context(), &ospfgrv1.CheckRequest{})
	if err != nil {
		return err
	}
	if c.JSON {
		err = cli.PrintJSON(c.Out, r)
	} else {
		err = printCheck(c.Out, r)
	}
	err = cmp.Or(err, probeErr)
	if err == nil && !r.GetProtected() {
		return cli.Exit(cli.ExitFailed)
	}
	return err
}

// explainRefusal lists all the findings, of which a refusal names one. It returns err.
func explainRefusal(c call, err error) error {
	if status.Code(err) == codes.FailedPrecondition {
		if r, checkErr := c.Client.Check(c.Context(), &ospfgrv1.CheckRequest{}); checkErr == nil {
			printFindings(c.ErrOrStderr(), allFindings(r))
		}
	}
	return err
}

// neighbors returns those of both versions, which their addresses tell apart.
func neighbors(r *ospfgrv1.CheckResponse) []*ospfgrv1.NeighborCheck {
	return slices.Concat(r.GetNeighbors(), r.GetOspfv3Neighbors())
}

func allFindings(r *ospfgrv1.CheckResponse) []*ospfgrv1.Finding {
	findings := slices.Clone(r.GetFindings())
	for _, n := range neighbors(r) {
		findings = append(findings, n.GetFindings()...)
	}
	return findings
}

func printCheck(w io.Writer, r *ospfgrv1.CheckResponse) error {
	if len(neighbors(r)) > 0 {
		table := cli.NewTable(w, "NEIGHBOUR", "ADDRESS", "INTERFACE", "STATE", "VERDICT")
		for _, n := range neighbors(r) {
			table.Row(n.GetRouterId(), n.GetAddress(), n.GetInterface(), n.GetState(), neighborVerdict(n))
		}
		if err := table.Flush(); err != nil {
			return err
		}
		fmt.Fprintln(w)
	}
	printFindings(w, allFindings(r))
	_, err := fmt.Fprintln(w, headline(r))
	return err
}

func neighborVerdict(n *ospfgrv1.NeighborCheck) string {
	var worst ospfgrv1.Severity
	for _, f := range n.GetFindings() {
		worst = max(worst, f.GetSeverity())
	}
	switch {
	case n.GetState() != "Full" && len(n.GetFindings()) == 0:
		return "not needed"
	case n.GetHelp() == ospfgrv1.Help_HELP_UNVERIFIED && worst <= ospfgrv1.Severity_SEVERITY_WARNING:
		return "unverified"
	}
	return labels[worst]
}

func headline(r *ospfgrv1.CheckResponse) string {
	unverified, caveat, condition := 0, "", ""
	for _, n := range neighbors(r) {
		if n.GetHelp() == ospfgrv1.Help_HELP_UNVERIFIED {
			unverified++
			caveat, condition = fmt.Sprintf(", with %d of %d neighbours unverified", unverified, len(neighbors(r))), " if they help"
		}
	}
	outcome := "graceful"
	if r.GetMethod() == nonStop {
		outcome = nonStop
		if len(r.GetOspfv3Neighbors()) > 0 {
			outcome += " in OSPFv2, and graceful in OSPFv3"
		}
	}
	switch {
	case !r.GetProtected() && r.GetMethod() == nonStop:
		return "Not protected" + caveat + ". The method would be non-stop."
	case !r.GetProtected():
		return "Not protected" + caveat + "."
	case r.GetUnplanned():
		return "Protected" + caveat + ": a planned restart or a crash would be " + outcome + condition + "."
	}
	return "Protected" + caveat + ": a planned restart would be " + outcome + condition + ". To cover crashes too:\n" +
		"  pillion set /ospfgr/config/restart-support planned-and-unplanned"
}

func isNotCovered(f *ospfgrv1.Finding) bool { return len(f.GetFaults()) > 0 }

func printFindings(w io.Writer, findings []*ospfgrv1.Finding) {
	for _, f := range findings {
		label := cmp.Or(labels[f.GetSeverity()], "problem")
		if isNotCovered(f) {
			label = "not covered"
		}
		fmt.Fprintf(w, "%s, %s: %s\n", label, cmp.Or(f.GetNeighbor(), "this router"), f.GetProblem())
		if isNotCovered(f) {
			var faults []string
			for _, fault := range f.GetFaults() {
				faults = append(faults, cmp.Or(faultNames[fault], fault.String()))
			}
			fmt.Fprintf(w, "  traffic: %s\n  when: %s\n", f.GetTraffic(), strings.Join(faults, ", or "))
		}
		if f.GetRemedy() != "" {
			fmt.Fprintf(w, "  next: %s\n", f.GetRemedy())
		}
	}
}
