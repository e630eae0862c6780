package schema

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/ytypes"

	"github.com/pillion-net/pillion/sdk/internal/xpath"
)

// Compile builds the model from ygot's generated schema. It fails on anything
// in the model that the SDK could not enforce.
func Compile(generated *ytypes.Schema) (*Model, error) {
	rootType := reflect.TypeOf(generated.Root)
	if rootType.Elem().NumField() != 1 {
		return nil, errors.New("the model must have exactly one top container")
	}
	c := compiler{
		model:   &Model{Module: rootType.Elem().Field(0).Tag.Get("module"), Structs: map[reflect.Type]*Node{}},
		entries: map[*Node]*yang.Entry{},
	}
	c.model.Root = c.node(generated.RootSchema(), nil, nil, nil)
	c.model.Top = c.model.Root.Children[0]
	// References may point anywhere, so they wait until every node exists.
	for _, finish := range c.pending {
		if err := finish(); err != nil {
			return nil, err
		}
	}
	return c.model, c.indexStructs(rootType, c.model.Root)
}

type compiler struct {
	model   *Model
	entries map[*Node]*yang.Entry
	pending []func() error
}

func (c *compiler) afterAllNodes(n *Node, finish func() error) {
	c.pending = append(c.pending, func() error {
		if err := finish(); err != nil {
			return fmt.Errorf("%s: %w", n, err)
		}
		return nil
	})
}

// statement is how ygot keeps the statements that goyang has no field for.
type statement struct {
	Name         string
	ErrorMessage struct{ Name string }
}

func statements(e *yang.Entry, keyword string) (found []statement) {
	// They were decoded from JSON, so they encode again.
	data, _ := json.Marshal(e.Extra[keyword])
	_ = json.Unmarshal(data, &found)
	return found
}

// node compiles e. It is in the case in, and subject to the when statements of that case and its choices.
func (c *compiler) node(e *yang.Entry, parent *Node, in *Case, whens []statement) *Node {
	n := &Node{
		Name: e.Name, Description: strings.Join(strings.Fields(e.Description), " "), Parent: parent, Case: in,
		Config: !e.ReadOnly(), Mandatory: e.Mandatory.Value(), Presence: len(e.Extra["presence"]) > 0,
	}
	c.entries[n] = e
	switch {
	case e.IsList():
		n.Kind = List
	case e.IsLeafList():
		n.Kind = LeafList
	case e.IsLeaf():
		n.Kind = Leaf
	}
	if e.ListAttr != nil {
		n.Min, n.Max, n.UserOrdered = e.ListAttr.MinElements, e.ListAttr.MaxElements, e.ListAttr.OrderedByUser
	}
	c.children(e, n, nil, nil)

	keys := strings.Fields(e.Key)
	rank := func(child *Node) uint { return uint(slices.Index(keys, child.Name)) } // the rest sort last
	slices.SortFunc(n.Children, func(a, b *Node) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Name, b.Name)) })
	for i, child := range n.Children {
		child.Index = i
	}
	n.Keys = n.Children[:len(keys)]

	c.afterAllNodes(n, func() error {
		switch {
		case n.Kind == List && len(keys) == 0:
			return errors.New("a list needs a key")
		case n.IsLeaf():
			if err := c.leaf(n); err != nil {
				return err
			}
		}
		if !n.Config {
			return nil
		}
		return c.constraints(n, e, whens)
	})
	return n
}

// children adds the data nodes under e, which is n's own entry or a choice or case within it.
func (c *compiler) children(e *yang.Entry, n *Node, in *Case, whens []statement) {
	for _, name := range slices.Sorted(maps.Keys(e.Dir)) {
		child := e.Dir[name]
		if !child.IsChoice() {
			n.Children = append(n.Children, c.node(child, n, in, whens))
			continue
		}
		choice := &Choice{Name: name, Mandatory: child.Mandatory.Value() && !child.ReadOnly(), Case: in}
		if len(child.Default) > 0 {
			choice.Default = child.Default[0]
		}
		n.Choices = append(n.Choices, choice)
		choiceWhens := slices.Concat(whens, statements(child, "when"))
		c.afterAllNodes(n, func() (err error) {
			choice.Whens, err = parentWhens(n, choiceWhens)
			return err
		})
		for _, name := range slices.Sorted(maps.Keys(child.Dir)) {
			branch := child.Dir[name]
			c.children(branch, n, &Case{name, choice}, slices.Concat(choiceWhens, statements(branch, "when")))
		}
	}
}

