package ospf

import (
	"net/netip"
	"slices"
	"time"
)

// The function codes that only OSPFv3 has (RFC 5340 §A.4.2.1, RFC 5187 §2.1).
const (
	TypeLinkV3            LSType = 8
	TypeIntraAreaPrefixV3 LSType = 9
	TypeGraceV3           LSType = 11
)

const (
	versionV3         = 3
	packetHeaderLenV3 = 16
	descriptionLenV3  = 12
	linkLenV3         = 16
	protocolNumber    = 89

	// These two are in the middle byte of the Options of a Hello or a Database Description.
	optionLLS, optionTrailer = 0x02, 0x04
)

func parsePacketV3(b []byte, source, destination netip.Addr) (Packet, error) {
	if len(b) < packetHeaderLenV3 || b[0] != versionV3 {
		return Packet{}, malformed("not an OSPFv3 packet")
	}
	n := int(be.Uint16(b[2:]))
	if n < packetHeaderLenV3 || n > len(b) {
		return Packet{}, malformed("a packet claims %d bytes of %d", n, len(b))
	}
	p := Packet{
		Version: V3, Type: PacketType(b[1]), RouterID: ID(be.Uint32(b[4:])), Area: ID(be.Uint32(b[8:])),
		Instance: b[14], Source: source, Destination: destination, Body: b[packetHeaderLenV3:n:n],
	}
	end := n
	if p.hasLLS() {
		if len(b) < n+4 || n+4*int(be.Uint16(b[n+2:])) > len(b) {
			return Packet{}, malformed("a packet ends within its link-local signalling")
		}
		end += 4 * int(be.Uint16(b[n+2:])) // RFC 5613 §2.2
	}
	if end < len(b) {
		return p.withTrailer(b, end) // RFC 7166 §4.2: the digest replaces the checksum.
	}
	// Senders differ on whether the checksum covers link-local signalling.
	if checksumV3(b[:n], source, destination) != 0 && checksumV3(b, source, destination) != 0 {
		return Packet{}, malformed("a packet has a wrong checksum")
	}
	return p, nil
}

func (p Packet) hasLLS() bool {
	at, has := map[PacketType]int{PacketHello: 6, PacketDescription: 2}[p.Type]
	return has && len(p.Body) > at && p.Body[at]&optionLLS != 0
}

func (p Packet) marshalV3(secret []byte) ([]byte, error) {
	n := packetHeaderLenV3 + len(p.Body)
	if n > 0xffff {
		return nil, malformed("a packet of %d bytes is too long", n)
	}
	b := be.AppendUint16([]byte{versionV3, byte(p.Type)}, uint16(n))
	b = be.AppendUint32(be.AppendUint32(b, uint32(p.RouterID)), uint32(p.Area))
	b = append(append(b, 0, 0, p.Instance, 0), p.Body...)
	if p.Auth.Type == AuthCryptographic {
		return p.appendTrailer(b, secret)
	}
	be.PutUint16(b[12:], checksumV3(b, p.Source, p.Destination))
	return b, nil
}

// checksumV3 covers IPv6's pseudo-header too (RFC 5340 §A.3.1).
func checksumV3(b []byte, source, destination netip.Addr) uint16 {
	from, to := source.As16(), destination.As16()
	return ipChecksum(slices.Concat(from[:], to[:], be.AppendUint32(nil, uint32(len(b))), []byte{0, 0, 0, protocolNumber}), b)
}

// parseHelloV3 keeps the low byte of the Options, whose E and N bits are OSPFv2's.
// Designated and Backup are router IDs.
func parseHelloV3(body []byte) (Hello, error) {
	h, err := ParseHello(body)
	if err != nil {
		return Hello{}, err
	}
	h.Options = Options(body[7])
	h.Interval, h.DeadInterval = time.Duration(be.Uint16(body[8:]))*time.Second, time.Duration(be.Uint16(body[10:]))*time.Second
	return h, nil
}

func parseDescriptionV3(body []byte) (Description, error) {
	if len(body) < descriptionLenV3 {
		return Description{}, malformed("a Database Description's body has %d bytes", len(body))
	}
	d, err := ParseDescription(body[descriptionLenV3-descriptionLen:])
	d.Options = Options(body[3])
	return d, err
}

// BodyV3 encodes a Database Description of OSPFv3 that lists no LSA. trailer says that the packet will have one.
func (d Description) BodyV3(trailer bool) []byte {
	head := []byte{0, 0, 0, byte(d.Options)}
	if trailer {
		head[2] = optionTrailer
	}
	d.Options = 0
	return append(head, d.Body()...)
}

// A LinkV3 is one entry of an OSPFv3 router-LSA (RFC 5340 §A.4.3).
type LinkV3 struct {
	Type   LinkType
	Metric uint16
	// Interface is the router's own Interface ID.
	Interface uint32
	// On a transit link, the neighbour is the Designated Router.
	NeighborInterface uint32
	Neighbor          ID
}

// ParseRouterLSAV3 decodes the links in the body of an OSPFv3 router-LSA. The
// body of a network-LSA is for ParseNetworkLSA, which gives its Options as the Mask.
func ParseRouterLSAV3(body []byte) (links []LinkV3, _ error) {
	if len(body)%linkLenV3 != 4 {
		return nil, malformed("a router-LSA's body has %d bytes", len(body))
	}
	for b := range slices.Chunk(body[4:], linkLenV3) {
		links = append(links, LinkV3{
			Type: LinkType(b[0]), Metric: be.Uint16(b[2:]),
			Interface: be.Uint32(b[4:]), NeighborInterface: be.Uint32(b[8:]), Neighbor: ID(be.Uint32(b[12:])),
		})
	}
	return links, nil
}
