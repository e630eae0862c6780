package forward

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/host/internal/links"
)

const maxVNI = 1<<24 - 1

// tunnelAddress is on every tunnel, because even the loose reverse path filter
// drops all that comes to a device with no IPv4 address. Routing daemons ignore
// the loopback range, so none announces it.
var tunnelAddress = net.IPv4(127, 112, 105, 108).To4()

// A tunnel is what a VXLAN device is made from. Where it sends to may change.
type tunnel struct {
	Local      netip.Addr `json:"local"`
	UDPPort    uint16     `json:"udp_port"`
	ReceiveVNI uint32     `json:"receive_vni"`
}

// A destination is where a tunnel sends. With no VNI it sends nothing.
type destination struct {
	Remote  netip.Addr `json:"remote"`
	SendVNI uint32     `json:"send_vni"`
}

// createDevice makes the device, up and in the VRF, and returns its index.
func (t tunnel) createDevice(vrf links.VRF) (int, error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.Group = fmt.Sprintf("pilv%d", t.ReceiveVNI), links.OwnGroup
	device := &netlink.Vxlan{LinkAttrs: attrs, VxlanId: int(t.ReceiveVNI), SrcAddr: t.Local.AsSlice(), Port: int(t.UDPPort)}
	if err := netlink.LinkAdd(device); err != nil {
		return 0, fmt.Errorf("create %s (is VNI %d in use?): %w", attrs.Name, t.ReceiveVNI, err)
	}
	// The unicast route back to a source leaves by another device, so a strict
	// reverse path filter would drop every packet. The larger of the device's
	// and the global setting counts, and 2 is the loose one.
	filter := "0"
	if all, _ := os.ReadFile("/proc/sys/net/ipv4/conf/all/rp_filter"); strings.TrimSpace(string(all)) == "1" {
		filter = "2"
	}
	err := links.SetSysctl("/proc/sys/net/ipv4/conf/"+attrs.Name+"/rp_filter", filter)
	if err == nil && vrf.Index != 0 {
		err = netlink.LinkSetMasterByIndex(device, vrf.Index)
	}
	if err == nil {
		err = netlink.AddrAdd(device, &netlink.Addr{IPNet: netlink.NewIPNet(tunnelAddress), Scope: unix.RT_SCOPE_HOST})
	}
	if err == nil {
		err = netlink.LinkSetUp(device)
	}
	if err != nil {
		return 0, errors.Join(fmt.Errorf("set up %s: %w", attrs.Name, err), netlink.LinkDel(device))
	}
	return device.Index, nil
}

// redirect moves a tunnel's flooding entry, which all multicast follows.
func (p *port) redirect(to destination) error {
	from := p.destination
	entry := func(d destination) *netlink.Neigh {
		return &netlink.Neigh{
			LinkIndex: p.index, Family: unix.AF_BRIDGE, State: netlink.NUD_PERMANENT, Flags: netlink.NTF_SELF,
			HardwareAddr: make(net.HardwareAddr, 6), IP: d.Remote.AsSlice(), VNI: int(d.SendVNI),
		}
	}
	if from.SendVNI != 0 {
		if err := netlink.NeighDel(entry(from)); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("stop sending to %s: %w", from.Remote, err)
		}
		p.SendVNI = 0
	}
	if to.SendVNI != 0 {
		if err := netlink.NeighAppend(entry(to)); err != nil {
			return fmt.Errorf("send to %s: %w", to.Remote, err)
		}
	}
	p.destination = to
	return nil
}

func isTunnel(link netlink.Link) bool {
	_, vxlan := link.(*netlink.Vxlan)
	return vxlan && link.Attrs().Group == links.OwnGroup
}
