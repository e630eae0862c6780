package bgpls

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/plugins/fspc/internal/linkstate"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

// areaKey tells one IS-IS level or OSPF area from another.
type areaKey struct {
	protocol bgp.LsProtocolID
	instance uint64
	area     uint32
}

type builder struct {
	domain pcep.Domain
	// nodes is of all the domain's areas together. GoBGP keys its table without the level or the
	// area, and so holds one copy of a link that is in several.
	nodes map[linkstate.NodeID]*linkstate.Node
	areas map[areaKey]bool
	// elsewhere has the routers of the AS's other areas.
	elsewhere map[linkstate.NodeID]bool
	peerings  []peering
	notes     ted.Notes
}

// peering is a link to another AS (RFC 9086).
type peering struct {
	ted.Link
	as uint32
}

// TED returns a domain's topology. It leaves out the routers of other ASes and, if the domain is an area, of other areas.
func TED(domain pcep.Domain, routes []Route) (ted.Database, ted.Notes) {
	b := builder{domain: domain, nodes: map[linkstate.NodeID]*linkstate.Node{}, areas: map[areaKey]bool{}, elsewhere: map[linkstate.NodeID]bool{}}
	slices.SortFunc(routes, func(x, y Route) int { return slices.Compare(x.NLRI, y.NLRI) })
	for _, r := range routes {
		if err := b.add(r); err != nil {
			b.notes.Add("ignored a BGP-LS route: %v", err)
		}
	}
	for id, n := range b.nodes {
		n.Border = n.Border || b.elsewhere[id]
	}
	db, notes := linkstate.TED(domain, []linkstate.Area{{Nodes: b.nodes}})
	if len(b.areas) > 1 {
		db.Areas = nil
		b.notes.Add("BGP-LS gives %d areas or levels, so no node SID is used; run one PCE for each", len(b.areas))
	}
	own := map[netip.Addr]bool{}
	for _, n := range db.Nodes {
		own[n.ID] = true
	}
	for _, p := range b.peerings {
		if own[p.From] && !own[p.To] && !slices.ContainsFunc(db.Links, func(l ted.Link) bool { return l.Key() == p.Key() }) {
			db.Links, db.Nodes = append(db.Links, p.Link), append(db.Nodes, ted.Node{ID: p.To, Foreign: true, Domains: []pcep.Domain{pcep.AS(p.as)}})
		}
	}
	for _, note := range notes {
		b.notes.Add("%s", note)
	}
	return db, b.notes
}

func (b *builder) add(r Route) (err error) {
	// GoBGP's decoders trust some lengths.
	defer func() {
		if failure := recover(); failure != nil {
			err = fmt.Errorf("it is malformed: %v", failure)
		}
	}()
	var (
		prefix    bgp.LsAddrPrefix
		attribute bgp.PathAttributeLs
	)
	if err := prefix.DecodeFromBytes(r.NLRI); err != nil {
		return err
	}
	for _, a := range r.Attributes {
		if bgp.BGPAttrType(a[1]) == bgp.BGP_ATTR_TYPE_LS {
			if err := attribute.DecodeFromBytes(a); err != nil {
				return err
			}
		}
	}
	switch n := prefix.NLRI.(type) {
	case *bgp.LsNodeNLRI:
		if node := b.node(n.LsNLRI, n.LocalNodeDesc); node != nil {
			readNode(node, attribute.TLVs)
		}
	case *bgp.LsLinkNLRI:
		b.addLink(n, attribute.TLVs)
	case *bgp.LsPrefixV4NLRI:
		if node := b.node(n.LsNLRI, n.LocalNodeDesc); node != nil {
			node.Prefixes = append(node.Prefixes, readPrefix(n, attribute.TLVs))
		}
	}
	return nil
}

func describe(descriptor bgp.LsTLVInterface) *bgp.LsNodeDescriptor {
	return descriptor.(*bgp.LsTLVNodeDescriptor).Extract()
}

func isISIS(p bgp.LsProtocolID) bool {
	return p == bgp.LS_PROTOCOL_ISIS_L1 || p == bgp.LS_PROTOCOL_ISIS_L2
}

// node returns the node that a descriptor names, or nil if it is not of the domain.
func (b *builder) node(nlri bgp.LsNLRI, descriptor bgp.LsTLVInterface) *linkstate.Node {
	d := describe(descriptor)
	id := linkstate.NodeID(d.IGPRouterID)
	area, isArea := b.domain.Area()
	isOSPF := nlri.ProtocolID == bgp.LS_PROTOCOL_OSPF_V2
	switch {
	case !isOSPF && !isISIS(nlri.ProtocolID), d.Asn != 0 && b.domain.AS() != 0 && d.Asn != b.domain.AS():
		return nil
	case isOSPF && isArea && d.OspfAreaID != area, !isOSPF && !linkstate.HasLevel(b.domain, uint32(nlri.ProtocolID)):
		b.elsewhere[id] = true
		return nil
	}
	b.areas[areaKey{nlri.ProtocolID, nlri.Identifier, d.OspfAreaID}] = true
	n := b.nodes[id]
	if n == nil {
		n = &linkstate.Node{Pseudonode: d.PseudoNode, Border: nlri.ProtocolID == bgp.LS_PROTOCOL_ISIS_L2}
		if isOSPF && !d.PseudoNode {
			n.Address, _ = netip.ParseAddr(d.IGPRouterID)
		}
		b.nodes[id] = n
	}
	return n
}

