package pe_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

var ip = netip.MustParseAddr

const (
	safi     = 241
	cesPerPE = 2
)

// A site is a CE: number ce of PE number pe. Every VPN uses the same addresses.
type site struct{ pe, ce int }

func peAddress(n int) netip.Addr   { return netip.AddrFrom4([4]byte{192, 0, 2, byte(n + 1)}) }
func (s site) address() netip.Addr { return netip.AddrFrom4([4]byte{172, byte(s.pe), byte(s.ce), 2}) }
func (s site) local() netip.Addr   { return s.address().Prev() }
func (s site) link() string        { return fmt.Sprint("ce", s.ce) }

func vrfConfig(n, vpn int) pe.Config {
	id := uint16(10*n + vpn + 1)
	rd, _ := mvpn.ParseRD(fmt.Sprintf("%s:%d", peAddress(n), id))
	target, _ := mvpn.ParseTarget(fmt.Sprintf("65000:%d", vpn))
	c := pe.Config{
		AS: 65000, Address: peAddress(n), ID: id, RD: rd, SAFI: safi, FirstVNI: 1000 + 32*uint32(id), FlowLimit: 1000, Replicates: true,
		Import: []mvpn.Community{target}, Export: []mvpn.Community{target},
	}
	for ce := range cesPerPE {
		s := site{n, ce}
		c.CEs = append(c.CEs, pe.CE{Address: s.address(), Link: s.link(), Families: []mvpn.AFI{mvpn.IPv4, mvpn.IPv6}})
	}
	return c
}

func cKey(r mvpn.CRoute) bgp.Key {
	return bgp.Key{Family: bgp.Family{AFI: mvpn.AFIOf(r.Group), SAFI: safi}, NLRI: r.NLRI()}
}

func naming(a netip.Addr) *bgp.Attrs {
	return &bgp.Attrs{Communities: []mvpn.Community{mvpn.AddressTarget(a, 0)}}
}

// A table is a set of routes, kept as a BGP session would keep it.
type table map[bgp.Key]*bgp.Attrs

func (t table) apply(r bgp.Route) bgp.Change {
	change := bgp.Change{Key: r.Key, Old: t[r.Key], New: r.Attrs}
	if t[r.Key] = r.Attrs; r.Attrs == nil {
		delete(t, r.Key)
	}
	return change
}

// A node is a VRF with all that surrounds it. What it has sent and installed is
// known only from its outputs.
type node struct {
	*pe.VRF
	config     pe.Config
	fromCE     map[netip.Addr]table
	fromCore   map[int]table // by PE
	toCE       map[netip.Addr]table
	toCore     table
	kernel     map[mvpn.Flow]pe.Forwarding
	ports      []pe.Port
	tracked    map[netip.Addr]bool
	unanswered map[netip.Addr]bool
	now        time.Time
}

func newNode(c pe.Config) *node {
	n := &node{
		VRF: pe.New(c), config: c, fromCE: map[netip.Addr]table{}, fromCore: map[int]table{}, toCE: map[netip.Addr]table{}, toCore: table{},
		kernel: map[mvpn.Flow]pe.Forwarding{}, tracked: map[netip.Addr]bool{}, unanswered: map[netip.Addr]bool{},
	}
	for _, ce := range c.CEs {
		n.fromCE[ce.Address], n.toCE[ce.Address] = table{}, table{}
	}
	return n
}

func (n *node) hearCE(ce netip.Addr, r mvpn.CRoute, attrs *bgp.Attrs) {
	n.FromCE(ce, ce.Prev(), n.fromCE[ce].apply(bgp.Route{Key: cKey(r), Attrs: attrs}))
}

func (n *node) hearCore(from int, r bgp.Route) {
	if n.fromCore[from] == nil {
		n.fromCore[from] = table{}
	}
	n.FromCore(n.fromCore[from].apply(r))
}

func (n *node) flush() pe.Output {
	out := n.Flush(n.now)
	for ce, routes := range out.ToCE {
		for _, r := range routes {
			n.toCE[ce].apply(r)
		}
	}
	for _, r := range out.ToCore {
		n.toCore.apply(r)
	}
	for _, e := range out.Entries {
		if n.kernel[e.Flow] = e.Forwarding; !e.Valid {
			delete(n.kernel, e.Flow)
		}
	}
	if out.PortsChanged {
		n.ports = n.Ports()
	}
	for address, wanted := range out.Track {
		if n.tracked[address], n.unanswered[address] = true, true; !wanted {
			delete(n.tracked, address)
			delete(n.unanswered, address)
		}
	}
	return out
}

// wait lets time pass.
func (n *node) wait(d time.Duration) {
	n.now = n.now.Add(d)
	n.Tick(n.now)
}

// replay is what a change of configuration does.
func (n *node) replay() {
	n.Reset(n.config)
	for ce, t := range n.fromCE {
		for key, attrs := range t {
			n.FromCE(ce, ce.Prev(), bgp.Change{Key: key, New: attrs})
		}
	}
	for _, t := range n.fromCore {
		for key, attrs := range t {
			n.FromCore(bgp.Change{Key: key, New: attrs})
		}
	}
}

// has reports whether the node asks a CE for a route, by that CE's name.
func (n *node) has(ce site, r mvpn.CRoute) bool {
	attrs := n.toCE[ce.address()][cKey(r)]
	return attrs != nil && attrs.Names(ce.address())
}

