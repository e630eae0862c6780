//go:build integration

package cmcast

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/wire/mvpn"
)

var receiverCount = flag.Int("receivers", 41, "receiving PEs of TestProvider, from 41 to 250")

// freeSlots is what the real PE's two CE links leave of the kernel's 32 interfaces.
const freeSlots = 30

var (
	ip           = netip.MustParseAddr
	realPE       = ip("198.18.0.1")
	realRD, _    = mvpn.ParseRD("198.18.0.1:1")
	vpnTarget, _ = mvpn.ParseTarget("65000:1")
	reflectorAt  = map[string]netip.Addr{"rr1": ip("198.18.0.2"), "rr2": ip("198.18.0.3")}
	// unicastReflector is a scripted core peer of the real PE's.
	unicastReflector = ip("198.18.0.4")
)

// A provider is one step of TestProvider.
type provider struct {
	*testing.T
	*lab.Lab
	ctx context.Context
	// pes are numbered from 1. The last is not among the receivers.
	pes []*lightPE
	ces [2]*speaker
	// replicates says that the kernel's VXLAN has a multicast database.
	replicates bool
}

func providerTopology() lab.Topology {
	t := lab.Topology{Nodes: []lab.NodeSpec{
		{Name: "core", Setup: []string{
			"ip link add br0 up type bridge mcast_snooping 0", "for port in pe rr1 rr2; do ip link set $port master br0; done",
			"ip address add " + unicastReflector.String() + "/16 dev br0",
		}},
		{Name: "pe", Setup: []string{
			"ip link add red up type vrf table 7",
			"for n in 1 2; do ip link set ce$n master red; ip address add 172.16.$n.1/24 dev ce$n; ip address add 2001:db8:$n::1/64 dev ce$n; done",
			"ip -6 route add 2001:db8:1::2 vrf red via fe80::2 dev ce1",
		}},
		{Name: "rr1"}, {Name: "rr2"},
		{Name: "ce1", Setup: []string{"ip route add default via 172.16.1.1"}}, {Name: "ce2", Setup: []string{"ip route add default via 172.16.2.1"}},
	}}
	for node, address := range map[string]netip.Addr{"pe": realPE, "rr1": reflectorAt["rr1"], "rr2": reflectorAt["rr2"]} {
		t.Links = append(t.Links, lab.Link{A: lab.At("core", node), B: lab.At(node, "core", address.String()+"/16")})
	}
	for n := 1; n <= 2; n++ {
		ce := fmt.Sprint("ce", n)
		t.Links = append(t.Links, lab.Link{A: lab.At("pe", ce), B: lab.At(ce, cmcastlab.HostPort, fmt.Sprintf("172.16.%d.2/24", n), fmt.Sprintf("2001:db8:%d::2/64", n))})
	}
	return t
}

func corePeers(passive bool, addresses ...netip.Addr) string {
	var list []string
	for _, a := range addresses {
		list = append(list, fmt.Sprintf(`{"address": "%[1]s", "config": {"address": "%[1]s", "passive": %t}}`, a, passive))
	}
	return `"core-peers": {"core-peer": [` + strings.Join(list, ",") + "]}"
}

// kernelReplicates goes by the release, not by the host agent's probe.
func kernelReplicates(t *testing.T) bool {
	release, err := os.ReadFile("/proc/sys/kernel/osrelease")
	var major, minor int
	_, scanErr := fmt.Sscanf(string(release), "%d.%d", &major, &minor)
	must(t, errors.Join(err, scanErr))
	return major > 6 || major == 6 && minor >= 4
}

// TestProvider puts a real PE and two real reflectors among scripted PEs and CEs,
// with real packets. Nothing runs FRR.
func TestProvider(t *testing.T) {
	ctx, l := labtest.Start(t, providerTopology(), 20*time.Minute)
	p := provider{T: t, Lab: l, ctx: ctx, pes: make([]*lightPE, 2+*receiverCount), replicates: kernelReplicates(t)}
	p.start()
	run := func(name string, f func(provider)) {
		t.Run(name, func(t *testing.T) {
			step := p
			var cancel func()
			step.T = t
			step.ctx, cancel = context.WithTimeout(ctx, time.Minute)
			defer cancel()
			f(step)
		})
	}
	run("FortiethUpstream", provider.fortiethUpstream)
	run("ReceivingLimit", provider.receivingLimit)
	run("EqualCostCEs", provider.equalCostCEs)
	run("StandardUpstream", provider.standardUpstream)
	run("UnusableTunnel", provider.unusableTunnel)
	run("SlowerSharedTree", provider.slowerSharedTree)
	run("ManyReceivers", provider.manyReceivers)
}

