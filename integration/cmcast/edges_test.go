//go:build integration

package cmcast

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/pim"
)

// prints waits until a shell line, whatever its exit status, prints a text.
func (s scenario) prints(node, line, text string) {
	s.Helper()
	s.eventually(func() error { return prints(s.ctx, s.Node(node), line, text) })
}

// strangerIsHeard sends a Hello to ce2 from the PE's end of their link, and
// reports whether pimd then has that neighbour.
func (s scenario) strangerIsHeard() bool {
	s.Helper()
	stranger := netip.MustParseAddr(cmcastlab.Red[1].V4(9))
	s.shell("pe2", fmt.Sprintf("ip address replace %s/24 dev ce2", stranger))
	before := s.Wires[cmcastlab.Red[1]].Count().LinkLocalPIM
	s.must(s.Node("pe2").InNetwork(func() error {
		link, err := net.InterfaceByName("ce2")
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, pim.Protocol)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		return errors.Join(
			unix.BindToDevice(fd, link.Name),
			unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_IF, &unix.IPMreqn{Address: stranger.As4(), Ifindex: int32(link.Index)}),
			unix.Sendto(fd, pim.Marshal(&pim.Hello{Holdtime: time.Minute}, stranger), 0, &unix.SockaddrInet4{Addr: pim.AllRouters(stranger).As4()}))
	}))
	s.must(wait.Sleep(s.ctx, time.Second))
	if s.Wires[cmcastlab.Red[1]].Count().LinkLocalPIM == before {
		s.Fatal("the Hello did not reach the wire")
	}
	return strings.Contains(s.shell("ce2", "vtysh -c 'show ip pim neighbor'"), stranger.String())
}

// pimFromTheWire has its control in leavesNothing.
func (s scenario) pimFromTheWire() {
	if s.strangerIsHeard() {
		s.Error("pimd took a Hello from the PE link")
	}
}

// ipv6Core moves the tunnels of pe1 and pe2 to IPv6. The unicast next hops are
// still IPv4, so nothing flows until a static upstream names the source's PE.
func (s scenario) ipv6Core() {
	for _, n := range cmcastlab.PEs[:2] {
		s.shell("p", fmt.Sprintf("ip address add fe80::f/64 dev pe%[1]d; ip route add 2001:db8:f::%[1]d via fe80::e dev pe%[1]d", n))
		s.shell(cmcastlab.PEName(n), "ip address add fe80::e/64 dev p", "ip route add 2001:db8:f::/64 via fe80::f dev p",
			fmt.Sprintf("ip address add 2001:db8:f::%d/128 dev lo", n),
			fmt.Sprintf("pillion set /cmcast/config/tunnel-address 2001:db8:f::%d '/cmcast/core-peers/core-peer[address=%s]/config/local-address' %s",
				n, cmcastlab.PEAddress(3-n), cmcastlab.PEAddress(n)))
	}
	streams := s.ssmStreams(7)
	s.prints("pe2", fmt.Sprintf("pillion cmcast explain --vrf red %s %s", streams[0].source, streams[0].group), "the next hop 192.0.2.1 is neither a CE peer nor a PE")
	for _, prefix := range []string{"10.1.0.0/16", "2001:db8:1::/48"} {
		s.shell("pe2", fmt.Sprintf(`pillion set '/cmcast/vrfs/vrf[name=red]/upstreams/upstream[prefix=%[1]s]/config' '{"prefix": "%[1]s", "neighbor": "2001:db8:f::1"}'`, prefix))
	}
	s.flowing(streams...)
}
