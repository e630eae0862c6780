package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
)

// demandSpacing is the least time between a failed connection and one that a request asks for.
const demandSpacing = 200 * time.Millisecond

// State is where the session with a peer stands.
type State uint8

// The states.
const (
	Idle State = iota
	Connecting
	Up
)

// peer owns the one session with one address, a PCE's or a client's.
type peer struct {
	Peer
	speaker *Speaker
	// client is false for a PCE.
	client bool

	inbound chan net.Conn
	demand  chan struct{}
	// stop and stopped are set, under speaker.mu, when the goroutine starts.
	stop    context.CancelFunc
	stopped chan struct{}

	mu      sync.Mutex
	state   State
	session *Session
	lastErr error
	settled chan struct{} // closed and replaced when an attempt succeeds or fails
	dials   uint64        // connections that this speaker has begun
	failed  uint64        // which of them was the last to end by itself
}

// attempt is one connection, from dialling or accepting it to its end.
type attempt struct {
	dialled bool
	cancel  context.CancelFunc
	up      chan *Session
	done    chan error
}

// peerLoop is the state of a peer's goroutine.
type peerLoop struct {
	*peer
	current attempt  // zero if there is none
	live    *Session // the current attempt's session, once up
	// held is a second connection. It is used if the current attempt ends soon.
	held        net.Conn
	collision   *time.Timer
	retry       *time.Timer
	backOff     time.Duration
	lastFailure time.Time
}

func (p *peer) run(ctx context.Context) {
	o := peerLoop{peer: p, collision: time.NewTimer(0), retry: time.NewTimer(0)}
	o.collision.Stop()
	if p.Connect != Always {
		o.retry.Stop()
	}
	defer o.shutDown()
	for {
		select {
		case <-ctx.Done():
			return
		case conn := <-p.inbound:
			o.accept(ctx, conn)
		case <-p.demand:
			if o.current.done == nil {
				o.retry.Reset(demandSpacing - time.Since(o.lastFailure))
			}
		case <-o.retry.C:
			if o.current.done == nil {
				o.start(ctx, nil)
			}
		case o.live = <-o.current.up:
			p.publish(Up, o.live, nil)
			p.speaker.handler.Up(o.live)
			o.collision.Reset(o.speaker.cfg.Timers.Collision)
		case <-o.collision.C:
			if o.held != nil && o.live != nil {
				o.refuseHeld()
			}
		case err := <-o.current.done:
			o.ended(ctx, err)
			if p.client && o.current.done == nil && p.speaker.removeIdle(p) {
				return
			}
		}
	}
}

func (o *peerLoop) accept(ctx context.Context, conn net.Conn) {
	switch {
	case o.current.done == nil:
		o.start(ctx, conn)
	case o.current.dialled && o.live == nil && addrOf(conn.LocalAddr()).Less(o.Addr.Addr()):
		// RFC 5440 Appendix A: when both dial at once, the higher address's connection stays.
		o.abandon()
		o.start(ctx, conn)
	default:
		if o.held != nil {
			o.refuseHeld()
		}
		o.held = conn
		if o.live != nil {
			go o.live.sendKeepalive()
			o.collision.Reset(o.speaker.cfg.Timers.Collision)
		}
	}
}

func (o *peerLoop) refuseHeld() {
	refuseSecond(o.held)
	o.held = nil
	// When both sides dialled at once, the loser's connection is no fault.
	if !o.current.dialled || o.live != nil && time.Since(o.live.Since) > 2*o.speaker.cfg.Timers.Collision {
		o.speaker.handler.Fault(o.Addr.Addr(), errors.New("refused a second session"))
	}
}

// start begins an attempt on conn, or dials if conn is nil.
func (o *peerLoop) start(ctx context.Context, conn net.Conn) {
	ctx, cancel := context.WithCancel(ctx)
	a := attempt{dialled: conn == nil, cancel: cancel, up: make(chan *Session), done: make(chan error, 1)}
	o.current = a
	o.retry.Stop()
	if a.dialled {
		o.mu.Lock()
		o.dials++
		o.mu.Unlock()
	}
	o.publish(Connecting, nil, nil)
	go func() { a.done <- o.connect(ctx, conn, a.up) }()
}

func (o *peerLoop) abandon() {
	o.current.cancel()
	<-o.current.done //nolint:errcheck // it can only say that it was cancelled
	o.current, o.live = attempt{}, nil
}

