//go:build integration

package ospfgr

import (
	"io"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// crashAndLoad replaces ospfd with one that has its configuration up to a line.
// The function that it returns enters the rest.
func (r rig) crashAndLoad(upTo string) (finish func()) {
	r.t.Helper()
	r.kill(lab.Ospfd)
	r.await("x", "state/phase", "away")
	first, rest, _ := strings.Cut(r.out(r.Write()), upTo)
	r.shell("x", r.X.StartFRRScript(lab.Ospfd)[0])
	vtysh := r.X.Command(r.ctx, "vtysh")
	input, err := vtysh.StdinPipe()
	r.must(err)
	r.must(vtysh.Start())
	r.t.Cleanup(func() { _, _ = input.Close(), vtysh.Wait() })
	enter := func(lines string) {
		_, err := io.WriteString(input, lines)
		r.must(err)
	}
	enter("configure terminal\n" + first)
	r.awaitTrue("ospfd has an instance", func() bool { return strings.Contains(r.ask("x", "show ip ospf vrf all json"), "routerId") })
	return func() { enter(upTo + rest) }
}

func (r rig) hasAdjacency() bool {
	return strings.Contains(r.ask("x", "show ip ospf neighbor"), "Full")
}

// loadsSlowly demands that a pause of some Hellos, just before a line of ospfd's
// configuration, brings no adjacency and costs no packet.
func (r rig) loadsSlowly(before string) {
	r.t.Helper()
	r.hitless(func() (rl.Verdict, error) {
		finish := r.crashAndLoad(before)
		if r.sleep(3 * time.Second); r.hasAdjacency() {
			r.t.Error("a half-configured ospfd has an adjacency")
		}
		finish()
		return r.Verdict(r.ctx, "wait")
	})
	r.awaitTrue("the table is gone", func() bool { return r.shell("x", "nft list tables") == "" })
}

// On a busy router, or with a long configuration, ospfd runs for a while with
// part of it. In the control the name of the agent's table is taken, so it
// cannot mute ospfd, and says so.
func TestSlowConfiguration(t *testing.T) {
	t.Parallel()
	const line = " capability opaque\n"
	o := rl.Options{Areas: rl.TwoAreas, Right: rl.BroadcastBackup}
	t.Run("muted", func(t *testing.T) {
		t.Parallel()
		protect(t, o).loadsSlowly(line)
	})
	t.Run("control", func(t *testing.T) {
		t.Parallel()
		r := protect(t, o)
		r.denyFilter()
		r.crashAndLoad(line)
		r.awaitTrue("a half-configured ospfd has an adjacency", r.hasAdjacency)
		if !strings.Contains(r.X.Logs(50), "cannot keep the new ospfd silent") {
			t.Error("the agent did not say that it cannot mute ospfd")
		}
	})
}

// Without zebra's `ip router-id`, a new ospfd begins under another router ID.
// No neighbour may hear that one.
func TestRouterIDComesLate(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{BIRD: true, Edit: func(t *lab.Topology) {
		x := rl.Spec(t, "x")
		x.FRR = strings.Replace(x.FRR, "ip router-id "+rl.X+"\n", "", 1)
	}})
	r.loadsSlowly(" ospf router-id ")
}

// An agent that hangs or dies while it mutes ospfd does not keep it silent.
func TestMuteEndsWithoutTheAgent(t *testing.T) {
	t.Parallel()
	r := protect(t, rl.Options{})
	r.kill(lab.Ospfd)
	r.awaitTrue("ospfd is muted", func() bool { return strings.Contains(r.shell("x", "nft list ruleset"), `"eth1"`) })
	r.must(r.X.Signal(r.ctx, syscall.SIGSTOP, "host"))
	r.startOspfd()
	r.awaitTrue("ospfd has its adjacencies", func() bool { return strings.Count(r.ask("x", "show ip ospf neighbor"), "Full") == 2 })
	r.kill("host")
	r.awaitTrue("the table is gone", func() bool { return r.shell("x", "nft list tables") == "" })
}
