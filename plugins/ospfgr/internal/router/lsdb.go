package router

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"slices"
	"time"
	"unique"

	"github.com/pillion-net/pillion/wire/ospf"
)

type lsaKey struct {
	vrf  unique.Handle[string]
	area ospf.ID
	ospf.Key
}

func keyOf(s Scope, k ospf.Key) lsaKey { return lsaKey{unique.Make(s.VRF), s.Area, k} }

// A linksLSA is a router- or network-LSA, decoded once since each step reads it for each neighbour.
type linksLSA struct {
	ospf.LSA
	decoded any // from Version.Decode; nil for a flush
}

// An LSDB has the router- and network-LSAs whole, and of the others, which may
// be very many, only enough to tell a change from a refresh.
type LSDB struct {
	// Changed is when an LSA's content last changed, and LinksChanged when a router- or network-LSA's did.
	Changed, LinksChanged time.Time

	version Version
	links   map[lsaKey]linksLSA
	// routers has the keys of each router's router-LSAs, in order, by that of ID 0.
	routers map[lsaKey][]ospf.Key
	// digests is by a hash of the key. Two of a million collide once in 30 million runs.
	digests map[uint64]uint64
	// flushed has the keys that have lately left digests, since a flush may be repeated.
	flushed map[uint64]struct{}
	seed    maphash.Seed
	// began is when the first LSAs came. No later one was missed.
	began time.Time
}

// NewLSDB returns an empty LSDB.
func NewLSDB(v Version) *LSDB {
	return &LSDB{
		version: v, links: map[lsaKey]linksLSA{}, routers: map[lsaKey][]ospf.Key{},
		digests: map[uint64]uint64{}, flushed: map[uint64]struct{}{}, seed: maphash.MakeSeed(),
	}
}

// maxFlushed bounds the flushed LSAs that are remembered.
const maxFlushed = 1 << 16

// A Comparison is how an instance of an LSA relates to the one before.
type Comparison int

// The comparisons.
const (
	// Same is a refresh, or what may well be one.
	Same Comparison = iota
	// Different has other content than the known instance, or flushes it.
	Different
	// Unseen has no known instance before it. A database exchange brings old LSAs as well as new ones.
	Unseen
)

// Install takes a new instance, and compares its content (RFC 3623 §3.2(3a)).
// complete says that the host reports every LSA of this type; where it does not,
// an unknown one past its first instance is taken for a refresh.
func (db *LSDB) Install(s Scope, l ospf.LSA, complete bool) Comparison {
	key := keyOf(s, l.Key)
	if db.version.TopologyTypes()[l.Type] == ClassLinks {
		old, known := db.links[key]
		if !known && l.Type == ospf.TypeRouter {
			keys := append(db.routerLSAs(s, l.AdvertisingRouter), l.Key)
			slices.SortFunc(keys, func(a, b ospf.Key) int { return cmp.Compare(a.ID, b.ID) })
			db.routers[routerIndex(s, l.AdvertisingRouter)] = keys
		}
		if l.Flushed() {
			// The header stays, since a restarting router must know that a neighbour withdrew the LSA.
			db.links[key] = linksLSA{LSA: ospf.LSA{Header: l.Header}}
			return differentIf(known && !old.Flushed())
		}
		l.Body = bytes.Clone(l.Body)
		db.links[key] = linksLSA{l, db.version.Decode(l)}
		if !known {
			return Unseen
		}
		return differentIf(!l.SameContent(old.LSA))
	}

	hash := maphash.Comparable(db.seed, key)
	old, known := db.digests[hash]
	_, wasFlushed := db.flushed[hash]
	if l.Flushed() {
		if len(db.flushed) >= maxFlushed {
			clear(db.flushed)
		}
		delete(db.digests, hash)
		db.flushed[hash] = struct{}{}
		if !known && !wasFlushed && !complete {
			return Unseen
		}
		return differentIf(known)
	}
	digest := maphash.Bytes(db.seed, l.Body) ^ uint64(l.Options)
	db.digests[hash] = digest
	delete(db.flushed, hash)
	if !known && (wasFlushed || complete || l.Sequence == ospf.InitialSequence) {
		return Unseen
	}
	return differentIf(known && digest != old)
}

func differentIf(differs bool) Comparison {
	if differs {
		return Different
	}
	return Same
}

// postdates reports whether an unseen LSA was originated or flushed after the
// LSDB began. A flush has no age to tell by, but is repeated only until it is acknowledged.
func (db *LSDB) postdates(now time.Time, l ospf.LSA) bool {
	const rxmtInterval = 5 * time.Second // RFC 2328 §C.3
	if l.Flushed() {
		return now.Sub(db.began) > rxmtInterval
	}
	return now.Sub(db.began) > time.Duration(l.Age)*time.Second+time.Second
}

// decoded returns the body of a router- or network-LSA. One that was flushed is known and empty.
func decoded[Body any](db *LSDB, s Scope, k ospf.Key) (_ Body, known bool) {
	l, known := db.links[keyOf(s, k)]
	body, _ := l.decoded.(Body)
	return body, known
}

func routerIndex(s Scope, id ospf.ID) lsaKey {
	return keyOf(s, ospf.Key{Type: ospf.TypeRouter, AdvertisingRouter: id})
}

func (db *LSDB) routerLSAs(s Scope, id ospf.ID) []ospf.Key { return db.routers[routerIndex(s, id)] }

// Len is the number of LSAs.
func (db *LSDB) Len() int { return len(db.links) + len(db.digests) }
