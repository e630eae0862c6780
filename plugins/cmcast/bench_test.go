package cmcast_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/server"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/cmcast"
	"github.com/pillion-net/pillion/sdk"
)

const (
	benchRoutes = 100_000
	// routerName is the name under which this program is one router's plugin.
	routerName = "bench-router"
)

// TestMain lets a benchmark run each plugin as a process. That answers each
// line of its input with its memory, and ends with its input.
func TestMain(m *testing.M) {
	if os.Args[0] == shardName {
		runShard(os.Args[1:])
	}
	if os.Args[0] != routerName {
		os.Exit(m.Run())
	}
	go func() {
		for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
			now := measureMemory()
			fmt.Println(now.heap, now.peak)
		}
		os.Exit(0)
	}()
	fmt.Fprintln(os.Stderr, sdk.Run(context.Background(), cmcast.Spec(), os.Args[1:], io.Discard))
	os.Exit(1)
}

// memory is a process's live heap, and the most that it has had resident, in bytes.
type memory struct{ heap, peak float64 }

func measureMemory() (m memory) {
	status, _ := os.ReadFile("/proc/self/status")
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, _ = fmt.Sscan(peak, &m.peak)
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return memory{float64(stats.HeapAlloc), m.peak * 1024}
}

// A child is this program under another name. It answers each line that it is sent.
type child struct {
	*os.Process
	questions io.Writer
	answers   io.Reader
}

func startChild(t testing.TB, name string, args ...string) *child {
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", args...)
	cmd.Args[0], cmd.Stderr = name, os.Stderr
	questions, _ := cmd.StdinPipe()
	answers, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	return &child{cmd.Process, questions, bufio.NewReader(answers)}
}

// ask takes pointers, as fmt.Scan does.
func (c *child) ask(t testing.TB, values ...any) {
	fmt.Fprintln(c.questions)
	if _, err := fmt.Fscanln(c.answers, values...); err != nil {
		t.Fatal(err)
	}
}

// spawn starts the plugin as a process.
func (r *router) spawn() {
	r.child = startChild(r, routerName, "--run-dir", r.dir, "--state-dir", r.dir)
	r.has("/cmcast/config/enabled", "false")
}

func (r *router) memory() (m memory) {
	r.child.ask(r, &m.heap, &m.peak)
	return m
}

// BenchmarkJoins passes joins through CE, PE, PE and CE on loopback, beside
// unicast routes through four GoBGP servers. The time ends when the last router
// has them all, and for cmcast when both PEs forward them too. Run it with -benchtime 1x.
func BenchmarkJoins(b *testing.B) {
	for _, n := range []int{benchRoutes, 10 * benchRoutes} {
		b.Run(fmt.Sprint("gobgp/", n), func(b *testing.B) { benchGoBGP(b, n) })
		b.Run(fmt.Sprint("cmcast/", n), func(b *testing.B) { benchChain(b, n) })
	}
}

// benchChain reports the growth of the larger PE and of the larger CE.
func benchChain(b *testing.B, n int) {
	b.StopTimer()
	c, groups := startChainBy(b, (*router).spawn), ssmJoins(n)
	c.pe2.run("set", c.peer(c.pe2, c.ce2)+"/config/route-limit", fmt.Sprint(n))
	c.ce1.run("set", c.peer(c.ce1, c.pe1)+"/config/route-limit", fmt.Sprint(n))
	before := map[*router]memory{}
	for _, r := range []*router{c.ce1, c.pe1, c.pe2, c.ce2} {
		before[r] = r.memory()
	}
	b.StartTimer()
	c.tell(groups...)
	for !c.pe1.is(func() bool { return len(c.pe1.entries) == n }) { // This may outlast a test's patience.
		time.Sleep(10 * time.Millisecond)
	}
	c.forwarding(n)
	c.ce1.says("cmcast peers", fmt.Sprint(" ", n, " "))
	b.StopTimer()
	for role, routers := range map[string][]*router{"pe": {c.pe1, c.pe2}, "ce": {c.ce1, c.ce2}} {
		var most memory
		for _, r := range routers {
			now := r.memory()
			most = memory{max(most.heap, now.heap-before[r].heap), max(most.peak, now.peak-before[r].peak)}
		}
		b.ReportMetric(most.heap/float64(n), role+"-heap")
		b.ReportMetric(most.peak/float64(n), role+"-peak")
	}
}

