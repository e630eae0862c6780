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
	var f Feed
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
		if (len(changes) > 0) != changed || changed && changes[0].Unheard != (r.Daemon == Down) {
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
	r, _ := new(Feed).Apply(time.Now(), &hostv1.OspfWatchResponse{Synced: true, Router: reported})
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
