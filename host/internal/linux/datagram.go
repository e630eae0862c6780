package linux

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

const (
	protocolOSPF               = 89
	ipHeaderLen, ipv6HeaderLen = 20, 40
	internetworkControl        = 0xc0

	moreFragments, fragmentOffset = 0x2000, 0x1fff
)

// A Datagram is an IP packet of either family.
type Datagram struct {
	Index               int // of the interface
	Source, Destination netip.Addr
	TTL                 uint8
	Outgoing            bool
	Payload             []byte

	// id is IP's, or 0 for the kernel to choose.
	id uint16
	// fragmentLen is the payload of each fragment, in a datagram that was reassembled.
	fragmentLen int
}

// A fragment is a datagram, or a part of one.
type fragment struct {
	Datagram
	offset int
	more   bool
}

func (f fragment) whole() bool { return f.offset == 0 && !f.more }

// parseIP takes no IPv6 extension header, and so no fragment of IPv6.
func parseIP(b []byte) (fragment, bool) {
	if len(b) == 0 || b[0]>>4 != 6 {
		return parseIPv4(b)
	}
	if len(b) < ipv6HeaderLen || b[6] != protocolOSPF && b[6] != unix.IPPROTO_UDP || ipv6HeaderLen+int(binary.BigEndian.Uint16(b[4:])) > len(b) {
		return fragment{}, false
	}
	return fragment{Datagram: Datagram{
		Source: netip.AddrFrom16([16]byte(b[8:])), Destination: netip.AddrFrom16([16]byte(b[24:])),
		TTL: b[7], Payload: b[ipv6HeaderLen:][:binary.BigEndian.Uint16(b[4:])],
	}}, true
}

func parseIPv4(b []byte) (fragment, bool) {
	if len(b) < ipHeaderLen {
		return fragment{}, false
	}
	start, end := 4*int(b[0]&0xf), int(binary.BigEndian.Uint16(b[2:]))
	if start < ipHeaderLen || start > end || end > len(b) {
		return fragment{}, false
	}
	place := binary.BigEndian.Uint16(b[6:])
	return fragment{
		Datagram: Datagram{
			Source: netip.AddrFrom4([4]byte(b[12:])), Destination: netip.AddrFrom4([4]byte(b[16:])),
			TTL: b[8], Payload: b[start:end], id: binary.BigEndian.Uint16(b[4:]),
		},
		offset: 8 * int(place&fragmentOffset), more: place&moreFragments != 0,
	}, true
}

// packets encodes d, in fragments if it came in some. The kernel fills in IPv4's checksum.
func (d Datagram) packets(protocol byte) (packets [][]byte) {
	if d.Destination.Is6() {
		b := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(nil, 6<<28|internetworkControl<<20), uint16(len(d.Payload)))
		return [][]byte{slices.Concat(append(b, protocol, d.TTL), d.Source.AsSlice(), d.Destination.AsSlice(), d.Payload)}
	}
	size := cmp.Or(d.fragmentLen, len(d.Payload))
	for offset := 0; offset < len(d.Payload); offset += size {
		end, place := min(offset+size, len(d.Payload)), uint16(offset/8)
		if end < len(d.Payload) {
			place |= moreFragments
		}
		b := binary.BigEndian.AppendUint16([]byte{0x45, internetworkControl}, uint16(ipHeaderLen+end-offset))
		b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, d.id), place)
		b = append(append(append(b, d.TTL, protocol, 0, 0), d.Source.AsSlice()...), d.Destination.AsSlice()...)
		packets = append(packets, append(b, d.Payload[offset:end]...))
	}
	return packets
}

// Within returns an IPv4 datagram that is sent in fragments if it exceeds an MTU.
func (d Datagram) Within(mtu int) Datagram {
	if room := mtu - ipHeaderLen; len(d.Payload) > room && room >= 8 {
		d.id, d.fragmentLen = uint16(1+rand.IntN(math.MaxUint16)), room&^7 //nolint:gosec // It need only differ from the last.
	}
	return d
}

// maxPartial bounds the datagrams that a reassembly holds parts of.
const maxPartial = 64

// A reassembly joins fragments that come in order, of one datagram at a time from
// each sender on each link. OSPF has some for an LSA that exceeds the MTU.
type reassembly struct{ partial map[fragmentSender]Datagram }

type fragmentSender struct {
	index  int
	source netip.Addr
}

// add returns the datagram that f completes. lost reports a fragment that is of no use.
func (r *reassembly) add(f fragment) (_ Datagram, whole, lost bool) {
	if f.whole() {
		return f.Datagram, true, false
	}
	from := fragmentSender{f.Index, f.Source}
	d, begun := r.partial[from]
	delete(r.partial, from)
	switch {
	case f.offset == 0:
		d, lost = f.Datagram, begun
		d.Payload, d.fragmentLen = bytes.Clone(f.Payload), len(f.Payload)
	case begun && f.id == d.id && f.offset == len(d.Payload):
		d.Payload = append(d.Payload, f.Payload...)
	default:
		return Datagram{}, false, true
	}
	if !f.more {
		return d, true, false
	}
	if r.partial == nil || len(r.partial) >= maxPartial {
		r.partial, lost = map[fragmentSender]Datagram{}, len(r.partial) > 0
	}
	r.partial[from] = d
	return Datagram{}, false, lost
}
