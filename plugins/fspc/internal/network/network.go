// Package network describes a whole multi-domain network: its file, the part that each
// domain may know, and generated networks. The simulator and the file source of the
// TED call it, on their own goroutines. Only Load blocks.
package network

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// Network is a checked network.
type Network struct {
	Domains []pcep.Domain
	Nodes   []Node
	Links   []Link
	// Requests is nil if its file has no such list.
	Requests []Request
	// Warnings are about what its file holds that was not read.
	Warnings []string
}

// Node is a router.
type Node struct {
	ID      netip.Addr
	Domains []pcep.Domain
	// Lat and Lon place it on a drawing.
	Lat, Lon float64
	// SRGB is empty for a router that forwards no node SIDs.
	SRGB ted.LabelRange
	// Index is that of its node SID, if HasIndex.
	Index    uint32
	HasIndex bool
}

// Link is both directions of a link. Each pair is for the end, or the direction from the end, A then B.
type Link struct {
	Ends [2]netip.Addr
	// Domain is zero for a link between domains.
	Domain    pcep.Domain
	TE        [2]uint32
	IGP       uint32
	Bandwidth uint64 // bits per second
	Groups    uint32
	Addresses [2]netip.Addr
	SIDs      [2]uint32
	SRLGs     ted.SRLGs
}

// Request asks for the shortest tree by the TE metric.
type Request struct {
	Source netip.Addr
	// Leaves has each address once.
	Leaves       []netip.Addr
	Bandwidth    uint64
	ExcludeAny   uint32
	ExcludeSRLGs []uint32
	// MaxHops is 0 for any number.
	MaxHops uint8
}

// Query returns the request as a PCE takes it.
func (r Request) Query() *query.Request {
	q := &query.Request{Problem: query.Problem{
		Source: r.Source, Leaves: r.Leaves, P2MP: true, Limit: pcep.Infinite,
		Constraints: ted.Constraints{Bandwidth: r.Bandwidth, ExcludeAny: r.ExcludeAny},
	}}
	for _, group := range r.ExcludeSRLGs {
		q.Exclude = append(q.Exclude, pcep.Hop{Kind: pcep.HopSRLG, ID: group})
	}
	if r.MaxHops > 0 {
		q.Bound(ted.Hops, uint32(r.MaxHops))
	}
	return q
}

// Directed returns link i from its end A (0) or B (1). A link with no addresses is
// unnumbered, with the interface ID i+1, or between IPv6 routers gets link-local addresses.
func (n *Network) Directed(i, from int) ted.Link {
	l, to := &n.Links[i], 1-from
	d := ted.Link{
		From: l.Ends[from], To: l.Ends[to], Local: l.Addresses[from], Remote: l.Addresses[to],
		TE: l.TE[from], IGP: l.IGP, Groups: l.Groups, SID: l.SIDs[from], SRLGs: l.SRLGs,
	}
	for priority := range d.Unreserved {
		d.Unreserved[priority] = l.Bandwidth
	}
	switch {
	case d.Local.IsValid():
	case d.From.Is4() && d.To.Is4():
		d.LocalID, d.RemoteID = uint32(i+1), uint32(i+1)
	default:
		d.Local, d.Remote = linkLocal(2*i+1+from), linkLocal(2*i+1+to)
	}
	return d
}

func linkLocal(host int) netip.Addr {
	a := [16]byte{0xfe, 0x80}
	binary.BigEndian.PutUint64(a[8:], uint64(host))
	return netip.AddrFrom16(a)
}

// Split returns what each domain may know: its own routers and links, the links
// that leave it, and the domains at their far ends.
func (n *Network) Split() map[pcep.Domain]*ted.Database {
	parts := make(map[pcep.Domain]*ted.Database, len(n.Domains))
	for _, d := range n.Domains {
		parts[d] = &ted.Database{Areas: []ted.Area{ted.NewArea()}}
	}
	nodes := make(map[netip.Addr]*Node, len(n.Nodes))
	for i := range n.Nodes {
		node := &n.Nodes[i]
		nodes[node.ID] = node
		for _, d := range node.Domains {
			others := slices.DeleteFunc(slices.Clone(node.Domains), func(o pcep.Domain) bool { return o == d })
			parts[d].Nodes = append(parts[d].Nodes, ted.Node{ID: node.ID, Domains: others})
			if node.SRGB.Size > 0 {
				parts[d].Areas[0].SRGBs[node.ID] = ted.SRGB{node.SRGB}
			}
			if node.HasIndex && d == node.Domains[0] { // an ABR's loopback is in one area
				parts[d].Areas[0].Indexes[node.ID] = node.Index
			}
		}
	}
	for i, l := range n.Links {
		for from := range 2 {
			domains, far := []pcep.Domain{l.Domain}, nodes[l.Ends[1-from]]
			if l.Domain == (pcep.Domain{}) {
				domains = nodes[l.Ends[from]].Domains
			}
			for _, d := range domains {
				part, link := parts[d], n.Directed(i, from)
				part.Links = append(part.Links, link)
				if l.Domain == d {
					part.Areas[0].Adjacencies = append(part.Areas[0].Adjacencies, ted.Adjacency{LinkKey: link.Key(), Metric: l.IGP})
				}
				if !slices.Contains(far.Domains, d) {
					part.Nodes = append(part.Nodes, ted.Node{ID: far.ID, Foreign: true, Domains: far.Domains})
				}
			}
		}
	}
	return parts
}

// Whole returns the network as one domain, which no real PCE would see.
func (n *Network) Whole() ted.Database {
	var db ted.Database
	for _, node := range n.Nodes {
		db.Nodes = append(db.Nodes, ted.Node{ID: node.ID})
	}
	for i := range n.Links {
		db.Links = append(db.Links, n.Directed(i, 0), n.Directed(i, 1))
	}
	return db
}
