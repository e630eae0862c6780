package pim_test

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"github.com/pillion-net/pillion/wire/pim"
)

var (
	ip        = netip.MustParseAddr
	from4     = ip("10.0.0.2")
	from6     = ip("fe80::2")
	addresses = cmpopts.EquateComparable(netip.Addr{})
)

// sealed turns hex into a message from from4, with its checksum.
func sealed(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return seal(b)
}

func seal(b []byte) []byte {
	if len(b) >= 4 {
		b[2], b[3] = 0, 0
		sum := pim.Checksum(b)
		b[2], b[3] = byte(sum>>8), byte(sum)
	}
	return b
}

const joinPruneHex = "2300 0000 0100 0a000001 0001 00d2 0100 0020 ef010101 0002 0001" +
	"0100 0720 0a030001 0100 0420 0a010002 0100 0520 0a010003"

var fixtures = map[string]pim.Message{
	"2000 0000 0001 0002 0069 0013 0004 00000001 0014 0004 deadbeef 0018 0006 0100 0a000009": &pim.Hello{
		Holdtime: 105 * time.Second, DRPriority: 1, GenerationID: 0xdeadbeef, Addresses: []netip.Addr{ip("10.0.0.9")},
	},
	joinPruneHex: &pim.JoinPrune{Upstream: ip("10.0.0.1"), Holdtime: 210 * time.Second, Groups: []pim.Group{{
		Address: ip("239.1.1.1"),
		Joins:   []pim.Entry{{pim.SharedTree, ip("10.3.0.1")}, {pim.SourceTree, ip("10.1.0.2")}},
		Prunes:  []pim.Entry{{pim.SourceOnShared, ip("10.1.0.3")}},
	}}},
}

func TestFixturesInBothDirections(t *testing.T) {
	for text, want := range fixtures {
		got, err := pim.Parse(sealed(text), from4)
		if diff := cmp.Diff(want, got, addresses); err != nil || diff != "" {
			t.Errorf("%v\n%s", err, diff)
		}
		if b := pim.Marshal(want, from4); !slices.Equal(b, sealed(text)) {
			t.Errorf("got %x, want %x", b, sealed(text))
		}
	}
}

// The example of RFC 1071 §3.
func TestChecksum(t *testing.T) {
	if got := pim.Checksum([]byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}); got != ^uint16(0xddf2) {
		t.Errorf("got %#x", got)
	}
}

func TestIPv6ChecksumCoversTheSource(t *testing.T) {
	b := pim.Marshal(&pim.Hello{}, from6)
	if _, err := pim.Parse(b, from6); err != nil {
		t.Error(err)
	}
	if _, err := pim.Parse(b, from6.Next()); !errors.Is(err, pim.ErrMalformed) {
		t.Errorf("from another source: %v", err)
	}
}

func TestBadMessages(t *testing.T) {
	whole := sealed(joinPruneHex)
	for n := range whole {
		if _, err := pim.Parse(seal(slices.Clone(whole[:n])), from4); !errors.Is(err, pim.ErrMalformed) {
			t.Errorf("cut to %d bytes: %v", n, err)
		}
	}
	for text, want := range map[string]error{
		"1000 0000":                  pim.ErrMalformed, // PIMv1
		"2000 0000 0001 0003 006900": pim.ErrMalformed, // a long holdtime
		"2000 0000 0018 0002 0100":   pim.ErrMalformed, // half an address
		"2000 0000 ffff 0003 010203": nil,              // an unknown option
		"2500 0000":                  pim.ErrOtherType,
		"2300 0000 0100 0a000001 0001 00d2 0100 0020 0a010101 0000 0000": pim.ErrMalformed, // a unicast group
	} {
		if _, err := pim.Parse(sealed(text), from4); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", text, err, want)
		}
	}
}

// Packing keeps within the size, loses no join and no (S,G) prune, and never
// parts a Join(*,G) from the (S,G,rpt) prunes that it keeps.
func TestPack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		from, group, source := from4, ip("239.0.0.1"), ip("10.0.0.1")
		if rapid.Bool().Draw(t, "ipv6") {
			from, group, source = from6, ip("ff0e::1"), ip("2001:db8::1")
		}
		size := rapid.IntRange(536, 9000).Draw(t, "size")
		entries := func(tree pim.Tree, most int) (list []pim.Entry) {
			for range rapid.IntRange(0, most).Draw(t, "entries") {
				source = source.Next()
				list = append(list, pim.Entry{Tree: tree, Address: source})
			}
			return list
		}
		most := rapid.SampledFrom([]int{1, 300}).Draw(t, "most")
		var groups []pim.Group
		want, got := map[pim.Entry]bool{}, map[pim.Entry]bool{}
		for range rapid.IntRange(0, 600/most).Draw(t, "groups") {
			group = group.Next()
			g := pim.Group{Address: group, Joins: entries(pim.SourceTree, most), Prunes: entries(pim.SourceTree, most)}
			shared := entries(pim.SharedTree, 1)
			for _, e := range slices.Concat(g.Joins, g.Prunes, shared) {
				want[e] = true
			}
			if len(shared) > 0 {
				rpt := entries(pim.SourceOnShared, most)
				g.Joins, g.Prunes = append(g.Joins, shared...), append(g.Prunes, rpt...)
				for _, e := range rpt[:min(len(rpt), 20)] { // So many always fit.
					want[e] = true
				}
			}
			groups = append(groups, g)
		}

		for _, m := range pim.Pack(from, time.Minute, groups, size) {
			b := pim.Marshal(m, from)
			parsed, err := pim.Parse(b, from)
			if err != nil || len(b) > size {
				t.Fatalf("%d bytes: %v", len(b), err)
			}
			for _, g := range parsed.(*pim.JoinPrune).Groups {
				joinsShared := slices.ContainsFunc(g.Joins, func(e pim.Entry) bool { return e.Tree == pim.SharedTree })
				for _, e := range slices.Concat(g.Joins, g.Prunes) {
					if got[e] = true; e.Tree == pim.SourceOnShared && !joinsShared {
						t.Fatalf("%v is apart from its join", e)
					}
				}
			}
		}
		for e := range want {
			if !got[e] {
				t.Fatalf("%v is lost", e)
			}
		}
	})
}

// Whatever parses means the same once it is encoded and parsed again.
func FuzzParse(f *testing.F) {
	for text := range fixtures {
		f.Add(sealed(text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = pim.Parse(b, from6)
		m, err := pim.Parse(seal(slices.Clone(b)), from4)
		if err != nil || len(b) > 9000 {
			return
		}
		again, err := pim.Parse(pim.Marshal(m, from4), from4)
		if diff := cmp.Diff(m, again, addresses); err != nil || diff != "" {
			t.Errorf("%v\n%s", err, diff)
		}
	})
}
