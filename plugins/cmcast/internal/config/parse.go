package config

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	model "github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/plugins/cmcast/internal/pe"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/mvpn"
)

const (
	globals        = "/cmcast/config/"
	maxPeers       = 4096
	maxPasswordLen = 80 // The kernel's TCP_MD5SIG_MAXKEYLEN.
)

// A parser remembers the first refusal, and carries on with zero values.
type parser struct {
	Config
	global  *model.PillionCmcast_Cmcast_Config
	address netip.Addr // the PE's
	err     error
}

func (p *parser) refuse(path, format string, args ...any) {
	p.err = cmp.Or(p.err, sdk.Invalid(path, format, args...))
}

// require refuses an absent leaf, but lets a configuration be built up while
// the plugin is not enabled.
func (p *parser) require(present bool, path, what string) {
	if !present && p.global.GetEnabled() {
		p.refuse(path, "while cmcast is enabled this must be set, to %s", what)
	}
}

func seconds(n uint16) time.Duration { return time.Duration(n) * time.Second }

// Parse checks and converts a root that has its defaults filled in.
func Parse(root *model.Root) (Config, error) {
	g := root.GetCmcast().GetConfig()
	p := &parser{global: g, Config: Config{
		Local: bgp.Local{AS: g.GetAs(), HoldTime: seconds(g.GetHoldTime()), RestartTime: seconds(g.GetRestartTime())},
		Port:  g.GetPort(), SAFI: g.GetSafi(), PIMResync: seconds(g.GetPimResyncTime()), VXLANPort: g.GetVxlanPort(),
		SwitchDelay: seconds(g.GetSwitchDelay()),
	}}
	p.Role = map[model.E_PillionCmcast_Role]Role{
		model.PillionCmcast_Role_ce: CE, model.PillionCmcast_Role_pe: PE, model.PillionCmcast_Role_reflector: Reflector,
	}[g.GetRole()]
	p.require(p.Role != Off, globals+"role", "ce, pe or reflector")
	p.require(p.AS != 0, globals+"as", "this router's AS")
	p.RouterID, _ = netip.ParseAddr(g.GetRouterId())
	p.require(p.RouterID.IsValid() && !p.RouterID.IsUnspecified(), globals+"router-id", "a BGP identifier other than 0.0.0.0")
	p.ListenAddress = p.unicast(globals+"listen-address", g.GetListenAddress())
	p.address = cmp.Or(p.unicast(globals+"tunnel-address", g.GetTunnelAddress()), p.RouterID)
	if p.Role == PE {
		p.require(p.address.IsGlobalUnicast(), globals+"tunnel-address", "an address that other PEs can reach")
	}
	if p.Role == Reflector {
		p.ClusterID, _ = netip.ParseAddr(cmp.Or(g.GetClusterId(), g.GetRouterId()))
	} else if g.ClusterId != nil && p.Role != Off {
		p.refuse(globals+"cluster-id", "this is for a reflector, and the role is %s", p.Role)
	}

	corePeers, vrfs := root.GetCmcast().GetCorePeers().CorePeer, root.GetCmcast().GetVrfs().Vrf
	peers := len(corePeers)
	for _, vrf := range vrfs {
		peers += len(vrf.GetPeers().Peer)
	}
	if peers > maxPeers {
		return Config{}, sdk.Invalid("/cmcast/vrfs", "there are %d peers in all, and the limit is %d", peers, maxPeers)
	}
	for _, key := range slices.Sorted(maps.Keys(corePeers)) {
		p.corePeer(fmt.Sprintf("/cmcast/core-peers/core-peer[address=%s]", key), corePeers[key].GetConfig())
	}
	for _, name := range slices.Sorted(maps.Keys(vrfs)) {
		p.vrf(fmt.Sprintf("/cmcast/vrfs/vrf[name=%s]", name), vrfs[name])
	}
	if p.err != nil || !g.GetEnabled() {
		return Config{}, p.err
	}
	return p.Config, nil
}

// anyUnicast takes "" as absent.
func (p *parser) anyUnicast(path, text string) netip.Addr {
	a, err := netip.ParseAddr(text)
	switch {
	case text == "":
	case err != nil:
		p.refuse(path, "%q is not an IPv4 or IPv6 address", text)
	case a.Is4In6():
		p.refuse(path, "write %s as %s", text, a.Unmap())
	case a.IsMulticast() || a.IsUnspecified():
		p.refuse(path, "%s is not a unicast address", a)
	}
	return a
}

func (p *parser) unicast(path, text string) netip.Addr {
	a := p.anyUnicast(path, text)
	if a.Is6() && a.IsLinkLocalUnicast() {
		p.refuse(path, "%s is link-local; use a global address", a)
	}
	return a
}

