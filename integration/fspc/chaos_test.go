//go:build integration

package fspc

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/wait"
)

var (
	faultCount = flag.Int("faults", 3, "faults for TestChaos to inflict")
	faultSeed  = flag.Uint64("fault-seed", 0, "the seed of the first; each next is one more")
	// The default is long, so that no healthy PCE is given up on a machine that runs every other test too.
	requestTimer = flag.String("request-timer", "25", "the sidecars' request-timer")
	searchRest   = flag.Duration("search-rest", 50*time.Millisecond, "the pause between two searches")
)

// costs holds those of chaosLeaves from a1.
type costs [3]uint64

var (
	chaosLeaves = []string{"10.1.0.3", "10.2.0.3", "10.3.0.2"}
	wholeCosts  = costs{30, 40, 60}
)

// A fault is done to a sidecar's router, and undone some time later.
type fault struct {
	name     string
	do, undo step
	// cut is set if the fault changes the network, and holds the costs while it lasts.
	cut *costs
	// isolates is set if other PCEs lose touch with this one. If it is the source's, it will name them.
	isolates bool
	// cutsOff is set if it runs on meanwhile. It cannot tell its own link's fault from the next PCE's, to which it passes a sequential search.
	cutsOff bool
}

type step func(context.Context, *lab.Machine) error

func then(steps ...step) step {
	return func(ctx context.Context, m *lab.Machine) (err error) {
		for i := 0; i < len(steps) && err == nil; i++ {
			err = steps[i](ctx, m)
		}
		return err
	}
}

func shell(line string) step {
	return func(ctx context.Context, m *lab.Machine) error { _, err := m.Shell(ctx, line); return err }
}

func faultsOf(p pce) []fault {
	signal := func(name string, s syscall.Signal) step {
		return func(ctx context.Context, m *lab.Machine) error { return m.Signal(ctx, s, name) }
	}
	kill := func(name string) step {
		return func(ctx context.Context, m *lab.Machine) error { return m.Stop(ctx, syscall.SIGKILL, name) }
	}
	start := func(name string) step {
		return func(ctx context.Context, m *lab.Machine) error { return m.StartPillion(ctx, name) }
	}
	link := map[string]struct {
		name  string
		costs costs
	}{"a1": {"a2", costs{30, 60, 80}}, "b1": {"b3", costs{30, 150, 130}}, "c1": {"c2", costs{30, 40, 130}}}[p.node]
	const (
		lose = "nft add table ip lab; nft add chain ip lab in '{ type filter hook input priority 0; }'; " +
			"nft add rule ip lab in iifname mgmt numgen inc mod 4 0 drop"
		config = "/var/lib/pillion/fspc.config.json"
		// The plugin must refuse to start, and leave the file alone.
		refuses = "cp " + config + " /run/saved; truncate -s 17 " + config + "; timeout 60 pillion-fspc 2>&1 | grep -q 'fspc.config.json is unreadable'; " +
			"[ $(stat -c %s " + config + ") = 17 ]"
	)
	return []fault{
		{name: "kill the plugin", do: kill("fspc"), undo: start("fspc"), isolates: true},
		{name: "fill the disk", do: shell("cat /dev/zero >/var/lib/pillion/ballast || true"), undo: shell("rm /var/lib/pillion/ballast")},
		{name: "freeze the plugin", do: signal("fspc", syscall.SIGSTOP), undo: signal("fspc", syscall.SIGCONT), isolates: true},
		{name: "kill the host agent", do: kill("host"), undo: start("host")},
		{name: "freeze the host agent", do: signal("host", syscall.SIGSTOP), undo: signal("host", syscall.SIGCONT)},
		{name: "kill both", do: then(kill("host"), kill("fspc")), undo: then(start("fspc"), start("host")), isolates: true},
		{name: "drop the link to the other PCEs", do: shell("ip link set mgmt down"), undo: shell("ip link set mgmt up"), isolates: true, cutsOff: true},
		{name: "lose a quarter of their packets", do: shell(lose), undo: shell("nft delete table ip lab"), isolates: true, cutsOff: true},
		{name: "drop the link to " + link.name, do: shell("ip link set " + link.name + " down"), undo: shell("ip link set " + link.name + " up"), cut: &link.costs},
		{name: "truncate the stored trees", do: then(kill("fspc"), shell("truncate -s 17 /var/lib/pillion/fspc.trees.json")), undo: start("fspc"), isolates: true},
		{name: "truncate the configuration", do: then(kill("fspc"), shell(refuses)), undo: then(shell("cat /run/saved >"+config), start("fspc")), isolates: true},
	}
}

