package ospf

import (
	"net/netip"
	"time"
)

// A PacketType is the kind of an OSPF packet.
type PacketType uint8

// The packet types of RFC 2328 §A.3.1.
const (
	PacketHello       PacketType = 1
	PacketDescription PacketType = 2
	PacketRequest     PacketType = 3
	PacketUpdate      PacketType = 4
	PacketAck         PacketType = 5
)

const (
	version         = 2
	packetHeaderLen = 24
	descriptionLen  = 8
)

// A Packet is an OSPF packet whose body is not yet decoded.
type Packet struct {
	Type     PacketType
	RouterID ID
	Area     ID
	Auth     Auth
	Body     []byte

	Version Version
	// The rest bears only on OSPFv3, whose checksum and digest cover the addresses.
	// A packet with a Trailer has the Auth.Type AuthCryptographic.
	Source, Destination netip.Addr
	Instance            uint8
	Trailer             Trailer

	// signed and digest are as received, for Verify.
	signed, digest []byte
}

// ParsePacket decodes an IP payload. It verifies the checksum where the
// packet has one; Verify checks a digest.
func ParsePacket(b []byte) (Packet, error) {
	if len(b) < packetHeaderLen || b[0] != version {
		return Packet{}, malformed("not an OSPFv2 packet")
	}
	n := int(be.Uint16(b[2:]))
	if n < packetHeaderLen || n > len(b) {
		return Packet{}, malformed("a packet claims %d bytes of %d", n, len(b))
	}
	p := Packet{
		Type: PacketType(b[1]), RouterID: ID(be.Uint32(b[4:])), Area: ID(be.Uint32(b[8:])),
		Auth: Auth{Type: AuthType(be.Uint16(b[14:])), Data: [8]byte(b[16:24])},
		Body: b[packetHeaderLen:n:n], signed: b[:n],
	}
	if p.Auth.Type != AuthCryptographic {
		if packetChecksum(b[:n]) != 0 {
			return Packet{}, malformed("a packet has a wrong checksum")
		}
		return p, nil
	}
	end := n + p.Auth.digestLen()
	if end > len(b) {
		return Packet{}, malformed("a packet ends within its digest")
	}
	p.digest = b[n:end]
	return p, nil
}

// Marshal encodes the packet. Only cryptographic authentication uses secret.
func (p Packet) Marshal(secret []byte) ([]byte, error) {
	if p.Version == V3 {
		return p.marshalV3(secret)
	}
	n := packetHeaderLen + len(p.Body)
	if n > 0xffff {
		return nil, malformed("a packet of %d bytes is too long", n)
	}
	b := be.AppendUint16([]byte{version, byte(p.Type)}, uint16(n))
	b = be.AppendUint32(be.AppendUint32(b, uint32(p.RouterID)), uint32(p.Area))
	b = be.AppendUint16(append(b, 0, 0), uint16(p.Auth.Type))
	b = append(append(b, p.Auth.Data[:]...), p.Body...)
	if p.Auth.Type != AuthCryptographic {
		be.PutUint16(b[12:], packetChecksum(b))
		return b, nil
	}
	sum, err := digest(b, secret, p.Auth.digestLen())
	return append(b, sum...), err
}

// packetChecksum is the IP checksum of all but the authentication field (RFC
// 2328 §D.4.1).
func packetChecksum(b []byte) uint16 { return ipChecksum(b[:16], b[packetHeaderLen:]) }

