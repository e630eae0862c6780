package ospfstate

import (
	"encoding/binary"
	"net/netip"
	"strings"
	"testing"
	"time"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/host/internal/frr"
	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/wire/ospf"
)

const us, them ospf.ID = 2, 1

var (
	ours, theirs  = netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.1")
	allSPFRouters = ospf.V2.AllSPFRouters()
	epoch         = time.Unix(1e9, 0)
)

// A link is a model with one neighbour, under MD5.
type link struct {
	*model
	t testing.TB
}

func newLink(t testing.TB) link {
	l := link{newModel(ospf.V2, func(lsaKey) {}), t}
	status := frr.OSPFStatus{
		Instances:  map[string]frr.Instance{"default": {RouterID: us, Opaque: true}},
		Interfaces: map[string]frr.Interface{"eth1": {VRF: "default", Index: 7, Dead: 4 * time.Second}},
		Neighbors:  []frr.Neighbor{{Interface: "eth1", Local: ours, Address: theirs, RouterID: them}},
	}
	l.started(1)
	l.learnLinks(status)
	l.polled(epoch, status)
	l.setSecrets([][]byte{[]byte("other"), []byte("key")})
	l.carry(us, ours, "key", 1e9+21, ospf.PacketHello, hello())
	return l
}

func (l link) carry(from ospf.ID, source netip.Addr, secret string, sequence uint32, kind ospf.PacketType, body []byte) {
	auth := ospf.Auth{Type: ospf.AuthCryptographic, Data: [8]byte{2: 5, 3: 16}}
	binary.BigEndian.PutUint32(auth.Data[4:], sequence)
	payload, err := ospf.Packet{Type: kind, RouterID: from, Auth: auth, Body: body}.Marshal([]byte(secret))
	if err != nil {
		l.t.Fatal(err)
	}
	l.receive(epoch, linux.Datagram{Index: 7, Source: source, Destination: allSPFRouters, Outgoing: source == ours, Payload: payload})
}

func hello(neighbors ...ospf.ID) []byte {
	b := []byte{5: 1, 11: 4, 19: 0} // The intervals are 1 s and 4 s.
	for _, n := range neighbors {
		b = binary.BigEndian.AppendUint32(b, uint32(n))
	}
	return b
}

func (l link) wantHello(after time.Duration, want hostv1.OspfHello) {
	l.t.Helper()
	if got := l.report(epoch.Add(after)).GetInterfaces()[0].GetNeighbors()[0].GetHello(); got != want {
		l.t.Errorf("%v, want %v", got, want)
	}
}

// Hellos are read with ospfd gone, but only with the right key.
func TestHellos(t *testing.T) {
	l := newLink(t)
	l.ended(false)
	l.carry(them, theirs, "key", 1, ospf.PacketHello, hello(us))
	l.carry(them, theirs, "guess", 2, ospf.PacketHello, hello())
	l.wantHello(0, hostv1.OspfHello_OSPF_HELLO_LISTS_US)
	l.wantHello(5*time.Second, hostv1.OspfHello_OSPF_HELLO_SILENT)

	// A new ospfd's first Hello, under zebra's router ID, is echoed.
	const zebras = 99
	l.carry(zebras, ours, "key", 1e9, ospf.PacketHello, hello())
	l.carry(us, ours, "key", 1e9, ospf.PacketHello, hello())
	l.carry(them, theirs, "key", 3, ospf.PacketHello, hello(zebras))
	l.wantHello(0, hostv1.OspfHello_OSPF_HELLO_LISTS_US)
	l.carry(them, theirs, "key", 4, ospf.PacketHello, hello(77))
	l.wantHello(0, hostv1.OspfHello_OSPF_HELLO_OMITS_US)
}