// chaos is the three domains, and what must hold of them after every fault.
type chaos struct {
	*lab.Lab
	source fspcv1.FspcServiceClient
	// intervals holds each sidecar's last acknowledged reoptimise-interval, then any sent since.
	intervals map[string][]string
	level     map[string]map[string]int

	exact, named int
}

// Both searches run without pause from a1, while one sidecar after another is given a fault. Every cost
// is exact, or the answer names the domain. Afterwards the trees are back, no acknowledged setting is
// lost, and goroutines and descriptors are at their level.
func TestChaos(t *testing.T) {
	t.Parallel()
	const faultLimit = 3 * time.Minute
	ctx, l := labtest.Start(t, Topology(), time.Duration(1+*faultCount)*faultLimit)
	c := &chaos{Lab: l, intervals: map[string][]string{}, level: map[string]map[string]int{}}
	for _, p := range threeSidecars {
		must(t, shell("mkdir -p /var/lib/pillion; mount -t tmpfs -o size=256k lab /var/lib/pillion")(ctx, l.Node(p.node)))
		c.intervals[p.node] = []string{"3600"}
	}
	startSidecars(ctx, t, l, threeSidecars)
	for i, p := range threeSidecars {
		set(ctx, t, l.Node(p.node), "/fspc/timers/config/request-timer", *requestTimer, chaosTree+"/config", fmt.Sprintf(`{"source":"10.%d.0.1","leaves":["10.1.0.3","10.3.0.2"]}`, i+1))
	}
	conn, err := endpoint.Dial(l.Node("a1").Path(endpoint.RunDir), "fspc")
	must(t, err)
	defer conn.Close()
	c.source = fspcv1.NewFspcServiceClient(conn)
	must(t, lab.Eventually(ctx, func() error { return c.settled(ctx) }))

	for seed := *faultSeed; seed < *faultSeed+uint64(*faultCount); seed++ {
		ctx, cancel := context.WithTimeout(ctx, faultLimit)
		summary, err := c.inflict(ctx, seed)
		if cancel(); err != nil {
			t.Fatalf("seed %d, %s: %v", seed, summary, err)
		}
		t.Logf("seed %d, %s", seed, summary)
	}
	t.Logf("%d faults: %d exact trees, %d answers that named the domain", *faultCount, c.exact, c.named)
}

const chaosTree, intervalLeaf = "/fspc/trees/tree[name=tv]", "/fspc/config/reoptimise-interval"

