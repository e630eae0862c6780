package linux

import (
	"bytes"
	"net/netip"
	"reflect"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/wire/bfd"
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
			if d, done, _ := r.add(f); done {
				whole = append(whole, d)
			}
		}
		return whole
	}
	packets := want.packets(protocolOSPF)
	if got := join(packets...); len(packets) != 3 || !reflect.DeepEqual(got, []Datagram{want}) {
		t.Errorf("%d fragments gave %v", len(packets), got)
	}
	if got := append(join(packets[0], packets[2]), join(packets[1:]...)...); len(got) > 0 {
		t.Errorf("with a fragment lost: %v", got)
	}
}

// Two senders' fragments may be mixed, and a datagram for a link is cut to its MTU.
func TestFragmentsOfTwoSenders(t *testing.T) {
	var parts [2][][]byte
	for at, source := range []string{"10.0.0.1", "10.0.0.2"} {
		d := Datagram{Source: netip.MustParseAddr(source), Destination: netip.MustParseAddr("224.0.0.5"), Payload: bytes.Repeat([]byte(source), 200)}
		parts[at] = d.Within(1001).packets(protocolOSPF)
	}
	var r reassembly
	for at, packet := range [][]byte{parts[0][0], parts[1][0], parts[0][1], parts[1][1]} {
		f, _ := parseIPv4(packet)
		d, whole, lost := r.add(f)
		if len(packet) > 1001 || lost || whole != (at >= 2) || whole && !bytes.Equal(d.Payload, bytes.Repeat([]byte(f.Source.String()), 200)) {
			t.Errorf("fragment %d of %d bytes: whole %t, lost %t", at, len(packet), whole, lost)
		}
	}
}

// A BFD packet of either family is read as it was sent, but not with a TTL that a router has lowered (RFC 5881 §5).
func TestBFDPackets(t *testing.T) {
	for _, ends := range [][2]string{{"10.0.0.1", "10.0.0.2"}, {"fe80::1", "fe80::2"}} {
		want := BFDPacket{
			Control: bfd.Control{State: bfd.Down, DetectMult: 3, MyDiscriminator: 7},
			Source:  netip.MustParseAddr(ends[0]), Destination: netip.MustParseAddr(ends[1]), SourcePort: 49152,
		}
		d := want.datagram()
		if got, ok := parseBFD(loggedPacket{packet: d.packets(unix.IPPROTO_UDP)[0]}); !ok || got != want {
			t.Errorf("%+v", got)
		}
		d.TTL--
		if _, ok := parseBFD(loggedPacket{packet: d.packets(unix.IPPROTO_UDP)[0]}); ok {
			t.Errorf("a packet from beyond the link was taken")
		}
	}
}

func FuzzLoggedPackets(f *testing.F) {
	for _, address := range []string{"10.0.0.1", "fe80::1"} {
		a := netip.MustParseAddr(address)
		f.Add(BFDPacket{Control: bfd.Control{DetectMult: 3, MyDiscriminator: 7}, Source: a, Destination: a}.datagram().packets(unix.IPPROTO_UDP)[0])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if d, ok := parseIP(b); ok && len(d.Payload) > len(b) {
			t.Errorf("%d bytes gave a payload of %d", len(b), len(d.Payload))
		}
		parseBFD(loggedPacket{packet: b})
	})
}
