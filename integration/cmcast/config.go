package cmcast

import (
	"cmp"
	"fmt"
	"slices"

	model "github.com/pillion-net/pillion/gen/yang/cmcast"
)

// sidecars returns the nodes that run cmcast.
func (d design) sidecars() (names []string) {
	for _, a := range d.attachments {
		names = append(names, a.ce, peName(a.pe))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// ceAS needs four bytes.
func (a attachment) ceAS() uint32 { return 4200000000 + uint32(a.ce[len(a.ce)-1]-'0') }

// config returns a node's /cmcast, not yet enabled. Every session has TCP-MD5.
func (d design) config(node string) *model.PillionCmcast_Cmcast {
	c := &model.PillionCmcast_Cmcast{}
	global := c.GetOrCreateConfig()
	for _, a := range d.attachments {
		var peer *model.PillionCmcast_Cmcast_Vrfs_Vrf_Peers_Peer_Config
		switch node {
		case a.ce:
			global.Role, global.As, global.RouterId = model.PillionCmcast_Role_ce, new(a.ceAS()), new(a.v4(2))
			global.PimResyncTime = new(uint16(12)) // The lab's join-prune-interval is 5 s.
			peer = addPeer(addVRF(c, cmp.Or(a.ceVRF, "default")), a.session(1), 65000, peName(a.pe))
			switch {
			case a.overV6:
				peer.NextHops = []string{a.v4(1)}
			case a.ce == "ce2":
				peer.NextHops = []string{peLinkLocal}
			default:
				peer.NextHops = []string{a.v6(1)}
			}
		case peName(a.pe):
			global.Role, global.As, global.RouterId = model.PillionCmcast_Role_pe, new(uint32(65000)), new(peAddress(a.pe))
			vrf := addVRF(c, a.vrf)
			vrf.Config.Id, vrf.Config.ImportTargets = new(uint16(vnis[a.vrf]+a.pe)), []string{fmt.Sprintf("65000:%d", vnis[a.vrf])}
			peer = addPeer(vrf, a.session(2), a.ceAS(), a.ce)
		default:
			continue
		}
		if peer.Password = new("key of " + a.ce); !d.hasIPv6() {
			peer.Families = []model.E_PillionCmcast_Family{model.PillionCmcast_Family_ipv4}
		}
	}
	for _, other := range pes {
		if global.Role == model.PillionCmcast_Role_pe && peName(other) != node {
			peer := c.GetOrCreateCorePeers().GetOrCreateCorePeer(peAddress(other)).GetOrCreateConfig()
			peer.Address, peer.Password = new(peAddress(other)), new("key of the core")
		}
	}
	return c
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
