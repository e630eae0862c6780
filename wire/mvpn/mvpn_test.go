package mvpn_test

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/wire/mvpn"
)

var ip = netip.MustParseAddr

func unhex(s string) string {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return string(b)
}

const (
	source6 = "20010db8000000000000000000000001"
	group6  = "ff3e0000000000000000000080000001"
	rdHex   = "0001 c0000201 0007"
)

var (
	rd      = mvpn.RD([]byte(unhex(rdHex)))
	s, g    = ip("10.0.0.1"), ip("232.1.2.3")
	cRoutes = map[string]mvpn.CRoute{
		"01 0a 20 0a000001 20 ef010203":       {Type: mvpn.SharedJoin, Source: s, Group: ip("239.1.2.3")},
		"02 0a 20 0a000001 20 e8010203":       {Type: mvpn.SourceJoin, Source: s, Group: g},
		"04 22 80" + source6 + " 80" + group6: {Type: mvpn.SourcePrune, Source: ip("2001:db8::1"), Group: ip("ff3e::8000:1")},
	}
	routes = map[string]mvpn.Route{
		"01 0c" + rdHex + "c0000201":                                      {Type: mvpn.IntraASIPMSI, RD: rd, Originator: ip("192.0.2.1")},
		"01 18" + rdHex + source6:                                         {Type: mvpn.IntraASIPMSI, RD: rd, Originator: ip("2001:db8::1")},
		"03 12" + rdHex + "00 20 e8010203 c0000201":                       {Type: mvpn.SPMSI, RD: rd, Group: g, Originator: ip("192.0.2.1")},
		"03 12" + rdHex + "20 0a000001 00 c0000201":                       {Type: mvpn.SPMSI, RD: rd, Source: s, Originator: ip("192.0.2.1")},
		"03 0e" + rdHex + "00 00 c0000201":                                {Type: mvpn.SPMSI, RD: rd, Originator: ip("192.0.2.1")},
		"04 14 03 0e" + rdHex + "00 00 c0000201 c0000202":                 {Type: mvpn.Leaf, RD: rd, Originator: ip("192.0.2.1"), Leaf: ip("192.0.2.2")},
		"04 1c 03 16" + rdHex + "200a000001 20e8010203 c0000201 c0000202": {Type: mvpn.Leaf, RD: rd, Source: s, Group: g, Originator: ip("192.0.2.1"), Leaf: ip("192.0.2.2")},
		"05 12" + rdHex + "200a000001 20e8010203":                         {Type: mvpn.SourceActive, RD: rd, Source: s, Group: g},
		"06 16" + rdHex + "0000fde8 200a000001 20e8010203":                {Type: mvpn.SharedTreeJoin, RD: rd, SourceAS: 65000, Source: s, Group: g},
		"07 16" + rdHex + "fa56ea00 200a000001 20e8010203":                {Type: mvpn.SourceTreeJoin, RD: rd, SourceAS: 4200000000, Source: s, Group: g},
	}
)

func TestFixturesInBothDirections(t *testing.T) {
	for text, want := range cRoutes {
		n := mvpn.NLRI(unhex(text))
		if got, err := mvpn.ParseCRoute(mvpn.AFIOf(want.Group), n); err != nil || got != want || want.NLRI() != n {
			t.Errorf("%s: decoded as %v, %v; encoded as %x", want, got, err, want.NLRI())
		}
	}
	for text, want := range routes {
		n := mvpn.NLRI(unhex(text))
		if got, err := mvpn.ParseRoute(mvpn.IPv4, n); err != nil || got != want || want.NLRI() != n {
			t.Errorf("%s: decoded as %v, %v; encoded as %x", want, got, err, want.NLRI())
		}
	}
}

func TestBadCRoutes(t *testing.T) {
	for text, want := range map[string]error{
		"":                                    mvpn.ErrMalformed,
		"02 0b 20 0a000001 20 e8010203":       mvpn.ErrMalformed, // wrong length
		"02 0b 20 0a000001 20 e8010203 00":    mvpn.ErrMalformed, // trailing byte
		"02 0a 18 0a000001 20 e8010203":       mvpn.ErrMalformed, // a /24 source
		"02 06 00 20 e8010203":                mvpn.ErrMalformed, // wildcard
		"02 0a 20 0a000001 20 0a010203":       mvpn.ErrMalformed, // unicast group
		"02 0a 20 e0000001 20 e8010203":       mvpn.ErrMalformed, // multicast source
		"02 0a 20 00000000 20 e8010203":       mvpn.ErrMalformed,
		"02 22 80" + source6 + " 80" + group6: mvpn.ErrMalformed, // IPv6 under AFI 1
		"03 0a 20 0a000001 20 e8010203":       mvpn.ErrUnsupported,
	} {
		if _, err := mvpn.ParseCRoute(mvpn.IPv4, mvpn.NLRI(unhex(text))); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", text, err, want)
		}
	}
}

