package nonstop

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

var seeds = flag.Uint64("seeds", 150, "runs of the simulation")

const (
	x ospf.ID = 10<<24 | 4 // It is the master of some exchanges, and the slave of others.
	// loopLimit is how long a loop may last once the routers on it have the same LSAs: their SPF delay, and releaseAfter.
	loopLimit, releaseAfter = 1500 * time.Millisecond, time.Second
	// timeLimit is the restart-interval.
	timeLimit = 40 * time.Second
)

var defaultRoute = netip.MustParsePrefix("0.0.0.0/0")

type inFlight struct {
	due      time.Time
	from, to ospf.ID
	kind     ospf.PacketType
	body     []byte
	// played is set for one from the machine to x's daemon, and diverted for one the other way.
	played, diverted bool
}

// A world is some model routers. The daemon of x fails, and the world does for the machine what the host agent and package restart do.
type world struct {
	*rand.Rand
	now     time.Time
	ids     []ospf.ID
	routers map[ospf.ID]*modelRouter // x's is nil while it is dead
	frozen  bool
	flying  []inFlight
	cut     map[[2]ospf.ID]bool
	loss    float64
	// events are by their time from the start.
	events   map[time.Duration][]func()
	prefixes []netip.Prefix

	// ports and externals are x's configuration.
	ports     []*port
	externals map[netip.Prefix]uint32
	run       router.Run
	machine   *Machine // nil while no fence is up
	peers     []ospf.ID
	began     time.Time
	ended     Phase
	reason    string
	shadows   map[netip.Prefix]ospf.ID
	release   time.Time
	// sabotage may change the machine or its packets, in each step.
	sabotage func(*Machine, []Packet)

	loopSince map[netip.Prefix]time.Time
}

func newWorld(seed uint64) *world {
	w := &world{
		Rand: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), run: 1, routers: map[ospf.ID]*modelRouter{},
		cut: map[[2]ospf.ID]bool{}, events: map[time.Duration][]func(){}, loopSince: map[netip.Prefix]time.Time{},
	}
	for i := range 5 + w.IntN(3) {
		w.ids = append(w.ids, 10<<24|ospf.ID(i+1))
	}
	ports := map[ospf.ID][]*port{}
	join := func(a, b ospf.ID) {
		if a == b || slices.ContainsFunc(ports[a], func(p *port) bool { return p.peer == b }) {
			return
		}
		for _, ends := range [][2]ospf.ID{{a, b}, {b, a}} {
			send := func(t ospf.PacketType, body []byte) {
				w.transmit(inFlight{from: ends[0], to: ends[1], kind: t, body: body, diverted: ends[0] == x && w.machine != nil})
			}
			ports[ends[0]] = append(ports[ends[0]], &port{peer: ends[1], cost: uint16(1 + w.IntN(3)), send: send})
		}
	}
	// In a line, no other router makes up for an LSA that x does not flood.
	meshed := w.IntN(2) == 0
	for at, id := range w.ids {
		if meshed || at > 0 {
			join(id, w.ids[(at+len(w.ids)-1)%len(w.ids)])
		}
		if meshed && w.IntN(3) == 0 {
			join(id, w.other())
		}
	}
	for _, id := range w.ids {
		w.routers[id], w.prefixes = newModelRouter(id, ports[id], map[netip.Prefix]uint32{}), append(w.prefixes, netip.PrefixFrom(id.Addr(), 32))
		w.addExternal(id)
	}
	w.ports, w.externals = ports[x], w.routers[x].externals
	return w
}

// other picks a router that is not x.
func (w *world) other() ospf.ID {
	for {
		if id := w.ids[w.IntN(len(w.ids))]; id != x {
			return id
		}
	}
}

func (w *world) addExternal(id ospf.ID) {
	p := netip.PrefixFrom(netip.AddrFrom4([4]byte{172, 16, byte(len(w.prefixes)), 0}), 24)
	w.prefixes, w.routers[id].externals[p] = append(w.prefixes, p), 20
}

// transmit loses and delays a packet on a link. Within x, it takes one step.
func (w *world) transmit(p inFlight) {
	p.due = w.now.Add(Tick)
	if !p.played && !p.diverted {
		if w.cut[[2]ospf.ID{min(p.from, p.to), max(p.from, p.to)}] || w.Float64() < w.loss {
			return
		}
		if w.loss > 0 {
			p.due = p.due.Add(time.Duration(w.IntN(4)) * Tick)
		}
	}
	w.flying = append(w.flying, p)
}

