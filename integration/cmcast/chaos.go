package cmcast

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/internal/cli"
	"github.com/pillion-net/pillion/internal/lab"
	"github.com/pillion-net/pillion/internal/lab/cmcastlab"
	"github.com/pillion-net/pillion/internal/wait"
)

const (
	// chaosLimit is ample for the slowest recovery: that of an RP which has told its source to stop registering.
	chaosLimit = 150 * time.Second
	// pastAllTimers outlasts chaosSettings, the leases that follow from them, and the holder's timeout.
	pastAllTimers = 25 * time.Second
	chaosSettings = "/cmcast/config/restart-time 12 /cmcast/config/hold-time 21"
	// setting is a leaf whose value makes no difference to the lab.
	setting = "'/cmcast/vrfs/vrf[name=%s]/config/flow-limit'"
)

// path is the sidecars between source and receiver.
var path = []string{"ce1", "pe1", "pe2", "ce2"}

// reflectors are the numbers of the lab's route reflectors.
var reflectors = []int{11, 12}

// A Chaos inflicts faults on the sidecars' routers, and checks what they leave.
type Chaos struct {
	*cmcastlab.Network
	// steady flow throughout. During each fault the receiver leaves wanted for unwanted.
	steady           []stream
	wanted, unwanted stream
	// footprints and baseline are from before the first fault.
	footprints map[string]string
	baseline   map[string]int
	// settings has each node's last acknowledged value.
	settings map[string]int
}

// NewChaos starts the lab, with SSM and ASM flowing in both families.
func NewChaos(ctx context.Context) (_ *Chaos, err error) {
	ctx, cancel := context.WithTimeout(ctx, chaosLimit)
	defer cancel()
	d := cmcastlab.Design{Attachments: cmcastlab.Red, Families: []cmcastlab.Family{cmcastlab.IPv4, cmcastlab.IPv6}, Reflectors: reflectors}
	t := d.Topology()
	for i := range t.Nodes { // A file system of its own, for a fault to fill.
		t.Nodes[i].Setup = append(t.Nodes[i].Setup, "mkdir /var/lib/pillion", "mount -n -t tmpfs -o size=256k lab /var/lib/pillion",
			"echo 1 >/proc/sys/net/ipv6/conf/all/keep_addr_on_down")
	}
	l, err := lab.Start(ctx, t)
	if err != nil {
		return nil, err
	}
	c := &Chaos{footprints: map[string]string{}, baseline: map[string]int{}, settings: map[string]int{}}
	c.Network, err = cmcastlab.StartNetwork(ctx, d, l, holdMulticast)
	if err != nil {
		l.Close()
		return nil, err
	}
	if err := c.start(ctx); err != nil {
		defer c.Close()
		return nil, fmt.Errorf("%w\n%s", err, l.Logs(10))
	}
	return c, nil
}

func (c *Chaos) start(ctx context.Context) (err error) {
	configure := func(m *lab.Machine) error { return shell("pillion set "+chaosSettings)(ctx, m) }
	if err := errors.Join(c.OnSidecars(configure), c.AwaitUnicast(ctx), c.Enable(ctx)); err != nil {
		return err
	}
	var all []stream
	for _, flow := range [][2]netip.Addr{
		{cmcastlab.IPv4.Source, nth(cmcastlab.IPv4.SSM, 1)}, {cmcastlab.IPv4.Source, nth(cmcastlab.IPv4.SSM, 2)},
		{cmcastlab.IPv4.Source, cmcastlab.IPv4.SSM}, {cmcastlab.IPv6.Source, cmcastlab.IPv6.SSM}, {{}, cmcastlab.IPv4.ViaCore}, {{}, cmcastlab.IPv6.ViaCore},
	} {
		st := stream{source: flow[0], group: flow[1]}
		if st.Receiver, err = cmcastlab.Join(c.Node("rcv"), "src", st.source, st.group); err == nil {
			st.Sender, err = cmcastlab.StartSender(cmcastlab.PacketInterval, c.Node("src"), st.group)
		}
		if err != nil {
			return err
		}
		all = append(all, st)
	}
	c.wanted, c.unwanted, c.steady = all[0], all[1], all[2:]
	if err := awaitFlowing(ctx, all...); err != nil {
		return err
	}
	c.unwanted.Leave()
	if err := errors.Join(c.awaitForwarding(ctx), c.awaitRest(ctx)); err != nil {
		return err
	}
	for _, node := range path {
		if c.footprints[node], err = c.footprint(ctx, node); err != nil {
			return err
		}
		c.settings[node] = 1_000_000
	}
	for _, node := range slices.Concat(path, reflectorNodes) {
		if err := c.countResources(ctx, node, c.baseline); err != nil {
			return err
		}
	}
	return nil
}

