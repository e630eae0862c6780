//go:build integration

package fspc

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/wire/pcep"
)

// twoDomains is a network file in which ROUTER1 to ROUTER4 stand for addresses.
const twoDomains = `{
"domains": [{"id": 65001, "kind": "as"}, {"id": 65002, "kind": "as"}, {"id": 65003, "kind": "as"}],
"nodes": [{"id": "ROUTER1", "domains": [65001]}, {"id": "ROUTER2", "domains": [65001]}, {"id": "ROUTER3", "domains": [65002]},
  {"id": "ROUTER4", "domains": [65002]}, {"id": "ROUTER5", "domains": [65003]}, {"id": "ROUTER6", "domains": [65003]}],
"links": [
  {"a": "ROUTER1", "b": "ROUTER2", "domain": 65001, "te_metric_ab": 1, "te_metric_ba": 1, "bandwidth_bps": 1e9, "sid_ab": 100},
  {"a": "ROUTER2", "b": "ROUTER3", "te_metric_ab": 1, "te_metric_ba": 1, "bandwidth_bps": 1e9},
  {"a": "ROUTER3", "b": "ROUTER4", "domain": 65002, "te_metric_ab": 1, "te_metric_ba": 1, "bandwidth_bps": 1e9},
  {"a": "ROUTER2", "b": "ROUTER5", "te_metric_ab": 5, "te_metric_ba": 1, "bandwidth_bps": 1e9},
  {"a": "ROUTER5", "b": "ROUTER6", "domain": 65003, "te_metric_ab": 1, "te_metric_ba": 1, "bandwidth_bps": 1e9}],
"requests": [{"source": "ROUTER1", "destinations": ["ROUTER4", "ROUTER6", "ROUTER9"], "bandwidth_bps": 1000, "exclude_any": 1}]}`

// rawClient speaks PCEP by hand, from inside a node.
type rawClient struct {
	t    *testing.T
	conn net.Conn
	in   *bufio.Reader
}

func dial(ctx context.Context, t *testing.T, m *lab.Machine, from string) rawClient {
	t.Helper()
	c, d := rawClient{t: t}, net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
	must(t, m.InNetwork(func() (err error) {
		c.conn, err = d.DialContext(ctx, "tcp", "127.0.0.1:4189")
		return err
	}))
	t.Cleanup(func() { _ = c.conn.Close() })
	deadline, _ := ctx.Deadline()
	must(t, c.conn.SetDeadline(deadline))
	c.in = bufio.NewReader(c.conn)
	return c
}

func (c rawClient) send(m pcep.Message) {
	c.t.Helper()
	b, err := m.AppendBinary(nil)
	must(c.t, err)
	_, err = c.conn.Write(b)
	must(c.t, err)
}

func (c rawClient) expect(want pcep.MessageType) {
	c.t.Helper()
	header, err := c.in.Peek(pcep.HeaderLen)
	must(c.t, err)
	n, err := pcep.MessageLen(header)
	must(c.t, err)
	b := make([]byte, n)
	_, err = io.ReadFull(c.in, b)
	must(c.t, err)
	if got := pcep.MessageType(b[1]); got != want {
		c.t.Fatalf("got a %v, want a %v: %x", got, want, b)
	}
}

func (c rawClient) request(want pcep.MessageType, bodies ...pcep.Body) {
	c.t.Helper()
	m := pcep.Message{Type: pcep.MsgRequest}
	for _, b := range bodies {
		m.Objects = m.Objects.AppendMandatory(b)
	}
	if c.send(m); want != 0 {
		c.expect(want)
	}
}

// talk draws from a running PCE the messages that a simulation has no cause for.
func talk(ctx context.Context, t *testing.T, m *lab.Machine) {
	router := func(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }
	route := func(class pcep.Class, hops ...pcep.Hop) pcep.Route { return pcep.Route{Class: class, Hops: hops} }
	leaves := func(typ pcep.LeafType, n byte) pcep.EndPoints {
		return pcep.EndPoints{Type: typ, Source: router(1), Leaves: []netip.Addr{router(n)}}
	}
	c := dial(ctx, t, m, "127.0.0.2")
	c.expect(pcep.MsgOpen)
	c.send(pcep.NewMessage(pcep.MsgOpen, pcep.Open{Keepalive: 30, DeadTimer: 5}))
	c.expect(pcep.MsgError) // with a proposal
	c.send(pcep.NewMessage(pcep.MsgOpen, pcep.Open{Keepalive: 30, DeadTimer: 120, SegmentRouting: true, MaxSIDs: 4}))
	c.expect(pcep.MsgKeepalive)
	c.send(pcep.Message{Type: pcep.MsgKeepalive})

	c.request(pcep.MsgReply, pcep.RP{ID: 1, Setup: pcep.SetupSR, WantObjective: true}, leaves(pcep.PointToPoint, 2),
		pcep.Metric{Type: pcep.MetricTE, Computed: true})
	c.request(0, pcep.RP{ID: 2, P2MP: true, Reoptimise: true, Fragment: true}, leaves(pcep.LeafKeep, 2),
		route(pcep.ClassRRO, pcep.AddrHop(router(2))), route(pcep.ClassSRRO, pcep.AddrHop(router(2))))
	c.request(pcep.MsgReply, pcep.RP{ID: 2, P2MP: true, Reoptimise: true}, leaves(pcep.LeafAdd, 1), pcep.ShortestPathTree,
		route(pcep.ClassXRO, pcep.Hop{Kind: pcep.HopPrefix, Addr: router(6), Bits: 32, Attribute: pcep.AttributeNode}))
	c.request(pcep.MsgReply, pcep.RP{ID: 3}, leaves(pcep.PointToPoint, 4)) // the PCE chain is broken
	c.request(pcep.MsgError, pcep.RP{ID: 4, P2MP: true}, leaves(pcep.LeafAdd, 2), pcep.MinimumCostTree)
	c.send(pcep.NewMessage(pcep.MsgNotification, pcep.RP{ID: 4}, pcep.Notification{Event: pcep.ClientCancels}))

	secure := dial(ctx, t, m, "127.0.0.3")
	secure.expect(pcep.MsgOpen)
	secure.send(pcep.Message{Type: pcep.MsgStartTLS})
	secure.expect(pcep.MsgError)

	peer := dial(ctx, t, m, "127.0.0.4")
	peer.expect(pcep.MsgOpen)
	peer.send(pcep.NewMessage(pcep.MsgOpen, pcep.Open{Features: pcep.FeatureSequential, Domain: pcep.AS(65003)}))
	peer.expect(pcep.MsgKeepalive)
	peer.send(pcep.Message{Type: pcep.MsgKeepalive})
	peer.expect(pcep.MsgNotification) // that the TED may have changed

	set(ctx, t, m, "/fspc/config/enabled", "false")
	c.expect(pcep.MsgClose)
}

