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
	"github.com/pillion-net/pillion/internal/endpoint"
)

const (
	shortestLease, longestLease = time.Second, 2 * time.Hour
	// depositInterval is how often, at most, the holder hears of a mere renewal.
	depositInterval = time.Second
)

var (
	errTakenOver = status.Error(codes.Aborted, "another stream took over the lease")
	errStopping  = status.Error(codes.Unavailable, "the host agent is stopping")
	errEnded     = status.Error(codes.Aborted, "the lease has ended")
)

// A resource is kernel state that close takes away.
type resource interface {
	save() record
	close() error
}

// A depository keeps leases while the agent is away.
type depository interface {
	// deposit is called for a new lease, a changed one, and now and then for a renewed one.
	deposit(r record, term time.Duration) error
	// drop is called when a lease has ended.
	drop(id uint64)
}

// leases holds resources of one kind, by key. One lock covers all use of them.
type leases[K comparable, R resource] struct {
	log    *slog.Logger
	holder depository

	mu      sync.Mutex
	held    map[K]*lease[R]
	stopped bool
}

type lease[R resource] struct {
	resource R
	id       uint64
	owner    endpoint.Owner
	until    time.Time
	expiry   *time.Timer
	// deposited is when the holder was last told, and undeposited why that failed.
	deposited   time.Time
	undeposited error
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

// acquire takes over the caller's lease of key, or starts one with what create makes.
func (ls *leases[K, R]) acquire(ctx context.Context, key K, term *durationpb.Duration, create func() (R, error)) (*tenure[K, R], error) {
	duration := term.AsDuration()
	if duration < shortestLease || duration > longestLease {
		return nil, status.Errorf(codes.InvalidArgument, "a lease is %s to %s, not %s", shortestLease, longestLease, duration)
	}
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.stopped {
		return nil, errStopping
	}
	ls.endIfDue(key)
	l, retained := ls.held[key]
	caller := endpoint.OwnerOf(ctx)
	if retained {
		if err := l.owner.Admit(caller, "this multicast state"); err != nil {
			return nil, err
		}
		l.evict(errTakenOver)
	} else {
		r, err := create()
		if err != nil {
			return nil, status.Error(codes.FailedPrecondition, err.Error())
		}
		l = ls.add(key, r, rand.Uint64(), duration)
	}
	t := &tenure[K, R]{owner: ls, key: key, lease: l, duration: duration, retained: retained}
	t.Context, l.evict = context.WithCancelCause(ctx)
	l.owner = caller
	l.renew(duration)
	ls.deposit(l)
	return t, nil
}

// adopt carries on with a lease that the holder has kept.
func (ls *leases[K, R]) adopt(key K, r R, id uint64, owner endpoint.Owner, term time.Duration) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.add(key, r, id, term).owner = owner
	ls.log.Info("adopted a multicast lease of an earlier agent", "of", key)
}

func (ls *leases[K, R]) add(key K, r R, id uint64, term time.Duration) *lease[R] {
	if ls.held == nil {
		ls.held = make(map[K]*lease[R])
	}
	l := &lease[R]{resource: r, id: id, until: time.Now().Add(term), evict: func(error) {}}
	l.expiry = time.AfterFunc(term, func() {
		ls.mu.Lock()
		defer ls.mu.Unlock()
		ls.endIfDue(key)
	})
	ls.held[key] = l
	return l
}

func (l *lease[R]) renew(term time.Duration) {
	l.until = time.Now().Add(term)
	l.expiry.Reset(term)
}

// deposit tells the holder of a lease as it is now. The caller holds the lock.
func (ls *leases[K, R]) deposit(l *lease[R]) {
	r := l.resource.save()
	r.ID, r.Owner = l.id, l.owner
	err := ls.holder.deposit(r, time.Until(l.until))
	if err != nil && l.undeposited == nil {
		ls.log.Warn("multicast state will not outlive this agent", "error", err)
	}
	l.deposited, l.undeposited = time.Now(), err
}

// endIfDue also comes before each renewal: if the agent was frozen, the holder
// may have ended a lease whose timer has yet to fire.
func (ls *leases[K, R]) endIfDue(key K) {
	if l := ls.held[key]; l != nil && !time.Now().Before(l.until) {
		ls.log.Warn("a multicast lease ran out, so its state is removed", "of", key)
		ls.end(key)
	}
}

// end removes a lease and its resource. The caller holds the lock.
func (ls *leases[K, R]) end(key K) {
	l := ls.held[key]
	delete(ls.held, key)
	l.expiry.Stop()
	if err := l.resource.close(); err != nil {
		ls.log.Error("multicast state is left behind", "of", key, "error", err)
	}
	ls.holder.drop(l.id)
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

// stop ends every lease, for good. With handOver, it leaves to the holder those that it can.
func (ls *leases[K, R]) stop(handOver bool) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.stopped = true
	for key, l := range ls.held {
		if handOver {
			ls.deposit(l)
		}
		if !handOver || l.undeposited != nil {
			ls.end(key)
			continue
		}
		delete(ls.held, key)
		l.expiry.Stop()
		l.evict(errStopping)
	}
}

// use renews the lease and calls f with its resource, unless the tenure is over.
func (t *tenure[K, R]) use(f func(R) error) error {
	t.owner.mu.Lock()
	defer t.owner.mu.Unlock()
	t.owner.endIfDue(t.key)
	if err := context.Cause(t); err != nil {
		return err
	}
	if t.lease.renew(t.duration); time.Since(t.lease.deposited) >= depositInterval {
		t.deposit()
	}
	return f(t.lease.resource)
}

// deposit may be called from within use.
func (t *tenure[K, R]) deposit() { t.owner.deposit(t.lease) }

func (t *tenure[K, R]) release() error {
	return t.use(func(R) error {
		t.owner.end(t.key)
		return nil
	})
}

func (t *tenure[K, R]) describe() *hostv1.McastLease {
	return &hostv1.McastLease{Retained: t.retained, Epoch: uint32(t.lease.id)}
}
