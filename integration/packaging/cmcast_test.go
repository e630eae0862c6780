//go:build packaging

package packaging_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/wait"
)

// multicastState is a shell line that prints all that cmcast might leave on a router. pimd owns a CE's multicast routes.
const multicastState = `ls /sys/class/net; tc qdisc; nft list ruleset; ip -4 mrule; ip -6 mrule
for link in $(ls /sys/class/net); do tc filter show dev $link ingress; tc filter show dev $link egress; done
pgrep -l pillion-holder || true
pidof pimd >/dev/null || for v in -4 -6; do ip $v mroute show table all; done`

var groups = [2]string{"239.1.1.1", "ff0e:1::1"}

// echoes returns how many echo requests a machine has received over IPv4 and IPv6.
func echoes(t *testing.T, m *lab.Machine) (count [2]int) {
	t.Helper()
	out, err := m.Run(t.Context(), "nstat", "--ignore", "--noupdate", "--zeros", "IcmpInEchos", "Icmp6InEchos")
	must(t, err)
	for i, name := range []string{"IcmpInEchos", "Icmp6InEchos"} {
		_, value, _ := strings.Cut(out, name)
		if _, err := fmt.Sscan(value, &count[i]); err != nil {
			t.Fatalf("no %s in %q", name, out)
		}
	}
	return count
}

// In the lab of cmcast.clab.yml, the receiver's PE and CE run Pillion from the package, confined by its units.
func TestCmcastUnderItsUnits(t *testing.T) {
	e, err := cmcastlab.Deployment()
	must(t, err)
	packaged := []string{"pe2", "ce2"}
	for i, n := range e.Topology.Nodes {
		if slices.Contains(packaged, n.Name) {
			// The lab starts FRR, as on the other nodes.
			e.Topology.Nodes[i].Given = startSystemd(t)
			e.Topology.Nodes[i].Setup = slices.Concat(n.Setup, []string{"systemctl stop frr", "chmod 1777 /var/log"})
		}
	}
	ctx, l := labtest.Start(t, e.Topology, 15*time.Minute)
	sh := func(node string, lines ...string) string {
		t.Helper()
		out, err := l.Node(node).Shell(ctx, lines...)
		must(t, err)
		return out
	}
	// lost pings a group of each family, ten times a second, while event runs.
	// It counts at the receiver, so that the way back does not matter.
	lost := func(packets int, event func()) (loss [2]int) {
		t.Helper()
		before := echoes(t, l.Node("rcv"))
		ping := fmt.Sprintf("ping -q -n -i 0.1 -W 1 -I eth1 -t 16 -c %d ", packets)
		must(t, l.Node("src").Spawn(ctx, "ping", "sh", "-c", ping+groups[0]+" & "+ping+groups[1]+"; wait"))
		if event(); !l.Node("src").Running("ping") {
			t.Fatal("the traffic ended too soon")
		}
		for l.Node("src").Running("ping") {
			must(t, wait.Sleep(ctx, 500*time.Millisecond))
		}
		for i, after := range echoes(t, l.Node("rcv")) {
			loss[i] = packets - (after - before[i])
		}
		return loss
	}
	awaitLoss := func(want int) {
		t.Helper()
		step, cancel := context.WithTimeout(ctx, 75*time.Second)
		defer cancel()
		if err := lab.Eventually(step, func() error {
			if got := lost(20, func() {}); got != [2]int{want, want} {
				return fmt.Errorf("%v lost %v of 20 packets, want %d", groups, got, want)
			}
			return nil
		}); err != nil {
			t.Error(err)
			for _, node := range []string{"ce2", "pe2", "pe1", "ce1"} {
				t.Log(node, sh(node, "pillion cmcast flows 2>&1 || true"))
			}
		}
	}

	untouched := map[string]string{}
	for node, config := range e.Configs {
		if slices.Contains(packaged, node) {
			logJournal(t, l.Node(node))
			sh(node, "dpkg -i /packages/"+packageName(older))
			untouched[node] = sh(node, multicastState)
		} else {
			must(t, l.Node(node).StartPillion(ctx, "host"))
			must(t, l.Node(node).StartPillion(ctx, "cmcast"))
		}
		_, err := l.Node(node).Pillion(ctx, "set", "/cmcast", config)
		must(t, err)
	}
	for _, group := range groups {
		sh("rcv", "ip address add "+group+" dev eth1 autojoin")
	}
	awaitLoss(0)

	for _, node := range packaged {
		loss := lost(250, func() { sh(node, "dpkg -i /packages/"+packageName(newer)) })
		if t.Logf("the upgrade of %s: %v lost %v of 250", node, groups, loss); loss != [2]int{} {
			t.Fail()
		}
	}

	t.Log("the removal, on the CE with the daemons stopped")
	sh("ce2", "systemctl stop pillion-cmcast pillion-host")
	for _, node := range packaged {
		if sh(node, multicastState) == untouched[node] {
			t.Errorf("cmcast has changed too little on %s for the removal to show anything", node)
		}
		sh(node, "dpkg -r pillion")
		if diff := cmp.Diff(untouched[node], sh(node, multicastState)); diff != "" {
			t.Errorf("after the removal, %s differs (-before +after):\n%s", node, diff)
		}
	}
	t.Log("the control")
	awaitLoss(20)
}
