package te

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/wire/ospf"
)

var be = binary.BigEndian

// shownLSA is an opaque LSA that is being encoded again.
type shownLSA struct {
	area ospf.ID
	ospf.Header
	tlvs []tlv
	// unshown says that the daemon could not show a SID, as FRR 8.4 cannot.
	unshown bool
}

// tlv is a TLV whose value is some fixed fields, and then sub-TLVs.
type tlv struct {
	typ   uint16
	value []byte
	subs  []tlv
}

func appendTLVs(b []byte, tlvs []tlv) []byte {
	for _, t := range tlvs {
		value := appendTLVs(t.value, t.subs)
		b = append(be.AppendUint16(be.AppendUint16(b, t.typ), uint16(len(value))), value...)
		b = append(b, make([]byte, -len(value)&3)...)
	}
	return b
}

// readOpaque returns the opaque LSAs of area and AS scope that are not being flushed.
func readOpaque(show shower) (all []*hostv1.OpaqueLsa, _ error) {
	for scope, typ := range map[string]ospf.LSType{"opaque-area": ospf.TypeOpaqueArea, "opaque-as": ospf.TypeOpaqueAS} {
		command := "show ip ospf database " + scope
		text, err := show(command)
		if err != nil {
			return nil, err
		}
		p := opaqueParser{typ: typ}
		for line := range strings.Lines(text) {
			p.readLine(line)
		}
		if p.err != nil {
			return nil, p.err
		}
		var raw map[lsaName][]byte
		for _, l := range p.lsas {
			body := appendTLVs(nil, l.tlvs)
			if l.unshown && raw == nil {
				if raw, err = readRaw(show, command); err != nil {
					return nil, err
				}
			}
			if whole, ok := raw[lsaName{l.area, l.ID, l.AdvertisingRouter}]; ok && l.unshown {
				body = whole
			}
			if !l.Flushed() && len(body) > 0 && len(body) <= math.MaxUint16-ospf.HeaderLen {
				all = append(all, &hostv1.OpaqueLsa{Area: uint32(l.area), Lsa: ospf.NewLSA(l.Header, body).Bytes()})
			}
		}
	}
	return all, nil
}

type lsaName struct{ area, id, router ospf.ID }

// readRaw returns the bodies that FRR 8.4's JSON has whole, which are those of up to 63 bytes. An Extended Link LSA of FRR's is one.
func readRaw(show shower, command string) (map[lsaName][]byte, error) {
	text, err := show(command + " json")
	if err != nil {
		return nil, err
	}
	var shown struct {
		Area struct {
			Areas map[string][]struct {
				ID     ospf.ID `json:"linkStateId"`
				Router ospf.ID `json:"advertisingRouter"`
				Length int     `json:"opaqueDataLength"`
				Data   string  `json:"opaqueData"`
			}
		} `json:"areaLocalOpaqueLsa"`
	}
	if err := json.Unmarshal([]byte(text), &shown); err != nil {
		return nil, fmt.Errorf("this FRR's answer to %q is not understood: %w", command+" json", err)
	}
	bodies := map[lsaName][]byte{}
	for name, lsas := range shown.Area.Areas {
		area, _ := ospf.ParseID(firstWord(name))
		for _, l := range lsas {
			if body, err := hex.DecodeString(l.Data); err == nil && len(body) == l.Length {
				bodies[lsaName{area, l.ID, l.Router}] = body
			}
		}
	}
	return bodies, nil
}

type opaqueParser struct {
	fields
	typ  ospf.LSType
	area ospf.ID
	lsas []*shownLSA
	// top and sub are the TLV and the sub-TLV that a line's field belongs to. They are never nil once an LSA has begun.
	top, sub *tlv
}

var areaLine = regexp.MustCompile(`Opaque-LSA \(Area ([0-9.]+)`)

// The TLVs, by the line that begins each (RFC 3630, RFC 5392, RFC 7684, RFC 8665).
var (
	topTLVs = map[string]uint16{"Router-Address": 1, "Link": 2, "Segment Routing Global Range TLV": 9, "Extended Prefix TLV": 1, "Extended Link TLV": 1}
	subTLVs = map[string]uint16{
		"Link-Type": 1, "Link-ID": 2, "Local Interface IP Address(es)": 3, "Remote Interface IP Address(es)": 4, "Traffic Engineering Metric": 5,
		"Maximum Bandwidth": 6, "Maximum Reservable Bandwidth": 7, "Unreserved Bandwidth per Class Type in Byte/s": 8, "Resource class/color": 9,
		"Link Local  ID": 11, "Inter-AS TE Remote AS number": 21, "Inter-AS TE Remote ASBR IP address": 22,
		"SID Label": 1, "Prefix SID Sub-TLV": 2, "Adj-SID Sub-TLV": 2, "LAN-Adj-SID Sub-TLV": 3,
	}
)