func (o *peerLoop) ended(ctx context.Context, err error) {
	timers := o.speaker.cfg.Timers
	switch {
	case o.live == nil:
		o.lastFailure = time.Now()
	case time.Since(o.live.Since) >= timers.MaxBackOff: // a session that flaps keeps backing off
		o.backOff = 0
	}
	o.current.cancel()
	dialled := o.current.dialled
	o.current, o.live = attempt{}, nil
	if ctx.Err() != nil {
		return
	}
	o.speaker.handler.Fault(o.Addr.Addr(), err)
	if conn := o.held; conn != nil {
		o.held = nil
		o.start(ctx, conn)
		return
	}
	o.mu.Lock()
	o.publishLocked(Idle, nil, err)
	if dialled {
		o.failed = o.dials
	}
	o.mu.Unlock()
	if o.Connect == Always {
		o.backOff = min(max(2*o.backOff, timers.MinBackOff), timers.MaxBackOff)
		o.retry.Reset(o.backOff - rand.N(o.backOff/4+1))
	}
}

func (o *peerLoop) shutDown() {
	if o.current.done != nil {
		o.abandon()
	}
	if o.held != nil {
		_ = o.held.Close()
	}
	for len(o.inbound) > 0 {
		_ = (<-o.inbound).Close()
	}
	o.publish(Idle, nil, ErrClosed)
}

// connect runs one attempt to its end, and offers its session on up.
func (p *peer) connect(ctx context.Context, conn net.Conn, up chan<- *Session) error {
	sp, dialled := p.speaker, conn == nil
	if dialled {
		var err error
		if conn, err = p.dial(ctx); err != nil {
			return err
		}
	}
	defer func() { _ = conn.Close() }()
	s := newSession(conn, p.Peer, dialled, &sp.cfg, sp.handler, &sp.Counters)
	if p.client {
		s.clientBytes = &sp.clientBytes
	}
	open := sp.cfg.Open
	open.Keepalive, open.DeadTimer, open.SessionID = sp.cfg.Timers.Keepalive, sp.cfg.Timers.DeadTimer, uint8(sp.lastSession.Add(1))
	if err := s.handshake(ctx, p.Peer, open); err != nil {
		return err
	}
	select {
	case up <- s:
	case <-ctx.Done():
	}
	return s.run(ctx)
}

func (p *peer) dial(ctx context.Context) (net.Conn, error) {
	d := net.Dialer{Timeout: p.speaker.cfg.Timers.Request}
	d.SetMultipathTCP(false) // it excludes TCP-MD5
	local := p.Local
	if listen := p.speaker.cfg.Listen.Addr(); !local.IsValid() && !listen.IsUnspecified() && listen.Is4() == p.Addr.Addr().Is4() {
		local = listen
	}
	if local.IsValid() {
		d.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0))
	}
	if p.MD5Key != "" {
		d.Control = func(_, _ string, c syscall.RawConn) error { return setMD5(c, hostPrefix(p.Addr.Addr()), p.MD5Key) }
	}
	return d.DialContext(ctx, "tcp", p.Addr.String())
}

func (p *peer) publish(state State, s *Session, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.publishLocked(state, s, err)
}

func (p *peer) publishLocked(state State, s *Session, err error) {
	p.state, p.session = state, s
	if state != Connecting {
		p.lastErr = err
		close(p.settled)
		p.settled = make(chan struct{})
	}
}

// await returns the session, after dialling once if need be. The failure of a
// connection that began earlier, or at the far end, says nothing of the peer now.
func (p *peer) await(ctx context.Context) (*Session, error) {
	var (
		earlier uint64
		timeout <-chan time.Time
	)
	for limit := p.speaker.cfg.Timers.Request; ; {
		p.mu.Lock()
		s, state, settled, dials, failed, err := p.session, p.state, p.settled, p.dials, p.failed, p.lastErr
		p.mu.Unlock()
		if s != nil {
			return s, nil
		}
		if timeout == nil {
			earlier, timeout = dials, time.After(limit)
		}
		switch {
		case state != Idle:
		case failed > earlier || errors.Is(err, ErrClosed):
			return nil, err
		case p.Connect == Passive:
			return nil, cmp.Or(err, errors.New("the peer is passive and has not connected"))
		default:
			wait.Signal(p.demand)
		}
		select {
		case <-settled:
		case <-timeout:
			return nil, fmt.Errorf("no session in %v", limit)
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func addrOf(a net.Addr) netip.Addr { return a.(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("") }

func hostPrefix(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
