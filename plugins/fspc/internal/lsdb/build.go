package lsdb

import (
	"cmp"
	"maps"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/ospf"
	"github.com/pillion-net/pillion/wire/pcep"
)

type builder struct {
	domain    pcep.Domain
	areas     map[ospf.ID]*area
	addresses map[ospf.ID]netip.Addr // the TE router addresses
	nodes     map[netip.Addr]ted.Node
	links     map[ted.LinkKey]ted.Link
	spf       map[*area]*ted.Area
	subnets   map[netip.Addr][]netip.Prefix
	notes     ted.Notes
}

// TED returns a domain's topology: one area, or for a whole AS all the areas in
// the database. self is this router's ID, or 0 if it is not known. The notes
// tell an operator what was left out.
func (db *LSDB) TED(domain pcep.Domain, self ospf.ID) (_ ted.Database, notes []string) {
	b := &builder{
		domain: domain, areas: map[ospf.ID]*area{}, addresses: map[ospf.ID]netip.Addr{},
		nodes: map[netip.Addr]ted.Node{}, links: map[ted.LinkKey]ted.Link{},
		spf: map[*area]*ted.Area{}, subnets: map[netip.Addr][]netip.Prefix{},
	}
	db.decode(b)
	var own []*area
	for _, id := range slices.Sorted(maps.Keys(b.areas)) {
		b.areas[id].prune(self)
		if only, isArea := domain.Area(); !isArea || ospf.ID(only) == id {
			own, b.spf[b.areas[id]] = append(own, b.areas[id]), new(ted.NewArea())
		}
	}
	// All routers first, so that the far end of an inter-AS link cannot displace one.
	for _, add := range []func(*area, ospf.ID){b.addRouter, b.addPrefixes, b.addLinks, b.addInterAS} {
		for _, a := range own {
			for _, id := range slices.Sorted(maps.Keys(a.routers)) {
				add(a, id)
			}
		}
	}
	result := ted.Database{Nodes: slices.Collect(maps.Values(b.nodes)), Links: slices.Collect(maps.Values(b.links)), Subnets: b.subnets}
	for _, a := range own {
		result.Areas = append(result.Areas, *b.spf[a])
	}
	return result, b.notes
}

// name returns what requests and other ASes call a router: its TE router address, or else its router ID.
func (b *builder) name(id ospf.ID) netip.Addr { return cmp.Or(b.addresses[id], id.Addr()) }

func (b *builder) addRouter(a *area, id ospf.ID) {
	const flagBorder = 0x01 // RFC 2328 §A.4.2
	node := ted.Node{ID: b.name(id)}
	var elsewhere []pcep.Domain
	for _, other := range b.areas {
		if other != a && other.routers[id] != nil && other.id <= pcep.MaxArea {
			elsewhere = append(elsewhere, pcep.Area(b.domain.AS(), uint32(other.id)))
		}
	}
	isBorder := a.routers[id].Flags&flagBorder != 0
	if _, isArea := b.domain.Area(); isArea {
		// An LSA does not say which other areas an ABR is in, so each area's PCE is asked.
		node.Domains = elsewhere
		if isBorder {
			node.Domains = append(node.Domains, pcep.AS(b.domain.AS()))
		}
	} else if isBorder && len(elsewhere) == 0 {
		b.notes.Add("%v borders an area that this router is not in, and which no search will enter; run one PCE for each area", id)
	}
	b.nodes[node.ID] = node
}

// addPrefixes adds a router's subnets, its SRGB, and its node SID if that SID's prefix is in the area.
func (b *builder) addPrefixes(a *area, id ospf.ID) {
	r, name := a.routers[id], b.name(id)
	for _, l := range r.Links {
		if l.Type == ospf.LinkStub {
			b.subnets[name] = append(b.subnets[name], stubPrefix(l))
		}
	}
	for _, labels := range r.srgb {
		b.spf[a].SRGBs[name] = append(b.spf[a].SRGBs[name], ted.LabelRange(labels))
	}
	for _, sid := range r.nodeSIDs {
		if _, has := b.spf[a].Indexes[name]; r.hasHostRoute(sid.Address) && (!has || sid.Address == name) {
			b.spf[a].Indexes[name] = sid.Index
		}
	}
}

func stubPrefix(l ospf.Link) netip.Prefix {
	return netip.PrefixFrom(l.ID.Addr(), bits.OnesCount32(uint32(l.Data)))
}

// isIndex reports whether a router-LSA's Link Data is an interface index, not an address.
func isIndex(data ospf.ID) bool { return data < 1<<24 }

func (b *builder) addLinks(a *area, id ospf.ID) {
	r := a.routers[id]
	for _, adj := range a.adjacencies(id) {
		key := ted.LinkKey{From: b.name(id), To: b.name(adj.to), Local: adj.Data.Addr()}
		if isIndex(adj.Data) {
			key.Local, key.LocalID = netip.Addr{}, uint32(adj.Data)
		}
		b.spf[a].Adjacencies = append(b.spf[a].Adjacencies, ted.Adjacency{LinkKey: key, Metric: uint32(adj.Metric)})
		if adj.Type == ospf.LinkVirtual {
			continue
		}
		te, ok := r.attributes(adj.Link)
		if !ok {
			b.notes.Add("%v has no TE LSA for its link %v to %v, which is left out", id, adj.Data, adj.to)
			continue
		}
		l := newLink(b.name(id), b.name(adj.to), te, uint32(adj.Metric))
		l.SID = r.sid(adj)
		if isIndex(adj.Data) {
			l.LocalID, l.RemoteID = uint32(adj.Data), te.RemoteID
		} else if !r.setAddresses(&l, adj) {
			continue
		}
		b.links[l.Key()] = l
	}
}

