package linux

import (
	"bytes"
	"net/netip"
	"reflect"
	"testing"
)

// A datagram leaves in the fragments that it came in, and one with a gap not at all.
func TestFragments(t *testing.T) {
	want := Datagram{
		Source: netip.MustParseAddr("10.0.0.1"), Destination: netip.MustParseAddr("224.0.0.5"), TTL: 1,
		Payload: bytes.Repeat([]byte("1234567"), 500), id: 9, fragmentLen: 1480,
	}
	join := func(packets ...[]byte) (whole []Datagram) {
		var r reassembly
		for _, packet := range packets {
			f, ok := parseIPv4(packet)
			if !ok || len(packet) > 1500 {
				t.Fatalf("%x", packet)
			}
			if d, done := r.add(f); done {
				whole = append(whole, d)
			}
		}
		return whole
	}
	packets := want.packets()
	if got := join(packets...); len(packets) != 3 || !reflect.DeepEqual(got, []Datagram{want}) {
		t.Errorf("%d fragments gave %v", len(packets), got)
	}
	if got := append(join(packets[0], packets[2]), join(packets[1:]...)...); len(got) > 0 {
		t.Errorf("with a fragment lost: %v", got)
	}
}
