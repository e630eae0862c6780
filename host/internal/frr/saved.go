package frr

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

// KernelExports says which routes of the kernel's FRR could announce.
type KernelExports struct{ Any, Default bool }

var (
	exportsAny     = regexp.MustCompile(`(?m)^\s*(redistribute (ipv[46] )?(kernel|table)|ip(v6)? import-table)\b`)
	exportsDefault = regexp.MustCompile(`(?m)^\s*default-information originate\b`)
)

func (e *KernelExports) add(config []byte) {
	e.Any, e.Default = e.Any || exportsAny.Match(config), e.Default || exportsDefault.Match(config)
}

// KernelExports goes by the saved configuration, and by the running one of OSPF
// and BGP. known is false if a daemon that could export more did not answer.
func (f *FRR) KernelExports(ctx context.Context) (e KernelExports, known bool) {
	dir, reachable := f.ConfigDir()
	if !reachable {
		return e, false
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*.conf"))
	for _, file := range files {
		text, _ := os.ReadFile(file)
		e.add(text)
	}
	for _, name := range []Name{Ospfd, Ospf6d, Bgpd} {
		if d, _ := f.Daemon(name); d != nil && !e.Any {
			text, err := d.vty.run(ctx, "show running-config")
			if err != nil {
				return e, false
			}
			e.add(text)
			known = known || name.IsOSPF()
		}
	}
	return e, known || e.Any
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

var (
	daemonSwitch  = regexp.MustCompile(`(?m)^\s*([a-z0-9]+)=["']?(\w*)`)
	daemonOptions = regexp.MustCompile(`(?m)^\s*([a-z0-9_]+)_options=["']?([^"'#\n]*)`)
)

// A DaemonsFile is what FRR's init script would start.
type DaemonsFile struct {
	Enabled map[Name]bool
	// Flags has those for all daemons under "frr_global".
	Flags map[Name][]string
}

// DaemonsFile returns nil if there is no such file.
func (f *FRR) DaemonsFile() (*DaemonsFile, error) {
	dir, reachable := f.ConfigDir()
	if !reachable {
		return nil, ErrOutOfReach
	}
	text, err := os.ReadFile(filepath.Join(dir, "daemons"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil //nolint:nilnil // No file is an answer.
	}
	file := &DaemonsFile{Enabled: parseEnabledDaemons(string(text)), Flags: map[Name][]string{}}
	for _, m := range daemonOptions.FindAllStringSubmatch(string(text), -1) {
		file.Flags[Name(m[1])] = strings.Fields(m[2])
	}
	return file, err
}

// NextFlags returns the flags that a daemon would start with next: the file's, or with no file its own.
func (file *DaemonsFile) NextFlags(d *Daemon) []string {
	if file == nil {
		return d.process.Arguments()
	}
	return slices.Concat(file.Flags["frr_global"], file.Flags[d.Name])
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