// tshark reads a capture of both searches in both address families, and of a
// daemon's talk with clients, and finds every kind of message and nothing malformed.
func TestTsharkDecodesEveryMessage(t *testing.T) {
	t.Parallel()
	ctx, l := labtest.Start(t, lab.Topology{Nodes: []lab.NodeSpec{{Name: "n"}}}, 8*time.Minute)
	m := l.Node("n")
	const capture = "/var/log/pcep.pcapng"
	must(t, m.Spawn(ctx, "dumpcap", "dumpcap", "-i", "lo", "-f", "tcp port 4189", "-B", "32", "-w", capture))
	read := func(filter, field string) []string {
		out, _ := m.Run(ctx, "tshark", "-n", "-r", capture, "-Y", filter, "-T", "fields", "-e", field)
		return strings.FieldsFunc(out, func(r rune) bool { return r == ',' || r == '\n' })
	}
	// A connection that nothing accepts shows that the capture has begun, and later that it has caught up.
	mark := func(address string) {
		must(t, lab.Eventually(ctx, func() error {
			_ = m.InNetwork(func() error { _, err := net.Dial("tcp", address+":4189"); return err })
			if len(read("ip.dst == "+address, "frame.number")) == 0 {
				return fmt.Errorf("the capture has no packet to %s", address)
			}
			return nil
		}))
	}
	mark("127.0.0.98")
	for _, prefix := range []string{"2001:db8::", "10.0.0."} {
		must(t, m.WriteFile("/run/network.json", strings.ReplaceAll(twoDomains, "ROUTER", prefix)))
		for _, args := range []string{"--mode sequential", "--mode parallel --hide-hops"} {
			out, err := m.Pillion(ctx, strings.Fields("fspc simulate /run/network.json --json "+args)...)
			must(t, err)
			if got := decode[struct{ Costs map[string]int }](t, out).Costs[prefix+"6"]; got != 7 {
				t.Fatalf("%s: %s", args, out)
			}
		}
	}
	must(t, m.StartPillion(ctx, "fspc"))
	set(ctx, t, m, "/fspc/ted/config", `{"source":"file","file":"/run/network.json"}`,
		"/fspc/clients/client[prefix=127.0.0.2/31]/config/tls", "false",
		"/fspc/peers/peer[address=127.0.0.4]/config", `{"domain":"as65003","connect":"passive"}`,
		"/fspc/peers/peer[address=127.0.0.5]/config", `{"domain":"as65002","connect":"passive"}`,
		"/fspc/config", `{"domain":"as65001","listen-address":"127.0.0.1","enabled":true}`)
	talk(ctx, t, m)
	mark("127.0.0.99")

	// tshark remarks on each private object class that it does not know it. Anything else is a fault.
	const faultFilter = `_ws.malformed || pcep.subobject_bad_length || pcep.object_length.bad || pcep.non_defined_subobject ||
		pcep.unknown_type_object || pcep.unknown_object && !(pcep.object in {248..251})`
	if frames := read(faultFilter, "frame.number"); len(frames) > 0 {
		out, _ := m.Run(ctx, "tshark", "-n", "-r", capture, "-Y", faultFilter, "-O", "pcep")
		t.Errorf("tshark faults the frames %v:\n%s", frames, out)
	}
	for field, want := range map[string]string{
		"pcep.msg":    "1 2 3 4 5 6 7 13",
		"pcep.object": "1 2 3 4 5 6 7 8 9 12 13 15 16 17 21 28 29 30 249 250 251",
	} {
		seen := read("pcep", field)
		for _, value := range strings.Fields(want) {
			if !slices.Contains(seen, value) {
				t.Errorf("no %s is %s", field, value)
			}
		}
	}

	t.Log("the control: an object that is cut short is reported")
	set(ctx, t, m, "/fspc/config/enabled", "true")
	c := dial(ctx, t, m, "127.0.0.2")
	c.expect(pcep.MsgOpen)
	c.send(pcep.Message{Type: pcep.MsgOpen, Objects: pcep.Objects{1, 0x10, 0, 12, 0x20, 30, 120, 1}})
	c.expect(pcep.MsgError)
	mark("127.0.0.100")
	if len(read(faultFilter, "frame.number")) == 0 {
		t.Error("tshark found no fault")
	}
	must(t, m.Stop(ctx, syscall.SIGTERM, "dumpcap"))
}
