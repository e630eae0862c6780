package ospfstate

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// flushedFor is how long a flushed LSA is kept, for slow watchers.
	flushedFor = time.Minute
	// reusableAfter is when a flushed LSA's sequence numbers may start again.
	reusableAfter = 5 * time.Second
	sweepInterval = 10 * time.Second
	// maxLSDBBytes is room for some two million external LSAs, each with entryBytes of bookkeeping.
	maxLSDBBytes, entryBytes = 256 << 20, 96
	// incompleteFor is LSRefreshTime, within which every LSA is flooded again.
	incompleteFor = 30 * time.Minute
	// maxJournal is as many changes as there can be LSAs.
	maxJournal = maxLSDBBytes / entryBytes
)

// A scope is where an LSA is flooded.
type scope struct {
	vrf  string
	area ospf.ID
}

// An lsaKey and an lsaEntry are small, since there may be one for each route.
type lsaKey struct {
	scope uint32 // an index into the lsdb's scopes
	ospf.Key
}

// An lsaEntry is the time of an LSA's arrival, from the lsdb's epoch, and then the LSA.
type lsaEntry string

const sinceLen = 8

func newEntry(since time.Duration, l ospf.LSA) lsaEntry {
	return lsaEntry(append(binary.BigEndian.AppendUint64(nil, uint64(since)), l.Bytes()...))
}

func (e lsaEntry) since() time.Duration {
	return time.Duration(binary.BigEndian.Uint64([]byte(e[:sinceLen])))
}

// bytes returns the LSA as it arrived, or nil for no entry.
func (e lsaEntry) bytes() []byte {
	if e == "" {
		return nil
	}
	return []byte(e[sinceLen:])
}

func (e lsaEntry) header() ospf.Header {
	h, _ := ospf.ParseHeader([]byte(e[sinceLen:][:ospf.HeaderLen])) // newEntry encoded it.
	return h
}

// due returns when the LSA ages out, or if it is flushed when it is forgotten.
func (e lsaEntry) due() time.Duration {
	h := e.header()
	if h.Flushed() {
		return e.since() + flushedFor
	}
	if !h.Aged(ospf.MaxAge).Flushed() {
		return math.MaxInt64 // It has the DoNotAge bit.
	}
	return e.since() + time.Duration(ospf.MaxAge-int(h.Age))*time.Second
}

func (e lsaEntry) size() int {
	if e == "" {
		return 0
	}
	return entryBytes + len(e) - sinceLen
}

// An lsdb holds the most recent instance of each LSA but the link-local ones,
// whichever source it came from.
type lsdb struct {
	version      ospf.Version
	entries      map[lsaKey]lsaEntry
	scopes       []scope
	epoch, swept time.Time
	// due is no later than when a sweep next has work, from the epoch.
	due     time.Duration
	changed func(lsaKey)
	// room is in bytes. refused is when an LSA last found none.
	room    int
	refused time.Time
	// journal has the changes of content that ospfd's routes may not show yet. It is kept while journaling is set.
	journal    []change
	journaling bool
}

type change struct {
	at     time.Duration // from the epoch
	key    lsaKey
	before lsaEntry
}

func newLSDB(v ospf.Version, changed func(lsaKey)) *lsdb {
	return &lsdb{version: v, entries: map[lsaKey]lsaEntry{}, epoch: time.Now(), changed: changed, room: maxLSDBBytes}
}

// get returns an LSA with its present age.
func (db *lsdb) get(now time.Time, key lsaKey) (ospf.LSA, bool) {
	e, ok := db.entries[key]
	if !ok {
		return ospf.LSA{}, false
	}
	return ospf.LSA{Header: e.header().Aged(int(db.held(now, e) / time.Second)), Body: []byte(e[sinceLen+ospf.HeaderLen:])}, true
}

func (db *lsdb) held(now time.Time, e lsaEntry) time.Duration { return now.Sub(db.epoch) - e.since() }

func (db *lsdb) keyOf(l frr.ScopedLSA) lsaKey {
	s := scope{l.VRF, l.Area}
	if db.version.Scope(l.Header) == ospf.ASScope {
		s.area = 0
	}
	at := slices.Index(db.scopes, s)
	if at < 0 {
		at, db.scopes = len(db.scopes), append(db.scopes, s)
	}
	return lsaKey{uint32(at), l.Key}
}

func (db *lsdb) install(now time.Time, l frr.ScopedLSA) {
	if db.version.Scope(l.Header) == ospf.LinkScope || !db.version.Distinct(l.Header) {
		return
	}
	key := db.keyOf(l)
	old, known := db.get(now, key)
	e, order := db.entries[key], l.Compare(old.Header)
	reused := old.Flushed() && !l.Flushed() && known && db.held(now, e) > reusableAfter
	switch {
	case !known || order > 0 || reused:
		if db.journaling && (!known || !l.SameContent(old)) && len(db.journal) < maxJournal {
			db.journal = append(db.journal, change{now.Sub(db.epoch), key, e})
		}
		db.put(now, key, l.LSA)
	case order == 0 && db.journaling && !old.Flushed():
		// It counts as recent for as long as it is retransmitted.
		db.entries[key] = newEntry(e.since()+db.held(now, e).Truncate(time.Second), old)
	}
}

// installOld takes an LSA that the network has had for long. It does not count as recent, nor as a change.
func (db *lsdb) installOld(now time.Time, l frr.ScopedLSA) {
	key := db.keyOf(l)
	if old, known := db.get(now, key); known && l.Compare(old.Header) <= 0 || db.version.Scope(l.Header) == ospf.LinkScope {
		return
	}
	if !l.Flushed() && l.Age&ospf.DoNotAge == 0 {
		now, l.Age = now.Add(-time.Duration(l.Age)*time.Second), 0
	}
	db.put(now, key, l.LSA)
}

func (db *lsdb) remove(key lsaKey) {
	db.room += db.entries[key].size()
	delete(db.entries, key)
	db.changed(key)
}

// forgetChanges drops those before a time from the journal.
func (db *lsdb) forgetChanges(before time.Time) {
	if at := slices.IndexFunc(db.journal, func(c change) bool { return c.at >= before.Sub(db.epoch) }); at < 0 {
		db.journal = nil
	} else if at > 0 {
		db.journal = db.journal[at:]
	}
}

// clone returns a copy for reading.
func (db *lsdb) clone() *lsdb {
	c := *db
	c.entries = maps.Clone(db.entries)
	return &c
}

func (db *lsdb) put(now time.Time, key lsaKey, l ospf.LSA) {
	e := newEntry(now.Sub(db.epoch), l)
	growth := e.size() - db.entries[key].size()
	if growth > db.room {
		db.refused = now
		return
	}
	db.entries[key], db.room, db.due = e, db.room-growth, min(db.due, e.due())
	db.changed(key)
}

// overflowed reports whether an LSA may be missing for lack of room.
func (db *lsdb) overflowed(now time.Time) bool {
	return !db.refused.IsZero() && now.Sub(db.refused) < incompleteFor
}

// sweep announces the LSAs that have aged out, and forgets those long flushed.
func (db *lsdb) sweep(now time.Time) {
	at := now.Sub(db.epoch)
	if at < db.due || now.Sub(db.swept) < sweepInterval {
		return
	}
	db.swept, db.due = now, math.MaxInt64
	for key, e := range db.entries {
		switch due := e.due(); {
		case at < due:
			db.due = min(db.due, due)
		case e.header().Flushed():
			delete(db.entries, key)
			db.room += e.size()
		default:
			l, _ := db.get(now, key)
			db.put(now, key, l)
		}
	}
}
