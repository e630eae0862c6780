package frr

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/host/internal/frrconf"
)

// OSPFConfig is what the agent needs from ospfd's configuration.
type OSPFConfig struct {
	// Secrets holds every cryptographic key, of any interface, virtual link or
	// key chain. The packets show which one is in use where.
	Secrets [][]byte
	// ExportsKernel is set if a route of the kernel's could be announced.
	ExportsKernel bool
	// HasInstance is set from the line `router ospf` on.
	HasInstance bool
	// Lines are those that decide what ospfd sends to its neighbours.
	Lines ConfigLines
}

// ConfigLines is a set of lines, each with the block that it is in.
type ConfigLines map[frrconf.Line]struct{}

// Includes reports whether l has each line of other.
func (l ConfigLines) Includes(other ConfigLines) bool {
	for line := range other {
		if _, has := l[line]; !has {
			return false
		}
	}
	return true
}

var (
	secretLine   = regexp.MustCompile(`(?m)(?:\bmessage-digest-key \d+ md5 (\S+)|^\s*key-string (.+)$)`)
	instanceLine = regexp.MustCompile(`(?m)^router ospf\b`)
	exportsLine  = regexp.MustCompile(`(?m)^\s*(redistribute (ipv4 )?(kernel|table)\b|default-information originate\b|ip import-table\b)`)
)

// OSPFConfig reads ospfd's running configuration.
func (d *Daemon) OSPFConfig(ctx context.Context) (OSPFConfig, error) {
	out, err := d.vty.run(ctx, "show running-config")
	return parseOSPFConfig(out), err
}

func parseOSPFConfig(text []byte) OSPFConfig {
	c := OSPFConfig{
		ExportsKernel: exportsLine.Match(text), HasInstance: instanceLine.Match(text),
		Lines: parseAdjacencyLines(string(text)),
	}
	for _, m := range secretLine.FindAllSubmatch(text, -1) {
		secret := slices.Concat(m[1], m[2])
		if !slices.ContainsFunc(c.Secrets, func(s []byte) bool { return slices.Equal(s, secret) }) {
			c.Secrets = append(c.Secrets, secret)
		}
	}
	return c
}

// parseAdjacencyLines leaves out the graceful-restart lines, which Pillion enters
// and a saved configuration may lack, and `capability opaque`, which a release
// that has it by default does not print.
func parseAdjacencyLines(config string) ConfigLines {
	lines := ConfigLines{}
	for _, l := range frrconf.Parse(config) {
		if strings.HasPrefix(l.Block, "router ospf") && l.Text != "" && !strings.Contains(l.Text, "graceful-restart") && l.Text != "capability opaque" ||
			strings.HasPrefix(l.Block, "interface ") && strings.HasPrefix(l.Text, "ip ospf ") {
			lines[l] = struct{}{}
		}
	}
	return lines
}

// RouterLine returns the line that enters the configuration of a VRF's instance.
func RouterLine(vrf string) string {
	if vrf == DefaultVRF {
		return "router ospf"
	}
	return "router ospf vrf " + vrf
}

// instanceLines returns, by VRF, those lines of each instance that keep accepts.
func (d *Daemon) instanceLines(ctx context.Context, keep func(string) bool) (map[string][]string, error) {
	out, err := d.vty.run(ctx, "show running-config")
	return parseInstanceLines(string(out), keep), err
}

func parseInstanceLines(config string, keep func(string) bool) map[string][]string {
	found := map[string][]string{}
	for _, l := range frrconf.Parse(config) {
		vrf, isInstance := strings.CutPrefix(l.Block, "router ospf vrf ")
		if l.Block == "router ospf" {
			vrf, isInstance = DefaultVRF, true
		}
		switch {
		case !isInstance:
		case l.Text == "":
			found[vrf] = []string{}
		case keep(l.Text):
			found[vrf] = append(found[vrf], l.Text)
		}
	}
	return found
}

// configure enters lines in the instances of their VRFs.
func (d *Daemon) configure(ctx context.Context, linesByVRF map[string][]string) error {
	var commands []string
	for vrf, lines := range linesByVRF {
		if len(lines) > 0 {
			commands = slices.Concat(commands, []string{RouterLine(vrf)}, lines, []string{"exit"})
		}
	}
	if len(commands) == 0 {
		return nil
	}
	_, err := d.vty.run(ctx, slices.Concat([]string{"configure terminal"}, commands, []string{"end"})...)
	return err
}
