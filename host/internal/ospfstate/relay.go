package ospfstate

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/ospf"
)

const (
	// answerTime is ample for a neighbour to act on a packet.
	answerTime = time.Second
	// After restarting mode, ospfd has reoriginateWithin to replace a pre-restart
	// LSA, which covers its delayed ABR task. An external one waits for the daemon
	// that has its route, as long as BGP's peers do by default.
	reoriginateWithin, redistributeWithin = 15 * time.Second, 2 * time.Minute
)

// A relay edits the packets of one run of ospfd, while that is prepared, or from its
// start in restarting mode until its neighbours have all that replaces its pre-restart
// LSAs. It withholds three kinds of flush, and passes everything else as it is:
//
//   - That of an external LSA of a prepared ospfd. It may outlive a daemon whose
//     routes it redistributes, if only by a millisecond. Before a non-stop restart,
//     the first copy of any other flush is withheld too.
//   - That of a pre-restart LSA. FRR 10.7 sets each one that it gets back from a
//     helper to MaxAge and floods it, against RFC 3623 §2(1). ospf6d does that to its
//     summaries when an adjacency takes over 5 s.
//   - That of the grace-LSA, while a helper may be short of Full. ospfd goes by its
//     own side of the adjacency, and the helper would then drop the link (§3.2).
//
// No neighbour acknowledges what is withheld, so ospfd repeats a flush that it
// still means, and that one passes later.
//
// The relay also repeats ospfd's first Database Description (see repeatInitial), and
// reorders the requests of an old ospf6d (see postponeRouterLSAs).
type relay struct {
	prepared bool
	// nonStop is set if ospfd does not know that it is prepared, and so flushes all of its LSAs when it stops.
	// delayed has the flushes that it has sent once on an interface.
	nonStop bool
	delayed map[delayedFlush]struct{}
	// offered has the sequence number of each of its own LSAs that ospfd has sent or
	// described. Neighbours may hold those, or wait for them, so their flush passes.
	offered map[relayKey]ospf.Sequence
	// returned has that of each pre-restart LSA that a helper gave back. ospfd offers
	// nothing by passing one on, unless a neighbour asks for it.
	returned map[relayKey]ospf.Sequence
	// withheld has the LSAs whose last instance did not pass.
	withheld map[relayKey]struct{}
	// loading has the time until which each neighbour may be in Exchange or Loading.
	loading map[ospf.ID]time.Time
	// describing has the neighbours whose last Database Description said that more is to come.
	describing map[ospf.ID]bool
	// initial has ospfd's last Database Description to each destination, while that is the initial one.
	initial map[destination]linux.Datagram
	// due has the packets to send again.
	due []linux.Datagram
}

type delayedFlush struct {
	index int
	ospf.Key
	ospf.Sequence
}

type destination struct {
	index   int
	address netip.Addr
}

type relayKey struct {
	area ospf.ID
	ospf.Key
}

func newRelayKey(v ospf.Version, area ospf.ID, h ospf.Header) relayKey {
	if v.Scope(h) == ospf.ASScope {
		area = 0
	}
	return relayKey{area, h.Key}
}

func newRelay() *relay {
	return &relay{
		offered: map[relayKey]ospf.Sequence{}, returned: map[relayKey]ospf.Sequence{}, withheld: map[relayKey]struct{}{},
		loading: map[ospf.ID]time.Time{}, describing: map[ospf.ID]bool{}, initial: map[destination]linux.Datagram{},
		delayed: map[delayedFlush]struct{}{},
	}
}

func (r *relay) offer(key relayKey, h ospf.Header) {
	if sequence, returned := r.returned[key]; !returned || sequence != h.Sequence || h.Flushed() {
		r.offered[key] = h.Sequence
	}
}

// heardOwn takes a neighbour's packet, for the LSAs of this router's that it gives or asks for.
func (r *relay) heardOwn(p ospf.Packet, self ospf.ID) {
	switch p.Type {
	case ospf.PacketUpdate:
		lsas, _ := ospf.ParseUpdate(p.Body)
		for _, l := range lsas {
			if key := newRelayKey(p.Version, p.Area, l.Header); l.AdvertisingRouter == self && !l.Flushed() {
				r.returned[key] = l.Sequence
			}
		}
	case ospf.PacketRequest:
		for _, k := range ospf.ParseRequest(p.Body) {
			key := relayKey{p.Area, k}
			if k.Type == ospf.TypeExternal {
				key.area = 0
			}
			sequence, returned := r.returned[key]
			if _, offered := r.offered[key]; returned && !offered {
				r.offered[key] = sequence
			}
		}
	default:
	}
}

