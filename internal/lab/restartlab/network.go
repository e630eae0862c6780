package restartlab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/wait"
)

// A Net is a running network.
type Net struct {
	*lab.Lab
	// X is the router that restarts.
	X *lab.Machine
	// FRR is where its daemons run: X, unless a test has moved them.
	FRR     *lab.Machine
	options Options
	// churned counts the externals that InflictInChurn has added.
	churned int
}

// StartNet builds the network. The caller closes it.
func StartNet(ctx context.Context, o Options) (*Net, error) {
	l, err := lab.Start(ctx, Topology(o))
	if err != nil {
		return nil, err
	}
	return Attach(l, o), nil
}

// Attach wraps a lab that any driver built from Topology(o).
func Attach(l *lab.Lab, o Options) *Net {
	return &Net{Lab: l, X: l.Node("x"), FRR: l.Node("x"), options: o.withDefaults()}
}

// Write gives x's configuration the order in which FRR's `write` saves it, with
// `router ospf` after the interfaces, and returns it. A new ospfd then speaks
// before it takes opaque LSAs, unless Pillion mutes it.
func (n *Net) Write() (string, error) {
	conf := strings.Replace(n.FRR.Spec.FRR, n.options.preamble(X)+"\n", "", 1)
	return conf, n.FRR.WriteFile("/etc/frr/frr.conf", conf)
}

// restartScript is the host agent's restart command in the lab.
const restartScript = "/run/lab/restart.sh"

// StartPillion starts the host agent and the plugin on a router, and enables
// it for crashes too. settings are more names and values under /ospfgr/config.
func StartPillion(ctx context.Context, m *lab.Machine, settings ...string) error {
	if err := StartHost(ctx, m); err != nil {
		return err
	}
	if err := m.StartPillion(ctx, "ospfgr"); err != nil {
		return err
	}
	return Configure(ctx, m, append([]string{"enabled", "true", "restart-support", "planned-and-unplanned"}, settings...)...)
}

// StartHost starts the host agent.
func StartHost(ctx context.Context, m *lab.Machine) error {
	return m.StartPillion(ctx, "host", "--restart-command", "sh -e "+restartScript)
}

// Configure sets leaves under /ospfgr/config, given as names and values.
func Configure(ctx context.Context, m *lab.Machine, settings ...string) error {
	args := []string{"set"}
	for i := 0; i < len(settings); i += 2 {
		args = append(args, "/ospfgr/config/"+settings[i], settings[i+1])
	}
	_, err := m.Pillion(ctx, args...)
	return err
}

// Get reads a leaf under /ospfgr.
func Get(ctx context.Context, m *lab.Machine, path string) (string, error) {
	out, err := m.Pillion(ctx, "get", "/ospfgr/"+path)
	return strings.TrimSpace(out), err
}

// Await waits until a leaf under /ospfgr has a value.
func Await(ctx context.Context, m *lab.Machine, path, want string) error {
	return lab.Eventually(ctx, func() error {
		got, err := Get(ctx, m, path)
		if err == nil && got != want {
			return fmt.Errorf("%s: /ospfgr/%s is %s, want %s", m.Spec.Name, path, got, want)
		}
		return err
	})
}

// Traffic is the packets that cross x.
type Traffic struct {
	// Main goes from h1 to the externals, at 1,000 packets a second.
	Main *lab.Flow
	// Back goes from h2 to h1, and Static from h1 over x's static route, at 100 each.
	Back, Static *lab.Flow
	// More are the IPv6 twins of those in a dual-stack network, BGP's, and those of Options.Flows.
	More []*lab.Flow
}

// A Flow is one more stream of 100 packets a second, to an address of a node.
type Flow struct{ From, To, Address string }

func (t Traffic) others() []*lab.Flow { return append([]*lab.Flow{t.Back, t.Static}, t.More...) }

// AwaitDelivery waits until every flow has arrived without a gap for a second.
func (t Traffic) AwaitDelivery(ctx context.Context) error {
	var g errgroup.Group
	g.Go(func() error { return t.Main.AwaitDelivery(ctx, 1000) })
	for _, f := range t.others() {
		g.Go(func() error { return f.AwaitDelivery(ctx, 100) })
	}
	return g.Wait()
}

// Stop ends the flows, and returns the main one's count and the sum of the others'.
func (t Traffic) Stop() (main, others lab.Count) {
	var wg sync.WaitGroup
	for _, f := range append(t.others(), t.Main) {
		if f != nil {
			wg.Go(func() { f.Stop() })
		}
	}
	wg.Wait()
	if slices.Contains(t.others(), nil) {
		return main, others
	}
	for _, f := range t.others() {
		others = others.Add(f.Count())
	}
	return t.Main.Count(), others
}

// rate is the number of packets a second in all flows.
func (o Options) rate() int {
	flows := 3*len(o.withDefaults().families()) - 1 + len(o.Flows)
	if o.BGP {
		flows += len(o.withDefaults().bgpFlows())
	}
	return 1000 + 100*flows
}

