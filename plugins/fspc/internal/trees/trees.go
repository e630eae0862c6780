// Package trees keeps the configured trees (draft §4), and offers a better tree beside
// each current one. It signals nothing. The engine gives Run a goroutine, and calls the
// other methods from any. Evaluate and Adopt block on searches; they and Configure
// may wait for the state file to be written.
package trees

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
)

const (
	// debounce gathers a burst of topology changes into one evaluation.
	debounce = 200 * time.Millisecond
	// retryInterval is how soon a failed evaluation is tried again.
	retryInterval = 10 * time.Second
	// maxConcurrent is how many trees are evaluated at once.
	maxConcurrent = 4
	// maxOffered is how many better trees can still be adopted. Signalling one changes
	// the TED, which may put another in its place before it is adopted.
	maxOffered = 8
)

// Spec is a configured tree.
type Spec struct {
	Request *query.Request
	// Signalled says that the current tree holds its bandwidth in the network.
	Signalled bool
}

// Trigger is why a tree is evaluated.
type Trigger uint8

// The triggers.
const (
	Configuration Trigger = iota + 1
	Timer
	Topology
	Command
)

// Status is all that is known of one tree.
type Status struct {
	Name    string
	Verdict Verdict
	// Err is why the verdict is Unknown.
	Err       error
	Evaluated time.Time
	Trigger   Trigger
	// Current is as it was adopted, and Present what still works of it, at today's
	// costs. Better is set if the verdict is Improvable or Broken. Any may be nil.
	Current, Better *Instance
	Present         *query.Tree
	// Held is the bandwidth that Current holds on its links.
	Held uint64
}

// Hooks is what a Manager calls. Publish and Withdraw are called one at a time, and must not block.
type Hooks struct {
	Compute  func(context.Context, *query.Request) (*query.Tree, error)
	Publish  func(Status)
	Withdraw func(name string)
	// Stored is told how each reading or writing of the file went.
	Stored func(error)
}

// Manager holds the configured trees.
type Manager struct {
	hooks     Hooks
	scheduled chan Trigger

	mu       sync.Mutex
	store    *store
	entries  map[string]*entry
	interval time.Duration
}

type entry struct {
	// busy is held through an evaluation or an adoption.
	busy chan struct{}
	// The rest is guarded by Manager.mu.
	spec    *Spec
	status  Status
	offered []*Instance
}

// New returns a manager that remembers its current trees in the given file.
func New(path string, hooks Hooks) *Manager {
	m := &Manager{hooks: hooks, scheduled: make(chan Trigger, 1), entries: map[string]*entry{}}
	var err error
	m.store, err = openStore(path)
	hooks.Stored(err)
	return m
}

// Configure replaces the set of trees, and the interval of the timer (0 for none).
func (m *Manager) Configure(specs map[string]Spec, interval time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.interval = interval
	for name := range m.entries {
		if _, kept := specs[name]; !kept {
			delete(m.entries, name)
			m.hooks.Withdraw(name)
		}
	}
	for name, spec := range specs {
		e := m.entries[name]
		if e == nil {
			e = &entry{busy: make(chan struct{}, 1)}
			e.status = Status{Name: name, Err: errors.New("it has not been evaluated yet"), Current: m.store.current[name]}
			m.entries[name] = e
			m.hooks.Publish(e.status)
		}
		e.spec = &spec
	}
	if changed, err := m.store.keepOnly(specs); changed {
		m.hooks.Stored(err)
	}
	m.Schedule(Configuration)
}

// Schedule has every tree evaluated soon. It does not block.
func (m *Manager) Schedule(t Trigger) {
	select {
	case m.scheduled <- t:
	default:
	}
}

// Run evaluates the trees when scheduled and on the timer, until ctx ends.
func (m *Manager) Run(ctx context.Context) error {
	var timer <-chan time.Time
	for {
		trigger := Timer
		select {
		case <-ctx.Done():
			return nil
		case <-timer:
		case trigger = <-m.scheduled:
			if wait.Sleep(ctx, debounce) != nil {
				return nil //nolint:nilerr // It is the end of ctx.
			}
			select {
			case <-m.scheduled:
			default:
			}
		}
		statuses, _ := m.Evaluate(ctx, nil, trigger)
		m.mu.Lock()
		pause := m.interval
		m.mu.Unlock()
		if slices.ContainsFunc(statuses, func(s Status) bool { return s.Err != nil }) && (pause == 0 || pause > retryInterval) {
			pause = retryInterval
		}
		timer = nil
		if pause > 0 {
			timer = time.After(pause)
		}
	}
}

