package ospfstate

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/ospf"
)

// standInBacklog is how many packets may wait for the plugin.
const standInBacklog = 8192

// A StandIn signs and checks the packets of a plugin that speaks for ospfd to the neighbours, and
// for the neighbours to ospfd. The Observer's lock guards it, and any goroutine may call it.
type StandIn struct {
	o          *Observer
	interfaces []*fencedInterface
	byIndex    map[int][]*fencedInterface
	// replaced is the run of ospfd that ended or hung, and speaking the one whose packets pass, or 0.
	replaced, speaking uint64
	packets            chan *hostv1.OspfPacket
}

type fencedInterface struct {
	*hostv1.OspfFencedInterface
	position uint32
	address  netip.Addr
	// like and secret are how ospfd last signed here, and number is the last cryptographic sequence number that the network got.
	like      ospf.Packet
	secret    []byte
	number    uint64
	neighbors map[netip.Addr]*fencedNeighbor
}

// A fencedNeighbor has the neighbour's last cryptographic sequence number, and the number of packets that this ospfd got in its name.
type fencedNeighbor struct {
	routerID       ospf.ID
	number, played uint64
}

// BeginStandIn takes over from a run of ospfd that hangs, or has just ended. The caller is to call End.
func (o *Observer) BeginStandIn(run uint64) (*StandIn, *Snapshot, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	m := o.model
	if m.standIn != nil {
		return nil, nil, errors.New("another call is standing in")
	}
	if m.run == 0 {
		return nil, nil, errors.New("no ospfd has been seen")
	}
	o.drain()
	snapshot := m.lastWords
	if m.run == run && m.state == daemonRunning {
		snapshot = m.snapshot(time.Now(), m.lsdb.clone())
	}
	if snapshot == nil || snapshot.run != run {
		return nil, nil, errors.New("the agent does not have that ospfd's whole LSDB")
	}
	m.lastWords = nil
	si := &StandIn{o: o, replaced: run, byIndex: map[int][]*fencedInterface{}, packets: make(chan *hostv1.OspfPacket, standInBacklog)}
	for at, i := range snapshot.Interfaces {
		i.Mtu = uint32(o.wire.MTU(i.GetId().GetName()))
		fenced := &fencedInterface{OspfFencedInterface: i, position: uint32(at), address: ospf.ID(i.GetId().GetAddress()).Addr(), neighbors: map[netip.Addr]*fencedNeighbor{}}
		last := m.lastSent[sourceID{int(i.GetIndex()), fenced.address, ospf.ID(i.GetArea())}]
		if err := last.sendProblem(); err != nil {
			return nil, nil, fmt.Errorf("%s: %w", i.GetId().GetName(), err)
		}
		fenced.like, fenced.secret, fenced.number = last.packet, last.secret, last.numbers.sent.highest(m.version.AllSPFRouters())
		for _, n := range i.GetNeighbors() {
			fenced.neighbors[ospf.ID(n.GetAddress()).Addr()] = &fencedNeighbor{routerID: ospf.ID(n.GetRouterId())}
		}
		si.interfaces, si.byIndex[int(i.GetIndex())] = append(si.interfaces, fenced), append(si.byIndex[int(i.GetIndex())], fenced)
	}
	for _, s := range m.segments {
		for id, n := range s.neighbors {
			if _, played := si.neighborAt(s.Index, id.address, s.area); played != nil && played.routerID == id.routerID {
				played.number = n.number
			}
		}
	}
	m.standIn = si
	return si, snapshot, nil
}

// Packets has those from the neighbours and from ospfd.
func (si *StandIn) Packets() <-chan *hostv1.OspfPacket { return si.packets }

func (si *StandIn) neighborAt(index int, address netip.Addr, area ospf.ID) (*fencedInterface, *fencedNeighbor) {
	for _, i := range si.byIndex[index] {
		if n := i.neighbors[address]; n != nil && ospf.ID(i.GetArea()) == area {
			return i, n
		}
	}
	return nil, nil
}

func (si *StandIn) pass(p *hostv1.OspfPacket) {
	select {
	case si.packets <- p:
	default:
	}
}

// heard takes an authentic packet from the network.
func (si *StandIn) heard(d linux.Datagram, p ospf.Packet) {
	i, n := si.neighborAt(d.Index, d.Source, p.Area)
	if n == nil || n.routerID != p.RouterID || !d.Destination.IsMulticast() && d.Destination != i.address {
		return
	}
	if p.Auth.Type == ospf.AuthCryptographic {
		if p.Sequence() < n.number { // RFC 2328 §D.5.3(2)
			return
		}
		n.number = p.Sequence()
	}
	si.pass(&hostv1.OspfPacket{Interface: i.position, Address: uint32(ospf.IDFromAddr(d.Source)), Type: uint32(p.Type), Body: p.Body})
}

// Admit lets the packets of a run of ospfd pass, or with 0 those of none.
func (si *StandIn) Admit(run uint64) {
	si.o.mu.Lock()
	defer si.o.mu.Unlock()
	si.speaking = run
	for _, i := range si.interfaces {
		for _, n := range i.neighbors {
			n.played = 0
		}
	}
}

