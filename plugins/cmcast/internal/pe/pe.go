// Package pe is the multicast state of one VRF on a provider edge router, as a
// pure state machine. C-MCAST routes, MCAST-VPN routes and unicast routes go
// in; routes to send and forwarding entries come out.
//
// Each received route is stored with its flow. What is sent and forwarded for a
// flow is a function of its routes, those of its group's shared tree, and the
// unicast route to its source or RP, so the order of events cannot matter.
// Only the slots, the idle tunnels, and a switchover while it lasts depend on what went before.
//
// Only the engine's goroutine calls this package, and nothing in it blocks.
package pe

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/dense"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// Config describes the VRF.
type Config struct {
	AS uint32
	// Address is this PE's, as an originator and as a tunnel endpoint.
	Address netip.Addr
	// ID tells the VRF from this PE's others (RFC 6514 §7).
	ID             uint16
	RD             mvpn.RD
	Import, Export []mvpn.Community
	// SAFI is C-MCAST's.
	SAFI uint8
	// FirstVNI is received on slot 0, and those after it on the other slots.
	FirstVNI uint32
	// FlowLimit is the most flows that have state.
	FlowLimit int
	// Replicates says that the host has a Replicator. Without one, each PE that we send to takes a slot.
	Replicates bool
	CEs        []CE
	// RPs maps groups to their RP, and Upstreams maps sources and RPs to the CE
	// or PE that is to be used whatever the unicast route says.
	RPs, Upstreams PrefixMap
}

// ImportTarget returns the route target of the C-multicast routes for the VRF (RFC 6514 §7).
func (c *Config) ImportTarget() mvpn.Community { return mvpn.AddressTarget(c.Address, c.ID) }

// Targets returns those of all the routes that the VRF imports. The last is the Leaf A-D routes' (§12.1).
func (c *Config) Targets() []mvpn.Community {
	return slices.Concat(c.Import, []mvpn.Community{c.ImportTarget(), mvpn.AddressTarget(c.Address, 0)})
}

// A CE is a C-MCAST peer. No two share both a link and a family.
type CE struct {
	Address  netip.Addr
	Link     string
	Families []mvpn.AFI
}

// A PrefixMap gives an address for an address, by the longest prefix.
type PrefixMap map[netip.Prefix]netip.Addr

// Lookup returns the zero Addr if no prefix matches.
func (m PrefixMap) Lookup(a netip.Addr) (found netip.Addr) {
	longest := -1
	for prefix, value := range m {
		if prefix.Contains(a) && prefix.Bits() > longest {
			found, longest = value, prefix.Bits()
		}
	}
	return found
}

// A Forwarding says what to do with a flow's packets. The zero one is no entry.
type Forwarding struct {
	Valid bool
	// ReportArrivals asks for Arrived to be called.
	ReportArrivals bool
	In             Slot
	Out            Slots
	// Leaves get a copy from the Replicator, which is then in Out.
	Leaves Leaves
}

// An Entry is a flow's forwarding.
type Entry struct {
	mvpn.Flow
	Forwarding
}

// Output is what has changed since the last Flush.
type Output struct {
	ToCE    map[netip.Addr][]bgp.Route
	ToCore  []bgp.Route
	Entries []Entry
	// PortsChanged says that Ports has a new answer.
	PortsChanged bool
	// Track has the addresses whose unicast route is now wanted (true), to be
	// given to SetRoute, or no longer wanted (false).
	Track map[netip.Addr]bool
}

// A flow is the state of an (S,G) or a (*,G).
type flow struct {
	key mvpn.Flow
	// routes are shared with the many other flows that the same routers want.
	routes []routeHandle
	// root is the source or the RP, while the flow needs a route to it.
	root      *root
	rootIndex int32
	tunnels   Slots
	dirty     bool
	// switched says that the source has left the shared tree.
	switched bool

	// What was last output.
	forwarding Forwarding
	adverts    []advertHandle
}

// A flowID is a mvpn.Flow in two thirds of the space. No route has an
// unspecified or IPv4-mapped address, so it is as exact.
type flowID [2][16]byte

func idOf(f mvpn.Flow) flowID { return flowID{f.Source.As16(), f.Group.As16()} }

// A VRF is the state machine.
type VRF struct {
	config Config
	flows  dense.Map[flowID, *flow]
	// sources holds the (S,G) flows of each group that can have a shared tree.
	sources map[netip.Addr]map[*flow]struct{}
	dirty   []*flow
	// mismatched holds the groups whose joins disagree on the RP.
	mismatched map[netip.Addr]struct{}

	roots      map[netip.Addr]*root
	unanswered int
	idle       []*root // may have lost their last flow

	remotes map[netip.Addr]*remote
	unicast map[netip.Prefix][]vpnRoute
	// links has each CE's slot, and served the families of its session.
	links  map[netip.Addr]Slots
	served map[netip.Addr][]mvpn.AFI
	ports  portTable
	// topologyChanged has Flush select every upstream again, and replanAll plan every flow again.
	topologyChanged, replanAll bool
	// newWildcards holds the PEs whose wildcards have changed.
	newWildcards map[netip.Addr]bool
	excess       Excess

	switchovers map[*flow]switchover
	switchDelay time.Duration
	now         time.Time // of the Flush

	attrs          attrsCache
	recentRoutes   recent[flowRoute]
	recentAdverts  recent[advert]
	discovery      []advertHandle
	wildcardLeaves map[bgp.Key]wildcardLeaf
	out            Output
}

