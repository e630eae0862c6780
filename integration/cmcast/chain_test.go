//go:build integration

package cmcast

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

// stepLimit bounds the waits of one scenario. It outlasts a lease of the default length.
const stepLimit = 150 * time.Second

// A scenario is one step of TestChain.
type scenario struct {
	*testing.T
	*cmcastlab.Network
	ctx context.Context
	// pe3Core captures the core link of the PE that has no receiver of its own.
	pe3Core *cmcastlab.Capture
}

// TestChain runs every scenario on one lab, as starting it is most of the cost.
// Each scenario has groups of its own.
func TestChain(t *testing.T) {
	d := cmcastlab.Design{Attachments: slices.Concat(cmcastlab.Red, cmcastlab.Blue), Families: []cmcastlab.Family{cmcastlab.IPv4, cmcastlab.IPv6}}
	ctx, l := labtest.Start(t, d.Topology(), 25*time.Minute)
	n, err := cmcastlab.StartNetwork(ctx, d, l)
	must(t, err)
	pe3Core, err := cmcastlab.StartCapture(l, "pe3", "p")
	must(t, err)

	run := func(name string, f func(scenario)) {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(ctx, stepLimit)
			defer cancel()
			f(scenario{t, n, ctx, pe3Core})
		})
	}
	ready, cancel := context.WithTimeout(ctx, stepLimit)
	defer cancel()
	must(t, n.AwaitUnicast(ready))
	run("NothingWithoutThePlugin", scenario.without)
	run("WalkThrough", scenario.walkThrough)
	ready, cancel = context.WithTimeout(ctx, stepLimit)
	defer cancel()
	must(t, n.Enable(ready))

	run("SSM", scenario.ssm)
	run("ASM", scenario.asm)
	run("DualHomed", scenario.dualHomed)
	run("Switchover", scenario.switchover)
	run("SidecarRestart", scenario.sidecarRestart)
	run("PimdRestart", scenario.pimdRestart)
	run("NoPIMOnPELinks", func(s scenario) {
		if n := s.PIMOnWires(); n != 0 {
			s.Errorf("%d Hellos and Join/Prunes crossed the PE-CE links", n)
		}
	})
	run("PIMFromTheWire", scenario.pimFromTheWire)
	run("HostRestart", scenario.hostRestart)
	run("LossWithoutGracefulRestart", scenario.ungracefulRestart)
	run("IPv6Core", scenario.ipv6Core)
	run("LeavesNothing", scenario.leavesNothing)
}

func (s scenario) must(err error) {
	s.Helper()
	must(s.T, err)
}

func (s scenario) eventually(check func() error) {
	s.Helper()
	s.must(lab.Eventually(s.ctx, check))
}

func (s scenario) shell(node string, lines ...string) string {
	s.Helper()
	out, err := s.Node(node).Shell(s.ctx, lines...)
	s.must(err)
	return out
}

func (s scenario) join(at, sender string, source, group netip.Addr) *cmcastlab.Receiver {
	s.Helper()
	r, err := cmcastlab.Join(s.Node(at), sender, source, group)
	s.must(err)
	s.Cleanup(func() {
		r.Leave()
		if t := r.Count(); t.Duplicates > 0 || t.Foreign > 0 {
			s.Errorf("%s got duplicates, or another VRF's packets: %+v", r.Name, t)
		}
		if s.Failed() {
			s.Logf("%s: %+v%s", r.Name, r.Count(), s.Diagnose(group))
		}
	})
	return r
}

func (s scenario) send(from string, group netip.Addr) *cmcastlab.Sender {
	s.Helper()
	sender, err := cmcastlab.StartSender(cmcastlab.PacketInterval, s.Node(from), group)
	s.must(err)
	s.Cleanup(sender.Stop)
	return sender
}

