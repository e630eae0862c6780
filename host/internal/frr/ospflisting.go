package frr

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/pillion-net/pillion/wire/ospf"
)

// This file reads ospfd's LSDB as text. In JSON, 100,000 LSAs keep ospfd from its Hellos for seconds.

// listedTypes has the LS type of each heading of the listing.
var listedTypes = map[string]ospf.LSType{
	"Router Link States": ospf.TypeRouter, "Net Link States": ospf.TypeNetwork,
	"Summary Link States": ospf.TypeSummary, "ASBR-Summary Link States": ospf.TypeASBRSummary,
	"AS External Link States": ospf.TypeExternal, "NSSA-external Link States": ospf.TypeNSSA,
	"Link-Local Opaque-LSA": ospf.TypeOpaqueLink, "Area-Local Opaque-LSA": ospf.TypeOpaqueArea, "AS-external Opaque-LSA": ospf.TypeOpaqueAS,
}

// ListLSAs calls each for the LSAs of ospfd's instance in a VRF. They have no body, options or
// length. It leaves out the link-local ones, whose link FRR does not name.
func (d *Daemon) ListLSAs(ctx context.Context, vrf string, each func(ScopedLSA)) error {
	p := listingParser{lsa: ScopedLSA{VRF: vrf}, each: each}
	end, err := d.vty.runInParts(ctx, p.parse, "show ip ospf vrf "+vrf+" database")
	p.parse(end)
	return cmp.Or(err, p.err)
}

type listingParser struct {
	// lsa has the type and the area of the last heading.
	lsa  ScopedLSA
	each func(ScopedLSA)
	err  error
}

// parse takes whole lines.
func (p *listingParser) parse(text []byte) {
	const idWidth = 15 // No space follows an ID that fills it.
	l := &p.lsa
	for raw := range bytes.Lines(text) {
		line := strings.TrimSpace(string(raw))
		if raw[0] < '0' || raw[0] > '9' {
			if t, area, isHeading := parseHeading(line); isHeading {
				l.Type, l.Area = t, area
			}
			continue
		}
		at := min(idWidth, len(line))
		words := append(strings.Fields(line[:at]), strings.Fields(line[at:])...)
		if len(words) < 5 || l.Type == 0 {
			p.err = fmt.Errorf("this FRR's listing of the LSDB has the line %q", line)
			return
		}
		var f fields
		l.ID, l.AdvertisingRouter, l.Age = f.id(words[0]), f.id(words[1]), uint16(f.number(words[2], 10, 16))
		l.Sequence, l.Checksum = ospf.Sequence(f.number(words[3], 16, 32)), uint16(f.number(words[4], 16, 16))
		if f.err != nil {
			p.err = fmt.Errorf("this FRR's listing of the LSDB has the line %q: %w", line, f.err)
			return
		}
		if l.Type != ospf.TypeOpaqueLink {
			p.each(*l)
		}
	}
}

// parseHeading reads a line such as "Summary Link States (Area 0.0.0.1 [Stub])".
func parseHeading(line string) (_ ospf.LSType, area ospf.ID, isHeading bool) {
	name, rest, _ := strings.Cut(line, " (Area ")
	area, _ = parseArea(strings.TrimSuffix(rest, ")")) // An LSA of AS scope has none.
	t, isHeading := listedTypes[name]
	return t, area, isHeading
}

// fields decodes values, and keeps the first error.
type fields struct{ err error }

func (f *fields) id(text string) ospf.ID {
	id, err := ospf.ParseID(text)
	if f.err == nil {
		f.err = err
	}
	return id
}

func (f *fields) number(text string, base, bits int) uint32 {
	n, err := strconv.ParseUint(strings.TrimPrefix(text, "0x"), base, bits)
	if f.err == nil {
		f.err = err
	}
	return uint32(n)
}

// routeLSACommands names the LS types that RouteLSAs reads.
var routeLSACommands = map[ospf.LSType]string{
	ospf.TypeSummary: "summary", ospf.TypeASBRSummary: "asbr-summary", ospf.TypeExternal: "external", ospf.TypeNSSA: "nssa-external",
}

// RouteLSAs reads the summary, external or NSSA-LSAs with a key's type and ID, and encodes them again.
// It leaves out any whose checksum then differs, as it does with TOS metrics, and returns none for other types.
func (d *Daemon) RouteLSAs(ctx context.Context, vrf string, k ospf.Key) ([]ScopedLSA, error) {
	command, known := routeLSACommands[k.Type]
	if !known {
		return nil, nil
	}
	out, err := d.vty.run(ctx, fmt.Sprintf("show ip ospf vrf %s database %s %s", vrf, command, k.ID))
	return parseRouteLSAs(out, vrf), err
}

func parseRouteLSAs(text []byte, vrf string) (lsas []ScopedLSA) {
	var f fields
	var body ospf.ExternalLSA
	l := ScopedLSA{VRF: vrf}
	finish := func(encoded []byte) {
		if rebuilt := ospf.NewLSA(l.Header, encoded); f.err == nil && rebuilt.Checksum == l.Checksum {
			lsas = append(lsas, ScopedLSA{VRF: vrf, Area: l.Area, LSA: rebuilt})
		}
	}
	for raw := range bytes.Lines(text) {
		line := strings.TrimSpace(string(raw))
		if t, area, isHeading := parseHeading(line); isHeading {
			l.Type, l.Area = t, area
		}
		name, rest, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(line, "NSSA: "), "TOS: 0  "), ": ")
		value, _, _ := strings.Cut(rest, " ")
		switch name {
		case "LS age":
			f = fields{}
			age, remark, _ := strings.Cut(value, "(")
			l.Age = uint16(f.number(age, 10, 16))
			if remark == "DNA)" {
				l.Age |= ospf.DoNotAge
			}
		case "Options":
			l.Options = ospf.Options(f.number(value, 16, 8))
		case "Link State ID":
			l.ID = f.id(value)
		case "Advertising Router":
			l.AdvertisingRouter = f.id(value)
		case "LS Seq Number":
			l.Sequence = ospf.Sequence(f.number(value, 16, 32))
		case "Checksum":
			l.Checksum = uint16(f.number(value, 16, 16))
		case "Network Mask":
			body.Mask = ^uint32(math.MaxUint32 >> f.number(strings.TrimPrefix(value, "/"), 10, 8))
		case "Metric Type":
			body.Type2 = value == "2"
		case "Metric":
			body.Metric = f.number(value, 10, 24)
			if l.Type == ospf.TypeSummary || l.Type == ospf.TypeASBRSummary {
				finish(ospf.SummaryLSA{Mask: body.Mask, Metric: body.Metric}.Body())
			}
		case "Forward Address":
			body.Forwarding = f.id(value)
		case "External Route Tag":
			body.Tag = f.number(value, 10, 32)
			finish(body.Body())
		}
	}
	return lsas
}
