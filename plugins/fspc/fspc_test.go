package fspc_test

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pillion-net/pillion/internal/cli/commands"
	"github.com/pillion-net/pillion/internal/daemon/daemontest"
	"github.com/pillion-net/pillion/plugins/fspc"
	"github.com/pillion-net/pillion/plugins/fspc/fspccli"
	"github.com/pillion-net/pillion/sdk"
	"github.com/pillion-net/pillion/wire/pcep"
)

// router is a plugin in this process, managed with the pillion command.
type router struct {
	*daemontest.Daemon
	t    *testing.T
	pcep netip.AddrPort
}

// start gives the router a random address, to keep it from the tests that run beside this one,
// and a port below those that the kernel hands out, which nothing can take while the PCE restarts.
func start(t *testing.T) *router {
	addr := netip.AddrFrom4([4]byte{127, 201 + rand.N[byte](50), rand.N[byte](255), 1 + rand.N[byte](254)})
	r := &router{Daemon: &daemontest.Daemon{Dir: daemontest.Dir(t)}, t: t, pcep: netip.AddrPortFrom(addr, 14189)}
	r.run()
	return r
}

func (r *router) address() string { return r.pcep.Addr().String() }

func (r *router) run() {
	r.Daemon = daemontest.Start(r.t, r.Dir, nil, func(ctx context.Context, args []string, logs io.Writer) error {
		return sdk.Run(ctx, fspc.Spec(), args, logs)
	})
}

// pillion returns all that the command printed, with single spaces, and its exit code.
func (r *router) pillion(args ...string) (string, int) {
	var out strings.Builder
	code := commands.Run(r.t.Context(), append([]string{"--run-dir", r.Dir}, args...), &out, &out, commands.Plugin{Command: fspccli.Command})
	return strings.Join(strings.Fields(out.String()), " "), code
}

func (r *router) set(pathsAndValues ...string) {
	r.t.Helper()
	if out, code := r.pillion(append([]string{"set"}, pathsAndValues...)...); code != 0 {
		r.t.Fatal(out)
	}
}

// says checks a command's exit code and part of its output, which it returns.
func (r *router) says(wantCode int, command, want string) string {
	r.t.Helper()
	out, code := r.pillion(strings.Fields(command)...)
	if code != wantCode || !strings.Contains(out, want) {
		r.t.Errorf("%s: exit code %d, %s\nwant %d, %s", command, code, out, wantCode, want)
	}
	return out
}

// awaits waits until a command's output holds some text.
func (r *router) awaits(command, want string) (out string) {
	r.t.Helper()
	defer func() {
		if !strings.Contains(out, want) {
			r.t.Log(out)
		}
	}()
	daemontest.Eventually(r.t, command+": "+want, func() bool {
		out, _ = r.pillion(strings.Fields(command)...)
		return strings.Contains(out, want)
	})
	return out
}

func (r *router) enable(domain string) {
	r.t.Helper()
	r.set("/fspc/timers/config/request-timer", "60",
		"/fspc/config", fmt.Sprintf(`{"enabled":true,"domain":%q,"listen-address":"%v","port":%d}`, domain, r.pcep.Addr(), r.pcep.Port()))
}

func (r *router) peer(other *router, domain, more string) {
	r.t.Helper()
	r.set(fmt.Sprintf("/fspc/peers/peer[address=%v]/config", other.pcep.Addr()), fmt.Sprintf(`{"domain":%q,"port":%d%s}`, domain, other.pcep.Port(), more))
}

