package tree

import (
	"reflect"
	"strconv"

	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"

	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Fill copies a configuration into an empty root struct, as ygot's Unmarshal would
// from its JSON, and many times faster. It sets containers, lists and the common
// kinds of leaf itself, and gives the rest, such as unions, to unmarshal.
func (m Model) Fill(root ygot.GoStruct, config *Node, unmarshal ytypes.UnmarshalFunc) error {
	f := filler{m, unmarshal, map[reflect.Type]map[string]int{}}
	return f.inner(m.Root, config, reflect.ValueOf(root))
}

type filler struct {
	Model
	unmarshal ytypes.UnmarshalFunc
	fields    map[reflect.Type]map[string]int // of each struct, by their nodes' names
}

func (f filler) field(of reflect.Value, s *schema.Node) reflect.Value {
	indexes := f.fields[of.Type()]
	if indexes == nil {
		indexes = map[string]int{}
		for field := range of.Type().Fields() {
			indexes[field.Tag.Get("path")] = field.Index[0]
		}
		f.fields[of.Type()] = indexes
	}
	return of.Field(indexes[s.Name])
}

// inner fills the struct that v points to from a container or entry.
func (f filler) inner(s *schema.Node, n *Node, v reflect.Value) error {
	var rest *Node
	for _, c := range s.Children {
		child := n.child(c)
		if child == nil {
			continue
		}
		var err error
		switch field := f.field(v.Elem(), c); {
		case c.Kind == schema.Container:
			field.Set(reflect.New(field.Type().Elem()))
			err = f.inner(c, child, field)
		case c.Kind == schema.List && field.Kind() == reflect.Map:
			err = f.list(c, child, field)
		case c.Kind == schema.Leaf && setLeaf(field, child.value[0].Text):
		default:
			if rest == nil {
				rest = newInner(Step{Schema: s})
			}
			rest.children[c.Index] = child
		}
		if err != nil {
			return err
		}
	}
	if rest == nil {
		return nil
	}
	return f.unmarshal(f.JSON(s, rest, IETF), v.Interface().(ygot.GoStruct))
}

func (f filler) list(s *schema.Node, list *Node, field reflect.Value) error {
	field.Set(reflect.MakeMapWithSize(field.Type(), list.len()))
	key := reflect.New(field.Type().Key()).Elem()
	for _, e := range list.byID() {
		entry := reflect.New(field.Type().Elem().Elem())
		if err := f.inner(s, e, entry); err != nil {
			return err
		}
		for _, leaf := range s.Keys {
			part := key
			if len(s.Keys) > 1 {
				part = f.field(key, leaf)
			}
			part.Set(reflect.Indirect(f.field(entry.Elem(), leaf)))
		}
		field.SetMapIndex(key, entry)
	}
	return nil
}

// setLeaf sets a string, boolean, integer or enumeration from its canonical text, and returns false for any other field.
func setLeaf(field reflect.Value, text string) bool {
	if field.Kind() == reflect.Int64 {
		if enum, ok := reflect.TypeAssert[ygot.GoEnum](field); ok {
			for number, definition := range enum.ΛMap()[field.Type().Name()] {
				if definition.Name == text {
					field.SetInt(number)
					return true
				}
			}
		}
	}
	if field.Kind() != reflect.Pointer {
		return false
	}
	v := reflect.New(field.Type().Elem()).Elem()
	switch {
	case v.Kind() == reflect.String:
		v.SetString(text)
	case v.Kind() == reflect.Bool:
		v.SetBool(text == "true")
	case v.CanInt():
		n, _ := strconv.ParseInt(text, 10, 64)
		v.SetInt(n)
	case v.CanUint():
		n, _ := strconv.ParseUint(text, 10, 64)
		v.SetUint(n)
	default:
		return false
	}
	field.Set(v.Addr())
	return true
}
