//go:build integration

package cmcast

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"

	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
)

// restart stops a Pillion daemon, keeps it down for a second's packets, and starts it.
func (s scenario) restart(node, daemon string, signal syscall.Signal, streams []stream, flags ...string) {
	s.Helper()
	s.must(s.Node(node).Stop(s.ctx, signal, daemon))
	sendMore(packetsPerSecond, streams...)
	s.must(s.Node(node).StartPillion(s.ctx, daemon, flags...))
}

// settled waits until no sidecar is restarting.
func (s scenario) settled(node string) {
	s.Helper()
	s.must(s.AwaitSessions(s.ctx))
	s.eventually(func() error {
		if out := s.shell(node, "pillion get /cmcast/state/restarting"); !strings.Contains(out, "false") {
			return fmt.Errorf("%s: %s", node, out)
		}
		return nil
	})
}

// sidecarRestart restarts each sidecar on the way, under SSM and ASM traffic.
func (s scenario) sidecarRestart() {
	streams := s.ssmStreams(2)
	for _, f := range s.Families {
		group := nth(f.ViaCore, 2)
		r := s.join("rcv", "src", netip.Addr{}, group)
		s.hops(group, cmcastlab.SharedTreeHops...)
		streams = append(streams, stream{f.Source, group, s.send("src", group), r})
		s.hops(group, cmcastlab.SwitchHops...)
	}
	s.flowing(streams...)
	loss := lossFromNow(streams...)
	for _, step := range []struct {
		node   string
		signal syscall.Signal
	}{{"pe1", syscall.SIGKILL}, {"pe2", syscall.SIGTERM}, {"ce1", syscall.SIGTERM}, {"ce2", syscall.SIGKILL}} {
		s.restart(step.node, "cmcast", step.signal, streams)
		if step.node != "ce1" { // It shares its wait for pimd's joins with ce2.
			s.settled(step.node)
		}
		s.flowing(streams...)
		if err := loss(); err != nil {
			s.Fatalf("%v by the restart of cmcast on %s", err, step.node)
		}
	}

	// The restarted sidecars own the state that they took over.
	for _, st := range streams[:len(s.Families)] {
		st.Leave()
	}
	s.quiet(s.Wires[cmcastlab.Red[0]], streams[:len(s.Families)]...)
}

// pimdRestart kills the PIM daemons of the source's CE, then the receiver's.
func (s scenario) pimdRestart() {
	streams := s.ssmStreams(3)
	s.flowing(streams...)
	for _, node := range []string{"ce1", "ce2"} {
		s.must(s.Node(node).Stop(s.ctx, syscall.SIGKILL, pimDaemons...))
		first := streams[0].Count().Next
		sendMore(10, streams...)
		s.must(s.Node(node).StartFRR(s.ctx, pimDaemons...))
		s.flowing(streams...)
		if streams[0].Lost(first) == 0 {
			s.Errorf("%s forwarded without pimd, so nothing was recovered", node)
		}
	}
}

// hostRestart kills the host agent of a PE and of a CE, then upgrades the PE:
// both daemons stop, and the plugin starts first. No packet is lost, and the
// successors own what they adopted. The control kills the holder too.
func (s scenario) hostRestart() {
	streams := s.ssmStreams(4)
	s.flowing(streams...)
	loss := lossFromNow(streams...)
	for _, node := range []string{"pe1", "ce2"} {
		s.restart(node, "host", syscall.SIGKILL, streams, holdMulticast)
	}
	pe1 := s.Node("pe1")
	s.must(pe1.Stop(s.ctx, syscall.SIGTERM, "host", "cmcast"))
	sendMore(packetsPerSecond, streams...)
	s.must(errors.Join(pe1.StartPillion(s.ctx, "cmcast"), pe1.StartPillion(s.ctx, "host")))
	s.settled("pe1")
	later := s.ssmStreams(5)
	s.flowing(append(later, streams...)...)
	s.must(loss())
	for _, st := range streams {
		st.Leave()
	}
	s.quiet(s.Wires[cmcastlab.Red[0]], streams...)

	loss = lossFromNow(later...)
	s.must(pe1.Stop(s.ctx, syscall.SIGKILL, "host"))
	s.must(killHolder(s.ctx, pe1))
	sendMore(packetsPerSecond, later...)
	s.must(pe1.StartPillion(s.ctx, "host"))
	if s.flowing(later...); loss() == nil {
		s.Error("no packet was lost without the holder, so its test shows nothing")
	}
}

// ungracefulRestart is the control for sidecarRestart.
func (s scenario) ungracefulRestart() {
	s.shell("pe2", "pillion set /cmcast/config/restart-time 0")
	s.must(s.AwaitSessions(s.ctx))
	streams := s.ssmStreams(6)
	s.flowing(streams...)
	first := streams[0].Count().Next
	s.restart("pe2", "cmcast", syscall.SIGTERM, streams)
	s.flowing(streams...)
	if lost := streams[0].Lost(first); lost == 0 {
		s.Error("no packet was lost without graceful restart, so its test shows nothing")
	} else {
		s.Logf("%d packets lost", lost)
	}
}

// pristine fails if a node has anything of Pillion's in its kernel.
func (s scenario) pristine(nodes ...string) (err error) {
	for _, node := range nodes {
		left, failure := footprint(s.ctx, s.Node(node))
		if s.must(failure); left != "" {
			err = errors.Join(err, fmt.Errorf("%s has:\n%s", node, left))
		}
	}
	return err
}

// leavesNothing ends cmcast in every way: it is disabled; its lease ends, as it
// hangs or the host agent is dead; or the agent stops without handing over.
func (s scenario) leavesNothing() {
	for _, node := range []string{"pe1", "ce1", "pe2", "ce2", "pe3", "ce3"} {
		if s.pristine(node) == nil {
			s.Fatalf("%s shows nothing of a running cmcast", node)
		}
	}
	s.shell("ce2", "pillion set /cmcast/config/restart-time 0")
	s.must(s.AwaitSessions(s.ctx))
	s.must(s.Node("pe2").Signal(s.ctx, syscall.SIGSTOP, "cmcast"))
	s.must(s.Node("ce2").Stop(s.ctx, syscall.SIGKILL, "host"))
	for _, node := range []string{"pe1", "ce1"} {
		s.shell(node, "pillion set /cmcast/config/enabled false")
	}
	s.must(s.pristine("pe1", "ce1"))
	for _, node := range []string{"pe3", "ce3"} {
		s.must(s.Node(node).Stop(s.ctx, syscall.SIGTERM, "host"))
	}
	s.must(s.pristine("pe3", "ce3"))
	s.eventually(func() error { return s.pristine("pe2", "ce2") })

	s.eventually(func() error {
		for _, node := range []string{"pe1", "ce1", "pe2", "ce2", "pe3", "ce3"} {
			if len(holders(s.Node(node))) > 0 {
				return fmt.Errorf("the holder of %s still runs", node)
			}
		}
		return nil
	})

	// PIM is back on the wire, in both directions.
	s.eventually(func() error {
		if !s.strangerIsHeard() {
			return errors.New("ce2 still drops PIM from the wire")
		}
		return nil
	})
	for _, a := range cmcastlab.Red {
		s.Wires[a].Reset()
	}
	s.eventually(func() error {
		for _, a := range cmcastlab.Red {
			if s.Wires[a].Count().LinkLocalPIM == 0 {
				return fmt.Errorf("no PIM passes from %s to %s", a.CE, cmcastlab.PEName(a.PE))
			}
		}
		return nil
	})
}
