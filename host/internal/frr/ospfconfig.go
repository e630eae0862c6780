package frr

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/host/internal/frrconf"
	"github.com/pillion-net/pillion/wire/ospf"
)

// OSPFConfig is what the agent needs from an OSPF daemon's configuration.
type OSPFConfig struct {
	// Secrets holds every cryptographic key, of any interface, virtual link or
	// key chain. The packets show which one is in use where.
	Secrets [][]byte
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
	secretLine   = regexp.MustCompile(`(?m)(?:\bmessage-digest-key \d+ md5 (\S+)|\bhash-algo \S+ key (\S+)|^\s*key-string (.+)$)`)
	instanceLine = regexp.MustCompile(`(?m)^router ospf6?\b`)
)

// OSPFConfig reads an OSPF daemon's running configuration.
func (d *Daemon) OSPFConfig(ctx context.Context) (OSPFConfig, error) {
	out, err := d.vty.run(ctx, "show running-config")
	c := parseOSPFConfig(out)
	if keys := c.Secrets; d.Name == Ospf6d {
		c.Secrets = nil
		for _, key := range keys {
			c.Secrets = append(c.Secrets, ospf.TrailerSecrets(key)...)
		}
	}
	return c, err
}

func parseOSPFConfig(text []byte) OSPFConfig {
	c := OSPFConfig{HasInstance: instanceLine.Match(text), Lines: parseAdjacencyLines(string(text))}
	for _, m := range secretLine.FindAllSubmatch(text, -1) {
		secret := slices.Concat(m[1], m[2], m[3])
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
			strings.HasPrefix(l.Block, "interface ") && (strings.HasPrefix(l.Text, "ip ospf ") || strings.HasPrefix(l.Text, "ipv6 ospf6 ")) {
			lines[l] = struct{}{}
		}
	}
	return lines
}

// RouterLine returns the line that enters the configuration of an OSPF daemon's instance in a VRF.
func RouterLine(daemon Name, vrf string) string {
	line := "router " + strings.TrimSuffix(string(daemon), "d")
	if vrf == DefaultVRF {
		return line
	}
	return line + " vrf " + vrf
}

// instanceLines returns, by VRF, those lines of each instance that keep accepts.
func (d *Daemon) instanceLines(ctx context.Context, keep func(string) bool) (map[string][]string, error) {
	out, err := d.vty.run(ctx, "show running-config")
	return parseInstanceLines(d.Name, string(out), keep), err
}

func parseInstanceLines(daemon Name, config string, keep func(string) bool) map[string][]string {
	found := map[string][]string{}
	for _, l := range frrconf.Parse(config) {
		vrf, isInstance := strings.CutPrefix(l.Block, RouterLine(daemon, ""))
		if l.Block == RouterLine(daemon, DefaultVRF) {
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
			commands = slices.Concat(commands, []string{RouterLine(d.Name, vrf)}, lines, []string{"exit"})
		}
	}
	return d.enter(ctx, commands)
}

// enter enters lines of configuration.
func (d *Daemon) enter(ctx context.Context, lines []string) error {
	if len(lines) == 0 {
		return nil
	}
	_, err := d.vty.run(ctx, slices.Concat([]string{"configure terminal"}, lines, []string{"end"})...)
	return err
}