// described takes a Database Description of ospfd's.
func (r *relay) described(d linux.Datagram, p ospf.Packet) {
	for _, h := range p.Version.Described(p.Body) {
		if h.AdvertisingRouter == p.RouterID {
			r.offer(newRelayKey(p.Version, p.Area, h), h)
		}
	}
	to := destination{d.Index, d.Destination}
	delete(r.initial, to)
	// A neighbour may refuse a cryptographic sequence number that it has seen.
	if description, _ := p.Version.ParseDescription(p.Body); description.Initial && p.Auth.Type != ospf.AuthCryptographic {
		d.Payload = slices.Clone(d.Payload)
		r.initial[to] = d
	}
}

// repeatInitial answers the initial Database Description of a neighbour that is to
// be the slave. A helper was Full, so it took ospfd's only as the event
// SeqNumberMismatch (RFC 2328 §10.6), and would wait a retransmit interval for the next.
func (r *relay) repeatInitial(v ospf.Version, from linux.Datagram) {
	for _, to := range []destination{{from.Index, from.Source}, {from.Index, v.AllSPFRouters()}} {
		if d, has := r.initial[to]; has {
			r.due = append(r.due, d)
			delete(r.initial, to)
			return
		}
	}
}

// heard takes a neighbour's packet. A neighbour that asks for LSAs is Full only
// once it has not asked again within its retransmit interval (RFC 2328 §10.9).
func (r *relay) heard(now time.Time, p ospf.Packet, retransmit time.Duration) {
	until := now.Add(answerTime)
	if p.Type == ospf.PacketRequest {
		until = until.Add(retransmit)
	} else if p.Type != ospf.PacketDescription {
		return
	}
	if until.After(r.loading[p.RouterID]) {
		r.loading[p.RouterID] = until
	}
}

// helperLoading reports whether a neighbour on an interface may be short of Full,
// there or on another link to it: FRR keeps one grace-LSA for a router.
func (m *model) helperLoading(now time.Time, index int) bool {
	if m.relay == nil {
		return false
	}
	for _, s := range m.segments {
		for id := range s.neighbors {
			if (s.Index == index || s.Type == virtualLink) && now.Before(m.relay.loading[id.routerID]) {
				return true
			}
		}
	}
	return false
}

// normalFor is how long ospfd has been out of restarting mode.
func (m *model) normalFor(now time.Time) time.Duration {
	if m.state != daemonRunning {
		return 0
	}
	return now.Sub(m.stateSince)
}

func isExternal(t ospf.LSType) bool { return t == ospf.TypeExternal || t == ospf.TypeNSSA }

// mayReplace reports whether ospfd may yet replace a pre-restart LSA.
func (m *model) mayReplace(now time.Time, t ospf.LSType) bool {
	if isExternal(t) {
		return m.normalFor(now) < redistributeWithin
	}
	return m.normalFor(now) < reoriginateWithin
}

// withholds judges one of ospfd's own LSAs, on its way out of an interface.
func (m *model) withholds(now time.Time, index int, area ospf.ID, h ospf.Header) bool {
	if m.version.Scope(h) == ospf.LinkScope {
		return m.version.IsGrace(h.Key) && h.Flushed() && m.helperLoading(now, index)
	}
	r, key := m.relay, newRelayKey(m.version, area, h)
	if r.prepared && h.Flushed() && isExternal(h.Type) {
		return true
	}
	if r.prepared && r.nonStop && h.Flushed() {
		flush := delayedFlush{index, h.Key, h.Sequence}
		_, repeated := r.delayed[flush]
		r.delayed[flush] = struct{}{}
		return !repeated
	}
	if m.state == daemonDown {
		return false // The last ospfd's packet says nothing of the next one.
	}
	if sequence, offered := r.offered[key]; h.Flushed() && (!offered || sequence != h.Sequence) && m.mayReplace(now, h.Type) {
		// A flush may have been queued behind the instance that replaces it.
		if !offered || sequence < h.Sequence {
			r.withheld[key] = struct{}{}
		}
		return true
	}
	r.offer(key, h)
	delete(r.withheld, key)
	return false
}