// Diverted takes a packet that ospfd meant to send. One that the neighbours would refuse does not pass.
func (si *StandIn) Diverted(d linux.Datagram) {
	p, err := ospf.ParsePacket(bytes.Clone(d.Payload))
	si.o.mu.Lock()
	defer si.o.mu.Unlock()
	if err != nil || si.speaking == 0 {
		return
	}
	for _, i := range si.byIndex[d.Index] {
		if i.address != d.Source || ospf.ID(i.GetArea()) != p.Area || ospf.ID(i.GetRouterId()) != p.RouterID || !si.o.model.signedLike(p, i.like, i.secret) {
			continue
		}
		out := &hostv1.OspfPacket{DaemonSide: true, Interface: i.position, Address: uint32(ospf.IDFromAddr(d.Destination)), Type: uint32(p.Type), Body: p.Body}
		if p.Auth.Type == ospf.AuthCryptographic {
			out.Lead = new(int64(p.Sequence()) - int64(i.number))
		}
		si.pass(out)
	}
}

// Send signs a packet of the plugin's, and sends it. It fails only for one that is not allowed: a link may lose a packet anyway.
func (si *StandIn) Send(packet *hostv1.OspfPacket) error {
	si.o.mu.Lock()
	defer si.o.mu.Unlock()
	if int(packet.GetInterface()) >= len(si.interfaces) || packet.GetType() < uint32(ospf.PacketHello) || packet.GetType() > uint32(ospf.PacketAck) {
		return fmt.Errorf("there is no packet of type %d on interface %d", packet.GetType(), packet.GetInterface())
	}
	i, address := si.interfaces[packet.GetInterface()], ospf.ID(packet.GetAddress()).Addr()
	n := i.neighbors[address]
	if n == nil && (packet.GetDaemonSide() || address != ospf.V2.AllSPFRouters() && address != ospf.V2.AllDRouters()) {
		return fmt.Errorf("%s is not a neighbour on %s", address, i.GetId().GetName())
	}
	p := i.like
	p.Type, p.Body = ospf.PacketType(packet.GetType()), packet.GetBody()
	if packet.GetDaemonSide() {
		return si.play(i, n, address, p)
	}
	return si.speak(i, address, p)
}

// speak sends a packet to the network, in ospfd's name.
func (si *StandIn) speak(i *fencedInterface, to netip.Addr, p ospf.Packet) error {
	i.number++
	return si.transmit(i, linux.Datagram{Source: i.address, Destination: to}, p, i.number, int(i.GetMtu()))
}

// play sends a packet to ospfd, in a neighbour's name. Sent to the interface's own
// address, it arrives on that interface without leaving the machine.
//
// Its number stays at or below the neighbour's, so that ospfd takes the neighbour's next packet after the
// hand-over. An ospfd that has woken takes no low number until it has dropped that neighbour. Its first packet
// therefore has the neighbour's own number, and the plugin can end all of its adjacencies at one moment.
func (si *StandIn) play(i *fencedInterface, n *fencedNeighbor, from netip.Addr, p ospf.Packet) error {
	n.played++
	number := min(n.played, n.number)
	if n.played == 1 && si.speaking == si.replaced {
		number = n.number
	}
	if p.Type == ospf.PacketUpdate {
		lsas, _ := ospf.ParseUpdate(p.Body)
		for _, l := range lsas {
			if !l.Flushed() {
				si.o.model.lsdb.installOld(time.Now(), frr.ScopedLSA{VRF: i.GetVrf(), Area: p.Area, LSA: l})
			}
		}
	}
	p.RouterID = n.routerID
	return si.transmit(i, linux.Datagram{Source: from, Destination: i.address}, p, number, 0)
}

func (si *StandIn) transmit(i *fencedInterface, d linux.Datagram, p ospf.Packet, number uint64, mtu int) (err error) {
	if p.Auth.Type == ospf.AuthCryptographic {
		p = p.WithSequence(number)
	}
	d.Index, d.TTL = int(i.GetIndex()), 1
	if d.Payload, err = p.Marshal(i.secret); err != nil {
		return err
	}
	if err := si.o.wire.Send(d.Within(mtu)); err != nil {
		si.o.log.Debug("cannot send a packet of the stand-in's", "interface", i.GetId().GetName(), "error", err)
	}
	return nil
}

// ResetAdjacencies sends each neighbour a Hello that lists nobody, and claims no role (RFC 2328 §10.3, 1-WayReceived).
func (si *StandIn) ResetAdjacencies() {
	si.o.mu.Lock()
	defer si.o.mu.Unlock()
	for _, i := range si.interfaces {
		hello, _ := ospf.ParseHelloV2(i.GetHello()) // The snapshot has only Hellos that were parsed.
		hello.Designated, hello.Backup, hello.Neighbors = 0, 0, nil
		p := i.like
		p.Type, p.Body = ospf.PacketHello, hello.Body()
		if !i.GetUnicastHellos() {
			_ = si.speak(i, ospf.V2.AllSPFRouters(), p) // It is shorter than one that was encoded.
			continue
		}
		for address := range i.neighbors {
			_ = si.speak(i, address, p)
		}
	}
}

// End ends the stand-in.
func (si *StandIn) End() {
	si.o.update(func(m *model) { m.standIn = nil })
}