// A network is PEs in a full mesh, each with the same VPNs. Each session keeps
// its order, but sessions overtake each other.
type network struct {
	nodes [][]*node // by PE and VPN
	// homes says behind which CE each VPN has each source and RP.
	homes    []map[netip.Addr]site
	inFlight map[[2]int][]bgp.Route
}

func newNetwork(pes, vpns int) *network {
	w := &network{inFlight: map[[2]int][]bgp.Route{}}
	for n := range pes {
		w.nodes = append(w.nodes, nil)
		for vpn := range vpns {
			w.nodes[n] = append(w.nodes[n], newNode(vrfConfig(n, vpn)))
		}
	}
	for range vpns {
		w.homes = append(w.homes, map[netip.Addr]site{})
	}
	return w
}

func (w *network) flush(n int) {
	for _, node := range w.nodes[n] {
		routes := node.flush().ToCore
		for other := range w.nodes {
			if other != n {
				w.inFlight[[2]int{n, other}] = append(w.inFlight[[2]int{n, other}], routes...)
			}
		}
	}
}

// deliver passes up to count routes of one session to every VRF of its PE.
func (w *network) deliver(from, to, count int) {
	queue := w.inFlight[[2]int{from, to}]
	count = min(count, len(queue))
	for _, r := range queue[:count] {
		for _, node := range w.nodes[to] {
			node.hearCore(from, r)
		}
	}
	w.inFlight[[2]int{from, to}] = queue[count:]
}

// move homes an address elsewhere. Each PE learns of it when it is answered.
func (w *network) move(vpn int, address netip.Addr, to site) {
	w.homes[vpn][address] = to
	for _, nodes := range w.nodes {
		if nodes[vpn].tracked[address] {
			nodes[vpn].unanswered[address] = true
		}
	}
}

func (w *network) answer(n int) {
	for vpn, node := range w.nodes[n] {
		for _, address := range slices.SortedFunc(maps.Keys(node.unanswered), netip.Addr.Compare) {
			var route pe.Route
			if home, ok := w.homes[vpn][address]; ok && home.pe == n {
				route.NextHops = []pe.NextHop{{Link: home.link(), Gateway: home.address()}}
			} else if ok {
				route.NextHops = []pe.NextHop{{Link: "br0", Gateway: w.nodes[home.pe][vpn].config.Address}}
			}
			node.SetRoute(address, route)
		}
		clear(node.unanswered)
	}
}

// settle runs the network until nothing is left to do, and reports whether it got there.
func (w *network) settle() bool {
	for range 20 {
		busy := false
		for n := range w.nodes {
			w.answer(n)
			for from := range w.nodes {
				w.deliver(from, n, 1<<30)
			}
			w.flush(n)
			for _, node := range w.nodes[n] {
				busy = busy || len(node.unanswered) > 0
			}
		}
		for _, queue := range w.inFlight {
			busy = busy || len(queue) > 0
		}
		if !busy {
			return true
		}
	}
	return false
}

// A delivery counts where the copies of one packet went.
type delivery struct {
	sites map[[3]int]int // by VPN, PE and CE
	pes   map[int]int
}

// send has the source's CE and the RP's, which is taken to get Registers, each
// send a packet if their PE asks for it.
func (w *network) send(vpn int, flow mvpn.Flow, rp netip.Addr) delivery {
	d := delivery{map[[3]int]int{}, map[int]int{}}
	senders := map[site]bool{}
	if s, ok := w.homes[vpn][flow.Source]; ok && w.nodes[s.pe][vpn].has(s, mvpn.CRoute{Type: mvpn.SourceJoin, Source: flow.Source, Group: flow.Group}) {
		senders[s] = true
	}
	if s, ok := w.homes[vpn][rp]; ok && w.nodes[s.pe][vpn].has(s, mvpn.CRoute{Type: mvpn.SharedJoin, Source: rp, Group: flow.Group}) &&
		!w.nodes[s.pe][vpn].has(s, mvpn.CRoute{Type: mvpn.SourcePrune, Source: flow.Source, Group: flow.Group}) {
		senders[s] = true
	}
	for s := range senders {
		w.arrive(d, s.pe, flow, func(v int, p pe.Port) bool { return v == vpn && p.Link == s.link() })
	}
	return d
}

// arrive is the kernel of PE n, given a packet on the port that matches.
func (w *network) arrive(d delivery, n int, flow mvpn.Flow, on func(vpn int, p pe.Port) bool) {
	for vpn, node := range w.nodes[n] {
		entry, ok := node.kernel[flow]
		if !ok {
			entry = node.kernel[flow.Shared()]
		}
		if !entry.Valid || !slices.ContainsFunc(node.ports, func(p pe.Port) bool { return p.Slot == entry.In && on(vpn, p) }) {
			continue
		}
		for _, out := range node.ports {
			switch {
			case entry.Out>>out.Slot&1 == 0:
			case out.Link != "":
				d.sites[[3]int{vpn, n, int(out.Link[2] - '0')}]++
			case out.PortID == pe.Replicator:
				for leaf := range entry.Leaves.All {
					w.tunnel(d, flow, leaf.Destination)
				}
			default:
				w.tunnel(d, flow, out.To)
			}
		}
	}
}

func (w *network) tunnel(d delivery, flow mvpn.Flow, to pe.Destination) {
	n := int(to.Endpoint.As16()[15]) - 1
	if d.pes[n]++; d.pes[n] < 10 { // More would be a loop.
		w.arrive(d, n, flow, func(_ int, p pe.Port) bool { return p.Link == "" && p.ReceiveVNI == to.VNI })
	}
}
