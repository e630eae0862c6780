package config

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"

	model "github.com/pillion-net/pillion/gen/yang/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/internal/bgpls"
	"github.com/pillion-net/pillion/plugins/fspc/internal/session"
	"github.com/pillion-net/pillion/plugins/fspc/internal/ted"
	"github.com/pillion-net/pillion/wire/pcep"
)

var sources = map[model.E_PillionFspc_Fspc_Ted_Config_Source]Source{
	model.PillionFspc_Fspc_Ted_Config_Source_static: FromStatic,
	model.PillionFspc_Fspc_Ted_Config_Source_ospf:   FromOSPF,
	model.PillionFspc_Fspc_Ted_Config_Source_isis:   FromISIS,
	model.PillionFspc_Fspc_Ted_Config_Source_bgp_ls: FromBGPLS,
	model.PillionFspc_Fspc_Ted_Config_Source_file:   FromFile,
}

func (p *parser) ted(t *model.PillionFspc_Fspc_Ted, domain pcep.Domain) TED {
	c := TED{Source: sources[t.GetConfig().GetSource()], Tracked: map[ted.LinkKey]bool{}, SIDs: map[netip.Addr]uint32{}, SRLGs: map[netip.Addr][]uint32{}}
	if c.Source == FromBGPLS {
		c.BGP = p.bgpLS(t.GetBgpLs(), domain)
	}
	if c.Source == FromFile {
		c.File = t.GetConfig().GetFile()
		if c.File == "" {
			p.fail("/fspc/ted/config/source", "set /fspc/ted/config/file first")
		}
	}
	static, area := t.GetStatic(), ted.NewArea()
	nodes := map[netip.Addr]string{}
	for _, key := range slices.Sorted(maps.Keys(static.GetNodes().Node)) {
		path, nc := "/fspc/ted/static/nodes/node[id="+key+"]/config/", static.GetNodes().GetNode(key).GetConfig()
		n := ted.Node{ID: p.addr(path+"id", key), Foreign: nc.GetForeign()}
		for _, d := range nc.GetDomains() {
			n.Domains = append(n.Domains, p.domain(path+"domains", d))
		}
		unique(p, nodes, n.ID, path+"id", key)
		if n.Foreign && len(n.Domains) == 0 {
			p.fail(path+"domains", "a foreign router needs the domain that it is in")
		}
		p.nodeSID(path, n.ID, nc, c.Source, area)
		c.Static.Nodes = append(c.Static.Nodes, n)
	}
	links := map[ted.LinkKey]string{}
	for _, key := range slices.SortedFunc(maps.Keys(static.GetLinks().Link), func(a, b model.PillionFspc_Fspc_Ted_Static_Links_Link_Key) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To), cmp.Compare(a.Interface, b.Interface))
	}) {
		path := fmt.Sprintf("/fspc/ted/static/links/link[from=%s][to=%s][interface=%s]/config/", key.From, key.To, key.Interface)
		l := p.link(path, static.GetLinks().Link[key])
		unique(p, links, l.Key(), path+"interface", key.Interface)
		if l.From == l.To || static.GetNodes().GetNode(nodes[l.From]).GetConfig().GetForeign() {
			p.fail(path+"from", "a link must start at a router of this domain, and end at another")
		}
		c.Tracked[l.Key()] = static.GetLinks().Link[key].GetConfig().GetTrackSubnet()
		if c.Tracked[l.Key()] && (!l.Local.IsValid() || c.Source == FromStatic || c.Source == FromFile) {
			p.fail(path+"track-subnet", "needs an interface's address, and the source ospf, isis or bgp-ls")
		}
		c.Static.Links, area.Adjacencies = append(c.Static.Links, l), append(area.Adjacencies, ted.Adjacency{LinkKey: l.Key(), Metric: l.IGP})
	}
	if c.Source == FromStatic {
		c.Static.Areas = []ted.Area{area}
	}
	grouped := map[netip.Addr]string{}
	for _, key := range slices.Sorted(maps.Keys(static.GetSrlgs().Link)) {
		path := "/fspc/ted/static/srlgs/link[interface=" + key + "]/config/interface"
		addr := p.addr(path, key)
		unique(p, grouped, addr, path, key)
		c.SRLGs[addr] = static.GetSrlgs().GetLink(key).GetConfig().GetGroups()
	}
	interfaces := map[netip.Addr]string{}
	for _, key := range slices.Sorted(maps.Keys(static.GetAdjacencySids().AdjacencySid)) {
		path := "/fspc/ted/static/adjacency-sids/adjacency-sid[interface=" + key + "]/config/interface"
		addr := p.addr(path, key)
		unique(p, interfaces, addr, path, key)
		c.SIDs[addr] = static.GetAdjacencySids().GetAdjacencySid(key).GetConfig().GetLabel()
	}
	return c
}

