package xpath

import (
	"strings"
	"testing"
)

type element struct {
	name, text string
	identities []string
	parent     *element
	children   []*element
}

func (e *element) Text() string         { return e.text }
func (e *element) Identities() []string { return e.identities }

func (e *element) Parent() Node {
	if e.parent == nil {
		return nil
	}
	return e.parent
}

func (e *element) Children(name string) (found []Node) {
	for _, c := range e.children {
		if name == "*" || c.name == name {
			found = append(found, c)
		}
	}
	return found
}

func (e *element) add(name, text string, identities ...string) *element {
	e.children = append(e.children, &element{name: name, text: text, identities: identities, parent: e})
	return e.children[len(e.children)-1]
}

// sample returns the leaf /top/favourite.
func sample() Node {
	top := new(element).add("top", "")
	top.add("dead-interval", "40")
	top.add("on", "false")
	top.add("kind", "tls", "tls", "tcp")
	for _, p := range [][2]string{{"a", "1"}, {"b", "20"}} {
		peer := top.add("peer", "")
		peer.add("name", p[0])
		peer.add("cost", p[1])
	}
	return top.add("favourite", "b")
}

func TestEachIsTrueAndItsNegationFalse(t *testing.T) {
	for text := range strings.Lines(`. = 'b'
		../dead-interval - 10 = 30 and ../dead-interval > 4 * 9
		1 + 2 * 3 = 7 and (1 + 2) * 3 = 9 and 7 mod 4 = 3 and 1 div 2 = .5 and -1 < 0 and 5 - 2 - 1 = 2
		true() or false() and false()
		../on and ../on = 'false' and ../on = true()
		not(../absent) and not(../absent = '') and not(../absent != '') and not(../absent < 1)
		../peer/cost = 20 and ../peer/cost != 20 and 19 < ../peer/cost and not(../peer/cost >= 21)
		../peer[name = current()]/cost = 20 and current()/../peer[2]/name = "b"
		/x:top/x:peer[cost <= 1][name = 'a'] and not(../../..)
		count(../peer) = 2 and count(../peer/..) = 1 and count(../peer | ../peer[1] | .) = 3 and count(../peer/*) = 4
		sum(../peer/cost) = 21 and number('x') != number('x') and string(1.50) = '1.5' and boolean('0')
		string-length() = 1 and contains('abc', .) and starts-with(concat(., '-', 1), 'b-1')
		substring-before('a/24', '/') = 'a' and substring-after('a/24', '/') = 24 and substring-before('a', '/') = ''
		re-match(., '[a-c]') and not(re-match('ab', 'a|b'))
		../kind = 'x:tls' and derived-from(../kind, 'x:tcp') and not(derived-from(../kind, 'tls')) and derived-from-or-self(../kind, 'tls')`) {
		for text, want := range map[string]bool{text: true, "not(" + text + ")": false} {
			if e, err := Parse(text); err != nil || e.True(sample()) != want {
				t.Errorf("%s: want %v; error %v", strings.TrimSpace(text), want, err)
			}
		}
	}
}

func TestWhatIsUnsupportedIsRefused(t *testing.T) {
	for _, text := range []string{"", "a =", "a b", "//a", "@a", "ancestor::a", "deref(.)/a", "count(a, b)", "a[1", "(a", "'a", "$x", "count(a,"} {
		if _, err := Parse(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestCheckFindsAMistypedName(t *testing.T) {
	for text, good := range map[string]bool{"../peer[name = current()]/cost > 1": true, "../pear": false, "not(../peer[nam = 1])": false} {
		e, err := Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := e.Check(sample()); (err == nil) != good {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

// Whatever parses can be checked and evaluated, and not() turns its result round.
func FuzzExpression(f *testing.F) {
	f.Add(`../peer[name = current()]/cost + 1 > -sum(/top/x:peer/cost) or not(. | ..)`)
	f.Add(`re-match(concat(., 'a'), "b.") and derived-from(../kind, 'tcp') != 7 mod .5`)
	f.Add(strings.Repeat("../*/", 40) + ".")
	f.Fuzz(func(t *testing.T, text string) {
		e, err := Parse(text)
		if err != nil || strings.Count(text, "[") > 4 { // each nested predicate multiplies the work, as XPath means it to
			return
		}
		_, _ = e.Check(sample())
		if negation, err := Parse("not(" + text + ")"); err != nil || negation.True(sample()) == e.True(sample()) {
			t.Errorf("not(%s): %v", text, err)
		}
	})
}
