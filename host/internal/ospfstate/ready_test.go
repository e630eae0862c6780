package ospfstate

import (
	"slices"
	"testing"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/ospf"
)

// newReadyLink has a Full neighbour, and an agent that is ready to stand in.
func newReadyLink(t *testing.T) link {
	l := newLink(t)
	l.readyUntil, l.needDump, l.census.current, l.lsdb.epoch, l.lsdb.journaling = epoch.Add(time.Hour), false, true, epoch, true
	l.carry(them, theirs, "key", 1, ospf.PacketHello, hello(us))
	for _, s := range l.segments {
		s.linkUp, s.Retransmit = true, 5*time.Second
		s.neighbors[neighborID{them, theirs}].State = neighborFull
	}
	return l
}

// With Hellos every second and a dead interval of 4 s, ospfd is asked after 1.75 s, and hangs after 2.5 s unless it has answered.
func TestHang(t *testing.T) {
	for _, answers := range []bool{false, true} {
		l := newReadyLink(t)
		if ask, pause := l.judgeHellos(epoch.Add(time.Second)); ask || pause != 750*time.Millisecond {
			t.Errorf("in time: ask %t, pause %v", ask, pause)
		}
		if ask, _ := l.judgeHellos(epoch.Add(2 * time.Second)); !ask || l.hung {
			t.Errorf("late: ask %t, hung %t", ask, l.hung)
		}
		if answers {
			l.answered(epoch.Add(2 * time.Second))
		}
		if l.judgeHellos(epoch.Add(2600 * time.Millisecond)); l.hung == answers {
			t.Errorf("answers %t: hung %t", answers, l.hung)
		}
	}
}

func external(id ospf.ID, sequence ospf.Sequence, metric uint32) frr.ScopedLSA {
	h := ospf.Header{Key: ospf.Key{Type: ospf.TypeExternal, ID: id, AdvertisingRouter: them}, Sequence: sequence}
	return frr.ScopedLSA{VRF: "default", LSA: ospf.NewLSA(h, ospf.ExternalLSA{Metric: metric}.Body())}
}

// A snapshot says which LSAs a neighbour may lack, and which the routes may not show.
func TestSnapshot(t *testing.T) {
	const quiet, retransmitted, refreshed, changed, added = 1, 2, 3, 4, 5
	l, crash := newReadyLink(t), epoch.Add(time.Minute)
	for id := range ospf.ID(4) {
		l.lsdb.install(epoch, external(id+1, 1, 10))
	}
	for _, lsa := range []frr.ScopedLSA{external(retransmitted, 1, 10), external(refreshed, 2, 10), external(changed, 2, 20), external(changed, 3, 30), external(added, 1, 10)} {
		l.lsdb.install(crash.Add(-time.Second), lsa)
	}
	l.answered(crash)
	got := slices.Concat(slices.Collect(l.snapshot(crash, l.lsdb).Batches)...)
	want := map[ospf.ID]*hostv1.OspfStoredLsa{
		quiet: {}, retransmitted: {Recent: true}, refreshed: {Recent: true}, added: {Recent: true, Changed: true},
		changed: {Recent: true, Changed: true, Before: external(changed, 1, 10).Bytes()},
	}
	for _, stored := range got {
		h, _ := ospf.ParseHeader(stored.GetLsa().GetLsa())
		if w := want[h.ID]; stored.GetRecent() != w.GetRecent() || stored.GetChanged() != w.GetChanged() || !slices.Equal(stored.GetBefore(), w.GetBefore()) {
			t.Errorf("%s: %v", h.Key, stored)
		}
	}
	if l.needDump = true; len(got) != len(want) || l.snapshot(crash, l.lsdb) != nil {
		t.Errorf("%d LSAs; or a snapshot of an LSDB that may not be whole", len(got))
	}
}