var (
	// ErrNoTree is wrapped by the error for a name that is not configured.
	ErrNoTree = errors.New("no such tree under /fspc/trees")
	// ErrNothingBetter is wrapped by the error for an adoption of what was not offered.
	ErrNothingBetter = errors.New("no such better tree")
)

func (m *Manager) find(name string) (*entry, error) {
	if e := m.entries[name]; e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("%q: %w", name, ErrNoTree)
}

// Evaluate evaluates the named trees now, or all of them if none is named.
func (m *Manager) Evaluate(ctx context.Context, names []string, trigger Trigger) ([]Status, error) {
	m.mu.Lock()
	if len(names) == 0 {
		names = slices.Sorted(maps.Keys(m.entries))
	}
	entries, errs := make([]*entry, len(names)), make([]error, len(names))
	for i, name := range names {
		entries[i], errs[i] = m.find(name)
	}
	m.mu.Unlock()
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	statuses := make([]Status, len(entries))
	var g errgroup.Group
	g.SetLimit(maxConcurrent)
	for i, e := range entries {
		g.Go(func() (err error) {
			statuses[i], err = m.evaluateEntry(ctx, e, trigger, nil)
			return err
		})
	}
	return statuses, g.Wait()
}

// Adopt makes a better tree the current one: that with the given ID, or the present one if it is empty.
func (m *Manager) Adopt(ctx context.Context, name, id string) (Status, error) {
	m.mu.Lock()
	e, err := m.find(name)
	m.mu.Unlock()
	if err != nil {
		return Status{}, err
	}
	return m.evaluateEntry(ctx, e, Command, func() error {
		tree := e.status.Better
		if i := slices.IndexFunc(e.offered, func(s *Instance) bool { return s.ID == id }); i >= 0 {
			tree = e.offered[i]
		}
		if tree == nil || id != "" && tree.ID != id || m.entries[name] != e {
			return fmt.Errorf("%q: %w; see `pillion fspc trees`", name, ErrNothingBetter)
		}
		err := m.store.put(name, tree)
		m.hooks.Stored(err)
		if err == nil {
			e.status, e.offered = Status{Name: name, Err: errors.New("it has just been adopted"), Current: tree}, nil
			m.hooks.Publish(e.status)
			m.Schedule(Command) // in case this call is cancelled before its own evaluation ends
		}
		return err
	})
}

// evaluateEntry evaluates one tree, after calling first, if not nil, with m.mu held.
func (m *Manager) evaluateEntry(ctx context.Context, e *entry, trigger Trigger, first func() error) (Status, error) {
	if wait.Acquire(ctx, e.busy) != nil {
		return Status{}, ctx.Err()
	}
	defer func() { <-e.busy }()
	var err error
	m.mu.Lock()
	if first != nil {
		err = first()
	}
	spec, old := e.spec, e.status
	m.mu.Unlock()
	if err != nil {
		return old, err
	}

	s := evaluate(ctx, m.hooks.Compute, spec, old.Current)
	if ctx.Err() != nil {
		return old, ctx.Err()
	}
	s.Name, s.Trigger, s.Evaluated = old.Name, trigger, time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.entries[s.Name] != e || e.spec != spec { // configured again meanwhile, which schedules another evaluation
		return s, nil
	}
	if s.Current != m.store.current[s.Name] && s.Current != nil {
		m.hooks.Stored(m.store.put(s.Name, s.Current))
	}
	if s.Better != nil {
		others := slices.DeleteFunc(e.offered, func(o *Instance) bool { return o.ID == s.Better.ID })
		e.offered = slices.Concat(others[max(len(others)+1-maxOffered, 0):], []*Instance{s.Better})
	}
	e.status = s
	m.hooks.Publish(s)
	return s, nil
}
