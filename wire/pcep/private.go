package pcep

import "net/netip"

// SpecialLink is one way across a domain, to a boundary router or a leaf.
type SpecialLink struct {
	To         netip.Addr
	TE, IGP    uint64
	Hops, SIDs uint32
}

// SpecialLinks is a private object: an entry of a domain, and special links that start there.
type SpecialLinks struct {
	From netip.Addr
	// Head says that From is the path's source.
	Head  bool
	Links []SpecialLink
}

// MaxSpecialLinks is how many links a sender should put in one SpecialLinks.
const MaxSpecialLinks = 300

const specialLinkFixedLen = 24

func (SpecialLinks) kind() (Class, uint8) { return ClassSpecialLinks, 1 }

func (s SpecialLinks) appendTo(b []byte) []byte {
	b = AddrHop(s.From).appendTo(be.AppendUint32(b, bit[uint32](s.Head, 1)))
	for _, l := range s.Links {
		b = be.AppendUint64(be.AppendUint64(AddrHop(l.To).appendTo(b), l.TE), l.IGP)
		b = be.AppendUint32(be.AppendUint32(b, l.Hops), l.SIDs)
	}
	return b
}

func decodeSpecialLinks(o Object) (Body, error) {
	from, d, err := cutHop(o.Data[4:])
	if err != nil || from.Kind != HopPrefix {
		return nil, malformed("the entry of some special links")
	}
	s := SpecialLinks{From: from.Addr, Head: o.Data[3]&1 != 0, Links: make([]SpecialLink, 0, len(d)/(8+specialLinkFixedLen))}
	for ; len(d) > 0; d = d[specialLinkFixedLen:] {
		var to Hop
		if to, d, err = cutHop(d); err != nil || to.Kind != HopPrefix || len(d) < specialLinkFixedLen {
			return nil, malformed("special link %d", len(s.Links))
		}
		s.Links = append(s.Links, SpecialLink{to.Addr, be.Uint64(d), be.Uint64(d[8:]), be.Uint32(d[16:]), be.Uint32(d[20:])})
	}
	return s, nil
}

// tlvsAt gives, for each class that may hold a private TLV after the Open, where its TLVs start.
var tlvsAt = map[Class]int{ClassRP: 8, ClassNoPath: 4, ClassNotification: 4, ClassError: 4}

// WithoutPrivateTLVs returns the objects without the TLV types that this package takes from the
// experimental range. A speaker that announces no Features may mean anything by them (RFC 8356 §5).
func (s Objects) WithoutPrivateTLVs() Objects {
	kept := make(Objects, 0, len(s))
	for o := range s.All() {
		if at, ok := tlvsAt[o.Class]; ok && at < len(o.Data) {
			rest := o.Data[at:]
			o.Data = o.Data[:at:at]
			for len(rest) > 0 { // an object's length is a multiple of 4
				n := 4 + (int(be.Uint16(rest[2:]))+3)&^3
				if typ := be.Uint16(rest); typ < tlvCapability || typ > tlvStamp || n > len(rest) {
					o.Data = append(o.Data, rest[:min(n, len(rest))]...)
				}
				rest = rest[min(n, len(rest)):]
			}
		}
		kept = kept.append(o, o.Mandatory)
	}
	return kept
}
