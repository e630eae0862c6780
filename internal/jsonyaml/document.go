package jsonyaml

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Kind is the kind of a JSON value.
type Kind int

// The kinds of value.
const (
	Null Kind = iota
	Bool
	Number
	String
	Array
	Object
)

// Value is a JSON or YAML value that remembers its order and where it was written.
type Value struct {
	Kind Kind
	// Text is a scalar as written, without quotes.
	Text string
	// Items holds an array's elements, or an object's members.
	Items []*Value
	// Name is set on an object's member. A member's place is that of its name.
	Name string
	Place
}

// ReadDocument reads a JSON or YAML file. Where its extension does not say which, a leading "{" means JSON.
func ReadDocument(path string) (*Value, error) {
	text, err := Read(path)
	if err != nil {
		return nil, err
	}
	parse := parseYAML
	extension := strings.ToLower(filepath.Ext(path))
	if extension == ".json" || extension != ".yaml" && extension != ".yml" && bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		parse = ParseJSON
	}
	doc, err := parse(text)
	return doc, inFile(path, err)
}

// Find follows member names and array indexes down from v, as far as they lead.
func (v *Value) Find(pointer ...string) *Value {
	for i, item := range v.Items {
		if len(pointer) > 0 && (v.Kind == Object && item.Name == pointer[0] || v.Kind == Array && strconv.Itoa(i) == pointer[0]) {
			return item.Find(pointer[1:]...)
		}
	}
	return v
}

// JSON returns the value as compact JSON.
func (v *Value) JSON() []byte { return v.appendJSON(nil) }

func (v *Value) appendJSON(b []byte) []byte {
	switch v.Kind {
	case Null:
		return append(b, "null"...)
	case Bool, Number:
		return append(b, v.Text...)
	case String:
		return AppendQuoted(b, v.Text)
	case Array, Object:
	}
	brackets := "[]"
	if v.Kind == Object {
		brackets = "{}"
	}
	b = append(b, brackets[0])
	for i, item := range v.Items {
		if i > 0 {
			b = append(b, ',')
		}
		if v.Kind == Object {
			b = append(AppendQuoted(b, item.Name), ':')
		}
		b = item.appendJSON(b)
	}
	return append(b, brackets[1])
}

// AppendQuoted appends s as a JSON string, escaping no more than JSON demands.
func AppendQuoted(b []byte, s string) []byte {
	const hexDigits = "0123456789abcdef"
	b = append(b, '"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r < ' ':
			b = append(b, '\\', 'u', '0', '0', hexDigits[r>>4], hexDigits[r&15])
		default:
			b = utf8.AppendRune(b, r)
		}
	}
	return append(b, '"')
}

// ParseJSON parses one JSON value. It refuses a repeated member, which most parsers silently drop.
func ParseJSON(text []byte) (*Value, error) {
	switch {
	case len(bytes.TrimSpace(text)) == 0:
		return nil, &Error{Cause: "it is empty"}
	case !utf8.Valid(text):
		return nil, &Error{Cause: "it is not UTF-8"}
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		return nil, syntaxError(text, syntax)
	}
	p := jsonParser{text: text, decoder: json.NewDecoder(bytes.NewReader(text)), place: Place{1, 1}}
	p.decoder.UseNumber()
	return p.value(1)
}

// Mistakes made by pasting, in JSON and YAML alike.
const (
	noBreakSpace  = "this is a no-break space; type a plain one"
	markdownFence = "remove the Markdown fence"
)

