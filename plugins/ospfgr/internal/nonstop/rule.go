package nonstop

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/spf"
	"github.com/pillion-net/pillion/wire/ospf"
)

// This file decides whether the frozen FIB may go on forwarding. It may while a running daemon would send each
// packet the way that the FIB does, or the FIB sends it to no OSPF router at all. After each change of an LSA's content:
//
//  1. Each next hop of each retained route must still be one of a shortest path.
//  2. The FIB forwards a new network's packets by some shorter prefix, its cover. Those of
//     the cover's next hops that are on OSPF's links must be among the new network's.

// judgeEvery limits how often the routes are calculated, and so does judgeEachLSA for each LSA.
const judgeEvery, judgeEachLSA = Tick, 2 * time.Microsecond

type rule struct {
	instances []*instance
	// before has what the retained routes show of the LSAs that had just changed, or nil for a new one. It is dropped after Loading.
	before map[key]*entry
	// due is set after a change, and topologyChanged after one of an LSA that is not external.
	due, topologyChanged bool
	notBefore            time.Time
	// covers has the FIB's next hops for each new network. unasked has those whose cover the owner is yet to be asked for.
	covers  map[Network]*[]Gateway
	unasked []Network
}

// An instance is OSPF in one VRF.
type instance struct {
	vrf   string
	self  ospf.ID
	links []*link
	// retained has the routes of the last daemon: by RFC 2328, and on a border router by RFC 1583 too, as the daemon may use either.
	retained []spf.Table
}

func newRule(links []*link) rule {
	r := rule{before: map[key]*entry{}, covers: map[Network]*[]Gateway{}}
	for _, l := range links {
		at := slices.IndexFunc(r.instances, func(i *instance) bool { return i.vrf == l.VRF })
		if at < 0 {
			at, r.instances = len(r.instances), append(r.instances, &instance{vrf: l.VRF, self: l.RouterID})
		}
		r.instances[at].links = append(r.instances[at].links, l)
	}
	return r
}

func (r *rule) selfIn(db *lsdb, s scope) ospf.ID {
	return r.instances[slices.IndexFunc(r.instances, func(i *instance) bool { return i.vrf == db.scopes[s].VRF })].self
}

func (r *rule) begin(now time.Time, db *lsdb) {
	for _, i := range r.instances {
		lsas := i.lsdb(now, db, r.before)
		i.retained = []spf.Table{spf.Calculate(i.self, lsas, false)}
		if i.retained[0].Border {
			i.retained = append(i.retained, spf.Calculate(i.self, lsas, true))
		}
	}
	for k := range maps.Keys(r.before) {
		r.changed(k.Key)
	}
	r.before = nil
}

// lsdb returns the instance's LSAs, with some replaced by others or by none.
func (i *instance) lsdb(now time.Time, db *lsdb, replaced map[key]*entry) spf.LSDB {
	return func(yield func(ospf.ID, ospf.LSA) bool) {
		for k, e := range db.entries {
			other, has := replaced[k]
			if has && other == nil || db.scopes[k.scope].VRF != i.vrf {
				continue
			} else if has {
				e = *other
			}
			if l := db.aged(now, e); !l.Flushed() && !yield(db.scopes[k.scope].Area, l) {
				return
			}
		}
	}
}

func (r *rule) changed(k ospf.Key) {
	if !isOpaque(k.Type) {
		r.due, r.topologyChanged = true, r.topologyChanged || !isExternal(k.Type)
	}
}

// Unknown returns the new networks for which the owner is to call SetCover. It returns each once.
func (m *Machine) Unknown() []Network {
	unasked := m.rule.unasked
	m.rule.unasked = nil
	return unasked
}

// SetCover gives the next hops by which the kernel forwards a network's packets, but for any more specific route's.
func (m *Machine) SetCover(n Network, gateways []Gateway) {
	m.rule.covers[n] = &gateways
	m.rule.due = m.rule.due || len(gateways) > 0
}

func (m *Machine) stepRule() {
	r := &m.rule
	r.due = m.db.expired(m.now) || r.due
	if !r.due || m.now.Before(r.notBefore) {
		return
	}
	r.due, r.notBefore = false, m.now.Add(max(judgeEvery, time.Duration(len(m.db.entries))*judgeEachLSA))
	for _, i := range r.instances {
		for at, retained := range i.retained {
			if why := r.judge(i, retained, spf.Calculate(i.self, i.lsdb(m.now, m.db, nil), at > 0)); why != "" {
				m.Stop(why)
				return
			}
		}
	}
}

// judge returns why the retained routes may not go on forwarding, or "".
func (r *rule) judge(i *instance, retained, now spf.Table) string {
	if r.topologyChanged && (retained.Transit || now.Transit) {
		return "the topology changed, and an area of this router's carries a virtual link"
	}
	for old, current := range retained.Pairs(now) {
		switch {
		case current.Hops == nil:
			return fmt.Sprintf("the route to %s was withdrawn", old.Prefix())
		case old.Hops != nil && !current.Hops.Includes(old.Hops):
			return fmt.Sprintf("the route to %s has another next hop", old.Prefix())
		case old.Hops == nil:
			network := Network{i.vrf, current.Prefix()}
			cover, asked := r.covers[network]
			if !asked {
				r.covers[network], r.unasked = nil, append(r.unasked, network)
			}
			if cover != nil && slices.ContainsFunc(*cover, func(g Gateway) bool { return i.misleads(g, *current.Hops) }) {
				return fmt.Sprintf("%s is new, and a shorter prefix sends its packets to another router", network.Prefix)
			}
		}
	}
	return ""
}

// misleads reports whether a gateway is on one of OSPF's links, and is none of some next hops.
func (i *instance) misleads(g Gateway, hops spf.Hops) bool {
	onOSPFLink := false
	for _, l := range i.links {
		if l.ID.Name != g.Link {
			continue
		}
		onOSPFLink = true
		if slices.ContainsFunc(hops, func(h spf.Hop) bool { return l.leadsTo(h, g.Address) }) {
			return false
		}
	}
	return onOSPFLink && g.Address.IsValid()
}

func (l *link) leadsTo(h spf.Hop, gateway netip.Addr) bool {
	if h.Forwarding != 0 {
		return h.Forwarding.Addr() == gateway
	}
	n := l.neighborAt(gateway)
	// The Link Data of an unnumbered interface is its index (RFC 2328 §12.4.1.1).
	return n != nil && n.RouterID == h.Router && (h.Link.Addr() == l.ID.Address || h.Link == ospf.ID(l.Index))
}