func parseChecked(text string, context *Node) (*xpath.Expr, []xpath.Node, error) {
	expr, err := xpath.Parse(text)
	if err != nil {
		return nil, nil, err
	}
	selected, err := expr.Check(xpathNode{context})
	return expr, selected, err
}

func parentWhens(parent *Node, whens []statement) (compiled []When, _ error) {
	for _, s := range whens {
		expr, _, err := parseChecked(s.Name, parent)
		if err != nil {
			return nil, err
		}
		compiled = append(compiled, When{expr, true})
	}
	return compiled, nil
}

func (c *compiler) constraints(n *Node, e *yang.Entry, inherited []statement) (err error) {
	for _, s := range statements(e, "when") {
		// ygot files the when of a uses or augment with the node's own. Only
		// the context from which its names resolve tells them apart.
		if expr, _, err := parseChecked(s.Name, n); err == nil {
			n.Whens = append(n.Whens, When{Expr: expr})
		} else {
			inherited = append(slices.Clip(inherited), s)
		}
	}
	whens, err := parentWhens(n.Parent, inherited)
	if err != nil {
		return err
	}
	n.Whens = append(n.Whens, whens...)

	for _, s := range statements(e, "must") {
		expr, _, err := parseChecked(s.Name, n)
		if err != nil {
			return err
		}
		n.Musts = append(n.Musts, Must{expr, strings.Join(strings.Fields(s.ErrorMessage.Name), " ")})
	}
	for _, s := range statements(e, "unique") {
		var leaves []*Node
		for path := range strings.FieldsSeq(s.Name) {
			_, leaf, err := leafAt(path, n)
			if err != nil {
				return err
			}
			leaves = append(leaves, leaf)
		}
		n.Unique = append(n.Unique, leaves)
	}
	return nil
}

func leafAt(path string, context *Node) (*xpath.Expr, *Node, error) {
	expr, selected, err := parseChecked(path, context)
	if err != nil {
		return nil, nil, err
	}
	if len(selected) != 1 || !selected[0].(xpathNode).node.IsLeaf() {
		return nil, nil, fmt.Errorf("%q is not a leaf", path)
	}
	return expr, selected[0].(xpathNode).node, nil
}

func (c *compiler) leaf(n *Node) (err error) {
	if n.Type != nil {
		return nil // done already, as a leafref's target
	}
	e := c.entries[n]
	if e.Type.Kind == yang.Yleafref {
		if n.Ref != nil {
			return errors.New("its leafref leads back to itself")
		}
		if n.Ref, n.Target, err = leafAt(e.Type.Path, n); err != nil {
			return err
		}
		if err := c.leaf(n.Target); err != nil {
			return err
		}
		n.Type = n.Target.Type
		if e.Type.OptionalInstance {
			n.Ref = nil
		}
	} else if n.Type, err = compileType(e.Type, c.model.Module); err != nil {
		return err
	}
	if n.Type.Secret && (n.IsKey() || n.Kind == LeafList) {
		return errors.New("a secret cannot be a key or a leaf-list")
	}
	if !n.Config {
		return nil
	}

	defaults := e.Default
	if len(defaults) == 0 && e.Type.HasDefault && !n.Mandatory && n.Min == 0 {
		defaults = []string{e.Type.Default}
	}
	for _, text := range defaults {
		if n.Type.kind == Identity {
			text = text[strings.IndexByte(text, ':')+1:]
		}
		scalar, err := n.Type.Parse(Literal{Text: text})
		if err != nil {
			return fmt.Errorf("its default: %w", err)
		}
		n.Default = append(n.Default, scalar)
	}
	if n.Parent.Name == "config" {
		if state := n.Parent.Parent.Child("state"); state != nil && !state.Config {
			if mirror := state.Child(n.Name); mirror != nil && mirror.Kind == n.Kind {
				n.Mirror, mirror.Mirror = mirror, n
			}
		}
	}
	return nil
}

// indexStructs fills in Structs for t, the pointer type of n's struct, and all below it.
func (c *compiler) indexStructs(t reflect.Type, n *Node) error {
	c.model.Structs[t] = n
	for field := range t.Elem().Fields() {
		child := n.Child(field.Tag.Get("path"))
		if child == nil {
			return fmt.Errorf("%s.%s is no child of %s; generate the bindings without -compress_paths", t, field.Name, n)
		}
		childType := field.Type
		if child.IsLeaf() {
			continue
		} else if values, ordered := childType.MethodByName("Values"); ordered {
			childType = values.Type.Out(0).Elem()
		} else if child.Kind == List {
			childType = childType.Elem()
		}
		if err := c.indexStructs(childType, child); err != nil {
			return err
		}
	}
	return nil
}
