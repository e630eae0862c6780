package nonstop

import (
	"bytes"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A scope is an area, or all the areas of a VRF that take external LSAs. It is a position in an lsdb's scopes.
type scope int32

const noScope scope = -1

type scopeID struct {
	router.Scope
	external bool
}

type key struct {
	scope scope
	ospf.Key
}

// An entry is small, since there may be one for each route.
type entry struct {
	// wire is the LSA as it arrived, so many seconds after the lsdb's epoch.
	wire    []byte
	arrived int32
	// logged is its last position in the log, or unlogged.
	logged int32
	// from has it already, and may be nil.
	from *neighbor
}

const unlogged = -1

// An lsdb has the most recent instance of each LSA that the network has, flushed ones included.
//
// Its log lists the LSAs in the order in which they are to be flooded. A new daemon gets all of the log,
// and the neighbours get it from the position settled on. Each receiver needs only its own position in it.
type lsdb struct {
	epoch   time.Time
	scopes  []scopeID
	entries map[key]entry
	log     []key
	settled int
	// unlogged has the LSAs that the machine has not taken it upon itself to flood.
	unlogged []key
	// bodiless has the opaque LSAs of which there is only the header.
	bodiless map[key]struct{}
	// expiry is no later than when the next LSA reaches MaxAge.
	expiry time.Time
}

func newLSDB(now time.Time) *lsdb {
	return &lsdb{epoch: now, entries: map[key]entry{}, bodiless: map[key]struct{}{}, expiry: now.Add(ospf.MaxAge * time.Second)}
}

func (db *lsdb) findScope(s router.Scope, external bool) scope {
	return scope(slices.Index(db.scopes, scopeID{s, external}))
}

func (db *lsdb) addScope(s router.Scope, external bool) scope {
	if db.findScope(s, external) == noScope {
		db.scopes = append(db.scopes, scopeID{s, external})
	}
	return db.findScope(s, external)
}

// decode is for an LSA that has been parsed before.
func decode(wire []byte) ospf.LSA {
	h, _ := ospf.ParseHeader(wire)
	return ospf.LSA{Header: h, Body: wire[ospf.HeaderLen:]}
}

func (db *lsdb) aged(now time.Time, e entry) ospf.LSA {
	l := decode(e.wire)
	l.Header = l.Aged(int(now.Sub(db.epoch)/time.Second) - int(e.arrived))
	return l
}

// get returns an LSA with its present age.
func (db *lsdb) get(now time.Time, k key) (_ ospf.LSA, known bool) {
	e, known := db.entries[k]
	if !known {
		return ospf.LSA{}, false
	}
	return db.aged(now, e), true
}

// compare is Header.Compare with the stored instance. Any instance is more recent than none.
func (db *lsdb) compare(now time.Time, k key, h ospf.Header) int {
	stored, known := db.get(now, k)
	if !known {
		return 1
	}
	return h.Compare(stored.Header)
}

func (db *lsdb) load(k key, wire []byte, recent bool) {
	db.put(db.epoch, k, bytes.Clone(wire), nil)
	switch {
	case len(wire) == ospf.HeaderLen && isOpaque(k.Type):
		db.bodiless[k] = struct{}{}
	case recent:
		db.unlogged = append(db.unlogged, k)
	default:
		db.append(k)
	}
}

func (db *lsdb) finishLoading() {
	db.settled = len(db.log)
	db.logAll()
}

func (db *lsdb) put(now time.Time, k key, wire []byte, from *neighbor) {
	db.entries[k] = entry{wire: wire, arrived: int32(now.Sub(db.epoch) / time.Second), logged: unlogged, from: from}
	delete(db.bodiless, k)
	db.noteExpiry(now, decode(wire).Header)
}

func (db *lsdb) noteExpiry(now time.Time, h ospf.Header) {
	if at := now.Add(time.Duration(ospf.MaxAge-int(h.Age)) * time.Second); h.Age < ospf.MaxAge && at.Before(db.expiry) {
		db.expiry = at
	}
}

// append has an LSA flooded.
func (db *lsdb) append(k key) {
	e := db.entries[k]
	e.logged = int32(len(db.log))
	db.entries[k], db.log = e, append(db.log, k)
}

// logAll has the unlogged LSAs flooded.
func (db *lsdb) logAll() {
	for _, k := range db.unlogged {
		if db.entries[k].logged == unlogged {
			db.append(k)
		}
	}
	db.unlogged = nil
}

// expired reports whether an LSA may have reached MaxAge since the last call. Every router sees that for itself.
func (db *lsdb) expired(now time.Time) bool {
	if now.Before(db.expiry) {
		return false
	}
	db.expiry = now.Add(ospf.MaxAge * time.Second)
	for _, e := range db.entries {
		db.noteExpiry(now, db.aged(now, e).Header)
	}
	return true
}
