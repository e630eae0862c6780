package engine

import (
	"net/netip"
	"reflect"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// batchSize keeps a request well under gRPC's size limit.
const batchSize = 2000

// A peVRF is one VRF of a PE, and is the streamHandler for its forwarding table.
type peVRF struct {
	hostState
	engine      *Engine
	name        string
	deviceIndex int
	lease       *durationpb.Duration
	config      pe.Config
	machine     *pe.VRF

	table *stream[hostv1.McastForwardRequest]
	// pending holds the entries that the host has yet to get. It is nil
	// between streams, and a new stream starts with them all.
	pending  map[mvpn.Flow]pe.Forwarding
	portsDue bool
	syncDue  bool
	problems []string

	routes  *routeTracker
	tracker *stream[hostv1.RibTrackRequest]
}

func (e *Engine) reconcileVRFs() {
	wanted := map[string]config.VRF{}
	for _, vrf := range e.config.VRFs {
		if _, exists := e.vrfIndex(vrf.Name); exists && e.config.Role == config.PE {
			wanted[vrf.Name] = vrf
		}
	}
	for name, p := range e.vrfs {
		index, _ := e.vrfIndex(name)
		if _, ok := wanted[name]; !ok || index != p.deviceIndex {
			out := p.machine.Close()
			p.dispatch(out)
			e.core.Apply(out.ToCore)
			p.table.stop(&hostv1.McastForwardRequest{Release: true})
			p.tracker.stop(nil)
			delete(e.vrfs, name)
		}
	}
	for name, vrf := range wanted {
		c := vrf.PE
		for _, configured := range e.config.Peers {
			if p := e.peers[configured.Session.ID]; p.VRF == name {
				c.CEs = append(c.CEs, pe.CE{Address: p.id().Address, Local: p.local, Link: p.Interface, Families: p.AFIs()})
			}
		}
		p := e.vrfs[name]
		if p == nil {
			p = e.startVRF(name, c)
		}
		if !reflect.DeepEqual(p.config, c) {
			p.reset(c)
		}
		if p.lease.AsDuration() != e.leaseTime() { // A stream's lease is fixed, and a new stream takes it over.
			p.lease = durationpb.New(e.leaseTime())
			p.table.stop(nil)
			p.pending, p.table = nil, startStream(e, e.multicast.Forward, p)
		}
		p.portsDue = true // A link may have come or gone.
		p.table.wake()
	}
}

func (e *Engine) startVRF(name string, c pe.Config) *peVRF {
	p := &peVRF{engine: e, name: name, machine: pe.New(c)}
	p.deviceIndex, _ = e.vrfIndex(name)
	p.routes = &routeTracker{vrf: p}
	p.tracker = startStream(e, e.ribAPI.Track, p.routes)
	e.vrfs[name] = p
	return p
}

func (p *peVRF) peerID(ce netip.Addr) bgp.PeerID {
	return bgp.PeerID{VRF: config.Device(p.name), Address: ce}
}

// family returns the C-MCAST family of a group.
func (p *peVRF) family(group netip.Addr) bgp.Family {
	return bgp.Family{AFI: mvpn.AFIOf(group), SAFI: p.config.SAFI}
}

// reset gives the machine a configuration, and all received routes again.
func (p *peVRF) reset(c pe.Config) {
	p.config = c
	p.machine.Reset(c)
	for _, peer := range p.engine.peers {
		for route := range peer.ribIn.All {
			if change := (bgp.Change{Key: route.Key, New: route.Attrs}); peer.IsCore() {
				p.machine.FromCore(change)
			} else if peer.VRF == p.name {
				p.machine.FromCE(peer.id().Address, change)
			}
		}
	}
}

func (e *Engine) flushVRFs() {
	// Withdrawals go first, as one VRF may take over a route of another.
	var withdrawn, announced []bgp.Route
	for _, p := range e.vrfs {
		if !p.answered { // It has yet to learn which slots to keep.
			continue
		}
		out := p.machine.Flush()
		p.dispatch(out)
		for _, r := range out.ToCore {
			if r.Attrs == nil {
				withdrawn = append(withdrawn, r)
			} else {
				announced = append(announced, r)
			}
		}
	}
	e.core.Apply(withdrawn)
	e.core.Apply(announced)
}

// dispatch passes on all of out but its routes for the core.
func (p *peVRF) dispatch(out pe.Output) {
	for address, routes := range out.ToCE {
		if peer := p.engine.peers[p.peerID(address)]; peer != nil && !peer.IsCore() {
			peer.ribOut.Apply(routes)
		}
	}
	if p.pending != nil && (len(out.Entries) > 0 || out.PortsChanged) {
		for _, entry := range out.Entries {
			p.pending[entry.Flow] = entry.Forwarding
		}
		p.portsDue = p.portsDue || out.PortsChanged
		p.table.wake()
	}
	p.routes.want(out.Track)
}

func (p *peVRF) first() *hostv1.McastForwardRequest {
	return &hostv1.McastForwardRequest{Vrf: config.Device(p.name), Lease: p.lease}
}

func (p *peVRF) receive(response *hostv1.McastForwardResponse) {
	p.problems = response.GetProblems()
	if response.GetLease() == nil {
		return
	}
	if !p.answered {
		slots := map[pe.PortID]pe.Slot{}
		for _, port := range response.GetRetainedPorts().GetPorts() {
			slots[pe.PortID{Link: port.GetLink(), PE: addressOf(port.GetTunnel().GetRemote())}] = pe.Slot(port.GetSlot())
		}
		p.machine.Inherit(slots)
		p.engine.reconcileDue = true
	}
	p.hostState = hostState{answered: true, retained: response.GetLease().GetRetained()}
	p.pending, p.portsDue, p.syncDue = p.machine.Entries(), true, true
	p.table.wake()
}

func (p *peVRF) lost(err error) {
	p.pending, p.problems = nil, nil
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
	switch held := p.pending == nil || p.engine.deferring(); {
	case held && renew:
		return request
	case held, !renew && !p.portsDue && !p.syncDue && len(p.pending) == 0:
		return nil
	}
	if p.portsDue || renew { // Repeating them makes the host repair broken ones.
		request.Ports, p.portsDue = p.ports(), false
	}
	for flow, f := range p.pending {
		if len(request.Entries) == batchSize {
			p.table.wake()
			return request
		}
		request.Entries = append(request.Entries, &hostv1.McastEntry{
			Source: flow.Source.AsSlice(), Group: flow.Group.AsSlice(), InSlot: uint32(f.In), OutSlots: uint32(f.Out), Remove: !f.Valid,
		})
		delete(p.pending, flow)
	}
	p.pending, request.Synced, p.syncDue = map[mvpn.Flow]pe.Forwarding{}, p.syncDue, false
	return request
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
