// Command matrix measures the loss of every fault, in every variant of the
// restart lab, with Pillion and in two controls, and prints a Markdown table. It
// fails if Pillion lost a packet where `check` passes, or more than FRR alone.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/integration/internal/longrun"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
)

// runsWithPillion is as many as fit in one lab before Pillion sees a crash loop.
const runsWithPillion = 2

// never is the loss of a run whose traffic did not come back.
const never = math.MaxInt

// Each network has two links, so these cover every type and every kind of area.
var networks = []struct {
	name string
	rl.Options
}{
	{"p2p, DR", rl.Options{}},
	{"unnumbered, backup, stub", rl.Options{Left: rl.Unnumbered, Right: rl.BroadcastBackup, Areas: rl.Stub}},
	{"ECMP, other, ABR", rl.Options{Left: rl.Parallel, Right: rl.BroadcastOther, Areas: rl.TwoAreas}},
	{"P2MP, NBMA, NSSA", rl.Options{Left: rl.PointToMultipoint, Right: rl.NBMA, Areas: rl.NSSA}},
	{"BIRD neighbour", rl.Options{BIRD: true}},
	{"virtual link", rl.Options{Areas: rl.VirtualLink}},
}

type row struct {
	release, network string
	options          rl.Options
	cells            []*cell
}

type cell struct {
	name  string
	fault rl.Fault

	mu sync.Mutex
	// with is Pillion, alone is FRR with no graceful restart, and own is FRR with its own.
	with, alone, own []int
	failures         int
}

func main() {
	rounds := flag.Int("rounds", 1, "rounds for each cell; each gives two runs with Pillion and one of each control")
	parallel := flag.Int("parallel", 28, "labs at a time")
	only := flag.String("only", "", "run just the cells whose names hold each of these words")
	logs := flag.String("logs", "", "directory for the logs of labs that lost a packet with Pillion")
	whole := flag.Bool("whole-router", false, "measure the dual-stack router with BFD and BGP instead")
	nonStop := flag.Bool("non-stop", false, "measure non-stop restarts instead, beside neighbours that do not help")
	flag.Parse()
	longrun.Main(func(ctx context.Context) error {
		if *whole {
			return runWhole(ctx, *parallel, strings.Fields(*only), *logs)
		}
		return run(ctx, *rounds, *parallel, strings.Fields(*only), *logs, *nonStop)
	})
}

func run(ctx context.Context, rounds, parallel int, only []string, logs string, nonStop bool) error {
	rows, err := plan(ctx, nonStop)
	if err != nil {
		return err
	}
	var g errgroup.Group
	g.SetLimit(parallel)
	for range rounds {
		for _, r := range rows {
			for _, c := range r.cells {
				if !c.matches(only) {
					continue
				}
				labs := []rl.Options{r.options}
				if own := r.options; !nonStop { // Otherwise no neighbour would help.
					own.OwnRestart = true
					labs = append(labs, own)
				}
				for _, o := range labs {
					// Labs that all start at once starve each other.
					if wait.Sleep(ctx, time.Second) == nil {
						g.Go(func() error { return c.measure(ctx, o, logs) })
					}
				}
			}
		}
	}
	err = g.Wait()
	printTable(rows) // An interrupted run gives what it has.
	return errors.Join(err, ctx.Err(), judge(rows))
}

// plan has every authentication on every network. For non-stop restarts, which have more faults, the networks take turns with them.
func plan(ctx context.Context, nonStop bool) (rows []*row, _ error) {
	auths, faults := []rl.Auth{rl.NoAuth, rl.MD5, rl.KeyChain, rl.Password}, rl.Faults
	if nonStop {
		faults = rl.NonStopFaults
	}
	for age, release := range slices.Backward(rl.Releases) {
		root, err := release.Root(ctx, os.Stderr)
		if err != nil {
			return nil, err
		}
		for turn, auth := range auths {
			for at, network := range networks {
				r := &row{release: string(release), network: network.name, options: network.Options}
				r.options.Root, r.options.Auth, r.options.NonStop = root, auth, nonStop
				if !release.Supports(r.options) || nonStop && (r.options.Areas == rl.VirtualLink || turn != authTurn(release, r.options, auths, age+at)) {
					continue
				}
				for _, f := range faults {
					r.cells = append(r.cells, &cell{name: fmt.Sprint(r.release, " ", r.network, " ", auth, " ", f), fault: f})
				}
				rows = append(rows, r)
			}
		}
	}
	return rows, nil
}

// authTurn returns the first authentication from a position on that a release supports on a network.
func authTurn(release rl.Release, o rl.Options, auths []rl.Auth, from int) int {
	for ; ; from++ {
		if o.Auth = auths[from%len(auths)]; release.Supports(o) {
			return from % len(auths)
		}
	}
}

