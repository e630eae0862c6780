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
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

// stepLimit bounds the waits of one scenario. It outlasts a lease of the default length.
const stepLimit = 150 * time.Second

// A scenario is one step of TestChain.
type scenario struct {
	*testing.T
	*network
	ctx context.Context
	// pe3Core captures the core link of the PE that has no receiver of its own.
	pe3Core *capture
}

// TestChain runs every scenario on one lab, as starting it is most of the cost.
// Each scenario has groups of its own.
func TestChain(t *testing.T) {
	d := design{slices.Concat(red, blue), []family{ipv4, ipv6}}
	ctx, l := labtest.Start(t, d.topology(), 25*time.Minute)
	n, err := startNetwork(ctx, d, l)
	must(t, err)
	defer n.close()
	pe3Core, err := startCapture(l.Node("pe3"), "p")
	must(t, err)
	defer pe3Core.stop()

	run := func(name string, f func(scenario)) {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(ctx, stepLimit)
			defer cancel()
			f(scenario{t, n, ctx, pe3Core})
		})
	}
	ready, cancel := context.WithTimeout(ctx, stepLimit)
	defer cancel()
	must(t, n.awaitUnicast(ready))
	run("NothingWithoutThePlugin", scenario.without)
	ready, cancel = context.WithTimeout(ctx, stepLimit)
	defer cancel()
	must(t, n.enable(ready))

	run("SSM", scenario.ssm)
	run("ASM", scenario.asm)
	run("DualHomed", scenario.dualHomed)
	run("SidecarRestart", scenario.sidecarRestart)
	run("PimdRestart", scenario.pimdRestart)
	run("NoPIMOnPELinks", func(s scenario) {
		if n := s.pimOnWires(); n != 0 {
			s.Errorf("%d Hellos and Join/Prunes crossed the PE-CE links", n)
		}
	})
	run("PIMFromTheWire", scenario.pimFromTheWire)
	run("InterfaceLimit", scenario.interfaceLimit)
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

func (s scenario) join(at, sender string, source, group netip.Addr) *receiver {
	s.Helper()
	r, err := join(s.Node(at), sender, source, group)
	s.must(err)
	s.Cleanup(func() {
		r.leave()
		if t := r.count(); t.duplicates > 0 || t.foreign > 0 {
			s.Errorf("%s got duplicates, or another VRF's packets: %+v", r.name, t)
		}
		if s.Failed() {
			s.Logf("%s: %+v%s", r.name, r.count(), s.diagnose(group))
		}
	})
	return r
}

func (s scenario) send(from string, group netip.Addr) *sender {
	s.Helper()
	sender, err := startSender(s.Node(from), group)
	s.must(err)
	s.Cleanup(sender.stop)
	return sender
}

// ssmStreams starts the nth SSM flow of each family from src to rcv.
func (s scenario) ssmStreams(n int) (streams []stream) {
	s.Helper()
	for _, f := range s.families {
		group := nth(f.ssm, n)
		streams = append(streams, stream{f.source, group, s.send("src", group), s.join("rcv", "src", f.source, group)})
	}
	return streams
}

func (s scenario) flowing(streams ...stream) {
	s.Helper()
	s.must(awaitFlowing(s.ctx, streams...))
}

func (s scenario) quiet(wire *capture, streams ...stream) {
	s.Helper()
	s.must(awaitQuiet(s.ctx, wire, streams...))
}

func (s scenario) hops(group netip.Addr, hops ...hop) {
	s.Helper()
	for _, h := range hops {
		_, err := s.awaitHop(s.ctx, h, group)
		s.must(err)
	}
}