// Close ends the traffic and the lab. It may be called again.
func (c *Chaos) Close() {
	for _, st := range append(c.steady, c.wanted, c.unwanted) {
		if st.Sender != nil {
			st.Stop()
			st.Leave()
		}
	}
	c.Lab.Close()
}

// Inflict causes the fault that seed picks, under traffic, and returns what it
// did. The error says what was amiss once all was quiet again.
func (c *Chaos) Inflict(ctx context.Context, seed uint64) (summary string, err error) {
	ctx, cancel := context.WithTimeout(ctx, chaosLimit)
	defer cancel()
	random := rand.New(rand.NewPCG(seed, 0))
	pick := func(nodes []string) string { return nodes[random.IntN(len(nodes))] }
	// Seeds in a row take the kinds in turn, so that a short run has them all.
	f := faults[seed%uint64(len(faults))]
	node, restarted := pick(f.nodes), pick(slices.Concat(path, make([]string, len(path))))
	at, lasts := time.Duration(random.IntN(3000))*time.Millisecond, time.Duration(500+random.IntN(6000))*time.Millisecond
	if random.IntN(5) == 0 {
		lasts = pastAllTimers
	}
	summary = fmt.Sprintf("%s on %s for %v", f.name, node, lasts)
	defer func() {
		if err != nil {
			err = fmt.Errorf("%w%s\n%s", err, c.Diagnose(c.failingGroup()), c.Node(node).Logs(15))
		}
	}()

	loss := lossFromNow(c.steady...)
	if restarted != "" { // A CE takes 12 s to finish it, so the fault meets every phase.
		summary = fmt.Sprintf("restart the plugin on %s; after %v, %s", restarted, at, summary)
		if err := then(stop(syscall.SIGTERM, "cmcast"), startPlugin)(ctx, c.Node(restarted)); err != nil {
			return summary, err
		}
	}
	if err := errors.Join(wait.Sleep(ctx, at), f.do(ctx, c.Node(node)), c.swap()); err != nil {
		return summary, err
	}
	value := 1000 + random.IntN(1000)
	var setter sync.WaitGroup
	setter.Go(func() { c.set(ctx, node, value) })
	err = errors.Join(wait.Sleep(ctx, lasts), f.undo(ctx, c.Node(node)))
	setter.Wait()
	if err != nil {
		return summary, err
	}
	began := time.Now()
	if err := c.awaitForwarding(ctx); err != nil {
		return summary, err
	}
	summary += fmt.Sprintf(": right after %.0f s", time.Since(began).Seconds())
	if err := errors.Join(c.awaitRest(ctx), awaitFlowing(ctx, c.steady...), c.awaitCheck(ctx, node, restarted)); err != nil {
		return summary, err
	}
	if err := loss(); err == nil {
		return summary + ", none lost", nil
	} else if f.loss == never && restarted == "" || f.loss == ifLong && restarted == "" && lasts < pastAllTimers {
		return summary, err
	}
	return summary + ", some lost", nil
}

// swap has the receiver leave one group and join another.
func (c *Chaos) swap() error {
	r, err := cmcastlab.Join(c.Node("rcv"), "src", c.unwanted.source, c.unwanted.group)
	if err == nil {
		c.wanted.Leave()
		c.unwanted.Receiver = r
		c.wanted, c.unwanted = c.unwanted, c.wanted
	}
	return err
}

// failingGroup returns a group that does not flow, or else the one that should not.
func (c *Chaos) failingGroup() netip.Addr {
	for _, st := range append(c.steady, c.wanted) {
		if st.Count().Next < int(st.Sent.Load())-packetsPerSecond {
			return st.group
		}
	}
	return c.unwanted.group
}

func settingOf(node string) string {
	if slices.Contains(reflectorNodes, node) {
		return "'/cmcast/core-peers/core-peer[address=" + cmcastlab.PEAddress(1) + "]/config/route-limit'"
	}
	if strings.HasPrefix(node, "pe") {
		return fmt.Sprintf(setting, "red")
	}
	return fmt.Sprintf(setting, "default")
}