// inflict takes the kinds of fault in turn, at a sidecar and for a time that the seed picks.
func (c *chaos) inflict(ctx context.Context, seed uint64) (summary string, _ error) {
	random := rand.New(rand.NewPCG(seed, 0))
	victim := threeSidecars[random.IntN(len(threeSidecars))]
	m, all := c.Node(victim.node), faultsOf(victim)
	f := all[seed%uint64(len(all))]
	// Half of them outlast the five seconds of the default request-timer.
	at, lasts := time.Duration(random.IntN(300))*time.Millisecond, time.Duration(random.IntN([]int{1000, 9000}[random.IntN(2)]))*time.Millisecond
	summary = fmt.Sprintf("at %s, %s for %v", victim.node, f.name, lasts)

	var g errgroup.Group
	searching, stop := context.WithCancel(ctx)
	defer stop()
	var exact, named [2]int
	for i, mode := range []fspcv1.Mode{fspcv1.Mode_MODE_SEQUENTIAL, fspcv1.Mode_MODE_PARALLEL} {
		g.Go(func() error {
			for wait.Sleep(searching, *searchRest) == nil {
				got, err := c.search(ctx, mode)
				switch {
				case err == nil && f.allows(got):
					exact[i]++
				case err == nil:
					return fmt.Errorf("%v gave the costs %v", mode, got)
				case strings.Contains(err.Error(), "domain "+victim.domain+":"):
					named[i]++
				case f.isolates && victim.node == "a1": // the client's own PCE is gone, or cannot tell who is
				case f.cutsOff && mode == fspcv1.Mode_MODE_SEQUENTIAL && strings.Contains(err.Error(), ": its PCE at "):
				default:
					return fmt.Errorf("%v: %w", mode, err)
				}
			}
			return nil
		})
	}

	value := strconv.Itoa(4000 + random.IntN(50000))
	err := errors.Join(wait.Sleep(ctx, at), f.do(ctx, m))
	g.Go(func() error {
		// A Set that fails may still have been stored, if it was its answer that was lost.
		c.intervals[victim.node] = append(c.intervals[victim.node], value)
		if _, err := m.Pillion(ctx, "set", intervalLeaf, value); err == nil {
			c.intervals[victim.node] = []string{value}
		}
		return nil
	})
	err = errors.Join(err, wait.Sleep(ctx, lasts), f.undo(ctx, m), wait.Sleep(ctx, 300*time.Millisecond))
	stop()
	if err := errors.Join(err, g.Wait()); err != nil {
		return summary, err
	}
	c.exact, c.named = c.exact+exact[0]+exact[1], c.named+named[0]+named[1]
	return fmt.Sprintf("%s: %d exact, %d named", summary, exact[0]+exact[1], named[0]+named[1]), lab.Eventually(ctx, func() error { return c.settled(ctx) })
}

// allows reports whether each cost is exact for the network with the fault, or without it.
func (f fault) allows(got costs) bool {
	for i, cost := range got {
		if cost != wholeCosts[i] && (f.cut == nil || cost != f.cut[i]) {
			return false
		}
	}
	return true
}

func (c *chaos) search(ctx context.Context, mode fspcv1.Mode) (got costs, _ error) {
	tree, err := c.source.Compute(ctx, &fspcv1.ComputeRequest{Source: "10.1.0.1", Leaves: chaosLeaves, Mode: mode})
	for _, leaf := range tree.GetLeaves() {
		got[slices.Index(chaosLeaves, leaf.GetAddress())] = leaf.GetCost()
	}
	return got, err
}

// settled says what is not yet as it was. The first time that all else is, it takes the level of the resources.
func (c *chaos) settled(ctx context.Context) error {
	for _, mode := range []fspcv1.Mode{fspcv1.Mode_MODE_SEQUENTIAL, fspcv1.Mode_MODE_PARALLEL} {
		if got, err := c.search(ctx, mode); err != nil || got != wholeCosts {
			return errors.Join(fmt.Errorf("%v gives the costs %v", mode, got), err)
		}
	}
	levels := map[string]map[string]int{}
	for _, p := range threeSidecars {
		m := c.Node(p.node)
		if out, err := m.Pillion(ctx, "get", intervalLeaf); !slices.Contains(c.intervals[p.node], strings.TrimSpace(out)) {
			return errors.Join(fmt.Errorf("%s has the interval %q, want one of %v", p.node, out, c.intervals[p.node]), err)
		}
		if out, err := m.Pillion(ctx, "fspc", "reoptimise"); err != nil {
			return errors.Join(fmt.Errorf("%s: %s", p.node, out), err)
		}
		if out, _ := m.Pillion(ctx, "fspc", "ted"); strings.Count(out, "\n") != 1+linkCounts[p.node] {
			return fmt.Errorf("%s does not have its %d links:\n%s", p.node, linkCounts[p.node], out)
		}
		now, err := m.Resources(ctx, "host", "fspc")
		if levels[p.node] = now; err != nil {
			return err
		}
		for name, was := range c.level[p.node] {
			if now[name] > was+4 { // a connection, or a poll, may be under way
				return fmt.Errorf("%s: %s went from %d to %d", p.node, name, was, now[name])
			}
		}
	}
	if len(c.level) == 0 {
		maps.Copy(c.level, levels)
	}
	return nil
}

// linkCounts holds the links of each sidecar's whole TED, each direction counted.
var linkCounts = map[string]int{"a1": 10, "b1": 6, "c1": 4}
