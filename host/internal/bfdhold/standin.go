package bfdhold

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/bfd"
)

const (
	// endWithin is how close to a daemon's end bfdd gives up a session because of it.
	// A session that it gives up at any other time was meant to go.
	endWithin = 5 * time.Second
	// rememberFor covers a listing that overtakes the packet with which bfdd gives a session up.
	rememberFor = 2 * time.Second
	// pollFor is how long bfdd gets to finish the Poll Sequence of a session that is Up again. It sends once a second until then.
	pollFor = 2 * time.Second
	// firstPort and ports are the range of source ports (RFC 5881 §4).
	firstPort, ports = 49152, 16384
)

// A listed is a single-hop session of bfdd's.
type listed struct {
	frr.BFDSession
	// index is that of its interface, or else of its VRF's device, or 0.
	index int
}

// onLink reports whether the session may be on the interface of that index, which is 0 if it is not known.
func (l listed) onLink(index int) bool { return l.Interface == "" || index == 0 || l.index == index }

// An upSession is one that bfdd has Up, or lately had.
type upSession struct {
	listed
	// gone is when a listing first lacked it, or zero.
	gone time.Time
}

// A peerID names a session by its far end, which stays the same through a restart of this one.
type peerID struct {
	address       netip.Addr
	discriminator uint32
}

// A held is a session that the agent keeps Up.
type held struct {
	listed
	port              uint16
	began, heard, due time.Time
	// ofEnd is set once a daemon's end explains why bfdd gave it up.
	ofEnd bool
	// offered is set while bfdd has a session to take it over, and upSince once bfdd has that Up.
	offered bool
	upSince time.Time
	// successor is bfdd's session, while that is kept Down for bgpd's sake.
	successor *listed
}

func (h *held) id() peerID { return peerID{h.Peer, h.Sent.YourDiscriminator} }

// A standIn keeps sessions Up in bfdd's place. It does no I/O: its methods queue the packets that take returns.
//
// It takes over a session that is Up when bfdd gives it up, or ends. It then sends Up with the session's
// discriminators and timers, and times the peer's packets (RFC 5880 §6.8.4). When bfdd has the session again, it
// moves to bfdd's new discriminator, and gives bfdd an Init in the peer's name, which takes bfdd straight to Up.
//
// bgpd registers its session anew when its peer connects, so none is handed back while a new bgpd is connecting.
type standIn struct {
	// restarting says that sessions may be held, and bgpConnecting that they stay so.
	restarting, bgpConnecting bool
	// lastEnd is when a daemon last ended, and anyEnded whether one has in this restart.
	lastEnd  time.Time
	anyEnded bool

	// up is by bfdd's discriminator.
	up   map[uint32]upSession
	held map[peerID]*held

	out         []linux.BFDPacket
	failures    uint64
	lastFailure string
}

func newStandIn() *standIn { return &standIn{up: map[uint32]upSession{}, held: map[peerID]*held{}} }

func (s *standIn) take() []linux.BFDPacket {
	out := s.out
	s.out = nil
	return out
}

// setRestarting says whether a restart is on. At its end, the peers learn of each session that bfdd does not have.
func (s *standIn) setRestarting(on bool) {
	s.restarting, s.anyEnded = on, s.anyEnded && on
	for _, h := range s.held {
		switch {
		case on:
		case h.successor != nil:
			s.signal(h, *h.successor, bfd.Init)
			delete(s.held, h.id())
		default:
			s.letGo(h, bfd.NeighborSignaledDown)
		}
	}
}

// daemonEnded takes the end of any routing daemon. With bfdd, all of its sessions go.
func (s *standIn) daemonEnded(now time.Time, name frr.Name) {
	s.lastEnd, s.anyEnded = now, s.restarting
	if name == frr.Bfdd {
		for _, u := range s.up {
			if u.gone.IsZero() && s.restarting {
				s.hold(now, u.listed)
			}
		}
		clear(s.up)
	}
	for _, h := range s.held {
		h.ofEnd = true
		if name == frr.Bfdd {
			h.offered, h.upSince, h.successor = false, time.Time{}, nil
		}
	}
}

func (s *standIn) hold(now time.Time, l listed) *held {
	h := &held{listed: l, began: now, heard: now, due: now, ofEnd: now.Sub(s.lastEnd) < endWithin, port: uint16(firstPort + rand.IntN(ports))} //nolint:gosec // It is no secret.
	if known := s.held[h.id()]; known != nil {
		return known
	}
	s.held[h.id()] = h
	return h
}

