//go:build integration

package cmcast

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"

	"github.com/pillion-net/pillion/integration/internal/lab"
)

// restart stops a Pillion daemon, keeps it down for a second's packets, and starts it.
func (s scenario) restart(node, daemon string, signal syscall.Signal, streams []stream) {
	s.Helper()
	s.must(s.Node(node).Stop(s.ctx, signal, daemon))
	s.sendMore(25, streams...)
	s.must(s.Node(node).StartPillion(s.ctx, daemon))
}

// settled waits until no sidecar is restarting.
func (s scenario) settled(node string) {
	s.Helper()
	s.must(s.awaitSessions(s.ctx))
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
	for _, f := range s.families {
		group := nth(f.viaCore, 2)
		r := s.join("rcv", "src", netip.Addr{}, group)
		s.hops(group, sharedTreeHops...)
		streams = append(streams, stream{f.source, group, s.send("src", group), r})
		s.hops(group, switchHops...)
	}
	s.flowing(streams...)
	var first []int
	for _, st := range streams {
		first = append(first, st.count().next)
	}

	for _, step := range []struct {
		node   string
		signal syscall.Signal
	}{{"pe1", syscall.SIGKILL}, {"pe2", syscall.SIGTERM}, {"ce1", syscall.SIGTERM}, {"ce2", syscall.SIGKILL}} {
		s.restart(step.node, "cmcast", step.signal, streams)
		if step.node != "ce1" { // It shares its wait for pimd's joins with ce2.
			s.settled(step.node)
		}
		s.flowing(streams...)
		for i, st := range streams {
			if lost := st.lost(first[i]); lost > 0 {
				s.Fatalf("%s lost %d packets by the restart of cmcast on %s", st.name, lost, step.node)
			}
		}
	}
	for i, st := range streams {
		s.Logf("%s: none lost of %d", st.group, st.count().next-first[i])
	}

	// The restarted sidecars own the state that they took over.
	for _, st := range streams[:len(s.families)] {
		st.leave()
	}
	s.quiet(s.wires[red[0]], streams[:len(s.families)]...)
}

// pimdRestart kills the PIM daemons of the source's CE, then the receiver's.
func (s scenario) pimdRestart() {
	streams := s.ssmStreams(3)
	s.flowing(streams...)
	daemons := []lab.Daemon{lab.Pimd, lab.Pim6d}[:len(s.families)]
	for _, node := range []string{"ce1", "ce2"} {
		s.must(s.Node(node).Stop(s.ctx, syscall.SIGKILL, daemons...))
		first := streams[0].count().next
		s.sendMore(10, streams...)
		s.must(s.Node(node).StartFRR(s.ctx, daemons...))
		s.flowing(streams...)
		if streams[0].lost(first) == 0 {
			s.Errorf("%s forwarded without pimd, so nothing was recovered", node)
		}
	}
}

// hostRestart kills the host agent of a PE and a CE. Its successor removes the
// leftovers, and the sidecar sets all up again.
func (s scenario) hostRestart() {
	streams := s.ssmStreams(4)
	s.flowing(streams...)
	for _, node := range []string{"pe1", "ce2"} {
		s.restart(node, "host", syscall.SIGKILL, streams)
	}
	s.flowing(append(streams, s.ssmStreams(5)...)...)
}

// ungracefulRestart is the control for sidecarRestart.
func (s scenario) ungracefulRestart() {
	s.shell("pe2", "pillion set /cmcast/config/restart-time 0")
	s.must(s.awaitSessions(s.ctx))
	streams := s.ssmStreams(6)
	s.flowing(streams...)
	first := streams[0].count().next
	s.restart("pe2", "cmcast", syscall.SIGTERM, streams)
	s.flowing(streams...)
	if lost := streams[0].lost(first); lost == 0 {
		s.Error("no packet was lost without graceful restart, so its test shows nothing")
	} else {
		s.Logf("%d packets lost", lost)
	}
}

// pristine fails if a node has any device, filter or qdisc of Pillion's, or a
// PE any multicast interface.
func (s scenario) pristine(nodes ...string) (err error) {
	for _, node := range nodes {
		script := "ip -o link | grep ': pil'; tc qdisc | grep clsact; "
		if node[0] == 'p' {
			script += "ip mroute show table all; ip -6 mroute show table all; grep -v ^0 /proc/sys/net/ipv4/conf/all/mc_forwarding; "
		}
		if left := s.shell(node, "set +e; "+script+"true"); left != "" {
			err = errors.Join(err, fmt.Errorf("%s has:\n%s", node, left))
		}
	}
	return err
}

// leavesNothing ends cmcast in the three ways: it is disabled, it hangs until
// its lease ends, or the host agent stops.
func (s scenario) leavesNothing() {
	for _, node := range []string{"pe1", "ce1", "pe2", "ce2", "pe3", "ce3"} {
		if s.pristine(node) == nil {
			s.Fatalf("%s shows nothing of a running cmcast", node)
		}
	}
	s.shell("ce2", "pillion set /cmcast/config/restart-time 0")
	s.must(s.awaitSessions(s.ctx))
	for _, node := range []string{"pe2", "ce2"} {
		s.must(s.Node(node).Signal(s.ctx, syscall.SIGSTOP, "cmcast"))
	}
	for _, node := range []string{"pe1", "ce1"} {
		s.shell(node, "pillion set /cmcast/config/enabled false")
	}
	s.must(s.pristine("pe1", "ce1"))
	for _, node := range []string{"pe3", "ce3"} {
		s.must(s.Node(node).Stop(s.ctx, syscall.SIGTERM, "host"))
	}
	s.must(s.pristine("pe3", "ce3"))
	s.eventually(func() error { return s.pristine("pe2", "ce2") })

	// PIM is back on the wire, in both directions.
	s.eventually(func() error {
		if !s.strangerIsHeard() {
			return errors.New("ce2 still drops PIM from the wire")
		}
		return nil
	})
	for _, a := range red {
		s.wires[a].reset()
	}
	s.eventually(func() error {
		for _, a := range red {
			if s.wires[a].count().linkLocalPIM == 0 {
				return fmt.Errorf("no PIM passes from %s to %s", a.ce, peName(a.pe))
			}
		}
		return nil
	})
}
