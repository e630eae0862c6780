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
	// minHoldtime is PIM's usual one for joins (RFC 7761 §4.11).
	minHoldtime = 210 * time.Second
	// maxQueued bounds the PIM messages that wait for a stalled host. Any that
	// are dropped are repaired by a refresh or a holdtime.
	maxQueued = 1024
	// ipHeaders is room for an IPv6 header.
	ipHeaders = 40
)

// defaultLinkLocal is the virtual neighbour's address if none is configured.
// It never appears on a wire.
var defaultLinkLocal = netip.MustParseAddr("fe80::7069:6c6c:696f:6e")

type pimLinkKey struct {
	peer bgp.PeerID
	afi  mvpn.AFI
}

// A pimLinkConfig is what a pimLink cannot change without starting over.
type pimLinkConfig struct {
	link      string
	linkIndex uint32 // only compared: a link that is made anew starts the pimLink over
	neighbor  ce.Config
}

// A pimLink runs one IP version on one PE link of a CE, and is the streamHandler for its PIM.
type pimLink struct {
	hostState
	pimLinkConfig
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
	return slices.Insert(addresses, 0, defaultLinkLocal)
}

func (e *Engine) wantedPIMLinks() map[pimLinkKey]pimLinkConfig {
	wanted := map[pimLinkKey]pimLinkConfig{}
	for id, p := range e.peers {
		link := e.links[p.Interface]
		if e.config.Role != config.CE || link == nil || link.GetVrf() != id.VRF {
			continue
		}
		for _, family := range p.Session.Families {
			if addresses := pimAddresses(&p.Peer, family.AFI); len(addresses) > 0 {
				wanted[pimLinkKey{id, family.AFI}] = pimLinkConfig{p.Interface, link.GetIndex(), ce.Config{Family: family, PE: id.Address, Addresses: addresses}}
			}
		}
	}
	return wanted
}

func (e *Engine) reconcilePIMLinks() {
	wanted := e.wantedPIMLinks()
	for key, l := range e.pimLinks {
		if !reflect.DeepEqual(wanted[key], l.pimLinkConfig) || e.peers[key.peer] != l.peer {
			l.dispatch(l.machine.Close(l.messageSize()))
			l.stream.stop(&hostv1.PimDivertRequest{Packets: l.queue, Release: true})
			delete(e.pimLinks, key)
		}
	}
	for key, c := range wanted {
		l := e.pimLinks[key]
		if l == nil {
			l = &pimLink{engine: e, pimLinkConfig: c, peer: e.peers[key.peer], machine: ce.New(c.neighbor), since: time.Now()}
			e.pimLinks[key] = l
			e.deliver(l.peer, l.peer.replay())
		}
		// The daemon's join state must outlast a refresh period and our restart.
		l.machine.SetTimes(max(minHoldtime, e.config.RestartTime+90*time.Second), e.config.PIMResync)
		l.machine.SetLimit(l.peer.JoinLimit)
		if l.lease.AsDuration() != e.leaseTime() { // A stream's lease is fixed, and a new stream takes it over.
			l.lease = durationpb.New(e.leaseTime())
			l.stream.stop(nil)
			l.stream = startStream(e, e.multicast.DivertPim, l)
		}
	}
}

func (e *Engine) flushPIMLinks(now time.Time) (due time.Time) {
	for _, l := range e.pimLinks {
		l.machine.SetWanted(l.wanted(now))
		l.dispatch(l.machine.Flush(now, l.messageSize()))
		if at, ok := l.machine.Backlog(); ok && (due.IsZero() || at.Before(due)) {
			due = at
		}
	}
	return due
}

// wanted reports whether the PE is there for the daemon to join. After our own
// restart it is taken to be, until its session says otherwise.
func (l *pimLink) wanted(now time.Time) bool {
	if session, _ := l.peer.ribIn.Session(); session == nil {
		return l.retained && l.peer.idleReason == "" && now.Sub(l.since) < l.engine.config.RestartTime
	}
	return l.peer.ribIn.Serves(l.neighbor.Family)
}

func (l *pimLink) messageSize() int {
	const least, most = 576, 1500
	return min(max(int(l.engine.links[l.link].GetMtu()), least), most) - ipHeaders
}

func (l *pimLink) dispatch(out ce.Output) {
	l.peer.ribOut.Apply(out.Routes)
	source := l.neighbor.Addresses[0]
	for _, m := range out.Messages {
		l.queue = append(l.queue, &hostv1.PimPacket{Source: source.AsSlice(), Message: pim.Marshal(m, source)})
	}
	if len(out.Messages) > 0 {
		l.queue = l.queue[max(0, len(l.queue)-maxQueued):]
		l.stream.wake()
	}
}

func (l *pimLink) first() *hostv1.PimDivertRequest {
	return &hostv1.PimDivertRequest{Link: l.link, Ipv6: l.neighbor.Family.AFI == mvpn.IPv6, Lease: l.lease}
}

func (l *pimLink) next(renew bool) *hostv1.PimDivertRequest {
	if len(l.queue) == 0 && !renew {
		return nil
	}
	request := &hostv1.PimDivertRequest{Packets: l.queue}
	l.queue = nil
	return request
}

func (l *pimLink) receive(response *hostv1.PimDivertResponse) {
	now := time.Now()
	if lease := response.GetLease(); lease != nil {
		// Without graceful restart, the PE has dropped the joins of an earlier process.
		retained := lease.GetRetained() && (l.answered || l.engine.config.RestartTime > 0)
		l.engine.reconcileDue = l.engine.reconcileDue || !l.answered
		l.hostState = hostState{answered: true, retained: retained}
		l.machine.Attach(now, lease.GetEpoch(), retained)
		l.machine.SetWanted(l.wanted(now))
	}
	for _, packet := range response.GetPackets() {
		source := addressOf(packet.GetSource())
		if m, err := pim.Parse(packet.GetMessage(), source); err == nil {
			l.machine.FromDaemon(now, source, m)
		} else if !errors.Is(err, pim.ErrOtherType) {
			l.engine.log.Warn("the PIM daemon sent a message that cannot be read", "interface", l.link, "error", err)
		}
	}
}

func (l *pimLink) lost(err error) {
	l.queue = nil
	l.machine.Detach()
	l.engine.streamLost(&l.hostState, err)
}
