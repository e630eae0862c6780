// Package lab builds networks of real FRR routers and sends numbered traffic
// through them. A Topology describes a network, a driver turns it into Nodes,
// and scenarios see only the Nodes.
//
// Demos and tests call it, from any goroutine. A function that takes a context
// runs commands or polls, and blocks until it is done or the context ends.
package lab

import (
	"errors"
	"fmt"
	"time"
)

// A Topology describes a network, whichever driver builds it.
type Topology struct {
	Nodes []NodeSpec
	Links []Link
}

// A NodeSpec describes one host or router.
type NodeSpec struct {
	Name string
	// Setup holds shell lines that run once the node's links are up.
	Setup []string
	// FRR is the node's frr.conf. A node without one runs no FRR.
	FRR string
	// Daemons lists the FRR daemons to run besides zebra.
	Daemons []Daemon
	// Flags holds flags for a daemon on top of Debian's stock ones.
	Flags map[Daemon][]string
	// LoadAfter is a pause between the daemons' start and the loading of their configuration.
	LoadAfter time.Duration
	// Root is a Debian tree to run the node in, for another release of FRR.
	// Empty means this machine's.
	Root string
	// Given, if set, is a running machine to link in instead of a new one.
	Given Node
}

// A Link is a cable between two nodes.
type Link struct{ A, B Port }

// A Port is one end of a Link.
type Port struct {
	Node, Interface string
	// Addresses are in CIDR form, of either family.
	Addresses []string
}

// At is shorthand for a Port.
func At(node, iface string, addresses ...string) Port {
	return Port{Node: node, Interface: iface, Addresses: addresses}
}

func (t Topology) validate() error {
	known := make(map[string]bool)
	for _, n := range t.Nodes {
		if n.Name == "" {
			return errors.New("a node has no name")
		}
		if known[n.Name] {
			return fmt.Errorf("two nodes are named %s", n.Name)
		}
		known[n.Name] = true
	}
	for _, l := range t.Links {
		for _, p := range []Port{l.A, l.B} {
			if !known[p.Node] {
				return fmt.Errorf("link end %s:%s names no node", p.Node, p.Interface)
			}
		}
	}
	return nil
}

// setupScript returns the shell lines that turn a node with bare links into
// the one that spec describes.
func (t Topology) setupScript(spec NodeSpec) []string {
	lines := []string{
		"ip link set lo up",
		"echo 1 >/proc/sys/net/ipv4/ip_forward",
		"for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done",
		"if [ -d /proc/sys/net/ipv6 ]; then echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; " +
			"for f in /proc/sys/net/ipv6/conf/*/accept_dad; do echo 0 >$f; done; fi",
	}
	for _, l := range t.Links {
		for _, p := range []Port{l.A, l.B} {
			if p.Node != spec.Name {
				continue
			}
			for _, a := range p.Addresses {
				lines = append(lines, fmt.Sprintf("ip address add %s dev %s", a, p.Interface))
			}
			lines = append(lines, "ip link set dev "+p.Interface+" up")
		}
	}
	return append(lines, spec.Setup...)
}
