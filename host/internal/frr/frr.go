// Package frr is the adapter for FRRouting. [FRR.Run] finds the daemons and watches for their
// exits. The agent's services speak to them from any goroutine, through their vty sockets,
// the OSPF daemons' state files and ospfd's API. A vty takes one call at a time, and blocks up to vtyTimeout.
package frr

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pillion-net/pillion/host/internal/linux"
	"github.com/pillion-net/pillion/internal/wait"
)

// A Name is that of one of FRR's daemons.
type Name string

// The daemons that the agent treats specially.
const (
	Zebra   Name = "zebra"
	Ospfd   Name = "ospfd"
	Ospf6d  Name = "ospf6d"
	Staticd Name = "staticd"
	Bgpd    Name = "bgpd"
	Bfdd    Name = "bfdd"
)

// IsOSPF reports whether it is ospfd or ospf6d.
func (n Name) IsOSPF() bool { return n == Ospfd || n == Ospf6d }

// Forwards reports whether traffic depends on the daemon: on its routes, or on its BFD sessions.
func (n Name) Forwards() bool {
	return n == Bfdd || n.IsOSPF() || slices.Contains(slices.Collect(maps.Values(routeOwners)), n)
}

// DefaultRunDir is where FRR's packages put its sockets.
const DefaultRunDir = "/run/frr"

// FRR follows the instance of FRR that runs in this network namespace, in this
// file system or in a container.
type FRR struct {
	log     *slog.Logger
	scanned chan struct{}

	mu      sync.Mutex
	root    string // the path to FRR's root directory, or "" if it is out of reach
	located time.Time
	// followed is settled once attached is set, with its first daemon.
	followed instance
	attached bool
	// stateFiles has each state file that an OSPF daemon was ever seen to have, by its name in FRR's root.
	stateFiles map[Name]map[string]fs.FileInfo
	daemons    map[Name]*Daemon
	// ended has each daemon's last run that has ended.
	ended   map[Name]*Daemon
	changed chan struct{}
	problem error
}

// New returns an FRR that finds nothing until it runs. runDir is as FRR sees
// it, and has the sockets of the instance, or a named instance's directory.
func New(runDir string, log *slog.Logger) *FRR {
	return &FRR{
		followed: instanceAt(runDir), log: log, scanned: make(chan struct{}),
		root: "/", daemons: map[Name]*Daemon{}, ended: map[Name]*Daemon{}, changed: make(chan struct{}),
		stateFiles: map[Name]map[string]fs.FileInfo{Ospfd: {}, Ospf6d: {}},
	}
}

// Scanned is closed once Run has looked for the first time.
func (f *FRR) Scanned() <-chan struct{} { return f.scanned }

// Run looks for daemons until ctx ends: often while one has just gone, since
// its successor is awaited, and otherwise seldom.
func (f *FRR) Run(ctx context.Context) error {
	const eager, lazy, eagerFor = 50 * time.Millisecond, time.Second, 30 * time.Minute
	var watchers sync.WaitGroup
	defer watchers.Wait()
	scanned := sync.OnceFunc(func() { close(f.scanned) })
	lastSeen := map[Name]time.Time{}
	if _, certain := f.instance(); !certain {
		lastSeen[Zebra] = time.Now() // Until it is found, no state file can be written.
	}
	for {
		_, changed := f.Daemon(Ospfd)
		for _, d := range f.scan(ctx) {
			watchers.Go(func() { f.follow(ctx, d) })
		}
		scanned()
		pause, running := lazy, f.Names()
		for _, name := range []Name{Zebra, Ospfd, Ospf6d, Bfdd} {
			if slices.Contains(running, name) {
				lastSeen[name] = time.Now()
			} else if time.Since(lastSeen[name]) < eagerFor {
				pause = eager
			}
		}
		if wait.SleepUnless(ctx, pause, changed) != nil {
			return nil
		}
	}
}

// scan attaches to the daemons that have appeared, and returns them.
func (f *FRR) scan(ctx context.Context) []*Daemon {
	if zebra, _ := f.Daemon(Zebra); zebra == nil {
		f.locate()
	}
	var found []*Daemon
	var problem error
	if root, reachable := f.Root(); reachable {
		found, problem = f.attachInstance(ctx, root)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.problem = problem
	return found
}

// locate looks for FRR's root directory. A container's is reached through one
// of its processes, so it moves each time that the container restarts. Looking
// means reading all of /proc, which is done often only for a known container.
func (f *FRR) locate() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.root == "/" && (len(f.daemons) > 0 || time.Since(f.located) < 2*time.Second) {
		return
	}
	f.located = time.Now()
	switch root, found := linux.FindRoot(string(Zebra)); {
	case found && sameFile(filepath.Join(root, f.followed.runDir), f.followed.runDir):
		f.root = "/"
	case found:
		f.root = root
	case f.root != "/":
		f.root = ""
		for _, d := range f.daemons {
			f.root = d.root
		}
	}
}

