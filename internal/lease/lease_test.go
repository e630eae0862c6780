package lease_test

import (
	"context"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pillion-net/pillion/internal/lease"
)

const watchdog lease.Watchdog = "test-watchdog"

// The test binary is its own watchdog, which describes itself on descriptor 3.
func TestMain(m *testing.M) {
	watchdog.Main(func() error {
		name, err := os.ReadFile("/proc/self/comm")
		if err == nil && signal.Ignored(syscall.SIGTERM) && syscall.Getpgrp() == os.Getpid() {
			_, err = os.NewFile(3, "pipe").WriteString(string(name) + os.Args[1])
		}
		return err
	})
	m.Run()
}

// A watchdog has its name, its arguments and its file, and is out of reach of its owner's signals.
func TestWatchdog(t *testing.T) {
	read, write, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer read.Close()
	if err := watchdog.Start(write, "argument"); err != nil {
		t.Fatal(err)
	}
	write.Close()
	if got, err := io.ReadAll(read); err != nil || string(got) != "test-watchdog\nargument" {
		t.Errorf("the watchdog wrote %q, %v", got, err)
	}
}

func TestDeadline(t *testing.T) {
	if left := lease.After(time.Hour).Remaining(); left > time.Hour || left < 59*time.Minute {
		t.Errorf("a lease of an hour has %v left", left)
	}
	if left := lease.After(-time.Second).Remaining(); left != 0 {
		t.Errorf("a lease that is over has %v left", left)
	}
}

func TestRenewDuring(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		work, limit time.Duration
		want        []time.Duration
	}{
		"short work":       {work: s / 2, limit: time.Hour},
		"long work":        {work: 8 * s, limit: time.Hour, want: []time.Duration{s, 4 * s, 7 * s}},
		"the context ends": {work: 8 * s, limit: 5 * s, want: []time.Duration{s, 4 * s}},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), c.limit)
			defer cancel()
			var got []time.Duration
			start := time.Now()
			stop := lease.RenewDuring(ctx, s, 3*s, func(context.Context) { got = append(got, time.Since(start)) })
			time.Sleep(c.work)
			began := stop()
			time.Sleep(time.Minute)
			if !slices.Equal(got, c.want) || began != (len(c.want) > 0) {
				t.Errorf("%s: renewed at %v, and stop returned %v", name, got, began)
			}
		})
	}
}

// A late renewal must not overwrite the one that the owner makes after stop.
func TestStopWaitsForARenewal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		finished := false
		stop := lease.RenewDuring(t.Context(), 0, time.Second, func(ctx context.Context) {
			<-ctx.Done()
			time.Sleep(time.Second)
			finished = true
		})
		time.Sleep(time.Second)
		stop()
		if !finished {
			t.Error("stop returned during a renewal")
		}
	})
}
