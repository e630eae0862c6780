package cli

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/terminal"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// This file has what can be known of a local daemon that is not running.

// stateDirOf returns where a daemon keeps its state, and whether it has left any sign of having run.
func (e *Env) stateDirOf(name string) (dir string, hasRun bool) {
	if dir, err := os.Readlink(endpoint.StateLink(e.RunDir, name)); err == nil {
		return dir, true
	}
	shared := e.StateDir
	if shared == "" && e.RunDir == endpoint.RunDir {
		shared = endpoint.StateDir
	} else if shared == "" {
		return "", false
	}
	// The daemons may have a directory each, as in the package.
	for _, dir := range []string{filepath.Join(shared, name), shared} {
		if _, err := os.Stat(endpoint.ConfigFile(dir, name)); err == nil {
			return dir, true
		}
	}
	return shared, false
}

// pluginsThatRan returns the plugins that have left a link to their state directory.
func (e *Env) pluginsThatRan() (names []string) {
	files, _ := os.ReadDir(e.RunDir) // calls will say what is wrong with it
	for _, f := range files {
		if name, ok := strings.CutSuffix(f.Name(), endpoint.StateLink("", "")); ok && name != endpoint.Host && name != endpoint.Gateway {
			names = append(names, name)
		}
	}
	return names
}

// HasRun reports whether a plugin has run on this router. It is false for a remote one.
func (e *Env) HasRun(plugin string) bool {
	_, hasRun := e.stateDirOf(plugin)
	return hasRun && e.Remote == ""
}

// StoredEnabled reports whether a local plugin's stored configuration can be read, and has config/enabled true.
func (e *Env) StoredEnabled(plugin string) bool {
	if !e.HasRun(plugin) {
		return false
	}
	type top struct {
		Config map[string]json.RawMessage `json:"config"`
	}
	dir, _ := e.stateDirOf(plugin)
	stored, _ := statefile.File[map[string]top]{Path: endpoint.ConfigFile(dir, plugin), Version: endpoint.ConfigVersion}.Load()
	for _, t := range stored {
		if string(t.Config["enabled"]) == "true" {
			return true
		}
	}
	return false
}

func (e *Env) howToStart(name string) string {
	command := "pillion-" + name
	switch {
	case e.RunDir != endpoint.RunDir:
		command += " --run-dir " + terminal.Word(e.RunDir)
	case hasUnit(command):
		return "start it: sudo systemctl restart " + command
	default:
		command = "sudo " + command
	}
	if dir, _ := e.stateDirOf(name); dir != "" && dir != endpoint.StateDir {
		command += " --state-dir " + terminal.Word(dir)
	}
	return "start it: " + command
}

func hasUnit(name string) bool {
	exists := func(path string) bool {
		_, err := os.Stat(path)
		return err == nil
	}
	return exists("/run/systemd/system") && (exists("/lib/systemd/system/"+name+".service") || exists("/etc/systemd/system/"+name+".service"))
}