// address returns the zero Addr for none, and for 0.0.0.0.
func address(ip *net.IP) netip.Addr {
	if ip == nil || ip.IsUnspecified() {
		return netip.Addr{}
	}
	a, _ := netip.AddrFromSlice(*ip)
	return a.Unmap()
}

func readNode(n *linkstate.Node, tlvs []bgp.LsTLVInterface) {
	for _, tlv := range tlvs {
		switch t := tlv.(type) {
		case *bgp.LsTLVLocalIPv4RouterID:
			n.Address = cmp.Or(address(&t.IP), n.Address)
		case *bgp.LsTLVNodeFlagBits:
			flags := t.Extract()
			n.Overloaded, n.Border = n.Overloaded || flags.Overload, n.Border || flags.Attached || flags.ABR
		case *bgp.LsTLVSrCapabilities:
			n.SRGB = nil
			for _, r := range t.Ranges {
				n.SRGB = append(n.SRGB, ted.LabelRange{First: r.FirstLabel.SID, Size: r.Range})
			}
		}
	}
}

// The lengths of a SID's TLV (RFC 9085 §2.2.1, §2.3.1).
const labelLen, indexLen = 7, 8

func readPrefix(n *bgp.LsPrefixV4NLRI, tlvs []bgp.LsTLVInterface) (p linkstate.Prefix) {
	const isisReadvertised, isisNode = 0x80, 0x40
	var d bgp.LsPrefixDescriptor
	d.ParseTLVs(n.PrefixDesc, false)
	p.Prefix, _ = netip.ParsePrefix(d.IPReachability[0].String())
	for _, tlv := range tlvs {
		sid, ok := tlv.(*bgp.LsTLVPrefixSID)
		if !ok || sid.Algorithm != 0 || sid.Length != indexLen {
			continue
		}
		if isISIS(n.ProtocolID) && sid.Flags&(isisReadvertised|isisNode) == isisNode || !isISIS(n.ProtocolID) && d.OSPFRouteType <= bgp.LS_OSPF_ROUTE_TYPE_INTRA_AREA {
			p.Index, p.HasSID = sid.SID, true
		}
	}
	return p
}

func (b *builder) addLink(n *bgp.LsLinkNLRI, tlvs []bgp.LsTLVInterface) {
	var d bgp.LsLinkDescriptor
	d.ParseTLVs(n.LinkDesc)
	l := readLink(n.ProtocolID, tlvs)
	l.Local, l.Remote = address(d.InterfaceAddrIPv4), address(d.NeighborAddrIPv4)
	if d.LinkLocalID != nil && d.LinkRemoteID != nil {
		l.LocalID, l.RemoteID = *d.LinkLocalID, *d.LinkRemoteID
	}
	if d.InterfaceAddrIPv6 != nil && !l.Local.IsValid() { // a link of the IPv6 topology
		return
	}
	far := describe(n.RemoteNodeDesc)
	if n.ProtocolID == bgp.LS_PROTOCOL_BGP {
		l.From, l.To, l.TE, l.IGP = address(&describe(n.LocalNodeDesc).BGPRouterID), address(&far.BGPRouterID), max(l.TE, 1), max(l.IGP, 1)
		if l.To.IsValid() && far.Asn != 0 && far.Asn != b.domain.AS() {
			b.peerings = append(b.peerings, peering{l.Link, far.Asn})
		}
		return
	}
	if node := b.node(n.LsNLRI, n.LocalNodeDesc); node != nil {
		l.Neighbor = linkstate.NodeID(far.IGPRouterID)
		node.Links = append(node.Links, l)
	}
}

func readLink(protocol bgp.LsProtocolID, tlvs []bgp.LsTLVInterface) (l linkstate.Link) {
	var (
		te                              *uint32
		unreserved, reservable, maximum []float32
	)
	var ipv6, backup uint8 = 0, 0x80 // RFC 8665 §6.1
	if isISIS(protocol) {
		ipv6, backup = 0x80, 0x40 // RFC 8667 §2.2.1
	}
	for _, tlv := range tlvs {
		switch t := tlv.(type) {
		case *bgp.LsTLVIGPMetric:
			l.IGP = t.Metric
		case *bgp.LsTLVTEDefaultMetric:
			te = &t.Metric
		case *bgp.LsTLVAdminGroup:
			l.Groups = t.AdminGroup
		case *bgp.LsTLVMaxLinkBw:
			maximum = slices.Repeat([]float32{t.Bandwidth}, ted.Priorities)
		case *bgp.LsTLVMaxReservableLinkBw:
			reservable = slices.Repeat([]float32{t.Bandwidth}, ted.Priorities)
		case *bgp.LsTLVUnreservedBw:
			unreserved = t.Bandwidth[:]
		case *bgp.LsTLVSrlg:
			l.SRLGs = ted.NewSRLGs(t.Srlgs...)
		case *bgp.LsTLVAdjacencySID:
			if t.Length == labelLen && t.Flags&ipv6 == 0 {
				l.SIDs = append(l.SIDs, linkstate.AdjacencySID{Label: t.SID, Protected: t.Flags&backup != 0})
			}
		case *bgp.LsTLVPeerNodeSID:
			if t.Length == labelLen {
				l.SID = cmp.Or(l.SID, t.SID)
			}
		case *bgp.LsTLVPeerAdjacencySID:
			if t.Length == labelLen {
				l.SID = t.SID
			}
		}
	}
	l.TE, l.Unreserved = *cmp.Or(te, &l.IGP), ted.Unreserved(slices.Concat(unreserved, reservable, maximum))
	return l
}
