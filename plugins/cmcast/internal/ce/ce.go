// Package ce is the virtual PIM neighbour that stands in for a PE on a CE's
// link, as a pure state machine. The PIM daemon's Join/Prunes become C-MCAST
// routes for the PE, and the PE's routes become Join/Prunes for the daemon.
//
// There is one Neighbor for each link and IP version. The daemon does the RPF
// lookups and keeps the outgoing interface lists, as it would with a real PIM
// neighbour on each link (draft §3.1, §3.2).
//
// Only the engine's goroutine calls this package, and nothing in it blocks.
package ce

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
	"github.com/pillion-net/pillion/wire/pim"
)

const (
	helloPeriod   = 30 * time.Second
	refreshPeriod = 60 * time.Second
	// firstRefresh starts the quick repeats after the daemon's restart, when it
	// may not yet have the RPs or routes that it needs to accept a join.
	firstRefresh = time.Second
	// goodbyeDelay is how long the daemon is given to act on a goodbye.
	goodbyeDelay = time.Second
)

// Config describes a Neighbor.
type Config struct {
	Family bgp.Family
	// PE is the peer's address, which our routes name.
	PE netip.Addr
	// Addresses are those of the PE by which the daemon may know it. Messages
	// come from the first.
	Addresses []netip.Addr
}

// Output is what to do after some events.
type Output struct {
	Routes   []bgp.Route
	Messages []pim.Message
}

// A Neighbor is the state machine. It starts detached and not wanted.
type Neighbor struct {
	config Config
	up     upstream
	down   downstream

	holdtime, resync time.Duration

	attached   bool
	generation uint32
	wanted     bool // the PE can be reached
	present    bool // the daemon has had our Hello
	goodbye    bool // is due, whether present or not
	nextHello  time.Time
	syncedAt   time.Time

	// daemon is its address on the link, which Join/Prunes must name.
	daemon           netip.Addr
	daemonGeneration uint32
	daemonUntil      time.Time
}

// New returns a Neighbor.
func New(c Config) *Neighbor {
	return &Neighbor{config: c, up: newUpstream(c), down: newDownstream()}
}

// SetTimes sets the holdtime of every message, which must outlast a restart of
// this process, and how long the daemon takes to repeat all of its joins. Call
// it before Attach.
func (n *Neighbor) SetTimes(holdtime, resync time.Duration) { n.holdtime, n.resync = holdtime, resync }

// SetLimit sets how many joins and prunes the PE is sent at most. Call it before Attach.
func (n *Neighbor) SetLimit(routes int) { n.up.limit = routes }

// Full reports whether the daemon wants joins that are refused for the limit.
func (n *Neighbor) Full(now time.Time) bool {
	return now.Before(n.up.fullUntil) && n.up.size() >= n.up.limit
}

// Attach says that the path to the daemon is open. If it is retained from an
// earlier process, the daemon knows the neighbour by that generation ID and is
// left undisturbed. Its joins are then learnt from their periodic repeats: the
// only way to hurry it is to leave, which stops the traffic.
func (n *Neighbor) Attach(now time.Time, generation uint32, retained bool) {
	if retained && n.syncedAt.IsZero() {
		n.syncedAt = now.Add(n.resync)
	} else if !retained {
		n.syncedAt = now
	}
	n.attached, n.generation, n.nextHello = true, generation, now
	n.present, n.goodbye = retained, !retained // FRR does not repeat its joins for a new generation ID alone.
	n.down.replay(now)
}

// Detach says that the path to the daemon is lost.
func (n *Neighbor) Detach() { n.attached = false }

// SetWanted says whether the PE can be reached. While it cannot, the daemon has
// no neighbour on the link, and may pick another.
func (n *Neighbor) SetWanted(wanted bool) {
	if n.wanted && !wanted {
		n.up.clear()
	}
	n.wanted = wanted
}

