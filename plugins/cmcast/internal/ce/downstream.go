package ce

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/dense"
	"github.com/pillion-net/pillion/wire/mvpn"
	"github.com/pillion-net/pillion/wire/pim"
)

// The daemon's socket drops what does not fit, so it is told of at most
// windowFlows flows in each window: 10,000 a second.
const (
	window      = 50 * time.Millisecond
	windowFlows = 500
)

// maxRPs bounds the Shared Tree Joins that are kept for one group.
const maxRPs = 8

// downstream holds what the PE has joined through this router, and what the
// daemon has yet to be told of it.
type downstream struct {
	sources dense.Map[mvpn.Flow, bool]
	shared  map[netip.Addr]*sharedRoutes

	// dirty holds the flows that changed. They move to changed when that is empty,
	// and go before those in refresh.
	dirty       dense.Map[mvpn.Flow, bool]
	changed     []mvpn.Flow
	refresh     []mvpn.Flow
	nextRefresh time.Time
	interval    time.Duration

	windowEnd time.Time
	budget    int
}

// sharedRoutes are a group's Shared Tree Joins and Source Prunes. Prunes wait
// here for a join (draft §4).
type sharedRoutes struct {
	// rps has more than one only while the PE changes its RP.
	rps    []netip.Addr
	prunes map[netip.Addr]bool
	// sentRP is the RP of the join that the daemon has.
	sentRP netip.Addr
}

func newDownstream() downstream {
	return downstream{shared: map[netip.Addr]*sharedRoutes{}}
}

func keysOf(m *dense.Map[mvpn.Flow, bool]) []mvpn.Flow {
	flows := make([]mvpn.Flow, 0, m.Len())
	for flow := range m.All {
		flows = append(flows, flow)
	}
	return flows
}

// untold counts the changes that the daemon has yet to be told of.
func (d *downstream) untold() int { return d.dirty.Len() + len(d.changed) }

func (d *downstream) set(r mvpn.CRoute, inForce bool) {
	flow, s := r.Flow(), d.shared[r.Group]
	if r.Type == mvpn.SourceJoin {
		if d.sources.Get(flow) == inForce {
			return
		}
		if inForce {
			d.sources.Set(flow, true)
		} else {
			d.sources.Delete(flow)
		}
		d.dirty.Set(flow, true)
		if s != nil && s.prunes[r.Source] {
			d.dirty.Set(flow.Shared(), true)
		}
		return
	}

	if s == nil {
		if !inForce {
			return
		}
		s = &sharedRoutes{prunes: map[netip.Addr]bool{}}
		d.shared[r.Group] = s
	}
	switch {
	case r.Type == mvpn.SourcePrune && inForce:
		s.prunes[r.Source] = true
	case r.Type == mvpn.SourcePrune:
		delete(s.prunes, r.Source)
	default:
		s.rps = slices.DeleteFunc(s.rps, func(rp netip.Addr) bool { return rp == r.Source })
		if inForce && len(s.rps) < maxRPs {
			s.rps = append(s.rps, r.Source)
		}
	}
	d.dirty.Set(flow.Shared(), true)
}

// replay has every join repeated now, and then at growing intervals.
func (d *downstream) replay(now time.Time) {
	d.refresh, d.nextRefresh, d.interval = nil, now, firstRefresh
}

func (d *downstream) flows() []mvpn.Flow {
	flows := keysOf(&d.sources)
	for group := range d.shared {
		flows = append(flows, mvpn.Flow{Group: group})
	}
	return flows
}

