package tree

import (
	"iter"
	"slices"

	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Change is a node that differs between two trees. Where it is absent, it is nil.
type Change struct {
	Path          Path
	Before, After *Node
}

// Matches returns the nodes that a pattern selects from n, which is the node at path at.
func (m Model) Matches(pattern, at Path, n *Node) iter.Seq2[Path, *Node] {
	return func(yield func(Path, *Node) bool) {
		m.pairs(pattern, Change{at, nil, n}, func(c Change) bool { return yield(c.Path, c.After) })
	}
}

// pairs descends from c to each node that the pattern selects in either tree, unless they share it.
func (m Model) pairs(pattern Path, c Change, yield func(Change) bool) bool {
	switch {
	case c.Before == c.After:
		return true
	case len(c.Path) >= len(pattern):
		return yield(c)
	}
	step := pattern[len(c.Path)]
	if !step.wild() {
		return m.pairs(pattern, Change{c.Path.to(step), c.Before.Get(Path{step}), c.After.Get(Path{step})}, yield)
	}
	for below := range c.children(step.Schema) {
		if step.matches(below.Path[len(c.Path)]) && !m.pairs(pattern, below, yield) {
			return false
		}
	}
	return true
}

// children returns the child s of both trees, or each of its entries, unless they share it.
func (c Change) children(s *schema.Node) iter.Seq[Change] {
	return func(yield func(Change) bool) {
		before, after := c.Before.child(s), c.After.child(s)
		if before == after {
			return
		}
		if s.Kind != schema.List {
			yield(Change{c.Path.to(Step{Schema: s}), before, after})
			return
		}
		for id := range changedEntries(before, after) {
			if e := before.entry(id); e != nil && after.entry(id) == nil && !yield(Change{c.Path.to(e.step(s)), e, nil}) {
				return
			}
		}
		for id := range changedEntries(before, after) {
			if e := after.entry(id); e != nil && !yield(Change{c.Path.to(e.step(s)), before.entry(id), e}) {
				return
			}
		}
	}
}

// Diff returns what differs within c and is selected by the pattern: each leaf
// that differs, and each entry or presence container that came or went. The
// leaves of one that came follow it, and those of one that went do not.
func (m Model) Diff(pattern Path, c Change) iter.Seq[Change] {
	return func(yield func(Change) bool) {
		if pattern.Overlaps(c.Path) {
			m.pairs(pattern, c, func(c Change) bool { return m.diff(c, yield) })
		}
	}
}

func (m Model) diff(c Change, yield func(Change) bool) bool {
	s := m.At(c.Path)
	switch whole := s.Kind == schema.List || s.Presence; {
	case s.IsLeaf():
		return slices.Equal(c.Before.Value(), c.After.Value()) || yield(c)
	case whole && c.After == nil:
		return yield(c)
	case whole && c.Before == nil && !yield(c):
		return false
	}
	for _, child := range s.Children {
		for below := range c.children(child) {
			if !m.diff(below, yield) {
				return false
			}
		}
	}
	return true
}

// Reordered returns each list that is ordered-by user and whose remaining entries changed places.
func (m Model) Reordered(c Change) (lists []Change) {
	if c.Before == nil || c.After == nil {
		return nil
	}
	for _, s := range m.At(c.Path).Children {
		before, after := c.Before.child(s), c.After.child(s)
		if s.Kind == schema.List && s.UserOrdered && !slices.Equal(before.idsAlsoIn(s, after), after.idsAlsoIn(s, before)) {
			lists = append(lists, Change{c.Path.to(Step{Schema: s}), before, after})
		}
		for below := range c.children(s) {
			lists = append(lists, m.Reordered(below)...)
		}
	}
	return lists
}

func (n *Node) idsAlsoIn(list *schema.Node, other *Node) (ids []string) {
	for _, e := range n.inOrder(list) {
		if id := entryID(e.step(list).Keys); other.entry(id) != nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// Share returns the data of fresh, built from the nodes of old wherever they are
// equal, and the number of nodes that it still needs of its own. So keeping both
// costs only their difference, and a result of old itself means no change.
func Share(s *schema.Node, old, fresh *Node) (_ *Node, own int) {
	switch {
	case fresh == nil || fresh == old:
		return fresh, 0
	case s.IsLeaf() && slices.Equal(old.Value(), fresh.value):
		return old, 0
	case s.IsLeaf():
		return fresh, len(fresh.value)
	case fresh.entries != nil:
		return shareEntries(s, old, fresh)
	}
	n := fresh.clone()
	for _, c := range s.Children {
		child, size := Share(c, old.child(c), fresh.child(c))
		n.children[c.Index], own = child, own+size
	}
	if old != nil && slices.Equal(old.children, n.children) {
		return old, 0
	}
	return n, own + 1
}

func shareEntries(list *schema.Node, old, fresh *Node) (n *Node, own int) {
	if list.UserOrdered {
		old = nil // an old entry would bring its old place
	}
	n = old
	for id := range changedEntries(old, fresh) {
		switch e, size := Share(list, old.entry(id), fresh.entry(id)); e {
		case old.entry(id):
		case nil:
			n, own = n.withEntry(id, nil), own+1
		default:
			n, own = n.withEntry(id, e), own+size
		}
	}
	return n, own
}
