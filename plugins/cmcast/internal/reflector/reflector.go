// Package reflector is the Loc-RIB of a route reflector (RFC 4456), as a pure
// state machine. The peers' MCAST-VPN routes go in, and the best one for each
// NLRI comes out. The bgp.RIBOut decides which peers are sent it.
//
// Only the engine's goroutine calls this package, and nothing in it blocks.
package reflector

import (
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
)

// A RIB holds every peer's route for each NLRI.
type RIB map[bgp.Key][]*bgp.Attrs

// Update takes changes of one peer's routes, and returns the best route for each
// NLRI that they touch. Every PE's join of a flow has the same NLRI, so the
// upstream PE gets only one (RFC 6514 §11.4).
func (rib RIB) Update(changes []bgp.Change) []bgp.Route {
	best := make([]bgp.Route, 0, len(changes))
	for _, c := range changes {
		if !c.Family.IsCore() {
			continue
		}
		routes := rib[c.Key]
		if c.Old != nil {
			routes = slices.DeleteFunc(routes, func(a *bgp.Attrs) bool { return a.Path.From == c.Old.Path.From })
		}
		if c.New != nil {
			routes = append(routes, c.New)
		}
		r := bgp.Route{Key: c.Key}
		if len(routes) == 0 {
			delete(rib, c.Key)
		} else {
			rib[c.Key], r.Attrs = routes, bgp.Best(routes)
		}
		best = append(best, r)
	}
	return best
}
