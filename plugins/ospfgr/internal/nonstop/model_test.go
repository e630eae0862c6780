package nonstop

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// This file is an OSPF router for the simulation, on point-to-point links in one area.
// It follows RFC 2328, and shares no logic with the machine or with package spf.

const (
	modelHello, modelDead, modelRetransmit = time.Second, 4 * time.Second, 2 * time.Second
	spfDelay                               = 200 * time.Millisecond
)

type neighborState int

const (
	down neighborState = iota
	initial
	exStart
	exchanging
	loading
	full
)

// A port is one end of a link, with the neighbour there.
type port struct {
	peer ospf.ID
	cost uint16
	send func(ospf.PacketType, []byte)

	state             neighborState
	heard, nextHello  time.Time
	nextRetransmit    time.Time
	master, described bool
	sequence          uint32
	lastDescription   []byte
	requests          map[ospf.Key]ospf.Header
	unacked           map[ospf.Key]ospf.LSA
}

type modelRouter struct {
	id    ospf.ID
	ports []*port
	now   time.Time
	lsdb  map[ospf.Key]ospf.LSA
	// externals has the metric of each route that it redistributes.
	externals map[netip.Prefix]uint32
	// restartingUntil is zero outside restarting mode.
	restartingUntil time.Time

	fib map[netip.Prefix]ospf.ID
	// unapplied has the instance that fib shows of each LSA that has changed since, and spfAt when it is to be brought up to date.
	unapplied map[ospf.Key]ospf.LSA
	spfAt     time.Time
	// resets counts the adjacencies that have left Full.
	resets int
}

func newModelRouter(id ospf.ID, links []*port, externals map[netip.Prefix]uint32) *modelRouter {
	r := &modelRouter{id: id, lsdb: map[ospf.Key]ospf.LSA{}, externals: externals, unapplied: map[ospf.Key]ospf.LSA{}}
	for _, p := range links {
		r.ports = append(r.ports, &port{peer: p.peer, cost: p.cost, send: p.send})
	}
	return r
}

func compareKeys(a, b ospf.Key) int {
	return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.ID, b.ID), cmp.Compare(a.AdvertisingRouter, b.AdvertisingRouter))
}

func sortedKeys[V any](m map[ospf.Key]V) []ospf.Key {
	return slices.SortedFunc(maps.Keys(m), compareKeys)
}

func helloBody(neighbors ...ospf.ID) []byte {
	return ospf.HelloV2{Hello: ospf.Hello{Options: ospf.OptionExternal, Interval: modelHello, DeadInterval: modelDead, Neighbors: neighbors}}.Body()
}

func (r *modelRouter) setState(p *port, s neighborState) {
	if p.state == full && s != full {
		r.resets++
	}
	p.state = s
	if s <= exStart {
		p.requests, p.unacked, p.lastDescription = map[ospf.Key]ospf.Header{}, map[ospf.Key]ospf.LSA{}, nil
	}
	if s == exStart {
		p.master, p.described, p.sequence = true, false, p.sequence+uint32(r.now.UnixMilli()%1000)+2
		r.describe(p, ospf.Description{Initial: true, More: true})
	}
}

// describe lists the whole LSDB in the first packet that is not the initial one.
func (r *modelRouter) describe(p *port, d ospf.Description) {
	d.Master, d.Sequence, d.Options = p.master, p.sequence, ospf.OptionExternal
	p.lastDescription = d.Body()
	if !d.Initial && !p.described {
		p.described = true
		for _, k := range sortedKeys(r.lsdb) {
			if l := r.lsdb[k]; l.Flushed() {
				p.unacked[k] = l
			} else {
				p.lastDescription = append(p.lastDescription, ospf.AckBody(l.Header)...)
			}
		}
	}
	p.nextRetransmit = r.now.Add(modelRetransmit)
	p.send(ospf.PacketDescription, p.lastDescription)
}

func (r *modelRouter) step(now time.Time) {
	r.now = now
	for _, p := range r.ports {
		if p.state > down && now.Sub(p.heard) > modelDead {
			r.setState(p, down)
		}
		if !now.Before(p.nextHello) {
			p.nextHello = now.Add(modelHello)
			p.send(ospf.PacketHello, helloBody([]ospf.ID{p.peer}[:min(int(p.state), 1)]...))
		}
		if p.state >= exStart && !now.Before(p.nextRetransmit) {
			r.retransmit(p)
		}
	}
	if !r.restartingUntil.IsZero() && now.Before(r.restartingUntil) && r.awaitsAdjacency() {
		return
	}
	r.restartingUntil = time.Time{}
	r.originate()
	if len(r.unapplied) > 0 && !now.Before(r.spfAt) {
		r.calculate()
	}
}

func (r *modelRouter) retransmit(p *port) {
	p.nextRetransmit = r.now.Add(modelRetransmit)
	if p.master && p.state <= exchanging {
		p.send(ospf.PacketDescription, p.lastDescription)
	}
	if len(p.requests) > 0 {
		p.send(ospf.PacketRequest, ospf.RequestBody(sortedKeys(p.requests)...))
	}
	for _, k := range sortedKeys(p.unacked) {
		p.send(ospf.PacketUpdate, ospf.UpdateBody(p.unacked[k]))
	}
}

