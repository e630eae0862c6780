package frr

import (
	"bytes"
	"context"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pillion-net/pillion/wire/ospf"
)

var (
	nssaLine = regexp.MustCompile(`^area \S+ nssa\b`)
	ageLine  = regexp.MustCompile(`LS age: (\d+)`)
)

func isRedistribute(line string) bool { return strings.HasPrefix(line, "redistribute ") }

func isDefaultOriginate(line string) bool {
	return strings.HasPrefix(line, "default-information originate")
}

// OriginateExternals has ospfd originate the AS-external-LSAs that it lacks
// (RFC 3623 §2.3(3)). It originates none in restarting mode, and does not catch
// up on leaving it. Entering some of its lines again does, and leaves the
// configuration as it was.
//
// It returns the VRFs in which that would withdraw other routes, and was left out.
func (d *Daemon) OriginateExternals(ctx context.Context) (leftOut []string, _ error) {
	if d.Name == Ospf6d {
		return nil, nil // It catches up by itself.
	}
	config, err := d.instanceLines(ctx, func(string) bool { return true })
	if err != nil {
		return nil, err
	}
	lines := map[string][]string{}
	for vrf, have := range config {
		if at := slices.IndexFunc(have, isDefaultOriginate); at >= 0 {
			announced, err := d.announces(ctx, vrf, "external 0.0.0.0")
			if err != nil {
				return nil, err
			} else if !announced {
				lines[vrf] = defaultLines(have[at])
			}
		}
		translates, err := d.translatesOwnRoutes(ctx, have)
		atRisk := false
		if translates {
			atRisk, err = d.announces(ctx, vrf, "external")
		}
		switch {
		case err != nil:
			return nil, err
		case atRisk:
			leftOut = append(leftOut, vrf)
		default:
			lines[vrf] = append(lines[vrf], redistributionLines(have, translates)...)
		}
	}
	return leftOut, d.configure(ctx, lines)
}

// defaultLines has ospfd originate the default route. It ignores the line unless
// that differs from the last, so the line comes first with metric type 2: that is
// the default, and the less preferred type.
func defaultLines(line string) []string {
	return []string{strings.Replace(line, " metric-type 1", "", 1) + " metric-type 2", line}
}

// redistributionLines has an instance with these lines refresh what it redistributes.
// One that translates its own routes does so only when its default metric is set.
func redistributionLines(have []string, translates bool) []string {
	if !translates {
		return slices.DeleteFunc(slices.Clone(have), func(line string) bool { return !isRedistribute(line) })
	}
	for _, line := range have {
		if strings.HasPrefix(line, "default-metric ") {
			return []string{line}
		}
	}
	return []string{"no default-metric"}
}

// translatesOwnRoutes reports whether an instance with these lines may announce
// what it redistributes in Type-7 LSAs alone, and translate those, as FRR 10.7 does
// beside an NSSA. After a restart it no longer knows its AS-external-LSAs for
// translations, and a refresh of the redistribution flushes them for a minute or more.
func (d *Daemon) translatesOwnRoutes(ctx context.Context, lines []string) (bool, error) {
	if !slices.ContainsFunc(lines, nssaLine.MatchString) || !slices.ContainsFunc(lines, isRedistribute) {
		return false, nil
	}
	version, err := d.Version(ctx)
	return err == nil && MayFlushWhileRestarting(version), err
}

// ExternalFlushPending reports whether a starting ospfd has yet to make a refresh
// that would flush its AS-external-LSAs, were it out of restarting mode by then.
// An `area nssa` line schedules one for 9 s later.
func (d *Daemon) ExternalFlushPending(ctx context.Context) (bool, error) {
	timers, err := d.timers(ctx)
	if !bytes.Contains(timers, []byte("ospf_asbr_redist_update_timer")) {
		return false, err
	}
	config, err := d.instanceLines(ctx, func(string) bool { return true })
	for _, lines := range config {
		if translates, err := d.translatesOwnRoutes(ctx, lines); translates || err != nil {
			return translates, err
		}
	}
	return false, err
}

// announces reports whether a part of ospfd's database has an LSA of its own that is not flushed.
func (d *Daemon) announces(ctx context.Context, vrf, part string) (bool, error) {
	out, err := d.vty.run(ctx, "show ip ospf vrf "+vrf+" database "+part+" self-originate")
	return slices.ContainsFunc(ageLine.FindAllSubmatch(out, -1), func(m [][]byte) bool { return string(m[1]) != strconv.Itoa(ospf.MaxAge) }), err
}
