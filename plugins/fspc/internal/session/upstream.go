package session

import (
	"sync"
	"time"

	"github.com/pillion-net/pillion/wire/pcep"
)

// minReportInterval keeps a peer from asking for a flood of notifications.
const minReportInterval = 10 * time.Millisecond

// Upstream keeps the sender of a step from giving up while this PCE waits for
// another. It says nothing while this PCE is itself the delay. So in a chain of
// any depth the only PCE to time out is the one before the dead or slow one, and
// its answer names the right domain. A nil *Upstream does nothing.
type Upstream struct {
	session  *Session
	request  pcep.RP
	interval time.Duration

	mu    sync.Mutex
	due   time.Time
	timer *time.Timer // not nil while this PCE waits
}

// Upstream returns the Upstream for a step that has just been received.
func (s *Session) Upstream(request pcep.RP) *Upstream {
	interval := max(request.Step.Patience/4, minReportInterval)
	return &Upstream{session: s, request: reference(request), interval: interval, due: time.Now().Add(interval)}
}

// Wait marks this PCE as waiting for another, until the returned function is
// called. Waits do not overlap.
func (u *Upstream) Wait() (over func()) {
	if u == nil {
		return func() {}
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.reportLocked() // a run of short waits must be reported too
	u.timer = time.AfterFunc(time.Until(u.due), u.tick)
	return u.stop
}

func (u *Upstream) reportLocked() {
	if now := time.Now(); !now.Before(u.due) {
		u.due = now.Add(u.interval)
		u.session.sendAbout(pcep.MsgNotification, u.request, pcep.Notification{Event: pcep.StillWaiting})
	}
}

func (u *Upstream) tick() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.timer != nil {
		u.reportLocked()
		u.timer.Reset(time.Until(u.due))
	}
}

func (u *Upstream) stop() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.timer.Stop()
	u.timer = nil
}
