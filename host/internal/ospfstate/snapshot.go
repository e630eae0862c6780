package ospfstate

import (
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A Snapshot is OSPF as a run of ospfd left it.
type Snapshot struct {
	Interfaces []*hostv1.OspfFencedInterface

	run   uint64
	taken time.Time
	// Nothing changes lsdb any more. Neighbours may lack an entry from recentSince on.
	lsdb        *lsdb
	recentSince time.Duration
	census      census
}

// snapshot returns nil unless the LSDB is whole.
func (m *model) snapshot(now time.Time, db *lsdb) *Snapshot {
	if !m.keptReady(now) || m.loading() || len(m.census.unreadable) > 0 || m.lsdb.overflowed(now) {
		return nil
	}
	snapshot := &Snapshot{run: m.run, taken: now, lsdb: db, census: m.census}
	var retransmit time.Duration
	for _, s := range m.sortedSegments() {
		last, _ := m.lastSentOn(s)
		if last == nil || last.hello == nil || !s.linkUp {
			continue
		}
		i := &hostv1.OspfFencedInterface{
			Id: s.hostID(), Vrf: s.VRF, RouterId: uint32(s.routerID), Area: uint32(s.area), NetworkType: s.Type, Index: uint32(s.Index),
			RetransmitInterval: durationpb.New(s.Retransmit), Hello: last.hello, UnicastHellos: last.helloUnicast,
		}
		for _, n := range s.sortedNeighbors() {
			// One that is forming its adjacency is left out, and so starts again with the next ospfd.
			if n.listsUs && (n.State == neighborFull || n.State == neighborTwoWay) {
				i.Neighbors = append(i.Neighbors, &hostv1.OspfFencedNeighbor{
					RouterId: uint32(n.RouterID), Address: uint32(ospf.IDFromAddr(n.Address)), Adjacent: n.State == neighborFull,
					Options: uint32(n.Options), Hello: n.hello, HelloAge: durationpb.New(now.Sub(n.heard)),
				})
			}
		}
		if len(i.Neighbors) > 0 {
			snapshot.Interfaces, retransmit = append(snapshot.Interfaces, i), max(retransmit, s.Retransmit)
		}
	}
	// An LSA is retransmitted until it is acknowledged, so one that a running ospfd has long been silent on has been.
	snapshot.recentSince = m.lastAnswer.Add(-3 * retransmit).Sub(m.lsdb.epoch)
	return snapshot
}

// Batches yields the LSAs, in parts that fit a message.
func (s *Snapshot) Batches(yield func([]*hostv1.OspfStoredLsa) bool) {
	db := s.lsdb
	before := map[lsaKey]lsaEntry{}
	for _, c := range slices.Backward(db.journal) {
		before[c.key] = c.before
	}
	var batch []*hostv1.OspfStoredLsa
	size := 0
	add := func(key lsaKey, l ospf.LSA, stored *hostv1.OspfStoredLsa) bool {
		scope := db.scopes[key.scope]
		stored.Lsa = &hostv1.OspfLsa{Vrf: scope.vrf, Area: uint32(scope.area), Lsa: l.Bytes()}
		batch, size = append(batch, stored), size+len(stored.GetLsa().GetLsa())+len(stored.GetBefore())+32
		if size < batchBytes {
			return true
		}
		full := batch
		batch, size = nil, 0
		return yield(full)
	}
	for key, h := range s.census.opaque {
		if db.lacks(key, h) && !add(key, ospf.LSA{Header: h.Aged(int(s.taken.Sub(s.census.taken) / time.Second))}, &hostv1.OspfStoredLsa{}) {
			return
		}
	}
	for key, e := range db.entries {
		if h, listed := s.census.opaque[key]; listed && db.lacks(key, h) {
			continue
		}
		l, _ := db.get(s.taken, key)
		stored := &hostv1.OspfStoredLsa{Recent: e.since() >= s.recentSince || l.Flushed()}
		if old, changed := before[key]; changed {
			stored.Changed, stored.Before = true, old.bytes()
		}
		if !add(key, l, stored) {
			return
		}
	}
	yield(batch)
}
