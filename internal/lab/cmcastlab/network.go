package cmcastlab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/openconfig/ygot/ygot"
	"golang.org/x/sync/errgroup"

	cmcastv1 "github.com/pillion-net/pillion/gen/proto/cmcast/v1"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/lab"
)

// A Network is the running lab.
type Network struct {
	Design
	*lab.Lab
	clients map[string]cmcastv1.CmcastServiceClient
	// Wires captures each PE-CE link on the PE's side, where nothing is diverted.
	Wires map[Attachment]*Capture
}

// StartNetwork starts the sidecars in a running lab, configured but not enabled.
func StartNetwork(ctx context.Context, d Design, l *lab.Lab, hostFlags ...string) (*Network, error) {
	n := &Network{Design: d, Lab: l, clients: map[string]cmcastv1.CmcastServiceClient{}, Wires: map[Attachment]*Capture{}}
	err := n.OnSidecars(func(m *lab.Machine) error {
		var err error
		if !d.IsReflector(m.Spec.Name) {
			err = m.StartPillion(ctx, "host", hostFlags...)
		}
		if err := errors.Join(err, m.StartPillion(ctx, "cmcast")); err != nil {
			return err
		}
		return n.Configure(ctx, m)
	})
	if err != nil {
		return nil, err
	}
	for _, name := range d.sidecars() {
		conn, err := endpoint.Dial(l.Node(name).Path("/run/pillion"), "cmcast")
		if err != nil {
			return nil, err
		}
		l.OnClose(func() { conn.Close() })
		n.clients[name] = cmcastv1.NewCmcastServiceClient(conn)
	}
	for _, a := range d.Attachments {
		n.Wires[a], err = StartCapture(l, PEName(a.PE), a.CE)
		if err != nil {
			return nil, err
		}
	}
	return n, nil
}

// Configure replaces a sidecar's configuration with the lab's, which is not enabled.
func (n *Network) Configure(ctx context.Context, m *lab.Machine) error {
	config, err := ygot.Marshal7951(n.config(m.Spec.Name))
	if err == nil {
		_, err = m.Pillion(ctx, "set", "--replace", "/cmcast", string(config))
	}
	return err
}

// OnSidecars calls f for every CE, PE and reflector, in parallel.
func (n *Network) OnSidecars(f func(*lab.Machine) error) error {
	var g errgroup.Group
	for _, name := range n.sidecars() {
		g.Go(func() error { return f(n.Node(name)) })
	}
	return g.Wait()
}

// Enable turns every sidecar on and waits for all sessions. The captures then start over.
func (n *Network) Enable(ctx context.Context) error {
	if err := n.OnSidecars(func(m *lab.Machine) error {
		_, err := m.Pillion(ctx, "set", "/cmcast/config/enabled", "true")
		return err
	}); err != nil {
		return err
	}
	if err := n.AwaitSessions(ctx); err != nil {
		return err
	}
	for _, wire := range n.Wires {
		wire.Reset()
	}
	return nil
}