// ipChecksum is that of RFC 1071. Each part but the last has an even length.
func ipChecksum(parts ...[]byte) uint16 {
	var sum uint64
	for _, part := range parts {
		for i, v := range part {
			sum += uint64(v) << (8 * (1 - i%2))
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// A Hello is the body of a Hello packet (RFC 2328 §A.3.2).
type Hello struct {
	Options Options
	// Interval is 0 where Hellos are sent more than once a second.
	Interval     time.Duration
	DeadInterval time.Duration
	// Designated and Backup are interface addresses.
	Designated, Backup ID
	Neighbors          []ID
}

// ParseHello decodes the body of a Hello packet.
func ParseHello(body []byte) (Hello, error) {
	if len(body) < 20 || len(body)%4 != 0 {
		return Hello{}, malformed("a Hello's body has %d bytes", len(body))
	}
	return Hello{
		Options:      Options(body[6]),
		Interval:     time.Duration(be.Uint16(body[4:])) * time.Second,
		DeadInterval: time.Duration(be.Uint32(body[8:])) * time.Second,
		Designated:   ID(be.Uint32(body[12:])),
		Backup:       ID(be.Uint32(body[16:])),
		Neighbors:    parseIDs(body[20:]),
	}, nil
}

// A HelloV2 is a Hello with the fields that it takes to encode one of OSPFv2.
type HelloV2 struct {
	Hello
	Mask     uint32
	Priority uint8
}

// ParseHelloV2 decodes the body of a Hello packet.
func ParseHelloV2(body []byte) (HelloV2, error) {
	h, err := ParseHello(body)
	if err != nil {
		return HelloV2{}, err
	}
	return HelloV2{Hello: h, Mask: be.Uint32(body), Priority: body[7]}, nil
}

// Body encodes h.
func (h HelloV2) Body() []byte {
	b := be.AppendUint16(be.AppendUint32(nil, h.Mask), uint16(h.Interval/time.Second))
	b = be.AppendUint32(append(b, byte(h.Options), h.Priority), uint32(h.DeadInterval/time.Second))
	for _, id := range append([]ID{h.Designated, h.Backup}, h.Neighbors...) {
		b = be.AppendUint32(b, uint32(id))
	}
	return b
}

// A Description is the fixed part of a Database Description packet (RFC 2328 §A.3.3).
type Description struct {
	MTU                   uint16
	Options               Options
	Initial, More, Master bool
	Sequence              uint32
}

const flagInitial, flagMore, flagMaster = 4, 2, 1

// ParseDescription decodes the body of a Database Description, but for its LSA headers.
func ParseDescription(body []byte) (Description, error) {
	if len(body) < descriptionLen {
		return Description{}, malformed("a Database Description's body has %d bytes", len(body))
	}
	return Description{
		MTU: be.Uint16(body), Options: Options(body[2]), Sequence: be.Uint32(body[4:]),
		Initial: body[3]&flagInitial != 0, More: body[3]&flagMore != 0, Master: body[3]&flagMaster != 0,
	}, nil
}

// Described returns the LSA headers in the body of a Database Description, or none if it is malformed.
func Described(body []byte) []Header {
	headers, _ := ParseAck(body[min(len(body), descriptionLen):])
	return headers
}

// Body encodes a Database Description that lists no LSA.
func (d Description) Body() []byte {
	var flags byte
	if d.Initial {
		flags |= flagInitial
	}
	if d.More {
		flags |= flagMore
	}
	if d.Master {
		flags |= flagMaster
	}
	return be.AppendUint32(append(be.AppendUint16(nil, d.MTU), byte(d.Options), flags), d.Sequence)
}

// ParseUpdate decodes the body of a Link State Update. It passes over an LSA
// with a wrong checksum (RFC 2328 §13(1)); with an error, it returns the LSAs
// that came before the fault.
func ParseUpdate(body []byte) ([]LSA, error) {
	if len(body) < 4 {
		return nil, malformed("an Update's body has %d bytes", len(body))
	}
	var lsas []LSA
	rest := body[4:]
	for i := range be.Uint32(body) {
		h, err := ParseHeader(rest)
		if err != nil || h.Length < HeaderLen || int(h.Length) > len(rest) {
			return lsas, malformed("an Update ends within LSA %d", i+1)
		}
		if l, err := ParseLSA(rest); err == nil {
			lsas = append(lsas, l)
		}
		rest = rest[h.Length:]
	}
	return lsas, nil
}

// UpdateBody encodes the body of a Link State Update.
func UpdateBody(lsas ...LSA) []byte {
	b := be.AppendUint32(nil, uint32(len(lsas)))
	for _, l := range lsas {
		b = append(b, l.Bytes()...)
	}
	return b
}

// ParseAck decodes the body of a Link State Acknowledgment.
func ParseAck(body []byte) ([]Header, error) {
	var headers []Header
	for ; len(body) > 0; body = body[HeaderLen:] {
		h, err := ParseHeader(body)
		if err != nil {
			return nil, err
		}
		headers = append(headers, h)
	}
	return headers, nil
}

// AckBody encodes the body of a Link State Acknowledgment. The same bytes follow the fixed part of a Database Description.
func AckBody(headers ...Header) (body []byte) {
	for _, h := range headers {
		body = h.appendTo(body)
	}
	return body
}

const requestEntryLen = 12

// ParseRequest returns the LSAs that the body of a Link State Request asks for, in either version.
func ParseRequest(body []byte) (keys []Key) {
	for ; len(body) >= requestEntryLen; body = body[requestEntryLen:] {
		keys = append(keys, Key{Type: LSType(body[3]), ID: ID(be.Uint32(body[4:])), AdvertisingRouter: ID(be.Uint32(body[8:]))})
	}
	return keys
}

// FilterRequest returns the body of a Link State Request with only the LSAs that keep accepts.
func FilterRequest(body []byte, keep func(Key) bool) (kept []byte) {
	for at, key := range ParseRequest(body) {
		if keep(key) {
			kept = append(kept, body[at*requestEntryLen:][:requestEntryLen]...)
		}
	}
	return kept
}

// RequestBody encodes the body of a Link State Request.
func RequestBody(keys ...Key) (body []byte) {
	for _, k := range keys {
		body = be.AppendUint32(be.AppendUint32(be.AppendUint32(body, uint32(k.Type)), uint32(k.ID)), uint32(k.AdvertisingRouter))
	}
	return body
}
