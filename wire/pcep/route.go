package pcep

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// HopKind is the kind of a route subobject, whatever its address family.
type HopKind uint8

// The kinds of subobject.
const (
	// HopOther is any subobject not listed here; Hop.Raw holds it.
	HopOther HopKind = iota
	// HopPrefix is Addr/Bits (RFC 3209 §4.3.3).
	HopPrefix
	// HopUnnumbered is interface ID of the IPv4 router Addr (RFC 3477).
	HopUnnumbered
	// HopAS is autonomous system ID (RFC 3209 §4.3.3.4, RFC 7897).
	HopAS
	// HopArea is OSPF area ID (RFC 7897).
	HopArea
	// HopPathKey is key ID of the PCE Addr (RFC 5520 §3.1).
	HopPathKey
	// HopLabel is an SR hop that is the MPLS label ID, with no NAI (RFC 8664 §4.3.1).
	HopLabel
	// HopSRLG is shared risk link group ID, in an XRO (RFC 5521 §2.1.1).
	HopSRLG
)

// Attribute says what an XRO subobject's address stands for (RFC 5521 §2.1.1).
type Attribute uint8

// The attributes.
const (
	AttributeInterface Attribute = 0
	AttributeNode      Attribute = 1
	AttributeSRLG      Attribute = 2
)

// Hop is a subobject of a route object. Hops are comparable.
type Hop struct {
	Kind HopKind
	// Loose is the L bit. In an XRO it means that the exclusion is only desired.
	Loose bool
	// Attribute has a meaning only in an XRO.
	Attribute Attribute
	Bits      uint8
	ID        uint32
	Addr      netip.Addr
	// Raw is a whole HopOther subobject, header included.
	Raw string
}

// AddrHop returns the strict hop for one address.
func AddrHop(a netip.Addr) Hop { return Hop{Kind: HopPrefix, Addr: a, Bits: uint8(a.BitLen())} }

func (h Hop) String() string {
	switch h.Kind {
	case HopPrefix:
		if int(h.Bits) == h.Addr.BitLen() {
			return h.Addr.String()
		}
		return fmt.Sprintf("%v/%d", h.Addr, h.Bits)
	case HopUnnumbered:
		return fmt.Sprintf("%v#%d", h.Addr, h.ID)
	case HopAS:
		return fmt.Sprintf("as%d", h.ID)
	case HopArea:
		return Area(0, h.ID).String()
	case HopPathKey:
		return fmt.Sprintf("key%d@%v", h.ID, h.Addr)
	case HopLabel:
		return fmt.Sprintf("label%d", h.ID)
	case HopSRLG:
		return fmt.Sprintf("srlg%d", h.ID)
	default:
		return fmt.Sprintf("subobject %x", h.Raw)
	}
}

// ParseHop reads what String writes for an address, a prefix, an unnumbered
// interface, an AS, an area or a path key.
func ParseHop(s string) (Hop, error) {
	if a, err := netip.ParseAddr(s); err == nil && a.Zone() == "" {
		return AddrHop(a), nil
	}
	if p, err := netip.ParsePrefix(s); err == nil {
		return Hop{Kind: HopPrefix, Addr: p.Addr(), Bits: uint8(p.Bits())}, nil
	}
	if d, err := ParseDomain(s); err == nil {
		if area, isArea := d.Area(); !isArea {
			return Hop{Kind: HopAS, ID: d.AS()}, nil
		} else if d.AS() == 0 {
			return Hop{Kind: HopArea, ID: area}, nil
		}
	}
	if router, number, ok := strings.Cut(s, "#"); ok {
		a, _ := netip.ParseAddr(router)
		if id, err := strconv.ParseUint(number, 10, 32); err == nil && a.Is4() {
			return Hop{Kind: HopUnnumbered, Addr: a, ID: uint32(id)}, nil
		}
	}
	if rest, ok := strings.CutPrefix(s, "key"); ok {
		number, pce, _ := strings.Cut(rest, "@")
		a, _ := netip.ParseAddr(pce)
		if id, err := strconv.ParseUint(number, 10, 16); err == nil && a.IsValid() && a.Zone() == "" {
			return Hop{Kind: HopPathKey, Addr: a, ID: uint32(id)}, nil
		}
	}
	return Hop{}, fmt.Errorf("%q is not a hop; write 192.0.2.1, 192.0.2.0/24, 192.0.2.1#7, as65001, area1 or key7@192.0.2.1", s)
}