func (p *provider) start() {
	lightPEs := len(p.pes) - 1
	clients := []netip.Addr{realPE}
	for n := 1; n <= lightPEs; n++ {
		clients = append(clients, lightAddress(n))
	}
	for node, address := range reflectorAt {
		must(p.T, p.Node(node).StartPillion(p.ctx, "cmcast"))
		p.pillion(node, "set", "/cmcast", fmt.Sprintf(`{"config": {"enabled": true, "role": "reflector", "as": 65000, "router-id": "%s"}, %s}`, address, corePeers(true, clients...)))
	}
	pe := p.Node("pe")
	must(p.T, errors.Join(pe.StartPillion(p.ctx, "host", holdMulticast), pe.StartPillion(p.ctx, "cmcast")))
	const ce = `{"address": "172.16.%[1]d.2", "config": {"address": "172.16.%[1]d.2", "peer-as": 65001, "interface": "ce%[1]d", "passive": true}}`
	p.pillion("pe", "set", "/cmcast", fmt.Sprintf(`{"config": {"enabled": true, "role": "pe", "as": 65000, "router-id": "%s"}, %s,
		"vrfs": {"vrf": [{"name": "red", "config": {"name": "red", "id": 1, "import-targets": ["65000:1"]}, "peers": {"peer": [%s, %s]}}]}}`,
		realPE, corePeers(false, reflectorAt["rr1"], reflectorAt["rr2"], unicastReflector), fmt.Sprintf(ce, 1), fmt.Sprintf(ce, 2)))
	for i := range p.ces {
		p.ces[i] = &speaker{address: netip.AddrFrom4([4]byte{172, 16, byte(i + 1), 2}), as: 65001}
		p.Cleanup(p.ces[i].close)
		p.dialCE(i)
	}
	for n := 1; n <= lightPEs; n++ {
		light, err := startLightPE(p.ctx, p.Node("core"), n)
		must(p.T, err)
		p.Cleanup(func() { light.close(); light.udp.Close() })
		for _, reflector := range reflectorAt {
			must(p.T, light.dial(p.ctx, light.node, reflector, append(bothVersions(mvpn.SAFI), packet.RF_RTC_UC)...))
		}
		light.enter()
		p.pes[n] = light
	}
	p.prints("pillion get '/cmcast/vrfs/vrf[name=red]/state/remote-pes' | grep -o 198.18.1 | grep -c .", strconv.Itoa(lightPEs))
}

func bothVersions(safi uint8) []packet.RouteFamily {
	return []packet.RouteFamily{packet.AfiSafiToRouteFamily(packet.AFI_IP, safi), packet.AfiSafiToRouteFamily(packet.AFI_IP6, safi)}
}

func (p provider) dialCE(i int) {
	must(p.T, p.ces[i].dial(p.ctx, p.Node(fmt.Sprint("ce", i+1)), p.ces[i].address.Prev(), bothVersions(cmcastSAFI)...))
}

func (p provider) pillion(node string, args ...string) string {
	p.Helper()
	out, err := p.Node(node).Pillion(p.ctx, args...)
	must(p.T, err)
	return out
}

func (p provider) eventually(check func() error) {
	p.Helper()
	must(p.T, lab.Eventually(p.ctx, check))
}

// prints waits for the real PE.
func (p provider) prints(line, text string) {
	p.Helper()
	p.eventually(func() error { return prints(p.ctx, p.Node("pe"), line, text) })
}

func (p provider) hasTunnels(n int) {
	p.Helper()
	p.prints("echo \"<$(ls /sys/class/net | grep -c pilv)>\"", fmt.Sprintf("<%d>", n))
}

// behind routes 10.n.0.0/16 to each of some PEs.
func (p provider) behind(numbers ...int) {
	var lines []string
	for _, n := range numbers {
		lines = append(lines, fmt.Sprintf("route replace 10.%d.0.0/16 vrf red via %s dev core onlink", n, lightAddress(n)))
	}
	must(p.T, shell("ip -batch - <<end", strings.Join(lines, "\n"), "end")(p.ctx, p.Node("pe")))
}

