package tree

import (
	"slices"

	"github.com/pillion-net/pillion/sdk/internal/schema"
	"github.com/pillion-net/pillion/sdk/internal/xpath"
)

// cursor is a node that knows its place, which XPath needs. Each value of a
// leaf-list is a node of its own there. The node is nil where a when statement
// is asked about something absent.
type cursor struct {
	parent *cursor
	schema *schema.Node
	node   *Node
	item   int
	// below keeps the children that were asked for, so that one node has one cursor.
	below [][]xpath.Node
}

func (c *cursor) Parent() xpath.Node {
	if c.parent == nil {
		return nil
	}
	return c.parent
}

func (c *cursor) Children(name string) (found []xpath.Node) {
	if name != "*" {
		if s := c.schema.Child(name); s != nil {
			return c.instances(s)
		}
		return nil
	}
	for _, s := range c.schema.Children {
		found = append(found, c.instances(s)...)
	}
	return found
}

func (c *cursor) instances(s *schema.Node) []xpath.Node {
	child := c.node.child(s)
	if child == nil {
		return nil
	}
	if c.below == nil {
		c.below = make([][]xpath.Node, len(c.schema.Children))
	}
	found := c.below[s.Index]
	switch {
	case found != nil:
	case s.Kind == schema.List:
		for _, e := range child.inOrder(s) {
			found = append(found, &cursor{parent: c, schema: s, node: e})
		}
	default:
		for i := range max(len(child.value), 1) {
			found = append(found, &cursor{parent: c, schema: s, node: child, item: i})
		}
	}
	c.below[s.Index] = slices.Clip(found)
	return c.below[s.Index]
}

func (c *cursor) Text() string {
	if c.node.Value() == nil {
		return ""
	}
	return c.node.value[c.item].Text
}

func (c *cursor) Identities() []string {
	if c.node.Value() == nil {
		return nil
	}
	return c.schema.Type.Identities(c.Text())
}

func (c *cursor) path() Path {
	if c.parent == nil {
		return nil
	}
	return c.parent.path().to(c.node.step(c.schema))
}

func (c *cursor) pathTo(child *schema.Node) Path { return c.path().to(Step{Schema: child}) }

// falseWhen returns the first of a child's when statements that is false, or nil.
func (c *cursor) falseWhen(child *schema.Node, whens []schema.When) *xpath.Expr {
	for _, w := range whens {
		context := c
		if !w.OnParent {
			context = &cursor{parent: c, schema: child} // RFC 7950 §7.21.5: a dummy, with no value or children
		}
		if !w.Expr.True(context) {
			return w.Expr
		}
	}
	return nil
}
