// Package spf calculates OSPFv2's routes from an LSDB (RFC 2328 §16, RFC 3101 §2.5). A
// stand-in compares two results to learn whether a change matters; no route is installed from one.
// Where the RFCs break a tie between paths of equal cost, it keeps both. It has no state and does no I/O.
package spf

import (
	"cmp"
	"iter"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/wire/ospf"
)

// A Hop is a next hop. Link is the Link Data of the router's own link. With neither Router nor Forwarding, the destination is on that link.
type Hop struct{ Link, Router, Forwarding ospf.ID }

func (h Hop) compare(o Hop) int {
	return cmp.Or(cmp.Compare(h.Link, o.Link), cmp.Compare(h.Router, o.Router), cmp.Compare(h.Forwarding, o.Forwarding))
}

// Hops is a sorted set, which routes share and nothing changes.
type Hops []Hop

// Includes reports whether h has each of other.
func (h *Hops) Includes(other *Hops) bool {
	return !slices.ContainsFunc(*other, func(hop Hop) bool { return !slices.Contains(*h, hop) })
}

func newHops(hops []Hop) *Hops {
	slices.SortFunc(hops, Hop.compare)
	return new(Hops(slices.Compact(hops)))
}

func (h *Hops) union(other *Hops) *Hops {
	if h.Includes(other) {
		return h
	}
	return newHops(slices.Concat(*h, *other))
}

// onward returns the next hops to something on a network that h leads to (RFC 2328 §16.1.1).
func (h *Hops) onward(to Hop) *Hops {
	onLink := func(hop Hop) bool { return hop.Router == 0 && hop.Forwarding == 0 }
	if !slices.ContainsFunc(*h, onLink) {
		return h
	}
	hops := slices.Clone(*h)
	for at, hop := range hops {
		if onLink(hop) {
			to.Link = hop.Link
			hops[at] = to
		}
	}
	return newHops(hops)
}

// A destination is a prefix in 8 bytes, since there may be a million.
type destination uint64

func destinationOf(address ospf.ID, mask uint32) destination {
	return destination(uint32(address)&mask)<<8 | destination(bits.LeadingZeros32(^mask))
}

// A rank orders the paths to one destination: by type, then by type 2 cost, then by RFC 2328 §16.4.1, then by cost.
type rank uint64

const (
	intraArea rank = iota << 60
	interArea
	external1
	external2

	type2Shift         = 34
	lessPreferred rank = 1 << 33
	costMask      rank = 1<<33 - 1
)

// A Route is the best paths to a network.
type Route struct {
	destination
	rank rank
	Hops *Hops
}

// Prefix returns the network.
func (d destination) Prefix() netip.Prefix {
	return netip.PrefixFrom(ospf.ID(d>>8).Addr(), int(d&0xff))
}

// A Table is a routing table.
type Table struct {
	routes []Route // sorted
	// Transit is set on a border router of an area that carries a virtual link. Its routes may differ from these (RFC 2328 §16.3).
	Transit bool
	// Border is set if the router has several areas. Only then does RFC1583Compatibility matter.
	Border bool
}

// Pairs yields the routes to each network of either table. A route that a table lacks has no Hops.
func (t Table) Pairs(other Table) iter.Seq2[Route, Route] {
	return func(yield func(mine, others Route) bool) {
		for a, b := t.routes, other.routes; len(a) > 0 || len(b) > 0; {
			var mine, others Route
			switch {
			case len(b) == 0 || len(a) > 0 && a[0].destination < b[0].destination:
				mine, others, a = a[0], Route{destination: a[0].destination}, a[1:]
			case len(a) == 0 || b[0].destination < a[0].destination:
				mine, others, b = Route{destination: b[0].destination}, b[0], b[1:]
			default:
				mine, others, a, b = a[0], b[0], a[1:], b[1:]
			}
			if !yield(mine, others) {
				return
			}
		}
	}
}

// best sorts routes, and keeps the best to each destination.
func best(routes []Route) []Route {
	slices.SortFunc(routes, func(a, b Route) int {
		return cmp.Or(cmp.Compare(a.destination, b.destination), cmp.Compare(a.rank, b.rank))
	})
	kept := routes[:0]
	for _, r := range routes {
		if last := len(kept) - 1; last < 0 || kept[last].destination != r.destination {
			kept = append(kept, r)
		} else if kept[last].rank == r.rank {
			kept[last].Hops = kept[last].Hops.union(r.Hops)
		}
	}
	return kept
}

// An LSDB yields the LSAs of one instance that are not flushed, each with its area. Calculate reads it several times.
type LSDB = iter.Seq2[ospf.ID, ospf.LSA]

type calculation struct {
	self    ospf.ID
	rfc1583 bool
	areas   map[ospf.ID]*area
	// internal has the intra- and inter-area routes, and boundaries the best path to each AS boundary router.
	internal   []Route
	boundaries map[ospf.ID]Route
	// backboneOnly is set if other areas' summaries do not count (RFC 3509 §2.2).
	backboneOnly bool
}

// Calculate returns a router's routes. A malformed LSA describes nothing.
func Calculate(self ospf.ID, lsdb LSDB, rfc1583 bool) Table {
	c := calculation{self: self, rfc1583: rfc1583, areas: map[ospf.ID]*area{}, boundaries: map[ospf.ID]Route{}}
	externals := c.readTopology(lsdb)
	t := Table{Border: len(c.areas) > 1}
	for id, a := range c.areas {
		a.growTree(self)
		c.addIntraArea(id, a)
		c.backboneOnly = c.backboneOnly || id == 0 && len(a.tree) > 1
		for v := range a.tree {
			t.Transit = t.Transit || t.Border && id != 0 && v.isRouter && a.routers[v.id].Flags&ospf.FlagVirtual != 0
		}
	}
	c.addInterArea(lsdb)
	c.internal = best(c.internal)

	t.routes = append(make([]Route, 0, len(c.internal)+externals), c.internal...)
	for id, l := range lsdb {
		if r, reachable := c.external(id, l); reachable {
			t.routes = append(t.routes, r)
		}
	}
	t.routes = best(t.routes)
	return t
}

