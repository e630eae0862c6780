package session

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// Session is one PCEP session. Its exported fields do not change once it is up.
type Session struct {
	Remote netip.Addr
	// Domain is the peer's configured domain, and zero for a client.
	Domain      pcep.Domain
	Local, Peer pcep.Open
	Initiator   bool
	TLS, MD5    bool
	Since       time.Time
	Counters    Counters

	cfg     *Config
	handler Handler
	totals  *Counters
	// clientBytes is what all the clients hold, and nil on a session with a peer.
	clientBytes *atomic.Int64
	tcp         net.Conn // conn, without any TLS

	// Only the goroutine that reads uses these.
	in                               *bufio.Reader
	header                           [pcep.HeaderLen]byte
	message                          *[]byte // from buffers
	lastJoined                       int     // the length of the last unit that came in fragments
	unknownMessages, unknownRequests rate

	writing   sync.Mutex
	conn      net.Conn
	lastWrite time.Time
	broken    error // why nothing more can be written

	done    chan struct{} // closed when the session has ended
	err     error         // why; set before done is closed
	serving sync.WaitGroup

	mu              sync.Mutex
	lastID          uint32
	calls           map[uint32]*call
	requests        map[uint32]context.CancelFunc
	partial         map[partKey]*partial
	held            int
	overloadedUntil time.Time
}

func newSession(conn net.Conn, peer Peer, initiator bool, cfg *Config, h Handler, totals *Counters) *Session {
	return &Session{
		Remote: peer.Addr.Addr(), Domain: peer.Domain, Initiator: initiator, MD5: peer.MD5Key != "",
		cfg: cfg, handler: h, totals: totals, tcp: conn, conn: conn, done: make(chan struct{}),
		calls: map[uint32]*call{}, requests: map[uint32]context.CancelFunc{}, partial: map[partKey]*partial{},
	}
}

// run is the state Up. It returns why the session ended, once its goroutines have.
func (s *Session) run(ctx context.Context) error {
	// Requests outlive ctx by a moment, so that the peer hears a Close and not their cancellation.
	work, cancel := context.WithCancel(context.WithoutCancel(ctx))
	s.serving.Go(func() { s.keepAlive(ctx) })
	err := s.receive(work)
	// A peer that hangs up first gets a reset, which spares it TIME-WAIT. FRR's pathd
	// always connects from port 4189, and could not come back for a minute.
	if tcp, ok := s.tcp.(*net.TCPConn); ok && errors.Is(err, errPeerClosed) {
		_ = tcp.SetLinger(0)
	}
	_ = s.conn.Close()
	s.writing.Lock()
	s.err = cmp.Or(s.broken, err)
	s.writing.Unlock()
	close(s.done)
	cancel()
	s.serving.Wait()
	s.dropFragments()
	if s.IsStateful() {
		s.cfg.Stateful.Down(s)
	}
	return s.err
}

// keepAlive sends Keepalives while nothing else is sent, and a Close when ctx ends.
func (s *Session) keepAlive(ctx context.Context) {
	interval := time.Duration(s.Local.Keepalive) * time.Second
	var idle time.Duration
	for {
		var due <-chan time.Time
		if interval > 0 {
			due = time.After(interval - idle)
		}
		select {
		case <-s.done:
			return
		case <-ctx.Done():
			_ = s.close(pcep.CloseNoExplanation, ErrClosed)
			return
		case <-due:
		}
		s.writing.Lock()
		idle = time.Since(s.lastWrite)
		s.writing.Unlock()
		if idle >= interval {
			s.sendKeepalive()
			idle = 0
		}
	}
}

var (
	// ErrClosed says that this speaker ended a session, on its way down or for a new allow-list.
	ErrClosed     = errors.New("closed by this speaker")
	errPeerClosed = errors.New("closed by the peer")
)

// sendKeepalive sends a Keepalive. A peer that has restarted answers it with a reset.
func (s *Session) sendKeepalive() { _ = s.send(pcep.Message{Type: pcep.MsgKeepalive}) }

// close sends a Close and ends the session with err, which it returns.
func (s *Session) close(reason pcep.CloseReason, err error) error {
	b, _ := pcep.NewMessage(pcep.MsgClose, pcep.Close{Reason: reason}).AppendBinary(nil)
	s.writing.Lock()
	defer s.writing.Unlock()
	_ = s.writeLocked(pcep.MsgClose, 1, b)
	s.broken = err
	_ = s.conn.Close()
	return err
}

