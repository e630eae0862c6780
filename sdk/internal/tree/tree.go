// Package tree holds a plugin's data as immutable trees, and decodes, validates,
// compares and encodes them for the store and the gRPC servers. A change copies only
// the nodes on its path, so it costs little however large the tree is. Any
// goroutine may read a tree for as long as it likes, and nothing blocks.
package tree

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/benbjohnson/immutable"

	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Node is a leaf, a container, a whole list or one entry of it. Its schema
// comes with the path that leads to it. A nil Node is absent data.
type Node struct {
	value    schema.Value                        // of a leaf or leaf-list
	children []*Node                             // of a container or entry, by schema index
	entries  *immutable.SortedMap[string, *Node] // of a list, by entryID
	order    uint64                              // of an entry: when it was made
}

// created numbers the entries, which is the order of a list that is ordered-by user.
var created atomic.Uint64

// NewLeaf returns a leaf or leaf-list, or nil for no value.
func NewLeaf(v schema.Value) *Node {
	if len(v) == 0 {
		return nil
	}
	return &Node{value: v}
}

// Value returns the value of a leaf or leaf-list, and nil for any other node.
func (n *Node) Value() schema.Value {
	if n == nil {
		return nil
	}
	return n.value
}

// newInner returns a container with nothing in it, or an entry with only its keys.
func newInner(at Step) *Node {
	n := &Node{children: make([]*Node, len(at.Schema.Children))}
	for i, key := range at.Keys {
		n.children[i] = NewLeaf(schema.Value{key})
	}
	if at.Keys != nil {
		n.order = created.Add(1)
	}
	return n
}

// clone returns a copy of a container or entry whose children may be changed.
func (n *Node) clone() *Node { return &Node{children: slices.Clone(n.children), order: n.order} }

func (n *Node) child(s *schema.Node) *Node {
	if n == nil {
		return nil
	}
	return n.children[s.Index]
}

// empty reports whether a container or entry holds nothing but its keys.
func (n *Node) empty(s *schema.Node) bool {
	return !slices.ContainsFunc(n.children[len(s.Keys):], func(c *Node) bool { return c != nil })
}

// orNil returns nil for a container that means nothing: one that is empty and has no presence.
func (n *Node) orNil(s *schema.Node) *Node {
	if s.Kind == schema.Container && !s.Presence && n.empty(s) {
		return nil
	}
	return n
}

// entryID returns a string that identifies an entry and sorts as people expect: 10.0.0.9 before 10.0.0.10.
func entryID(keys []schema.Scalar) string {
	var b strings.Builder
	for _, key := range keys {
		for text := key.Text; text != ""; {
			digits := len(text) - len(strings.TrimLeft(text, "0123456789"))
			if digits > 0 {
				b.WriteByte('0')
				b.WriteByte(byte(min(digits, 255)))
			}
			size := max(digits, 1)
			b.WriteString(text[:size])
			text = text[size:]
		}
		b.WriteByte(0)
	}
	return b.String()
}

func (n *Node) len() int {
	if n == nil {
		return 0
	}
	return n.entries.Len()
}

func (n *Node) entry(id string) *Node {
	if n == nil {
		return nil
	}
	e, _ := n.entries.Get(id)
	return e
}

var noEntries = immutable.NewSortedMap[string, *Node](nil)

// withEntry returns a list with one entry set, or removed if e is nil. An empty list is nil.
func (n *Node) withEntry(id string, e *Node) *Node {
	entries := noEntries
	if n != nil {
		entries = n.entries
	}
	if e != nil {
		return &Node{entries: entries.Set(id, e)}
	}
	entries = entries.Delete(id)
	if entries.Len() == 0 {
		return nil
	}
	return &Node{entries: entries}
}

// byID iterates over a list's entries in the order of their keys.
func (n *Node) byID() iter.Seq2[string, *Node] {
	return func(yield func(string, *Node) bool) {
		if n == nil {
			return
		}
		for it := n.entries.Iterator(); !it.Done(); {
			if id, e, _ := it.Next(); !yield(id, e) {
				return
			}
		}
	}
}

// changedEntries iterates over the IDs of the entries that two lists do not share, in order.
func changedEntries(a, b *Node) iter.Seq[string] {
	return func(yield func(string) bool) {
		if a == b {
			return
		}
		nextA, nextB := a.iterator(), b.iterator()
		idA, inA := nextA()
		idB, inB := nextB()
		for inA != nil || inB != nil {
			id, shared := idA, false
			switch {
			case inB == nil || inA != nil && idA < idB:
				idA, inA = nextA()
			case inA == nil || idB < idA:
				id = idB
				idB, inB = nextB()
			default:
				shared = inA == inB
				idA, inA = nextA()
				idB, inB = nextB()
			}
			if !shared && !yield(id) {
				return
			}
		}
	}
}

// iterator returns a function that gives a list's entries in the order of their keys, and then nil.
func (n *Node) iterator() func() (string, *Node) {
	entries := noEntries
	if n != nil {
		entries = n.entries
	}
	it := entries.Iterator()
	return func() (string, *Node) {
		id, e, _ := it.Next()
		return id, e
	}
}

