//go:build integration

package ospfgr

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
)

// A rig is a network under test. Its methods fail the test.
type rig struct {
	*rl.Net
	t   *testing.T
	ctx context.Context
}

// build starts a network, which is yet to converge.
func build(t *testing.T, o rl.Options) rig {
	t.Helper()
	ctx, l := labtest.Start(t, rl.Topology(o), map[bool]time.Duration{false: 5 * time.Minute, true: 10 * time.Minute}[o.BGP])
	return rig{Net: rl.Attach(l, o), t: t, ctx: ctx}
}

// protect starts a network in which Pillion protects x.
func protect(t *testing.T, o rl.Options, settings ...string) rig {
	t.Helper()
	r := build(t, o)
	r.must(r.Ready(r.ctx, true, settings...))
	return r
}

// tree returns the value of Options.Root for a release of FRR.
func tree(t *testing.T, release rl.Release) string {
	t.Helper()
	root, err := release.Root(t.Context(), t.Output())
	if err != nil {
		t.Fatal(err)
	}
	return root
}

func (r rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r rig) out(text string, err error) string {
	r.t.Helper()
	r.must(err)
	return text
}

func (r rig) eventually(check func() error) {
	r.t.Helper()
	r.must(lab.Eventually(r.ctx, check))
}

func (r rig) shell(node string, lines ...string) string {
	r.t.Helper()
	return r.out(r.Node(node).Shell(r.ctx, lines...))
}

func (r rig) ospfgr(command string) string {
	r.t.Helper()
	return r.out(r.X.Pillion(r.ctx, "ospfgr", command))
}

// refused runs a command on x that must fail, with each of words in its output.
func (r rig) refused(command string, words ...string) {
	r.t.Helper()
	out, err := r.X.Pillion(r.ctx, "ospfgr", command)
	if err == nil {
		r.t.Fatalf("pillion ospfgr %s succeeded:\n%s", command, out)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			r.t.Errorf("want %q in: %v", word, err)
		}
	}
}

func (r rig) await(node, path, want string) {
	r.t.Helper()
	r.must(rl.Await(r.ctx, r.Node(node), path, want))
}

func (r rig) kill(names ...string) {
	r.t.Helper()
	r.must(r.X.Stop(r.ctx, syscall.SIGKILL, names...))
}

func (r rig) startOspfd() {
	r.t.Helper()
	r.must(r.X.StartFRR(r.ctx, lab.Ospfd))
}

func (r rig) sleep(d time.Duration) {
	r.t.Helper()
	r.must(wait.Sleep(r.ctx, d))
}

// verdict waits for the restart in progress, and demands an exit reason.
func (r rig) verdict(reason string) rl.Verdict {
	r.t.Helper()
	v, err := r.Verdict(r.ctx, "wait")
	r.must(err)
	if v.ExitReason != reason {
		r.t.Fatalf("the verdict is %+v, want %s", v, reason)
	}
	return v
}

func (r rig) measure(event func() (rl.Verdict, error)) rl.Result {
	r.t.Helper()
	result, err := r.Measure(r.ctx, nil, event)
	r.must(err)
	r.t.Logf("sent %d, lost %d; other flows lost %d of %d; %+v",
		result.Main.Sent, result.Main.Lost(), result.Others.Lost(), result.Others.Sent, result.Verdict)
	return result
}

// hitless demands that a restart completes with no packet lost and no route changed.
func (r rig) hitless(event func() (rl.Verdict, error)) rl.Result {
	r.t.Helper()
	result := r.measure(event)
	if v := result.Verdict; result.Lost() != 0 || v.ExitReason != "completed" || v.Retained < 200 || v.Changed+v.Removed+v.Added != 0 {
		r.t.Fatalf("not hitless: %+v", result)
	}
	return result
}

func (r rig) fault(f rl.Fault, pillion bool) func() (rl.Verdict, error) {
	return func() (rl.Verdict, error) { return r.Inflict(r.ctx, f, rl.Downtime, pillion) }
}

// routes returns x's shadows, and its other routes.
func (r rig) routes(selector ...string) (shadows, others []rl.Route) {
	r.t.Helper()
	all, err := rl.Routes(r.ctx, r.X, selector...)
	r.must(err)
	return slices.DeleteFunc(slices.Clone(all), func(route rl.Route) bool { return !route.Shadow() }),
		slices.DeleteFunc(all, rl.Route.Shadow)
}

// awaitNoStaleRoute waits until each shadow on x stands behind a route.
func (r rig) awaitNoStaleRoute() {
	r.t.Helper()
	r.eventually(r.staleRoute)
}

func (r rig) staleRoute() error {
	shadows, others := r.routes()
	for _, s := range shadows {
		if !slices.ContainsFunc(others, func(o rl.Route) bool { return o.Destination == s.Destination }) {
			return fmt.Errorf("x has a stale route to %s", s.Destination)
		}
	}
	return nil
}

func (r rig) awaitShadows(want int, selector ...string) []rl.Route {
	r.t.Helper()
	var shadows []rl.Route
	r.eventually(func() error {
		if shadows, _ = r.routes(selector...); len(shadows) != want {
			return fmt.Errorf("x has %d shadows %v, want %d", len(shadows), selector, want)
		}
		return nil
	})
	return shadows
}

func (r rig) ask(node, command string) string {
	r.t.Helper()
	return r.out(r.Node(node).Ask(r.ctx, lab.Ospfd, command))
}

// linked reports whether a neighbour's router-LSA has its link towards x.
func (r rig) linked(node string) bool {
	r.t.Helper()
	lsa := r.ask(node, "show ip ospf database router self-originate")
	return strings.Contains(lsa, "Neighboring Router ID: "+rl.X) || strings.Contains(lsa, "Designated Router address: 10.0.23.")
}

// dropOSPF has a node drop the OSPF packets to it that match, and no others. "@nh,168,8" is their type.
func (r rig) dropOSPF(node, match string) {
	r.t.Helper()
	r.nft(node, "add table ip lab; add chain ip lab in { type filter hook input priority 0; }; flush chain ip lab in; "+
		"add rule ip lab in ip protocol 89 "+match+" drop")
}

var stateOfX = regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(rl.X) + `\s+\d+\s+([\w-]+)`)

// adjacency returns the state that a neighbour has for x, or "" if it has none.
func (r rig) adjacency(node string) string {
	r.t.Helper()
	var table string
	if r.Node(node).Spec.FRR == "" {
		table = r.shell(node, "birdc -s /run/bird.ctl show ospf neighbors")
	} else {
		table = r.ask(node, "show ip ospf neighbor")
	}
	if m := stateOfX.FindStringSubmatch(table); m != nil {
		return m[1]
	}
	return ""
}

// helps reports whether FRR on a node says that it is a helper.
func (r rig) helps(node string) bool {
	r.t.Helper()
	return strings.Contains(r.ask(node, "show ip ospf neighbor detail json"), `"grHelperStatus":"Inprogress"`)
}

func (r rig) awaitTrue(what string, condition func() bool) {
	r.t.Helper()
	r.eventually(func() error {
		if !condition() {
			return fmt.Errorf("not so: %s", what)
		}
		return nil
	})
}

func (r rig) awaitNoHelper() {
	r.t.Helper()
	r.awaitTrue("no neighbour helps", func() bool { return !r.helps("r1") && !r.helps("r3") })
}

// recovers waits for all the traffic to get through again, with no stale route.
func (r rig) recovers() {
	r.t.Helper()
	r.must(r.Converge(r.ctx))
	r.awaitNoStaleRoute()
}
