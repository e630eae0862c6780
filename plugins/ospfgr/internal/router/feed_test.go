package router

import (
	"testing"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/wire/ospf"
)

func lsa(kind ospf.LSType, id ospf.ID, sequence ospf.Sequence, age uint16, content byte) *hostv1.OspfLsa {
	h := ospf.Header{Key: ospf.Key{Type: kind, ID: id}, Sequence: ospf.InitialSequence + sequence, Age: age}
	return &hostv1.OspfLsa{Lsa: ospf.NewLSA(h, []byte{0, 0, 0, content}).Bytes()}
}

// A refresh is no change, and neither is a snapshot, also across the daemon's death.
func TestChangeAgainstRefresh(t *testing.T) {
	f := Feed{Version: OSPFv2}
	snapshot := func(state Daemon, lsas ...*hostv1.OspfLsa) {
		t.Helper()
		r, changes := f.Apply(time.Now(), &hostv1.OspfWatchResponse{
			Snapshot: true, Synced: true, Lsas: lsas, Router: &hostv1.OspfRouter{State: hostv1.OspfDaemonState(state)},
		})
		if r.Daemon != state || len(changes) > 0 {
			t.Fatalf("%+v, %+v", r, changes)
		}
	}
	expect := func(what string, l *hostv1.OspfLsa, changed bool) {
		t.Helper()
		r, changes := f.Apply(time.Now(), &hostv1.OspfWatchResponse{Synced: true, Lsas: []*hostv1.OspfLsa{l}})
		if (len(changes) > 0) != changed || changed && changes[0].WhileDown != (r.Daemon == Down) {
			t.Errorf("%s: %+v", what, changes)
		}
	}
	for _, kind := range []ospf.LSType{ospf.TypeRouter, ospf.TypeExternal} {
		snapshot(Running, lsa(kind, 1, 0, 0, 1), lsa(kind, 2, 0, 0, 1))
		expect("refresh", lsa(kind, 1, 1, 0, 1), false)
		expect("new content", lsa(kind, 1, 2, 0, 2), true)
		expect("first instance", lsa(kind, 3, 0, 0, 1), true)
		expect("flush", lsa(kind, 3, 0, ospf.MaxAge, 1), true)
		snapshot(Down)
		expect("refresh with no daemon", lsa(kind, 1, 3, 0, 2), false)
		expect("flush with no daemon", lsa(kind, 2, 0, ospf.MaxAge, 1), true)
	}
	expect("an external that the host never saw before", lsa(ospf.TypeExternal, 9, 7, 0, 1), false)
}

// With the daemon dead, a change ends the restart, so only what is certain counts.
func TestOnlyCertainChangesCountWhileDown(t *testing.T) {
	const external, listened = ospf.TypeExternal, time.Minute
	flush := lsa(external, 1, 0, ospf.MaxAge, 1)
	for name, c := range map[string]struct {
		before, lsa *hostv1.OspfLsa
		after       time.Duration
		next        *hostv1.OspfRouter
		want        bool
	}{
		"a new LSA":                         {lsa: lsa(external, 1, 0, 2, 1), after: listened, want: true},
		"an old first instance":             {lsa: lsa(external, 1, 0, 300, 1), after: listened},
		"an old router-LSA":                 {lsa: lsa(ospf.TypeRouter, 1, 4, 300, 1), after: listened},
		"a new flush":                       {lsa: flush, after: listened, want: true},
		"a flush from before the listening": {lsa: flush, after: time.Second},
		"a repeated flush":                  {before: flush, lsa: flush, after: listened},
		"what the next daemon learns":       {lsa: flush, after: listened, next: &hostv1.OspfRouter{State: hostv1.OspfDaemonState(Restarting)}},
	} {
		f := Feed{Version: OSPFv2}
		began := time.Unix(1e9, 0)
		for _, state := range []Daemon{Running, Down} {
			m := &hostv1.OspfWatchResponse{Snapshot: true, Synced: true, Router: &hostv1.OspfRouter{State: hostv1.OspfDaemonState(state)}}
			if state == Running && c.before != nil {
				m.Lsas = append(m.Lsas, c.before)
			}
			f.Apply(began, m)
		}
		_, changes := f.Apply(began.Add(c.after), &hostv1.OspfWatchResponse{Synced: true, Lsas: []*hostv1.OspfLsa{c.lsa}, Router: c.next})
		if (len(changes) > 0) != c.want {
			t.Errorf("%s: %+v", name, changes)
		}
	}
}

// Only the flush of a known LSA is a withdrawal, and only once.
func TestWithdrawal(t *testing.T) {
	f := Feed{Version: OSPFv2}
	f.Apply(time.Now(), &hostv1.OspfWatchResponse{
		Synced: true, Lsas: []*hostv1.OspfLsa{lsa(ospf.TypeExternal, 1, 0, 0, 1)}, Router: &hostv1.OspfRouter{State: hostv1.OspfDaemonState(Running)},
	})
	known, unseen := lsa(ospf.TypeExternal, 1, 0, ospf.MaxAge, 1), lsa(ospf.TypeExternal, 2, 0, ospf.MaxAge, 1)
	_, changes := f.Apply(time.Now(), &hostv1.OspfWatchResponse{Synced: true, Lsas: []*hostv1.OspfLsa{known, unseen, known, unseen}})
	if len(changes) != 2 || !changes[0].Withdrawn || changes[1].Withdrawn {
		t.Errorf("%+v", changes)
	}
}

// The host API promises no order.
func TestEveryNeighborIsFound(t *testing.T) {
	reported := &hostv1.OspfRouter{}
	for _, name := range []string{"eth2", "eth10", "eth1"} {
		for _, address := range []uint32{9, 8} {
			reported.Interfaces = append(reported.Interfaces, &hostv1.OspfInterface{
				Id:        &hostv1.OspfInterfaceId{Name: name, Address: address},
				Neighbors: []*hostv1.OspfNeighbor{{RouterId: 3, Address: 1}, {RouterId: 1, Address: 5}, {RouterId: 1, Address: 4}},
			})
		}
	}
	r, _ := (&Feed{Version: OSPFv2}).Apply(time.Now(), &hostv1.OspfWatchResponse{Synced: true, Router: reported})
	for _, i := range reported.GetInterfaces() {
		for _, n := range i.GetNeighbors() {
			id := NeighborID{InterfaceID{i.GetId().GetName(), ospf.ID(i.GetId().GetAddress()).Addr()}, ospf.ID(n.GetRouterId()), ospf.ID(n.GetAddress()).Addr()}
			if _, found := r.Neighbor(id); found == nil || found.ID != id {
				t.Errorf("%v gave %+v", id, found)
			}
			id.RouterID = 2
			if on, found := r.Neighbor(id); on == nil || found != nil {
				t.Errorf("%v gave %+v on %+v", id, found, on)
			}
		}
	}
}

// The plugin's enumerations are converted from the host API's by number.
func TestNumbersMatchTheHostAPI(t *testing.T) {
	for got, want := range map[*int]int{
		new(int(Down)): int(hostv1.OspfDaemonState_OSPF_DAEMON_STATE_DOWN), new(int(Running)): int(hostv1.OspfDaemonState_OSPF_DAEMON_STATE_RUNNING),
		new(int(Virtual)): int(hostv1.OspfNetworkType_OSPF_NETWORK_TYPE_VIRTUAL), new(int(Silent)): int(hostv1.OspfHello_OSPF_HELLO_SILENT),
		new(int(Full)): int(hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_FULL),
	} {
		if *got != want {
			t.Errorf("%d is %d in the host API", *got, want)
		}
	}
}