func flowBehind(n int, group string) mvpn.Flow {
	return mvpn.Flow{Source: netip.AddrFrom4([4]byte{10, byte(n), 0, 1}), Group: ip(group)}
}

// joinAtCE has ce1 send a join, which lasts for the step unless it calls leave.
func (p provider) joinAtCE(kind mvpn.CType, f mvpn.Flow) (leave func()) {
	ce, route := p.ces[0], []mvpn.NLRI{mvpn.CRoute{Type: kind, Source: f.Source, Group: f.Group}.NLRI()}
	ce.send(update{afi: mvpn.IPv4, safi: cmcastSAFI, routes: route, communities: []mvpn.Community{mvpn.AddressTarget(ce.address.Prev(), 0)}})
	leave = func() { ce.send(update{afi: mvpn.IPv4, safi: cmcastSAFI, routes: route, withdrawn: true}) }
	p.Cleanup(leave)
	return leave
}

func sourceJoin(rd mvpn.RD, f mvpn.Flow) mvpn.Route {
	return mvpn.Route{Type: mvpn.SourceTreeJoin, RD: rd, SourceAS: providerAS, Source: f.Source, Group: f.Group}
}

// answer waits for the real PE's Leaf A-D route for an S-PMSI A-D route, and for its tunnel.
func (p provider) answer(pe *lightPE, offer mvpn.Route) (vni uint32) {
	p.Helper()
	p.Cleanup(func() { pe.withdraw(offer) })
	leaf := offer
	leaf.Type, leaf.Leaf = mvpn.Leaf, realPE
	vni, err := pe.await(p.ctx, leaf)
	must(p.T, err)
	p.eventually(func() error {
		flags, err := os.ReadFile(p.Node("pe").Path(fmt.Sprintf("/sys/class/net/pilv%d/flags", vni)))
		if string(flags) != "0x1203\n" { // Up, and with all multicast, as the kernel makes an interface that it routes on.
			return errors.Join(fmt.Errorf("the tunnel of VNI %d has the flags %q", vni, flags), err)
		}
		return nil
	})
	return vni
}

func (p provider) receiver(at *lab.Machine, sender string, source, group netip.Addr) *cmcastlab.Receiver {
	r, err := cmcastlab.Join(at, sender, source, group)
	must(p.T, err)
	p.Cleanup(r.Leave)
	return r
}

// delivers has a PE send a flow until ce1 gets it. With a wrong PE, that sends each packet first.
func (p provider) delivers(pe *lightPE, vni uint32, f mvpn.Flow, wrong func(n int) error) {
	p.Helper()
	r, n := p.receiver(p.Node("ce1"), "far", f.Source, f.Group), 0
	p.eventually(func() error {
		if n++; wrong != nil {
			must(p.T, wrong(n))
		}
		must(p.T, pe.encapsulate(vni, f, n))
		if r.Count().Received < 5 {
			return fmt.Errorf("%s has %+v", r.Name, r.Count())
		}
		return nil
	})
	if r.Count().Duplicates > 0 {
		p.Errorf("%s has %+v", r.Name, r.Count())
	}
}

