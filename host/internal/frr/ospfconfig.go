package frr

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// OSPFConfig is what the agent needs from ospfd's configuration.
type OSPFConfig struct {
	// Secrets holds every cryptographic key, of any interface, virtual link or
	// key chain. The packets show which one is in use where.
	Secrets [][]byte
	// ExportsKernel is set if a route of the kernel's could be announced.
	ExportsKernel bool
}

var (
	secretLine  = regexp.MustCompile(`(?m)(?:\bmessage-digest-key \d+ md5 (\S+)|^\s*key-string (.+)$)`)
	exportsLine = regexp.MustCompile(`(?m)^\s*(redistribute (ipv4 )?(kernel|table)\b|default-information originate\b|ip import-table\b)`)
)

// OSPFConfig reads ospfd's running configuration.
func (d *Daemon) OSPFConfig(ctx context.Context) (OSPFConfig, error) {
	out, err := d.vty.run(ctx, "show running-config")
	return parseOSPFConfig(out), err
}

func parseOSPFConfig(text []byte) OSPFConfig {
	c := OSPFConfig{ExportsKernel: exportsLine.Match(text)}
	for _, m := range secretLine.FindAllSubmatch(text, -1) {
		secret := slices.Concat(m[1], m[2])
		if !slices.ContainsFunc(c.Secrets, func(s []byte) bool { return slices.Equal(s, secret) }) {
			c.Secrets = append(c.Secrets, secret)
		}
	}
	return c
}

// ExportsKernel reports whether any daemon could announce a route of the
// kernel's, by the saved configuration or by ospfd's running one. known is
// false if ospfd did not answer.
func (f *FRR) ExportsKernel(ctx context.Context) (exports, known bool) {
	root, reachable := f.Root()
	if !reachable {
		return false, false
	}
	files, _ := filepath.Glob(filepath.Join(root, "etc/frr/*.conf"))
	for _, file := range files {
		if text, _ := os.ReadFile(file); exportsLine.Match(text) {
			return true, true
		}
	}
	d, _ := f.Daemon(Ospfd)
	if d == nil {
		return false, false
	}
	c, err := d.OSPFConfig(ctx)
	return c.ExportsKernel, err == nil
}
