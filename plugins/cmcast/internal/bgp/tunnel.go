package bgp

import (
	"fmt"
	"net/netip"
)

// A TunnelType is that of a PMSI Tunnel attribute.
type TunnelType uint8

// The tunnel types that the procedures tell apart.
const (
	NoTunnel           TunnelType = 0
	IngressReplication TunnelType = 6
)

var tunnelNames = map[TunnelType]string{
	NoTunnel: "no tunnel", 1: "RSVP-TE P2MP LSP", 2: "mLDP P2MP LSP", 3: "PIM-SSM tree", 4: "PIM-SM tree", 5: "BIDIR-PIM tree",
	IngressReplication: "ingress replication", 7: "mLDP MP2MP LSP", 11: "BIER",
}

func (t TunnelType) String() string {
	if name, ok := tunnelNames[t]; ok {
		return name
	}
	return fmt.Sprintf("tunnel type %d", uint8(t))
}

// A Tunnel is a PMSI Tunnel attribute (RFC 6514 §5). It is zero if the route has none.
type Tunnel struct {
	Type TunnelType
	// Endpoint and VNI are set only for ingress replication.
	Endpoint         netip.Addr
	VNI              uint32
	LeafInfoRequired bool
}

const leafInfoFlag = 1

// decodeTunnel takes any type as valid, since IANA has assigned more than RFC 6514 did.
func decodeTunnel(b []byte) (Tunnel, error) {
	const fixedSize = 5
	if len(b) < fixedSize {
		return Tunnel{}, fmt.Errorf("%d bytes", len(b))
	}
	t := Tunnel{Type: TunnelType(b[1]), LeafInfoRequired: b[0]&leafInfoFlag != 0}
	if t.Type != IngressReplication {
		return t, nil
	}
	endpoint, ok := netip.AddrFromSlice(b[fixedSize:])
	if !ok && !t.LeafInfoRequired { // RFC 7988 §3: with that flag, the endpoint is ignored.
		return Tunnel{}, fmt.Errorf("an endpoint of %d bytes", len(b)-fixedSize)
	}
	t.Endpoint, t.VNI = endpoint.Unmap(), bigEndian(b[2:fixedSize])
	return t, nil
}

func (t Tunnel) encode() []byte {
	var flags byte
	if t.LeafInfoRequired {
		flags = leafInfoFlag
	}
	return append([]byte{flags, byte(t.Type), byte(t.VNI >> 16), byte(t.VNI >> 8), byte(t.VNI)}, t.Endpoint.AsSlice()...)
}
