package ospfstate

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/ospf"
)

type sourceID struct {
	index  int
	source netip.Addr
	area   ospf.ID
}

// A lastSent is how ospfd last sent packets on an interface. Copying that, rather
// than working it out from the configuration, is right for every way of choosing a key.
type lastSent struct {
	packet  ospf.Packet
	numbers sequencer
	heard   time.Time
	options ospf.Options // of its Hellos
	// hello is the body of its last Hello, up to the list of neighbours.
	hello         []byte
	helloAt       time.Time
	helloInterval time.Duration
	helloUnicast  bool
	// routerIDs are the last two router IDs that it gave. A starting ospfd may send
	// a Hello under zebra's choice of ID before it has read its own, and for a
	// moment a neighbour on a LAN then lists it by that.
	routerIDs [2]ospf.ID
	// secret made the packet's digest. keyed is false if none known did.
	secret []byte
	keyed  bool
}

// findSecret tries the secret that worked last, then the others. FRR signs
// with an empty one where none is configured.
func findSecret(p ospf.Packet, last []byte, secrets [][]byte) ([]byte, bool) {
	if p.Auth.Type != ospf.AuthCryptographic {
		return nil, true
	}
	for _, secret := range slices.Concat([][]byte{last}, secrets, [][]byte{nil}) {
		if p.Verify(secret) {
			return secret, true
		}
	}
	return nil, false
}

func (m *model) setSecrets(secrets [][]byte) {
	m.secrets = secrets
	for _, last := range m.lastSent {
		last.secret, last.keyed = findSecret(last.packet, last.secret, secrets)
	}
}

// lastSentOn returns how ospfd last sent on a segment, and the interface that carries it.
func (m *model) lastSentOn(s *segment) (last *lastSent, index int) {
	if s.Type != virtualLink {
		return m.lastSent[sourceID{s.Index, s.address, s.area}], s.Index
	}
	for id, candidate := range m.lastSent {
		if id.source == s.address && id.area == s.area && (last == nil || candidate.heard.After(last.heard)) {
			last, index = candidate, id.index
		}
	}
	return last, index
}

// receive applies a packet, and reports whether it may have changed anything
// that a watcher or a poll would show.
func (m *model) receive(now time.Time, d linux.Datagram) (changed bool) {
	p, err := m.version.ParsePacket(bytes.Clone(d.Payload), d.Source, d.Destination)
	if err != nil {
		return false
	}
	if d.Outgoing {
		return m.sent(now, d, p)
	}
	s, n := m.sender(d, p)
	if n == nil || !m.authentic(s, p) {
		// ospfd may know better, as with a neighbour that is new since the last poll.
		if _, ours := m.links[d.Index]; ours && p.Type == ospf.PacketUpdate {
			m.needDump = true
			return true
		}
		return false
	}
	n.number = p.Sequence()
	if m.standIn != nil {
		m.standIn.heard(d, p)
	}
	if m.relay != nil {
		m.relay.heard(now, p, s.Retransmit)
		m.relay.heardOwn(p, s.routerID)
	}

	switch p.Type {
	case ospf.PacketHello:
		hello, err := m.version.ParseHello(p.Body)
		if err != nil {
			return false
		}
		last, _ := m.lastSentOn(s)
		listsUs := slices.ContainsFunc(hello.Neighbors, func(id ospf.ID) bool { return slices.Contains(last.routerIDs[:], id) })
		changed = listsUs != n.listsUs || now.Sub(n.heard) > s.Dead
		n.listsUs, n.heard, n.hello = listsUs, now, p.Body
		return changed
	case ospf.PacketDescription:
		description, _ := m.version.ParseDescription(p.Body)
		if m.relay != nil {
			m.relay.describing[p.RouterID] = description.More
		}
		if description.Initial {
			n.initialDD = description
			if m.relay != nil && p.RouterID < s.routerID {
				m.relay.repeatInitial(m.version, d)
			}
		}
	case ospf.PacketAck:
		headers, _ := ospf.ParseAck(p.Body)
		for _, h := range headers {
			if h.Key == s.graceKey {
				n.graceAck, n.ackedWhen = h, now
			}
		}
	case ospf.PacketUpdate:
		lsas, _ := ospf.ParseUpdate(p.Body)
		for _, l := range lsas {
			m.lsdb.install(now, frr.ScopedLSA{VRF: s.VRF, Area: s.area, LSA: l})
			if m.version.IsGrace(l.Key) {
				s.receiveGrace(now, n, l)
			}
		}
	default:
	}
	return true
}

// receiveGrace applies a grace-LSA that from sent, whoever's it is.
func (s *segment) receiveGrace(now time.Time, from *neighbor, l ospf.LSA) {
	if l.Key == s.graceKey {
		// RFC 2328 §13(7a), for a flush only. As Designated Router, FRR 10.7 floods a
		// grace-LSA back before it decides not to help. A helper acknowledges the next copy.
		if l.Flushed() {
			from.graceAck, from.ackedWhen = l.Header, now
		}
		if s.grace.Length == 0 || l.Compare(s.grace.Header) > 0 {
			s.grace, s.graceSeen = l, now
		}
		return
	}
	// RFC 3623 §3.1(1). A restarting FRR sends one interface's instance on
	// others too, and the address tells that one apart.
	body, _ := ospf.ParseGrace(l.Body)
	for id, n := range s.neighbors {
		elsewhere := body.Address.IsValid() && body.Address != id.address && s.Type != pointToPoint && s.Type != virtualLink
		if id.routerID != l.AdvertisingRouter || elsewhere {
			continue
		}
		// A router that restarts often forgets its sequence number.
		if n.grace.Length == 0 || l.Compare(n.grace.Header) > 0 || !n.Helping && n == from && l.Sequence != n.grace.Sequence {
			n.grace, n.graceSeen = l, now
		}
	}
}

