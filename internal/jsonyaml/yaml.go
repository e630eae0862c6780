package jsonyaml

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

var yamlErrorPattern = regexp.MustCompile(`^yaml: (?:line (\d+): )?(.*)`)

// parseYAML parses one YAML document. Every scalar but null becomes a String,
// as written: YAML's guesses would make 7 of the password 007, so the reader's
// own schema must decide what a scalar is.
func parseYAML(text []byte) (*Value, error) {
	if err := countIndicators(text); err != nil {
		return nil, err
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var doc *yaml.Node
	for {
		var next yaml.Node
		if err := decoder.Decode(&next); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, yamlError(text, err)
		}
		if top := next.Content[0]; top.Tag == "!!null" {
			continue
		} else if doc != nil {
			return nil, &Error{Place: Place{top.Line, top.Column}, Cause: "a second YAML document begins; put everything in one"}
		}
		doc = next.Content[0]
	}
	if doc == nil {
		return nil, &Error{Cause: "it is empty"}
	}
	return (&yamlConverter{bytesLeft: min(maxGrowth*len(text), maxSize)}).value(doc, 1)
}

// countIndicators applies maxValues before the parser builds a node for each value.
// It counts the indicators that can introduce one, even in strings and comments. A
// member of a flow mapping has one of each kind, so the kinds count apart.
func countIndicators(text []byte) error {
	var flow, block valueCounter
	for i, c := range text {
		indicators := &flow
		switch c {
		case '[', '{', ',':
		case '-', '?', ':':
			// Some of YAML's line breaks are not ASCII.
			indicators = &block
			if i+1 < len(text) && text[i+1] > ' ' && text[i+1] < utf8.RuneSelf {
				continue
			}
		default:
			continue
		}
		if err := indicators.count(Place{}, 0); err != nil {
			return err
		}
	}
	return nil
}

// yamlMistakes are the usual causes of a syntax error, for which the parser's own words are no help.
var yamlMistakes = []struct {
	pattern *regexp.Regexp // its group is the place
	cause   string
}{
	{regexp.MustCompile(`(?m)^ *(\t)`), "indent with spaces, not tabs"},
	{regexp.MustCompile("(?m)^(```)"), markdownFence},
	{regexp.MustCompile(`(?m)^ *(?:-|[\w-]+:)?(\x{a0})`), noBreakSpace},
}

func yamlError(text []byte, err error) error {
	for _, mistake := range yamlMistakes {
		if m := mistake.pattern.FindSubmatchIndex(text); m != nil {
			return &Error{Place: placeOf(text, m[2]), Cause: "bad YAML: " + mistake.cause}
		}
	}
	m := yamlErrorPattern.FindStringSubmatch(err.Error())
	if m == nil {
		return &Error{Cause: "bad YAML: " + err.Error()}
	}
	if anchor, unknown := strings.CutPrefix(m[2], "unknown anchor '"); unknown {
		// Its name may be a password, so give the place instead.
		at := bytes.Index(text, []byte("*"+strings.TrimSuffix(anchor, "' referenced")))
		return &Error{Place: placeOf(text, at), Cause: "bad YAML: a value that begins with * needs quotes, or an anchor to refer to"}
	}
	if strings.HasPrefix(m[2], "exceeded max depth") {
		m[2] = tooDeep
	}
	line, _ := strconv.Atoi(m[1])
	return &Error{Place: Place{Line: line}, Cause: "bad YAML: " + m[2]}
}

// yamlConverter expands aliases, within bounds.
type yamlConverter struct {
	valueCounter
	bytesLeft int // how many more bytes the text may come to, written out
}

func (c *yamlConverter) value(n *yaml.Node, depth int) (*Value, error) {
	v := &Value{Place: Place{n.Line, n.Column}}
	if err := c.count(v.Place, depth); err != nil {
		return nil, err
	}
	c.bytesLeft -= 1 + len(n.Value)
	if c.bytesLeft < 0 {
		return nil, &Error{Place: v.Place, Cause: fmt.Sprintf("aliases expand the text past the limit of %d times its size, or %d MiB", maxGrowth, maxSize>>20)}
	}
	if strings.HasPrefix(n.Tag, "!") && !strings.HasPrefix(n.Tag, "!!") {
		return nil, &Error{Place: v.Place, Cause: "a value that begins with ! needs quotes"}
	}
	switch n.Kind {
	case yaml.AliasNode:
		return c.value(n.Alias, depth)
	case yaml.MappingNode:
		v.Kind = Object
		return v, c.members(v, n, depth)
	case yaml.SequenceNode:
		v.Kind = Array
		for _, child := range n.Content {
			item, err := c.value(child, depth+1)
			if err != nil {
				return nil, err
			}
			v.Items = append(v.Items, item)
		}
	default:
		if n.Tag != "!!null" {
			v.Kind, v.Text = String, n.Value
		}
	}
	return v, nil
}

func (c *yamlConverter) members(v *Value, n *yaml.Node, depth int) error {
	var merged []*Value
	taken := map[string]bool{}
	for pair := range slices.Chunk(n.Content, 2) {
		c.bytesLeft -= len(pair[0].Value)
		member, err := c.value(pair[1], depth+1)
		switch {
		case err != nil:
			return err
		case pair[0].Tag == "!!merge" && member.Kind == Object:
			merged = append(merged, member.Items...)
		default:
			member.Name, member.Place = pair[0].Value, Place{pair[0].Line, pair[0].Column}
			v.Items, taken[member.Name] = append(v.Items, member), true
		}
	}
	for _, member := range merged {
		if !taken[member.Name] {
			v.Items, taken[member.Name] = append(v.Items, member), true
		}
	}
	return v.checkNames()
}

// YAML returns the value as a YAML document.
func (v *Value) YAML() ([]byte, error) {
	var b bytes.Buffer
	encoder := yaml.NewEncoder(&b)
	encoder.SetIndent(2)
	err := errors.Join(encoder.Encode(v.yamlNode()), encoder.Close())
	return b.Bytes(), err
}

func (v *Value) yamlNode() *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Value: v.Text}
	switch v.Kind {
	case Null:
		n.Value = "null"
	case String:
		n.SetString(v.Text)
	case Array:
		n.Kind = yaml.SequenceNode
	case Object:
		n.Kind = yaml.MappingNode
	case Bool, Number:
	}
	for _, item := range v.Items {
		if v.Kind == Object {
			n.Content = append(n.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: item.Name})
		}
		n.Content = append(n.Content, item.yamlNode())
	}
	return n
}
