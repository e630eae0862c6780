package router

import (
	"slices"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/internal/hostapi"
	"github.com/pillion-net/pillion/wire/ospf"
)

// DefaultVRF is the name of the global routing table. Only for that one may the host have every LSA.
const DefaultVRF = "default"

// A Change is an LSA whose content changed, or that was not seen before. While a
// daemon resynchronises, all that it learns is one.
type Change struct {
	Scope
	ospf.Key
	Class Class
	// WhileDown is set if no daemon was there to receive it. Such a change is certain.
	WhileDown bool
	// Withdrawn is set for the flush of an LSA that was known.
	Withdrawn bool
}

// A Feed builds a Router from the host's watch. Version must be set.
type Feed struct {
	Version Version

	router   Router
	loading  bool // a snapshot, whose LSAs are not changes
	complete bool
	// otherVersion is set if the host is too old to know of this version, and describes another.
	otherVersion bool
	// previous is the LSDB of a daemon that has ended, until another runs. The
	// host's starts empty then, so only this one can tell a change from a refresh.
	previous *LSDB
}

// Apply takes a message. It returns the Router, which is valid until the next
// call, or nil if more messages must come to make it whole.
func (f *Feed) Apply(now time.Time, m *hostv1.OspfWatchResponse) (r *Router, changes []Change) {
	if m.GetSnapshot() || f.router.LSDB == nil {
		if f.router.Daemon == Running && !f.loading {
			f.previous = f.router.LSDB
		}
		f.router.LSDB, f.loading = NewLSDB(f.Version), true
		f.router.LSDB.began = now
	}
	for _, raw := range m.GetLsas() {
		l, err := ospf.ParseLSA(raw.GetLsa())
		if err != nil {
			continue
		}
		scope := Scope{VRF: raw.GetVrf(), Area: ospf.ID(raw.GetArea())}
		if c, changed := f.install(now, scope, l, m.GetRouter()); changed && !f.loading {
			f.router.LSDB.Changed = now
			if c.Class == ClassLinks {
				f.router.LSDB.LinksChanged = now
			}
			changes = append(changes, c)
		}
	}
	if m.GetRouter() != nil {
		f.router, f.complete = decodeRouter(m.GetRouter(), f.router.LSDB), m.GetRouter().GetCompleteLsdb()
		f.otherVersion = ospf.Version(m.GetRouter().GetVersion()) != f.Version.Number()
	}
	if !m.GetSynced() || f.otherVersion {
		return nil, changes
	}
	if f.router.Daemon != Down {
		f.previous = nil
	}
	f.loading = false
	return new(f.router), changes
}

// install takes an LSA that came with the state next, which is nil if that is unchanged.
func (f *Feed) install(now time.Time, s Scope, l ospf.LSA, next *hostv1.OspfRouter) (_ Change, changed bool) {
	class := f.Version.TopologyTypes()[l.Type]
	complete := f.complete && s.VRF == DefaultVRF && class != ClassNSSA
	comparison := f.router.LSDB.Install(s, l, complete)
	switch {
	case f.router.Daemon != Down && f.router.Daemon != Starting:
		return Change{Scope: s, Key: l.Key, Class: class, Withdrawn: comparison == Different && l.Flushed()}, comparison != Same
	case f.router.Daemon == Starting, f.previous == nil, next != nil && Daemon(next.GetState()) != Down:
		return Change{}, false
	}
	comparison = f.previous.Install(s, l, complete)
	return Change{Scope: s, Key: l.Key, Class: class, WhileDown: true}, comparison == Different || comparison == Unseen && f.previous.postdates(now, l)
}

func decodeRouter(p *hostv1.OspfRouter, lsdb *LSDB) Router {
	exit := p.GetLastExit()
	r := Router{
		Daemon: Daemon(p.GetState()), Run: Run(p.GetRun()), RIBRun: Run(p.GetRibRun()), BootID: p.GetBootId(),
		StopExpected: p.GetStopExpected(),
		LastExit:     Exit{Run: Run(exit.GetRun()), Orderly: exit.GetOrderly(), Flushed: exit.GetFlushed()},
		Version:      lsdb.version, LSDB: lsdb,
	}
	r.Obstacles = decodeObstacles(p.GetObstacles())
	if s := p.GetStandIn(); s != nil {
		r.StandIn = Readiness{Whole: !s.GetLoading(), Hung: s.GetHung(), Obstacles: decodeObstacles(s.GetObstacles())}
	}
	for _, i := range p.GetInterfaces() {
		r.Interfaces = append(r.Interfaces, decodeInterface(i))
	}
	slices.SortFunc(r.Interfaces, func(a, b Interface) int { return a.ID.compare(b.ID) })
	return r
}

func decodeObstacles(findings []*hostv1.Finding) (obstacles []Obstacle) {
	for _, f := range findings {
		obstacles = append(obstacles, Obstacle{Problem: f.GetProblem(), Remedy: f.GetRemedy(), Partial: f.GetOptional()})
	}
	return obstacles
}

func decodeInterface(p *hostv1.OspfInterface) Interface {
	i := Interface{
		ID:       InterfaceID{Name: p.GetId().GetName(), Address: hostapi.Address(p.GetId().GetAddress(), p.GetId().GetLinkLocal())},
		Scope:    Scope{VRF: p.GetVrf(), Area: ospf.ID(p.GetArea())},
		RouterID: ospf.ID(p.GetRouterId()), Type: NetworkType(p.GetNetworkType()), Index: p.GetIndex(),
		LinkUp: p.GetLinkUp(), Options: ospf.Options(p.GetOptions()),
		Dead: p.GetDeadInterval().AsDuration(), Retransmit: p.GetRetransmitInterval().AsDuration(),
		SendProblem: p.GetSendProblem(), Lockout: p.GetLockout().AsDuration(),
		Grace: decodeLSA(p.GetGraceLsa()),
	}
	for _, n := range p.GetNeighbors() {
		ack, _ := ospf.ParseHeader(n.GetGraceAck()) // zero if there is none
		i.Neighbors = append(i.Neighbors, Neighbor{
			ID:    NeighborID{Interface: i.ID, RouterID: ospf.ID(n.GetRouterId()), Address: hostapi.Address(n.GetAddress(), n.GetLinkLocal())},
			State: NeighborState(n.GetState()), Opaque: n.GetOpaque(), Retransmissions: int(n.GetRetransmissions()),
			Hello: Hello(n.GetHello()), GraceAck: ack,
			Grace: decodeLSA(n.GetGraceLsa()), Helping: n.GetHelping(), HelperNote: n.GetHelperNote(),
		})
	}
	slices.SortFunc(i.Neighbors, func(a, b Neighbor) int { return a.ID.compare(b.ID) })
	return i
}

func decodeLSA(b []byte) *ospf.LSA {
	l, err := ospf.ParseLSA(b)
	if err != nil {
		return nil
	}
	return &l
}
