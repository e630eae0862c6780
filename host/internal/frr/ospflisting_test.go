package frr

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/wire/ospf"
)

const listing = `VRF Name: default

       OSPF Router with ID (10.255.0.2)

                Router Link States (Area 0.0.0.1 [NSSA])

Link ID         ADV Router      Age  Seq#       CkSum  Link count
10.255.0.1     10.255.0.1        12 0x80000004 0x0b1c 3

                Link-Local Opaque-LSA (Area 0.0.0.0)

Opaque-Type/Id  ADV Router      Age  Seq#       CkSum
3.0.0.0        10.255.0.1         1 0x80000001 0x1234

                AS External Link States

Link ID         ADV Router      Age  Seq#       CkSum  Route
192.168.100.100192.168.200.200 3600 0x80000001 0xabcd E2 192.168.100.100/32 [0x0]
`

// parseListing gives the parser a line at a time.
func parseListing(text []byte, vrf string, each func(ScopedLSA)) error {
	p := listingParser{lsa: ScopedLSA{VRF: vrf}, each: each}
	for line := range bytes.Lines(text) {
		p.parse(line)
	}
	return p.err
}

func TestListing(t *testing.T) {
	var got []string
	err := parseListing([]byte(listing), "default", func(l ScopedLSA) {
		got = append(got, fmt.Sprintf("%s %s %d %s %x", l.Area, l.Key, l.Age, l.Sequence, l.Checksum))
	})
	want := []string{
		"0.0.0.1 type-1 LSA 10.255.0.1 from 10.255.0.1 12 0x80000004 b1c",
		"0.0.0.0 type-5 LSA 192.168.100.100 from 192.168.200.200 3600 0x80000001 abcd",
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("%q: %v", got, err)
	}
	if err := parseListing([]byte(strings.Replace(listing, "0x0b1c", "none", 1)), "default", func(ScopedLSA) {}); err == nil {
		t.Error("a line that is not understood was passed over")
	}
}

// shown returns an external LSA as ospfd shows it.
func shown(l ospf.LSA) string {
	return fmt.Sprintf(`                AS External Link States 

  LS age: 7
  Options: 0x82 : *|-|-|-|-|-|E|-
  LS Flags: 0x6  
  LS Type: AS-external-LSA
  Link State ID: 0.0.0.9 (External Network Number)
  Advertising Router: 0.0.0.3
  LS Seq Number: 80000001
  Checksum: 0x%04x
  Length: 36

  Network Mask: /24
        Metric Type: 2 (Larger than any link state path)
        TOS: 0
        Metric: 20
        Forward Address: 0.0.0.5
        External Route Tag: 4000000000
`, l.Checksum)
}

// An LSA is rebuilt exactly, or not at all.
func TestRouteLSAs(t *testing.T) {
	h := ospf.Header{Key: ospf.Key{Type: ospf.TypeExternal, ID: 9, AdvertisingRouter: 3}, Age: 7, Options: 0x82, Sequence: ospf.InitialSequence}
	body := ospf.ExternalLSA{Mask: 0xffffff00, Metric: 20, Type2: true, Forwarding: 5, Tag: 4000000000}.Body()
	want, withTOS := ospf.NewLSA(h, body), ospf.NewLSA(h, append(slices.Clone(body), body[4:]...))
	if got := parseRouteLSAs([]byte(shown(withTOS)+shown(want)), "default"); len(got) != 1 || !slices.Equal(got[0].Bytes(), want.Bytes()) {
		t.Errorf("%+v, want %+v", got, want)
	}
}

func FuzzListing(f *testing.F) {
	f.Add([]byte(listing + shown(ospf.LSA{})))
	f.Fuzz(func(t *testing.T, text []byte) {
		_ = parseListing(text, "default", func(ScopedLSA) {})
		for _, l := range parseRouteLSAs(text, "default") {
			if _, err := ospf.ParseLSA(l.Bytes()); err != nil {
				t.Error(err)
			}
		}
	})
}
