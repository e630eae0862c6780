package ospfrestart

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
)

// A command that hangs is killed with its children, and the next one may run.
func TestTheRestartCommandTimesOut(t *testing.T) {
	log, pidFile := slog.New(slog.DiscardHandler), filepath.Join(t.TempDir(), "pid")
	hang := Command{Line: "echo stopping; sleep 300 & echo $! >" + pidFile + "; wait", Timeout: 2 * time.Second}
	s := &Server{FRR: frr.New("/run/frr/blue", log), Command: hang, Log: log}
	if _, err := s.RunRestartCommand(t.Context(), nil); err == nil || !strings.Contains(err.Error(), "--restart-timeout of 2s, and was killed): stopping") {
		t.Fatal(err)
	}
	pid, err := os.ReadFile(pidFile)
	if err != nil {
		t.Fatal(err)
	}
	daemontest.Eventually(t, "the child to end", func() bool {
		line, _ := os.ReadFile("/proc/" + strings.TrimSpace(string(pid)) + "/cmdline")
		return len(line) == 0
	})
	s.Command = Command{Line: `test "$FRR_PATHSPACE" = blue`}
	if _, err := s.RunRestartCommand(t.Context(), nil); err != nil {
		t.Error(err)
	}
}
