package trees

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Verdict is how the current tree compares with the shortest.
type Verdict uint8

// The verdicts.
const (
	Unknown Verdict = iota
	Optimal
	// Improvable: a leaf can be reached for less, or the configuration asks for another tree.
	Improvable
	// Broken: the tree no longer reaches one of its leaves within the constraints.
	Broken
)

// Instance is a tree, and the bandwidth that it was computed for. It does not change.
type Instance struct {
	*query.Tree
	Bandwidth uint64
	// ID is the same for the same leaves, links and bandwidth.
	ID string
}

func newInstance(t *query.Tree, bandwidth uint64) *Instance {
	lines := []string{fmt.Sprint(t.Source, bandwidth)}
	for _, leaf := range t.Reached {
		lines = append(lines, leaf.String())
	}
	for _, s := range t.Segments {
		lines = append(lines, fmt.Sprint(s.From, s.Link, s.To))
	}
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(lines, "\n")))
	return &Instance{t, bandwidth, fmt.Sprintf("%x", sum[:6])}
}

// evaluate compares a tree with the shortest. A tree that reaches a leaf, and is
// the first to, becomes the current one.
func evaluate(ctx context.Context, compute func(context.Context, *query.Request) (*query.Tree, error), spec *Spec, current *Instance) Status {
	s := Status{Current: current}
	if current == nil {
		s.Present, s.Err = compute(ctx, spec.Request)
		if s.Err == nil && len(s.Present.Reached) == 0 {
			s.Err = fmt.Errorf("none of its %d leaves is reachable", len(spec.Request.Leaves))
		}
		if s.Err == nil {
			s.Verdict, s.Current = Optimal, newInstance(s.Present, spec.Request.Bandwidth)
		}
		return s
	}
	if spec.Signalled {
		s.Held = current.Bandwidth
	}
	free, pinned := *spec.Request, *spec.Request
	free.Existing, free.Old = s.Held, current.Routes(current.Reached, map[netip.Addr]bool{})
	best, err := compute(ctx, &free)
	if err != nil {
		s.Err = err
		return s
	}

	// What the current tree costs today is what a search finds that may use nothing else.
	wanted := make(map[netip.Addr]bool, len(free.Leaves))
	for _, leaf := range free.Leaves {
		wanted[leaf] = current.Source == best.Source
	}
	pinned.Leaves = slices.DeleteFunc(slices.Clone(current.Reached), func(leaf netip.Addr) bool { return !wanted[leaf] })
	pinned.Kept = current.Routes(pinned.Leaves, map[netip.Addr]bool{})
	// A tree is judged by the bandwidth that it has; wanting more does not break it.
	pinned.Bandwidth, pinned.Existing = min(pinned.Bandwidth, current.Bandwidth), s.Held
	s.Present = &query.Tree{Source: best.Source}
	if len(pinned.Leaves) > 0 {
		s.Present, s.Err = compute(ctx, &pinned)
		if s.Err != nil {
			return s
		}
	}

	gains := slices.ContainsFunc(best.Reached, func(leaf netip.Addr) bool {
		present := s.Present.Cost(leaf)
		return present == pcep.Infinite || best.Cost(leaf).Metric() < present.Metric()
	})
	switch {
	case len(s.Present.Unreachable) > 0:
		s.Verdict = Broken
	case gains || len(pinned.Leaves) != len(current.Reached) || current.Bandwidth != free.Bandwidth:
		s.Verdict = Improvable
	default:
		s.Verdict = Optimal
		return s
	}
	s.Better = newInstance(best, free.Bandwidth)
	return s
}
