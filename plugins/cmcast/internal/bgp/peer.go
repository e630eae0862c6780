package bgp

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/internal/wait"
)

const (
	firstRetry, lastRetry = 250 * time.Millisecond, 15 * time.Second
	connectTimeout        = 10 * time.Second
	// faultLogInterval keeps a peer from filling the log.
	faultLogInterval = time.Second
)

var (
	errCollision     = cease(packet.BGP_ERROR_SUB_CONNECTION_COLLISION_RESOLUTION, "")
	errPeerRestarted = errors.New("the peer opened a new session")
)

// A peer connects to one neighbour, and decides which connection becomes its session.
type peer struct {
	local    Local
	timeouts timeouts
	config   PeerConfig
	log      *slog.Logger
	events   chan<- Event

	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup

	mu          sync.Mutex
	connections []*connection
	current     *connection // established, and its Down not yet delivered
	dialing     bool
	idleUntil   time.Time
	faultLogged time.Time
	status      Status
}

func (p *peer) report() Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.status
	switch {
	case p.dialing:
		s.State = Connect
	case time.Now().After(p.idleUntil):
		s.State = Active
	}
	for _, c := range p.connections {
		s.State = max(s.State, c.state)
	}
	return s
}

func (p *peer) emit(e Event) {
	e.Peer = p.config.ID
	select {
	case p.events <- e:
	case <-p.ctx.Done():
	}
}

func (p *peer) received(u *Update) {
	if u.Fault != nil {
		p.mu.Lock()
		p.status.Malformed++
		if time.Since(p.faultLogged) >= faultLogInterval {
			p.faultLogged = time.Now()
			p.log.Error("routes of an UPDATE are treated as withdrawn", "why", u.Fault, "so-far", p.status.Malformed)
		}
		p.mu.Unlock()
	}
	p.emit(Event{Update: u})
}

// open returns our OPEN. Forwarding is also preserved across the loss of a
// session that this process had.
func (p *peer) open() []byte {
	restarting := p.config.RIBOut.Stage() != Complete
	p.mu.Lock()
	defer p.mu.Unlock()
	return encodeOpen(p.local, p.config.Families, restarting, p.config.Preserved || p.status.Sessions > 0)
}

// connectLoop is the Idle, Connect and Active states: it dials whenever the
// peer has no outbound or confirmed connection, with exponential backoff.
func (p *peer) connectLoop() {
	for retry := firstRetry; ; {
		p.mu.Lock()
		up := p.current != nil
		p.dialing = time.Now().After(p.idleUntil) &&
			!slices.ContainsFunc(p.connections, func(c *connection) bool { return c.outbound || c.state >= OpenConfirm })
		due := p.dialing
		p.mu.Unlock()

		if due {
			tcp, err := dial(p.ctx, &p.config)
			if err == nil {
				p.adopt(tcp, true)
			}
			p.mu.Lock()
			p.dialing = false
			if err != nil && p.current == nil && p.status.Sessions == 0 {
				p.status.LastError = err.Error()
			}
			p.mu.Unlock()
			retry = min(2*retry, lastRetry)
		}
		if up {
			retry = 2 * firstRetry
		}
		if wait.Sleep(p.ctx, retry-rand.N(retry/4)) != nil { // RFC 4271 §10
			return
		}
	}
}

// adopt starts the state machine on a new TCP connection.
func (p *peer) adopt(tcp *net.TCPConn, outbound bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A dial may take seconds. If the peer has got through meanwhile, it would
	// take our OPEN for a restart of ours.
	overtaken := outbound && slices.ContainsFunc(p.connections, func(c *connection) bool { return c.state >= OpenConfirm })
	if p.ctx.Err() != nil || time.Now().Before(p.idleUntil) || overtaken {
		tcp.Close()
		return
	}
	for _, other := range p.connections { // So a peer cannot pile up connections.
		if other.outbound == outbound && other.state == OpenSent {
			other.end(errPeerRestarted)
		}
	}
	ctx, end := context.WithCancelCause(p.ctx)
	c := &connection{
		peer: p, tcp: tcp, outbound: outbound, end: end, state: OpenSent, began: time.Now(), replaces: p.current,
		done: make(chan struct{}), refresh: make(chan struct{}, 1), in: bufio.NewReader(tcp),
	}
	p.connections = append(p.connections, c)
	p.running.Go(func() { p.finish(c, c.run(ctx)) })
}

// confirm moves c to OpenConfirm, unless it loses a collision (RFC 4271 §6.8).
//
// A session that comes up and is then lost to a collision counts as a second
// restart, which costs the stale routes. So the side whose dial is to win does
// not confirm the other connection even for a moment, unless its own gets no answer.
func (p *peer) confirm(c *connection, s *Session) error {
	// RFC 6286 §2.3: between equal identifiers, the AS decides.
	oursWins := cmp.Or(p.local.RouterID.Compare(s.RouterID), cmp.Compare(p.local.AS, p.config.AS)) > 0

	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range p.connections {
		switch {
		case other == c:
		case other.state == OpenSent:
			if other.outbound && !c.outbound && oursWins && time.Since(other.began) < connectTimeout {
				return errCollision
			}
		case other.state == OpenConfirm && (other.outbound == c.outbound || c.outbound == oursWins):
			other.end(errCollision)
		case other == c.replaces && other.session.GracefulRestart && !c.outbound: // See establish.
		default:
			return errCollision
		}
	}
	c.state, c.session, c.replaces = OpenConfirm, s, nil
	return nil
}

// establish makes c the peer's session, once the one before has been reported down.
//
// RFC 4724 §4.2 takes a new OPEN for the peer's restart. It may also be the late
// half of a collision, so it is the KEEPALIVE after it that ends the old session.
func (p *peer) establish(ctx context.Context, c *connection) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.current != nil && ctx.Err() == nil {
		p.current.end(errPeerRestarted)
		done := p.current.done
		p.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
		}
		p.mu.Lock()
	}
	if err := context.Cause(ctx); err != nil {
		return err
	}
	p.current, c.state = c, Established
	p.status.Sessions++
	p.status.Since = time.Now()
	p.log.Info("BGP session is up", "families", c.session.Families)
	for _, f := range p.config.Families {
		if f.IsMulticast() && !slices.Contains(c.session.Families, f) {
			p.log.Warn("the peer lacks an address family, so none of its routes pass", "family", f, "safi", f.SAFI)
		}
	}
	return nil
}

func (p *peer) finish(c *connection, reason error) {
	n, notified := errors.AsType[*NotificationError](reason)
	collision := notified && n.Code == errCollision.Code && n.Subcode == errCollision.Subcode

	p.mu.Lock()
	wasUp := p.current == c
	// A connection that the peer merely drops says less than the error before it.
	if wasUp || p.current == nil && !collision && (notified || p.status.LastError == "") {
		if !wasUp && p.status.LastError != reason.Error() {
			p.log.Warn("BGP session cannot be opened", "why", reason)
		}
		p.status.LastError = reason.Error()
	}
	p.connections = slices.DeleteFunc(p.connections, func(other *connection) bool { return other == c })
	p.mu.Unlock()

	if wasUp {
		p.log.Info("BGP session is down", "why", reason)
		p.emit(Event{Down: &Down{Silent: !notified || collision}})
		p.mu.Lock()
		p.current, p.status.Since = nil, time.Now()
		p.mu.Unlock()
	}
	close(c.done)
}

// reset ends every connection, and takes no new one for idle.
func (p *peer) reset(cause error, idle time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idleUntil = time.Now().Add(idle)
	for _, c := range p.connections {
		c.end(cause)
	}
}
