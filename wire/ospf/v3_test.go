package ospf_test

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"testing"
	"time"

	"github.com/pillion-net/pillion/wire/ospf"
)

// These Hellos are FRR's: one of 10.3 with a checksum, and one of 10.7 with an HMAC-SHA-256 trailer.
var hellosV3 = map[string]string{
	"fe80::5c0e:ccff:fe9c:ef17": "030100280aff000300000000bae800000000000301000013000100040aff00020aff00030aff0002",
	"fe80::a4f9:34ff:fea6:313d": "030100280aff000300000000000000000000000301000413000100040aff00020aff00030aff0002" +
		"0001003000000007000000000000002d2bcde1f1a883ad499ad7cc5f9bd131d63d2087d671e30532d2aa01f9fd4b2753",
}

func TestOSPFv3PacketsInBothDirections(t *testing.T) {
	secrets := ospf.TrailerSecrets([]byte("a-lab-secret"))
	for address, text := range hellosV3 {
		source, to := netip.MustParseAddr(address), ospf.V3.AllSPFRouters()
		b, _ := hex.DecodeString(text)
		p, err := ospf.V3.ParsePacket(b, source, to)
		if err != nil {
			t.Fatal(err)
		}
		if h, err := ospf.V3.ParseHello(p.Body); err != nil || h.DeadInterval != 4*time.Second || len(h.Neighbors) != 1 || h.Neighbors[0].String() != "10.255.0.2" {
			t.Errorf("%+v, %v", h, err)
		}
		if again, err := p.Marshal(secrets[0]); err != nil || !bytes.Equal(again, b) {
			t.Errorf("%x, %v", again, err)
		}
		// Both the checksum and the digest cover the source address.
		forged, err := ospf.V3.ParsePacket(b, source.Next(), to)
		if p.Auth.Type != ospf.AuthCryptographic {
			if err == nil {
				t.Error("a wrong checksum passes")
			}
		} else if p.KeyID() != 7 || p.Sequence() != 0x2d || !p.Verify(secrets[0]) || p.Verify(secrets[1]) || forged.Verify(secrets[0]) {
			t.Errorf("the trailer is misread: %+v", p.Trailer)
		}
	}
}

func FuzzOSPFv3(f *testing.F) {
	for _, text := range hellosV3 {
		b, _ := hex.DecodeString(text)
		f.Add(b)
	}
	source := netip.MustParseAddr("fe80::a4f9:34ff:fea6:313d")
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = ospf.V3.ParseHello(b)
		_, _ = ospf.V3.ParseDescription(b)
		_, _ = ospf.ParseRouterLSAV3(b)
		ospf.V3.Described(b)
		if all := ospf.FilterRequest(b, func(ospf.Key) bool { return true }); !bytes.HasPrefix(b, all) {
			t.Errorf("a request became %x", all)
		}
		if p, err := ospf.V3.ParsePacket(b, source, ospf.V3.AllSPFRouters()); err == nil {
			p.Verify([]byte("key"))
			_, _ = p.Marshal([]byte("key"))
		}
	})
}