// AwaitSessions waits until every session is up and no peer is restarting.
func (n *Network) AwaitSessions(ctx context.Context) error {
	for _, name := range n.sidecars() {
		if err := lab.Eventually(ctx, func() error {
			response, err := n.clients[name].ListPeers(ctx, &cmcastv1.ListPeersRequest{})
			for _, p := range response.GetPeers() {
				if p.GetState() != "established" || p.GetRestarting() {
					return fmt.Errorf("%s: peer %v", name, p)
				}
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// AwaitUnicast waits until FRR has given each PE the routes to the other sites.
func (n *Network) AwaitUnicast(ctx context.Context) error {
	for _, pe := range PEs {
		for _, vrf := range n.vrfs(pe) {
			if err := lab.Eventually(ctx, func() error {
				table, err := n.Node(PEName(pe)).Shell(ctx, "ip route show vrf "+vrf, "ip -6 route show vrf "+vrf)
				for _, a := range n.Attachments {
					for _, format := range []string{"10.%d.0.0/16", "2001:db8:%d::/48"} {
						if prefix := fmt.Sprintf(format, a.site); a.vrf == vrf && a.site != 0 && !strings.Contains(table, prefix) {
							return errors.Join(fmt.Errorf("%s has no route to %s in %s:\n%s", PEName(pe), prefix, vrf, table), err)
						}
					}
				}
				return err
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

// PIMOnWires returns the Hellos and Join/Prunes captured on all PE-CE links.
// A frame that a capture missed counts as one.
func (n *Network) PIMOnWires() (total int) {
	for _, wire := range n.Wires {
		c := wire.Count()
		total += c.LinkLocalPIM + c.missed
	}
	return total
}

// routes returns a node's routes for a group. So few fit in the stream's first message.
func (n *Network) routes(ctx context.Context, node string, group netip.Addr) ([]*cmcastv1.Route, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := n.clients[node].ListRoutes(ctx, &cmcastv1.ListRoutesRequest{Group: group.String()})
	if err != nil {
		return nil, err
	}
	response, err := stream.Recv()
	return response.GetRoutes(), err
}

// Diagnose returns what each router on the way knows of a group.
func (n *Network) Diagnose(group netip.Addr) string {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	var out strings.Builder
	word := map[bool]string{true: "ip", false: "ipv6"}[group.Is4()]
	for _, node := range []string{"r2", "ce2", "pe2", "pe3", "ce3", "pe1", "ce1", "r1"} {
		script := fmt.Sprintf("pillion cmcast routes %[1]s | grep -v -e ^- -e ^blue; pillion cmcast flows %[1]s; ", group)
		if node[0] == 'r' {
			script = ""
		}
		if node[0] != 'p' {
			script += fmt.Sprintf("vtysh -c 'show %[1]s pim neighbor' -c 'show %[1]s pim upstream' -c 'show %[1]s pim join' -c 'show %[1]s mroute' | grep -e %[2]s -e ' 1$' -e ' 0$'", word, group)
		}
		text, _ := n.Node(node).Run(ctx, "sh", "-c", "exec 2>&1; "+script)
		fmt.Fprintf(&out, "\n--- %s, %s\n%s", node, group, text)
	}
	return out.String()
}

// A Hop is a route that a node has received and that counts there.
type Hop struct{ Node, Family, Kind string }

// The two values of Hop.Family.
const (
	CMCAST   = "c-mcast"
	mcastVPN = "mcast-vpn"
)

// AwaitHop waits for a hop outside VRF blue, and returns its route.
func (n *Network) AwaitHop(ctx context.Context, h Hop, group netip.Addr) (found *cmcastv1.Route, err error) {
	err = lab.Eventually(ctx, func() error {
		routes, err := n.routes(ctx, h.Node, group)
		i := slices.IndexFunc(routes, func(r *cmcastv1.Route) bool {
			return !r.GetSent() && !r.GetIgnored() && r.GetVrf() != "blue" && r.GetType() == h.Kind && strings.HasSuffix(r.GetFamily(), h.Family)
		})
		if i < 0 {
			return errors.Join(fmt.Errorf("%s has received no %s %s for %s; it has %v", h.Node, h.Family, h.Kind, group, routes), err)
		}
		found = routes[i]
		return nil
	})
	return found, err
}

// The paths of the joins, from the receiver's PE to the source's CE and the RP's.
var (
	SourceTreeHops = []Hop{
		{"pe2", CMCAST, "source-tree-join"}, {"pe1", mcastVPN, "source-tree-join"},
		{"pe2", mcastVPN, "s-pmsi"}, {"pe1", mcastVPN, "leaf"}, {"ce1", CMCAST, "source-tree-join"},
	}
	SharedTreeHops = []Hop{
		{"pe2", CMCAST, "shared-tree-join"}, {"pe3", mcastVPN, "shared-tree-join"},
		{"pe2", mcastVPN, "s-pmsi"}, {"pe3", mcastVPN, "leaf"}, {"ce3", CMCAST, "shared-tree-join"},
	}
	SwitchHops = []Hop{
		{"pe2", CMCAST, "source-tree-join"}, {"ce1", CMCAST, "source-tree-join"},
		{"pe3", mcastVPN, "source-active"},
	}
)