// ssmStreams starts the nth SSM flow of each family from src to rcv.
func (s scenario) ssmStreams(n int) (streams []stream) {
	s.Helper()
	for _, f := range s.Families {
		group := nth(f.SSM, n)
		streams = append(streams, stream{f.Source, group, s.send("src", group), s.join("rcv", "src", f.Source, group)})
	}
	return streams
}

func (s scenario) flowing(streams ...stream) {
	s.Helper()
	s.must(awaitFlowing(s.ctx, streams...))
}

func (s scenario) quiet(wire *cmcastlab.Capture, streams ...stream) {
	s.Helper()
	s.must(awaitQuiet(s.ctx, wire, streams...))
}

func (s scenario) hops(group netip.Addr, hops ...cmcastlab.Hop) {
	s.Helper()
	for _, h := range hops {
		_, err := s.AwaitHop(s.ctx, h, group)
		s.must(err)
	}
}

// without is the control: with cmcast not enabled nothing arrives, the
// captures do see PIM, and nothing on the routers has been changed.
func (s scenario) without() {
	streams := s.ssmStreams(100)
	s.eventually(func() error {
		for a, wire := range s.Wires {
			if wire.Count().LinkLocalPIM == 0 {
				return fmt.Errorf("no PIM was captured between %s and %s", a.CE, cmcastlab.PEName(a.PE))
			}
		}
		return nil
	})
	sendMore(75, streams...)
	for _, st := range streams {
		if t := st.Count(); t.Received > 0 {
			s.Errorf("%s got %+v", st.Name, t)
		}
	}
	s.must(s.pristine("ce2", "pe2"))
}

// ssm follows a join across the provider. The flow reaches neither the third
// PE nor the other VRF, whose receiver joins the same (S,G), and a leave stops it.
func (s scenario) ssm() {
	streams := s.ssmStreams(0)
	var others []stream
	for _, st := range streams {
		others = append(others, stream{st.source, st.group, nil, s.join("brcv", "bsrc", st.source, st.group)})
		s.hops(st.group, cmcastlab.SourceTreeHops...)
	}
	s.flowing(streams...)
	for _, st := range streams {
		s.hops(st.group, cmcastlab.Hop{Node: "bce1", Family: cmcastlab.CMCAST, Kind: "source-tree-join"})
	}
	s.flowing(streams...)
	for i, st := range others {
		if n := s.Wires[cmcastlab.Blue[1]].Count().Data[st.group]; n > 0 {
			s.Errorf("%d of red's packets to %s reached blue's CE", n, st.group)
		}
		others[i].Sender = s.send("bsrc", st.group)
	}
	s.flowing(slices.Concat(streams, others)...) // Each has its own source's packets only; see join.

	for _, node := range []string{"ce2", "pe2", "pe1", "ce1"} {
		vrf := map[byte]string{'c': "default", 'p': "red"}[node[0]]
		out, err := s.Node(node).Pillion(s.ctx, "cmcast", "explain", "--vrf", vrf, cmcastlab.IPv4.Source.String(), cmcastlab.IPv4.SSM.String())
		if s.Log(node + ": " + out); err != nil || strings.Contains(out, "!!") {
			s.Errorf("%s finds fault with a flow that works: %v", node, err)
		}
	}
	if out, err := s.Node("pe3").Pillion(s.ctx, "cmcast", "explain", cmcastlab.IPv4.Source.String(), cmcastlab.IPv4.SSM.String()); err == nil || !strings.Contains(out, "no CE and no PE has joined") {
		s.Errorf("pe3 explains %q, %v", out, err)
	}
	s.Log(s.shell("pe1", "pillion cmcast peers", "pillion cmcast flows", "pillion cmcast routes --vrf red"))

	for _, st := range streams {
		st.Leave()
	}
	s.quiet(s.Wires[cmcastlab.Red[1]], streams...)
	s.quiet(s.Wires[cmcastlab.Red[0]], streams...)
	s.flowing(others...)
	for _, st := range streams {
		if n := s.pe3Core.Count().Data[st.group]; n > 0 {
			s.Errorf("pe3 has no receiver, yet got %d packets to %s", n, st.group)
		}
	}
}

