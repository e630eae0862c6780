package nonstop

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// This file is the last phase. The daemon is Full, and floods for itself through the machine. The machine
// holds back those of its own LSAs that differ from the network's, as a starting daemon has passing opinions.
// It acknowledges none of them, so the daemon goes on retransmitting any that it still means, and those
// reach the network after the machine has stepped aside.

const (
	// settleOwnFor is how long after the routes are back the daemon's own LSAs may still change. It covers FRR's delayed ABR task.
	settleOwnFor = 8 * time.Second
	// challengeTime is how long the daemon has to answer a challenge. It is above MinLSArrival.
	challengeTime = 1200 * time.Millisecond
)

// relay is the part of a Machine for that phase.
type relay struct {
	// deferred has the neighbours' Updates from the phase Draining.
	deferred []deferredUpdate
	// held has the daemon's last instance of each of its own LSAs that the network has not been given.
	held     map[key]ospf.Header
	progress Progress
	// routesBack is when the progress reached that, and challenged when stale LSAs were last challenged.
	routesBack, challenged time.Time
}

type deferredUpdate struct {
	from *neighbor
	body []byte
}

// SetProgress says how far the daemon has come. It counts only in the phase Relaying.
func (m *Machine) SetProgress(p Progress) {
	if m.phase == Relaying {
		m.progress = p
	}
}

// openGate makes all of an area's adjacencies Full at once, so that the daemon never routes by some of them.
func (m *Machine) openGate() {
	m.phase, m.mayBeFull = Relaying, true
	opened := map[scope]bool{}
	for _, n := range m.adjacent {
		if !opened[n.link.area] {
			opened[n.link.area] = true
			m.play(n, ospf.PacketUpdate, ospf.UpdateBody(gate(m.gateSequence, ospf.MaxAge)))
		}
	}
	for _, u := range m.deferred {
		m.play(u.from, ospf.PacketUpdate, u.body)
	}
	m.deferred = nil
}

func (m *Machine) relayToNetwork(l *link, p Packet) {
	if p.Address.IsMulticast() || l.neighborAt(p.Address) != nil {
		m.send(l, p.Address, p.Type, p.Body)
	}
}

// holdOwn takes an LSA of the daemon's own that is more or less recent than the network's, as order says. It reports whether that may pass.
func (m *Machine) holdOwn(k key, lsa ospf.LSA, order int) (passes bool) {
	stored, known := m.db.get(m.now, k)
	if order < 0 {
		// RFC 2328 §13.4: given the old copy, the daemon goes on from its sequence number. Before the gate, it is being pushed.
		if n := m.source(k); m.phase == Relaying && n != nil {
			m.play(n, ospf.PacketUpdate, ospf.UpdateBody(stored))
		}
		return false
	}
	m.daemonHas(k, lsa.Header)
	if m.phase == Relaying && (known && sameMeaning(lsa, stored) || lsa.Flushed() && (!known || stored.Flushed())) {
		m.described[k] = struct{}{}
		m.install(k, lsa, 0)
		return true
	}
	m.held[k] = lsa.Header
	return false
}

func (m *Machine) stepRelay() {
	if m.phase != Relaying || m.progress < RoutesBack {
		return
	}
	if m.routesBack.IsZero() {
		m.routesBack = m.now
		m.challenge()
	}
	if m.now.Sub(m.challenged) < challengeTime || len(m.held) > 0 && m.now.Sub(m.routesBack) < settleOwnFor {
		return
	}
	m.stepAside()
}

// Changes describes how the router's own LSAs differ from those before the restart, once the machine has stepped aside. It is empty if they do not.
func (m *Machine) Changes() string {
	keys := slices.SortedFunc(maps.Keys(m.held), func(a, b key) int { return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.ID, b.ID)) })
	if len(keys) == 0 {
		return ""
	}
	first := "has changed"
	if m.held[keys[0]].Flushed() {
		first = "is withdrawn"
	}
	return fmt.Sprintf("the %s %s, and %d more of the router's own LSAs differ", keys[0].Key, first, len(keys)-1)
}

// challenge finds the routes that the router no longer redistributes. After restarting mode, FRR leaves
// their LSAs in place. Given a more recent instance, it either originates the next or flushes it (RFC 2328 §13.4).
func (m *Machine) challenge() {
	stale := map[*neighbor][]ospf.LSA{}
	for k, e := range m.db.entries {
		_, confirmed := m.described[k]
		_, held := m.held[k]
		if confirmed || held || !isExternal(k.Type) || k.AdvertisingRouter != m.rule.selfIn(m.db, k.scope) {
			continue
		}
		if l, n := m.db.aged(m.now, e), m.source(k); n != nil && !l.Flushed() && l.Sequence < ospf.MaxSequence-1 {
			l.Sequence, l.Age = l.Sequence+1, 0
			stale[n], m.challenged = append(stale[n], ospf.NewLSA(l.Header, l.Body)), m.now
		}
	}
	for n, lsas := range stale {
		for _, body := range updates(lsas, playedRoom) {
			m.play(n, ospf.PacketUpdate, body)
		}
	}
}

// stepAside leaves both sides a whole dead interval to hear each other.
func (m *Machine) stepAside() {
	for _, l := range m.links {
		m.sendHello(l)
		l.nextPlayedHello = m.now
		m.playHellos(l)
	}
	m.phase = SteppedAside
}
