package network

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/plugins/fspc/internal/query"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/ospf"
	"github.com/pillion-net/pillion/wire/pcep"
)

const (
	// fileVersion is the newest file format that this release reads.
	fileVersion = 1
	// The work of splitting a file grows with the squares of these.
	maxDomains       = 4096
	maxRouterDomains = 256
)

// Load reads and checks a network file. The path "-" is standard input.
func Load(path string) (*Network, error) {
	text, err := jsonyaml.Read(path)
	if err != nil {
		return nil, err
	}
	n, err := parse(text)
	if e, ok := errors.AsType[*jsonyaml.Error](err); ok {
		e.File = jsonyaml.DisplayName(path)
		return nil, e
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", jsonyaml.DisplayName(path), err)
	}
	for i, w := range n.Warnings {
		n.Warnings[i] = jsonyaml.DisplayName(path) + ":" + w
	}
	return n, nil
}

// parse returns the warnings with any error, since a misspelt member is often its cause.
func parse(text []byte) (*Network, error) {
	doc, err := jsonyaml.ParseJSON(text)
	if err != nil {
		return nil, err
	}
	var (
		f file
		r reader
	)
	if r.readFile(doc, &f); r.err != nil {
		return nil, r.err
	}
	n, err := f.check()
	if err != nil {
		for _, w := range r.warnings {
			err = fmt.Errorf("%w\n  line %s", err, w)
		}
		return nil, err
	}
	n.Warnings = r.warnings
	return n, nil
}

// file is a network as JSON holds it. A list that is missing is nil.
type file struct {
	Version  value
	Domains  []fileDomain
	Nodes    []fileNode
	Links    []fileLink
	Requests []fileRequest
}

type fileDomain struct{ ID, Kind, AS value }

type fileNode struct {
	ID, Lat, Lon, Index, SRGBStart, SRGBSize value
	Domains                                  []value
}

type fileLink struct {
	A, B, Domain, TEAB, TEBA, IGP, Bandwidth, Groups, AddressA, AddressB, SIDAB, SIDBA value
	SRLGs                                                                              []value
}

type fileRequest struct {
	Source, Bandwidth, ExcludeAny, MaxHops value
	Destinations, ExcludeSRLGs             []value
}

// value is the text of a JSON string or number, and empty for null or nothing.
// It is parsed where its place in the file is known, for the sake of the error.
type value string

// checker keeps the first error.
type checker struct {
	list    string
	index   int
	err     error
	domains map[uint32]pcep.Domain
	nodes   map[netip.Addr]*Node
}

func (c *checker) fail(member, format string, args ...any) {
	if c.err == nil {
		c.err = fmt.Errorf("%s[%d].%s: %s", c.list, c.index, member, fmt.Sprintf(format, args...))
	}
}

// number reads a whole number, which may be written like 1e9.
func (c *checker) number(member string, v value, most uint64) uint64 {
	const longest = 40
	if v == "" {
		c.fail(member, "missing")
		return 0
	}
	if len(v) <= longest {
		if f, _, err := big.ParseFloat(string(v), 10, 256, big.ToZero); err == nil && f.IsInt() {
			if n, accuracy := f.Uint64(); accuracy == big.Exact && n <= most {
				return n
			}
		}
	}
	c.fail(member, "%.40s is not a whole number from 0 to %d", v, most)
	return 0
}

func (c *checker) uint32(member string, v value) uint32 {
	return uint32(c.number(member, v, math.MaxUint32))
}

func (c *checker) uint32s(member string, list []value) (numbers []uint32) {
	if len(list) > query.MaxExclusions {
		c.fail(member, "%d numbers; the limit is %d", len(list), query.MaxExclusions)
		return nil
	}
	for _, v := range list {
		numbers = append(numbers, c.uint32(member, v))
	}
	return numbers
}

func (c *checker) degrees(member string, v value) float64 {
	f, err := strconv.ParseFloat(string(cmp.Or(v, "0")), 64)
	if err != nil || math.IsNaN(f) || math.IsInf(f, 0) {
		c.fail(member, "%.40s is not a number", v)
	}
	return f
}