// New returns a VRF with no routes.
func New(c Config) *VRF {
	v := &VRF{
		sources:    map[netip.Addr]map[*flow]struct{}{},
		mismatched: map[netip.Addr]struct{}{}, roots: map[netip.Addr]*root{},
		served: map[netip.Addr][]mvpn.AFI{}, ports: portTable{slots: map[PortID]Slot{}, waiting: map[*flow][]PortID{}},
		newWildcards: map[netip.Addr]bool{}, switchovers: map[*flow]switchover{}, wildcardLeaves: map[bgp.Key]wildcardLeaf{},
	}
	v.Reset(c)
	return v
}

// Reset takes a new configuration and forgets all received routes. If they are
// fed in again before the next Flush, that outputs only what differs.
func (v *VRF) Reset(c Config) {
	v.config, v.attrs, v.excess = c, newAttrsCache(&c), Excess{}
	v.remotes, v.unicast = map[netip.Addr]*remote{}, map[netip.Prefix][]vpnRoute{}
	v.replanAll, v.ports.stale = true, true
	for _, f := range v.flows.All {
		f.routes = nil
	}
}

// Close returns the withdrawal of all of the VRF's routes.
func (v *VRF) Close() Output {
	v.discovery = v.advertise(mvpn.Flow{}, v.discovery, nil)
	for _, f := range v.flows.All {
		f.adverts = v.advertise(f.key, f.adverts, nil)
	}
	return v.takeOutput()
}

// appendOutput starts a list with room for an item from each dirty flow, as growing
// it by steps would make five times the garbage.
func appendOutput[T any](v *VRF, list []T, item T) []T {
	const most = 1 << 14
	if len(list) == cap(list) {
		list = slices.Grow(list, max(len(list), min(len(v.dirty), most)))
	}
	return append(list, item)
}

func (v *VRF) takeOutput() Output {
	out := v.out
	v.out = Output{}
	return out
}

func (v *VRF) newFlow(key mvpn.Flow) *flow {
	f := &flow{key: key}
	v.flows.Set(idOf(key), f)
	if !key.IsShared() && !mvpn.IsSSM(key.Group) {
		if v.sources[key.Group] == nil {
			v.sources[key.Group] = map[*flow]struct{}{}
		}
		v.sources[key.Group][f] = struct{}{}
	}
	return f
}

func (v *VRF) forget(f *flow) {
	v.flows.Delete(idOf(f.key))
	delete(v.sources[f.key.Group], f)
	if len(v.sources[f.key.Group]) == 0 {
		delete(v.sources, f.key.Group)
	}
}

// markDirty makes Flush recompute a flow, and those that inherit from it.
func (v *VRF) markDirty(f *flow) {
	if f.dirty {
		return
	}
	f.dirty, v.dirty = true, append(v.dirty, f)
	if f.key.IsShared() {
		for source := range v.sources[f.key.Group] {
			v.markDirty(source)
		}
	}
}

// Tick runs the timers. Call it about once a second.
func (v *VRF) Tick(now time.Time) {
	v.endSwitchovers(now)
	v.ports.endIdle(func(s slotState) bool { return !now.Before(s.heldUntil) })
}

// Flush works out the effects of the events since the last call. A later route
// or entry of its output replaces an earlier one.
func (v *VRF) Flush(now time.Time) Output {
	v.now = now
	for v.replanAll || v.topologyChanged || len(v.newWildcards)+len(v.dirty) > 0 { // A freed slot makes another round.
		v.markAffected()
		v.planDirty()
		v.releaseTunnels()
	}
	v.refreshPorts()
	return v.takeOutput()
}

// markAffected marks the flows for which something other than their own routes has changed.
func (v *VRF) markAffected() {
	if v.replanAll {
		v.assignLinks()
		v.discovery = v.advertise(mvpn.Flow{}, v.discovery, v.discoveryRoutes())
		for _, f := range v.flows.All {
			v.markDirty(f)
		}
	}
	if v.replanAll || v.topologyChanged {
		for _, r := range v.roots {
			v.reselect(r)
		}
	}
	v.replanAll, v.topologyChanged = false, false
	if len(v.newWildcards) > 0 {
		v.markWildcardUsers()
	}
}

func (v *VRF) planDirty() {
	for _, f := range v.dirty {
		v.setRoot(f, v.rootOf(f))
	}
	v.dropIdleRoots()
	var p plan
	for _, f := range v.dirty {
		v.checkRP(f)
		p = plan{adverts: p.adverts[:0]}
		v.plan(&p, f)
		v.ports.countTunnels(f, &p)
		f.dirty, f.adverts = false, v.advertise(f.key, f.adverts, p.adverts)
		if p.forwarding != f.forwarding {
			f.forwarding, v.out.Entries = p.forwarding, appendOutput(v, v.out.Entries, Entry{f.key, p.forwarding})
		}
		if len(f.routes) == 0 {
			v.forget(f)
		}
	}
	v.dirty = nil
}

// Entries returns all forwarding entries, as of the last Flush.
func (v *VRF) Entries() (entries []Entry) {
	for _, f := range v.flows.All {
		if f.forwarding.Valid {
			entries = append(entries, Entry{f.key, f.forwarding})
		}
	}
	return entries
}

// Len returns the number of flows that have state.
func (v *VRF) Len() int { return v.flows.Len() }
