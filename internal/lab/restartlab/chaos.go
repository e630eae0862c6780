package restartlab

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/wait"
)

// chaosLimit is ample for the slowest recovery: a grace period, then FRR's own.
const chaosLimit = 200 * time.Second

// A Chaos inflicts faults on x, and checks what they leave.
type Chaos struct {
	*Net
	// stepClock makes each disturbance a step of the wall clock. Namespaces share
	// that clock, so it is for a machine of the lab's own.
	stepClock bool

	// routes are x's from before Pillion ran.
	routes []string
	level  map[string]int
	// longest is a leaf's last acknowledged value.
	longest int
}

// StartChaos builds and converges the plain network, and starts Pillion on x. The caller closes it.
func StartChaos(ctx context.Context, stepClock, nonStop bool) (_ *Chaos, err error) {
	ctx, cancel := context.WithTimeout(ctx, chaosLimit)
	defer cancel()
	n, err := StartNet(ctx, Options{NonStop: nonStop})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			n.Close()
		}
	}()
	c := &Chaos{Net: n, stepClock: stepClock, longest: 1800}
	if err := n.Converge(ctx); err != nil {
		return nil, err
	}
	if c.routes, _, err = c.forwarding(ctx); err != nil {
		return nil, err
	}
	// A file system of its own, for a fault to fill.
	if _, err := n.X.Shell(ctx, "mkdir -p /var/lib/pillion", "mount -t tmpfs -o size=256k lab /var/lib/pillion"); err != nil {
		return nil, err
	}
	if err := errors.Join(StartPillion(ctx, n.X, n.options.settings("restart-interval", "40")...), n.AwaitProtection(ctx)); err != nil {
		return nil, err
	}
	c.level, err = c.X.Resources(ctx, "host", "ospfgr")
	return c, err
}

const dropLink, killZebra = "drop a link", "kill zebra"

// overrun changes a route, of a protocol that zebra ignores, until the socket on
// which the agent follows routes has dropped some news. Its groups tell it apart.
const overrun = `drops() { awk '$4 == "80000551" { print $9 }' /proc/net/netlink; }
before=$(drops)
for round in $(seq 20); do
	yes 'route add 100.64.0.1 dev eth3 table 9 proto redirect
route del 100.64.0.1 dev eth3 table 9' | head -n 10000 | ip -batch -
	[ "$(drops)" = "$before" ] || exit 0
done
echo "the agent's socket did not overrun" >&2; exit 1`

// A disturbance is done, and some seconds later undone.
type disturbance struct {
	name     string
	do, undo func(context.Context) error
}

func (c *Chaos) disturbances() []disturbance {
	shell := func(node, line string) func(context.Context) error {
		return func(ctx context.Context) error { _, err := c.Node(node).Shell(ctx, line); return err }
	}
	// The process may be away at that moment, by the restart's doing.
	signal := func(name string, s syscall.Signal) func(context.Context) error {
		return func(ctx context.Context) error { _ = c.X.Signal(ctx, s, name); return nil }
	}
	kill := func(name string) func(context.Context) error {
		return func(ctx context.Context) error { return c.X.Stop(ctx, syscall.SIGKILL, name) }
	}
	startHost := func(ctx context.Context) error { return StartHost(ctx, c.X) }
	startPlugin := func(ctx context.Context) error { return c.X.StartPillion(ctx, "ospfgr") }
	then := func(steps ...func(context.Context) error) func(context.Context) error {
		return func(ctx context.Context) (err error) {
			for i := 0; i < len(steps) && err == nil; i++ {
				err = steps[i](ctx)
			}
			return err
		}
	}
	truncate := func(files string) func(context.Context) error {
		return shell("x", "for f in "+files+"; do [ ! -f $f ] || truncate -s 17 $f; done")
	}
	if c.stepClock {
		var steps []disturbance
		for _, by := range []string{"+1 minute", "-1 minute", "+1 day", "-1 day"} {
			steps = append(steps, disturbance{"step the clock by " + by, shell("x", "date -s 'now "+by+"'"), then()})
		}
		return steps
	}
	const lose = "nft add table ip lab; nft add chain ip lab in '{ type filter hook input priority 0; }'; " +
		"nft add rule ip lab in ip protocol 89 numgen inc mod 3 0 drop"
	all := []disturbance{
		{"kill the plugin", kill("ospfgr"), startPlugin},
		{"kill the host agent", kill("host"), startHost},
		{"kill both", then(kill("host"), kill("ospfgr")), then(startPlugin, startHost)},
		{"kill ospfd", signal(lab.Ospfd, syscall.SIGKILL), then()},
		{killZebra, signal(lab.Zebra, syscall.SIGKILL), then()},
		{dropLink, shell("x", "ip link set eth1 down; sleep 3"), shell("x", "ip link set eth1 up")},
		{"lose a third of OSPF's packets", shell("r3", lose), shell("r3", "nft delete table ip lab")},
		{"fill the disk", shell("x", "cat /dev/zero >/var/lib/pillion/ballast || true"), shell("x", "rm /var/lib/pillion/ballast")},
		{"truncate the restart record", then(kill("ospfgr"), truncate("/var/lib/pillion/ospfgr.restart.json")), startPlugin},
		{"truncate the lease", then(kill("host"), truncate("/run/pillion/shadows.json")), startHost},
		{"overrun netlink", then(signal("host", syscall.SIGSTOP), shell("x", overrun)), signal("host", syscall.SIGCONT)},
	}
	for _, name := range []string{"ospfgr", "host", lab.Ospfd, lab.Zebra} {
		all = append(all, disturbance{"freeze " + name, signal(name, syscall.SIGSTOP), signal(name, syscall.SIGCONT)})
	}
	return all
}

