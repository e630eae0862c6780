package sim_test

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/gonum/graph/path"

	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/search"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// addSIDs gives each router a node SID, each domain an SRGB of its own, and each link its labels.
func addSIDs(n *network.Network) {
	for i := range n.Nodes {
		node := &n.Nodes[i]
		node.SRGB, node.Index, node.HasIndex = ted.LabelRange{First: 100_000 + 1000*uint32(slices.Index(n.Domains, node.Domains[0])), Size: 100_000}, uint32(i), true
	}
	for i := range n.Links {
		n.Links[i].SIDs = [2]uint32{16 + 2*uint32(i), 17 + 2*uint32(i)}
	}
}

// fleet is a network in which some head-ends in each domain have delegated their paths, and report each update.
type fleet struct {
	*sim.Sim
	n     *network.Network
	heads map[netip.Addr]network.Request // by the client's address

	mu sync.Mutex
	// updates counts the PCUpds, and last is when the latest came.
	updates int
	last    time.Time
}

func startFleet(t testing.TB, size network.Size, headsPerDomain, paths int, msd uint8) *fleet {
	f := &fleet{n: network.Generate(1, size), heads: map[netip.Addr]network.Request{}}
	for i := range f.n.Links {
		f.n.Links[i].IGP = f.n.Links[i].TE[0]
	}
	addSIDs(f.n)
	f.Sim = start(t, f.n, sim.Options{Mode: search.Parallel, Mesh: true, Stateful: pce.Active})
	rng, heads, addr := rand.New(rand.NewPCG(1, 0)), size.Domains*headsPerDomain, pccAddr
	for domain, p := range f.PCEs { // first, since each new session has every LSP evaluated
		policy := f.Policies[domain]
		policy.Clients = append(slices.Clip(policy.Clients), session.Clients{Prefix: netip.PrefixFrom(pccAddr, 16).Masked()})
		var opening errgroup.Group
		err := p.SetPolicy(policy)
		for _, peer := range policy.Peers {
			opening.Go(func() error {
				_, err := p.Session(t.Context(), peer.Addr.Addr())
				return err
			})
		}
		if err := cmp.Or(err, opening.Wait()); err != nil {
			t.Fatal(err)
		}
	}
	for head := range heads {
		node := f.n.Nodes[head/headsPerDomain*size.Routers+head%headsPerDomain]
		r := network.Request{Source: node.ID}
		for len(r.Leaves) < (paths+head)/heads {
			if to := f.n.Nodes[rng.IntN(len(f.n.Nodes))].ID; to != node.ID {
				r.Leaves = append(r.Leaves, to)
			}
		}
		addr = addr.Next()
		f.heads[addr] = r
		f.delegate(dialPCC(t, f.PCEs[node.Domains[0]], addr, everyFlag, msd), r)
	}
	return f
}

func (f *fleet) delegate(c *pcc, r network.Request) {
	report := func(srp uint32, id pcep.PLSPID, ero pcep.Body) {
		l := lspTo(id, 0)
		l.Identifiers.Sender, l.Identifiers.Endpoint = r.Source, r.Leaves[id-1]
		c.send(pcep.MsgReport, pcep.SRP{ID: srp, Setup: pcep.SetupSR}, l, ero)
	}
	for i := range r.Leaves {
		report(0, pcep.PLSPID(i+1), labels())
	}
	c.endSync()
	go func() {
		for m, err := c.read(); err == nil || errors.Is(err, os.ErrDeadlineExceeded); m, err = c.read() {
			units, _ := m.LSPUnits()
			for _, u := range units {
				f.mu.Lock()
				f.updates, f.last = f.updates+1, time.Now()
				f.mu.Unlock()
				for ero := range u.Objects.All() {
					report(u.SRP.ID, u.LSP.ID, ero)
				}
			}
		}
	}()
}

// costs returns what gonum's Dijkstra gives each path, and how long that took.
func (f *fleet) costs() (map[lsps.Key]uint64, time.Duration) {
	g, ids := flatGraph(f.n, weights(f.n, &query.Request{}))
	costs, began := map[lsps.Key]uint64{}, time.Now()
	for client, r := range f.heads {
		from := path.DijkstraFrom(ids[r.Source], g)
		for i, leaf := range r.Leaves {
			costs[lsps.Key{Client: client, Name: fmt.Sprint("lsp", i+1)}] = uint64(from.WeightTo(ids[leaf].ID()))
		}
	}
	return costs, time.Since(began)
}

// settle waits until every path is optimal at the given cost. It looks only once the updates have stopped.
func (f *fleet) settle(t testing.TB, want map[lsps.Key]uint64) (updates int, last time.Time) {
	t.Helper()
	const quiet = 300 * time.Millisecond
	for deadline := time.Now().Add(2 * time.Minute); ; {
		time.Sleep(quiet)
		f.mu.Lock()
		updates, last = f.updates, f.last
		f.mu.Unlock()
		if time.Since(last) < quiet && time.Now().Before(deadline) {
			continue
		}
		right, wrong := 0, ""
		for _, p := range f.PCEs {
			for key, s := range p.LSPs.Statuses() {
				if s.Verdict == lsps.Optimal && s.Cost == want[key] {
					right++
				} else {
					wrong = fmt.Sprintf("%+v, and gonum says %d", s, want[key])
				}
			}
		}
		if right == len(want) {
			return updates, last
		}
		if time.Now().After(deadline) {
			t.Fatalf("%d of %d paths are right; one is %s", right, len(want), wrong)
		}
	}
}

