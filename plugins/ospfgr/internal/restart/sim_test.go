package restart

import (
	"encoding/json"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/pillion-net/pillion/plugins/ospfgr/internal/router"
	"github.com/pillion-net/pillion/wire/ospf"
)

// The simulated router, self, has a point-to-point link to left and is the
// Designated Router of a LAN with right.
const self, left, right ospf.ID = 2, 1, 3

var (
	area                 = router.Scope{VRF: "default"}
	linkAddress, lanSelf = netip.MustParseAddr("10.0.1.2"), netip.MustParseAddr("10.0.2.2")
	lan                  = ospf.IDFromAddr(lanSelf)
)

// A sim stands for the engine and the host, with a clock of its own.
type sim struct {
	t   testing.TB
	g   *Group
	v   ospf.Version
	m   *Machine
	c   Config
	now time.Time
	r   router.Router
	fib FIB

	stored   []byte
	armed    *Arm
	prepared int
	sent     []Packet
	verdicts []Verdict
	// deaf neighbours acknowledge nothing.
	deaf map[ospf.ID]bool
	// gaps is what a survey finds, unless the host is too slow for one.
	gaps       Findings
	unsurveyed bool
	// standIn is nil unless one is at work.
	standIn *StandInState
}

func newSim(t testing.TB) *sim { return joinSim(t, NewGroup(GroupRecord{}), ospf.V2) }

// joinSim drives one of a group's machines. A machine does not know its version, so the LSAs are OSPFv2's in both.
func joinSim(t testing.TB, g *Group, v ospf.Version) *sim {
	s := &sim{
		t: t, g: g, v: v, m: g.Machine(v), now: time.Unix(1e9, 0), fib: FIB{Synced: true}, deaf: map[ospf.ID]bool{},
		c: Config{Enabled: true, Support: SupportPlannedAndUnplanned, Interval: 2 * time.Minute, Strict: true},
	}
	iface := func(name string, local netip.Addr, kind router.NetworkType, peer ospf.ID) router.Interface {
		id := router.InterfaceID{Name: name, Address: local}
		return router.Interface{
			ID: id, Scope: area, RouterID: self, Type: kind, LinkUp: true, Dead: 4 * time.Second, Retransmit: 5 * time.Second,
			Neighbors: []router.Neighbor{{
				ID: router.NeighborID{Interface: id, RouterID: peer, Address: local.Next()}, Opaque: true, Hello: router.ListsUs,
			}},
		}
	}
	s.r = router.Router{Run: 1, RIBRun: 1, BootID: "boot", Version: router.OSPFv2, LSDB: router.NewLSDB(router.OSPFv2), Interfaces: []router.Interface{
		iface("eth1", linkAddress, router.PointToPoint, left), iface("eth2", lanSelf, router.Broadcast, right),
	}}
	s.r.Daemon = router.Running
	s.full(left, right)
	return s
}

func (s *sim) neighbor(id ospf.ID) *router.Neighbor { return &s.r.Interfaces[id/2].Neighbors[0] }

func (s *sim) routerLSA(id ospf.ID, links ...ospf.Link) {
	h := ospf.Header{Key: ospf.Key{Type: ospf.TypeRouter, ID: id, AdvertisingRouter: id}}
	s.r.LSDB.Install(area, ospf.NewLSA(h, ospf.RouterLSA{Links: links}.Body()), true)
}

func (s *sim) networkLSA(routers ...ospf.ID) {
	h := ospf.Header{Key: ospf.Key{Type: ospf.TypeNetwork, ID: lan, AdvertisingRouter: self}}
	s.r.LSDB.Install(area, ospf.NewLSA(h, ospf.NetworkLSA{Routers: routers}.Body()), true)
}

// full brings adjacencies up, with the LSDB as it was before any restart.
func (s *sim) full(ids ...ospf.ID) {
	s.routerLSA(self, ospf.Link{Type: ospf.LinkPointToPoint, ID: left, Data: ospf.IDFromAddr(linkAddress)},
		ospf.Link{Type: ospf.LinkTransit, ID: lan, Data: lan})
	s.routerLSA(left, ospf.Link{Type: ospf.LinkPointToPoint, ID: self})
	s.routerLSA(right, ospf.Link{Type: ospf.LinkTransit, ID: lan})
	s.networkLSA(self, right)
	for _, id := range ids {
		s.neighbor(id).State = router.Full
	}
	s.step()
}

func (s *sim) end(orderly, flushed bool) {
	s.r.Daemon, s.r.LSDB = router.Down, router.NewLSDB(router.OSPFv2)
	s.r.LastExit = router.Exit{Run: s.r.Run, Orderly: orderly, Flushed: flushed}
	s.neighbor(left).State, s.neighbor(right).State = router.NeighborDown, router.NeighborDown
	s.step()
}

