package tree

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Decoder turns what a client wrote into configuration. It checks names and
// types; the constraints between nodes are for [Model.Complete].
type Decoder struct {
	Model
	// Running is the configuration whose secrets [schema.Hidden] stands for.
	Running *Node
	// Visit, if set, is called for each node, while Pointer leads to it.
	Visit func(Path)
	// Pointer leads to the JSON value being decoded, and after an error to the one at fault.
	Pointer []string
	// Secrets collects the paths of the secrets that were written out.
	Secrets []Path
}

// Writable returns an error if the node at path is state.
func (m Model) Writable(path Path) error {
	if s := m.At(path); !s.Config && s.Mirror != nil {
		return path.Errorf("it is state, which is read-only; set config/%s beside it", s.Name)
	} else if !s.Config {
		return path.Errorf("it is state, which is read-only")
	}
	return nil
}

// JSON decodes the value of the node at path, in either dialect. The value may
// also be wrapped in an object under the node's own name, as in RESTCONF.
func (d *Decoder) JSON(path Path, v *jsonyaml.Value) (*Node, error) {
	s := d.At(path)
	if v.Kind == jsonyaml.Object && len(v.Items) == 1 && len(path) > 0 && s.Child(s.Name) == nil &&
		strings.TrimPrefix(v.Items[0].Name, d.Module+":") == s.Name {
		v = v.Items[0]
		d.Pointer = append(d.Pointer, v.Name)
		if path[len(path)-1].Keys != nil && v.Kind == jsonyaml.Array && len(v.Items) == 1 {
			v = v.Items[0]
		}
	}
	return d.node(path, v)
}

func (d *Decoder) node(path Path, v *jsonyaml.Value) (*Node, error) {
	if err := d.Writable(path); err != nil {
		return nil, err
	}
	if d.Visit != nil {
		d.Visit(path)
	}
	switch s := d.At(path); {
	case s.IsLeaf():
		return d.leaf(path, v)
	case v.Kind == jsonyaml.Null && v.Name != "" && !s.Presence && path[len(path)-1].Keys == nil:
		return nil, nil // a YAML section with nothing under it
	case v.Kind == jsonyaml.Null && v.Name != "":
		return newInner(path[len(path)-1]), nil
	case s.Kind == schema.List && path[len(path)-1].Keys == nil:
		return d.list(path, v)
	}
	return d.inner(path, v)
}

func (d *Decoder) inner(path Path, v *jsonyaml.Value) (*Node, error) {
	at := d.last(path)
	if v.Kind != jsonyaml.Object {
		return nil, path.Errorf("expected an object, with any of %s", schema.Names(at.Schema.Children))
	}
	n := newInner(at)
	var seen []*schema.Node
	for _, member := range v.Items {
		d.Pointer = append(d.Pointer, member.Name)
		c, err := d.child(path, member.Name)
		if err != nil {
			return nil, err
		}
		below := path.to(Step{Schema: c})
		if slices.Contains(seen, c) {
			return nil, below.Errorf("it is given twice")
		} else if i := slices.IndexFunc(seen, c.Excludes); i >= 0 {
			return nil, below.Errorf("it cannot be set together with %s", seen[i].Name)
		}
		seen = append(seen, c)
		if n.children[c.Index], err = d.node(below, member); err != nil {
			return nil, err
		}
		d.Pointer = d.Pointer[:len(d.Pointer)-1]
	}
	return n.orNil(at.Schema), nil
}

func (d *Decoder) list(path Path, v *jsonyaml.Value) (list *Node, _ error) {
	s, parent := d.At(path), path[:len(path)-1]
	if v.Kind != jsonyaml.Array {
		return nil, path.Errorf("expected an array of entries, or a path that names one by its %s", schema.Names(s.Keys))
	}
	for i, item := range v.Items {
		d.Pointer = append(d.Pointer, strconv.Itoa(i))
		step := Step{Schema: s}
		for _, key := range s.Keys {
			value, err := d.key(path, key, item)
			if err != nil {
				return nil, err
			}
			step.Keys = append(step.Keys, value)
		}
		id := entryID(step.Keys)
		if list.entry(id) != nil {
			return nil, parent.to(step).Errorf("this entry is given twice")
		}
		entry, err := d.node(parent.to(step), item)
		if err != nil {
			return nil, err
		}
		list = list.withEntry(id, entry)
		d.Pointer = d.Pointer[:len(d.Pointer)-1]
	}
	return list, nil
}