// MarshalText implements encoding.TextMarshaler.
func (h Hop) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler, for what ParseHop reads.
func (h *Hop) UnmarshalText(b []byte) (err error) {
	*h, err = ParseHop(string(b))
	return err
}

const (
	subIPv4       = 1
	subIPv6       = 2
	subUnnumbered = 4
	subAS4        = 5
	subArea       = 6
	subAS2        = 32
	subSRLG       = 34
	subSR         = 36
	subPathKey4   = 64
	subPathKey6   = 65

	subLoose = 0x80
	// srLabelOnly is NT 0 with the flags F (no NAI) and M (the SID is a label).
	srLabelOnly = 0x0009
)

func (h Hop) appendTo(b []byte) []byte {
	start := len(b)
	switch h.Kind {
	case HopPrefix:
		b = append(appendAddr(append(b, family(h.Addr, subIPv4), 0), h.Addr), h.Bits, byte(h.Attribute))
	case HopUnnumbered:
		b = be.AppendUint32(appendAddr(append(b, subUnnumbered, 0, 0, byte(h.Attribute)), h.Addr), h.ID)
	case HopAS:
		b = be.AppendUint32(append(b, subAS4, 0, 0, 0), h.ID)
	case HopArea:
		b = be.AppendUint32(append(b, subArea, 0, 0, 0), h.ID)
	case HopPathKey:
		b = appendAddr(be.AppendUint16(append(b, family(h.Addr, subPathKey4), 0), uint16(h.ID)), h.Addr)
	case HopLabel:
		b = be.AppendUint32(be.AppendUint16(append(b, subSR, 0), srLabelOnly), h.ID<<12)
	case HopSRLG:
		b = append(be.AppendUint32(append(b, subSRLG, 0), h.ID), 0, byte(AttributeSRLG))
	default:
		return append(b, h.Raw...)
	}
	b[start] |= bit[uint8](h.Loose, subLoose)
	b[start+1] = byte(len(b) - start)
	return b
}

// appendAddrHop is the appendTo of AddrHop(a), made loose or not. Candidates and segments are mostly such hops.
func appendAddrHop(b []byte, a netip.Addr, loose bool) []byte {
	if !a.Is4() {
		h := AddrHop(a)
		h.Loose = loose
		return h.appendTo(b)
	}
	v := a.As4()
	return append(b, subIPv4|bit[uint8](loose, subLoose), 8, v[0], v[1], v[2], v[3], 32, 0)
}

// cutAddrHop is cutHop for a subobject that must be a HopPrefix, and returns only its address.
func cutAddrHop(b []byte) (netip.Addr, []byte, error) {
	if len(b) >= 8 && b[0]&^subLoose == subIPv4 && b[1] == 8 && b[6] == 32 {
		return netip.AddrFrom4([4]byte(b[2:])), b[8:], nil
	}
	h, rest, err := cutHop(b)
	if err == nil && h.Kind != HopPrefix {
		err = malformed("%v in place of a router's address", h)
	}
	return h.Addr, rest, err
}

// subLens holds the lengths of the subobjects that have only one.
var subLens = [128]int{subIPv4: 8, subIPv6: 20, subUnnumbered: 12, subAS4: 8, subArea: 8, subPathKey4: 8, subPathKey6: 20}

