package sim_test

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/fspc/internal/lsps"
	"github.com/pillion-net/pillion/plugins/fspc/internal/network"
	"github.com/pillion-net/pillion/plugins/fspc/internal/pce"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/sim"
	"github.com/pillion-net/pillion/wire/pcep"
)

// detour has a short way from 11 to 31 through AS 2, and a long one through AS 4. Only adjacent domains are peers.
//
//	11 --1-- 21 --2-- 22 --3-- 31 --7-- 32
//	 \--4--- 41 --5-- 42 --6 (9)-/
func detour() *network.Network {
	return sketch([3]int{11, 21, 1}, [3]int{21, 22, 1}, [3]int{22, 31, 1}, [3]int{11, 41, 1}, [3]int{41, 42, 1}, [3]int{42, 31, 9}, [3]int{31, 32, 1})
}

var shortLabels, longLabels = labels(111, 221, 322), labels(411, 541, 642)

const shortHops, longHops = "11 1.21 21 2.22 22 3.31 31", "11 4.41 41 5.42 42 6.31 31"

// cut returns the detour without some links, counted from 1.
func cut(links ...int) *network.Network {
	n := detour()
	for _, i := range slices.Backward(links) {
		n.Links = slices.Delete(n.Links, i-1, i)
	}
	return n
}

func startStateful(t *testing.T, n *network.Network, file string) (*sim.Sim, *pcc) {
	t.Helper()
	s := start(t, n, sim.Options{Stateful: pce.Active, InitiatedFile: file})
	if _, err := s.Connect(t.Context(), router(11)); err != nil { // the floods need the sessions
		t.Fatal(err)
	}
	setLSPs(t, s, lsps.Policy{})
	return s, dialPCC(t, s.PCEs[pcep.AS(1)], pccAddr, everyFlag, 0)
}

var pccAddr = netip.MustParseAddr("127.251.0.1")

func setLSPs(t *testing.T, s *sim.Sim, p lsps.Policy) {
	t.Helper()
	policy := s.Policies[pcep.AS(1)]
	policy.LSPs, policy.Clients = p, append(slices.Clip(policy.Clients), policy.Clients[0])
	policy.Clients[1].Prefix = netip.PrefixFrom(pccAddr, 32)
	if err := s.PCEs[pcep.AS(1)].SetPolicy(policy); err != nil {
		t.Fatal(err)
	}
}

func TestADelegatedPathFollowsAnotherDomain(t *testing.T) {
	s, c := startStateful(t, detour(), "")
	setLSPs(t, s, lsps.Policy{HoldDown: time.Hour})
	watched, hops := lspTo(2, 31), pcep.Metric{Type: pcep.MetricHops, Bound: true, Value: 9}
	watched.Delegate = false
	c.reportSR(lspTo(1, 31), shortLabels, hops)
	c.reportSR(watched, shortLabels)
	c.endSync()
	c.await("lsp1", lsps.Optimal, 0)

	t.Log("a broken path is replaced at once, and the update repeats its attributes")
	s.Load(cut(2))
	c.hear("PCUpd pst1 lsp1/DA ERO[label411 label541 label642] metric3=9")
	c.await("lsp1", lsps.Updating, 1)
	c.reportSR(lspTo(1, 31), longLabels, hops)
	if got := c.await("lsp1", lsps.Optimal, 1); got.Cost != 11 || got.Reason != "the old path was broken; the new one costs 11" {
		t.Errorf("%+v", got)
	}

	t.Log("a better path waits for the hold-down, and is not sent if it goes first")
	s.Load(detour())
	c.await("lsp1", lsps.Improvable, 1)
	s.Load(cut(2))
	c.await("lsp1", lsps.Optimal, 1)
	s.Load(detour())
	c.await("lsp1", lsps.Improvable, 1)
	setLSPs(t, s, lsps.Policy{HoldDown: 50 * time.Millisecond})
	c.hear("PCUpd pst1 lsp1/DA ERO[label111 label221 label322] metric3=9")
	c.reportSR(lspTo(1, 31), shortLabels, hops)
	c.await("lsp1", lsps.Optimal, 2)

	t.Log("with no path it is withdrawn, and it comes back though the client never said that it went")
	s.Load(cut(1, 4))
	c.hear("PCUpd pst1 lsp1/DA ERO[] metric3=9")
	c.await("lsp1", lsps.NoPath, 3)
	s.Load(cut(4))
	c.hear("PCUpd pst1 lsp1/DA ERO[label111 label221 label322] metric3=9")
	c.send(pcep.MsgError, pcep.Error{Code: pcep.NotDelegated}, pcep.SRP{ID: c.srp})
	daemontest.Eventually(t, "the refusal", func() bool {
		return strings.Contains(c.pce.LSPs.Statuses()[lsps.Key{Client: pccAddr, Name: "lsp1"}].Problem, "19/1")
	})
	c.await("lsp2", lsps.NotDelegated, 0)

	t.Log("a delegation is revoked")
	watched.ID, watched.Name = 1, "lsp1"
	c.reportSR(watched, longLabels, hops)
	c.await("lsp1", lsps.NotDelegated, 4)

	t.Log("the end of the session ends its LSPs")
	_ = c.conn.Close()
	c.awaitCount(0)
}

