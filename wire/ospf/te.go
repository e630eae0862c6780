package ospf

import (
	"math"
	"net/netip"
)

// The opaque types that describe routers and links for traffic engineering.
const (
	OpaqueTE                uint8 = 1 // RFC 3630
	OpaqueRouterInformation uint8 = 4 // RFC 7770
	OpaqueInterASTE         uint8 = 6 // RFC 5392
	OpaqueExtendedPrefix    uint8 = 7 // RFC 7684
	OpaqueExtendedLink      uint8 = 8 // RFC 7684
)

// A TE is the body of a TE LSA or an Inter-AS-TE-v2 LSA.
type TE struct {
	// RouterAddress is valid if the LSA has that TLV.
	RouterAddress netip.Addr
	Links         []TELink
}

// A TELink is a Link TLV (RFC 3630 §2.5, RFC 5392 §3.3).
type TELink struct {
	// Type is LinkPointToPoint, or LinkTransit for a multi-access link.
	Type LinkType
	// ID is the neighbour's router ID, or the Designated Router's address.
	ID            ID
	Local, Remote []netip.Addr
	// LocalID and RemoteID identify an unnumbered link (RFC 4203 §1.1).
	LocalID, RemoteID uint32
	// Metric is the TE metric, if HasMetric.
	Metric    uint32
	HasMetric bool
	// Unreserved is in bytes per second, by setup priority. Where the link does
	// not give it, it is the maximum reservable bandwidth, or else the maximum.
	Unreserved [8]float32
	Groups     uint32
	// RemoteAS and RemoteASBR are set on a link that leaves the AS.
	RemoteAS   uint32
	RemoteASBR netip.Addr
	// SRLGs are the link's shared risk link groups (RFC 4203 §1.3).
	SRLGs []uint32
}

const (
	teRouterAddress = 1
	teLink          = 2

	teLinkType      = 1
	teLinkID        = 2
	teLocal         = 3
	teRemote        = 4
	teMetric        = 5
	teMaximum       = 6
	teReservable    = 7
	teUnreserved    = 8
	teGroups        = 9
	teIdentifiers   = 11
	teSRLGs         = 16
	teRemoteAS      = 21
	teRemoteASBR    = 22
	teRemoteASBRSix = 24
)

// teLengths holds the length of each sub-TLV of a link, or of each element of its list.
var teLengths = map[uint16]int{
	teLinkType: 1, teLinkID: 4, teLocal: 4, teRemote: 4, teMetric: 4, teMaximum: 4, teReservable: 4,
	teUnreserved: 32, teGroups: 4, teIdentifiers: 8, teSRLGs: 4, teRemoteAS: 4, teRemoteASBR: 4, teRemoteASBRSix: 16,
}

// ParseTE decodes the body of a TE LSA or an Inter-AS-TE-v2 LSA. It ignores TLVs that it does not know.
func ParseTE(body []byte) (TE, error) {
	tlvs, err := ParseTLVs(body)
	if err != nil {
		return TE{}, err
	}
	var te TE
	for _, t := range tlvs {
		switch {
		case t.Type == teRouterAddress && len(t.Value) == 4:
			te.RouterAddress = netip.AddrFrom4([4]byte(t.Value))
		case t.Type == teRouterAddress:
			return TE{}, malformed("a router address of %d bytes", len(t.Value))
		case t.Type == teLink:
			l, err := parseTELink(t.Value)
			if err != nil {
				return TE{}, err
			}
			te.Links = append(te.Links, l)
		}
	}
	return te, nil
}

func parseTELink(b []byte) (TELink, error) {
	tlvs, err := ParseTLVs(b)
	if err != nil {
		return TELink{}, err
	}
	var (
		l         TELink
		bandwidth uint16 // the sub-TLV that Unreserved came from
	)
	for _, t := range tlvs {
		v, size := t.Value, teLengths[t.Type]
		if size == 0 || t.Type == teSRLGs && len(v) == 0 {
			continue
		}
		if len(v) < size || len(v)%size != 0 {
			return TELink{}, malformed("link sub-TLV %d of %d bytes", t.Type, len(v))
		}
		switch t.Type {
		case teLinkType:
			l.Type = LinkType(v[0])
		case teLinkID:
			l.ID = ID(be.Uint32(v))
		case teLocal:
			l.Local = teAddresses(v)
		case teRemote:
			l.Remote = teAddresses(v)
		case teMetric:
			l.Metric, l.HasMetric = be.Uint32(v), true
		case teMaximum, teReservable, teUnreserved:
			if t.Type < bandwidth {
				continue
			}
			bandwidth = t.Type
			for priority := range l.Unreserved {
				f := math.Float32frombits(be.Uint32(v[4*priority%size:]))
				l.Unreserved[priority] = f
				if f < 0 || math.IsNaN(float64(f)) {
					return TELink{}, malformed("a bandwidth of %v", f)
				}
			}
		case teGroups:
			l.Groups = be.Uint32(v)
		case teIdentifiers:
			l.LocalID, l.RemoteID = be.Uint32(v), be.Uint32(v[4:])
		case teSRLGs:
			for ; len(v) > 0; v = v[4:] {
				l.SRLGs = append(l.SRLGs, be.Uint32(v))
			}
		case teRemoteAS:
			l.RemoteAS = be.Uint32(v)
		case teRemoteASBR, teRemoteASBRSix:
			if !l.RemoteASBR.Is4() {
				l.RemoteASBR, _ = netip.AddrFromSlice(v[:size])
			}
		}
	}
	return l, nil
}

