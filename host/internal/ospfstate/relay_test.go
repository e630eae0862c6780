package ospfstate

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/ospf"
)

// newRelayedLink has a new ospfd, which leaves restarting mode at the epoch.
func newRelayedLink(t *testing.T) link {
	l := newLink(t)
	l.relay, l.stateSince = newRelay(), epoch
	l.segments[segmentID{"eth1", ours}].Retransmit = 5 * time.Second
	return l
}

func lsaOf(router ospf.ID, kind ospf.LSType, sequence ospf.Sequence, age uint16) ospf.LSA {
	key := ospf.Key{Type: kind, ID: router, AdvertisingRouter: router}
	if kind == ospf.TypeOpaqueLink {
		key = ospf.GraceKey(router)
	}
	return ospf.NewLSA(ospf.Header{Key: key, Sequence: sequence, Age: age}, make([]byte, 4))
}

// relayed returns the body that is sent for a packet of ospfd's, having checked its authentication.
func (l link) relayed(after time.Duration, kind ospf.PacketType, body []byte) []byte {
	l.t.Helper()
	auth := ospf.Auth{Type: ospf.AuthCryptographic, Data: [8]byte{2: 5, 3: 16, 7: 9}}
	payload, _ := ospf.Packet{Type: kind, RouterID: us, Auth: auth, Body: body}.Marshal([]byte("key"))
	if payload = l.edit(epoch.Add(after), linux.Datagram{Index: 7, Payload: payload}); payload == nil {
		return nil
	}
	p, err := ospf.ParsePacket(payload)
	if err != nil || p.Auth != auth || !p.Verify([]byte("key")) {
		l.t.Fatalf("%+v, %v", p, err)
	}
	return p.Body
}

func (l link) passes(after time.Duration, lsa ospf.LSA) bool {
	return l.relayed(after, ospf.PacketUpdate, ospf.UpdateBody(lsa)) != nil
}

// Of one Update, only the flush of a pre-restart LSA is taken out.
func TestRelayKeepsTheRestOfAnUpdate(t *testing.T) {
	l := newRelayedLink(t)
	theirFlush, ownExternal := lsaOf(them, ospf.TypeExternal, 5, ospf.MaxAge), lsaOf(us, ospf.TypeExternal, 5, 1)
	got := l.relayed(0, ospf.PacketUpdate, ospf.UpdateBody(theirFlush, lsaOf(us, ospf.TypeRouter, 5, ospf.MaxAge), ownExternal))
	if want := ospf.UpdateBody(theirFlush, ownExternal); !slices.Equal(got, want) {
		t.Errorf("%x, want %x", got, want)
	}
}

// A flush passes if a neighbour may hold or await that instance from this ospfd.
func TestRelayPassesTheFlushOfWhatWasOffered(t *testing.T) {
	l := newRelayedLink(t)
	l.passes(0, lsaOf(us, ospf.TypeExternal, 6, 1))
	if l.passes(0, lsaOf(us, ospf.TypeExternal, 5, ospf.MaxAge)) || !l.passes(0, lsaOf(us, ospf.TypeExternal, 6, ospf.MaxAge)) {
		t.Error("want only the flush of the instance that was sent")
	}
	l.relayed(0, ospf.PacketDescription, append(ospf.Description{}.Body(), lsaOf(us, ospf.TypeSummary, 3, 1).Bytes()[:ospf.HeaderLen]...))
	if !l.passes(0, lsaOf(us, ospf.TypeSummary, 3, ospf.MaxAge)) {
		t.Error("a neighbour would wait for a described LSA for ever")
	}
}