// A grace-LSA goes out with ospfd's key and the sequence number after its highest.
// Nothing else goes out, and to nobody but a neighbour.
func TestGraceDatagram(t *testing.T) {
	l := newLink(t)
	l.ended(false)
	l.started(2)
	l.carry(us, ours, "key", 1e9, ospf.PacketHello, hello()) // a new ospfd, which is behind
	item := func(key ospf.Key, to ospf.ID) *hostv1.OspfSendGraceRequest_Item {
		return &hostv1.OspfSendGraceRequest_Item{
			Interface: &hostv1.OspfInterfaceId{Name: "eth1", Address: uint32(ospf.IDFromAddr(ours))},
			Lsa:       ospf.NewLSA(ospf.Header{Key: key}, ospf.Grace{}.Body()).Bytes(), Destination: uint32(to),
		}
	}
	datagrams, err := l.graceDatagrams(epoch, item(ospf.GraceKey(us), 0))
	if err != nil || len(datagrams) != 1 {
		t.Fatal(datagrams, err)
	}
	d := datagrams[0]
	if p, err := ospf.ParsePacket(d.Payload); err != nil || !p.Verify([]byte("key")) || p.Auth.Sequence() != 1e9+22 || d.Destination != allSPFRouters {
		t.Errorf("%+v, %v", p, err)
	}
	if got := l.report(epoch).GetInterfaces()[0].GetLockout().AsDuration(); got != 25*time.Second {
		t.Errorf("lockout %v", got)
	}
	for _, bad := range []*hostv1.OspfSendGraceRequest_Item{
		item(ospf.GraceKey(them), 0), item(ospf.Key{Type: ospf.TypeRouter, ID: us, AdvertisingRouter: us}, 0), item(ospf.GraceKey(us), 0x0a000009), {},
	} {
		if _, err := l.graceDatagrams(epoch, bad); err == nil {
			t.Errorf("would send %v", bad)
		}
	}
}

// A flush that has to be repeated, with no ospfd, follows a packet that takes
// the neighbour out of ExStart. Nothing else does.
func TestRepeatedFlushEndsExStart(t *testing.T) {
	l := newLink(t)
	send := func(age uint16) (opening []ospf.Description) {
		lsa := ospf.NewLSA(ospf.Header{Key: ospf.GraceKey(us), Age: age}, ospf.Grace{}.Body())
		datagrams, err := l.graceDatagrams(epoch, &hostv1.OspfSendGraceRequest_Item{
			Interface: &hostv1.OspfInterfaceId{Name: "eth1", Address: uint32(ospf.IDFromAddr(ours))},
			Lsa:       lsa.Bytes(), Destination: uint32(ospf.IDFromAddr(theirs)),
		})
		if err != nil {
			t.Fatal(err)
		}
		for _, d := range datagrams {
			d.Outgoing = true
			l.receive(epoch, d)
			if p, _ := ospf.ParsePacket(d.Payload); p.Type == ospf.PacketDescription && p.Verify([]byte("key")) {
				description, _ := ospf.ParseDescription(p.Body)
				opening = append(opening, description)
			}
		}
		return opening
	}
	if send(ospf.MaxAge); len(send(ospf.MaxAge)) > 0 {
		t.Error("the agent broke into the exchange of a living ospfd")
	}
	if l.ended(false); len(send(ospf.MaxAge)) > 0 {
		t.Error("a flush from before the crash ended the adjacency")
	}
	if len(send(0))+len(send(0))+len(send(ospf.MaxAge)) > 0 {
		t.Error("a grace-LSA, or a first flush, began an exchange")
	}
	if got := send(ospf.MaxAge); len(got) != 1 || !got[0].Initial || !got[0].Master {
		t.Errorf("to a lower router ID: %+v", got)
	}
	higher := neighbor{Neighbor: frr.Neighbor{RouterID: us + 1}, initialDD: ospf.Description{Initial: true, Sequence: 77}}
	if got, _ := ospf.ParseDescription(higher.intoExchange(&segment{routerID: us}, &lastSent{})); got.Initial || got.Master || !got.More || got.Sequence != 77 {
		t.Errorf("to a higher router ID: %+v", got)
	}
}

// Past its limit the LSDB takes no more, follows what it has, and says so.
func TestFullLSDB(t *testing.T) {
	l := newLink(t)
	l.lsdb.room = 2 * (entryBytes + ospf.HeaderLen)
	flood := func(id ospf.ID, sequence ospf.Sequence) bool {
		key := ospf.Key{Type: ospf.TypeExternal, ID: id}
		l.carry(them, theirs, "key", 1, ospf.PacketUpdate, ospf.UpdateBody(ospf.NewLSA(ospf.Header{Key: key, Sequence: sequence}, nil)))
		for k := range l.lsdb.entries {
			if got, _ := l.lsdb.get(epoch, k); got.Key == key {
				return got.Sequence == sequence
			}
		}
		return false
	}
	complains := func(after time.Duration) bool {
		return strings.Contains(l.report(epoch.Add(after)).String(), "outgrown")
	}
	if !flood(1, 1) || !flood(2, 1) || complains(0) {
		t.Fatal("what fits was refused")
	}
	if flood(3, 1) || !flood(1, 2) || !complains(0) || complains(time.Hour) {
		t.Errorf("%d LSAs, %v", len(l.lsdb.entries), l.report(epoch).GetObstacles())
	}
}