// key finds a key in an entry's JSON: in the key leaf, or in the leaf under config that it refers to.
func (d *Decoder) key(list Path, key *schema.Node, entry *jsonyaml.Value) (schema.Scalar, error) {
	for _, leaf := range []*schema.Node{key, key.Target} {
		v, pointer := entry, slices.Clip(d.Pointer)
		for _, s := range leaf.Below(key.Parent) {
			i := slices.IndexFunc(v.Items, func(m *jsonyaml.Value) bool { return strings.TrimPrefix(m.Name, d.Module+":") == s.Name })
			if i < 0 {
				break
			}
			v = v.Items[i]
			pointer = append(pointer, v.Name)
			if s != leaf {
				continue
			}
			value, err := key.Type.Parse(literal(v))
			if err == nil && value != wildcard && v.Kind != jsonyaml.Null && v.Kind < jsonyaml.Array {
				return value, nil
			}
			d.Pointer = pointer
			if err != nil {
				return value, list.Errorf("key %s: %v", key.Name, err)
			}
			return value, list.Errorf("key %s needs one value other than *", key.Name)
		}
	}
	return schema.Scalar{}, list.Errorf("an entry lacks its key %s", key.Name)
}

func literal(v *jsonyaml.Value) schema.Literal {
	switch v.Kind {
	case jsonyaml.Number:
		return schema.Literal{Form: schema.AsNumber, Text: v.Text}
	case jsonyaml.Bool:
		return schema.Literal{Form: schema.AsBool, Text: v.Text}
	default:
		return schema.Literal{Text: v.Text}
	}
}

func (d *Decoder) leaf(path Path, v *jsonyaml.Value) (*Node, error) {
	s, items := d.At(path), []*jsonyaml.Value{v}
	if v.Kind == jsonyaml.Array && s.Kind == schema.LeafList {
		items = v.Items
	} else if v.Kind == jsonyaml.Array && len(v.Items) == 1 && v.Items[0].Kind == jsonyaml.Null && s.Type.IsEmpty() {
		return d.Literals(path, schema.Literal{}) // RFC 7951 §6.9
	}
	literals := make([]schema.Literal, len(items))
	for i, item := range items {
		if item.Kind == jsonyaml.Null || item.Kind >= jsonyaml.Array {
			return nil, path.Errorf("expected %s", s.Type.Allowed())
		}
		literals[i] = literal(item)
	}
	return d.Literals(path, literals...)
}

// Literals decodes the value of the leaf or leaf-list at path.
func (d *Decoder) Literals(path Path, literals ...schema.Literal) (*Node, error) {
	s := d.At(path)
	switch err := d.Writable(path); {
	case err != nil:
		return nil, err
	case !s.IsLeaf():
		return nil, path.Errorf("it is not a leaf; give it JSON, or set one of %s", schema.Names(s.Children))
	case s.Kind == schema.Leaf && len(literals) != 1:
		return nil, path.Errorf("it takes one value: %s", s.Type.Allowed())
	case s.Type.Secret && literals[0].Text == schema.Hidden:
		if kept := d.Running.Get(path); kept != nil {
			return kept, nil
		}
		return nil, path.Errorf("%s keeps the stored secret, but none is stored; give the secret itself", schema.Hidden)
	case s.Type.Secret:
		d.Secrets = append(d.Secrets, path)
	}
	value, seen := make(schema.Value, len(literals)), map[schema.Scalar]bool{}
	for i, l := range literals {
		var err error
		if value[i], err = s.Type.Parse(l); err != nil {
			return nil, path.Errorf("%v", err)
		} else if seen[value[i]] {
			return nil, path.Errorf("%q is given twice", value[i].Text)
		}
		seen[value[i]] = true
	}
	// An entry's key, and the leaf under config that it refers to, must agree with the path.
	for _, step := range path {
		for i, key := range step.Keys {
			if k := step.Schema.Keys[i]; (k == s || k.Target == s) && value[0].Text != key.Text {
				return nil, path.Errorf("it must be %s, the key of its entry", key.Text)
			}
		}
	}
	return NewLeaf(value), nil
}