// saveNetwork writes 1 -- 2 == 3 -- 4, with 1 in as1 and the rest in as2. The second of the links from 2 to 3 has the given metric.
func saveNetwork(t *testing.T, path string, metric int) {
	link := func(a, b, metric int, domain string) string {
		return fmt.Sprintf(`{"a":"10.0.0.%d","b":"10.0.0.%d","domain":%s,"te_metric_ab":%d,"te_metric_ba":1,"bandwidth_bps":1e9}`, a, b, domain, metric)
	}
	text := `{"domains":[{"id":1,"kind":"as"},{"id":2,"kind":"as"}],"nodes":[{"id":"10.0.0.1","domains":[1]},{"id":"10.0.0.2","domains":[2]},
		{"id":"10.0.0.3","domains":[2]},{"id":"10.0.0.4","domains":[2]}],"links":[` +
		strings.Join([]string{link(1, 2, 1, "null"), link(2, 3, 20, "2"), link(2, 3, metric, "2"), link(3, 4, 300, "2")}, ",") + "]}"
	if os.WriteFile(path+".new", []byte(text), 0o600) != nil || os.Rename(path+".new", path) != nil {
		t.Fatal("cannot write", path)
	}
}

const staticLink = "/fspc/ted/static/links/link[from=10.0.0.1][to=10.0.0.2][interface=192.0.2.1]"

// pair starts as1, whose TED is configured, and as2, whose TED is a file.
func pair(t *testing.T) (a, b *router, file string) {
	a, b, file = start(t), start(t), filepath.Join(t.TempDir(), "net.json")
	saveNetwork(t, file, 50)
	a.set("/fspc/ted/config/source", "static",
		"/fspc/ted/static/nodes/node[id=10.0.0.2]/config", `{"foreign":true,"domains":["as2"]}`,
		staticLink+"/config", `{"te-metric":1,"bandwidth":"1000000000"}`,
		staticLink+"/priorities/priority[priority=7]/config/bandwidth", "5")
	b.set("/fspc/ted/config", fmt.Sprintf(`{"source":"file","file":%q}`, file))
	a.peer(b, "as2", "")
	b.peer(a, "as1", "")
	a.enable("as1")
	b.enable("as2")
	a.awaits("fspc peers", b.address()+" as2 up")
	return a, b, file
}

func TestComputeAndState(t *testing.T) {
	a, b, file := pair(t)
	const compute = "fspc compute 10.0.0.1 10.0.0.4 10.0.0.2"
	svg := filepath.Join(t.TempDir(), "tree.svg")
	a.says(0, compute+" --svg "+svg, "LEAF COST DOMAINS 10.0.0.4 321 as1 > as2 10.0.0.2 1 as1 > as2 2 of 2 leaves, by a parallel search")
	if drawn, _ := os.ReadFile(svg); !strings.Contains(string(drawn), "10.0.0.4, cost 321") {
		t.Errorf("the drawing is %s", drawn)
	}
	a.says(0, compute+" --exclude-link 10.0.0.2#2 --mode sequential", "10.0.0.3 51 10.0.0.2#3 as2")
	a.says(0, compute+" --metric hops --bandwidth 1G --json", `"address":"10.0.0.4","cost":"3"`)
	a.says(1, compute+" --max-cost 320", "10.0.0.4 unreachable 1 of 2 leaves")
	a.says(1, compute+" --bandwidth 6 --setup-priority 7", "0 of 2 leaves")
	a.says(1, compute+" --setup-priority 8", "not from 0 to 7")
	a.says(1, compute+" --exclude-node as2", "exclude-nodes: \"as2\" is not allowed")
	a.says(1, compute+" ::1", "address family")
	a.says(1, "fspc compute 10.0.0.4 10.0.0.1", "not a router of this PCE's domain")
	a.says(0, "fspc ted", "10.0.0.1 10.0.0.2 192.0.2.1 1 1 1G 0x0 - as2")
	a.awaits("get /fspc/state/counters/searches", "6")
	a.says(0, "metrics fspc", fmt.Sprintf(`pillion_fspc_peer_up{peer=%q} 1`, b.address()))

	b.set("/fspc/config/search-mode", "sequential")
	a.awaits(compute, "by a sequential search")
	a.says(1, compute+" --mode parallel", "domain as2: no session with its PCE that allows a parallel search")

	b.set("/fspc/config/hide-hops", "true")
	key := regexp.MustCompile(`key\d+@` + b.address()).FindString(a.says(0, compute, "10.0.0.4 leaf 321 key"))
	b.says(0, "fspc expand "+key, "10.0.0.2 10.0.0.2#2 10.0.0.3 10.0.0.3 10.0.0.3#4 10.0.0.4")
	a.says(1, "fspc expand "+key, "only the PCE at "+b.address())

	if err := os.WriteFile(file, []byte("{"), 0o600); err != nil {
		t.Fatal(err)
	}
	if out := a.awaits(compute, "domain as2: its topology file cannot be read"); strings.Contains(out, file) {
		t.Errorf("another domain was told a file's name: %s", out)
	}
	b.awaits("doctor", file)
	saveNetwork(t, file, 5)
	a.awaits(compute, "10.0.0.4 306")

	b.set("/fspc/config/enabled", "false")
	b.says(1, compute, "not running")
	a.awaits(compute, "domain as2: no session")
	a.awaits("get /fspc/errors", "search from 10.0.0.1: domain as2")
	a.awaits("fspc peers", "connection refused")
	b.awaits("fspc ted --json", `{"links":[]}`)
}

