// Package schema holds a plugin's YANG model: its nodes, their types and every
// constraint on them. Package sdk compiles it once at the start. After that it is
// read-only, so any goroutine may use it, and nothing blocks.
package schema

import (
	"reflect"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/sdk/internal/xpath"
)

// Kind is a node's kind.
type Kind int

// The kinds of node. Choices and cases hold no data, so they are not nodes.
const (
	Container Kind = iota
	List
	Leaf
	LeafList
)

// Model is a plugin's model.
type Model struct {
	Module string
	// Root is a nameless container whose only child is Top.
	Root, Top *Node
	// Structs gives the node that each generated struct stands for, by the struct's pointer type.
	Structs map[reflect.Type]*Node
}

// Node is a data node of the model.
type Node struct {
	Name, Description string
	Kind              Kind
	Config            bool
	Parent            *Node
	Children          []*Node // a list's keys first, then by name
	Index             int     // among the parent's children

	Presence bool
	Choices  []*Choice // among the children, nested ones too
	Case     *Case     // the innermost case that the node is in

	Keys        []*Node
	Unique      [][]*Node
	UserOrdered bool
	Min, Max    uint64 // of a list's or leaf-list's elements

	Type      *Type
	Default   Value
	Mandatory bool
	// Ref is a leafref's path, if its value must exist there. Target is the leaf that it selects.
	Ref    *xpath.Expr
	Target *Node
	// Mirror links a leaf of a config container and its namesake in the state container beside it, both ways.
	Mirror *Node

	Musts []Must
	Whens []When
}

// Choice is a YANG choice.
type Choice struct {
	Name      string
	Mandatory bool
	Default   string // a case's name
	Case      *Case  // the case that the choice itself is in
	Whens     []When
}

// Case is one branch of a choice.
type Case struct {
	Name   string
	Choice *Choice
}

// Must is a must statement.
type Must struct {
	Expr    *xpath.Expr
	Message string
}

// When is a when statement.
type When struct {
	Expr *xpath.Expr
	// OnParent is set if it came from a uses, augment, choice or case, whose context node is the parent.
	OnParent bool
}

// Child returns the child with that name, or nil.
func (n *Node) Child(name string) *Node {
	for _, c := range n.Children {
		if c.Name == name {
			return c
		}
	}
	return nil
}

// IsLeaf reports whether the node holds a value, as a leaf or leaf-list does.
func (n *Node) IsLeaf() bool { return n.Kind == Leaf || n.Kind == LeafList }

// IsKey reports whether the node is a key of its list.
func (n *Node) IsKey() bool { return n.Parent != nil && n.Index < len(n.Parent.Keys) }

// Below returns the nodes on the way from an ancestor down to n, n included, or nil if it is no ancestor.
func (n *Node) Below(ancestor *Node) []*Node {
	var way []*Node
	for ; n != ancestor; n = n.Parent {
		if n == nil {
			return nil
		}
		way = append(way, n)
	}
	slices.Reverse(way)
	return way
}

// String returns the node's path, without keys.
func (n *Node) String() string {
	if n.Parent == nil {
		return "/"
	}
	return strings.TrimSuffix(n.Parent.String(), "/") + "/" + n.Name
}

// CaseOf returns the case of a choice that the node is in, or nil.
func (n *Node) CaseOf(choice *Choice) *Case {
	for c := n.Case; c != nil; c = c.Choice.Case {
		if c.Choice == choice {
			return c
		}
	}
	return nil
}

// Excludes reports whether two siblings are in different cases of one choice.
func (n *Node) Excludes(other *Node) bool {
	for c := n.Case; c != nil; c = c.Choice.Case {
		if otherCase := other.CaseOf(c.Choice); otherCase != nil && otherCase != c {
			return true
		}
	}
	return false
}

// Names returns the nodes' names, for a message.
func Names(nodes []*Node) string {
	names := make([]string, len(nodes))
	for i, n := range nodes {
		names[i] = n.Name
	}
	return strings.Join(names, ", ")
}

// xpathNode lets an expression be checked against the model.
type xpathNode struct{ node *Node }

func (o xpathNode) Parent() xpath.Node {
	if o.node.Parent == nil {
		return nil
	}
	return xpathNode{o.node.Parent}
}

func (o xpathNode) Children(name string) (found []xpath.Node) {
	for _, c := range o.node.Children {
		if name == "*" || name == c.Name {
			found = append(found, xpathNode{c})
		}
	}
	return found
}

func (xpathNode) Text() string         { return "" }
func (xpathNode) Identities() []string { return nil }