// edit returns what is to be sent for a diverted packet, or nil. An edited one
// keeps its cryptographic sequence number.
func (m *model) edit(now time.Time, d linux.Datagram) []byte {
	p, err := m.version.ParsePacket(d.Payload, d.Source, d.Destination)
	if err != nil || m.relay == nil || len(m.instances) > 0 && !m.isSelf(p.RouterID) {
		return d.Payload
	}
	body, empty := p.Body, false
	switch {
	case p.Type == ospf.PacketDescription:
		m.relay.described(d, p)
	case p.Type == ospf.PacketRequest && m.leaksRouterLSAs && !m.relay.prepared && m.state != daemonRunning:
		body = m.postponeRouterLSAs(d.Index, p)
		empty = len(body) == 0
	case p.Type == ospf.PacketUpdate:
		lsas, _ := ospf.ParseUpdate(p.Body)
		all := len(lsas)
		lsas = slices.DeleteFunc(lsas, func(l ospf.LSA) bool {
			return l.AdvertisingRouter == p.RouterID && m.withholds(now, d.Index, p.Area, l.Header)
		})
		if len(lsas) < all {
			body, empty = ospf.UpdateBody(lsas...), len(lsas) == 0
		}
	}
	if len(body) == len(p.Body) {
		return d.Payload
	}
	secret, keyed := findSecret(p, nil, m.secrets)
	if empty || !keyed {
		m.needConfig = m.needConfig || !keyed
		return nil
	}
	p.Body = body
	payload, _ := p.Marshal(secret) // It is shorter than one that was encoded.
	return payload
}

func (m *model) isSelf(id ospf.ID) bool {
	for _, i := range m.instances {
		if i.RouterID == id {
			return true
		}
	}
	return false
}

// installReported takes an LSA from ospfd's own database. Under the relay, one of
// its own at MaxAge is the pre-restart instance, which the network still holds:
// the wire shows the flushes that pass.
func (m *model) installReported(now time.Time, l frr.ScopedLSA) {
	if m.relay != nil && l.Flushed() && (len(m.instances) == 0 || m.isSelf(l.AdvertisingRouter)) {
		if _, known := m.lsdb.entries[m.lsdb.keyOf(l)]; known {
			return
		}
		l.Age = 0
	}
	m.lsdb.install(now, l)
}

// relayDone reports whether the relay has nothing more to withhold.
func (m *model) relayDone(now time.Time) bool {
	if m.relay == nil {
		return true
	}
	// A flush can be on a retransmission list without having been sent yet.
	wait := answerTime
	for _, s := range m.segments {
		wait = max(wait, s.Retransmit+answerTime)
	}
	if m.relay.prepared || m.normalFor(now) < wait || m.anyHelperLoading(now) {
		return false
	}
	for key := range m.relay.withheld {
		if m.mayReplace(now, key.Type) {
			return false
		}
	}
	return true
}

// anyHelperLoading gives up on a neighbour that never finishes its exchange.
func (m *model) anyHelperLoading(now time.Time) bool {
	return m.relay != nil && m.normalFor(now) < redistributeWithin && slices.ContainsFunc(slices.Collect(maps.Values(m.relay.loading)), now.Before)
}

// SetRelay readies Relay for an ospfd that is prepared, or that starts in restarting
// mode. The relay lasts until EndRelay.
func (o *Observer) SetRelay(prepared, nonStop bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.model.relay == nil {
		o.model.relay = newRelay()
	}
	o.model.relay.prepared, o.model.relay.nonStop = prepared, nonStop
}

// EndRelay undoes SetRelay.
func (o *Observer) EndRelay() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.model.relay = nil
}

// Relay sends a packet that was diverted on its way from ospfd, less what the
// neighbours must not get yet. It is for after AwaitWire.
func (o *Observer) Relay(d linux.Datagram) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.drain() // for the neighbours' last requests
	d.Payload = o.model.edit(time.Now(), d)
	if d.Payload == nil {
		return nil
	}
	return o.wire.Send(d)
}

// RelayDone reports whether a run of ospfd can do without the relay.
func (o *Observer) RelayDone(run uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.model.run == run && o.model.relayDone(time.Now())
}

// SetRelayProblem says why an ospfd that needs the relay would not get it, or nil.
func (o *Observer) SetRelayProblem(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.model.relayErr = err
	o.wake()
}

func relayObstacle(err error) *hostv1.Finding {
	return &hostv1.Finding{
		Ability: hostv1.Ability_ABILITY_OSPF_RESTART, Optional: true,
		Problem: "this release of FRR may flush its own LSAs when ospfd restarts, which loses the traffic through this router for 5 s or more, " +
			"and pillion-host cannot keep those floods off the wire: " + err.Error(),
		Remedy: kernelRemedy("pillion_ospf"),
	}
}

func kernelRemedy(table string) string {
	return "use Linux 5.12 or later, run `modprobe -a nf_tables nft_log nfnetlink_log`, and leave the nftables table " + table + " to pillion-host"
}
