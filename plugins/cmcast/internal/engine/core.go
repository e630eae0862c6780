package engine

import (
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// An importerIndex finds the VRFs that a core peer's route may be for, so that a PE
// with a thousand does not ask each.
type importerIndex struct {
	byTarget map[mvpn.Community]*peVRF
	// byRD is for Leaf A-D routes, whose route target all VRFs share.
	byRD map[mvpn.RD]*peVRF
}

func newImporterIndex(vrfs map[string]*peVRF) importerIndex {
	x := importerIndex{map[mvpn.Community]*peVRF{}, map[mvpn.RD]*peVRF{}}
	for _, p := range vrfs {
		x.byRD[p.config.RD], x.byTarget[p.config.ImportTarget()] = p, p
		for _, target := range p.config.Import {
			x.byTarget[target] = p
		}
	}
	return x
}

// find appends the VRFs to list, each once.
func (x importerIndex) find(list []*peVRF, c bgp.Change) []*peVRF {
	add := func(p *peVRF) {
		if p != nil && !slices.Contains(list, p) {
			list = append(list, p)
		}
	}
	if c.Family.IsCore() && mvpn.Type(c.NLRI[0]) == mvpn.Leaf {
		route, _ := mvpn.ParseRoute(c.Family.AFI, c.NLRI)
		add(x.byRD[route.RD])
		return list
	}
	for _, attrs := range []*bgp.Attrs{c.Old, c.New} {
		if attrs != nil {
			for _, community := range attrs.Communities {
				add(x.byTarget[community])
			}
		}
	}
	return list
}

// reconcileMemberships asks the core for the route targets that the VRFs import (RFC
// 4684). A reflector asks for all. It comes before any session, whose first
// End-of-RIB says that the list is whole.
func (e *Engine) reconcileMemberships() {
	wanted := map[bgp.Key]bool{}
	if e.config.Role == config.Reflector {
		wanted[bgp.AllTargets] = true
	}
	for _, p := range e.vrfs {
		for _, target := range p.config.Targets() {
			wanted[bgp.Membership(e.config.AS, target)] = true
		}
	}
	var routes []bgp.Route
	attrs := &bgp.Attrs{NoExport: true} // RFC 6514 §12.1
	for k := range wanted {
		routes = append(routes, bgp.Route{Key: k, Attrs: attrs})
	}
	for k := range e.memberships {
		if !wanted[k] {
			routes = append(routes, bgp.Route{Key: k})
		}
	}
	e.memberships = wanted
	e.core.Apply(routes)
}

// advertise gives the core the routes of some VRFs in one step. One VRF may take over
// a route of another, so where there are several, what each ends by withdrawing goes first.
func (e *Engine) advertise(byVRF [][]bgp.Route) {
	if len(byVRF) == 1 {
		e.core.Apply(byVRF[0])
		return
	}
	var withdrawn, announced []bgp.Route
	for _, routes := range byVRF {
		for _, r := range latest(routes, func(r bgp.Route) bgp.Key { return r.Key }) {
			if r.Attrs == nil {
				withdrawn = append(withdrawn, r)
			} else {
				announced = append(announced, r)
			}
		}
	}
	e.core.Apply(append(withdrawn, announced...))
}

// latest keeps the last item with each key, in place.
func latest[T any, K comparable](list []T, key func(T) K) []T {
	at, kept := map[K]int{}, list[:0]
	for _, item := range list {
		if i, ok := at[key(item)]; ok {
			kept[i] = item
		} else {
			at[key(item)], kept = len(kept), append(kept, item)
		}
	}
	return kept
}