// fortiethUpstream joins a source behind the 40th of the PEs, none of which has cost an
// interface. That PE offers (*,*), in one UPDATE with routes that we do not use.
// The 41st has a tunnel too, and its copies of the flow are dropped.
func (p provider) fortiethUpstream() {
	p.hasTunnels(0)
	p.behind(40, 41)
	pe, wrong, f := p.pes[40], p.pes[41], flowBehind(40, "232.1.0.1")
	p.joinAtCE(mvpn.SourceJoin, f)
	_, err := pe.await(p.ctx, sourceJoin(pe.rd, f))
	must(p.T, err)
	if _, heard := wrong.find(func(_ mvpn.AFI, n mvpn.NLRI) bool { return mvpn.Type(n[0]) == mvpn.SourceTreeJoin }); heard {
		p.Error("a PE has heard a join that does not name it")
	}

	all := mvpn.Route{Type: mvpn.SPMSI, RD: pe.rd, Originator: pe.address}
	allBIDIR := mvpn.NLRI("\x03\x0f" + string(pe.rd[:]) + "\x00\x08\x00" + string(pe.address.AsSlice()))
	interAS := mvpn.NLRI("\x02\x0c" + string(pe.rd[:]) + "\x00\x00\xfd\xe9")
	pe.send(update{
		afi: mvpn.IPv4, safi: mvpn.SAFI, routes: []mvpn.NLRI{allBIDIR, all.NLRI(), interAS, "\x47\x01\x00"},
		communities: []mvpn.Community{vpnTarget, mvpn.VXLAN}, tunnel: pe.replication(0),
	})
	vni := p.answer(pe, all)
	p.hasTunnels(1)
	p.prints("pillion cmcast routes | grep -c 'type-2 0x.*not for us'", "2") // From each reflector.

	p.joinAtCE(mvpn.SourceJoin, flowBehind(41, "232.1.0.1"))
	wrongVNI := p.answer(wrong, wrong.offer(flowBehind(41, "232.1.0.1")))
	p.delivers(wrong, wrongVNI, flowBehind(41, "232.1.0.1"), nil)
	p.delivers(pe, vni, f, func(n int) error { return wrong.encapsulate(wrongVNI, f, n) })
	for _, node := range []string{"pe", "rr1"} {
		for line := range strings.Lines(p.pillion(node, "metrics", "cmcast")) {
			if strings.HasPrefix(line, "pillion_cmcast_peer_malformed_updates_total") && !strings.HasSuffix(line, " 0\n") {
				p.Errorf("%s has %s", node, line)
			}
		}
	}
}

// receivingLimit takes flows from one PE more than there is room for. That one is
// named, and is served when another's flow ends.
func (p provider) receivingLimit() {
	p.hasTunnels(0)
	room := freeSlots
	if p.replicates {
		room--
	}
	var numbers []int
	for n := 1; n <= room+1; n++ {
		numbers = append(numbers, n)
	}
	p.behind(numbers...)
	var leave func()
	for _, n := range numbers[:room] {
		offer := p.pes[n].offer(flowBehind(n, "232.1.0.2"))
		p.Cleanup(func() { p.pes[n].withdraw(offer) })
		leave = p.joinAtCE(mvpn.SourceJoin, flowBehind(n, "232.1.0.2"))
	}
	p.hasTunnels(room)
	last, f := p.pes[room+1], flowBehind(room+1, "232.1.0.2")
	offer := last.offer(f)
	p.joinAtCE(mvpn.SourceJoin, f)
	p.prints("pillion status", "these get no multicast: PE "+last.address.String())
	p.prints(fmt.Sprintf("pillion cmcast explain %s %s", f.Source, f.Group), "none is left for PE "+last.address.String())
	leave()
	p.delivers(last, p.answer(last, offer), f, nil)
}

// equalCostCEs ends the session of the CE that a join went to, while the unicast route stays.
func (p provider) equalCostCEs() {
	must(p.T, shell("ip route add 10.200.0.0/16 vrf red nexthop via 172.16.1.2 nexthop via 172.16.2.2")(p.ctx, p.Node("pe")))
	f := flowBehind(200, "232.1.0.3")
	p.pes[1].announce(sourceJoin(realRD, f), nil, mvpn.AddressTarget(realPE, 1))
	defer p.pes[1].withdraw(sourceJoin(realRD, f))
	joined := func(ce *speaker, want bool) {
		p.Helper()
		p.eventually(func() error {
			if _, has := ce.find(func(_ mvpn.AFI, n mvpn.NLRI) bool { return strings.HasSuffix(string(n), string(f.Group.AsSlice())) }); has != want {
				return fmt.Errorf("%s has the join: %t", ce.address, has)
			}
			return nil
		})
	}
	joined(p.ces[1], true)
	joined(p.ces[0], false)
	p.ces[1].close()
	joined(p.ces[0], true)
	p.prints("ip mroute show table all | tr -s ' '", f.Group.String()+") Iif: ce1")
	p.dialCE(1)
	joined(p.ces[0], false)
}

