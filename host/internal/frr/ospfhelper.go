package frr

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frrconf"
	"github.com/pillion-net/pillion/wire/ospf"
)

const helperPrefix = "graceful-restart helper "

// HelperLines holds, by VRF, an instance's helper options as its daemon prints them.
type HelperLines map[string][]string

// PolicyLines returns the options that express a policy to an OSPF daemon.
func PolicyLines(daemon Name, p *hostv1.OspfHelperPolicy) (lines []string) {
	const defaultPeriod = 1800 * time.Second
	if p.GetEveryone() {
		lines = append(lines, helperPrefix+"enable")
	}
	for _, id := range p.GetRouters() {
		lines = append(lines, helperPrefix+"enable "+ospf.ID(id).String())
	}
	if p.GetPlannedOnly() {
		lines = append(lines, helperPrefix+"planned-only")
	}
	if !p.GetStrictLsaChecking() && daemon == Ospf6d {
		lines = append(lines, helperPrefix+"lsa-check-disable")
	} else if !p.GetStrictLsaChecking() {
		lines = append(lines, "no "+helperPrefix+"strict-lsa-checking")
	}
	if period := p.GetLongestPeriod().AsDuration(); period != defaultPeriod {
		lines = append(lines, fmt.Sprintf("%ssupported-grace-time %d", helperPrefix, period/time.Second))
	}
	return lines
}

func isHelperLine(line string) bool {
	return strings.HasPrefix(strings.TrimPrefix(line, "no "), helperPrefix)
}

// HelperLines reads the options of every instance.
func (d *Daemon) HelperLines(ctx context.Context) (HelperLines, error) {
	return d.instanceLines(ctx, isHelperLine)
}

// ChangeHelperLines turns the options that the daemon has into those wanted, for
// the instances that are in both.
func (d *Daemon) ChangeHelperLines(ctx context.Context, have, want HelperLines) error {
	changes := map[string][]string{}
	for vrf, lines := range have {
		if wanted, ok := want[vrf]; ok {
			changes[vrf] = helperChanges(lines, wanted)
		}
	}
	return d.configure(ctx, changes)
}

// helperChanges adds before it removes, so that help goes on for a router that
// both sets of options cover.
func helperChanges(have, want []string) (commands []string) {
	isPeriod := func(line string) bool { return strings.Contains(line, "supported-grace-time") }
	for _, line := range want {
		if !slices.Contains(have, line) {
			commands = append(commands, line)
		}
	}
	for _, line := range have {
		if slices.Contains(want, line) || isPeriod(line) && slices.ContainsFunc(want, isPeriod) {
			continue
		}
		if positive, negated := strings.CutPrefix(line, "no "); negated {
			commands = append(commands, positive)
		} else {
			commands = append(commands, "no "+line)
		}
	}
	return commands
}

// UnsavedHelperLines returns the helper options that the OSPF daemons have and the saved
// configuration lacks. A reload removes them, which can end help. They come as
// in frr.conf: each instance's `router ospf` line, then its options, indented.
func (f *FRR) UnsavedHelperLines(ctx context.Context) (lines []string, _ error) {
	for _, name := range []Name{Ospfd, Ospf6d} {
		d, _ := f.Daemon(name)
		if d == nil {
			continue
		}
		running, err := d.HelperLines(ctx)
		if err != nil {
			return nil, err
		}
		if len(running) == 0 {
			continue
		}
		saved, err := f.SavedConfig()
		if err != nil {
			return nil, fmt.Errorf("read FRR's saved configuration: %w", err)
		}
		lines = append(lines, unsavedLines(name, running, saved)...)
	}
	return lines, nil
}

func unsavedLines(daemon Name, running HelperLines, config string) (lines []string) {
	saved := frrconf.Parse(config)
	for _, vrf := range slices.Sorted(maps.Keys(running)) {
		block := []string{RouterLine(daemon, vrf)}
		for _, line := range running[vrf] {
			if !slices.Contains(saved, frrconf.Line{Block: block[0], Text: line}) {
				block = append(block, " "+line)
			}
		}
		if len(block) > 1 {
			lines = append(lines, block...)
		}
	}
	return lines
}
