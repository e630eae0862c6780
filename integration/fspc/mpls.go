package fspc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
)

var mplsSidecars = []pce{{"a2", "as65001", "192.168.0.1"}, {"b1", "as65002", "192.168.0.2"}, {"c1", "as65003", "192.168.0.3"}}

const mplsHead = `ipv6 router-id 2001:db8::1
segment-routing
 traffic-eng
  policy color 1 endpoint 10.3.0.3
   name far
   candidate-path preference 100 name asked dynamic
  exit
  pcep
   pce sidecar
    address ip 10.1.0.2
    source-address ip 10.1.0.1
   exit
   pcc
    msd 6
    peer sidecar precedence 10
   exit
  exit
 exit
exit
ip route 10.3.0.3/32 172.16.1.2
ip route 10.99.0.1/32 10.3.0.3 color 1
`

// mplsTopology is three ASes. The second runs IS-IS, and the others OSPF without its API. Each AS has an SRGB of its own.
// No router but the head has a route to 10.99.0.1, an address of c3, so only labels can carry packets there.
// IS-IS prefers the direct link from b1 to b3, and the TE metric the way through b2.
//
//	a1 --1-- a2 --2-- b1 --3-- b2 --4-- b3 --5-- c1 --6-- c2 --7-- c3
//	                   \----8 (TE 50)----/
func mplsTopology() lab.Topology {
	b := &builder{}
	for i, name := range []string{"a1", "a2", "b1", "b2", "b3", "c1", "c2", "c3"} {
		as := int(name[0]-'a') + 1
		if id := fmt.Sprintf("10.%d.0.%c", as, name[1]); as == 2 {
			b.isisRouter(name, id, "level-2-only")
		} else {
			b.router(name, id, 0)
		}
		b.segmentRouting(name, int(name[1]-'0'), 10000*as+6000, 1000*(i+1))
		spec := b.spec(name)
		spec.Daemons, spec.Flags = slices.Concat([]lab.Daemon{lab.Mgmtd, lab.Staticd}, spec.Daemons), map[lab.Daemon][]string{}
		spec.Setup = append(spec.Setup, "echo 100000 >/proc/sys/net/mpls/platform_labels", "for f in /proc/sys/net/mpls/conf/*/input; do echo 1 >$f; done")
	}
	b.link("a1", "a2", 1, 0, 10)
	b.interAS(border{"a2", 65001, 0}, border{"b1", 65002, 0}, 2, 10)
	b.link("b1", "b2", 3, 0, 10)
	b.link("b2", "b3", 4, 0, 10)
	b.interAS(border{"b3", 65002, 0}, border{"c1", 65003, 0}, 5, 10)
	b.link("c1", "c2", 6, 0, 10)
	b.link("c2", "c3", 7, 0, 10)
	b.link("b1", "b3", 8, 0, 50)
	b.manage(mplsSidecars)
	b.spec("a2").FRR += "mpls lsp 902 172.16.2.2 implicit-null\n"
	b.spec("b3").FRR += "mpls lsp 905 172.16.5.2 implicit-null\n"
	b.spec("c3").Setup = append(b.spec("c3").Setup, "ip address add 10.99.0.1/32 dev lo")
	head := b.spec("a1")
	head.FRR, head.Daemons, head.Flags[lab.Pathd] = head.FRR+mplsHead, append(head.Daemons, lab.Pathd), []string{"-M", "pathd_pcep"}
	return b.Topology
}

// show is one run of ShowMPLS.
type show struct {
	*lab.Lab
	out io.Writer
}

// ShowMPLS checks that traffic follows pathd's policy, that a cut moves it, and that a better path
// moves it back with no loss. It needs a kernel with MPLS, and FRR 9 or later.
func ShowMPLS(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, 4*time.Minute)
	defer cancel()
	l, err := lab.Start(ctx, mplsTopology())
	if err != nil {
		return err
	}
	defer l.Close()
	s := show{l, out}
	for _, step := range []func(context.Context) error{s.startPCEs, s.run} {
		if err := step(ctx); err != nil {
			return errors.Join(err, errors.New(l.Logs(15)))
		}
	}
	return nil
}