// sender finds the neighbour that sent a packet.
func (m *model) sender(d linux.Datagram, p ospf.Packet) (*segment, *neighbor) {
	for _, s := range m.segments {
		if s.area != p.Area || s.Index != d.Index && s.Type != virtualLink {
			continue
		}
		if n := s.neighbors[neighborID{p.RouterID, d.Source}]; n != nil {
			return s, n
		}
	}
	return nil, nil
}

// authentic accepts a packet that is authenticated as ospfd's own are there.
func (m *model) authentic(s *segment, p ospf.Packet) bool {
	last, _ := m.lastSentOn(s)
	// A secret that was not found is nil, which must not pass for FRR's empty one.
	return last != nil && m.signedLike(p, last.packet, last.secret) && (last.keyed || slices.ContainsFunc(m.secrets, p.Verify))
}

// signedLike reports whether p has the authentication of a packet that secret signed.
func (m *model) signedLike(p, like ospf.Packet, secret []byte) bool {
	if like.Auth.Type != p.Auth.Type || like.Instance != p.Instance {
		return false
	}
	switch p.Auth.Type {
	case ospf.AuthSimple:
		return p.Auth == like.Auth
	case ospf.AuthCryptographic:
		return p.Verify(secret) || slices.ContainsFunc(m.secrets, p.Verify)
	default:
		return true
	}
}

// sent applies a packet of ospfd's, or of the agent's in its name.
func (m *model) sent(now time.Time, d linux.Datagram, p ospf.Packet) (changed bool) {
	id := sourceID{d.Index, d.Source, p.Area}
	last := m.lastSent[id]
	if last != nil && last.routerIDs[0] != p.RouterID {
		last.routerIDs = [2]ospf.ID{p.RouterID, last.routerIDs[0]}
	}
	vrf, known := m.links[d.Index]
	if !known || p.RouterID != m.instances[vrf].RouterID {
		// Another router's, bridged or forwarded here, or ours before the first poll.
		m.needDump = m.needDump || !known && p.Type == ospf.PacketUpdate && m.mayBeNewLink(p)
		return false
	}
	if last == nil {
		last, changed = &lastSent{routerIDs: [2]ospf.ID{p.RouterID, p.RouterID}, numbers: newSequencer(m.version)}, true
		m.lastSent[id] = last
	}
	last.heard = now
	last.numbers.observe(now, d.Destination, p, m.state != daemonDown, m.state == daemonRunning)
	if high := uint32(p.Trailer.Sequence >> 32); p.Trailer.DigestLen > 0 && (m.trailerSequence == nil || high > *m.trailerSequence) {
		m.trailerSequence = &high
	}
	// A new ospfd may speak before it has read its keys.
	if last.packet.Auth.Type != ospf.AuthCryptographic || p.KeyID() == last.packet.KeyID() || m.state == daemonRunning {
		last.packet = p
		last.secret, last.keyed = findSecret(p, last.secret, m.secrets)
		if !last.keyed {
			m.needConfig, changed = true, true
		}
	}

	switch p.Type {
	case ospf.PacketHello:
		if hello, err := m.version.ParseHello(p.Body); err == nil {
			last.options, last.hello = hello.Options, p.Body[:len(p.Body)-4*len(hello.Neighbors)]
			last.helloAt, last.helloUnicast = now, !d.Destination.IsMulticast()
			last.helloInterval = cmp.Or(hello.Interval, hello.DeadInterval/2) // With 0, there are at least two in a dead interval.
		}
		return changed
	case ospf.PacketUpdate:
		lsas, _ := ospf.ParseUpdate(p.Body)
		for _, l := range lsas {
			m.lsdb.install(now, frr.ScopedLSA{VRF: vrf, Area: p.Area, LSA: l})
			if l.Type == ospf.TypeRouter && l.AdvertisingRouter == p.RouterID && (m.version == ospf.V2 || l.ID == 0) {
				m.flushed = l.Flushed() // OSPFv3's further router-LSAs come and go with the links.
			} else if l.Key == m.version.GraceKey(p.RouterID, uint32(d.Index)) {
				m.sentGrace(now, d, last, l)
			}
		}
	default:
	}
	return true
}

// mayBeNewLink judges a packet that leaves by an interface on which OSPF is not known to run.
// The wire also shows those of a VLAN, bond or bridge on the interface beneath it.
func (m *model) mayBeNewLink(p ospf.Packet) bool {
	for id := range m.segments {
		if id.address == p.Source {
			return false
		}
	}
	return len(m.instances) == 0 || m.isSelf(p.RouterID)
}

func (m *model) sentGrace(now time.Time, d linux.Datagram, last *lastSent, l ospf.LSA) {
	for _, s := range m.segments {
		if own, _ := m.lastSentOn(s); own != last {
			continue
		}
		// Virtual links through one interface share a lastSent.
		if s.Type != virtualLink || s.hasNeighborAt(d.Destination) {
			s.grace, s.graceSeen, s.sentAlone = l, now, m.state == daemonDown
		}
	}
}

func (s *segment) hasNeighborAt(address netip.Addr) bool {
	for id := range s.neighbors {
		if id.address == address {
			return true
		}
	}
	return false
}
