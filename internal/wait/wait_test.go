package wait

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestASignalEndsOneSleep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wake, began := make(chan struct{}, 1), time.Now()
		Signal(wake)
		Signal(wake)
		for _, want := range []time.Duration{0, time.Minute} {
			if err := SleepUnless(t.Context(), time.Minute, wake); err != nil || time.Since(began) != want {
				t.Errorf("woke after %v with %v, want %v", time.Since(began), err, want)
			}
		}
	})
}

func TestTheContextEndsAWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		lock := make(chan struct{}, 1)
		if err := Acquire(ctx, lock); err != nil {
			t.Fatal(err)
		}
		for _, err := range []error{Acquire(ctx, lock), Sleep(ctx, time.Hour)} {
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("got %v, want the context's error", err)
			}
		}
	})
}
