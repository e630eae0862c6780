package cmcast_test

import (
	"bufio"
	"cmp"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/wire/mvpn"
)

var providerPEs = flag.Int("provider.pes", 500, "PEs of BenchmarkProvider, which has twice as many VPNs")

const (
	// Each VPN has a source behind the first of its PEs, and a receiver behind each other.
	pesOfVPN = 10
	// shardSize is how many PEs share a process, which has a descriptor for each of their sessions.
	shardSize = 25
	shardName = "bench-shard"
)

var (
	siteCE, sitePE = netip.MustParseAddr("172.16.0.2"), netip.MustParseAddr("172.16.0.1")
	providerFlow   = mvpn.Flow{Source: source, Group: netip.MustParseAddr("232.1.1.1")}
)

// A lightPE is the plugin's BGP speaker and VRFs, with no engine, host or CE. Five
// hundred whole plugins in a full mesh would not fit in the machine.
type lightPE struct {
	address, session netip.Addr
	speaker          *bgp.Speaker
	out              *bgp.RIBOut
	in               map[bgp.PeerID]*bgp.RIBIn
	byRD             map[mvpn.RD]*lightVRF
	byTarget         map[mvpn.Community]*lightVRF
	*tally
}

type lightVRF struct {
	*pe.VRF
	route   pe.Route
	isFirst bool
	right   bool
}

// A tally is the state of a shard's PEs.
type tally struct {
	// right counts the VRFs that forward as they should, and disturbed those that ceased to.
	right, disturbed atomic.Int64
	// complete counts the sessions that have had every End-of-RIB, and routes what they hold.
	complete, routes, memberships atomic.Int64
}

// newProvider gives VRFs only to the PEs of one shard.
func newProvider(pes, shard int) (list []*lightPE, t *tally) {
	t = &tally{}
	for n, session := range sessionAddresses(pes) {
		list = append(list, &lightPE{
			address: netip.AddrFrom4([4]byte{198, 18, byte(n >> 7), 1 + byte(n&127)}), session: session,
			speaker: bgp.NewSpeaker(slog.New(slog.DiscardHandler)), out: &bgp.RIBOut{}, in: map[bgp.PeerID]*bgp.RIBIn{}, tally: t,
			byRD: map[mvpn.RD]*lightVRF{}, byTarget: map[mvpn.Community]*lightVRF{},
		})
	}
	for vpn := range 2 * pes {
		first, stride := vpn%pes, []int{1, pes / pesOfVPN}[vpn/pes] // Each PE is in ten VPNs of either shape.
		for i := range pesOfVPN {
			if n := (first + i*stride) % pes; n >= shard && n < shard+shardSize {
				list[n].addVRF(vpn, list[first])
			}
		}
	}
	return list, t
}

func (p *lightPE) addVRF(vpn int, first *lightPE) {
	target, _ := mvpn.ParseTarget(fmt.Sprint("65000:", vpn))
	c := pe.Config{
		AS: 65000, Address: p.address, ID: uint16(1 + vpn), SAFI: 241, FirstVNI: uint32(1+vpn) * pe.MaxSlots, FlowLimit: 10, Replicates: true,
		Import: []mvpn.Community{target}, Export: []mvpn.Community{target}, CEs: []pe.CE{{Address: siteCE, Link: uplink, Families: []mvpn.AFI{mvpn.IPv4}}},
	}
	c.RD, _ = mvpn.ParseRD(fmt.Sprintf("%s:%d", c.Address, c.ID))
	v := &lightVRF{VRF: pe.New(c), isFirst: p == first, route: pe.Route{NextHops: []pe.NextHop{{Link: uplink, Gateway: siteCE}}}}
	if !v.isFirst {
		v.route.NextHops[0] = pe.NextHop{Gateway: first.address}
		join := mvpn.CRoute{Type: mvpn.SourceJoin, Source: providerFlow.Source, Group: providerFlow.Group}
		v.FromCE(siteCE, sitePE, bgp.Change{
			Key: bgp.Key{Family: bgp.Family{AFI: mvpn.IPv4, SAFI: c.SAFI}, NLRI: join.NLRI()}, New: &bgp.Attrs{Communities: []mvpn.Community{mvpn.AddressTarget(sitePE, 0)}},
		})
	}
	attrs := &bgp.Attrs{NoExport: true}
	for _, target := range c.Targets() {
		p.out.Apply([]bgp.Route{{Key: bgp.Membership(c.AS, target), Attrs: attrs}})
	}
	p.byRD[c.RD], p.byTarget[target], p.byTarget[c.ImportTarget()] = v, v, v
	p.flush(v)
}

