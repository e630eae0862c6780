package nonstop

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// Tick is the longest that the owner may leave between two calls of Step.
const Tick = 50 * time.Millisecond

// A Machine is one stand-in. After any calls that give it input, its owner calls Step, and sends what that returns.
type Machine struct {
	phase  Phase
	reason string
	now    time.Time

	links []*link
	// adjacent has the neighbours that are Full.
	adjacent []*neighbor
	db       *lsdb
	rule     rule

	// replaced is the run of the daemon that the machine began for.
	replaced router.Run
	daemon
	relay

	out []Packet
}

// New returns a machine that begins to send Hellos for a run of the daemon.
func New(now time.Time, replaced router.Run, interfaces []Interface) (*Machine, error) {
	m := &Machine{now: now, db: newLSDB(now), replaced: replaced, daemon: daemon{run: replaced, mayBeFull: true}}
	for at, i := range interfaces {
		l := &link{Interface: i, position: at, area: m.db.addScope(i.Scope, false), external: noScope}
		var err error
		if l.hello, err = ospf.ParseHelloV2(i.Hello); err != nil {
			return nil, fmt.Errorf("the Hello on %s: %w", i.ID.Name, err)
		}
		if l.hello.Options&ospf.OptionExternal != 0 {
			l.external = m.db.addScope(router.Scope{VRF: i.VRF}, true)
		}
		l.hello.Neighbors = nil
		for _, given := range i.Neighbors {
			n := &neighbor{Neighbor: given, link: l}
			if n.hello, err = ospf.ParseHelloV2(n.Hello); err != nil {
				return nil, fmt.Errorf("the Hello of %s: %w", n, err)
			}
			l.neighbors, l.hello.Neighbors = append(l.neighbors, n), append(l.hello.Neighbors, n.RouterID)
			if n.Adjacent {
				m.adjacent = append(m.adjacent, n)
				n.number = int32(len(m.adjacent))
			}
		}
		m.links = append(m.links, l)
	}
	m.rule = newRule(m.links)
	return m, nil
}

// Phase returns the present one.
func (m *Machine) Phase() Phase { return m.phase }

// Reason says why the machine gave up, or stepped aside early. Otherwise it is empty.
func (m *Machine) Reason() string { return m.reason }

func (m *Machine) ended() bool { return m.phase >= SteppedAside }

// Load takes an LSA of the last daemon's, in the phase Loading.
func (m *Machine) Load(stored StoredLSA) {
	h, err := ospf.ParseHeader(stored.LSA)
	s := m.db.findScope(stored.Scope, h.Type.ASScope())
	if err != nil || s == noScope {
		return // No neighbour is in that area.
	}
	k := key{s, h.Key}
	m.db.load(k, ospf.LSA{Header: h, Body: stored.LSA[ospf.HeaderLen:]}, stored.Recent)
	if before, err := ospf.ParseLSA(stored.Before); err == nil {
		m.rule.before[k] = new(m.db.store(m.now, before))
	} else if stored.Changed {
		m.rule.before[k] = nil
	}
}

// Loaded ends the phase Loading.
func (m *Machine) Loaded() {
	m.db.finishLoading()
	for _, n := range m.adjacent {
		n.flooding = newFlooding(m.db.settled)
	}
	m.rule.begin(m.now, m.db)
	if m.phase == Loading {
		m.phase = StandingIn
	}
}

// Receive takes a packet, after the phase Loading.
func (m *Machine) Receive(now time.Time, p Packet) {
	m.now = now
	if m.ended() || p.Interface < 0 || p.Interface >= len(m.links) {
		return
	}
	l := m.links[p.Interface]
	if p.DaemonSide {
		m.fromDaemon(l, p)
	} else if n := l.neighborAt(p.Address); n != nil {
		m.fromNeighbor(n, p)
	}
}

// Stop ends the stand-in at once. It steps aside if the daemon can take over, and otherwise gives up.
func (m *Machine) Stop(reason string) {
	switch {
	case m.ended():
	case m.phase == Relaying && m.progress >= Routing:
		m.reason = reason
		m.stepAside()
	default:
		m.phase, m.reason = GaveUp, reason
	}
}

func (m *Machine) stopf(format string, args ...any) { m.Stop(fmt.Sprintf(format, args...)) }

// Step moves on as far as the time and the last inputs allow, and returns the packets to send.
func (m *Machine) Step(now time.Time) []Packet {
	m.now = now
	for _, step := range []func(){m.sendHellos, m.stepNetwork, m.stepRule, m.stepDaemon, m.stepRelay} {
		if !m.ended() {
			step()
		}
		if m.phase == Loading {
			break
		}
	}
	out := m.out
	m.out = nil
	if m.phase == GaveUp {
		return nil
	}
	return out
}

// send queues a packet for the network.
func (m *Machine) send(l *link, to netip.Addr, t ospf.PacketType, body []byte) {
	m.out = append(m.out, Packet{Interface: l.position, Address: to, Type: t, Body: body})
}

// sendTo queues a packet for one neighbour.
func (m *Machine) sendTo(n *neighbor, t ospf.PacketType, body []byte) {
	to := n.Address
	if n.link.Type == router.PointToPoint {
		to = version.AllSPFRouters() // RFC 2328 §8.1
	}
	m.send(n.link, to, t, body)
}

// play queues a packet for the daemon, in a neighbour's name.
func (m *Machine) play(n *neighbor, t ospf.PacketType, body []byte) {
	m.out = append(m.out, Packet{DaemonSide: true, Interface: n.link.position, Address: n.Address, Type: t, Body: body})
}