func (s show) startPCEs(ctx context.Context) error {
	if err := s.Node("a1").Stop(ctx, syscall.SIGKILL, lab.Pathd); err != nil { // until the IGPs have converged
		return err
	}
	for _, p := range mplsSidecars {
		if err := p.start(ctx, s.Lab, mplsSidecars); err != nil {
			return err
		}
	}
	_, errA := s.Node("a2").Pillion(ctx, "set", "/fspc/clients/client[prefix=10.1.0.1/32]/config/tls", "false",
		"/fspc/ted/static/adjacency-sids/adjacency-sid[interface=172.16.2.1]/config/label", "902")
	_, errB := s.Node("b1").Pillion(ctx, "set", "/fspc/ted/config/source", "isis",
		"/fspc/ted/static/nodes/node[id=10.3.0.1]/config", `{"foreign":true,"domains":["as65003"]}`,
		"/fspc/ted/static/links/link[from=10.2.0.3][to=10.3.0.1][interface=172.16.5.1]/config", `{"te-metric":10,"adjacency-sid":905,"track-subnet":true}`)
	return errors.Join(errA, errB, lab.Eventually(ctx, func() error {
		out, err := s.Node("a2").Pillion(ctx, "fspc", "compute", "10.1.0.1", "10.3.0.3", "--sr")
		if want := "labels: " + strings.ReplaceAll(throughB2, "label", ""); err == nil && !strings.Contains(out, want) {
			err = fmt.Errorf("want %s:\n%s", want, out)
		}
		return err
	}))
}

// The two paths. Each has node SIDs of three SRGBs.
const (
	throughB2 = "label16002 label902 label26002 label26003 label905 label36003"
	direct    = "label16002 label902 label26003 label905 label36003"
)

func (s show) run(ctx context.Context) error {
	head, pce := s.Node("a1"), s.Node("a2")
	const name, rate = "far-asked", 200
	link := func(state string) error {
		_, err := s.Node("b2").Run(ctx, "ip", "link", "set", "dev", "b3", state)
		return err
	}
	// Each step runs under a flow of its own.
	for _, step := range []struct {
		title string
		act   func() error
		want  lsp
		// via is the interface of b1 that must then carry the flow. With none, no packet may arrive.
		via      string
		lossless bool
	}{
		{title: "the control: without pathd's policy", act: func() error { return nil }},
		{title: "pathd asks, and delegates", act: func() error { return head.StartFRR(ctx, lab.Pathd) }, want: lsp{"optimal", throughB2, "reported by the client", 0}, via: "b2"},
		{title: "b2-b3 is cut", act: func() error { return link("down") }, want: lsp{"optimal", direct, "a better path: cost 100, from 120", 1}, via: "b3"},
		{title: "b2-b3 is back", act: func() error { return link("up") }, want: lsp{"optimal", throughB2, "a better path: cost 70, from 100", 2}, via: "b2", lossless: true},
		{title: "the PCE is killed, and restarts", act: func() error {
			return errors.Join(pce.Stop(ctx, syscall.SIGKILL, "fspc"), pce.StartPillion(ctx, "fspc"))
		}, want: lsp{"optimal", throughB2, "reported by the client", 0}, via: "b2", lossless: true},
	} {
		flow, err := lab.StartFlow(ctx, head, s.Node("c3"), rate, netip.MustParseAddr("10.99.0.1"))
		if err != nil {
			return err
		}
		if err = step.act(); err == nil {
			err = awaitLSP(ctx, pce, name, step.want)
		}
		if err == nil {
			err = s.checkFlow(ctx, flow, rate, step.via)
		}
		count := flow.Stop()
		fmt.Fprintf(s.out, "%s: sent %d, lost %d; %s\n", step.title, count.Sent, count.Lost(), step.want.Path)
		if err == nil && (step.lossless && count.Lost() > 0 || step.via == "" && count.Received > 0) {
			err = fmt.Errorf("%+v", count)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", step.title, err)
		}
	}
	return nil
}

// checkFlow checks that some packets arrive, and leave b1 by one of its two interfaces into the AS.
func (s show) checkFlow(ctx context.Context, flow *lab.Flow, packets int, via string) error {
	if via == "" {
		return lab.Eventually(ctx, func() error {
			if sent := flow.Count().Sent; sent < packets {
				return fmt.Errorf("only %d packets were sent", sent)
			}
			return nil
		})
	}
	if err := flow.AwaitDelivery(ctx, packets/10); err != nil {
		return err
	}
	before, errBefore := s.sentByB1()
	err := flow.AwaitDelivery(ctx, packets)
	after, errAfter := s.sentByB1()
	for iface := range after {
		if sent := after[iface] - before[iface]; (sent >= packets) != (iface == via) {
			err = errors.Join(err, fmt.Errorf("b1 sent %d packets to %s, and the policy goes to %s", sent, iface, via))
		}
	}
	return errors.Join(err, errBefore, errAfter)
}

func (s show) sentByB1() (map[string]int, error) {
	sent := map[string]int{}
	for _, iface := range []string{"b2", "b3"} {
		text, err := os.ReadFile(s.Node("b1").Path("/sys/class/net/" + iface + "/statistics/tx_packets"))
		if err == nil {
			sent[iface], err = strconv.Atoi(strings.TrimSpace(string(text)))
		}
		if err != nil {
			return nil, err
		}
	}
	return sent, nil
}