// importer finds a route's VRF as the engine does, so that the routes of other VPNs cost as little.
func (p *lightPE) importer(c bgp.Change) *lightVRF {
	if !c.Family.IsCore() {
		return nil
	}
	if route, _ := mvpn.ParseRoute(c.Family.AFI, c.NLRI); route.Type == mvpn.Leaf {
		return p.byRD[route.RD]
	}
	return p.byTarget[cmp.Or(c.New, c.Old).Communities[0]]
}

func (p *lightPE) flush(v *lightVRF) {
	out := v.Flush(time.Time{})
	p.out.Apply(out.ToCore)
	if len(out.Track) > 0 {
		v.SetRoute(source, v.route)
		out = v.Flush(time.Time{})
		p.out.Apply(out.ToCore)
	}
	for _, e := range out.Entries {
		right := e.Out != 0 && (!v.isFirst || len(slices.Collect(e.Leaves.All)) == pesOfVPN-1)
		if right && !v.right {
			p.right.Add(1)
		} else if v.right && !right {
			p.right.Add(-1)
			p.disturbed.Add(1)
		}
		v.right = right
	}
}

func (p *lightPE) handle(e bgp.Event) {
	in := p.in[e.Peer]
	add := func(sign int64) {
		multicast := in.LenOf(bgp.Family.IsMulticast)
		p.routes.Add(sign * int64(multicast))
		p.memberships.Add(sign * int64(in.Len()-multicast))
		if in.Complete() {
			p.complete.Add(sign)
		}
	}
	add(-1)
	changes, err := in.Handle(time.Now(), e)
	if err != nil {
		log.Fatal(err)
	}
	for _, c := range changes {
		if v := p.importer(c); v != nil {
			v.FromCore(c)
			p.flush(v)
		}
	}
	add(1)
}

// run has the PE dial some peers and accept others.
func (p *lightPE) run(constrained bool, dialled, accepted []netip.Addr) {
	families := []bgp.Family{{AFI: mvpn.IPv4, SAFI: mvpn.SAFI}, {AFI: mvpn.IPv6, SAFI: mvpn.SAFI}}
	if constrained {
		families = append(families, bgp.TargetMembership)
	}
	c := bgp.Config{Local: bgp.Local{AS: 65000, RouterID: p.address, RestartTime: time.Minute}, Port: 1179, ListenAddress: p.session}
	for i, a := range slices.Concat(dialled, accepted) {
		id := bgp.PeerID{Address: a}
		p.in[id] = &bgp.RIBIn{Limit: 5_000_000}
		c.Peers = append(c.Peers, bgp.PeerConfig{ID: id, AS: 65000, Port: 1179, LocalAddress: p.session, Passive: i >= len(dialled), Families: families, RIBOut: p.out})
	}
	if _, err := p.speaker.Configure(c); err != nil {
		log.Fatal(err)
	}
	go func() {
		for e := range p.speaker.Events() {
			p.handle(e)
		}
	}()
}

func sessionAddresses(pes int) (list []netip.Addr) {
	for n := range pes {
		list = append(list, netip.AddrFrom4([4]byte{127, 0, 10 + byte(n>>7), 1 + byte(n&127)}))
	}
	return list
}