func (w *world) deliver(p inFlight) {
	switch {
	case w.machine != nil && (p.diverted || p.to == x && !p.played):
		peer, address := p.from, addressOf(p.from, x).Addr()
		if p.diverted {
			peer, address = p.to, version.AllSPFRouters()
		}
		w.machine.Receive(w.now, Packet{DaemonSide: p.diverted, Interface: slices.Index(w.peers, peer), Address: address, Type: p.kind, Body: p.body})
	case p.diverted, w.routers[p.to] == nil, p.to == x && w.frozen:
	default:
		w.routers[p.to].receive(w.now, p.from, p.kind, p.body)
	}
}

// standIn begins a machine from what the daemon last had.
func (w *world) standIn(last *modelRouter) {
	var interfaces []Interface
	w.peers = nil
	for _, p := range last.ports {
		if p.state == full {
			w.peers = append(w.peers, p.peer)
			interfaces = append(interfaces, Interface{
				ID: router.InterfaceID{Name: p.peer.String(), Address: addressOf(x, p.peer).Addr()}, RouterID: x, Type: router.PointToPoint,
				MTU: 1500, Retransmit: modelRetransmit, Hello: helloBody(),
				Neighbors: []Neighbor{{RouterID: p.peer, Address: addressOf(p.peer, x).Addr(), Adjacent: true, Hello: helloBody(x), Heard: w.now}},
			})
		}
	}
	if len(interfaces) == 0 {
		return
	}
	m, err := New(w.now, w.run, interfaces)
	if err != nil {
		panic(err)
	}
	for _, k := range sortedKeys(last.lsdb) {
		before, changed := last.unapplied[k]
		stored := StoredLSA{LSA: last.lsdb[k].Bytes(), Changed: changed}
		stored.Recent = slices.ContainsFunc(last.ports, func(p *port) bool { return p.unacked[k].Length > 0 })
		if before.Length > 0 {
			stored.Before = before.Bytes()
		}
		if !isMadeUp(k) {
			m.Load(stored)
		}
	}
	m.Loaded()
	w.machine, w.began, w.shadows, w.release = m, w.now, maps.Clone(last.fib), w.now.Add(timeLimit)
}

func (w *world) crash() {
	if last := w.routers[x]; w.machine == nil && last != nil && w.began.IsZero() {
		w.standIn(last)
	}
	w.routers[x], w.frozen = nil, false
	w.flying = slices.DeleteFunc(w.flying, func(p inFlight) bool { return p.played || p.diverted })
	if w.machine != nil {
		w.machine.SetDaemon(w.now, 0, false)
	}
}

func (w *world) start() {
	if w.routers[x] == nil {
		w.routers[x], w.run = newModelRouter(x, w.ports, w.externals), w.run+1
		if w.machine != nil {
			w.routers[x].restartingUntil = w.now.Add(15 * time.Second)
		}
	}
	if w.frozen = false; w.machine != nil {
		w.machine.SetDaemon(w.now, w.run, true)
	}
}

// killPillion loses what the machine has sent, and the host agent has not passed on.
func (w *world) killPillion() {
	w.flying = slices.DeleteFunc(w.flying, func(p inFlight) bool { return p.played })
	w.liftFence(false)
}

// liftFence ends the stand-in. With reset, the neighbours are told.
func (w *world) liftFence(reset bool) {
	if w.machine == nil {
		return
	}
	w.ended, w.reason, w.machine, w.release = w.machine.Phase(), w.machine.Reason(), nil, w.now.Add(releaseAfter)
	if reset {
		w.shadows = nil
		for _, peer := range slices.Repeat(w.peers, 3) {
			w.transmit(inFlight{from: x, to: peer, kind: ospf.PacketHello, body: helloBody()})
		}
	}
}

func (w *world) stepMachine() {
	m, d := w.machine, w.routers[x]
	if m.Phase() == Relaying && d != nil && d.restartingUntil.IsZero() && !d.awaitsAdjacency() && d.fib != nil {
		if w.release.After(w.now.Add(releaseAfter)) {
			w.release = w.now.Add(releaseAfter)
		}
		m.SetProgress(map[bool]Progress{false: Routing, true: RoutesBack}[w.now.After(w.release)])
		w.shadows = maps.Clone(d.fib) // Shadows follow the routes.
	} else {
		w.release = w.began.Add(timeLimit)
	}
	if w.now.Sub(w.began) > timeLimit {
		m.Stop("the time is up")
	}
	for _, n := range m.Unknown() {
		var cover []Gateway
		if via := w.nextHop(x, n.Prefix); via != 0 && via != x {
			cover = []Gateway{{via.String(), addressOf(via, x).Addr()}}
		}
		m.SetCover(n, cover)
	}
	packets := m.Step(w.now)
	if w.sabotage != nil {
		w.sabotage(m, packets)
	}
	for _, p := range packets {
		if peer := w.peers[p.Interface]; p.DaemonSide {
			w.transmit(inFlight{from: peer, to: x, kind: p.Type, body: p.Body, played: true})
		} else {
			w.transmit(inFlight{from: x, to: peer, kind: p.Type, body: p.Body})
		}
	}
	if m.ended() {
		w.liftFence(m.Phase() == GaveUp)
	}
}

