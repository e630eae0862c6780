// Package lease lets kernel state outlive the process that made it, for a limited time.
// The owner keeps moving a [Deadline], and uses [RenewDuring] while it is too busy to.
// A [Watchdog] process removes the state once the deadline has passed. The janitor of
// the shadow routes and the holder of multicast state are the two watchdogs.
//
// Any goroutine of the host agent or of a plugin may call this package.
package lease

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/wait"
)

// A Deadline is the end of a lease, in nanoseconds since boot. All processes
// share that clock, and nobody can set it.
type Deadline int64

// After returns the deadline of a lease that starts now.
func After(term time.Duration) Deadline {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // It fails only for an unknown clock.
	return Deadline(now.Nano() + int64(term))
}

// Remaining returns the time until the deadline, or 0 once it has passed.
func (d Deadline) Remaining() time.Duration { return time.Duration(max(d-After(0), 0)) }

// RenewDuring calls renew on another goroutine, first after delay and then with
// interval between calls, until ctx ends or stop is called. Call stop exactly once.
// It waits for a renewal in progress, and reports whether the delay had passed.
func RenewDuring(ctx context.Context, delay, interval time.Duration, renew func(context.Context)) (stop func() bool) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	timer := time.AfterFunc(delay, func() {
		defer close(done)
		for ctx.Err() == nil {
			renew(ctx)
			_ = wait.Sleep(ctx, interval)
		}
	})
	return func() bool {
		cancel()
		if timer.Stop() {
			return false
		}
		<-done
		return true
	}
}

// A Watchdog is the process name of a copy of this program that ends the leases
// of a dead or hung owner. After an upgrade the copy is of the earlier release.
type Watchdog string

// Start runs the watchdog in a session of its own, with file as its descriptor 3.
func (w Watchdog) Start(file *os.File, args ...string) error {
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: append([]string{string(w)}, args...),
		ExtraFiles:  []*os.File{file},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() { _ = cmd.Wait() }()
	return nil
}

// Main calls run and exits if Start began this process. Otherwise it returns at once.
func (w Watchdog) Main(run func() error) {
	if os.Args[0] != string(w) {
		return
	}
	_ = os.WriteFile("/proc/self/comm", []byte(w), 0)
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM) // What stops the owner must not stop its watchdog.
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, w+":", err)
		os.Exit(1)
	}
	os.Exit(0)
}
