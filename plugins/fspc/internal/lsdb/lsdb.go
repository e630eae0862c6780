// Package lsdb builds a TED from OSPF's link-state database. The engine's OSPF watch
// calls it, on one goroutine. Nothing blocks.
//
// Router- and network-LSAs say which links exist, and TE LSAs give only their
// attributes: a dead router's TE LSAs stay in the database for up to an hour.
package lsdb

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pillion-net/pillion/wire/ospf"
)

// Types lists the LS types that a TED is made from.
var Types = []ospf.LSType{ospf.TypeRouter, ospf.TypeNetwork, ospf.TypeOpaqueArea, ospf.TypeOpaqueAS}

type key struct {
	area ospf.ID
	ospf.Key
}

// LSDB holds the LSAs of one OSPF instance. The zero value is empty.
type LSDB struct{ lsas map[key]ospf.LSA }

var opaqueTypes = []uint8{ospf.OpaqueTE, ospf.OpaqueRouterInformation, ospf.OpaqueInterASTE, ospf.OpaqueExtendedPrefix, ospf.OpaqueExtendedLink}

// Update takes a new instance of an LSA, and reports whether the TED may have changed.
func (db *LSDB) Update(area ospf.ID, lsa ospf.LSA) bool {
	if lsa.Type >= ospf.TypeOpaqueLink && !slices.Contains(opaqueTypes, lsa.OpaqueType()) {
		return false
	}
	k := key{area, lsa.Key}
	old, had := db.lsas[k]
	if lsa.Flushed() {
		delete(db.lsas, k)
		return had
	}
	if db.lsas == nil {
		db.lsas = map[key]ospf.LSA{}
	}
	db.lsas[k] = lsa
	return !had || !slices.Equal(old.Body, lsa.Body)
}

// WithOpaque returns db with the opaque LSAs of listed in place of its own. Where both have the
// same instance of one, it keeps db's, which is as it was flooded.
func (db *LSDB) WithOpaque(listed *LSDB) *LSDB {
	merged := &LSDB{lsas: make(map[key]ospf.LSA, len(db.lsas)+len(listed.lsas))}
	maps.Copy(merged.lsas, listed.lsas)
	for k, lsa := range db.lsas {
		if other, isListed := listed.lsas[k]; k.Type < ospf.TypeOpaqueLink || isListed && other.Sequence == lsa.Sequence {
			merged.lsas[k] = lsa
		}
	}
	return merged
}

// Equal reports whether two databases hold the same instances.
func (db *LSDB) Equal(o *LSDB) bool {
	return maps.EqualFunc(db.lsas, o.lsas, func(a, b ospf.LSA) bool { return a.Sequence == b.Sequence && slices.Equal(a.Body, b.Body) })
}

// area is the decoded LSAs of one area.
type area struct {
	id      ospf.ID
	routers map[ospf.ID]*router
	// networks is by the Designated Router's address. An old one's LSA may linger beside the new one's.
	networks map[ospf.ID][]lan
}

type router struct {
	ospf.RouterLSA
	te, interAS []ospf.TELink
	sids        []ospf.AdjacencySID
	srgb        []ospf.LabelRange
	nodeSIDs    []ospf.NodeSID
}

type lan struct {
	designated ospf.ID
	routers    []ospf.ID
}

// decode parses every LSA. It notes those that it cannot, and goes on without them.
func (db *LSDB) decode(b *builder) {
	// Router-LSAs sort first, so that the others find their router.
	keys := slices.SortedFunc(maps.Keys(db.lsas), func(x, y key) int {
		return cmp.Or(cmp.Compare(x.Type, y.Type), cmp.Compare(x.area, y.area), cmp.Compare(x.AdvertisingRouter, y.AdvertisingRouter), cmp.Compare(x.ID, y.ID))
	})
	for _, k := range keys {
		if err := b.decodeOne(k, db.lsas[k].Body); err != nil {
			b.notes.Add("ignored the LSA %v in area %v: %v", k.Key, k.area, err)
		}
	}
}