// busiestLink returns the link inside a domain that most paths take.
func (f *fleet) busiestLink() (busiest int) {
	g, ids := flatGraph(f.n, weights(f.n, &query.Request{}))
	load := map[[2]int64]int{}
	for _, r := range f.heads {
		from := path.DijkstraFrom(ids[r.Source], g)
		for _, leaf := range r.Leaves {
			nodes, _ := from.To(ids[leaf].ID())
			for i := range nodes[1:] {
				load[[2]int64{nodes[i].ID(), nodes[i+1].ID()}]++
			}
		}
	}
	most := 0
	for i, l := range f.n.Links {
		a, b := ids[l.Ends[0]].ID(), ids[l.Ends[1]].ID()
		if n := load[[2]int64{a, b}] + load[[2]int64{b, a}]; n > most && l.Domain != (pcep.Domain{}) {
			busiest, most = i, n
		}
	}
	return busiest
}

// rerouted is what one cut led to.
type rerouted struct {
	// costlier counts the paths whose least cost has changed.
	updates, costlier int
	elapsed, gonum    time.Duration
}

// cut cuts the busiest link, and waits until every path is right.
func (f *fleet) cut(t testing.TB) (r rerouted) {
	before, _ := f.costs()
	link := f.busiestLink()
	earlier, _ := f.settle(t, before)
	domain := f.n.Links[link].Domain
	f.n.Links[link].Ends[1] = f.n.Links[link].Ends[0] // a loop is left out, and the other links keep their numbers
	db := f.n.Split()[domain]
	after, gonum := f.costs()
	began := time.Now()
	f.PCEs[domain].SetTED(*db, nil)
	updates, last := f.settle(t, after)
	for key := range after {
		if after[key] != before[key] {
			r.costlier++
		}
	}
	r.updates, r.elapsed, r.gonum = updates-earlier, last.Sub(began), gonum
	return r
}

// Each cut leaves every path at gonum's cost. Some paths need an update for that, and others' node SIDs follow the IGP.
func TestCutsAmongManyDelegatedPaths(t *testing.T) {
	f := startFleet(t, network.Size{Domains: 6, Routers: 24}, 2, 200, 32)
	var updates, costlier int
	for range 3 {
		r := f.cut(t)
		updates, costlier = updates+r.updates, costlier+r.costlier
	}
	if t.Logf("%d updates, for %d costlier paths", updates, costlier); updates == 0 || updates >= costlier {
		t.Fail()
	}
}

// BenchmarkReroute times from a cut in one domain's TED to the last PCUpd, with 10,000 paths delegated to 48 PCEs.
// The peer is gonum's Dijkstra from each head-end, on the flat graph.
func BenchmarkReroute(b *testing.B) {
	for _, heads := range []int{1, 4} {
		b.Run(fmt.Sprint(48*heads), func(b *testing.B) {
			f := startFleet(b, network.Size{Domains: 48, Routers: 52, Crossings: 6}, heads, 10_000, 32)
			var slowest rerouted
			for b.Loop() {
				if r := f.cut(b); r.elapsed > slowest.elapsed {
					slowest = r
				}
			}
			b.ReportMetric(float64(slowest.elapsed), "ns/op")
			b.ReportMetric(float64(slowest.gonum), "gonum-ns")
			b.ReportMetric(float64(slowest.updates), "updates")
			b.ReportMetric(float64(slowest.costlier), "costlier")
		})
	}
}

var networkFile = flag.String("network", "", "the network file of BenchmarkDepth, in place of a generated network")

// BenchmarkDepth counts the ordered pairs of routers that have an SR path within an MSD, and those for which that path costs the least of any.
func BenchmarkDepth(b *testing.B) {
	n := network.Generate(1, network.Size{Domains: 12, Routers: 30})
	if *networkFile != "" {
		var err error
		if n, err = network.Load(*networkFile); err != nil {
			b.Fatal(err)
		}
	}
	addSIDs(n)
	s := start(b, n, setups["parallel"])
	all := make([]netip.Addr, len(n.Nodes))
	for i, node := range n.Nodes {
		all[i] = node.ID
	}
	for _, metric := range []ted.Metric{ted.TE, ted.IGP} {
		for _, msd := range []uint32{4, 10} {
			b.Run(fmt.Sprintf("%s/msd%d", []string{"te", "igp"}[metric], msd), func(b *testing.B) {
				var pairs, fit, cheapest float64
				for b.Loop() {
					for _, node := range n.Nodes {
						r := network.Request{Source: node.ID, Leaves: all}.Query()
						r.Metric, r.SR = metric, true
						least := shortest(n, r, weights(n, r))
						r.Bound(ted.SIDs, msd)
						engine, _ := s.PCEs[node.Domains[0]].Engine()
						for i, found := range search.NewMesh(&r.Problem, all).Paths(b.Context(), engine, node.ID, all) {
							if found.Err != nil {
								b.Fatal(found.Err)
							}
							if all[i] == node.ID {
								continue
							}
							if pairs++; found.Reached {
								fit++
							}
							if found.Reached && found.Cost == least[all[i]] {
								cheapest++
							}
						}
					}
				}
				b.ReportMetric(100*fit/pairs, "%fit")
				b.ReportMetric(100*cheapest/pairs, "%cheapest")
			})
		}
	}
}
