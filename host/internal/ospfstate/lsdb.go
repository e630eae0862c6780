package ospfstate

import (
	"time"
	"unique"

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
)

type lsaKey struct {
	vrf  unique.Handle[string]
	area ospf.ID
	ospf.Key
}

// An lsaEntry is small, since there may be one for each route.
type lsaEntry struct {
	raw   string
	since time.Duration // from the lsdb's epoch
}

func (e lsaEntry) size() int {
	if e.raw == "" {
		return 0
	}
	return entryBytes + len(e.raw)
}

// An lsdb holds the most recent instance of each LSA but the link-local ones,
// whichever source it came from.
type lsdb struct {
	entries      map[lsaKey]lsaEntry
	epoch, swept time.Time
	changed      func(lsaKey)
	// room is in bytes. refused is when an LSA last found none.
	room    int
	refused time.Time
}

func newLSDB(changed func(lsaKey)) *lsdb {
	return &lsdb{entries: map[lsaKey]lsaEntry{}, epoch: time.Now(), changed: changed, room: maxLSDBBytes}
}

// get returns an LSA with its present age.
func (db *lsdb) get(now time.Time, key lsaKey) (ospf.LSA, bool) {
	e, ok := db.entries[key]
	if !ok {
		return ospf.LSA{}, false
	}
	raw := []byte(e.raw)
	h, _ := ospf.ParseHeader(raw) // install encoded it.
	return ospf.LSA{Header: h.Aged(int(db.held(now, e) / time.Second)), Body: raw[ospf.HeaderLen:]}, true
}

func (db *lsdb) held(now time.Time, e lsaEntry) time.Duration { return now.Sub(db.epoch) - e.since }

func (db *lsdb) install(now time.Time, l frr.ScopedLSA) {
	if l.Type == ospf.TypeOpaqueLink {
		return
	}
	key := lsaKey{vrf: unique.Make(l.VRF), area: l.Area, Key: l.Key}
	if l.Type.ASScope() {
		key.area = 0
	}
	if old, ok := db.get(now, key); ok && l.Compare(old.Header) <= 0 {
		reused := old.Flushed() && !l.Flushed() && db.held(now, db.entries[key]) > reusableAfter
		if !reused {
			return
		}
	}
	db.put(now, key, l.LSA)
}

func (db *lsdb) put(now time.Time, key lsaKey, l ospf.LSA) {
	e := lsaEntry{raw: string(l.Bytes()), since: now.Sub(db.epoch)}
	growth := e.size() - db.entries[key].size()
	if growth > db.room {
		db.refused = now
		return
	}
	db.entries[key], db.room = e, db.room-growth
	db.changed(key)
}

// overflowed reports whether an LSA may be missing for lack of room.
func (db *lsdb) overflowed(now time.Time) bool {
	return !db.refused.IsZero() && now.Sub(db.refused) < incompleteFor
}

// sweep announces the LSAs that have aged out, and forgets those long flushed.
func (db *lsdb) sweep(now time.Time) {
	if now.Sub(db.swept) < sweepInterval {
		return
	}
	db.swept = now
	for key, e := range db.entries {
		h, _ := ospf.ParseHeader([]byte(e.raw[:ospf.HeaderLen]))
		switch held := db.held(now, e); {
		case h.Flushed() && held > flushedFor:
			delete(db.entries, key)
			db.room += e.size()
		case !h.Flushed() && h.Aged(int(held/time.Second)).Flushed():
			l, _ := db.get(now, key)
			db.put(now, key, l)
		}
	}
}