func (s *Session) receive(ctx context.Context) error {
	dead := time.Duration(s.Peer.DeadTimer) * time.Second
	for {
		var deadline time.Time
		if dead > 0 && s.Peer.Keepalive > 0 { // RFC 5440 §7.3
			deadline = time.Now().Add(dead)
		}
		m, err := s.read(s.in, deadline)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return s.close(pcep.CloseDeadTimer, fmt.Errorf("nothing heard for %v, the dead timer", dead))
		}
		if err == nil {
			err = s.dispatch(ctx, m)
		}
		if errors.Is(err, pcep.ErrMalformed) {
			return s.close(pcep.CloseMalformed, err)
		}
		if err != nil {
			return err
		}
	}
}

// dispatch acts on one message. An error ends the session.
func (s *Session) dispatch(ctx context.Context, m pcep.Message) error {
	if s.Peer.Features == 0 {
		m.Objects = m.Objects.WithoutPrivateTLVs()
	}
	switch m.Type {
	case pcep.MsgKeepalive:
		return nil
	case pcep.MsgRequest:
		return s.receiveRequests(ctx, m)
	case pcep.MsgReply:
		return s.receiveReplies(m)
	case pcep.MsgReport:
		return s.receiveReports(m)
	case pcep.MsgNotification:
		return s.receiveNotifications(m)
	case pcep.MsgError:
		return s.receiveErrors(m)
	case pcep.MsgClose:
		return closedByPeer(m)
	case pcep.MsgOpen:
		return s.sendAndFail(refuse(pcep.InvalidOpen, "an Open on an established session"))
	case pcep.MsgStartTLS: // RFC 8253 §3.2
		return s.sendAndFail(refuse(pcep.LateStartTLS, "the session is established"))
	case pcep.MsgUpdate, pcep.MsgInitiate: // a PCE only sends these
	}
	s.sendError(nil, pcep.Errorf(pcep.CapabilityNotSupported, "%v", m.Type)) // RFC 5440 §6.9
	if s.unknownMessages.reached(time.Now()) {
		return s.close(pcep.CloseUnknownMessages, fmt.Errorf("%d unknown messages in a minute", maxUnknown))
	}
	return nil
}

// unknownRequest is RFC 5440 §7.4.2.
func (s *Session) unknownRequest(rp pcep.RP) error {
	s.sendError(&rp, pcep.Errorf(pcep.UnknownRequest, "request %d", rp.ID))
	if s.unknownRequests.reached(time.Now()) {
		return s.close(pcep.CloseUnknownRequests, fmt.Errorf("%d unknown request IDs in a minute", maxUnknown))
	}
	return nil
}

// rate holds the times of the last minute's events.
type rate []time.Time

func (r *rate) reached(now time.Time) bool {
	*r = append(slices.DeleteFunc(*r, func(t time.Time) bool { return now.Sub(t) >= time.Minute }), now)
	return len(*r) >= maxUnknown
}

// eachAbout walks a PCErr or PCNtf, and calls visit with each object of type T
// and the RPs that it is about.
func eachAbout[T pcep.Body](m pcep.Message, visit func(T, []pcep.RP)) error {
	lead, units, err := m.Units()
	if err != nil {
		return err
	}
	first, err := pcep.Find[T](lead)
	if errors.Is(err, pcep.ErrMalformed) {
		return err
	}
	var about []pcep.RP
	for _, u := range units {
		about = append(about, u.RP)
		bodies, err := pcep.Find[T](u.Objects)
		if errors.Is(err, pcep.ErrMalformed) {
			return err
		}
		for _, b := range bodies {
			visit(b, about)
		}
		if len(bodies) > 0 {
			about = nil
		}
	}
	// The RFC puts the RPs first. FRR puts them last, where they are left over here.
	for _, b := range first {
		visit(b, about)
	}
	return nil
}

func (s *Session) receiveErrors(m pcep.Message) error {
	s.receiveRefusals(m)
	return eachAbout(m, func(e pcep.Error, about []pcep.RP) {
		s.handler.Fault(s.Remote, fmt.Errorf("received %w", e))
		s.fail(about, e)
	})
}

