package mcast

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

const shortestLease, longestLease = time.Second, 2 * time.Hour

var (
	errTakenOver = status.Error(codes.Aborted, "another stream took over the lease")
	errEnded     = status.Error(codes.Aborted, "the lease has ended")
)

// A resource is kernel state that close takes away.
type resource interface{ close() error }

// leases holds resources of one kind, by key. One lock covers all use of them.
type leases[K comparable, R resource] struct {
	log *slog.Logger

	mu      sync.Mutex
	held    map[K]*lease[R]
	stopped bool
}

type lease[R resource] struct {
	resource R
	epoch    uint32
	expiry   *time.Timer
	// evict ends the tenure of the present tenant.
	evict context.CancelCauseFunc
}

// A tenure is one stream's hold on a lease. Its context ends with the stream,
// with the lease, or when another stream takes over.
type tenure[K comparable, R resource] struct {
	context.Context
	owner    *leases[K, R]
	key      K
	lease    *lease[R]
	duration time.Duration
	retained bool
}

// acquire takes over the lease of key, or starts one with what create makes.
func (ls *leases[K, R]) acquire(ctx context.Context, key K, term *durationpb.Duration, create func() (R, error)) (*tenure[K, R], error) {
	duration := term.AsDuration()
	if duration < shortestLease || duration > longestLease {
		return nil, status.Errorf(codes.InvalidArgument, "a lease is %s to %s, not %s", shortestLease, longestLease, duration)
	}
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.stopped {
		return nil, status.Error(codes.Unavailable, "the host agent is stopping")
	}
	l, retained := ls.held[key]
	if retained {
		l.expiry.Stop()
		l.evict(errTakenOver)
	} else {
		r, err := create()
		if err != nil {
			return nil, status.Error(codes.FailedPrecondition, err.Error())
		}
		if l = (&lease[R]{resource: r, epoch: rand.Uint32()}); ls.held == nil {
			ls.held = make(map[K]*lease[R])
		}
		ls.held[key] = l
	}

	t := &tenure[K, R]{owner: ls, key: key, lease: l, duration: duration, retained: retained}
	t.Context, l.evict = context.WithCancelCause(ctx)
	var expiry *time.Timer
	expiry = time.AfterFunc(duration, func() {
		ls.mu.Lock()
		defer ls.mu.Unlock()
		if ls.held[key] == l && l.expiry == expiry {
			ls.log.Warn("a multicast lease ran out, so its state is removed", "of", key)
			ls.end(key)
		}
	})
	l.expiry = expiry
	return t, nil
}

// end removes a lease and its resource. The caller holds the lock.
func (ls *leases[K, R]) end(key K) {
	l := ls.held[key]
	delete(ls.held, key)
	l.expiry.Stop()
	if err := l.resource.close(); err != nil {
		ls.log.Error("multicast state is left behind", "of", key, "error", err)
	}
	l.evict(errEnded)
}

func (ls *leases[K, R]) endWhere(doomed func(K) bool) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for key := range ls.held {
		if doomed(key) {
			ls.end(key)
		}
	}
}

// stop ends every lease, for good.
func (ls *leases[K, R]) stop() {
	ls.mu.Lock()
	ls.stopped = true
	ls.mu.Unlock()
	ls.endWhere(func(K) bool { return true })
}

// use renews the lease and calls f with its resource, unless the tenure is over.
func (t *tenure[K, R]) use(f func(R) error) error {
	t.owner.mu.Lock()
	defer t.owner.mu.Unlock()
	if err := context.Cause(t); err != nil {
		return err
	}
	t.lease.expiry.Reset(t.duration)
	return f(t.lease.resource)
}

func (t *tenure[K, R]) release() error {
	return t.use(func(R) error {
		t.owner.end(t.key)
		return nil
	})
}

func (t *tenure[K, R]) describe() *hostv1.McastLease {
	return &hostv1.McastLease{Retained: t.retained, Epoch: t.lease.epoch}
}
