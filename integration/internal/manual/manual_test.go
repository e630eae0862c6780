package manual

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// router is a Shell. "count" prints how often it has run, "false" fails, and any other command prints itself.
func router() Shell {
	var count int
	return func(_ context.Context, node, command string) (string, error) {
		switch command {
		case "count":
			count++
			return fmt.Sprintf("seen %d times\n", count), nil
		case "false":
			return "refused\n", errors.New("exit status 1")
		}
		return node + ":" + command + "\n", nil
	}
}

func TestFollow(t *testing.T) {
	console := func(lines string) string { return "```console\n" + lines + "\n```\n" }
	for _, c := range []struct{ name, section, wantError string }{
		{"same output", console("$ a b\n:a   b\n\npe1$ c\npe1:c"), ""},
		{"continued command", console("$ a \\\n b\n> c\n:a \\\nb\nc"), ""},
		{"wrong output", console("$ a\n:b"), "but the page has"},
		{"output that the page lacks", console("$ a"), "but the page has"},
		{"output that the command lacks", console("$ a\n:a\nmore"), "but the page has"},
		{"wrong output in a later block", console("$ a\n:a") + console("$ a\n:b"), "but the page has"},
		{"another section's block", console("$ a\n:a") + "### Next\n" + console("$ a\n:b"), ""},
		{"a comment is no heading", "```sh\n# Next\n```\n" + console("$ a\n:b"), "but the page has"},
		{"a counter is compared", console("$ count\nseen 7 times"), "but the page has"},
		{"a counter varies", "<!-- varies: \\d+ times -->\n" + console("$ count\nseen 7 times"), ""},
		{"only the counter varies", "<!-- varies: \\d+ times -->\n" + console("$ count\nlost 7 times"), "but the page has"},
		{"it varies in one block", "<!-- varies: \\d+ -->\n" + console("$ count\nseen 7 times") + console("$ count\nseen 7 times"), "but the page has"},
		{"a wait", "<!-- wait -->\n" + console("$ count\nseen 1 times\n$ count\nseen 7 times"), ""},
		{"a wait in vain", "<!-- wait -->\n" + console("$ a\n:b"), "deadline exceeded"},
		{"a failure", console("$ false\nrefused"), "exit status 1"},
		{"an expected failure", "<!-- fails -->\n" + console("$ a\n:a\n$ false\nrefused"), ""},
		{"a missing failure", "<!-- fails -->\n" + console("$ a\n:a"), "succeeded"},
		{"no transcript", "```sh\n$ a\n```\n", "no transcript"},
		{"no block", "Text.\n", "no code block"},
	} {
		t.Run(c.name, func(t *testing.T) {
			page := filepath.Join(t.TempDir(), "page.md")
			if err := os.WriteFile(page, []byte("# Title\n\n## Set up\n\n"+c.section), 0o600); err != nil {
				t.Fatal(err)
			}
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				err := Follow(ctx, page, "Set up", router())
				if (err == nil) != (c.wantError == "") || !strings.Contains(fmt.Sprint(err), c.wantError) {
					t.Errorf("got %v, want %q", err, c.wantError)
				}
			})
		})
	}
}
