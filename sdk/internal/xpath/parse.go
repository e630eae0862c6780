// Package xpath evaluates the XPath 1.0 of a model's must, when and path
// statements (RFC 7950 §6.4). It has location paths of names, ".", ".." and "*"
// with predicates, all operators, and the functions of the table in
// functions.go. Anything else is refused when it is parsed, so that no
// constraint is silently left unchecked. Packages schema and tree call it on any goroutine, and it never blocks.
package xpath

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Expr is a parsed expression.
type Expr struct {
	text string
	root term
}

func (e *Expr) String() string { return e.text }

// term is a node of the syntax tree.
type term interface {
	eval(scope) value
	// check returns the nodes of the schema that the term selects, or says which name is not there.
	check(scope) ([]Node, error)
}

type (
	constant struct{ value value }
	binary   struct {
		op          string
		left, right term
	}
	call struct {
		function
		args []term
	}
	location struct {
		from  origin
		steps []step
	}
	step struct {
		name       string // or ".", ".." or "*"
		predicates []term
	}
	origin int
)

const (
	fromContext origin = iota
	fromRoot
	fromCurrent
)

var (
	tokenPattern = regexp.MustCompile(`'[^']*'|"[^"]*"|\d+(\.\d*)?|\.\d+|\.\.|[!<>]=|[A-Za-z_][\w.-]*(:[A-Za-z_][\w.-]*)?|\S`)
	namePattern  = regexp.MustCompile(`^([A-Za-z_]|\*$|\.\.?$)`)
	// The binary operators, loosest first.
	precedence = [][]string{{"or"}, {"and"}, {"=", "!="}, {"<", "<=", ">", ">="}, {"+", "-"}, {"*", "div", "mod"}, {"|"}}
)

// Parse parses an expression.
func Parse(text string) (*Expr, error) {
	p := parser{tokens: tokenPattern.FindAllString(text, -1)}
	root := p.binary(0)
	if len(p.tokens) > 0 {
		p.unexpected()
	}
	if p.err != nil {
		return nil, fmt.Errorf("XPath %q: %w", text, p.err)
	}
	return &Expr{strings.Join(strings.Fields(text), " "), root}, nil
}

// parser drops its tokens at the first error, which makes every rule return.
type parser struct {
	tokens []string
	err    error
}

func (p *parser) fail(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf(format, args...)
	}
	p.tokens = nil
}

func (p *parser) unexpected() {
	if len(p.tokens) == 0 {
		p.fail("it ends too soon")
		return
	}
	p.fail("%q is unexpected or unsupported", p.peek(0))
}

func (p *parser) peek(i int) string {
	if i < len(p.tokens) {
		return p.tokens[i]
	}
	return ""
}

func (p *parser) accept(token string) bool {
	if len(p.tokens) == 0 || p.tokens[0] != token {
		return false
	}
	p.tokens = p.tokens[1:]
	return true
}

func (p *parser) expect(token string) {
	if !p.accept(token) {
		p.unexpected()
	}
}

func (p *parser) binary(level int) term {
	if level == len(precedence) {
		return p.primary()
	}
	left := p.binary(level + 1)
	for op := p.peek(0); slices.Contains(precedence[level], op); op = p.peek(0) {
		p.accept(op)
		left = binary{op, left, p.binary(level + 1)}
	}
	return left
}

func (p *parser) primary() term {
	token := p.peek(0)
	n, err := strconv.ParseFloat(token, 64)
	switch {
	case err == nil && !namePattern.MatchString(token):
		p.accept(token)
		return constant{number(n)}
	case len(token) > 1 && (token[0] == '\'' || token[0] == '"'):
		p.accept(token)
		return constant{text(token[1 : len(token)-1])}
	case p.accept("-"):
		return binary{"-", constant{number(0)}, p.primary()}
	case p.accept("("):
		defer p.expect(")")
		return p.binary(0)
	case p.accept("/"):
		return location{fromRoot, p.steps()}
	case p.peek(1) != "(":
		return location{fromContext, p.steps()}
	case p.accept("current"):
		p.expect("(")
		p.expect(")")
		if p.accept("/") {
			return location{fromCurrent, p.steps()}
		}
		return location{from: fromCurrent}
	}
	return p.call()
}

func (p *parser) call() term {
	name := p.peek(0)
	f, known := functions[name]
	if !known {
		p.fail("the function %s is unsupported", name)
	}
	p.accept(name)
	p.expect("(")
	c := call{function: f}
	for p.err == nil && !p.accept(")") {
		if len(c.args) > 0 {
			p.expect(",")
		}
		c.args = append(c.args, p.binary(0))
	}
	if len(c.args) == 0 && f.arity == 1 {
		c.args = []term{location{}} // the context node
	}
	if len(c.args) != f.arity && f.arity != variadic {
		p.fail("%s takes %d arguments", name, f.arity)
	}
	return c
}

func (p *parser) steps() []step {
	var steps []step
	for more := true; more; more = p.accept("/") {
		name := p.peek(0)
		if !namePattern.MatchString(name) {
			p.unexpected()
		}
		p.accept(name)
		s := step{name: localName(name)}
		for p.accept("[") {
			s.predicates = append(s.predicates, p.binary(0))
			p.expect("]")
		}
		steps = append(steps, s)
	}
	return steps
}

// localName drops a name's prefix. A plugin's data is all in one module.
func localName(name string) string { return name[strings.IndexByte(name, ':')+1:] }
