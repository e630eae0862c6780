package lsdb

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/ospf"
	"github.com/pillion-net/pillion/wire/pcep"
)

func id(s string) ospf.ID { return ospf.IDFromAddr(netip.MustParseAddr(s)) }

func word[T ~uint32](typ uint16, v T) ospf.TLV {
	return ospf.TLV{Type: typ, Value: binary.BigEndian.AppendUint32(nil, uint32(v))}
}

// fixture writes LSAs for routers whose IDs are 0.0.0.N.
type fixture struct {
	LSDB
	area    ospf.ID
	routers map[[2]ospf.ID]*ospf.RouterLSA
	opaque  ospf.ID
}

func (f *fixture) put(typ ospf.LSType, lsID, from ospf.ID, body []byte) {
	f.Update(f.area, ospf.LSA{Header: ospf.Header{Key: ospf.Key{Type: typ, ID: lsID, AdvertisingRouter: from}}, Body: body})
}

func (f *fixture) edit(r ospf.ID, change func(*ospf.RouterLSA)) {
	if f.routers == nil {
		f.routers = map[[2]ospf.ID]*ospf.RouterLSA{}
	}
	k := [2]ospf.ID{f.area, r}
	if f.routers[k] == nil {
		f.routers[k] = &ospf.RouterLSA{}
	}
	change(f.routers[k])
	f.put(ospf.TypeRouter, r, r, f.routers[k].Body())
}

func (f *fixture) add(r ospf.ID, links ...ospf.Link) {
	f.edit(r, func(lsa *ospf.RouterLSA) { lsa.Links = append(lsa.Links, links...) })
}

func (f *fixture) te(r ospf.ID, opaqueType uint8, subs ...ospf.TLV) {
	var link []byte
	for _, t := range subs {
		link = t.AppendTo(link)
	}
	f.opaque++
	f.put(ospf.TypeOpaqueArea, ospf.ID(opaqueType)<<24|f.opaque, r, ospf.TLV{Type: 2, Value: link}.AppendTo(nil))
}

func (f *fixture) side(r ospf.ID, l ospf.Link, metric uint32) {
	f.add(r, l)
	f.te(r, ospf.OpaqueTE, ospf.TLV{Type: 1, Value: []byte{byte(l.Type)}}, word(2, l.ID), word(3, l.Data), word(5, metric))
}

func stub(subnet ospf.ID) ospf.Link {
	return ospf.Link{Type: ospf.LinkStub, ID: subnet, Data: 0xfffffffc, Metric: 7}
}

// link joins a and b by 10.N.0.0/30, with the TE metric N.
func (f *fixture) link(a, b, n ospf.ID) {
	subnet := 10<<24 | n<<16
	for host, ends := range [][2]ospf.ID{{a, b}, {b, a}} {
		f.side(ends[0], ospf.Link{Type: ospf.LinkPointToPoint, ID: ends[1], Data: subnet + 1 + ospf.ID(host), Metric: 10}, uint32(n))
		f.add(ends[0], stub(subnet))
	}
}

func (f *fixture) cut(r ospf.ID, local string) {
	f.edit(r, func(lsa *ospf.RouterLSA) {
		lsa.Links = slices.DeleteFunc(lsa.Links, func(l ospf.Link) bool { return l.Data == id(local) })
	})
}

// want checks router 1's TED: its links as "FROM>TO NAME te/igp", the routers in other domains, and its notes.
func (f *fixture) want(t *testing.T, domain pcep.Domain, want ...string) {
	t.Helper()
	db, got := f.TED(domain, 1)
	for _, l := range db.Links {
		got = append(got, fmt.Sprintf("%v>%v %v %d/%d", l.From, l.To, l.Name(), l.TE, l.IGP))
	}
	for _, n := range db.Nodes {
		if len(n.Domains) > 0 {
			got = append(got, fmt.Sprint(n.ID, " in ", n.Domains))
		}
	}
	for i := range got {
		got[i] = strings.ReplaceAll(got[i], "0.0.0.", "")
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("\n got %q\nwant %q", got, want)
	}
}

var whole = pcep.AS(1)

// Of two parallel links, one goes down at one end only. Then router 2 loses 1, and 3 behind it goes too.
func TestOnlyLinksThatBothEndsAnnounce(t *testing.T) {
	f := &fixture{}
	f.link(1, 2, 1)
	f.link(1, 2, 2)
	f.link(2, 3, 3)
	rest := []string{"1>2 10.2.0.2 2/10", "2>1 10.2.0.1 2/10", "2>3 10.3.0.2 3/10", "3>2 10.3.0.1 3/10"}
	f.want(t, whole, append(rest, "1>2 10.1.0.2 1/10", "2>1 10.1.0.1 1/10")...)
	f.cut(2, "10.1.0.2")
	f.want(t, whole, rest...)
	f.cut(1, "10.2.0.1")
	f.cut(1, "10.1.0.1")
	f.want(t, whole)
}

