package jsonyaml

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func write(t *testing.T, name, content string) string {
	t.Chdir(t.TempDir())
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	const want = `{"name":"Zürich 𝄞","pin":"007","list":["a"]}`
	for name, text := range map[string]string{
		"f.json": "{\n \"name\": \"Zürich 𝄞\",\n \"pin\": \"007\", \"list\": [\"a\"]\n}\n",
		"f.yaml": "---\n# a comment\nname: Zürich 𝄞\npin: 007\nlist:\n- a\n---\n",
		"f.conf": "name: Zürich 𝄞\npin: '007'\nlist: [a]",
	} {
		for _, enc := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
			utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
		} {
			for _, newline := range []string{"\n", "\r\n", "\r"} {
				content, _ := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", newline))
				if doc, err := ReadDocument(write(t, name, content)); err != nil || string(doc.JSON()) != want {
					t.Errorf("%s in %v with %q: got %+v, %v", name, enc, newline, doc, err)
				}
			}
		}
	}
}

func TestErrorsGiveThePlaceAndTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"{\n \"a\": 1,\n}":          "f.json:3:1: bad JSON: a comma may not come before }",
		"{\r\n \"é\": 'x'}":         "f.json:2:7: bad JSON: a string needs plain double quotes",
		"{\n“a”: 1}":                "f.json:2:1: bad JSON: a string needs plain double quotes",
		"{ // why\n}":               "f.json:1:3: bad JSON: JSON has no comments",
		"{\"a\": 1\n \"b\": 2}":     "f.json:2:2: bad JSON: unexpected character after object key:value pair",
		"{\"a\": [1,":               "f.json:1:9: bad JSON: it ends too soon",
		"{\"a\": 1,\n \"a\": 2}":    `f.json:2:2: "a" is given twice; the first is on line 1`,
		"{\n \"a\": \"Z\xfcrich\"}": "f.json:2:9: the byte 0xfc is not UTF-8 text; save the file as UTF-8",
		"\xff\xfe{\x00\n\x00}":      "f.json:2:1: this UTF-16 text is cut short or damaged",
		" \n":                       "f.json: it is empty",
		"# nothing\n":               "f.yaml: it is empty",
		"a:\n\tb: 1":                "f.yaml:2:1: bad YAML: indent with spaces, not tabs",
		"a: 1\n  b: 2":              "f.yaml:2: bad YAML: mapping values are not allowed in this context",
		"a: 1\nb: 2\na: 3":          `f.yaml:3:1: "a" is given twice; the first is on line 1`,
		"a: 1\n---\nb: 2":           "f.yaml:3:1: a second YAML document begins; put everything in one",
		"key: !secret":              "f.yaml:1:6: a value that begins with ! needs quotes",
		"key: *secret":              "f.yaml:1:6: bad YAML: a value that begins with * needs quotes, or an anchor to refer to",
		"a:\u00a01\nb: 2":           "f.yaml:1:3: bad YAML: this is a no-break space; type a plain one",
		"```yaml\na: 1\n```":        "f.yaml:1:1: bad YAML: remove the Markdown fence",
		"```json\n{}\n```":          "f.json:1:1: bad JSON: remove the Markdown fence",
		"{\"a\": NaN}":              "f.json:1:7: bad JSON: expected a number, true, false, an object, an array, or a string in double quotes",
		"a: &a [*a]":                "f.yaml:1:8: this is nested deeper than the limit of 100",
	} {
		if _, err := ReadDocument(write(t, want[:len("f.json")], content)); err == nil || err.Error() != want {
			t.Errorf("%q:\n got %v\nwant %s", content, err, want)
		}
	}
}

func TestLimits(t *testing.T) {
	nested := func(depth int) []byte { return []byte(strings.Repeat("[", depth) + strings.Repeat("]", depth)) }
	if _, err := ParseJSON(nested(maxDepth)); err != nil {
		t.Error(err)
	}
	_, deep := ParseJSON(nested(maxDepth + 1))
	_, endless := Read("/dev/zero")
	bomb := "a0: &a0 [x, x, x, x]\n"
	for i := range 30 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	_, doubling := parseYAML([]byte(bomb))
	_, repeated := parseYAML([]byte("a: &a " + strings.Repeat("x", 10000) + "\nb: [" + strings.Repeat("*a,", 1000) + "]"))
	_, tooMany := (&jsonParser{valueCounter: valueCounter{maxValues - 1}, text: []byte("[1]"), decoder: json.NewDecoder(strings.NewReader("[1]"))}).value(1)
	for want, err := range map[string]error{
		"1:101: this is nested deeper": deep, "limit of 64 MiB": endless, "more values than the limit": tooMany,
		"aliases expand the text": doubling, "100 times its size": repeated,
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestYAMLAnchors(t *testing.T) {
	doc, err := parseYAML([]byte("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}"))
	if want := `{"a":{"x":"1","y":"2"},"b":{"y":"3","x":"1"}}`; err != nil || string(doc.JSON()) != want {
		t.Errorf("got %+v, %v", doc, err)
	}
}

// The standard library is the oracle for JSON, and what is written as YAML must read back.
func FuzzDocument(f *testing.F) {
	f.Add([]byte(`{"a": [1.5, true, null, "x\n\u00e9"], "b": {}}`))
	f.Add([]byte("a: &x [1, {b: ~}]\nc: *x\n"))
	f.Add([]byte(`"  two\nlines "`))
	f.Fuzz(func(t *testing.T, content []byte) {
		text, err := decode(content)
		if err != nil {
			return
		}
		if doc, err := parseYAML(text); err == nil && !json.Valid(doc.JSON()) {
			t.Fatalf("%q gave %s", text, doc.JSON())
		}
		doc, err := ParseJSON(text)
		if err != nil {
			return
		}
		var got, want any
		if json.Unmarshal(text, &want) == nil && (json.Unmarshal(doc.JSON(), &got) != nil || !reflect.DeepEqual(got, want)) {
			t.Fatalf("%q gave %s", text, doc.JSON())
		}
		if doc.Kind == String {
			doc = &Value{Kind: Object, Items: []*Value{{Kind: String, Name: "a", Text: doc.Text}}}
			written, _ := doc.YAML()
			if again, err := parseYAML(written); err != nil || !bytes.Equal(again.JSON(), doc.JSON()) {
				t.Fatalf("%q as YAML is %q: %v", text, written, err)
			}
		}
	})
}