// nextHop returns the router itself for a packet that has arrived, and 0 for one that is dropped.
func (w *world) nextHop(id ospf.ID, to netip.Prefix) ospf.ID {
	for _, p := range []netip.Prefix{to, defaultRoute} {
		if r := w.routers[id]; r != nil && r.fib[p] != 0 {
			return r.fib[p]
		}
		if id == x && w.shadows[p] != 0 {
			return w.shadows[p]
		}
	}
	return 0
}

type instanceID struct {
	Sequence ospf.Sequence
	Checksum uint16
}

// instances returns the LSAs that a router, or the machine in its place, has.
func (w *world) instances(id ospf.ID) map[ospf.Key]instanceID {
	found := map[ospf.Key]instanceID{}
	add := func(h ospf.Header) {
		if !h.Flushed() && !isMadeUp(h.Key) { // The model does not age them out.
			found[h.Key] = instanceID{h.Sequence, h.Checksum}
		}
	}
	if id == x && w.machine != nil {
		for _, e := range w.machine.db.entries {
			add(w.machine.db.aged(w.machine.db.epoch, e).Header)
		}
	} else if w.routers[id] != nil {
		for _, l := range w.routers[id].lsdb {
			add(l.Header)
		}
	}
	return found
}

// findLoop returns an error for a loop that outlasts normal convergence: its routers have the same LSAs, and have had the time to act.
func (w *world) findLoop() error {
	for _, to := range w.prefixes {
		path := []ospf.ID{x}
		next := w.nextHop(x, to)
		for ; next != 0 && !slices.Contains(path, next); next = w.nextHop(next, to) {
			path = append(path, next)
		}
		looping := next == x && len(path) > 1 && (!w.frozen || w.machine != nil)
		if !looping || slices.ContainsFunc(path[1:], func(id ospf.ID) bool { return !maps.Equal(w.instances(id), w.instances(x)) }) {
			delete(w.loopSince, to)
		} else if since, known := w.loopSince[to]; !known {
			w.loopSince[to] = w.now
		} else if w.now.Sub(since) > loopLimit {
			return fmt.Errorf("the packets to %s loop through %v", to, path)
		}
	}
	return nil
}

func (w *world) runFor(length time.Duration) error {
	for elapsed := time.Duration(0); elapsed < length; elapsed += Tick {
		w.now = w.now.Add(Tick)
		for _, event := range w.events[elapsed] {
			event()
		}
		flying := w.flying
		w.flying = nil
		for _, p := range flying {
			if p.due.After(w.now) {
				w.flying = append(w.flying, p)
			} else {
				w.deliver(p)
			}
		}
		for _, id := range w.ids {
			if r := w.routers[id]; r != nil && (id != x || !w.frozen) {
				r.step(w.now)
			}
		}
		if w.machine != nil {
			w.stepMachine()
		} else if w.now.After(w.release) {
			w.shadows = nil
		}
		if err := w.findLoop(); err != nil {
			return err
		}
	}
	clear(w.events)
	return nil
}

func (w *world) at(t time.Duration, event func()) { w.events[t] = append(w.events[t], event) }

func (w *world) within(t time.Duration) time.Duration {
	return time.Duration(w.IntN(int(t/Tick))) * Tick
}

// harm changes a cost, cuts a link, withdraws a route or offers a better one.
func (w *world) harm() {
	r := w.routers[w.other()]
	p, to := r.ports[w.IntN(len(r.ports))], w.prefixes[w.IntN(len(w.prefixes))]
	switch w.IntN(4) {
	case 0:
		p.cost = uint16(1 + w.IntN(20))
	case 1:
		w.cut[[2]ospf.ID{min(r.id, p.peer), max(r.id, p.peer)}] = true
	case 2:
		clear(r.externals)
	default:
		if _, own := w.externals[to]; to.Bits() == 24 && !own {
			r.externals[to] = 10
		}
	}
}