// cutHop parses the first subobject of b and returns the rest.
func cutHop(b []byte) (Hop, []byte, error) {
	if len(b) < 4 {
		return Hop{}, nil, malformed("subobject of %d bytes", len(b))
	}
	typ, n := b[0]&^subLoose, int(b[1])
	if n < 4 || n%4 != 0 || n > len(b) || subLens[typ] != 0 && subLens[typ] != n {
		return Hop{}, nil, malformed("subobject %d of length %d", typ, n)
	}
	h := Hop{Loose: b[0]&subLoose != 0}
	switch {
	case typ == subIPv4 || typ == subIPv6:
		h.Kind, h.Addr, h.Bits, h.Attribute = HopPrefix, addrFrom(b[2:n-2]), b[n-2], Attribute(b[n-1])
		if int(h.Bits) > h.Addr.BitLen() {
			return Hop{}, nil, malformed("prefix length %d", h.Bits)
		}
	case typ == subUnnumbered:
		h.Kind, h.Attribute, h.Addr, h.ID = HopUnnumbered, Attribute(b[3]), addrFrom(b[4:8]), be.Uint32(b[8:])
	case typ == subAS4:
		h.Kind, h.ID = HopAS, be.Uint32(b[4:])
	case typ == subArea:
		h.Kind, h.ID = HopArea, be.Uint32(b[4:])
	case typ == subAS2:
		h.Kind, h.ID = HopAS, uint32(be.Uint16(b[n-2:]))
	case typ == subPathKey4 || typ == subPathKey6:
		h.Kind, h.ID, h.Addr = HopPathKey, uint32(be.Uint16(b[2:])), addrFrom(b[4:n])
	case typ == subSRLG && n == 8:
		h.Kind, h.ID = HopSRLG, be.Uint32(b[2:])
	case typ == subSR && n == 8 && be.Uint16(b[2:]) == srLabelOnly:
		h.Kind, h.ID = HopLabel, be.Uint32(b[4:])>>12
	default:
		h.Raw = string(b[:n])
	}
	return h, b[n:], nil
}

// SRHop is what an SR-ERO or SR-RRO subobject says of its SID (RFC 8664 §4.3.1).
type SRHop struct {
	HasSID, HasNAI bool
	// IsLabel says that SID is an MPLS label, and not an index.
	IsLabel bool
	SID     uint32
}

// SR reads any SR subobject, those with an NAI included. It reports false for another kind.
func (h Hop) SR() (SRHop, bool) {
	const noNAI, noSID, label = 0x8, 0x4, 0x1
	if h.Kind == HopLabel {
		return SRHop{HasSID: true, IsLabel: true, SID: h.ID}, true
	}
	if h.Kind != HopOther || len(h.Raw) < 4 || h.Raw[0]&^subLoose != subSR {
		return SRHop{}, false
	}
	s := SRHop{HasSID: h.Raw[3]&noSID == 0 && len(h.Raw) >= 8, HasNAI: h.Raw[3]&noNAI == 0}
	if s.HasSID {
		s.IsLabel, s.SID = h.Raw[3]&label != 0, be.Uint32([]byte(h.Raw[4:8]))
	}
	if s.IsLabel {
		s.SID >>= 12
	}
	return s, true
}

// Route is any object that is a list of subobjects. Class is ClassERO, ClassSERO,
// ClassRRO, ClassSRRO, ClassXRO or ClassPathKey.
type Route struct {
	Class Class
	Hops  []Hop
}

func (r Route) kind() (Class, uint8) { return r.Class, 1 }

func (r Route) appendTo(b []byte) []byte {
	if r.Class == ClassXRO {
		b = append(b, 0, 0, 0, 0)
	}
	for _, h := range r.Hops {
		b = h.appendTo(b)
	}
	return b
}

func decodeRoute(o Object) (Body, error) {
	r, d := Route{Class: o.Class}, o.Data
	if o.Class == ClassXRO {
		d = d[4:]
	}
	r.Hops = slices.Grow(r.Hops, len(d)/subLens[subIPv4])
	for len(d) > 0 {
		h, rest, err := cutHop(d)
		if err != nil {
			return nil, err
		}
		r.Hops, d = append(r.Hops, h), rest
	}
	return r, nil
}
