//go:build integration

package sdk_test

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestTheManPagesHaveAllOfTheHelp(t *testing.T) {
	r := newRouter(t)
	generate := exec.Command("../../scripts/man", bin, r.dir, "1.2.3")
	generate.Env = append(generate.Environ(), "PILLION_REMOTE=the-builders-router")
	r.run(0, generate)

	words := regexp.MustCompile(`[^\s()]+`)
	for page, command := range map[string]string{
		"man1/pillion.1":              "pillion",
		"man1/pillion-set.1":          "pillion set",
		"man1/pillion-config-show.1":  "pillion config show",
		"man1/pillion-ospfgr-check.1": "pillion ospfgr check",
		"man8/pillion-host.8":         "pillion-host",
		"man8/pillion-ospfgr.8":       "pillion-ospfgr",
		"man8/pillion-cmcast.8":       "pillion-cmcast",
		"man8/pillion-gateway.8":      "pillion-gateway",
		"man8/pillion-fspc.8":         "pillion-fspc",
	} {
		// A long line length, so that groff breaks no word.
		format := r.command("bash", "-o", "pipefail", "-c", `zcat "$0" | groff -man -ww -Tascii -P -cbou -rLL=1000n`, filepath.Join(r.dir, page+".gz"))
		text := r.run(0, format, "NAME "+strings.ReplaceAll(command, " ", "-")+" - ", "SYNOPSIS "+command+" ", "Pillion 1.2.3")
		if strings.Contains(text, "warning:") || strings.Contains(text, "the-builders-router") {
			t.Errorf("%s has a warning, or a default from the environment:\n%s", page, text)
		}
		args := strings.Fields(command + " --help")
		for line := range strings.Lines(r.run(0, exec.Command(filepath.Join(bin, args[0]), args[1:]...))) {
			// The page has headings of its own, and leaves out how to get help.
			if regexp.MustCompile(`^([A-Z][\w ]+:\n|Use "|  help )`).MatchString(line) {
				continue
			}
			for _, word := range words.FindAllString(line, -1) {
				if !strings.Contains(text, word) {
					t.Errorf("%s lacks %q, from the line %s", page, word, line)
				}
			}
		}
	}
}
