// Package wait has the waits that a context ends, and the signal that ends one
// early. Any goroutine of any program may call it. Only Signal never blocks.
package wait

import (
	"context"
	"time"
)

// Sleep waits for d. It returns the context's error if that ends first.
func Sleep(ctx context.Context, d time.Duration) error { return SleepUnless(ctx, d, nil) }

// SleepUnless is Sleep, but it also ends when wake is signalled or closed.
func SleepUnless(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-wake:
	case <-time.After(d):
	}
	return nil
}

// Signal signals a channel of capacity one, unless a signal is waiting already.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Acquire takes a place in a channel that serves as a lock or a semaphore. The
// caller gives it back by receiving. Acquire returns the context's error if that ends first.
func Acquire(ctx context.Context, c chan<- struct{}) error {
	select {
	case c <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
