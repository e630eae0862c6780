package cmcast

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/cli"
)

// With one of its two daemons missing, the demo names it and starts nothing.
func TestDemoNamesAMissingProgram(t *testing.T) {
	for missing, present := range map[string]string{"pillion-host": "pillion-cmcast", "pillion-cmcast": "pillion-host"} {
		t.Run(missing, func(t *testing.T) {
			dir := t.TempDir()
			t.Setenv("PILLION_BIN", dir)
			if err := os.WriteFile(filepath.Join(dir, present), nil, 0o600); err != nil {
				t.Fatal(err)
			}
			ctx, cancel := context.WithCancel(t.Context())
			cancel() // A demo that gets past the check must not build a lab.
			var out strings.Builder
			demo := Demo(&cli.Env{})
			demo.SetContext(ctx)
			demo.SetOut(&out)
			demo.SetErr(&out)
			if err := demo.RunE(demo, nil); err == nil || !strings.Contains(err.Error(), missing+" is not in "+dir) || out.Len() > 0 {
				t.Errorf("got %v, after %q", err, &out)
			}
		})
	}
}
