package router

import (
	"encoding/binary"
	"testing"

	"github.com/pillion-net/pillion/wire/ospf"
)

// A router's links may be spread over several router-LSAs, and only their union can contradict an adjacency.
func TestOSPFv3Adjacencies(t *testing.T) {
	const self, peer, designated ospf.ID = 2, 1, 3
	area, db := Scope{VRF: "default"}, NewLSDB(OSPFv3)
	install := func(kind ospf.LSType, router, id ospf.ID, words ...ospf.ID) {
		body := make([]byte, 4)
		for _, word := range words {
			body = binary.BigEndian.AppendUint32(body, uint32(word))
		}
		db.Install(area, ospf.NewLSA(ospf.Header{Key: ospf.Key{Type: kind, ID: id, AdvertisingRouter: router}}, body), true)
	}
	const pointToPoint, transit = ospf.ID(ospf.LinkPointToPoint) << 24, ospf.ID(ospf.LinkTransit) << 24
	install(ospf.TypeRouter, self, 0, pointToPoint, 7, 4, peer)
	install(ospf.TypeRouter, self, 1, transit, 8, 5, designated)
	install(ospf.TypeRouter, peer, 0)
	install(ospf.TypeRouter, peer, 1, pointToPoint, 4, 7, self)
	install(ospf.TypeRouter, designated, 0, transit, 5, 5, designated)
	install(ospf.TypeNetwork, designated, 5, designated, self)
	on := func(index uint32, neighbor ospf.ID) Interface {
		return Interface{Scope: area, RouterID: self, Index: index, Neighbors: []Neighbor{{ID: NeighborID{RouterID: neighbor}, State: Full}}}
	}
	adjacencies := OSPFv3.Adjacencies(&Router{LSDB: db, Interfaces: []Interface{on(7, peer), on(8, designated), on(9, peer)}})
	if len(adjacencies) != 2 {
		t.Fatalf("%+v", adjacencies)
	}
	for _, contradicted := range []bool{false, true} {
		for _, a := range adjacencies {
			if why := OSPFv3.Contradiction(db, a); (why != "") != contradicted {
				t.Errorf("%+v: %q", a, why)
			}
		}
		install(ospf.TypeRouter, peer, 1)
		install(ospf.TypeNetwork, designated, 5, designated, peer)
	}
}
