package pce

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// MaxFaults is how many faults a PCE remembers.
	MaxFaults = 32
	// logsPerSecond keeps a peer from filling the log.
	logsPerSecond = 10
)

// Fault is something that went wrong, perhaps several times.
type Fault struct {
	// Number counts up from 1.
	Number uint64
	// Time is of the last occurrence.
	Time time.Time
	// Remote is the peer, if the fault is of a session.
	Remote netip.Addr
	Text   string
	Count  uint64
}

type faults struct {
	mu     sync.Mutex
	recent []Fault
	number uint64
	second time.Time
	logged int // in that second
}

func (p *PCE) fault(remote netip.Addr, err error) {
	defer p.cfg.OnStatus()
	if p.faults.add(time.Now(), remote, err.Error()) {
		log := p.cfg.Log
		if remote.IsValid() {
			log = log.With("peer", remote)
		}
		log.Warn("fault", "error", err)
	}
}

// add records a fault, and reports whether it is worth a line in the log.
func (f *faults) add(now time.Time, remote netip.Addr, text string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	fault := Fault{Remote: remote, Text: text}
	if i := slices.IndexFunc(f.recent, func(o Fault) bool { return o.Remote == remote && o.Text == text }); i >= 0 {
		fault = f.recent[i]
		f.recent = slices.Delete(f.recent, i, i+1)
	} else {
		f.number++
		fault.Number = f.number
	}
	repeated := now.Sub(fault.Time) < time.Minute
	fault.Time, fault.Count = now, fault.Count+1
	f.recent = append(f.recent[max(len(f.recent)+1-MaxFaults, 0):], fault)
	if now.Sub(f.second) >= time.Second {
		f.second, f.logged = now, 0
	}
	if repeated || f.logged == logsPerSecond {
		return false
	}
	f.logged++
	return true
}

// Faults returns the most recent faults, oldest first.
func (p *PCE) Faults() []Fault {
	p.faults.mu.Lock()
	defer p.faults.mu.Unlock()
	return slices.Clone(p.faults.recent)
}
