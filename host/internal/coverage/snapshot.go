package coverage

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/frrconf"
)

// A snapshot is what a survey judges.
type snapshot struct {
	sonic bool
	runs  map[frr.Name]uint64
	// running has every daemon's lines, once each.
	running, saved []frrconf.Line
	// enabled is nil unless FRR has a daemons file.
	enabled   map[frr.Name]bool
	instances map[string]frr.Instance
	// hiddenShadows says that zebra does not see the shadows.
	hiddenShadows bool
	// nextHops is zebra's `show ip nht`, if the shadows are hidden.
	nextHops string
	// calculated has the prefixes that ospfd should have given to zebra, if zebra is the younger.
	calculated []netip.Prefix
	// unsavedHelperLines are those that a reload would remove.
	unsavedHelperLines []string
	kernel             kernel
	// unread has what could not be read.
	unread []error
}

func (s *snapshot) isRunning(name frr.Name) bool { return s.runs[name] != 0 }

func (s *snapshot) failed(what string, err error) {
	if err != nil {
		s.unread = append(s.unread, fmt.Errorf("%s cannot be read: %w", what, err))
	}
}

func (v Service) read(ctx context.Context) *snapshot {
	s := &snapshot{sonic: v.SONiC, runs: v.FRR.Runs()}
	s.failed("one of FRR's daemons", v.FRR.Problem())
	v.readRunning(ctx, s)
	saved, err := v.FRR.SavedConfig()
	s.failed("FRR's saved configuration", err)
	s.saved = frrconf.Parse(saved)
	if !v.SONiC {
		s.enabled, err = v.FRR.EnabledDaemons()
		s.failed("FRR's daemons file", err)
	}
	s.unsavedHelperLines, _ = v.FRR.UnsavedHelperLines(ctx) // What it fails on is reported above.
	s.failed("ospfd's router ID", v.showJSON(ctx, "show ip ospf vrf all json", &s.instances))

	s.hiddenShadows, _ = v.FRR.ExportsKernel(ctx)
	if s.hiddenShadows && s.isRunning(frr.Zebra) {
		out, err := v.FRR.Show(ctx, frr.Zebra, "show ip nht vrf all")
		s.failed("zebra's next hops", err)
		s.nextHops = string(out)
	}
	// A run's number grows with its starting time.
	if s.runs[frr.Zebra] > s.runs[frr.Ospfd] {
		s.calculated, err = v.readCalculated(ctx)
		s.failed("ospfd's routes", err)
	}
	s.kernel, err = readKernel(slices.Concat(s.calculated, slices.Collect(maps.Keys(s.statics()))))
	s.failed("the kernel's state", err)
	return s
}

// readRunning asks all daemons at once, so that several that hang cost one timeout.
func (v Service) readRunning(ctx context.Context, s *snapshot) {
	names := slices.Sorted(maps.Keys(s.runs))
	texts, errs := make([][]byte, len(names)), make([]error, len(names))
	var asking sync.WaitGroup
	for at, name := range names {
		asking.Go(func() { texts[at], errs[at] = v.FRR.Show(ctx, name, "show running-config") })
	}
	asking.Wait()
	seen := map[frrconf.Line]bool{}
	for at, name := range names {
		s.failed(fmt.Sprintf("the configuration of %s", name), errs[at])
		for _, l := range frrconf.Parse(string(texts[at])) {
			if !seen[l] {
				s.running, seen[l] = append(s.running, l), true
			}
		}
	}
}

func (v Service) showJSON(ctx context.Context, command string, into any) error {
	out, err := v.FRR.Show(ctx, frr.Ospfd, command)
	if err != nil {
		return err
	}
	return json.Unmarshal(out, into)
}

// readCalculated returns the prefixes that ospfd reaches through another router.
func (v Service) readCalculated(ctx context.Context) (prefixes []netip.Prefix, _ error) {
	var byVRF map[string]map[string]json.RawMessage
	if err := v.showJSON(ctx, "show ip ospf vrf all route json", &byVRF); err != nil {
		return nil, err
	}
	for _, routes := range byVRF {
		for destination, text := range routes {
			var route struct {
				NextHops []struct {
					Via string `json:"via"`
				} `json:"nexthops"`
			}
			prefix, err := netip.ParsePrefix(destination)
			if err == nil && json.Unmarshal(text, &route) == nil && len(route.NextHops) > 0 && route.NextHops[0].Via != "" {
				prefixes = append(prefixes, prefix)
			}
		}
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return prefixes, nil
}
