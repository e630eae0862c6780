package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
)

// faultLimit is how long the traffic gets to come back. It is past FRR's own grace period.
const faultLimit = 150 * time.Second

// A side is one of a cell's three figures.
type side int

const (
	withPillion side = iota
	frrAlone
	frrsOwn
)

// runWhole measures each fault of the whole router. BGP's peers must age, so one lab takes all the faults of a row's side.
func runWhole(ctx context.Context, parallel int, only []string, logs string) error {
	var rows []*row
	for _, release := range slices.Backward(rl.Releases) {
		root, err := release.Root(ctx, os.Stderr)
		if err != nil {
			return err
		}
		for _, neighbor := range []string{"FRR", "BIRD"} {
			o := rl.WholeRouter(release)
			o.Root, o.BIRD = root, neighbor == "BIRD"
			r := &row{release: string(release), network: neighbor, options: o}
			for _, f := range rl.WholeRouterFaults {
				if c := (&cell{name: fmt.Sprint(release, " ", neighbor, " ", f), fault: f}); c.matches(only) {
					r.cells = append(r.cells, c)
				}
			}
			if len(r.cells) > 0 {
				rows = append(rows, r)
			}
		}
	}
	var g errgroup.Group
	g.SetLimit(parallel)
	for _, s := range []side{frrsOwn, frrAlone, withPillion} {
		for _, r := range rows {
			if wait.Sleep(ctx, 3*time.Second) == nil { // Labs that all start at once starve each other.
				g.Go(func() error { return r.measureSide(ctx, s, logs) })
			}
		}
	}
	err := g.Wait()
	printWhole(rows)
	return errors.Join(err, ctx.Err(), judgeWhole(rows))
}

// measureSide goes on in a new lab after a fault from which the traffic did not come back.
func (r *row) measureSide(ctx context.Context, s side, logs string) error {
	for cells := r.cells; len(cells) > 0 && ctx.Err() == nil; {
		o := r.options
		o.OwnRestart = s == frrsOwn
		n, err := rl.StartNet(ctx, o)
		if err != nil {
			return err
		}
		ready, cancel := context.WithTimeout(ctx, 5*time.Minute)
		err = n.Ready(ready, s == withPillion)
		cancel()
		if err != nil {
			n.Close()
			return fmt.Errorf("%s %s: %w", r.release, r.network, err)
		}
		for ; err == nil && len(cells) > 0; cells = cells[1:] {
			err = cells[0].measureIn(ctx, n, s)
		}
		text := n.Logs(3000)
		if n.Close(); logs != "" && s == withPillion {
			if err := os.WriteFile(filepath.Join(logs, fmt.Sprint(r.release, "_", r.network, ".log")), []byte(text), 0o644); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *cell) measureIn(ctx context.Context, n *rl.Net, s side) (err error) {
	ctx, cancel := context.WithTimeout(ctx, faultLimit)
	defer cancel()
	if s == withPillion {
		err = n.AwaitProtection(ctx)
	}
	var lost []int
	if err == nil {
		lost, err = c.repeat(ctx, n, s == withPillion, 1)
	}
	log.Printf("%s: lost %v %s; error: %v", c.name, lost, [...]string{"with Pillion", "with FRR alone", "with FRR's own graceful restart"}[s], err)
	c.mu.Lock()
	defer c.mu.Unlock()
	if errors.Is(err, rl.ErrNoRecovery) {
		lost = []int{never}
	} else if err != nil {
		c.failures++
	}
	figures := [...]*[]int{&c.with, &c.alone, &c.own}[s]
	*figures = append(*figures, lost...)
	return err
}

// judgeWhole allows loss only in the crashes that `check` has a note for, and there no more than FRR's own and a second of jitter.
func judgeWhole(rows []*row) (err error) {
	const jitter = 200 // packets of the static routes' streams
	for _, r := range rows {
		for _, c := range r.cells {
			allowed := 0
			if noted := c.fault == rl.KillStaticd || c.fault == rl.KillZebra && r.release == string(rl.FRR8); noted && len(c.alone) > 0 {
				allowed = min(slices.Min(c.alone), never-jitter) + jitter
			}
			if c.failures > 0 || len(c.with) == 0 || slices.Max(c.with) > allowed {
				err = errors.Join(err, fmt.Errorf("%s: %s", c.name, c))
			}
		}
	}
	return err
}

func printWhole(rows []*row) {
	head := "| Fault |"
	for _, r := range rows {
		head += fmt.Sprintf(" %s, beside %s |", r.release, r.network)
	}
	fmt.Printf("%s\n|---|%s\n", head, strings.Repeat("---|", len(rows)))
	for _, f := range rl.WholeRouterFaults {
		var line string
		for _, r := range rows {
			if at := slices.IndexFunc(r.cells, func(c *cell) bool { return c.fault == f }); at >= 0 {
				line += fmt.Sprintf(" %s |", r.cells[at])
			}
		}
		if line != "" {
			fmt.Printf("| %s |%s\n", f, line)
		}
	}
}