// runShard is a process that runs some of the PEs. Its arguments are the number of all
// PEs, its first, whether they have RT Constraint, and the reflectors. It answers each line
// of its input with its tally, and starts its PEs at the second.
func runShard(args []string) {
	daemon.KeepHeapSmall()
	all, _ := strconv.Atoi(args[0])
	first, _ := strconv.Atoi(args[1])
	var reflectors []netip.Addr
	for _, a := range args[3:] {
		reflectors = append(reflectors, netip.MustParseAddr(a))
	}
	pes, t := newProvider(all, first)
	addresses := sessionAddresses(all)
	for n, lines := 0, bufio.NewScanner(os.Stdin); lines.Scan(); n++ {
		for i := first; n == 1 && i < min(all, first+shardSize); i++ {
			if len(reflectors) > 0 {
				pes[i].run(true, reflectors, nil)
			} else {
				pes[i].run(args[2] == "true", addresses[:i], addresses[i+1:])
			}
		}
		fmt.Println(t.right.Load(), t.disturbed.Load(), t.complete.Load(), t.routes.Load(), t.memberships.Load())
	}
	os.Exit(0)
}

// BenchmarkProvider starts PEs that are in VPNs of ten, on real BGP sessions over loopback.
// The time ends when every session has had End-of-RIB and every VRF forwards its flow.
// The reflectors are the whole plugin, each a process. Run it with -benchtime 1x.
func BenchmarkProvider(b *testing.B) {
	for _, name := range []string{"reflectors", "constrained_mesh", "mesh"} {
		b.Run(name, func(b *testing.B) { benchProvider(b, name == "reflectors", name != "mesh") })
	}
}

func benchProvider(b *testing.B, reflected, constrained bool) {
	b.StopTimer()
	pes, sessions := *providerPEs, *providerPEs-1
	var reflectors []*router
	args := []string{fmt.Sprint(pes), "", fmt.Sprint(constrained)}
	if reflected {
		at := loopbacks()
		sessions = 2
		for i, address := range at[:sessions] {
			reflectors = append(reflectors, startReflector(b, (*router).spawn, address, fmt.Sprint("192.0.2.", i+1), sessionAddresses(pes)...))
			args = append(args, address.String())
		}
	}
	var shards []*child
	for first := 0; first < pes; first += shardSize {
		args[1] = fmt.Sprint(first)
		shards = append(shards, startChild(b, shardName, args...))
	}
	type sums struct{ right, disturbed, complete, routes, memberships int }
	count := func() (all sums) {
		for _, shard := range shards {
			var s sums
			shard.ask(b, &s.right, &s.disturbed, &s.complete, &s.routes, &s.memberships)
			all = sums{all.right + s.right, all.disturbed + s.disturbed, all.complete + s.complete, all.routes + s.routes, all.memberships + s.memberships}
		}
		return all
	}
	await := func(sessions int) sums {
		for deadline := time.Now().Add(20 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
			switch now := count(); {
			case now.disturbed > 0 || time.Now().After(deadline):
				b.Fatalf("the PEs have %+v", now)
			case now.complete == pes*sessions && now.right == 2*pes*pesOfVPN:
				return now
			}
		}
	}
	count()
	b.StartTimer()
	now := await(sessions)
	b.StopTimer()

	for before := (sums{}); before != now; before, now = now, count() { // Routes that no VRF needs may still be coming.
		time.Sleep(2 * time.Second)
	}
	b.ReportMetric(float64(pes), "PEs")
	b.ReportMetric(float64(sessions), "sessions")
	b.ReportMetric(float64(now.routes)/float64(pes), "routes")
	b.ReportMetric(float64(now.memberships)/float64(pes), "memberships")
	if reflected {
		if err := reflectors[0].child.Kill(); err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(await(1).disturbed), "disturbed")
	}
}