// simulate plays one seed. In a benign run the links lose nothing, Pillion lives, and no change alters a route.
func simulate(seed uint64, sabotage func(*Machine, []Packet)) (w *world, _ error) {
	const lead, tail = 2 * time.Second, 12 * time.Second
	w = newWorld(seed)
	w.sabotage = sabotage
	benign := seed%3 == 0
	if !benign && w.IntN(2) == 0 {
		w.routers[w.other()].externals[defaultRoute] = 1
	}
	if err := w.runFor(5 * time.Second); err != nil {
		return w, err
	}
	for _, r := range w.routers {
		r.resets = 0
	}

	back := lead + Tick + w.within(12*time.Second)
	if w.IntN(3) == 0 {
		w.at(lead, func() { w.standIn(w.routers[x]); w.frozen = true })
	} else {
		w.at(lead, w.crash)
	}
	w.at(back, w.start)
	if w.IntN(4) == 0 { // The next daemon crashes too, in any phase.
		again := back + Tick + w.within(time.Second)
		back = again + Tick + w.within(3*time.Second)
		w.at(again, w.crash)
		w.at(back, w.start)
	}
	for range w.IntN(20) {
		w.at(w.within(back+3*time.Second), func() { w.addExternal(w.other()) })
	}
	if !benign {
		w.loss = []float64{0, 0.05, 0.2}[w.IntN(3)]
		for range w.IntN(3) {
			w.at(w.within(back+3*time.Second), w.harm)
		}
		if w.IntN(3) == 0 { // The host agent dies, and its fence with it.
			w.at(back-Tick+w.within([]time.Duration{time.Second / 2, 2 * time.Second}[w.IntN(2)]), w.killPillion)
		}
	}
	err := w.runFor(back + 5*time.Second)
	w.loss = 0
	clear(w.cut)
	for err == nil && w.machine != nil {
		err = w.runFor(time.Second)
	}
	if err = errors.Join(err, w.runFor(tail)); err != nil {
		return w, err
	}

	for _, id := range w.ids {
		r := w.routers[id]
		switch {
		case !maps.Equal(w.instances(id), w.instances(x)):
			return w, fmt.Errorf("the LSDB of %s is not x's: %s", id, cmp.Diff(w.instances(x), w.instances(id)))
		case slices.ContainsFunc(r.ports, func(p *port) bool { return p.state != full }):
			return w, fmt.Errorf("an adjacency of %s is not Full", id)
		case benign && (id != x && r.resets > 0 || w.ended != SteppedAside || w.reason != ""):
			return w, fmt.Errorf("%s left Full %d times, and the machine ended in phase %d: %s", id, r.resets, w.ended, w.reason)
		}
	}
	return w, nil
}

// Among model routers, with loss, reordering, churn and a Pillion that may die: every LSDB ends identical,
// and no loop outlasts normal convergence. Where nothing harmful happens, no neighbour leaves Full.
func TestSimulation(t *testing.T) {
	t.Parallel()
	endings := map[Phase]int{}
	for seed := range *seeds {
		w, err := simulate(seed, nil)
		if err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
		endings[w.ended]++
	}
	t.Logf("%d runs: %d stepped aside, and %d gave up. Pillion died in the rest: %v", *seeds, endings[SteppedAside], endings[GaveUp], endings)
	if endings[SteppedAside] == 0 || endings[GaveUp] == 0 || endings[SteppedAside]+endings[GaveUp] == int(*seeds) {
		t.Error("the runs do not have each kind of ending")
	}
}

func TestSimulationFindsPlantedFaults(t *testing.T) {
	t.Parallel()
	for name, sabotage := range map[string]func(*Machine, []Packet){
		"no change ends the stand-in": func(m *Machine, _ []Packet) { m.rule.notBefore = m.now.Add(time.Hour) },
		"a new network's cover is not checked": func(m *Machine, _ []Packet) {
			for _, n := range m.Unknown() {
				m.SetCover(n, nil)
			}
		},
		"an acknowledged LSA is not retransmitted": func(m *Machine, _ []Packet) {
			for _, n := range m.adjacent {
				clear(n.flooding.unacked)
			}
		},
		"the daemon becomes Full without the gate": func(_ *Machine, packets []Packet) {
			for at, p := range packets {
				if p.Type == ospf.PacketDescription {
					packets[at].Body = p.Body[:8]
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(1000) {
				if _, err := simulate(seed, sabotage); err != nil && seed%3 != 0 {
					if _, without := simulate(seed, nil); without != nil {
						t.Errorf("seed %d fails without the fault too", seed)
					}
					t.Logf("seed %d: %.70s", seed, err)
					return
				}
			}
			t.Error("no run failed")
		})
	}
}