// inOrder returns a list's entries in the order that the model gives them.
func (n *Node) inOrder(list *schema.Node) []*Node {
	entries := make([]*Node, 0, n.len())
	for _, e := range n.byID() {
		entries = append(entries, e)
	}
	if list.UserOrdered {
		slices.SortFunc(entries, func(a, b *Node) int { return cmp.Compare(a.order, b.order) })
	}
	return entries
}

// step returns the step that leads to n, which is a node of s, or one entry if s is a list.
func (n *Node) step(s *schema.Node) Step {
	if s.Kind != schema.List {
		return Step{Schema: s}
	}
	keys := make([]schema.Scalar, len(s.Keys))
	for i := range keys {
		keys[i] = n.children[i].value[0]
	}
	return Step{s, keys}
}

// Get returns the node at a path without wildcards, or nil.
func (n *Node) Get(path Path) *Node {
	for _, step := range path {
		n = n.child(step.Schema)
		if step.Keys != nil {
			n = n.entry(entryID(step.Keys))
		}
	}
	return n
}

// Put returns the tree with the node at path replaced by v, or removed if v is
// nil. It makes the ancestors that are missing, and drops containers left empty.
// As RFC 7950 §7.9 asks, a node in one case of a choice removes those of the others.
func (m Model) Put(root *Node, path Path, v *Node) *Node {
	if v == nil && root.Get(path) == nil {
		return root
	}
	return put(root, Step{Schema: m.Root}, path, v)
}

func put(n *Node, at Step, rest Path, v *Node) *Node {
	if len(rest) == 0 {
		if at.Keys != nil && n != nil && v != nil {
			return &Node{children: v.children, order: n.order} // a replaced entry keeps its place
		}
		return v
	}
	if n == nil {
		n = newInner(at)
	} else {
		n = n.clone()
	}
	step := rest[0]
	child := n.child(step.Schema)
	if step.Keys == nil {
		child = put(child, step, rest[1:], v)
	} else {
		id := entryID(step.Keys)
		child = child.withEntry(id, put(child.entry(id), step, rest[1:], v))
	}
	n.children[step.Schema.Index] = child
	if child != nil {
		n.dropOtherCases(step.Schema)
	}
	return n.orNil(at.Schema)
}

func (n *Node) dropOtherCases(chosen *schema.Node) {
	if chosen.Case == nil {
		return
	}
	for _, sibling := range chosen.Parent.Children {
		if chosen.Excludes(sibling) {
			n.children[sibling.Index] = nil
		}
	}
}

// Merge returns base with all that is in over. Both are at a node of the schema s.
// It visits only what they have in common.
func Merge(s *schema.Node, base, over *Node) *Node {
	switch {
	case over == nil:
		return base
	case base == nil || s.IsLeaf():
		return over
	case over.entries != nil:
		merged, other := base, over
		if over.len() > base.len() {
			merged, other = over, base
		}
		for id := range other.byID() {
			merged = merged.withEntry(id, Merge(s, base.entry(id), over.entry(id)))
		}
		return merged
	}
	merged := base.clone()
	for _, c := range s.Children {
		if over.child(c) != nil {
			merged.dropOtherCases(c)
		}
	}
	for _, c := range s.Children {
		merged.children[c.Index] = Merge(c, merged.child(c), over.child(c))
	}
	return merged
}

// Filter returns n with only the nodes that keep accepts, and the entries and containers that lead to them.
func Filter(s *schema.Node, n *Node, keep func(*schema.Node) bool) *Node {
	return transform(s, n, derived{}, func(s *schema.Node, n *Node) *Node {
		if s.IsLeaf() && (s.IsKey() || keep(s)) || !s.IsLeaf() && !n.empty(s) {
			return n
		} else if (s.Kind == schema.List || s.Presence) && keep(s) {
			return n // its presence is data
		}
		return nil
	})
}

// derived is a tree and what a function made of it. Given a later tree, the
// function need visit only what the two do not share.
type derived struct{ from, to *Node }

func (d derived) child(s *schema.Node) derived { return derived{d.from.child(s), d.to.child(s)} }

// entries returns the list that f makes of a list's entries.
func (d derived) entries(list *Node, f func(entry *Node, earlier derived) *Node) *Node {
	result := d.to
	for id := range changedEntries(d.from, list) {
		e := list.entry(id)
		if e != nil {
			e = f(e, derived{d.from.entry(id), d.to.entry(id)})
		}
		result = result.withEntry(id, e)
	}
	return result
}

// transform rebuilds a tree from the leaves up. It passes f each leaf, and a
// fresh copy of each container and entry, which f may change. earlier is
// empty, or an earlier run with the same f.
func transform(s *schema.Node, n *Node, earlier derived, f func(*schema.Node, *Node) *Node) *Node {
	switch {
	case n == nil:
		return nil
	case n == earlier.from:
		return earlier.to
	case n.entries != nil:
		return earlier.entries(n, func(e *Node, earlier derived) *Node { return transform(s, e, earlier, f) })
	case !s.IsLeaf():
		n = n.clone()
		for _, c := range s.Children {
			n.children[c.Index] = transform(c, n.child(c), earlier.child(c), f)
		}
	}
	return f(s, n)
}