// FromDaemon takes a message that the PIM daemon sent on the link.
func (n *Neighbor) FromDaemon(now time.Time, source netip.Addr, message pim.Message) {
	if source != n.daemon {
		n.daemon = source
		n.down.replay(now)
	}
	switch m := message.(type) {
	case *pim.Hello:
		if m.Holdtime > 0 && (!n.DaemonHeard(now) || m.GenerationID != n.daemonGeneration) && n.present {
			n.nextHello = now // RFC 7761 §4.3.1
			n.down.replay(now)
		}
		n.daemonGeneration, n.daemonUntil = m.GenerationID, expiry(now, m.Holdtime)
	case *pim.JoinPrune:
		if n.wanted && slices.Contains(n.config.Addresses, m.Upstream) {
			n.up.joinPrune(now, m)
		}
	}
}

func expiry(now time.Time, holdtime time.Duration) time.Time {
	if holdtime == pim.Forever {
		return now.AddDate(100, 0, 0)
	}
	return now.Add(holdtime)
}

// FromPE takes a change of one of the PE's routes. local is our address in the
// session: a route that does not name it changes nothing (draft §3.2).
func (n *Neighbor) FromPE(local netip.Addr, change bgp.Change) {
	if route, err := mvpn.ParseCRoute(change.Family.AFI, change.NLRI); err == nil && route.Possible() {
		n.down.set(route, change.New != nil && change.New.Names(local))
	}
}

// Flush returns what is due. Messages are at most size bytes long.
func (n *Neighbor) Flush(now time.Time, size int) Output {
	n.up.expire(now)
	out := Output{Routes: n.up.take()}
	if !n.attached {
		return out
	}
	if n.wanted && !n.goodbye && !now.Before(n.nextHello) {
		out.Messages = append(out.Messages, n.hello(n.holdtime))
		if !n.present {
			n.down.replay(now)
		}
		n.present, n.nextHello = true, now.Add(helloPeriod)
	}
	if n.present && n.daemon.IsValid() {
		out.Messages = n.pack(out.Messages, n.down.take(now), size)
	}
	// The daemon takes prunes only from a neighbour, so they go first.
	if n.goodbye || n.present && !n.wanted && (n.down.untold() == 0 || !n.daemon.IsValid()) {
		out.Messages = append(out.Messages, n.hello(0))
		n.present, n.goodbye, n.nextHello = false, false, now.Add(goodbyeDelay)
	}
	return out
}

// Close returns what undoes everything: withdrawals, prunes and a goodbye.
func (n *Neighbor) Close(size int) Output {
	n.up.clear()
	return Output{Routes: n.up.take(), Messages: append(n.pack(nil, n.down.pruneAll(), size), n.hello(0))}
}

// hello has the lowest DR priority, so that the daemon stays the DR.
func (n *Neighbor) hello(holdtime time.Duration) *pim.Hello {
	return &pim.Hello{Holdtime: holdtime, GenerationID: n.generation, Addresses: n.config.Addresses[1:]}
}

func (n *Neighbor) pack(messages []pim.Message, groups []pim.Group, size int) []pim.Message {
	if !n.daemon.IsValid() {
		return messages
	}
	for _, m := range pim.Pack(n.daemon, n.holdtime, groups, size) {
		messages = append(messages, m)
	}
	return messages
}

// Backlog says when Flush next has messages that wait only for the rate limit. It
// must also be called about once a second.
func (n *Neighbor) Backlog() (time.Time, bool) {
	return n.down.windowEnd, n.Present() && n.daemon.IsValid() && n.down.untold()+len(n.down.refresh) > 0
}

// Synced reports whether all of the daemon's joins are known.
func (n *Neighbor) Synced(now time.Time) bool { return !n.syncedAt.IsZero() && !now.Before(n.syncedAt) }

// DaemonHeard reports whether the daemon's last Hello is still in force.
func (n *Neighbor) DaemonHeard(now time.Time) bool { return now.Before(n.daemonUntil) }

// Present reports whether the daemon has this neighbour.
func (n *Neighbor) Present() bool { return n.attached && n.present }