func TestBroadcastAndUnnumberedLinks(t *testing.T) {
	f := &fixture{}
	for r := ospf.ID(1); r <= 3; r++ {
		f.side(r, ospf.Link{Type: ospf.LinkTransit, ID: id("10.9.0.2"), Data: id("10.9.0.0") + r, Metric: 10}, uint32(r))
	}
	f.put(ospf.TypeNetwork, id("10.9.0.2"), 2, ospf.NetworkLSA{Routers: []ospf.ID{1, 2}}.Body()) // 3 is not adjacent yet
	f.side(1, ospf.Link{Type: ospf.LinkPointToPoint, ID: 4, Data: 7, Metric: 10}, 4)
	f.add(4, ospf.Link{Type: ospf.LinkPointToPoint, ID: 1, Data: 8})
	f.want(t, whole, "1>2 10.9.0.2 1/10", "2>1 10.9.0.1 2/10", "1>4 1#7 4/10", "4 has no TE LSA for its link 8 to 1, which is left out")
}

func TestAreas(t *testing.T) {
	f := &fixture{}
	f.link(1, 2, 1)
	for _, abr := range []ospf.ID{1, 2} {
		f.edit(abr, func(lsa *ospf.RouterLSA) { lsa.Flags = 1 })
	}
	f.area = 5
	f.link(1, 3, 2)
	backbone := []string{"1>2 10.1.0.2 1/10", "2>1 10.1.0.1 1/10"}
	f.want(t, pcep.Area(1, 0), append(backbone, "1 in [as1-area5 as1]", "2 in [as1]")...)
	f.want(t, whole, append(backbone, "1>3 10.2.0.2 2/10", "3>1 10.2.0.1 2/10",
		"2 borders an area that this router is not in, and which no search will enter; run one PCE for each area")...)
}

func TestInterASLinksAndBadLSAs(t *testing.T) {
	f := &fixture{}
	f.add(1, stub(id("10.5.0.0")))
	f.te(1, ospf.OpaqueInterASTE, word(3, id("10.5.0.2")), word(21, uint32(2)), word(22, ospf.ID(8)), word(6, math.Float32bits(12.5e9)))
	if db, _ := f.TED(whole, 1); db.Links[0].Unreserved[7] != 100e9 {
		t.Errorf("100 Gb/s came out as %d", db.Links[0].Unreserved[7])
	}
	f.te(1, ospf.OpaqueInterASTE, word(3, id("10.6.0.1")), word(21, uint32(3)), word(22, ospf.ID(9)), word(5, uint32(4)))
	f.te(1, ospf.OpaqueInterASTE, word(3, id("10.7.0.1")))
	f.te(7, ospf.OpaqueInterASTE, word(3, id("10.8.0.1")), word(21, uint32(3)), word(22, ospf.ID(9))) // its router is gone
	links := []string{
		"1>8 10.5.0.1 7/7", "8 in [as2]", "1>9 10.6.0.1 4/4", "9 in [as3]",
		"1 has an inter-AS link with no remote AS, remote ASBR or local address, which is left out",
	}
	f.want(t, whole, links...)

	bad := ospf.LSA{Header: ospf.Header{Key: ospf.Key{Type: ospf.TypeOpaqueArea, ID: 1 << 24, AdvertisingRouter: 1}}, Body: []byte{0, 2, 0, 9}}
	if !f.Update(0, bad) || f.Update(0, bad) {
		t.Error("only a new body is a change")
	}
	if db, notes := f.TED(whole, 1); len(db.Links) != 2 || !strings.HasPrefix(notes[0], "ignored the LSA") {
		t.Errorf("%d links, notes %q", len(db.Links), notes)
	}
	bad.Age = ospf.MaxAge
	f.Update(0, bad)
	f.want(t, whole, links...)
}

// One LSA of any content, from router 2, leaves a TED that can be built, and in which 1 still reaches 3.
func FuzzLSA(f *testing.F) {
	network := func() *fixture {
		n := &fixture{}
		n.link(1, 2, 1)
		n.link(1, 3, 2)
		n.side(2, ospf.Link{Type: ospf.LinkTransit, ID: id("10.9.0.2"), Data: id("10.9.0.2")}, 1)
		n.put(ospf.TypeNetwork, id("10.9.0.2"), 2, ospf.NetworkLSA{Routers: []ospf.ID{2, 3}}.Body())
		n.te(2, ospf.OpaqueInterASTE, word(3, id("10.5.0.2")), word(21, uint32(2)), word(22, ospf.ID(8)), word(6, math.Float32bits(1e9)))
		return n
	}
	for k, lsa := range network().lsas {
		f.Add(uint8(k.Type), uint32(k.ID), lsa.Body)
	}
	f.Fuzz(func(t *testing.T, typ uint8, lsID uint32, body []byte) {
		n := network()
		n.put(ospf.LSType(typ), ospf.ID(lsID), 2, body)
		db, _ := n.TED(whole, 1)
		if g := ted.Build(whole, db, nil); !slices.ContainsFunc(g.Links, func(l ted.Link) bool { return l.Remote == id("10.2.0.2").Addr() }) {
			t.Errorf("the links are %v", g.Links)
		}
	})
}
