package nonstop

import (
	"cmp"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// firstRetransmit is above MinLSArrival and most routers' delay of an acknowledgment. A duplicate is acknowledged at once.
	firstRetransmit = 1500 * time.Millisecond
	// window is how many bytes are sent before the receiver must show that it has read them, or windowWait has passed.
	window, windowWait = 32 << 10, time.Second
	// One part in unackedShare of a large LSDB may await acknowledgment, which is mostly delayed by a second.
	leastUnacked, unackedShare = 4096, 8
)

// A flooding gets the LSAs of the log to one receiver, reliably (RFC 2328 §13.3, §13.6).
type flooding struct {
	// next is its position in the log.
	next    int
	unacked map[key]sentLSA
	// due is no later than the next retransmission.
	due time.Time
	// unread counts the bytes of the window, the last of which was in the LSA last, at the time sent.
	unread int
	last   key
	sent   time.Time
}

// A sentLSA keeps its own instance, as a newer one in the lsdb may not be the machine's to flood.
type sentLSA struct {
	entry
	// due is from the lsdb's epoch.
	due time.Duration
}

func newFlooding(from int) flooding { return flooding{next: from, unacked: map[key]sentLSA{}} }

// sentAll reports whether each LSA has been sent once, and drained whether each has been acknowledged too.
func (f *flooding) sentAll(db *lsdb) bool { return f.next == len(db.log) }
func (f *flooding) drained(db *lsdb) bool { return f.sentAll(db) && len(f.unacked) == 0 }

// acknowledge takes the news that the receiver has an instance.
func (f *flooding) acknowledge(now time.Time, db *lsdb, k key, h ospf.Header) {
	if sent, awaited := f.unacked[k]; awaited && h.Compare(db.aged(now, sent.entry).Header) >= 0 {
		delete(f.unacked, k)
		if k == f.last {
			f.unread = 0
		}
	}
}

// take returns the LSAs that are due, of those that wanted accepts.
func (f *flooding) take(now time.Time, db *lsdb, retransmit time.Duration, wanted func(key, entry) bool) (lsas []ospf.LSA) {
	if now.Sub(f.sent) >= windowWait {
		f.unread = 0
	}
	send := func(k key, e entry, again time.Duration) {
		l := db.aged(now, e)
		l.Header = l.Aged(1) // InfTransDelay
		lsas, f.unacked[k] = append(lsas, l), sentLSA{e, now.Add(again).Sub(db.epoch)}
		f.unread, f.last, f.sent = f.unread+int(l.Length), k, now
		if f.due.After(now.Add(again)) {
			f.due = now.Add(again)
		}
	}
	for ; f.next < len(db.log) && f.unread < window && len(f.unacked) < max(leastUnacked, len(db.entries)/unackedShare); f.next++ {
		k := db.log[f.next]
		if e := db.entries[k]; int(e.logged) == f.next && wanted(k, e) {
			send(k, e, firstRetransmit)
		}
	}
	if f.unread >= window || now.Before(f.due) {
		return lsas
	}
	var overdue []key
	f.due = now.Add(retransmit)
	for k, sent := range f.unacked {
		if due := db.epoch.Add(sent.due); !due.After(now) {
			overdue = append(overdue, k)
		} else if due.Before(f.due) {
			f.due = due
		}
	}
	slices.SortFunc(overdue, func(a, b key) int { return cmp.Compare(f.unacked[a].logged, f.unacked[b].logged) })
	for _, k := range overdue {
		if f.unread >= window {
			f.due = now
			break
		}
		send(k, f.unacked[k].entry, retransmit)
	}
	return lsas
}

// updates packs LSAs into the bodies of Updates of up to room bytes. A longer LSA has one to itself.
func updates(lsas []ospf.LSA, room int) (bodies [][]byte) {
	for len(lsas) > 0 {
		n, size := 1, 4+int(lsas[0].Length)
		for ; n < len(lsas) && size+int(lsas[n].Length) <= room; n++ {
			size += int(lsas[n].Length)
		}
		bodies, lsas = append(bodies, ospf.UpdateBody(lsas[:n]...)), lsas[n:]
	}
	return bodies
}
