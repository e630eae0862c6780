package coverage

import (
	"cmp"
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
	// version is FRR's, and daemonsFile nil unless FRR has one.
	version     string
	daemonsFile *frr.DaemonsFile
	// instances has each OSPF daemon's, by VRF.
	instances  map[frr.Name]map[string]frr.Instance
	bgp        bgpState
	sessions   []frr.BFDSession
	bfdProblem error
	// exports says which shadows are hidden from zebra. If any are, nextHops has those that resolve through OSPF.
	exports  frr.KernelExports
	nextHops []frr.NextHop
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

func (v *Service) read(ctx context.Context, periodic bool) *snapshot {
	s := &snapshot{sonic: v.SONiC, runs: v.FRR.Runs(), bfdProblem: v.BFDProblem(), instances: map[frr.Name]map[string]frr.Instance{}}
	s.failed("one of FRR's daemons", v.FRR.Problem())
	v.readRunning(ctx, s)
	saved, err := v.FRR.SavedConfig()
	s.failed("FRR's saved configuration", err)
	s.saved = frrconf.Parse(saved)
	if !v.SONiC {
		s.daemonsFile, err = v.FRR.DaemonsFile()
		s.failed("FRR's daemons file", err)
	}
	s.unsavedHelperLines, _ = v.FRR.UnsavedHelperLines(ctx) // What it fails on is reported above.
	v.readProtocols(ctx, s)

	s.exports, _ = v.FRR.KernelExports(ctx)
	if s.exports != (frr.KernelExports{}) && s.isRunning(frr.Zebra) {
		s.nextHops, err = v.FRR.NextHopsOverOSPF(ctx)
		s.failed("zebra's next hops", err)
	}
	if s.zebraIsYounger(frr.Ospfd) {
		s.calculated, err = v.readCalculated(ctx)
		s.failed("ospfd's routes", err)
	}
	ofInterest := slices.Concat(s.calculated, slices.Collect(maps.Keys(s.statics())))
	for _, hop := range s.nextHops {
		ofInterest = append(append(ofInterest, hop.Covering()...), defaultRoute(hop))
	}
	s.kernel, err = v.readKernel(ofInterest, periodic)
	s.failed("the kernel's state", err)
	return s
}

// zebraIsYounger reports whether zebra started after a running daemon. A run's number grows with its starting time.
func (s *snapshot) zebraIsYounger(name frr.Name) bool {
	return s.isRunning(name) && s.runs[frr.Zebra] > s.runs[name]
}

// readProtocols asks each daemon that Pillion restarts gracefully about its state.
func (v *Service) readProtocols(ctx context.Context, s *snapshot) {
	for _, name := range []frr.Name{frr.Ospfd, frr.Ospf6d, frr.Bgpd, frr.Bfdd} {
		d, _ := v.FRR.Daemon(name)
		if d == nil {
			continue
		}
		var err error
		switch name {
		case frr.Bgpd:
			s.bgp.flags = s.daemonsFile.NextFlags(d)
			s.bgp.peers, err = d.BGPPeers(ctx)
		case frr.Bfdd:
			s.sessions, err = d.BFDSessions(ctx)
		default:
			s.instances[name], err = d.OSPFInstances(ctx)
		}
		if s.version == "" && err == nil {
			s.version, err = d.Version(ctx)
		}
		s.failed(fmt.Sprintf("the state of %s", name), err)
	}
}

// readRunning asks all daemons at once, so that several that hang cost one timeout.
func (v *Service) readRunning(ctx context.Context, s *snapshot) {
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

// readCalculated returns the prefixes that ospfd reaches through another router.
func (v *Service) readCalculated(ctx context.Context) (prefixes []netip.Prefix, _ error) {
	var byVRF map[string]map[string]json.RawMessage
	out, err := v.FRR.Show(ctx, frr.Ospfd, "show ip ospf vrf all route json")
	if err = cmp.Or(err, json.Unmarshal(out, &byVRF)); err != nil {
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