func (p *parser) link(path string, entry *model.PillionFspc_Fspc_Ted_Static_Links_Link) ted.Link {
	c := entry.GetConfig()
	l := ted.Link{
		From: p.addr(path+"from", entry.GetFrom()), To: p.addr(path+"to", entry.GetTo()),
		Remote: p.addr(path+"remote-address", c.GetRemoteAddress()),
		TE:     c.GetTeMetric(), IGP: c.GetIgpMetric(), Groups: c.GetAdminGroups(), SID: c.GetAdjacencySid(), SRLGs: ted.NewSRLGs(c.GetSrlgs()...),
	}
	if id, err := strconv.ParseUint(entry.GetInterface(), 10, 32); err != nil {
		l.Local = p.addr(path+"interface", entry.GetInterface())
	} else if id == 0 || !l.From.Is4() {
		p.fail(path+"interface", "only an IPv4 router's interface can be a number, and not 0; give its address")
	} else {
		l.LocalID = uint32(id)
	}
	for priority := range l.Unreserved {
		l.Unreserved[priority] = c.GetBandwidth()
		if own := entry.GetPriorities().GetPriority(uint8(priority)); own != nil {
			l.Unreserved[priority] = own.GetConfig().GetBandwidth()
		}
	}
	return l
}

// nodeSID adds a configured router's SRGB and node SID to the one area of a static TED.
func (p *parser) nodeSID(path string, id netip.Addr, c *model.PillionFspc_Fspc_Ted_Static_Nodes_Node_Config, source Source, area ted.Area) {
	block := ted.SRGB{{First: c.GetSrgbStart(), Size: c.GetSrgbSize()}}
	switch {
	case c.SrgbStart == nil && c.SrgbSize == nil && c.SidIndex == nil:
		return
	case source != FromStatic:
		p.fail(path+"sid-index", "an SRGB or a node SID can be configured only if /fspc/ted/config/source is static")
	case block.Label(c.GetSidIndex()) == 0:
		p.fail(path+"sid-index", "srgb-start and srgb-size must both be set, and give a label for the index")
	}
	area.SRGBs[id] = block
	if c.SidIndex != nil {
		area.Indexes[id] = c.GetSidIndex()
	}
}

func (p *parser) bgpLS(b *model.PillionFspc_Fspc_Ted_BgpLs, domain pcep.Domain) bgpls.Config {
	const path = "/fspc/ted/bgp-ls/"
	c := bgpls.Config{AS: cmp.Or(b.GetConfig().GetAs(), domain.AS()), RouterID: p.addr(path+"config/router-id", b.GetConfig().GetRouterId())}
	switch {
	case !c.RouterID.Is4() || c.RouterID.IsUnspecified():
		p.fail("/fspc/ted/config/source", "set %sconfig/router-id to an IPv4 address first", path)
	case c.AS == 0:
		p.fail("/fspc/ted/config/source", "set %sconfig/as first, or a domain that has an AS", path)
	case len(b.GetNeighbors().Neighbor) == 0:
		p.fail("/fspc/ted/config/source", "add a router under %sneighbors first", path)
	}
	seen := map[netip.Addr]string{}
	for _, key := range slices.Sorted(maps.Keys(b.GetNeighbors().Neighbor)) {
		path, nc := path+"neighbors/neighbor[address="+key+"]/config/", b.GetNeighbors().GetNeighbor(key).GetConfig()
		addr := p.addr(path+"address", key)
		unique(p, seen, addr, path+"address", key)
		n := bgpls.Neighbor{
			Addr: netip.AddrPortFrom(addr, nc.GetPort()), Local: p.addr(path+"local-address", nc.GetLocalAddress()),
			AS: cmp.Or(nc.GetPeerAs(), c.AS), MD5Key: nc.GetMd5Key(),
		}
		if len(n.MD5Key) > session.MaxMD5Key {
			p.fail(path+"md5-key", "must be at most %d bytes", session.MaxMD5Key)
		}
		if n.Local.IsValid() && n.Local.Is4() != addr.Is4() {
			p.fail(path+"local-address", "must be of the neighbour's address family")
		}
		c.Neighbors = append(c.Neighbors, n)
	}
	return c
}
