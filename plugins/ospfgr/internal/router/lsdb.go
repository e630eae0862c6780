package router

import (
	"bytes"
	"hash/maphash"
	"time"
	"unique"

	"github.com/pillion-net/pillion/wire/ospf"
)

// TopologyTypes are the LS types whose change is a change of topology (RFC 3623 §1).
var TopologyTypes = []ospf.LSType{
	ospf.TypeRouter, ospf.TypeNetwork, ospf.TypeSummary, ospf.TypeASBRSummary, ospf.TypeExternal, ospf.TypeNSSA,
}

type lsaKey struct {
	vrf  unique.Handle[string]
	area ospf.ID
	ospf.Key
}

func keyOf(s Scope, k ospf.Key) lsaKey { return lsaKey{unique.Make(s.VRF), s.Area, k} }

// A decoded is a router- or network-LSA, decoded once since each step reads it for each neighbour.
type decoded struct {
	ospf.LSA
	router  ospf.RouterLSA
	network ospf.NetworkLSA
}

func decode(l ospf.LSA) decoded {
	d := decoded{LSA: l}
	if d.Body = bytes.Clone(l.Body); l.Type == ospf.TypeRouter {
		d.router, _ = ospf.ParseRouterLSA(d.Body)
	} else {
		d.network, _ = ospf.ParseNetworkLSA(d.Body)
	}
	return d
}

// An LSDB has the router- and network-LSAs whole, and of the others, which may
// be very many, only enough to tell a change from a refresh.
type LSDB struct {
	// Changed is when an LSA's content last changed.
	Changed time.Time

	whole map[lsaKey]decoded
	// digests is by a hash of the key. Two of a million collide once in 30 million runs.
	digests map[uint64]uint64
	// flushed has the keys that have lately left digests, since a flush may be repeated.
	flushed map[uint64]struct{}
	seed    maphash.Seed
	// began is when the first LSAs came. No later one was missed.
	began time.Time
}

// NewLSDB returns an empty LSDB.
func NewLSDB() *LSDB {
	return &LSDB{whole: map[lsaKey]decoded{}, digests: map[uint64]uint64{}, flushed: map[uint64]struct{}{}, seed: maphash.MakeSeed()}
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
	if l.Type == ospf.TypeRouter || l.Type == ospf.TypeNetwork {
		old, known := db.whole[key]
		if l.Flushed() {
			// Kept as a mark: that a neighbour withdrew it is news to a restarting router.
			db.whole[key] = decoded{LSA: ospf.LSA{Header: l.Header}}
			return differentIf(known && !old.Flushed())
		}
		if db.whole[key] = decode(l); !known {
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

// RouterLSA returns a router's LSA. One that was flushed, or cannot be
// decoded, is known and has no links.
func (db *LSDB) RouterLSA(s Scope, id ospf.ID) (_ ospf.RouterLSA, known bool) {
	l, known := db.whole[keyOf(s, ospf.Key{Type: ospf.TypeRouter, ID: id, AdvertisingRouter: id})]
	return l.router, known
}

// NetworkLSA returns the LSA that a Designated Router made for its address.
// One that was flushed, or cannot be decoded, is known and has no routers.
func (db *LSDB) NetworkLSA(s Scope, address, designated ospf.ID) (_ ospf.NetworkLSA, known bool) {
	l, known := db.whole[keyOf(s, ospf.Key{Type: ospf.TypeNetwork, ID: address, AdvertisingRouter: designated})]
	return l.network, known
}

// Len is the number of LSAs.
func (db *LSDB) Len() int { return len(db.whole) + len(db.digests) }
