package tree

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// Model is a model, with the operations on its data that need to know it.
type Model struct{ *schema.Model }

// Step is one element of a path. At a list, no keys means the whole list.
type Step struct {
	Schema *schema.Node
	Keys   []schema.Scalar
}

// Path leads from the root to a node. Where it is a pattern, a key may be the wildcard.
type Path []Step

var wildcard = schema.Scalar{Text: "*"}

// Error is a fault in a client's request, at a path.
type Error struct{ Path, Reason string }

func (e *Error) Error() string { return e.Path + ": " + e.Reason }

// Errorf returns an [Error] at the path.
func (p Path) Errorf(format string, args ...any) error {
	return &Error{p.String(), fmt.Sprintf(format, args...)}
}

// to returns a longer path, which shares no spare room with p.
func (p Path) to(step Step) Path { return append(slices.Clip(p), step) }

var keyEscaper = strings.NewReplacer(`\`, `\\`, `]`, `\]`)

func (p Path) String() string {
	if len(p) == 0 {
		return "/"
	}
	var b strings.Builder
	for _, step := range p {
		b.WriteString("/" + step.Schema.Name)
		for i, key := range step.Keys {
			b.WriteString("[" + step.Schema.Keys[i].Name + "=" + keyEscaper.Replace(key.Text) + "]")
		}
	}
	return b.String()
}

// Proto returns the path in gNMI's form.
func (p Path) Proto() *gnmi.Path {
	elems := make([]*gnmi.PathElem, len(p))
	for i, step := range p {
		elems[i] = &gnmi.PathElem{Name: step.Schema.Name}
		if step.Keys != nil {
			elems[i].Key = make(map[string]string, len(step.Keys))
			for k, key := range step.Keys {
				elems[i].Key[step.Schema.Keys[k].Name] = key.Text
			}
		}
	}
	return &gnmi.Path{Elem: elems}
}

// At returns the schema of the node that a path leads to.
func (m Model) At(p Path) *schema.Node { return m.last(p).Schema }

// last returns a path's last step, or one for the root.
func (m Model) last(p Path) Step {
	if len(p) == 0 {
		return Step{Schema: m.Root}
	}
	return p[len(p)-1]
}

func (s Step) wild() bool { return slices.Contains(s.Keys, wildcard) }

// Fixed returns the part of a pattern before its first wildcard.
func (p Path) Fixed() Path {
	if i := slices.IndexFunc(p, Step.wild); i >= 0 {
		return p[:i]
	}
	return p
}

// matches reports whether a step of a pattern selects a step of a path.
func (s Step) matches(other Step) bool {
	return s.Schema == other.Schema && slices.EqualFunc(s.Keys, other.Keys, func(a, b schema.Scalar) bool {
		return a == wildcard || a.Text == b.Text
	})
}

// Overlaps reports whether a pattern selects anything at, above or below a path.
func (p Path) Overlaps(path Path) bool {
	n := min(len(p), len(path))
	return slices.EqualFunc(p[:n], path[:n], Step.matches)
}

// Resolve returns the patterns that a gNMI path stands for: one, unless an
// element's name is "*" or "...". A key that is left out is a wildcard.
func (m Model) Resolve(elems []*gnmi.PathElem) ([]Path, error) {
	paths, searching := []Path{nil}, false
	for i, elem := range elems {
		switch {
		case elem.GetName() == "" && len(elem.GetKey()) == 0: // some clients spell the root so
			continue
		case elem.GetName() == "...":
			// At the end it adds nothing, since a path selects all that is below it.
			if i < len(elems)-1 {
				paths, searching = m.descendants(paths), true
			}
			continue
		}
		searching = searching || elem.GetName() == "*"
		var next []Path
		var failure error
		for _, path := range paths {
			steps, err := m.steps(path, elem)
			if err != nil {
				failure = err
			}
			for _, step := range steps {
				next = append(next, path.to(step))
			}
		}
		if len(next) == 0 && searching {
			return nil, paths[0].Errorf("nothing in the model matches %.60q at this point of the path", elem.GetName())
		} else if len(next) == 0 {
			return nil, failure
		}
		paths = next
	}
	return paths, nil
}

// descendants returns the patterns, and those of everything below them, each once.
func (m Model) descendants(paths []Path) (all []Path) {
	seen := map[string]bool{}
	for queue := slices.Clone(paths); len(queue) > 0; queue = queue[1:] {
		path := queue[0]
		if seen[path.String()] {
			continue
		}
		seen[path.String()] = true
		all = append(all, path)
		for _, c := range m.At(path).Children {
			step, _ := stepTo(path, c, nil)
			queue = append(queue, path.to(step))
		}
	}
	return all
}

// steps returns the steps from path that an element selects.
func (m Model) steps(path Path, elem *gnmi.PathElem) (steps []Step, err error) {
	candidates := m.At(path).Children
	if elem.GetName() != "*" {
		c, err := m.child(path, elem.GetName())
		if err != nil {
			return nil, err
		}
		candidates = []*schema.Node{c}
	}
	for _, c := range candidates {
		var step Step
		if step, err = stepTo(path, c, elem.GetKey()); err == nil {
			steps = append(steps, step)
		}
	}
	return steps, err
}

// child returns the schema of a child of path. The name may carry its module.
func (m Model) child(path Path, name string) (*schema.Node, error) {
	parent := m.At(path)
	local := strings.TrimPrefix(name, m.Module+":")
	switch c := parent.Child(local); {
	case c != nil:
		return c, nil
	case parent.IsLeaf():
		return nil, path.Errorf("a leaf has nothing below it")
	case strings.Contains(local, ":") && parent.Child(local[strings.IndexByte(local, ':')+1:]) != nil:
		return nil, path.Errorf("%.60q names the wrong module; expected %s", name, m.Module)
	}
	return nil, path.Errorf("%.60q is unknown here; expected one of %s", name, schema.Names(parent.Children))
}

func stepTo(path Path, s *schema.Node, keys map[string]string) (Step, error) {
	step := Step{Schema: s}
	for _, name := range slices.Sorted(maps.Keys(keys)) {
		if s.Kind != schema.List {
			return step, path.to(step).Errorf("it is not a list, so it takes no key")
		} else if key := s.Child(name); key == nil || !key.IsKey() {
			return step, path.to(step).Errorf("%.60q is not a key; expected %s", name, schema.Names(s.Keys))
		}
	}
	for _, key := range s.Keys {
		value := wildcard
		if text, given := keys[key.Name]; given && text != wildcard.Text {
			var err error
			if value, err = key.Type.Parse(schema.Literal{Text: text}); err != nil {
				return step, path.to(Step{Schema: s}).Errorf("key %s: %v", key.Name, err)
			}
		}
		step.Keys = append(step.Keys, value)
	}
	return step, nil
}

// ResolveOne returns the one node that a gNMI path names, for writing to it. A
// list at the end of the path, without any key, is the whole list.
func (m Model) ResolveOne(elems []*gnmi.PathElem) (Path, error) {
	paths, err := m.Resolve(elems)
	if err != nil {
		return nil, err
	}
	path := paths[0]
	if len(path) > 0 && len(elems[len(elems)-1].GetKey()) == 0 {
		path[len(path)-1].Keys = nil
	}
	if fixed := path.Fixed(); len(fixed) < len(path) {
		return nil, path.Errorf("name one entry of %s, by its %s", path[len(fixed)].Schema.Name, schema.Names(path[len(fixed)].Schema.Keys))
	}
	if slices.ContainsFunc(elems, func(e *gnmi.PathElem) bool { return e.GetName() == "*" || e.GetName() == "..." }) {
		return nil, Path(nil).Errorf("a value cannot be written to a path with wildcards")
	}
	return path, nil
}
