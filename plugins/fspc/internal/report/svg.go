package report

import (
	"bytes"
	"cmp"
	"fmt"
	"html"
	"math"
	"slices"
	"strings"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
)

const (
	margin    = 24.0
	lineStep  = 20.0
	charWidth = 7.2 // of the 12 px monospace font
	mapWidth  = 1100.0
	// labelHeight holds two lines: a router's name, and its cost.
	labelHeight = 36.0
)

// Drawing is an SVG picture of trees, one below the other.
type Drawing struct {
	body          bytes.Buffer
	width, height float64
	colours       map[string]string

	// places and size are set if the trees are drawn on a map.
	places map[string]point
	size   point
}

type point struct{ x, y float64 }

func (p point) add(o point) point { return point{p.x + o.x, p.y + o.y} }
func (p point) String() string    { return fmt.Sprintf("%.1f %.1f", p.x, p.y) }

// NewDrawing starts a drawing. With a network whose routers have places, each
// tree is drawn on its map; otherwise, or with nil, as a diagram.
func NewDrawing(n *network.Network) *Drawing {
	d := &Drawing{width: 480, height: margin, colours: map[string]string{}}
	if n != nil {
		d.defineMap(n)
	}
	return d
}

func (d *Drawing) printf(format string, args ...any) { fmt.Fprintf(&d.body, format+"\n", args...) }

// colour gives each new domain a hue far from those before it.
func (d *Drawing) colour(domain string) string {
	if d.colours[domain] == "" {
		const goldenAngle = 2.39996
		channel := func(phase float64) int {
			return int(115 + 100*math.Cos(4+float64(len(d.colours))*goldenAngle-phase*2*math.Pi/3))
		}
		d.colours[domain] = fmt.Sprintf("#%02x%02x%02x", channel(0), channel(1)*7/8, channel(2))
	}
	return d.colours[domain]
}

func (d *Drawing) text(p point, attributes, s string) {
	d.printf(`<text x="%.1f" y="%.1f" %s>%s</text>`, p.x, p.y, attributes, html.EscapeString(s))
	d.width = max(d.width, p.x+charWidth*float64(len(s))+margin)
}

func (d *Drawing) defineMap(n *network.Network) {
	low, high := point{math.Inf(1), math.Inf(1)}, point{math.Inf(-1), math.Inf(-1)}
	for _, node := range n.Nodes {
		low, high = point{min(low.x, node.Lon), min(low.y, node.Lat)}, point{max(high.x, node.Lon), max(high.y, node.Lat)}
	}
	scale := min(mapWidth/(high.x-low.x), mapWidth/(high.y-low.y))
	if high.x <= low.x || high.y <= low.y || math.IsInf(scale, 0) || scale == 0 {
		return
	}
	d.places, d.size = map[string]point{}, point{scale * (high.x - low.x), scale * (high.y - low.y)}
	for _, node := range n.Nodes {
		d.places[node.ID.String()] = point{scale * (node.Lon - low.x), scale * (high.y - node.Lat)}
	}
	d.printf(`<defs><g id="map"><path stroke="#ddd" fill="none" d="`)
	for _, l := range n.Links {
		d.printf("M%vL%v", d.places[l.Ends[0].String()], d.places[l.Ends[1].String()])
	}
	d.printf(`"/>`)
	for _, node := range n.Nodes {
		p := d.places[node.ID.String()]
		d.printf(`<circle cx="%.1f" cy="%.1f" r="2.5" fill="%s" opacity=".55"/>`, p.x, p.y, d.colour(node.Domains[0].String()))
	}
	d.printf(`</g></defs>`)
}