// A change in the other domain brings a better tree, beside the current one, which outlives a restart.
func TestReoptimisation(t *testing.T) {
	a, _, file := pair(t)
	const tree = "/fspc/trees/tree[name=tv]"
	a.set(tree+"/config", `{"source":"10.0.0.1","leaves":["10.0.0.4"],"bandwidth":"1000"}`)
	a.awaits("fspc trees", "tv optimal 1 of 1")
	a.says(1, "fspc adopt tv", "no such better tree")
	a.says(1, "fspc reoptimise radio", "no such tree")

	saveNetwork(t, file, 5)
	a.awaits("fspc trees", "tv improvable")
	for range 2 {
		a.says(0, "get "+tree+"/state/current/leaves/leaf[address=10.0.0.4]/cost", "321")
		a.says(0, "get "+tree+"/state/better/leaves/leaf[address=10.0.0.4]/cost", "306")
		for to, want := range map[string]string{"10.0.0.2": "0", "10.0.0.3": "1000", "10.0.0.4": "0"} {
			if got, _ := a.pillion("get", tree+"/state/better/segments/segment[to="+to+"]/additional-bandwidth"); got != want {
				t.Errorf("the segment to %s needs %s more, want %s", to, got, want)
			}
		}
		if err := a.Stop(); err != nil {
			t.Fatal(err)
		}
		a.run()
		a.awaits("fspc reoptimise", "tv improvable")
	}
	a.says(0, "fspc adopt tv", "tv optimal")
	a.says(0, "get "+tree+"/state/current/leaves/leaf[address=10.0.0.4]/cost", "306")
	a.says(0, "delete "+tree, "")
	a.says(0, "fspc trees --json", `{"trees":[]}`)
}

func TestSecuredPeers(t *testing.T) {
	a, b, _ := pair(t)
	ca := daemontest.NewAuthority(t)
	for _, r := range []*router{a, b} {
		id := ca.Issue(t, "pce", func(c *x509.Certificate) { c.IPAddresses = []net.IP{r.pcep.Addr().AsSlice()} })
		r.set("/fspc/tls/config", fmt.Sprintf(`{"certificate-file":%q,"key-file":%q,"ca-file":%q}`, id.CertFile, id.KeyFile, id.CAFile))
	}
	a.peer(b, "as2", `,"tls":true`)
	a.awaits("get /fspc/errors", "TLS is")
	a.says(1, "fspc compute 10.0.0.1 10.0.0.4", "domain as2")
	b.peer(a, "as1", `,"tls":true`)
	a.awaits("fspc compute 10.0.0.1 10.0.0.4", "10.0.0.4 321")
	a.awaits("get /fspc/sessions/session[address="+b.address()+"]/state/tls", "true")

	a.peer(b, "as2", `,"md5-key":"hush-hush"`)
	if out, _ := a.pillion("get", "/fspc"); strings.Contains(out+a.Logs.String(), "hush-hush") {
		t.Error("the key was shown")
	}
}