// teAddresses leaves out 0.0.0.0, which stands for none (RFC 3630 §2.5.4).
func teAddresses(v []byte) []netip.Addr {
	var addrs []netip.Addr
	for ; len(v) >= 4; v = v[4:] {
		if a := netip.AddrFrom4([4]byte(v)); !a.IsUnspecified() {
			addrs = append(addrs, a)
		}
	}
	return addrs
}

// An AdjacencySID is a label that sends a packet over one link (RFC 8665 §6).
type AdjacencySID struct {
	// LinkID and LinkData are those of the link in the router-LSA.
	LinkID, LinkData ID
	// Neighbor is set by a LAN Adj-SID. Without it, the label of a transit link leads to the Designated Router.
	Neighbor ID
	Label    uint32
	// Protected is the B flag: a repair may take the packet another way.
	Protected bool
}

// ParseAdjacencySIDs returns the labels in the body of an Extended Link LSA (RFC 7684 §3.1).
// It leaves out SIDs that are indexes.
func ParseAdjacencySIDs(body []byte) ([]AdjacencySID, error) {
	const (
		extendedLink, linkLen = 1, 12
		adjacency, lan        = 2, 3
		flagBackup            = 0x80
	)
	tlvs, err := ParseTLVs(body)
	if err != nil {
		return nil, err
	}
	var sids []AdjacencySID
	for _, link := range tlvs {
		if link.Type != extendedLink {
			continue
		}
		if len(link.Value) < linkLen {
			return nil, malformed("an Extended Link TLV of %d bytes", len(link.Value))
		}
		subs, err := ParseTLVs(link.Value[linkLen:])
		if err != nil {
			return nil, err
		}
		for _, t := range subs {
			v := t.Value
			sid := AdjacencySID{LinkID: ID(be.Uint32(link.Value[4:])), LinkData: ID(be.Uint32(link.Value[8:]))}
			switch {
			case t.Type == lan && len(v) == 11:
				sid.Neighbor = ID(be.Uint32(v[4:]))
			case t.Type != adjacency || len(v) != 7:
				continue
			}
			sid.Label, sid.Protected = be.Uint32(v[len(v)-4:])&0xfffff, v[0]&flagBackup != 0
			sids = append(sids, sid)
		}
	}
	return sids, nil
}

// A LabelRange is Size labels, from First.
type LabelRange struct{ First, Size uint32 }

// ParseSRGB returns the SID/Label Range TLVs in the body of a Router Information LSA (RFC 8665 §3.2).
func ParseSRGB(body []byte) ([]LabelRange, error) {
	const labelRange, firstLabel = 9, 1
	tlvs, err := ParseTLVs(body)
	if err != nil {
		return nil, err
	}
	var ranges []LabelRange
	for _, t := range tlvs {
		if t.Type != labelRange {
			continue
		}
		v := t.Value
		if len(v) < 11 || be.Uint16(v[4:]) != firstLabel {
			return nil, malformed("a SID/Label Range TLV of %d bytes, or with no label", len(v))
		}
		ranges = append(ranges, LabelRange{be.Uint32(v[7:]) & 0xfffff, be.Uint32(v) >> 8})
	}
	return ranges, nil
}

// A NodeSID is the index of a prefix SID that stands for the router that advertises it (RFC 8665 §5).
type NodeSID struct {
	Address netip.Addr
	Index   uint32
}

// ParseNodeSIDs returns the node SIDs in the body of an Extended Prefix LSA (RFC 7684 §2.1).
// It takes only intra-area host prefixes with the N flag, in the default topology and for algorithm 0.
func ParseNodeSIDs(body []byte) ([]NodeSID, error) {
	const (
		extendedPrefix, prefixLen = 1, 8
		prefixSID                 = 2
		intraArea, flagNode       = 1, 0x40
		flagsNoIndex              = 0x0c // V and L
	)
	tlvs, err := ParseTLVs(body)
	if err != nil {
		return nil, err
	}
	var sids []NodeSID
	for _, p := range tlvs {
		v := p.Value
		if p.Type != extendedPrefix || len(v) < prefixLen || v[0] != intraArea || v[1] != 32 || v[2] != 0 || v[3]&flagNode == 0 {
			continue
		}
		subs, err := ParseTLVs(v[prefixLen:])
		if err != nil {
			return nil, err
		}
		for _, t := range subs {
			if s := t.Value; t.Type == prefixSID && len(s) == 8 && s[0]&flagsNoIndex == 0 && s[2] == 0 && s[3] == 0 {
				sids = append(sids, NodeSID{netip.AddrFrom4([4]byte(v[4:])), be.Uint32(s[4:])})
			}
		}
	}
	return sids, nil
}
