package pe

import (
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/wire/mvpn"
)

// A scope says which of a flow's addresses an S-PMSI A-D route names. The more specific come first.
type scope uint8

const (
	exact     scope = iota // (S,G)
	anyGroup               // (S,*)
	anySource              // (*,G)
	anyFlow                // (*,*)
)

func (s scope) of(key mvpn.Flow) mvpn.Flow {
	if s == anySource || s == anyFlow {
		key.Source = netip.Addr{}
	}
	if s == anyGroup || s == anyFlow {
		key.Group = netip.Addr{}
	}
	return key
}

// scopesOf lists where a flow's match is looked for (RFC 6625 §3.2).
func scopesOf(key mvpn.Flow) []scope {
	switch {
	case key.IsShared():
		return []scope{anySource, anyFlow}
	case mvpn.IsSSM(key.Group):
		return []scope{exact, anyGroup, anyFlow}
	}
	return []scope{exact, anySource, anyFlow}
}

// A wildcard is (S,*), or (*,*) in one family.
type wildcard struct {
	afi    mvpn.AFI
	source netip.Addr
}

func (v *VRF) updateWildcard(w wildcard, c flowRoute, add bool) (done bool) {
	if add && !v.admits(v.wildcardLimit(c.from)) {
		return false
	}
	v.changeRemote(c.from, func(r *remote) {
		list := r.wildcards[w]
		done = toggle(&list, v.handleOf(c), add)
		if r.wildcards == nil {
			r.wildcards = map[wildcard][]routeHandle{}
		}
		r.wildcardCount += len(list) - len(r.wildcards[w])
		r.wildcards[w] = list
		if len(list) == 0 {
			delete(r.wildcards, w)
		}
	})
	if done {
		v.newWildcards[c.from] = true
	} else {
		v.excess.Routes--
	}
	return done
}

// markWildcardUsers marks the flows that may come from a PE whose wildcards have changed.
func (v *VRF) markWildcardUsers() {
	for _, r := range v.roots {
		for _, f := range r.flows {
			if v.newWildcards[r.upstream.Address] || f.hasAny(func(c flowRoute) bool { return c.kind == sourceActiveAD && v.newWildcards[c.from] }) {
				v.markDirty(f)
			}
		}
	}
	clear(v.newWildcards)
}

// A match is a PE's most specific S-PMSI A-D routes of one kind for a flow. There
// are several if it has several VRFs in the VPN.
type match struct {
	scope  scope
	routes []routeHandle
}

// match takes the later of two reflectors' routes.
func (v *VRF) match(f *flow, pe netip.Addr, kind routeKind) (m match) {
	r := v.remotes[pe]
	for _, m.scope = range scopesOf(f.key) {
		var list []routeHandle
		switch key := m.scope.of(f.key); {
		case key == f.key:
			list = f.routes
		case key.Group.IsValid():
			if shared := v.flows.Get(idOf(key)); shared != nil {
				list = shared.routes
			}
		case r != nil:
			list = r.wildcards[wildcard{mvpn.AFIOf(f.key.Group), key.Source}]
		}
		for _, handle := range slices.Backward(list) {
			c := handle.Value()
			if c.kind == kind && c.from == pe && !slices.ContainsFunc(m.routes, func(later routeHandle) bool { return later.Value().rd == c.rd }) {
				m.routes = append(m.routes, handle)
			}
		}
		if len(m.routes) > 0 {
			break
		}
	}
	return m
}

func (m match) isUsable() bool {
	return slices.ContainsFunc(m.routes, func(c routeHandle) bool { return c.Value().unusable == usable })
}

// becomeLeaf answers the S-PMSI A-D routes of a PE that match a flow (RFC 6514
// §12.3), and returns the slot on which the flow then arrives.
func (v *VRF) becomeLeaf(p *plan, f *flow, pe netip.Addr) (slot Slot, ok bool) {
	m := v.match(f, pe, spmsiAD)
	if tracking := v.match(f, pe, trackingAD); tracking.scope <= m.scope { // RFC 8534 §3
		for _, c := range tracking.routes {
			v.addLeaf(p, f, tracking.scope, c.Value(), 0)
		}
	}
	if m.isUsable() {
		slot, ok = v.useTunnel(p, PortID{PE: pe})
	}
	for _, c := range m.routes {
		if ok && c.Value().unusable == usable {
			v.addLeaf(p, f, m.scope, c.Value(), v.receiveVNI(slot))
		}
	}
	return slot, ok
}