// awaitsAdjacency is RFC 3623 §2.2(1).
func (r *modelRouter) awaitsAdjacency() bool {
	own, known := r.lsdb[routerKey(r.id)]
	return !known || slices.ContainsFunc(r.ports, func(p *port) bool { return costIn(own, p.peer) > 0 && p.state != full })
}

func externalKey(id ospf.ID, p netip.Prefix) ospf.Key {
	return ospf.Key{Type: ospf.TypeExternal, ID: ospf.IDFromAddr(p.Addr()), AdvertisingRouter: id}
}

// originate makes its own LSAs say what they should.
func (r *modelRouter) originate() {
	own := ospf.RouterLSA{Flags: ospf.FlagBoundary, Links: []ospf.Link{{Type: ospf.LinkStub, ID: r.id, Data: math.MaxUint32}}}
	for _, p := range r.ports {
		if p.state == full {
			own.Links = append(own.Links, ospf.Link{Type: ospf.LinkPointToPoint, ID: p.peer, Data: addressOf(r.id, p.peer), Metric: p.cost})
		}
	}
	wanted := map[ospf.Key][]byte{routerKey(r.id): own.Body()}
	for p, metric := range r.externals {
		wanted[externalKey(r.id, p)] = ospf.ExternalLSA{Mask: ^uint32(math.MaxUint32 >> p.Bits()), Metric: metric, Type2: true}.Body()
	}
	var changed []ospf.LSA
	for k, body := range wanted {
		if l, known := r.lsdb[k]; !known {
			changed = append(changed, ospf.NewLSA(ospf.Header{Key: k, Sequence: ospf.InitialSequence}, body))
		} else if l.Flushed() || !slices.Equal(l.Body, body) {
			changed = append(changed, ospf.NewLSA(ospf.Header{Key: k, Sequence: l.Sequence + 1}, body))
		}
	}
	for k, l := range r.lsdb {
		if k.AdvertisingRouter == r.id && wanted[k] == nil && !l.Flushed() {
			l.Age = ospf.MaxAge
			changed = append(changed, l)
		}
	}
	slices.SortFunc(changed, func(a, b ospf.LSA) int { return compareKeys(a.Key, b.Key) })
	for _, l := range changed {
		r.flood(l, nil)
	}
}

// flood is RFC 2328 §13.3.
func (r *modelRouter) flood(l ospf.LSA, from *port) {
	if _, pending := r.unapplied[l.Key]; !pending {
		if len(r.unapplied) == 0 {
			r.spfAt = r.now.Add(spfDelay)
		}
		r.unapplied[l.Key] = r.lsdb[l.Key]
	}
	r.lsdb[l.Key] = l
	for _, p := range r.ports {
		delete(p.unacked, l.Key)
		wanted, requested := p.requests[l.Key]
		if requested && l.Compare(wanted) >= 0 {
			delete(p.requests, l.Key)
			r.finishLoading(p)
		}
		if p.state >= exchanging && p != from && (!requested || l.Compare(wanted) > 0) {
			p.unacked[l.Key] = l
			p.send(ospf.PacketUpdate, ospf.UpdateBody(l))
		}
	}
}

func (r *modelRouter) finishLoading(p *port) {
	if p.state == loading && len(p.requests) == 0 {
		r.setState(p, full)
	}
}

func (r *modelRouter) receive(now time.Time, from ospf.ID, t ospf.PacketType, body []byte) {
	r.now = now
	p := r.ports[slices.IndexFunc(r.ports, func(p *port) bool { return p.peer == from })]
	switch {
	case t == ospf.PacketHello:
		hello, _ := ospf.ParseHello(body)
		p.heard = now
		if !slices.Contains(hello.Neighbors, r.id) {
			r.setState(p, initial)
		} else if p.state < exStart {
			r.setState(p, exStart)
		}
	case t == ospf.PacketDescription && p.state >= exStart:
		r.receiveDescription(p, body)
	case p.state < exchanging:
	case t == ospf.PacketRequest:
		for _, k := range ospf.ParseRequest(body) {
			l, known := r.lsdb[k]
			if !known {
				r.setState(p, exStart) // BadLSReq
				return
			}
			p.send(ospf.PacketUpdate, ospf.UpdateBody(l))
		}
	case t == ospf.PacketUpdate:
		r.receiveUpdate(p, body)
	case t == ospf.PacketAck:
		headers, _ := ospf.ParseAck(body)
		for _, h := range headers {
			if sent, awaited := p.unacked[h.Key]; awaited && h.Compare(sent.Header) == 0 {
				delete(p.unacked, h.Key)
			}
		}
	}
}

