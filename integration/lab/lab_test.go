//go:build integration

package lab_test

import (
	"bufio"
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/labtest"
	"github.com/pillion-net/pillion/internal/wait"
)

// chain is a - r - b, where only FRR's static route leads to 192.0.2.1.
var chain = lab.Topology{
	Nodes: []lab.NodeSpec{
		{Name: "a", Setup: []string{"ip route add default via 10.0.1.1"}},
		{Name: "r", FRR: "ip route 192.0.2.1/32 10.0.2.2\n", Daemons: []lab.Daemon{lab.Staticd}},
		{Name: "b", Setup: []string{"ip address add 192.0.2.1/32 dev lo"}},
	},
	Links: []lab.Link{
		{A: lab.At("a", "eth1", "10.0.1.2/24"), B: lab.At("r", "eth1", "10.0.1.1/24")},
		{A: lab.At("r", "eth2", "10.0.2.1/24"), B: lab.At("b", "eth1", "10.0.2.2/24")},
	},
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A flow counts no loss on a working path, and all of it on a broken one.
func TestFlowCountsLoss(t *testing.T) {
	t.Parallel()
	ctx, l := labtest.Start(t, chain, time.Minute)
	start := func() *lab.Flow {
		f, err := lab.StartFlow(ctx, l.Node("a"), l.Node("b"), 1000, netip.MustParseAddr("192.0.2.1"))
		must(t, err)
		return f
	}
	warm := start()
	must(t, warm.AwaitDelivery(ctx, 10))
	warm.Stop()

	good := start()
	must(t, good.AwaitDelivery(ctx, 200))
	if c := good.Stop(); c.Sent < 200 || c.Lost() != 0 || c.Duplicates != 0 {
		t.Errorf("working path: %+v", c)
	}

	_, err := l.Node("r").Shell(ctx, "echo 0 >/proc/sys/net/ipv4/ip_forward")
	must(t, err)
	bad := start()
	must(t, wait.Sleep(ctx, 300*time.Millisecond))
	if c := bad.Stop(); c.Sent == 0 || c.Received != 0 {
		t.Errorf("broken path: %+v", c)
	}
}

// kill -9 of a program that runs a lab leaves none of the lab's processes, and
// with them none of its namespaces.
func TestKilledLabLeavesNothing(t *testing.T) {
	t.Parallel()
	if os.Getenv("LAB_VICTIM") != "" {
		ctx, l := labtest.Start(t, chain, time.Minute)
		ns, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/net", l.Node("r").PID()))
		must(t, err)
		fmt.Println(ns)
		<-ctx.Done()
		return
	}

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	victim := exec.CommandContext(ctx, os.Args[0], "-test.run=^TestKilledLabLeavesNothing$")
	victim.Env = append(os.Environ(), "LAB_VICTIM=1")
	out, err := victim.StdoutPipe()
	must(t, err)
	must(t, victim.Start())
	line, err := bufio.NewReader(out).ReadString('\n')
	must(t, err)

	// The kernel reuses a namespace's number, so remember the processes.
	var members []string
	links, _ := filepath.Glob("/proc/[0-9]*/ns/net")
	for _, link := range links {
		if ns, _ := os.Readlink(link); ns == strings.TrimSpace(line) {
			members = append(members, link)
		}
	}
	if len(members) < 3 {
		t.Fatalf("the router has %d processes, want its first, zebra and staticd (%q)", len(members), line)
	}
	must(t, victim.Process.Kill())
	_ = victim.Wait()
	must(t, lab.Eventually(ctx, func() error {
		for _, link := range members {
			if _, err := os.Readlink(link); err == nil {
				return fmt.Errorf("%s is left", link)
			}
		}
		return nil
	}))
}
