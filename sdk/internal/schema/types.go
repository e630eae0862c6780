package schema

import (
	"encoding/base64"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/util"
	"github.com/openconfig/ygot/ytypes"
)

// ScalarKind tells apart the kinds of value that are encoded differently.
type ScalarKind uint8

// The kinds of scalar. An enumeration is a String.
const (
	String ScalarKind = iota
	Int               // of up to 32 bits
	Uint              // of up to 32 bits
	Int64
	Uint64
	Decimal
	Bool
	Empty
	Binary
	Identity
)

// Scalar is a value in YANG's canonical text. An identity has no prefix.
type Scalar struct {
	Kind ScalarKind
	Text string
}

// Value is a leaf's one scalar, or the scalars of a leaf-list.
type Value []Scalar

// Form is how a client wrote a value.
type Form uint8

// The forms. Text, as typed on a command line, can stand for a value of any type.
const (
	AsText Form = iota
	AsNumber
	AsBool
	AsBytes // with the text in base64
)

// Literal is a value as a client wrote it.
type Literal struct {
	Form Form
	Text string
}

// Type is a leaf's type. ygot checks its length and patterns, and goyang its range.
type Type struct {
	Secret bool

	yang    *yang.YangType
	module  string
	kind    ScalarKind
	members []*Type             // of a union
	names   []string            // of an enumeration or identityref
	bases   map[string][]string // of each identity
}

var scalarKinds = map[yang.TypeKind]ScalarKind{
	yang.Yint8: Int, yang.Yint16: Int, yang.Yint32: Int, yang.Yint64: Int64,
	yang.Yuint8: Uint, yang.Yuint16: Uint, yang.Yuint32: Uint, yang.Yuint64: Uint64,
	yang.Ydecimal64: Decimal, yang.Ybool: Bool, yang.Yempty: Empty, yang.Ybinary: Binary,
	yang.Ystring: String, yang.Yenum: String, yang.Yunion: String, yang.Yidentityref: Identity,
}

func compileType(y *yang.YangType, module string) (*Type, error) {
	kind, supported := scalarKinds[y.Kind]
	if !supported {
		return nil, fmt.Errorf("the type %s is unsupported here", y.Kind)
	}
	t := &Type{Secret: y.Name == secretType, yang: y, module: module, kind: kind}
	for _, m := range y.Type {
		member, err := compileType(m, module)
		if err != nil {
			return nil, err
		}
		t.members = append(t.members, member)
		t.Secret = t.Secret || member.Secret
	}
	if y.Enum != nil {
		for _, v := range slices.Sorted(maps.Keys(y.Enum.ToString)) {
			t.names = append(t.names, y.Enum.ToString[v])
		}
	}
	if y.IdentityBase != nil {
		t.bases = map[string][]string{}
		for _, id := range y.IdentityBase.Values {
			t.names = append(t.names, id.Name)
			t.bases[id.Name] = append(t.bases[id.Name], id.Name, y.IdentityBase.Name)
			for _, derived := range id.Values {
				t.bases[derived.Name] = append(t.bases[derived.Name], id.Name)
			}
		}
	}
	// ygot would report a pattern that Go cannot compile only by refusing every value.
	patterns, _ := util.SanitizedPattern(y)
	for _, p := range patterns {
		if _, err := regexp.Compile(p); err != nil {
			return nil, err
		}
	}
	return t, nil
}

// Parse checks a literal and returns its canonical form. The error says what is allowed, and quotes no secret.
func (t *Type) Parse(l Literal) (Scalar, error) {
	if s, ok := t.parse(l); ok {
		return s, nil
	}
	var shown string
	switch {
	case t.Secret:
		shown = "that value"
	case l.Form == AsNumber:
		shown = fmt.Sprintf("the number %.60s", l.Text)
	case l.Form == AsBool:
		shown = "the boolean " + l.Text
	default:
		shown = fmt.Sprintf("%.60q", l.Text)
	}
	return Scalar{}, fmt.Errorf("%s is not allowed; expected %s", shown, t.Allowed())
}

func (t *Type) parse(l Literal) (Scalar, bool) {
	if t.members != nil {
		for _, m := range t.members {
			if s, ok := m.parse(l); ok {
				return s, true
			}
		}
		return Scalar{}, false
	}
	text, ok := l.Text, l.Form == AsText
	switch t.kind {
	case Int, Uint, Int64, Uint64, Decimal:
		n, valid := t.number(text)
		// goyang compares exactly, where ygot would take a decimal as a float64.
		inRange := t.yang.Range.Contains(yang.YangRange{{Min: n, Max: n}})
		text, ok = trimZeros(n.String()), (ok || l.Form == AsNumber) && valid && inRange
	case Bool:
		text = strings.ToLower(text) // YAML also has True and TRUE
		ok = (ok || l.Form == AsBool) && (text == "true" || text == "false")
	case Empty:
		text, ok = "", ok && text == "" || text == "true"
	case Binary:
		data, err := base64.StdEncoding.DecodeString(text)
		text = base64.StdEncoding.EncodeToString(data)
		ok = (ok || l.Form == AsBytes) && err == nil && ytypes.ValidateBinaryRestrictions(t.yang, data) == nil
	case Identity:
		text = strings.TrimPrefix(text, t.module+":")
		ok = ok && slices.Contains(t.names, text)
	case String:
		if canonical := wellKnown[t.yang.Name].canonical; canonical != nil {
			text, ok = canonical(l)
		}
		ok = ok && t.admits(text)
	}
	return Scalar{t.kind, text}, ok
}

