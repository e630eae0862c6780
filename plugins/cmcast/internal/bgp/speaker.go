package bgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/internal/rawconn"
	"github.com/pillion-net/pillion/internal/wait"
)

// limitIdleTime is how long a peer that passed its route limit stays Idle.
const limitIdleTime = 30 * time.Second

// A Speaker runs BGP sessions. One goroutine configures it and reads its
// events; sessions wait while that goroutine is busy.
type Speaker struct {
	log       *slog.Logger
	timeouts  timeouts
	events    chan Event
	listeners map[listenerKey]*listener
	accepting sync.WaitGroup

	mu    sync.Mutex // guards writes to peers, and reads by the listeners
	peers map[PeerID]*peer
}

// NewSpeaker returns a Speaker with no peers.
func NewSpeaker(log *slog.Logger) *Speaker {
	return &Speaker{log: log, timeouts: standardTimeouts, events: make(chan Event), listeners: make(map[listenerKey]*listener), peers: make(map[PeerID]*peer)}
}

// Events delivers what happens to the peers.
func (s *Speaker) Events() <-chan Event { return s.events }

// Configure makes c the configuration, and leaves unchanged peers alone. It
// returns the peers that it ended, of whose old sessions no event will follow.
// An error is about listening: sessions can still be dialled, and the next call
// tries again.
func (s *Speaker) Configure(c Config) (ended []PeerID, err error) {
	wanted := make(map[PeerID]PeerConfig, len(c.Peers))
	for _, config := range c.Peers {
		wanted[config.ID] = config
	}
	ended = s.endPeers(func(p *peer) error {
		switch config, ok := wanted[p.config.ID]; {
		case !ok:
			return cease(packet.BGP_ERROR_SUB_PEER_DECONFIGURED, "")
		case p.local != c.Local || !p.config.equal(&config):
			return cease(packet.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE, "")
		}
		return nil
	})

	s.mu.Lock()
	defer s.mu.Unlock()
	err = s.listenFor(c)
	for id, config := range wanted {
		if s.peers[id] != nil {
			continue
		}
		p := &peer{local: c.Local, timeouts: s.timeouts, config: config, events: s.events, log: s.log.With("peer", id.String())}
		p.ctx, p.stop = context.WithCancelCause(context.Background())
		s.peers[id] = p
		if !config.Passive {
			p.running.Go(p.connectLoop)
		}
	}
	return ended, err
}

// equal leaves out Preserved, which is about the first session only.
func (c *PeerConfig) equal(o *PeerConfig) bool {
	return c.DeviceIndex == o.DeviceIndex && c.AS == o.AS && c.Port == o.Port && c.LocalAddress == o.LocalAddress && c.ListenPort == o.ListenPort &&
		c.Password == o.Password && c.Passive == o.Passive && c.Client == o.Client && c.RIBOut == o.RIBOut && slices.Equal(c.Families, o.Families)
}

// Abandon ends a peer that cannot be reached, without trying to tell it. It
// reports whether there was such a peer.
func (s *Speaker) Abandon(id PeerID) bool {
	return s.peers[id] != nil && len(s.endPeers(func(p *peer) error {
		if p.config.ID == id {
			return errors.New("its interface is down")
		}
		return nil
	})) > 0
}

// endPeers ends the peers for which why gives a cause, and waits for them.
func (s *Speaker) endPeers(why func(*peer) error) (ids []PeerID) {
	var ended []*peer
	s.mu.Lock()
	for id, p := range s.peers {
		if cause := why(p); cause != nil {
			p.mu.Lock() // So that adopt starts nothing after this.
			p.stop(cause)
			p.mu.Unlock()
			delete(s.peers, id)
			ids, ended = append(ids, id), append(ended, p)
		}
	}
	s.mu.Unlock()
	for _, p := range ended {
		p.running.Wait()
	}
	return ids
}