// standardUpstream has a PE with no communities on its I-PMSI A-D route. It cannot be
// joined until its unicast route is known, which has another RD and another next hop.
func (p provider) standardUpstream() {
	pe, f := p.pes[35], flowBehind(35, "232.1.0.4")
	pe.announce(mvpn.Route{Type: mvpn.IntraASIPMSI, RD: pe.rd, Originator: pe.address}, nil, vpnTarget)
	p.behind(35)
	p.joinAtCE(mvpn.SourceJoin, f)
	p.prints(fmt.Sprintf("pillion cmcast explain %s %s", f.Source, f.Group), "has no VRF Route Import community")

	reflector := &speaker{address: unicastReflector, as: providerAS}
	must(p.T, reflector.dial(p.ctx, p.Node("core"), realPE, packet.RF_IPv4_VPN))
	defer reflector.close()
	route, err := packet.NewLabeledVPNIPAddrPrefix(16, "10.35.0.0", *packet.NewMPLSLabelStack(99), packet.NewRouteDistinguisherTwoOctetAS(65000, 50)).Serialize()
	must(p.T, err)
	reflector.send(update{
		afi: mvpn.IPv4, safi: packet.SAFI_MPLS_VPN, routes: []mvpn.NLRI{mvpn.NLRI(route)},
		communities: []mvpn.Community{vpnTarget, mvpn.RouteImport(pe.address, 7), mvpn.SourceAS(64999)},
	})
	rd, _ := mvpn.ParseRD("65000:50")
	join := sourceJoin(rd, f)
	join.SourceAS = 64999
	_, err = pe.await(p.ctx, join)
	must(p.T, err)
	p.delivers(pe, p.answer(pe, pe.offer(f)), f, nil)
	p.prints("pillion cmcast peers", "no MCAST-VPN; 1 unicast VPN routes")
}

// unusableTunnel has an upstream that offers only mLDP.
func (p provider) unusableTunnel() {
	p.hasTunnels(0)
	pe, f := p.pes[36], flowBehind(36, "232.1.0.5")
	p.behind(36)
	p.joinAtCE(mvpn.SourceJoin, f)
	offer := mvpn.Route{Type: mvpn.SPMSI, RD: pe.rd, Originator: pe.address}
	pe.announce(offer, append([]byte{0, 2, 0, 0, 0, 6, 0, 1, 4}, append(pe.address.AsSlice(), 0, 7, 1, 0, 4, 0, 0, 0, 1)...), vpnTarget)
	p.prints("pillion cmcast peers", "PE 198.18.1.36 in VRF red advertises a tunnel that cmcast cannot use: mLDP P2MP LSP")
	p.prints(fmt.Sprintf("pillion cmcast explain %s %s", f.Source, f.Group), "is not forwarded: the join went to PE 198.18.1.36, which sends on a tunnel that cmcast cannot use: mLDP")
	p.hasTunnels(0)
	pe.withdraw(offer)
	p.prints("echo \"<$(pillion cmcast peers | grep -c 'cannot use')>\"", "<0>")
}

// slowerSharedTree shows the loss that a switchover cannot avoid: that of the packets
// which have come by the source tree, and are still on their way down the shared one.
func (p provider) slowerSharedTree() {
	p.behind(37, 38)
	ofRP, ofSource := p.pes[37], p.pes[38]
	for _, lag := range []int{0, 5} {
		f := flowBehind(38, fmt.Sprint("239.1.0.", 1+lag))
		p.joinAtCE(mvpn.SharedJoin, flowBehind(37, f.Group.String()))
		sharedVNI := p.answer(ofRP, ofRP.offer(f.Shared()))
		p.delivers(ofRP, sharedVNI, flowBehind(72, f.Group.String()), nil)
		r := p.receiver(p.Node("ce1"), "far", f.Source, f.Group)
		p.joinAtCE(mvpn.SourceJoin, f)
		sourceVNI := p.answer(ofSource, ofSource.offer(f))
		const before, total = 100, 400
		for n := range total {
			if n >= before {
				must(p.T, ofSource.encapsulate(sourceVNI, f, n))
			}
			if n >= lag {
				must(p.T, ofRP.encapsulate(sharedVNI, f, n-lag))
			}
			must(p.T, wait.Sleep(p.ctx, time.Millisecond))
		}
		// With no lag, the switch may still fall between the two copies of one packet.
		got, lost := r.Count(), r.Lost(0)
		if p.Logf("a lag of %d packets: %d lost", lag, lost); got.Next != total || got.Duplicates > 0 || lost < lag || lost > lag+1 {
			p.Errorf("a lag of %d packets: %+v, and %d lost", lag, got, lost)
		}
	}
}

