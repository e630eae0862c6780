package sim_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

func router(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }

// sketch makes a network from links written as {A, B, metric}. Router N is 10.0.0.N and
// in AS N/10; its end of link I is 10.I.0.N, and its label for it 100*I+N, with I from 1.
func sketch(links ...[3]int) *network.Network {
	n, seen := &network.Network{}, map[int]bool{}
	for i, l := range links {
		link := network.Link{TE: [2]uint32{uint32(l[2]), uint32(l[2])}, IGP: 10, Bandwidth: 100e9}
		for end, r := range l[:2] {
			d := pcep.AS(uint32(r / 10))
			if !seen[-r/10] {
				n.Domains = append(n.Domains, d)
			}
			if !seen[r] {
				n.Nodes = append(n.Nodes, network.Node{ID: router(r), Domains: []pcep.Domain{d}})
			}
			seen[r], seen[-r/10] = true, true
			link.Ends[end], link.SIDs[end] = router(r), uint32(100*(i+1)+r)
			if link.Addresses[end] = netip.AddrFrom4([4]byte{10, byte(i + 1), 0, byte(r)}); l[0]/10 == l[1]/10 {
				link.Domain = d
			}
		}
		n.Links = append(n.Links, link)
	}
	return n
}

// fork has two ways from 11 to 21, and two leaves behind 22.
//
//	11 --1-- 12 --2-- 21 --3-- 22 --4-- 23
//	 \-------6 (9)----/          \--5-- 24
func fork() *network.Network {
	return sketch([3]int{11, 12, 1}, [3]int{12, 21, 1}, [3]int{21, 22, 1}, [3]int{22, 23, 1}, [3]int{22, 24, 1}, [3]int{11, 21, 9})
}

// deaf is the Handler of a speaker that answers nothing.
type deaf struct{}

func (deaf) Request(ctx context.Context, _ *session.Session, u pcep.Unit) (pcep.Unit, error) {
	<-ctx.Done()
	return u, nil
}
func (deaf) Notify(*session.Session, pcep.Notification) {}
func (deaf) Up(*session.Session)                        {}
func (deaf) Fault(netip.Addr, error)                    {}

