//go:build packaging

package packaging_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// run runs a program in an empty directory, with none of the build's variables, and returns its standard output.
func run(t *testing.T, env []string, name string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = t.TempDir(), &stderr
	cmd.Env = append(append(os.Environ(), "PILLION_BIN="), env...)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// runDemos runs each demo of the programs in bin. A demo exits 1 unless it showed what it claims.
func runDemos(t *testing.T, bin string) {
	t.Helper()
	for _, plugin := range plugins {
		out := run(t, nil, filepath.Join(bin, "pillion"), "demo", plugin, "--json")
		last := out[strings.LastIndexByte(out, '\n')+1:]
		var measured map[string]json.RawMessage
		if err := json.Unmarshal([]byte(last), &measured); err != nil || len(measured) == 0 {
			t.Errorf("the last line of the %s demo has no measurements: %q", plugin, last)
		}
		t.Logf("%s: %s", plugin, last)
	}
}

func TestDemosRunFromThePackage(t *testing.T) {
	file, err := filepath.Abs(filepath.Join(packageDir, packageName(newer)))
	must(t, err)
	root := t.TempDir()
	run(t, nil, "dpkg-deb", "--extract", file, root)
	runDemos(t, filepath.Join(root, "usr/bin"))
}

// This installs the checkout's last commit, and not what is uncommitted.
func TestDemosRunAfterGoInstall(t *testing.T) {
	const module = "github.com/pillion-net/pillion"
	checkout, err := filepath.Abs("../..")
	must(t, err)
	bin, gitConfig := t.TempDir(), filepath.Join(t.TempDir(), "gitconfig")
	must(t, os.WriteFile(gitConfig, []byte("[url \"file://"+checkout+"\"]\ninsteadOf = https://"+module+"\n[safe]\ndirectory = *\n"), 0o600))
	env := []string{"GIT_CONFIG_GLOBAL=" + gitConfig, "GIT_ALLOW_PROTOCOL=file", "GOPRIVATE=" + module, "GOBIN=" + bin, "CGO_ENABLED=0"}
	commit := run(t, env, "git", "-C", checkout, "rev-parse", "HEAD")
	run(t, env, "go", "install", module+"/cmd/...@"+commit)
	runDemos(t, bin)
}
