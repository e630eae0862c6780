package nonstop

import (
	"maps"
	"slices"

	"github.com/pillion-net/pillion/wire/ospf"
)

// This file is the router, to its neighbours.

// maxDeferred bounds the Updates that wait for the gate to open. The neighbours retransmit the rest.
const maxDeferred = 1024

func (m *Machine) sendHellos() {
	for _, l := range m.links {
		if !m.now.Before(l.nextHello) {
			m.sendHello(l)
		}
	}
}

func (m *Machine) sendHello(l *link) {
	l.nextHello = m.now.Add(helloInterval(l.hello) - Tick/2)
	if !l.UnicastHellos {
		m.send(l, version.AllSPFRouters(), ospf.PacketHello, l.hello.Body())
		return
	}
	for _, n := range l.neighbors {
		m.send(l, n.Address, ospf.PacketHello, l.hello.Body())
	}
}

func (m *Machine) stepNetwork() {
	if m.db.full() {
		m.Stop("the neighbours have flooded more than a stand-in keeps")
	}
	for _, l := range m.links {
		for _, n := range l.neighbors {
			if m.now.Sub(n.Heard) > l.hello.DeadInterval {
				m.stopf("%s fell silent", n)
			}
		}
	}
	for _, n := range m.adjacent {
		lsas := n.flooding.take(m.now, m.db, n.link.Retransmit, func(k key, e entry) bool { return e.from != n.number && n.takes(k) })
		m.sendUpdates(n, lsas)
	}
	m.requestBodies()
}

func (m *Machine) neighborsDrained() bool {
	return !slices.ContainsFunc(m.adjacent, func(n *neighbor) bool { return !n.flooding.drained(m.db) })
}

func (m *Machine) sendUpdates(n *neighbor, lsas []ospf.LSA) {
	for _, body := range updates(lsas, n.link.room()) {
		m.sendTo(n, ospf.PacketUpdate, body)
	}
}

// requestBodies asks the neighbours for the LSAs of which the machine has only the header.
func (m *Machine) requestBodies() {
	if len(m.db.bodiless) == 0 || m.now.Before(m.nextRequest) {
		return
	}
	m.nextRequest = m.now.Add(firstRetransmit)
	requests := map[*neighbor][]ospf.Key{}
	for _, k := range slices.Collect(maps.Keys(m.db.bodiless)) {
		if n := m.source(k); n != nil {
			requests[n] = append(requests[n], k.Key)
		} else {
			delete(m.db.bodiless, k) // It is the last daemon's own, and no neighbour would take it.
			delete(m.db.entries, k)
		}
	}
	for n, keys := range requests {
		for some := range slices.Chunk(keys, n.link.room()/requestLen) {
			m.sendTo(n, ospf.PacketRequest, ospf.RequestBody(some...))
		}
	}
}

func (m *Machine) fromNeighbor(n *neighbor, p Packet) {
	if p.Type == ospf.PacketHello {
		m.helloFromNeighbor(n, p.Body)
		return
	}
	if !n.Adjacent {
		return
	}
	switch p.Type {
	case ospf.PacketDescription:
		m.stopf("%s has started its adjacency again", n)
	case ospf.PacketRequest:
		m.requestFromNeighbor(n, ospf.ParseRequest(p.Body))
	case ospf.PacketUpdate:
		m.updateFromNeighbor(n, p.Body)
	case ospf.PacketAck:
		headers, _ := ospf.ParseAck(p.Body)
		for _, h := range headers {
			n.flooding.acknowledge(m.now, m.db, n.link.keyOf(h.Key), h)
		}
		if m.phase == Relaying {
			m.play(n, p.Type, p.Body)
		}
	default:
	}
}

func (m *Machine) helloFromNeighbor(n *neighbor, body []byte) {
	switch hello, err := ospf.ParseHelloV2(body); {
	case err != nil || !agree(hello, n.hello): // RFC 2328 §10.5
	case !slices.Contains(hello.Neighbors, n.link.RouterID):
		m.stopf("%s dropped the adjacency", n)
	case n.link.isLAN() && (!sameRoles(hello, n.hello) || hello.Priority != n.hello.Priority):
		m.stopf("%s has begun an election", n)
	default:
		n.Heard = m.now
	}
}

// requestFromNeighbor serves one that had yet to finish its database exchange (RFC 2328 §10.7).
func (m *Machine) requestFromNeighbor(n *neighbor, keys []ospf.Key) {
	var lsas []ospf.LSA
	for _, wanted := range keys {
		k := n.link.keyOf(wanted)
		l, known := m.db.get(m.now, k)
		if !known {
			m.stopf("%s asked for the %s, which this router does not have", n, wanted)
			return
		}
		if _, bodiless := m.db.bodiless[k]; !bodiless {
			lsas = append(lsas, l)
		}
	}
	m.sendUpdates(n, lsas)
}

// updateFromNeighbor is RFC 2328 §13. Every acknowledgment is a direct one.
func (m *Machine) updateFromNeighbor(n *neighbor, body []byte) {
	responsible := m.phase < Draining
	var acknowledged []ospf.Header
	var newer []ospf.LSA
	lsas, _ := ospf.ParseUpdate(body)
	for _, l := range lsas {
		k := n.link.keyOf(l.Key)
		if k.scope == noScope {
			continue // A link-local LSA is retransmitted until the daemon can take it.
		}
		n.flooding.acknowledge(m.now, m.db, k, l.Header)
		_, bodiless := m.db.bodiless[k]
		switch order := m.db.compare(m.now, k, l.Header); {
		case order > 0 || order == 0 && bodiless:
			if stored, known := m.db.get(m.now, k); l.AdvertisingRouter == n.link.RouterID && !l.SameContent(stored) && !bodiless && (known || !l.Flushed()) {
				m.stopf("%s has another instance of this router's %s", n, l.Key)
			}
			m.install(k, l, n.number)
		case order < 0:
			if stored, _ := m.db.get(m.now, k); !bodiless {
				newer = append(newer, stored)
			}
			continue
		case responsible && int(m.db.entries[k].logged) < m.db.settled:
			m.db.append(k) // The last daemon may have left it unread.
		}
		acknowledged = append(acknowledged, l.Header)
	}
	switch {
	case m.phase == Relaying:
		m.play(n, ospf.PacketUpdate, body)
	case m.phase == Draining && len(m.deferred) < maxDeferred:
		m.deferred = append(m.deferred, deferredUpdate{n, body})
	case responsible:
		m.sendUpdates(n, newer)
		for some := range slices.Chunk(acknowledged, n.link.room()/ospf.HeaderLen) {
			if !m.mayBeFull {
				m.sendTo(n, ospf.PacketAck, ospf.AckBody(some...))
			}
		}
	}
}

// install stores a more recent instance that the network has, or is to get. From Draining on, flooding it is the daemon's job.
func (m *Machine) install(k key, l ospf.LSA, from int32) {
	if stored, known := m.db.get(m.now, k); known && !l.SameContent(stored) || !known && !l.Flushed() {
		m.rule.changed(k.Key)
	}
	m.db.put(m.now, k, l, from)
	if m.phase < Draining {
		m.db.append(k)
	} else {
		m.db.unlogged = append(m.db.unlogged, k)
	}
}
