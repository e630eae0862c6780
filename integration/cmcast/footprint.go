package cmcast

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/internal/lab"
)

// holdMulticast is the host agent's flag to hand over when it stops, as it does under systemd.
const holdMulticast = "--hold-multicast"

// footprint lists what Pillion has in a node's kernel, less what may differ from
// one start to the next: devices, qdiscs and filters, and a PE's forwarding table
// and multicast database.
func footprint(ctx context.Context, m *lab.Machine) (string, error) {
	script := []string{"set +e", "ip -o link | grep -o ': pil[0-9]*[a-z]'", "tc qdisc | grep -o clsact"}
	if strings.HasPrefix(m.Spec.Name, "pe") {
		script = append(script, "ip mroute show table all; ip -6 mroute show table all", "bridge -d mdb | grep -o 'port pilv.* dst [^ ]*'",
			"grep -v ^0 /proc/sys/net/ipv4/conf/all/mc_forwarding")
	} else {
		script = append(script, "for link in /sys/class/net/pe*; do for hook in ingress egress; do tc filter show dev ${link##*/} $hook; done; done | grep -o 'flowid 7069'")
	}
	out, err := m.Shell(ctx, append(script, "true")...)
	var lines []string
	for line := range strings.Lines(out) {
		if !strings.Contains(line, "unresolved") { // The kernel's note of packets that have no entry.
			lines = append(lines, tunnelName.ReplaceAllString(strings.Join(strings.Fields(line), " "), "tunnel")+"\n")
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, ""), err
}

var tunnelName = regexp.MustCompile(`pilv\d+`)

// holders returns the IDs, within the node, of its holder processes.
func holders(m *lab.Machine) (pids []string) {
	names, _ := filepath.Glob(m.Path("/proc/[0-9]*/comm"))
	for _, name := range names {
		if comm, _ := os.ReadFile(name); string(comm) == "pillion-holder\n" {
			pids = append(pids, filepath.Base(filepath.Dir(name)))
		}
	}
	return pids
}

func killHolder(ctx context.Context, m *lab.Machine) error {
	pids := holders(m)
	if len(pids) != 1 {
		return fmt.Errorf("%s has %d holders", m.Spec.Name, len(pids))
	}
	return shell("kill -9 "+pids[0])(ctx, m)
}
