package xpath

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Node is a node of the tree that an expression reads. Two Nodes are == if they are the same node.
type Node interface {
	// Parent returns nil at the root.
	Parent() Node
	// Children returns the children with that name, or all of them for "*".
	Children(name string) []Node
	// Text returns a leaf's value.
	Text() string
	// Identities returns an identityref's value and all that it is derived from, and otherwise nil.
	Identities() []string
}

// True evaluates the expression as a condition on n.
func (e *Expr) True(n Node) bool { return e.root.eval(scope{n, n}).boolean() }

// Select returns the nodes that the expression selects from n.
func (e *Expr) Select(n Node) []Node { return nodes(e.root.eval(scope{n, n})) }

// Check evaluates the expression on a schema, in which every node that could
// exist does. It fails if a name selects nothing, and returns what is selected.
func (e *Expr) Check(n Node) ([]Node, error) {
	set, err := e.root.check(scope{n, n})
	if err != nil {
		return nil, fmt.Errorf("XPath %q: %w", e.text, err)
	}
	return set, nil
}

// Anchor tells how many levels above the context node the expression begins its
// descent; from the root, that is [math.MaxInt]. All context nodes that share
// that ancestor get the same result.
func (e *Expr) Anchor() (levels int) {
	l, ok := e.root.(location)
	if !ok || slices.ContainsFunc(l.steps, func(s step) bool { return len(s.predicates) > 0 }) {
		return 0
	}
	if l.from == fromRoot {
		return math.MaxInt
	}
	for levels < len(l.steps) && l.steps[levels].name == ".." {
		levels++
	}
	return levels
}

type scope struct{ context, current Node }

// value is one of XPath's four types, with the conversions of XPath 1.0 §4.
type value interface {
	boolean() bool
	number() float64
	text() string
}

type (
	nodeSet []Node
	text    string
	number  float64
	boolean bool
)

func (s nodeSet) boolean() bool   { return len(s) > 0 }
func (s nodeSet) number() float64 { return text(s.text()).number() }
func (s nodeSet) text() string {
	if len(s) == 0 {
		return ""
	}
	return s[0].Text()
}

func (t text) boolean() bool { return t != "" }
func (t text) text() string  { return string(t) }
func (t text) number() float64 {
	n, err := strconv.ParseFloat(strings.TrimSpace(string(t)), 64)
	if err != nil {
		return math.NaN()
	}
	return n
}

func (n number) boolean() bool   { return n != 0 && !math.IsNaN(float64(n)) }
func (n number) number() float64 { return float64(n) }
func (n number) text() string    { return strconv.FormatFloat(float64(n), 'f', -1, 64) }

func (b boolean) boolean() bool { return bool(b) }
func (b boolean) text() string  { return strconv.FormatBool(bool(b)) }
func (b boolean) number() float64 {
	if b {
		return 1
	}
	return 0
}

func (c constant) eval(scope) value          { return c.value }
func (constant) check(scope) ([]Node, error) { return nil, nil }

func (b binary) check(s scope) ([]Node, error) { return nil, checkAll(s, b.left, b.right) }
func (c call) check(s scope) ([]Node, error)   { return nil, checkAll(s, c.args...) }

func checkAll(s scope, terms ...term) error {
	for _, t := range terms {
		if _, err := t.check(s); err != nil {
			return err
		}
	}
	return nil
}

func (c call) eval(s scope) value {
	args := make([]value, len(c.args))
	for i, arg := range c.args {
		args[i] = arg.eval(s)
	}
	return c.apply(args)
}

func (b binary) eval(s scope) value {
	left := b.left.eval(s)
	switch b.op {
	case "or":
		return boolean(left.boolean() || b.right.eval(s).boolean())
	case "and":
		return boolean(left.boolean() && b.right.eval(s).boolean())
	}
	right := b.right.eval(s)
	switch b.op {
	case "+":
		return number(left.number() + right.number())
	case "-":
		return number(left.number() - right.number())
	case "*":
		return number(left.number() * right.number())
	case "div":
		return number(left.number() / right.number())
	case "mod":
		return number(math.Mod(left.number(), right.number()))
	case "|":
		return distinct(slices.Concat(nodes(left), nodes(right)))
	}
	return boolean(compare(b.op, left, right))
}

func nodes(v value) nodeSet {
	set, _ := v.(nodeSet)
	return set
}

func distinct(set nodeSet) nodeSet {
	seen := make(map[Node]bool, len(set))
	return slices.DeleteFunc(set, func(n Node) bool {
		defer func() { seen[n] = true }()
		return seen[n]
	})
}

func is[T value](values ...value) bool {
	return slices.ContainsFunc(values, func(v value) bool { _, ok := v.(T); return ok })
}

// compare follows XPath 1.0 §3.4: a node set passes if any of its nodes does.
func compare(op string, left, right value) bool {
	if is[boolean](left, right) && (is[nodeSet](left, right) || op == "=" || op == "!=") {
		left, right = number(boolean(left.boolean()).number()), number(boolean(right.boolean()).number())
	}
	// An identity may be written with its module's prefix.
	against := func(n Node, other value) value {
		if t, ok := other.(text); ok && n.Identities() != nil {
			return text(localName(string(t)))
		}
		return other
	}
	if set, ok := left.(nodeSet); ok {
		return slices.ContainsFunc(set, func(n Node) bool { return compare(op, text(n.Text()), against(n, right)) })
	}
	if set, ok := right.(nodeSet); ok {
		return slices.ContainsFunc(set, func(n Node) bool { return compare(op, against(n, left), text(n.Text())) })
	}
	switch op {
	case "<":
		return left.number() < right.number()
	case "<=":
		return left.number() <= right.number()
	case ">":
		return left.number() > right.number()
	case ">=":
		return left.number() >= right.number()
	}
	if is[number](left, right) {
		return (left.number() == right.number()) == (op == "=")
	}
	return (left.text() == right.text()) == (op == "=")
}

func (l location) start(s scope) nodeSet {
	n := s.context
	if l.from == fromCurrent {
		n = s.current
	}
	for l.from == fromRoot && n.Parent() != nil {
		n = n.Parent()
	}
	return nodeSet{n}
}

func (st step) from(n Node) nodeSet {
	switch {
	case st.name == ".":
		return nodeSet{n}
	case st.name != "..":
		return n.Children(st.name)
	case n.Parent() != nil:
		return nodeSet{n.Parent()}
	}
	return nil
}

func (l location) eval(s scope) value {
	set := l.start(s)
	for _, st := range l.steps {
		var next nodeSet
		for _, n := range set {
			found := st.from(n)
			for _, predicate := range st.predicates {
				found = filter(found, predicate, s.current)
			}
			next = append(next, found...)
		}
		if set = next; st.name == ".." && len(set) > 1 {
			set = distinct(set)
		}
	}
	return set
}

func filter(set nodeSet, predicate term, current Node) (kept nodeSet) {
	for i, n := range set {
		v := predicate.eval(scope{n, current})
		if position, ok := v.(number); ok {
			v = boolean(position == number(i+1))
		}
		if v.boolean() {
			kept = append(kept, n)
		}
	}
	return kept
}

func (l location) check(s scope) ([]Node, error) {
	set := l.start(s)
	for _, st := range l.steps {
		var next nodeSet
		for _, n := range set {
			next = append(next, st.from(n)...)
		}
		if set = distinct(next); len(set) == 0 {
			return nil, fmt.Errorf("%q selects nothing in the model", st.name)
		}
		if err := checkAll(scope{set[0], s.current}, st.predicates...); err != nil {
			return nil, err
		}
	}
	return set, nil
}