// What another RFC defines, or RFC 6514 leaves open, is unsupported and not malformed.
func TestBadAndUnusedRoutes(t *testing.T) {
	for name, c := range map[string]struct {
		text string
		want error
	}{
		"inter-AS I-PMSI":              {"02 0c" + rdHex + "0000fde8", mvpn.ErrUnsupported},
		"all BIDIR groups":             {"03 0f" + rdHex + "00 08 00 c0000201", mvpn.ErrUnsupported},
		"a leaf of that":               {"04 15 03 0f" + rdHex + "00 08 00 c0000201 c0000202", mvpn.ErrUnsupported},
		"a leaf of an inter-AS I-PMSI": {"04 12 02 0c" + rdHex + "0000fde8 c0000202", mvpn.ErrUnsupported},
		"a leaf of the global table":   {"04 1a ffffffffffffffff 200a000001 20e8010203 c0000201 c0000202", mvpn.ErrUnsupported},
		"Source Active with no source": {"05 0e" + rdHex + "00 20e8010203", mvpn.ErrUnsupported},
		"a join of an mLDP tree":       {"07 19" + rdHex + "0000fde8 200a000001 38 01000400000001", mvpn.ErrUnsupported},
		"a type of RFC 7441":           {"47 01 00", mvpn.ErrUnsupported},
		"originator of 5 bytes":        {"01 0d" + rdHex + "c000020100", mvpn.ErrMalformed},
		"leaf's originator of 3 bytes": {"04 13 03 0e" + rdHex + "00 00 c0000201 c00002", mvpn.ErrMalformed},
		"route key that overruns":      {"04 04 03 0e 0000", mvpn.ErrMalformed},
		"group that overruns":          {"05 0f" + rdHex + "200a000001 38 01", mvpn.ErrMalformed},
		"IPv6 addresses under AFI 1":   {"05 2a" + rdHex + "80" + source6 + "80" + group6, mvpn.ErrMalformed},
	} {
		if _, err := mvpn.ParseRoute(mvpn.IPv4, mvpn.NLRI(unhex(c.text))); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestCommunities(t *testing.T) {
	target := func(s string) mvpn.Community {
		c, err := mvpn.ParseTarget(s)
		if err != nil {
			t.Error(err)
		}
		return c
	}
	for _, c := range []struct {
		got        mvpn.Community
		wire, text string
	}{
		{target("65000:100000"), "0002 fde8 000186a0", "target:65000:100000"},
		{target("4200000000:7"), "0202 fa56ea00 0007", "target:4200000000:7"},
		{target("192.0.2.1:7"), "0102 c0000201 0007", "target:192.0.2.1:7"},
		{mvpn.AddressTarget(ip("2001:db8::1"), 0), "0002" + source6 + "0000", "target:[2001:db8::1]:0"},
		{mvpn.RouteImport(ip("192.0.2.1"), 7), "010b c0000201 0007", "route-import:192.0.2.1:7"},
		{mvpn.SourceAS(65000), "0009 fde8 00000000", "source-as:65000"},
		{mvpn.SourceAS(4200000000), "0209 fa56ea00 0000", "source-as:4200000000"},
	} {
		if string(c.got) != unhex(c.wire) || c.got.String() != c.text {
			t.Errorf("got %x, %s; want %s, %s", string(c.got), c.got, c.wire, c.text)
		}
	}
	for _, bad := range []string{"", "1", "a:1", "1:", "1:2:3", "70000:70000", "192.0.2.1:70000", "1:4294967296", "::1:1"} {
		if _, err := mvpn.ParseRD(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

// A route distinguisher that parses has a text that parses to the same.
func FuzzText(f *testing.F) {
	for _, text := range []string{"65000:1", "192.0.2.1:7", "4200000000:9"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = mvpn.ParseTarget(text)
		if rd, err := mvpn.ParseRD(text); err == nil {
			if again, err := mvpn.ParseRD(rd.String()); err != nil || again != rd {
				t.Errorf("%q is %s, which is %s: %v", text, rd, again, err)
			}
		}
	})
}

// Whatever decodes encodes to the same bytes, so a route has one key.
func FuzzNLRI(f *testing.F) {
	for text := range cRoutes {
		f.Add([]byte(unhex(text)))
	}
	for text := range routes {
		f.Add([]byte(unhex(text)))
	}
	f.Fuzz(func(t *testing.T, field []byte) {
		all, _ := mvpn.Split(field)
		for _, n := range append(all, mvpn.NLRI(field)) {
			for _, afi := range []mvpn.AFI{mvpn.IPv4, mvpn.IPv6} {
				if r, err := mvpn.ParseCRoute(afi, n); err == nil && r.NLRI() != n {
					t.Errorf("%x came back as %x", n, r.NLRI())
				}
				if r, err := mvpn.ParseRoute(afi, n); err == nil && r.NLRI() != n {
					t.Errorf("%x came back as %x", n, r.NLRI())
				}
			}
		}
		if mvpn.Community(field).String() == "" && len(field) > 0 {
			t.Errorf("community %x has no text", field)
		}
	})
}
