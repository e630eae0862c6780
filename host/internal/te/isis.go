package te

import (
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
)

// errChanged says that the database changed between two commands, and must be read again.
var errChanged = errors.New("the IS-IS database changed while it was read")

// lspHeader is a line such as "r1.00-00  *  216  0x00000003  0xf4ee  1102  1/0/0".
type lspHeader struct {
	// name is the system ID, or the first 14 characters of the hostname.
	name, pseudonode, fragment         string
	own, expired, attached, overloaded bool
	// version tells this instance of the LSP from any other.
	version string
}

var lspLine = regexp.MustCompile(`^(\S.*)\.([0-9a-f]{2})-([0-9a-f]{2}) +(\*)? *\d+ +(0x[0-9a-f]{8}) +(0x[0-9a-f]{4}) +(\(?) *\d+\)? +(\d)/\d/(\d)`)

func parseLSPHeader(line string) (lspHeader, bool) {
	m := lspLine.FindStringSubmatch(line)
	if m == nil {
		return lspHeader{}, false
	}
	return lspHeader{m[1], m[2], m[3], m[4] != "", m[7] != "", m[8] != "0", m[9] != "0", m[1] + m[2] + m[3] + m[5] + m[6]}, true
}

// shownLSP is one LSP of a show command.
type shownLSP struct {
	instance string
	level    uint32
	lspHeader
	body []string
}

var (
	instanceLine = regexp.MustCompile(`^Area (.*):$`)
	levelLine    = regexp.MustCompile(`^IS-IS Level-([12]) link-state database`)
)

func splitLSPs(text string) (lsps []*shownLSP) {
	var at shownLSP
	for line := range strings.Lines(text) {
		line = strings.TrimRight(line, "\r\n")
		if strings.HasPrefix(line, " ") {
			if len(lsps) > 0 {
				lsps[len(lsps)-1].body = append(lsps[len(lsps)-1].body, line)
			}
		} else if m := instanceLine.FindStringSubmatch(line); m != nil {
			at.instance = m[1]
		} else if m := levelLine.FindStringSubmatch(line); m != nil {
			at.level = uint32(m[1][0] - '0')
		} else if h, ok := parseLSPHeader(line); ok {
			lsps = append(lsps, &shownLSP{instance: at.instance, level: at.level, lspHeader: h})
		}
	}
	return lsps
}

var (
	systemID     = regexp.MustCompile(`^[0-9a-f]{4}\.[0-9a-f]{4}\.[0-9a-f]{4}$`)
	hostnameLine = regexp.MustCompile(`(?m)^[ *12]+ ([0-9a-f]{4}\.[0-9a-f]{4}\.[0-9a-f]{4}) (.*?) *$`)
)

// systemIDs finds the system ID of an LSP, which FRR shows by a hostname that may be cut short, or shared.
type systemIDs struct {
	show   shower
	byName map[string][]string
	// byVersion has what has been looked up of the LSPs whose name is shared.
	byVersion map[string]string
}

func (s *systemIDs) of(l *shownLSP) (string, error) {
	ids := s.byName[l.name]
	switch {
	case len(ids) == 1:
		return ids[0], nil
	case len(ids) == 0 && systemID.MatchString(l.name):
		return l.name, nil
	}
	// The checksum covers the LSP's ID, but two may still have the same. Each lookup is therefore used once.
	for _, id := range ids {
		lspID := id + "." + l.pseudonode + "-" + l.fragment
		if _, asked := s.byVersion[lspID]; !asked {
			text, err := s.show("show isis database " + lspID)
			if err != nil {
				return "", err
			}
			s.byVersion[lspID] = ""
			for _, found := range splitLSPs(text) {
				s.byVersion[lspID] += found.place()
			}
		}
		if before, after, found := strings.Cut(s.byVersion[lspID], l.place()); found {
			s.byVersion[lspID] = before + after
			return id, nil
		}
	}
	return "", errChanged
}

func (l *shownLSP) place() string {
	return "<" + l.instance + string(rune('0'+l.level)) + l.version + ">"
}

// readIsis returns the database, with the fragments of each node joined.
func readIsis(show shower) ([]*hostv1.IsisNode, error) {
	const shownLen = 14
	detail, err := show("show isis database detail")
	if err != nil {
		return nil, err
	}
	hostnames, err := show("show isis hostname")
	if err != nil {
		return nil, err
	}
	ids := systemIDs{show, map[string][]string{}, map[string]string{}}
	for _, m := range hostnameLine.FindAllStringSubmatch(hostnames, -1) {
		if name := m[2][:min(len(m[2]), shownLen)]; !slices.Contains(ids.byName[name], m[1]) {
			ids.byName[name] = append(ids.byName[name], m[1])
		}
	}
	for _, shared := range ids.byName {
		slices.Sort(shared) // as the database is
	}
	var (
		nodes []*hostv1.IsisNode
		p     lspParser
	)
	for _, l := range splitLSPs(detail) {
		if l.expired {
			continue
		}
		id, err := ids.of(l)
		if err != nil {
			return nil, err
		}
		id += "." + l.pseudonode
		if l.fragment == "00" {
			p.node = &hostv1.IsisNode{Instance: l.instance, Level: l.level, Id: id, Own: l.own && l.pseudonode == "00", Attached: l.attached, Overloaded: l.overloaded}
			nodes = append(nodes, p.node)
		}
		// ISO 10589 §7.2.5: the other fragments do not count without the first.
		if p.node.GetId() == id && p.node.GetLevel() == l.level && p.node.GetInstance() == l.instance {
			p.read(l.body)
		}
	}
	if p.err != nil {
		return nil, p.err
	}
	return nodes, nil
}