// attributes finds the TE link for a link of the router-LSA.
func (r *router) attributes(l ospf.Link) (ospf.TELink, bool) {
	var alike []ospf.TELink
	for _, te := range r.te {
		// A transit link's ID changes with the Designated Router; its own address does not.
		if te.Type != l.Type || l.Type == ospf.LinkPointToPoint && te.ID != l.ID {
			continue
		}
		if slices.Contains(te.Local, l.Data.Addr()) || isIndex(l.Data) && te.LocalID == uint32(l.Data) {
			return te, true
		}
		alike = append(alike, te)
	}
	if isIndex(l.Data) && len(alike) == 1 && alike[0].LocalID == 0 {
		return alike[0], true
	}
	return ospf.TELink{}, false
}

// setAddresses sets a numbered link's two addresses. It reports false if the far
// router announces other links to this one, but no longer this link.
func (r *router) setAddresses(l *ted.Link, adj adjacency) bool {
	l.Local = adj.Data.Addr()
	subnet, _ := r.stub(l.Local)
	for _, back := range adj.back {
		if far := back.Data.Addr(); adj.Type == ospf.LinkTransit || subnet.Contains(far) || r.hasHostRoute(far) && len(adj.back) == 1 {
			l.Remote = far
			return true
		}
	}
	return !subnet.IsValid() || subnet.IsSingleIP()
}

// stub returns the longest stub network of the router that holds an address, and its cost.
func (r *router) stub(addr netip.Addr) (subnet netip.Prefix, metric uint16) {
	for _, l := range r.Links {
		if p := stubPrefix(l); l.Type == ospf.LinkStub && p.Contains(addr) && p.Bits() > subnet.Bits() {
			subnet, metric = p, l.Metric
		}
	}
	return subnet, metric
}

// hasHostRoute is option 1 of RFC 2328 §12.4.1.1: a stub for the neighbour's address.
func (r *router) hasHostRoute(addr netip.Addr) bool {
	subnet, _ := r.stub(addr)
	return subnet.IsSingleIP()
}

// sid returns an adjacency's label, an unprotected one if there is a choice.
func (r *router) sid(adj adjacency) (label uint32) {
	for _, s := range r.sids {
		toNeighbor := s.Neighbor == adj.to || s.Neighbor == 0 && (adj.Type == ospf.LinkPointToPoint || adj.toDesignated)
		if s.LinkID == adj.ID && s.LinkData == adj.Data && toNeighbor && (label == 0 || !s.Protected) {
			label = s.Label
		}
	}
	return label
}

func (b *builder) addInterAS(a *area, id ospf.ID) {
	r := a.routers[id]
	for _, te := range r.interAS {
		if te.RemoteAS == 0 || !te.RemoteASBR.IsValid() || len(te.Local) == 0 && te.LocalID == 0 {
			b.notes.Add("%v has an inter-AS link with no remote AS, remote ASBR or local address, which is left out", id)
			continue
		}
		if far, known := b.nodes[te.RemoteASBR]; known && !far.Foreign {
			b.notes.Add("%v has an inter-AS link to %v, which is a router of this domain; router addresses must be unique across domains", id, far.ID)
			continue
		}
		l := newLink(b.name(id), te.RemoteASBR, te, cmp.Or(te.Metric, 1))
		l.LocalID, l.RemoteID = te.LocalID, te.RemoteID
		if len(te.Local) > 0 {
			l.Local = te.Local[0]
		}
		if subnet, metric := r.stub(l.Local); subnet.IsValid() {
			l.IGP, l.Remote = uint32(metric), otherHost(subnet, l.Local)
			if !te.HasMetric {
				l.TE = l.IGP
			}
		}
		// FRR repeats the remote ASBR's ID here, which does not name the link.
		if len(te.Remote) > 0 && te.Remote[0] != te.RemoteASBR {
			l.Remote = te.Remote[0]
		}
		b.links[l.Key()] = l
		b.nodes[l.To] = ted.Node{ID: l.To, Foreign: true, Domains: []pcep.Domain{pcep.AS(te.RemoteAS)}}
	}
}

// otherHost returns the far address of a subnet that has room for only two.
func otherHost(subnet netip.Prefix, local netip.Addr) netip.Addr {
	if subnet.Bits() != 30 && subnet.Bits() != 31 {
		return netip.Addr{}
	}
	return (ospf.IDFromAddr(local) ^ (1<<(32-subnet.Bits()) - 1)).Addr()
}

func newLink(from, to netip.Addr, te ospf.TELink, igp uint32) ted.Link {
	l := ted.Link{From: from, To: to, TE: igp, IGP: igp, Groups: te.Groups, SRLGs: ted.NewSRLGs(te.SRLGs...), Unreserved: ted.Unreserved(te.Unreserved[:])}
	if te.HasMetric {
		l.TE = te.Metric
	}
	return l
}
