package main

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	rl "github.com/pillion-net/pillion/internal/lab/restartlab"
	"github.com/pillion-net/pillion/internal/wait"
)

// playConfigs runs the scenarios of count seeds, and keeps the logs of those that fail in a directory, if one is given.
func playConfigs(ctx context.Context, first, count uint64, labs int, logs string, nonStop bool) error {
	var mu sync.Mutex
	var passed, lossless, less, alike, failed int
	var g errgroup.Group
	g.SetLimit(labs)
	// Labs that all start at once starve each other.
	for seed := first; seed < first+count && wait.Sleep(ctx, 2*time.Second) == nil; seed++ {
		g.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
			defer cancel()
			s := rl.Generate(seed, nonStop)
			o, err := s.Run(ctx, os.Stderr)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err != nil:
				failed++
				log.Printf("configuration %d: %s: %s: FAILED: %v", seed, s, o, err)
				if logs == "" {
					return nil
				}
				return os.WriteFile(filepath.Join(logs, fmt.Sprint(seed, ".log")), []byte(o.Logs), 0o644)
			case o.Passed:
				passed++
			case o.With.Lost() == 0:
				lossless++
			case o.With.Lost() <= o.Without.Lost():
				less++
			default:
				alike++
			}
			log.Printf("configuration %d: %s: %s", seed, s, o)
			return nil
		})
	}
	if err := g.Wait(); err != nil || ctx.Err() != nil {
		return fmt.Errorf("the configurations were not all run: %w", cmp.Or(err, ctx.Err()))
	}
	fmt.Printf("%d configurations from seed %d: %d passed the check and lost nothing. Of those that did not pass, %d lost nothing, "+
		"%d lost no more than without Pillion, and %d fell back to a normal restart and lost up to 5 s more.\n",
		count, first, passed, lossless, less, alike)
	if failed > 0 {
		return fmt.Errorf("%d configurations broke the rule", failed)
	}
	return nil
}