// asm has the source register with an RP in a third site, and the receiver
// switch to the source tree. For one RP the shared tree crosses the core. For
// the other it leaves the receiver's site by another PE than the source tree,
// so the CE prunes the source, and that PE passes the prune to the RP.
func (s scenario) asm() {
	var streams []stream
	for _, f := range s.Families {
		for _, group := range []netip.Addr{f.ViaCore, f.ViaPE3} {
			streams = append(streams, stream{f.Source, group, nil, s.join("rcv", "src", netip.Addr{}, group)})
		}
		s.hops(f.ViaCore, cmcastlab.SharedTreeHops...)
		s.hops(f.ViaPE3, cmcastlab.Hop{Node: "pe3", Family: cmcastlab.CMCAST, Kind: "shared-tree-join"}, cmcastlab.Hop{Node: "ce3", Family: cmcastlab.CMCAST, Kind: "shared-tree-join"})
	}
	for i := range streams {
		streams[i].Sender = s.send("src", streams[i].group)
	}
	for _, f := range s.Families {
		s.hops(f.ViaCore, cmcastlab.SwitchHops...)
		s.hops(f.ViaPE3, append(cmcastlab.SwitchHops, cmcastlab.Hop{Node: "pe3", Family: cmcastlab.CMCAST, Kind: "source-prune"}, cmcastlab.Hop{Node: "ce3", Family: cmcastlab.CMCAST, Kind: "source-prune"})...)
	}
	s.flowing(streams...)
	s.quiet(s.Wires[cmcastlab.Red[3]], streams...)
	for _, st := range streams {
		if st.group == cmcastlab.IPv4.ViaPE3 || st.group == cmcastlab.IPv6.ViaPE3 {
			s.quiet(s.Wires[cmcastlab.Red[2]], st) // The pruned RP leaves the source tree.
		}
	}
	s.flowing(streams...)
	for _, st := range streams {
		for _, a := range []cmcastlab.Attachment{cmcastlab.Red[0], cmcastlab.Red[2]} {
			s.eventually(func() error {
				if c := s.Wires[a].Count(); c.Registers[st.group] == 0 || c.RegisterStops[st.group] == 0 {
					return fmt.Errorf("%s: %d Registers and %d Register-Stops passed %s", st.group, c.Registers[st.group], c.RegisterStops[st.group], a.CE)
				}
				return nil
			})
		}
		s.Logf("%s: %+v, %d lost, %d Registers", st.group, st.Count(), st.Lost(0), s.Wires[cmcastlab.Red[2]].Count().Registers[st.group])
	}
	out := s.shell("ce2", "pillion cmcast explain 10.1.0.10 239.2.1.1", "pillion cmcast flows")
	if s.Log(out); !strings.Contains(out, "the PIM daemon's RP is 10.3.1.1") {
		s.Error("explain does not have pimd's RP")
	}
}

// dualHomed moves ce2's route to the source to its other PE, and back.
func (s scenario) dualHomed() {
	streams := s.ssmStreams(1)
	s.flowing(streams...)
	for _, move := range [][2]cmcastlab.Attachment{{cmcastlab.Red[1], cmcastlab.Red[3]}, {cmcastlab.Red[3], cmcastlab.Red[1]}} {
		from, to := move[0], move[1]
		s.quiet(s.Wires[to], streams...)
		s.shell("ce2", to.RoutesToPE()...)
		s.quiet(s.Wires[from], streams...)
		s.flowing(streams...)
	}
	for _, st := range streams {
		if s.pe3Core.Count().Data[st.group] == 0 {
			s.Errorf("%s never went through pe3", st.group)
		}
	}
	s.quiet(s.pe3Core, streams...)
}
