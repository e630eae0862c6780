package cmcast

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/lab/guest"
)

// A step is something done to a router.
type step func(context.Context, *lab.Machine) error

// A lossRule says when a fault alone may cost packets of flows that are established.
type lossRule uint8

const (
	never lossRule = iota
	// ifLong is for one that outlasts a lease or a hold time.
	ifLong
	always
)

// A fault is done to one of its nodes, and some seconds later undone.
type fault struct {
	name     string
	nodes    []string
	loss     lossRule
	do, undo step
}

const (
	storedConfig = "/var/lib/pillion/cmcast.config.json"
	// cutOff is a route that zebra ignores, and that takes the source's away.
	cutOff = "unreachable 10.1.0.10/32 vrf red proto kernel"
)

var (
	pathCEs, pathPEs = []string{"ce1", "ce2"}, []string{"pe1", "pe2"}
	reflectorNodes   = []string{cmcastlab.ReflectorName(reflectors[0]), cmcastlab.ReflectorName(reflectors[1])}
	pimDaemons       = []lab.Daemon{lab.Pimd, lab.Pim6d}
)

var faults = []fault{
	{"kill the plugin", path, ifLong, stop(syscall.SIGKILL, "cmcast"), startPlugin},
	{"freeze the plugin", path, ifLong, send(syscall.SIGSTOP, "cmcast"), send(syscall.SIGCONT, "cmcast")},
	{"kill the host agent", path, ifLong, stop(syscall.SIGKILL, "host"), startHost},
	{"freeze the host agent", path, ifLong, send(syscall.SIGSTOP, "host"), send(syscall.SIGCONT, "host")},
	{"kill both", path, ifLong, stop(syscall.SIGKILL, "host", "cmcast"), then(startPlugin, startHost)},
	{"upgrade both", path, ifLong, stop(syscall.SIGTERM, "host", "cmcast"), then(startHost, startPlugin)},
	{"kill the holder", path, never, killHolder, then()},
	{"kill the host agent and its holder", path, always, then(stop(syscall.SIGKILL, "host"), killHolder), startHost},
	{"kill pimd and pim6d", pathCEs, always, stop(syscall.SIGKILL, pimDaemons...), startPIM},
	{"freeze pimd and pim6d", pathCEs, ifLong, send(syscall.SIGSTOP, pimDaemons...), send(syscall.SIGCONT, pimDaemons...)},
	{"drop the PE-CE link", path, always, setEdgeLink(false), setEdgeLink(true)},
	{"drop the core link", pathPEs, always, shell("ip link set p down"), restoreCoreLink},
	{"lose a third of the packets", pathPEs, always, losePackets(true), losePackets(false)},
	{"fill the disk", path, never, shell("cat /dev/zero >/var/lib/pillion/filler || true"), shell("rm /var/lib/pillion/filler")},
	// The plugin must refuse to start, and leave the file for the operator to mend.
	{"truncate the configuration", path, ifLong, then(stop(syscall.SIGKILL, "cmcast"), shell(
		"cp "+storedConfig+" /run/backup", "truncate -s 17 "+storedConfig,
		"timeout 20 pillion-cmcast 2>&1 | grep -q 'mend the file'", "[ $(wc -c <"+storedConfig+") = 17 ]",
	)), then(shell("cp /run/backup "+storedConfig), startPlugin)},
	// The news that the source's route is back is among what the agent misses.
	{"overrun netlink", pathPEs, always, then(shell("ip route add "+cutOff, "sleep 1"), send(syscall.SIGSTOP, "host"), shell(
		`seq 250 | sed 's|.*|100.64.0.& dev lo table 9|; s|.*|route add &\nroute del &\nroute add &\nroute del &|' | ip -batch -`, "ip route del "+cutOff,
		"grep -qE '^[0-9a-f]+ +0 +[0-9]+ +[0-9a-f]+ +[0-9]+ +[0-9]+ +[0-9]+ +[0-9]+ +[1-9]' /proc/net/netlink", // It did overrun.
	)), send(syscall.SIGCONT, "host")},
	{"step the clock ahead, then back", path, never, stepClock("+2 days"), stepClock("-3 days")},
	{"kill a reflector", reflectorNodes, never, stop(syscall.SIGKILL, "cmcast"), startPlugin},
	{"freeze a reflector", reflectorNodes, never, send(syscall.SIGSTOP, "cmcast"), send(syscall.SIGCONT, "cmcast")},
	{"cut off a reflector", reflectorNodes, never, shell("ip link set p down"), restoreCoreLink},
	// On pe1 the multicast database goes with its tunnel.
	{"delete the tunnels", pathPEs, always, shell("for link in /sys/class/net/pilv*; do ip link del ${link##*/}; done"), then()},
}

