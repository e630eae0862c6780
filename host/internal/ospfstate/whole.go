package ospfstate

import (
	"context"
	"hash/maphash"
	"maps"
	"slices"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/wire/ospf"
)

// This file makes the LSDB whole, for a stand-in. The wire shows an LSA only when it is
// flooded, so the agent compares ospfd's listing with what it has, and reads the rest.

const (
	// listShare limits the listing to one part in so many of ospfd's time.
	listShare = 10
	// readSlice is how long one poll goes on reading LSAs.
	readSlice = 200 * time.Millisecond
	// backlog is ample for ospfd to act on an LSA that the wire has shown.
	backlog = 10 * time.Second
)

// A census is the last comparison with ospfd's listing.
type census struct {
	// current is false if the wire may have missed an LSA since.
	current bool
	// unread has the LSAs that are yet to be read, and unreadable those that could not be.
	unread, unreadable map[lsaKey]ospf.Header
	// opaque has the headers of the missing opaque LSAs, whose bodies FRR does not show.
	opaque map[lsaKey]ospf.Header
	taken  time.Time
}

func (m *model) loading() bool { return !m.census.current || m.needDump || len(m.census.unread) > 0 }

// lacks reports whether the LSDB is without a listed instance, or a more recent one.
func (db *lsdb) lacks(key lsaKey, listed ospf.Header) bool {
	e, known := db.entries[key]
	if !known {
		return !listed.Flushed()
	}
	h := e.header()
	return h.Sequence < listed.Sequence || h.Sequence == listed.Sequence && h.Checksum != listed.Checksum
}

// compare takes one LSA of the listing.
func (m *model) compare(now time.Time, c *census, l frr.ScopedLSA) lsaKey {
	key := m.lsdb.keyOf(l)
	switch stored, _ := m.lsdb.get(now, key); {
	case !m.lsdb.lacks(key, l.Header):
		if l.Flushed() && stored.Sequence == l.Sequence && !stored.Flushed() {
			stored.Age = ospf.MaxAge
			m.installReported(now, frr.ScopedLSA{VRF: l.VRF, Area: l.Area, LSA: stored})
		}
	case l.Type >= ospf.TypeOpaqueLink:
		c.opaque[key] = l.Header
	default:
		c.unread[key] = l.Header
	}
	return key
}

// takeCensus compares the LSDB with ospfd's listing.
func (p *poller) takeCensus(ctx context.Context, vrfs []string) error {
	began := time.Now()
	c := census{current: true, taken: began, unread: map[lsaKey]ospf.Header{}, unreadable: map[lsaKey]ospf.Header{}, opaque: map[lsaKey]ospf.Header{}}
	// A hash of each key takes a quarter of the memory.
	var listed []uint64
	seed := maphash.MakeSeed()
	for _, vrf := range vrfs {
		err := p.daemon.ListLSAs(ctx, vrf, func(l frr.ScopedLSA) {
			p.mu.Lock()
			defer p.mu.Unlock()
			listed = append(listed, maphash.Comparable(seed, p.model.compare(began, &c, l)))
		})
		if err != nil {
			return err
		}
	}
	p.nextCensus = time.Now().Add(max(dumpPause, listShare*time.Since(began)))
	slices.Sort(listed)
	p.update(func(m *model) {
		for key, e := range m.lsdb.entries {
			if _, has := slices.BinarySearch(listed, maphash.Comparable(seed, key)); !has && !e.header().Flushed() && m.lsdb.held(began, e) > backlog {
				m.lsdb.remove(key) // The wire missed its flush, or ospfd refused it.
			}
		}
		m.census = c
	})
	return nil
}

// complete does the next part of the work, and reports whether any is left.
func (p *poller) complete(ctx context.Context, status frr.OSPFStatus) (more bool, _ error) {
	p.mu.Lock()
	m := p.model
	wanted := m.keptReady(time.Now()) && m.standIn == nil && !status.Restarting
	current := m.census.current
	maps.DeleteFunc(m.census.unreadable, func(key lsaKey, h ospf.Header) bool { return !m.lsdb.lacks(key, h) })
	p.mu.Unlock()
	if !wanted {
		return false, nil
	}
	if !current && time.Now().After(p.nextCensus) {
		if err := p.takeCensus(ctx, slices.Collect(maps.Keys(status.Instances))); err != nil {
			return false, err
		}
	}
	// Only this goroutine changes the census, so it may read that without the lock.
	began := time.Now()
	for key, listed := range m.census.unread {
		if time.Since(began) > readSlice {
			return true, nil
		}
		if err := p.read(ctx, key, listed); err != nil {
			return false, err
		}
	}
	if m.census.unread != nil {
		p.update(func(m *model) { m.census.unread = nil }) // A map keeps its largest size.
	}
	return false, nil
}

// read asks ospfd for one LSA of the census.
func (p *poller) read(ctx context.Context, key lsaKey, listed ospf.Header) error {
	p.mu.Lock()
	vrf := p.model.lsdb.scopes[key.scope].vrf
	p.mu.Unlock()
	lsas, err := p.daemon.RouteLSAs(ctx, vrf, key.Key)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	m := p.model
	for _, l := range lsas {
		m.lsdb.installOld(time.Now(), l)
	}
	delete(m.census.unread, key)
	if m.lsdb.lacks(key, listed) && !listed.Flushed() {
		m.census.unreadable[key] = listed
	}
	return nil
}
