package nonstop

import (
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// This file is the neighbours, to the daemon.

const (
	// A played Hello is repeated every eagerHello until the daemon answers, and then at least every playedHello.
	eagerHello, playedHello = 200 * time.Millisecond, time.Second
	// electionTime is ample for the daemon to hold an election.
	electionTime = 300 * time.Millisecond
	// wantedLead is how far the daemon's cryptographic sequence number is brought ahead of the network's.
	wantedLead = 64
	// pumpWait is how long the answers to one request of pump are awaited.
	pumpWait = 250 * time.Millisecond
	// playedRoom bounds a packet for the daemon. It crosses no link, so it needs no fragments.
	playedRoom = 16 << 10
)

// daemon is the part of a Machine that is about the daemon.
type daemon struct {
	run   router.Run
	ready bool
	// mayBeFull is set while an adjacency of the daemon's could carry on with the real neighbour, if the fence went.
	mayBeFull bool
	// gateSequence is that of this synchronisation's gate.
	gateSequence ospf.Sequence
	// pushers has the played neighbours that give the daemon its LSDB.
	pushers []*neighbor
	// requested has the LSAs that the daemon has described and the network lacks, each with who asks for it.
	requested map[key]*neighbor
	// confirmed has the router's own LSAs that the daemon has originated, or had before it was given any.
	confirmed   map[key]struct{}
	nextRequest time.Time
	nextAsk     time.Time
}

// daemonLink is the part of a link that is about the daemon.
type daemonLink struct {
	nextPlayedHello time.Time
	// answered is when the daemon was first seen to have heard the Hellos that steer its election, or zero.
	answered time.Time
	// elected is set while the daemon's Hellos are as the neighbours know them.
	elected bool
	// shortfall is by how much the daemon's sequence number must rise. pump asks again once it is down to awaited, or at nextPump.
	shortfall, awaited int64
	nextPump           time.Time
}

// An exchange is the state of a played neighbour's database exchange.
type exchange int

const (
	unstarted exchange = iota
	describing
	// gated: the daemon is in Loading, and waits for the gate.
	gated
)

// played is the part of a neighbour that is about the daemon.
type played struct {
	exchange exchange
	// description is the last that was played, and is repeated at the time repeat.
	description []byte
	sequence    uint32
	repeat      time.Time
	push        flooding
}

// SetDaemon says which run of the daemon there is, or 0, and whether it is ready to form adjacencies.
func (m *Machine) SetDaemon(now time.Time, run router.Run, ready bool) {
	m.now = now
	if m.ended() || run == m.run && ready == m.ready {
		return
	}
	m.daemon = daemon{run: run, ready: ready, mayBeFull: run == m.replaced, gateSequence: m.gateSequence}
	if m.phase == Loading {
		return
	}
	m.takeBack()
	m.phase = StandingIn
	if ready {
		m.synchronise()
	}
}

// takeBack makes the machine responsible again for what it has left to the daemon.
func (m *Machine) takeBack() {
	m.db.logAll()
	m.relay = relay{held: map[key]struct{}{}}
}

// synchronise ends any adjacency that the daemon has, all at one moment, and begins each anew.
func (m *Machine) synchronise() {
	m.phase, m.requested, m.confirmed = Synchronising, map[key]*neighbor{}, map[key]struct{}{}
	// The daemon may still have the last gate, even that of another stand-in.
	m.gateSequence = max(m.gateSequence+1, ospf.Sequence(m.now.Unix()>>1&0x3fffffff))
	for _, l := range m.links {
		l.daemonLink = daemonLink{nextPlayedHello: m.now.Add(Tick), elected: !l.isLAN()}
		for _, n := range l.neighbors {
			n.played = played{}
			oneWay := n.hello
			oneWay.Neighbors = nil
			m.play(n, ospf.PacketHello, oneWay.Body())
		}
	}
	m.pushers = nil
	for _, n := range m.adjacent {
		if slices.ContainsFunc(n.link.kinds(), func(k key) bool { return m.source(k) == n }) {
			n.push, m.pushers = newFlooding(0), append(m.pushers, n)
		}
	}
}

// source returns the neighbour that stands for the network, for LSAs of k's scope and kind, or nil.
// On a LAN that is the Designated Router, as a backup acknowledges only its LSAs (RFC 2328 §13.5).
func (m *Machine) source(k key) *neighbor {
	var found *neighbor
	for _, n := range m.adjacent {
		if n.takes(k) && (!n.link.isLAN() || n.isDesignated() || n.link.isDesignated()) {
			return n
		} else if n.takes(k) && found == nil {
			found = n
		}
	}
	return found
}

func (m *Machine) allGated() bool {
	return !slices.ContainsFunc(m.adjacent, func(n *neighbor) bool { return n.exchange != gated })
}

func (m *Machine) stepDaemon() {
	if m.phase == StandingIn {
		return
	}
	for _, l := range m.links {
		m.playHellos(l)
	}
	if m.phase == Relaying {
		return
	}
	for _, n := range m.adjacent {
		if n.exchange == describing && n.isMaster() && !m.now.Before(n.repeat) {
			m.describe(n, n.description)
		}
	}
	if !m.allGated() {
		return
	}
	m.mayBeFull = false
	m.askDaemon()
	for _, n := range m.pushers {
		m.pushLSAs(n)
	}
	pushed := !slices.ContainsFunc(m.pushers, func(n *neighbor) bool { return !n.push.drained(m.db) })
	for _, l := range m.links {
		m.pump(l)
	}
	if m.phase == Synchronising && m.mayDrain() {
		m.phase = Draining
	}
	if m.phase == Draining && pushed && m.neighborsDrained() {
		m.openGate()
	}
}

// mayDrain reports whether nothing but a few acknowledgments is left to wait for. Draining delays the neighbours' LSAs.
func (m *Machine) mayDrain() bool {
	const few = 1000
	return len(m.requested) == 0 && len(m.db.bodiless) == 0 &&
		!slices.ContainsFunc(m.links, func(l *link) bool { return !l.elected || l.shortfall > 0 }) &&
		!slices.ContainsFunc(m.pushers, func(n *neighbor) bool { return !n.push.sentAll(m.db) || len(n.push.unacked) > few }) &&
		!slices.ContainsFunc(m.adjacent, func(n *neighbor) bool { return !n.flooding.sentAll(m.db) || len(n.flooding.unacked) > few })
}

func (m *Machine) playHellos(l *link) {
	if m.now.Before(l.nextPlayedHello) {
		return
	}
	steering := l.answered.IsZero() || m.now.Sub(l.answered) < electionTime
	l.nextPlayedHello = m.now.Add(min(playedHello, helloInterval(l.hello)))
	if steering {
		l.nextPlayedHello = m.now.Add(min(eagerHello, helloInterval(l.hello)))
	}
	for _, n := range l.neighbors {
		hello := n.hello
		if steering && l.isLAN() {
			hello = n.steeringHello()
		}
		m.play(n, ospf.PacketHello, hello.Body())
	}
}

// pushLSAs gives the daemon LSAs unasked. The last comes twice, so that its acknowledgment, which reopens the window, is not delayed.
func (m *Machine) pushLSAs(n *neighbor) {
	sources := map[key]bool{}
	for _, k := range n.link.kinds() {
		sources[k] = m.source(k) == n
	}
	lsas := n.push.take(m.now, m.db, firstRetransmit, func(k key, _ entry) bool { return sources[k.kind()] })
	if len(lsas) > 0 {
		lsas = append(lsas, lsas[len(lsas)-1])
	}
	for _, body := range updates(lsas, playedRoom) {
		m.play(n, ospf.PacketUpdate, body)
	}
}

// askDaemon requests what a daemon that has woken has, and the network lacks.
func (m *Machine) askDaemon() {
	if len(m.requested) == 0 || m.now.Before(m.nextAsk) {
		return
	}
	m.nextAsk = m.now.Add(firstRetransmit)
	requests := map[*neighbor][]ospf.Key{}
	for k, n := range m.requested {
		requests[n] = append(requests[n], k.Key)
	}
	for n, keys := range requests {
		for some := range slices.Chunk(keys, playedRoom/requestLen) {
			m.play(n, ospf.PacketRequest, ospf.RequestBody(some...))
		}
	}
}

// pump raises the daemon's cryptographic sequence number on a link, which starts from the clock. Each packet of its answer adds one.
func (m *Machine) pump(l *link) {
	at := slices.IndexFunc(l.neighbors, func(n *neighbor) bool { return n.Adjacent })
	if at < 0 {
		l.shortfall = 0 // Only Hellos cross this link, and those follow the clock.
	}
	if l.shortfall <= 0 || m.phase != Synchronising || l.shortfall > l.awaited && m.now.Before(l.nextPump) {
		return
	}
	n := l.neighbors[at]
	k := key{l.area, routerKey(n.RouterID)}
	lsa, known := m.db.get(m.now, k)
	source := m.source(k)
	if _, unacknowledged := source.push.unacked[k]; !known || unacknowledged || source.push.next <= int(m.db.entries[k].logged) {
		return // To ask for an LSA that the daemon lacks would reset the adjacency.
	}
	perPacket := int64(l.MTU/int(lsa.Length) + 1)
	packets := min(l.shortfall+wantedLead, max(playedRoom/requestLen/perPacket, 1))
	m.play(n, ospf.PacketRequest, ospf.RequestBody(slices.Repeat([]ospf.Key{k.Key}, int(packets*perPacket))...))
	l.awaited, l.nextPump = l.shortfall-packets/2, m.now.Add(pumpWait)
}

func (m *Machine) fromDaemon(l *link, p Packet) {
	if m.phase == StandingIn {
		return
	}
	if p.Lead != nil {
		l.shortfall = wantedLead - *p.Lead
	}
	switch p.Type {
	case ospf.PacketHello:
		m.helloFromDaemon(l, p.Body)
	case ospf.PacketDescription:
		for _, n := range l.receivers(p.Address) {
			m.descriptionFromDaemon(n, p.Body)
		}
	case ospf.PacketRequest:
		// It asks only for the gate.
		if m.phase == Relaying {
			for _, n := range l.receivers(p.Address) {
				m.play(n, ospf.PacketUpdate, ospf.UpdateBody(gate(m.gateSequence, ospf.MaxAge)))
			}
		}
	case ospf.PacketUpdate:
		m.updateFromDaemon(l, p)
	case ospf.PacketAck:
		if m.phase == Relaying {
			m.relayToNetwork(l, p)
			return
		}
		headers, _ := ospf.ParseAck(p.Body)
		for _, h := range headers {
			m.daemonHas(l.keyOf(h.Key), h)
		}
	}
}

func (m *Machine) daemonHas(k key, h ospf.Header) {
	for _, n := range m.pushers {
		n.push.acknowledge(m.now, m.db, k, h)
	}
}

func (m *Machine) helloFromDaemon(l *link, body []byte) {
	hello, err := ospf.ParseHelloV2(body)
	if err != nil {
		return
	}
	if !agree(hello, l.hello) {
		m.stopf("the OSPF daemon has other timers, or another mask or kind of area, on %s", l.ID.Name)
		return
	}
	if !l.isLAN() {
		return
	}
	listsAll := !slices.ContainsFunc(l.neighbors, func(n *neighbor) bool { return !slices.Contains(hello.Neighbors, n.RouterID) })
	l.elected = listsAll && sameRoles(hello, l.hello)
	switch {
	case m.phase == Relaying:
	case !l.elected && !l.answered.IsZero() && m.now.Sub(l.answered) > 2*electionTime:
		l.answered, l.nextPlayedHello = m.now, m.now // Steer it again.
	case listsAll && l.answered.IsZero():
		l.answered = m.now
	}
}

// descriptionFromDaemon is the exchange of RFC 2328 §10.6 and §10.8, in which the machine describes only the gate.
func (m *Machine) descriptionFromDaemon(n *neighbor, body []byte) {
	d, err := version.ParseDescription(body)
	switch {
	case err != nil:
	case d.Initial && m.phase == Relaying:
		m.takeBack()
		m.mayBeFull = true
		m.synchronise()
	case d.Initial:
		m.beginExchange(n, d)
	case n.exchange == unstarted || d.Master == n.isMaster():
	case n.isMaster() && (d.Sequence == n.sequence || d.Sequence+1 == n.sequence):
		m.noteDescribed(n, body)
		if d.Sequence == n.sequence && !d.More {
			n.exchange = gated
		} else if d.Sequence == n.sequence {
			n.sequence++
			m.describe(n, n.descriptionBody(ospf.Description{Master: true}))
		}
	case !n.isMaster() && d.Sequence == n.sequence+1:
		m.noteDescribed(n, body)
		n.sequence++
		m.describe(n, n.descriptionBody(ospf.Description{}))
		if !d.More {
			n.exchange = gated
		}
	case !n.isMaster() && d.Sequence == n.sequence:
		m.describe(n, n.description)
	}
}

func (m *Machine) beginExchange(n *neighbor, d ospf.Description) {
	if n.Options&^d.Options&ospf.OptionOpaque != 0 {
		m.stopf("the OSPF daemon no longer takes opaque LSAs from %s", n)
		return
	}
	if m.phase == Draining {
		m.db.logAll()
		m.phase, m.deferred = Synchronising, nil
	}
	if n.link.answered.IsZero() {
		n.link.answered = m.now
	}
	n.exchange = describing
	if !n.isMaster() {
		n.sequence = d.Sequence
		m.describe(n, n.descriptionBody(ospf.Description{}, gate(m.gateSequence, 0).Header))
		return
	}
	// The two go together: a slave that has only the first would wait for ever if the machine died.
	n.sequence = max(n.sequence+2, uint32(m.gateSequence))
	m.describe(n, n.descriptionBody(ospf.Description{Initial: true, More: true, Master: true}))
	n.sequence++
	m.describe(n, n.descriptionBody(ospf.Description{Master: true}, gate(m.gateSequence, 0).Header))
}

func (m *Machine) describe(n *neighbor, body []byte) {
	n.description, n.repeat = body, m.now.Add(firstRetransmit)
	m.play(n, ospf.PacketDescription, body)
}

// noteDescribed finds the LSAs that the daemon will not flood by itself, as it had them before the adjacency.
// Its own router- and network-LSAs are still to change.
func (m *Machine) noteDescribed(n *neighbor, body []byte) {
	for _, h := range version.Described(body) {
		k, own := n.link.keyOf(h.Key), h.AdvertisingRouter == n.link.RouterID
		if own {
			m.confirmed[k] = struct{}{}
		}
		if k.scope != noScope && !h.Flushed() && (!own || !listsLinks(h.Type)) && m.db.compare(m.now, k, h) > 0 {
			m.requested[k] = n
		}
	}
}

func (m *Machine) updateFromDaemon(l *link, p Packet) {
	var acknowledged []ospf.Header
	var passed []ospf.LSA
	lsas, _ := ospf.ParseUpdate(p.Body)
	for _, lsa := range lsas {
		k, own := l.keyOf(lsa.Key), lsa.AdvertisingRouter == l.RouterID
		_, requested := m.requested[k]
		delete(m.requested, k)
		delete(m.held, k) // Its last word counts, even if that is a less recent instance: FRR 10.7 flushes an LSA, and then originates the same again.
		order := m.db.compare(m.now, k, lsa.Header)
		fetched := requested && order > 0 && m.phase == Synchronising
		if own && m.phase == Relaying && order >= 0 && !lsa.Flushed() {
			m.confirmed[k] = struct{}{}
			delete(m.stale, k)
		}
		switch {
		case isMadeUp(lsa.Key), own && version.IsGrace(lsa.Key):
			acknowledged = append(acknowledged, lsa.Header) // Neither is for the network.
			continue
		case own && order != 0 && !fetched && k.scope != noScope:
			if !m.holdOwn(k, lsa, order) {
				continue
			}
		case order > 0 && k.scope != noScope && m.phase != Draining:
			m.install(k, lsa, 0)
		case (order > 0 || k.scope == noScope) && m.phase != Relaying:
			continue // The daemon will retransmit it.
		}
		if m.phase == Relaying {
			passed = append(passed, lsa)
		} else {
			m.daemonHas(k, lsa.Header)
			acknowledged = append(acknowledged, lsa.Header)
		}
	}
	if len(passed) > 0 {
		p.Body = ospf.UpdateBody(passed...)
		m.relayToNetwork(l, p)
	}
	if len(acknowledged) > 0 {
		for _, n := range l.receivers(p.Address) {
			m.play(n, ospf.PacketAck, ospf.AckBody(acknowledged...))
		}
	}
}