// Whatever a neighbour with the key sends, the model takes it, and reports
// only LSAs that can be read.
func FuzzReceive(f *testing.F) {
	f.Add(byte(ospf.PacketHello), hello(us), false, false)
	f.Add(byte(ospf.PacketDescription), ospf.Description{Initial: true}.Body(), false, false)
	f.Add(byte(ospf.PacketAck), ospf.NewLSA(ospf.Header{Key: ospf.GraceKey(us)}, nil).Bytes(), false, false)
	for _, id := range []ospf.ID{us, them} {
		f.Add(byte(ospf.PacketUpdate), ospf.NewLSA(ospf.Header{Key: ospf.GraceKey(id)}, ospf.Grace{Period: time.Minute}.Body()).Bytes(), true, id == us)
	}
	f.Fuzz(func(t *testing.T, kind byte, body []byte, asLSA, outgoing bool) {
		body = body[:min(len(body), 9000)]
		if h, err := ospf.ParseHeader(body); err == nil && asLSA { // The fuzzer cannot guess a checksum.
			body = ospf.UpdateBody(ospf.NewLSA(h, body[ospf.HeaderLen:]))
		}
		l, from, source := newLink(t), them, theirs
		if outgoing {
			from, source = us, ours
		}
		l.carry(from, source, "key", 1e9+22, ospf.PacketType(kind), body)
		i := l.report(epoch).GetInterfaces()[0]
		lsas := [][]byte{i.GetGraceLsa(), i.GetNeighbors()[0].GetGraceLsa()}
		for key := range l.lsdb.entries {
			lsa, _ := l.lsdb.get(epoch, key)
			lsas = append(lsas, lsa.Bytes())
		}
		for _, b := range lsas {
			if _, err := ospf.ParseLSA(b); b != nil && err != nil {
				t.Errorf("%x: %v", b, err)
			}
		}
	})
}

func TestFlushIsRemembered(t *testing.T) {
	l := newLink(t)
	own := ospf.NewLSA(ospf.Header{Key: ospf.Key{Type: ospf.TypeRouter, ID: us, AdvertisingRouter: us}, Age: ospf.MaxAge}, nil)
	l.carry(us, ours, "key", 1e9+22, ospf.PacketUpdate, ospf.UpdateBody(own))
	l.ended(false)
	if !l.report(epoch).GetLastExit().GetFlushed() {
		t.Error("the flush was not seen")
	}
}

// A reader that takes nothing costs no more than the LSDB's keys, and gets the
// last state of each LSA when it does read.
func TestSlowWatcher(t *testing.T) {
	o := New(frr.New("", nil), ospf.V2, "", nil)
	w := &watcher{}
	w.types[ospf.TypeExternal] = true
	w.restart()
	o.add(w)
	o.next(w)
	const lsas, rounds = 5000, 5
	for round := range ospf.Sequence(rounds) {
		for id := range ospf.ID(lsas) {
			l := ospf.NewLSA(ospf.Header{Key: ospf.Key{Type: ospf.TypeExternal, ID: id}, Sequence: round}, nil)
			o.model.lsdb.install(time.Now(), frr.ScopedLSA{LSA: l})
		}
	}
	got, synced := 0, false
	for r := o.next(w); r != nil; r = o.next(w) {
		for _, l := range r.GetLsas() {
			if h, _ := ospf.ParseHeader(l.GetLsa()); h.Sequence != rounds-1 || synced {
				t.Fatalf("%+v, after the sync mark: %v", h, synced)
			}
			got++
		}
		synced = r.GetSynced()
	}
	if got != lsas || !synced {
		t.Errorf("%d LSAs, synced: %v", got, synced)
	}
}
