package pe

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pillion-net/pillion/plugins/cmcast/internal/bgp"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A Tunnel is a kind of tunnel that we cannot use, in the words of a report.
type Tunnel string

const usable Tunnel = ""

// An UnusableTunnel is one that a PE advertises.
type UnusableTunnel struct {
	PE     netip.Addr
	Tunnel Tunnel
}

// unusableTunnel judges the PMSI Tunnel attribute of an I-PMSI, S-PMSI or Leaf A-D route.
func (v *VRF) unusableTunnel(route mvpn.Type, a *bgp.Attrs) Tunnel {
	switch t := a.Tunnel; {
	case t.Type == bgp.NoTunnel && route != mvpn.Leaf:
	case t.Type != bgp.IngressReplication:
		return Tunnel(t.Type.String())
	case !slices.Contains(a.Communities, mvpn.VXLAN):
		return "ingress replication without the VXLAN encapsulation community"
	case route == mvpn.SPMSI && !t.LeafInfoRequired: // RFC 7988 §3
		return "ingress replication that asks for no leaves"
	case route == mvpn.Leaf && t.VNI == 0: // RFC 7988 §4.1.1
		return "ingress replication with no VNI"
	case route == mvpn.Leaf && !v.isOtherPE(t.Endpoint):
		return "ingress replication to an address that we cannot send to"
	}
	return usable
}

func (r *remote) countUnusable(t Tunnel, add bool) {
	if t != usable {
		count(&r.unusable, t, add)
	}
}

// UnusableTunnels returns them in order of PE.
func (v *VRF) UnusableTunnels() (list []UnusableTunnel) {
	for pe, r := range v.remotes {
		for t := range r.unusable {
			list = append(list, UnusableTunnel{pe, t})
		}
	}
	slices.SortFunc(list, UnusableTunnel.compare)
	return list
}

func (u UnusableTunnel) compare(o UnusableTunnel) int {
	return cmp.Or(u.PE.Compare(o.PE), cmp.Compare(u.Tunnel, o.Tunnel))
}
