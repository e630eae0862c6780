package frr

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// ConfigDir returns the directory of this instance's frr.conf and daemons
// file, as the agent reaches it.
func (f *FRR) ConfigDir() (path string, reachable bool) {
	root, reachable := f.Root()
	i, certain := f.instance()
	if !reachable || !certain {
		return "", false
	}
	return filepath.Join(root, "etc/frr", i.pathspace), true
}

// ExportsKernel reports whether any daemon could announce a route of the
// kernel's, by the saved configuration or by ospfd's running one. known is
// false if ospfd did not answer.
func (f *FRR) ExportsKernel(ctx context.Context) (exports, known bool) {
	dir, reachable := f.ConfigDir()
	if !reachable {
		return false, false
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*.conf"))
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

var configFlag = regexp.MustCompile(`\x00(?:-f\x00?|--config_file[=\x00])([^\x00]+)`)

// SavedConfig returns the configuration that the running daemons would start
// with next: frr.conf, or where there is none each daemon's own file, and any
// file that a daemon was given with -f. It is empty if nothing is saved.
func (f *FRR) SavedConfig() (string, error) {
	dir, reachable := f.ConfigDir()
	if !reachable {
		return "", ErrOutOfReach
	}
	files := map[string]bool{filepath.Join(dir, "frr.conf"): true}
	_, err := os.Stat(filepath.Join(dir, "frr.conf"))
	integrated := err == nil
	for _, name := range f.Names() {
		d, _ := f.Daemon(name)
		if d == nil {
			continue
		}
		if m := configFlag.FindStringSubmatch(strings.Join(d.process.Arguments(), "\x00")); m != nil {
			files[filepath.Join(d.root, m[1])] = true
		} else if !integrated {
			files[filepath.Join(dir, string(name)+".conf")] = true
		}
	}
	var config strings.Builder
	for file := range files {
		text, err := os.ReadFile(file)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
		if len(text) > 0 {
			config.WriteString(string(text) + "\nend\n")
		}
	}
	return config.String(), nil
}

var daemonSwitch = regexp.MustCompile(`(?m)^\s*([a-z0-9]+)=["']?(\w*)`)

// EnabledDaemons returns what FRR's init script would start, by its daemons
// file. It returns nil if there is no such file.
func (f *FRR) EnabledDaemons() (map[Name]bool, error) {
	dir, reachable := f.ConfigDir()
	if !reachable {
		return nil, ErrOutOfReach
	}
	text, err := os.ReadFile(filepath.Join(dir, "daemons"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil //nolint:nilnil // No file is an answer.
	}
	return parseEnabledDaemons(string(text)), err
}

func parseEnabledDaemons(text string) map[Name]bool {
	enabled := map[Name]bool{}
	for _, m := range daemonSwitch.FindAllStringSubmatch(text, -1) {
		enabled[Name(m[1])] = m[2] != "" && m[2] != "no" && m[2] != "0"
	}
	for _, always := range []Name{Zebra, Staticd, "mgmtd", "watchfrr"} {
		enabled[always] = true
	}
	return enabled
}