func (s *Session) receiveNotifications(m pcep.Message) error {
	return eachAbout(m, func(n pcep.Notification, about []pcep.RP) {
		switch n.Event {
		case pcep.ClientCancels:
			for _, rp := range about {
				s.cancelRequest(rp.ID)
			}
		case pcep.PCECancels:
			s.fail(about, errors.New("the PCE cancelled the request"))
		case pcep.StillWaiting:
			for _, rp := range about {
				s.extend(rp.ID)
			}
		case pcep.Overloaded:
			s.setOverloaded(time.Now().Add(cmp.Or(n.Duration, maxOverload)))
			s.fail(about, ErrOverloaded)
		case pcep.OverloadOver:
			s.setOverloaded(time.Time{})
		default:
			s.handler.Notify(s, n)
		}
	})
}

// Notify sends notifications that are about no request, many to a message.
func (s *Session) Notify(all ...pcep.Notification) error {
	const perMessage = 1024
	var messages []pcep.Message
	for some := range slices.Chunk(all, perMessage) {
		m := pcep.Message{Type: pcep.MsgNotification}
		for _, n := range some {
			m.Objects = m.Objects.Append(n)
		}
		messages = append(messages, m)
	}
	return s.send(messages...)
}

// sendError sends a PCErr, about a request if rp is not nil.
func (s *Session) sendError(rp *pcep.RP, e pcep.Error) {
	s.handler.Fault(s.Remote, fmt.Errorf("sent %w", e))
	if rp != nil {
		s.sendAbout(pcep.MsgError, *rp, e)
	} else {
		_ = s.send(pcep.NewMessage(pcep.MsgError, e))
	}
	s.closeIfFatal(e)
}

// closeIfFatal ends the session after an error that RFC 8231, RFC 8408 or RFC 8623 says must end it.
func (s *Session) closeIfFatal(e pcep.Error) {
	switch e.Code {
	case pcep.MissingIdentifiers, pcep.MissingTreeIdentifiers, pcep.NotStateful, pcep.NotStatefulP2MP,
		pcep.ReportFailed, pcep.UnsupportedSetupType, pcep.MismatchedSetupType:
		_ = s.close(pcep.CloseNoExplanation, fmt.Errorf("sent %w", e))
	default:
	}
}

// sendAbout sends a PCErr or PCNtf about a request. If that fails the session ends, and says why.
func (s *Session) sendAbout(t pcep.MessageType, rp pcep.RP, bodies ...pcep.Body) {
	lead := []pcep.Body{reference(rp)}
	// FRR's pathd discards such a message if it starts with an RP, and after five closes
	// the session. The grammar allows an entry about no request first (RFC 5440 §6.6, §6.7).
	if rp.Setup == pcep.SetupSR && s.Peer.Features == 0 {
		lead = slices.Insert(lead, 0, bodies[0])
	}
	_ = s.send(pcep.NewMessage(t, append(lead, bodies...)...))
}

// reference returns as much of an RP as identifies its request.
func reference(rp pcep.RP) pcep.RP { return pcep.RP{ID: rp.ID, P2MP: rp.P2MP, Setup: rp.Setup} }

func (s *Session) send(messages ...pcep.Message) error {
	for _, m := range messages {
		b, err := m.AppendBinary(nil)
		if err != nil {
			return err
		}
		if err := s.write(m.Type, 1, b); err != nil {
			return err
		}
	}
	return nil
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

func (s *Session) sendUnit(t pcep.MessageType, u pcep.Unit) error {
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	b, count, err := u.AppendFragments((*buffer)[:0], t, cmp.Or(s.cfg.FragmentSize, pcep.MaxMessageLen))
	*buffer = b
	if err != nil {
		return err
	}
	return s.write(t, count, b)
}

func (s *Session) write(t pcep.MessageType, count int, b []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.writeLocked(t, count, b)
}

// writeLocked ends the session if it fails: part of a message may have gone out.
func (s *Session) writeLocked(t pcep.MessageType, count int, b []byte) error {
	if s.broken != nil {
		return s.broken
	}
	// Counted first, so that whoever has the answer also sees the count.
	s.Counters.Sent.add(t, count, len(b))
	s.totals.Sent.add(t, count, len(b))
	for part := range slices.Chunk(b, 1<<18) { // a long reply may take longer, as long as it moves
		s.lastWrite = time.Now()
		err := s.conn.SetWriteDeadline(s.lastWrite.Add(s.cfg.Timers.Request))
		if err == nil {
			_, err = s.conn.Write(part)
		}
		if err != nil {
			err = fmt.Errorf("send %v: %w", t, err)
			// Any other failure the reader meets too, after what the peer last said.
			if errors.Is(err, os.ErrDeadlineExceeded) {
				s.broken = err
				_ = s.conn.Close()
			}
			return err
		}
	}
	return nil
}
