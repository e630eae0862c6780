package tree

import (
	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Dialect is one of gNMI's two kinds of JSON.
type Dialect bool

const (
	// Plain has bare names, and numbers of every size as numbers.
	Plain Dialect = false
	// IETF is RFC 7951: the outermost names and identities carry their module,
	// and 64-bit numbers are strings.
	IETF Dialect = true
)

// JSON encodes n, a node of the schema s.
func (m Model) JSON(s *schema.Node, n *Node, d Dialect) []byte {
	if n == nil {
		return []byte("{}")
	}
	e := encoder{dialect: d}
	if d == IETF {
		e.module = m.Module + ":"
	}
	e.node(s, n, e.module)
	return e.out
}

type encoder struct {
	out     []byte
	dialect Dialect
	module  string
}

func (e *encoder) node(s *schema.Node, n *Node, qualifier string) {
	switch {
	case s.Kind == schema.Leaf:
		e.scalar(n.value[0])
	case s.Kind == schema.LeafList:
		e.out = append(e.out, '[')
		for _, v := range n.value {
			e.separate()
			e.scalar(v)
		}
		e.out = append(e.out, ']')
	case n.entries != nil:
		e.out = append(e.out, '[')
		for _, entry := range n.inOrder(s) {
			e.separate()
			e.node(s, entry, qualifier)
		}
		e.out = append(e.out, ']')
	default:
		e.out = append(e.out, '{')
		for _, c := range s.Children {
			if child := n.child(c); child != nil {
				e.separate()
				e.out = append(jsonyaml.AppendQuoted(e.out, qualifier+c.Name), ':')
				e.node(c, child, "")
			}
		}
		e.out = append(e.out, '}')
	}
}

func (e *encoder) separate() {
	if last := e.out[len(e.out)-1]; last != '[' && last != '{' {
		e.out = append(e.out, ',')
	}
}

func (e *encoder) scalar(v schema.Scalar) {
	switch v.Kind {
	case schema.Int, schema.Uint, schema.Bool:
		e.out = append(e.out, v.Text...)
	case schema.Int64, schema.Uint64, schema.Decimal:
		if e.dialect == IETF {
			e.out = jsonyaml.AppendQuoted(e.out, v.Text)
		} else {
			e.out = append(e.out, v.Text...)
		}
	case schema.Empty:
		e.out = append(e.out, "[null]"...)
	case schema.Identity:
		e.out = jsonyaml.AppendQuoted(e.out, e.module+v.Text)
	case schema.String, schema.Binary:
		e.out = jsonyaml.AppendQuoted(e.out, v.Text)
	}
}