func (p *opaqueParser) readLine(line string) {
	name, value := cutField(line)
	if m := areaLine.FindStringSubmatch(line); m != nil {
		p.area = ospf.IDFromAddr(p.addr(m[1]))
	}
	if name == "LS age" {
		p.lsas = append(p.lsas, &shownLSA{area: p.area, Header: ospf.Header{Key: ospf.Key{Type: p.typ}, Age: uint16(p.number(strings.TrimSuffix(value, "(DNA)")))}})
		p.top, p.sub = &tlv{}, &tlv{}
	}
	if len(p.lsas) == 0 {
		return
	}
	l := p.lsas[len(p.lsas)-1]
	switch {
	case name == "Link State ID":
		l.ID = ospf.IDFromAddr(p.addr(value))
	case name == "Advertising Router":
		l.AdvertisingRouter = ospf.IDFromAddr(p.addr(value))
	case name == "LS Seq Number":
		sequence, err := strconv.ParseUint(value, 16, 32)
		if l.Sequence = ospf.Sequence(sequence); err != nil {
			p.fail(value)
		}
	case strings.HasPrefix(name, "Wrong") && strings.Contains(name, "SID"):
		l.unshown = true
	case topTLVs[name] != 0:
		l.tlvs = append(l.tlvs, tlv{typ: topTLVs[name]})
		p.top = &l.tlvs[len(l.tlvs)-1]
		p.sub = p.top
	case subTLVs[name] != 0:
		p.top.subs = append(p.top.subs, tlv{typ: subTLVs[name]})
		p.sub = &p.top.subs[len(p.top.subs)-1]
	case strings.HasSuffix(name, "Sub-TLV"): // of no use here, and nor are its fields
		p.sub = &tlv{}
	case strings.HasSuffix(name, " TLV") && name != "Unknown TLV":
		p.top, p.sub = &tlv{}, &tlv{}
	}
	p.sub.value = p.appendField(p.sub.value, name, value, line)
}

// appendField adds a line's field to the value of its TLV.
func (p *opaqueParser) appendField(b []byte, name, value, line string) []byte {
	isPrefixSID := p.sub != p.top && len(p.top.value) == 8
	switch {
	case name == "Router-Address", name == "Link-ID", name == "Link ID", name == "Link data", name == "Neighbor ID",
		name == "Inter-AS TE Remote ASBR IP address", strings.HasPrefix(name, "#"):
		return append(b, p.addr(value).AsSlice()...)
	case name == "Traffic Engineering Metric", name == "Resource class/color", name == "Link Local  ID", name == "Link Remote ID",
		name == "Inter-AS TE Remote AS number", name == "Index":
		return be.AppendUint32(b, p.number(value))
	case name == "Label", name == "SID Label":
		return append(b, be.AppendUint32(nil, p.number(value))[1:]...)
	case name == "Range Size":
		return be.AppendUint32(b, p.number(value)<<8)
	case name == "Maximum Bandwidth", name == "Maximum Reservable Bandwidth":
		return be.AppendUint32(b, math.Float32bits(p.rate(value)))
	case strings.HasPrefix(name, "["):
		for _, r := range p.rates(line) {
			b = be.AppendUint32(b, math.Float32bits(r))
		}
	case name == "Link-Type": // "Point-to-point (1)"
		return append(b, byte(p.number(strings.TrimSuffix(value[strings.LastIndexByte(value, '(')+1:], ")"))))
	case name == "Link Type":
		return append(b, byte(p.number(value)), 0, 0, 0)
	case name == "Route Type": // and then the prefix's length, which is shown last
		return append(b, byte(p.number(value)), 0)
	case name == "Address" && p.sub == p.top && len(b) == 4:
		prefix, err := netip.ParsePrefix(value)
		if err != nil || !prefix.Addr().Is4() {
			p.fail(value)
			return b
		}
		b[1] = byte(prefix.Bits())
		return append(b, prefix.Addr().AsSlice()...)
	case name == "Algorithm" && isPrefixSID: // shown before the fields that precede it
		return []byte{0, 0, 0, byte(p.number(value))}
	case name == "Flags" && isPrefixSID && len(b) == 4:
		b[0] = byte(p.number(value))
	case name == "MT-ID" && isPrefixSID && len(b) == 4:
		b[2] = byte(p.number(value))
	case name == "Flags" && p.sub != p.top: // and then a reserved byte
		return append(b, byte(p.number(value)), 0)
	case name == "Flags", name == "Address Family", name == "MT-ID", name == "Weight":
		return append(b, byte(p.number(value)))
	}
	return b
}
