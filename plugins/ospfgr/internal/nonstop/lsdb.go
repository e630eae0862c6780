package nonstop

import (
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

// An entry is small and has no pointer, since there may be one for each route.
type entry struct {
	// offset is where the lsdb's pages have the LSA as it arrived, so many seconds after the epoch.
	offset, arrived int32
	// logged is its last position in the log, or unlogged.
	logged int32
	// from is the number of a neighbour that has it already, or 0.
	from int32
}

const (
	unlogged = -1
	// pageSize is above that of any LSA.
	pageSize = 1 << 17
	// maxPages bounds the instances that one stand-in takes, as none is freed before its end.
	maxPages = 256 << 20 / pageSize
)

// An lsdb has the most recent instance of each LSA that the network has, flushed ones included.
//
// Its log lists the LSAs in the order in which they are to be flooded. A new daemon gets all of the log,
// and the neighbours get it from the position settled on. Each receiver needs only its own position in it.
type lsdb struct {
	epoch   time.Time
	scopes  []scopeID
	entries map[key]entry
	pages   [][]byte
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

// aged returns an entry's LSA with its present age.
func (db *lsdb) aged(now time.Time, e entry) ospf.LSA {
	wire := db.pages[e.offset/pageSize][e.offset%pageSize:]
	h, _ := ospf.ParseHeader(wire) // store encoded it.
	return ospf.LSA{Header: h.Aged(int(now.Sub(db.epoch)/time.Second) - int(e.arrived)), Body: wire[ospf.HeaderLen:h.Length:h.Length]}
}

// store returns an entry for an LSA that arrives now.
func (db *lsdb) store(now time.Time, l ospf.LSA) entry {
	l.Length = uint16(ospf.HeaderLen + len(l.Body))
	if len(db.pages) == 0 || len(db.pages[len(db.pages)-1])+int(l.Length) > pageSize {
		db.pages = append(db.pages, nil)
	}
	last := len(db.pages) - 1
	e := entry{offset: int32(last*pageSize + len(db.pages[last])), arrived: int32(now.Sub(db.epoch) / time.Second), logged: unlogged}
	if last > 0 && db.pages[last] == nil {
		db.pages[last] = make([]byte, 0, pageSize) // Only the first grows, for a small LSDB.
	}
	db.pages[last] = append(db.pages[last], l.Bytes()...)
	return e
}

func (db *lsdb) full() bool { return len(db.pages) > maxPages }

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

func (db *lsdb) load(k key, l ospf.LSA, recent bool) {
	db.put(db.epoch, k, l, 0)
	switch {
	case l.Length == 0:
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

func (db *lsdb) put(now time.Time, k key, l ospf.LSA, from int32) {
	e := db.store(now, l)
	e.from = from
	db.entries[k] = e
	delete(db.bodiless, k)
	db.noteExpiry(now, l.Header)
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
