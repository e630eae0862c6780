package ospfstate

import (
	"testing"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/wire/ospf"
)

func TestNoFlushDuringAnExchange(t *testing.T) {
	l := newLink(t)
	item := &hostv1.OspfSendGraceRequest_Item{
		Interface: &hostv1.OspfInterfaceId{Name: "eth1", Address: uint32(ospf.IDFromAddr(ours))},
		Lsa:       lsaOf(us, ospf.TypeOpaqueLink, 5, ospf.MaxAge).Bytes(),
	}
	for state, want := range map[hostv1.OspfNeighborState]int{
		hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_EXCHANGE: 0,
		hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_LOADING:  0,
		hostv1.OspfNeighborState_OSPF_NEIGHBOR_STATE_FULL:     1,
	} {
		l.segments[segmentID{"eth1", ours}].neighbors[neighborID{them, theirs}].State = state
		if datagrams, err := l.graceDatagrams(epoch, item); err != nil || len(datagrams) != want {
			t.Errorf("%v: %d packets, want %d; %v", state, len(datagrams), want, err)
		}
	}
}

func TestGraceDelayLastsUntilTheAcknowledgment(t *testing.T) {
	l := newLink(t)
	l.ended(false)
	l.carry(them, theirs, "key", 1, ospf.PacketHello, hello(us))
	grace := lsaOf(us, ospf.TypeOpaqueLink, 5, 1)
	l.carry(us, ours, "key", 1e9+22, ospf.PacketUpdate, ospf.UpdateBody(grace))
	if got := l.graceDelay(); got != 3*time.Second {
		t.Errorf("%v before it", got)
	}
	l.carry(them, theirs, "key", 2, ospf.PacketAck, grace.Bytes()[:20])
	if got := l.graceDelay(); got != 0 {
		t.Errorf("%v after it", got)
	}
}
