// Package store owns a plugin's data: the configuration, which it checks, applies
// and keeps on disk, and the state, whose changes it hands to subscribers. The gRPC
// servers and the plugin call it on their own goroutines. [Config] makes one change
// at a time, and blocks on the plugin and the disk. [Data] never waits for a subscriber.
package store

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/sdk/internal/tree"
)

const (
	// MaxBacklog is how many small changes a subscriber may have waiting. A change
	// counts once more for each nodesPerChange nodes, to bound the memory too.
	MaxBacklog     = 1 << 17
	nodesPerChange = 32
)

// ErrBehind ends a subscription that is too slow. Dropping or merging its changes would hide that they happened.
var ErrBehind = errors.New("the subscriber fell too far behind; subscribe again")

// Snapshot is all that clients may see at one moment, which includes no secret.
type Snapshot struct {
	Model tree.Model
	// Config has the defaults, and the state leaves that mirror it. Where State has such a leaf too, State wins.
	Config, State *tree.Node
}

// At returns the configuration and state at a path.
func (s Snapshot) At(path tree.Path) *tree.Node {
	return tree.Merge(s.Model.At(path), s.Config.Get(path), s.State.Get(path))
}

// Event is one change. It holds just the subtree that changed, and leaves the
// work of comparing to each subscriber.
type Event struct {
	Time          time.Time
	config, state tree.Change
}

// Change returns the subtree before and after.
func (e *Event) Change(m tree.Model) tree.Change {
	s := m.At(e.state.Path)
	return tree.Change{
		Path:   e.state.Path,
		Before: tree.Merge(s, e.config.Before, e.state.Before),
		After:  tree.Merge(s, e.config.After, e.state.After),
	}
}

// Data is what clients may see. Its lock is held only to swap trees and queue events.
type Data struct {
	mu          sync.Mutex
	now         Snapshot
	view        tree.View // of now.Config; only [Config] changes it, one change at a time
	subscribers map[*Subscriber]struct{}
}

// NewData returns empty data.
func NewData(m tree.Model) *Data {
	return &Data{now: Snapshot{Model: m}, subscribers: map[*Subscriber]struct{}{}}
}

// Snapshot returns the data as it is now.
func (d *Data) Snapshot() Snapshot {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.now
}

// Publish replaces the state at path, or removes it if n is nil.
func (d *Data) Publish(path tree.Path, n *tree.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.now.State.Get(path)
	n, size := tree.Share(d.now.Model.At(path), old, n)
	if n == old {
		return
	}
	var change tree.Change
	d.now.State, change = d.now.Model.PutState(d.now.State, path, n)
	config := d.now.Config.Get(change.Path)
	d.notify(tree.Change{Before: config, After: config}, change, size)
}

func (d *Data) setConfig(m tree.Model, effective *tree.Node) {
	next := m.View(d.view, effective)
	view, size := tree.Share(m.Root, d.view.Root, next.Root)
	next.Root = view
	d.view = next
	d.mu.Lock()
	defer d.mu.Unlock()
	d.notify(tree.Change{Before: d.now.Config, After: view}, tree.Change{Before: d.now.State, After: d.now.State}, size)
	d.now.Config = view
}

func (d *Data) notify(config, state tree.Change, size int) {
	event := &Event{time.Now(), config, state}
	for s := range d.subscribers {
		if s.behind || !slices.ContainsFunc(s.patterns, func(p tree.Path) bool { return p.Overlaps(state.Path) }) {
			continue
		}
		s.behind = s.load >= MaxBacklog
		if s.behind {
			s.backlog = nil
		} else {
			s.backlog, s.load = append(s.backlog, event), s.load+1+size/nodesPerChange
		}
		wait.Signal(s.wake)
	}
}

// Subscriber receives, in order, every change that may touch its patterns.
type Subscriber struct {
	data     *Data
	patterns []tree.Path
	wake     chan struct{}
	backlog  []*Event // this and the rest are under the data's lock
	load     int
	behind   bool
}

// Subscribe returns a subscriber, and the snapshot that its first event follows.
func (d *Data) Subscribe(patterns []tree.Path) (*Subscriber, Snapshot) {
	s := &Subscriber{data: d, patterns: patterns, wake: make(chan struct{}, 1)}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.subscribers[s] = struct{}{}
	return s, d.now
}

// Subscribers returns how many subscribers there are.
func (d *Data) Subscribers() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.subscribers)
}

// Wake yields when there may be something to take.
func (s *Subscriber) Wake() <-chan struct{} { return s.wake }

// Take returns the waiting events, and the snapshot that they lead to.
func (s *Subscriber) Take() ([]*Event, Snapshot, error) {
	s.data.mu.Lock()
	defer s.data.mu.Unlock()
	if s.behind {
		return nil, Snapshot{}, ErrBehind
	}
	events := s.backlog
	s.backlog, s.load = nil, 0
	return events, s.data.now, nil
}

// Close ends the subscription.
func (s *Subscriber) Close() {
	s.data.mu.Lock()
	defer s.data.mu.Unlock()
	delete(s.data.subscribers, s)
}