func (p *parser) prefix(path, text string) netip.Prefix {
	prefix, err := netip.ParsePrefix(text)
	if err != nil || prefix.Addr().Is4In6() {
		p.refuse(path, "%q is not a prefix, such as 10.0.0.0/8", text)
	} else if prefix.Masked().String() != text {
		p.refuse(path, "write %s as %s", text, prefix.Masked())
	}
	return prefix
}

// sessionConfig is what the two kinds of peer have in common.
type sessionConfig interface {
	GetAddress() string
	GetPort() uint16
	GetLocalAddress() string
	GetPassword() string
	GetPassive() bool
	GetRouteLimit() uint32
	GetFamilies() []model.E_PillionCmcast_Family
}

func (p *parser) peer(path, vrf string, c sessionConfig, safi uint8) Peer {
	s := bgp.PeerConfig{
		ID:           bgp.PeerID{VRF: Device(vrf), Address: p.unicast(path+"/config/address", c.GetAddress())},
		LocalAddress: p.unicast(path+"/config/local-address", c.GetLocalAddress()),
		Port:         cmp.Or(c.GetPort(), p.Port), Password: c.GetPassword(), Passive: c.GetPassive(),
	}
	for _, afi := range []mvpn.AFI{mvpn.IPv4, mvpn.IPv6} {
		if len(c.GetFamilies()) == 0 || slices.Contains(c.GetFamilies(), ModelFamily(afi)) {
			s.Families = append(s.Families, bgp.Family{AFI: afi, SAFI: safi})
		}
	}
	if s.LocalAddress.IsValid() && s.LocalAddress.Is4() != s.ID.Address.Is4() {
		p.refuse(path+"/config/local-address", "it must be of the same IP version as the peer's address")
	}
	if len(s.Password) > maxPasswordLen {
		p.refuse(path+"/config/password", "a TCP-MD5 key has at most %d bytes", maxPasswordLen)
	}
	if slices.ContainsFunc(p.Peers, func(other Peer) bool { return other.Session.ID == s.ID }) {
		p.refuse(path, "%s is a core peer too", s.ID.Address)
	}
	return Peer{VRF: vrf, Session: s, RouteLimit: int(c.GetRouteLimit())}
}

// ModelFamily returns the model's name for an IP version.
func ModelFamily(afi mvpn.AFI) model.E_PillionCmcast_Family {
	if afi == mvpn.IPv4 {
		return model.PillionCmcast_Family_ipv4
	}
	return model.PillionCmcast_Family_ipv6
}

// onlyPE refuses a setting that would have no effect.
func (p *parser) onlyPE(set bool, path string) {
	if set && p.Role == CE {
		p.refuse(path, "this is for a PE, and the role is ce")
	}
}

func (p *parser) corePeer(path string, c *model.PillionCmcast_Cmcast_CorePeers_CorePeer_Config) {
	p.onlyPE(true, path)
	peer := p.peer(path, "", c, mvpn.SAFI)
	peer.Session.AS = p.AS
	s := &peer.Session
	if p.Role != Reflector && !s.LocalAddress.IsValid() && p.address.Is4() == s.ID.Address.Is4() {
		s.LocalAddress = p.address
	}
	s.ListenPort, s.Client = c.GetListenPort(), p.Role == Reflector && c.GetClient()
	p.require(s.ListenPort == 0 || s.LocalAddress.IsValid(), path+"/config/local-address", "the address at which listen-port is")
	if p.Role == PE && c.GetUnicastVpn() {
		for _, afi := range peer.AFIs() {
			s.Families = append(s.Families, bgp.VPN(afi))
		}
		s.Families = append(s.Families, bgp.EVPN)
	}
	if c.GetRouteTargetConstraint() {
		s.Families = append(s.Families, bgp.TargetMembership)
	}
	p.Peers = append(p.Peers, peer)
}

