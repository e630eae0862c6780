package ospf_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/pillion-net/pillion/wire/ospf"
)

// Packets captured from FRR 8.4.4, router 2.2.2.2, after `graceful-restart
// prepare` with a period of 60 s. The MD5 key is "secret", with ID 7.
var (
	updateBroadcast = unhex("020400480202020200000000a2050000000000000000000000000001000142090300000002020202800000028120002c000100040000003c0002000101000000000300040a000201")
	updateMD5       = unhex("02040040020202020000000000000002000007106b2737200000000100014209030000000202020280000001ab130024000100040000003c0002000101000000cbff2e1ca7dcbe0b817b4e57de233b13")
	ackBroadcast    = unhex("0205002c0303030300000000ad6b00000000000000000000000142090300000002020202800000028120002c")
	helloBroadcast  = unhex("020100300303030300000000daba00000000000000000000ffffff0000010201000000040a0002010a00020202020202")
)

const frr ospf.ID = 0x02020202

func unhex(s string) []byte {
	b, err := hex.DecodeString(s)
	if err != nil {
		panic(err)
	}
	return b
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// FRR's grace-LSAs decode to the values that it was given, and those values
// encode to FRR's bytes, checksums and digest included.
func TestGraceAgainstFRR(t *testing.T) {
	for name, c := range map[string]struct {
		packet   []byte
		sequence ospf.Sequence
		address  netip.Addr
		secret   string
	}{
		"broadcast":          {packet: updateBroadcast, sequence: ospf.InitialSequence + 1, address: netip.MustParseAddr("10.0.2.1")},
		"point-to-point MD5": {packet: updateMD5, sequence: ospf.InitialSequence, secret: "secret"},
	} {
		t.Run(name, func(t *testing.T) {
			want := ospf.Grace{Period: time.Minute, Reason: ospf.ReasonSoftwareRestart, Address: c.address}
			p := must(ospf.ParsePacket(c.packet))
			lsas := must(ospf.ParseUpdate(p.Body))
			if len(lsas) != 1 || !lsas[0].IsGrace() || must(ospf.ParseGrace(lsas[0].Body)) != want {
				t.Fatalf("decoded %+v", lsas)
			}

			h := ospf.Header{Key: ospf.GraceKey(frr), Age: 1, Options: ospf.OptionOpaque | ospf.OptionExternal, Sequence: c.sequence}
			got := must(ospf.Packet{
				Type: ospf.PacketUpdate, RouterID: frr, Auth: p.Auth, Body: ospf.UpdateBody(ospf.NewLSA(h, want.Body())),
			}.Marshal([]byte(c.secret)))
			if !bytes.Equal(got, c.packet) {
				t.Errorf("encoded\n%x, want\n%x", got, c.packet)
			}
		})
	}
}

func TestGraceTLVs(t *testing.T) {
	const period, reason = "0001000400000078", "0002000100000000"
	plain := ospf.Grace{Period: 2 * time.Minute}
	for name, c := range map[string]struct {
		body string
		ok   bool
	}{
		"in any order":           {reason + period, true},
		"unknown, padded":        {period + "7fff0005aabbccddee000000" + reason, true},
		"unknown, empty":         {"00090000" + period + reason, true},
		"last without padding":   {period + "0002000100", true},
		"no period":              {reason, false},
		"no reason":              {period, false},
		"period of two bytes":    {"0001000200780000" + reason, false},
		"address of three bytes": {period + reason + "000300030a000200", false},
		"longer than the LSA":    {period + reason + "00090008aabb", false},
		"stray bytes":            {period + reason + "00", false},
	} {
		got, err := ospf.ParseGrace(unhex(c.body))
		if c.ok && (err != nil || got != plain) || !c.ok && !errors.Is(err, ospf.ErrMalformed) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestHelloAndAck(t *testing.T) {
	hello := must(ospf.ParseHello(must(ospf.ParsePacket(helloBroadcast)).Body))
	want := ospf.Hello{Options: ospf.OptionExternal, Interval: time.Second, DeadInterval: 4 * time.Second, Designated: 0x0a000201, Backup: 0x0a000202, Neighbors: []ospf.ID{frr}}
	if diff := cmp.Diff(want, hello); diff != "" {
		t.Error(diff)
	}
	acked := must(ospf.ParseAck(must(ospf.ParsePacket(ackBroadcast)).Body))
	sent := must(ospf.ParseUpdate(must(ospf.ParsePacket(updateBroadcast)).Body))
	if len(acked) != 1 || acked[0] != sent[0].Header {
		t.Errorf("acknowledged %+v, sent %+v", acked, sent)
	}
}

// A change to any byte is caught by the checksum or the digest.
func TestDamageIsCaught(t *testing.T) {
	accepted := func(b []byte) bool {
		p, err := ospf.ParsePacket(b)
		return err == nil && (p.Auth.Type == ospf.AuthCryptographic && p.Verify([]byte("secret")) || p.Auth == ospf.Auth{})
	}
	for _, packet := range [][]byte{updateBroadcast, updateMD5} {
		if !accepted(packet) {
			t.Fatalf("%x is refused", packet)
		}
		for i := range packet {
			damaged := slices.Clone(packet)
			if damaged[i] ^= 0x10; accepted(damaged) || accepted(packet[:i]) {
				t.Errorf("damage at byte %d of %x is accepted", i, packet)
			}
		}
	}
	if must(ospf.ParsePacket(updateMD5)).Verify([]byte("Secret")) {
		t.Error("a wrong key verifies")
	}
}

// The checksums are those that FRR 8.4.4 showed for the same LSAs.
func TestTopologyLSAs(t *testing.T) {
	router := ospf.RouterLSA{Flags: 2, Links: []ospf.Link{
		{Type: ospf.LinkPointToPoint, ID: frr, Data: 0x0a000101, Metric: 10},
		{Type: ospf.LinkStub, ID: 0x0a000100, Data: 0xffffff00, Metric: 10},
	}}
	network := ospf.NetworkLSA{Mask: 0xffffff00, Routers: []ospf.ID{frr, 0x03030303}}
	r := ospf.NewLSA(ospf.Header{Key: ospf.Key{Type: 1, ID: 0x01010101, AdvertisingRouter: 0x01010101}, Options: 2, Sequence: ospf.InitialSequence + 2}, router.Body())
	n := ospf.NewLSA(ospf.Header{Key: ospf.Key{Type: 2, ID: 0x0a000201, AdvertisingRouter: frr}, Options: 2, Sequence: ospf.InitialSequence}, network.Body())
	if r.Checksum != 0x55b0 || n.Checksum != 0x7db3 {
		t.Errorf("checksums %04x and %04x", r.Checksum, n.Checksum)
	}
	if diff := cmp.Diff(router, must(ospf.ParseRouterLSA(r.Body))) + cmp.Diff(network, must(ospf.ParseNetworkLSA(n.Body))); diff != "" {
		t.Error(diff)
	}
	withTOS := unhex("02000001" + "020202020a0001010101000a" + "08000063")
	if diff := cmp.Diff(router.Links[:1], must(ospf.ParseRouterLSA(withTOS)).Links); diff != "" {
		t.Error(diff)
	}
}

// RFC 2328 §13.1, rule by rule.
func TestCompare(t *testing.T) {
	for _, c := range []struct{ newer, older ospf.Header }{
		{ospf.Header{Sequence: 1}, ospf.Header{Sequence: ospf.InitialSequence, Checksum: 9, Age: ospf.MaxAge}},
		{ospf.Header{Checksum: 0x8000}, ospf.Header{Checksum: 1, Age: ospf.MaxAge}},
		{ospf.Header{Age: ospf.MaxAge}, ospf.Header{Age: 1}},
		{ospf.Header{Age: 1}, ospf.Header{Age: 902}},
	} {
		if c.newer.Compare(c.older) <= 0 || c.older.Compare(c.newer) >= 0 {
			t.Errorf("%+v", c)
		}
	}
	if (ospf.Header{Age: 1}).Compare(ospf.Header{Age: 0x8000 | 901}) != 0 {
		t.Error("ages within MaxAgeDiff, one with DoNotAge, differ")
	}
}

// No input panics a decoder, and what decodes encodes to the same values.
func FuzzPacket(f *testing.F) {
	for _, seed := range [][]byte{updateBroadcast, updateMD5, ackBroadcast, helloBroadcast, helloBroadcast[24:], updateBroadcast[28:], updateBroadcast[48:]} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = ospf.ParseHello(b)
		_, _ = ospf.ParseAck(b)
		_, _ = ospf.ParseUpdate(b)
		if p, err := ospf.ParsePacket(b); err == nil {
			p.Verify(nil)
			_, _ = ospf.ParseUpdate(p.Body)
		}
		same := func(want, got any) {
			if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{})); diff != "" {
				t.Error(diff)
			}
		}
		if d, err := ospf.ParseDescription(b); err == nil {
			same(d, must(ospf.ParseDescription(d.Body())))
		}
		if h, err := ospf.ParseHelloV2(b); err == nil {
			same(b, h.Body())
		}
		if headers, err := ospf.ParseAck(b); err == nil {
			same(b, ospf.AckBody(headers...))
		}
		same(ospf.ParseRequest(b), ospf.ParseRequest(ospf.RequestBody(ospf.ParseRequest(b)...)))
		if s, err := ospf.ParseSummaryLSA(b); err == nil {
			same(s, must(ospf.ParseSummaryLSA(s.Body())))
		}
		if e, err := ospf.ParseExternalLSA(b); err == nil {
			same(e, must(ospf.ParseExternalLSA(e.Body())))
		}
		if g, err := ospf.ParseGrace(b); err == nil {
			same(g, must(ospf.ParseGrace(g.Body())))
		}
		if r, err := ospf.ParseRouterLSA(b); err == nil {
			same(r, must(ospf.ParseRouterLSA(r.Body())))
		}
		if n, err := ospf.ParseNetworkLSA(b); err == nil {
			same(n, must(ospf.ParseNetworkLSA(n.Body())))
		}
		if h, err := ospf.ParseHeader(b); err == nil && len(b) < 0xffff {
			l := ospf.NewLSA(h, b[ospf.HeaderLen:])
			same(l, must(ospf.ParseLSA(l.Bytes())))
		}
	})
}
