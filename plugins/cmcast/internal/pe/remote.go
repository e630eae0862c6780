package pe

import (
	"bytes"
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A remote is another PE, of which some route is known.
type remote struct {
	// memberships are its I-PMSI A-D routes.
	memberships []membership
	// wildcards are its S-PMSI A-D routes that name no group.
	wildcards     map[wildcard][]routeHandle
	wildcardCount int
	// unusable counts its routes by the tunnel that we cannot use.
	unusable map[Tunnel]int
	// leaves counts its Leaf A-D routes by the destination that they name, if there
	// is no Replicator. Its own tunnel sends to one destination only, the lowest.
	leaves map[Destination]int
	to     Destination
}

// A remoteVRF is what a C-multicast route needs to know of its upstream (RFC 6514 §11.1.3).
type remoteVRF struct {
	// pe and target come from the VRF Route Import community, and are zero without one.
	pe     netip.Addr
	target mvpn.Community
	rd     mvpn.RD
	as     uint32
}

func (v *VRF) remoteVRF(rd mvpn.RD, a *bgp.Attrs) remoteVRF {
	r := remoteVRF{rd: rd, as: v.config.AS}
	for _, c := range a.Communities {
		if pe, id, ok := c.RouteImport(); ok {
			r.pe, r.target = pe, mvpn.AddressTarget(pe, id)
		} else if as, ok := c.SourceAS(); ok {
			r.as = as
		}
	}
	return r
}

// compare puts first the one to prefer: the highest PE (RFC 6513 §5.1.3), then the lowest RD.
func (r remoteVRF) compare(o remoteVRF) int {
	return cmp.Or(o.pe.Compare(r.pe), bytes.Compare(r.rd[:], o.rd[:]), cmp.Compare(r.target, o.target), cmp.Compare(r.as, o.as))
}

type membership struct {
	remoteVRF
	afi      mvpn.AFI
	unusable Tunnel
}

// changeRemote calls change with a PE's state, which lasts while it holds anything.
func (v *VRF) changeRemote(pe netip.Addr, change func(*remote)) {
	r := v.remotes[pe]
	if r == nil {
		r = &remote{}
		v.remotes[pe] = r
	}
	change(r)
	if len(r.memberships)+r.wildcardCount+len(r.unusable)+len(r.leaves) == 0 {
		delete(v.remotes, pe)
	}
}

// count adds an item to a multiset, which may be nil, or removes it once.
func count[T comparable](set *map[T]int, item T, add bool) {
	switch {
	case add && *set == nil:
		*set = map[T]int{item: 1}
	case add:
		(*set)[item]++
	case (*set)[item] > 1:
		(*set)[item]--
	default:
		delete(*set, item)
	}
}

func (v *VRF) discover(afi mvpn.AFI, route mvpn.Route, a *bgp.Attrs, add bool) {
	if add && !v.admits(v.membershipLimit(route.Originator)) {
		return
	}
	m := membership{remoteVRF: v.remoteVRF(route.RD, a), afi: afi, unusable: v.unusableTunnel(route.Type, a)}
	v.changeRemote(route.Originator, func(r *remote) {
		if !toggle(&r.memberships, m, add) {
			v.excess.Routes--
			return
		}
		slices.SortFunc(r.memberships, func(a, b membership) int { return cmp.Or(a.compare(b.remoteVRF), cmp.Compare(a.unusable, b.unusable)) })
		r.countUnusable(m.unusable, add)
		v.topologyChanged = true
	})
}

// membership returns the PE's first membership for a family.
func (v *VRF) membership(pe netip.Addr, afi mvpn.AFI) (membership, bool) {
	if r := v.remotes[pe]; r != nil {
		for _, m := range r.memberships {
			if m.afi == afi {
				return m, true
			}
		}
	}
	return membership{}, false
}

// Members returns the other PEs that have an I-PMSI A-D route, in order.
func (v *VRF) Members() []netip.Addr {
	return slices.DeleteFunc(slices.SortedFunc(maps.Keys(v.remotes), netip.Addr.Compare), func(pe netip.Addr) bool { return len(v.remotes[pe].memberships) == 0 })
}
