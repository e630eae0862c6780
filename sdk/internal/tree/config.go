package tree

import (
	"slices"

	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Config is a configuration that meets all of the model's constraints.
type Config struct {
	// Explicit is what clients set.
	Explicit *Node
	// Effective adds the defaults, and every container that has no presence.
	Effective *Node

	defaulted *Node // Effective, before a false when removed any default
}

// Complete fills in a configuration and checks every constraint on it (RFC 7950 §8.1).
func (m Model) Complete(explicit *Node) (Config, error) { return m.Revise(Config{}, explicit) }

// Revise is [Model.Complete] for an edit of old. It fills in only what the edit
// touched, and the result shares the rest with old. It still checks everything.
func (m Model) Revise(old Config, explicit *Node) (Config, error) {
	c := Config{Explicit: transform(m.Root, explicit, derived{old.Explicit, old.Explicit}, fillKeys)}
	c.defaulted = withDefaults(Step{Schema: m.Root}, c.Explicit, derived{old.Explicit, old.defaulted})
	c.Effective = c.defaulted
	// A default is removed if its when is false, and that may make other whens false.
	for {
		paths := disabledByWhen(&cursor{schema: m.Root, node: c.Effective}, c.Explicit, nil)
		if len(paths) == 0 {
			break
		}
		for _, path := range paths {
			c.Effective = without(c.Effective, path)
		}
	}
	v := validator{targets: map[refScope]map[string]bool{}}
	return c, v.inner(&cursor{schema: m.Root, node: c.Effective})
}

// fillKeys sets the leaf under config that an entry's key refers to, which a path has no way to name.
func fillKeys(s *schema.Node, n *Node) *Node {
	for _, key := range s.Keys {
		if below := pathOf(key.Target.Below(s)); below != nil && key.Target.Config && n.Get(below) == nil {
			n = put(n, Step{Schema: s}, below, n.child(key))
		}
	}
	return n
}

func pathOf(nodes []*schema.Node) (path Path) {
	for _, s := range nodes {
		path = append(path, Step{Schema: s})
	}
	return path
}

// activeCase returns the case of a choice that has data in n, or nil.
func activeCase(s *schema.Node, n *Node, choice *schema.Choice) *schema.Case {
	for _, c := range s.Children {
		if in := c.CaseOf(choice); in != nil && n.child(c) != nil {
			return in
		}
	}
	return nil
}

// caseActive reports whether a case, and each that it is within, has data in n or is the default.
func caseActive(s *schema.Node, n *Node, c *schema.Case) bool {
	for ; c != nil; c = c.Choice.Case {
		if active := activeCase(s, n, c.Choice); active != c && (active != nil || c.Choice.Default != c.Name) {
			return false
		}
	}
	return true
}

func withDefaults(at Step, explicit *Node, earlier derived) *Node {
	if explicit != nil && explicit == earlier.from {
		return earlier.to
	}
	n := newInner(at)
	if explicit != nil {
		n = explicit.clone()
	}
	for _, s := range at.Schema.Children {
		child := n.child(s)
		switch {
		case !s.Config || !caseActive(at.Schema, explicit, s.Case):
		case s.IsLeaf() && child == nil:
			child = NewLeaf(s.Default)
		case s.Kind == schema.Container && (child != nil || !s.Presence):
			child = withDefaults(Step{Schema: s}, child, earlier.child(s))
		case s.Kind == schema.List:
			child = earlier.child(s).entries(child, func(e *Node, earlier derived) *Node { return withDefaults(Step{Schema: s}, e, earlier) })
		}
		n.children[s.Index] = child
	}
	return n
}

// disabledByWhen appends the paths below c of the implied nodes whose when is false.
func disabledByWhen(c *cursor, explicit *Node, paths []Path) []Path {
	for _, s := range c.schema.Children {
		switch {
		case c.node.child(s) == nil:
		case explicit.child(s) == nil && c.falseWhen(s, s.Whens) != nil:
			paths = append(paths, c.pathTo(s))
		case slices.ContainsFunc(s.Children, hasWhen):
			for _, instance := range c.instances(s) {
				below := instance.(*cursor)
				paths = disabledByWhen(below, explicit.Get(Path{below.node.step(s)}), paths)
			}
		}
	}
	return paths
}

// hasWhen reports whether a node, or any below it, has a when statement.
func hasWhen(s *schema.Node) bool {
	return len(s.Whens) > 0 || slices.ContainsFunc(s.Children, hasWhen)
}

// without removes the leaf or container at path, and unlike Put keeps containers that are left empty.
func without(n *Node, path Path) *Node {
	if len(path) == 0 {
		return nil
	}
	n = n.clone()
	child := without(n.Get(path[:1]), path[1:])
	if keys := path[0].Keys; keys != nil {
		child = n.child(path[0].Schema).withEntry(entryID(keys), child)
	}
	n.children[path[0].Schema.Index] = child
	return n
}

var hidden = NewLeaf(schema.Value{{Text: schema.Hidden}})

// Redact returns a tree that clients may see: one with no secret, and no container that means nothing.
func Redact(s *schema.Node, n *Node) *Node { return transform(s, n, derived{}, redact) }

func redact(s *schema.Node, n *Node) *Node {
	switch {
	case !s.IsLeaf():
		return n.orNil(s)
	case s.Type.Secret:
		return hidden
	}
	return n
}

// View is a configuration as clients see it: redacted, and with the leaves of
// each config container copied to their namesakes under state.
type View struct {
	// Root may be replaced by an equal tree, such as [Share] returns.
	Root *Node

	effective, redacted, mirrored *Node
}

// View returns the view of an effective configuration. It shares with old all that has not changed.
func (m Model) View(old View, effective *Node) View {
	v := View{effective: effective}
	v.redacted = transform(m.Root, effective, derived{old.effective, old.redacted}, redact)
	v.mirrored = transform(m.Root, v.redacted, derived{old.redacted, old.mirrored}, mirror)
	v.Root = transform(m.Root, v.mirrored, derived{old.mirrored, old.Root}, redact)
	return v
}

func mirror(s *schema.Node, n *Node) *Node {
	source := s.Child("config")
	if source == nil {
		return n
	}
	for _, leaf := range source.Children {
		if value := n.child(source).child(leaf); value != nil && leaf.Mirror != nil {
			n = put(n, Step{Schema: s}, pathOf(leaf.Mirror.Below(s)), value)
		}
	}
	return n
}