// The relay ends when ospfd has replaced each pre-restart LSA, or has had the time to.
func TestRelayEnds(t *testing.T) {
	done := func(l link, after time.Duration) bool { return l.relayDone(epoch.Add(after)) }
	for kind, limit := range map[ospf.LSType]time.Duration{ospf.TypeSummary: reoriginateWithin, ospf.TypeExternal: redistributeWithin} {
		l, flush := newRelayedLink(t), lsaOf(us, kind, 5, ospf.MaxAge)
		if l.passes(limit-time.Second, flush) || done(l, limit-time.Second) || !done(l, limit) || !l.passes(limit, flush) {
			t.Errorf("the flush of a type-%d LSA is not withheld for %v", kind, limit)
		}
	}
	l := newRelayedLink(t)
	l.passes(0, lsaOf(us, ospf.TypeExternal, 5, ospf.MaxAge))
	if l.passes(0, lsaOf(us, ospf.TypeExternal, 6, 1)); done(l, 5*time.Second) || !done(l, 6*time.Second) {
		t.Error("with nothing withheld, want the end after one retransmit interval")
	}
	if l.state = daemonRestarting; done(l, time.Hour) {
		t.Error("it ended in restarting mode")
	}
}

// Neither ospfd's flush of the grace-LSA nor the plugin's reaches a helper that may be Loading.
func TestGraceFlushAwaitsTheHelper(t *testing.T) {
	for kind, wait := range map[ospf.PacketType]time.Duration{ospf.PacketDescription: time.Second, ospf.PacketRequest: 6 * time.Second} {
		l, flush := newRelayedLink(t), lsaOf(us, ospf.TypeOpaqueLink, 5, ospf.MaxAge)
		l.carry(them, theirs, "key", 1, kind, nil)
		for after, want := range map[time.Duration]bool{wait - time.Millisecond: false, wait: true} {
			datagrams, err := l.graceDatagrams(epoch.Add(after), &hostv1.OspfSendGraceRequest_Item{
				Interface: &hostv1.OspfInterfaceId{Name: "eth1", Address: uint32(ospf.IDFromAddr(ours))}, Lsa: flush.Bytes(),
			})
			if passes := l.passes(after, flush); err != nil || passes != want || len(datagrams) > 0 != want {
				t.Errorf("%v after a packet of type %d: ospfd's passes: %t; the plugin's: %d, %v", after, kind, passes, len(datagrams), err)
			}
		}
		if !l.passes(0, lsaOf(us, ospf.TypeOpaqueLink, 6, 1)) {
			t.Error("a grace-LSA was withheld")
		}
	}
}

// Watchers get the pre-restart LSA for a flush that only ospfd's own database has.
// The wire has not shown them one that came in fragments.
func TestWithheldFlushIsNotReported(t *testing.T) {
	l := newRelayedLink(t)
	for _, router := range []ospf.ID{us, us, them} {
		flush := frr.ScopedLSA{LSA: lsaOf(router, ospf.TypeRouter, 5, ospf.MaxAge)}
		l.installReported(epoch, flush)
		if got, has := l.lsdb.get(epoch, l.lsdb.keyOf(flush)); !has || got.Flushed() != (router == them) {
			t.Errorf("%s: %+v", flush.Key, got)
		}
	}
}

func TestMissingRelayIsAnObstacle(t *testing.T) {
	l := newLink(t)
	l.hasStateFile, l.relayErr = true, errors.New("no nftables")
	if got := l.obstacles(epoch); len(got) != 1 || !got[0].GetOptional() || !strings.Contains(got[0].GetProblem(), "no nftables") {
		t.Error(got)
	}
}

// A neighbour that answers ospfd's initial Database Description with its own gets ospfd's again, once.
func TestRelayRepeatsTheInitialDescription(t *testing.T) {
	initial, next := ospf.Description{Initial: true, More: true, Master: true}, ospf.Description{Master: true, Sequence: 1}
	for name, c := range map[string]struct {
		neighbor ospf.ID
		auth     ospf.AuthType
		sent     []ospf.Description
		repeats  int
	}{
		"to the slave":                {neighbor: us - 1, sent: []ospf.Description{initial}, repeats: 1},
		"not to the master":           {neighbor: us + 1, sent: []ospf.Description{initial}},
		"not once the exchange is on": {neighbor: us - 1, sent: []ospf.Description{initial, next}},
		"not under MD5":               {neighbor: us - 1, sent: []ospf.Description{initial}, auth: ospf.AuthCryptographic},
	} {
		l := newRelayedLink(t)
		l.segments[segmentID{"eth1", ours}].neighbors[neighborID{c.neighbor, theirs}] = &neighbor{}
		for _, description := range c.sent {
			p := ospf.Packet{Type: ospf.PacketDescription, RouterID: us, Auth: ospf.Auth{Type: c.auth}, Body: description.Body()}
			l.relay.described(linux.Datagram{Index: 7, Destination: allSPFRouters}, p)
		}
		for range 2 {
			l.carry(c.neighbor, theirs, "key", 1, ospf.PacketDescription, initial.Body())
		}
		if len(l.relay.due) != c.repeats {
			t.Errorf("%s: %d repeats, want %d", name, len(l.relay.due), c.repeats)
		}
	}
}

