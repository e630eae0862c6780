package ospf

import "net/netip"

// A Version is one of OSPF. The zero Version is OSPFv2.
//
// The two versions share this package's types. An OSPFv3 LSA has a 16-bit LS type
// where OSPFv2 has two fields (RFC 5340 §A.4.2.1). So its Header has the handling and
// scope bits in Options, and the function code in Type. The function codes from
// TypeRouter to TypeNSSA mean what they do in OSPFv2.
type Version uint8

// The versions.
const (
	V2 Version = iota
	V3
)

// Versions lists them all.
var Versions = [...]Version{V2, V3}

func (v Version) String() string {
	if v == V3 {
		return "OSPFv3"
	}
	return "OSPFv2"
}

// AllSPFRouters returns the group that every OSPF router listens to.
func (v Version) AllSPFRouters() netip.Addr {
	if v == V3 {
		return netip.AddrFrom16([16]byte{0: 0xff, 1: 2, 15: 5})
	}
	return netip.AddrFrom4([4]byte{224, 0, 0, 5})
}

// AllDRouters returns the group of the Designated Router and its backup.
func (v Version) AllDRouters() netip.Addr { return v.AllSPFRouters().Next() }

// A FloodingScope is how far an LSA is flooded.
type FloodingScope uint8

// The flooding scopes, numbered as in RFC 5340 §A.4.2.1.
const (
	LinkScope FloodingScope = iota
	AreaScope
	ASScope
)

// Scope returns an LSA's flooding scope.
func (v Version) Scope(h Header) FloodingScope {
	switch {
	case v == V3:
		return min(FloodingScope(h.Options>>5&3), ASScope)
	case h.Type == TypeOpaqueLink:
		return LinkScope
	case h.Type.ASScope():
		return ASScope
	}
	return AreaScope
}

// Distinct reports whether an LSA's Key tells its type. It does not for an OSPFv3 function code above 255.
func (v Version) Distinct(h Header) bool { return v == V2 || h.Options&0x1f == 0 }

// GraceKey returns the key of a router's grace-LSA on the interface of that ID, which only OSPFv3 uses (RFC 5187 §2.1).
func (v Version) GraceKey(router ID, interfaceID uint32) Key {
	if v == V3 {
		return Key{Type: TypeGraceV3, ID: ID(interfaceID), AdvertisingRouter: router}
	}
	return GraceKey(router)
}

// IsGrace reports whether k names a grace-LSA.
func (v Version) IsGrace(k Key) bool { return k == v.GraceKey(k.AdvertisingRouter, uint32(k.ID)) }

// ParsePacket decodes the payload of an IP packet between those addresses. It verifies
// the checksum where the packet has one; Verify checks a digest.
func (v Version) ParsePacket(b []byte, source, destination netip.Addr) (Packet, error) {
	if v == V3 {
		return parsePacketV3(b, source, destination)
	}
	p, err := ParsePacket(b)
	p.Source, p.Destination = source, destination
	return p, err
}

// ParseHello decodes the body of a Hello packet.
func (v Version) ParseHello(body []byte) (Hello, error) {
	if v == V3 {
		return parseHelloV3(body)
	}
	return ParseHello(body)
}

// ParseDescription decodes the body of a Database Description, but for its LSA headers.
func (v Version) ParseDescription(body []byte) (Description, error) {
	if v == V3 {
		return parseDescriptionV3(body)
	}
	return ParseDescription(body)
}

// Described returns the LSA headers in the body of a Database Description, or none if it is malformed.
func (v Version) Described(body []byte) []Header {
	if v == V3 {
		body = body[min(len(body), descriptionLenV3-descriptionLen):]
	}
	return Described(body)
}