// letGo ends the holding of a session, and tells the peer unless bfdd has it Up.
func (s *standIn) letGo(h *held, why bfd.Diagnostic) {
	delete(s.held, h.id())
	if h.upSince.IsZero() || why == bfd.DetectionTimeExpired {
		down := h.packet()
		down.State, down.Diagnostic = bfd.Down, why
		s.out = append(s.out, down)
	}
}

// lose ends a held session that has failed. bfdd tells its daemons only of a fall from Up.
func (s *standIn) lose(h *held, how string, why bfd.Diagnostic) {
	s.fail(h.listed, how)
	s.letGo(h, why)
	if h.successor != nil {
		s.signal(h, *h.successor, bfd.Init)
		s.signal(h, *h.successor, bfd.Down)
	}
}

// signal gives a session of bfdd's a packet in the peer's name.
func (s *standIn) signal(h *held, to listed, state bfd.State) {
	p := linux.BFDPacket{Control: h.Received, Index: h.index, Source: h.Peer, Destination: h.Local, SourcePort: firstPort}
	p.State, p.Poll, p.Final, p.YourDiscriminator = state, false, false, to.Sent.MyDiscriminator
	s.out = append(s.out, p)
}

func (s *standIn) fail(l listed, how string) {
	delete(s.up, l.Sent.MyDiscriminator)
	s.failures++
	s.lastFailure = fmt.Sprintf("the BFD session with %s %s", l.Peer, how)
	if l.Interface != "" {
		s.lastFailure = fmt.Sprintf("the BFD session with %s on %s %s", l.Peer, l.Interface, how)
	}
}

// packet asks for no Echo packets, which bfdd may have been the one to loop back (RFC 5880 §6.8.9).
func (h *held) packet() linux.BFDPacket {
	return linux.BFDPacket{Index: h.index, Source: h.Local, Destination: h.Peer, SourcePort: h.port, Control: bfd.Control{
		State: bfd.Up, Independent: h.Sent.Independent, DetectMult: h.Sent.DetectMult,
		MyDiscriminator: h.Sent.MyDiscriminator, YourDiscriminator: h.Sent.YourDiscriminator,
		DesiredMinTX: h.Sent.DesiredMinTX, RequiredMinRX: h.Sent.RequiredMinRX,
	}}
}

// diverted takes a packet of bfdd's that is not Up, and passes it on unless its session is held.
func (s *standIn) diverted(now time.Time, p linux.BFDPacket) {
	u, wasUp := s.up[p.MyDiscriminator]
	delete(s.up, p.MyDiscriminator)
	// On a failure, bfdd forgets the peer's discriminator before it sends.
	givenUp := p.State == bfd.Down && p.Diagnostic == bfd.NeighborSignaledDown && p.YourDiscriminator != 0
	switch {
	case wasUp && givenUp && s.restarting:
		u.Local, u.Sent.Independent, u.Sent.YourDiscriminator = p.Source, p.Independent, p.YourDiscriminator
		u.index = cmp.Or(u.index, p.Index)
		h := s.hold(now, u.listed)
		h.port, h.offered, h.upSince = p.SourcePort, false, time.Time{}
		return
	case wasUp && p.State == bfd.Down && !givenUp && s.anyEnded:
		s.fail(u.listed, "went down")
	case !wasUp && p.State != bfd.AdminDown:
		for _, h := range s.held {
			if h.Peer == p.Destination && (h.onLink(p.Index) || h.VRF != frr.DefaultVRF) {
				return
			}
		}
	}
	s.out = append(s.out, p)
}

// received takes a peer's packet.
func (s *standIn) received(now time.Time, p linux.BFDPacket) {
	if p.State == bfd.AdminDown {
		delete(s.up, p.YourDiscriminator) // RFC 5882 §3.2: that is no failure.
	}
	h := s.held[peerID{p.Source, p.MyDiscriminator}]
	if h == nil || p.Authenticated {
		return
	}
	if h.index == 0 || !h.Local.IsValid() {
		h.due = now // bfdd did not say where the session is, so the last packet may not have arrived.
	}
	h.heard, h.index, h.Local, h.Received = now, cmp.Or(h.index, p.Index), p.Destination, p.Control
	switch {
	case p.State == bfd.Down:
		s.lose(h, "was taken down by that router", bfd.NeighborSignaledDown)
	case p.State == bfd.AdminDown:
		s.letGo(h, bfd.NeighborSignaledDown)
	case p.Final && h.offered && p.YourDiscriminator == h.Sent.MyDiscriminator:
		s.handedBack(h) // Only bfdd polls, and it does so on coming Up.
	case p.Poll:
		final := h.packet()
		final.Final = true
		s.out = append(s.out, final)
	}
}

