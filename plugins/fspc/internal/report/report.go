// Package report shows a tree as the gRPC API's message, as text, or as SVG. The engine
// and the commands call it, on their own goroutines. Only a write to the caller's Writer blocks.
package report

import (
	"fmt"
	"io"
	"strings"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
)

// Names returns the text of each value.
func Names[T fmt.Stringer](values []T) []string {
	var names []string
	for _, v := range values {
		names = append(names, v.String())
	}
	return names
}

// Response returns a tree as the API gives it, but for the mode and the time.
func Response(t *query.Tree) *fspcv1.ComputeResponse {
	r := &fspcv1.ComputeResponse{Source: t.Source.String()}
	for _, leaf := range t.Reached {
		r.Leaves = append(r.Leaves, &fspcv1.Leaf{Address: leaf.String(), Cost: new(t.Cost(leaf).Metric()), Domains: Names(t.Domains(leaf))})
	}
	for _, leaf := range t.Unreachable {
		r.Leaves = append(r.Leaves, &fspcv1.Leaf{Address: leaf.String()})
	}
	for _, s := range t.Segments {
		r.Segments = append(r.Segments, &fspcv1.Segment{
			From: s.From.String(), To: s.To.String(), Link: s.Link.String(), Domain: s.Domain.String(), Cost: s.Cost.Metric(),
		})
	}
	return r
}

// outline is a tree by parent.
type outline struct {
	children map[string][]*fspcv1.Segment
	leaves   map[string]bool
}

func newOutline(r *fspcv1.ComputeResponse) outline {
	o := outline{map[string][]*fspcv1.Segment{}, map[string]bool{}}
	placed := map[string]bool{r.GetSource(): true}
	for _, s := range r.GetSegments() {
		if placed[s.GetFrom()] && !placed[s.GetTo()] { // so that no answer can make a loop of it
			placed[s.GetTo()], o.children[s.GetFrom()] = true, append(o.children[s.GetFrom()], s)
		}
	}
	for _, leaf := range r.GetLeaves() {
		o.leaves[leaf.GetAddress()] = true
	}
	return o
}

// Tree prints every segment. A path stays in one column, and steps in only where it branches.
func Tree(w io.Writer, r *fspcv1.ComputeResponse) error {
	o, table := newOutline(r), cli.NewTable(w, "ROUTER", "", "COST", "LINK", "DOMAIN")
	role := map[bool]string{true: "leaf"}
	var walk func(router, indent string)
	walk = func(router, indent string) {
		children := o.children[router]
		for i, s := range children {
			first, rest := "├─ ", "│  "
			if len(children) == 1 {
				first, rest = "", ""
			} else if i == len(children)-1 {
				first, rest = "└─ ", "   "
			}
			table.Row(indent+first+s.GetTo(), role[o.leaves[s.GetTo()]], s.GetCost(), s.GetLink(), s.GetDomain())
			walk(s.GetTo(), indent+rest)
		}
	}
	table.Row(r.GetSource(), "source", 0, "", "")
	walk(r.GetSource(), "")
	return table.Flush()
}

// Leaves prints each leaf's cost and domains.
func Leaves(w io.Writer, r *fspcv1.ComputeResponse) error {
	table := cli.NewTable(w, "LEAF", "COST", "DOMAINS")
	for _, leaf := range r.GetLeaves() {
		if leaf.Cost == nil {
			table.Row(leaf.GetAddress(), "unreachable", "")
		} else {
			table.Row(leaf.GetAddress(), leaf.GetCost(), strings.Join(leaf.GetDomains(), " > "))
		}
	}
	return table.Flush()
}

// Reached returns how many of a tree's leaves it reaches.
func Reached(r *fspcv1.ComputeResponse) (n int) {
	for _, leaf := range r.GetLeaves() {
		if leaf.Cost != nil {
			n++
		}
	}
	return n
}