// benchGoBGP gives GoBGP its best case: the first server has the routes before
// its session comes up, and so sends them packed. Memory is the mean of the four.
func benchGoBGP(b *testing.B, n int) {
	b.StopTimer()
	addresses, paths := loopbacks(), unicastPaths(b, n)
	servers := startGoBGP(b, addresses)
	peer := func(i int) {
		for _, pair := range [][2]int{{i, i + 1}, {i + 1, i}} {
			self, other := pair[0], pair[1]
			if err := servers[self].AddPeer(b.Context(), &api.AddPeerRequest{Peer: &api.Peer{
				Conf:      &api.PeerConf{NeighborAddress: addresses[other].String(), PeerAsn: gobgpAS[other]},
				Transport: &api.Transport{LocalAddress: addresses[self].String(), RemotePort: gobgpPort, PassiveMode: other > self},
				Timers:    &api.Timers{Config: &api.TimersConfig{ConnectRetry: 1}},
			}}); err != nil {
				b.Fatal(err)
			}
		}
		daemontest.Eventually(b, "GoBGP's session", func() (up bool) {
			err := servers[i+1].ListPeer(b.Context(), &api.ListPeerRequest{Address: addresses[i].String()},
				func(p *api.Peer) { up = p.GetState().GetSessionState() == api.PeerState_ESTABLISHED })
			return up && err == nil
		})
	}
	peer(2)
	peer(1)
	before := measureMemory()
	for _, path := range paths {
		if _, err := servers[0].AddPath(b.Context(), &api.AddPathRequest{Path: path}); err != nil {
			b.Fatal(err)
		}
	}
	peer(0)
	b.StartTimer()
	for routes := uint64(0); routes < uint64(n); {
		time.Sleep(time.Duration(n) * 2 * time.Microsecond) // Each look walks its table, and must not slow it down.
		table, err := servers[3].GetTable(b.Context(), &api.GetTableRequest{Family: paths[0].GetFamily()})
		if err != nil {
			b.Fatal(err)
		}
		routes = table.GetNumDestination()
	}
	b.StopTimer()
	now := measureMemory()
	b.ReportMetric((now.heap-before.heap)/4/float64(n), "mean-heap")
	b.ReportMetric((now.peak-before.peak)/4/float64(n), "mean-peak")
	runtime.KeepAlive(paths)
}

func unicastPaths(b *testing.B, n int) (paths []*api.Path) {
	pack := func(m proto.Message) *anypb.Any {
		packed, err := anypb.New(m)
		if err != nil {
			b.Fatal(err)
		}
		return packed
	}
	family := &api.Family{Afi: api.Family_AFI_IP, Safi: api.Family_SAFI_UNICAST}
	attributes := []*anypb.Any{pack(&api.OriginAttribute{}), pack(&api.NextHopAttribute{NextHop: "192.0.2.1"})}
	for i := range n {
		prefix := &api.IPAddressPrefix{Prefix: fmt.Sprintf("10.%d.%d.%d", i>>16, byte(i>>8), byte(i)), PrefixLen: 32}
		paths = append(paths, &api.Path{Family: family, Nlri: pack(prefix), Pattrs: attributes})
	}
	return paths
}

const gobgpPort = 1179

var gobgpAS = [4]uint32{65001, 65000, 65000, 65002}

func startGoBGP(b *testing.B, addresses [4]netip.Addr) (servers []*server.BgpServer) {
	for i, address := range addresses {
		s := server.NewBgpServer()
		go s.Serve()
		b.Cleanup(s.Stop)
		global := &api.Global{Asn: gobgpAS[i], RouterId: fmt.Sprintf("192.0.2.%d", i+1), ListenPort: gobgpPort, ListenAddresses: []string{address.String()}}
		if err := s.StartBgp(b.Context(), &api.StartBgpRequest{Global: global}); err != nil {
			b.Fatal(err)
		}
		servers = append(servers, s)
	}
	return servers
}
