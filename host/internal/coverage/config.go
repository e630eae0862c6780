package coverage

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
)

// A sorted is a configuration without its inert lines.
type sorted struct {
	covered, unknown []frrconf.Line
	byFeature        map[*feature][]frrconf.Line
}

func sortLines(lines []frrconf.Line) sorted {
	c := sorted{byFeature: map[*feature][]frrconf.Line{}}
	for _, l := range lines {
		text := l.String()
		if inert.MatchString(text) {
			continue
		}
		switch at := slices.IndexFunc(features, func(f *feature) bool { return f.lines.MatchString(text) }); {
		case at >= 0:
			c.byFeature[features[at]] = append(c.byFeature[features[at]], l)
		case covered.MatchString(text):
			c.covered = append(c.covered, l)
		case !silentRA.MatchString(text):
			c.unknown = append(c.unknown, l)
		}
	}
	return c
}

// configGaps judges the running daemons and their configuration.
func (s *snapshot) configGaps(config sorted) (gaps []*hostv1.Gap) {
	for _, f := range features {
		lines := config.byFeature[f]
		if len(lines) == 0 || !slices.ContainsFunc(f.daemons, s.isRunning) || f == fpm && s.sonic {
			continue
		}
		if f == bgp {
			gaps = append(gaps, bgpGaps(lines)...)
			continue
		}
		gap := &hostv1.Gap{Problem: f.problem + ": " + quote(lines), Traffic: f.traffic, Faults: f.faults, Remedy: f.remedy}
		if f == fpm && s.hiddenShadows {
			gap.Faults = anyFault
		}
		gaps = append(gaps, gap)
	}
	if len(config.unknown) > 0 {
		gaps = append(gaps, &hostv1.Gap{
			Problem: "Pillion does not know what a restart does with " + quote(config.unknown), Traffic: unknownTraffic, Faults: anyFault,
			Remedy: "try `pillion ospfgr restart` on such a router in a lab, or remove the lines",
		})
	}
	for _, name := range slices.Sorted(maps.Keys(s.runs)) {
		if !isKnown(name) {
			gaps = append(gaps, &hostv1.Gap{
				Problem: fmt.Sprintf("%s runs, and Pillion does not know that daemon", name), Traffic: "what it routes", Faults: allDaemons,
				Remedy: drainRemedy,
			})
		}
	}
	return gaps
}

func isKnown(name frr.Name) bool {
	return slices.Contains(plainDaemons, name) || slices.ContainsFunc(features, func(f *feature) bool { return slices.Contains(f.daemons, name) })
}

var bgpRestarts = regexp.MustCompile(`^(bgp|neighbor \S+) graceful-restart$`)

// bgpGaps has a gap for each instance that has peers.
func bgpGaps(lines []frrconf.Line) (gaps []*hostv1.Gap) {
	peers, restarts := map[string]bool{}, map[string]bool{}
	for _, l := range lines {
		if strings.HasPrefix(l.Text, "neighbor ") {
			peers[l.Block] = true
		}
		restarts[l.Block] = restarts[l.Block] || bgpRestarts.MatchString(l.Text)
	}
	for _, instance := range slices.Sorted(maps.Keys(peers)) {
		gap := &hostv1.Gap{Problem: bgp.problem + ": `" + instance + "`", Traffic: bgp.traffic, Faults: bgp.faults, Remedy: bgp.remedy}
		if !restarts[instance] && !restarts[""] {
			gap.Problem = fmt.Sprintf("`%s` lacks `bgp graceful-restart`, so its peers drop its routes when bgpd stops", instance)
			gap.Remedy = fmt.Sprintf("vtysh -c configure -c '%s' -c 'bgp graceful-restart' -c 'bgp graceful-restart preserve-fw-state' -c end -c write"+
				" (it takes effect when each session is reset)", instance)
		}
		gaps = append(gaps, gap)
	}
	return gaps
}
