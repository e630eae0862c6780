package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// minStaleTime outlasts the longest pim-resync-time.
const minStaleTime = 6 * time.Minute

// A peer is a configured BGP peer, whether or not it can have a session.
type peer struct {
	config.Peer
	ribIn  bgp.RIBIn
	ribOut *bgp.RIBOut
	// local is our address in the latest session.
	local netip.Addr
	// idleReason is why no session is tried, or "".
	idleReason string
}

func (p *peer) id() bgp.PeerID { return p.Session.ID }

func (e *Engine) reconcilePeers() {
	peers := make(map[bgp.PeerID]*peer, len(e.config.Peers))
	for _, c := range e.config.Peers {
		p := e.peers[c.Session.ID]
		if p == nil || p.IsCore() != c.IsCore() {
			p = &peer{ribOut: &bgp.RIBOut{}}
			if c.IsCore() {
				p.ribOut = e.core
			}
		}
		p.Peer, p.idleReason = c, e.idleReason(&c)
		p.ribIn.Limit, p.ribIn.StaleTime = c.RouteLimit, max(minStaleTime, 2*e.config.RestartTime)
		peers[c.Session.ID] = p
	}
	for id, p := range e.peers {
		if peers[id] != p {
			e.deliver(p, p.ribIn.Clear())
		}
	}
	e.peers = peers
}

// idleReason returns why a peer can have no session. It also keeps a peer of one VRF off a link of another.
func (e *Engine) idleReason(p *config.Peer) string {
	link := e.links[p.Interface]
	switch _, exists := e.vrfIndex(p.VRF); {
	case e.config.Role == config.Reflector:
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

// reconcileSpeaker makes up a Down for each session that it ends, as the speaker sends none.
func (e *Engine) reconcileSpeaker(now time.Time) {
	c := bgp.Config{Local: e.config.Local, Port: e.config.Port, ListenAddress: e.config.ListenAddress}
	for id, p := range e.peers {
		if p.idleReason != "" {
			if e.speaker.Abandon(id) {
				e.log.Info("BGP session is down", "peer", id.String(), "why", p.idleReason)
				e.handle(now, bgp.Event{Peer: id, Down: &bgp.Down{}})
			}
		} else if e.startup.begun() {
			session := p.Session
			session.DeviceIndex, _ = e.vrfIndex(p.VRF)
			session.RIBOut, session.Preserved = p.ribOut, e.startup.restarting
			c.Peers = append(c.Peers, session)
		}
	}
	var ended []bgp.PeerID
	ended, e.listenErr = e.speaker.Configure(c)
	for _, id := range ended {
		if e.peers[id] != nil {
			e.handle(now, bgp.Event{Peer: id, Down: &bgp.Down{}})
		}
	}
}

func (e *Engine) handle(now time.Time, event bgp.Event) {
	p := e.peers[event.Peer]
	changes, err := p.ribIn.Handle(now, event)
	e.deliver(p, changes)
	if errors.Is(err, bgp.ErrRouteLimit) {
		e.speaker.RefuseRoutes(p.id(), p.RouteLimit)
	}
	if event.Up != nil && !p.IsCore() && event.Up.LocalAddress != p.local {
		// Which of the peer's routes name us has changed.
		changes := p.replay()
		for _, c := range changes {
			e.deliver(p, []bgp.Change{{Key: c.Key, Old: c.New}})
		}
		p.local = event.Up.LocalAddress
		e.deliver(p, changes)
	}
	if event.Update == nil {
		e.noteSession(p)
	}
}

// noteSession tells a PE's VRF whether a CE can be sent joins.
func (e *Engine) noteSession(p *peer) {
	vrf := e.vrfs[p.VRF]
	if vrf == nil {
		return
	}
	var served []mvpn.AFI
	for _, f := range p.Session.Families {
		if p.ribIn.Serves(f) {
			served = append(served, f.AFI)
		}
	}
	vrf.machine.SetServed(p.id().Address, served)
}

// replay returns the peer's routes as if they were new.
func (p *peer) replay() (changes []bgp.Change) {
	for route := range p.ribIn.All {
		changes = append(changes, bgp.Change{Key: route.Key, New: route.Attrs})
	}
	return changes
}

// deliver hands a peer's changes to the state machines that they may concern.
func (e *Engine) deliver(p *peer, changes []bgp.Change) {
	if e.reflector != nil {
		e.reflected = append(e.reflected, e.reflector.Update(changes)...)
		return
	}
	var importers []*peVRF
	vrf := e.vrfs[p.VRF]
	for _, change := range changes {
		switch {
		case p.IsCore():
			importers = e.importers.find(importers[:0], change)
			for _, vrf := range importers {
				vrf.machine.FromCore(change)
			}
		case vrf != nil:
			vrf.machine.FromCE(p.id().Address, p.local, change)
		default:
			if l := e.pimLinks[pimLinkKey{p.id(), change.Family.AFI}]; l != nil {
				l.machine.FromPE(p.local, change)
			}
		}
	}
}