// listenFor keeps one listener for each VRF and IP version that has a peer, and one for each ListenPort.
func (s *Speaker) listenFor(c Config) error {
	wanted := make(map[listenerKey]map[netip.Addr]string)
	for _, p := range c.Peers {
		k := listenerKey{vrf: p.ID.VRF, deviceIndex: p.DeviceIndex, ipv6: p.ID.Address.Is6(), port: c.Port}
		if c.ListenAddress.Is6() == k.ipv6 {
			k.address = c.ListenAddress
		}
		if p.ListenPort != 0 {
			k.address, k.port = p.LocalAddress, p.ListenPort
		}
		if wanted[k] == nil {
			wanted[k] = make(map[netip.Addr]string)
		}
		wanted[k][p.ID.Address] = p.Password
	}
	var errs []error
	for k, l := range s.listeners {
		err := rawconn.With(l, func(fd int) error { return l.rekey(fd, wanted[k]) })
		if err != nil || wanted[k] == nil { // Never listen with the wrong keys.
			errs = append(errs, l.Close())
			delete(s.listeners, k)
		}
	}
	for k, passwords := range wanted {
		if s.listeners[k] != nil {
			continue
		}
		l, err := listen(k, passwords)
		if err != nil {
			errs = append(errs, fmt.Errorf("BGP cannot accept connections: %w", err))
			continue
		}
		s.listeners[k] = l
		s.accepting.Go(func() { s.accept(l) })
	}
	return errors.Join(errs...)
}

func (s *Speaker) accept(l *listener) {
	for {
		tcp, err := l.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // Out of descriptors, most likely.
			s.log.Error("accept a BGP connection", "error", err)
			time.Sleep(firstRetry)
			continue
		}
		vrf, err := boundDevice(tcp)
		id := PeerID{vrf, addressOf(tcp.RemoteAddr())}
		s.mu.Lock()
		p := s.peers[id]
		// A peer's key is only on its own VRF's listener.
		known := err == nil && p != nil && l.passwords[id.Address] == p.config.Password
		s.mu.Unlock()
		if known && (!p.config.LocalAddress.IsValid() || p.config.LocalAddress == addressOf(tcp.LocalAddr())) {
			p.adopt(tcp, false)
		} else {
			s.log.Debug("refused a BGP connection", "from", id.String())
			tcp.Close()
		}
	}
}

// Status reports on a peer. One that is not configured is Idle.
func (s *Speaker) Status(id PeerID) Status {
	if p := s.peers[id]; p != nil {
		return p.report()
	}
	return Status{}
}

// Reset ends a peer's session at an operator's request, and ends any idle time.
func (s *Speaker) Reset(id PeerID) {
	if p := s.peers[id]; p != nil {
		p.reset(cease(packet.BGP_ERROR_SUB_ADMINISTRATIVE_RESET, ""), 0)
	}
}

// RefuseRoutes ends the session of a peer that passed its route limit (RFC 4486 §4).
func (s *Speaker) RefuseRoutes(id PeerID, limit int) {
	if p := s.peers[id]; p != nil {
		why := fmt.Sprintf("more than %d routes; raise route-limit if they are wanted", limit)
		p.reset(cease(packet.BGP_ERROR_SUB_MAXIMUM_NUMBER_OF_PREFIXES_REACHED, why), limitIdleTime)
	}
}

// Refresh asks a peer to send its routes again.
func (s *Speaker) Refresh(id PeerID) error {
	p := s.peers[id]
	if p == nil {
		return fmt.Errorf("%s has no session", id)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current == nil || !p.current.session.Refresh {
		return fmt.Errorf("%s has no session with the route refresh capability", id)
	}
	wait.Signal(p.current.refresh)
	return nil
}

// Close ends all sessions. If restarting, it sends no NOTIFICATION, so that
// peers keep our routes for the restart time.
func (s *Speaker) Close(restarting bool) {
	for _, l := range s.listeners {
		l.Close()
	}
	s.accepting.Wait()
	s.endPeers(func(p *peer) error {
		if restarting && p.local.RestartTime > 0 {
			return errors.New("stopped for a restart")
		}
		return cease(packet.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, "")
	})
}
