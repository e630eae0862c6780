package report

import (
	"bytes"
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
)

// Drawing is an SVG picture of trees, one below the other.
type Drawing struct {
	body          bytes.Buffer
	width, height float64
	colours       map[string]string

	// places and mapHeight are set if the trees are drawn on a map.
	places    map[string]point
	mapHeight float64
}

type point struct{ x, y float64 }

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
	d.places, d.mapHeight, d.width = map[string]point{}, scale*(high.y-low.y), mapWidth+4*margin
	for _, node := range n.Nodes {
		d.places[node.ID.String()] = point{margin + scale*(node.Lon-low.x), scale * (high.y - node.Lat)}
	}
	d.printf(`<defs><g id="map"><path stroke="#ddd" fill="none" d="`)
	for _, l := range n.Links {
		a, b := d.places[l.Ends[0].String()], d.places[l.Ends[1].String()]
		d.printf("M%.1f %.1fL%.1f %.1f", a.x, a.y, b.x, b.y)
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
	d.text(point{margin, d.height}, `font-weight="bold"`, fmt.Sprintf("%s from %s: %d of %d leaves", title, r.GetSource(), Reached(r), len(r.GetLeaves())))
	d.legend(r)
	d.height += 1.5 * lineStep
	o, places, height := newOutline(r), d.places, d.mapHeight
	d.printf(`<g transform="translate(0 %.1f)">`, d.height)
	if places != nil {
		d.printf(`<use xlink:href="#map"/>`)
	} else {
		places, height = layOut(o, r.GetSource())
	}
	for _, s := range r.GetSegments() {
		a, b, dashes := places[s.GetFrom()], places[s.GetTo()], "none"
		if strings.HasPrefix(s.GetLink(), "key") {
			dashes = "5 4"
		}
		corner := a // a diagram's edges go down, then across
		if d.places == nil {
			corner.y = b.y
		}
		d.printf(`<path d="M%.1f %.1fL%.1f %.1fL%.1f %.1f" fill="none" stroke="%s" stroke-width="2.5" stroke-dasharray="%s"><title>%s</title></path>`,
			a.x, a.y, corner.x, corner.y, b.x, b.y, d.colour(s.GetDomain()), dashes, html.EscapeString(s.GetLink()))
	}
	for _, s := range r.GetSegments() {
		d.router(places[s.GetTo()], s.GetTo(), s.GetCost(), d.colour(s.GetDomain()), o.leaves[s.GetTo()], len(r.GetLeaves()))
	}
	source := places[r.GetSource()]
	d.printf(`<rect x="%.1f" y="%.1f" width="12" height="12"/>`, source.x-6, source.y-6)
	d.text(point{source.x + 8, source.y - 8}, `font-weight="bold"`, r.GetSource())
	d.printf(`</g>`)
	d.height += height + 2.5*lineStep
}

func (d *Drawing) router(p point, name string, cost uint64, colour string, isLeaf bool, leaves int) {
	const maxLabels = 30 // more would hide a map
	radius, fill, weight := 2.5, colour, "normal"
	if isLeaf {
		radius, fill, weight = 5, "#fff", "bold"
	}
	d.printf(`<circle cx="%.1f" cy="%.1f" r="%g" fill="%s" stroke="%s" stroke-width="2"><title>%s, cost %d</title></circle>`,
		p.x, p.y, radius, fill, colour, html.EscapeString(name), cost)
	if d.places == nil || isLeaf && leaves <= maxLabels {
		d.text(point{p.x + 7, p.y - 7}, `font-weight="`+weight+`"`, name)
		d.text(point{p.x + 7, p.y + 15}, `fill="#666"`, fmt.Sprint(cost))
	}
}

// legend names the tree's domains in their colours, and its unreachable leaves.
func (d *Drawing) legend(r *fspcv1.ComputeResponse) {
	var domains []string
	for _, s := range r.GetSegments() {
		if !slices.Contains(domains, s.GetDomain()) {
			domains = append(domains, s.GetDomain())
		}
	}
	x := mapWidth
	word := func(colour, s string) {
		width := charWidth * float64(len(s)+2)
		if x+width > mapWidth {
			x, d.height = margin, d.height+lineStep
		}
		d.text(point{x, d.height}, `fill="`+colour+`"`, s)
		x += width
	}
	for _, domain := range domains {
		word(d.colour(domain), domain)
	}
	for _, leaf := range r.GetLeaves() {
		if leaf.Cost == nil {
			word("#666", leaf.GetAddress()+" unreachable")
		}
	}
}

// layOut puts each router one column right of its parent, and each further branch on a row of its own.
func layOut(o outline, source string) (places map[string]point, height float64) {
	const rowStep = 44
	places = map[string]point{}
	var walk func(router string, x float64)
	walk = func(router string, x float64) {
		places[router] = point{x, height}
		for i, s := range o.children[router] {
			if i > 0 {
				height += rowStep
			}
			walk(s.GetTo(), x+charWidth*float64(len(router)+4))
		}
	}
	walk(source, margin)
	return places, height
}

// Bytes returns the SVG document.
func (d *Drawing) Bytes() []byte {
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" width="%.0f" height="%.0f" font-family="monospace" font-size="12">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, d.width, d.height, d.body.Bytes())
}