func (p *parser) vrf(path string, v *model.PillionCmcast_Cmcast_Vrfs_Vrf) {
	if p.Role == Reflector {
		p.refuse(path, "a reflector has only core peers, and no VRFs")
	}
	vrf := VRF{Name: v.GetName(), PE: p.vpn(path+"/config/", v.GetConfig())}
	vrf.PE.RPs, vrf.PE.Upstreams = pe.PrefixMap{}, pe.PrefixMap{}
	for key, rp := range v.GetRendezvousPoints().RendezvousPoint {
		at := fmt.Sprintf("%s/rendezvous-points/rendezvous-point[groups=%s]", path, key)
		p.onlyPE(true, at)
		groups, address := p.prefix(at, key), p.unicast(at+"/config/address", rp.GetConfig().GetAddress())
		vrf.PE.RPs[groups] = address
		if !groups.Addr().IsMulticast() || groups.Addr().Is4() != address.Is4() {
			p.refuse(at, "the groups must be multicast, and of the RP's IP version")
		}
	}
	for key, upstream := range v.GetUpstreams().Upstream {
		at := fmt.Sprintf("%s/upstreams/upstream[prefix=%s]", path, key)
		p.onlyPE(true, at)
		vrf.PE.Upstreams[p.prefix(at, key)] = p.unicast(at+"/config/neighbor", upstream.GetConfig().GetNeighbor())
	}

	links := map[string]bool{}
	peers := v.GetPeers().Peer
	for _, key := range slices.Sorted(maps.Keys(peers)) {
		at := fmt.Sprintf("%s/peers/peer[address=%s]", path, key)
		p.edgePeer(at, vrf.Name, vrf.PE.FlowLimit, peers[key].GetConfig())
		links[peers[key].GetConfig().GetInterface()] = true
		if len(links) > pe.MaxSlots {
			p.refuse(at, "the kernel has only %d multicast interfaces in a VRF, and on a PE each remote PE takes one too", pe.MaxSlots)
		}
	}
	p.VRFs = append(p.VRFs, vrf)
}

func (p *parser) edgePeer(path, vrf string, flowLimit int, c *model.PillionCmcast_Cmcast_Vrfs_Vrf_Peers_Peer_Config) {
	peer := p.peer(path, vrf, c, p.SAFI)
	peer.Session.AS, peer.Interface, peer.JoinLimit = c.GetPeerAs(), c.GetInterface(), flowLimit
	for _, text := range c.GetNextHops() {
		peer.NextHops = append(peer.NextHops, p.anyUnicast(path+"/config/next-hops", text))
	}
	if len(peer.NextHops) > 0 && p.Role == PE {
		p.refuse(path+"/config/next-hops", "this is for a CE, and the role is pe")
	}
	for _, other := range p.Peers {
		shared := func(f bgp.Family) bool { return slices.Contains(peer.Session.Families, f) }
		if other.Interface == peer.Interface && (other.VRF != vrf || slices.ContainsFunc(other.Session.Families, shared)) {
			p.refuse(path+"/config/interface", "%s already leads to %s in VRF %s; a PE-CE link is point-to-point, "+
				"and two sessions on it need different families", peer.Interface, other.Session.ID.Address, other.VRF)
		}
	}
	p.Peers = append(p.Peers, peer)
}

// vpn returns what makes a VRF part of a VPN.
func (p *parser) vpn(path string, c *model.PillionCmcast_Cmcast_Vrfs_Vrf_Config) pe.Config {
	p.onlyPE(c.Id != nil, path+"id")
	p.onlyPE(c.RouteDistinguisher != nil, path+"route-distinguisher")
	vpn := pe.Config{
		AS: p.AS, Address: p.address, ID: c.GetId(), SAFI: p.SAFI, FlowLimit: int(c.GetFlowLimit()),
		FirstVNI: p.global.GetVniBase() + pe.MaxSlots*uint32(c.GetId()),
		Import:   p.targets(path+"import-targets", c.GetImportTargets()),
		Export:   p.targets(path+"export-targets", c.GetExportTargets()),
	}
	if len(vpn.Export) == 0 {
		vpn.Export = vpn.Import
	}
	var err error
	vpn.RD, err = mvpn.ParseRD(cmp.Or(c.GetRouteDistinguisher(), fmt.Sprintf("%s:%d", cmp.Or(p.RouterID, netip.IPv4Unspecified()), vpn.ID)))
	if err != nil {
		p.refuse(path+"route-distinguisher", "%v", err)
	}
	if p.Role != PE {
		return vpn
	}

	p.require(vpn.ID != 0, path+"id", "a number from 1 to 65535 that no other VRF has")
	p.require(len(vpn.Import) > 0, path+"import-targets", "the VPN's route target, such as 65000:1")
	for _, other := range p.VRFs {
		switch {
		case vpn.ID != 0 && other.PE.ID == vpn.ID:
			p.refuse(path+"id", "VRF %s has the id %d too", other.Name, vpn.ID)
		case vpn.ID != 0 && other.PE.RD == vpn.RD:
			p.refuse(path+"route-distinguisher", "VRF %s has %s too", other.Name, vpn.RD)
		case slices.ContainsFunc(vpn.Import, func(t mvpn.Community) bool { return slices.Contains(other.PE.Import, t) }):
			p.refuse(path+"import-targets", "VRF %s imports one of them too; multicast between VRFs (extranet) is not supported", other.Name)
		}
	}
	return vpn
}

func (p *parser) targets(path string, texts []string) (targets []mvpn.Community) {
	p.onlyPE(len(texts) > 0, path)
	for _, text := range texts {
		target, err := mvpn.ParseTarget(text)
		if err != nil {
			p.refuse(path, "%v", err)
		}
		targets = append(targets, target)
	}
	return targets
}
