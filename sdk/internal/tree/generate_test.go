package tree_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/openconfig/goyang/pkg/yang"
	"pgregory.net/rapid"
)

// This file generates configurations from goyang's schema, so it shares no code with what is tested.

type object = map[string]any

// configChildren returns the configurable nodes directly under e, by name.
func configChildren(e *yang.Entry) (children []*yang.Entry) {
	for _, name := range slices.Sorted(maps.Keys(e.Dir)) {
		if !e.Dir[name].ReadOnly() {
			children = append(children, e.Dir[name])
		}
	}
	return children
}

// configNodes returns every configurable node below e.
func configNodes(e *yang.Entry) (nodes []*yang.Entry) {
	for _, child := range configChildren(e) {
		nodes = append(append(nodes, child), configNodes(child)...)
	}
	return nodes
}

func isKey(e *yang.Entry) bool { return slices.Contains(strings.Fields(e.Parent.Key), e.Name) }

// isKeyTarget reports whether e is the leaf under config that a key refers to.
func isKeyTarget(e *yang.Entry) bool {
	return e.Parent.Name == "config" && slices.Contains(strings.Fields(e.Parent.Parent.Key), e.Name)
}

func required(e *yang.Entry) bool {
	return e.Mandatory.Value() || isKeyTarget(e) || e.ListAttr != nil && e.ListAttr.MinElements > 0 ||
		e.IsContainer() && slices.ContainsFunc(configChildren(e), required)
}

func contains(ancestor, e *yang.Entry) bool {
	return e != nil && (e == ancestor || contains(ancestor, e.Parent))
}

// A site is a node in a configuration that is being generated.
type site struct {
	*yang.Entry
	t      *rapid.T
	parent object
}

// set gives a leaf the value, or makes it the only one of a leaf-list.
func (s site) set(value any) {
	if s.IsLeafList() {
		value = []any{value}
	}
	s.parent[s.Name] = value
}

// generator makes valid configurations. If target is set, they have that node, and edit is called on it once.
type generator struct {
	target *yang.Entry
	edit   func(site)
}

// object draws a container or a list entry.
func (g generator) object(t *rapid.T, e *yang.Entry) object {
	o := object{}
	for _, child := range configChildren(e) {
		switch {
		case isKey(child):
		case !required(child) && !contains(child, g.target) && !rapid.Bool().Draw(t, child.Name):
		case child.IsContainer():
			o[child.Name] = g.object(t, child)
		case child.IsLeaf():
			o[child.Name] = values(child.Type).Draw(t, child.Name)
		case child.IsList() && contains(child, g.target) && child != g.target:
			o[child.Name] = []any{g.object(t, child)}
		default:
			o[child.Name] = elements(child, 1, 2).Draw(t, child.Name)
		}
	}
	for key := range strings.FieldsSeq(e.Key) {
		o[key] = o["config"].(object)[key]
	}
	if g.target != nil && g.target.Parent == e {
		g.edit(site{g.target, t, o})
	}
	return o
}

// elements generates the distinct entries of a list, or values of a leaf-list.
func elements(e *yang.Entry, least, most int) *rapid.Generator[[]any] {
	if e.IsLeafList() {
		return rapid.SliceOfNDistinct(values(e.Type), least, most, rapid.ID)
	}
	entry := rapid.Custom(func(t *rapid.T) any { return generator{}.object(t, e) })
	return rapid.SliceOfNDistinct(entry, least, most, func(entry any) (id string) {
		for key := range strings.FieldsSeq(e.Key) {
			id += fmt.Sprintf("%q", entry.(object)[key])
		}
		return id
	})
}

// integer returns a number as RFC 7951 §6.1 writes it for the type.
func integer(y *yang.YangType, text string) any {
	if y.Kind == yang.Yuint64 {
		return text
	}
	return json.Number(text)
}

var (
	addresses = rapid.Map(rapid.OneOf(rapid.SliceOfN(rapid.Byte(), 4, 4), rapid.SliceOfN(rapid.Byte(), 16, 16)), func(b []byte) netip.Addr {
		a, _ := netip.AddrFromSlice(b)
		return a
	})
	prefixes = rapid.Custom(func(t *rapid.T) netip.Prefix {
		a := addresses.Draw(t, "address")
		return netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "length"))
	})
)

// values generates the valid values of a type.
func values(y *yang.YangType) *rapid.Generator[any] {
	switch {
	case y.Kind == yang.Ybool:
		return rapid.Bool().AsAny()
	case y.Kind == yang.Yenum:
		return rapid.SampledFrom(slices.Sorted(maps.Values(y.Enum.ToString))).AsAny()
	case len(y.Range) > 0:
		return rapid.Custom(func(t *rapid.T) any {
			r := rapid.SampledFrom(y.Range).Draw(t, "range")
			return integer(y, fmt.Sprint(rapid.Uint64Range(r.Min.Value, r.Max.Value).Draw(t, "number")))
		})
	case y.Name == "ip-address":
		return rapid.Map(addresses, netip.Addr.String).AsAny()
	case y.Name == "ip-prefix":
		return rapid.Map(prefixes, netip.Prefix.String).AsAny()
	case y.Kind != yang.Ystring:
		panic("no generator for the type " + y.Name)
	}
	pattern := `[ -~éß€]{1,12}`
	if len(y.Pattern) > 0 {
		// A path is the one pattern with a dot, and most characters that a dot matches are not printable.
		pattern = strings.ReplaceAll(y.Pattern[0], "/.+", "/[ -~éß€]+")
	}
	return rapid.StringMatching(pattern).Filter(func(s string) bool {
		length := yang.FromInt(int64(utf8.RuneCountInString(s)))
		return s != "*" && y.Length.Contains(yang.YangRange{{Min: length, Max: length}})
	}).AsAny()
}
