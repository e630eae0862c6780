package mcast

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/pillion-net/pillion/host/internal/linux"
)

// HolderName is the name under which the agent runs a copy of itself as the
// holder. The kernel forwards multicast only while a routing socket is open,
// and never removes a filter or a tunnel by itself. So a second process keeps
// the sockets and taps open while the agent is away, and ends their leases if
// no agent does.
const HolderName = "pillion-holder"

// A holder serves one agent at a time, and never touches what it holds but to end it.
type holder struct {
	// patience is how long a lease may be overdue. An agent that runs ends it first.
	patience time.Duration
	// poll is the time between looks at the leases.
	poll time.Duration
	end  func(*record) error

	held map[uint64]*holding
}

type holding struct {
	record
	// overdue is when the lease was seen to be over. Patience counts from then,
	// so that a holder that was frozen reads its renewals first.
	overdue time.Time
}

// RunHolder is the holder's main. It inherits its listening socket.
func RunHolder() error {
	linux.BecomeCopy(HolderName)
	inherited, err := net.FileListener(os.NewFile(3, "listener"))
	listener, ok := inherited.(*net.UnixListener)
	if !ok {
		return errors.Join(errors.New("only pillion-host can start it"), err)
	}
	return (&holder{patience: 5 * time.Second, poll: time.Second, end: (*record).end}).run(listener)
}

// run returns when no agent is connected and nothing is held.
func (h *holder) run(listener *net.UnixListener) (failures error) {
	h.held = map[uint64]*holding{}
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
		failures = errors.Join(failures, h.sweep())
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
		if m.Verb == verbList {
			return h.list(agent) == nil
		}
		if old := h.held[m.Record.ID]; old != nil {
			old.closeFiles()
			delete(h.held, m.Record.ID)
		}
		if m.Verb == verbHold {
			h.held[m.Record.ID] = &holding{record: m.Record}
		}
	}
}

func (h *holder) list(agent *channel) error {
	_ = agent.SetWriteDeadline(time.Now().Add(listTimeout))
	for _, held := range h.held {
		if err := agent.send(verbHold, held.record); err != nil {
			return err
		}
	}
	return agent.send(verbList, record{})
}

func (h *holder) sweep() (err error) {
	for id, held := range h.held {
		switch {
		case linux.Uptime() < held.Until:
		case held.overdue.IsZero():
			held.overdue = time.Now()
		case time.Since(held.overdue) >= h.patience:
			err = errors.Join(err, h.end(&held.record))
			delete(h.held, id)
		}
	}
	return err
}