// Each client has the path that the PCE would not have chosen, of two that cost the same.
func TestAnEqualPathIsLeftAlone(t *testing.T) {
	n := detour()
	n.Links[5].TE[0] = 1
	_, c := startStateful(t, n, "")
	c.reportSR(lspTo(1, 31), shortLabels)
	c.reportSR(lspTo(2, 31), longLabels)
	c.send(pcep.MsgReport, lspTo(3, 31), route(pcep.ClassERO, shortHops), lspTo(4, 31), route(pcep.ClassERO, "4.41 5.42 6.31"))
	c.send(pcep.MsgReport, lspTo(5, 31), route(pcep.ClassERO, "1.21 2.22 3.31")) // by interfaces, like the last, so one of the two is not the PCE's choice
	c.reportSR(lspTo(6, 31), labels(111, 221))                                   // the control: it ends at another router
	c.endSync()
	for id := 1; id <= 5; id++ {
		c.await(fmt.Sprint("lsp", id), lsps.Optimal, 0)
	}
	c.await("lsp6", lsps.Updating, 1)
}

func TestNoUpdateBeforeTheSynchronisationOrFromAFailedSearch(t *testing.T) {
	s, c := startStateful(t, detour(), "")
	c.reportSR(lspTo(1, 31), labels(999))
	c.reportSR(lspTo(2, 31), shortLabels, pcep.Metric{Type: 12, Bound: true, Value: 1})
	c.await("lsp2", lsps.Unsupported, 0)
	c.send(pcep.MsgReport)
	c.hear("PCErr 6/8")

	s.PCEs[pcep.AS(2)].Close()
	c.endSync()
	daemontest.Eventually(t, "the failed domain's name", func() bool {
		return strings.HasPrefix(c.await("lsp1", lsps.Unknown, 0).Problem, "domain as2:")
	})
}

// The LSP takes all the bandwidth of its links, which is still its own. Each change is make-before-break.
func TestAnRSVPPathKeepsItsBandwidth(t *testing.T) {
	n := detour()
	for i := range 3 {
		n.Links[i].Bandwidth = 0
	}
	s, c := startStateful(t, n, "")
	old, bandwidth := lspTo(1, 31), pcep.Bandwidth{BytesPerSecond: 1000}
	old.Identifiers.Instance = 1
	c.send(pcep.MsgReport, old, route(pcep.ClassERO, shortHops), route(pcep.ClassRRO, shortHops), bandwidth)
	c.endSync()
	c.await("lsp1", lsps.Optimal, 0)
	s.Load(cut(2))
	c.hear("PCUpd pst0 lsp1/DA ERO[" + longHops + "] Bandwidth{false 1000}")
	next := old
	next.Identifiers.Instance, old.Remove = 2, true
	c.send(pcep.MsgReport, pcep.SRP{ID: c.srp}, next, route(pcep.ClassERO, longHops), bandwidth, old, route(pcep.ClassERO, shortHops))
	c.await("lsp1", lsps.Optimal, 1)
	next.Remove = true
	c.send(pcep.MsgReport, next, route(pcep.ClassERO, ""))
	c.awaitCount(0)
}

func treeLSP(id pcep.PLSPID) pcep.LSP {
	l := lspTo(id, 0)
	l.P2MP, l.Identifiers.Endpoint = true, netip.Addr{}
	return l
}

