//go:build integration

package ospfgr

import (
	"context"
	"testing"

	"github.com/pillion-net/pillion/integration/internal/manual"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// follow runs the transcripts under a heading of a page on x, where the test is root already.
func (r rig) follow(page, heading string) {
	r.t.Helper()
	r.must(manual.Follow(r.ctx, "../../docs/"+page, heading, func(ctx context.Context, _, command string) (string, error) {
		return r.X.Shell(ctx, "exec 2>&1", `sudo() { "$@"; }`, command)
	}))
}

// The walk-through's restart and crash run under traffic, and must lose nothing.
func TestTheWalkThroughCanBeFollowed(t *testing.T) {
	t.Parallel()
	r := build(t, rl.Options{})
	r.must(rl.StartHost(r.ctx, r.X))
	r.must(r.X.StartPillion(r.ctx, "ospfgr"))
	r.must(r.WriteRestartScript(rl.RestartFRR, rl.Downtime))
	r.must(r.Converge(r.ctx))
	r.hitless(func() (rl.Verdict, error) {
		r.follow("ospfgr.md", "1. Enable the plugin")
		r.follow("ospfgr.md", "2. Ask the neighbours")
		r.must(r.AwaitRest(r.ctx))
		r.follow("ospfgr.md", "3. Restart FRR")
		r.must(r.AwaitRest(r.ctx))
		r.follow("ospfgr.md", "4. Crash ospfd")
		// The lab has no watchfrr.
		r.sleep(rl.Downtime)
		r.startOspfd()
		return r.Verdict(r.ctx, "wait")
	})
	r.follow("ospfgr.md", "5. Read the verdict")
}

func TestTheChecksPageCanBeFollowed(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{Lines: map[string][]string{"r3": {"no graceful-restart helper enable"}}})
	r.shell("x", "vtysh -c 'write memory'")
	r.follow("ospfgr-check.md", "Read a finding")
	r.shell("x", "vtysh -c 'write memory'")
	r.must(r.AwaitRest(r.ctx))
	r.follow("ospfgr-check.md", "Probe the neighbours")
}