// set changes the setting, which the fault may prevent. If the command gives up
// waiting, the plugin may yet carry it out, so nothing is known.
func (c *Chaos) set(ctx context.Context, node string, value int) {
	_, err := c.Node(node).Shell(ctx, fmt.Sprintf("pillion set %s %d", settingOf(node), value))
	if err == nil {
		c.settings[node] = value
	} else if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == cli.ExitUnreachable && c.Node(node).Running("cmcast") {
		delete(c.settings, node)
	}
}

func (c *Chaos) awaitForwarding(ctx context.Context) error {
	if err := awaitFlowing(ctx, append(c.steady, c.wanted)...); err != nil {
		return err
	}
	return awaitQuiet(ctx, c.Wires[cmcastlab.Red[1]], c.unwanted)
}

func (c *Chaos) awaitRest(ctx context.Context) error {
	if err := c.AwaitSessions(ctx); err != nil {
		return err
	}
	return awaitQuiet(ctx, c.Wires[cmcastlab.Red[3]], c.steady...)
}

// footprint is the same whichever of the two groups is wanted, and whether or
// not the RP stays on the source trees, which is up to pimd.
func (c *Chaos) footprint(ctx context.Context, node string) (string, error) {
	text, err := footprint(ctx, c.Node(node))
	text = strings.ReplaceAll(text, c.wanted.group.String(), "wanted")
	return copyForRP.ReplaceAllString(text, ""), err
}

var copyForRP = regexp.MustCompile(`.* grp (239\.|ff0e:).* dst 192\.0\.2\.3\n`)

// awaitCheck checks a few times only, as each takes the guest long.
func (c *Chaos) awaitCheck(ctx context.Context, hit ...string) error {
	for pause := time.Second; ; pause *= 2 {
		if err := c.check(ctx, hit...); err == nil || pause > pastAllTimers || wait.Sleep(ctx, pause) != nil {
			return err
		}
	}
}

// check asks only the daemons of the nodes that were hit, as that is slow in the
// guest. A leak elsewhere shows when that node's turn comes.
func (c *Chaos) check(ctx context.Context, hit ...string) error {
	for _, st := range append(c.steady, c.wanted) {
		if t := st.Count(); t.Duplicates > 0 {
			return fmt.Errorf("%s got duplicates: %+v", st.Name, t)
		}
	}
	now := map[string]int{}
	for _, node := range path {
		m := c.Node(node)
		if got, err := c.footprint(ctx, node); err != nil || got != c.footprints[node] {
			return errors.Join(fmt.Errorf("the kernel of %s has\n%sand had\n%s", node, got, c.footprints[node]), err)
		}
		if n := len(holders(m)); n != 1 {
			return fmt.Errorf("%s has %d holders", node, n)
		}
	}
	for _, node := range hit {
		if node == "" {
			continue
		}
		got, err := c.Node(node).Shell(ctx, "pillion get "+settingOf(node))
		if want, known := c.settings[node]; err != nil || known && strings.TrimSpace(got) != strconv.Itoa(want) {
			return errors.Join(fmt.Errorf("the setting of %s is %s, want %d", node, got, want), err)
		}
		if err := c.countResources(ctx, node, now); err != nil {
			return err
		}
	}
	for name, was := range c.baseline {
		// A connection, or a poll, may be under way.
		if now[name] > was+4 {
			return fmt.Errorf("%s went from %d to %d", name, was, now[name])
		}
	}
	return nil
}

// countResources adds to counts the goroutines and descriptors of a node's daemons, and its holder's descriptors.
func (c *Chaos) countResources(ctx context.Context, node string, counts map[string]int) error {
	m := c.Node(node)
	names := []string{"host", "cmcast"}
	if c.IsReflector(node) {
		names = names[1:]
	}
	daemons, err := m.Resources(ctx, names...)
	if err != nil {
		return fmt.Errorf("%s: %w", node, err)
	}
	for name, count := range daemons {
		counts[node+" "+name] = count
	}
	for _, pid := range holders(m) {
		open, _ := os.ReadDir(m.Path("/proc/" + pid + "/fd"))
		counts[node+" holder descriptors"] = len(open)
	}
	return nil
}
