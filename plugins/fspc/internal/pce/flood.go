package pce

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// floodDelay gathers a burst of changes into one notification.
	floodDelay = 100 * time.Millisecond
	// floodMemory is how many recent changes a PCE knows again.
	floodMemory = 4096
)

// flood tells every PCE that some domain's TED changed, though not how, so that
// each can look for better trees and paths (draft §4).
type flood struct {
	mu      sync.Mutex
	seen    map[pcep.Change]bool
	order   []pcep.Change // of seen, oldest first
	pending map[pcep.Domain]pendingChange
	timer   *time.Timer // not nil while anything is pending
	stopped bool
	sending sync.WaitGroup
}

type pendingChange struct {
	change pcep.Change
	from   *session.Session // nil for this PCE's own
}

// announce starts a flood. A stateless PCE with no OnChange takes no part in them.
func (p *PCE) announce() {
	p.floodChange(pendingChange{change: pcep.Change{Domain: p.cfg.Domain, Serial: rand.Uint64() | 1}})
}

func (h handler) Notify(s *session.Session, n pcep.Notification) {
	if n.Event == pcep.TEDChanged && s.Domain != (pcep.Domain{}) {
		h.floodChange(pendingChange{n.Change, s})
	}
}

func (p *PCE) floodChange(n pendingChange) {
	f := &p.flood
	f.mu.Lock()
	defer f.mu.Unlock()
	if p.cfg.OnChange == nil && p.cfg.Stateful == Stateless || f.stopped || f.seen[n.change] {
		return
	}
	f.seen[n.change], f.order = true, append(f.order, n.change)
	if len(f.order) > floodMemory {
		delete(f.seen, f.order[0])
		f.order = f.order[1:]
	}
	p.LSPs.Schedule()
	if p.cfg.OnChange != nil {
		p.cfg.OnChange()
	}
	if f.timer == nil {
		f.pending = map[pcep.Domain]pendingChange{}
		f.sending.Add(1)
		f.timer = time.AfterFunc(floodDelay, p.sendPending)
	}
	if len(f.pending) < floodMemory {
		f.pending[n.change.Domain] = n
	}
}

func (p *PCE) sendPending() {
	f := &p.flood
	defer f.sending.Done()
	f.mu.Lock()
	pending := f.pending
	f.timer = nil
	f.mu.Unlock()
	for _, peer := range p.Status() {
		if peer.Client || peer.Session == nil {
			continue
		}
		var news []pcep.Notification
		for _, n := range pending {
			if n.from != peer.Session && n.change.Domain != peer.Session.Domain {
				news = append(news, pcep.Notification{Event: pcep.TEDChanged, Change: n.change})
			}
		}
		f.sending.Go(func() { _ = peer.Session.Notify(news...) }) // so that a stalled peer delays no other
	}
}

func (f *flood) stop() {
	f.mu.Lock()
	f.stopped = true
	if f.timer != nil && f.timer.Stop() {
		f.sending.Done()
	}
	f.mu.Unlock()
	f.sending.Wait()
}