// without is the control: with cmcast not enabled nothing arrives, the
// captures do see PIM, and nothing on the routers has been changed.
func (s scenario) without() {
	streams := s.ssmStreams(100)
	s.eventually(func() error {
		for a, wire := range s.wires {
			if wire.count().linkLocalPIM == 0 {
				return fmt.Errorf("no PIM was captured between %s and %s", a.ce, peName(a.pe))
			}
		}
		return nil
	})
	sendMore(75, streams...)
	for _, st := range streams {
		if t := st.count(); t.received > 0 {
			s.Errorf("%s got %+v", st.name, t)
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
		s.hops(st.group, sourceTreeHops...)
	}
	s.flowing(streams...)
	for _, st := range streams {
		s.hops(st.group, hop{"bce1", cMcast, "source-tree-join"})
	}
	s.flowing(streams...)
	for i, st := range others {
		if n := s.wires[blue[1]].count().data[st.group]; n > 0 {
			s.Errorf("%d of red's packets to %s reached blue's CE", n, st.group)
		}
		others[i].sender = s.send("bsrc", st.group)
	}
	s.flowing(slices.Concat(streams, others)...) // Each has its own source's packets only; see join.

	for _, node := range []string{"ce2", "pe2", "pe1", "ce1"} {
		vrf := map[byte]string{'c': "default", 'p': "red"}[node[0]]
		out, err := s.Node(node).Pillion(s.ctx, "cmcast", "explain", "--vrf", vrf, ipv4.source.String(), ipv4.ssm.String())
		if s.Log(node + ": " + out); err != nil || strings.Contains(out, "!!") {
			s.Errorf("%s finds fault with a flow that works: %v", node, err)
		}
	}
	if out, err := s.Node("pe3").Pillion(s.ctx, "cmcast", "explain", ipv4.source.String(), ipv4.ssm.String()); err == nil || !strings.Contains(out, "no CE and no PE has joined") {
		s.Errorf("pe3 explains %q, %v", out, err)
	}
	s.Log(s.shell("pe1", "pillion cmcast peers", "pillion cmcast flows", "pillion cmcast routes --vrf red"))

	for _, st := range streams {
		st.leave()
	}
	s.quiet(s.wires[red[1]], streams...)
	s.quiet(s.wires[red[0]], streams...)
	s.flowing(others...)
	for _, st := range streams {
		if n := s.pe3Core.count().data[st.group]; n > 0 {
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
	for _, f := range s.families {
		for _, group := range []netip.Addr{f.viaCore, f.viaPE3} {
			streams = append(streams, stream{f.source, group, nil, s.join("rcv", "src", netip.Addr{}, group)})
		}
		s.hops(f.viaCore, sharedTreeHops...)
		s.hops(f.viaPE3, hop{"pe3", cMcast, "shared-tree-join"}, hop{"ce3", cMcast, "shared-tree-join"})
	}
	for i := range streams {
		streams[i].sender = s.send("src", streams[i].group)
	}
	for _, f := range s.families {
		s.hops(f.viaCore, switchHops...)
		s.hops(f.viaPE3, append(switchHops, hop{"pe3", cMcast, "source-prune"}, hop{"ce3", cMcast, "source-prune"})...)
	}
	s.flowing(streams...)
	s.quiet(s.wires[red[3]], streams...)
	for _, st := range streams {
		if st.group == ipv4.viaPE3 || st.group == ipv6.viaPE3 {
			s.quiet(s.wires[red[2]], st) // The pruned RP leaves the source tree.
		}
	}
	s.flowing(streams...)
	for _, st := range streams {
		for _, a := range []attachment{red[0], red[2]} {
			s.eventually(func() error {
				if c := s.wires[a].count(); c.registers[st.group] == 0 || c.registerStops[st.group] == 0 {
					return fmt.Errorf("%s: %d Registers and %d Register-Stops passed %s", st.group, c.registers[st.group], c.registerStops[st.group], a.ce)
				}
				return nil
			})
		}
		s.Logf("%s: %+v, %d lost, %d Registers", st.group, st.count(), st.lost(0), s.wires[red[2]].count().registers[st.group])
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
	for _, move := range [][2]attachment{{red[1], red[3]}, {red[3], red[1]}} {
		from, to := move[0], move[1]
		s.quiet(s.wires[to], streams...)
		s.shell("ce2", to.upwards()...)
		s.quiet(s.wires[from], streams...)
		s.flowing(streams...)
	}
	for _, st := range streams {
		if s.pe3Core.count().data[st.group] == 0 {
			s.Errorf("%s never went through pe3", st.group)
		}
	}
	s.quiet(s.pe3Core, streams...)
}
