// Package engine runs cmcast: it connects the BGP speaker and the host API to
// the CE's or the PE's state machines. One goroutine owns all of their state,
// and waits for a peer or for the host only briefly, to take leave of them.
package engine

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"google.golang.org/grpc"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/sdk/hostclient"
)

const tickInterval = time.Second

var errStopped = errors.New("cmcast is stopping")

// An Engine is the running plugin. Its exported methods may be called from any goroutine.
type Engine struct {
	log       *slog.Logger
	linkAPI   hostv1.LinkServiceClient
	ribAPI    hostv1.RibServiceClient
	multicast hostv1.MulticastServiceClient
	publish   func(Report)

	calls   chan func()
	stopped chan struct{}

	config config.Config
	// links is nil until the host has listed them.
	links   map[string]*hostv1.Link
	hostErr error
	// stale says that reconcile has something new to look at.
	stale bool

	speaker   *bgp.Speaker
	listenErr error
	peers     map[bgp.PeerID]*peer
	core      *bgp.Outbox
	providers map[string]*provider
	edges     map[edgeKey]*edge
	startup   startup
}

// New returns an Engine that is not enabled. publish is told of the state,
// from the goroutine of Run, about once a second and when it changes much.
func New(host grpc.ClientConnInterface, log *slog.Logger, publish func(Report)) *Engine {
	return &Engine{
		log: log, publish: publish,
		linkAPI: hostv1.NewLinkServiceClient(host), ribAPI: hostv1.NewRibServiceClient(host), multicast: hostv1.NewMulticastServiceClient(host),
		calls: make(chan func()), stopped: make(chan struct{}),
		speaker: bgp.NewSpeaker(log), core: &bgp.Outbox{},
		peers: map[bgp.PeerID]*peer{}, providers: map[string]*provider{}, edges: map[edgeKey]*edge{},
	}
}

// call runs f in the engine's goroutine, where all is flushed. If it returns an
// error, f has not run.
func (e *Engine) call(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case e.calls <- func() { f(); close(done) }:
		<-done
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-e.stopped:
		return errStopped
	}
}

// Ping returns once the engine has shown that it is alive.
func (e *Engine) Ping(ctx context.Context) error { return e.call(ctx, func() {}) }

// Configure puts a configuration into effect, disturbing only what it changes.
func (e *Engine) Configure(ctx context.Context, c config.Config) error {
	return e.call(ctx, func() {
		if c.Role != e.config.Role {
			e.config = config.Config{}
			e.reconcile(time.Now())
			e.startup, e.core = startup{}, &bgp.Outbox{}
		}
		e.config = c
		e.reconcile(time.Now())
		e.flush(time.Now())
		e.publish(e.report(time.Now()))
	})
}

// WatchLinks follows the host's links until ctx ends.
func (e *Engine) WatchLinks(ctx context.Context) error {
	return hostclient.Watch[hostv1.WatchLinksResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.WatchLinksResponse], error) {
			return e.linkAPI.WatchLinks(ctx, &hostv1.WatchLinksRequest{})
		},
		Message: func(m *hostv1.WatchLinksResponse) {
			links := make(map[string]*hostv1.Link, len(m.GetLinks()))
			for _, link := range m.GetLinks() {
				links[link.GetName()] = link
			}
			_ = e.call(ctx, func() { e.links, e.hostErr, e.stale = links, nil, true })
		},
		// The last list stands, so that sessions ride out the host's restart.
		Lost: func(err error) { _ = e.call(ctx, func() { e.hostErr = err }) },
	}.Run(ctx)
}

// Run runs the engine until ctx ends. With graceful restart on, it then leaves
// forwarding and the peers' routes in place for its successor.
func (e *Engine) Run(ctx context.Context) error {
	defer e.shutDown()
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	backlog := time.NewTimer(0)
	defer backlog.Stop()
	for {
		news := false
		select {
		case <-ctx.Done():
			return nil
		case f := <-e.calls:
			f()
		case event := <-e.speaker.Events():
			e.handle(time.Now(), event)
			news = event.Update == nil
		case <-backlog.C:
		case <-ticker.C:
			for _, p := range e.peers {
				e.route(p, p.inbox.Tick(time.Now()))
			}
			for _, p := range e.providers {
				if p.machine.HasRoomAgain() {
					p.reset(p.config)
				}
			}
			news, e.stale = true, e.stale || e.listenErr != nil
		}
		now := time.Now()
		if e.stale {
			e.reconcile(now)
		}
		if due := e.flush(now); !due.IsZero() {
			backlog.Reset(due.Sub(now))
		}
		if news {
			e.publish(e.report(now))
		}
	}
}

// reconcile makes what runs match the configuration and the links.
func (e *Engine) reconcile(now time.Time) {
	e.stale = false
	e.reconcilePeers()
	e.reconcileProviders()
	e.reconcileEdges()
	e.begin(now)
	e.reconcileSpeaker(now)
}

// flush passes on what the state machines have to say. It returns when they
// next have more, or the zero time.
func (e *Engine) flush(now time.Time) time.Time {
	e.flushProviders()
	e.converge(now)
	return e.flushEdges(now)
}

func (e *Engine) shutDown() {
	close(e.stopped)
	if e.config.RestartTime == 0 {
		e.config = config.Config{}
		e.reconcile(time.Now())
	}
	e.speaker.Close(true)
	for _, p := range e.providers {
		p.table.stop(nil)
		p.tracker.stop(nil)
	}
	for _, edge := range e.edges {
		edge.stream.stop(nil)
	}
}

// leaseTime is how long the host keeps our state without a word from us.
func (e *Engine) leaseTime() time.Duration {
	const shortest = 3 * renewInterval
	return max(e.config.RestartTime+renewInterval, shortest)
}

// vrfIndex returns the index of a VRF's device, and whether the VRF exists.
func (e *Engine) vrfIndex(name string) (int, bool) {
	if config.Device(name) == "" {
		return 0, e.links != nil
	}
	return int(e.links[name].GetIndex()), e.links[name].GetIsVrf()
}
