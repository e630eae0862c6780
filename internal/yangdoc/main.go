// Command yangdoc prints the reference of YANG modules as Markdown. "make gen" runs it to write docs/yang.md.
package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/util"
)

const preface = "# YANG reference\n\n" +
	"Generated from `yang/` by `make gen`. The package installs the models in `/usr/share/yang/modules/pillion`.\n\n" +
	"Leaves under `config` can be set, and all others only read. A `state` container also repeats the leaves of the\n" +
	"`config` beside it; those and the keys of lists are not listed twice. [gnmi.md](gnmi.md) says how to use the paths.\n"

func main() {
	if err := write(os.Stdout, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "yangdoc:", err)
		os.Exit(1)
	}
}

func write(w io.Writer, files []string) error {
	modules := yang.NewModules()
	for _, file := range files {
		if err := modules.Read(file); err != nil {
			return err
		}
	}
	if errs := modules.Process(); errs != nil {
		return errs[0]
	}
	var page strings.Builder
	page.WriteString(preface)
	for _, name := range slices.Sorted(maps.Keys(modules.Modules)) {
		module := modules.Modules[name]
		if name != module.Name { // Each is there under its revision too.
			continue
		}
		root := yang.ToEntry(module)
		fmt.Fprintf(&page, "\n## %s\n\n%s Revision %s.\n", name, prose(root.Description), module.Current())
		writeTypes(&page, module.Typedef)
		for _, top := range children(root) {
			writeNode(&page, top, "")
		}
	}
	_, err := io.WriteString(w, page.String())
	return err
}

// writeTypes lists typedefs, but for enumerations, whose values stand at each leaf.
func writeTypes(page *strings.Builder, typedefs []*yang.Typedef) {
	header := "\n| Type | Base | Description |\n|---|---|---|\n"
	for _, t := range typedefs {
		if t.YangType.Kind != yang.Yenum {
			fmt.Fprintf(page, "%s| `%s` | %s | %s |\n", header, t.Name, typeName(t.Type.YangType), prose(text(t.Description)))
			header = ""
		}
	}
}

// writeNode writes a container or a list: its own leaves, then what it holds.
func writeNode(page *strings.Builder, e *yang.Entry, parent string) {
	path := parent + "/" + e.Name
	for key := range strings.FieldsSeq(e.Key) {
		path += "[" + key + "]"
	}
	var rows []string
	var inner []*yang.Entry
	for _, child := range children(e) {
		if child.IsDir() {
			inner = append(inner, child)
		} else if !repeated(child) {
			rows = append(rows, row(child))
		}
	}
	if len(rows) > 0 || e.IsList() {
		fmt.Fprintf(page, "\n### `%s`\n\n%s\n", path, strings.Join(append([]string{prose(e.Description)}, limits(e)...), " "))
	}
	if len(rows) > 0 {
		fmt.Fprintf(page, "\n| Leaf | Type | Default | Description |\n|---|---|---|---|\n%s", strings.Join(rows, ""))
	}
	for _, child := range inner {
		writeNode(page, child, path)
	}
}

// children returns the data nodes under e, looking through choices, by name but config and state first.
func children(e *yang.Entry) []*yang.Entry {
	order := func(e *yang.Entry) string {
		if e.Name == "config" || e.Name == "state" {
			return " " + e.Name
		}
		return e.Name
	}
	return slices.SortedFunc(maps.Values(util.FindFirstNonChoiceOrCase(e)), func(a, b *yang.Entry) int { return strings.Compare(order(a), order(b)) })
}

// repeated reports whether a leaf only mirrors another.
func repeated(leaf *yang.Entry) bool {
	parent := leaf.Parent
	if parent.IsList() {
		return leaf.Type.Kind == yang.Yleafref && slices.Contains(strings.Fields(parent.Key), leaf.Name)
	}
	config := parent.Parent.Dir["config"]
	return parent.Name == "state" && config != nil && config.Dir[leaf.Name] != nil
}

func row(leaf *yang.Entry) string {
	kind, notes := typeName(leaf.Type), append([]string{prose(leaf.Description)}, limits(leaf)...)
	if leaf.IsLeafList() {
		kind = "list of " + kind
	}
	if units := cmp.Or(text(declaration(leaf).Units), leaf.Type.Units); units != "" {
		kind += ", " + units
	}
	var defaults []string
	for _, value := range leaf.DefaultValues() {
		defaults = append(defaults, "`"+value+"`")
	}
	if leaf.Mandatory == yang.TSTrue {
		defaults = []string{"required"}
	}
	for _, value := range enumValues(leaf) {
		notes = append(notes, strings.TrimSuffix(fmt.Sprintf("<br>`%s`: %s", value.Name, prose(text(value.Description))), ": "))
	}
	return fmt.Sprintf("| `%s` | %s | %s | %s |\n", leaf.Name, kind, strings.Join(defaults, " "), strings.Join(notes, " "))
}

// limits returns, as sentences, what constrains a node besides its type.
func limits(e *yang.Entry) (sentences []string) {
	if e.ListAttr != nil && e.ListAttr.MinElements > 0 {
		sentences = append(sentences, fmt.Sprintf("At least %d.", e.ListAttr.MinElements))
	}
	if e.ListAttr != nil && e.ListAttr.MaxElements < 1<<32 {
		sentences = append(sentences, fmt.Sprintf("At most %d.", e.ListAttr.MaxElements))
	}
	for _, statement := range e.Node.Statement().SubStatements() {
		if lead, ok := map[string]string{"must": "Must hold", "when": "Only when", "unique": "Unique"}[statement.Keyword]; ok {
			sentences = append(sentences, fmt.Sprintf("%s: `%s`.", lead, prose(statement.Argument)))
		}
	}
	return sentences
}

// declaration returns the statement of a leaf, or the one that goyang makes for a leaf-list.
func declaration(leaf *yang.Entry) *yang.Leaf { return leaf.Node.(*yang.Leaf) }

// enumValues follows a leaf's typedefs to the statements of its values, which alone have their descriptions.
func enumValues(leaf *yang.Entry) []*yang.Enum {
	t := declaration(leaf).Type
	for leaf.Type.Kind == yang.Yenum && len(t.Enum) == 0 {
		t = t.YangType.Base
	}
	return t.Enum
}

func typeName(t *yang.YangType) string {
	builtin := yang.BaseTypedefs[t.Kind.String()].YangType
	switch {
	case t.Kind == yang.Yenum:
		return "enumeration"
	case t.Kind == yang.Yleafref:
		return "a value of `" + t.Path + "`"
	case t.Name != builtin.Name:
		return "`" + t.Name + "`"
	case t.Kind == yang.Yunion:
		var members []string
		for _, member := range t.Type {
			members = append(members, typeName(member))
		}
		return strings.Join(members, " or ")
	case len(t.Range) > 0 && !t.Range.Equal(builtin.Range):
		return t.Name + " " + prose(t.Range.String())
	case len(t.Length) > 0:
		return t.Name + " of length " + strings.Replace(prose(t.Length.String()), "18446744073709551615", "max", 1)
	}
	return t.Name
}

func text(v *yang.Value) string {
	if v == nil {
		return ""
	}
	return v.Name
}

// prose makes text fit in one cell of a table.
func prose(s string) string {
	return strings.ReplaceAll(strings.Join(strings.Fields(s), " "), "|", `\|`)
}
