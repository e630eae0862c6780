// Package holder keeps multicast state while the agent is away. The kernel forwards
// multicast only while a routing socket is open, and never removes a filter or a tunnel
// by itself. So a second process has the sockets and taps open too, and ends their
// leases if no agent does.
//
// [Run] is that process, on one goroutine. The agent reaches it through a [Client], from
// any goroutine. If the holder hangs, a Client blocks for 1 s a message, and 10 s in List.
package holder

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/pillion-net/pillion/internal/lease"
)

// Process is the holder.
const Process lease.Watchdog = "pillion-holder"

// A holder serves one agent at a time, and touches what it holds only to end it.
type holder struct {
	// grace is how long a lease may be overdue. An agent that runs ends it first.
	grace time.Duration
	// poll is the time between looks at the leases.
	poll time.Duration
	end  func(*Record) error

	held map[uint64]*heldRecord
}

type heldRecord struct {
	Record
	// overdue is when the lease was seen to be over. The grace counts from then,
	// so that a holder that was frozen reads its renewals first.
	overdue time.Time
}

// Run is the holder's main. It inherits its listening socket.
func Run() error {
	inherited, err := net.FileListener(os.NewFile(3, "listener"))
	listener, ok := inherited.(*net.UnixListener)
	if !ok {
		return errors.Join(errors.New("only pillion-host can start it"), err)
	}
	return (&holder{grace: 5 * time.Second, poll: time.Second, end: (*Record).End}).run(listener)
}

// run returns when no agent is connected and nothing is held.
func (h *holder) run(listener *net.UnixListener) (failures error) {
	h.held = map[uint64]*heldRecord{}
	first, err := listener.AcceptUnix() // The agent that started us has connected already.
	if err != nil {
		return err
	}
	agent, _ := newChannel(first)
	for {
		deadline := time.Now().Add(h.poll)
		if agent != nil {
			if !h.serve(agent, deadline) {
				agent.Close()
				agent = nil
			}
		} else {
			_ = listener.SetDeadline(deadline)
			switch conn, err := listener.AcceptUnix(); {
			case err == nil:
				agent, _ = newChannel(conn)
			case len(h.held) == 0:
				return failures
			default:
				time.Sleep(time.Until(deadline)) // In case the error is not the deadline's.
			}
		}
		failures = errors.Join(failures, h.endOverdue())
	}
}

// serve takes messages until the deadline, and reports whether the agent is still there.
func (h *holder) serve(agent *channel, deadline time.Time) bool {
	_ = agent.SetReadDeadline(deadline)
	for {
		m, err := agent.receive()
		if err != nil {
			return errors.Is(err, os.ErrDeadlineExceeded)
		}
		if m.Op == opList {
			return h.list(agent) == nil
		}
		if old := h.held[m.Record.ID]; old != nil {
			old.closeFiles()
			delete(h.held, m.Record.ID)
		}
		if m.Op == opHold {
			h.held[m.Record.ID] = &heldRecord{Record: m.Record}
		}
	}
}

func (h *holder) list(agent *channel) error {
	_ = agent.SetWriteDeadline(time.Now().Add(listTimeout))
	for _, held := range h.held {
		if err := agent.send(opHold, held.Record); err != nil {
			return err
		}
	}
	return agent.send(opList, Record{})
}

func (h *holder) endOverdue() (err error) {
	for id, held := range h.held {
		switch {
		case held.Until.Remaining() > 0:
		case held.overdue.IsZero():
			held.overdue = time.Now()
		case time.Since(held.overdue) >= h.grace:
			err = errors.Join(err, h.end(&held.Record))
			delete(h.held, id)
		}
	}
	return err
}
