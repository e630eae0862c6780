//go:build integration

package cmcast

import (
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
)

func upstreamPath(address string) string {
	a := netip.MustParseAddr(address)
	return fmt.Sprintf("'/cmcast/vrfs/vrf[name=red]/upstreams/upstream[prefix=%s]'", netip.PrefixFrom(a, a.BitLen()))
}

func setUpstream(address, neighbor string) string {
	a := netip.MustParseAddr(address)
	return fmt.Sprintf(`%s/config '{"prefix": "%s", "neighbor": "%s"}'`, upstreamPath(address), netip.PrefixFrom(a, a.BitLen()), neighbor)
}

// switchover sends 1,000 packets a second the other way, from the site that has two
// PEs. The RP is there too. pe1 reaches it through pe3, and the source through pe2
// once a false upstream is taken away. The control has no switch-delay.
func (s scenario) switchover() {
	const (
		rp4, source4 = "10.2.1.1", "10.2.0.10"
		rp6, source6 = "2001:db8:2:1::1", "2001:db8:2::10"
	)
	for _, node := range []string{"r1", "ce1", "ce2", "r2"} {
		s.must(s.Node(node).Configure(s.ctx, "ip pim rp "+rp4+" 239.3.0.0/16", "ipv6 pim rp "+rp6+" ff0e:3::/32"))
	}
	ce2, pe3, nobody := cmcastlab.Red[3].V4(2), cmcastlab.PEAddress(3), cmcastlab.PEAddress(99)
	// pe3's own route to the source is not through ce2, so its strict filter would drop the packets.
	s.shell("pe3", "echo 2 >/proc/sys/net/ipv4/conf/ce2/rp_filter", "pillion set "+setUpstream(rp4, ce2)+" "+setUpstream(rp6, ce2))
	s.shell("pe1", "pillion set "+setUpstream(rp4, pe3)+" "+setUpstream(rp6, pe3))
	defer func() {
		for _, node := range []string{"pe1", "pe3"} {
			s.shell(node, "pillion delete '/cmcast/vrfs/vrf[name=red]/upstreams' /cmcast/config/switch-delay")
		}
	}()

	measure := func(source, group string) (lost int) {
		s.shell("pe1", "pillion set "+setUpstream(source, nobody))
		st := stream{source: netip.MustParseAddr(source), group: netip.MustParseAddr(group)}
		st.Receiver = s.join("src", "rcv", netip.Addr{}, st.group) // It fails the test for a duplicate.
		defer st.Leave()
		s.hops(st.group, cmcastlab.Hop{Node: "ce2", Family: cmcastlab.CMCAST, Kind: "shared-tree-join"})
		var err error
		st.Sender, err = cmcastlab.StartSender(time.Millisecond, s.Node("rcv"), st.group)
		s.must(err)
		defer st.Stop()
		s.flowing(st)
		explain := "pillion cmcast explain --vrf red " + source + " " + group
		s.prints("pe1", explain, "is forwarded from PE "+pe3)

		first := st.Count().Next
		s.must(s.Node("ce2").Signal(s.ctx, syscall.SIGSTOP, "cmcast")) // So the source's site is slow to answer.
		s.shell("pe1", "pillion delete "+upstreamPath(source))
		s.hops(st.group, cmcastlab.Hop{Node: "pe3", Family: "mcast-vpn", Kind: "source-active"})
		sendMore(100, st)
		s.must(s.Node("ce2").Signal(s.ctx, syscall.SIGCONT, "cmcast"))
		s.hops(st.group, cmcastlab.Hop{Node: "ce2", Family: cmcastlab.CMCAST, Kind: "source-prune"})
		s.prints("pe1", explain, "is forwarded from PE "+cmcastlab.PEAddress(2))
		s.flowing(st)
		s.Logf("%s: %d of %d packets lost, %d doubled", group, st.Lost(first), st.Count().Next-first, st.Count().Duplicates)
		return st.Lost(first)
	}
	if measure(source4, "239.3.1.1")+measure(source6, "ff0e:3::1") > 0 {
		s.Error("packets were lost in the switch")
	}
	for _, node := range []string{"pe1", "pe3"} {
		s.shell(node, "pillion set /cmcast/config/switch-delay 0")
	}
	if measure(source4, "239.3.1.2") == 0 {
		s.Error("no packet was lost without switch-delay, so its test shows nothing")
	}
}
