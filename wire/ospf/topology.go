package ospf

// A LinkType is the kind of a link in a router-LSA.
type LinkType uint8

// The link types of RFC 2328 §A.4.2.
const (
	LinkPointToPoint LinkType = 1
	LinkTransit      LinkType = 2
	LinkStub         LinkType = 3
	LinkVirtual      LinkType = 4
)

// A Link is one entry of a router-LSA.
type Link struct {
	Type LinkType
	// ID is the neighbour's router ID, the Designated Router's address or the
	// stub network, according to Type.
	ID ID
	// Data is the router's own address, the index of an unnumbered interface
	// or the stub's mask.
	Data   ID
	Metric uint16
}

// A RouterLSA is the body of a router-LSA, without its TOS metrics.
type RouterLSA struct {
	Flags uint8
	Links []Link
}

const linkLen = 12

// ParseRouterLSA decodes the body of a router-LSA.
func ParseRouterLSA(body []byte) (RouterLSA, error) {
	if len(body) < 4 {
		return RouterLSA{}, malformed("a router-LSA's body has %d bytes", len(body))
	}
	r := RouterLSA{Flags: body[0]}
	rest := body[4:]
	for i := range int(be.Uint16(body[2:])) {
		if len(rest) < linkLen || len(rest) < linkLen+4*int(rest[9]) {
			return RouterLSA{}, malformed("a router-LSA ends within link %d", i+1)
		}
		r.Links = append(r.Links, Link{
			ID: ID(be.Uint32(rest)), Data: ID(be.Uint32(rest[4:])),
			Type: LinkType(rest[8]), Metric: be.Uint16(rest[10:]),
		})
		rest = rest[linkLen+4*int(rest[9]):]
	}
	return r, nil
}

// Body encodes r.
func (r RouterLSA) Body() []byte {
	b := be.AppendUint16([]byte{r.Flags, 0}, uint16(len(r.Links)))
	for _, l := range r.Links {
		b = be.AppendUint32(b, uint32(l.ID))
		b = be.AppendUint32(b, uint32(l.Data))
		b = be.AppendUint16(append(b, byte(l.Type), 0), l.Metric)
	}
	return b
}

// A NetworkLSA is the body of a network-LSA (RFC 2328 §A.4.3).
type NetworkLSA struct {
	Mask    uint32
	Routers []ID
}

// ParseNetworkLSA decodes the body of a network-LSA.
func ParseNetworkLSA(body []byte) (NetworkLSA, error) {
	if len(body) < 4 || len(body)%4 != 0 {
		return NetworkLSA{}, malformed("a network-LSA's body has %d bytes", len(body))
	}
	return NetworkLSA{Mask: be.Uint32(body), Routers: parseIDs(body[4:])}, nil
}

// Body encodes n.
func (n NetworkLSA) Body() []byte {
	b := be.AppendUint32(nil, n.Mask)
	for _, id := range n.Routers {
		b = be.AppendUint32(b, uint32(id))
	}
	return b
}

func parseIDs(b []byte) []ID {
	var ids []ID
	for ; len(b) >= 4; b = b[4:] {
		ids = append(ids, ID(be.Uint32(b)))
	}
	return ids
}
