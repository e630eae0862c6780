package session

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Speaker is one end of many sessions: a listener and an allow-list.
type Speaker struct {
	// Counters counts the messages of all sessions, past and present.
	Counters Counters

	cfg         Config
	handler     Handler
	listener    *net.TCPListener // nil for a speaker that only dials
	running     sync.WaitGroup
	lastSession atomic.Uint32
	clientBytes atomic.Int64

	// changing serialises Allow and Close, which wait for peers outside mu.
	changing sync.Mutex
	keys     map[netip.Prefix]string // those set on the listener

	mu      sync.RWMutex
	closed  bool
	peers   map[netip.Addr]*peer
	clients int // how many of peers are clients
	rules   []Clients
}

// Start listens, if cfg says where. Nobody is admitted until Allow is called.
func Start(cfg Config, h Handler) (*Speaker, error) {
	sp := &Speaker{cfg: cfg, handler: h, peers: map[netip.Addr]*peer{}, keys: map[netip.Prefix]string{}}
	if !cfg.Listen.IsValid() {
		return sp, nil
	}
	lc := net.ListenConfig{Control: freeBind}
	lc.SetMultipathTCP(false) // it excludes TCP-MD5
	network := "tcp"          // on "::" this takes both families
	if cfg.Listen.Addr().Is4() {
		network = "tcp4"
	}
	l, err := lc.Listen(context.Background(), network, cfg.Listen.String())
	if err != nil {
		return nil, err
	}
	sp.listener = l.(*net.TCPListener)
	sp.running.Go(sp.acceptAll)
	return sp, nil
}

// Addr returns the address listened on, with the port that was chosen if Config gave 0.
func (sp *Speaker) Addr() netip.AddrPort {
	return netip.AddrPortFrom(sp.cfg.Listen.Addr(), sp.listener.Addr().(*net.TCPAddr).AddrPort().Port())
}

// Close sends a Close on every session, and returns when all its goroutines have ended.
func (sp *Speaker) Close() {
	sp.changing.Lock()
	defer sp.changing.Unlock()
	if sp.listener != nil {
		_ = sp.listener.Close()
	}
	sp.mu.Lock()
	sp.closed = true
	for _, p := range sp.peers {
		sp.remove(p)
	}
	sp.mu.Unlock()
	sp.running.Wait()
}

// Allow replaces the allow-list. Sessions whose settings did not change stay up.
// If it fails, nobody has been added or removed.
func (sp *Speaker) Allow(peers []Peer, clients []Clients) error {
	sp.changing.Lock()
	defer sp.changing.Unlock()
	wanted := make(map[netip.Addr]Peer, len(peers))
	for _, p := range peers {
		wanted[p.Addr.Addr()] = p
	}
	if err := sp.setKeys(peers, clients); err != nil {
		return err
	}

	sp.mu.Lock()
	sp.rules = slices.SortedFunc(slices.Values(clients), func(a, b Clients) int { return b.Prefix.Bits() - a.Prefix.Bits() })
	var leaving []chan struct{}
	for addr, p := range sp.peers {
		want, isPCE := wanted[addr]
		rule := sp.rule(addr)
		if isPCE && p.Peer == want || !isPCE && p.client && rule != nil && rule.Security == p.Security {
			continue
		}
		sp.remove(p)
		if p.stopped != nil {
			leaving = append(leaving, p.stopped)
		}
	}
	for addr, want := range wanted {
		if sp.peers[addr] == nil && !sp.closed {
			if p := sp.add(want, false); want.Connect == Always {
				sp.startPeer(p)
			}
		}
	}
	sp.mu.Unlock()
	for _, stopped := range leaving {
		<-stopped
	}
	return nil
}

// setKeys brings the listener's TCP-MD5 keys in line with an allow-list.
func (sp *Speaker) setKeys(peers []Peer, clients []Clients) error {
	if sp.listener == nil {
		return nil
	}
	keys, err := Keys(peers, clients)
	if err != nil {
		return err
	}
	raw, err := sp.listener.SyscallConn()
	if err != nil {
		return err
	}
	for prefix, key := range keys {
		if sp.keys[prefix] != key {
			if err := setMD5(raw, prefix, key); err != nil {
				return err
			}
			sp.keys[prefix] = key
		}
	}
	for prefix := range sp.keys {
		if _, kept := keys[prefix]; !kept {
			if err := setMD5(raw, prefix, ""); err != nil {
				return err
			}
			delete(sp.keys, prefix)
		}
	}
	return nil
}

