package restartlab

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/wait"
)

// settings returns those under /ospfgr/config that x has in this network, and then more.
func (o Options) settings(more ...string) []string {
	if o.NonStop {
		return append([]string{"non-stop", "true"}, more...)
	}
	return more
}

// withoutHelp drops the lines of `router ospf` that a graceful restart needs, from a network that is to do without.
func (o Options) withoutHelp(lines ...string) []string {
	return slices.DeleteFunc(lines, func(line string) bool { return o.NonStop && (line == helperLine || line == opaqueLine) })
}

// neighbors returns the nodes that run OSPF beside x.
func (n *Net) neighbors() (found []*lab.Machine) {
	for _, spec := range Topology(n.options).Nodes {
		if isBIRD(spec) || spec.Name != "x" && slices.Contains(spec.Daemons, lab.Ospfd) {
			found = append(found, n.Node(spec.Name))
		}
	}
	return found
}

func isBIRD(spec lab.NodeSpec) bool {
	return slices.ContainsFunc(spec.Setup, func(line string) bool { return strings.HasPrefix(line, "bird ") })
}

// Resets counts, in the neighbours' logs, the times that an adjacency of OSPFv2 with x has left Full.
func (n *Net) Resets(ctx context.Context) (count int, _ error) {
	instance := `ospf[0-9]+`
	if n.options.OSPF == DualStack {
		instance = "ospf1"
	}
	for _, m := range n.neighbors() {
		log, pattern := "ospfd.log", "AdjChg: Nbr "+X+".*Full -> "
		if isBIRD(m.Spec) {
			log, pattern = "bird.log", instance+": Neighbor "+X+" on .* changed state from Full"
		}
		out, _ := m.Run(ctx, "grep", "-cE", pattern, "/var/log/"+log) // It fails if it counts none.
		lines, err := strconv.Atoi(strings.TrimSpace(out))
		if err != nil {
			return 0, fmt.Errorf("%s: read %s: %w", m.Spec.Name, log, err)
		}
		count += lines
	}
	return count, nil
}

// A listed LSA has its ID, originator, age, sequence number and checksum. No space follows FRR's longest IDs.
var (
	listedByFRR  = regexp.MustCompile(`(?m)^(?P<id>[\d. ]{15}) *(?P<from>[\d.]+) +(?P<age>\d+) 0x(?P<sequence>\w+) 0x(?P<checksum>\w+)`)
	listedByBIRD = regexp.MustCompile(`(?m)^ *\w{4} +(?P<id>[\d.]+) +(?P<from>[\d.]+) +(?P<sequence>\w{8}) +(?P<age>\d+) +(?P<checksum>\w{4})`)
)

// instances returns the LSAs of a router's that are not flushed. BIRD's are those of its first OSPF instance.
func (n *Net) instances(ctx context.Context, m *lab.Machine) (_ map[string]bool, err error) {
	var out string
	listed := listedByFRR
	if isBIRD(m.Spec) {
		listed = listedByBIRD
		out, err = m.Shell(ctx, "birdc -s /run/bird.ctl show ospf lsadb ospf1")
	} else {
		out, err = m.Ask(ctx, lab.Ospfd, "show ip ospf vrf all database")
	}
	if n.options.Areas == NSSA && m.Spec.Name == "r1" {
		out, _, _ = strings.Cut(out, "AS External Link States") // FRR keeps one for each of its NSSA-LSAs, and floods none.
	}
	found := map[string]bool{}
	for _, match := range listed.FindAllStringSubmatch(out, -1) {
		field := func(name string) string { return strings.TrimSpace(match[listed.SubexpIndex(name)]) }
		if field("age") != "3600" {
			found[fmt.Sprintf("%s from %s, %s %s", field("id"), field("from"), field("sequence"), field("checksum"))] = true
		}
	}
	if err == nil && len(found) == 0 {
		err = fmt.Errorf("%s lists no LSA:\n%s", m.Spec.Name, out)
	}
	return found, err
}

// CompareLSDBs returns an error unless x has each LSA of its neighbours'. In one area, each of them must have all of
// x's. Otherwise one of them must have each that is not x's own, which may be in an area without neighbours.
func (n *Net) CompareLSDBs(ctx context.Context) error {
	own, err := n.instances(ctx, n.FRR)
	if err != nil {
		return err
	}
	unmatched := maps.Clone(own)
	for _, m := range n.neighbors() {
		theirs, err := n.instances(ctx, m)
		if err != nil {
			return err
		}
		for lsa := range theirs {
			if delete(unmatched, lsa); !own[lsa] {
				return fmt.Errorf("%s has the LSA %s, and x does not", m.Spec.Name, lsa)
			}
		}
		if n.options.Areas == OneArea && n.options.PerStubArea == 0 && len(theirs) != len(own) {
			return fmt.Errorf("%s has %d LSAs, and x %d", m.Spec.Name, len(theirs), len(own))
		}
	}
	for lsa := range unmatched {
		if !strings.Contains(lsa, "from "+X+",") {
			return fmt.Errorf("x has the LSA %s, and no neighbour does", lsa)
		}
	}
	return nil
}

// checkHidden returns an error unless the neighbours have seen nothing of a restart, since they had had so many resets.
func (n *Net) checkHidden(ctx context.Context, before int) error {
	after, err := n.Resets(ctx)
	if err == nil && after != before {
		return fmt.Errorf("a neighbour left Full %d times in a non-stop restart", after-before)
	}
	// A refresh may be on its way.
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	return errors.Join(err, lab.Eventually(ctx, func() error { return n.CompareLSDBs(ctx) }))
}

// InflictInChurn is Inflict. In a network for non-stop restarts, r3 announces one more external every second meanwhile.
func (n *Net) InflictInChurn(ctx context.Context, f Fault, downtime time.Duration, pillion bool) (Verdict, error) {
	churning, stop := context.WithCancel(ctx)
	ended := make(chan error)
	go func() {
		var err error
		for n.options.NonStop && err == nil && churning.Err() == nil {
			n.churned++
			_, err = n.Node("r3").Run(ctx, "ip", "route", "add", External(n.options.Externals+n.churned).String(), "via", "10.3.0.2")
			_ = wait.Sleep(churning, time.Second)
		}
		ended <- err
	}()
	v, err := n.Inflict(ctx, f, downtime, pillion)
	stop()
	return v, errors.Join(err, <-ended)
}
