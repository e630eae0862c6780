package bgp

import (
	"slices"
	"sync"

	"github.com/pillion-net/pillion/internal/wait"
)

// A Stage says how much of a RIBOut may be sent, as a restart proceeds
// (RFC 4724 §4.1).
type Stage uint8

// The stages.
const (
	// Complete sends the routes, then End-of-RIB.
	Complete Stage = iota
	// Partial sends the routes, but more are to come.
	Partial
	// Held sends nothing.
	Held
)

// A RIBOut is an Adj-RIB-Out. Changing it never waits for a peer: each session
// remembers only which routes it has yet to send. The zero RIBOut is empty and
// Complete, and is safe for concurrent use.
type RIBOut struct {
	mu     sync.Mutex
	stage  Stage
	routes table
	queues []*sendQueue
}

// A sendQueue is what one session has yet to send from a RIBOut.
type sendQueue struct {
	families []Family
	wake     chan struct{}
	dirty    table    // has nil for a withdrawal
	resend   []Family // are to be sent whole
	ended    bool     // End-of-RIB was taken
}

// Apply announces and withdraws routes, in one step. Until the RIBOut is
// Complete it withdraws even routes that it does not hold, as the peer may
// have them from before a restart.
func (o *RIBOut) Apply(routes []Route) {
	if len(routes) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, r := range routes {
		if r.Attrs.Equal(o.routes.get(r.Key)) && (r.Attrs != nil || o.stage == Complete) {
			continue
		}
		if r.Attrs == nil {
			o.routes.delete(r.Key)
		} else {
			o.routes.set(r.Key, r.Attrs)
		}
		for _, q := range o.queues {
			if slices.Contains(q.families, r.Family) {
				q.dirty.set(r.Key, r.Attrs)
			}
		}
	}
	o.signal()
}

func (o *RIBOut) signal() {
	for _, q := range o.queues {
		wait.Signal(q.wake)
	}
}

// SetStage moves the RIBOut to a stage.
func (o *RIBOut) SetStage(s Stage) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stage = s
	o.signal()
}

// Stage returns the RIBOut's stage.
func (o *RIBOut) Stage() Stage {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.stage
}

// Len returns the number of routes.
func (o *RIBOut) Len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.routes.len()
}

// Routes returns the routes, in no order.
func (o *RIBOut) Routes() []Route {
	o.mu.Lock()
	defer o.mu.Unlock()
	routes := make([]Route, 0, o.routes.len())
	for k, attrs := range o.routes.all {
		routes = append(routes, Route{k, attrs})
	}
	return routes
}

func (o *RIBOut) attach(families []Family) *sendQueue {
	q := &sendQueue{families: families, wake: make(chan struct{}, 1), resend: slices.Clone(families)}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queues = append(o.queues, q)
	wait.Signal(q.wake)
	return q
}

func (o *RIBOut) detach(q *sendQueue) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queues = slices.DeleteFunc(o.queues, func(other *sendQueue) bool { return other == q })
}

// resend answers a ROUTE-REFRESH (RFC 2918 §4). Any number of them cost one walk.
func (o *RIBOut) resend(q *sendQueue, family Family) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if slices.Contains(q.families, family) && !slices.Contains(q.resend, family) {
		q.resend = append(q.resend, family)
		wait.Signal(q.wake)
	}
}

// take returns what q has yet to send, and whether End-of-RIB follows it.
func (o *RIBOut) take(q *sendQueue) (routes []Route, end bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.stage == Held {
		return nil, false
	}
	routes = make([]Route, 0, q.dirty.len())
	for k, attrs := range q.dirty.all {
		if attrs == nil || !slices.Contains(q.resend, k.Family) {
			routes = append(routes, Route{k, attrs})
		}
	}
	if len(q.resend) > 0 {
		for k, attrs := range o.routes.all {
			if slices.Contains(q.resend, k.Family) {
				routes = append(routes, Route{k, attrs})
			}
		}
	}
	q.dirty, q.resend = nil, nil
	end = o.stage == Complete && !q.ended
	q.ended = q.ended || end
	return routes, end
}