func TestADelegatedTree(t *testing.T) {
	s, c := startStateful(t, detour(), "")
	first, up := treeLSP(1), pcep.S2LS{Status: pcep.StatusUp}
	first.Fragment = true
	c.send(pcep.MsgReport, first, leaves(pcep.LeafReoptimise, 31, 32), up, route(pcep.ClassERO, shortHops))
	c.send(pcep.MsgReport, treeLSP(1), route(pcep.ClassSERO, "31 7.32 32"))
	c.endSync()
	c.await("lsp1", lsps.Optimal, 0)
	s.Load(cut(2))
	c.hear("PCUpd pst0 lsp1/DAN type3[31 32] ERO[" + longHops + "] SERO[31 7.32 32]")
	c.send(pcep.MsgReport, treeLSP(1), leaves(pcep.LeafReoptimise, 31, 32), up, route(pcep.ClassERO, longHops), route(pcep.ClassSERO, "31 7.32 32"))
	c.await("lsp1", lsps.Optimal, 1)
	s.Load(detour())
	c.hear("PCUpd pst0 lsp1/DAN type3[31 32] ERO[" + shortHops + "] SERO[31 7.32 32]")
}

func spec(color uint32, to ...int) lsps.Spec {
	r := &query.Request{Problem: query.Problem{Source: router(11), Leaves: leaves(0, to...).Leaves, SR: len(to) == 1, P2MP: len(to) > 1, Limit: pcep.Infinite}}
	return lsps.Spec{Client: pccAddr, Request: r, Color: color}
}

func TestInitiatedLSPs(t *testing.T) {
	const initiation = "PCInitiate pst1 lsp0lsp1/DA type0[31] ERO[label111 label221 label322] metric2=0 Vendor{9 [0 1 0 4 0 0 0 %d]}"
	file, created, foreign := filepath.Join(t.TempDir(), "initiated.json"), lspTo(1, 31), lspTo(2, 31)
	created.Created, foreign.Created = true, true
	s, c := startStateful(t, detour(), file)
	c.reportSR(foreign, shortLabels)
	c.endSync()
	c.await("lsp2", lsps.Optimal, 0)
	setLSPs(t, s, lsps.Policy{Initiated: map[string]lsps.Spec{"lsp1": spec(7, 31), "lsp2": spec(8, 32)}})
	c.hear(fmt.Sprintf(initiation, 7))
	c.reportSR(created, shortLabels)
	c.await("lsp1", lsps.Optimal, 1)
	if got := c.await("lsp2", lsps.Optimal, 0); got.Initiated || !strings.Contains(got.Problem, "did not initiate") {
		t.Errorf("another's LSP of the same name is %+v", got)
	}

	t.Log("its delegation cannot be revoked, and is claimed again")
	orphan := created
	orphan.Delegate = false
	setLSPs(t, s, lsps.Policy{Initiated: map[string]lsps.Spec{"lsp1": spec(7, 31)}})
	c.reportSR(orphan, shortLabels)
	c.hear("PCErr 19/7 lsp1")
	c.hear("PCInitiate pst1 lsp1/DA")

	t.Log("its colour changes while the PCE is down: it is removed and made again, and the other is left alone")
	s.Close()
	s, c = startStateful(t, detour(), file)
	setLSPs(t, s, lsps.Policy{Initiated: map[string]lsps.Spec{"lsp1": spec(9, 31)}})
	c.reportSR(foreign, shortLabels)
	c.reportSR(created, shortLabels)
	c.endSync()
	c.hear("PCInitiate pst1/R lsp1/DA")
	created.Remove = true
	c.reportSR(created, shortLabels)
	c.hear(fmt.Sprintf(initiation, 9))
}

func TestAnInitiatedTree(t *testing.T) {
	s, c := startStateful(t, detour(), "")
	c.endSync()
	setLSPs(t, s, lsps.Policy{Initiated: map[string]lsps.Spec{"lsp1": spec(0, 31, 32)}})
	c.hear("PCInitiate pst0 lsp0lsp1/DAN type1[31 32] ERO[" + shortHops + "] SERO[31 7.32 32] metric2=0")
	created := treeLSP(1)
	created.Created = true
	c.send(pcep.MsgReport, created, leaves(pcep.LeafReoptimise, 31, 32), pcep.S2LS{}, route(pcep.ClassERO, shortHops), route(pcep.ClassSERO, "31 7.32 32"))
	c.await("lsp1", lsps.Optimal, 1)
	setLSPs(t, s, lsps.Policy{Initiated: map[string]lsps.Spec{"lsp1": spec(0, 31, 41)}})
	c.hear("PCUpd pst0 lsp1/DAN type3[31] ERO[" + shortHops + "] type1[41] SERO[11 4.41 41] type2[32] metric2=0")
}