// Inflict causes the fault that seed picks, under traffic, and returns what it
// did. The error says what was amiss once all was quiet again.
func (c *Chaos) Inflict(ctx context.Context, seed uint64) (summary string, err error) {
	ctx, cancel := context.WithTimeout(ctx, chaosLimit)
	defer cancel()
	random, all := rand.New(rand.NewPCG(seed, 0)), c.disturbances()
	faults := Faults
	if c.options.NonStop {
		faults = NonStopFaults
	}
	fault, d := faults[random.IntN(len(faults))], all[random.IntN(len(all))]
	// The restart takes some 15 s, so some moments are after its end.
	at, lasts := time.Duration(random.IntN(18_000))*time.Millisecond, time.Duration(500+random.IntN(6000))*time.Millisecond
	summary = fmt.Sprintf("%s; after %v, %s for %v", fault, at, d.name, lasts)
	defer func() {
		if err != nil {
			err = fmt.Errorf("%w\n%s", err, c.X.Logs(40))
		}
	}()

	earlier, _ := Get(ctx, c.X, "last-restart/state/started")
	traffic, err := c.StartTraffic(ctx)
	if err != nil {
		return summary, err
	}
	defer traffic.Stop()
	if err := c.WriteRestartScript(fault, 3*time.Second); err != nil {
		return summary, err
	}
	restarted := make(chan struct{})
	go func() {
		defer close(restarted)
		// The disturbance may make either fail, and an operator would go on.
		if fault.Planned() {
			_, _ = c.X.Pillion(ctx, "ospfgr", "prepare")
		}
		_, _ = c.X.Run(ctx, "sh", "-e", restartScript)
	}()
	err = errors.Join(wait.Sleep(ctx, at), d.do(ctx))
	setting := make(chan struct{})
	go func() {
		defer close(setting)
		if value := 100 + random.IntN(1000); Configure(ctx, c.X, "helper-longest-interval", strconv.Itoa(value)) == nil {
			c.longest = value
		}
	}()
	err = errors.Join(err, wait.Sleep(ctx, lasts), d.undo(ctx))
	<-restarted
	<-setting
	if err := errors.Join(err, c.supervise(ctx, d.name == killZebra)); err != nil {
		return summary, err
	}
	if err := lab.Eventually(ctx, func() error {
		// FRR 8.4 may crash some time after a link that had a grace-LSA is back.
		for _, m := range []*lab.Machine{c.X, c.Node("r1")} {
			if !m.Running(lab.Ospfd) && d.name == dropLink {
				summary += ", and the ospfd of " + m.Spec.Name + " crashed"
				if err := m.StartFRR(ctx, lab.Ospfd); err != nil {
					return err
				}
			}
		}
		return c.settled(ctx, traffic)
	}); err != nil {
		return summary, err
	}
	main, _ := traffic.Stop()
	reason, _ := Get(ctx, c.X, "last-restart/state/exit-reason")
	if started, _ := Get(ctx, c.X, "last-restart/state/started"); started == earlier {
		reason = "unseen by Pillion"
	}
	return fmt.Sprintf("%s: %s, %d lost", summary, reason, main.Lost()), c.forgetCrashes(ctx)
}