// take returns as much as the daemon may be told now.
func (d *downstream) take(now time.Time) []pim.Group {
	if !now.Before(d.windowEnd) {
		d.windowEnd, d.budget = now.Add(window), windowFlows
	}
	if len(d.refresh) == 0 && !now.Before(d.nextRefresh) {
		d.refresh, d.nextRefresh, d.interval = d.flows(), now.Add(d.interval), min(2*d.interval, refreshPeriod)
	}

	var due []mvpn.Flow
	for d.untold() > 0 && len(due) < d.budget {
		if len(d.changed) == 0 {
			d.changed, d.dirty = keysOf(&d.dirty), dense.Map[mvpn.Flow, bool]{}
		}
		n := min(len(d.changed), d.budget-len(due))
		due, d.changed = append(due, d.changed[:n]...), d.changed[n:]
	}
	if len(d.changed) == 0 {
		d.changed = nil
	}
	for ; len(d.refresh) > 0 && len(due) < d.budget; d.refresh = d.refresh[1:] {
		if d.sources.Get(d.refresh[0]) || d.refresh[0].IsShared() {
			due = append(due, d.refresh[0])
		}
	}
	if len(d.refresh) == 0 {
		d.refresh = nil
	}
	d.budget -= len(due)
	return d.describe(due)
}

// pruneAll forgets every route, and returns the prunes for that.
func (d *downstream) pruneAll() []pim.Group {
	due := slices.Concat(d.flows(), d.changed, keysOf(&d.dirty))
	d.sources = dense.Map[mvpn.Flow, bool]{}
	for _, s := range d.shared {
		s.rps = nil
	}
	return d.describe(due)
}

// describe returns the present state of flows, as joins and prunes.
func (d *downstream) describe(flows []mvpn.Flow) (groups []pim.Group) {
	// Backwards, so that a group's Prune(S,G) comes before its Prune(S,G,rpt).
	slices.SortFunc(flows, func(a, b mvpn.Flow) int { return b.Compare(a) })
	for _, flow := range slices.Compact(flows) {
		if len(groups) == 0 || groups[len(groups)-1].Address != flow.Group {
			groups = append(groups, pim.Group{Address: flow.Group})
		}
		g := &groups[len(groups)-1]
		entry := pim.Entry{Tree: pim.SourceTree, Address: flow.Source}
		switch {
		case flow.IsShared():
			groups = d.describeShared(groups)
		case d.sources.Get(flow):
			g.Joins = append(g.Joins, entry)
		default:
			g.Prunes = append(g.Prunes, entry)
		}
	}
	return slices.DeleteFunc(groups, func(g pim.Group) bool { return len(g.Joins)+len(g.Prunes) == 0 })
}

// describeShared adds the shared tree to the last group. A join always comes
// with all of its prunes, and a prune is ended by leaving it out: FRR makes
// false state from a Join(S,G,rpt).
func (d *downstream) describeShared(groups []pim.Group) []pim.Group {
	g := &groups[len(groups)-1]
	s := d.shared[g.Address]
	if s == nil {
		return groups
	}
	var rp netip.Addr
	if len(s.rps) > 0 {
		rp = slices.MinFunc(s.rps, netip.Addr.Compare)
	}
	if s.sentRP.IsValid() && s.sentRP != rp {
		// The daemon applies a group's joins before its prunes, so a new join needs a group of its own.
		g.Prunes = append(g.Prunes, pim.Entry{Tree: pim.SharedTree, Address: s.sentRP})
		groups = append(groups, pim.Group{Address: g.Address})
		g = &groups[len(groups)-1]
	}
	s.sentRP = rp
	if !rp.IsValid() {
		if len(s.prunes) == 0 {
			delete(d.shared, g.Address)
		}
		return groups
	}
	g.Joins = append(g.Joins, pim.Entry{Tree: pim.SharedTree, Address: rp})
	for _, source := range slices.SortedFunc(maps.Keys(s.prunes), netip.Addr.Compare) {
		// In FRR this prune would override the source's own join.
		if !d.sources.Get(mvpn.Flow{Source: source, Group: g.Address}) {
			g.Prunes = append(g.Prunes, pim.Entry{Tree: pim.SourceOnShared, Address: source})
		}
	}
	return groups
}