// While ospfd is prepared, the flush of its externals is withheld, wherever in an Update it stands.
func TestRelayWithholdsAPreparedOspfdsExternalFlushes(t *testing.T) {
	l := newRelayedLink(t)
	l.relay.prepared = true
	summary, external := lsaOf(us, ospf.TypeSummary, 5, ospf.MaxAge), lsaOf(us, ospf.TypeExternal, 5, ospf.MaxAge)
	if got := l.relayed(time.Hour, ospf.PacketUpdate, ospf.UpdateBody(summary, external)); !slices.Equal(got, ospf.UpdateBody(summary)) {
		t.Errorf("%x was sent", got)
	}
	if l.relayDone(epoch.Add(time.Hour)) {
		t.Error("the relay ended while ospfd was prepared")
	}
	late := newRelayedLink(t)
	late.relay.prepared = true
	late.ended(true)
	if late.passes(time.Hour, external) {
		t.Error("a flush that the agent read after ospfd's end passed")
	}
	l.relay.prepared = false
	if !l.passes(time.Hour, external) {
		t.Error("the flush is still withheld after the restart was called off")
	}
}

// ospf6d describes and floods the pre-restart LSAs that it got back, and may flush them later.
// That flush passes only if a neighbour has asked for the LSA, and so waits for it.
func TestPassingOnAPreRestartLSAOffersNothing(t *testing.T) {
	l, live, flush := newRelayedLink(t), lsaOf(us, ospf.TypeSummary, 3, 1), lsaOf(us, ospf.TypeSummary, 3, ospf.MaxAge)
	l.carry(them, theirs, "key", 1, ospf.PacketUpdate, ospf.UpdateBody(live))
	l.relayed(0, ospf.PacketDescription, append(ospf.Description{}.Body(), live.Bytes()[:ospf.HeaderLen]...))
	if !l.passes(0, live) || l.passes(0, flush) {
		t.Error("want the LSA without its flush")
	}
	l.carry(them, theirs, "key", 2, ospf.PacketRequest, request(live.Key))
	if !l.passes(0, flush) {
		t.Error("the neighbour would wait for ever")
	}
}

func request(keys ...ospf.Key) (body []byte) {
	for _, k := range keys {
		for _, word := range []uint32{uint32(k.Type), uint32(k.ID), uint32(k.AdvertisingRouter)} {
			body = binary.BigEndian.AppendUint32(body, word)
		}
	}
	return body
}

// An old ospf6d asks for the router-LSA of a point-to-point neighbour only when nothing else is left.
func TestRouterLSAsAreRequestedLast(t *testing.T) {
	l := newRelayedLink(t)
	l.leaksRouterLSAs, l.state, l.segments[segmentID{"eth1", ours}].Type = true, daemonRestarting, pointToPoint
	router, external := lsaOf(them, ospf.TypeRouter, 1, 1).Key, lsaOf(them, ospf.TypeExternal, 1, 1).Key
	if got := l.relayed(0, ospf.PacketRequest, request(router, external)); !slices.Equal(got, request(external)) {
		t.Errorf("with more to come: %x", got)
	}
	if l.relay.describing[them] = true; l.relayed(0, ospf.PacketRequest, request(router)) != nil {
		t.Error("it was asked for while the neighbour still describes")
	}
	if l.relay.describing[them] = false; !slices.Equal(l.relayed(0, ospf.PacketRequest, request(router)), request(router)) {
		t.Error("it is never asked for")
	}
}
