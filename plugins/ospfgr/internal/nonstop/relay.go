package nonstop

import (
	"fmt"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// This file is the last phase. The daemon is Full, and floods for itself through the machine. The machine
// holds back those of its own LSAs that differ from the network's, as a starting daemon has passing opinions.
// It acknowledges none of them, so the daemon goes on retransmitting any that it still means.

const (
	// settleOwnFor is how long after the routes are back the daemon's own LSAs may still change. It covers FRR's delayed ABR task.
	settleOwnFor = 8 * time.Second
	// answerWithin is how long the daemon has to answer each of ask, challenge and verify. It is above MinLSArrival.
	answerWithin = 1200 * time.Millisecond
	// exitWithin is how long after the gate has opened the daemon has to leave restarting mode by itself.
	exitWithin = 2 * time.Second
)

// relay is the part of a Machine for that phase.
type relay struct {
	// deferred has the neighbours' Updates from the phase Draining.
	deferred []deferredUpdate
	// held has the daemon's own LSAs whose last instance the network has not been given.
	held     map[key]struct{}
	progress Progress
	// stale has what findStale found, less what the daemon has originated since.
	stale map[key]struct{}
	// These are the times of the phase's steps, in order.
	opened, routesBack, asked, challenged, verified time.Time
	// changes counts the daemon's own LSAs that have passed with other content.
	changes      int
	lastChange   ospf.Key
	contradicted bool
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
	m.phase, m.mayBeFull, m.opened = Relaying, true, m.now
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
	unchanged := known && sameMeaning(lsa, stored) || lsa.Flushed() && (!known || stored.Flushed())
	if m.phase != Relaying || !unchanged && m.verified.IsZero() {
		m.held[k] = struct{}{}
		return false
	}
	m.install(k, lsa, 0)
	if !unchanged {
		m.db.append(k)
		m.changes, m.lastChange = m.changes+1, k.Key
	}
	return true
}

func (m *Machine) stepRelay() {
	switch {
	case m.phase != Relaying:
	case m.progress == Frozen && !m.contradicted && m.now.Sub(m.opened) > exitWithin:
		m.contradicted = true
		for _, i := range m.rule.instances {
			if n := m.source(key{scope: i.links[0].area}); n != nil {
				m.play(n, ospf.PacketUpdate, ospf.UpdateBody(contradiction(m.gateSequence, i.self)))
			}
		}
	case m.progress < RoutesBack:
	case m.routesBack.IsZero():
		m.routesBack, m.stale = m.now, m.findStale()
	case len(m.held)+len(m.stale) == 0 && m.challenged.IsZero():
		m.stepAside()
	case m.now.Sub(m.routesBack) < settleOwnFor-answerWithin:
	case m.asked.IsZero():
		m.asked = m.now
		m.ask(m.stale)
	case m.now.Sub(m.asked) < answerWithin:
	case m.challenged.IsZero():
		m.challenge()
	case m.now.Sub(m.challenged) < answerWithin:
	case m.verified.IsZero():
		m.verify()
	case m.now.Sub(m.verified) >= answerWithin && m.neighborsDrained():
		m.stepAside()
	}
}

// Changes describes how the router's own LSAs have changed since the last daemon's, or is empty.
func (m *Machine) Changes() string {
	if m.changes == 0 {
		return ""
	}
	return fmt.Sprintf("%d of the router's own LSAs have changed or gone, such as the %s", m.changes, m.lastChange)
}

// findStale returns the router's own LSAs that this daemon has not originated.
func (m *Machine) findStale() map[key]struct{} {
	stale := map[key]struct{}{}
	for k, e := range m.db.entries {
		_, confirmed := m.confirmed[k]
		if !confirmed && k.AdvertisingRouter == m.rule.selfIn(m.db, k.scope) && !m.db.aged(m.now, e).Flushed() {
			stale[k] = struct{}{}
		}
	}
	return stale
}

// challenge is for the routes that the router no longer redistributes. After restarting mode, FRR leaves
// their LSAs in place. Given a more recent instance, it either originates the next or flushes it (RFC 2328 §13.4).
// It spares those that the daemon has flushed: FRR 10.7 would renumber its copy and leave the checksum wrong.
func (m *Machine) challenge() {
	m.challenged = m.now
	m.playOwn(m.stale, func(k key, l ospf.LSA) (ospf.LSA, bool) {
		_, flushed := m.held[k]
		l.Sequence, l.Age = l.Sequence+1, 0
		return ospf.NewLSA(l.Header, l.Body), !flushed && isExternal(l.Type) && l.Sequence < ospf.MaxSequence
	})
}

// verify asks for the daemon's last word on each LSA in doubt. The machine floods the answers.
func (m *Machine) verify() {
	m.verified = m.now
	m.ask(m.stale)
	m.ask(m.held)
}

// ask has the daemon send any more recent instances of some LSAs, by giving it the network's (RFC 2328 §13(8)).
// FRR 10.7 would not send a flush to the neighbour that gave it the LSA.
func (m *Machine) ask(keys map[key]struct{}) {
	m.playOwn(keys, func(_ key, l ospf.LSA) (ospf.LSA, bool) { return l, true })
}

// playOwn gives the daemon what edit makes of the network's instances of some LSAs, where it makes anything.
func (m *Machine) playOwn(keys map[key]struct{}, edit func(key, ospf.LSA) (ospf.LSA, bool)) {
	bySource := map[*neighbor][]ospf.LSA{}
	for k := range keys {
		if l, known := m.db.get(m.now, k); known && m.source(k) != nil {
			if l, wanted := edit(k, l); wanted {
				bySource[m.source(k)] = append(bySource[m.source(k)], l)
			}
		}
	}
	for n, lsas := range bySource {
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