// measure runs one lab of a round. A lab that fails is counted, and the matrix goes on.
func (c *cell) measure(ctx context.Context, o rl.Options, logs string) error {
	ctx, cancel := context.WithTimeout(ctx, 8*time.Minute)
	defer cancel()
	var with, control []int
	var routerLogs string
	n, err := rl.StartNet(ctx, o)
	if err == nil {
		defer n.Close()
		if o.OwnRestart {
			err = n.Ready(ctx, false)
		} else {
			with, err = c.withPillion(ctx, n)
		}
		if routerLogs = n.Logs(300); err == nil {
			control, err = c.repeat(ctx, n, false, 1)
		}
	}
	log.Printf("%s: lost %v with Pillion, %v without (own graceful restart: %v); error: %v", c.name, with, control, o.OwnRestart, err)

	c.mu.Lock()
	defer c.mu.Unlock()
	if o.OwnRestart && errors.Is(err, rl.ErrNoRecovery) && !errors.Is(ctx.Err(), context.Canceled) {
		control, err = []int{never}, nil // That is this control's result, and no fault of the lab's.
	}
	if o.OwnRestart {
		c.own = append(c.own, control...)
	} else {
		c.with, c.alone = append(c.with, with...), append(c.alone, control...)
	}
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		c.failures++
	}
	if logs == "" || o.OwnRestart || err == nil && slices.Max(with) == 0 {
		return nil
	}
	return os.WriteFile(filepath.Join(logs, strings.NewReplacer(", ", "-", " ", "_").Replace(c.name)+".log"), []byte(routerLogs), 0o644)
}

// withPillion starts Pillion, makes its runs, and stops it.
func (c *cell) withPillion(ctx context.Context, n *rl.Net) ([]int, error) {
	_, err := n.Write()
	if err = errors.Join(err, n.Ready(ctx, true)); err != nil {
		return nil, err
	}
	lost, err := c.repeat(ctx, n, true, runsWithPillion)
	return lost, errors.Join(err, n.X.Stop(ctx, syscall.SIGTERM, "ospfgr", "host"))
}

func (c *cell) repeat(ctx context.Context, n *rl.Net, pillion bool, runs int) (lost []int, _ error) {
	for range runs {
		result, err := n.Measure(ctx, nil, func() (rl.Verdict, error) { return n.InflictInChurn(ctx, c.fault, rl.Downtime, pillion) })
		if err != nil {
			return lost, err
		}
		// The side flows count too: zero must mean all of the traffic.
		lost = append(lost, result.Lost())
	}
	return lost, nil
}

// judge names the cells that do not pass. With a virtual link, `check` says "not protected".
func judge(rows []*row) (err error) {
	for _, r := range rows {
		for _, c := range r.cells {
			allowed := 0
			if r.options.Areas == rl.VirtualLink && len(c.alone) > 0 {
				allowed = slices.Min(c.alone)
			}
			if c.failures > 0 || slices.ContainsFunc(c.with, func(lost int) bool { return lost > allowed }) {
				err = errors.Join(err, fmt.Errorf("%s: lost %v with Pillion, and %d labs failed", c.name, c.with, c.failures))
			}
		}
	}
	return err
}

func (c *cell) matches(words []string) bool {
	return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(c.name, word) })
}

func (c *cell) String() string {
	text := fmt.Sprintf("**%s** / %s", span(c.with), span(c.alone))
	if len(c.own) > 0 {
		text += " / " + span(c.own)
	}
	if c.failures > 0 {
		text += fmt.Sprintf(" (%d labs failed)", c.failures)
	}
	return text
}

func span(counts []int) string {
	switch {
	case len(counts) == 0:
		return "-"
	case slices.Min(counts) == slices.Max(counts):
		return figure(counts[0])
	}
	return figure(slices.Min(counts)) + "–" + figure(slices.Max(counts))
}

func figure(lost int) string {
	if lost == never {
		return "never"
	}
	return fmt.Sprint(lost)
}

func printTable(rows []*row) {
	head := "| FRR | Network | Authentication |"
	for _, c := range rows[0].cells {
		head += fmt.Sprintf(" %s |", c.fault)
	}
	fmt.Printf("%s\n|%s\n", head, strings.Repeat("---|", 3+len(rows[0].cells)))
	var with, alone, own []int
	for _, r := range rows {
		line, measured := fmt.Sprintf("| %s | %s | %s |", r.release, r.network, r.options.Auth), false
		for _, c := range r.cells {
			line, measured = line+" "+c.String()+" |", measured || len(c.with)+c.failures > 0
			with, alone, own = append(with, c.with...), append(alone, c.alone...), append(own, c.own...)
		}
		if measured {
			fmt.Println(line)
		}
	}
	fmt.Printf("\nRuns that lost no packet: %s with Pillion, %s with FRR alone", lossless(with), lossless(alone))
	if len(own) > 0 {
		fmt.Printf(", and %s with FRR's own graceful restart", lossless(own))
	}
	fmt.Println(".")
}

func lossless(counts []int) string {
	return fmt.Sprintf("%d of %d", len(slices.DeleteFunc(slices.Clone(counts), func(lost int) bool { return lost > 0 })), len(counts))
}