// connect opens a session to a domain's PCE, from a speaker with the given address and Open.
func connect(t *testing.T, s *sim.Sim, to pcep.Domain, from netip.AddrPort, open pcep.Open) *session.Session {
	t.Helper()
	cfg := sim.Options{}.Sessions()
	cfg.Listen, cfg.Open = from, open
	sp, err := session.Start(cfg, deaf{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(sp.Close)
	addr := s.PCEs[to].Addr()
	if err := sp.Allow([]session.Peer{{Addr: addr, Domain: to}}, nil); err != nil {
		t.Fatal(err)
	}
	daemontest.Eventually(t, "a session", func() bool { return sp.Established(addr.Addr()) != nil && s.PCEs[to].Established(from.Addr()) != nil })
	return sp.Established(addr.Addr())
}

// optional is an object whose P flag is clear.
type optional struct{ pcep.Body }

// exchange sends a request, and writes the answer with each 10.I.0.N as I.N, or N if I is 0.
func exchange(t *testing.T, conn *session.Session, rp pcep.RP, bodies ...pcep.Body) string {
	t.Helper()
	u := pcep.Unit{RP: rp}
	for _, b := range bodies {
		if o, ok := b.(optional); ok {
			u.Objects = u.Objects.Append(o.Body)
		} else {
			u.Objects = u.Objects.AppendMandatory(b)
		}
	}
	reply, err := conn.Call(t.Context(), u)
	if e, ok := errors.AsType[pcep.Error](err); ok {
		return fmt.Sprintf("error %d/%d", e.Code>>8, e.Code&0xff)
	} else if err != nil {
		t.Fatal(err)
	}
	var parts []string
	for o := range reply.Objects.All() {
		b, _ := o.Decode()
		parts = append(parts, describe(b))
	}
	return shorten(parts)
}

func describe(body pcep.Body) string {
	switch b := body.(type) {
	case pcep.EndPoints:
		return fmt.Sprintf("type%d%v", b.Type, b.Leaves)
	case pcep.Route:
		return fmt.Sprintf("%s%v", map[pcep.Class]string{pcep.ClassERO: "ERO", pcep.ClassSERO: "SERO"}[b.Class], b.Hops)
	case pcep.NoPath:
		return fmt.Sprintf("NO-PATH[%#x]", uint32(b.Vector))
	case pcep.Metric:
		return fmt.Sprintf("metric%d=%v", b.Type, b.Value)
	default:
		return fmt.Sprintf("%T%v", b, b)[len("pcep."):]
	}
}

func shorten(parts []string) string {
	return strings.NewReplacer("10.0.0.", "", ".0.", ".", "10.", "").Replace(strings.Join(parts, " "))
}

func leaves(typ pcep.LeafType, routers ...int) pcep.EndPoints {
	e := pcep.EndPoints{Type: typ, Source: router(11)}
	for _, r := range routers {
		e.Leaves = append(e.Leaves, router(r))
	}
	return e
}

// route reads hops as exchange writes them.
func route(class pcep.Class, hops string) pcep.Route {
	r := pcep.Route{Class: class}
	for h := range strings.FieldsSeq(hops) {
		link, node, isLink := strings.Cut(h, ".")
		if !isLink {
			link, node = "0", h
		}
		r.Hops = append(r.Hops, pcep.AddrHop(netip.MustParseAddr("10."+link+".0."+node)))
	}
	return r
}

func interfaces(hops string) (addrs []netip.Addr) {
	for _, h := range route(0, hops).Hops {
		addrs = append(addrs, h.Addr)
	}
	return addrs
}

// A client that knows only the RFCs asks the PCE of router 11, and gets nothing private back.
func TestStandardClient(t *testing.T) {
	const (
		short, long = "11 1.12 12 2.21 21", "11 6.21 21"
		to23, to24  = " 3.22 22 4.23 23", " 3.22 22 5.24 24"
	)
	tree, again, sr := pcep.RP{P2MP: true, Compressed: true}, pcep.RP{P2MP: true, Compressed: true, Reoptimise: true}, pcep.RP{Setup: pcep.SetupSR}
	path, add := leaves(pcep.PointToPoint, 21), leaves(pcep.LeafAdd, 23, 24)
	exclude := func(h pcep.Hop) pcep.Route { return pcep.Route{Class: pcep.ClassXRO, Hops: []pcep.Hop{h}} }
	avoid := func(r int) pcep.Route {
		return exclude(pcep.Hop{Kind: pcep.HopPrefix, Addr: router(r), Bits: 32, Attribute: pcep.AttributeNode, Loose: true})
	}
	bound := func(typ pcep.MetricType, v float32) pcep.Metric { return pcep.Metric{Type: typ, Bound: true, Value: v} }
	type ask = []pcep.Body
	cases := []struct {
		name string
		rp   pcep.RP
		ask  ask
		want string
	}{
		{"a path", pcep.RP{}, ask{path}, "ERO[" + short + "]"},
		{"a tree", tree, ask{add}, "type1[23 24] ERO[" + short + to23 + "] SERO[22 5.24 24]"},
		{"uncompressed", pcep.RP{P2MP: true}, ask{add}, "type1[23 24] ERO[" + short + to23 + "] ERO[" + short + to24 + "]"},
		{"buds", tree, ask{leaves(1, 21, 12, 11)}, "type1[21 12 11] ERO[" + short + "] SERO[12] SERO[11]"},
		{"an unreachable leaf", tree, ask{leaves(1, 99, 12)}, "type1[12] ERO[11 1.12 12] NO-PATH[0x80] Unreachable[99]"},
		{"no path", pcep.RP{}, ask{leaves(0, 99)}, "NO-PATH[0x0]"},
		{"a foreign source", pcep.RP{}, ask{pcep.EndPoints{Source: router(21), Leaves: path.Leaves}}, "NO-PATH[0x4]"},
		{"an interface as the source", pcep.RP{}, ask{pcep.EndPoints{Source: route(0, "1.11").Hops[0].Addr, Leaves: path.Leaves}}, "ERO[" + short + "]"},
		{"an interface as the destination", pcep.RP{}, ask{pcep.EndPoints{Source: router(11), Leaves: interfaces("4.23")}}, "ERO[" + short + to23 + "]"},
		{"interfaces as leaves", tree, ask{pcep.EndPoints{Type: 1, Source: router(11), Leaves: interfaces("4.23 23 1.12")}}, "type1[4.23 23 1.12] ERO[" + short + to23 + "] SERO[23] SERO[12]"},
		{"only the first END-POINTS", pcep.RP{}, ask{path, leaves(0, 23)}, "ERO[" + short + "]"},

		{"keep and add", again, ask{leaves(4, 23), route(8, long+to23), leaves(1, 24)}, "type4[23] ERO[" + long + to23 + "] type1[24] SERO[22 5.24 24]"},
		{"keep, by router IDs", again, ask{leaves(4, 23), route(8, "21 22 23")}, "type4[23] ERO[" + long + to23 + "]"},
		{"keep, by interfaces", again, ask{leaves(4, 23), route(8, "6.21 3.22 4.23")}, "type4[23] ERO[" + long + to23 + "]"},
		{"keep a route that is gone", again, ask{leaves(4, 23), route(8, "21 23")}, "NO-PATH[0x80] Unreachable[23]"},
		{"keep a route that says too little", again, ask{leaves(4, 23), route(8, "12")}, "error 17/4"},
		{"keep routes that meet again", again, ask{leaves(4, 23, 24), route(8, long+to23), route(8, short+to24)}, "error 17/4"},
		{
			"reoptimise and remove", again, ask{leaves(3, 23), route(8, long+to23), leaves(2, 24), route(30, "22 24")},
			"type3[23] ERO[" + short + to23 + "] type2[24]",
		},
		{
			"keep a branch of a route that may change", again, ask{leaves(3, 23), route(8, long+to23), leaves(4, 24), route(30, "22 24")},
			"type3[23] ERO[" + long + to23 + "] type4[24] SERO[22 5.24 24]",
		},
		{"remove all", again, ask{leaves(2, 21), route(8, long)}, "type2[21]"},
		{"old leaves with no RRO", again, ask{leaves(3, 23)}, "error 6/2"},
		{"reoptimise nothing", again, ask{add}, "error 17/2"},
		{"a leaf of two types", again, ask{leaves(3, 23), route(8, long+to23), add}, "error 17/4"},
		{"two sources", tree, ask{add, pcep.EndPoints{Type: 1, Source: router(12), Leaves: path.Leaves}}, "error 17/4"},
		{"a tree without the N flag", pcep.RP{}, ask{add}, "error 17/4"},
		{"no END-POINTS", pcep.RP{}, nil, "error 6/3"},
		{"optional END-POINTS", pcep.RP{}, ask{optional{path}}, "error 10/1"},

		{"all of 100 Gb/s, as a float32", pcep.RP{}, ask{path, pcep.Bandwidth{BytesPerSecond: 12.5e9}}, "ERO[" + short + "]"},
		{"the next float32", pcep.RP{}, ask{path, pcep.Bandwidth{BytesPerSecond: math.Nextafter32(12.5e9, 1e11)}}, "NO-PATH[0x0]"},
		{"more, with what the old path holds", pcep.RP{Reoptimise: true}, ask{path, pcep.Bandwidth{BytesPerSecond: 15e9}, route(8, long), pcep.Bandwidth{Existing: true, BytesPerSecond: 3e9}}, "ERO[" + long + "]"},
		{"more than that", pcep.RP{Reoptimise: true}, ask{path, pcep.Bandwidth{BytesPerSecond: 15e9}, route(8, long), pcep.Bandwidth{Existing: true, BytesPerSecond: 2e9}}, "NO-PATH[0x0]"},
		{"bandwidth and no RRO", pcep.RP{Reoptimise: true}, ask{path, pcep.Bandwidth{BytesPerSecond: 1}}, "error 6/2"},
		{"a bandwidth of NaN", pcep.RP{}, ask{path, pcep.Bandwidth{BytesPerSecond: float32(math.NaN())}}, "error 4/4"},

		{"the IGP metric", pcep.RP{}, ask{path, pcep.Metric{Type: 1, Computed: true}}, "ERO[" + long + "] metric1=10"},
		{
			"sums over the tree", pcep.RP{P2MP: true, Compressed: true, WantObjective: true},
			ask{add, pcep.ShortestPathTree, pcep.Metric{Type: 9, Computed: true}, pcep.Metric{Type: 8, Computed: true}},
			"type1[23 24] ERO[" + short + to23 + "] SERO[22 5.24 24] Objective7 metric9=5 metric8=50",
		},
		{"a bound on each leaf", tree, ask{leaves(1, 21, 22), bound(2, 2)}, "type1[21] ERO[" + short + "] NO-PATH[0x80] Unreachable[22]"},
		{"a hop bound alone", pcep.RP{}, ask{path, bound(3, 1)}, "ERO[" + long + "]"},
		{"another metric's bound, kept", pcep.RP{}, ask{path, pcep.Metric{Type: 2}, bound(3, 2)}, "ERO[" + short + "]"},
		{"another metric's bound, broken", pcep.RP{}, ask{path, pcep.Metric{Type: 2}, bound(3, 1)}, "ERO[" + long + "]"},
		{"the same, optional", pcep.RP{}, ask{path, pcep.Metric{Type: 2}, optional{bound(3, 1)}}, "ERO[" + long + "]"},
		{"a bound that no path keeps", pcep.RP{}, ask{leaves(0, 23), bound(3, 2)}, "NO-PATH[0x0] metric3=2"},
		{"a bound is no objective", pcep.RP{}, ask{path, bound(3, 255)}, "ERO[" + short + "]"},
		{"only the first bound of a type", pcep.RP{}, ask{path, bound(3, 2), bound(3, 1)}, "ERO[" + short + "]"},
		{"a hop bound on a tree", tree, ask{add, bound(3, 3)}, "type1[23 24] ERO[" + long + to23 + "] SERO[22 5.24 24]"},
		{"bounded paths that meet again", tree, ask{leaves(1, 21, 23), bound(3, 3)}, "error 4/4"},
		{"a bound on the tree's sum", tree, ask{add, bound(9, 4)}, "error 4/4"},
		{"an unknown metric", pcep.RP{}, ask{path, pcep.Metric{Type: 12}}, "error 4/4"},

		{"exclude the far end of a link", pcep.RP{}, ask{path, route(17, "2.21")}, "ERO[" + long + "]"},
		{"exclude an AS", pcep.RP{}, ask{path, exclude(pcep.Hop{Kind: pcep.HopAS, ID: 2})}, "NO-PATH[0x0]"},
		{"avoid a router", pcep.RP{}, ask{path, avoid(12)}, "ERO[" + long + "]"},
		{"avoid one that is needed", pcep.RP{}, ask{leaves(0, 23), avoid(22)}, "ERO[" + short + to23 + "]"},
		{"too many exclusions", pcep.RP{}, ask{path, route(17, strings.Repeat("99 ", query.MaxExclusions+1))}, "error 5/0"},
		{"exclude an SRLG", pcep.RP{}, ask{path, exclude(pcep.Hop{Raw: "\x22\x08\x00\x00\x00\x07\x00\x02"})}, "ERO[" + long + "]"},
		{"exclude another SRLG", pcep.RP{}, ask{path, exclude(pcep.Hop{Kind: pcep.HopSRLG, ID: 8})}, "ERO[" + short + "]"},
		{"exclude an interface's SRLGs", pcep.RP{}, ask{path, exclude(pcep.Hop{Kind: pcep.HopPrefix, Addr: router(12), Bits: 32, Attribute: pcep.AttributeSRLG})}, "error 4/4"},

		{"a minimum-cost tree", tree, ask{add, pcep.MinimumCostTree}, "error 4/4"},
		{"the same, optional", tree, ask{leaves(1, 12), optional{pcep.MinimumCostTree}}, "type1[12] ERO[11 1.12 12]"},
		{"an IRO", pcep.RP{}, ask{path, route(10, "12")}, "error 4/1"},
		{"branch nodes", tree, ask{add, route(31, "12")}, "error 4/1"},
		{"an unknown object", pcep.RP{}, ask{path, pcep.Object{Class: 99, Type: 1}}, "error 3/1"},
		{"the same, optional", pcep.RP{}, ask{path, optional{pcep.Object{Class: 99, Type: 1}}}, "ERO[" + short + "]"},
		{"a private object, optional and malformed", pcep.RP{}, ask{path, optional{pcep.Object{Class: pcep.ClassSegmentList, Type: 1, Data: make([]byte, 4)}}}, "ERO[" + short + "]"},
		{"what routers add", sr, ask{path, pcep.LSP{ID: 1}, route(10, ""), pcep.ColorObject(1), pcep.Association{Type: pcep.AssociationSRPolicy, Source: router(11)}}, "ERO[label111 label212]"},
		{"another association", pcep.RP{}, ask{path, pcep.Association{Type: 2, Source: router(11)}}, "error 26/1"},
		{"local protection, preferred", pcep.RP{}, ask{path, pcep.LSPA{LocalProtection: true}}, "ERO[" + short + "]"},
		{"local protection, enforced", pcep.RP{}, ask{path, pcep.LSPA{LocalProtection: true, Enforce: true}}, "error 4/4"},
		{"priority 8", pcep.RP{}, ask{path, pcep.LSPA{SetupPriority: 8}}, "error 4/4"},
		{"both directions", pcep.RP{Bidirectional: true}, ask{path}, "error 4/4"},
		{"a private TLV", pcep.RP{Step: pcep.Step{Kind: pcep.StepRound}, Exact: &pcep.Exact{}}, ask{path}, "ERO[" + short + "]"},

		{"an SR path", sr, ask{leaves(0, 22)}, "ERO[label111 label212 label321]"},
		{"the cheapest within the session's MSD", sr, ask{leaves(0, 23)}, "ERO[label611 label321 label422]"},
		{"past the request's SID depth", sr, ask{leaves(0, 23), bound(11, 2)}, "NO-PATH[0x0] metric11=2"},
		{"a SID depth over the session's", sr, ask{path, bound(11, 4)}, "error 10/9"},
		{"the fewest labels", sr, ask{path, pcep.Metric{Type: 11, Computed: true}}, "ERO[label611] metric11=1"},
		{"an SR path to an interface", sr, ask{pcep.EndPoints{Source: router(11), Leaves: interfaces("4.22")}}, "ERO[label111 label212 label321]"},
	}
	for _, mode := range []search.Mode{search.Sequential, search.Parallel} {
		n := fork()
		n.Links[1].SRLGs = ted.NewSRLGs(7)
		s := start(t, n, sim.Options{Mode: mode})
		conn := connect(t, s, pcep.AS(1), netip.AddrPortFrom(s.Client, 0), pcep.Open{SegmentRouting: true, MaxSIDs: 3})
		for _, c := range cases {
			if got := exchange(t, conn, c.rp, c.ask...); got != c.want {
				t.Errorf("%v, %s:\n got %s\nwant %s", mode, c.name, got, c.want)
			}
		}

		policy := s.Policies[pcep.AS(1)]
		for want, change := range map[string]func(){"error 16/1": func() { policy.MaxLeaves = 1 }, "error 5/7": func() { policy.AllowP2MP = false }} {
			policy = s.Policies[pcep.AS(1)]
			change()
			if err := s.PCEs[pcep.AS(1)].SetPolicy(policy); err != nil {
				t.Fatal(err)
			}
			if got := exchange(t, conn, tree, add); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
	}
}

// RFC 8408 §5.
func TestAnUnsupportedSetupTypeEndsTheSession(t *testing.T) {
	for _, rp := range []pcep.RP{{Setup: 3}, {Setup: pcep.SetupSR, P2MP: true}} {
		s := start(t, fork(), sim.Options{})
		conn := connect(t, s, pcep.AS(1), netip.AddrPortFrom(s.Client, 0), pcep.Open{})
		if got := exchange(t, conn, rp, leaves(0, 21)); got != "error 21/1" {
			t.Errorf("%+v: %s", rp, got)
		}
		if _, err := conn.Call(t.Context(), pcep.Unit{}); err == nil || errors.As(err, new(pcep.Error)) {
			t.Errorf("%+v: the session still answers: %v", rp, err)
		}
	}
}

func TestOnlyAPeerMayTakePartInASearch(t *testing.T) {
	s := start(t, fork(), sim.Options{})
	conn := connect(t, s, pcep.AS(1), netip.AddrPortFrom(s.Client, 0), pcep.Open{Features: pcep.FeatureExact})
	if got := exchange(t, conn, pcep.RP{Step: pcep.Step{Kind: pcep.StepRound}}, leaves(0, 21)); got != "error 5/0" {
		t.Error(got)
	}
}

// A request that meets an unusable TED gets the path once the TED is back. If it stays away, the request is cancelled, and gets no NO-PATH.
func TestARequestOutlastsAnUnusableTED(t *testing.T) {
	for _, c := range []struct {
		lost pcep.Domain
		rp   pcep.RP
		want string
	}{{pcep.AS(1), pcep.RP{}, "ERO[11 1.12 12 2.21 21 3.22 22]"}, {pcep.AS(2), pcep.RP{Setup: pcep.SetupSR}, "ERO[label111 label212 label321]"}} {
		t.Run(c.lost.String(), func(t *testing.T) {
			t.Parallel()
			s := start(t, fork(), sim.Options{})
			home, conn := s.PCEs[pcep.AS(1)], connect(t, s, pcep.AS(1), netip.AddrPortFrom(s.Client, 0), pcep.Open{SegmentRouting: true})
			s.PCEs[c.lost].SetTED(ted.Database{}, errors.New("it is away"))
			policy := s.Policies[pcep.AS(1)]
			policy.Timeout = 3 * time.Second
			if err := home.SetPolicy(policy); err != nil {
				t.Fatal(err)
			}
			if _, err := conn.Call(t.Context(), pcep.Unit{RP: c.rp, Objects: pcep.Objects(nil).AppendMandatory(leaves(0, 22))}); !errors.Is(err, session.ErrOverloaded) {
				t.Fatalf("with no TED: %v", err)
			}
			if err := home.SetPolicy(s.Policies[pcep.AS(1)]); err != nil {
				t.Fatal(err)
			}
			failures, got := home.Work.Failures.Load(), make(chan string, 1)
			go func() {
				time.Sleep(time.Second) // for which the PCE has asked to be left alone
				got <- exchange(t, conn, c.rp, leaves(0, 22))
			}()
			daemontest.Eventually(t, "a failed search", func() bool { return home.Work.Failures.Load() > failures })
			s.Load(fork())
			if got := <-got; got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}

// AS 2 hides its hops. Its own clients can expand a key, and another domain's PCE cannot.
func TestPathKeys(t *testing.T) {
	n := sketch([3]int{11, 21, 1}, [3]int{21, 22, 1}, [3]int{22, 23, 1}, [3]int{11, 12, 1})
	s := start(t, n, sim.Options{Hide: true})
	r := network.Request{Source: router(11), Leaves: []netip.Addr{router(23), router(12)}}.Query()
	o, edges := verify(t, s, n, r, weights(n, r))
	key := o.Segments[1].Link
	if got := fmt.Sprint(o.Routes(r.Leaves, nil)); len(edges) != 4 || got != fmt.Sprintf("[[10.0.0.11 10.1.0.21 10.0.0.21 %v 10.0.0.23] [10.0.0.11 10.4.0.12 10.0.0.12]]", key) {
		t.Fatalf("%s, which expands to %v", got, edges)
	}
	if seg := o.Segments[1]; key.Kind != pcep.HopPathKey || seg.Hops != 0 || seg.IGP != 0 || seg.SID != 0 {
		t.Errorf("the hidden segment says %+v", seg)
	}
	if again, _ := verify(t, s, n, r, weights(n, r)); again.Segments[1].Link != key {
		t.Error("the same hops got a second key")
	}
	own, _ := s.Connect(t.Context(), router(11))
	if got := exchange(t, own, pcep.RP{Setup: pcep.SetupSR}, leaves(0, 23)); got != "NO-PATH[0x1]" {
		t.Errorf("an SR path through hidden hops: %s", got)
	}
	expand := pcep.Route{Class: pcep.ClassPathKey, Hops: []pcep.Hop{key}}
	if got := exchange(t, own, pcep.RP{ExpandKey: true}, expand); got != "NO-PATH[0x10]" {
		t.Errorf("another PCE's key: %s", got)
	}

	foreign := impersonate(t, s, pcep.AS(1), pcep.AS(2))
	if got := exchange(t, foreign, pcep.RP{ExpandKey: true}, expand); got != "NO-PATH[0x10]" {
		t.Errorf("a peer expanded a key: %s", got)
	}
	inside := pcep.EndPoints{Source: router(21), Leaves: []netip.Addr{router(23)}}
	if got := exchange(t, foreign, pcep.RP{}, inside, route(pcep.ClassXRO, "1.11")); !strings.HasPrefix(got, "ERO[21 key") {
		t.Errorf("a peer that asked as a client got %s", got)
	}
}

// impersonate puts in the place of a domain's PCE a speaker that keeps its session with one peer up, and answers nothing.
func impersonate(t *testing.T, s *sim.Sim, d, peer pcep.Domain) *session.Session {
	t.Helper()
	addr := s.PCEs[d].Addr()
	s.PCEs[d].Close()
	daemontest.Eventually(t, "the old session's end", func() bool { return s.PCEs[peer].Established(addr.Addr()) == nil })
	return connect(t, s, peer, addr, pcep.Open{Features: pcep.FeatureSequential | pcep.FeatureParallel, Domain: d})
}