// lspParser reads the TLVs of LSPs into their node.
type lspParser struct {
	fields
	node *hostv1.IsisNode
	// neighbor or prefix is the TLV that the sub-TLVs belong to.
	neighbor *hostv1.IsisNeighbor
	prefix   *hostv1.IsisPrefix
	// inUnreserved says that the last sub-TLV was the unreserved bandwidth.
	inUnreserved bool
}

var (
	reachLine  = regexp.MustCompile(`^(\S+) \(Metric: (\d+)\)`)
	srgbLine   = regexp.MustCompile(`Global Block Base: (\d+) Range: (\d+)`)
	prefixLine = regexp.MustCompile(`^ +SR Prefix-SID Index: (\d+), Algorithm: 0, Flags:(.*)`)
)

func (p *lspParser) read(body []string) {
	const tlvIndent, subTLVIndent = 2, 4
	for _, line := range body {
		name, value := cutField(line)
		switch indent := len(line) - len(strings.TrimLeft(line, " ")); {
		case indent == tlvIndent:
			p.neighbor, p.prefix = nil, nil
			p.readTLV(name, value)
		case p.neighbor != nil && (indent == subTLVIndent || name == "Neighbor-ID"): // those deeper are for one application
			p.readSubTLV(name, value)
		case p.neighbor != nil && p.inUnreserved:
			p.neighbor.Unreserved = append(p.neighbor.Unreserved, p.rates(line)...)
		case p.prefix != nil:
			if m := prefixLine.FindStringSubmatch(line); m != nil && strings.Contains(m[2], "NODE") && !strings.Contains(m[2], "READVERTISED") {
				p.prefix.NodeSidIndex = new(p.number(m[1]))
			}
		case name == "Segment Routing":
			if m := srgbLine.FindStringSubmatch(value); m != nil && p.node.GetSrgb() == nil {
				p.node.Srgb = []*hostv1.IsisLabelRange{{First: p.number(m[1]), Size: p.number(m[2])}}
			}
		}
	}
}

func (p *lspParser) readTLV(name, value string) {
	reach := reachLine.FindStringSubmatch(value)
	switch {
	case name == "TE Router ID":
		p.node.RouterId = p.addr(value).String()
	case name != "Extended Reachability" && name != "Extended IP Reachability":
	case reach == nil:
		p.fail(value)
	case name == "Extended Reachability":
		p.neighbor = &hostv1.IsisNeighbor{Id: reach[1], Metric: p.number(reach[2])}
		p.node.Neighbors = append(p.node.Neighbors, p.neighbor)
	default:
		if _, err := netip.ParsePrefix(reach[1]); err != nil {
			p.fail(value)
		}
		p.prefix = &hostv1.IsisPrefix{Prefix: reach[1]}
		p.node.Prefixes = append(p.node.Prefixes, p.prefix)
	}
}

func (p *lspParser) readSubTLV(name, value string) {
	const priorities = 8
	n := p.neighbor
	p.inUnreserved = name == "Unreserved Bandwidth"
	switch name {
	case "Administrative Group", "Admin Group":
		n.AdminGroups = p.number(value)
	case "Link Local  ID":
		n.LocalId = p.number(value)
	case "Link Remote ID":
		n.RemoteId = p.number(value)
	case "Local Interface IP Address(es)":
		n.LocalAddress = p.addr(value).String()
	case "Remote Interface IP Address(es)":
		n.RemoteAddress = p.addr(value).String()
	case "Maximum Bandwidth", "Maximum Reservable Bandwidth": // in this order, and before the unreserved
		n.Unreserved = slices.Repeat([]float32{p.rate(value)}, priorities)
	case "Unreserved Bandwidth":
		n.Unreserved = nil
	case "Traffic Engineering Metric":
		n.TeMetric = new(p.number(value))
	case "Adjacency-SID", "Lan-Adjacency-SID":
		sid := &hostv1.IsisAdjacencySid{Protected: strings.Contains(value, "B:1")}
		if strings.Contains(value, "F:0") && strings.Contains(value, "V:1") {
			sid.Label = p.number(value)
			n.AdjacencySids = append(n.AdjacencySids, sid)
		}
	case "Neighbor-ID":
		if last := len(n.GetAdjacencySids()) - 1; last >= 0 && n.AdjacencySids[last].GetNeighbor() == "" {
			n.AdjacencySids[last].Neighbor = value + ".00"
		}
	}
}
