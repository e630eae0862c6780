// Package trees owns the configured trees (draft §4): it keeps each one's current
// shape, looks for a better one when asked or prompted, and offers that beside it.
// It signals nothing.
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

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
)

const (
	// settle gathers a burst of topology changes into one evaluation.
	settle = 200 * time.Millisecond
	// retryInterval is how soon a failed evaluation is tried again unprompted.
	retryInterval = 10 * time.Second
	// concurrent is how many trees are evaluated at once.
	concurrent = 4
	// history is how many better trees can still be adopted. Signalling one changes
	// the TED, which may put another in its place before it is adopted.
	history = 8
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
	Current, Better *Shape
	Present         *query.Tree
	// Held is the bandwidth that Current holds on its links.
	Held uint64
}

// Hooks is what a Keeper calls. Publish and Withdraw are called one at a time, and must not block.
type Hooks struct {
	Compute  func(context.Context, *query.Request) (*query.Tree, error)
	Publish  func(Status)
	Withdraw func(name string)
	// Stored is told how each reading or writing of the file went.
	Stored func(error)
}

// Keeper holds the configured trees.
type Keeper struct {
	hooks  Hooks
	prompt chan Trigger

	mu       sync.Mutex
	store    *store
	entries  map[string]*entry
	interval time.Duration
}

type entry struct {
	// turn is held through an evaluation or an adoption.
	turn chan struct{}
	// The rest is guarded by Keeper.mu.
	spec    *Spec
	status  Status
	offered []*Shape
}

// New returns a keeper that remembers its current trees in the given file.
func New(path string, hooks Hooks) *Keeper {
	k := &Keeper{hooks: hooks, prompt: make(chan Trigger, 1), entries: map[string]*entry{}}
	var err error
	k.store, err = openStore(path)
	hooks.Stored(err)
	return k
}

// Configure replaces the set of trees, and the interval of the timer (0 for none).
func (k *Keeper) Configure(specs map[string]Spec, interval time.Duration) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.interval = interval
	for name := range k.entries {
		if _, kept := specs[name]; !kept {
			delete(k.entries, name)
			k.hooks.Withdraw(name)
		}
	}
	for name, spec := range specs {
		e := k.entries[name]
		if e == nil {
			e = &entry{turn: make(chan struct{}, 1)}
			e.status = Status{Name: name, Err: errors.New("it has not been evaluated yet"), Current: k.store.shapes[name]}
			k.entries[name] = e
			k.hooks.Publish(e.status)
		}
		e.spec = &spec
	}
	if changed, err := k.store.keepOnly(specs); changed {
		k.hooks.Stored(err)
	}
	k.Prompt(Configuration)
}

// Prompt has every tree evaluated soon. It does not block.
func (k *Keeper) Prompt(t Trigger) {
	select {
	case k.prompt <- t:
	default:
	}
}

// Run evaluates the trees when prompted and on the timer, until ctx ends.
func (k *Keeper) Run(ctx context.Context) error {
	var timer <-chan time.Time
	for {
		trigger := Timer
		select {
		case <-ctx.Done():
			return nil
		case <-timer:
		case trigger = <-k.prompt:
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(settle):
			}
			select {
			case <-k.prompt:
			default:
			}
		}
		statuses, _ := k.Evaluate(ctx, nil, trigger)
		k.mu.Lock()
		wait := k.interval
		k.mu.Unlock()
		if slices.ContainsFunc(statuses, func(s Status) bool { return s.Err != nil }) && (wait == 0 || wait > retryInterval) {
			wait = retryInterval
		}
		if timer = nil; wait > 0 {
			timer = time.After(wait)
		}
	}
}

var (
	// ErrNoTree is wrapped by the error for a name that is not configured.
	ErrNoTree = errors.New("no such tree under /fspc/trees")
	// ErrNothingBetter is wrapped by the error for an adoption of what was not offered.
	ErrNothingBetter = errors.New("no such better tree")
)

func (k *Keeper) find(name string) (*entry, error) {
	if e := k.entries[name]; e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("%q: %w", name, ErrNoTree)
}

// Evaluate evaluates the named trees now, or all of them if none is named.
func (k *Keeper) Evaluate(ctx context.Context, names []string, trigger Trigger) ([]Status, error) {
	k.mu.Lock()
	if len(names) == 0 {
		names = slices.Sorted(maps.Keys(k.entries))
	}
	entries, errs := make([]*entry, len(names)), make([]error, len(names))
	for i, name := range names {
		entries[i], errs[i] = k.find(name)
	}
	k.mu.Unlock()
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	statuses := make([]Status, len(entries))
	var g errgroup.Group
	g.SetLimit(concurrent)
	for i, e := range entries {
		g.Go(func() (err error) {
			statuses[i], err = k.inTurn(ctx, e, trigger, nil)
			return err
		})
	}
	return statuses, g.Wait()
}

// Adopt makes a better tree the current one: that with the given ID, or the present one if it is empty.
func (k *Keeper) Adopt(ctx context.Context, name, id string) (Status, error) {
	k.mu.Lock()
	e, err := k.find(name)
	k.mu.Unlock()
	if err != nil {
		return Status{}, err
	}
	return k.inTurn(ctx, e, Command, func() error {
		shape := e.status.Better
		if i := slices.IndexFunc(e.offered, func(s *Shape) bool { return s.ID == id }); i >= 0 {
			shape = e.offered[i]
		}
		if shape == nil || id != "" && shape.ID != id || k.entries[name] != e {
			return fmt.Errorf("%q: %w; see `pillion fspc trees`", name, ErrNothingBetter)
		}
		err := k.store.put(name, shape)
		if k.hooks.Stored(err); err == nil {
			e.status, e.offered = Status{Name: name, Err: errors.New("it has just been adopted"), Current: shape}, nil
			k.hooks.Publish(e.status)
			k.Prompt(Command) // in case this call is cancelled before its own evaluation ends
		}
		return err
	})
}

// inTurn evaluates one tree, after calling first, if not nil, with k.mu held.
func (k *Keeper) inTurn(ctx context.Context, e *entry, trigger Trigger, first func() error) (Status, error) {
	select {
	case e.turn <- struct{}{}:
		defer func() { <-e.turn }()
	case <-ctx.Done():
		return Status{}, ctx.Err()
	}
	var err error
	k.mu.Lock()
	if first != nil {
		err = first()
	}
	spec, old := e.spec, e.status
	k.mu.Unlock()
	if err != nil {
		return old, err
	}

	s := evaluate(ctx, k.hooks.Compute, spec, old.Current)
	if ctx.Err() != nil {
		return old, ctx.Err()
	}
	s.Name, s.Trigger, s.Evaluated = old.Name, trigger, time.Now()
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.entries[s.Name] != e || e.spec != spec { // configured again meanwhile, which prompts another evaluation
		return s, nil
	}
	if s.Current != k.store.shapes[s.Name] && s.Current != nil {
		k.hooks.Stored(k.store.put(s.Name, s.Current))
	}
	if s.Better != nil {
		others := slices.DeleteFunc(e.offered, func(o *Shape) bool { return o.ID == s.Better.ID })
		e.offered = slices.Concat(others[max(len(others)+1-history, 0):], []*Shape{s.Better})
	}
	e.status = s
	k.hooks.Publish(s)
	return s, nil
}