func (s *sim) crash() { s.end(false, false) }

func (s *sim) start() {
	if s.r.Run, s.r.Daemon = s.r.Run+1, router.Running; s.armed != nil {
		s.r.Daemon = router.Restarting
	}
	s.step()
}

// resync starts a daemon, and sees it through to normal running.
func (s *sim) resync() {
	s.start()
	s.full(left, right)
	s.r.Daemon = router.Running
	s.pass(3 * time.Second)
}

// restartPlugin replaces the machine with one that has only the stored record.
func (s *sim) restartPlugin() {
	var record GroupRecord
	if s.stored != nil {
		if err := json.Unmarshal(s.stored, &record); err != nil {
			s.t.Fatal(err)
		}
	}
	s.g = NewGroup(record)
	s.m = s.g.Machine(s.v)
	s.step()
}

func (s *sim) prepare() error {
	_, err := s.g.Prepare(s.now, false)
	s.perform()
	return err
}

func (s *sim) pass(d time.Duration) {
	for end := s.now.Add(d); s.now.Before(end); {
		s.now = s.now.Add(100 * time.Millisecond)
		s.step()
	}
}

func (s *sim) step() {
	if !s.now.Before(s.fib.HoldEnd) {
		s.fib.HoldEnd = time.Time{}
	}
	r := s.r
	s.m.Configure(s.c)
	s.m.SetFIB(s.fib)
	s.m.SetRouter(&r)
	if s.standIn != nil {
		s.m.SetStandIn(*s.standIn)
	}
	s.g.Step(s.now)
	if runs, _ := s.g.Surveyable(); !s.unsurveyed {
		s.g.SetCoverage(Coverage{Of: runs, Findings: s.gaps})
	}
	s.perform()
}

func (s *sim) perform() {
	for _, action := range s.m.Take() {
		switch a := action.(type) {
		case PrepareDaemon:
			s.prepared++
		case Send:
			s.deliver(a)
		case Hold:
			s.fib.HoldEnd = a.Until
		case Release:
			s.fib.HoldEnd, s.fib.MissingOSPF = time.Time{}, 0
		case Arm:
			s.armed = &a
		case BeginStandIn:
			s.standIn = &StandInState{}
		case StopStandIn:
			s.standIn = nil
		case Disarm:
			s.armed = nil
		case Save:
			s.stored, _ = json.Marshal(s.g.Record())
		case Finished:
			s.g.Account(s.v, a)
			if slices.ContainsFunc(s.g.machines[:], func(m *Machine) bool { return len(m.actions) > 0 }) {
				break // The other version has yet to account for its part.
			}
			if verdict, concluded := s.g.Conclude(); concluded {
				s.verdicts = append(s.verdicts, verdict)
			}
			s.stored, _ = json.Marshal(s.g.Record())
		}
		s.m.SetFIB(s.fib)
	}
}

func (s *sim) deliver(packets []Packet) {
	for _, p := range packets {
		s.sent = append(s.sent, p)
		i := s.r.Interface(p.Interface)
		i.Grace = &p.LSA
		if n := &i.Neighbors[0]; !s.deaf[n.ID.RouterID] {
			n.GraceAck = p.LSA.Header
		}
	}
}

// sentOn returns and forgets what was sent on an interface.
func (s *sim) sentOn(name string) (packets []Packet) {
	s.sent = slices.DeleteFunc(s.sent, func(p Packet) bool {
		if p.Interface.Name == name {
			packets = append(packets, p)
		}
		return p.Interface.Name == name
	})
	return packets
}

func (s *sim) wantPhase(want Phase) {
	s.t.Helper()
	if e := s.m.Record().Current; e == nil || e.Phase != want || s.fib.HoldEnd.IsZero() {
		s.t.Fatalf("want phase %s with a hold, have %+v; verdicts %+v", want, e, s.verdicts)
	}
}

// wantEnd demands the last verdict, and that nothing is left: no hold, no
// arming, and no grace-LSA that is not flushed.
func (s *sim) wantEnd(want Reason) Verdict {
	s.t.Helper()
	s.step()
	if e := s.m.Record().Current; e != nil || len(s.verdicts) == 0 || s.verdicts[len(s.verdicts)-1].Reason != want {
		s.t.Fatalf("want the end %s, have %+v; verdicts %+v", want, e, s.verdicts)
	}
	if !s.fib.HoldEnd.IsZero() || s.armed != nil {
		s.t.Errorf("left the hold %v, the arming %v", s.fib.HoldEnd, s.armed)
	}
	for _, i := range s.r.Interfaces {
		if i.Grace != nil && !i.Grace.Flushed() && i.LinkUp && i.Neighbors[0].Hello != router.OmitsUs {
			s.t.Errorf("left the grace-LSA on %s", i.ID.Name)
		}
	}
	return s.verdicts[len(s.verdicts)-1]
}
