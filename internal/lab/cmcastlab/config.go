package cmcastlab

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/openconfig/ygot/ygot"

	model "github.com/pillion-net/pillion/gen/yang/cmcast"
	"github.com/pillion-net/pillion/internal/lab"
)

// sidecars returns the nodes that run cmcast.
func (d Design) sidecars() (names []string) {
	for _, a := range d.Attachments {
		names = append(names, a.CE, PEName(a.PE))
	}
	for _, n := range d.Reflectors {
		names = append(names, ReflectorName(n))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// ceAS needs four bytes.
func (a Attachment) ceAS() uint32 { return 4200000000 + uint32(a.CE[len(a.CE)-1]-'0') }

// config returns a node's /cmcast, not yet enabled. Every session has TCP-MD5.
func (d Design) config(node string) *model.PillionCmcast_Cmcast {
	c := &model.PillionCmcast_Cmcast{}
	global := c.GetOrCreateConfig()
	for _, a := range d.Attachments {
		var peer *model.PillionCmcast_Cmcast_Vrfs_Vrf_Peers_Peer_Config
		switch node {
		case a.CE:
			global.Role, global.As, global.RouterId = model.PillionCmcast_Role_ce, new(a.ceAS()), new(a.V4(2))
			global.PimResyncTime = new(uint16(12)) // The lab's join-prune-interval is 5 s.
			peer = addPeer(addVRF(c, cmp.Or(a.ceVRF, "default")), a.session(1), 65000, PEName(a.PE))
			switch {
			case a.overV6:
				peer.NextHops = []string{a.V4(1)}
			case a.CE == "ce2":
				peer.NextHops = []string{PELinkLocal}
			default:
				peer.NextHops = []string{a.v6(1)}
			}
		case PEName(a.PE):
			global.Role, global.As, global.RouterId = model.PillionCmcast_Role_pe, new(uint32(65000)), new(PEAddress(a.PE))
			vrf := addVRF(c, a.vrf)
			vrf.Config.Id, vrf.Config.ImportTargets = new(uint16(vnis[a.vrf]+a.PE)), []string{fmt.Sprintf("65000:%d", vnis[a.vrf])}
			peer = addPeer(vrf, a.session(2), a.ceAS(), a.CE)
		default:
			continue
		}
		peer.Password = new("key of " + a.CE)
		if !d.hasIPv6() {
			peer.Families = []model.E_PillionCmcast_Family{model.PillionCmcast_Family_ipv4}
		}
	}
	others := PEs
	if i := slices.IndexFunc(d.Reflectors, func(n int) bool { return ReflectorName(n) == node }); i >= 0 {
		global.Role, global.As, global.RouterId = model.PillionCmcast_Role_reflector, new(uint32(65000)), new(PEAddress(d.Reflectors[i]))
	} else if len(d.Reflectors) > 0 {
		others = d.Reflectors
	}
	for _, other := range others {
		if global.Role == model.PillionCmcast_Role_ce || PEName(other) == node {
			continue
		}
		peer := c.GetOrCreateCorePeers().GetOrCreateCorePeer(PEAddress(other)).GetOrCreateConfig()
		peer.Address, peer.Password = new(PEAddress(other)), new("key of the core")
		if global.Role == model.PillionCmcast_Role_reflector {
			peer.LocalAddress = global.RouterId
		}
	}
	return c
}

// IsReflector reports whether a node is a route reflector, which runs no host agent.
func (d Design) IsReflector(node string) bool {
	return slices.ContainsFunc(d.Reflectors, func(n int) bool { return ReflectorName(n) == node })
}

func addVRF(c *model.PillionCmcast_Cmcast, name string) *model.PillionCmcast_Cmcast_Vrfs_Vrf {
	vrf := c.GetOrCreateVrfs().GetOrCreateVrf(name)
	vrf.GetOrCreateConfig().Name = &name
	return vrf
}

func addPeer(vrf *model.PillionCmcast_Cmcast_Vrfs_Vrf, address string, as uint32, link string) *model.PillionCmcast_Cmcast_Vrfs_Vrf_Peers_Peer_Config {
	peer := vrf.GetOrCreatePeers().GetOrCreatePeer(address).GetOrCreateConfig()
	peer.Address, peer.PeerAs, peer.Interface = &address, &as, &link
	return peer
}

// Deployment returns VRF red, with both families and cmcast enabled, for cmcast.clab.yml.
func Deployment() (lab.Deployment, error) {
	d := Design{Attachments: Red, Families: []Family{IPv4, IPv6}}
	out := lab.Deployment{Plugin: "cmcast", Topology: d.Topology(), Configs: map[string]string{}}
	for _, node := range d.sidecars() {
		c := d.config(node)
		c.Config.Enabled = new(true)
		text, err := ygot.Marshal7951(c)
		if err != nil {
			return out, err
		}
		out.Configs[node] = string(text)
	}
	return out, nil
}