// readTopology returns the number of other LSAs.
func (c *calculation) readTopology(lsdb LSDB) (others int) {
	for id, l := range lsdb {
		if l.Type != ospf.TypeRouter && l.Type != ospf.TypeNetwork {
			others++
			continue
		}
		a := c.areas[id]
		if a == nil {
			a = &area{routers: map[ospf.ID]ospf.RouterLSA{}, networks: map[ospf.ID][]network{}}
			c.areas[id] = a
		}
		if l.Type == ospf.TypeRouter {
			a.routers[l.ID], _ = ospf.ParseRouterLSA(l.Body)
		} else if n, err := ospf.ParseNetworkLSA(l.Body); err == nil {
			a.networks[l.ID] = append(a.networks[l.ID], network{n, l.AdvertisingRouter})
		}
	}
	return others
}

func (c *calculation) addIntraArea(id ospf.ID, a *area) {
	for v, p := range a.tree {
		if !v.isRouter {
			c.internal = append(c.internal, Route{destinationOf(v.id, a.network(v).Mask), intraArea | rank(p.cost), p.hops})
			continue
		}
		for _, l := range a.routers[v.id].Links {
			if l.Type == ospf.LinkStub {
				c.internal = append(c.internal, Route{destinationOf(l.ID, uint32(l.Data)), intraArea | rank(p.cost+uint32(l.Metric)), p.hops})
			}
		}
		if a.routers[v.id].Flags&ospf.FlagBoundary != 0 {
			c.addBoundary(v.id, Route{rank: c.rankIn(id, p.cost), Hops: p.hops})
		}
	}
}

// rankIn ranks a path within an area, to where an external route leads (RFC 2328 §16.4.1).
func (c *calculation) rankIn(area ospf.ID, cost uint32) rank {
	if area == 0 && !c.rfc1583 {
		return lessPreferred | rank(cost)
	}
	return rank(cost)
}

func (c *calculation) addBoundary(id ospf.ID, r Route) {
	switch known, has := c.boundaries[id]; {
	case !has || r.rank < known.rank:
		c.boundaries[id] = r
	case r.rank == known.rank:
		c.boundaries[id] = Route{rank: r.rank, Hops: r.Hops.union(known.Hops)}
	}
}

// addInterArea is RFC 2328 §16.2.
func (c *calculation) addInterArea(lsdb LSDB) {
	for id, l := range lsdb {
		if l.Type != ospf.TypeSummary && l.Type != ospf.TypeASBRSummary || l.AdvertisingRouter == c.self || c.backboneOnly && id != 0 {
			continue
		}
		s, err := ospf.ParseSummaryLSA(l.Body)
		border := c.areas[id].pathTo(l.AdvertisingRouter, ospf.FlagBorder)
		switch {
		case err != nil || s.Metric == ospf.LSInfinity || border == nil:
		case l.Type == ospf.TypeSummary:
			c.internal = append(c.internal, Route{destinationOf(l.ID, s.Mask), interArea | rank(border.cost+s.Metric), border.hops})
		case c.areas[id].pathTo(l.ID, ospf.FlagBoundary) == nil:
			c.addBoundary(l.ID, Route{rank: c.rankIn(0, border.cost+s.Metric), Hops: border.hops})
		}
	}
}

// external is RFC 2328 §16.4 and RFC 3101 §2.5, for one LSA.
func (c *calculation) external(area ospf.ID, l ospf.LSA) (_ Route, reachable bool) {
	if l.Type != ospf.TypeExternal && l.Type != ospf.TypeNSSA || l.AdvertisingRouter == c.self {
		return Route{}, false
	}
	e, err := ospf.ParseExternalLSA(l.Body)
	way, reachable := c.boundaries[l.AdvertisingRouter]
	if l.Type == ospf.TypeNSSA {
		p := c.areas[area].pathTo(l.AdvertisingRouter, ospf.FlagBoundary)
		// The bit of an NSSA is here the one that asks for translation.
		reachable = p != nil && (e.Mask != 0 || len(c.areas) == 1 || l.Options&ospf.OptionNSSA != 0)
		if reachable {
			way = Route{rank: c.rankIn(area, p.cost), Hops: p.hops}
		}
	}
	if reachable && e.Forwarding != 0 {
		way, reachable = c.toForwardingAddress(e.Forwarding)
	}
	if err != nil || e.Metric == ospf.LSInfinity || !reachable {
		return Route{}, false
	}
	r := Route{destinationOf(l.ID, e.Mask), external1 | (way.rank + rank(e.Metric)), way.Hops}
	if e.Type2 {
		r.rank = external2 | rank(e.Metric)<<type2Shift | way.rank
	}
	return r, true
}

// toForwardingAddress takes the longest match, and ranks it as a path through the backbone.
func (c *calculation) toForwardingAddress(address ospf.ID) (_ Route, reachable bool) {
	for length := 32; length >= 0; length-- {
		d := destinationOf(address, uint32(uint64(1)<<32-1<<(32-length)))
		if at, found := slices.BinarySearchFunc(c.internal, d, func(r Route, d destination) int { return cmp.Compare(r.destination, d) }); found {
			r := c.internal[at]
			return Route{rank: c.rankIn(0, uint32(r.rank&costMask)), Hops: r.Hops.onward(Hop{Forwarding: address})}, true
		}
	}
	return Route{}, false
}
