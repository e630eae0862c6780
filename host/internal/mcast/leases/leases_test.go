package leases

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/pillion-net/pillion/host/internal/mcast/holder"
)

type closeCounter struct{ closed atomic.Int32 }

func (c *closeCounter) Close() error { c.closed.Add(1); return nil }

// A fakeHolder knows when each lease ends.
type fakeHolder struct {
	mu      sync.Mutex
	until   map[uint64]time.Time
	failure error
}

func (l *fakeHolder) Hold(r holder.Record, term time.Duration) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.until[r.ID] = time.Now().Add(term)
	return l.failure
}

func (l *fakeHolder) Drop(id uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.until, id)
}

// left returns the time that the holder gives a lease, which is negative if it has none.
func (l *fakeHolder) left(id uint64) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Until(l.until[id])
}

func newLeases() (*Set[string, *closeCounter], *fakeHolder) {
	save := func(*closeCounter) holder.Record { return holder.Record{} }
	fake := &fakeHolder{until: map[uint64]time.Time{}}
	return &Set[string, *closeCounter]{Log: slog.New(slog.DiscardHandler), Holder: fake, Save: save}, fake
}

func TestOnlyItsOwnerTakesOverALease(t *testing.T) {
	ls, _ := newLeases()
	defer ls.Stop(false)
	ls.Adopt("red", &closeCounter{}, 1, "a", time.Hour)
	ls.Adopt("blue", &closeCounter{}, 2, "", time.Hour)
	for _, c := range []struct {
		key, caller string
		want        bool
	}{{"red", "b", false}, {"red", "", false}, {"red", "a", true}, {"blue", "", true}, {"blue", "b", true}, {"blue", "a", false}} {
		ctx := metadata.NewIncomingContext(t.Context(), metadata.Pairs("pillion-owner-bin", c.caller))
		if _, err := ls.Acquire(ctx, c.key, durationpb.New(time.Hour), nil); (err == nil) != c.want {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

// A lease passes from a stopping agent to the next with its epoch and its end.
// If there is no holder, the stop removes it.
func TestHandOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		create := func() (*closeCounter, error) { return &closeCounter{}, nil }
		old, fake := newLeases()
		first, _ := old.Acquire(t.Context(), "red", durationpb.New(time.Minute), create)
		time.Sleep(10 * time.Second)
		old.Stop(true)
		id, held := first.lease.id, first.lease.resource
		if fake.left(id) != 50*time.Second || !errors.Is(first.Release(), errStopping) {
			t.Fatalf("the holder has it for %s", fake.left(id))
		}
		if time.Sleep(time.Hour); held.closed.Load() != 0 {
			t.Fatal("the old agent ended it")
		}

		next, fake := newLeases()
		unclaimed := &closeCounter{}
		next.Adopt("red", held, id, "", 50*time.Second)
		next.Adopt("blue", unclaimed, 2, "", 50*time.Second)
		second, _ := next.Acquire(t.Context(), "red", durationpb.New(time.Minute), nil)
		if l := second.Lease; !l.GetRetained() || l.GetEpoch() != first.Lease.GetEpoch() {
			t.Fatalf("the new agent says %v", l)
		}
		time.Sleep(50 * time.Second)
		if synctest.Wait(); unclaimed.closed.Load() != 1 || held.closed.Load() != 0 {
			t.Fatal("the wrong lease ended")
		}
		fake.failure = errors.New("no holder")
		if next.Stop(true); held.closed.Load() != 1 {
			t.Fatal("a lease was left to nobody")
		}
	})
}

func TestLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ls, fake := newLeases()
		acquire := func(ctx context.Context) *Handle[string, *closeCounter] {
			t.Helper()
			h, err := ls.Acquire(ctx, "red", durationpb.New(time.Minute), func() (*closeCounter, error) { return &closeCounter{}, nil })
			if err != nil {
				t.Fatal(err)
			}
			return h
		}
		renew := func(*closeCounter) error { return nil }
		after := func(d time.Duration) { time.Sleep(d); synctest.Wait() }

		// It outlives its stream, and is taken over as it is.
		stream, hangUp := context.WithCancel(t.Context())
		first := acquire(stream)
		held := first.lease.resource
		hangUp()
		after(59 * time.Second)
		second, third := acquire(t.Context()), acquire(t.Context())
		if first.Lease.GetRetained() || !third.Lease.GetRetained() || third.lease != first.lease || !errors.Is(second.Release(), errTakenOver) {
			t.Fatal("the lease was not passed on")
		}
		// It lasts while it is renewed, and no longer, though its stream is open.
		for range 3 {
			if after(59 * time.Second); third.Use(renew) != nil || held.closed.Load() != 0 || fake.left(third.lease.id) != time.Minute {
				t.Fatal("a renewed lease ended")
			}
		}
		if after(time.Minute); held.closed.Load() != 1 || !errors.Is(third.Use(renew), errEnded) {
			t.Fatalf("closed %d times", held.closed.Load())
		}

		fresh := acquire(t.Context())
		if err := fresh.Release(); err != nil || fresh.Lease.GetRetained() || fresh.lease.resource.closed.Load() != 1 || fake.left(fresh.lease.id) > 0 {
			t.Fatalf("release: %v", err)
		}
		last := acquire(t.Context())
		ls.Stop(false)
		after(time.Hour)
		if _, err := ls.Acquire(t.Context(), "red", durationpb.New(time.Minute), nil); err == nil || last.lease.resource.closed.Load() != 1 {
			t.Fatal("the stop left a lease, or allows a new one")
		}
		if _, err := ls.Acquire(t.Context(), "red", nil, nil); err == nil || !strings.Contains(err.Error(), "a lease is 1s to 2h") {
			t.Fatalf("no term: %v", err)
		}
	})
}
