package tree

import (
	"encoding/base64"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"

	"github.com/openconfig/ygot/ygot"

	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Locate returns the path of a generated struct. Its type gives the node, and
// keys those of the lists that enclose it, outermost first. An entry's own keys
// may follow them, or be in the struct.
func (m Model) Locate(v ygot.GoStruct, keys []string) (Path, error) {
	s := m.Structs[reflect.TypeOf(v)]
	if s == nil {
		return nil, fmt.Errorf("%T is not a struct of the model %s", v, m.Module)
	}
	path := pathOf(s.Below(m.Root))
	for i := range path {
		for _, key := range path[i].Schema.Keys {
			var value schema.Value
			if len(keys) > 0 {
				scalar, err := key.Type.Parse(schema.Literal{Text: keys[0]})
				if err != nil {
					return nil, fmt.Errorf("%s: %w", key, err)
				}
				value, keys = schema.Value{scalar}, keys[1:]
			} else if key.Parent == s {
				value = keyOf(key, reflect.ValueOf(v))
			}
			if value == nil {
				return nil, fmt.Errorf("the key %s is not given", key)
			}
			path[i].Keys = append(path[i].Keys, value[0])
		}
	}
	if len(keys) > 0 {
		return nil, fmt.Errorf("%s has no key for %q", s, keys)
	}
	return path, nil
}

func keyOf(key *schema.Node, entry reflect.Value) schema.Value {
	if entry.IsNil() {
		return nil
	}
	for field, value := range entry.Elem().Fields() {
		if field.Tag.Get("path") == key.Name {
			return valueOf(key, value)
		}
	}
	return nil
}

// State copies the state in a generated struct, which is the node at path. It leaves out configuration and secrets.
func (m Model) State(path Path, v ygot.GoStruct) (*Node, error) {
	return stateOf(m.last(path), reflect.ValueOf(v))
}

func stateOf(at Step, v reflect.Value) (*Node, error) {
	if v.IsNil() {
		return nil, nil
	}
	n := newInner(at)
	for field, value := range v.Elem().Fields() {
		if value.IsZero() {
			continue
		}
		var err error
		switch s := at.Schema.Child(field.Tag.Get("path")); {
		case s.IsLeaf() && (s.Config || s.IsKey()):
		case s.IsLeaf() && s.Type.Secret:
			n.children[s.Index] = hidden
		case s.IsLeaf():
			n.children[s.Index] = NewLeaf(valueOf(s, value))
		case s.Kind == schema.List:
			n.children[s.Index], err = stateOfList(s, value)
		default:
			n.children[s.Index], err = stateOf(Step{Schema: s}, value)
		}
		if err != nil {
			return nil, err
		}
	}
	if at.Schema.Config && n.empty(at.Schema) {
		return nil, nil // whether it exists is for the configuration to say
	}
	return n.orNil(at.Schema), nil
}

func stateOfList(s *schema.Node, v reflect.Value) (list *Node, _ error) {
	if v.Kind() != reflect.Map {
		v = v.MethodByName("Values").Call(nil)[0] // ygot's ordered map
	}
	for _, item := range v.Seq2() {
		step := Step{Schema: s}
		for _, key := range s.Keys {
			value := keyOf(key, item)
			if value == nil {
				return nil, fmt.Errorf("an entry lacks its key %s", key)
			}
			step.Keys = append(step.Keys, value[0])
		}
		entry, err := stateOf(step, item)
		if err != nil {
			return nil, err
		}
		list = list.withEntry(entryID(step.Keys), entry)
	}
	return list, nil
}

// valueOf converts the field of a leaf or leaf-list. It returns nil if the field is not set.
func valueOf(s *schema.Node, field reflect.Value) (value schema.Value) {
	if field.IsZero() {
		return nil
	}
	if s.Kind == schema.Leaf {
		return appendScalar(nil, s.Type, field)
	}
	for _, item := range field.Seq2() {
		value = appendScalar(value, s.Type, item)
	}
	return value
}

func appendScalar(value schema.Value, t *schema.Type, v reflect.Value) schema.Value {
	if v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	if !v.IsValid() {
		return value
	}
	var s schema.Scalar
	switch enum, isEnum := reflect.TypeAssert[ygot.GoEnum](v); {
	case isEnum:
		definition, defined := enum.ΛMap()[v.Type().Name()][v.Int()]
		if !defined {
			return value
		}
		s.Text = definition.Name
		if t.Identities(s.Text) != nil {
			s.Kind = schema.Identity
		}
	case v.Kind() == reflect.Int64:
		s = schema.Scalar{Kind: schema.Int64, Text: strconv.FormatInt(v.Int(), 10)}
	case v.Kind() == reflect.Uint64:
		s = schema.Scalar{Kind: schema.Uint64, Text: strconv.FormatUint(v.Uint(), 10)}
	case v.CanInt():
		s = schema.Scalar{Kind: schema.Int, Text: strconv.FormatInt(v.Int(), 10)}
	case v.CanUint():
		s = schema.Scalar{Kind: schema.Uint, Text: strconv.FormatUint(v.Uint(), 10)}
	case v.CanFloat():
		if math.IsNaN(v.Float()) || math.IsInf(v.Float(), 0) {
			return value
		}
		s = t.Round(v.Float())
	case t.IsEmpty():
		s.Kind = schema.Empty
	case v.Kind() == reflect.Bool:
		s = schema.Scalar{Kind: schema.Bool, Text: strconv.FormatBool(v.Bool())}
	case v.Kind() == reflect.Slice:
		s = schema.Scalar{Kind: schema.Binary, Text: base64.StdEncoding.EncodeToString(v.Bytes())}
	default:
		// A string may come off the wire, and protobuf refuses to send one that is not UTF-8.
		s.Text = strings.ToValidUTF8(v.String(), "\ufffd")
	}
	return append(value, s)
}

// PutState is [Model.Put] for a tree of state, in which an entry that is left
// with nothing but its keys goes too. It also returns the smallest subtree that
// holds the whole change.
func (m Model) PutState(root *Node, path Path, v *Node) (*Node, Change) {
	after := m.Put(root, path, v)
	for i := len(path) - 1; i > 0 && v == nil && after != root; i-- {
		if n := after.Get(path[:i]); n != nil && n.empty(path[i-1].Schema) {
			after = m.Put(after, path[:i], nil)
		}
	}
	c := Change{path[:0], root, after}
	for i := 0; i < len(path) && c.Before != nil && c.After != nil; i++ {
		c = Change{path[:i+1], c.Before.Get(path[i : i+1]), c.After.Get(path[i : i+1])}
	}
	return after, c
}
