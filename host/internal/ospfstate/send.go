package ospfstate

import (
	"errors"
	"fmt"
	"net/netip"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/ospf"
)

var allSPFRouters = netip.AddrFrom4([4]byte{224, 0, 0, 5})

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
		d, err := o.model.graceDatagram(item)
		if err == nil {
			err = o.wire.Send(d)
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", item.GetInterface().GetName(), err))
		}
	}
	return errors.Join(errs...)
}

// sendProblem says why the agent cannot speak with this voice, if it cannot.
func (v *voice) sendProblem() error {
	switch {
	case v == nil:
		return errors.New("ospfd has not yet been seen to send a packet here")
	case !v.keyed:
		return errors.New("no key in ospfd's configuration matches the packets that it sends here")
	}
	return nil
}

func (m *model) graceDatagram(item *hostv1.OspfSendGraceRequest_Item) (linux.Datagram, error) {
	s := m.segments[segmentID{item.GetInterface().GetName(), ospf.ID(item.GetInterface().GetAddress()).Addr()}]
	if s == nil {
		return linux.Datagram{}, errors.New("not an OSPF interface with neighbours")
	}
	lsa, err := ospf.ParseLSA(item.GetLsa())
	if err != nil {
		return linux.Datagram{}, err
	}
	if lsa.Key != ospf.GraceKey(s.routerID) {
		return linux.Datagram{}, fmt.Errorf("%s is not the grace-LSA of %s", lsa.Key, s.routerID)
	}
	v, index := m.voiceOf(s)
	if err := v.sendProblem(); err != nil {
		return linux.Datagram{}, err
	}

	d := linux.Datagram{Index: index, Source: s.address, Destination: allSPFRouters, TTL: 1}
	if item.GetDestination() != 0 {
		if d.Destination = ospf.ID(item.GetDestination()).Addr(); !s.hasNeighborAt(d.Destination) {
			return linux.Datagram{}, fmt.Errorf("%s is not a neighbour", d.Destination)
		}
	}
	if s.Type == virtualLink {
		d.TTL = 100 // as FRR's
	}
	// The sequence number stays ospfd's last: neighbours take an equal one, and
	// a higher one would lock the next ospfd out for longer.
	d.Payload, err = ospf.Packet{
		Type: ospf.PacketUpdate, RouterID: s.routerID, Area: s.area, Auth: v.packet.Auth, Body: ospf.UpdateBody(lsa),
	}.Marshal(v.secret)
	return d, err
}
