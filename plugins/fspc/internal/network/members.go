package network

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/internal/jsonyaml"
)

// maxWarnings keeps a file of the wrong kind from filling the screen.
const maxWarnings = 20

// remarks are the members that any object may have, for people and other programs.
var remarks = []string{"name", "note", "comment", "description", "source_credit", "expect"}

// reader takes the members of a file's objects by name. It keeps the first error.
type reader struct {
	err      error
	warnings []string
	// warned has the unknown members that have had their warning, such as "links.cost".
	warned map[string]bool
}

// members says how to read each member that an object may have.
type members map[string]func(*jsonyaml.Value)

func (r *reader) readFile(doc *jsonyaml.Value, f *file) {
	r.object("the file", doc, members{
		"version": r.scalar(&f.Version),
		"domains": objects(r, &f.Domains, func(d *fileDomain) members {
			return members{"id": r.scalar(&d.ID), "kind": r.scalar(&d.Kind), "as": r.scalar(&d.AS)}
		}),
		"nodes": objects(r, &f.Nodes, func(n *fileNode) members {
			return members{
				"id": r.scalar(&n.ID), "domains": r.scalars(&n.Domains), "lat": r.scalar(&n.Lat), "lon": r.scalar(&n.Lon),
				"sid_index": r.scalar(&n.Index), "srgb_start": r.scalar(&n.SRGBStart), "srgb_size": r.scalar(&n.SRGBSize),
			}
		}),
		"links": objects(r, &f.Links, func(l *fileLink) members {
			return members{
				"a": r.scalar(&l.A), "b": r.scalar(&l.B), "domain": r.scalar(&l.Domain),
				"te_metric_ab": r.scalar(&l.TEAB), "te_metric_ba": r.scalar(&l.TEBA), "igp_metric": r.scalar(&l.IGP),
				"bandwidth_bps": r.scalar(&l.Bandwidth), "admin_groups": r.scalar(&l.Groups), "srlgs": r.scalars(&l.SRLGs),
				"address_a": r.scalar(&l.AddressA), "address_b": r.scalar(&l.AddressB), "sid_ab": r.scalar(&l.SIDAB), "sid_ba": r.scalar(&l.SIDBA),
			}
		}),
		"requests": objects(r, &f.Requests, func(q *fileRequest) members {
			return members{
				"source": r.scalar(&q.Source), "destinations": r.scalars(&q.Destinations), "bandwidth_bps": r.scalar(&q.Bandwidth),
				"exclude_any": r.scalar(&q.ExcludeAny), "exclude_srlgs": r.scalars(&q.ExcludeSRLGs), "max_hops": r.scalar(&q.MaxHops),
			}
		}),
	})
}

func (r *reader) fail(v *jsonyaml.Value, format string, args ...any) {
	if r.err == nil {
		r.err = &jsonyaml.Error{Place: v.Place, Cause: fmt.Sprintf(format, args...)}
	}
}

// object reads an object. Letter case, and spaces around a member's name, do not matter.
func (r *reader) object(what string, v *jsonyaml.Value, known members) {
	if v.Kind != jsonyaml.Object {
		r.fail(v, "%s: expected an object", what)
		return
	}
	var read []string
	for _, item := range v.Items {
		switch name := strings.ToLower(strings.TrimSpace(item.Name)); {
		case slices.Contains(read, name):
			r.fail(item, "%s: %q is given twice", what, name)
		case known[name] != nil:
			read = append(read, name)
			known[name](item)
		case !slices.Contains(remarks, name):
			r.warn(what, item, name, known)
		}
	}
}

func (r *reader) warn(what string, item *jsonyaml.Value, name string, known members) {
	const longest = 40
	name = name[:min(len(name), longest)]
	if r.warned[what+"."+name] || len(r.warnings) == maxWarnings {
		return
	}
	if r.warned == nil {
		r.warned = map[string]bool{}
	}
	r.warned[what+"."+name] = true
	nearest := slices.MaxFunc(slices.Sorted(maps.Keys(known)), func(a, b string) int { return likeness(name, a) - likeness(name, b) })
	r.warnings = append(r.warnings, fmt.Sprintf("%d: %.40q in %s is not known, and is ignored; the nearest known member is %q", item.Line, item.Name, what, synonym(name, known, nearest)))
}

// synonyms holds other formats' words, which no likeness of spelling would find.
var synonyms = map[string]string{
	"edges": "links", "vertices": "nodes", "routers": "nodes", "leaves": "destinations", "type": "kind", "cost": "te_metric_ab", "from": "a", "to": "b",
}

func synonym(name string, known members, otherwise string) string {
	if known[synonyms[name]] != nil {
		return synonyms[name]
	}
	return otherwise
}

// likeness is the share of two names, in thousandths, that their longest common subsequence makes up.
func likeness(a, b string) int {
	row := make([]int, len(b)+1)
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			longest := max(row[j], row[j+1])
			if a[i] == b[j] {
				longest = diagonal + 1
			}
			diagonal, row[j+1] = row[j+1], longest
		}
	}
	return 2000 * row[len(b)] / (len(a) + len(b))
}

func (r *reader) scalar(to *value) func(*jsonyaml.Value) {
	return func(v *jsonyaml.Value) {
		switch v.Kind {
		case jsonyaml.Number, jsonyaml.String:
			*to = value(strings.TrimSpace(v.Text))
		case jsonyaml.Null:
		default:
			r.fail(v, "%.40s: expected a number or a string", v.Name)
		}
	}
}

// list reads an array. It leaves the list nil for null.
func list[T any](r *reader, to *[]T, each func(name string, v *jsonyaml.Value, item *T)) func(*jsonyaml.Value) {
	return func(v *jsonyaml.Value) {
		if v.Kind == jsonyaml.Null {
			return
		}
		if v.Kind != jsonyaml.Array {
			r.fail(v, "%.40s: expected an array", v.Name)
			return
		}
		*to = make([]T, len(v.Items))
		for i, item := range v.Items {
			each(strings.ToLower(strings.TrimSpace(v.Name)), item, &(*to)[i])
		}
	}
}

func (r *reader) scalars(to *[]value) func(*jsonyaml.Value) {
	return list(r, to, func(name string, v *jsonyaml.Value, item *value) {
		v.Name = name
		r.scalar(item)(v)
	})
}

func objects[T any](r *reader, to *[]T, known func(*T) members) func(*jsonyaml.Value) {
	return list(r, to, func(name string, v *jsonyaml.Value, item *T) { r.object(name, v, known(item)) })
}
