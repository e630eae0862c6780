//go:build integration

package cmcast

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"slices"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/wire/mvpn"
)

// A thread is a node that is only a network namespace. A lab's own nodes take the guest too long for a hundred.
type thread int

func (t thread) PID() int { return int(t) }

func (t thread) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, "nsenter", slices.Concat([]string{"--net", "--target", fmt.Sprint(int(t)), name}, args)...)
}

// startThread returns a namespace that lasts until ctx ends.
func startThread(ctx context.Context) (t thread, _ error) {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked, so the thread ends with this goroutine.
		t = thread(unix.Gettid())
		done <- unix.Unshare(unix.CLONE_NEWNET)
		<-ctx.Done()
	}()
	err := <-done
	return t, err
}

// A lightPE is a scripted PE in a namespace of its own. It receives on a VXLAN device.
type lightPE struct {
	speaker
	node *lab.Machine
	n    int
	rd   mvpn.RD
	udp  *net.UDPConn
}

func lightAddress(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, 1, byte(n)}) }

func (p *lightPE) vni() uint32 { return 5000 + uint32(p.n) }

// startLightPE attaches one to the bridge of the core.
func startLightPE(ctx context.Context, core *lab.Machine, n int) (*lightPE, error) {
	t, err := startThread(ctx)
	if err != nil {
		return nil, err
	}
	p := &lightPE{speaker: speaker{address: lightAddress(n), as: providerAS}, node: &lab.Machine{Node: t, Spec: lab.NodeSpec{Name: fmt.Sprint("light", n)}}, n: n}
	p.rd, _ = mvpn.ParseRD(fmt.Sprintf("%s:7", p.address))
	if err := core.InNetwork(func() error {
		bridge, err := netlink.LinkByName("br0")
		if err != nil {
			return err
		}
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.MasterIndex, attrs.Flags = p.node.Spec.Name, bridge.Attrs().Index, net.FlagUp
		veth := netlink.NewVeth(attrs)
		veth.PeerName, veth.PeerNamespace = "core", netlink.NsPid(t)
		return netlink.LinkAdd(veth)
	}); err != nil {
		return nil, err
	}
	return p, p.node.InNetwork(func() error {
		link, err := netlink.LinkByName("core")
		if err != nil {
			return err
		}
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.Flags = cmcastlab.HostPort, net.FlagUp
		err = errors.Join(
			disableIPv6("core"), netlink.AddrAdd(link, &netlink.Addr{IPNet: &net.IPNet{IP: p.address.AsSlice(), Mask: net.CIDRMask(16, 32)}}), netlink.LinkSetUp(link),
			netlink.LinkAdd(&netlink.Vxlan{LinkAttrs: attrs, VxlanId: int(p.vni()), Port: 4789}))
		if err == nil {
			p.udp, err = net.ListenUDP("udp4", nil)
		}
		return err
	})
}

// disableIPv6 spares the bridge a hundred hosts' neighbour discovery.
func disableIPv6(link string) error {
	fd, err := unix.Open("/proc/sys/net/ipv6/conf/"+link+"/disable_ipv6", unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	_, err = unix.Write(fd, []byte("1"))
	return errors.Join(err, unix.Close(fd))
}

func (p *lightPE) importTarget() mvpn.Community { return mvpn.AddressTarget(p.address, 7) }

// enter asks the reflectors for the VPN's routes and its own, and announces itself as cmcast does.
func (p *lightPE) enter() {
	memberships := update{afi: mvpn.IPv4, safi: packet.SAFI_ROUTE_TARGET_CONSTRAINTS}
	for _, target := range []mvpn.Community{vpnTarget, p.importTarget(), mvpn.AddressTarget(p.address, 0)} {
		memberships.routes = append(memberships.routes, mvpn.NLRI(append(binary.BigEndian.AppendUint32([]byte{96}, providerAS), target...)))
	}
	p.send(memberships)
	p.announce(mvpn.Route{Type: mvpn.IntraASIPMSI, RD: p.rd, Originator: p.address}, nil, vpnTarget, mvpn.RouteImport(p.address, 7))
}

func afiOf(r mvpn.Route) mvpn.AFI {
	if r.Group.Is6() {
		return mvpn.IPv6
	}
	return mvpn.IPv4
}

func (p *lightPE) announce(r mvpn.Route, tunnel []byte, communities ...mvpn.Community) {
	p.send(update{afi: afiOf(r), safi: mvpn.SAFI, routes: []mvpn.NLRI{r.NLRI()}, communities: communities, tunnel: tunnel})
}

func (p *lightPE) withdraw(r mvpn.Route) {
	p.send(update{afi: afiOf(r), safi: mvpn.SAFI, routes: []mvpn.NLRI{r.NLRI()}, withdrawn: true})
}

// replication returns a PMSI Tunnel attribute. With no VNI it asks for leaves.
func (p *lightPE) replication(vni uint32) []byte {
	b := binary.BigEndian.AppendUint32([]byte{0}, 6<<24|vni)
	if vni == 0 {
		b[0] = 1
	}
	return append(b, p.address.AsSlice()...)
}

// offer announces an S-PMSI A-D route.
func (p *lightPE) offer(f mvpn.Flow) mvpn.Route {
	r := mvpn.Route{Type: mvpn.SPMSI, RD: p.rd, Source: f.Source, Group: f.Group, Originator: p.address}
	p.announce(r, p.replication(0), vpnTarget, mvpn.VXLAN)
	return r
}

// await waits for a route, and returns its VNI.
func (p *lightPE) await(ctx context.Context, r mvpn.Route) (vni uint32, err error) {
	err = lab.Eventually(ctx, func() error {
		var found bool
		if vni, found = p.find(func(_ mvpn.AFI, n mvpn.NLRI) bool { return n == r.NLRI() }); !found {
			return fmt.Errorf("%s has not heard %s", p.address, r)
		}
		return nil
	})
	return vni, err
}

// encapsulate sends the nth packet of an IPv4 flow to the real PE, as that of the sender "far".
func (p *lightPE) encapsulate(vni uint32, f mvpn.Flow, n int) error {
	be, payload, g := binary.BigEndian, cmcastlab.Payload("far", n), f.Group.As4()
	ip := slices.Concat([]byte{0x45, 0, 0, byte(28 + len(payload)), 0, 0, 0, 0, 32, unix.IPPROTO_UDP, 0, 0}, f.Source.AsSlice(), g[:])
	var sum uint32
	for word := range slices.Chunk(ip, 2) {
		sum += uint32(be.Uint16(word))
	}
	be.PutUint16(ip[10:], ^uint16(sum%0xffff))
	udp := append(be.AppendUint16([]byte{0, 9}, cmcastlab.UDPPort), 0, byte(8+len(payload)), 0, 0)
	ethernet := []byte{1, 0, 0x5e, g[1] & 0x7f, g[2], g[3], 2, 0, 0, 0, 0, byte(p.n), 8, 0}
	_, err := p.udp.WriteToUDPAddrPort(slices.Concat(be.AppendUint32([]byte{8, 0, 0, 0}, vni<<8), ethernet, ip, udp, payload), netip.AddrPortFrom(realPE, 4789))
	return err
}