// Each Set is refused with a reason, and the PCE runs on as it was.
// The Open that a client hears follows /fspc/config/stateful.
func TestStatefulModes(t *testing.T) {
	r := start(t)
	r.enable("as1")
	r.set("/fspc/clients/client[prefix=127.0.0.0/8]/config/tls", "false")
	for mode, want := range map[string][2]bool{"active": {true, true}, "passive": {true, false}, "disabled": {false, false}} {
		r.set("/fspc/config/stateful", mode)
		conn, err := net.Dial("tcp", r.pcep.String())
		if err != nil {
			t.Fatal(err)
		}
		b := make([]byte, pcep.MaxMessageLen)
		n, _ := io.ReadAtLeast(conn, b, 4)
		m, err := pcep.Parse(b[:n])
		opens, _ := pcep.Find[pcep.Open](m.Objects)
		if len(opens) != 1 || [2]bool{opens[0].Stateful, opens[0].StatefulFlags&pcep.CanUpdate != 0} != want {
			t.Errorf("%s: %+v, %v", mode, opens, err)
		}
		conn.Close()
	}
}

func TestRefusals(t *testing.T) {
	r := start(t)
	r.says(1, "set /fspc/config/enabled true", "set /fspc/config/domain first")
	r.says(1, "set /fspc/config/hide-hops true", "set /fspc/config/pce-id or listen-address first")
	r.enable("as1")
	r.awaits("get /fspc/ted/state/problem", "start or restart pillion-host")
	r.set("/fspc/ted/config/source", "static", staticLink+"/config/te-metric", "7",
		"/fspc/peers/peer[address=2001:db8::1]/config", `{"domain":"as2-area0","connect":"passive"}`)
	busy, err := net.Listen("tcp", r.address()+":0")
	if err != nil {
		t.Fatal(err)
	}
	defer busy.Close()
	const peer = `/fspc/peers/peer[address=127.0.41.9]/config {"connect":"passive",`
	for set, want := range map[string]string{
		"/fspc/config/domain as0":                                                                        "is not a domain",
		"/fspc/config/listen-address 10.0.0":                                                             "an IPv4 or IPv6 address",
		fmt.Sprint("/fspc/config/port ", busy.Addr().(*net.TCPAddr).Port):                                "address already in use",
		"/fspc/timers/config/dead-timer 30":                                                              "more than keepalive-timer",
		peer + `"domain":"as1-area0"}`:                                                                   "overlaps as1",
		peer + `"domain":"as2"}`:                                                                         "overlaps as2",
		peer + `"domain":"as3","tls":true}`:                                                              "set certificate-file",
		peer + `"domain":"as3","md5-key":"` + strings.Repeat("k", 81) + `"}`:                             "at most 80 bytes",
		`/fspc/peers/peer[address=0.0.0.0]/config/domain as3`:                                            "one machine",
		"/fspc/clients/client[prefix=10.0.0.1/8]/config/tls false":                                       "write 10.0.0.0/8",
		"/fspc/clients/client[prefix=2001:db8::/32]/config/md5-key k":                                    "has no TCP-MD5 key but lies in",
		"/fspc/ted/config/source bgp-ls":                                                                 "router-id to an IPv4 address first",
		"/fspc/ted/static/nodes/node[id=10.0.0.9]/config/sid-index 1":                                    "srgb-start and srgb-size",
		staticLink + "/config/track-subnet true":                                                         "the source ospf, isis or bgp-ls",
		`/fspc/initiated-lsps/lsp[name=l]/config {"client":"10.0.0.1","leaves":["10.0.0.2","10.0.0.3"]}`: "an SR path has one leaf",
		"/fspc/ted/config/source file":                                                                   "set /fspc/ted/config/file first",
		`/fspc/ted/config {"source":"file","file":"/dev/null"}`:                                          "not a regular file",
		`/fspc/tls/config {"certificate-file":"/nil","key-file":"/n","ca-file":"/n"}`:                    "/nil",
		"/fspc/ted/static/nodes/node[id=10.0.0.9]/config/foreign true":                                   "needs the domain",
		"/fspc/ted/static/links/link[from=::1][to=::2][interface=4]/config/te-metric 1":                  "only an IPv4 router's",
		`/fspc/trees/tree[name=t]/config {"source":"10.0.0.1","leaves":["::1"]}`:                         "address family",
	} {
		r.says(1, "set "+set, want)
		r.says(0, "fspc compute 10.0.0.1 10.0.0.2", "10.0.0.2 7 as1")
	}
}