func (b *builder) decodeOne(k key, body []byte) error {
	a := b.areas[k.area]
	if k.Type == ospf.TypeRouter {
		lsa, err := ospf.ParseRouterLSA(body)
		if err != nil {
			return err
		}
		if a == nil {
			a = &area{k.area, map[ospf.ID]*router{}, map[ospf.ID][]lan{}}
			b.areas[k.area] = a
		}
		a.routers[k.AdvertisingRouter] = &router{RouterLSA: lsa}
		return nil
	}

	var origins []*router // an LSA of AS scope belongs to its router in every area
	for _, other := range b.areas {
		if r := other.routers[k.AdvertisingRouter]; r != nil && (other == a || k.Type == ospf.TypeOpaqueAS) {
			origins = append(origins, r)
		}
	}
	switch {
	case len(origins) == 0:
		return nil
	case k.Type == ospf.TypeNetwork:
		lsa, err := ospf.ParseNetworkLSA(body)
		a.networks[k.ID] = append(a.networks[k.ID], lan{k.AdvertisingRouter, lsa.Routers})
		return err
	case k.OpaqueType() == ospf.OpaqueExtendedLink:
		sids, err := ospf.ParseAdjacencySIDs(body)
		origins[0].sids = append(origins[0].sids, sids...)
		return err
	case k.OpaqueType() == ospf.OpaqueExtendedPrefix:
		sids, err := ospf.ParseNodeSIDs(body)
		for _, r := range origins {
			r.nodeSIDs = append(r.nodeSIDs, sids...)
		}
		return err
	case k.OpaqueType() == ospf.OpaqueRouterInformation:
		srgb, err := ospf.ParseSRGB(body)
		for _, r := range origins {
			if r.srgb == nil { // RFC 8665 §3.2: the first LSA that has one counts
				r.srgb = srgb
			}
		}
		return err
	}
	te, err := ospf.ParseTE(body)
	if te.RouterAddress.IsValid() && !te.RouterAddress.IsUnspecified() {
		b.addresses[k.AdvertisingRouter] = te.RouterAddress
	}
	for _, r := range origins {
		if k.OpaqueType() == ospf.OpaqueTE {
			r.te = append(r.te, te.Links...)
		} else {
			r.interAS = append(r.interAS, te.Links...)
		}
	}
	return err
}

// adjacency is one direction between two routers that both ends announce (RFC 2328 §16.1(2b)).
type adjacency struct {
	ospf.Link
	to ospf.ID
	// back lists the far router's links that could be the other direction.
	back []ospf.Link
	// toDesignated is set on a transit link if the far router is the Designated Router.
	toDesignated bool
}

func (a *area) adjacencies(from ospf.ID) []adjacency {
	var found []adjacency
	add := func(l ospf.Link, to, backID ospf.ID, designated bool) {
		far := a.routers[to]
		if far == nil || to == from {
			return
		}
		back := slices.DeleteFunc(slices.Clone(far.Links), func(b ospf.Link) bool { return b.Type != l.Type || b.ID != backID })
		if len(back) > 0 {
			found = append(found, adjacency{l, to, back, designated})
		}
	}
	for _, l := range a.routers[from].Links {
		if l.Type == ospf.LinkPointToPoint || l.Type == ospf.LinkVirtual {
			add(l, l.ID, from, false)
		}
		for _, network := range a.networks[l.ID] {
			if l.Type == ospf.LinkTransit && slices.Contains(network.routers, from) {
				for _, to := range network.routers {
					add(l, to, l.ID, to == network.designated)
				}
			}
		}
	}
	return found
}

// prune drops the routers that OSPF no longer reaches from this one: nothing updates their LSAs.
func (a *area) prune(self ospf.ID) {
	if a.routers[self] == nil {
		return
	}
	reached := map[ospf.ID]*router{self: a.routers[self]}
	for queue := []ospf.ID{self}; len(queue) > 0; queue = queue[1:] {
		for _, adj := range a.adjacencies(queue[0]) {
			if reached[adj.to] == nil {
				reached[adj.to], queue = a.routers[adj.to], append(queue, adj.to)
			}
		}
	}
	a.routers = reached
}