// addr reads an address. A router ID may also be decimal.
func (c *checker) addr(member string, v value) netip.Addr {
	if a, err := netip.ParseAddr(string(v)); err == nil && a.Zone() == "" {
		return a
	}
	if strings.Trim(string(v), "0123456789") != "" {
		c.fail(member, "%.50q is not an IP address", v)
	}
	return ospf.ID(c.uint32(member, v)).Addr()
}

// domainID reads a number, which may be dotted.
func (c *checker) domainID(member string, v value) uint32 {
	if a, err := netip.ParseAddr(string(v)); err == nil && a.Is4() {
		return uint32(ospf.IDFromAddr(a))
	}
	return c.uint32(member, v)
}

func (c *checker) domain(member string, v value) pcep.Domain {
	d, ok := c.domains[c.domainID(member, v)]
	if !ok {
		c.fail(member, "%.40s is not in domains", v)
	}
	return d
}

func (c *checker) node(member string, v value) *Node {
	id := c.addr(member, v)
	if n := c.nodes[id]; n != nil {
		return n
	}
	c.fail(member, "%v is not in nodes", id)
	return &Node{}
}

// check names the place of the first thing that is wrong.
func (f *file) check() (*Network, error) {
	if version, err := strconv.ParseFloat(string(cmp.Or(f.Version, "1")), 64); err != nil || version > fileVersion {
		return nil, fmt.Errorf("the file is of version %.40s, and this release reads up to %d", f.Version, fileVersion)
	}
	switch {
	case len(f.Domains) == 0:
		return nil, errors.New(`the file has no "domains"`)
	case f.Nodes == nil:
		return nil, errors.New(`the file has no "nodes"`)
	case f.Links == nil:
		return nil, errors.New(`the file has no "links"`)
	}
	if len(f.Domains) > maxDomains {
		return nil, fmt.Errorf("the file has %d domains; the limit is %d", len(f.Domains), maxDomains)
	}
	n := &Network{Nodes: make([]Node, len(f.Nodes))}
	c := &checker{domains: map[uint32]pcep.Domain{}, nodes: map[netip.Addr]*Node{}}
	for c.list, c.index = "domains", 0; c.index < len(f.Domains); c.index++ {
		n.Domains = append(n.Domains, c.checkDomain(f.Domains[c.index], n.Domains))
	}
	for c.list, c.index = "nodes", 0; c.index < len(f.Nodes); c.index++ {
		c.checkNode(&n.Nodes[c.index], f.Nodes[c.index])
	}
	taken := map[netip.Addr]bool{}
	for c.list, c.index = "links", 0; c.index < len(f.Links); c.index++ {
		n.Links = append(n.Links, c.checkLink(f.Links[c.index], taken))
	}
	for c.list, c.index = "requests", 0; c.index < len(f.Requests); c.index++ {
		n.Requests = append(n.Requests, c.checkRequest(f.Requests[c.index]))
	}
	if f.Requests != nil && n.Requests == nil {
		n.Requests = []Request{}
	}
	if c.err != nil {
		return nil, c.err
	}
	return n, nil
}

func (c *checker) checkDomain(fd fileDomain, earlier []pcep.Domain) pcep.Domain {
	id := c.domainID("id", fd.ID)
	var d pcep.Domain
	switch kind := strings.ToLower(string(fd.Kind)); {
	case kind == "":
		c.fail("kind", "missing")
	case kind == "as": // no Domain is AS 0, so the other reserved number stands in (RFC 7300)
		d = pcep.AS(cmp.Or(id, math.MaxUint32))
	case kind != "area":
		c.fail("kind", `%.40q is neither "as" nor "area"`, fd.Kind)
	case id > pcep.MaxArea:
		c.fail("id", "255.255.255.255 cannot be an area")
	default:
		d = pcep.Area(c.uint32("as", cmp.Or(fd.AS, "0")), id)
	}
	if _, twice := c.domains[id]; twice || slices.Contains(earlier, d) {
		c.fail("id", "%s is listed twice", fd.ID)
	}
	c.domains[id] = d
	return d
}

