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
	seed    maphash.Seed
}

// NewLSDB returns an empty LSDB.
func NewLSDB() *LSDB {
	return &LSDB{whole: map[lsaKey]decoded{}, digests: map[uint64]uint64{}, seed: maphash.MakeSeed()}
}

// Install takes a new instance, and reports whether its content changed (RFC
// 3623 §3.2(3a)). complete says that the host reports every LSA of this type;
// where it does not, an unknown one may be the refresh of one flooded before
// the host began to listen, and only a first instance is surely new.
func (db *LSDB) Install(s Scope, l ospf.LSA, complete bool) (changed bool) {
	key := keyOf(s, l.Key)
	if l.Type == ospf.TypeRouter || l.Type == ospf.TypeNetwork {
		old, known := db.whole[key]
		if l.Flushed() {
			// Kept as a mark: that a neighbour withdrew it is news to a restarting router.
			db.whole[key] = decoded{LSA: ospf.LSA{Header: l.Header}}
			return known && !old.Flushed()
		}
		db.whole[key] = decode(l)
		return !known || !l.SameContent(old.LSA)
	}

	hash := maphash.Comparable(db.seed, key)
	old, known := db.digests[hash]
	if l.Flushed() {
		delete(db.digests, hash)
		return known || !complete
	}
	digest := maphash.Bytes(db.seed, l.Body) ^ uint64(l.Options)
	db.digests[hash] = digest
	if !known {
		return complete || l.Sequence == ospf.InitialSequence
	}
	return digest != old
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