func (s *standIn) handedBack(h *held) {
	delete(s.held, h.id())
	s.up[h.Sent.MyDiscriminator] = upSession{listed: h.listed}
}

// list takes all of bfdd's sessions.
func (s *standIn) list(now time.Time, sessions []listed) {
	for discriminator, u := range s.up {
		if u.gone.IsZero() {
			u.gone = now
			s.up[discriminator] = u
		}
	}
	maps.DeleteFunc(s.up, func(_ uint32, u upSession) bool { return now.Sub(u.gone) > rememberFor })
	taken := map[*held]bool{}
	for _, h := range s.held {
		h.successor = nil
	}
	for _, l := range sessions {
		if l.Sent.State == bfd.Up && !l.Sent.Authenticated {
			s.up[l.Sent.MyDiscriminator] = upSession{listed: l}
		}
		if h := s.successorOf(l, taken); h != nil {
			taken[h] = true
			s.handBack(now, h, l)
		}
	}
	for _, h := range s.held {
		h.offered = h.offered && taken[h]
	}
}

// successorOf returns the held session that one of bfdd's is to take over, or nil.
func (s *standIn) successorOf(l listed, taken map[*held]bool) (best *held) {
	for _, h := range s.held {
		switch {
		case h.Sent.MyDiscriminator == l.Sent.MyDiscriminator && h.Peer == l.Peer:
			return h
		case taken[h] || h.offered || l.Sent.State == bfd.Up || h.Peer != l.Peer || h.VRF != l.VRF || h.Interface != "" && !l.onLink(h.index):
		case best == nil || h.Local == l.Local:
			best = h
		}
	}
	return best
}

func (s *standIn) handBack(now time.Time, h *held, l listed) {
	switch {
	case l.Sent.State == bfd.AdminDown || l.Sent.Authenticated:
		s.letGo(h, bfd.NeighborSignaledDown)
	case l.Sent.State == bfd.Up && !h.offered:
		// This listing is older than the packet with which bfdd gave the session up.
	case l.Sent.State == bfd.Up && h.upSince.IsZero():
		h.upSince = now
	case l.Sent.State == bfd.Up && now.Sub(h.upSince) >= pollFor:
		s.handedBack(h)
	case l.Sent.State == bfd.Up || !h.Local.IsValid():
	case s.bgpConnecting && !h.offered:
		h.successor = &l
	default:
		// The discriminator changes first, so that no packet with the old one follows bfdd's.
		h.Sent.MyDiscriminator, h.offered, h.upSince = l.Sent.MyDiscriminator, true, time.Time{}
		s.signal(h, l, bfd.Init)
	}
}

// keptDown returns the held sessions that bfdd has, and is not given yet.
func (s *standIn) keptDown() (sessions []listed) {
	for _, h := range s.held {
		if h.successor != nil {
			sessions = append(sessions, h.listed)
		}
	}
	return sessions
}

func (s *standIn) all() (sessions []listed) {
	for _, h := range s.held {
		sessions = append(sessions, h.listed)
	}
	return sessions
}

// step sends what is due, and ends what has timed out. Peers' packets have been
// read since listening, which is zero if they are not read yet.
func (s *standIn) step(now, listening time.Time) {
	for _, h := range s.held {
		detection := time.Duration(h.Received.DetectMult) * max(h.Sent.RequiredMinRX, h.Received.DesiredMinTX)
		switch {
		case !listening.IsZero() && min(now.Sub(h.heard), now.Sub(listening)) > detection:
			s.lose(h, fmt.Sprintf("was silent for %v", detection), bfd.DetectionTimeExpired)
		case !h.ofEnd && now.Sub(h.began) > endWithin:
			s.letGo(h, bfd.NeighborSignaledDown)
		case !now.Before(h.due):
			// RFC 5880 §6.8.7: from 75% to 90% of the interval suits every multiplier.
			interval := max(h.Sent.DesiredMinTX, h.Received.RequiredMinRX)
			h.due = now.Add(interval * time.Duration(75+rand.IntN(15)) / 100) //nolint:gosec // It is no secret.
			s.out = append(s.out, h.packet())
		}
	}
}