func (c *checker) checkNode(n *Node, fn fileNode) {
	*n = Node{ID: c.addr("id", fn.ID), Lat: c.degrees("lat", fn.Lat), Lon: c.degrees("lon", fn.Lon), HasIndex: fn.Index != ""}
	if n.HasIndex || fn.SRGBStart != "" || fn.SRGBSize != "" {
		n.SRGB.First = uint32(c.number("srgb_start", cmp.Or(fn.SRGBStart, "16000"), ted.MaxLabel))
		n.SRGB.Size = uint32(c.number("srgb_size", cmp.Or(fn.SRGBSize, "8000"), uint64(ted.MaxLabel+1-n.SRGB.First)))
		n.Index = c.uint32("sid_index", cmp.Or(fn.Index, "0"))
		if (ted.SRGB{n.SRGB}).Label(n.Index) == 0 {
			c.fail("sid_index", "the SRGB of %d labels from %d has no label for the index %d", n.SRGB.Size, n.SRGB.First, n.Index)
		}
	}
	if len(fn.Domains) > maxRouterDomains {
		c.fail("domains", "%d domains; the limit is %d", len(fn.Domains), maxRouterDomains)
		return
	}
	for _, v := range fn.Domains {
		if d := c.domain("domains", v); !slices.Contains(n.Domains, d) {
			n.Domains = append(n.Domains, d)
		}
	}
	if len(n.Domains) == 0 {
		c.fail("domains", "a router must be in a domain")
	}
	if c.nodes[n.ID] != nil {
		c.fail("id", "%v is listed twice", n.ID)
	}
	c.nodes[n.ID] = n
}

func (c *checker) checkLink(fl fileLink, taken map[netip.Addr]bool) Link {
	a, b := c.node("a", fl.A), c.node("b", fl.B)
	l := Link{
		Ends:      [2]netip.Addr{a.ID, b.ID},
		TE:        [2]uint32{c.uint32("te_metric_ab", fl.TEAB), c.uint32("te_metric_ba", fl.TEBA)},
		IGP:       c.uint32("igp_metric", cmp.Or(fl.IGP, "1")),
		Bandwidth: c.number("bandwidth_bps", fl.Bandwidth, math.MaxUint64),
		Groups:    c.uint32("admin_groups", cmp.Or(fl.Groups, "0")),
		SRLGs:     ted.NewSRLGs(c.uint32s("srlgs", fl.SRLGs)...),
		SIDs: [2]uint32{
			uint32(c.number("sid_ab", cmp.Or(fl.SIDAB, "0"), ted.MaxLabel)),
			uint32(c.number("sid_ba", cmp.Or(fl.SIDBA, "0"), ted.MaxLabel)),
		},
	}
	if fl.Domain != "" {
		l.Domain = c.domain("domain", fl.Domain)
		for _, end := range []*Node{a, b} {
			if !slices.Contains(end.Domains, l.Domain) {
				c.fail("domain", "%v is not in domain %s; a link between domains has the domain null", end.ID, fl.Domain)
			}
		}
	}
	if fl.AddressA != "" || fl.AddressB != "" {
		for end, member := range []string{"address_a", "address_b"} {
			addr := c.addr(member, []value{fl.AddressA, fl.AddressB}[end])
			if taken[addr] || c.nodes[addr] != nil && addr != l.Ends[end] {
				c.fail(member, "%v is already in use", addr)
			}
			l.Addresses[end], taken[addr] = addr, true
		}
	}
	return l
}

// checkRequest allows a destination that is no router: it is unreachable.
func (c *checker) checkRequest(fr fileRequest) Request {
	r := Request{
		Source:       c.node("source", fr.Source).ID,
		Bandwidth:    c.number("bandwidth_bps", cmp.Or(fr.Bandwidth, "0"), math.MaxUint64),
		ExcludeAny:   c.uint32("exclude_any", cmp.Or(fr.ExcludeAny, "0")),
		ExcludeSRLGs: c.uint32s("exclude_srlgs", fr.ExcludeSRLGs),
		MaxHops:      uint8(c.number("max_hops", cmp.Or(fr.MaxHops, "0"), math.MaxUint8)),
	}
	if fr.Destinations == nil {
		c.fail("destinations", "missing")
	}
	seen := map[netip.Addr]bool{}
	for _, v := range fr.Destinations {
		leaf := c.addr("destinations", v)
		if leaf.Is4() != r.Source.Is4() {
			c.fail("destinations", "%v is not of the source's address family, as PCEP requires", leaf)
		}
		if !seen[leaf] {
			seen[leaf], r.Leaves = true, append(r.Leaves, leaf)
		}
	}
	return r
}
