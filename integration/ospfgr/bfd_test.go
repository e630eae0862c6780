//go:build integration

package ospfgr

import (
	"encoding/json"
	"strings"
	"syscall"
	"testing"

	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// sessionsUp counts a neighbour's BFD sessions with x that are Up.
func (r rig) sessionsUp(node string) (up int) {
	r.t.Helper()
	var sessions []struct{ Interface, Status string }
	r.must(json.Unmarshal([]byte(r.out(r.Node(node).Vtysh(r.ctx, "show bfd peers json"))), &sessions))
	for _, s := range sessions {
		if s.Status == "up" && s.Interface != "eth9" {
			up++
		}
	}
	return up
}

func (r rig) awaitSessions(node string, want int) {
	r.t.Helper()
	r.awaitTrue(node+" has the BFD sessions that it should", func() bool { return r.sessionsUp(node) == want })
}

// falls returns the neighbours' counts of sessions that went down, with the sessions' own discriminators.
func (r rig) falls() (text string) {
	r.t.Helper()
	for _, node := range []string{"r1", "r3"} {
		text += r.shell(node, `vtysh -c 'show bfd peers counters json' | grep -o '"session-down":[0-9]*' | sort`,
			`vtysh -c 'show bfd peers json' | grep -o '"id":[0-9]*' | sort`)
	}
	return text
}

func withBFD(t *testing.T, o rl.Options) rig {
	t.Helper()
	o.OSPF, o.BFD = rl.DualStack, slowBFD
	r := protect(t, o)
	r.awaitSessions("r1", 2)
	r.awaitSessions("r3", 2)
	return r
}

func TestBFDSessionsDoNotFlap(t *testing.T) {
	t.Parallel()
	r := withBFD(t, rl.Options{})
	before := r.falls()
	r.lossless(rl.KillOspfd)
	r.lossless(rl.KillBfdd)
	r.await("x", "state/held-bfd-sessions", "0")
	if after := r.falls(); after != before {
		t.Errorf("the neighbours had:\n%s\nand have:\n%s", before, after)
	}
	if r.control(rl.KillOspfd); r.falls() == before {
		t.Error("no session fell without Pillion, so the test shows nothing")
	}
}

// A removed line and a deliberate stop reach the neighbour as they do without Pillion.
func TestBFDStillTellsTheNeighbours(t *testing.T) {
	t.Parallel()
	r := withBFD(t, rl.Options{})
	// tells demands that a neighbour's session goes down for a reason.
	tells := func(node, why string, event func()) {
		t.Helper()
		r.awaitSessions(node, 2)
		r.must(r.Node(node).Configure(r.ctx, "debug bfd peer"))
		count := func() int { return strings.Count(r.shell(node, "cat /var/log/bfdd.log"), "up -> down reason:"+why) }
		before := count()
		event()
		r.awaitTrue(node+" takes the session down, as "+why, func() bool { return count() > before })
	}
	tells("r1", "neighbor-down", func() { r.must(r.X.Configure(r.ctx, "interface eth1", "no ip ospf bfd")) })
	r.must(r.X.Configure(r.ctx, "interface eth1", "ip ospf bfd", "ip ospf bfd profile lab"))
	tells("r1", "neighbor-down", func() { r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Ospfd)) })
	r.startOspfd()
	r.awaitSessions("r3", 2)
	r.must(r.X.Stop(r.ctx, syscall.SIGTERM, lab.Bfdd))
	r.awaitSessions("r3", 0)
}

// The link to r3 fails while all of FRR is away. BFD ends the restart, and the traffic takes the way around x.
func TestBFDEndsARestartOnARealFailure(t *testing.T) {
	t.Parallel()
	r := withBFD(t, rl.Options{Bypass: true})
	result := r.measure(func() (rl.Verdict, error) { return r.CutDuring(r.ctx, rl.KillFRR, true) })
	if v := result.Verdict; v.ExitReason != "topology-changed" || !strings.Contains(v.Detail, "BFD session") || result.Main.Lost() == 0 {
		t.Errorf("%+v", result)
	}
	r.awaitNoStaleRoute()
}

// With Pillion killed in the midst of a restart, nobody speaks for x, and the next bfdd is heard.
func TestNoBFDFilterOutlivesPillion(t *testing.T) {
	t.Parallel()
	r := withBFD(t, rl.Options{})
	r.kill(lab.Bfdd)
	r.await("x", "state/held-bfd-sessions", "4")
	if rules := r.shell("x", "nft list ruleset"); !strings.Contains(rules, "pillion_bfd") {
		t.Errorf("nft does not show the filter:\n%s", rules)
	}
	r.kill("host", "ospfgr")
	r.awaitSessions("r1", 0)
	if rules := r.shell("x", "nft list ruleset"); rules != "" {
		t.Error(rules)
	}
	r.must(r.X.StartFRR(r.ctx, lab.Bfdd))
	r.awaitSessions("r1", 2)
}