// syntaxError puts the common mistakes into plain words. It quotes none of the text, which may be a password.
func syntaxError(text []byte, err *json.SyntaxError) error {
	offset := max(int(err.Offset)-1, 0)
	found, _ := utf8.DecodeRune(text[offset:])
	cause := err.Error()
	if _, context, ok := strings.Cut(cause, "' "); ok && strings.HasPrefix(cause, "invalid character") {
		cause = "unexpected character " + strings.TrimPrefix(context, "' ")
	}
	switch {
	case strings.HasSuffix(cause, "exceeded max depth"):
		cause = tooDeep
	case strings.HasPrefix(cause, "unexpected end"):
		cause = "it ends too soon"
	case (found == '}' || found == ']') && bytes.HasSuffix(bytes.TrimSpace(text[:offset]), []byte(",")):
		cause = "a comma may not come before " + string(found)
	case strings.ContainsRune("'“”‘’", found):
		cause = "a string needs plain double quotes"
	case found == '/' || found == '#':
		cause = "JSON has no comments"
	case found == '\u00a0':
		cause = noBreakSpace
	case found == '`':
		cause = markdownFence
	case strings.HasSuffix(cause, "beginning of value"):
		cause = "expected a number, true, false, an object, an array, or a string in double quotes"
	}
	return &Error{Place: placeOf(text, offset), Cause: "bad JSON: " + cause}
}

var tooDeep = fmt.Sprintf("this is nested deeper than the limit of %d", maxDepth)

// valueCounter counts values, and enforces maxValues and maxDepth.
type valueCounter struct{ values int }

func (b *valueCounter) count(at Place, depth int) error {
	b.values++
	if b.values > maxValues {
		return &Error{Place: at, Cause: fmt.Sprintf("there are more values than the limit of %d", maxValues)}
	} else if depth > maxDepth {
		return &Error{Place: at, Cause: tooDeep}
	}
	return nil
}

// CheckSize returns the error that [ParseJSON] would for valid JSON with too many values. It parses only what may have.
func CheckSize(text []byte) error {
	if bytes.Count(text, []byte(","))+bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) < maxValues {
		return nil
	}
	_, err := ParseJSON(text)
	return err
}

// jsonParser builds the values of a text that is known to be valid.
type jsonParser struct {
	valueCounter
	text    []byte
	decoder *json.Decoder
	offset  int
	place   Place // of offset
}

// next returns the next token and its place.
func (p *jsonParser) next() (json.Token, Place) {
	end := int(p.decoder.InputOffset())
	for ; p.offset < end || strings.IndexByte(" \t\r\n,:", p.text[p.offset]) >= 0; p.offset++ {
		if c := p.text[p.offset]; c == '\n' {
			p.place = Place{p.place.Line + 1, 1}
		} else if utf8.RuneStart(c) {
			p.place.Column++
		}
	}
	token, _ := p.decoder.Token()
	return token, p.place
}

func (p *jsonParser) value(depth int) (*Value, error) {
	token, place := p.next()
	if err := p.count(place, depth); err != nil {
		return nil, err
	}
	switch token := token.(type) {
	case nil:
		return &Value{Kind: Null, Place: place}, nil
	case bool:
		return &Value{Kind: Bool, Text: strconv.FormatBool(token), Place: place}, nil
	case json.Number:
		return &Value{Kind: Number, Text: token.String(), Place: place}, nil
	case string:
		return &Value{Kind: String, Text: token, Place: place}, nil
	}
	v := &Value{Kind: Array, Place: place}
	if token == json.Delim('{') {
		v.Kind = Object
	}
	for p.decoder.More() {
		var name json.Token
		if v.Kind == Object {
			name, place = p.next()
		}
		item, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		if name, ok := name.(string); ok {
			item.Name, item.Place = name, place
		}
		v.Items = append(v.Items, item)
	}
	p.next()
	return v, v.checkNames()
}

func (v *Value) checkNames() error {
	if v.Kind != Object {
		return nil
	}
	first := make(map[string]int, len(v.Items))
	for _, member := range v.Items {
		if line, repeated := first[member.Name]; repeated {
			return &Error{Place: member.Place, Cause: fmt.Sprintf("%q is given twice; the first is on line %d", member.Name, line)}
		}
		first[member.Name] = member.Line
	}
	return nil
}
