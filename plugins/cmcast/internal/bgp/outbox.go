package bgp

import (
	"slices"
	"sync"
)

// A Stage says how much of an Outbox may be sent, as a restart proceeds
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

// An Outbox is an Adj-RIB-Out. Changing it never waits for a peer: each session
// remembers only which routes it has yet to send. The zero Outbox is empty and
// Complete, and is safe for concurrent use.
type Outbox struct {
	mu     sync.Mutex
	stage  Stage
	routes table
	feeds  []*feed
}

// A feed is one session's place in an Outbox.
type feed struct {
	families []Family
	wake     chan struct{}
	dirty    table    // has nil for a withdrawal
	again    []Family // are to be sent whole
	ended    bool     // End-of-RIB was taken
}

func (f *feed) mark(r Route) {
	if slices.Contains(f.families, r.Family) {
		f.dirty.set(r.Key, r.Attrs)
	}
}

func (f *feed) signal() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// Apply announces and withdraws routes, in one step. Until the Outbox is
// Complete it withdraws even routes that it does not hold, as the peer may
// have them from before a restart.
func (o *Outbox) Apply(routes []Route) {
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
		for _, f := range o.feeds {
			f.mark(r)
		}
	}
	o.signal()
}

func (o *Outbox) signal() {
	for _, f := range o.feeds {
		f.signal()
	}
}

// SetStage moves the Outbox to a stage.
func (o *Outbox) SetStage(s Stage) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stage = s
	o.signal()
}

// Stage returns the Outbox's stage.
func (o *Outbox) Stage() Stage {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.stage
}

// Len returns the number of routes.
func (o *Outbox) Len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.routes.len()
}

// Routes returns the routes, in no order.
func (o *Outbox) Routes() []Route {
	o.mu.Lock()
	defer o.mu.Unlock()
	routes := make([]Route, 0, o.routes.len())
	for k, attrs := range o.routes.all {
		routes = append(routes, Route{k, attrs})
	}
	return routes
}

func (o *Outbox) attach(families []Family) *feed {
	f := &feed{families: families, wake: make(chan struct{}, 1), again: slices.Clone(families)}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.feeds = append(o.feeds, f)
	f.signal()
	return f
}

func (o *Outbox) detach(f *feed) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.feeds = slices.DeleteFunc(o.feeds, func(other *feed) bool { return other == f })
}

// resend answers a ROUTE-REFRESH (RFC 2918 §4). Any number of them cost one walk.
func (o *Outbox) resend(f *feed, family Family) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if slices.Contains(f.families, family) && !slices.Contains(f.again, family) {
		f.again = append(f.again, family)
		f.signal()
	}
}

// take returns what f has yet to send, and whether End-of-RIB follows it.
func (o *Outbox) take(f *feed) (routes []Route, end bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.stage == Held {
		return nil, false
	}
	routes = make([]Route, 0, f.dirty.len())
	for k, attrs := range f.dirty.all {
		if attrs == nil || !slices.Contains(f.again, k.Family) {
			routes = append(routes, Route{k, attrs})
		}
	}
	if len(f.again) > 0 {
		for k, attrs := range o.routes.all {
			if slices.Contains(f.again, k.Family) {
				routes = append(routes, Route{k, attrs})
			}
		}
	}
	f.dirty, f.again = nil, nil
	end = o.stage == Complete && !f.ended
	f.ended = f.ended || end
	return routes, end
}
