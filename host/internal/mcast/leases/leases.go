// Package leases ties multicast state to a lease, which a plugin renews over a gRPC stream.
// A lease outlives its stream, and through the holder it outlives the agent too.
//
// Package mcast calls it on each stream's goroutine, and a timer's goroutine ends a lease that
// runs out. One lock covers a [Set] and its resources, so any call may wait for the kernel or the holder.
package leases

import (
	"context"
	"io"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/mcast/holder"
	"github.com/pillion-net/pillion/internal/endpoint"
)

const (
	minTerm, maxTerm = time.Second, 2 * time.Hour
	// checkpointInterval is how often, at most, the holder is told of a renewal alone.
	checkpointInterval = time.Second
)

var (
	errTakenOver = status.Error(codes.Aborted, "another stream took over the lease")
	errStopping  = status.Error(codes.Unavailable, "the host agent is stopping")
	errEnded     = status.Error(codes.Aborted, "the lease has ended")
)

// A Holder keeps leases while the agent is away.
type Holder interface {
	// Hold is called for a new lease, a changed one, and now and then for a renewed one.
	Hold(r holder.Record, term time.Duration) error
	// Drop is called when a lease has ended.
	Drop(id uint64)
}

// A Set has the leases on one kind of resource, by key. Closing a resource removes it from the kernel.
type Set[K comparable, R io.Closer] struct {
	Log    *slog.Logger
	Holder Holder
	// Save describes a resource for the holder.
	Save func(R) holder.Record

	mu      sync.Mutex
	held    map[K]*lease[R]
	stopped bool
}

type lease[R io.Closer] struct {
	resource R
	id       uint64
	owner    endpoint.Owner
	until    time.Time
	expiry   *time.Timer
	// checkpointAt is when the holder was last told, and checkpointErr why that failed.
	checkpointAt  time.Time
	checkpointErr error
	// cancelHandle ends the Handle that was acquired last.
	cancelHandle context.CancelCauseFunc
}

// A Handle is one stream's access to a lease. Its context ends with the stream,
// with the lease, or when another stream takes over.
type Handle[K comparable, R io.Closer] struct {
	context.Context
	set      *Set[K, R]
	key      K
	lease    *lease[R]
	duration time.Duration
	// Resource is for what is safe without the lock. All else goes through Use.
	Resource R
	// Lease is what the stream is told first.
	Lease *hostv1.McastLease
}

// Acquire takes over the caller's lease of key, or starts one with what create makes.
func (s *Set[K, R]) Acquire(ctx context.Context, key K, term *durationpb.Duration, create func() (R, error)) (*Handle[K, R], error) {
	duration := term.AsDuration()
	if duration < minTerm || duration > maxTerm {
		return nil, status.Errorf(codes.InvalidArgument, "a lease is %s to %s, not %s", minTerm, maxTerm, duration)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return nil, errStopping
	}
	s.endIfDue(key)
	l, retained := s.held[key]
	caller := endpoint.OwnerOf(ctx)
	if retained {
		if err := l.owner.Admit(caller, "this multicast state"); err != nil {
			return nil, err
		}
		l.cancelHandle(errTakenOver)
	} else {
		r, err := create()
		if err != nil {
			return nil, status.Error(codes.FailedPrecondition, err.Error())
		}
		l = s.add(key, r, rand.Uint64(), duration)
	}
	h := &Handle[K, R]{set: s, key: key, lease: l, duration: duration, Resource: l.resource}
	h.Lease = &hostv1.McastLease{Retained: retained, Epoch: uint32(l.id)}
	h.Context, l.cancelHandle = context.WithCancelCause(ctx)
	l.owner = caller
	l.renew(duration)
	s.checkpoint(l)
	return h, nil
}

// Adopt carries on with a lease that the holder has kept.
func (s *Set[K, R]) Adopt(key K, r R, id uint64, owner endpoint.Owner, term time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.add(key, r, id, term).owner = owner
	s.Log.Info("adopted a multicast lease of an earlier agent", "of", key)
}

func (s *Set[K, R]) add(key K, r R, id uint64, term time.Duration) *lease[R] {
	if s.held == nil {
		s.held = make(map[K]*lease[R])
	}
	l := &lease[R]{resource: r, id: id, until: time.Now().Add(term), cancelHandle: func(error) {}}
	l.expiry = time.AfterFunc(term, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.endIfDue(key)
	})
	s.held[key] = l
	return l
}

func (l *lease[R]) renew(term time.Duration) {
	l.until = time.Now().Add(term)
	l.expiry.Reset(term)
}

// checkpoint tells the holder of a lease as it is now. The caller has the lock.
func (s *Set[K, R]) checkpoint(l *lease[R]) {
	r := s.Save(l.resource)
	r.ID, r.Owner = l.id, l.owner
	err := s.Holder.Hold(r, time.Until(l.until))
	if err != nil && l.checkpointErr == nil {
		s.Log.Warn("multicast state will not outlive this agent", "error", err)
	}
	l.checkpointAt, l.checkpointErr = time.Now(), err
}

// endIfDue also comes before each renewal: if the agent was frozen, the holder
// may have ended a lease whose timer has yet to fire.
func (s *Set[K, R]) endIfDue(key K) {
	if l := s.held[key]; l != nil && !time.Now().Before(l.until) {
		s.Log.Warn("a multicast lease ran out, so its state is removed", "of", key)
		s.end(key)
	}
}

// end removes a lease and its resource. The caller holds the lock.
func (s *Set[K, R]) end(key K) {
	l := s.held[key]
	delete(s.held, key)
	l.expiry.Stop()
	if err := l.resource.Close(); err != nil {
		s.Log.Error("multicast state is left behind", "of", key, "error", err)
	}
	s.Holder.Drop(l.id)
	l.cancelHandle(errEnded)
}

// EndWhere ends the leases whose keys match.
func (s *Set[K, R]) EndWhere(match func(K) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key := range s.held {
		if match(key) {
			s.end(key)
		}
	}
}

// Stop ends every lease, for good. With handOver, it leaves to the holder those that it can.
func (s *Set[K, R]) Stop(handOver bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for key, l := range s.held {
		if handOver {
			s.checkpoint(l)
		}
		if !handOver || l.checkpointErr != nil {
			s.end(key)
			continue
		}
		delete(s.held, key)
		l.expiry.Stop()
		l.cancelHandle(errStopping)
	}
}

// Use renews the lease and calls f with its resource, unless the Handle has ended.
func (h *Handle[K, R]) Use(f func(R) error) error {
	h.set.mu.Lock()
	defer h.set.mu.Unlock()
	h.set.endIfDue(h.key)
	if err := context.Cause(h); err != nil {
		return err
	}
	h.lease.renew(h.duration)
	if time.Since(h.lease.checkpointAt) >= checkpointInterval {
		h.Checkpoint()
	}
	return f(h.lease.resource)
}

// Checkpoint tells the holder of a change. Call it only from within Use.
func (h *Handle[K, R]) Checkpoint() { h.set.checkpoint(h.lease) }

// Release ends the lease.
func (h *Handle[K, R]) Release() error {
	return h.Use(func(R) error {
		h.set.end(h.key)
		return nil
	})
}
