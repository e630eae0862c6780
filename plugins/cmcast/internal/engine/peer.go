package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
)

// leastStaleTime outlasts the longest pim-resync-time.
const leastStaleTime = 6 * time.Minute

// A peer is a configured BGP peer, whether or not it can have a session.
type peer struct {
	config.Peer
	inbox  bgp.Inbox
	outbox *bgp.Outbox
	// local is our address in the latest session.
	local netip.Addr
	// obstacle is why no session is tried, or "".
	obstacle string
}

func (p *peer) id() bgp.PeerID { return p.Session.ID }

func (e *Engine) reconcilePeers() {
	peers := make(map[bgp.PeerID]*peer, len(e.config.Peers))
	for _, c := range e.config.Peers {
		p := e.peers[c.Session.ID]
		if p == nil || p.IsCore() != c.IsCore() {
			if p = (&peer{outbox: &bgp.Outbox{}}); c.IsCore() {
				p.outbox = e.core
			}
		}
		p.Peer, p.obstacle = c, e.obstacle(&c)
		p.inbox.Limit, p.inbox.StaleTime = c.RouteLimit, max(leastStaleTime, 2*e.config.RestartTime)
		peers[c.Session.ID] = p
	}
	for id, p := range e.peers {
		if peers[id] != p {
			e.route(p, p.inbox.Clear())
		}
	}
	e.peers = peers
}

// obstacle also keeps a peer of one VRF off a link of another.
func (e *Engine) obstacle(p *config.Peer) string {
	link := e.links[p.Interface]
	switch _, exists := e.vrfIndex(p.VRF); {
	case e.links == nil:
		return "the host agent has not been reached"
	case p.IsCore():
	case !exists:
		return "there is no VRF " + p.VRF
	case link == nil:
		return "there is no interface " + p.Interface
	case link.GetVrf() != config.Device(p.VRF):
		return fmt.Sprintf("interface %s is not in VRF %s", p.Interface, p.VRF)
	case !link.GetUp():
		return fmt.Sprintf("interface %s is down", p.Interface)
	}
	return ""
}

func (e *Engine) reconcileSpeaker(now time.Time) {
	c := bgp.Config{Local: e.config.Local, Port: e.config.Port, ListenAddress: e.config.ListenAddress}
	for id, p := range e.peers {
		if p.obstacle != "" {
			if e.speaker.Abandon(id) {
				e.log.Info("BGP session is down", "peer", id.String(), "why", p.obstacle)
				e.dropRoutes(now, p)
			}
		} else if e.startup.begun() {
			session := p.Session
			session.DeviceIndex, _ = e.vrfIndex(p.VRF)
			session.Outbox, session.Preserved = p.outbox, e.startup.restarting
			c.Peers = append(c.Peers, session)
		}
	}
	var ended []bgp.PeerID
	ended, e.listenErr = e.speaker.Configure(c)
	for _, id := range ended {
		if p := e.peers[id]; p != nil {
			e.dropRoutes(now, p)
		}
	}
}

// dropRoutes stands in for the Down of a session that we ended.
func (e *Engine) dropRoutes(now time.Time, p *peer) {
	changes, _ := p.inbox.Handle(now, bgp.Event{Down: &bgp.Down{}})
	e.route(p, changes)
}

func (e *Engine) handle(now time.Time, event bgp.Event) {
	p := e.peers[event.Peer]
	changes, err := p.inbox.Handle(now, event)
	e.route(p, changes)
	if errors.Is(err, bgp.ErrRouteLimit) {
		e.speaker.RefuseRoutes(p.id(), p.RouteLimit)
	}
	if event.Up != nil && !p.IsCore() && event.Up.LocalAddress != p.local {
		// Which of the peer's routes name us has changed.
		if p.local = event.Up.LocalAddress; e.config.Role == config.PE {
			e.reconcileProviders()
		} else {
			e.route(p, p.replay())
		}
	}
}

// replay returns the peer's routes as if they were new.
func (p *peer) replay() (changes []bgp.Change) {
	for key, route := range p.inbox.All() {
		changes = append(changes, bgp.Change{Key: key, New: route.Attrs})
	}
	return changes
}

// route hands a peer's changes to the state machines that they may concern.
func (e *Engine) route(p *peer, changes []bgp.Change) {
	provider := e.providers[p.VRF]
	for _, change := range changes {
		switch {
		case p.IsCore():
			for _, provider := range e.providers {
				provider.machine.FromCore(change)
			}
		case provider != nil:
			provider.machine.FromCE(p.id().Address, change)
		default:
			if edge := e.edges[edgeKey{p.id(), change.Family.AFI}]; edge != nil {
				edge.machine.FromPE(p.local, change)
			}
		}
	}
}
