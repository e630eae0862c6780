package ce

import (
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/dense"
	"github.com/pillion-net/pillion/wire/mvpn"
	"github.com/pillion-net/pillion/wire/pim"
)

// upstream holds what the daemon has joined through the PE, each until its
// holdtime ends. It is the downstream state of RFC 7761 §4.5 on a link with
// one neighbour, where a prune acts at once.
type upstream struct {
	family bgp.Family
	// attrs names the PE, in joins and prunes alike (draft §3.1, §4).
	attrs   *bgp.Attrs
	sources dense.Map[mvpn.Flow, time.Time]
	shared  map[netip.Addr]*sharedJoin
	// nextExpiry is no later than any expiry, or zero.
	nextExpiry time.Time
	routes     []bgp.Route

	// limit bounds the joins and prunes together. The daemon repeats those that
	// were refused, unless it has given them up by fullUntil.
	limit, prunes int
	fullUntil     time.Time
}

// A sharedJoin holds its prunes, so they cannot outlive it (draft §4).
type sharedJoin struct {
	rp     netip.Addr
	until  time.Time
	prunes map[netip.Addr]time.Time
}

func newUpstream(c Config) upstream {
	return upstream{
		family: c.Family, attrs: &bgp.Attrs{Communities: []mvpn.Community{mvpn.AddressTarget(c.PE, 0)}},
		shared: map[netip.Addr]*sharedJoin{},
	}
}

func (u *upstream) emit(kind mvpn.CType, source, group netip.Addr, attrs *bgp.Attrs) {
	key := bgp.Key{Family: u.family, NLRI: mvpn.CRoute{Type: kind, Source: source, Group: group}.NLRI()}
	u.routes = append(u.routes, bgp.Route{Key: key, Attrs: attrs})
}

func (u *upstream) take() []bgp.Route {
	routes := u.routes
	u.routes = nil
	return routes
}

func (u *upstream) size() int { return u.sources.Len() + len(u.shared) + u.prunes }

// admits reports whether there is room for one more join or prune.
func (u *upstream) admits(until time.Time) bool {
	room := u.size() < u.limit
	if !room {
		u.fullUntil = until
	}
	return room
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func (u *upstream) joinPrune(now time.Time, m *pim.JoinPrune) {
	until := expiry(now, m.Holdtime)
	u.expireBy(until)
	for _, g := range m.Groups {
		if !mvpn.IsRouted(g.Address) {
			continue
		}
		// RFC 7761 §4.5.3: a Join(*,G) ends the prunes that its message leaves out.
		var listed map[netip.Addr]bool
		for _, e := range g.Joins {
			if e.Tree == pim.SharedTree {
				listed = map[netip.Addr]bool{}
			}
			u.join(g.Address, e, until)
		}
		for _, e := range g.Prunes {
			if e.Tree == pim.SourceOnShared && listed != nil {
				listed[e.Address] = true
			}
			u.prune(g.Address, e, until)
		}
		if s := u.shared[g.Address]; s != nil && listed != nil {
			for source := range s.prunes {
				if !listed[source] {
					u.unprune(g.Address, source)
				}
			}
		}
	}
}

func (u *upstream) join(group netip.Addr, e pim.Entry, until time.Time) {
	switch e.Tree {
	case pim.SourceTree:
		flow := mvpn.Flow{Source: e.Address, Group: group}
		old := u.sources.Get(flow)
		known := !old.IsZero()
		if !known && !u.admits(until) {
			return
		}
		u.sources.Set(flow, later(old, until))
		if !known {
			u.emit(mvpn.SourceJoin, e.Address, group, u.attrs)
		}
	case pim.SharedTree:
		if s := u.shared[group]; s != nil && s.rp != e.Address {
			u.leaveShared(group)
		}
		if u.shared[group] == nil {
			if !u.admits(until) {
				return
			}
			u.shared[group] = &sharedJoin{rp: e.Address}
			u.emit(mvpn.SharedJoin, e.Address, group, u.attrs)
		}
		u.shared[group].until = later(u.shared[group].until, until)
	case pim.SourceOnShared:
		u.unprune(group, e.Address)
	}
}

// prune withdraws even a join that it does not know: the PE may have it from
// before a restart.
func (u *upstream) prune(group netip.Addr, e pim.Entry, until time.Time) {
	s := u.shared[group]
	switch {
	case e.Tree == pim.SourceTree:
		u.leaveSource(mvpn.Flow{Source: e.Address, Group: group})
	case e.Tree == pim.SharedTree && s == nil:
		u.emit(mvpn.SharedJoin, e.Address, group, nil)
	case e.Tree == pim.SharedTree:
		u.leaveShared(group)
	case s != nil:
		if s.prunes == nil {
			s.prunes = map[netip.Addr]time.Time{}
		}
		old, known := s.prunes[e.Address]
		if !known && !u.admits(until) {
			return
		}
		s.prunes[e.Address] = later(old, until)
		if !known {
			u.prunes++
			u.emit(mvpn.SourcePrune, e.Address, group, u.attrs)
		}
	}
}

func (u *upstream) leaveSource(flow mvpn.Flow) {
	u.sources.Delete(flow)
	u.emit(mvpn.SourceJoin, flow.Source, flow.Group, nil)
}

func (u *upstream) leaveShared(group netip.Addr) {
	s := u.shared[group]
	u.emit(mvpn.SharedJoin, s.rp, group, nil)
	for source := range s.prunes {
		u.unprune(group, source)
	}
	delete(u.shared, group)
}

func (u *upstream) unprune(group, source netip.Addr) {
	if s := u.shared[group]; s != nil && !s.prunes[source].IsZero() {
		u.prunes--
		delete(s.prunes, source)
	}
	u.emit(mvpn.SourcePrune, source, group, nil)
}

func (u *upstream) expireBy(t time.Time) {
	if u.nextExpiry.IsZero() || t.Before(u.nextExpiry) {
		u.nextExpiry = t
	}
}

func (u *upstream) expire(now time.Time) {
	if u.nextExpiry.IsZero() || now.Before(u.nextExpiry) {
		return
	}
	u.nextExpiry = time.Time{}
	earliest := now.Add(time.Second) // So that many joins are not walked many times a second.
	u.drop(func(until time.Time) bool {
		if now.Before(until) {
			u.expireBy(later(until, earliest))
		}
		return !now.Before(until)
	})
}

func (u *upstream) clear() { u.drop(func(time.Time) bool { return true }) }

func (u *upstream) drop(over func(until time.Time) bool) {
	for flow, until := range u.sources.All {
		if over(until) {
			u.leaveSource(flow)
		}
	}
	for group, s := range u.shared {
		for source, until := range s.prunes {
			if over(until) {
				u.unprune(group, source)
			}
		}
		if over(s.until) {
			u.leaveShared(group)
		}
	}
}
