package report

import (
	"encoding/xml"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	fspcv1 "github.com/pillion-net/pillion/gen/proto/fspc/v1"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// element is any element of an SVG document.
type element struct {
	XMLName  xml.Name
	X        float64   `xml:"x,attr"`
	Y        float64   `xml:"y,attr"`
	CX       float64   `xml:"cx,attr"`
	CY       float64   `xml:"cy,attr"`
	R        float64   `xml:"r,attr"`
	Width    string    `xml:"width,attr"`
	Height   string    `xml:"height,attr"`
	D        string    `xml:"d,attr"`
	Text     string    `xml:",chardata"`
	Children []element `xml:",any"`
}

type box struct {
	low, high point
	text      string
}

// geometry is what a document draws, in the document's coordinates.
type geometry struct {
	defs           []element
	texts, routers []box
	lines          [][2]point
}

func (g *geometry) read(elements []element, origin point) {
	for _, e := range elements {
		switch e.XMLName.Local {
		case "defs":
			g.defs = e.Children
		case "use":
			g.read(g.defs, point{e.X, e.Y})
		case "g":
			g.read(e.Children, origin)
		case "text": // the box of a 12 px monospace font
			g.texts = append(g.texts, box{point{e.X, e.Y - 10}, point{e.X + 7.25*float64(len(e.Text)), e.Y + 3}, e.Text})
		case "circle":
			g.routers = append(g.routers, box{origin.add(point{e.CX - e.R, e.CY - e.R}), origin.add(point{e.CX + e.R, e.CY + e.R}), "a router"})
		case "path":
			for stroke := range strings.SplitSeq(e.D, "M") {
				var points []point
				for pair := range strings.SplitSeq(stroke, "L") {
					var p point
					if _, err := fmt.Sscan(pair, &p.x, &p.y); err == nil {
						points = append(points, origin.add(p))
					}
				}
				for i := 1; i < len(points); i++ {
					g.lines = append(g.lines, [2]point{points[i-1], points[i]})
				}
			}
		}
	}
}

func (b box) overlaps(o box) bool {
	return b.low.x < o.high.x && o.low.x < b.high.x && b.low.y < o.high.y && o.low.y < b.high.y
}

// crossedBy clips the line to the box, which is grown by half the width of the thickest line.
func (b box) crossedBy(l [2]point) bool {
	const half = 1.25
	enter, leave := 0.0, 1.0
	for _, axis := range [][4]float64{{l[0].x, l[1].x, b.low.x - half, b.high.x + half}, {l[0].y, l[1].y, b.low.y - half, b.high.y + half}} {
		from, length, low, high := axis[0], axis[1]-axis[0], axis[2], axis[3]
		if length == 0 && (from < low || from > high) {
			return false
		}
		if length != 0 {
			s, t := (low-from)/length, (high-from)/length
			enter, leave = max(enter, min(s, t)), min(leave, max(s, t))
		}
	}
	return enter <= leave
}

// shortestTree answers a network's first request. With keys, each leaf hangs from the source by a path key.
func shortestTree(n *network.Network, keys bool) *fspcv1.ComputeResponse {
	r := n.Requests[0].Query()
	v := ted.Build(pcep.Domain{}, n.Whole(), nil).View(&r.Constraints, nil)
	source, _ := v.Lookup(r.Source)
	forest := v.Dijkstra([]ted.Seed{{Node: source}}, pcep.Infinite)
	tree, added := &fspcv1.ComputeResponse{Source: r.Source.String()}, map[ted.NodeIndex]bool{source: true}
	var add func(ted.NodeIndex)
	add = func(to ted.NodeIndex) {
		if added[to] {
			return
		}
		added[to] = true
		from, link := source, "key1@192.0.2.1"
		if !keys {
			from, link = v.From(forest[to].Parent), "192.0.2.1"
		}
		add(from)
		tree.Segments = append(tree.Segments, &fspcv1.Segment{
			From: v.Nodes[from].ID.String(), To: v.Nodes[to].ID.String(), Link: link, Domain: "as1", Cost: forest[to].Cost.Metric(),
		})
	}
	for _, leaf := range r.Leaves {
		to, _ := v.Lookup(leaf)
		add(to)
		tree.Leaves = append(tree.Leaves, &fspcv1.Leaf{Address: leaf.String(), Cost: new(forest[to].Cost.Metric())})
	}
	return tree
}

// renumber gives every router a long IPv6 address.
func renumber(n *network.Network) {
	long := func(a *netip.Addr) {
		b := a.As4()
		*a = netip.MustParseAddr(fmt.Sprintf("2001:db8:aaaa:bbbb:cccc:dddd:%x:%x", b[:2], b[2:]))
	}
	for i := range n.Nodes {
		long(&n.Nodes[i].ID)
	}
	for i := range n.Links {
		long(&n.Links[i].Ends[0])
		long(&n.Links[i].Ends[1])
	}
	long(&n.Requests[0].Source)
	for i := range n.Requests[0].Leaves {
		long(&n.Requests[0].Leaves[i])
	}
}

// Two trees are drawn for each network, as maps and as diagrams. Every leaf has its label, inside
// the picture. No text touches a link, a leader line, a router or other text.
func TestLabelsAreClear(t *testing.T) {
	for name, c := range map[string]struct {
		domains, routers, leaves int
		change                   func(*network.Network)
	}{
		"the demo's size":     {12, 25, 12, func(*network.Network) {}},
		"every router a leaf": {2, 15, 29, func(*network.Network) {}},
		"dense":               {16, 50, 30, func(*network.Network) {}},
		"long names":          {4, 20, 20, renumber},
		"four to a site": {4, 12, 20, func(n *network.Network) {
			for i := range n.Nodes {
				n.Nodes[i].Lat, n.Nodes[i].Lon = n.Nodes[i&^3].Lat, n.Nodes[i&^3].Lon
			}
		}},
		"costs wider than names": {4, 10, 20, func(n *network.Network) {
			for i := range n.Links {
				n.Links[i].TE = [2]uint32{4e9, 4e9}
			}
		}},
	} {
		for seed := range uint64(2) {
			n := network.Generate(seed, network.Size{Domains: c.domains, Routers: c.routers, Leaves: []int{c.leaves}})
			c.change(n)
			for kind, d := range map[string]*Drawing{"map": NewDrawing(n), "diagram": NewDrawing(nil)} {
				t.Run(fmt.Sprint(name, "/", kind, "/", seed), func(t *testing.T) {
					d.Add("Links", shortestTree(n, false))
					d.Add("Keys", shortestTree(n, true))
					checkLabels(t, d.Bytes(), n.Requests[0].Leaves)
				})
			}
		}
	}
}

func checkLabels(t *testing.T, svg []byte, leaves []netip.Addr) {
	var (
		root element
		size point
		g    geometry
	)
	if err := xml.Unmarshal(svg, &root); err != nil {
		t.Fatal(err)
	}
	if _, err := fmt.Sscan(root.Width+" "+root.Height, &size.x, &size.y); err != nil {
		t.Fatal(err)
	}
	g.read(root.Children, point{})
	if len(g.lines) < len(leaves) {
		t.Fatalf("read only %d lines", len(g.lines))
	}
	count := map[string]int{}
	for i, b := range g.texts {
		count[b.text]++
		if b.low.x < 0 || b.low.y < 0 || b.high.x > size.x || b.high.y > size.y {
			t.Fatalf("%v is outside the picture, which is %v", b, size)
		}
		for _, others := range [][]box{g.texts[:i], g.routers} {
			for _, other := range others {
				if b.overlaps(other) {
					t.Fatalf("%v overlaps %v", b, other)
				}
			}
		}
		for _, l := range g.lines {
			if b.crossedBy(l) {
				t.Fatalf("%v is crossed by the line %v", b, l)
			}
		}
	}
	for _, leaf := range leaves {
		if count[leaf.String()] != 2 {
			t.Errorf("%v is labelled in %d of the 2 trees", leaf, count[leaf.String()])
		}
	}
}
