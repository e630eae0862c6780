package bgp

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// notifyTimeout bounds the attempt to deliver a NOTIFICATION.
const notifyTimeout = time.Second

// timeouts bound the waits for a peer that stalls.
type timeouts struct{ open, send, memberships time.Duration }

var standardTimeouts = timeouts{
	open:        4 * time.Minute, // RFC 4271 §8.2.2
	send:        8 * time.Minute, // RFC 9687
	memberships: time.Minute,     // RFC 4684 §6
}

// A connection runs the state machine of RFC 4271 §8 from OpenSent on, over one
// TCP connection. A peer has two of them while a collision is unresolved.
type connection struct {
	peer     *peer
	tcp      *net.TCPConn
	outbound bool
	// end makes the connection finish, with a NOTIFICATION if the cause is one.
	end  context.CancelCauseFunc
	done chan struct{}

	began time.Time
	// replaces is the session that was already up when this connection began.
	replaces *connection
	state    State // guarded by peer.mu
	session  *Session
	refresh  chan struct{}

	in      *bufio.Reader
	buf     [maxMessage]byte
	writing sync.Mutex
}

// A stateFunc runs one state and returns the next.
type stateFunc func(context.Context) (stateFunc, error)

// run returns why the connection ended.
func (c *connection) run(ctx context.Context) error {
	closed := make(chan struct{})
	context.AfterFunc(ctx, func() {
		c.disconnect(context.Cause(ctx))
		close(closed)
	})
	var err error
	for state := c.openSent; err == nil; {
		state, err = state(ctx)
	}
	c.end(err)
	<-closed
	return context.Cause(ctx)
}

// disconnect closes the connection, which also wakes its reader and writer.
func (c *connection) disconnect(cause error) {
	defer c.tcp.Close()
	n, ok := errors.AsType[*NotificationError](cause)
	if !ok || n.Received {
		return
	}
	giveUp := time.AfterFunc(notifyTimeout, func() { c.tcp.Close() })
	defer giveUp.Stop()
	c.writing.Lock()
	defer c.writing.Unlock()
	if _, err := c.tcp.Write(serialize(packet.NewBGPNotificationMessage(n.Code, n.Subcode, n.Data))); err != nil {
		return
	}
	// Closing with unread input would reset the connection, and the peer might
	// lose the NOTIFICATION and take us for restarting. So let it close first.
	_ = c.tcp.CloseWrite()
	_ = c.tcp.SetReadDeadline(time.Time{})
	_, _ = io.Copy(io.Discard, c.tcp)
}

func (c *connection) write(messages ...[]byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	_ = c.tcp.SetWriteDeadline(time.Now().Add(c.peer.timeouts.send))
	buffers := net.Buffers(messages)
	_, err := buffers.WriteTo(c.tcp)
	return err
}

// read waits for a message, for hold at most if that is not zero.
func (c *connection) read(ctx context.Context, hold time.Duration) (kind uint8, body []byte, err error) {
	if err := context.Cause(ctx); err != nil {
		return 0, nil, err
	}
	var deadline time.Time
	if hold > 0 {
		deadline = time.Now().Add(hold)
	}
	_ = c.tcp.SetReadDeadline(deadline)
	kind, body, err = readMessage(c.in, &c.buf)
	if _, notification := errors.AsType[*NotificationError](err); err == nil || notification {
		return kind, body, err
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, nil, notify(packet.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, "nothing heard for %s", hold)
	}
	return 0, nil, fmt.Errorf("connection lost: %w", err)
}

// unexpected is the error of RFC 6608.
func unexpected(kind uint8, state State) error {
	return notify(packet.BGP_ERROR_FSM_ERROR, uint8(state-Connect), "message type %d in state %s", kind, state).with([]byte{kind})
}

func (c *connection) openSent(ctx context.Context) (stateFunc, error) {
	if err := c.write(c.peer.open()); err != nil {
		return nil, err
	}
	kind, body, err := c.read(ctx, c.peer.timeouts.open)
	if err != nil {
		return nil, err
	}
	if kind != packet.BGP_MSG_OPEN {
		return nil, unexpected(kind, OpenSent)
	}
	session, err := negotiate(body, c.peer.local, &c.peer.config)
	if err != nil {
		return nil, err
	}
	session.LocalAddress = addressOf(c.tcp.LocalAddr())
	if err := c.peer.confirm(c, session); err != nil {
		return nil, err
	}
	return c.openConfirm, c.write(keepalive)
}

func (c *connection) openConfirm(ctx context.Context) (stateFunc, error) {
	kind, _, err := c.read(ctx, cmp.Or(c.session.HoldTime, c.peer.timeouts.open))
	if err != nil {
		return nil, err
	}
	if kind != packet.BGP_MSG_KEEPALIVE {
		return nil, unexpected(kind, OpenConfirm)
	}
	return c.established, c.peer.establish(ctx, c)
}

func (c *connection) established(ctx context.Context) (_ stateFunc, err error) {
	ribOut := c.peer.config.RIBOut
	queue := ribOut.attach(c.session)
	defer ribOut.detach(queue)
	defer time.AfterFunc(c.peer.timeouts.memberships, func() { ribOut.constrain(queue, &Update{EndOfRIB: TargetMembership}) }).Stop()
	var sender sync.WaitGroup
	sender.Go(func() {
		if err := c.send(ctx, queue); err != nil {
			// The reader may yet find a NOTIFICATION that says why.
			if wait.Sleep(ctx, notifyTimeout) == nil {
				c.end(fmt.Errorf("connection lost: %w", err))
			}
		}
	})
	defer sender.Wait()
	defer func() { c.end(err) }()

	c.peer.emit(Event{Up: c.session})
	for {
		kind, body, err := c.read(ctx, c.session.HoldTime)
		if err != nil {
			return nil, err
		}
		switch kind {
		case packet.BGP_MSG_UPDATE:
			update, err := decodeUpdate(body, c.peer.local, c.session)
			if err != nil {
				return nil, err
			}
			ribOut.constrain(queue, update)
			c.peer.received(update)
		case packet.BGP_MSG_ROUTE_REFRESH:
			if body[2] == 0 { // Other subtypes are RFC 7313's, which we do not offer.
				ribOut.resend(queue, Family{mvpn.AFI(binary.BigEndian.Uint16(body)), body[3]})
			}
		case packet.BGP_MSG_OPEN:
			return nil, unexpected(kind, Established)
		}
	}
}

// send writes all that an established session sends, until ctx ends.
func (c *connection) send(ctx context.Context, queue *sendQueue) error {
	keepalives := time.Tick(c.session.HoldTime / 3) // It is nil if there is no hold time.
	for {
		var messages [][]byte
		select {
		case <-ctx.Done():
			return nil
		case <-keepalives:
			messages = append(messages, keepalive)
		case <-c.refresh:
			for _, f := range c.session.Families {
				messages = append(messages, serialize(packet.NewBGPRouteRefreshMessage(uint16(f.AFI), 0, f.SAFI)))
			}
		case <-queue.wake:
			routes, ended := c.peer.config.RIBOut.take(queue)
			var tooLong int
			messages, tooLong = encodeUpdates(routes, c.peer.local, c.session)
			if tooLong > 0 {
				c.peer.log.Error("routes are withdrawn, as their attributes do not fit in an UPDATE", "routes", tooLong)
			}
			for _, f := range ended {
				messages = append(messages, encodeEndOfRIB(f))
			}
		}
		for batch := range slices.Chunk(messages, 16) {
			if err := c.write(batch...); err != nil {
				return err
			}
		}
	}
}
