package xpath

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"
)

type function struct {
	arity int
	apply func(args []value) value
}

const variadic = -1

// functions holds those of XPath 1.0 §4 and RFC 7950 §10 that are supported, apart from current().
var functions = map[string]function{
	"true":          {0, func([]value) value { return boolean(true) }},
	"false":         {0, func([]value) value { return boolean(false) }},
	"not":           {1, func(a []value) value { return boolean(!a[0].boolean()) }},
	"boolean":       {1, func(a []value) value { return boolean(a[0].boolean()) }},
	"number":        {1, func(a []value) value { return number(a[0].number()) }},
	"string":        {1, func(a []value) value { return text(a[0].text()) }},
	"count":         {1, func(a []value) value { return number(len(nodes(a[0]))) }},
	"string-length": {1, func(a []value) value { return number(utf8.RuneCountInString(a[0].text())) }},
	"contains":      {2, func(a []value) value { return boolean(strings.Contains(a[0].text(), a[1].text())) }},
	"starts-with":   {2, func(a []value) value { return boolean(strings.HasPrefix(a[0].text(), a[1].text())) }},
	"substring-before": {2, func(a []value) value {
		if before, _, found := strings.Cut(a[0].text(), a[1].text()); found {
			return text(before)
		}
		return text("")
	}},
	"substring-after": {2, func(a []value) value {
		_, after, _ := strings.Cut(a[0].text(), a[1].text())
		return text(after)
	}},
	"concat": {variadic, func(a []value) value {
		var b strings.Builder
		for _, v := range a {
			b.WriteString(v.text())
		}
		return text(b.String())
	}},
	"sum": {1, func(a []value) value {
		var total float64
		for _, n := range nodes(a[0]) {
			total += text(n.Text()).number()
		}
		return number(total)
	}},
	"re-match": {2, func(a []value) value {
		matched, err := regexp.MatchString("^(?:"+a[1].text()+")$", a[0].text())
		return boolean(matched && err == nil)
	}},
	"derived-from":         {2, func(a []value) value { return derived(a[0], a[1], false) }},
	"derived-from-or-self": {2, func(a []value) value { return derived(a[0], a[1], true) }},
}

func derived(set, identity value, orSelf bool) boolean {
	base := localName(identity.text())
	return boolean(slices.ContainsFunc(nodes(set), func(n Node) bool {
		return slices.Contains(n.Identities(), base) && (orSelf || n.Text() != base)
	}))
}
