package ospfstate

import (
	"context"
	"fmt"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/wait"
)

// This file keeps the agent ready to stand in, and finds an ospfd that hangs.

// routesFollowWithin is how long a running ospfd takes to change its routes after an LSA:
// the longest hold time of its SPF by default, and the delay of its external routes.
const routesFollowWithin = 6 * time.Second

// KeepReady has the Observer keep what a stand-in needs, until a time. fenceErr is why no fence could be put up, or nil.
func (o *Observer) KeepReady(until time.Time, fenceErr error) {
	o.want()
	o.mu.Lock()
	defer o.mu.Unlock()
	m := o.model
	if !m.keptReady(time.Now()) {
		m.census.current = false
		wait.Signal(o.pollNow)
		o.wake()
	}
	m.readyUntil, m.fenceErr, m.lsdb.journaling = until, fenceErr, true
}

// KeptReady reports whether the time of the last KeepReady has yet to come.
func (o *Observer) KeptReady() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.model.keptReady(time.Now())
}

func (m *model) keptReady(now time.Time) bool { return now.Before(m.readyUntil) }

// answered takes a poll that ospfd has answered.
func (m *model) answered(now time.Time) {
	m.lastAnswer, m.hung = now, false
	m.lsdb.journaling = m.keptReady(now)
	m.lsdb.forgetChanges(now.Add(-routesFollowWithin))
}

// readiness is nil unless the agent is kept ready.
func (m *model) readiness(now time.Time) *hostv1.OspfStandInReadiness {
	if !m.keptReady(now) {
		return nil
	}
	r := &hostv1.OspfStandInReadiness{Loading: m.loading(), Hung: m.hung}
	add := func(remedy, format string, args ...any) {
		r.Obstacles = append(r.Obstacles, &hostv1.Finding{Ability: hostv1.Ability_ABILITY_OSPF_RESTART, Problem: fmt.Sprintf(format, args...), Remedy: remedy})
	}
	if m.fenceErr != nil {
		add(kernelRemedy("pillion_fence"), "pillion-host cannot fence ospfd off: %v", m.fenceErr)
	}
	if !m.hasStateFile {
		add(stateFileRemedy, "a new ospfd cannot be told to leave the routes alone, as its state file was not found")
	}
	if m.lsdb.overflowed(now) {
		add("", "the LSDB is larger than pillion-host keeps")
	}
	if n := len(m.census.unreadable); n > 0 {
		add("wait until they are refreshed, within 30 minutes", "the database is not whole, as %d LSAs cannot be read from ospfd", n)
	}
	for _, s := range m.segments {
		if s.Type == virtualLink {
			add("replace the virtual link with a link in the backbone", "Pillion does not stand in on a virtual link")
			break
		}
	}
	if m.pollErr != nil {
		doubt := Unanswered(m.version, m.pollErr)
		doubt.Optional = true
		r.Obstacles = append(r.Obstacles, doubt)
	}
	return r
}

// judgeHellos sets hung once a Hello is overdue by half of what the neighbours allow, unless ospfd has answered
// meanwhile: it sends none on an interface that it has given up. It returns whether to ask ospfd now, and when to judge again.
func (m *model) judgeHellos(now time.Time) (ask bool, pause time.Duration) {
	const soonest = 50 * time.Millisecond
	pause = steadyPoll
	if !m.keptReady(now) || m.state != daemonRunning || m.standIn != nil {
		return false, pause
	}
	for _, s := range m.segments {
		last, _ := m.lastSentOn(s)
		if last == nil || last.hello == nil || !s.linkUp || !s.hasTwoWayNeighbor() {
			continue
		}
		slack := s.Dead - last.helloInterval
		late, overdue := last.helloAt.Add(last.helloInterval+slack/4), last.helloAt.Add(last.helloInterval+slack/2)
		if slack > 0 && m.lastAnswer.Before(late) {
			ask, m.hung = ask || now.After(late), m.hung || now.After(overdue)
			pause = min(pause, max(late.Sub(now), soonest))
		}
	}
	return ask, pause
}

func (s *segment) hasTwoWayNeighbor() bool {
	for _, n := range s.neighbors {
		if n.State >= neighborTwoWay {
			return true
		}
	}
	return false
}

// watchHellos has a goroutine of its own, as the poller waits for a hung ospfd. It also keeps the state of the links current meanwhile.
func (o *Observer) watchHellos(ctx context.Context) {
	for pause := steadyPoll; wait.Sleep(ctx, pause) == nil; {
		o.mu.Lock()
		o.drain()
		var ask bool
		ask, pause = o.model.judgeHellos(time.Now())
		stalled := o.model.hung
		o.mu.Unlock()
		if ask {
			wait.Signal(o.pollNow)
		}
		if stalled {
			o.update(func(*model) {})
			pause = restartPoll
		}
	}
}