// Keys returns the TCP-MD5 keys of an allow-list, or why the kernel could not tell them apart.
func Keys(peers []Peer, clients []Clients) (map[netip.Prefix]string, error) {
	all := slices.Clone(clients)
	for _, p := range peers {
		all = append(all, Clients{hostPrefix(p.Addr.Addr()), p.Security})
	}
	keys := map[netip.Prefix]string{}
	for _, e := range all {
		if e.MD5Key != "" {
			keys[e.Prefix] = e.MD5Key
		}
	}
	for _, e := range all {
		for keyed := range keys {
			if e.MD5Key == "" && keyed.Bits() <= e.Prefix.Bits() && keyed.Overlaps(e.Prefix) {
				return nil, fmt.Errorf("%v has no TCP-MD5 key but lies in %v, which has one; give it a key or narrow the prefix", e.Prefix, keyed)
			}
		}
	}
	return keys, nil
}

// rule returns the longest client rule that holds addr. The caller holds sp.mu,
// as it does for add, startPeer and remove.
func (sp *Speaker) rule(addr netip.Addr) *Clients {
	for i := range sp.rules {
		if sp.rules[i].Prefix.Contains(addr) {
			return &sp.rules[i]
		}
	}
	return nil
}

func (sp *Speaker) add(cfg Peer, client bool) *peer {
	p := &peer{
		Peer: cfg, speaker: sp, client: client,
		inbound: make(chan net.Conn, 4), demand: make(chan struct{}, 1), settled: make(chan struct{}),
	}
	sp.peers[cfg.Addr.Addr()] = p
	if client {
		sp.clients++
	}
	return p
}

// startPeer starts a peer's goroutine, so that a peer that is never used costs none.
func (sp *Speaker) startPeer(p *peer) {
	if p.stop != nil {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	p.stop, p.stopped = stop, make(chan struct{})
	sp.running.Go(func() {
		defer close(p.stopped)
		p.run(ctx)
	})
}

func (sp *Speaker) remove(p *peer) {
	delete(sp.peers, p.Addr.Addr())
	if p.client {
		sp.clients--
	}
	if p.stop != nil {
		p.stop()
	}
}

// removeIdle removes a client whose session has ended, unless it has connected again.
func (sp *Speaker) removeIdle(p *peer) bool {
	sp.mu.Lock()
	defer sp.mu.Unlock()
	if len(p.inbound) > 0 {
		return false
	}
	if sp.peers[p.Addr.Addr()] == p {
		sp.remove(p)
	}
	return true
}

func (sp *Speaker) acceptAll() {
	for {
		conn, err := sp.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, most likely
			sp.handler.Fault(netip.Addr{}, err)
			time.Sleep(demandSpacing)
			continue
		}
		if err := sp.admit(conn); err != nil {
			_ = conn.Close()
			sp.handler.Fault(addrOf(conn.RemoteAddr()), fmt.Errorf("refused a connection: %w", err))
		}
	}
}

// ErrNotAllowed is the fault of a connection from an address that is not on the allow-list.
var ErrNotAllowed = errors.New("the address is neither a peer nor a client")

func (sp *Speaker) admit(conn net.Conn) error {
	addr := addrOf(conn.RemoteAddr())
	sp.mu.Lock()
	defer sp.mu.Unlock()
	p := sp.peers[addr]
	if p == nil {
		rule := sp.rule(addr)
		if rule == nil || sp.closed {
			return ErrNotAllowed
		}
		if sp.clients >= MaxClients {
			return fmt.Errorf("%d clients are connected, which is the limit", MaxClients)
		}
		p = sp.add(Peer{Addr: netip.AddrPortFrom(addr, 0), Connect: Passive, Security: rule.Security}, true)
	}
	sp.startPeer(p)
	select {
	case p.inbound <- conn:
		return nil
	default:
		return errors.New("too many connections at once")
	}
}

// Established returns the session with an address if it is up, and otherwise nil.
func (sp *Speaker) Established(addr netip.Addr) *Session {
	sp.mu.RLock()
	p := sp.peers[addr]
	sp.mu.RUnlock()
	if p == nil {
		return nil
	}
	return p.status().Session
}

// Session returns the session with a peer. If it is down, it makes one attempt
// to establish it, whatever the back-off, and waits at most Timers.Request.
func (sp *Speaker) Session(ctx context.Context, addr netip.Addr) (*Session, error) {
	sp.mu.Lock()
	p := sp.peers[addr]
	if p != nil {
		sp.startPeer(p)
	}
	sp.mu.Unlock()
	if p == nil {
		return nil, ErrNotAllowed
	}
	return p.await(ctx)
}

// Status describes a peer, or a client that is connected.
type Status struct {
	Addr    netip.Addr
	Client  bool
	Connect Connect
	State   State
	// Session is not nil in the state Up.
	Session *Session
	// LastError is why the last attempt failed or the last session ended.
	LastError error
}

func (p *peer) status() Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	return Status{p.Addr.Addr(), p.client, p.Connect, p.state, p.session, p.lastErr}
}

// Status describes every peer and every connected client, in no order.
func (sp *Speaker) Status() []Status {
	sp.mu.RLock()
	defer sp.mu.RUnlock()
	all := make([]Status, 0, len(sp.peers))
	for _, p := range sp.peers {
		all = append(all, p.status())
	}
	return all
}