// StartTraffic starts the flows.
func (n *Net) StartTraffic(ctx context.Context) (t Traffic, err error) {
	start := func(from, to string, rate int, addresses ...string) (flow *lab.Flow) {
		var parsed []netip.Addr
		for _, a := range addresses {
			parsed = append(parsed, netip.MustParseAddr(a))
		}
		if err == nil {
			flow, err = lab.StartFlow(ctx, n.Node(from), n.Node(to), rate, parsed...)
		}
		return flow
	}
	for at, f := range n.options.families() {
		// Up to 500 of them, spread evenly, so that a second of the main flow tries each.
		var externals []string
		for i := 0; i < n.options.Externals; i += (n.options.Externals + 499) / 500 {
			externals = append(externals, f.twin(External(i).Addr().String()))
		}
		back, static := start("h2", "h1", 100, f.twin(h1Address)), start("h1", "h3", 100, f.twin(h3Address))
		if at == 0 {
			t.Main, t.Back, t.Static = start("h1", "h2", 1000, externals...), back, static
		} else {
			t.More = append(t.More, start("h1", "h2", 100, externals...), back, static)
		}
	}
	flows := n.options.Flows
	if n.options.BGP {
		flows = append(n.options.bgpFlows(), flows...)
	}
	for _, f := range flows {
		t.More = append(t.More, start(f.From, f.To, 100, f.Address))
	}
	if err != nil {
		t.Stop()
	}
	return t, err
}

// Converge waits until the traffic gets through, and the network is at rest.
func (n *Net) Converge(ctx context.Context) error {
	t, err := n.StartTraffic(ctx)
	if err != nil {
		return err
	}
	err = t.AwaitDelivery(ctx)
	t.Stop()
	if err != nil {
		return fmt.Errorf("the network does not converge: %w", err)
	}
	return n.AwaitRest(ctx)
}

// AwaitRest waits until no LSA has changed for longer than MinLSInterval, so
// that no router still holds one back. An unacknowledged LSA gets two
// retransmissions more, but not for ever: FRR may go on repeating a flush of
// its grace-LSA that Pillion's has overtaken.
func (n *Net) AwaitRest(ctx context.Context) error {
	const rest, retransmissions = 5500 * time.Millisecond, 10 * time.Second
	var last string
	var since, changed time.Time
	for {
		state, neighbors, err := n.lsdbState(ctx)
		if err != nil {
			return err
		}
		switch now := time.Now(); {
		case state != last || forming.MatchString(neighbors):
			last, since, changed = state, now, now
		case unacknowledged.MatchString(neighbors) && now.Sub(changed) < retransmissions:
			since = now
		case now.Sub(since) > rest:
			return nil
		}
		if err := wait.Sleep(ctx, 250*time.Millisecond); err != nil {
			return fmt.Errorf("the network does not come to rest: %w", err)
		}
	}
}

// lsdbState returns x's sums of LSA checksums, or for OSPFv3 its router-LSAs' sequence numbers, and its neighbours.
func (n *Net) lsdbState(ctx context.Context) (state, neighbors string, err error) {
	ask := func(d lab.Daemon, command string) string {
		out, askErr := n.FRR.Ask(ctx, d, command)
		err = errors.Join(err, askErr)
		return out
	}
	if n.options.OSPF != OnlyOSPFv3 {
		state, neighbors = ask(lab.Ospfd, "show ip ospf vrf all json"), ask(lab.Ospfd, "show ip ospf vrf all neighbor json")
	}
	if n.options.OSPF != OnlyOSPFv2 {
		state += ask(lab.Ospf6d, "show ipv6 ospf6 vrf all json") + ask(lab.Ospf6d, "show ipv6 ospf6 vrf all database router json")
		neighbors += ask(lab.Ospf6d, "show ipv6 ospf6 vrf all neighbor json")
	}
	return strings.Join(checksums.FindAllString(state, -1), ""), neighbors, err
}

var (
	checksums      = regexp.MustCompile(`"(lsa(Router|Network|Summary|Asbr|Nssa|External)Checksum|numberOfAsScopedLsa|seqNum)":\d+`)
	unacknowledged = regexp.MustCompile(`"linkStateRetransmissionListCounter":[1-9]`)
	forming        = regexp.MustCompile(`"(nbrS|s)tate":"(Init|ExStart|Ex[cC]hange|Loading)`)
)

// A Route is one of the kernel's.
type Route struct {
	Destination string `json:"dst"`
	Protocol    string `json:"protocol"`
	Gateway     string `json:"gateway"`
	Metric      uint32 `json:"metric"`
	NextHops    []struct {
		Gateway string `json:"gateway"`
	} `json:"nexthops"`
}

// Shadow reports whether the route is Pillion's.
func (r Route) Shadow() bool { return r.Metric == 0xFF000001 }

// Routes lists a machine's routes; selector is as for `ip route show`. They are IPv4's, unless it has an IPv6 prefix.
func Routes(ctx context.Context, m *lab.Machine, selector ...string) (routes []Route, _ error) {
	family := "-4"
	if slices.ContainsFunc(selector, func(word string) bool { return strings.Contains(word, ":") }) {
		family = "-6"
	}
	out, err := m.Run(ctx, "ip", append([]string{family, "-json", "route", "show"}, selector...)...)
	if err != nil {
		return nil, err
	}
	return routes, json.Unmarshal([]byte(out), &routes)
}