var numberPattern = regexp.MustCompile(`^([+-]?)(\d+)(?:\.(\d+))?$`)

// number reads a number that has no more fraction digits than the type.
func (t *Type) number(text string) (yang.Number, bool) {
	m := numberPattern.FindStringSubmatch(text)
	if m == nil || t.kind != Decimal && m[3] != "" {
		return yang.Number{}, false
	}
	fraction := strings.TrimRight(m[3], "0")
	if len(fraction) > t.yang.FractionDigits {
		return yang.Number{}, false
	}
	v, err := strconv.ParseUint(m[2]+fraction+strings.Repeat("0", t.yang.FractionDigits-len(fraction)), 10, 64)
	return yang.Number{Value: v, FractionDigits: uint8(t.yang.FractionDigits), Negative: m[1] == "-" && v != 0}, err == nil
}

// trimZeros gives a decimal its canonical form (RFC 7950 §9.3.2).
func trimZeros(text string) string {
	for strings.Contains(text, ".") && strings.HasSuffix(text, "0") && !strings.HasSuffix(text, ".0") {
		text = text[:len(text)-1]
	}
	return text
}

func (t *Type) admits(text string) bool {
	if t.names != nil {
		return slices.Contains(t.names, text)
	}
	// RFC 7950 §9.4 leaves the control characters out of a string, except these three.
	illegal := func(r rune) bool { return r < ' ' && r != '\t' && r != '\n' && r != '\r' }
	return utf8.ValidString(text) && !strings.ContainsFunc(text, illegal) && ytypes.ValidateStringRestrictions(t.yang, text) == nil
}

// Allowed describes the type's values.
func (t *Type) Allowed() string {
	var parts []string
	switch {
	case t.members != nil:
		for _, m := range t.members {
			parts = append(parts, m.Allowed())
		}
		return strings.Join(parts, ", or ")
	case len(t.names) == 1:
		return t.names[0]
	case t.names != nil:
		return "one of " + strings.Join(t.names, ", ")
	case wellKnown[t.yang.Name].words != "" && len(t.yang.Pattern) == 1:
		return wellKnown[t.yang.Name].words
	}
	for _, r := range slices.Concat(t.yang.Range, t.yang.Length) {
		if r.Max.Value == math.MaxUint64 && t.kind != Uint64 {
			parts = append(parts, r.Min.String()+" or more")
		} else {
			parts = append(parts, r.String())
		}
	}
	bounds := strings.Join(parts, " or ")
	switch t.kind {
	case Bool:
		return "true or false"
	case Empty:
		return "[null]"
	case Decimal:
		return fmt.Sprintf("a number in %s with at most %d decimals", bounds, t.yang.FractionDigits)
	case Binary:
		return strings.Join(strings.Fields(bounds+" bytes in base64"), " ")
	case String:
		text := "a string"
		if bounds != "" {
			text += " of " + bounds + " characters"
		}
		if len(t.yang.Pattern) > 0 {
			return text + " that matches " + strings.Join(t.yang.Pattern, " and ")
		}
		return text + " without control characters"
	default:
		return "an integer in " + bounds
	}
}

// Values returns those of the type's values that can be listed.
func (t *Type) Values() []string {
	values := slices.Clone(t.names)
	if t.kind == Bool {
		values = []string{"true", "false"}
	}
	for _, m := range t.members {
		values = append(values, m.Values()...)
	}
	return values
}

// Identities returns an identity and all that it is derived from.
func (t *Type) Identities(name string) []string {
	found := t.bases[name]
	for _, m := range t.members {
		found = slices.Concat(found, m.Identities(name))
	}
	return found
}

// IsEmpty reports whether the type is YANG's "empty".
func (t *Type) IsEmpty() bool { return t.kind == Empty }

// Round returns f as a decimal, with no more fraction digits than the type has.
func (t *Type) Round(f float64) Scalar {
	digits := max(t.yang.FractionDigits, 1)
	for _, m := range t.members {
		digits = max(digits, m.yang.FractionDigits)
	}
	text := strconv.FormatFloat(f, 'f', -1, 64)
	if _, fraction, _ := strings.Cut(text, "."); fraction == "" || len(fraction) > digits {
		text = trimZeros(strconv.FormatFloat(f, 'f', digits, 64))
	}
	return Scalar{Decimal, text}
}
