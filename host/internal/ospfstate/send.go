package ospfstate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/internal/hostapi"
	"github.com/pillion-net/pillion/wire/ospf"
)

// SendGrace sends grace-LSAs in ospfd's name. One that fails does not stop the others.
func (o *Observer) SendGrace(items []*hostv1.OspfSendGraceRequest_Item) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.model.segments) == 0 {
		return errors.New("no OSPF neighbour is known")
	}
	o.drain() // for ospfd's very last sequence numbers
	var errs []error
	for _, item := range items {
		datagrams, err := o.model.graceDatagrams(time.Now(), item)
		for _, d := range datagrams {
			err = errors.Join(err, o.wire.Send(d))
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", item.GetInterface().GetName(), err))
		}
	}
	return errors.Join(errs...)
}

// sendProblem says why the agent cannot send as ospfd last did, if it cannot.
func (last *lastSent) sendProblem() error {
	switch {
	case last == nil:
		return errors.New("the daemon has not yet been seen to send a packet here")
	case !last.keyed:
		return errors.New("no key in the daemon's configuration matches the packets that it sends here")
	}
	return nil
}

// graceDatagrams returns the packets that deliver a grace-LSA, in order.
func (m *model) graceDatagrams(now time.Time, item *hostv1.OspfSendGraceRequest_Item) ([]linux.Datagram, error) {
	s := m.segments[segmentID{item.GetInterface().GetName(), hostapi.Address(item.GetInterface().GetAddress(), item.GetInterface().GetLinkLocal())}]
	if s == nil {
		return nil, errors.New("not an OSPF interface with neighbours")
	}
	lsa, err := ospf.ParseLSA(item.GetLsa())
	if err != nil {
		return nil, err
	}
	if lsa.Key != s.graceKey {
		return nil, fmt.Errorf("%s is not the grace-LSA of %s", lsa.Key, s.routerID)
	}
	last, index := m.lastSentOn(s)
	if err := last.sendProblem(); err != nil {
		return nil, err
	}

	if lsa.Flushed() && (m.helperLoading(now, index) || s.exchanging()) {
		return nil, nil // The caller repeats it, for want of an acknowledgment.
	}

	d := linux.Datagram{Index: index, Source: s.address, Destination: m.version.AllSPFRouters(), TTL: 1}
	if to := hostapi.Address(item.GetDestination(), item.GetLinkLocalDestination()); to.IsValid() {
		d.Destination = to
		if !s.hasNeighborAt(d.Destination) {
			return nil, fmt.Errorf("%s is not a neighbour", d.Destination)
		}
	}
	if s.Type == virtualLink {
		d.TTL = 100 // as FRR's
	}
	var packets []ospf.Packet
	// Below Exchange a helper drops every Update (RFC 2328 §13), and so would help to
	// the end of the grace period. A dying ospfd can leave one in ExStart, and BIRD
	// goes to Down after the dead interval. So it is brought to Exchange first.
	// That ends a Full adjacency, so it is not for a flush that began before ospfd's
	// death: the caller may be about to ask for help again.
	if repeated := s.sentAlone && s.grace.Length > 0 && s.grace.Compare(lsa.Header) == 0; repeated && lsa.Flushed() && m.state == daemonDown && last.hello != nil {
		for id, n := range s.neighbors {
			if id.address == d.Destination || s.Type == pointToPoint {
				packets = append(packets,
					ospf.Packet{Type: ospf.PacketHello, Body: binary.BigEndian.AppendUint32(slices.Clone(last.hello), uint32(id.routerID))},
					ospf.Packet{Type: ospf.PacketDescription, Body: n.intoExchange(s, last)})
			}
		}
	}
	packets = append(packets, ospf.Packet{Type: ospf.PacketUpdate, Body: ospf.UpdateBody(lsa)})

	datagrams := make([]linux.Datagram, len(packets))
	for i, content := range packets {
		p := last.packet
		p.Type, p.Body, p.RouterID, p.Area, p.Source, p.Destination = content.Type, content.Body, s.routerID, s.area, d.Source, d.Destination
		if p.Auth.Type == ospf.AuthCryptographic {
			p = p.WithSequence(last.numbers.next(now, d.Destination))
		}
		if d.Payload, err = p.Marshal(last.secret); err != nil {
			return nil, err
		}
		datagrams[i] = d
	}
	return datagrams, nil
}

// exchanging reports whether ospfd may have its own grace-LSA on a request list
// here. It would take no flush of it for an answer, and stay in Loading until the
// neighbour forgets the LSA, a minute later.
func (s *segment) exchanging() bool {
	for _, n := range s.neighbors {
		if n.State == hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_EXCHANGE || n.State == hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_LOADING {
			return true
		}
	}
	return false
}

// GraceDelay returns how long after ospfd's end the neighbours that have yet to
// acknowledge the grace-LSA may take to do so, or 0 if there are none.
func (o *Observer) GraceDelay() time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.model.graceDelay()
}

// FRR keeps one grace-LSA for a router, and takes one instance of it in each
// MinLSArrival. So each link to a neighbour costs that, as does an instance before.
func (m *model) graceDelay() (delay time.Duration) {
	const minLSArrival = time.Second // RFC 2328 §B
	links, awaited := map[ospf.ID]int{}, map[ospf.ID]time.Duration{}
	for _, s := range m.segments {
		for id, n := range s.neighbors {
			links[id.routerID]++
			if n.listsUs && (s.grace.Length == 0 || s.grace.Flushed() || n.graceAck.Compare(s.grace.Header) != 0) {
				awaited[id.routerID] = s.Dead
			}
		}
	}
	for id, dead := range awaited {
		delay = max(delay, min(time.Duration(links[id]+1)*minLSArrival+answerTime, dead))
	}
	return delay
}

// intoExchange returns the body of the packet that ends the neighbour's ExStart (RFC 2328
// §10.6). It says that more is to come, so the adjacency cannot become Full.
func (n *neighbor) intoExchange(s *segment, last *lastSent) []byte {
	d := ospf.Description{MTU: s.MTU, Options: last.options&ospf.OptionExternal | ospf.OptionOpaque, More: true}
	if n.RouterID > s.routerID && n.initialDD.Initial {
		d.Sequence = n.initialDD.Sequence
	} else {
		d.Initial, d.Master, d.Sequence = true, true, 1
	}
	if last.packet.Version == ospf.V3 {
		d.Options = last.options
		return d.BodyV3(last.packet.Auth.Type == ospf.AuthCryptographic)
	}
	return d.Body()
}