// manyReceivers sends one source of each family to all PEs but one, or on an old
// kernel to as many as have a slot. It then kills a reflector, the PE's daemons, and
// as the control the other reflector.
func (p provider) manyReceivers() {
	p.hasTunnels(0)
	receivers, late, tunnels := p.pes[1:len(p.pes)-1], p.pes[len(p.pes)-1], 1
	if !p.replicates {
		receivers, tunnels = receivers[:freeSlots], freeSlots
	}
	flows := []mvpn.Flow{{Source: ip("172.16.1.2"), Group: ip("232.1.0.6")}, {Source: ip("2001:db8:1::2"), Group: ip("ff3e::8000:6")}}
	leafOf := func(pe *lightPE, f mvpn.Flow) mvpn.Route {
		return mvpn.Route{Type: mvpn.Leaf, RD: realRD, Source: f.Source, Group: f.Group, Originator: realPE, Leaf: pe.address}
	}
	idle, err := cmcastlab.StartCapture(p.Lab, "core", late.node.Spec.Name)
	must(p.T, err)
	var streams []stream
	for _, f := range flows {
		offer := leafOf(receivers[0], f)
		offer.Type = mvpn.SPMSI
		for _, pe := range receivers {
			pe.announce(sourceJoin(realRD, f), nil, mvpn.AddressTarget(realPE, 1))
		}
		sender, err := cmcastlab.StartSender(5*cmcastlab.PacketInterval, p.Node("ce1"), f.Group)
		must(p.T, err)
		p.Cleanup(sender.Stop)
		for _, pe := range receivers {
			_, err := pe.await(p.ctx, offer)
			must(p.T, err)
			streams = append(streams, stream{f.Source, f.Group, sender, p.receiver(pe.node, "ce1", f.Source, f.Group)})
			pe.announce(leafOf(pe, f), pe.replication(pe.vni()), mvpn.AddressTarget(realPE, 0), mvpn.VXLAN)
		}
	}
	flowing := func(streams []stream) {
		p.Helper()
		sendMore(5, streams...)
		for _, st := range streams {
			first := int(st.Sent.Load()) - 3
			p.eventually(func() error {
				if got := st.Count(); got.Next <= first || got.Duplicates+got.Foreign > 0 {
					return fmt.Errorf("%s has %+v, of %d sent", st.Name, got, st.Sent.Load())
				}
				return nil
			})
		}
	}
	flowing(streams)
	p.hasTunnels(tunnels)
	loss := lossFromNow(streams...)

	must(p.T, p.Node("rr1").Stop(p.ctx, syscall.SIGKILL, "cmcast"))
	flowing(streams)
	must(p.T, loss())
	p.pillion("pe", "delete", fmt.Sprintf("/cmcast/core-peers/core-peer[address=%s]", reflectorAt["rr1"]), fmt.Sprintf("/cmcast/core-peers/core-peer[address=%s]", unicastReflector))

	// One PE leaves while the agent is dead, so its successor must find that remote in the kernel.
	pe := p.Node("pe")
	must(p.T, pe.Stop(p.ctx, syscall.SIGKILL, "host"))
	receivers[0].withdraw(leafOf(receivers[0], flows[0]))
	must(p.T, pe.StartPillion(p.ctx, "host", holdMulticast))
	stops := func(st stream) {
		p.Helper()
		p.eventually(func() error {
			if int(st.Sent.Load())-st.Count().Next < 5 {
				return fmt.Errorf("%s still gets packets", st.Name)
			}
			return nil
		})
	}
	stops(streams[0])
	flowing(streams[1:])
	must(p.T, loss())
	if data := idle.Count().Data; data[flows[0].Group]+data[flows[1].Group] > 0 {
		p.Errorf("the PE with no receiver got %v", data)
	}

	// The control of the capture is that the same PE can join.
	receivers[0].withdraw(leafOf(receivers[0], flows[1])) // An old kernel needs its slot.
	late.announce(leafOf(late, flows[0]), late.replication(late.vni()), mvpn.AddressTarget(realPE, 0), mvpn.VXLAN)
	p.eventually(func() error {
		if idle.Count().Data[flows[0].Group] == 0 {
			return errors.New("the last PE has joined, and its capture shows no packet")
		}
		return nil
	})
	p.Logf("%d receivers got %d packets each at least", len(receivers), streams[0].Count().Received)

	must(p.T, p.Node("rr2").Stop(p.ctx, syscall.SIGKILL, "cmcast"))
	stops(streams[1])
	p.hasTunnels(0)
}
