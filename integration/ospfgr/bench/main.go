// Command bench measures ospfgr and the host agent, each figure beside its
// peer, and prints a Markdown table.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pillion-net/pillion/integration/internal/longrun"
	"github.com/pillion-net/pillion/internal/lab"
	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
)

// A row is one line of the table.
type row struct{ work, pillion, beside string }

type benchmark struct {
	name string
	run  func(context.Context) (row, error)
}

func crash(o rl.Options) func(context.Context) (row, error) {
	return func(ctx context.Context) (row, error) { return crashAtScale(ctx, o, rl.KillOspfd) }
}

func usual(runs int) []benchmark {
	return []benchmark{
		{"reaction", func(ctx context.Context) (row, error) { return reaction(ctx, runs) }},
		{"withdrawal", withdrawal},
		{"shadow", func(ctx context.Context) (row, error) { return shadowing(ctx, 100_000) }},
		{"shadow10", func(ctx context.Context) (row, error) { return shadowing(ctx, 1_000_000) }},
		{"routes", crash(rl.Options{Externals: 10_000, Hello: 1})},
		{"routes10", crash(rl.Options{Externals: 100_000, Hello: 1})},
		{"neighbours", crash(rl.Options{Externals: 200, MoreNeighbors: 98, Hello: 1})},
	}
}

// tenfold has OSPF's default timers, which leave FRR time for its own work.
var tenfold = []benchmark{
	{"routes100", crash(rl.Options{Externals: 1_000_000, Hello: 10})},
	{"stubs", crash(rl.Options{Externals: 200, MoreNeighbors: 98, PerStubArea: 20, Hello: 10})},
	{"stubs10", crash(rl.Options{Externals: 200, MoreNeighbors: 998, PerStubArea: 20, Hello: 10})},
}

var nonStopRestarts = []benchmark{
	{"routes", crash(rl.Options{NonStop: true, Externals: 100_000, Hello: 1, Auth: rl.MD5})},
	{"neighbours", crash(rl.Options{NonStop: true, Externals: 200, MoreNeighbors: 98, Hello: 1})},
	{"cut", cutLink(rl.Options{NonStop: true, Right: rl.PointToPoint}, rl.KillOspfd, "ospfd is dead; dead interval 4 s")},
}

func main() {
	runs := flag.Int("runs", 100, "crashes to time")
	only := flag.String("only", "", "comma-separated names of the benchmarks to run")
	large := flag.Bool("large", false, "run the largest crashes instead")
	whole := flag.Bool("whole-router", false, "run those with IPv6 and BFD instead")
	nonStop := flag.Bool("non-stop", false, "run those of non-stop restarts instead")
	flag.Parse()
	benchmarks := usual(*runs)
	switch {
	case *large:
		benchmarks = tenfold
	case *whole:
		benchmarks = wholeRouter
	case *nonStop:
		benchmarks = nonStopRestarts
	}
	longrun.Main(func(ctx context.Context) error { return measure(ctx, benchmarks, *only) })
}

func measure(ctx context.Context, benchmarks []benchmark, only string) error {
	table := "| Work | Pillion | Beside |\n|---|---|---|\n"
	for _, b := range benchmarks {
		if only != "" && !slices.Contains(strings.Split(only, ","), b.name) {
			continue
		}
		limited, cancel := context.WithTimeout(ctx, 40*time.Minute)
		r, err := b.run(limited)
		cancel()
		if err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
		log.Printf("%s: %+v", b.name, r)
		table += fmt.Sprintf("| %s | %s | %s |\n", r.work, r.pillion, r.beside)
	}
	fmt.Print(table)
	return nil
}

// inLab runs f in a restart lab, and adds its logs to any error.
func inLab(ctx context.Context, o rl.Options, f func(*rl.Net) error) error {
	n, err := rl.StartNet(ctx, o)
	if err != nil {
		return err
	}
	defer n.Close()
	return withLogs(n, f(n))
}

func withLogs(n *rl.Net, err error) error {
	if err != nil {
		return fmt.Errorf("%w\n%s", err, n.X.Logs(15))
	}
	return nil
}

func percentiles(samples []time.Duration) string {
	slices.Sort(samples)
	at := func(percent int) float64 { return samples[(len(samples)*percent+99)/100-1].Seconds() * 1000 }
	return fmt.Sprintf("median %.1f ms, p99 %.1f ms, longest %.1f ms", at(50), at(99), at(100))
}

// usage returns the memory of the host agent, its janitor and the plugin, and
// their CPU time. Memory is the sum of their peak resident sizes, without the
// janitor's pages of the program file, which are the agent's too.
func usage(ctx context.Context, m *lab.Machine) (megabytes float64, cpu time.Duration, _ error) {
	out, err := m.Shell(ctx, `for p in /proc/[0-9]*; do
		case $(cat $p/comm 2>/dev/null) in pillion-janitor) size=RssAnon;; pillion-*) size=VmHWM;; *) continue;; esac
		echo $(sed -n "s/^$size:\(.*\)kB/\1/p" $p/status) $(cut -d' ' -f14,15 $p/stat)
	done`)
	for i, field := range strings.Fields(out) {
		if n, _ := strconv.Atoi(field); i%3 == 0 {
			megabytes += float64(n) / 1000
		} else {
			cpu += time.Duration(n) * 10 * time.Millisecond
		}
	}
	return megabytes, cpu, err
}