// occupy takes the port after the router's own.
func (r *router) occupy() (port string, release func()) {
	r.t.Helper()
	port = fmt.Sprint(r.pcep.Port() + 1)
	l, err := net.Listen("tcp", net.JoinHostPort(r.address(), port))
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { l.Close() })
	return port, func() { l.Close() }
}

// A Set is refused while the TED's file is bad. The PCE comes back all the same.
func TestARefusedSetLeavesThePCERunning(t *testing.T) {
	a, b, file := pair(t)
	port, _ := b.occupy()
	if err := os.Remove(file); err != nil {
		t.Fatal(err)
	}
	b.says(1, "set /fspc/config/port "+port, "change /fspc/config/listen-address or port")
	saveNetwork(t, file, 50)
	a.awaits("fspc compute 10.0.0.1 10.0.0.4", "10.0.0.4 321")
}

func TestAPCEThatCannotStartSaysSo(t *testing.T) {
	a, _, _ := pair(t)
	port, release := a.occupy()
	release()
	a.set("/fspc/config/port", port, "/fspc/trees/tree[name=tv]/config", `{"source":"10.0.0.1","leaves":["10.0.0.4"]}`)
	if err := a.Stop(); err != nil {
		t.Fatal(err)
	}
	a.occupy()
	a.run()
	a.says(0, "fspc trees", "tv unknown")
	a.says(1, "fspc compute 10.0.0.1 10.0.0.4", "pillion status")
}

func TestTheListsAndFilesAreBounded(t *testing.T) {
	r := start(t)
	for list, c := range map[string]struct {
		limit int
		entry string // of its number, and that number's two bytes
	}{
		"peers/peer":     {1024, `{"config":{"address":"127.0.%[2]d.%[3]d","domain":"as%[1]d","connect":"passive"}}`},
		"clients/client": {1024, `{"prefix":"127.0.%[2]d.%[3]d/32"}`},
		"trees/tree":     {4096, `{"name":"t%[1]d","config":{"source":"10.0.0.1","leaves":["10.0.%[2]d.%[3]d"]}}`},
	} {
		var entries []string
		for i := 1; i <= c.limit+1; i++ {
			entries = append(entries, fmt.Sprintf(c.entry, i, i>>8, i&255))
		}
		r.says(1, "set /fspc/"+list+" ["+strings.Join(entries, ",")+"]", fmt.Sprintf("/fspc/%s: it has %d elements, and may have at most %d", list, c.limit+1, c.limit))
	}

	r.enable("as1")
	large := filepath.Join(t.TempDir(), "large")
	if err := errors.Join(os.WriteFile(large, nil, 0o600), os.Truncate(large, 4<<20+1)); err != nil {
		t.Fatal(err)
	}
	r.says(1, fmt.Sprintf(`set /fspc/tls/config {"certificate-file":%[1]q,"key-file":%[1]q,"ca-file":%[1]q}`, large), "is over 4 MiB")
	r.set("/fspc/config/max-leaves", "1")
	r.says(1, "fspc compute 10.0.0.1 10.0.0.2 10.0.0.3", "more leaves than the limit of 1")
}
