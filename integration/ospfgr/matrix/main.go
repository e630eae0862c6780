// Command matrix measures the loss of every fault, in every variant of the
// restart lab, with and without Pillion, and prints a Markdown table.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/integration/internal/lab"
	rl "github.com/pillion-net/pillion/integration/internal/restartlab"
)

// A round has as many runs with Pillion as fit before it sees a crash loop, then a control.
var runsPerRound = map[bool]int{true: 2, false: 1}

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

	mu            sync.Mutex
	with, without []int
	failures      int
}

func main() {
	rounds := flag.Int("rounds", 2, "labs for each cell; each gives two runs with Pillion and one without")
	parallel := flag.Int("parallel", 16, "labs at a time")
	only := flag.String("only", "", "run just the cells whose names hold each of these words")
	logs := flag.String("logs", "", "directory for the logs of labs that lost a packet with Pillion")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *rounds, *parallel, strings.Fields(*only), *logs)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, rounds, parallel int, only []string, logs string) error {
	tree, err := rl.FRR10.Root(ctx, os.Stderr)
	if err != nil {
		return err
	}
	rows := plan(tree)
	var g errgroup.Group
	g.SetLimit(parallel)
	for range rounds {
		for _, r := range rows {
			for _, c := range r.cells {
				if slices.ContainsFunc(only, func(word string) bool { return !strings.Contains(c.name, word) }) {
					continue
				}
				// Labs that all start at once starve each other.
				if lab.Sleep(ctx, 2*time.Second) == nil {
					g.Go(func() error { return c.measure(ctx, r.options, logs) })
				}
			}
		}
	}
	err = g.Wait()
	printTable(rows) // An interrupted run gives what it has.
	return errors.Join(err, ctx.Err())
}

func plan(frr10 string) (rows []*row) {
	for _, auth := range []rl.Auth{rl.NoAuth, rl.MD5, rl.KeyChain, rl.Password} {
		for _, release := range []struct{ name, root string }{{"10.3", frr10}, {"8.4", ""}} {
			if auth == rl.KeyChain && release.root == "" {
				continue // FRR 8.4 has none.
			}
			for _, network := range networks {
				r := &row{release: release.name, network: network.name, options: network.Options}
				r.options.Root, r.options.Auth = release.root, auth
				for _, f := range rl.Faults {
					r.cells = append(r.cells, &cell{name: fmt.Sprint(r.release, " ", r.network, " ", auth, " ", f), fault: f})
				}
				rows = append(rows, r)
			}
		}
	}
	return rows
}

// measure runs one round. A lab that fails is counted, and the matrix goes on.
func (c *cell) measure(ctx context.Context, o rl.Options, logs string) error {
	ctx, cancel := context.WithTimeout(ctx, 8*time.Minute)
	defer cancel()
	var with, without []int
	var story string
	l, err := lab.Start(ctx, rl.Topology(o))
	if err == nil {
		defer l.Close()
		n := rl.Attach(l, o)
		with, err = c.repeat(ctx, n, true)
		if story = l.Logs(300); err == nil {
			without, err = c.repeat(ctx, n, false)
		}
	}
	log.Printf("%s: lost %v with Pillion, %v without; error: %v", c.name, with, without, err)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.with, c.without = append(c.with, with...), append(c.without, without...)
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		c.failures++
	}
	if logs == "" || err == nil && slices.Max(with) == 0 {
		return nil
	}
	return os.WriteFile(filepath.Join(logs, strings.NewReplacer(", ", "-", " ", "_").Replace(c.name)+".log"), []byte(story), 0o644)
}

func (c *cell) repeat(ctx context.Context, n *rl.Net, pillion bool) (lost []int, err error) {
	if pillion {
		_, err = n.Write()
		err = errors.Join(err, n.Ready(ctx, true))
	} else {
		err = n.X.Stop(ctx, syscall.SIGTERM, "ospfgr", "host")
	}
	for i := 0; i < runsPerRound[pillion] && err == nil; i++ {
		var result rl.Result
		result, err = n.Measure(ctx, nil, func() (rl.Verdict, error) { return n.Inflict(ctx, c.fault, rl.Downtime, pillion) })
		if err == nil {
			// The side flows count too: zero must mean all of the traffic.
			lost = append(lost, result.Lost())
		}
	}
	return lost, err
}

func span(counts []int) string {
	switch {
	case len(counts) == 0:
		return "-"
	case slices.Min(counts) == slices.Max(counts):
		return fmt.Sprint(counts[0])
	}
	return fmt.Sprintf("%d–%d", slices.Min(counts), slices.Max(counts))
}

func printTable(rows []*row) {
	fmt.Println("| FRR | Network | Authentication | Restart ospfd | Restart FRR | Kill ospfd | Kill zebra and ospfd |")
	fmt.Println("|---|---|---|---|---|---|---|")
	runs, clean := 0, 0
	for _, r := range rows {
		line, measured := fmt.Sprintf("| %s | %s | %s |", r.release, r.network, r.options.Auth), false
		for _, c := range r.cells {
			line += fmt.Sprintf(" **%s** / %s", span(c.with), span(c.without))
			if c.failures > 0 {
				line += fmt.Sprintf(" (%d labs failed)", c.failures)
			}
			line, measured = line+" |", measured || len(c.with)+c.failures > 0
			runs += len(c.with)
			clean += len(slices.DeleteFunc(c.with, func(lost int) bool { return lost > 0 }))
		}
		if measured {
			fmt.Println(line)
		}
	}
	fmt.Printf("\n%d of %d runs with Pillion lost no packet.\n", clean, runs)
}
