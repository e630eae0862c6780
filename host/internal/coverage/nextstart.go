package coverage

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
)

const (
	saveRemedy = "vtysh -c 'write memory'"
	allTraffic = "all that OSPF routes through this router"
)

// nextStartGaps judges whether the next start would bring up the router that runs now.
func (s *snapshot) nextStartGaps(running sorted) []*hostv1.Gap {
	return slices.Concat(s.daemonChanges(), s.configChanges(running), s.routerIDChanges(), s.forwardingChanges(), s.reloadChanges())
}

func (s *snapshot) willRun(name frr.Name) bool {
	if s.daemonsFile == nil {
		return s.isRunning(name)
	}
	return s.daemonsFile.Enabled[name]
}

// daemonChanges finds a daemon that has something to do, and would not be started.
func (s *snapshot) daemonChanges() (gaps []*hostv1.Gap) {
	for _, name := range slices.Sorted(maps.Keys(readers)) {
		busy := len(s.runningLines(readers[name])) > 0
		if name == frr.Bfdd {
			busy = len(s.sessions) > 0
		}
		if !busy || s.willRun(name) {
			continue
		}
		gap := &hostv1.Gap{
			Problem: fmt.Sprintf("%s runs, but FRR's daemons file does not start it", name), Traffic: "what depends on it", Faults: allDaemons,
			Remedy: fmt.Sprintf("set %s=yes in FRR's daemons file", name),
		}
		if name.IsOSPF() {
			gap.Traffic, gap.Faults = allTraffic, anyFault
		}
		gaps = append(gaps, gap)
	}
	return gaps
}

// ofOSPF matches the lines that an OSPF daemon reads when it alone restarts.
var ofOSPF = oneOf(`router ospf6?`, inInterface+`(?:no )?ip(?:v6)? ospf6?`, policy)

func (s *snapshot) configChanges(config sorted) (gaps []*hostv1.Gap) {
	if len(s.saved) == 0 {
		return []*hostv1.Gap{{Problem: "FRR has no saved configuration to start with", Traffic: allTraffic, Faults: anyFault, Remedy: saveRemedy}}
	}
	running, saved := s.effective(config, s.isRunning), s.effective(sortLines(s.saved), func(name frr.Name) bool {
		return s.willRun(name) || s.isRunning(name) // daemonChanges has the difference.
	})
	used := usedPolicies(slices.Concat(running, saved))
	unused := func(l frrconf.Line) bool { name := policyName(l); return name != "" && !used[name] }
	onlyRunning, onlySaved := frrconf.Compare(slices.DeleteFunc(running, unused), slices.DeleteFunc(saved, unused))
	add := func(lines []frrconf.Line, problem, remedy string) {
		if len(lines) == 0 {
			return
		}
		gap := &hostv1.Gap{
			Problem: problem + quote(lines), Remedy: remedy, Faults: allDaemons,
			Traffic: "what those lines route; all, if a helper takes the difference for a change of topology",
		}
		if slices.ContainsFunc(lines, func(l frrconf.Line) bool { return ofOSPF.MatchString(l.String()) }) {
			gap.Faults = anyFault
		}
		gaps = append(gaps, gap)
	}
	add(onlyRunning, "the next start would lack what is running but not saved: ", saveRemedy)
	add(onlySaved, "the next start would add what is saved but not running: ", saveRemedy+", or enter those lines now")
	return gaps
}

// effective returns the lines that the daemons take, and that matter. Of a
// feature that is not covered anyway, it keeps only what shows that it is there.
func (s *snapshot) effective(config sorted, runs func(frr.Name) bool) []frrconf.Line {
	kept := slices.Concat(config.covered, config.unknown)
	for name, lines := range readers {
		if !runs(name) {
			kept = slices.DeleteFunc(kept, func(l frrconf.Line) bool { return lines.MatchString(l.String()) })
		}
	}
	for _, f := range features {
		// The running ones have a gap of their own.
		if lines := config.byFeature[f]; len(lines) > 0 && slices.ContainsFunc(f.daemons, runs) && !s.hasRunning(f) {
			kept = append(kept, lines[0])
		}
	}
	return kept
}

