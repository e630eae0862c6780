package engine

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// batchSize keeps a request well under gRPC's size limit.
const batchSize = 2000

// A tableSync is how far the host's forwarding table follows a VRF's.
type tableSync uint8

const (
	detached tableSync = iota
	// attached is a new stream, which is yet to be sent all entries.
	attached
	syncing
	synced
)

// queue keeps what the host is to be sent. A flow that changes faster than the
// host reads is merged, so the queue stays in proportion to the table.
func (p *peVRF) queue(out pe.Output) {
	if p.sync < syncing || len(out.Entries) == 0 && !out.PortsChanged {
		return
	}
	if len(p.pending) > 0 {
		out.Entries = append(p.pending, out.Entries...)
	}
	p.pending, p.portsDue = out.Entries, p.portsDue || out.PortsChanged
	if len(p.pending) > 2*max(p.merged, p.machine.Len(), batchSize) {
		p.pending = latest(p.pending, func(e pe.Entry) mvpn.Flow { return e.Flow })
		p.merged = len(p.pending)
	}
	p.table.wake()
}

func (p *peVRF) detach() { p.sync, p.pending, p.merged = detached, nil, 0 }

func (p *peVRF) first() *hostv1.McastForwardRequest {
	return &hostv1.McastForwardRequest{Vrf: config.Device(p.name), Lease: p.lease}
}

func (p *peVRF) receive(response *hostv1.McastForwardResponse) {
	p.problems = response.GetProblems()
	for _, a := range response.GetArrivals() {
		p.machine.Arrived(mvpn.Flow{Source: addressOf(a.GetSource()), Group: addressOf(a.GetGroup())}, pe.Slot(a.GetSlot()), a.GetAccepted() > 0)
	}
	if response.GetLease() == nil {
		return
	}
	if !p.answered {
		slots := map[pe.PortID]pe.Slot{}
		for _, port := range response.GetRetainedPorts().GetPorts() {
			slots[pe.PortID{Link: port.GetLink(), PE: addressOf(port.GetTunnel().GetRemote())}] = pe.Slot(port.GetSlot())
		}
		p.machine.Inherit(slots)
	}
	p.engine.reconcileDue = p.engine.reconcileDue || !p.answered
	if c := p.config; c.Replicates != response.GetReplicates() {
		c.Replicates = response.GetReplicates()
		p.reset(c)
	}
	p.hostState = hostState{answered: true, retained: response.GetLease().GetRetained()}
	p.sync, p.reportsArrivals = attached, response.GetReportsArrivals()
	p.table.wake()
}

func (p *peVRF) lost(err error) {
	p.detach()
	p.problems = nil
	p.engine.streamLost(&p.hostState, err)
}

// streamLost takes a refusal as an answer, so that the other VRFs and links can start.
func (e *Engine) streamLost(s *hostState, err error) {
	s.err = err
	if !s.answered && status.Code(err) != codes.Unavailable {
		s.answered, e.reconcileDue = true, true
	}
}

func (p *peVRF) next(renew bool) *hostv1.McastForwardRequest {
	request := &hostv1.McastForwardRequest{}
	switch held := p.sync == detached || p.engine.deferring(); {
	case held && renew:
		return request
	case held, !renew && !p.portsDue && p.sync == synced && len(p.pending) == 0:
		return nil
	case p.sync == attached:
		p.sync, p.pending, p.portsDue = syncing, p.machine.Entries(), true
	}
	if p.portsDue || renew { // Repeating them makes the host repair broken ones.
		request.Ports, p.portsDue = p.ports(), false
	}
	for size := 0; size < batchSize && len(p.pending) > 0; p.pending = p.pending[1:] {
		entry := wireEntry(p.pending[0])
		request.Entries, size = append(request.Entries, entry), size+1+len(entry.GetRemotes())/4
	}
	if len(p.pending) > 0 {
		request.More = true
		p.table.wake()
		return request
	}
	request.Synced = p.sync == syncing
	p.sync, p.pending, p.merged = synced, nil, 0
	return request
}

func wireEntry(e pe.Entry) *hostv1.McastEntry {
	wire := &hostv1.McastEntry{
		Source: e.Source.AsSlice(), Group: e.Group.AsSlice(), InSlot: uint32(e.In), OutSlots: uint32(e.Out), Remove: !e.Valid, ReportArrivals: e.ReportArrivals,
	}
	for leaf := range e.Leaves.All {
		wire.Remotes = append(wire.Remotes, &hostv1.McastRemote{Address: leaf.Endpoint.AsSlice(), Vni: leaf.VNI})
	}
	return wire
}

func (p *peVRF) ports() *hostv1.McastPorts {
	ports := &hostv1.McastPorts{}
	for _, port := range p.machine.Ports() {
		wire := &hostv1.McastPort{Slot: uint32(port.Slot), Kind: &hostv1.McastPort_Link{Link: port.Link}}
		if port.Link == "" {
			remote := port.PE
			if port.To.VNI != 0 {
				remote = port.To.Endpoint
			}
			wire.Kind = &hostv1.McastPort_Tunnel{Tunnel: &hostv1.McastTunnel{
				Local: p.config.Address.AsSlice(), Remote: remote.AsSlice(), UdpPort: uint32(p.engine.config.VXLANPort),
				ReceiveVni: port.ReceiveVNI, SendVni: port.To.VNI,
			}}
		}
		ports.Ports = append(ports.Ports, wire)
	}
	return ports
}