// settled gives the network a while to come to rest, and checks it.
func (c *Chaos) settled(ctx context.Context, traffic Traffic) error {
	ctx, cancel := context.WithTimeout(ctx, 25*time.Second)
	defer cancel()
	if err := traffic.AwaitDelivery(ctx); err != nil {
		return err
	}
	if err := c.AwaitRest(ctx); err != nil {
		return err
	}
	return c.check(ctx)
}

// supervise does as watchfrr: it starts a missing ospfd, and all of FRR anew after zebra has died.
func (c *Chaos) supervise(ctx context.Context, zebraDied bool) error {
	all := c.X.AllFRR()
	missing := slices.DeleteFunc(slices.Clone(all), c.X.Running)
	if _, err := c.X.Ask(ctx, lab.Ospfd, "show ip ospf neighbor"); len(missing) == 0 && !zebraDied && err == nil {
		// A restart that was cut short may not have loaded the configuration.
		_, err := c.X.Run(ctx, "vtysh", "-b")
		return err
	}
	if !zebraDied && slices.Equal(missing, []lab.Daemon{lab.Ospfd}) {
		return c.X.StartFRR(ctx, lab.Ospfd)
	}
	for _, d := range slices.Backward(all) {
		if c.X.Running(d) {
			if err := c.X.Stop(ctx, syscall.SIGTERM, d); err != nil {
				return err
			}
		}
	}
	return c.X.StartFRR(ctx, all...)
}

// forgetCrashes keeps most faults from meeting a router that is in a crash loop.
func (c *Chaos) forgetCrashes(ctx context.Context) error {
	if report, _ := c.X.Pillion(ctx, "ospfgr", "check"); !strings.Contains(report, "crash loop") {
		return nil
	}
	if err := c.X.Stop(ctx, syscall.SIGTERM, "ospfgr"); err != nil {
		return err
	}
	_, err := c.X.Shell(ctx, "rm -f /var/lib/pillion/ospfgr.restart.json*")
	return errors.Join(err, c.X.StartPillion(ctx, "ospfgr"), c.AwaitProtection(ctx))
}

// forwarding returns x's routes, and its shadows, as comparable texts.
func (c *Chaos) forwarding(ctx context.Context) (routes, shadows []string, _ error) {
	all, err := Routes(ctx, c.X)
	for _, r := range all {
		if text := fmt.Sprint(r.Destination, " via ", r.Gateway); r.Shadow() {
			shadows = append(shadows, text)
		} else if r.Protocol != "kernel" {
			routes = append(routes, text)
		}
	}
	return routes, shadows, err
}

func (c *Chaos) check(ctx context.Context) error {
	routes, shadows, err := c.forwarding(ctx)
	if err != nil || !slices.Equal(routes, c.routes) || !slices.Equal(shadows, c.routes) {
		return errors.Join(fmt.Errorf("x has %d routes and %d shadows that are not the %d without Pillion", len(routes), len(shadows), len(c.routes)), err)
	}
	for path, want := range map[string]string{"state/status": "not-restarting", "config/helper-longest-interval": strconv.Itoa(c.longest)} {
		if got, err := Get(ctx, c.X, path); err != nil || got != want {
			return errors.Join(fmt.Errorf("%s is %s, want %s", path, got, want), err)
		}
	}
	if tables, err := c.X.Run(ctx, "nft", "list", "tables"); err != nil || strings.Contains(tables, "pillion") {
		return errors.Join(fmt.Errorf("x has the nftables %s", tables), err)
	}
	if c.options.NonStop {
		if err := c.CompareLSDBs(ctx); err != nil {
			return err
		}
	}
	now, err := c.X.Resources(ctx, "host", "ospfgr")
	for name, was := range c.level {
		// A connection, or a poll, may be under way.
		if now[name] > was+4 {
			return fmt.Errorf("%s went from %d to %d", name, was, now[name])
		}
	}
	return err
}