// Each case is a session in which the client announces some flags, and sends one report.
func TestBadReports(t *testing.T) {
	edit := func(l pcep.LSP, change func(*pcep.LSP)) pcep.LSP {
		change(&l)
		return l
	}
	record := func(raw ...string) pcep.Route {
		r := pcep.Route{Class: pcep.ClassRRO}
		for _, h := range raw {
			r.Hops = append(r.Hops, pcep.Hop{Raw: h})
		}
		return r
	}
	const label, index, empty = "\x24\x08\x00\x09\x00\x01\x00\x00", "\x24\x08\x00\x08\x00\x00\x00\x01", "\x24\x04\x00\x0c"
	l, tree, sr, ero, ends := lspTo(1, 31), treeLSP(1), pcep.SRP{Setup: pcep.SetupSR}, route(pcep.ClassERO, shortHops), leaves(pcep.LeafReoptimise, 31)
	anonymous := func(l *pcep.LSP) { l.Identifiers = pcep.LSPIdentifiers{} }
	type report = []pcep.Body
	s, first := startStateful(t, detour(), "")
	_ = first.conn.Close()
	for name, c := range map[string]struct {
		without pcep.StatefulFlags
		report  report
		want    string
	}{
		"no LSP":                    {0, report{sr, ero}, "PCErr 6/8"},
		"no ERO":                    {0, report{l}, "PCErr 6/9 lsp1"},
		"no identifiers":            {0, report{edit(l, anonymous), ero}, "PCErr 6/11 lsp1; Close"},
		"no name":                   {0, report{edit(l, func(l *pcep.LSP) { l.Name = "" }), ero}, "PCErr 20/1 lsp1; Close"},
		"PLSP-ID 0 in the sync":     {0, report{pcep.LSP{Sync: true}, ero}, "PCErr 20/1 lsp0; Close"},
		"a delegation without U":    {pcep.CanUpdate, report{l, ero}, "PCErr 19/1 lsp1"},
		"another setup type":        {0, report{pcep.SRP{Setup: 3}, l, ero}, "PCErr 21/1 lsp1; Close"},
		"a speaker without C":       {0, report{edit(l, func(l *pcep.LSP) { l.Speaker = "x" }), ero}, "PCErr 23/2 lsp1"},
		"an SR-RRO with nothing":    {0, report{sr, l, shortLabels, record(empty)}, "PCErr 10/7 lsp1"},
		"a mixed RRO":               {0, report{sr, l, shortLabels, record(label, "\x01\x08\x0a\x00\x00\x01\x20\x00")}, "PCErr 10/10 lsp1"},
		"labels and indexes":        {0, report{sr, l, shortLabels, record(label, index)}, "PCErr 10/20 lsp1"},
		"a tree without N":          {pcep.CanReportP2MP, report{tree, ends, pcep.S2LS{}, ero}, "PCErr 19/11 lsp1; Close"},
		"a tree with no identifier": {0, report{edit(tree, anonymous), ends, pcep.S2LS{}, ero}, "PCErr 6/14 lsp1; Close"},
		"a tree with no S2LS":       {0, report{tree, ends, ero}, "PCErr 6/13 lsp1"},
		"a tree with no END-POINTS": {0, report{tree, pcep.S2LS{}, ero}, "PCErr 6/3 lsp1"},
		"a malformed ERO":           {0, report{l, pcep.Object{Class: pcep.ClassERO, Type: 1, Data: []byte{1, 0, 0, 0}}}, "Close"},
	} {
		t.Run(name, func(t *testing.T) {
			client := dialPCC(t, s.PCEs[pcep.AS(1)], pccAddr, everyFlag&^c.without, 0)
			client.send(pcep.MsgReport, c.report...)
			client.send(pcep.MsgReport)
			want := strings.Split(c.want, "; ")
			if !slices.Contains(want, "Close") { // the session goes on
				want = append(want, "PCErr 6/8")
			}
			for _, m := range want {
				client.hear(m)
			}
		})
	}

	t.Run("another setup type than the update's", func(t *testing.T) {
		c := dialPCC(t, s.PCEs[pcep.AS(1)], pccAddr, everyFlag, 0)
		c.reportSR(l, labels())
		c.endSync()
		c.hear("PCUpd pst1 lsp1/DA ERO[label111 label221 label322]")
		c.send(pcep.MsgReport, pcep.SRP{ID: c.srp}, l, ero)
		c.hear("PCErr 21/2 lsp1")
		c.hear("Close")
	})
	t.Run("too many LSPs", func(t *testing.T) {
		c := dialPCC(t, s.PCEs[pcep.AS(1)], pccAddr, everyFlag, 0)
		for id := range pcep.PLSPID(lsps.MaxClientLSPs + 1) {
			c.reportSR(lspTo(id+1, 31), labels())
		}
		c.hear("PCNtf 4/1")
		c.hear("Close")
		c.awaitCount(0)
	})
}
