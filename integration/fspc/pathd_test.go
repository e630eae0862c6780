//go:build integration

package fspc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
)

const pathdConfig = `ipv6 router-id 2001:db8::1
debug pathd pcep basic path
segment-routing
 traffic-eng
  policy color 1 endpoint 10.2.0.2
   name far
   candidate-path preference 100 name asked dynamic
    bandwidth 1000000 required
    affinity exclude-any 0x00000008
    metric te 10
   exit
  exit
  pcep
   pce sidecar
    address ip 10.1.0.2
    source-address ip 10.1.0.1
    tcp-md5-auth forpathd
    timer session-timeout-interval 1
   exit
   pcc
    msd 4
    peer sidecar precedence 10
   exit
  exit
 exit
exit
`

var (
	labelLine = regexp.MustCompile(`label: (\d+)`)
	pathEntry = regexp.MustCompile(`Received (computation reply|LSP update)`)
	logEntry  = regexp.MustCompile(`(?m)^\d{4}/\d\d/\d\d `)
)

// installed returns the labels of the segment list that pathd has installed: those of the last reply or update that it logged.
func installed(ctx context.Context, m *lab.Machine) ([]string, error) {
	policy, err := m.Vtysh(ctx, "show sr-te policy detail")
	if err != nil || !strings.Contains(policy, "Segment-List: (created by PCE)") {
		return nil, err
	}
	log, err := os.ReadFile(m.Path("/var/log/pathd.log"))
	replies := pathEntry.Split(string(log), -1)
	var labels []string
	for _, entry := range logEntry.Split(replies[len(replies)-1], -1) {
		for _, match := range labelLine.FindAllStringSubmatch(entry, -1) {
			labels = append(labels, match[1])
		}
		if labels != nil { // a later entry may show the path again
			break
		}
	}
	return labels, err
}

func awaitInstalled(ctx context.Context, t *testing.T, m *lab.Machine, want ...string) {
	t.Helper()
	must(t, lab.Eventually(ctx, func() error {
		got, err := installed(ctx, m)
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("pathd has the labels %q, want %q", got, want)
		}
		return err
	}))
}

// FRR's pathd asks a stateless PCE for a dynamic SR path into another AS. The labels inside each AS
// are those that ospfd announces, and that of the inter-AS link is configured.
//
//	h --1-- m --2-- n --3-- t
//	 as65001         as65002
func TestPathdInstallsTheSegmentList(t *testing.T) {
	t.Parallel()
	sidecars := []pce{{"m", "as65001", "192.168.0.1"}, {"n", "as65002", "192.168.0.2"}}
	b := &builder{}
	for i, name := range []string{"h", "m", "n", "t"} {
		b.router(name, fmt.Sprintf("10.%d.0.%d", 1+i/2, 1+i%2), 0)
		b.spec(name).FRR += fmt.Sprintf("router ospf\n router-info area\n segment-routing on\n segment-routing global-block 16000 23999 local-block %d %d\nexit\n", 1000*(i+1), 1000*(i+1)+99)
	}
	b.link("h", "m", 1, 0, 10)
	b.interAS(border{"m", 65001, 0}, border{"n", 65002, 0}, 2, 10)
	b.link("n", "t", 3, 0, 10)
	b.manage(sidecars)
	head := b.spec("h")
	for color := 2; color < 8; color++ { // each asks for a bound on delay, which the PCE refuses
		head.FRR += fmt.Sprintf("segment-routing\n traffic-eng\n  policy color %[1]d endpoint 10.2.0.2\n   name refused%[1]d\n"+
			"   candidate-path preference 100 name slow dynamic\n    metric bound pd 10 required\n   exit\n  exit\n exit\nexit\n", color)
	}
	head.FRR, head.Daemons, head.Flags[lab.Pathd] = head.FRR+pathdConfig, append(head.Daemons, lab.Pathd), []string{"-M", "pathd_pcep"}
	ctx, l := labtest.Start(t, b.Topology, 8*time.Minute)
	h, m := l.Node("h"), l.Node("m")
	must(t, h.Stop(ctx, syscall.SIGKILL, lab.Pathd)) // or its back-off would grow while OSPF converges
	startSidecars(ctx, t, l, sidecars)
	const borderSID = "/fspc/ted/static/adjacency-sids/adjacency-sid[interface=172.16.2.1]/config/label"
	set(ctx, t, m, borderSID, "2500", "/fspc/config/stateful", "disabled")
	awaitPaths(ctx, t, m, "10.1.0.1 10.2.0.2", "10.2.0.2 30: 1.2 2.2 3.2")
	awaitLeaf(ctx, t, m, "/fspc/ted/links/link[from=10.1.0.1][to=10.1.0.2][interface=172.16.1.1]/state/adjacency-sid", "1001")
	awaitLeaf(ctx, t, l.Node("n"), "/fspc/ted/links/link[from=10.2.0.1][to=10.2.0.2][interface=172.16.3.1]/state/adjacency-sid", "3001")
	await := func(want ...string) {
		t.Helper()
		awaitInstalled(ctx, t, h, want...)
	}

	t.Log("the control: until the sidecar allows it, pathd has no path")
	must(t, os.Truncate(h.Path("/var/log/pathd.log"), 0))
	must(t, h.StartFRR(ctx, lab.Pathd))
	awaitLog(ctx, t, h, "failed to connect to PCE")
	await()
	set(ctx, t, m, "/fspc/clients/client[prefix=10.1.0.1/32]/config/md5-key", "forpathd")
	await("1001", "2500", "3001")

	t.Log("the sidecar is killed, and comes back with its stored configuration")
	set(ctx, t, m, borderSID, "2600")
	must(t, m.Stop(ctx, syscall.SIGKILL, "fspc"))
	await() // pathd asks again only for a path that its session timeout has dropped
	must(t, m.StartPillion(ctx, "fspc"))
	await("1001", "2600", "3001")

	t.Log("pathd is killed, and comes back")
	set(ctx, t, m, borderSID, "2700")
	must(t, h.Stop(ctx, syscall.SIGKILL, lab.Pathd))
	must(t, h.StartFRR(ctx, lab.Pathd))
	await("1001", "2700", "3001")

	t.Log("pathd takes six refusals, which are more than it allows of messages that it cannot parse")
	counts := regexp.MustCompile(`(?s)Message Error: +0 +([6-9]|\d\d+)\b.*Message Erroneous: +0 +0\b`)
	must(t, lab.Eventually(ctx, func() error {
		out, err := h.Vtysh(ctx, "show sr-te pcep session")
		if err == nil && !counts.MatchString(out) {
			err = errors.New(out)
		}
		return err
	}))

	t.Log("and the answer that there is no path")
	_, err := m.Pillion(ctx, "delete", "/fspc/ted/static/adjacency-sids")
	must(t, err)
	must(t, h.Stop(ctx, syscall.SIGKILL, lab.Pathd))
	must(t, h.StartFRR(ctx, lab.Pathd))
	awaitLog(ctx, t, h, "did not find any result")
	await()
}

func awaitLog(ctx context.Context, t *testing.T, m *lab.Machine, text string) {
	t.Helper()
	must(t, lab.Eventually(ctx, func() error {
		_, err := m.Run(ctx, "grep", "-q", text, "/var/log/pathd.log")
		return err
	}))
}
