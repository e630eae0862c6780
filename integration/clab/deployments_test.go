//go:build containerlab

package clab

import (
	"context"
	"fmt"
	"regexp"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/lab/restartlab"
)

// The commands in these tests are those of docs/containerlab.md.

func deploy(t *testing.T, plugin string) (context.Context, *lab.Lab) {
	t.Helper()
	deployments, err := Deployments()
	must(t, err)
	return labtest.Deploy(t, "../"+plugin, deployments[plugin], 10*time.Minute)
}

// await runs a shell line until what it prints matches a pattern.
func await(ctx context.Context, t *testing.T, m *lab.Machine, line, pattern string) {
	t.Helper()
	want := regexp.MustCompile(pattern)
	must(t, lab.Eventually(ctx, func() error {
		out, _ := m.Shell(ctx, line+" 2>&1")
		if !want.MatchString(out) {
			return fmt.Errorf("%s: %s printed no %q:\n%s", m.Spec.Name, line, pattern, out)
		}
		t.Logf("%s: %s\n%s", m.Spec.Name, line, out)
		return nil
	}))
}

func shell(ctx context.Context, t *testing.T, m *lab.Machine, lines ...string) {
	t.Helper()
	_, err := m.Shell(ctx, lines...)
	must(t, err)
}

// replacingOspfd returns shell lines that run a command, and require a new ospfd and a good verdict.
// A `wait` that came before Pillion saw the old one end would give the verdict of an earlier restart.
func replacingOspfd(command string) []string {
	return []string{
		"read -r old </run/frr/ospfd.pid", command,
		`until read -r new </run/frr/ospfd.pid && [ "$new" != "$old" ]; do sleep 0.5; done`, "pillion ospfgr wait",
	}
}

// The shipped lab protects x with nothing more typed. Here watchfrr, and not the test, brings ospfd back.
func TestOspfgr(t *testing.T) {
	ctx, l := deploy(t, "ospfgr")
	n := restartlab.Attach(l, restartlab.WholeRouter(restartlab.FRR8))
	// within keeps a network that does not come up from taking an emulated machine's hours.
	within := func(what string, step func(context.Context) error) {
		t.Helper()
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		must(t, step(ctx))
		t.Log(what)
	}
	must(t, n.AgeBGP(ctx)) // without traffic, which is dear under emulation
	within("the network has converged", n.Converge)
	lost := func(what string, lines ...string) int {
		t.Helper()
		r, err := n.Measure(ctx, nil, func() (restartlab.Verdict, error) {
			_, err := n.X.Shell(ctx, lines...)
			return restartlab.Verdict{}, err
		})
		must(t, err)
		t.Logf("%s: lost %d of %d", what, r.Lost(), r.Main.Sent+r.Others.Sent)
		return r.Lost()
	}

	for _, command := range []string{"pkill -9 ospfd", "pillion ospfgr restart"} {
		within("x is protected", n.AwaitProtection)
		if lost(command, replacingOspfd(command)...) != 0 {
			t.Errorf("%s lost packets", command)
		}
	}
	must(t, restartlab.Configure(ctx, n.X, "enabled", "false"))
	if lost("the control, disabled", "/usr/lib/frr/frrinit.sh restart") == 0 {
		t.Error("a restart without Pillion lost nothing, so the test shows nothing")
	}
}

func TestFspc(t *testing.T) {
	ctx, l := deploy(t, "fspc")
	const compute = "pillion fspc compute --json 10.1.0.1 10.3.0.2"
	await(ctx, t, l.Node("a1"), compute, `"address": ?"10.3.0.2", ?"cost": ?"?60\b`)
	shell(ctx, t, l.Node("b3"), "ip link set b1 down")
	await(ctx, t, l.Node("a1"), compute, `"address": ?"10.3.0.2", ?"cost": ?"?130\b`)
}

func TestCmcast(t *testing.T) {
	ctx, l := deploy(t, "cmcast")
	const ping = "ping -q -c 5 -i 0.2 -W 1 -I eth1 -t 16 239.1.1.1"
	shell(ctx, t, l.Node("rcv"), "sysctl net.ipv4.icmp_echo_ignore_broadcasts=0", "ip address add 239.1.1.1/32 dev eth1 autojoin")
	await(ctx, t, l.Node("src"), ping, " 5 received, 0% packet loss")
	await(ctx, t, l.Node("pe2"), "pillion cmcast routes", `239\.1\.1\.1`)

	t.Log("the control")
	shell(ctx, t, l.Node("pe2"), "pillion set /cmcast/config/enabled false")
	await(ctx, t, l.Node("src"), ping, " 0 received")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