// receiveDescription is RFC 2328 §10.6.
func (r *modelRouter) receiveDescription(p *port, body []byte) {
	d, _ := ospf.ParseDescription(body)
	switch {
	case p.state == exStart && d.Initial && p.peer > r.id:
		p.master, p.state = false, exchanging
	case p.state == exStart && !d.Initial && !d.Master && d.Sequence == p.sequence && p.peer < r.id:
		p.state = exchanging
	case p.state == exStart:
		return
	case p.master && !d.Initial && d.Sequence+1 == p.sequence:
		return
	case !p.master && d.Sequence == p.sequence:
		p.send(ospf.PacketDescription, p.lastDescription)
		return
	case p.state > exchanging || d.Initial || p.master && d.Sequence != p.sequence || !p.master && d.Sequence != p.sequence+1:
		r.setState(p, exStart) // SeqNumberMismatch
		return
	}
	for _, h := range ospf.Described(body) {
		if l, known := r.lsdb[h.Key]; !known || h.Compare(l.Header) > 0 {
			p.requests[h.Key] = h
		}
	}
	done := !d.More && (p.described || !p.master)
	if p.sequence = d.Sequence; p.master {
		p.sequence++
	}
	if !done || !p.master {
		r.describe(p, ospf.Description{})
	}
	if done {
		p.state = loading
		r.finishLoading(p)
	}
	if len(p.requests) > 0 {
		p.send(ospf.PacketRequest, ospf.RequestBody(sortedKeys(p.requests)...))
	}
}

// receiveUpdate is RFC 2328 §13. It forgets no flushed LSA, but for the gate.
func (r *modelRouter) receiveUpdate(p *port, body []byte) {
	lsas, _ := ospf.ParseUpdate(body)
	for _, l := range lsas {
		stored, known := r.lsdb[l.Key]
		_, requested := p.requests[l.Key]
		_, implied := p.unacked[l.Key]
		switch order := l.Compare(stored.Header); {
		case !known && l.Flushed() && isMadeUp(l.Key) && !requested:
		case !known || order > 0:
			r.flood(l, p)
			if l.AdvertisingRouter == r.id && r.restartingUntil.IsZero() && !l.Flushed() { // RFC 2328 §13.4
				r.flood(ospf.NewLSA(ospf.Header{Key: l.Key, Sequence: l.Sequence + 1}, l.Body), nil)
				r.originate()
			}
		case requested:
			r.setState(p, exStart) // BadLSReq
			return
		case order < 0:
			p.send(ospf.PacketUpdate, ospf.UpdateBody(stored))
			continue
		case implied:
			delete(p.unacked, l.Key)
			continue
		}
		p.send(ospf.PacketAck, ospf.AckBody(l.Header))
	}
}

// costIn returns that of a router-LSA's link to a neighbour, or 0.
func costIn(l ospf.LSA, neighbor ospf.ID) int {
	links, _ := ospf.ParseRouterLSA(l.Body)
	for _, link := range links.Links {
		if link.Type == ospf.LinkPointToPoint && link.ID == neighbor && !l.Flushed() {
			return int(link.Metric)
		}
	}
	return 0
}

// calculate is Bellman-Ford. Of equal paths it takes the one through the lowest neighbour.
func (r *modelRouter) calculate() {
	type way struct {
		metric, cost int
		via          ospf.ID
	}
	better := func(a, b way) bool {
		return cmp.Or(cmp.Compare(a.metric, b.metric), cmp.Compare(a.cost, b.cost), cmp.Compare(a.via, b.via)) < 0
	}
	ways := map[ospf.ID]way{r.id: {}}
	for changed := true; changed; {
		changed = false
		for id, w := range ways {
			links, _ := ospf.ParseRouterLSA(r.lsdb[routerKey(id)].Body)
			for _, l := range links.Links {
				next := way{cost: w.cost + int(l.Metric), via: cmp.Or(w.via, l.ID)}
				if known, reached := ways[l.ID]; l.Type == ospf.LinkPointToPoint && costIn(r.lsdb[routerKey(l.ID)], id) > 0 && (!reached || better(next, known)) {
					ways[l.ID], changed = next, true
				}
			}
		}
	}
	best := map[netip.Prefix]way{}
	for k, l := range r.lsdb {
		w, reached := ways[k.AdvertisingRouter]
		to := netip.PrefixFrom(k.ID.Addr(), 32)
		if e, _ := ospf.ParseExternalLSA(l.Body); k.Type == ospf.TypeExternal {
			w.metric, to = int(e.Metric), netip.PrefixFrom(k.ID.Addr(), map[bool]int{false: 24}[e.Mask == 0])
		}
		if known, has := best[to]; reached && !l.Flushed() && (!has || better(w, known)) {
			best[to] = w
		}
	}
	r.fib = map[netip.Prefix]ospf.ID{}
	for to, w := range best {
		r.fib[to] = cmp.Or(w.via, r.id)
	}
	clear(r.unapplied)
}

// addressOf returns a router's address on its link to another.
func addressOf(id, peer ospf.ID) ospf.ID { return 10<<24 | 1<<16 | peer&0xff<<8 | id&0xff }