func then(steps ...step) step {
	return func(ctx context.Context, m *lab.Machine) (err error) {
		for i := 0; i < len(steps) && err == nil; i++ {
			err = steps[i](ctx, m)
		}
		return err
	}
}

func shell(lines ...string) step {
	return func(ctx context.Context, m *lab.Machine) error {
		_, err := m.Shell(ctx, lines...)
		return err
	}
}

func send(signal syscall.Signal, names ...string) step {
	return func(ctx context.Context, m *lab.Machine) error { return m.Signal(ctx, signal, names...) }
}

func stop(signal syscall.Signal, names ...string) step {
	return func(ctx context.Context, m *lab.Machine) error { return m.Stop(ctx, signal, names...) }
}

// stepClock refuses outside the guest, where a node's clock is the machine's.
func stepClock(by string) step {
	return func(ctx context.Context, m *lab.Machine) error {
		if !guest.Inside() {
			return errors.New("this fault sets the clock, so it runs only in the guest: set PILLION_GUEST=always")
		}
		return shell("date -s '"+by+"'")(ctx, m)
	}
}

func startPlugin(ctx context.Context, m *lab.Machine) error { return m.StartPillion(ctx, "cmcast") }

func startHost(ctx context.Context, m *lab.Machine) error {
	return m.StartPillion(ctx, "host", holdMulticast)
}

func startPIM(ctx context.Context, m *lab.Machine) error { return m.StartFRR(ctx, pimDaemons...) }

// edgeLink returns a node's PE-CE link on the path, and the routes that go when that is set down.
func edgeLink(node string) (name string, static []string) {
	a := cmcastlab.Red[slices.IndexFunc(cmcastlab.Red, func(a cmcastlab.Attachment) bool { return a.CE == node || cmcastlab.PEName(a.PE) == node })]
	if a.CE == node {
		return cmcastlab.PEName(a.PE), a.RoutesToPE()
	}
	return a.CE, a.RoutesToCE()
}

func setEdgeLink(up bool) step {
	return func(ctx context.Context, m *lab.Machine) error {
		link, static := edgeLink(m.Spec.Name)
		if !up {
			return shell("ip link set "+link+" down")(ctx, m)
		}
		lines := []string{"ip link set " + link + " up"}
		if strings.HasPrefix(m.Spec.Name, "pe") {
			lines = append(lines, "ip address replace "+cmcastlab.PELinkLocal+"/64 dev "+link)
		}
		return shell(append(lines, static...)...)(ctx, m)
	}
}

func restoreCoreLink(ctx context.Context, m *lab.Machine) error {
	n, err := strconv.Atoi(m.Spec.Name[len("pe"):]) // A reflector's name is as long.
	if err != nil {
		return err
	}
	return shell("ip link set p up", cmcastlab.CoreRoute(n))(ctx, m)
}

// losePackets drops, at random, what a PE receives from its CE and from the core.
func losePackets(lose bool) step {
	return func(ctx context.Context, m *lab.Machine) error {
		edge, _ := edgeLink(m.Spec.Name)
		line := "tc qdisc del dev $link clsact"
		if lose {
			line = "tc qdisc add dev $link clsact; tc filter add dev $link ingress u32 match u32 0 0 action pass random netrand drop 3"
		}
		return shell(fmt.Sprintf("for link in p %s; do %s; done", edge, line))(ctx, m)
	}
}
