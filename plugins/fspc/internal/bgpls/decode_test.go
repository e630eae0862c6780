package bgpls

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/wire/pcep"
)

// tlv writes a TLV of RFC 9552, in hexadecimal.
func tlv(typ int, values ...string) string {
	value := strings.Join(values, "")
	return fmt.Sprintf("%04x%04x%s", typ, len(value)/2, value)
}

// route returns an NLRI of IS-IS level 2, with a BGP-LS attribute.
func route(typ int, descriptors string, attributes ...string) Route {
	value := strings.Join(attributes, "")
	nlri, _ := hex.DecodeString(tlv(typ, "02", "0000000000000000", descriptors))
	attribute, _ := hex.DecodeString(fmt.Sprintf("801d%02x%s", len(value)/2, value))
	return Route{nlri, [][]byte{attribute}}
}

func router(typ, n int) string {
	return tlv(typ, tlv(512, "0000fde9"), tlv(515, fmt.Sprintf("%012x", n)))
}

func node(n int) Route { return route(1, router(256, n), tlv(1028, fmt.Sprintf("0a0000%02x", n))) }

func link(from, to int) Route {
	return route(2, router(256, from)+router(257, to)+tlv(259, fmt.Sprintf("ac10%02x%02x", from+to, from))+tlv(260, fmt.Sprintf("ac10%02x%02x", from+to, to)),
		tlv(1095, "00000a"), tlv(1092, "00000014"), tlv(1088, "00000004"), tlv(1096, "00000007"), tlv(1099, "30000000", fmt.Sprintf("%06x", 1000+from)))
}

// Only router 2 announces the link to router 3, and one route is cut short.
var routes = []Route{node(1), node(2), node(3), link(1, 2), link(2, 1), link(2, 3), {NLRI: link(3, 2).NLRI[:30]}}

func TestTED(t *testing.T) {
	db, notes := TED(pcep.AS(65001), slices.Clone(routes))
	var got []string
	for _, l := range db.Links {
		got = append(got, fmt.Sprint(l.From, l.To, l.Remote, l.IGP, l.TE, l.Groups, l.SID))
	}
	if want := []string{"10.0.0.1 10.0.0.2 172.16.3.2 10 20 4 1001", "10.0.0.2 10.0.0.1 172.16.3.1 10 20 4 1002"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if len(notes) != 1 || !strings.HasPrefix(notes[0], "ignored a BGP-LS route") {
		t.Errorf("the notes are %q", notes)
	}
	if db, _ := TED(pcep.AS(65002), slices.Clone(routes)); len(db.Nodes) > 0 {
		t.Errorf("another AS has %v", db.Nodes)
	}
}

// No route gives a link that lacks an end.
func FuzzRoute(f *testing.F) {
	for _, r := range []Route{node(4), link(3, 2), route(3, router(256, 1)+tlv(265, "200a000001"), tlv(1158, "4000000000000001"))} {
		f.Add(r.NLRI, r.Attributes[0])
	}
	f.Fuzz(func(t *testing.T, nlri, attribute []byte) {
		db, _ := TED(pcep.AS(65001), append(slices.Clone(routes), Route{nlri, [][]byte{attribute}}))
		for _, l := range db.Links {
			if !l.From.IsValid() || !l.To.IsValid() {
				t.Errorf("%+v", l)
			}
		}
	})
}