// Add draws a tree below those before it.
func (d *Drawing) Add(title string, r *fspcv1.ComputeResponse) {
	const maxLabels = 30 // more would hide a map
	d.text(point{margin, d.height}, `font-weight="bold"`, fmt.Sprintf("%s from %s: %d of %d leaves", title, r.GetSource(), Reached(r), len(r.GetLeaves())))
	d.legend(r)
	o, labels := newOutline(r), []label{{router: r.GetSource(), detail: "source", weight: "bold"}}
	for _, s := range r.GetSegments() {
		if isLeaf := o.leaves[s.GetTo()]; d.places == nil || isLeaf && len(r.GetLeaves()) <= maxLabels {
			labels = append(labels, label{router: s.GetTo(), detail: fmt.Sprint("cost ", s.GetCost()), weight: map[bool]string{true: "bold", false: "normal"}[isLeaf]})
		}
	}
	origin, places := point{margin, d.height + labelHeight + lineStep/2}, d.places
	if places == nil {
		places = layOut(o, labels)
	} else {
		origin.x += d.labelMargins(labels)
		d.printf(`<use xlink:href="#map" x="%.1f" y="%.1f"/>`, origin.x, origin.y)
	}
	d.width, d.height = max(d.width, origin.x+d.size.x+margin), origin.y+d.size.y
	at := func(router string) point { return places[router].add(origin) }
	for _, l := range labels {
		p := l.at.add(origin)
		if d.places != nil {
			d.printf(`<path d="M%vL%v" stroke="#555" stroke-dasharray="1 3"/>`, at(l.router), l.leader.add(origin))
		}
		d.text(p.add(point{0, -3}), `font-weight="`+l.weight+`"`, l.router)
		d.text(p.add(point{0, 11}), `fill="#666"`, l.detail)
		d.height = max(d.height, p.y+labelHeight/2)
	}
	d.height += 2 * lineStep
	for _, s := range r.GetSegments() {
		a, b, dashes := at(s.GetFrom()), at(s.GetTo()), "none"
		if strings.HasPrefix(s.GetLink(), "key") {
			dashes = "5 4"
		}
		corner := a // a diagram's edges go down, then across
		if d.places == nil {
			corner.y = b.y
		}
		d.printf(`<path d="M%vL%vL%v" fill="none" stroke="%s" stroke-width="2.5" stroke-dasharray="%s"><title>%s</title></path>`,
			a, corner, b, d.colour(s.GetDomain()), dashes, html.EscapeString(s.GetLink()))
	}
	for _, s := range r.GetSegments() {
		d.router(at(s.GetTo()), s, o.leaves[s.GetTo()])
	}
	d.printf(`<rect x="%.1f" y="%.1f" width="12" height="12"/>`, at(r.GetSource()).x-6, at(r.GetSource()).y-6)
}

func (d *Drawing) router(p point, s *fspcv1.Segment, isLeaf bool) {
	radius, fill := 2.5, d.colour(s.GetDomain())
	if isLeaf {
		radius, fill = 5, "#fff"
	}
	d.printf(`<circle cx="%.1f" cy="%.1f" r="%g" fill="%s" stroke="%s" stroke-width="2"><title>%s, cost %d</title></circle>`,
		p.x, p.y, radius, fill, d.colour(s.GetDomain()), html.EscapeString(s.GetTo()), s.GetCost())
}

// legend names the tree's domains in their colours, and its unreachable leaves.
func (d *Drawing) legend(r *fspcv1.ComputeResponse) {
	x := mapWidth
	word := func(colour, s string) {
		width := charWidth * float64(len(s)+2)
		if x+width > mapWidth {
			x, d.height = margin, d.height+lineStep
		}
		d.text(point{x, d.height}, `fill="`+colour+`"`, s)
		x += width
	}
	named := map[string]bool{}
	for _, s := range r.GetSegments() {
		if domain := s.GetDomain(); !named[domain] {
			named[domain] = true
			word(d.colour(domain), domain)
		}
	}
	for _, leaf := range r.GetLeaves() {
		if leaf.Cost == nil {
			word("#666", leaf.GetAddress()+" unreachable")
		}
	}
}

// label names a router. at is the middle of its left edge, and leader is where the line to it ends on a map.
type label struct {
	router, detail, weight string
	at, leader             point
}

func (l label) width() float64 { return charWidth * float64(max(len(l.router), len(l.detail))) }

// labelMargins stacks the labels to the left and right of the map, where no link is
// drawn. Each is on its router's side, at its height or below. It returns the left margin's width.
func (d *Drawing) labelMargins(labels []label) (left float64) {
	slices.SortStableFunc(labels, func(a, b label) int { return cmp.Compare(d.places[a.router].y, d.places[b.router].y) })
	var nextLeft, nextRight float64
	for i, l := range labels {
		if p := d.places[l.router]; p.x < d.size.x/2 {
			y := max(p.y, nextLeft)
			labels[i].at, labels[i].leader = point{-margin - l.width(), y}, point{6 - margin, y}
			nextLeft, left = y+labelHeight, max(left, margin+l.width())
		} else {
			y := max(p.y, nextRight)
			labels[i].at, labels[i].leader = point{d.size.x + margin, y}, point{d.size.x + margin - 6, y}
			nextRight = y + labelHeight
		}
	}
	return left
}

// layOut places a diagram's routers, and each label above and to the right of its router. A child
// is to the right of its parent's label, and each further branch has a row of its own. labels[0] is the source's.
func layOut(o outline, labels []label) map[string]point {
	places, byRouter, y := map[string]point{}, map[string]*label{}, 0.0
	for i := range labels {
		byRouter[labels[i].router] = &labels[i]
	}
	var walk func(l *label, x float64)
	walk = func(l *label, x float64) {
		places[l.router], l.at = point{x, y}, point{x + 8, y - labelHeight/2 - 3}
		for i, s := range o.children[l.router] {
			if i > 0 {
				y += labelHeight + 16
			}
			walk(byRouter[s.GetTo()], x+l.width()+margin)
		}
	}
	walk(&labels[0], 0)
	return places
}

// Bytes returns the SVG document.
func (d *Drawing) Bytes() []byte {
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" width="%.0f" height="%.0f" font-family="monospace" font-size="12">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, d.width, d.height, d.body.Bytes())
}
