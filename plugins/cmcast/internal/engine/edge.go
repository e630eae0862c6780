package engine

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/ce"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/config"
	"github.com/pillion-net/pillion/wire/mvpn"
	"github.com/pillion-net/pillion/wire/pim"
)

const (
	// leastHoldtime is PIM's usual one for joins (RFC 7761 §4.11).
	leastHoldtime = 210 * time.Second
	// maxQueued bounds the PIM messages that wait for a stalled host. Any that
	// are dropped are made good by a refresh or a holdtime.
	maxQueued = 1024
	// ipHeaders is room for an IPv6 header.
	ipHeaders = 40
)

// standInLinkLocal is the virtual neighbour's address if none is configured.
// It never appears on a wire.
var standInLinkLocal = netip.MustParseAddr("fe80::7069:6c6c:696f:6e")

type edgeKey struct {
	peer bgp.PeerID
	afi  mvpn.AFI
}

// An edgeConfig is what an edge cannot change without starting over.
type edgeConfig struct {
	link      string
	linkIndex uint32 // only compared: a link that is made anew starts the edge over
	neighbor  ce.Config
}

// An edge runs one IP version on one PE link of a CE, and is the talker for its PIM.
type edge struct {
	hostState
	edgeConfig
	engine  *Engine
	peer    *peer
	machine *ce.Neighbor
	since   time.Time
	lease   *durationpb.Duration
	stream  *stream[hostv1.PimDivertRequest]
	queue   []*hostv1.PimPacket
}

// pimAddresses returns the PE's addresses of one IP version, led by the one
// from which PIM messages would come.
func pimAddresses(p *config.Peer, afi mvpn.AFI) []netip.Addr {
	addresses := slices.DeleteFunc(append([]netip.Addr{p.Session.ID.Address}, p.NextHops...), func(a netip.Addr) bool { return mvpn.AFIOf(a) != afi })
	if afi == mvpn.IPv4 {
		return addresses
	}
	if i := slices.IndexFunc(addresses, netip.Addr.IsLinkLocalUnicast); i >= 0 {
		addresses[0], addresses[i] = addresses[i], addresses[0]
		return addresses
	}
	return slices.Insert(addresses, 0, standInLinkLocal)
}

func (e *Engine) wantedEdges() map[edgeKey]edgeConfig {
	wanted := map[edgeKey]edgeConfig{}
	for id, p := range e.peers {
		link := e.links[p.Interface]
		if e.config.Role != config.CE || link == nil || link.GetVrf() != id.VRF {
			continue
		}
		for _, family := range p.Session.Families {
			if addresses := pimAddresses(&p.Peer, family.AFI); len(addresses) > 0 {
				wanted[edgeKey{id, family.AFI}] = edgeConfig{p.Interface, link.GetIndex(), ce.Config{Family: family, PE: id.Address, Addresses: addresses}}
			}
		}
	}
	return wanted
}

func (e *Engine) reconcileEdges() {
	wanted := e.wantedEdges()
	for key, edge := range e.edges {
		if !reflect.DeepEqual(wanted[key], edge.edgeConfig) || e.peers[key.peer] != edge.peer {
			edge.dispatch(edge.machine.Close(edge.messageSize()))
			edge.stream.stop(&hostv1.PimDivertRequest{Packets: edge.queue, Release: true})
			delete(e.edges, key)
		}
	}
	for key, c := range wanted {
		ed := e.edges[key]
		if ed == nil {
			ed = &edge{engine: e, edgeConfig: c, peer: e.peers[key.peer], machine: ce.New(c.neighbor), since: time.Now()}
			e.edges[key] = ed
			e.route(ed.peer, ed.peer.replay())
		}
		// What the daemon was told before its last refresh must last through our restart.
		ed.machine.SetTimes(max(leastHoldtime, e.config.RestartTime+90*time.Second), e.config.PIMResync)
		ed.machine.SetLimit(ed.peer.JoinLimit)
		if ed.lease.AsDuration() != e.leaseTime() { // A stream's lease is fixed, and a new stream takes it over.
			if ed.lease = durationpb.New(e.leaseTime()); ed.stream != nil {
				ed.stream.stop(nil)
			}
			ed.stream = startStream(e, e.multicast.DivertPim, talker[hostv1.PimDivertRequest, hostv1.PimDivertResponse](ed))
		}
	}
}

func (e *Engine) flushEdges(now time.Time) (due time.Time) {
	for _, edge := range e.edges {
		edge.machine.SetWanted(edge.wanted(now))
		edge.dispatch(edge.machine.Flush(now, edge.messageSize()))
		if at, ok := edge.machine.Backlog(); ok && (due.IsZero() || at.Before(due)) {
			due = at
		}
	}
	return due
}

// wanted reports whether the PE is there for the daemon to join. After our own
// restart it is taken to be, until its session says otherwise.
func (ed *edge) wanted(now time.Time) bool {
	if session, _ := ed.peer.inbox.Session(); session == nil {
		return ed.retained && ed.peer.obstacle == "" && now.Sub(ed.since) < ed.engine.config.RestartTime
	}
	return ed.peer.inbox.Serves(ed.neighbor.Family)
}

func (ed *edge) messageSize() int {
	const least, most = 576, 1500
	return min(max(int(ed.engine.links[ed.link].GetMtu()), least), most) - ipHeaders
}

func (ed *edge) dispatch(out ce.Output) {
	ed.peer.outbox.Apply(out.Routes)
	source := ed.neighbor.Addresses[0]
	for _, m := range out.Messages {
		ed.queue = append(ed.queue, &hostv1.PimPacket{Source: source.AsSlice(), Message: pim.Marshal(m, source)})
	}
	if len(out.Messages) > 0 {
		ed.queue = ed.queue[max(0, len(ed.queue)-maxQueued):]
		ed.stream.wake()
	}
}

func (ed *edge) first() *hostv1.PimDivertRequest {
	return &hostv1.PimDivertRequest{Link: ed.link, Ipv6: ed.neighbor.Family.AFI == mvpn.IPv6, Lease: ed.lease}
}

func (ed *edge) next(renew bool) *hostv1.PimDivertRequest {
	if len(ed.queue) == 0 && !renew {
		return nil
	}
	request := &hostv1.PimDivertRequest{Packets: ed.queue}
	ed.queue = nil
	return request
}

func (ed *edge) receive(response *hostv1.PimDivertResponse) {
	now := time.Now()
	if lease := response.GetLease(); lease != nil {
		// Without graceful restart, the PE has dropped the joins of an earlier process.
		retained := lease.GetRetained() && (ed.settled || ed.engine.config.RestartTime > 0)
		ed.engine.stale = ed.engine.stale || !ed.settled
		ed.hostState = hostState{settled: true, retained: retained}
		ed.machine.Attach(now, lease.GetEpoch(), retained)
		ed.machine.SetWanted(ed.wanted(now))
	}
	for _, packet := range response.GetPackets() {
		source, _ := netip.AddrFromSlice(packet.GetSource())
		if m, err := pim.Parse(packet.GetMessage(), source); err == nil {
			ed.machine.FromDaemon(now, source, m)
		} else if !errors.Is(err, pim.ErrOtherType) {
			ed.engine.log.Warn("the PIM daemon sent a message that cannot be read", "interface", ed.link, "error", err)
		}
	}
}

func (ed *edge) lost(err error) {
	ed.queue = nil
	ed.machine.Detach()
	ed.engine.noteLoss(&ed.hostState, err)
}
