// Package helper is the helper neighbour of RFC 3623 section 3, as a pure state
// machine. The host's daemon holds the adjacency; this machine reaches its own
// verdict for each neighbour on each segment, and says whose help must end.
// The engine calls it from one goroutine. It does no I/O and never blocks.
//
// The daemon has the whole LSDB and every packet, and the machine may have begun
// to listen at any time. So the daemon's verdict stands, but for what it cannot
// be told or overlooks: see neighbor.objection.
package helper

import (
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// A Policy says whom to help (RFC 3623 §3.1(4), §B.2).
type Policy struct {
	// Reasons are those to help with. With none, nobody is helped.
	Reasons []ospf.RestartReason
	Never   []ospf.ID
	// Longest bounds the help with one restart, however many grace-LSAs it has.
	Longest time.Duration
	Strict  bool
}

func (p Policy) refusal(id ospf.ID, reason ospf.RestartReason) Reason {
	switch {
	case len(p.Reasons) == 0:
		return Disabled
	case slices.Contains(p.Never, id):
		return RouterNotAllowed
	case !slices.Contains(p.Reasons, reason):
		return ReasonNotAllowed
	}
	return ""
}

// HostOptions are the daemon's own helper options.
type HostOptions struct {
	// Everyone is helped, or else only Routers.
	Everyone            bool
	Routers             []ospf.ID
	PlannedOnly, Strict bool
	Longest             time.Duration
}

// Options comes as close to the policy as the daemon's options go, so that it
// is safe with the plugin dead, and leaves out some more routers. The daemon
// cannot name routers not to help, so it is given all the other neighbours.
func (p Policy) Options(r *router.Router, except ...ospf.ID) HostOptions {
	o := HostOptions{Strict: p.Strict, Longest: p.Longest}
	if len(p.Reasons) == 0 {
		return o
	}
	o.PlannedOnly = !slices.ContainsFunc(p.Reasons, func(r ospf.RestartReason) bool { return !r.Planned() })
	except = slices.Concat(except, p.Never)
	if len(except) == 0 {
		o.Everyone = true
		return o
	}
	for _, n := range r.Neighbors(router.AnyState) {
		if !slices.Contains(except, n.ID.RouterID) {
			o.Routers = append(o.Routers, n.ID.RouterID)
		}
	}
	slices.Sort(o.Routers)
	o.Routers = slices.Compact(o.Routers)
	return o
}
