// Package engine connects the BGP speaker and the host API to the state machines
// of packages ce, pe and reflector. The SDK calls Setup.
//
// The goroutine of run owns all state. Configuration, gRPC handlers and the host's
// streams reach it through call, which blocks until it is free. That goroutine blocks
// only to end a BGP session (notifyTimeout in bgp) or a host stream (closeTimeout).
package engine

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/reflector"
	"github.com/pillion-net/pillion/sdk/hostclient"
)

const (
	tickInterval = time.Second
	// publishShare keeps the reports on hundreds of peers to a tenth of the engine's time.
	publishShare = 10
	// eventBatch is how many BGP events may share a flush.
	eventBatch = 32
)

var errStopped = errors.New("cmcast is stopping")

// An Engine is the running plugin.
type Engine struct {
	log       *slog.Logger
	linkAPI   hostv1.LinkServiceClient
	ribAPI    hostv1.RibServiceClient
	multicast hostv1.MulticastServiceClient
	publisher *publisher

	calls   chan func()
	stopped chan struct{}

	config config.Config
	// links is nil until the host has listed them.
	links   map[string]*hostv1.Link
	hostErr error
	// reconcileDue says that an input of reconcile has changed.
	reconcileDue bool

	speaker   *bgp.Speaker
	listenErr error
	peers     map[bgp.PeerID]*peer
	core      *bgp.RIBOut
	// memberships are the route targets that the core is asked for.
	memberships map[bgp.Key]bool
	vrfs        map[string]*peVRF
	importers   importerIndex
	// reflector is nil in the other roles. reflected is its output since the last flush.
	reflector reflector.RIB
	reflected []bgp.Route
	pimLinks  map[pimLinkKey]*pimLink
	startup   startup
}

// call runs f in the engine's goroutine, after a flush. If it returns an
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

// configure puts a configuration into effect, disturbing only what it changes.
func (e *Engine) configure(ctx context.Context, c config.Config) error {
	return e.call(ctx, func() {
		if c.Role != e.config.Role {
			e.config = config.Config{}
			e.reconcile(time.Now())
			e.startup, e.core, e.reflector, e.reflected = startup{}, &bgp.RIBOut{}, nil, nil
			if c.Role == config.Reflector {
				e.reflector, e.core = reflector.RIB{}, bgp.NewReflectorRIBOut()
			}
		}
		e.config = c
		e.reconcile(time.Now())
		e.flush(time.Now())
		e.publisher.publish(e.report(time.Now()))
	})
}

// watchLinks follows the host's links until ctx ends.
func (e *Engine) watchLinks(ctx context.Context) error {
	return hostclient.Watch[hostv1.WatchLinksResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.WatchLinksResponse], error) {
			return e.linkAPI.WatchLinks(ctx, &hostv1.WatchLinksRequest{})
		},
		Message: func(m *hostv1.WatchLinksResponse) {
			links := make(map[string]*hostv1.Link, len(m.GetLinks()))
			for _, link := range m.GetLinks() {
				links[link.GetName()] = link
			}
			_ = e.call(ctx, func() { e.links, e.hostErr, e.reconcileDue = links, nil, e.reconcileDue || e.affectedBy(links) })
		},
		// The last list is kept, so that sessions survive the host's restart.
		Lost: func(err error) { _ = e.call(ctx, func() { e.hostErr = err }) },
	}.Run(ctx)
}

// affectedBy reports whether a new list differs in a link that the configuration
// names. Most changes are of our own tunnels.
func (e *Engine) affectedBy(links map[string]*hostv1.Link) bool {
	differs := func(name string) bool { return !proto.Equal(e.links[name], links[name]) }
	return e.links == nil || slices.ContainsFunc(e.config.VRFs, func(v config.VRF) bool { return differs(v.Name) }) ||
		slices.ContainsFunc(e.config.Peers, func(p config.Peer) bool { return differs(p.Interface) })
}

// run runs the engine until ctx ends. With graceful restart on, it then leaves
// forwarding and the peers' routes in place for its successor.
func (e *Engine) run(ctx context.Context) error {
	defer e.shutDown()
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	backlog := time.NewTimer(0)
	defer backlog.Stop()
	var nextPublish time.Time
	for {
		publishDue := false
		select {
		case <-ctx.Done():
			return nil
		case f := <-e.calls:
			f()
		case event := <-e.speaker.Events():
			publishDue = e.handleEvents(event)
		case <-backlog.C:
		case <-ticker.C:
			e.tick(time.Now())
			publishDue, e.reconcileDue = true, e.reconcileDue || e.listenErr != nil
		}
		now := time.Now()
		if e.reconcileDue {
			e.reconcile(now)
		}
		if due := e.flush(now); !due.IsZero() {
			backlog.Reset(due.Sub(now))
		}
		if began := time.Now(); publishDue && began.After(nextPublish) {
			e.publisher.publish(e.report(now))
			nextPublish = began.Add(publishShare * min(time.Since(began), tickInterval))
		}
	}
}

// handleEvents takes an event and those that are ready behind it, and reports whether a session came or went.
func (e *Engine) handleEvents(event bgp.Event) (changed bool) {
	for n := 1; ; n++ {
		e.handle(time.Now(), event)
		changed = changed || event.Update == nil
		if n == eventBatch {
			return changed
		}
		select {
		case event = <-e.speaker.Events():
		default:
			return changed
		}
	}
}

func (e *Engine) tick(now time.Time) {
	for _, p := range e.peers {
		e.deliver(p, p.ribIn.Tick(now))
		e.noteSession(p)
	}
	for _, p := range e.vrfs {
		p.machine.Tick(now)
		if p.machine.HasRoomAgain() {
			p.reset(p.config)
		}
	}
}

// reconcile makes what runs match the configuration and the links.
func (e *Engine) reconcile(now time.Time) {
	e.reconcileDue = false
	e.reconcilePeers()
	e.reconcileVRFs()
	e.reconcileMemberships()
	e.reconcilePIMLinks()
	e.begin(now)
	e.reconcileSpeaker(now)
}

// flush dispatches the state machines' output. It returns when they next have
// more, or the zero time.
func (e *Engine) flush(now time.Time) time.Time {
	e.core.Apply(e.reflected)
	e.reflected = nil
	e.flushVRFs(now)
	e.converge(now)
	return e.flushPIMLinks(now)
}

func (e *Engine) shutDown() {
	close(e.stopped)
	if e.config.RestartTime == 0 {
		e.config = config.Config{}
		e.reconcile(time.Now())
	}
	e.speaker.Close(true)
	for _, p := range e.vrfs {
		p.table.stop(nil)
		p.tracker.stop(nil)
	}
	for _, l := range e.pimLinks {
		l.stream.stop(nil)
	}
}

// leaseTime is how long the host keeps our state without a renewal.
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