func (s *snapshot) hasRunning(f *feature) bool {
	return slices.ContainsFunc(f.daemons, s.isRunning) &&
		slices.ContainsFunc(s.running, func(l frrconf.Line) bool { return f.lines.MatchString(l.String()) && !inert.MatchString(l.String()) })
}

var policyLine = regexp.MustCompile(`^` + policy + ` (\S+)`)

func policyName(l frrconf.Line) string {
	if m := policyLine.FindStringSubmatch(cmp.Or(l.Block, l.Text)); m != nil {
		return m[1]
	}
	return ""
}

var reference = regexp.MustCompile(`\b(?:route-map|call|key-chain|prefix-list|prefix|distribute-list|export-list|import-list|address|next-hop) (?:prefix-list )?(\S+)`)

// usedPolicies returns the names of the route maps, lists and key chains that
// the other lines lead to. The rest are BGP's, or nobody's.
func usedPolicies(lines []frrconf.Line) map[string]bool {
	refers := map[string][]string{}
	for _, l := range lines {
		if l.Block != "" || policyName(l) == "" {
			for _, m := range reference.FindAllStringSubmatch(l.Text, -1) {
				refers[policyName(l)] = append(refers[policyName(l)], m[1])
			}
		}
	}
	used := map[string]bool{}
	for next := refers[""]; len(next) > 0; next = next[1:] {
		if name := next[0]; !used[name] {
			used[name], next = true, append(next, refers[name]...)
		}
	}
	return used
}

// routerIDChanges finds an OSPF daemon that has kept a router ID which a new one would not choose.
func (s *snapshot) routerIDChanges() (gaps []*hostv1.Gap) {
	for _, daemon := range slices.Sorted(maps.Keys(s.instances)) {
		command := strings.TrimSuffix(string(daemon), "d") + " router-id "
		for _, vrf := range slices.Sorted(maps.Keys(s.instances[daemon])) {
			now, block, zebraBlock, automatic := s.instances[daemon][vrf].RouterID.String(), frr.RouterLine(daemon, vrf), "vrf "+vrf, "another"
			if vrf == frr.DefaultVRF {
				zebraBlock, automatic = "", s.kernel.routerID.String()
			}
			next := cmp.Or(s.setting(block, command), s.setting(zebraBlock, "ip router-id "), automatic)
			if next != now {
				gaps = append(gaps, &hostv1.Gap{
					Problem: fmt.Sprintf("`%s` has the router ID %s, and a new %s may take %s", block, now, daemon, next),
					Traffic: allTraffic, Faults: anyFault,
					Remedy: fmt.Sprintf("vtysh -c configure -c '%s' -c '%s%s' -c end -c write", block, command, now),
				})
			}
		}
	}
	return gaps
}

// setting returns what follows a command in the running configuration, or "".
func (s *snapshot) setting(block, command string) string {
	for _, l := range s.running {
		if value, found := strings.CutPrefix(l.Text, command); found && l.Block == block {
			return value
		}
	}
	return ""
}

// forwardingChanges finds a line that `write` saved while the kernel did not forward.
func (s *snapshot) forwardingChanges() (gaps []*hostv1.Gap) {
	for _, family := range []struct{ word, name string }{{"ip", "IPv4"}, {"ipv6", "IPv6"}} {
		off := frrconf.Line{Text: "no " + family.word + " forwarding"}
		if s.kernel.forwarding[family.word] && slices.Contains(s.saved, off) {
			gaps = append(gaps, &hostv1.Gap{
				Problem: fmt.Sprintf("the saved configuration has `%s`, and the kernel forwards now", off), Traffic: "all " + family.name,
				Faults: allDaemons, Remedy: fmt.Sprintf("vtysh -c configure -c '%s forwarding' -c end -c write", family.word),
			})
		}
	}
	return gaps
}

// reloadChanges is about the neighbours' restarts, so its gap has no fault.
func (s *snapshot) reloadChanges() []*hostv1.Gap {
	if len(s.unsavedHelperLines) == 0 {
		return nil
	}
	return []*hostv1.Gap{{
		Problem: "a reload of FRR would end this router's help to a restarting neighbour, as these lines are not saved: " +
			strings.ReplaceAll(strings.Join(s.unsavedHelperLines, ";"), ";router", "; router"),
		Remedy: saveRemedy,
	}}
}
