package coverage

import (
	"fmt"
	"maps"
	"regexp"
	"slices"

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
		case !harmless.MatchString(text):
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
		gap := &hostv1.Gap{Problem: f.problem + ": " + quote(lines), Traffic: f.traffic, Faults: f.faults, Remedy: f.remedy}
		if f == fpm && s.exports != (frr.KernelExports{}) {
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

func (s *snapshot) runningLines(matching *regexp.Regexp) []frrconf.Line {
	return slices.DeleteFunc(slices.Clone(s.running), func(l frrconf.Line) bool { return !matching.MatchString(l.String()) })
}

var trailerLine = oneOf(inInterface + `ipv6 ospf6 authentication`)

// trailerGaps takes the neighbours to run this router's release of FRR, since no packet tells theirs.
func (s *snapshot) trailerGaps() []*hostv1.Gap {
	if len(s.runningLines(trailerLine)) == 0 {
		return nil
	}
	gap := &hostv1.Gap{
		Problem: "OSPFv3 uses the authentication trailer, and a neighbour with FRR before 10.7 ignores a new ospf6d until it has dropped the adjacency",
		Remedy:  "see that each such neighbour has FRR 10.7 or later",
	}
	if !frr.AtLeast(s.version, 10, 7) {
		gap.Traffic, gap.Faults = "the IPv6 that crosses those adjacencies", anyFault
		gap.Remedy = "upgrade this router and its neighbours to FRR 10.7 or later"
	}
	return []*hostv1.Gap{gap}
}

var (
	stubAreaV3 = oneOf(inOSPF6 + `area \S+ stub`)
	areaLineV3 = oneOf(inInterface + `ipv6 ospf6 area`)
)

// stubBorderGaps finds OSPFv3 at the border of a stub area.
func (s *snapshot) stubBorderGaps() []*hostv1.Gap {
	stubs, areas := s.runningLines(stubAreaV3), s.runningLines(areaLineV3)
	if len(stubs) == 0 || !slices.ContainsFunc(areas, func(l frrconf.Line) bool { return l.Text != areas[0].Text }) {
		return nil
	}
	return []*hostv1.Gap{{
		Problem: "a new ospf6d replaces its default route into a stub area before it has learnt the old one: " + quote(stubs),
		Traffic: "IPv6 out of that area, for about 0.1 s", Faults: anyFault, Remedy: "make it a normal area, or " + drainRemedy,
	}}
}