func sameFile(a, b string) bool {
	x, errX := os.Stat(a)
	y, errY := os.Stat(b)
	return errX == nil && errY == nil && os.SameFile(x, y)
}

func (f *FRR) attachAll(ctx context.Context, root, runDir string) (found []*Daemon, problem error) {
	entries, err := os.ReadDir(filepath.Join(root, runDir))
	if errors.Is(err, fs.ErrPermission) {
		return nil, err
	}
	for _, e := range entries {
		base, isVty := strings.CutSuffix(e.Name(), ".vty")
		name := Name(base)
		if d, _ := f.Daemon(name); !isVty || d != nil {
			continue
		}
		d, err := attach(ctx, name, root, runDir)
		if errors.Is(err, fs.ErrPermission) || errors.Is(err, errHidden) || errors.Is(err, ErrOtherNetwork) {
			problem = err
		}
		if err != nil {
			continue // Most often a socket that a dead daemon left.
		}
		f.log.Info("found FRR daemon", "name", name, "pid", d.process.PID)
		f.update(func() {
			// The process that led here may have been a parent that has since ended.
			f.daemons[name] = d
			if name == Zebra {
				f.root = d.root
			}
			if !f.attached || name == Zebra || name.IsOSPF() {
				f.followed, f.attached = instance{runDir, pathspaceOf(d.process.Arguments())}, true
			}
		})
		found = append(found, d)
	}
	return found, problem
}

func (f *FRR) follow(ctx context.Context, d *Daemon) {
	defer d.close()
	if d.process.Wait(ctx) != nil {
		return
	}
	d.markEnded()
	f.update(func() {
		delete(f.daemons, d.Name)
		f.ended[d.Name] = d
	})
	f.log.Info("FRR daemon ended", "name", d.Name, "pid", d.process.PID)
}

func (f *FRR) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	close(f.changed)
	f.changed = make(chan struct{})
}

// Daemon returns the running daemon of that name, or nil, and a channel that
// closes when any daemon next comes or goes.
func (f *FRR) Daemon(name Name) (*Daemon, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.daemons[name], f.changed
}

// Show runs a show command in a daemon, and returns its output.
func (f *FRR) Show(ctx context.Context, name Name, command string) ([]byte, error) {
	d, _ := f.Daemon(name)
	if d == nil {
		return nil, fmt.Errorf("%s is not running", name)
	}
	return d.vty.run(ctx, command)
}

// Names lists the running daemons.
func (f *FRR) Names() []Name {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Keys(f.daemons))
}

// Runs identifies the present run of each daemon. It asks the kernel, so a
// daemon is left out from the moment that it starts to die.
func (f *FRR) Runs() map[Name]uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	runs := make(map[Name]uint64, len(f.daemons))
	for name, d := range f.daemons {
		if !d.process.Exiting() {
			runs[name] = d.Run()
		}
	}
	return runs
}

// ShutDown reports whether a run that Runs has left out ended in good order, rather than died.
func (f *FRR) ShutDown(name Name, run uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if d := f.daemons[name]; d != nil && d.Run() == run {
		return d.removedScratch()
	}
	d := f.ended[name]
	return d != nil && d.Run() == run && d.Orderly()
}

// InProcessGroup reports whether any running daemon is in that process group.
func (f *FRR) InProcessGroup(group int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range f.daemons {
		if its, err := syscall.Getpgid(d.process.PID); err == nil && its == group {
			return true
		}
	}
	return false
}

// Root returns the path to FRR's root directory. A container's is out of reach
// while none of its daemons runs.
func (f *FRR) Root() (path string, reachable bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.root, f.root != ""
}

// Problem returns what keeps the agent from a daemon that seems to run.
func (f *FRR) Problem() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.problem
}

// OSPFRoutes is the protocol of the routes of both versions.
const OSPFRoutes linux.Protocol = 188

// routeOwners maps the protocol numbers of FRR's routes (zebra/rt_netlink.h)
// to the daemons that supply them.
var routeOwners = map[linux.Protocol]Name{
	11: Zebra, 42: "babeld", 186: Bgpd, 187: "isisd", OSPFRoutes: Ospfd, 189: "ripd", 190: "ripngd", 191: "nhrpd",
	192: "eigrpd", 193: "ldpd", 194: "sharpd", 195: "pbrd", 196: Staticd, 197: "fabricd", 198: "pathd",
}

// RouteOwner returns the daemon that supplies a route, if any does.
func RouteOwner(r linux.Route) (Name, bool) {
	if r.Protocol == OSPFRoutes && r.Is6() {
		return Ospf6d, true
	}
	name, ok := routeOwners[r.Protocol]
	return name, ok
}

// Crashed reports whether the last run of a daemon that is away ended without shutting down.
func (f *FRR) Crashed(name Name) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.daemons[name] == nil && f.ended[name] != nil && !f.ended[name].Orderly()
}
